"""Find the column names and the rows among a file's lines."""

from __future__ import annotations

from collections import Counter

import numpy as np

from .dates import is_date, year_named
from .numbers import is_missing, is_number
from .sources import Lines, Reading

SAMPLE = 300
MAX_NAME_LINES = 3  # beside the main one
TOTALS = {"total", "totals", "sum", "grand total", "average", "mean"}


def split_header(lines: Lines, name: str, reading: Reading) -> tuple[list[str], Lines]:
    """Return the column names and the rows, without titles above, notes below, comments and repeated names."""
    width = Counter(_filled(cells) for _, cells in lines[-SAMPLE:]).most_common(1)[0][0] if lines else 0
    lines = _without_comments(lines, width)
    if not lines:
        return [], []
    at = _header_line(lines, width, name)
    header, body = lines[at][1], [(number, cells) for number, cells in lines[at + 1 :] if cells != lines[at][1]]
    if at and _repeats(header) and _filled(lines[at - 1][1]) > 1:
        header = _stacked(lines[at - 1][1], header)
    header, body = _with_lower_names(header, body, name, reading)
    return header, _without_footer(body, width, name, reading)


def _filled(cells: list[str]) -> int:
    return sum(map(bool, cells))


def _valued(cells: list[str]) -> int:
    return sum(is_number(cell) or is_date(cell) for cell in cells)


def _repeats(names: list[str]) -> bool:
    return len(set(filter(None, names))) < _filled(names)


def _without_comments(lines: Lines, width: int) -> Lines:
    """A line that starts with # is kept only if it is as full as a row, and may be the names or a row."""

    def is_marked(cells: list[str]) -> bool:
        return cells[0].startswith("#") and not is_missing(cells[0])

    n_leading = next((i for i, (_, cells) in enumerate(lines) if not is_marked(cells)), 0)
    if n_leading and not _valued(lines[n_leading - 1][1]):
        names_follow = not _valued(lines[n_leading][1]) and _filled(lines[n_leading][1]) >= width - 1
        lines = lines[n_leading - (not names_follow) :]
    return [(number, cells) for number, cells in lines if not (is_marked(cells) and _filled(cells) < max(width, 2))]


def _header_line(lines: Lines, width: int, name: str) -> int:
    """The names are a run of times, or else the fullest line of text before the first that is like the rows."""
    wide = next((i for i, (_, cells) in enumerate(lines[:SAMPLE]) if _filled(cells) >= max(width - 1, 4)), None)
    if wide is not None and _runs_through_time(lines[wide][1]):
        return wide
    usual = int(np.median([_valued(cells) for _, cells in lines[-SAMPLE :: 1 + width // 30]]))
    is_row = (_filled(cells) >= width and _valued(cells) >= max(usual, 1) for _, cells in lines[:SAMPLE])
    first = next((i for i, found in enumerate(is_row) if found), 1)
    above = [
        i
        for i in range(first)
        if _filled(lines[i][1]) >= max(width - 1, min(width, 2) - (not lines[i][1][0])) or i == first - 1
    ]
    if above:
        return max(above, key=lambda i: (_filled(lines[i][1]) - _valued(lines[i][1]), i if width == 1 else -i))
    numbered = ([str(j + start) for j in range(max(width - 1, 1))] for start in (0, 1))  # as pandas names columns
    if [cell for cell in lines[0][1] if cell][-width + 1 :] in numbered:
        return 0
    raise ValueError(
        f"{name} has no column names: line {lines[0][0]} is already data. Add a first line that names the columns."
    )


def _runs_through_time(cells: list[str]) -> bool:
    years = [year for cell in cells if (year := year_named(cell))]
    is_yearly = len(years) > 3 and len(set(np.diff(years))) == 1 and years[0] != years[1]
    return (is_yearly and len(years) >= _valued(cells)) or 3 < sum(map(is_date, cells)) == _valued(cells)


def _stacked(upper: list[str], lower: list[str]) -> list[str]:
    """Join two lines of names. An upper one reaches over the empty cells after it, as a merged cell does."""
    upper = upper + [""] * (len(lower) - len(upper))
    for j in range(1, len(upper)):
        upper[j] = upper[j] or upper[j - 1]
    lower = lower + [""] * (len(upper) - len(lower))
    return [lower[0] or upper[0], *(f"{a} {b}".strip() for a, b in zip(upper[1:], lower[1:], strict=True))]


def _with_lower_names(header: list[str], body: Lines, name: str, reading: Reading) -> tuple[list[str], Lines]:
    """Take in the further lines of names that stand before the values."""
    count = next((i for i, (_, cells) in enumerate(body[: MAX_NAME_LINES + 1]) if _valued(cells)), 0)
    if _valued(header) > 1 or not count or _valued(body[count][1]) < 2:
        return header, body
    for number, cells in body[:count]:
        if cells[0] and all(map(is_missing, cells)):
            return header, body[[each for each, _ in body].index(number) :]
        if cells[0] and _filled(cells) == 1:
            header = [cells[0], *header[1:]]
        elif _repeats(header) or any(cell and not upper for upper, cell in zip(header[1:], cells[1:], strict=False)):
            header = _stacked(header, cells)
        else:
            reading.notify(f"Left out line {number} of {name}, which holds further names or units.")
    return header, body[count:]


def _without_footer(body: Lines, width: int, name: str, reading: Reading) -> Lines:
    while body and width > 1:
        number, cells = body[-1]
        text = next(cell for cell in cells if cell)
        is_note = _filled(cells) < width and not is_missing(text) and not _valued(cells)
        if not (is_note or text.casefold().rstrip(":") in TOTALS):
            break
        reading.notify(f"Left out line {number} of {name}, which is no row of data: {text!r:.40}.")
        body.pop()
    return body


def columns_of(header: list[str], body: Lines, name: str) -> dict[str, list[str]]:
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
        if column or any(cells):
            columns[column or ("index" if not columns and "index" not in header else f"column {j + 1}")] = cells
    return columns
