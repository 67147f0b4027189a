"""mlforecast's target transforms, held to what they learned in training.

Given new rows, the library fits each transform again. The regressor knows only the scale and the differences that it
was trained on, so these stand-ins apply those instead, as the library's `update` does. A `GlobalSklearnTransformer`
is left to the library.
"""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
import pandas as pd
from coreforecast.grouped_array import GroupedArray as CoreGroupedArray
from mlforecast.grouped_array import GroupedArray
from mlforecast.target_transforms import (
    AutoDifferences,
    BaseTargetTransform,
    GlobalSklearnTransformer,
    _BaseLocalScaler,
)

from ...arguments import Array
from ...inputs.frames import as_pandas


def as_trained(transform: Any, positions: Array) -> Any:
    """Return the stand-in for series at these positions among the trained ones. A new series, at -1, is fitted."""
    if isinstance(transform, _BaseLocalScaler):
        return _TrainedScaler(transform, positions)
    if isinstance(transform, AutoDifferences):  # the seasonal ones derive from it
        return _TrainedDifferences(transform, positions)
    return transform


def is_custom(transform: Any) -> bool:
    """Return whether the transform is the user's own, with a fitted state that the library's `update` would keep."""
    if not isinstance(transform, BaseTargetTransform) or isinstance(transform, GlobalSklearnTransformer):
        return False
    return type(transform).update is not BaseTargetTransform.update


def learns_from_later_rows(transform: Any, rows: pd.DataFrame, is_polars: bool) -> bool:
    """Return whether a custom transform changes its earlier values when the last row moves up or down.

    `rows` has the id, time and target columns, in that order.
    """
    ids, times, target = rows.columns
    rows = rows.sort_values([ids, times], ignore_index=True)
    is_last = (rows[times] == rows[times].max()).to_numpy()

    def earlier_values(last_value: float) -> Array:
        frame: Any = rows.copy()
        frame.loc[is_last, target] = last_value
        if is_polars:
            import polars

            frame = polars.from_pandas(frame)
        fresh = copy.deepcopy(transform)
        fresh.set_column_names(ids, times, target)
        return np.asarray(as_pandas(fresh.fit_transform(frame))[target], dtype=float)[~is_last]

    # Both are beyond the values so far, and keep their sign, which a logarithm needs.
    high = 2 * rows[target].abs().max() + 1
    low = rows[target].min() - rows[target].abs().min() / 2
    return not np.allclose(earlier_values(high), earlier_values(low), equal_nan=True)


class _TrainedScaler(_BaseLocalScaler):
    def __init__(self, trained: Any, positions: Array) -> None:
        self.statistics = trained.scaler_.stats_
        self.positions = positions
        self.fresh = trained.take(np.zeros(1, dtype=int))

    def fit_transform(self, ga: Any) -> Any:
        self.fresh.fit_transform(ga)
        self.scaler_ = self.fresh.scaler_
        is_known = self.positions >= 0
        self.scaler_.stats_[is_known] = self.statistics[self.positions[is_known]]
        return self.update(ga)


class _TrainedDifferences(AutoDifferences):
    """Takes differences in rounds. In each round a series has its own lag, which is 0 for no difference."""

    def __init__(self, trained: Any, positions: Array) -> None:
        self.trained = trained
        self.positions = positions

    def fit_transform(self, ga: Any) -> Any:
        lags_by_round = self._lags(ga)
        if (np.diff(ga.indptr) < lags_by_round.sum(axis=0)).any():
            raise ValueError(f"its differences read {lags_by_round.sum(axis=0).max()} rows")
        values = CoreGroupedArray(ga.data, ga.indptr)
        self.rounds = []
        for lags in lags_by_round:
            tails = values._tails(np.r_[0, lags.cumsum()].astype(lags.dtype))
            self.rounds.append((lags, tails))
            values = values._with_data(values._diffs(lags))
        return GroupedArray(values.data, ga.indptr)

    def inverse_transform(self, ga: Any) -> Any:
        values = CoreGroupedArray(ga.data, ga.indptr)
        for lags, tails in reversed(self.rounds):
            values = values._with_data(values._inv_diffs(lags, tails))
        return GroupedArray(values.data, ga.indptr)

    def _lags(self, ga: Any) -> Array:
        """Return the lags (rounds, series)."""
        dtype = CoreGroupedArray(ga.data, ga.indptr).indptr.dtype
        lags = np.zeros((self.trained.scaler_.max_diffs, len(self.positions)), dtype)
        is_known = self.positions >= 0
        for i, chosen in enumerate(self.trained._diffs_per_step(dtype)):
            lags[i, is_known] = chosen[self.positions[is_known]]
        if not is_known.all():
            fresh = copy.deepcopy(self.trained)
            fresh.fit_transform(ga.take(np.flatnonzero(~is_known)))
            for i, chosen in enumerate(fresh._diffs_per_step(dtype)):
                lags[i, ~is_known] = chosen
        return lags
