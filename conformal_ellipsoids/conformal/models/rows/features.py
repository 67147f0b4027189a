"""Any features, as a float matrix for the scale and centre models. The user's own model never sees this form."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ....arguments import Array, listing
from ....inputs.rows import spread_out
from ...coordinates import exact

MAX_CATEGORIES = 16  # of a column; rarer values have too few rows to teach a scale


@dataclass(frozen=True, eq=False)
class FeatureEncoder:
    """Standardises numbers, marks where they are missing, and spreads the commonest values of text over indicators."""

    columns: list[str]  # all the columns of X, as text; empty without X
    named: bool
    used: Array  # their positions
    categories: list[list[str] | None]  # for each used column, or None for numbers
    gaps: Array  # raw columns that get an indicator of missing values
    keep: Array  # raw columns that vary
    moments: Array  # (4, raw columns): lowest, highest, mean and standard deviation

    @classmethod
    def fit(cls, table: pd.DataFrame | None, predictions: Array) -> FeatureEncoder:
        table = pd.DataFrame() if table is None else table
        used = spread_out(table.shape[1])
        categories = [
            None if kind.kind in "biufmM" else _categories(table.iloc[:, j])
            for j, kind in zip(used, table.dtypes.iloc[used], strict=True)
        ]
        raw = _raw(table, used, categories, predictions)
        known = np.isfinite(raw)
        means = np.where(known, raw, 0).sum(axis=0) / np.maximum(known.sum(axis=0), 1)
        filled = np.where(known, raw, means)
        # Beyond these limits a feature is read as the limit, so no model extrapolates and no outlier sets a unit.
        low = np.quantile(filled, 0.002, axis=0, method="higher")
        high = np.quantile(filled, 0.998, axis=0, method="lower")
        filled = filled.clip(low, high)
        moments = np.array([low, high, filled.mean(axis=0), filled.std(axis=0)])
        keep = np.flatnonzero(high - low > 1e-12 * np.maximum(np.abs(low), np.abs(high)))
        gaps = np.flatnonzero(known.any(axis=0) & ~known.all(axis=0))
        named = not isinstance(table.columns, pd.RangeIndex) and table.columns.is_unique
        return cls([str(name) for name in table.columns], named, used, categories, gaps, keep, moments)

    def check(self, table: pd.DataFrame | None) -> pd.DataFrame:
        """Return the features with the columns seen in calibration, in that order."""
        if not self.columns:
            return pd.DataFrame()
        if table is None:
            raise ValueError("The regions were calibrated with features, so they need them now too. Pass X.")
        if self.named and not isinstance(table.columns, pd.RangeIndex):
            positions = {str(name): j for j, name in enumerate(table.columns)}
            missing = [name for name in self.columns if name not in positions]
            if missing:
                raise ValueError(f"X lacks the columns {listing(missing)}, which calibration had. Add them.")
            return table.iloc[:, [positions[name] for name in self.columns]]
        if table.shape[1] != len(self.columns):
            raise ValueError(
                f"X has {table.shape[1]} columns, but calibration had {len(self.columns)}. Pass the same ones."
            )
        return table

    def transform(self, table: pd.DataFrame, predictions: Array) -> Array:
        raw = _raw(table, self.used, self.categories, predictions)
        low, high, mean, spread = self.moments[:, self.keep]
        standard = np.nan_to_num((raw[:, self.keep].clip(low, high) - mean) / spread)
        return np.ascontiguousarray(exact(np.column_stack([standard, 2.0 * np.isnan(raw[:, self.gaps])])))


def _categories(column: pd.Series) -> list[str] | None:
    """Return the commonest values of a column that is not numbers."""
    if not isinstance(column.dtype, pd.CategoricalDtype) and _numbers(column).notna().sum() == column.notna().sum():
        return None
    counts = _texts(column).value_counts().sort_index().sort_values(ascending=False, kind="stable")
    return [str(value) for value in counts.index[counts > 1][:MAX_CATEGORIES]]


def _numbers(column: pd.Series) -> pd.Series:
    if column.dtype.kind == "m":
        return column.dt.total_seconds()
    if column.dtype.kind == "M":
        return (pd.to_datetime(column, utc=True) - pd.Timestamp(0, tz="UTC")).dt.total_seconds()
    if column.dtype.kind in "biuf":
        return column
    return pd.to_numeric(_texts(column), errors="coerce")


def _texts(column: pd.Series) -> pd.Series:
    return column.astype(object).where(column.notna(), "").map(str)


def _raw(table: pd.DataFrame, used: Array, categories: list[list[str] | None], predictions: Array) -> Array:
    """Return the predictions and the features side by side, NaN where missing."""
    parts = [predictions[:, spread_out(predictions.shape[1])]]
    if not any(c is not None for c in categories) and all(kind.kind in "biuf" for kind in table.dtypes):
        if len(used):
            parts.append(table.iloc[:, used].to_numpy(dtype=float, na_value=np.nan))
    else:
        for j, common in zip(used, categories, strict=True):
            if common is None:
                parts.append(_numbers(table.iloc[:, j]).to_numpy(dtype=float, na_value=np.nan))
            else:
                texts = _texts(table.iloc[:, j])
                codes = pd.Index(common, dtype=object).get_indexer(texts)
                parts += [codes[:, None] == np.arange(len(common)), np.log1p(texts.map(len).to_numpy(dtype=float))]
    raw = np.column_stack(parts)
    return np.where(np.isfinite(raw), raw, np.nan)
