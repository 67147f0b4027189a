"""Convert a user's frame, from any library, to a pandas frame with plain dtypes.

`as_pandas` serves any table. `with_usual_names` serves tables over time, and also finds their keys: the series, the
time and the cutoff.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..arguments import Array, counted, listing

# The columns of the long layout, as Nixtla's libraries name them.
SERIES = "unique_id"
TIME = "ds"
CUTOFF = "cutoff"
TRUTH = "y"
KEYS = (SERIES, TIME, CUTOFF)

SINGLE_PRECISION = 1e-6  # the relative change that a value may suffer in a library that holds 32-bit floats
LEAST_KNOWN = 0.5  # with a smaller share of its values, an outcome says too little of the whole


def has_index(table: Any) -> bool:
    """Return whether the rows of `table` carry labels, as only those of pandas do."""
    return isinstance(table, pd.DataFrame | pd.Series)


def as_pandas(table: Any) -> Any:
    """Return a frame or series of any library as a pandas one with plain dtypes, and anything else as it is.

    The user's own is never changed. Another library's gets an index of positions, so ask `has_index` first.
    """
    if not has_index(table):
        foreign = _in_narwhals(table)
        if foreign is None:
            return table
        table = foreign.to_pandas()
        if table.ndim == 1 and table.name == "":  # how polars and pyarrow write no name
            table = table.rename(None)
    for axis, labels in enumerate(table.axes):
        plain = plain_labels(labels)
        if plain is not labels:
            table = table.set_axis(plain, axis=axis)
    return _with_plain_values(table)


def own_names(estimator: Any) -> dict[Any, str]:
    """Return the user's names for the long layout's columns, each with the usual one, where they differ."""
    options = {"id_col": SERIES, "time_col": TIME, "target_col": TRUTH, "cutoff_col": CUTOFF}
    names = {getattr(estimator, option, usual): usual for option, usual in options.items()}
    return {own: usual for own, usual in names.items() if own != usual}


def with_usual_names(table: Any, names: dict[Any, str] | None = None, *, long: bool = False) -> Any:
    """Return a table over time with its keys in their usual places, and with the user's own `names` replaced.

    A long frame gets its keys as columns, and a wide frame its times as the index. With `long`, a frame whose only key
    is the time counts as long. The result is from pandas if, and only if, its rows carry labels. Arrays pass.
    """
    names = names or {}
    frame = as_pandas(table)
    if not has_index(frame):
        return table
    keys = {names.get(name, name) for name in _names_in(frame)}.intersection(KEYS)
    if TIME in keys and (long or len(keys) > 1):
        return _renamed(_with_keys_as_columns(frame, names), names)
    if frame.ndim == 2:
        frame = _renamed(frame, names)
        time_column = _time_column(frame, may_guess=not has_index(table) and not keys)
        if time_column is not None:
            return _with_plain_times(frame.set_index(time_column))
    if has_index(table):
        return _with_plain_times(frame)
    if frame.ndim == 1:
        return table
    foreign = _in_narwhals(table)
    present, displaced = _renaming(foreign.columns, names)
    return foreign.drop(displaced).rename(present).to_native()


def is_long(table: Any) -> bool:
    """Return whether a table from `with_usual_names` has a line for each series and time, or each cutoff and time."""
    return has_column(table, TIME) and (has_column(table, SERIES) or has_column(table, CUTOFF))


def has_column(table: Any, column: Any) -> bool:
    """Return whether `table` is a pandas frame with this column, or with an index level of this name."""
    return has_index(table) and column in _names_in(table)


def plain_labels(labels: pd.Index) -> pd.Index:
    """Return labels that are neither Arrow-backed, nullable nor categorical. Plain ones are returned themselves."""
    if isinstance(labels, pd.MultiIndex):
        levels = list(labels.levels)
        plain = [plain_labels(level) for level in levels]
        if all(new is old for new, old in zip(plain, levels, strict=True)):
            return labels
        return labels.set_levels(plain)
    if isinstance(labels, pd.CategoricalIndex):
        categories = plain_labels(labels.categories)
        if labels.hasnans:
            return pd.Index(np.asarray(labels), name=labels.name)
        return categories[labels.codes].rename(labels.name)
    if _is_wrapped(labels.dtype):
        return plain_labels(pd.Index(_unwrapped(labels.array), name=labels.name))
    if isinstance(labels.dtype, pd.StringDtype) and labels.dtype.na_value is pd.NA:
        return pd.Index(labels.to_numpy(dtype=object, na_value=np.nan), name=labels.name)
    return labels


def as_floats(values: Any, name: str) -> Array:
    """Return `values` as a float64 array, with NaN for whatever pandas calls missing."""
    if not has_index(values):
        values = as_pandas(values)
    try:
        if isinstance(values, pd.DataFrame):
            _check_real({dtype.kind for dtype in values.dtypes})
        elif isinstance(values, pd.Series):
            _check_real({values.dtype.kind})
        else:
            _check_real({np.asarray(values).dtype.kind})
        if has_index(values):
            return values.to_numpy(dtype=float, na_value=np.nan)
        if np.ma.isMA(values):
            return np.ma.filled(values.astype(float), np.nan)
        return np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must be a rectangular table of numbers ({error}). Drop or convert the other columns."
        ) from error


def check_finite(values: Array, name: str, rows: Any = None, remedy: str = "Drop or fill them.") -> None:
    """Refuse NaN and infinity, naming the rows that hold them."""
    if np.isfinite(values).all():
        return
    bad = np.flatnonzero(~np.isfinite(values.reshape(len(values), -1)).all(axis=1))
    where = listing(bad if rows is None else rows[bad])
    raise ValueError(f"{name} has missing or infinite values in {counted(len(bad), 'row')}: {where}. {remedy}")


def must_be_finite(truth: Array, missing: str | None) -> Array:
    """Return the truth as `check_finite` is to see it: under missing="drop", with 0 for the unknown values."""
    if missing == "drop":
        return np.where(np.isnan(truth), 0, truth)
    return truth


def is_scorable(truth: Array) -> Array:
    """Return which rows of `truth` (n, d) have enough known values to be scored."""
    return np.asarray(np.isnan(truth).mean(axis=1) <= 1 - LEAST_KNOWN)


def _check_real(kinds: set[str]) -> None:
    if "c" in kinds:
        raise TypeError("Complex data not supported")
    if kinds & set("mM"):
        raise TypeError("it holds dates or durations")


def _in_narwhals(table: Any) -> Any:
    """Return another library's frame or series in narwhals' wrapper, or None if `table` is neither."""
    if table is None or isinstance(table, np.ndarray | list | tuple | dict | float | int):
        return None
    import narwhals

    wrapped = narwhals.from_native(table, eager_only=True, allow_series=True, pass_through=True)
    if isinstance(wrapped, narwhals.DataFrame | narwhals.Series):
        return wrapped
    return None


def _is_wrapped(dtype: Any) -> bool:
    """Return whether `dtype` is Arrow-backed, or a nullable kind of number or flag."""
    if isinstance(dtype, np.dtype | pd.SparseDtype):
        return False
    return isinstance(dtype, pd.ArrowDtype) or dtype.kind in "biuf"


def _unwrapped(values: Any) -> Any:
    """Return Arrow-backed or nullable values as pandas holds them by default: NaN or NaT where they are missing."""
    if isinstance(values.dtype, pd.ArrowDtype):
        import pyarrow

        return pyarrow.array(values).to_pandas(date_as_object=False).array
    if values.isna().any():
        return values.to_numpy(dtype=float, na_value=np.nan)
    return values.to_numpy(dtype=values.dtype.numpy_dtype)


def _with_plain_values(table: Any) -> Any:
    if isinstance(table, pd.Series):
        if not _is_wrapped(table.dtype):
            return table
        return pd.Series(_unwrapped(table.array), table.index, name=table.name)
    wrapped = [position for position, dtype in enumerate(table.dtypes) if _is_wrapped(dtype)]
    if not wrapped:
        return table
    columns = {position: table.iloc[:, position].array for position in range(table.shape[1])}
    for position in wrapped:
        columns[position] = _unwrapped(columns[position])
    return pd.DataFrame(columns, table.index).set_axis(table.columns, axis=1)


def _with_plain_times(table: Any) -> Any:
    """Return a wide table whose index holds timestamps, if it held categories of them or Python's dates."""
    times = plain_labels(table.index)
    if times.dtype == object and times.inferred_type == "date":
        times = pd.DatetimeIndex(times)
    if times is table.index:
        return table
    return table.set_axis(times)


def _names_in(table: Any) -> list[Any]:
    """Return the names of a pandas table's index levels and columns."""
    if table.ndim == 1:
        return list(table.index.names)
    return [*table.index.names, *table.columns.tolist()]


def _time_column(frame: pd.DataFrame, may_guess: bool) -> Any:
    """Return the column of a wide frame that holds its times, or None. The guess is its first column of dates."""
    if frame.columns.nlevels == 1 and TIME in frame.columns:
        return TIME
    if may_guess:
        return next((column for column, dtype in frame.dtypes.items() if dtype.kind == "M"), None)
    return None


def _with_keys_as_columns(table: Any, names: dict[Any, str]) -> pd.DataFrame:
    """Move the keys from the index to the columns. Other named levels beside them, such as groups, are copied."""
    if isinstance(table, pd.Series):
        table = table.to_frame(TRUTH if table.name is None else table.name)
    levels = [level for level in table.index.names if level is not None and level not in table.columns]
    keys = [level for level in levels if names.get(level, level) in KEYS]
    if not keys:
        return table
    frame = table.reset_index(keys)
    for level in levels:
        if level not in keys:
            frame[level] = table.index.get_level_values(level)
    return frame


def _renaming(columns: Any, names: dict[Any, str]) -> tuple[dict[Any, str], list[str]]:
    """Return those of `names` that are among the columns, and the other columns that have their usual names."""
    present = {own: usual for own, usual in names.items() if own in columns}
    displaced = [usual for usual in present.values() if usual in columns and usual not in present]
    return present, displaced


def _renamed(frame: pd.DataFrame, names: dict[Any, str]) -> pd.DataFrame:
    present, displaced = _renaming(frame.columns, names)
    if not present:
        return frame
    return frame.drop(columns=displaced).rename(columns=present)
