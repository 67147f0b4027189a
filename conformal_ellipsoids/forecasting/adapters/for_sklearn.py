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

from ...arguments import Array, check_count, listing
from ...inputs.forecast_log import Forecasts
from ...inputs.panel import runs
from .adapter import Adapter, Needs, Training
from .model_input import ModelInput, PanelInput
from .panel_adapter import PanelAdapter

MAX_TRAINING_ROWS = 1_000_000
LAG_NAME = re.compile(r"(?:(.+)_)?lag_?([1-9]\d*)")


class LagAdapter(PanelAdapter):
    def __init__(self, model: Any, lags: int | None = None) -> None:
        if not hasattr(model, "predict"):
            raise ValueError(f"A {type(model).__name__} has no predict method. Pass a regressor.")
        self.model, self.lags = model, None if lags is None else check_count(lags, "lags")
        self.training = Training(is_fitted=hasattr(model, "n_features_in_"))
        if not self.training.is_fitted and lags is None:
            raise ValueError(
                f"The {type(model).__name__} is not fitted. Fit it on lagged values, or pass lags= to have a copy "
                "fitted."
            )
        self.features = list(getattr(model, "feature_names_in_", []))
        self.named = {
            name: (found[1] or "y", int(found[2])) for name in self.features if (found := LAG_NAME.fullmatch(name))
        }
        if self.named:
            self.lags = max(lag for _, lag in self.named.values())
            names = list(dict.fromkeys(series for series, _ in self.named.values()))
            self.training = replace(self.training, names=names)
            self.needs = Needs(covariates=[name for name in self.features if name not in self.named])
        # Without `lags`, the count of features is the most that they can be.
        self.needs = replace(self.needs, lookback=self.lags or model.n_features_in_, min_history=self.lags or 1)

    def forecast(self, past: ModelInput, origins: Array, horizon: int) -> Array:
        k, exog = len(past.names), past.exog(0, len(past.index))
        lags, steps = self.layout(k, 0 if exog is None else exog.shape[1])
        if origins[0] < lags:
            raise ValueError(f"it reads {lags} rows")
        future = None if exog is None else exog[(origins[:, None] + np.arange(horizon + steps)).clip(max=len(exog) - 1)]
        return self.roll(past.values[origins[:, None] + np.arange(-lags, 0)], future, horizon, steps)

    def roll(self, windows: Array, future: Array | None, horizon: int, steps: int) -> Array:
        """Return the paths that follow `windows` (n, lags, k), predicting `steps` at a time."""
        n, lags, k = windows.shape
        for done in range(0, horizon, steps):
            known = np.empty((n, 0)) if future is None else future[:, done : done + steps].reshape(n, -1)
            windows = np.concatenate([windows, self._predict(windows[:, -lags:], known).reshape(n, steps, k)], axis=1)
        return windows[:, lags : lags + horizon]

    def layout(self, k: int, n_covariates: int) -> tuple[int, int]:
        """Return the lags that the model reads and the steps that it predicts."""
        width = self.model.n_features_in_
        probe = pd.DataFrame(np.ones((1, width)), columns=self.features) if self.features else np.ones((1, width))
        steps, odd = divmod(np.size(self.model.predict(probe)), k)
        lags, left = (self.lags or 0, 0) if self.named else divmod(width - steps * n_covariates, k)
        if odd or left or lags < 1 or lags != (self.lags or lags) or (self.needs.covariates and steps > 1):
            raise ValueError(
                f"The regressor takes {width} features and gives {steps * k + odd} outputs, which does not fit "
                f"{k} series and {n_covariates} covariates. Train it on the last rows, flattened oldest first, "
                "then the covariates."
            )
        return lags, steps

    def check(self, past: ModelInput, horizon: int) -> None:
        self.layout(len(past.names), 0 if past.X is None else past.X.shape[1])

    def refitted(self, past: ModelInput, origin: int) -> Adapter:
        k, exog = len(past.names), past.exog(0, origin)
        lags, steps = (
            self.layout(k, 0 if exog is None else exog.shape[1]) if self.training.is_fitted else (self.lags or 1, 1)
        )
        rows = np.arange(lags, origin - steps + 1)[:, None]
        if len(rows) < 2:
            raise ValueError(
                f"Training on {lags} lags needs at least {lags + steps + 1} rows before start, got {origin}."
            )
        known = np.empty((len(rows), 0)) if exog is None else exog[rows + np.arange(steps)].reshape(len(rows), -1)
        return self.trained(past.values[rows + np.arange(-lags, 0)], known, past.values[rows + np.arange(steps)])

    def panel_min_history(self) -> int:
        return self.needs.min_history if self.lags else self.layout(1, 0)[0]

    def refitted_on_panel(self, data: PanelInput, rows: Array, seed: int) -> PanelAdapter:
        panel, n_covariates = data.panel, 0 if data.covariates is None else data.covariates.table.shape[1]
        lags, steps = self.layout(1, n_covariates) if self.training.is_fitted else (self.needs.min_history, 1)
        counts = (rows - lags - steps + 1).clip(0)
        if counts.sum() < 2:
            raise ValueError(
                f"There are no rows before start to train the regressor on {lags} lags. Pass a later start."
            )
        series, rows = np.repeat(np.arange(len(counts)), counts), runs(np.full(len(counts), lags), counts)
        chosen = np.sort(np.random.default_rng(seed).permutation(len(rows))[:MAX_TRAINING_ROWS])
        series, rows = series[chosen], rows[chosen]
        windows = panel.around(series, panel.firsts[series] + rows, -lags, steps)[:, :, None]
        known = _future(data, series, rows, steps)
        return self.trained(
            windows[:, :lags],
            np.empty((len(rows), 0)) if known is None else known.reshape(len(rows), -1),
            windows[:, lags:],
        )

    def forecast_panel(self, data: PanelInput, series: Array, rows: Array, horizon: int) -> Forecasts:
        lags, steps = self.layout(1, 0 if data.covariates is None else data.covariates.table.shape[1])
        windows = data.panel.around(series, data.panel.firsts[series] + rows, -lags, 0)[:, :, None]
        return Forecasts(self.roll(windows, _future(data, series, rows, horizon + steps), horizon, steps))

    def trained(self, windows: Array, known: Array, targets: Array) -> LagAdapter:
        from sklearn.multioutput import MultiOutputRegressor
        from sklearn.utils import get_tags

        model, targets = clone(self.model), targets.reshape(len(targets), -1)
        last_step = model.steps[-1][1] if hasattr(model, "steps") else model
        if targets.shape[1] > 1 and not get_tags(last_step).target_tags.multi_output:
            model = MultiOutputRegressor(model)
        model.fit(self._design(windows, known), targets[:, 0] if targets.shape[1] == 1 else targets)
        return LagAdapter(model, windows.shape[1])

    def _predict(self, windows: Array, known: Array) -> Array:
        return np.asarray(self.model.predict(self._design(windows, known)), dtype=float)

    def _design(self, windows: Array, known: Array) -> Any:
        names = self.training.names
        if names is None:
            design = np.hstack([windows.reshape(len(windows), -1), known])
            return pd.DataFrame(design, columns=self.features) if self.features else design
        if windows.shape[2] != len(names):
            raise ValueError(f"The regressor reads the series {listing(names)}, but was given {windows.shape[2]}.")
        columns = {name: windows[:, -lag, names.index(series)] for name, (series, lag) in self.named.items()}
        return pd.DataFrame(columns | dict(zip(self.needs.covariates or [], known.T, strict=True)))[self.features]


def _future(data: PanelInput, series: Array, rows: Array, steps: int) -> Array | None:
    known = data.cells(series, rows, rows + steps)[2]
    return None if known is None else known.to_numpy(dtype=float).reshape(len(rows), steps, -1)


adapt = LagAdapter
