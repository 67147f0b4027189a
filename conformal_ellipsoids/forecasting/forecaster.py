"""Joint regions around any forecaster."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Literal, Self, get_args

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from ..arguments import Array, Seed, check_choice, check_count, counted, listing
from ..caution import ModelWarning, warn
from ..conformal.backtest import Backtest
from ..conformal.online.calibrator import OnlineCalibrator
from ..conformal.online.state import OnlineState, check_enough
from ..conformal.path_settings import PathSettings, path_settings
from ..geometry.regions import Regions
from ..inputs.aliases import FocusSpec, ForecastModel, MissingInTime, Outcomes, Shape, Start, Table
from ..inputs.covariates import by_series, calendar_of, plain_names
from ..inputs.forecast_log import ForecastLog, Forecasts
from ..inputs.frames import has_index, own_names, with_usual_names
from ..inputs.layout import Focus
from ..inputs.limits import check_max_lead
from ..inputs.series import NewRows, SeriesRows, as_wide, check_truth, path_targets, read_new_rows, read_series
from ..inputs.timeline import Timeline
from ..wrapping import FromCalibrator, Wrapper
from .adapters import adapt
from .adapters.adapter import Adapter
from .adapters.calls import ForecastError, failing_at
from .adapters.independent_check import ROUNDING
from .adapters.model_input import ModelInput
from .adapters.options import check_gap, model_freq, refit_period, require_fitted
from .history import KeptHistory, read_history
from .rolling import RollingForecasts, rolling_forecasts
from .series_names import adapter_for_series, model_columns, series_for_model
from .start import first_origin, training_end

LEAD_IN = 400  # rows before the first origin, which only warm up the seasonal averages
KEPT_ROWS = 400  # at least, for a model that replaces this one and looks further back

REPEAT_TOLERANCE = 0.01  # of the mean error: a loaded model's forecast that is this close counts as the saved one


class EllipsoidForecaster(Wrapper[OnlineState], BaseEstimator):
    """Wrap a forecaster, and get a joint prediction region and prediction intervals for its series over the horizon.

    A region is an ellipsoid that is to hold every step of every series simultaneously. Its `bands` are simultaneous or
    pointwise prediction intervals. As `update` brings the truth, their long-run coverage tends to `confidence_level`.
    `OnlineCalibrator` gives the conditions, the fitted attributes and the options not listed here. The model forecasts
    from each origin in turn, seeing only the rows before it, and is never changed.

    Args:
        model: A fitted model from statsmodels, darts, sktime, statsforecast, mlforecast or skforecast; a Chronos
            pipeline; a scikit-learn regressor on lags; a dict with a univariate model for each series; or a function
            (history, horizon) -> (horizon, k). With covariates, a function also takes X up to the horizon's end.
            It may also return a pair (forecast, scales), samples (n, horizon, k), or its quantiles as
            {level: (horizon, k)}. One that is declared `batched` takes many histories at once.
        horizon: The number of steps in a region.
        gap: The steps that are skipped between the last row and a region's first step, as in a day-ahead market.
        stride: The steps from one origin to the next. Whole days keep the local hour.
        forecast: The model to use, if a StatsForecast or MLForecast holds several.
        refit_every: Train a copy of the model again, on all rows so far, every this many origins. A model that cannot
            forecast from new rows needs this, and looks further ahead between refits. The model may then be unfitted,
            or fitted on all the rows.
        lags: For a scikit-learn regressor, the rows that it reads. An unfitted one is trained on the rows
            before `start`.
        support: "auto" lets bands, quantiles and scenarios keep to what each series has shown: whole numbers, no
            negative values, or long stays at one value. None turns that off.
        missing: "raise"; "zero" if an absent row means 0, as in a table of sales; or "drop" to accept NaN and absent
            rows. The model then sees the last value before each, which is never scored.

    Examples:
        >>> import numpy as np
        >>> y = np.random.default_rng(0).normal(size=(300, 2)).cumsum(axis=0)
        >>> def last_value(history, horizon):
        ...     return np.tile(history[-1], (horizon, 1))
        >>> forecaster = EllipsoidForecaster(last_value, horizon=3, random_state=0).conformalize(y[:250], start=1)
        >>> forecaster.backtest(y[250:]).regions
        Regions(n=48, targets=3 × 2, confidence_level=0.9)
    """

    _history: KeptHistory
    _rolling: RollingForecasts
    _calibrator_class = OnlineCalibrator

    residuals_ = FromCalibrator[Array]()
    conformity_scores_ = FromCalibrator[Array]()
    radius_ = FromCalibrator[float]()
    radius_source_ = FromCalibrator[str]()
    spikes_ = FromCalibrator[pd.Index]()
    rank_ = FromCalibrator[int]()
    shape_selection_ = FromCalibrator[pd.DataFrame]()

    def __init__(
        self,
        model: ForecastModel,
        horizon: int = 1,
        confidence_level: float = 0.9,
        *,
        gap: int = 0,
        stride: int = 1,
        forecast: str | None = None,
        refit_every: int | None = None,
        lags: int | None = None,
        shape: Shape = "auto",
        scale: Literal["auto"] | None = "auto",
        center: Literal["auto", "forecast"] = "auto",
        season_length: int | None = None,
        adaptive: bool = True,
        support: Literal["auto"] | None = "auto",
        focus: FocusSpec | None = None,
        missing: MissingInTime = "raise",
        freq: str | int | pd.DateOffset | None = None,
        id_col: str = "unique_id",
        time_col: str = "ds",
        target_col: str = "y",
        random_state: Seed = None,
    ) -> None:
        self.model = model
        self.horizon = horizon
        self.confidence_level = confidence_level
        self.gap = gap
        self.stride = stride
        self.forecast = forecast
        self.refit_every = refit_every
        self.lags = lags
        self.shape = shape
        self.scale = scale
        self.center = center
        self.season_length = season_length
        self.adaptive = adaptive
        self.support = support
        self.focus = focus
        self.missing = missing
        self.freq = freq
        self.id_col = id_col
        self.time_col = time_col
        self.target_col = target_col
        self.random_state = random_state

    @property
    def model_(self) -> Any:
        """The model that forecasts: yours, or the copy that was trained for you."""
        self._fitted  # noqa: B018  (raises unless calibrated)
        return self._rolling.adapter.model

    def conformalize(self, y: Table, start: Start | None = None, X: Table | None = None) -> Self:
        """Calibrate on the rows of `y` from `start` on. A second call starts afresh.

        Args:
            y: The series, a row a time and a column each, in time order; or a long frame, which may hold covariates
                too. Rows before `start` serve as history.
            start: The first row that the model was not trained on: a position or a time. Most models tell it.
                For a Chronos pipeline, the default is the latest 500 origins after the first quarter of the rows.
            X: Covariates that are known ahead, for every row of `y` and as far beyond as you have them. A long frame
                gives each series its own.
        """
        adapter = adapt(self.model, self.lags, self.forecast)
        horizon = check_count(self.horizon, "horizon")
        gap = check_gap(self.gap, adapter)
        check_choice(self.missing, "missing", get_args(MissingInTime))
        y = with_usual_names(y, self._own_names(adapter))
        X = with_usual_names(X, self._own_names(adapter))
        series = self._read_series(y, adapter)
        adapter = adapter_for_series(adapter, series.targets)
        series = series_for_model(series, adapter)
        targets = path_targets(series.targets, horizon)
        settings = path_settings(self._new_calibrator(), series.timeline, self.stride, series.values)
        check_max_lead(gap, horizon, len(targets.names))
        Focus.of(self.focus, targets)  # refuses a wrong focus before any forecast is paid for
        check_truth(series.values, series.timeline, "y", self.missing)

        max_lead = gap + horizon
        seen = training_end(adapter.training, series, model_columns(adapter, targets.names))
        period = refit_period(self.refit_every, settings.stride)
        first = first_origin(start, seen, series, adapter, period, settings.stride, max_lead)
        history, timeline = read_history(
            y, X, series, adapter, first if seen is None else min(seen, first), self.missing
        )
        origins = _calibration_origins(history, timeline, first, settings, gap, horizon)

        past = history.past(adapter, targets.names, timeline, max_lead)
        if _must_train(adapter, seen, first):
            with failing_at(past, origins[:1]):
                adapter = adapter.refitted(past, first)
        rolling = rolling_forecasts(adapter, past, first, period, origins)
        forecasts = self._forecast_with(rolling, history, past, origins, targets.names)

        log = ForecastLog(0, series.values, origins, *forecasts).between(first - LEAD_IN)
        state = OnlineState.calibrate(log, targets, timeline, series.indexed, settings, self.focus, gap)
        self._keep(state, history, rolling)
        return self

    def predict_region(self, X: Table | None = None, *, confidence_level: float | None = None) -> Regions:
        """Return one region for the next `horizon` steps of all series. `X` holds covariates for those steps.

        Its `bands` are the prediction intervals. The region is scored once `update` has brought its truth. Regions at
        other levels nest, but only the calibrated level is steered by its misses.
        """
        state, history = self._advanced(None, X)
        history.check_covariates(state.now + state.max_lead, state.timeline)
        state, regions = self._issue(state, history, np.array([state.now]), confidence_level)
        self._keep(state, history, self._rolling)
        return regions

    def update(self, new_rows: Outcomes, X: Table | None = None, *, revise: bool = False) -> Self:
        """Extend the history by one row or many, and learn from the paths that are now complete.

        Rows that were already seen change nothing, and may differ only with `revise`.
        """
        state, history = self._advanced(new_rows, X, revise)
        origins = self._due(state, min(state.now - 1, history.last_origin(state.max_lead)))
        if len(origins):
            state = state.learn(origins, self._forecasts(state, history, origins))
        self._keep(state, history, self._rolling)
        return self

    def backtest(
        self,
        holdout: Table,
        X: Table | None = None,
        *,
        stride: int | None = None,
        confidence_level: float | None = None,
    ) -> Backtest:
        """Return the regions that a loop of `predict_region` and `update` would give on `holdout`, and their truth.

        The first origin is the holdout's first row, and there is one every `stride` rows: by default, the
        forecaster's. Only the paths that are wholly known are returned, and the forecaster is left unchanged.
        """
        before = self._fitted
        state, history = self._advanced(holdout, X)
        if stride is None:
            stride = state.calibration.settings.stride
        n_rows = state.now - before.now
        offsets = state.timeline.every(check_count(stride, "stride"), -n_rows, -n_rows, 0)
        origins = state.complete(state.now + offsets)
        if not len(origins):
            raise ValueError(
                f"The holdout has {counted(n_rows, 'row')}, but a path has {state.max_lead}, which must all be known. "
                "Add rows."
            )
        _, regions = self._issue(state, history, origins, confidence_level)
        return Backtest(regions, state.truth_of(origins))

    def replace_model(self, model: ForecastModel) -> Self:
        """Forecast with a retrained model from now on, and keep the calibration, which `update` then adapts.

        The model may have been trained up to the latest row that this forecaster has.
        """
        state = self._fitted
        adapter = require_fitted(self._adapt(model))
        check_gap(state.gap, adapter)
        seen = self._history.seen_by(adapter, state.known)
        if seen is None:
            seen = state.now
        if seen > state.now:
            raise ValueError(
                f"The model was trained on {counted(seen - state.now, 'row')} that the forecaster has not had. Pass "
                "them to update first."
            )
        _check_same_covariates(adapter, self._history)
        history = replace(self._history, seen=seen)
        self._rolling = self._rolling_for(adapter, history)
        self._history = history
        self.model = model
        return self

    def _adapt(self, model: ForecastModel) -> Adapter:
        """Return the adapter of a model for the series that were calibrated."""
        return adapter_for_series(adapt(model, self.lags, self.forecast), self._fitted.known.series)

    def _own_names(self, adapter: Adapter) -> dict[Any, str]:
        """Return the map from the user's names for a long frame's key columns to ours. The model may tell them."""
        return own_names(self) or adapter.training.key_columns or {}

    def _read_series(self, y: Any, adapter: Adapter) -> SeriesRows:
        wide = as_wide(y, "y", self.missing)
        freq = self.freq or None
        if freq is None and has_index(wide):
            freq = model_freq(adapter, wide.index)
        return read_series(wide, "y", self.missing, freq)

    def _advanced(self, rows: Any, X: Any, revise: bool = False) -> tuple[OnlineState, KeptHistory]:
        """Return the state and the history with these new rows and covariates, and store neither."""
        state = self._fitted
        history = self._history
        rows = with_usual_names(rows, self._own_names(self._rolling.adapter))
        X = with_usual_names(X, self._own_names(self._rolling.adapter))
        nothing = np.empty((0, len(state.targets.names)))
        new = NewRows(nothing, nothing, state.timeline)
        if rows is not None:
            new = read_new_rows(rows, state.known, "The new rows", self.missing, history.covered)
        if history.X is not None:
            columns = history.X.columns
            X = by_series(rows, X, plain_names(columns), state.targets.names, columns.nlevels == 2)
            new = new._replace(timeline=calendar_of(X, new.timeline, max(history.covered, len(new.later))))
        after = state.observe(new, revise)
        check_truth(new.later, after.timeline, "The new rows", self.missing)
        return after, history.extended(new, X, state.indexed, self.missing)

    def _due(self, state: OnlineState, last: int) -> Array:
        """Return the origins of the stride's grid that have no forecast yet, up to `last`."""
        first = max(state.known.last_origin + 1, self._history.seen)
        stride = state.calibration.settings.stride
        now = state.now  # the timeline counts from it
        return now + state.timeline.every(stride, state.anchor - now, first - now, last + 1 - now)

    def _issue(
        self, state: OnlineState, history: KeptHistory, asked: Array, level: float | None
    ) -> tuple[OnlineState, Regions]:
        """Return the regions of the origins `asked`, and the state that has learned from all that are due by then."""
        origins = np.union1d(self._due(state, int(asked[-1])), asked)
        forecasts = self._forecasts(state, history, origins)
        return state.issue(origins, forecasts, asked, level, self._own_names(self._rolling.adapter))

    def _forecasts(self, state: OnlineState, history: KeptHistory, origins: Array) -> Forecasts:
        past = history.past(self._rolling.adapter, state.targets.names, state.timeline, state.max_lead)
        return self._forecast_with(self._rolling, history, past, origins, state.targets.names)

    def _forecast_with(
        self, rolling: RollingForecasts, history: KeptHistory, past: ModelInput, origins: Array, names: pd.Index
    ) -> Forecasts:
        """Return the forecasts from these ticks, with the series in the order of `names`."""
        forecasts = rolling.forecast(past, origins - history.first, past.horizon)
        if len(names) > 1:
            forecasts = forecasts.take(np.s_[:, :, past.names.map(str).get_indexer(names.map(str))])
        if self.missing == "drop":
            return history.allowing_for_gaps(forecasts, origins)
        return forecasts

    def _keep(self, state: OnlineState, history: KeptHistory, rolling: RollingForecasts) -> None:
        """Store the result of a call, without the rows that the model will not read again."""
        lookback = rolling.adapter.needs.lookback
        if rolling.period is None and lookback is not None:
            history = history.since(state.known.last_origin - max(lookback, KEPT_ROWS))
        self._hold(state)
        self._history = history
        self._rolling = rolling

    def _rolling_for(self, adapter: Adapter, history: KeptHistory) -> RollingForecasts:
        """Return the rolling forecasts of a model that takes over a calibration, after checking it."""
        state = self._fitted
        past = history.past(adapter, state.targets.names, state.timeline, state.max_lead)
        period = refit_period(self.refit_every, state.calibration.settings.stride)
        start = max(state.anchor, history.seen)
        if period is not None and _must_train(adapter, history.seen_by(adapter, state.known), start):
            adapter = adapter.refitted(past, start)
        origins = np.arange(max(start, history.first), history.last_origin(state.max_lead) + 1) - history.first
        return rolling_forecasts(require_fitted(adapter), past, start, period, origins)

    def _resume(self) -> None:
        """Take up the model again after loading."""
        self._rolling = self._rolling_for(self._adapt(self.model), self._history)
        if self.refit_every is None and not self._repeats_last_forecast():
            warn(
                ModelWarning,
                "This model does not repeat the last saved forecast, so coverage may be off until the radius adapts. "
                "Pass the model that was calibrated, and then give a retrained one to replace_model.",
            )

    def _repeats_last_forecast(self) -> bool:
        log = self._fitted.calibration.log
        if log.origins[-1] <= self._history.seen:  # the model that made it has since been replaced
            return True
        try:
            again = self._forecasts(self._fitted, self._history, log.origins[-1:]).values[0]
        except ForecastError:
            return False
        typical_error = np.nanmean(np.abs(log.residuals(log.scorable())), axis=0)
        return bool(np.isclose(again, log.forecasts[-1], rtol=ROUNDING, atol=REPEAT_TOLERANCE * typical_error).all())


def _calibration_origins(
    history: KeptHistory, timeline: Timeline, first: int, settings: PathSettings, gap: int, horizon: int
) -> Array:
    """Return the origins from `first` on, a stride apart, that have their covariates. Refuse too few."""
    n, n_series = history.values.shape
    max_lead = gap + horizon
    origins = n + timeline.every(settings.stride, first - n, first - n, 0)
    n_paths = int((origins + max_lead <= n).sum())
    check_enough(len(origins), n_paths, settings.level, max_lead, settings.stride, n_series, gap)
    return origins[origins <= history.last_origin(max_lead)]


def _must_train(adapter: Adapter, seen: int | None, first: int) -> bool:
    """Return whether forecasts from row `first` need a new copy: the model is unfitted, or has seen later rows."""
    return not adapter.training.is_fitted or (seen or 0) > first


def _check_same_covariates(adapter: Adapter, history: KeptHistory) -> None:
    wanted = adapter.needs.covariates
    held = [] if history.X is None else plain_names(history.X.columns)
    if wanted is not None and set(map(str, wanted)) != set(map(str, held)):
        raise ValueError(
            f"The model reads the covariates [{listing(wanted)}], but the forecaster holds [{listing(held)}]. Call "
            "conformalize with the new model."
        )
