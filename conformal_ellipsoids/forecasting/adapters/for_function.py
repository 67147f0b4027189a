"""A function (history, horizon) -> (horizon, k), with X as a third argument where there are covariates.

It may also return a pair (forecast, scales), or samples (n, horizon, k).
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ...arguments import Array
from ...inputs.forecast_log import Forecasts
from ...inputs.frames import as_floats, as_pandas
from ...inputs.labels import match_labels
from .adapter import Adapter, ForecastError, ModelInput, each_origin, from_samples

MIN_SAMPLES = 10


class FunctionAdapter(Adapter):
    serves_panels = takes_covariates_by_series = is_local = True
    has_fast_route = False

    def __init__(self, model: Any) -> None:
        self.model = model

    def forecast(self, past: ModelInput, origins: Array, horizon: int) -> Forecasts:
        def one(origin: int) -> Forecasts:
            # Copies, so that the function can neither reach the future through a view nor spoil the history.
            history: Any = past.values[:origin].copy() if past.form == "array" else past.frame(0, origin)
            covariates: Any = (
                past.exog(0, origin + horizon) if past.form == "array" else past.covariates(0, origin + horizon)
            )
            if past.form == "series":
                history = history.iloc[:, 0]
            answer = self.model(history, horizon) if past.X is None else self.model(history, horizon, covariates)
            return read_distribution(answer, past.names if past.form == "frame" else None, horizon, len(past.names))

        return each_origin(one, past, origins)


def read_distribution(answer: Any, names: pd.Index | None, horizon: int, k: int) -> Forecasts:
    if isinstance(answer, tuple) and len(answer) == 2 and np.size(answer[0]) == horizon * k:
        return Forecasts(*(read_answer(part, names, horizon, k) for part in answer))
    is_samples = isinstance(answer, np.ndarray) and answer.shape[1:] in [(horizon, k), (horizon,) if k == 1 else None]
    if is_samples and len(answer) >= MIN_SAMPLES and answer.size > horizon * k:
        return from_samples(answer.reshape(len(answer), horizon, k), axis=0)
    return Forecasts(read_answer(answer, names, horizon, k))


def read_answer(answer: Any, names: pd.Index | None, horizon: int, k: int) -> Array:
    """Return what a function gave as an array (horizon, k), matched by name where it has names."""
    answer = as_pandas(answer)
    try:
        if isinstance(answer, pd.Series) and names is not None and horizon == 1 and names.isin(answer.index).all():
            answer = answer.to_frame().T
        if isinstance(answer, pd.DataFrame) and names is not None and not isinstance(answer.columns, pd.RangeIndex):
            answer = answer.iloc[:, match_labels(answer.columns, names, "The function's forecast", "column")]
        values = as_floats(answer, "The function's forecast")
    except ValueError as error:
        raise ForecastError(str(error)) from error
    if values.shape != (horizon, k) and not (values.ndim < 2 and values.size == horizon * k and 1 in (horizon, k)):
        raise ForecastError(f"The function must return shape (horizon, k) = {(horizon, k)}, got {values.shape}.")
    return np.array(values).reshape(horizon, k)
