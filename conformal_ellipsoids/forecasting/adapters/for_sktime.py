"""sktime forecasters."""

from __future__ import annotations

import pickle
import warnings
from contextlib import suppress
from dataclasses import replace
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd

from ...arguments import Array, listing
from ...inputs.forecast_log import Forecasts
from ...inputs.quantiles import LEVELS
from .adapter import Adapter, Needs, OwnForecast, Training
from .calls import each_origin
from .distributions import from_grid
from .independent_check import DOUBLE_ROUNDING
from .model_input import ModelInput

FED_ROWS = 3  # of a model's own forecast, to see whether it goes on with it
SHIFTED_ROWS = 60  # at most, to see whether a model reads new rows: more than the usual seasonal lags
LEVEL_ROUNDING = 1e-6  # of a forecast, for a constant series, whose largest move is 0


class SktimeAdapter(Adapter):
    needs = Needs(min_history=0, rows_since_training=True)

    def __init__(self, model: Any) -> None:
        self.model = model
        self.is_frame = False
        if not getattr(model, "is_fitted", False):
            self.training = Training(is_fitted=False)
            return
        self.is_frame = model._y_metadata["mtype"] == "pd.DataFrame"
        names = list(model._y_metadata["feature_names"]) if self.is_frame else None
        self.training = Training(names=names, end=model.cutoff[0], freq=getattr(model.cutoff, "freq", None))
        self.needs = replace(self.needs, covariates=_covariate_names(model))

    def forecast(self, past: ModelInput, origins: Array, horizon: int) -> Forecasts:
        model = self._copy()
        reached = past.seen

        def one(origin: int) -> Forecasts:
            nonlocal reached
            if origin > reached:
                model.update(self._rows(past, reached, origin), X=past.covariates(reached, origin), update_params=False)
            reached = origin
            return self._predict(model, past, origin, horizon)

        return each_origin(one, past, origins)

    def check(self, past: ModelInput, horizon: int) -> None:
        """Refuse a model that moves only its dates on `update`, as many do, or a pipeline that forgets the level."""
        name = type(self.model).__name__
        with warnings.catch_warnings(action="ignore"):
            ignored = self._ignored_series(past, horizon)
            if ignored.any():
                which = "" if ignored.all() else f" of {listing(past.names[ignored])}"
                self.refusal = f"sktime's {name} ignores new rows{which} unless it is fitted again"
            elif self._loses_level(past, horizon):
                self.refusal = f"sktime's {name} loses the series' level when it is updated"

    def _ignored_series(self, past: ModelInput, horizon: int) -> Array:
        """Return which series' forecasts stay the same when all new rows are shifted far upward."""
        origin = np.array([min(len(past.values), len(past.index) - horizon, past.seen + SHIFTED_ROWS)])
        if origin[0] <= past.seen:
            return np.zeros(len(past.names), dtype=bool)
        shifted = past.values.copy()
        shifted[past.seen :] += np.ptp(past.values, axis=0) + np.abs(past.values).mean(axis=0) + 1
        before = self.forecast(past, origin, horizon).values[0]
        after = self.forecast(replace(past, values=shifted), origin, horizon).values[0]
        # A tree that has learned a constant series is right to go on with it.
        is_constant = (np.ptp(past.values, axis=0) == 0) & (len(past.names) > 1)
        return np.asarray(np.isclose(before, after, rtol=DOUBLE_ROUNDING, atol=0).all(axis=0) & ~is_constant)

    def _loses_level(self, past: ModelInput, horizon: int) -> bool:
        """Return whether the model, fed its own forecast, departs from it by twice the series' largest move."""
        steps = horizon
        if not self.model.get_tag("requires-fh-in-fit"):
            steps = max(horizon, FED_ROWS + 1)
        fed = max(1, min(steps - 1, FED_ROWS))
        if past.X is not None and past.seen + fed + steps > len(past.index):
            return False
        own = self.own_forecast(past, steps).forecasts.values
        rows = replace(past, values=np.concatenate([past.values[: past.seen], own[:fed]]))
        if len(past.index) < len(rows.values) or not np.isfinite(own).all():
            return False
        onward = self.forecast(rows, np.array([past.seen + fed]), steps).values[0, 0]
        largest_move = np.abs(np.diff(np.concatenate([past.values, past.values[-1:]]), axis=0)).max(axis=0)
        departure = np.abs(onward - own[min(fed, steps - 1)])
        return bool((departure > 2 * largest_move + LEVEL_ROUNDING * np.abs(own[0])).any())

    def own_forecast(self, past: ModelInput, horizon: int) -> OwnForecast:
        return OwnForecast(self._predict(self._copy(), past, past.seen, horizon), past.values[:0])

    def refitted(self, past: ModelInput, origin: int) -> Adapter:
        steps = None
        if self.model.get_tag("requires-fh-in-fit"):
            steps = self.model.fh if self.training.is_fitted else np.arange(1, past.horizon + 1)
        model = self.model.clone().fit(self._rows(past, 0, origin), X=past.covariates(0, origin), fh=steps)
        return SktimeAdapter(model)

    def _copy(self) -> Any:
        """Return a copy that `update` may change. A deep copy would still share the models that serve each column."""
        return pickle.loads(cloudpickle.dumps(self.model))

    def _rows(self, past: ModelInput, start: int, stop: int) -> Any:
        rows = past.frame(start, stop)
        if self.is_frame or rows.shape[1] > 1:
            return rows
        return rows.iloc[:, 0]

    def _predict(self, model: Any, past: ModelInput, origin: int, horizon: int) -> Forecasts:
        steps = np.arange(1, horizon + 1)
        known = past.covariates(origin, origin + horizon)
        path = pd.DataFrame(model.predict(steps, X=known))
        if self.training.names:
            path = path[self.training.names]
        points = path.to_numpy(dtype=float)
        if model.get_tag("capability:pred_int", False, raise_error=False):
            with suppress(Exception):  # some claim intervals, and fail to give them once updated
                table = model.predict_quantiles(steps, X=known, alpha=LEVELS.tolist())
                names = self.training.names or table.columns.unique(0)
                return from_grid(points, np.stack([table[name].to_numpy(dtype=float) for name in names], axis=1))
        return Forecasts(points)


def _covariate_names(model: Any) -> list[Any] | None:
    """Return the columns of X in training, if the model or the one inside it has kept them."""
    for name in ("_X", "_cur_X"):
        kept = getattr(model, name, None)
        if isinstance(kept, pd.DataFrame):
            return list(kept.columns)
    by_series = vars(model).get("forecasters_")
    if isinstance(by_series, pd.DataFrame):  # it holds a copy of itself for each series
        return _covariate_names(by_series.iloc[0, 0])
    if type(model).__name__ == "TransformedTargetForecaster":
        return _covariate_names(model.forecaster_)
    return None


adapt = SktimeAdapter
