"""Frames from any library as pandas frames, and tables as arrays of floats."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..arguments import Array, counted, listing

LEAST_KNOWN = 0.5  # with a smaller share of its values, an outcome says too little of the whole


def has_index(table: Any) -> bool:
    """Return whether the rows of `table` carry labels, as only those of pandas do."""
    return isinstance(table, pd.DataFrame | pd.Series)


def as_pandas(table: Any) -> Any:
    """Return another library's frame or series as a pandas one, and anything else as it is."""
    if table is None or has_index(table) or isinstance(table, np.ndarray):
        return table
    import narwhals

    wrapped = narwhals.from_native(table, eager_only=True, allow_series=True, pass_through=True)
    return wrapped.to_pandas() if isinstance(wrapped, narwhals.DataFrame | narwhals.Series) else table


def as_floats(values: Any, name: str) -> Array:
    """Return `values` as a float64 array, with NaN for whatever pandas calls missing."""
    try:
        if hasattr(values, "iloc"):
            kinds = {dtype.kind for dtype in (values.dtypes if values.ndim == 2 else [values.dtype])}
            _check_real(kinds)
            return values.to_numpy(dtype=float, na_value=np.nan)
        _check_real({np.asarray(values).dtype.kind})
        return np.ma.filled(values.astype(float), np.nan) if np.ma.isMA(values) else np.asarray(values, dtype=float)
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


def is_scorable(truth: Array) -> Array:
    return np.asarray(np.isnan(truth).mean(axis=1) <= 1 - LEAST_KNOWN)


def _check_real(kinds: set[str]) -> None:
    if "c" in kinds:
        raise TypeError("Complex data not supported")
    if kinds & set("mM"):
        raise TypeError("it holds dates or durations")
