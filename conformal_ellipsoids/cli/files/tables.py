"""A table as people save it. Cells stay text until a column is asked for as numbers or as times."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np
import pandas as pd

from ...arguments import Array, listing
from .dates import CLOCK, YEARS, as_index, is_date, read_date, season_year, year_named
from .headers import SAMPLE_LINES, columns_of, split_header, without_remarks
from .marks import is_missing, is_own_mark, unflagged
from .numbers import is_number, marks_shown, read_number
from .sources import Reading, read_source

SERIAL_NAMES = ("ds", "cutoff", "date", "datetime", "timestamp", "day", "month")  # of columns that may hold `SERIALS`
SERIALS = (25_569, 54_789)  # the years 1970 to 2049, as spreadsheets count days


def key(name: object) -> str:
    """Return a name without what people vary: letter case, and spaces for underscores."""
    return re.sub(r"[\s_]+", "_", str(name).strip().casefold())


@dataclass(frozen=True, eq=False)
class Table:
    """The cells of each column, with each row's line in the file."""

    name: str
    cells: dict[str, list[str]]
    lines: list[int]
    delimiter: str | None
    reading: Reading

    @classmethod
    def read(cls, path: str, reading: Reading) -> Table:
        """Read CSV, TSV, Parquet or Excel, gzipped or not, from a file or, for '-', from standard input."""
        name = "Standard input" if path == "-" else path
        source = read_source(path, name, reading)
        cleaned = ((number, [_clean(cell) for cell in cells]) for number, cells in source.lines)
        lines = [(number, cells) for number, cells in cleaned if any(cells)]
        if source.has_header and lines:
            header = lines[0][1]
            body = lines[1:]
        else:
            header, body = split_header(lines, name, reading)
        if source.delimiter == " ":
            body = without_remarks(body, len(header), name, reading)
        if not body:
            raise ValueError(f"{name} has no rows of data. It needs a line of column names, and then the rows.")
        return cls(name, columns_of(header, body, name), [number for number, _ in body], source.delimiter, reading)

    def __len__(self) -> int:
        return len(self.lines)

    def take(self, is_kept: list[bool]) -> Table:
        """Return some of the rows."""
        if all(is_kept):
            return self
        cells = {column: list(compress(each, is_kept)) for column, each in self.cells.items()}
        return replace(self, cells=cells, lines=list(compress(self.lines, is_kept)))

    def find(self, name: object) -> str | None:
        """Return the column of this name, whatever its case and spacing."""
        if str(name) in self.cells:
            return str(name)
        found = [column for column in self.cells if key(column) == key(name)]
        if len(found) > 1:
            raise ValueError(f"{self.name} has both {listing(found)}, so {name!r} is ambiguous. Rename one.")
        return next(iter(found), None)

    def column(self, name: object) -> str:
        """As `find`, for a column that must be there."""
        found = self.find(name)
        if found is None:
            raise ValueError(f"{self.name} has no column {name!r}; it has {listing(self.cells)}.")
        return found

    def kind(self, column: str) -> str:
        """Return what most of a column's cells are: "number", "date" or "text"."""
        return self._kinds[column]

    def has_text(self, column: str) -> bool:
        """Return whether a column is neither numbers nor without values."""
        return self.kind(column) != "number" and not all(map(is_missing, self.cells[column]))

    @cached_property
    def _kinds(self) -> dict[str, str]:
        most = max(20, SAMPLE_LINES * 30 // max(30, len(self.cells)))  # fewer cells a column, if those are many
        marks = set(self.reading.missing_marks or ())
        return {column: _kind(cells, most, marks) for column, cells in self.cells.items()}

    def numbers(self, column: str) -> Array:
        """Return a column as floats, NaN where a cell says that it is missing."""
        cells = self.cells[column]
        if self._may_be_plain_floats(cells):
            with suppress(ValueError):
                return np.array([cell or "nan" for cell in cells], dtype=float)
        counts = Counter(cells)
        decimal = self.reading.decimal or self._decimal(column, list(counts))
        below = next((cell for cell in counts if cell.startswith("<") and is_number(cell)), None)

        def read(cell: str) -> float | None:
            if is_missing(cell) or cell in (self.reading.missing_marks or ()):
                return np.nan
            value = read_number(cell, decimal)
            if value is None and self.kind(column) == "number" and is_own_mark(cell, counts[cell]):
                self.reading.notify(f"Read {cell!r:.40} as a mark for a missing value.")
                return np.nan
            if value is not None and cell.startswith("<"):
                self.reading.notify(f"Read cells such as {below!r} in {column!r} as half that limit.")
            elif value is not None and unflagged(cell) != cell:
                self.reading.notify("Read values without their flags and footnote marks.")
            return value

        return np.array(self._each(column, read, "a number"), dtype=float)

    def _may_be_plain_floats(self, cells: list[str]) -> bool:
        """Return whether Python's own quick reading would be right, if it succeeds. It would take 1_000 too."""
        if self.reading.decimal == "," or "_" in "".join(cells):
            return False
        return self.delimiter == "," or "." in marks_shown(_sample(cells))

    def times(self, column: str) -> pd.Index:
        """Return a column as dates, or as whole numbers if that is what it holds."""
        cells = self.cells[column]
        if (dates := _digit_dates(cells)) is not None:
            return dates
        if all(map(season_year, dict.fromkeys(cells))):
            return pd.Index([season_year(cell) for cell in cells])
        if self.kind(column) == "number":
            return self._numeric_times(column)
        if (dates := _iso_dates(cells)) is not None:
            return dates
        order = self.reading.date_order or self._date_order
        return as_index(self._each(column, lambda cell: read_date(cell, order), "a date"))

    def _numeric_times(self, column: str) -> pd.Index:
        values = self.numbers(column)
        if key(column) in SERIAL_NAMES and ((values >= SERIALS[0]) & (values < SERIALS[1])).all():
            self.reading.notify(f"Read the numbers in {column!r} as a spreadsheet's dates.")
            return pd.to_datetime(values, unit="D", origin="1899-12-30").round("s")
        is_whole = (np.abs(values) < 2**53) & (np.nan_to_num(values) % 1 == 0)
        if not is_whole.all():
            raise self._unreadable(column, self.cells[column][is_whole.argmin()], "a date or a whole number")
        return pd.Index(values.astype(np.int64))

    def _each(self, column: str, read: Callable[[str], object], what: str) -> list:
        """Read each distinct cell once. One for which `read` gives None is an error: it is not `what`."""
        values = {}
        for cell in dict.fromkeys(self.cells[column]):
            values[cell] = read(cell)
            if values[cell] is None:
                raise self._unreadable(column, cell, what)
        return [values[cell] for cell in self.cells[column]]

    def _unreadable(self, column: str, cell: str, what: str) -> ValueError:
        line = self.lines[self.cells[column].index(cell)]
        remedy = "Correct it."
        if what == "a number" and self.reading.missing_marks is not None:
            remedy = f"Correct it, or if it means missing, pass --missing-code {cell!r:.40}."
        return ValueError(
            f"{self.name}, line {line}: {cell!r:.40} in the column {column!r} is not {what} like the others. {remedy}"
        )

    def _decimal(self, column: str, cells: list[str]) -> str:
        """Return the decimal mark that the column shows, or else the other columns."""
        shown = marks_shown(cells)
        if shown:
            return max(sorted(shown), key=lambda mark: sum(read_number(cell, mark) is not None for cell in cells))
        doubtful = [cell for cell in cells if re.search(r"\d[.,]\d", cell) and is_number(cell)]
        if not doubtful:
            return "."
        numeric = [other for other in self.cells if self.kind(other) == "number"]
        shown = marks_shown([cell for other in numeric for cell in _sample(self.cells[other])])
        if len(shown) == 1:
            return shown.pop()
        if self.delimiter != ";" and not shown and not any("," in cell for cell in doubtful):
            return "."
        raise ValueError(
            f"{self.name}: {doubtful[0]!r} in the column {column!r} could have a decimal mark or a thousands "
            "separator. Pass --decimal point or --decimal comma."
        )

    @cached_property
    def _date_order(self) -> str:
        """Return the order of day and month that all the file's dates allow."""
        dated = [column for column in self.cells if self.kind(column) == "date"]
        cells = [cell for column in dated for cell in dict.fromkeys(self.cells[column])]
        matches = (re.match(r"(\d\d?)[-/.] ?(\d\d?)[-/.]", cell) for cell in cells)
        parts = [(int(found[1]), int(found[2]), found.string) for found in matches if found]
        n_day_first = sum(first > 12 for first, _, _ in parts)
        n_month_first = sum(second > 12 for _, second, _ in parts)
        doubtful = [cell for first, second, cell in parts if first != second]
        if n_day_first == n_month_first and doubtful:
            raise ValueError(
                f"{self.name}: dates such as {doubtful[0]!r} could have the day or the month first. Pass "
                "--date-order dmy or --date-order mdy."
            )
        return "dmy" if n_day_first > n_month_first else "mdy"


def _digit_dates(cells: list[str]) -> pd.DatetimeIndex | None:
    """Return the dates if all cells are like 20240131, or all like 202401."""
    for form, digits in [("%Y%m%d", 8), ("%Y%m", 6)]:
        if all(len(cell) == digits and cell.isdigit() and "18" <= cell[:2] <= "21" for cell in cells):
            with suppress(ValueError):
                return pd.to_datetime(cells, format=form)
    return None


def _iso_dates(cells: list[str]) -> pd.DatetimeIndex | None:
    """Return the dates if all cells are like 2024-01-31, which pandas reads far quicker than one at a time."""
    if all(re.fullmatch(r"\d{4}-\d\d-\d\d([ T][\d:.]+)?", cell) for cell in cells):
        with suppress(ValueError):
            times = pd.to_datetime(cells, format="ISO8601")
            if times.year.isin(YEARS).all():
                return times
    return None


def _clean(cell: str) -> str:
    """Return a cell without outer or invisible spaces, and without the ="..." that keeps it text in Excel."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", cell.replace("\u200b", ""))
    cell = cell.strip()
    if cell.startswith('="') and cell.endswith('"'):
        return cell[2:-1]
    return cell


def _sample(cells: list[str], most: int = SAMPLE_LINES) -> list[str]:
    return cells[:: max(1, len(cells) // most)]


def _kind(cells: list[str], most: int, marks: set[str]) -> str:
    missing = marks | set(filter(is_missing, set(cells)))
    present = _sample([cell for cell in cells if cell not in missing], most)
    if all(map(CLOCK.fullmatch, present)) and any(".00" in cell[:5] for cell in present):
        return "text"  # 18.00.00, which no date can be
    n_numbers = sum(map(is_number, present))
    n_dates = sum(is_date(cell) and not is_number(cell) for cell in present)
    n_years = sum(year_named(cell) is not None for cell in present)
    if n_dates and n_years == n_numbers:  # years among quarters or months
        n_dates += n_years
        n_numbers = 0
    if 2 * n_numbers > len(present):
        return "number"
    if 2 * n_dates > len(present):
        return "date"
    return "text"
