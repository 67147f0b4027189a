"""What a user's function returns for one history: points, with or without scales; quantiles; or samples."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ...arguments import Array
from ...inputs.forecast_log import Forecasts
from ...inputs.frames import as_floats, as_pandas
from ...inputs.labels import match_labels
from ...inputs.quantile_columns import is_quantile, wide_by_level
from ...inputs.quantiles import is_by_level, point_and_levels
from .calls import ForecastError
from .distributions import MIN_SAMPLES, from_samples
from .model_input import ModelInput

NAME = "The function's forecast"


def read_distribution(answer: Any, past: ModelInput, horizon: int) -> Forecasts:
    """Return a function's forecast (horizon, k) of the series of `past`."""
    try:
        return _read(answer, past, horizon)
    except ValueError as error:
        raise ForecastError(str(error)) from error


def _read(answer: Any, past: ModelInput, horizon: int) -> Forecasts:
    k = len(past.names)
    names = past.names if past.form == "frame" else None
    answer = _split_columns(as_pandas(answer), past.names)
    if is_by_level(answer):
        return _read_quantiles(answer, None, names, horizon, k)
    if isinstance(answer, tuple) and len(answer) == 2 and np.size(answer[0]) == horizon * k:
        point = _read_values(answer[0], names, horizon, k)
        if is_by_level(answer[1]):
            return _read_quantiles(answer[1], point, names, horizon, k)
        return Forecasts(point, _read_values(answer[1], names, horizon, k))
    if _is_samples(answer, horizon, k):
        if len(answer) < MIN_SAMPLES:
            raise ValueError(
                f"The function returned shape {tuple(answer.shape)}. Return (horizon, k) = {(horizon, k)}, or at "
                f"least {MIN_SAMPLES} samples of it."
            )
        return from_samples(np.asarray(answer, dtype=float).reshape(-1, horizon, k), axis=0)
    return Forecasts(_read_values(answer, names, horizon, k))


def _is_samples(answer: Any, horizon: int, k: int) -> bool:
    if isinstance(answer, pd.DataFrame) or not hasattr(answer, "shape"):
        return False
    each = tuple(answer.shape[1:])
    return (each == (horizon, k) or (k == 1 and each == (horizon,))) and len(answer) > 1


def _split_columns(frame: Any, names: pd.Index) -> Any:
    """Return a frame with quantile columns as a mapping from level, paired with any point forecast. Others pass."""
    if not isinstance(frame, pd.DataFrame):
        return frame
    by_level = wide_by_level(frame[[column for column in frame if column not in names and is_quantile(column)]])
    if not isinstance(by_level, dict):
        return frame
    owners = {owner for each in by_level.values() if isinstance(each, pd.DataFrame) for owner in each}
    if names.isin(frame.columns).all():
        if not owners and len(names) == 1:
            return frame[names], by_level
        if not owners.intersection(names.map(str)):
            return frame
        own = {level: pd.DataFrame(each).reindex(columns=names.map(str)) for level, each in by_level.items()}
        return frame[names], {level: each.set_axis(names, axis=1) for level, each in own.items()}
    if len(names) == len(owners) == 1:  # the columns then go by the model's name
        by_level = {level: np.asarray(each) for level, each in by_level.items()}
        model = owners.pop()
        if model in frame:
            return frame[model].to_numpy(), by_level
    return by_level


def _read_quantiles(
    answer: Mapping[Any, Any], point: Array | None, names: pd.Index | None, horizon: int, k: int
) -> Forecasts:
    by_level = {level: _read_values(values, names, horizon, k) for level, values in answer.items()}
    if point is not None:
        by_level.setdefault(0.5, point)
    return Forecasts.of_quantiles(point_and_levels(by_level, NAME)[1], point)


def _read_values(answer: Any, names: pd.Index | None, horizon: int, k: int) -> Array:
    """Return an array (horizon, k), matched by name where the answer has names."""
    answer = as_pandas(answer)
    if isinstance(answer, pd.Series) and names is not None and horizon == 1 and names.isin(answer.index).all():
        answer = answer.to_frame().T
    if isinstance(answer, pd.DataFrame) and names is not None and not isinstance(answer.columns, pd.RangeIndex):
        answer = answer.iloc[:, match_labels(answer.columns, names, NAME, "column")]
    values = as_floats(answer, NAME)
    is_one_row_or_column = values.ndim < 2 and values.size == horizon * k and 1 in (horizon, k)
    if values.shape != (horizon, k) and not is_one_row_or_column:
        raise ValueError(f"The function must return shape (horizon, k) = {(horizon, k)}, got {values.shape}.")
    return np.array(values).reshape(horizon, k)
