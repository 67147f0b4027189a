"""skforecast's recursive and direct forecasters, of one series or many."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
import pandas as pd

from ...arguments import Array
from ...inputs.forecast_log import Forecasts
from ...inputs.quantiles import LEVELS
from .adapter import Adapter, ModelInput, PanelInput, TrainingRows, each_origin
from .distributions import from_grid


class SkforecastAdapter(Adapter):
    serves_panels = takes_covariates_by_series = True

    def __init__(self, model: Any) -> None:
        kind = type(model).__name__
        if kind not in (
            "ForecasterRecursive",
            "ForecasterDirect",
            "ForecasterRecursiveMultiSeries",
            "ForecasterEquivalentDate",
        ):
            raise ValueError(
                f"There is no adapter for skforecast's {kind}. Use ForecasterRecursiveMultiSeries, a dict with a "
                "ForecasterRecursive or ForecasterDirect for each series, or a function (history, horizon)."
            )
        self.model, self.is_multi = model, kind == "ForecasterRecursiveMultiSeries"
        self.is_trained, self.lookback, self.min_history = model.is_fitted, model.window_size, model.window_size
        self.bootstraps = _has_residuals(model)
        if not self.is_trained:
            return
        self.names = list(model.series_names_in_) if self.is_multi else None
        ranges = (
            [model.training_range_[name] for name in self.names or []] if self.is_multi else [model.training_range_]
        )
        self.serves_subsets, self.freq = self.is_multi, model.index_freq_
        self.ends = pd.Index([each[-1] for each in ranges])
        self.training = TrainingRows(self.ends.max())
        self.covariates = list(getattr(model, "exog_names_in_", None) or [])

    def forecast(self, past: ModelInput, origins: Array, horizon: int) -> Forecasts:
        # A forecaster with differencing keeps its last window's start in the differentiator.
        model, levels = copy.deepcopy(self.model), [str(name) for name in self.names or []]

        def by_series(table: pd.DataFrame) -> Array:
            """Return (horizon, k, columns)."""
            if not self.is_multi:
                return table.to_numpy()[:, None]
            values = table.drop(columns="level").to_numpy()
            return np.stack([values[table["level"].to_numpy() == name] for name in levels], axis=1)

        def one(origin: int) -> Forecasts:
            window, given = past.frame(origin - model.window_size, origin), self._exog(past, origin, origin + horizon)
            given["last_window"] = window.set_axis(levels, axis=1) if self.is_multi else window.iloc[:, 0]
            points = by_series(pd.DataFrame(model.predict(horizon, **given)))[..., 0]
            if not self.bootstraps:
                return Forecasts(points)
            return from_grid(points, by_series(model.predict_quantiles(horizon, quantiles=LEVELS.tolist(), **given)))

        return each_origin(one, past, origins)

    def check(self, past: ModelInput, horizon: int) -> None:
        if not self.is_multi and len(past.names) > 1:
            raise ValueError(
                f"The forecaster serves one series, but y has {len(past.names)}. Pass a dict with one for each."
            )

    def refitted(self, past: ModelInput, origin: int) -> Adapter:
        model, rows = copy.deepcopy(self.model), past.frame(0, origin)
        model.fit(
            rows.rename(columns=str) if self.is_multi else rows.iloc[:, 0],
            **self._exog(past, 0, origin),
            **self._fit_options(),
        )
        return SkforecastAdapter(model)

    def for_names(self, names: list[Any]) -> Adapter:
        chosen = copy.copy(self)
        chosen.names = names
        return chosen

    def for_series(self, name: Any) -> Adapter:
        return self.for_names([name])

    def forecast_panel(self, data: PanelInput, series: Array, rows: Array, horizon: int) -> Forecasts:
        if not self.is_multi:
            return super().forecast_panel(data, series, rows, horizon)
        panel, window, parts = data.panel, self.model.window_size, []
        by_step = pd.Series(rows).groupby(panel.firsts[series] + rows).indices
        for step, own in by_step.items():
            values = panel.around(series[own], np.full(len(own), step), -window, 0).T
            names, index, X = panel.ids[series[own]], panel.timeline.labels(step - window, step + horizon), None
            if (known := data.cells(series[own], rows[own] - window, rows[own] + horizon)[2]) is not None:
                blocks = (known.iloc[i * len(index) : (i + 1) * len(index)].set_axis(index) for i in range(len(own)))
                X = pd.concat(dict(zip(names, blocks, strict=True)), axis=1)
            past = ModelInput(values, names, index, X, 0, "frame")
            found = self.for_names(list(names)).checked_forecast(past, np.array([window]), horizon)
            parts.append(found.mapped(lambda part: part.swapaxes(0, 2)))
        return Forecasts.concatenate(parts).take(np.argsort(np.concatenate(list(by_step.values()))))

    def refitted_on_panel(self, data: PanelInput, rows: Array, seed: int) -> Adapter:
        if not self.is_multi:
            return super().refitted_on_panel(data, rows, seed)
        model, series = copy.deepcopy(self.model), np.flatnonzero(rows > self.model.window_size)
        pasts = {str(past.names[0]): (past, rows[series[own.start]]) for past, own in data.each(series, 0)}
        known = {name: past.covariates(0, stop) for name, (past, stop) in pasts.items()} if self.covariates else None
        model.fit(
            {name: past.frame(0, stop).iloc[:, 0] for name, (past, stop) in pasts.items()},
            exog=known,
            **self._fit_options(),
        )
        return SkforecastAdapter(model)

    def _fit_options(self) -> dict[str, bool]:
        return {"store_in_sample_residuals": True} if self.bootstraps else {}

    def _exog(self, past: ModelInput, start: int, stop: int) -> dict[str, Any]:
        if not past.is_by_series:
            return {} if past.X is None else {"exog": past.covariates(start, stop)}
        each = {str(name): past.column(j).covariates(start, stop) for j, name in enumerate(past.names)}
        return {"exog": each if self.is_multi else next(iter(each.values()))}


def _has_residuals(model: Any) -> bool:
    """Return whether the model was fitted with `store_in_sample_residuals`, and so can bootstrap its quantiles."""
    residuals = getattr(model, "in_sample_residuals_", None)
    each = list(residuals.values()) if isinstance(residuals, dict) else [residuals]
    return hasattr(model, "predict_quantiles") and bool(each) and all(part is not None for part in each)


adapt = SkforecastAdapter
