"""A fitted StatsForecast object: one univariate model for each series."""

from __future__ import annotations

import copy
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from ...arguments import Array
from ...inputs.forecast_log import Forecasts
from .adapter import (
    WIDTH_80,
    Adapter,
    ModelInput,
    TrainingRows,
    each_origin,
    not_fitted,
    only_model,
)


class StatsForecastAdapter(Adapter):
    serves_panels = True

    def __init__(self, model: Any) -> None:
        if not hasattr(model, "fitted_"):
            raise not_fitted(model)
        name = only_model([repr(each) for each in model.models], "StatsForecast")
        self.model, self.fitted, self.names = model, list(model.fitted_[:, 0]), list(model.uids)
        self.positions = {name: i for i, name in enumerate(model.uids)}
        self.ends = pd.Index(model.last_dates.to_list())
        self.training = TrainingRows(self.ends.max())
        self.covariates = list(model._exog) if model.models[0].uses_exog else []
        if not all(hasattr(each, "forward") for each in self.fitted):
            self.refusal = f"statsforecast's {name} cannot forecast from new rows"

    def forecast(self, past: ModelInput, origins: Array, horizon: int) -> Forecasts:
        def one(origin: int) -> Forecasts:
            known = {"X": past.exog(0, origin), "X_future": past.exog(origin, origin + horizon)}
            histories = np.array(past.values[:origin].T, order="C")
            paths = [_forward(each, y, horizon, known) for each, y in zip(self.fitted, histories, strict=True)]
            return Forecasts.concatenate(paths, axis=1)

        return each_origin(one, past, origins)

    def ahead(self, past: ModelInput, horizon: int) -> Array:
        return np.transpose(
            [each.predict(horizon, X=past.exog(past.seen, past.seen + horizon))["mean"] for each in self.fitted]
        )

    def refitted(self, past: ModelInput, origin: int) -> Adapter:
        refitted = copy.copy(self)
        refitted.fitted = [
            self.model.models[0].new().fit(y.copy(), past.exog(0, origin)) for y in past.values[:origin].T
        ]
        return refitted

    def for_series(self, name: Any) -> Adapter:
        if name not in self.positions:
            return _FitsEachTime(self)
        alone = copy.copy(self)
        alone.names = [name]
        alone.fitted = [self.fitted[self.positions[name]]]
        return alone


def _forward(fitted: Any, y: Array, horizon: int, known: dict[str, Any]) -> Forecasts:
    """Return a forecast (horizon, 1), with the model's own spread unless that is absent or takes refits."""
    if getattr(fitted, "prediction_intervals", None) is None:
        with suppress(Exception):  # models without intervals raise a bare Exception
            answer = fitted.forward(y, horizon, level=[80], **known)
            spread = np.abs(np.asarray(answer["hi-80"]) - np.asarray(answer["lo-80"])) / WIDTH_80
            return Forecasts(
                np.asarray(answer["mean"])[:, None], np.where(np.isfinite(spread), spread, np.nan)[:, None]
            )
    return Forecasts(np.asarray(fitted.forward(y, horizon, **known)["mean"])[:, None])


class _FitsEachTime(Adapter):
    """For a new series, which a library of local models has no fit for."""

    def __init__(self, adapter: Adapter) -> None:
        self.adapter = adapter

    def forecast(self, past: ModelInput, origins: Array, horizon: int) -> Array:
        return np.array([self.adapter.refitted(past, origin).ahead(past, horizon) for origin in origins])


adapt = StatsForecastAdapter
