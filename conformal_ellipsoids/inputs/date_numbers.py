"""Dates that are written as whole numbers: 202312 for a month, and 20231231 for a day."""

from __future__ import annotations

import numpy as np
import pandas as pd

# Numbers outside these years are taken to count steps.
FIRST_YEAR = 1800
LAST_YEAR = 2199
FEWEST_DATES = 3  # one or two numbers may look like dates by chance


def as_dates(numbers: pd.Index) -> pd.DatetimeIndex | None:
    """Return the dates of whole numbers, a month as its first day. None unless all are months, or all days."""
    digits = np.asarray(numbers, dtype=np.int64)
    if are_months(numbers):
        digits = 100 * digits + 1
    years = digits // 10_000
    months = digits // 100 % 100
    days = digits % 100
    if not ((years >= FIRST_YEAR) & (years <= LAST_YEAR) & (months >= 1) & (months <= 12)).all():
        return None
    month_starts = (12 * (years - 1970) + months - 1).astype("M8[M]")
    dates = month_starts.astype("M8[D]") + (days - 1)
    if (dates.astype("M8[M]") != month_starts).any():
        return None
    return pd.DatetimeIndex(dates.astype("M8[s]"), name=numbers.name)


def as_numbers(dates: pd.Index, like: pd.Index) -> pd.Index:
    """Return dates as whole numbers of the form that `like` has."""
    months = 100 * np.asarray(dates.year, dtype=np.int64) + np.asarray(dates.month)
    if are_months(like):
        return pd.Index(months, name=like.name)
    return pd.Index(100 * months + np.asarray(dates.day), name=like.name)


def are_months(numbers: pd.Index) -> bool:
    """Return whether these numbers have at most the six digits of a month, and not the eight of a day."""
    return bool(numbers.max() < 1_000_000)
