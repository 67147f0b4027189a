"""One region for each series of a panel."""

from __future__ import annotations

import warnings
from dataclasses import replace
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from ..arguments import Array, Seed, check_count, check_share, listing
from ..conformal.backtest import Backtest
from ..conformal.fitted import Fitted
from ..conformal.panel.plan import CalibrationPlan
from ..conformal.panel.state import PanelState, calibrate, panel_targets
from ..conformal.path_settings import path_settings
from ..geometry.regions import Regions
from ..inputs.aliases import AnyFrame, FocusSpec, ForecastModel, Start
from ..inputs.layout import Focus
from ..inputs.panel import Panel, runs
from ..inputs.timeline import as_time, time_listing
from ..wrapping import KeepsModel
from .adapters import adapt_for_panel
from .adapters.adapter import Adapter
from .chunks import forecast_panel


class PanelForecaster(Fitted[PanelState], KeepsModel, BaseEstimator):
    """Wrap a forecaster of many series, and get one ellipsoid for each series' path over the horizon.

    Residuals are pooled after scaling each series by its recent moves, so short and new series are served too. The
    promise is that of `OnlineCalibrator`, on average over the series: one series may be covered more or less often,
    which `evaluate` reports. Data are long frames, pandas or polars, with the columns `unique_id`, `ds` and `y`.

    Args:
        model: A function (history, horizon) -> (horizon,), whose history is one series; a fitted StatsForecast or
            MLForecast; a global model from darts or skforecast; or a scikit-learn regressor on `lags`.
        horizon: The number of steps in a region.
        min_history: Series with fewer rows get no region, and a warning names them.
        scale: "auto" learns each path's centre and scales from the series' recent past. None keeps only its unit.
        n_jobs: joblib's workers for the forecasts. Under `joblib.parallel_config(backend="dask")` they run on the
            cluster. Results do not depend on it.

    The other options are those of `EllipsoidForecaster`.
    """

    def __init__(
        self,
        model: ForecastModel,
        horizon: int = 1,
        confidence_level: float = 0.9,
        *,
        min_history: int = 8,
        lags: int | None = None,
        shape: str = "auto",
        scale: str | None = "auto",
        season_length: int | None = None,
        adaptive: bool = True,
        focus: FocusSpec | None = None,
        n_jobs: int | None = None,
        random_state: Seed = None,
    ) -> None:
        self.model = model
        self.horizon = horizon
        self.confidence_level = confidence_level
        self.min_history = min_history
        self.lags = lags
        self.shape = shape
        self.scale = scale
        self.season_length = season_length
        self.adaptive = adaptive
        self.focus = focus
        self.n_jobs = n_jobs
        self.random_state = random_state

    @property
    def model_(self) -> Any:
        """The model that forecasts: yours, or the copy that was trained for you."""
        self._fitted  # noqa: B018  (raises unless calibrated)
        return self._adapter.model

    @property
    def skipped_(self) -> pd.Index:
        """The series that are still too short for a region."""
        return self._fitted.skipped

    @property
    def conformity_scores_(self) -> Array:
        """The recent scores, of all series."""
        return self._fitted.tracker.scores.copy()

    @property
    def radius_(self) -> float:
        """The radius of the next regions, on the scale of the scores."""
        return self._fitted.tracker.radius()

    def conformalize(self, y: AnyFrame, start: Start | None = None) -> Self:
        """Calibrate on the latest paths of each series. A second call starts afresh.

        Args:
            y: The long frame. Series may differ in length, but none may skip a step.
            start: The first row that the model was not trained on: a time, or a position within each series, where
                -20 leaves the last 20 rows. Most models tell it.
        """
        adapter = adapt_for_panel(self.model, self.lags)
        horizon = check_count(self.horizon, "horizon")
        panel = Panel.read(y, "y")
        focus, settings = Focus.of(self.focus, panel_targets(horizon)), path_settings(self, panel.timeline, 1)
        unseen = _first_unseen(start, panel, adapter)
        adapter = adapter.trained_on_panel(panel, unseen, settings.seed)
        min_history = max(check_count(self.min_history, "min_history", minimum=2), adapter.panel_min_history())
        plan = CalibrationPlan.of(panel, unseen.clip(min_history), horizon, settings)
        forecasts = forecast_panel(adapter, panel, plan.series, plan.rows, horizon, self.n_jobs)
        state = calibrate(panel, plan, forecasts, settings, focus, min_history)
        _warn_of_short(state)
        self._state, self._adapter = state, adapter
        return self

    def predict_region(self, *, confidence_level: float | None = None) -> Regions:
        """Return a region for the next `horizon` steps of each series, indexed by `unique_id` and `origin`.

        These regions are scored when `update` brings their truth, and steer the radius.
        """
        state = self._fitted
        lengths = state.panel.lengths
        series = np.flatnonzero(lengths >= state.min_history)
        _warn_of_short(state)
        self._state, regions = self._issue(state, series, lengths[series], -lengths, confidence_level)
        return regions

    def update(self, new_rows: AnyFrame) -> Self:
        """Add rows that continue some or all of the series, or that start new ones."""
        state = self._extended(new_rows, "The new rows")
        self._state = state.settled(state.panel.lengths)
        return self

    def backtest(self, holdout: AnyFrame, *, stride: int = 1, confidence_level: float | None = None) -> Backtest:
        """Return the regions of a loop of `predict_region` and `update` with `stride` rows, and their truth.

        Dated series move together by date. With whole numbers as times, each moves from its own first holdout row.
        The forecaster is left unchanged.
        """
        before = self._fitted.panel.lengths
        state = self._extended(holdout, "The holdout")
        stride = check_count(stride, "stride")
        panel = state.panel
        before = np.r_[before, np.zeros(len(panel.ids) - len(before), dtype=int)]
        clock = -before
        if not isinstance(panel.timeline.step, int):
            clock = panel.firsts - (panel.firsts + before)[panel.lengths > before].min()
        first = np.maximum(before, state.min_history)
        first += -(clock + first) % stride
        counts = ((panel.lengths - state.horizon - first) // stride + 1).clip(0)
        if not counts.any():
            raise ValueError(f"No series has a whole path of {state.horizon} rows in the holdout. Add rows.")
        series = np.repeat(np.arange(len(counts)), counts)
        rows = first[series] + stride * runs(np.zeros(len(counts), dtype=int), counts)
        regions = self._issue(state, series, rows, clock, confidence_level)[1]
        _warn_of_hindsight(self._fitted.panel, panel.firsts[series] + rows)
        return Backtest(regions, panel.around(series, rows, 0, state.horizon)[:, :, None])

    def _extended(self, rows: Any, name: str) -> PanelState:
        state = self._fitted
        return replace(state, panel=state.panel.extended(Panel.read(rows, name, state.panel.timeline), name))

    def _issue(
        self, state: PanelState, series: Array, rows: Array, clock: Array, level: float | None
    ) -> tuple[PanelState, Regions]:
        level = state.settings.level if level is None else check_share(level, "confidence_level")
        forecasts = forecast_panel(self._adapter, state.panel, series, rows, state.horizon, self.n_jobs)
        return state.issue(series, rows, forecasts, clock, level)

    def _resume(self) -> None:
        """Take up the model again after loading."""
        self._adapter = adapt_for_panel(self.model, self.lags).resumed()


def _first_unseen(start: Any, panel: Panel, adapter: Adapter) -> Array:
    """Return the first row of each series that may be forecast."""
    seen = np.zeros(len(panel.ids), dtype=int)
    if adapter.ends is not None and adapter.names is not None:
        known = pd.Index(adapter.names).get_indexer(panel.ids)
        ends = panel.timeline.steps(adapter.ends, "The model's training data")
        seen = np.where(known >= 0, ends[known] + 1 - panel.firsts, 0).clip(0)
    elif start is None:
        raise ValueError(
            "The model does not tell where its training ended. Pass start=: a time, or a position within each series, "
            "such as -20 for the last 20 rows. For a function that was never trained, 0 will do."
        )
    if start is None:
        return seen
    if isinstance(start, Integral) and not isinstance(start, bool):
        rows = (int(start) + panel.lengths * (int(start) < 0)).clip(0)
    else:
        first = int(panel.firsts.min())
        labels = panel.timeline.labels(first, 0)
        rows = (first + labels.searchsorted(as_time(start, labels, "start")) - panel.firsts).clip(0)
    if (leaks := rows < seen).any():
        raise ValueError(
            f"start={start!r} is among the rows that the model was trained on, for the series "
            f"{listing(panel.ids[leaks])}. Start later, or leave start out."
        )
    return rows


def _warn_of_short(state: PanelState) -> None:
    if len(short := state.skipped):
        warnings.warn(
            f"The series {listing(short)} have fewer than {state.min_history} rows, and get no region until `update` "
            "brings more. `skipped_` lists them.",
            stacklevel=3,
        )


def _warn_of_hindsight(seen: Panel, origins: Array) -> None:
    """Whole numbers need not be one calendar for all series, so only dates can tell."""
    end = (seen.firsts + seen.lengths).max()
    if not isinstance(seen.timeline.step, int) and (early := origins < end).any():
        warnings.warn(
            f"{early.sum():,} of the {len(origins):,} regions start before the calibration's end, "
            f"{time_listing(seen.times(np.array([end - 1])))}, so they draw on later rows of other series and may "
            "flatter the coverage. Start the holdout at the same date in all series.",
            stacklevel=3,
        )
