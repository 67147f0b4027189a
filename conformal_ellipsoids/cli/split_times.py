"""Times that are split over columns: a year with a quarter, a month or a week, and perhaps a day and an hour."""

from __future__ import annotations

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
MONDAY, SUNDAY = 0, 6


class SplitTime(NamedTuple):
    """The columns that spell a time between them."""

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
    """Return the time that some of these columns spell, or None."""
    year = year_column(table, columns)
    if year is None:
        return None
    beside = columns[max(0, columns.index(year) - 1) : columns.index(year) + 2]
    found = {}
    for column in columns:
        if column != year and (parts := _year_parts(table, column, is_beside_year=column in beside)):
            found[finest({part.unit for part in parts})] = (column, parts)
    if not found:
        return None

    named = {unit_named(column): column for column in columns if table.kind(column) == "number"}
    unit = "month" if "month" in found and "day" in named else finest(set(found))
    smaller = {}
    for each in {"month": ["day", "hour", "minute"], "day": ["hour", "minute"]}.get(unit, []):
        if each not in named:
            break
        smaller[each] = named[each]
    return SplitTime(year, *found[unit], smaller)


def year_column(table: Table, columns: list[str]) -> str | None:
    """Return the column that holds only years. It is named so, or else it is the first in which they run in order."""
    for column in sorted(columns, key=lambda name: unit_named(name) != "year"):
        if _years(table.cells[column][:1]) is None or (years := _years(table.cells[column])) is None:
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
    return times + pd.to_timedelta(numbers - 1, unit="D") if unit == "day" else times


def _years(cells: list[str]) -> Array | None:
    """Return the year of each row, or None if some are not years. An empty cell repeats the year above."""
    years = {}
    for cell in dict.fromkeys(filter(None, cells)):
        years[cell] = year_named(cell) or season_year(cell)
        if years[cell] is None:
            return None
    return pd.Series(cells).map(years).ffill().to_numpy(int) if cells[0] else None


def _year_parts(table: Table, column: str, is_beside_year: bool) -> list[YearPart] | None:
    """Return the part of a year in each row. Plain numbers count if the column's name or their cycle tells the unit."""
    cells = table.cells[column]
    distinct = list(dict.fromkeys(cells))
    if len(distinct) > PER_YEAR["day"] + 1:
        return None
    if all(cell.removesuffix(".0").isdecimal() for cell in distinct):
        numbers = np.array(cells, dtype=float)
        unit = {"day of year": "day", "day": None}.get(unit_named(column) or "", unit_named(column))
        if unit is None and is_beside_year and numbers.min() == 1 and _is_cycle(numbers):
            unit = UNIT_BY_COUNT.get(int(numbers.max()))
        if unit not in PER_YEAR or unit == "year" or numbers.max() > PER_YEAR[unit]:
            return None
        return [YearPart(unit, int(number)) for number in numbers]

    parts = {cell: year_part(cell) if cell else YearPart("year", 1) for cell in distinct}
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
    return [part for cell in cells if (part := parts[cell])]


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
    for weekday in (MONDAY, SUNDAY):
        fourths = new_years + pd.Timedelta(days=3)  # under both rules, week 1 is the one with 4 January
        starts = fourths - pd.to_timedelta((fourths.day_of_week - weekday) % 7, unit="D") + since_first_week
        if starts.is_unique and starts.is_monotonic_increasing:
            fitting.append(starts)
    if fitting:
        return min(fitting, key=lambda starts: starts[-1] - starts[0] > pd.Timedelta(weeks=len(starts) - 1))[
            rows.ravel()
        ]
    # Each year counts its own weeks, and its last one is short.
    days = (7 * (pairs[:, 1] - weeks.min().clip(max=1))).clip(max=364)
    return (new_years + pd.to_timedelta(days, unit="D"))[rows.ravel()]
