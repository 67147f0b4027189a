"""Which columns of numbers are series, and which only describe the rows."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from ..arguments import Array, listing
from .files.tables import Table, key
from .split_times import unit_named
from .times import is_row_counter

WEEKDAY_NAMES = ("weekday", "dayofweek", "day_of_week", "dow")
IDENTIFIER = re.compile(r"(?i:(^|[\W_])(id|code|cd|key|zip|fips|flag)|[\W_](no|nr)\.?)$|[a-z](ID|Id|No|Code|Key)$")
RARE_SHARE = 0.2  # of the rows that the fullest column fills; a quarterly series among monthly ones has a third


def is_calendar_name(column: str) -> bool:
    return unit_named(column) is not None or key(column) in WEEKDAY_NAMES


def measures(table: Table, times: pd.Index, taken: list[str]) -> list[str]:
    """Return the columns that hold series. If none plainly does, all columns of numbers are taken."""
    numeric = [name for name in table.cells if name not in taken and table.kind(name) == "number"]
    numeric = [name for name in numeric if not is_row_counter(table, name)]
    if not numeric:
        raise ValueError(f"{table.name} has no column of numbers to forecast, only {listing(table.cells)}.")
    columns = {name: table.numbers(name) for name in numeric if not _is_identifier(table, name)}
    columns = {name: values for name, values in columns.items() if not _is_bookkeeping(name, values, times)}
    moving = {name: values for name, values in columns.items() if len(np.unique(values[~np.isnan(values)])) > 1}
    shares = {name: _known_share(values) for name, values in moving.items()}
    fullest = max(shares.values(), default=0)
    return [name for name in moving if shares[name] >= RARE_SHARE * fullest] or list(columns) or numeric


def _is_identifier(table: Table, column: str) -> bool:
    """Return whether a column is named like a key or a flag, and has no fractions."""
    return IDENTIFIER.search(column) is not None and not any(re.search(r"\.\d*[1-9]", c) for c in table.cells[column])


def _known_share(values: Array) -> float:
    """Return the share of known values, from the first to the last."""
    known = np.flatnonzero(~np.isnan(values))
    return len(known) / (known[-1] - known[0] + 1)


def _is_bookkeeping(name: str, values: Array, times: pd.Index) -> bool:
    """Return whether a column only numbers the rows, or repeats a part of their times."""
    if is_calendar_name(name):
        return bool((np.nan_to_num(values) % 1 == 0).all())
    if len(values) < 8 or not np.isfinite(values).all() or not np.ptp(values):
        return False
    if (np.diff(np.sort(values)) == 1).all():
        return True
    if not isinstance(times, pd.DatetimeIndex):
        return False
    is_decimal_year = np.abs(values - times.year - times.day_of_year / 365).max() < 0.1
    parts = [times.year, times.month, times.day, times.hour, times.quarter, times.day_of_year]
    parts += [times.day_of_week, (times.day_of_week + 1) % 7, times.isocalendar().week]
    offsets = (set(np.unique(values - np.asarray(part, float))) for part in parts)
    return is_decimal_year or any(each in ({0}, {1}, {-1}) for each in offsets)
