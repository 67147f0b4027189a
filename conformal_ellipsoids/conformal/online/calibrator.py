"""Joint regions for a stream of forecasts from any tool."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Literal, Self, get_args

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from ...arguments import Array, Seed, check_choice, counted
from ...caution import CoverageWarning, warn
from ...geometry.regions import Regions
from ...inputs.aliases import FocusSpec, MissingInTime, Outcomes, Shape, Table
from ...inputs.backtests import is_backtest, read_saved
from ...inputs.calendars import time_listing
from ...inputs.forecast_log import Forecasts, across_gap
from ...inputs.frames import own_names, with_usual_names
from ...inputs.series import NewRows, check_truth, read_forecast, read_new_rows
from ..backtest import Backtest
from ..bank import focused
from ..fitted import Fitted
from ..models.paths.model import PathModel
from ..path_settings import path_settings
from .state import OnlineState

STALE_ORIGINS = 5  # that may pass with no forecast before a warning, so that a long weekend raises none


class OnlineCalibrator(Fitted[OnlineState], BaseEstimator):
    """Turn forecasts of several series and steps into ellipsoids that keep their coverage as the errors drift.

    The promise is for the long run: the share of regions that hold their whole path tends to `confidence_level`, on
    any series whose scores are bounded. No single region has a known probability, but the first is built to be right
    on average, on a short history too.

    Args:
        confidence_level: The promised rate.
        gap: The steps that each forecast skips after its cutoff. The series in `y_true` then starts that many rows
            before the first forecast. A long backtest tells its own.
        stride: The steps from one origin to the next. A long backtest tells its own.
        shape: The shape of one step's errors across the series. "auto" sets spikes aside by dual removal, and fits
            the rest robustly. "dual_removal" is the solver's ellipsoid as it is, and "covariance" keeps every row.
        scale: "auto" lets the region follow recent errors, the season and the forecast's level. None gives one
            ellipsoid, centred on the forecast, until the next refit.
        center: "auto" moves a series' centre off its forecast only where that has clearly paid on held-out rows.
            "forecast" never does.
        season_length: The steps in a season; 1 for none. By default it is read from the dates, or else found in
            the series.
        adaptive: If False, the radius and the shape stay as calibrated, and nothing is promised under drift.
        support: "auto" lets bands, quantiles and scenarios keep to what each series has shown: whole numbers, no
            negative values, or long stays at one value. None turns that off.
        focus: Calibrate only for these series or (step, series) pairs, or for named sums such as {"total": 1}.
        missing: "raise"; "zero" if an absent row of truth means 0; or "drop" to accept NaN and absent rows. A path then
            counts by its known values, if half are.
        freq: The pandas frequency, or a whole number, if the times do not tell it.
        id_col: The column of a long frame that names the series. `time_col`, `target_col` and `cutoff_col` name the
            others.
        random_state: A seed for the fits.

    Examples:
        >>> import numpy as np
        >>> y = np.random.default_rng(0).normal(size=(300, 2)).cumsum(axis=0)
        >>> forecasts = np.repeat(y[:-1, None], 3, axis=1)  # the last value, three steps ahead
        >>> calibrator = OnlineCalibrator(0.9, random_state=0).conformalize(y[1:], forecasts)
        >>> calibrator.predict_region(np.tile(y[-1], (3, 1)))
        Regions(n=1, targets=3 × 2, confidence_level=0.9)
        >>> calibrator = calibrator.update(y[-1] + 0.5)
    """

    def __init__(
        self,
        confidence_level: float = 0.9,
        *,
        gap: int = 0,
        stride: int = 1,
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
        cutoff_col: str = "cutoff",
        random_state: Seed = None,
    ) -> None:
        self.confidence_level = confidence_level
        self.gap = gap
        self.stride = stride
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
        self.cutoff_col = cutoff_col
        self.random_state = random_state

    @property
    def forecast_column_(self) -> Any:
        """The column of a long backtest that was calibrated; else None."""
        return self._fitted.model_name

    @property
    def residuals_(self) -> Array:
        """Truth minus forecast for each complete path, (origins, horizon, k). Updates keep about the latest 2,400."""
        log = self._fitted.calibration.log
        return log.residuals(log.complete())[:, self._fitted.gap :]

    @property
    def conformity_scores_(self) -> Array:
        """The recent scores: each path's distance in the ellipsoid that it was given before its truth.

        Paths from the calibration itself are scored by cross-validation.
        """
        return np.array(self._fitted.tracker.scores)

    @property
    def radius_(self) -> float:
        """The radius of the next region, on the scale of the scores."""
        return self._fitted.tracker.radius(self._fitted.calibration.simulated)

    @property
    def radius_source_(self) -> str:
        """What the next radius mostly rests on: "ranks" of the paths' own scores, or, while those are few, the
        "error model", which builds paths from the one-step errors."""
        calibration = self._fitted.calibration
        is_ranked = calibration.simulated is None or self._fitted.tracker.rests_on_ranks(calibration.settings.level)
        return "ranks" if is_ranked else "error model"

    @property
    def spikes_(self) -> pd.Index:
        """The times whose one-step errors were set aside, at the latest refit, so as not to bend the shape."""
        state = self._fitted
        log = state.calibration.log
        model = state.calibration.model
        ticks = model.spikes if isinstance(model, PathModel) else np.zeros(0, dtype=int)
        return state.timeline.labels(log.first - log.now, 0)[ticks - log.first]

    @property
    def rank_(self) -> int:
        """The dimension of the residual paths' span."""
        return self._fitted.horizon * self._fitted.calibration.model.coordinates.span.rank

    @property
    def shape_selection_(self) -> pd.DataFrame:
        """The estimate of one step's shape at the latest refit, with its shrinkage and held-out `size`."""
        return self._fitted.calibration.model.shape_selection.copy()

    def conformalize(
        self,
        y_true: Outcomes,
        y_pred: Table | None = None,
        *,
        stride: int | None = None,
        gap: int | None = None,
        scales: Table | None = None,
        forecast: str | None = None,
    ) -> Self:
        """Calibrate on past forecasts, oldest first, of rows that the model was not trained on.

        Args:
            y_true: The series, a row a time, from the first forecast's first step on; or their paths, shaped like
                `y_pred`; or, alone, a backtest in the long layout: `unique_id`, `ds`, `cutoff`, `y` and one column
                of forecasts. Truth that has not arrived yet may be left out or NaN.
            y_pred: The forecasts, (origins, horizon, k), or a mapping from level to the model's own quantiles. A long
                backtest gives those in columns such as `0.1`, `q_0.1`, `ETS-lo-90` or `yhat_lower`.
            stride: Takes the place of the calibrator's `stride`.
            gap: Takes the place of the calibrator's `gap`.
            scales: The model's own spreads, shaped like `y_pred`. They are used if they predict its errors.
            forecast: The column to calibrate, if a long backtest has several models.
        """
        missing = check_choice(self.missing, "missing", get_args(MissingInTime))
        stride = self.stride if stride is None else stride
        gap = self.gap if gap is None else gap
        y_true, y_pred, scales = map(self._named, (y_true, y_pred, scales))
        saved = read_saved(y_true, y_pred, scales, stride, missing, None, forecast, gap, self.freq)
        log, targets, timeline, indexed, name, gap = saved
        if gap and np.isnan(log.at_steps(log.truth, steps=1)).mean() > 0.5:
            raise ValueError(
                f"The forecasts skip {counted(gap, 'step')}, whose truth is needed too. Add it, in lines with NaN as "
                "the forecast; or use PanelCalibrator."
            )
        log = log.holding(log.origins, across_gap(log.origins, log.given, gap))
        strides = [
            np.gcd.reduce(np.diff(each)) for each in (log.origins, timeline.on_wall_clock(log.origins - log.now))
        ]
        settings = path_settings(self, timeline, int(max(strides)) or stride, log.truth)
        state = OnlineState.calibrate(log, targets, timeline, indexed, settings, self.focus, gap)
        self._state = replace(state, model_name=name)
        return self

    def predict_region(
        self, y_pred: Table, *, scales: Table | None = None, confidence_level: float | None = None
    ) -> Regions:
        """Return one region around `y_pred`, the forecast (horizon, k) of the steps after the latest truth and any gap.

        The forecast is remembered, and scored when its truth has arrived. A later call for the same steps replaces
        it. Regions of other levels nest, but only the calibrated level is steered.
        """
        state = self._fitted
        _warn_if_stale(state)
        origin = np.array([state.now])
        forecast, timeline = read_forecast(y_pred, scales, state.known, own_names(self))
        forecast = across_gap(origin, forecast, state.gap, state.calibration.log)
        state = replace(state, timeline=timeline)
        self._state, regions = state.issue(origin, forecast, origin, confidence_level, own_names(self))
        return regions

    def update(
        self, y_true: Outcomes, y_pred: Table | None = None, *, scales: Table | None = None, revise: bool = False
    ) -> Self:
        """Add the next rows of truth: one row or many. Rows that were already seen may differ only with `revise`.

        With `y_pred`, or as a long backtest, also learn from forecasts that were never passed to `predict_region`,
        given as for `backtest`.
        """
        state = self._fitted
        rows = self._named(y_true)
        if y_pred is None and not is_backtest(rows):
            new = read_new_rows(rows, state.known, "y_true", self.missing)
            state = state.observe(new, revise)
            check_truth(new.later, state.timeline, "y_true", self.missing)
            _warn_if_stale(state)
        else:
            state, origins, forecasts = self._continued(y_true, y_pred, scales, revise)
            if len(origins):
                state = state.learn(origins, forecasts)
        self._state = state
        return self

    def backtest(
        self,
        y_true: Outcomes,
        y_pred: Table | None = None,
        *,
        scales: Table | None = None,
        confidence_level: float | None = None,
    ) -> Backtest:
        """Return the regions that a loop of `predict_region` and `update` would give, and their truth.

        The arguments are as for `conformalize` and continue its series. Only complete paths are returned, and the
        calibrator is left unchanged.
        """
        state, origins, forecasts = self._continued(y_true, y_pred, scales)
        asked = state.complete(_fresh(state, origins))
        if not len(asked):
            raise ValueError(f"No forecast has truth for all its {state.horizon} steps. Pass a longer holdout.")
        return Backtest(
            state.issue(origins, forecasts, asked, confidence_level, own_names(self))[1], state.truth_of(asked)
        )

    def _named(self, table: Any) -> Any:
        return with_usual_names(table, own_names(self))

    def _continued(
        self, y_true: Any, y_pred: Any, scales: Any, revise: bool = False
    ) -> tuple[OnlineState, Array, Forecasts]:
        """Return the state with the new truth, and the forecasts that it has not moved past."""
        state = self._fitted
        stride = state.calibration.settings.stride
        old = state.calibration.log
        y_true, y_pred, scales = map(self._named, (y_true, y_pred, scales))
        saved = read_saved(y_true, y_pred, scales, stride, self.missing, state.known)
        new = saved.log
        first = min(new.first, old.now)
        rows = np.pad(new.truth, [(new.first - first, max(0, old.now - new.now)), (0, 0)], constant_values=np.nan)
        timeline = replace(state.timeline, step=saved.timeline.step)
        state = state.observe(NewRows(rows[: old.now - first], rows[old.now - first :], timeline), revise)
        fresh = new.origins > old.origins[-1] if old.origins[-1] < old.now else new.origins >= old.now
        origins = new.origins[fresh]
        forecasts = new.given.take(fresh)
        if len(origins):
            forecasts = across_gap(origins, forecasts, state.gap, old)
        return state, origins, forecasts


def path_residuals(calibrator: OnlineCalibrator) -> Array:
    """Return the residuals (paths, d) of the regions' own targets, for rival methods to calibrate on."""
    paths = calibrator.residuals_
    residuals = paths.reshape(len(paths), -1)
    return focused(residuals, calibrator._fitted.focus)


def target_names(calibrator: OnlineCalibrator) -> pd.Index:
    return calibrator._fitted.targets.names


def predict_backtest(calibrator: OnlineCalibrator, backtest: Any, level: float | None) -> Regions:
    """Return the regions of all new forecasts in a long backtest, complete or not, and remember them."""
    state, origins, forecasts = calibrator._continued(backtest, None, None)
    calibrator._state, regions = state.issue(origins, forecasts, _fresh(state, origins), level, own_names(calibrator))
    return regions


def _fresh(state: OnlineState, origins: Array) -> Array:
    if not len(origins):
        last = state.timeline.labels(state.known.last_origin - state.now - 1, 0)[:1]
        raise ValueError(
            f"The calibrator has already seen the forecasts up to cutoff {time_listing(last)}. Pass later ones."
        )
    return origins


def _warn_if_stale(state: OnlineState) -> None:
    settings = state.calibration.settings
    known = state.known
    unforecast = known.now - known.last_origin - state.max_lead
    if settings.adaptive and unforecast > max(known.horizon, STALE_ORIGINS * settings.stride):
        warn(
            CoverageWarning,
            f"The calibrator has had {unforecast:,} rows of truth but no forecasts of them, so its radius is stale. "
            "Call predict_region at each origin, or pass the forecasts to update as y_pred.",
        )
