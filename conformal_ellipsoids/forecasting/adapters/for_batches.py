"""Models that forecast many histories in one call, such as a function that is declared `batched`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...arguments import Array
from ...inputs.forecast_log import Forecasts
from ...inputs.quantiles import is_by_level
from ...progress import progress
from .adapter import Needs, Route
from .answers import read_distribution
from .calls import ForecastError
from .for_function import covariates_as_given, history_as_given
from .model_input import ModelInput, PanelInput, Place
from .panel_adapter import PanelAdapter


class BatchAdapter(PanelAdapter):
    """Cuts the origins, and a panel's series, into batches. A subclass says how one batch is forecast."""

    needs = Needs(covariates_by_series=True)
    batch_size = 128  # as `batched` documents

    def __init__(self, model: Any) -> None:
        self.model = model

    def forecast_batch(self, places: Sequence[Place], horizon: int) -> Forecasts:
        """Return the forecasts (places, horizon, k), each from the rows before its own origin alone."""
        raise NotImplementedError

    def forecast(self, past: ModelInput, origins: Array, horizon: int) -> Forecasts:
        return self._in_batches([(past, origin) for origin in origins.tolist()], horizon)

    def forecast_panel(self, data: PanelInput, series: Array, rows: Array, horizon: int) -> Forecasts:
        return self._in_batches(data.places(series, rows, horizon), horizon)

    def _in_batches(self, places: Sequence[Place], horizon: int) -> Forecasts:
        firsts = progress(range(0, len(places), self.batch_size), "Forecasting in batches")
        batches = (places[first : first + self.batch_size] for first in firsts)
        return Forecasts.concatenate([self.forecast_batch(batch, horizon) for batch in batches])


class BatchedFunctionAdapter(BatchAdapter):
    route = Route.USER_BATCHES

    def forecast_batch(self, places: Sequence[Place], horizon: int) -> Forecasts:
        arguments: list[Any] = [[history_as_given(*place) for place in places], horizon]
        if places[0][0].X is not None:
            arguments.append([covariates_as_given(past, origin + horizon) for past, origin in places])
        answers = _one_for_each(self.model(*arguments), len(places))
        found = [read_distribution(answer, past, horizon) for answer, (past, _) in zip(answers, places, strict=True)]
        return Forecasts.concatenate([each.take(np.newaxis) for each in found])


def _one_for_each(answer: Any, n: int) -> list[Any]:
    """Return a batch's answer as those that a plain function would give for its n histories."""
    if is_by_level(answer):
        by_history = zip(*(_one_for_each(values, n) for values in answer.values()), strict=True)
        return [dict(zip(answer, values, strict=True)) for values in by_history]
    if isinstance(answer, tuple) and len(answer) == 2:
        return list(zip(*(_one_for_each(part, n) for part in answer), strict=True))
    if isinstance(answer, pd.DataFrame):
        answer = answer.to_numpy()
    if isinstance(answer, list) or np.ndim(answer) > 0:
        if len(answer) == n:
            return list(answer)
        got = str(len(answer))
    else:
        got = f"a {type(answer).__name__}"
    raise ForecastError(f"A batched function must return a forecast for each of its {n} histories, got {got}.")
