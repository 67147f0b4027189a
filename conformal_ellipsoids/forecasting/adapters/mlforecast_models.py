"""What an MLForecast reads, and what it keeps of its training. `series` is its `ts` attribute."""

from __future__ import annotations

from typing import Any

import numpy as np
from mlforecast.target_transforms import Differences, _BaseGroupedArrayTargetTransform

from ...arguments import Array
from ...inputs.long_table import SERIES, TIME, TRUTH
from ...inputs.quantiles import LEVELS


def key_columns(series: Any) -> list[Any]:
    """Return the model's names for the id, time and target columns. An unfitted one has the usual names."""
    return [getattr(series, "id_col", SERIES), getattr(series, "time_col", TIME), getattr(series, "target_col", TRUTH)]


def pools_series(series: Any) -> bool:
    """Return whether a transform may read other series than the one that it transforms."""
    if not all(isinstance(each, _BaseGroupedArrayTargetTransform) for each in series.target_transforms or []):
        return True
    options = ("global_", "groupby", "partition_by")
    return any(getattr(each, option, None) for each in series.transforms.values() for option in options)


def fit_options(series: Any) -> dict[str, Any]:
    """Return the arguments of `fit` with which the model was trained."""
    if series.weight_col is not None:
        raise ValueError(
            f"The model was trained with the weights {series.weight_col!r}, which a refit would lose. Leave "
            "out refit_every, or refit in a function."
        )
    kept = ("id_col", "time_col", "target_col", "static_features", "dropna", "keep_last_n", "as_numpy")
    options = {name: getattr(series, name) for name in kept}
    if series._horizons is not None:
        options["horizons"] = [step + 1 for step in series._horizons]
    if series.horizon_features_:
        options["horizon_features"] = series.horizon_features_
    return options


def covariate_names(series: Any) -> list[Any]:
    """Return the columns that are needed ahead: the regressor's own, and those that only partition a lag transform."""
    read = [*series.features_order_, *sorted(getattr(series, "_partition_cols", ()))]
    derived = {*series.features, *series.static_features_.columns}
    return [name for name in dict.fromkeys(read) if name not in derived]


def lookback_of(series: Any) -> int | None:
    """Return the most rows that a forecast reads, or None for all."""
    transforms = series.target_transforms or []
    if not _reads_a_window(series) or any(type(each) is not Differences for each in transforms):
        return None
    return int(series.keep_last_n + sum(sum(each.differences) for each in transforms) + 1)


def training_rows(series: Any, positions: Array) -> Array | None:
    """Return the last training rows (m, series), if the model keeps all that it reads, in their own units."""
    if series.target_transforms or not _reads_a_window(series):
        return None
    stops = series.ga.indptr[positions + 1]
    if (stops - series.ga.indptr[positions] < series.keep_last_n).any():
        return None
    return np.asarray(series.ga.data[stops + np.arange(-series.keep_last_n, 0)[:, None]], dtype=float)


def interval_offsets(model: Any, column: str) -> Array | None:
    """Return how far the quantiles lie from the forecast, (series, steps, LEVELS), if it has `prediction_intervals`.

    These are the intervals from the end of its training. On new rows, the library would backtest again at each origin.
    """
    options = getattr(model, "prediction_intervals", None)
    table = getattr(model, "_cs_df", None)
    if options is None or table is None or getattr(options, "scale_estimator", None) is not None:
        return None
    if len(table) != options.n_windows * len(model.ts.uids) * options.h:
        return None
    errors = np.abs(table[column].to_numpy()).reshape(options.n_windows, -1, options.h)
    if options.method.endswith("error"):
        return np.moveaxis(np.quantile(errors, np.abs(2 * LEVELS - 1), axis=0), 0, -1) * np.sign(LEVELS - 0.5)
    return np.moveaxis(np.quantile(np.concatenate([-errors, errors]), LEVELS, axis=0), 0, -1)


def _reads_a_window(series: Any) -> bool:
    """Return whether the features come from the last `keep_last_n` rows alone."""
    return bool(series.keep_last_n) and all(
        type(each).__name__.startswith(("Lag", "Rolling", "SeasonalRolling"))
        and not getattr(each, "partition_by", None)
        for each in series.transforms.values()
    )
