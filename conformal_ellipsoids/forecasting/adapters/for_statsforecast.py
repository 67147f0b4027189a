"""A StatsForecast object: one univariate model for each series."""

from __future__ import annotations

import copy
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from ...arguments import Array
from ...inputs.forecast_log import Forecasts
from .adapter import WIDTH_80, Adapter, ModelInput, TrainingRows, chosen_model, each_origin


class StatsForecastAdapter(Adapter):
    serves_panels = is_local = serves_subsets = takes_covariates_by_series = True

    def __init__(self, model: Any, forecast: str | None = None) -> None:
        column = chosen_model([repr(each) for each in model.models], forecast, "StatsForecast")
        self.model, self.template, self.freq = model, model.models[column], model.freq
        self.is_trained = hasattr(model, "fitted_")
        self.positions: dict[Any, int] = {}
        self.fitted: list[Any] = []
        self.uses_exog = self.template.uses_exog or getattr(
            getattr(self.template, "trend_forecaster", 0), "uses_exog", 0
        )
        self.covariates = None if self.uses_exog else []
        if self.is_trained:
            self.fitted, self.names = list(model.fitted_[:, column]), list(model.uids)
            self.positions = {name: i for i, name in enumerate(self.names)}
            self.ends = pd.Index(model.last_dates.to_list())
            self.training = TrainingRows(self.ends.max())
            self.covariates = list(model._exog) if self.uses_exog else []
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

    def ahead(self, past: ModelInput, horizon: int) -> Array:
        known = (past.column(j).exog(past.seen, past.seen + horizon) for j in range(len(past.names)))
        return np.transpose([each.predict(horizon, X=X)["mean"] for each, X in zip(self.fitted, known, strict=True)])

    def refitted(self, past: ModelInput, origin: int) -> Adapter:
        refitted = copy.copy(self)
        refitted.fitted = [
            self._fit(y.copy(), past.column(j).exog(0, origin)) for j, y in enumerate(past.values[:origin].T)
        ]
        refitted.is_trained = True
        return refitted

    def resumed(self) -> Adapter:
        return self

    def for_names(self, names: list[Any]) -> Adapter:
        chosen = copy.copy(self)
        chosen.names, chosen.fitted = names, [self.fitted[self.positions[name]] for name in names]
        return chosen

    def for_series(self, name: Any) -> Adapter:
        return self.for_names([name]) if name in self.positions else _FitsEachTime(self)

    def _fit(self, y: Array, X: Array | None) -> Any:
        try:
            return self.template.new().fit(y, X)
        except Exception:
            if self.model.fallback_model is None:
                raise
            return self.model.fallback_model.new().fit(y, X)

    def _forward(self, fitted: Any, y: Array, horizon: int, known: dict[str, Any]) -> Forecasts:
        try:
            return _with_spread(fitted.forward if hasattr(fitted, "forward") else fitted.forecast, y, horizon, known)
        except Exception:
            if self.model.fallback_model is None:
                raise
            return _with_spread(self.model.fallback_model.forecast, y, horizon, known)


def _with_spread(method: Any, y: Array, horizon: int, known: dict[str, Any]) -> Forecasts:
    """Return a forecast (horizon, 1), with the model's own spread unless that is absent or takes refits."""
    if getattr(method.__self__, "prediction_intervals", None) is None:
        with suppress(Exception):  # models without intervals raise a bare Exception
            answer = method(y, horizon, level=[80], **known)
            spread = np.abs(np.asarray(answer["hi-80"]) - np.asarray(answer["lo-80"]))[:, None] / WIDTH_80
            return Forecasts(np.asarray(answer["mean"])[:, None], np.where(np.isfinite(spread), spread, np.nan))
    return Forecasts(np.asarray(method(y, horizon, **known)["mean"])[:, None])


class _FitsEachTime(Adapter):
    """For a new series, which a library of local models has no fit for."""

    def __init__(self, adapter: Adapter) -> None:
        self.adapter, self.refusal = adapter, adapter.refusal

    def forecast(self, past: ModelInput, origins: Array, horizon: int) -> Forecasts:
        return Forecasts.concatenate(
            [self.refitted(past, origin).checked_forecast(past, origin[None], horizon) for origin in origins]
        )

    def refitted(self, past: ModelInput, origin: int) -> Adapter:
        return self.adapter.refitted(past, origin)


adapt = StatsForecastAdapter
