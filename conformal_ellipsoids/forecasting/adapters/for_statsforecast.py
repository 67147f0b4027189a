"""A StatsForecast object: one univariate model for each series."""

from __future__ import annotations

import copy
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ...arguments import Array
from ...inputs.forecast_log import Forecasts
from ...inputs.quantiles import LEVELS, MIDDLE
from .adapter import Adapter, Needs, OwnForecast, Training
from .calls import checked_forecast, each_origin
from .distributions import from_grid
from .model_input import ModelInput
from .options import chosen_model
from .panel_adapter import PanelAdapter

CONFIDENCE_LEVELS = [round(200 * level - 100) for level in LEVELS[MIDDLE + 1 :]]  # in percent, as the library asks
GRID_KEYS = [
    *(f"lo-{level}" for level in reversed(CONFIDENCE_LEVELS)),
    "mean",
    *(f"hi-{level}" for level in CONFIDENCE_LEVELS),
]


class StatsForecastAdapter(PanelAdapter):
    is_local = True
    fits_new_series = True

    def __init__(self, model: Any, forecast: str | None = None) -> None:
        column = chosen_model([repr(each) for each in model.models], forecast, "StatsForecast")
        self.model = model
        self.template = model.models[column]
        self.training = Training(is_fitted=hasattr(model, "fitted_"), freq=model.freq)
        self.positions: dict[Any, int] = {}
        self.fitted: list[Any] = []  # a model for each series
        self.training_values: list[Array] = []  # and what it was fitted on
        covariates = None
        if self.training.is_fitted:
            ends = pd.Index(model.last_dates.to_list())
            self.training = replace(self.training, names=list(model.uids), end=ends.max(), ends=ends)
            self.positions = {name: i for i, name in enumerate(model.uids)}
            self.fitted = list(model.fitted_[:, column])
            self.training_values = np.split(model.ga.data[:, 0], model.ga.indptr[1:-1])
            covariates = list(model._exog)
        trend_model = getattr(self.template, "trend_forecaster", None)
        if not self.template.uses_exog and not getattr(trend_model, "uses_exog", False):
            covariates = []
        self.needs = Needs(covariates=covariates, covariates_by_series=True)
        if not hasattr(self.template, "forward"):
            self.refusal = f"statsforecast's {self.template!r} cannot forecast from new rows"

    def forecast(self, past: ModelInput, origins: Array, horizon: int) -> Forecasts:
        columns = [past.column(j) for j in range(len(past.names))]

        def one(origin: int) -> Forecasts:
            paths = []
            for fitted, own in zip(self.fitted, columns, strict=True):
                known = {"X": own.exog(0, origin), "X_future": own.exog(origin, origin + horizon)}
                paths.append(self._forward(fitted, own.values[:origin, 0].copy(), horizon, known))
            return Forecasts.concatenate(paths, axis=1)

        return each_origin(one, past, origins)

    def own_forecast(self, past: ModelInput, horizon: int) -> OwnForecast:
        paths = [
            _with_quantiles(partial(fitted.predict, horizon, X=past.column(j).exog(past.seen, past.seen + horizon)))
            for j, fitted in enumerate(self.fitted)
        ]
        rows = None
        # `forward` reads past covariates too, which X may hold otherwise than the training did.
        if past.X is None and len({len(values) for values in self.training_values}) == 1:
            rows = np.column_stack(self.training_values)
        return OwnForecast(Forecasts.concatenate(paths, axis=1), rows)

    def refitted(self, past: ModelInput, origin: int) -> Adapter:
        refitted = copy.copy(self)
        refitted.fitted = [
            self._fit(y.copy(), past.column(j).exog(0, origin)) for j, y in enumerate(past.values[:origin].T)
        ]
        refitted.training_values = list(past.values[:origin].T)
        refitted.training = replace(self.training, is_fitted=True)
        return refitted

    def for_names(self, names: list[Any]) -> Adapter:
        positions = [self.positions[name] for name in names]
        chosen = copy.copy(self)
        chosen.training = replace(self.training, names=names)
        chosen.fitted = [self.fitted[i] for i in positions]
        chosen.training_values = [self.training_values[i] for i in positions]
        return chosen

    def for_series(self, name: Any) -> Adapter:
        if name in self.positions:
            return self.for_names([name])
        return _FitsEachTime(self)

    def _fit(self, y: Array, X: Array | None) -> Any:
        try:
            return self.template.new().fit(y, X)
        except Exception:
            if self.model.fallback_model is None:
                raise
            return self.model.fallback_model.new().fit(y, X)

    def _forward(self, fitted: Any, y: Array, horizon: int, known: dict[str, Any]) -> Forecasts:
        try:
            return _from_history(fitted.forward if hasattr(fitted, "forward") else fitted.forecast, y, horizon, known)
        except Exception:
            if self.model.fallback_model is None:
                raise
            return _from_history(self.model.fallback_model.forecast, y, horizon, known)


def _from_history(method: Any, y: Array, horizon: int, known: dict[str, Any]) -> Forecasts:
    """Return a forecast (horizon, 1). A model's conformal intervals are left out, since they take refits."""
    predict = partial(method, y, horizon, **known)
    if getattr(method.__self__, "prediction_intervals", None) is None:
        return _with_quantiles(predict)
    return Forecasts(np.asarray(predict()["mean"])[:, None])


def _with_quantiles(predict: Callable[..., Any]) -> Forecasts:
    """Return a forecast (horizon, 1), with the ends of the model's own intervals if it has any."""
    with suppress(Exception):  # models without intervals raise a bare Exception
        answer = predict(level=CONFIDENCE_LEVELS)
        quantiles = np.column_stack([answer[key] for key in GRID_KEYS])
        return from_grid(np.asarray(answer["mean"])[:, None], quantiles[:, None])
    return Forecasts(np.asarray(predict()["mean"])[:, None])


class _FitsEachTime(Adapter):
    """Serves a series that the library has no fit for, by fitting it at each origin."""

    def __init__(self, adapter: Adapter) -> None:
        self.adapter = adapter
        self.refusal = adapter.refusal

    def forecast(self, past: ModelInput, origins: Array, horizon: int) -> Forecasts:
        return Forecasts.concatenate(
            [checked_forecast(self.refitted(past, origin), past, origin[None], horizon) for origin in origins]
        )

    def refitted(self, past: ModelInput, origin: int) -> Adapter:
        return self.adapter.refitted(past, origin)


adapt = StatsForecastAdapter
