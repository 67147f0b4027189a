"""Whether a value came back from a file as it went in.

The values are compared themselves, and not by their written parts, so that a part which was never written is missed.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from datetime import datetime, time
from typing import Any

import numpy as np
import pandas as pd

from .values import Section


def first_difference(saved: Section, read: Section) -> str | None:
    """Return the first key whose values differ, such as "online.timeline.step", or None if none does."""
    for name, value in saved.items():
        if isinstance(value, Section) and isinstance(read.get(name), Section):
            if (inner := first_difference(value, read[name])) is not None:
                return f"{name}.{inner}"
        elif name not in read or not is_same(value, read[name]):
            return name
    return None


def is_same(saved: Any, read: Any) -> bool:
    """Return whether two values are equal, in their dtypes, names and calendars too. A missing value equals itself."""
    if type(saved) is str:  # most values, in a panel of many ids
        return isinstance(read, str) and saved == read
    if isinstance(saved, np.ndarray):
        return isinstance(read, np.ndarray) and _is_same_array(saved, read)
    if isinstance(read, np.ndarray):
        return False
    if (traits := _traits(saved)) is not None:
        return is_same(traits, _traits(read))
    if isinstance(saved, pd.api.extensions.ExtensionArray):
        return _is_same_column(saved, read)
    if isinstance(saved, Mapping):
        return isinstance(read, Mapping) and is_same(list(saved.items()), list(read.items()))
    if isinstance(saved, list | tuple) or isinstance(read, list | tuple):
        return _is_same_sequence(saved, read)
    if _is_missing(saved) or _is_missing(read):
        return str(saved) == str(read)  # None, NaN, NA and NaT are four things
    return bool(saved == read)


def _is_missing(value: Any) -> bool:
    return pd.api.types.is_scalar(value) and pd.isna(value)


def _is_same_sequence(saved: Any, read: Any) -> bool:
    """Any collection may come back as a list, but a tuple is a label, and must stay one."""
    if not isinstance(saved, Collection) or not isinstance(read, list | tuple):
        return False
    if isinstance(saved, tuple) != isinstance(read, tuple):
        return False
    return len(saved) == len(read) and all(map(is_same, saved, read))


def _is_same_array(saved: Any, read: Any) -> bool:
    if saved.shape != read.shape or not np.can_cast(saved.dtype, read.dtype, "equiv"):
        return False
    if saved.dtype == object:
        return all(map(is_same, saved.flat, read.flat))
    return np.array_equal(saved, read, equal_nan=saved.dtype.kind in "fcmM")


def _is_same_column(saved: Any, read: Any) -> bool:
    if type(saved) is not type(read) or saved.dtype != read.dtype:
        return False
    # By `equals`, a NaN that is not marked as missing differs from itself, and Arrow cannot compare nested values.
    return is_same(saved.isna(), read.isna()) and is_same(np.asarray(saved), np.asarray(read))


def _traits(value: Any) -> list[Any] | None:
    """Return what makes up a value whose own `==` tells too little, or None for any other."""
    if isinstance(value, pd.DataFrame):
        return [value.index, value.columns, [_held_by(column) for _, column in value.items()]]
    if isinstance(value, pd.Series):
        return [value.index, value.name, _held_by(value)]
    if isinstance(value, pd.MultiIndex):
        return [value.get_level_values(level) for level in range(value.nlevels)]
    if isinstance(value, pd.Index):
        return [value.name, _held_by(value)]
    if isinstance(value, pd.Categorical):
        return [value.codes, value.categories, value.ordered]
    if isinstance(value, pd.arrays.DatetimeArray):
        return [value.asi8, value.tz_localize(None).to_numpy(), _zone_name(value)]
    if isinstance(value, pd.arrays.PeriodArray):
        return [value.asi8, value.freq]
    if isinstance(value, pd.arrays.SparseArray):
        return [value.to_dense(), value.fill_value]
    if isinstance(value, datetime | time):
        return [type(value).__name__, value.isoformat()]
    if isinstance(value, pd.offsets.BaseOffset):
        return [type(value).__name__, value.n, value.normalize, dict(sorted(value.kwds.items()))]
    if isinstance(value, np.busdaycalendar):
        return [value.weekmask, value.holidays]
    if isinstance(value, np.random.RandomState):
        return [value.get_state(legacy=False)]
    if isinstance(value, np.random.Generator):
        return [value.bit_generator.state]
    return None


def _held_by(column: pd.Series | pd.Index) -> Any:
    if isinstance(column.dtype, np.dtype):
        return column.to_numpy()
    return column.array


def _zone_name(times: Any) -> str | None:
    """Return the name of a zone that changes its clocks. The others are told by their times alone."""
    if times.tz is None or times.tz.utcoffset(None) is not None:
        return None
    return str(times.tz).rpartition("zoneinfo/")[2]
