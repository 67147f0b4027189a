"""Find the time of each row in a table of series."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..arguments import counted, listing
from ..inputs.long_table import TRUTH
from .columns import named_columns, tell_left_out
from .files.dates import CLOCK, range_start, unit_of
from .files.periods import PER_YEAR, finest, year_part
from .files.tables import Table, key
from .main import tell
from .split_times import SplitTime, find_split_time, joined_times, unit_named, year_column

DATE_NAMES = ("ds", "date", "datetime", "timestamp", "time", "period", "time_period")
COUNTER_NAMES = ("index", "unnamed:_0")  # as pandas saves the labels of rows
TIME_NAMES = (*DATE_NAMES, "t", "step", "day", "week", "month", "quarter", "year", *COUNTER_NAMES)


class TimedRows(NamedTuple):
    table: Table  # the rows that are kept
    times: pd.Index
    columns: list[str]  # that the times came from; none if the rows are only counted


def timed_rows(table: Table, options: Namespace) -> TimedRows:
    """Return the rows with their times: from the columns that --time names, a column of dates, or a split time."""
    if options.time:
        return _from_named_columns(table, named_columns(table, [options.time]))
    if dated := _date_columns(table):
        return _from_column(table, dated[0])
    if split := find_split_time(table, list(table.cells)):
        return _from_split_time(table, split)
    if numbered := _step_columns(table):
        return _from_column(table, numbered[0])
    unread = [column for column in table.cells if key(column) in DATE_NAMES]
    if unread and not options.ignore_time:
        raise ValueError(
            f"The times in {unread[0]!r}, such as {table.cells[unread[0]][0]!r:.40}, cannot be read. Write them like "
            "2024-01-31, or pass --ignore-time."
        )
    return TimedRows(table, pd.RangeIndex(len(table)), [])


def is_row_counter(table: Table, column: str) -> bool:
    """Return whether a column of numbers holds the labels of rows. The name alone may be that of a price index."""
    if key(column) not in COUNTER_NAMES:
        return False
    values = table.numbers(column)
    steps = np.diff(values)
    if np.allclose(steps, steps[:1]):
        return True
    is_whole = np.array_equal(values, values.round())
    is_distinct = len(np.unique(values)) == len(values)
    return is_whole and (is_distinct or bool((steps > 0).mean() > 0.9))  # joined tables start again


def _from_named_columns(table: Table, columns: list[str]) -> TimedRows:
    if len(columns) == 1:
        return _from_column(table, columns[0])
    split = find_split_time(table, columns)
    if split is None:
        raise ValueError(f"{listing(columns)} do not make a time. Name a year with a quarter, a month or a week.")
    return _from_split_time(table, split)


def _from_split_time(table: Table, split: SplitTime) -> TimedRows:
    is_kept = is_of_finest_unit([part.unit for part in split.parts], "row")
    if not all(is_kept):
        years = pd.Series(table.cells[split.year], dtype=object)
        filled = list(years.where(years != "").ffill())  # a year may stand only on a row that is left out
        table = replace(table, cells=table.cells | {split.year: filled}).take(is_kept)
        split = split._replace(parts=list(compress(split.parts, is_kept)))
    return TimedRows(table, joined_times(table, split).rename("time"), split.columns)


def _step_columns(table: Table) -> list[str]:
    """Return the columns of numbers that may count the steps or the years, the likeliest first."""
    numeric = [column for column in table.cells if table.kind(column) == "number"]
    named = [column for name in TIME_NAMES for column in numeric if key(column) == name]
    named = [column for column in named if key(column) not in COUNTER_NAMES or is_row_counter(table, column)]
    named += [column for column in numeric if unit_named(column) == "year"]
    if not named and year_column(table, numeric[:1]):
        return numeric[:1]
    return named


def is_of_finest_unit(units: list[str], noun: str) -> list[bool]:
    """Return which rows or columns to keep, where years, quarters and months stand together: those of the finest."""
    kept = finest(set(units))
    others = sorted(set(units) - {kept})
    if others:
        tell(
            f"The file has a {noun} for each {kept}, and also for each {' and '.join(others)}. Took the "
            f"{counted(units.count(kept), kept)}, and left out the rest."
        )
    return [unit == kept for unit in units]


def with_a_row_a_period(table: Table, groupings: list[str]) -> Table:
    """Stack a table that has a row a year and a column a month or quarter. Its text and `groupings` stay as labels."""
    parts = {column: part for column in table.cells if (part := year_part(column)) and part.unit != "year"}
    if not parts:
        return table
    year = year_column(table, [column for column in table.cells if column not in parts])
    if year is None or _date_columns(table):
        return table
    unit = finest({part.unit for part in parts.values()})
    periods = [column for column, part in parts.items() if part.unit == unit]
    if len(periods) < min(PER_YEAR[unit], 52):
        return table

    tell(f"Read a row a year and a column a {unit}. If not, pass --layout wide.")
    labels = [year, *(column for column in table.cells if table.kind(column) == "text" and column not in parts)]
    labels = [column for column in dict.fromkeys(labels + groupings) if any(table.cells[column])]
    tell_left_out(table, labels + periods)
    cells = {column: [cell for cell in table.cells[column] for _ in periods] for column in labels}
    cells[f"{unit} of the year"] = periods * len(table)
    cells[TRUTH] = [cell for row in zip(*(table.cells[column] for column in periods), strict=True) for cell in row]
    return replace(table, cells=cells, lines=[line for line in table.lines for _ in periods])


def _date_columns(table: Table) -> list[str]:
    """Return the columns of dates, the likeliest first. One that never changes, such as a date of release, is last."""
    dated = [column for column in table.cells if table.kind(column) == "date"]
    moving = [column for column in dated if len(set(table.cells[column])) > 1 or len(table) == 1]
    return sorted(moving, key=lambda column: key(column) not in TIME_NAMES)


def _from_column(table: Table, column: str) -> TimedRows:
    """Read a column of times, with the clock times or the hours that another one gives."""
    table = _of_finest_unit(_without_timeless_end(table, column), column)
    clock = _clock_column(table, column)
    if clock is not None:
        starts = (range_start(cell) for cell in table.cells[clock])
        joined = [f"{day} {_with_colons(time)}" for day, time in zip(table.cells[column], starts, strict=True)]
        times = replace(table, cells=table.cells | {column: joined}).times(column)
        return TimedRows(table, times.rename("time"), [column, clock])

    times = table.times(column).rename("time")
    hours = [other for other in table.cells if unit_named(other) == "hour" and table.kind(other) == "number"]
    if hours and isinstance(times, pd.DatetimeIndex) and times.has_duplicates and times.is_normalized:
        return TimedRows(table, times + pd.to_timedelta(table.numbers(hours[0]), unit="h"), [column, hours[0]])
    return TimedRows(table, times, [column])


def _with_colons(clock: str) -> str:
    if ":" in clock:
        return clock
    return clock.replace(".", ":")


def _without_timeless_end(table: Table, column: str) -> Table:
    """Leave out the last rows if they have no time, as sums and checks below a sheet do."""
    n_rows = max((row + 1 for row, cell in enumerate(table.cells[column]) if cell), default=len(table))
    if n_rows < len(table):
        tell(f"Left out the lines from {table.lines[n_rows]} on, which have no time.")
    return table.take([row < n_rows for row in range(len(table))])


def _of_finest_unit(table: Table, column: str) -> Table:
    """Return the rows of the finest periods, if all the column's times are periods."""
    units = {}
    for cell in dict.fromkeys(table.cells[column]):
        unit = unit_of(cell)
        if unit is None:
            return table
        units[cell] = unit
    return table.take(is_of_finest_unit([units[cell] for cell in table.cells[column]], "row"))


def _clock_column(table: Table, dates: str) -> str | None:
    if table.kind(dates) != "date":
        return None
    for column, cells in table.cells.items():
        if table.kind(column) != "date" and all(CLOCK.fullmatch(range_start(cell)) for cell in dict.fromkeys(cells)):
            return column
    return None
