"""skforecast's recursive and direct forecasters, of one series or many."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
import pandas as pd

from ...arguments import Array
from ...inputs.forecast_log import Forecasts
from .adapter import Adapter, ModelInput, TrainingRows, each_origin, not_fitted


class SkforecastAdapter(Adapter):
    serves_panels = True

    def __init__(self, model: Any) -> None:
        if not getattr(model, "is_fitted", False):
            raise not_fitted(model)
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
        self.names = list(model.series_names_in_) if self.is_multi else None
        ranges = (
            [model.training_range_[name] for name in self.names or []] if self.is_multi else [model.training_range_]
        )
        self.ends = pd.Index([each[-1] for each in ranges])
        self.training = TrainingRows(self.ends.max())
        self.covariates = list(getattr(model, "exog_names_in_", None) or [])
        self.lookback = self.min_history = model.window_size

    def forecast(self, past: ModelInput, origins: Array, horizon: int) -> Forecasts:
        # A forecaster with differencing keeps its last window's start in the differentiator.
        model = copy.deepcopy(self.model)

        def one(origin: int) -> Array:
            window, known = past.frame(origin - model.window_size, origin), self._exog(past, origin, origin + horizon)
            if not self.is_multi:
                return model.predict(horizon, last_window=window.iloc[:, 0], **known).to_numpy()
            long = model.predict(horizon, last_window=window.set_axis(self.names, axis=1), **known)
            return np.transpose(
                [long["pred"].to_numpy()[long["level"].to_numpy() == name] for name in self.names or []]
            )

        return each_origin(one, past, origins)

    def check(self, past: ModelInput, horizon: int) -> None:
        if not self.is_multi and len(past.names) > 1:
            raise ValueError(
                f"The forecaster serves one series, but y has {len(past.names)}. Pass a dict with one for each."
            )

    def refitted(self, past: ModelInput, origin: int) -> Adapter:
        model, rows = copy.deepcopy(self.model), past.frame(0, origin)
        model.fit(
            rows.set_axis(self.names, axis=1) if self.is_multi else rows.iloc[:, 0], **self._exog(past, 0, origin)
        )
        return SkforecastAdapter(model)

    def for_series(self, name: Any) -> Adapter:
        alone = copy.copy(self)
        alone.names = [name]
        return alone

    def _exog(self, past: ModelInput, start: int, stop: int) -> dict[str, pd.DataFrame | None]:
        return {} if past.X is None else {"exog": past.covariates(start, stop)}


adapt = SkforecastAdapter
