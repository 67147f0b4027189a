"""Dates as people write them."""

from __future__ import annotations

import re
import warnings
from contextlib import suppress
from datetime import datetime
from functools import lru_cache

import pandas as pd

from .marks import without_footnotes
from .periods import YearPart, year_part

YEARS = range(1700, 2200)  # any other is a slip, or a date with no year
FIRST_SHORT_YEAR = 1950  # two digits stand for one of the hundred years from this one
MAX_LENGTH = 80  # of a range of two times with their zones
CLOCK = re.compile(r"\d{1,2}:\d\d(:\d\d(\.\d+)?)?( ?[ap]m)?|[012]?\d\.[0-5]\d\.[0-5]\d", re.I)
_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_NUMERIC = re.compile(r"(\d{1,2})([-/.]) ?(\d{1,2})\2 ?(\d{4}|\d{2})(?!\d),?(.*)")
_YEAR_FIRST = re.compile(r"\d{4}[-/.]\d{1,2}[-/.]\d{1,2}(?!\d).*|\d{8}T\d+Z?")
_WORDS = re.compile(
    rf"(?=.*\d\d)(?:[a-z]+,? )?[\d ./-]*(?:st |nd |rd |th )?(?:{_MONTHS})[a-z]*[\d ,./:+-]+(?:[a-z]{{1,3}}[\d ,:+-]*)*",
    re.I,
)
_CHINESE = re.compile(r"(\d{4})年(\d{1,2})月(\d{1,2})日(.*)")
_PANDAS_WEEK = re.compile(r"\d{4}-\d\d-\d\d/(\d{4}-\d\d-\d\d)")  # which pandas names by its last day
_RANGE = re.compile(r"(.+?)(?: ?[–—] ?| (?:-|to|/) |(?<=[\dZ])/(?=\d{4}-))(.+)")
_MONTH_RANGE = re.compile(r"([^\W\d]+) ?(?:[-–]| to ) ?([^\W\d]+),? (\d{4})")
_ZONE_NAME = re.compile(r" ?\([A-Z]{3,4}\)")
_YEAR_AND_PART = [
    re.compile(r"(?P<year>\d{4})[-/ :_]{0,2}(?P<part>.+)"),
    re.compile(r"(?P<part>.+?)[-/ ,]{0,2}(?P<year>\d{4})"),
    re.compile(r"(?P<part>\D{3,})[- ](?P<year>\d\d)"),
]
_NUMBERED_MONTH = re.compile(r"\d{4}[-/]\d{1,2}|\d{1,2}[-/]\d{4}")
_TWO_YEARS = re.compile(r"(?:FY ?)?(\d{4}) ?[-/–] ?(\d{4}|\d\d)")


def is_date(cell: str) -> bool:
    if len(cell) > MAX_LENGTH:
        return False
    return _is_one_date(range_start(cell)) or season_year(cell) is not None


def range_start(cell: str) -> str:
    """Return the start of a range of times, or else the cell. Footnote marks and names of zones are dropped.

    >>> range_start("31.12.2022 23:00 - 01.01.2023 00:00"), range_start("Nov-Jan 2021"), range_start("9:00 to 9:30")
    ('31.12.2022 23:00', 'Nov 2020', '9:00')
    """
    cell = without_footnotes(_ZONE_NAME.sub("", cell))
    if found := _PANDAS_WEEK.fullmatch(cell):
        return found[1]
    if found := _MONTH_RANGE.fullmatch(cell):
        first = year_part(found[1])
        last = year_part(found[2])
        if first and last:
            return f"{found[1]} {int(found[3]) - (first.number > last.number)}"
    found = _RANGE.fullmatch(cell)
    if not found or not all(_is_one_date(end) or CLOCK.fullmatch(end) for end in found.groups()):
        return cell
    if CLOCK.fullmatch(found[2]) and ":" not in found[1]:  # a day and its clock time, not a range
        return f"{found[1]} {found[2]}"
    return found[1]


def year_named(cell: str) -> int | None:
    """Return the year that a cell or a column's name stands for, as in 1960, Y1960, 1960* or 1960 [YR1960]."""
    found = re.fullmatch(r"(?:[XYF]|YR|FY)?(\d{4})(?:\.0)?", without_footnotes(cell))
    if found and int(found[1]) in YEARS:
        return int(found[1])
    return None


def season_year(cell: str) -> int | None:
    """Return the first year of a fiscal year or a season, such as 2019/20. Alone, 2011-12 may be a month instead."""
    found = _TWO_YEARS.fullmatch(without_footnotes(cell))
    if found and int(found[1]) in YEARS and str(int(found[1]) + 1).endswith(found[2]):
        return int(found[1])
    return None


def unit_of(cell: str) -> str | None:
    """Return the period that a time names, as one of `periods.UNITS`; None if it is a day or no time at all."""
    if year_named(cell):
        return "year"
    if found := _year_and_part(without_footnotes(cell)):
        return found[1].unit
    return None


def read_date(cell: str, order: str) -> pd.Timestamp | None:
    """Return the time that `cell` is, or None. `order`, "dmy" or "mdy", settles dates such as 01/02/2024.

    >>> read_date("01/02/2024", "dmy"), read_date("2024Q3", "dmy"), read_date("13/02/2024", "mdy")
    (Timestamp('2024-02-01 00:00:00'), Timestamp('2024-07-01 00:00:00'), None)
    """
    if not is_date(cell):
        return None
    with suppress(ValueError, OverflowError, Warning), warnings.catch_warnings(action="error"):
        text = _year_first(range_start(cell), order)
        if found := re.match(r"(\d{4})[-/.](\d+)[-/.](\d+)", text):
            datetime(int(found[1]), int(found[2]), int(found[3]))  # pandas would swap a month above 12 with the day
        time = pd.Timestamp(text)
        if time.year in YEARS:
            return time
    return None


def as_index(times: list[pd.Timestamp]) -> pd.DatetimeIndex:
    """Return times as one index. Offsets that change with the clocks give UTC, or plain dates if all are one hour."""
    if len({time.utcoffset() for time in times}) == 1:
        return pd.DatetimeIndex(times)
    if any(time.tz is None for time in times):
        raise ValueError("Some times have a zone and some have none. Write them all alike.")
    local = pd.DatetimeIndex([time.tz_localize(None) for time in times])
    if len(set(local.time)) == 1:
        return local
    return pd.to_datetime(times, utc=True)


def _is_one_date(cell: str) -> bool:
    if any(pattern.fullmatch(cell) for pattern in (_NUMERIC, _YEAR_FIRST, _WORDS, _CHINESE)):
        return True
    return _year_and_part(cell) is not None


@lru_cache(maxsize=4096)
def _year_and_part(cell: str) -> tuple[int, YearPart] | None:
    """Read a period such as 2024Q1, Jan-24, 2024 MAR or 01/2024."""
    prefix = "M" if _NUMBERED_MONTH.fullmatch(cell) else ""
    for pattern in _YEAR_AND_PART:
        found = pattern.fullmatch(cell)
        if not found:
            continue
        part = year_part(prefix + found["part"])
        year = _year(found["year"])
        if part is None or part.unit == "year" or year not in YEARS:
            continue
        if len(found["year"]) == 4 or part.unit == "month":  # two digits are a year only beside a month
            return year, part
    return None


def _year_first(cell: str, order: str) -> str:
    """Return a date in a form that pandas reads in only one way."""
    if period := _year_and_part(cell):
        year, part = period
        if part.unit == "week":
            return str(datetime.fromisocalendar(year, part.number, 1))
        return f"{year}-{part.first_month}-1"
    if found := _NUMERIC.fullmatch(cell):
        fields = dict(zip(order[:2], found.group(1, 3), strict=True))
        return f"{_year(found[4])}-{fields['m']}-{fields['d']}{found[5]}"
    if found := _CHINESE.fullmatch(cell):
        return f"{found[1]}-{found[2]}-{found[3]}{found[4]}"
    if _TWO_YEARS.fullmatch(cell):
        raise ValueError("A span of two years stands among other dates.")
    return cell


def _year(digits: str) -> int:
    if len(digits) > 2:
        return int(digits)
    return FIRST_SHORT_YEAR + (int(digits) - FIRST_SHORT_YEAR) % 100
