"""Find the time of each row in a table of series."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import replace
from itertools import takewhile

import pandas as pd

from ..arguments import listing
from ..inputs.calendars import time_listing
from ..inputs.long_table import SERIES, TIME, TRUTH
from .files.dates import CLOCK
from .files.tables import Table, key
from .main import tell

DATE_NAMES = ("ds", "date", "datetime", "timestamp", "time", "period")
COUNTER_NAMES = ("index", "unnamed:_0")
TIME_NAMES = (*DATE_NAMES, "t", "step", "day", "week", "month", "quarter", "year", *COUNTER_NAMES)
CALENDAR = ("year", "month", "day", "hour", "minute")
FEW_REPEATS = 0.02  # as a share of the rows


def row_times(table: Table, options: Namespace) -> tuple[pd.Index, list[str]]:
    """Return each row's time, and the columns that it came from."""
    dated = [column for column in table.cells if table.kind(column) == "date"]
    named = [
        column
        for name in TIME_NAMES
        for column in table.cells
        if key(column) == name and table.kind(column) == "number"
    ]
    candidates = (
        [table.column(options.time)] if options.time else sorted(dated, key=lambda c: key(c) not in TIME_NAMES) + named
    )
    if not candidates:
        unread = [column for column in table.cells if key(column) in DATE_NAMES]
        if unread and not options.ignore_time:
            raise ValueError(
                f"The times in {unread[0]!r}, such as {table.cells[unread[0]][0]!r:.40}, cannot be read. Write "
                "them like 2024-01-31, or pass --ignore-time."
            )
        if not options.ignore_time:
            tell("No column holds times, so rows count as steps, oldest first. To name one, pass --time.")
        return pd.RangeIndex(len(table)), []
    column = candidates[0]
    if not options.time and column in (parts := _calendar_columns(table)).values():
        return _calendar_times(table, parts), list(parts.values())
    clocks = [other for other, cells in table.cells.items() if column in dated and all(map(CLOCK.fullmatch, cells))][:1]
    if clocks:
        joined = [f"{day} {clock}" for day, clock in zip(table.cells[column], table.cells[clocks[0]], strict=True)]
        table = replace(table, cells=table.cells | {column: joined})
    return table.times(column).rename("time"), [column, *clocks]


def in_time_order(y: pd.DataFrame, repeats: str, ignore_time: bool) -> pd.DataFrame:
    """Sort the rows. A few repeated times, as when clocks go back, keep the file's order if rows count as steps."""
    repeated = y.index.duplicated()
    if not repeated.any():
        return y.sort_index()
    repeats = f"{repeats}: {time_listing(y.index[repeated].unique())}"
    if repeated.mean() > FEW_REPEATS:
        raise ValueError(
            f"{repeats}. Name the right column with --time. If the rows are of several series, give each a column, "
            f"or name the columns {SERIES}, {TIME} and {TRUTH}."
        )
    if not ignore_time:
        raise ValueError(f"{repeats}. Keep one row for each, or pass --ignore-time to count rows as steps.")
    tell(f"{repeats}. The rows are taken in the file's order.")
    return y if y.index[0] <= y.index[-1] else y.iloc[::-1]


def _calendar_columns(table: Table) -> dict[str, str]:
    """Return the numeric columns that spell a date between them, from the year down; or none."""
    found = {unit: column for unit in CALENDAR if (column := table.find(unit)) and table.kind(column) == "number"}
    units = list(takewhile(found.__contains__, CALENDAR))
    spells_date = len(units) > 1 and table.numbers(found["month"])[0] <= 12  # a month may also be written 202401
    return {unit: found[unit] for unit in units} if spells_date else {}


def _calendar_times(table: Table, parts: dict[str, str]) -> pd.Index:
    numbers = pd.DataFrame({"day": 1} | {unit: table.numbers(column) for unit, column in parts.items()})
    times = pd.Index(pd.to_datetime(numbers, errors="coerce"), name="time")
    if times.hasnans:
        line = table.lines[times.isna().argmax()]
        raise ValueError(f"{table.name}, line {line}: {listing(parts.values())} do not make a date. Correct them.")
    return times
