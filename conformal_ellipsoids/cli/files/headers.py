"""Find the column names and the rows among a file's lines."""

from __future__ import annotations

from collections import Counter
from itertools import pairwise

import numpy as np

from .dates import is_date, year_named
from .marks import is_missing
from .numbers import is_number
from .periods import year_part
from .sources import Lines, Reading

SAMPLE_LINES = 300  # enough to show what a table's rows are like, whatever notes stand among them
MAX_NAME_LINES = 3  # beside the main one
MAX_ABOUT_LINES = 30  # between the names and the values
TIME_HEADINGS = {"date", "time", "period", "year", "month", "ds", "timestamp", "datetime", "observation_date"}
TOTALS = {"total", "totals", "sum", "grand total", "average", "mean"}


def split_header(lines: Lines, name: str, reading: Reading) -> tuple[list[str], Lines]:
    """Return the column names and the rows, without titles above, notes below, comments and repeated names."""
    if not lines:
        return [], []
    width = Counter(_filled(cells) for _, cells in lines[-SAMPLE_LINES:]).most_common(1)[0][0]
    lines = _without_comments(lines, width)
    if not lines:
        return [], []
    lines = _with_years_joined(lines)
    is_keyed = _is_keyed(lines)
    at = _header_line(lines, width, is_keyed, name)
    header = lines[at][1]
    body = [(number, cells) for number, cells in lines[at + 1 :] if cells != header]
    if at and _repeats(header) and _filled(lines[at - 1][1]) > 1:
        header = _stacked(lines[at - 1][1], header)
    n_between = _count_before_rows(header, body, is_keyed)
    header = _with_lower_names(header, body[:n_between], name, reading)
    return header, _without_footer(body[n_between:], width, is_keyed, name, reading)


def _with_years_joined(lines: Lines) -> Lines:
    """Join a line of years and a line of quarters or months below it into one line of names."""
    for i, ((_, upper), (number, lower)) in enumerate(pairwise(lines[:MAX_ABOUT_LINES])):
        n_years = sum(year_named(cell) is not None for cell in upper)
        if 0 < n_years == _valued(upper) and sum(year_part(cell) is not None for cell in lower) > 3:
            return [*lines[:i], (number, _stacked(upper, lower)), *lines[i + 2 :]]
    return lines


def _is_keyed(lines: Lines) -> bool:
    """Return whether the rows start with a time or a number. A line that starts with a word is then no row."""
    keys = [cells[0] for _, cells in lines[len(lines) // 2 :][:SAMPLE_LINES] if _valued(cells) > 1]
    return _valued(keys) > 0.9 * len(keys) > 0


def _starts_like_a_row(cells: list[str]) -> bool:
    """Return whether a line starts with a time or a number, or has values after an empty first cell."""
    if is_missing(cells[0]):
        return _valued(cells) > 0
    return _valued(cells[:1]) > 0


def _filled(cells: list[str]) -> int:
    return sum(map(bool, cells))


def _valued(cells: list[str]) -> int:
    """Count the cells that are numbers or dates."""
    return sum(is_number(cell) or is_date(cell) for cell in cells)


def _repeats(names: list[str]) -> bool:
    return len(set(filter(None, names))) < _filled(names)


def _without_comments(lines: Lines, width: int) -> Lines:
    """Drop the lines that start with #, except the column names and any line that is as full as a row."""

    def is_marked(cells: list[str]) -> bool:
        return cells[0].startswith("#") and not is_missing(cells[0])

    n_leading = next((i for i, (_, cells) in enumerate(lines) if not is_marked(cells)), 0)
    if n_leading and not _valued(lines[n_leading - 1][1]):
        names_follow = not _valued(lines[n_leading][1]) and _filled(lines[n_leading][1]) >= width - 1
        lines = lines[n_leading - (not names_follow) :]
    return [(number, cells) for number, cells in lines if not (is_marked(cells) and _filled(cells) < max(width, 2))]


def _header_line(lines: Lines, width: int, is_keyed: bool, name: str) -> int:
    """Return the position of the names: a run of times, or else the fullest line of text before the first row."""
    head = [cells for _, cells in lines[:SAMPLE_LINES]]
    wide = next((i for i, cells in enumerate(head) if _filled(cells) >= max(width - 1, 4)), None)
    if wide is not None and _runs_through_time(head[wide]):
        return wide
    candidates = _lines_above(head, _first_row(lines, width, is_keyed), width)
    if width == 1:  # titles then look just like the name, which stands nearest to the values
        candidates.reverse()
    if candidates:
        return max(candidates, key=lambda i: _likeness_to_names(head[i]))
    if _is_numbering(head[0], width):
        return 0
    raise ValueError(
        f"{name} has no column names: line {lines[0][0]} is already data. Add a first line that names the columns."
    )


def _first_row(lines: Lines, width: int, is_keyed: bool) -> int:
    """Return the position of the first line that is as full of values as the last ones are, or else 1."""
    last_lines = lines[-SAMPLE_LINES :: 1 + width // 30]  # fewer of them, if they are long
    usual = max(1, int(np.median([_valued(cells) for _, cells in last_lines])))
    for i, (_, cells) in enumerate(lines[:SAMPLE_LINES]):
        if _filled(cells) >= width and _valued(cells) >= usual and (not is_keyed or _starts_like_a_row(cells)):
            return i
    return 1


def _lines_above(head: list[list[str]], first: int, width: int) -> list[int]:
    """Return the positions of the lines before the `first` row that may be its names."""
    above = [i for i in range(first) if _spans_the_table(head[i], width) or i == first - 1]
    # A sentence may split into more cells than the rows have.
    if first < len(head) and any(len(head[i]) == len(head[first]) == _filled(head[i]) for i in above):
        return [i for i in above if _filled(head[i]) <= len(head[first])]
    return above


def _spans_the_table(cells: list[str], width: int) -> bool:
    n_unnamed = next(j for j, cell in enumerate(cells) if cell)  # the first columns may have no names
    return n_unnamed + _filled(cells) >= max(width - (n_unnamed == 0), min(width, 2))


def _likeness_to_names(cells: list[str]) -> tuple[int, bool]:
    """Return how many cells are words, and for a tie whether the first is a usual name of times."""
    n_names = sum(not is_missing(cell) or cell.isalpha() for cell in cells) - _valued(cells)
    return n_names, cells[0].casefold() in TIME_HEADINGS


def _is_numbering(cells: list[str], width: int) -> bool:
    """Return whether a line counts the columns from 0 or 1, as pandas names them."""
    names = [cell for cell in cells if cell][-width + 1 :]
    return any(names == [str(j + start) for j in range(max(width - 1, 1))] for start in (0, 1))


def _runs_through_time(cells: list[str]) -> bool:
    years = [year for cell in cells if (year := year_named(cell))]
    is_yearly = len(years) > 3 and len(set(np.diff(years))) == 1 and years[0] != years[1]
    dates = [cell for cell in cells if is_date(cell)]
    is_dated = len(set(dates)) > 3 and len(dates) + len(years) >= _valued(cells)
    return (is_yearly and len(years) >= _valued(cells)) or is_dated


def _stacked(upper: list[str], lower: list[str]) -> list[str]:
    """Join two lines of names. An upper one extends over the empty cells after it, as a merged cell does."""
    upper = upper + [""] * (len(lower) - len(upper))
    for j in range(1, len(upper)):
        upper[j] = upper[j] or upper[j - 1]
    lower = lower + [""] * (len(upper) - len(lower))
    return [lower[0] or upper[0], *(f"{a} {b}".strip() for a, b in zip(upper[1:], lower[1:], strict=True))]


def _count_before_rows(header: list[str], body: Lines, is_keyed: bool) -> int:
    """Return how many lines stand between the names and the values: further names, units, or facts of the series."""
    if _valued(header) > 1:
        return 0
    for count, (_, cells) in enumerate(body[: 1 + (MAX_ABOUT_LINES if is_keyed else MAX_NAME_LINES)]):
        if is_keyed and _starts_like_a_row(cells):
            return count
        if not is_keyed and _valued(cells) > 1:
            return count
        if not is_keyed and _valued(cells) == 1:
            return 0
        if cells[0] and all(map(is_missing, cells)):
            return count
    return 0


def _with_lower_names(header: list[str], between: Lines, name: str, reading: Reading) -> list[str]:
    """Take in those of the lines before the values that complete the names."""
    left_out = []
    for position, (number, cells) in enumerate(between):
        names_the_unnamed = any(cell and not upper for upper, cell in zip(header[1:], cells[1:], strict=False))
        if cells[0] and _filled(cells) == 1 and len(between) <= MAX_NAME_LINES:
            header = [cells[0], *header[1:]]
        elif position < MAX_NAME_LINES and (_repeats(header) or names_the_unnamed):
            header = _stacked(header, cells)
        else:
            left_out.append(number)
    if left_out:
        reading.notify(f"Left out {_line_span(left_out)} of {name}: further names, units or facts of the series.")
    return header


def _without_footer(body: Lines, width: int, is_keyed: bool, name: str, reading: Reading) -> Lines:
    n_rows = len(body)
    while n_rows and width > 1 and _is_note(body[n_rows - 1][1], width, is_keyed):
        n_rows -= 1
    notes = body[n_rows:]
    if notes:
        text = next(cell for cell in notes[0][1] if cell)
        span = _line_span([number for number, _ in notes])
        reading.notify(f"Left out {span} of {name}, which is no row of data: {text!r:.40}.")
    return body[:n_rows]


def _is_note(cells: list[str], width: int, is_keyed: bool) -> bool:
    """Return whether a line at the end is a total, a rule, a source or a footnote."""
    text = next(cell for cell in cells if cell)
    if text.casefold().rstrip(":") in TOTALS or (len(text) > 3 and not text.strip("_-=")):
        return True
    is_short = _filled(cells) < width
    if not _valued(cells):
        return (is_short or is_keyed) and (not is_missing(text) or not all(map(is_missing, cells)))
    has_sentence = any(len(cell.split()) > 3 and not is_date(cell) for cell in cells[1:])
    is_footnote = _filled(cells) == 2 and has_sentence and not is_date(cells[0])
    return is_footnote or (is_keyed and is_short and _filled(cells) == 2 and text[:1].isalpha() and not is_date(text))


def _line_span(numbers: list[int]) -> str:
    if len(numbers) == 1:
        return f"line {numbers[0]}"
    return f"lines {numbers[0]} to {numbers[-1]}"


def without_remarks(body: Lines, width: int, name: str, reading: Reading) -> Lines:
    """Drop the words after the last value of a line in aligned text, such as "Provisional"."""
    kept = []
    for number, cells in body:
        if len(cells) > width > 0 and not _valued(cells[width:]) and _valued(cells[:width]) > width / 2:
            reading.notify(f"Left out the remark {' '.join(cells[width:])!r:.40} after the values of {name}.")
            cells = cells[:width]
        kept.append((number, cells))
    return kept


def columns_of(header: list[str], body: Lines, name: str) -> dict[str, list[str]]:
    """Return the cells of each column. Those without a name get one, unless they are empty too."""
    if all(len(cells) == len(header) + 1 and cells[-1] for _, cells in body):
        header = ["", *header]  # R writes no name above its row names
    for number, cells in body:
        if any(cells[len(header) :]):
            raise ValueError(
                f"{name}, line {number}: {len(cells)} cells under {len(header)} column names. Quote cells that "
                "hold the delimiter."
            )
    columns: dict[str, list[str]] = {}
    for j, column in enumerate(header):
        cells = [row[j] if j < len(row) else "" for _, row in body]
        if column in columns:
            raise ValueError(f"{name} has two columns named {column!r}. Rename one.")
        if column:
            columns[column] = cells
        elif any(cells) and not columns and "index" not in header:
            columns["index"] = cells
        elif any(cells):
            columns[f"column {j + 1}"] = cells
    return columns
