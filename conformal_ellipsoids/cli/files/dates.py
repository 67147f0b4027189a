"""Dates as people write them."""

from __future__ import annotations

import re
import warnings
from contextlib import suppress
from datetime import datetime

import pandas as pd

_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_NUMERIC = re.compile(r"(\d{1,2})([-/.]) ?(\d{1,2})\2 ?(\d{4}|\d{2})(?!\d),?(.*)")
_YEAR_FIRST = re.compile(r"\d{4}[-/.]\d{1,2}[-/.]\d{1,2}(?!\d).*|\d{4}[-/]\d{1,2}|\d{8}T\d+Z?")
_WORDS = re.compile(
    rf"(?=.*\d\d)(?:[a-z]+,? )?[\d ./-]*(?:st |nd |rd |th )?(?:{_MONTHS})[a-z]*[\d ,./:+-]+(?:[a-z]{{1,3}}[\d ,:+-]*)*",
    re.I,
)
_REWRITES = [
    (re.compile(r"(\d{4})[- ]?Q([1-4])", re.I), lambda m: f"{m[1]}-{3 * int(m[2]) - 2}-1"),
    (re.compile(r"Q([1-4])[- /]?(\d{4})", re.I), lambda m: f"{m[2]}-{3 * int(m[1]) - 2}-1"),
    (re.compile(r"(\d{4})[- ]?M(\d{1,2})", re.I), lambda m: f"{m[1]}-{m[2]}-1"),
    (re.compile(r"(\d{1,2})[-/](\d{4})"), lambda m: f"{m[2]}-{m[1]}-1"),
    (re.compile(r"(\d{4})年(\d{1,2})月(\d{1,2})日(.*)"), lambda m: f"{m[1]}-{m[2]}-{m[3]}{m[4]}"),
    (re.compile(r"(\d{4})-?W(\d{2})"), lambda m: str(datetime.fromisocalendar(int(m[1]), int(m[2]), 1))),
    (re.compile(r"(\d{4}-\d\d-\d\d)/(\d{4}-\d\d-\d\d)"), lambda m: m[2]),
    (re.compile(rf"((?:{_MONTHS})[a-z]*)[- ](\d\d)", re.I), lambda m: f"1 {m[1]} {_year(m[2])}"),
]
YEARS = range(1700, 2200)  # any other is a slip, or a date with no year
CLOCK = re.compile(r"\d{1,2}:\d\d(:\d\d(\.\d+)?)?( ?[ap]m)?|[012]?\d\.[0-5]\d\.[0-5]\d", re.I)


def is_date(cell: str) -> bool:
    return len(cell) < 60 and any(
        pattern.fullmatch(cell) for pattern in [_NUMERIC, _YEAR_FIRST, _WORDS, *(each for each, _ in _REWRITES)]
    )


def year_named(cell: str) -> int | None:
    """Return the year that a column's name stands for, as in 1960, Y1960 or 1960 [YR1960]."""
    found = re.fullmatch(r"(?:[XYF]|YR|FY)?(\d{4})(?: \[YR\d{4}\])?", cell)
    return int(found[1]) if found and int(found[1]) in YEARS else None


def read_date(cell: str, order: str) -> pd.Timestamp | None:
    """Return the time that `cell` is, or None. `order`, "dmy" or "mdy", settles dates such as 01/02/2024.

    >>> read_date("01/02/2024", "dmy"), read_date("2024Q3", "dmy"), read_date("13/02/2024", "mdy")
    (Timestamp('2024-02-01 00:00:00'), Timestamp('2024-07-01 00:00:00'), None)
    """
    if not is_date(cell):
        return None
    with suppress(ValueError, OverflowError, Warning), warnings.catch_warnings(action="error"):
        if found := _NUMERIC.fullmatch(cell):
            day, month = (found[1], found[3]) if order == "dmy" else (found[3], found[1])
            cell = f"{_year(found[4])}-{month}-{day}{found[5]}"
        cell = next((rewrite(found) for pattern, rewrite in _REWRITES if (found := pattern.fullmatch(cell))), cell)
        if found := re.match(r"(\d{4})[-/.](\d+)[-/.](\d+)", cell):
            datetime(*map(int, found.groups()))  # type: ignore[arg-type]  # pandas would swap a month above 12 with the day
        time = pd.Timestamp(cell)
        return time if time.year in YEARS else None
    return None


def as_index(times: list[pd.Timestamp]) -> pd.DatetimeIndex:
    """Return times as one index. Offsets that change with the clocks give UTC, or plain dates if all are one hour."""
    if len({time.utcoffset() for time in times}) == 1:
        return pd.DatetimeIndex(times)
    if any(time.tz is None for time in times):
        raise ValueError("Some times have a zone and some have none. Write them all alike.")
    local = pd.DatetimeIndex([time.tz_localize(None) for time in times])
    return local if len(set(local.time)) == 1 else pd.to_datetime(times, utc=True)


def _year(digits: str) -> int:
    """Two digits are the year from 1950 to 2049."""
    return int(digits) + (0 if len(digits) > 2 else 1900 if int(digits) >= 50 else 2000)
