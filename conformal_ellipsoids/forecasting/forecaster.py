"""Joint regions around any forecaster."""

from __future__ import annotations

import warnings
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from ..arguments import Array, Seed, check_count, counted, listing
from ..conformal.backtest import Backtest
from ..conformal.online.state import CalibratedOnline, OnlineState, check_enough
from ..conformal.path_settings import path_settings
from ..geometry.regions import Regions
from ..inputs.aliases import FocusSpec, ForecastModel, Outcomes, Start, Table
from ..inputs.covariates import read_covariates
from ..inputs.forecast_log import ForecastLog, Forecasts
from ..inputs.layout import Focus
from ..inputs.series import SeriesRows, as_wide, check_truth, path_targets, read_new_rows, read_series
from ..wrapping import KeepsModel
from .adapters import adapt
from .adapters.adapter import Adapter, ForecastError, ModelInput
from .history import KeptHistory, first_origin, for_model, model_columns, training_end
from .rolling import RollingForecasts

LEAD_IN = 400  # rows before the first origin, which only warm up the seasonal averages


class EllipsoidForecaster(CalibratedOnline, KeepsModel, BaseEstimator):
    """Wrap a forecaster, and get one ellipsoid that holds all its series over the whole horizon.

    The model forecasts from each origin in turn, seeing only the rows before it, and is never changed. The promise is
    that of `OnlineCalibrator`, which also describes the options not listed here.

    Args:
        model: A fitted model from statsmodels, darts, sktime, statsforecast, mlforecast or skforecast; a
            scikit-learn regressor on lags; a dict with a univariate model for each series; or a function
            (history, horizon) -> (horizon, k). With covariates, a function also takes X up to the horizon's end.
            It may also return a pair (forecast, scales), or samples (n, horizon, k).
        horizon: The number of steps in a region.
        stride: The steps between the origins that it learns from.
        refit_every: Train a copy of the model again, on all rows so far, every this many origins. A model that cannot
            forecast from new rows needs this, and looks further ahead between refits.
        lags: For a scikit-learn regressor, the rows that it reads. An unfitted one is trained on the rows
            before `start`.

    Examples:
        >>> import numpy as np
        >>> y = np.random.default_rng(0).normal(size=(300, 2)).cumsum(axis=0)
        >>> def last_value(history, horizon):
        ...     return np.tile(history[-1], (horizon, 1))
        >>> forecaster = EllipsoidForecaster(last_value, horizon=3, random_state=0).conformalize(y[:250], start=1)
        >>> forecaster.backtest(y[250:]).regions
        Regions(n=48, targets=3 × 2, confidence_level=0.9)
    """

    def __init__(
        self,
        model: ForecastModel,
        horizon: int = 1,
        confidence_level: float = 0.9,
        *,
        stride: int = 1,
        refit_every: int | None = None,
        lags: int | None = None,
        shape: str = "auto",
        scale: str | None = "auto",
        center: str = "auto",
        season_length: int | None = None,
        adaptive: bool = True,
        focus: FocusSpec | None = None,
        random_state: Seed = None,
    ) -> None:
        self.model = model
        self.horizon = horizon
        self.confidence_level = confidence_level
        self.stride = stride
        self.refit_every = refit_every
        self.lags = lags
        self.shape = shape
        self.scale = scale
        self.center = center
        self.season_length = season_length
        self.adaptive = adaptive
        self.focus = focus
        self.random_state = random_state

    @property
    def model_(self) -> Any:
        """The model that forecasts: yours, or the copy that was trained for you."""
        self._fitted  # noqa: B018  (raises unless calibrated)
        return self._roller.adapter.model

    def conformalize(self, y: Table, start: Start | None = None, X: Table | None = None) -> Self:
        """Calibrate on the rows of `y` from `start` on. A second call starts afresh.

        Args:
            y: The series, a row a time and a column each, in time order and without gaps.
                Rows before `start` serve as history.
            start: The first row that the model was not trained on: a position or a time. Most models tell it.
            X: Covariates that are known ahead, for every row of `y` and as far beyond as you have them.
        """
        adapter, horizon = adapt(self.model, self.lags), check_count(self.horizon, "horizon")
        y = as_wide(y, "y")
        series = for_model(read_series(y, "y"), adapter)
        targets = path_targets(series.targets, horizon)
        settings = path_settings(self, series.timeline, self.stride, series.values)
        Focus.of(self.focus, targets)
        check_truth(series.values, series.timeline, "y", None)
        history, first = _read_history(y, X, start, series, adapter)
        n_origins, n_paths = (len(range(first, history.now - late, settings.stride)) for late in (0, horizon - 1))
        check_enough(n_origins, n_paths, settings.level, horizon, settings.stride, len(targets.names))
        past = history.past(adapter, targets.names, series.timeline, horizon)
        roller = self._roller_for(
            adapter if adapter.is_trained else adapter.refitted(past, first), past, first, settings.stride
        )

        origins = np.arange(first, min(history.now - 1, history.reach(horizon)) + 1, settings.stride)
        forecasts = _in_order(roller.forecast(past, origins, horizon), roller.adapter, targets.names)
        log = ForecastLog(0, series.values, origins, *forecasts).between(first - LEAD_IN)
        self._keep(
            OnlineState.calibrate(log, targets, series.timeline, series.indexed, settings, self.focus),
            history,
            roller,
        )
        return self

    def predict_region(self, X: Table | None = None, *, confidence_level: float | None = None) -> Regions:
        """Return one region for the next `horizon` steps of all series. `X` holds covariates for those steps.

        The region is scored when its truth has arrived. Other levels nest, but only the calibrated one is steered.
        """
        state, history = self._advanced(None, X)
        history.check_covariates(state.now + state.horizon, state.timeline)
        state, regions = self._issue(state, history, np.array([state.now]), confidence_level)
        self._keep(state, history, self._roller)
        return regions

    def update(self, new_rows: Outcomes, X: Table | None = None) -> Self:
        """Extend the history by one row or many, and learn from the paths that are now complete."""
        state, history = self._advanced(new_rows, X)
        origins = _due(state, min(state.now - 1, history.reach(state.horizon)))
        if len(origins):
            state = state.learn(origins, self._forecasts(state, history, origins))
        self._keep(state, history, self._roller)
        return self

    def backtest(self, holdout: Table, X: Table | None = None, *, confidence_level: float | None = None) -> Backtest:
        """Return the regions that a loop of `predict_region` and `update` would give on `holdout`, and their truth.

        The first origin forecasts the holdout's first row, and there is one every `stride` rows while a whole path
        fits. The forecaster is left unchanged.
        """
        first, (state, history) = self._fitted.now, self._advanced(holdout, X)
        asked = np.arange(first, state.now - state.horizon + 1, state.calibration.settings.stride)
        if not len(asked):
            raise ValueError(
                f"The holdout has {counted(state.now - first, 'row')}, but a path has {state.horizon}. Add rows."
            )
        return Backtest(self._issue(state, history, asked, confidence_level)[1], state.calibration.log.paths(asked))

    def _advanced(self, new_rows: Any, X: Any) -> tuple[OnlineState, KeptHistory]:
        state = self._fitted
        rows = (
            np.empty((0, len(state.targets.names)))
            if new_rows is None
            else read_new_rows(new_rows, state.known, "The new rows")
        )
        after = state.observe(rows)
        check_truth(rows, after.timeline, "The new rows", None)
        return after, self._history.extended(rows, X, state.timeline, state.indexed)

    def _issue(
        self, state: OnlineState, history: KeptHistory, asked: Array, level: float | None
    ) -> tuple[OnlineState, Regions]:
        origins = np.union1d(_due(state, int(asked[-1])), asked)
        return state.issue(origins, self._forecasts(state, history, origins), asked, level)

    def _forecasts(self, state: OnlineState, history: KeptHistory, origins: Array) -> Forecasts:
        adapter, names = self._roller.adapter, state.targets.names
        past = history.past(adapter, names, state.timeline, state.horizon)
        return _in_order(self._roller.forecast(past, origins - history.first, state.horizon), adapter, names)

    def _keep(self, state: OnlineState, history: KeptHistory, roller: RollingForecasts) -> None:
        if roller.period is None and (lookback := roller.adapter.lookback) is not None:
            history = history.since(int(state.calibration.log.origins[-1]) - lookback)
        self._state, self._history, self._roller = state, history, roller

    def _roller_for(self, adapter: Adapter, past: ModelInput, start: int, stride: int) -> RollingForecasts:
        period = None if self.refit_every is None else check_count(self.refit_every, "refit_every") * stride
        if period is None and adapter.needs_training_end and past.seen < 0:
            raise ValueError(
                f"y starts {counted(-past.seen, 'row')} after the model's training rows, and the model needs "
                "those too. Add them."
            )
        adapter.check(past, self.horizon)
        if period is None and adapter.refusal is not None:
            raise ValueError(f"{adapter.refusal}. Pass refit_every=, to train a copy again every that many origins.")
        return RollingForecasts(adapter, start, period)

    def _resume(self) -> None:
        """Take up the model again after loading."""
        adapter, state = adapt(self.model, self.lags).resumed(), self._state
        past = self._history.past(adapter, state.targets.names, state.timeline, state.horizon)
        self._roller = self._roller_for(adapter, past, state.anchor, state.calibration.settings.stride)
        if self.refit_every is None and not self._repeats_last_forecast():
            warnings.warn(
                "This model does not repeat the last saved forecast, so coverage may be off until the radius adapts. "
                "Pass the model that was calibrated, or call conformalize again.",
                stacklevel=3,
            )

    def _repeats_last_forecast(self) -> bool:
        log = self._state.calibration.log
        try:
            again = self._forecasts(self._state, self._history, log.origins[-1:]).values[0]
        except ForecastError:
            return False
        typical_error = np.abs(log.residuals(log.complete())).mean(axis=0)
        return bool(np.isclose(again, log.forecasts[-1], rtol=1e-5, atol=0.01 * typical_error).all())


def _read_history(y: Any, X: Any, start: Any, series: SeriesRows, adapter: Adapter) -> tuple[KeptHistory, int]:
    """Return the history, and the position of the first origin."""
    if X is None and adapter.covariates:
        raise ValueError(f"The model needs the covariates {listing(adapter.covariates)}. Pass them as X.")
    if X is not None and adapter.covariates == []:
        raise ValueError("The model was trained without covariates, so it would ignore X. Leave X out.")
    seen = training_end(adapter.training, series, model_columns(adapter, series.targets.names))
    first, n = first_origin(start, seen, series, adapter), len(series.values)
    table = (
        None if X is None else read_covariates(X, adapter.covariates, series.timeline if series.indexed else None, -n)
    )
    form = {pd.DataFrame: "frame", pd.Series: "series"}.get(type(y), "frame" if series.indexed else "array")
    history = KeptHistory(0, series.values, table, first if seen is None else seen, form)
    history.check_covariates(n, series.timeline)
    return history, first


def _due(state: OnlineState, last: int) -> Array:
    """Return the origins of the stride's grid that have no forecast yet, up to `last`."""
    stride, done = state.calibration.settings.stride, int(state.calibration.log.origins[-1])
    return np.arange(done + 1 + (state.anchor - done - 1) % stride, last + 1, stride)


def _in_order(forecasts: Forecasts, adapter: Adapter, names: pd.Index) -> Forecasts:
    """Return forecasts of the model's series in the order of `names`."""
    return forecasts.take(np.s_[:, :, np.argsort(model_columns(adapter, names))])
