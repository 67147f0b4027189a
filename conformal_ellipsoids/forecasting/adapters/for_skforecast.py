"""skforecast's recursive and direct forecasters, of one series or many."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...arguments import Array
from ...inputs.forecast_log import Forecasts
from ...inputs.quantiles import LEVELS
from ...threads import blocks
from .adapter import Adapter, Needs, OwnForecast, Training
from .calls import checked_forecast, each_origin
from .distributions import from_grid
from .model_input import ModelInput, PanelInput
from .panel_adapter import PanelAdapter

MULTI_SERIES = "ForecasterRecursiveMultiSeries"
SUPPORTED = ("ForecasterRecursive", "ForecasterDirect", "ForecasterEquivalentDate", MULTI_SERIES)


class SkforecastAdapter(PanelAdapter):
    def __init__(self, model: Any) -> None:
        class_name = type(model).__name__
        if class_name not in SUPPORTED:
            raise ValueError(
                f"There is no adapter for skforecast's {class_name}. Use {MULTI_SERIES}, a dict with a "
                "ForecasterRecursive or ForecasterDirect for each series, or a function (history, horizon)."
            )
        self.model = model
        self.is_multi = class_name == MULTI_SERIES
        self.bootstraps = _has_residuals(model)
        self.training = Training(is_fitted=False)
        self.needs = _history_needs(model)
        if not model.is_fitted:
            return
        names = None
        ranges = [model.training_range_]
        if self.is_multi:
            names = list(model.series_names_in_)
            ranges = [model.training_range_[name] for name in names]
        ends = pd.Index([each[-1] for each in ranges])
        self.training = Training(names=names, end=ends.max(), ends=ends, freq=model.index_freq_)
        self.needs = replace(self.needs, covariates=list(getattr(model, "exog_names_in_", None) or []))

    def forecast(self, past: ModelInput, origins: Array, horizon: int) -> Forecasts:
        # A forecaster with differencing keeps its last window's start in the differentiator.
        model = copy.deepcopy(self.model)

        def one(origin: int) -> Forecasts:
            window = past.frame(origin - (self.needs.lookback or origin), origin)
            given = self._exog(past, origin, origin + horizon)
            given["last_window"] = window.set_axis(self._levels, axis=1) if self.is_multi else window.iloc[:, 0]
            points = self._by_series(model.predict(horizon, **given))[..., 0]
            if not self.bootstraps:
                return Forecasts(points)
            quantiles = model.predict_quantiles(horizon, quantiles=LEVELS.tolist(), **given)
            return from_grid(points, self._by_series(quantiles))

        return each_origin(one, past, origins)

    def own_forecast(self, past: ModelInput, horizon: int) -> OwnForecast:
        model = copy.deepcopy(self.model)
        given = self._exog(past, past.seen, past.seen + horizon)
        rows = model.last_window_
        if self.is_multi:
            given["levels"] = self._levels
            rows = np.column_stack([rows[name] for name in self._levels])
        points = self._by_series(model.predict(horizon, **given))[..., 0]
        return OwnForecast(Forecasts(points), np.asarray(rows, dtype=float).reshape(len(rows), -1))

    @property
    def _levels(self) -> list[str]:
        """The series, as the library names them."""
        return [str(name) for name in self.training.names or []]

    def _by_series(self, answer: pd.DataFrame | pd.Series) -> Array:
        """Return the library's answer as (horizon, k, columns)."""
        table = pd.DataFrame(answer)
        if not self.is_multi:
            return np.asarray(table)[:, None]
        values = table.drop(columns="level").to_numpy()
        return np.stack([values[table["level"].to_numpy() == name] for name in self._levels], axis=1)

    def check(self, past: ModelInput, horizon: int) -> None:
        if not self.is_multi and len(past.names) > 1:
            raise ValueError(
                f"The forecaster serves one series, but y has {len(past.names)}. Pass a dict with one for each."
            )

    def refitted(self, past: ModelInput, origin: int) -> Adapter:
        rows = past.frame(0, origin)
        series = rows.rename(columns=str) if self.is_multi else rows.iloc[:, 0]
        return self._trained(series, self._exog(past, 0, origin))

    def for_names(self, names: list[Any]) -> Adapter:
        if not self.is_multi:
            return self
        chosen = copy.copy(self)
        chosen.training = replace(self.training, names=names)
        return chosen

    def for_series(self, name: Any) -> Adapter:
        return self.for_names([name])

    def forecast_panel(self, data: PanelInput, series: Array, rows: Array, horizon: int) -> Forecasts:
        if not self.is_multi:
            return super().forecast_panel(data, series, rows, horizon)
        by_step = pd.Series(rows).groupby(data.panel.firsts[series] + rows).indices
        parts = []
        for own in by_step.values():
            past = self._last_windows(data, series[own], rows[own], horizon)
            found = checked_forecast(self.for_names(list(past.names)), past, np.array([len(past.values)]), horizon)
            parts.append(found.mapped(lambda part: part.swapaxes(0, 2)))
        return Forecasts.concatenate(parts).take(np.argsort(np.concatenate(list(by_step.values()))))

    def _last_windows(self, data: PanelInput, series: Array, rows: Array, horizon: int) -> ModelInput:
        """Return what the model reads before these places, which share one time, with the series side by side."""
        window = self.model.window_size
        steps = data.panel.firsts[series] + rows
        values = data.panel.around(series, steps, -window, 0).T
        names = data.panel.ids[series]
        index = data.panel.timeline.labels(int(steps[0]) - window, int(steps[0]) + horizon)
        _, _, X = data.cells(series, rows - window, rows + horizon)
        if X is not None:
            by_series = [X.iloc[lines].set_axis(index) for lines in blocks(len(X), len(index))]
            X = pd.concat(dict(zip(names, by_series, strict=True)), axis=1)
        return ModelInput(values, names, index, X, 0, "frame")

    def refitted_on_panel(self, data: PanelInput, rows: Array, seed: int) -> PanelAdapter:
        if not self.is_multi:
            return super().refitted_on_panel(data, rows, seed)
        series = np.flatnonzero(rows > self.model.window_size)
        places = data.places(series, rows[series], 0)
        histories = {str(past.names[0]): past.frame(0, stop).iloc[:, 0] for past, stop in places}
        given = {}
        if self.needs.covariates:
            given["exog"] = {str(past.names[0]): past.covariates(0, stop) for past, stop in places}
        return self._trained(histories, given)

    def _trained(self, series: Any, given: dict[str, Any]) -> PanelAdapter:
        if self.bootstraps:
            given = given | {"store_in_sample_residuals": True}
        model = copy.deepcopy(self.model)
        model.fit(series, **given)
        return SkforecastAdapter(model)

    def _exog(self, past: ModelInput, start: int, stop: int) -> dict[str, Any]:
        """Return the library's argument for these rows of the covariates, if there are any."""
        if past.X is None:
            return {}
        if not past.is_by_series:
            return {"exog": past.covariates(start, stop)}
        if not self.is_multi:
            return {"exog": past.column(0).covariates(start, stop)}
        return {"exog": {str(name): past.column(j).covariates(start, stop) for j, name in enumerate(past.names)}}


def _history_needs(model: Any) -> Needs:
    window = model.window_size
    if not isinstance(getattr(model, "offset", None), pd.DateOffset):
        return Needs(covariates_by_series=True, lookback=window, min_history=window)
    # The rows in an offset such as a month vary, and `window_size` counts only those at the end of the training.
    if model.is_fitted:
        return Needs(covariates_by_series=True, min_history=window)
    return Needs(covariates_by_series=True)


def _has_residuals(model: Any) -> bool:
    """Return whether the model was fitted with `store_in_sample_residuals`, and so can bootstrap its quantiles."""
    residuals = getattr(model, "in_sample_residuals_", None)
    each = list(residuals.values()) if isinstance(residuals, dict) else [residuals]
    return hasattr(model, "predict_quantiles") and bool(each) and all(part is not None for part in each)


adapt = SkforecastAdapter
