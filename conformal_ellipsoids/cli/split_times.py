"""Times that are split over columns: a year with a quarter, a month or a week, and perhaps a day and an hour."""

from __future__ import annotations

import calendar
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..arguments import Array, listing
from .files.dates import season_year, year_named
from .files.periods import MONTHS_IN, PER_YEAR, YearPart, finest, year_part
from .files.tables import Table

NAMES = {  # of each unit's column, in the languages of `periods`
    "year": "year yr yyyy jahr annee année an ano año anno jaar",
    "quarter": "quarter qtr quartal trimestre kwartaal",
    "month": "month mo mon mnth mm monat mois mes mese mês maand",
    "week": "week wk weeknum epiweek woche kw semaine semana settimana",
    "day of year": "doy dayofyear yday",
    "day": "day dy dd tag jour dia día giorno dag",
    "hour": "hour hr hh stunde heure hora",
    "minute": "minute",
}
FILLERS = {"iso", "mmwr", "epi", "fiscal", "calendar", "ref", "reference", "of", "the", "number", "num", "no", "name"}
UNIT_BY_COUNT = {4: "quarter", 12: "month", 52: "week", 53: "week", 365: "day", 366: "day"}
SMALLER_UNITS = {"month": ["day", "hour", "minute"], "day": ["hour", "minute"]}  # that may follow a part of the year


class SplitTime(NamedTuple):
    """The columns that make a time between them."""

    year: str
    part: str  # of the year
    parts: list[YearPart]  # in each row
    smaller: dict[str, str]  # the columns of the day, the hour and the minute, by unit

    @property
    def columns(self) -> list[str]:
        return [self.year, self.part, *self.smaller.values()]


def unit_named(column: str) -> str | None:
    """Return the unit of time that a column's name stands for, as in YEAR, "MMWR week" or month_name."""
    words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", column).casefold())
    if words == ["day", "of", "year"]:
        return "day of year"
    words = [word for word in words if word not in FILLERS]
    if len(words) == 2 and words[1] == "year" and words[0] in ("week", "month", "quarter"):
        words = words[:1]
    return next((unit for unit, names in NAMES.items() if len(words) == 1 and words[0] in names.split()), None)


def find_split_time(table: Table, columns: list[str]) -> SplitTime | None:
    """Return the time that some of these columns make, or None."""
    year = year_column(table, columns)
    if year is None:
        return None
    beside = columns[max(0, columns.index(year) - 1) : columns.index(year) + 2]
    found = {}
    for column in columns:
        if column == year:
            continue
        if parts := _year_parts(table, column, is_beside_year=column in beside):
            found[finest({part.unit for part in parts})] = (column, parts)
    if not found:
        return None

    named = {unit_named(column): column for column in columns if table.kind(column) == "number"}
    unit = finest(set(found))
    if "month" in found and "day" in named:
        unit = "month"
    smaller = {}
    for each in SMALLER_UNITS.get(unit, []):
        if each not in named:
            break
        smaller[each] = named[each]
    return SplitTime(year, *found[unit], smaller)


def year_column(table: Table, columns: list[str]) -> str | None:
    """Return the column that holds only years. It is named so, or else it is the first in which they run in order."""
    for column in sorted(columns, key=lambda name: unit_named(name) != "year"):
        years = _years(table.cells[column])
        if years is None:
            continue
        steps = np.diff(years)
        steps = steps[np.abs(steps) < max(np.ptp(years), 2)]  # each further series starts again
        if unit_named(column) == "year" or (steps.any() and np.isin(steps, [-1, 0, 1]).mean() > 0.9):
            return column
    return None


def joined_times(table: Table, split: SplitTime) -> pd.DatetimeIndex:
    """Return the time of each row. All rows name the same unit."""
    years = _years(table.cells[split.year])
    assert years is not None
    unit = split.parts[0].unit
    numbers = np.array([part.number for part in split.parts])
    if unit == "week":
        return _week_starts(years, numbers)

    fields = pd.DataFrame({"year": years, "month": 1, "day": 1})
    if unit in MONTHS_IN:
        fields["month"] = [part.first_month for part in split.parts]
    fields = fields.assign(**{name: table.numbers(column) for name, column in split.smaller.items()})
    times = pd.DatetimeIndex(pd.to_datetime(fields, errors="coerce"))
    if times.hasnans:
        line = table.lines[times.isna().argmax()]
        raise ValueError(f"{table.name}, line {line}: {listing(split.columns)} do not make a date. Correct them.")
    if unit == "day":
        return times + pd.to_timedelta(numbers - 1, unit="D")
    return times


def _years(cells: list[str]) -> Array | None:
    """Return the year of each row, or None if some are not years. An empty cell repeats the year above."""
    if not cells[0]:
        return None
    years = {}
    for cell in dict.fromkeys(filter(None, cells)):
        years[cell] = year_named(cell) or season_year(cell)
        if years[cell] is None:
            return None
    return pd.Series(cells).map(years).ffill().to_numpy(int)


def _year_parts(table: Table, column: str, is_beside_year: bool) -> list[YearPart] | None:
    """Return the part of a year in each row, or None if the column holds something else."""
    distinct = list(dict.fromkeys(table.cells[column]))
    if len(distinct) > PER_YEAR["day"] + 1:
        return None
    if all(cell.removesuffix(".0").isdecimal() for cell in distinct):
        return _numbered_parts(np.array(table.cells[column], dtype=float), column, is_beside_year)
    return _named_parts(table, column, distinct)


def _numbered_parts(numbers: Array, column: str, is_beside_year: bool) -> list[YearPart] | None:
    """Read plain numbers as parts of a year, if the column's name or their cycle tells the unit."""
    unit = unit_named(column)
    if unit == "day":  # of the month, unless the cycle shows otherwise
        unit = None
    elif unit == "day of year":
        unit = "day"
    if unit is None and is_beside_year and numbers.min() == 1 and _is_cycle(numbers):
        unit = UNIT_BY_COUNT.get(int(numbers.max()))
    if unit not in PER_YEAR or unit == "year" or numbers.max() > PER_YEAR[unit]:
        return None
    return [YearPart(unit, int(number)) for number in numbers]


def _named_parts(table: Table, column: str, distinct: list[str]) -> list[YearPart] | None:
    """Read names such as March or Q1. An empty cell stands for the whole year."""
    cells = table.cells[column]
    parts = {cell: year_part(cell or "year") for cell in distinct}
    within_year = {part for part in parts.values() if part is not None and part.unit != "year"}
    unread = [cell for cell, part in parts.items() if part is None]
    if unread and len(within_year) > 3 * len(unread):
        line = table.lines[cells.index(unread[0])]
        raise ValueError(
            f"{table.name}, line {line}: {unread[0]!r:.40} in the column {column!r} is not a part of a year like the "
            "others. Correct it."
        )
    if unread or len(within_year) < 2:
        return None
    return list(filter(None, map(parts.get, cells)))


def _is_cycle(numbers: Array) -> bool:
    """Return whether the numbers count through their range again and again, up or down."""
    steps = np.diff(numbers)
    steps = steps[steps != 0]
    return len(steps) > 0 and np.isin(np.abs(steps), [1, numbers.max() - 1, numbers.max() - 2]).mean() > 0.9


def _week_starts(years: Array, weeks: Array) -> pd.DatetimeIndex:
    """Return the first day of each week. Which years have 53 tells ISO's weeks from those that start on a Sunday."""
    pairs, rows = np.unique(np.column_stack([years, weeks]), axis=0, return_inverse=True)
    new_years = pd.DatetimeIndex(pd.to_datetime(pd.DataFrame({"year": pairs[:, 0], "month": 1, "day": 1})))
    since_first_week = pd.to_timedelta(7 * (pairs[:, 1] - 1), unit="D")

    fitting = []
    for weekday in (calendar.MONDAY, calendar.SUNDAY):
        fourths = new_years + pd.Timedelta(days=3)  # under both rules, week 1 is the one with 4 January
        starts = fourths - pd.to_timedelta((fourths.day_of_week - weekday) % 7, unit="D") + since_first_week
        if starts.is_unique and starts.is_monotonic_increasing:
            fitting.append(starts)
    if fitting:
        gapless = [starts for starts in fitting if starts[-1] - starts[0] == pd.Timedelta(weeks=len(starts) - 1)]
        return (gapless or fitting)[0][rows.ravel()]
    # Each year counts its own weeks, and its last one is short.
    days = (7 * (pairs[:, 1] - weeks.min().clip(max=1))).clip(max=364)
    return (new_years + pd.to_timedelta(days, unit="D"))[rows.ravel()]
