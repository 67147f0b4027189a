"""Find the time of each row in a table of series."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import replace
from itertools import takewhile

import numpy as np
import pandas as pd

from ..arguments import Array, listing
from .files.dates import CLOCK
from .files.tables import Table, key

DATE_NAMES = ("ds", "date", "datetime", "timestamp", "time", "period")
COUNTER_NAMES = ("index", "unnamed:_0")
TIME_NAMES = (*DATE_NAMES, "t", "step", "day", "week", "month", "quarter", "year", *COUNTER_NAMES)
CALENDAR = ("year", "month", "day", "hour", "minute")
CALENDAR_NAMES = {
    *CALENDAR,
    *("yr", "mo", "mnth", "hr", "week", "quarter", "qtr", "weekday", "dayofweek", "day_of_week", "dow", "doy"),
}


def row_times(table: Table, options: Namespace) -> tuple[pd.Index, list[str]]:
    """Return each row's time, and the columns that it came from: none, if the rows are only counted."""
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
        return pd.RangeIndex(len(table)), []
    column = candidates[0]
    if not options.time and column in (parts := _calendar_columns(table)).values():
        return _calendar_times(table, parts), list(parts.values())
    clocks = [
        other
        for other, cells in table.cells.items()
        if column in dated and other not in dated and all(map(CLOCK.fullmatch, cells))
    ][:1]
    if clocks:
        with_colons = (cell if ":" in cell else cell.replace(".", ":") for cell in table.cells[clocks[0]])
        joined = [f"{day} {clock}" for day, clock in zip(table.cells[column], with_colons, strict=True)]
        table = replace(table, cells=table.cells | {column: joined})
    times = table.times(column).rename("time")
    hours = [other for other in table.cells if key(other) in ("hour", "hr") and table.kind(other) == "number"][:1]
    if hours and isinstance(times, pd.DatetimeIndex) and times.has_duplicates and times.is_normalized:
        return times + pd.to_timedelta(table.numbers(hours[0]), unit="h"), [column, *hours]
    return times, [column, *clocks]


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


def is_bookkeeping(name: str, values: Array, times: pd.Index) -> bool:
    """Return whether a column only numbers the rows, or repeats a part of their times."""
    if key(name) in (*COUNTER_NAMES, *CALENDAR_NAMES):
        return True
    if len(values) < 8 or not np.isfinite(values).all() or not np.ptp(values):
        return False
    if (np.diff(np.sort(values)) == 1).all():
        return True
    if not isinstance(times, pd.DatetimeIndex):
        return False
    parts = [times.year, times.month, times.day, times.hour, times.quarter, times.day_of_year]
    parts += [times.day_of_week, (times.day_of_week + 1) % 7, times.isocalendar().week]
    is_decimal_year = np.abs(values - times.year - times.day_of_year / 365).max() < 0.1
    return is_decimal_year or any(
        set(np.unique(values - np.asarray(part, float))) in ({0}, {1}, {-1}) for part in parts
    )
