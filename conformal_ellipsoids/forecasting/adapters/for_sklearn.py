"""A scikit-learn regressor on lagged values.

Its features are the last `lags` rows, oldest first and row by row, then the covariates of the steps that it predicts.
It predicts the next row, and is then fed its own predictions, or the whole path, step by step. Features named
"<series>_lag<n>", "lag<n>" or after a covariate may come in any order.
"""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.multioutput import MultiOutputRegressor
from sklearn.utils import get_tags

from ...arguments import Array, check_count, listing
from ...inputs.forecast_log import Forecasts
from ...inputs.panel import runs
from .adapter import Adapter, Needs, Training
from .model_input import ModelInput, PanelInput
from .panel_adapter import PanelAdapter

MAX_TRAINING_ROWS = 1_000_000  # drawn from a larger panel, which bounds the memory of the lags
LAG_NAME = re.compile(r"(?:(.+)_)?lag_?([1-9]\d*)")


class LagAdapter(PanelAdapter):
    """Its arrays are `windows` (n, lags, k) of the series, and `future` covariates (n, steps, p), where p may be 0."""

    def __init__(self, model: Any, lags: int | None = None) -> None:
        if not hasattr(model, "predict"):
            raise ValueError(f"A {type(model).__name__} has no predict method. Pass a regressor.")
        if lags is not None:
            lags = check_count(lags, "lags")
        self.model = model
        self.lags = lags
        self.training = Training(is_fitted=hasattr(model, "n_features_in_"))
        if not self.training.is_fitted and lags is None:
            raise ValueError(
                f"The {type(model).__name__} is not fitted. Fit it on lagged values, or pass lags= to have a copy "
                "fitted."
            )
        self.features = list(getattr(model, "feature_names_in_", []))
        self.named_lags = _named_lags(self.features)
        if self.named_lags:
            self.lags = max(lag for _, lag in self.named_lags.values())
            names = list(dict.fromkeys(series for series, _ in self.named_lags.values()))
            self.training = replace(self.training, names=names)
            self.needs = Needs(covariates=[name for name in self.features if name not in self.named_lags])
        # Without `lags`, the count of features is the most that they can be.
        self.needs = replace(self.needs, lookback=self.lags or model.n_features_in_, min_history=self.lags or 1)

    def forecast(self, past: ModelInput, origins: Array, horizon: int) -> Array:
        lags, steps = self._layout(len(past.names), past.n_covariates)
        if origins[0] < lags:
            raise ValueError(f"it reads {lags} rows")
        windows = past.values[origins[:, None] + np.arange(-lags, 0)]
        return self._paths(windows, _future(past, origins, horizon + steps), horizon, steps)

    def forecast_panel(self, data: PanelInput, series: Array, rows: Array, horizon: int) -> Forecasts:
        lags, steps = self._layout(1, data.n_covariates)
        windows = data.panel.around(series, data.panel.firsts[series] + rows, -lags, 0)[:, :, None]
        return Forecasts(self._paths(windows, _panel_future(data, series, rows, horizon + steps), horizon, steps))

    def check(self, past: ModelInput, horizon: int) -> None:
        self._layout(len(past.names), past.n_covariates)

    def panel_min_history(self) -> int:
        if self.lags:
            return self.lags
        lags, _ = self._layout(1, 0)
        return lags

    def refitted(self, past: ModelInput, origin: int) -> Adapter:
        lags, steps = self._layout(len(past.names), past.n_covariates)
        rows = np.arange(lags, origin - steps + 1)
        if len(rows) < 2:
            raise ValueError(
                f"Training on {lags} lags needs at least {lags + steps + 1} rows before start, got {origin}."
            )
        windows = past.values[rows[:, None] + np.arange(-lags, 0)]
        targets = past.values[rows[:, None] + np.arange(steps)]
        return self._trained(windows, _future(past, rows, steps), targets)

    def refitted_on_panel(self, data: PanelInput, rows: Array, seed: int) -> PanelAdapter:
        lags, steps = self._layout(1, data.n_covariates)
        counts = (rows - lags - steps + 1).clip(0)
        if counts.sum() < 2:
            raise ValueError(
                f"There are no rows before start to train the regressor on {lags} lags. Pass a later start."
            )
        chosen = np.sort(np.random.default_rng(seed).permutation(counts.sum())[:MAX_TRAINING_ROWS])
        series = np.repeat(np.arange(len(counts)), counts)[chosen]
        origins = runs(np.full(len(counts), lags), counts)[chosen]
        values = data.panel.around(series, data.panel.firsts[series] + origins, -lags, steps)[:, :, None]
        return self._trained(values[:, :lags], _panel_future(data, series, origins, steps), values[:, lags:])

    def _layout(self, k: int, n_covariates: int) -> tuple[int, int]:
        """Return the lags that the model reads and the steps that it predicts. An unfitted one will predict one."""
        if not self.training.is_fitted:
            return self.needs.min_history, 1
        n_features = self.model.n_features_in_
        n_outputs = np.size(self.model.predict(self._with_names(np.ones((1, n_features)))))
        steps = n_outputs // k
        if self.named_lags:
            lags = self.needs.min_history
            fits = not self.needs.covariates or steps <= 1
        else:
            lags, unused = divmod(n_features - steps * n_covariates, k)
            fits = not unused and lags >= 1 and self.lags in (None, lags)
        if n_outputs % k or not fits:
            raise ValueError(
                f"The regressor takes {n_features} features and gives {n_outputs} outputs, which does not fit "
                f"{k} series and {n_covariates} covariates. Train it on the last rows, flattened oldest first, "
                "then the covariates."
            )
        return lags, steps

    def _paths(self, windows: Array, future: Array, horizon: int, steps: int) -> Array:
        """Return the paths (n, horizon, k) after `windows`, predicting `steps` at a time and feeding them back."""
        n, lags, k = windows.shape
        for done in range(0, horizon, steps):
            design = self._design(windows[:, -lags:], future[:, done : done + steps])
            predicted = np.asarray(self.model.predict(design), dtype=float)
            windows = np.concatenate([windows, predicted.reshape(n, steps, k)], axis=1)
        return windows[:, lags : lags + horizon]

    def _trained(self, windows: Array, future: Array, targets: Array) -> LagAdapter:
        model = clone(self.model)
        last_step = model.steps[-1][1] if hasattr(model, "steps") else model
        targets = targets.reshape(len(targets), -1)
        if targets.shape[1] == 1:
            targets = targets[:, 0]
        elif not get_tags(last_step).target_tags.multi_output:
            model = MultiOutputRegressor(model)
        model.fit(self._design(windows, future), targets)
        return LagAdapter(model, windows.shape[1])

    def _design(self, windows: Array, future: Array) -> Any:
        """Return the regressor's features, a row for each window."""
        known = future.reshape(len(future), -1)
        names = self.training.names
        if names is None:
            return self._with_names(np.hstack([windows.reshape(len(windows), -1), known]))
        if windows.shape[2] != len(names):
            raise ValueError(f"The regressor reads the series {listing(names)}, but was given {windows.shape[2]}.")
        columns = {name: windows[:, -lag, names.index(series)] for name, (series, lag) in self.named_lags.items()}
        columns.update(zip(self.needs.covariates or [], known.T, strict=True))
        return pd.DataFrame(columns)[self.features]

    def _with_names(self, design: Array) -> Any:
        if self.features:
            return pd.DataFrame(design, columns=self.features)
        return design


def _named_lags(features: list[str]) -> dict[str, tuple[str, int]]:
    """Return the series and the lag of each feature whose name tells them."""
    matches = filter(None, map(LAG_NAME.fullmatch, features))
    return {match[0]: (match[1] or "y", int(match[2])) for match in matches}


def _future(past: ModelInput, origins: Array, steps: int) -> Array:
    """Return the covariates of `steps` rows from each origin. Past their end, the last row stands in."""
    exog = past.exog(0, len(past.index))
    if exog is None:
        return np.empty((len(origins), steps, 0))
    return exog[(origins[:, None] + np.arange(steps)).clip(max=len(exog) - 1)]


def _panel_future(data: PanelInput, series: Array, rows: Array, steps: int) -> Array:
    _, _, X = data.cells(series, rows, rows + steps)
    if X is None:
        return np.empty((len(rows), steps, 0))
    return X.to_numpy(dtype=float).reshape(len(rows), steps, -1)


adapt = LagAdapter
