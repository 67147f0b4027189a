"""Regions and bands for many series, from a cross-validation by any tool."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from ...arguments import Array, Seed, listing
from ...caution import CoverageWarning, InputWarning, warn
from ...geometry.regions import Regions, parts_of
from ...inputs.absent_rows import with_rows
from ...inputs.aliases import AnyFrame, FocusSpec, MissingInTime, Shape
from ...inputs.cutoffs import backtest_times, backtest_week, check_has_cutoffs
from ...inputs.groupings import Groupings
from ...inputs.long_table import CUTOFF, SERIES, LongTable, own_names
from ...inputs.panel import Panel, timeline_through
from ...inputs.windows import Windows, read_windows
from ..backtest import Backtest
from ..bank import focused
from ..fitted import Fitted
from ..models.pool.features import own_units
from ..path_settings import path_settings
from .dask_route.partitions import is_partitioned
from .dask_route.route import DaskRoute
from .issuing import grouped, issue, run_backtest
from .state import PanelState, holdout_clock


class NoFiniteForecasts(ValueError):
    """No series of a frame has a whole forecast."""


class PanelCalibrator(DaskRoute, Fitted[PanelState], BaseEstimator):
    """Turn forecasts of many series into a region and bands for each series' path.

    One model of the errors is pooled over all series, so a few windows are enough, and a series with none is served
    too. The centre is the forecast, raised to 0 for a series that has never been below. Coverage holds on average over
    series, and is steered by `update`: if scores are bounded, the long-run rate of each region, band and quantile is
    its level. Frames are long, from pandas, polars or Dask.

    Args:
        confidence_level: The promised rate.
        shape: The shape of a path's errors, as for `OnlineCalibrator`.
        scale: "auto" learns each step's spread from the series' past and the model's own intervals. None keeps only
            each series' unit.
        season_length: The steps in a season; 1 for none. By default it is read from the dates.
        adaptive: If False, nothing is learned after `conformalize`.
        support: "auto" lets bands, quantiles and scenarios keep to what each series has shown: whole numbers, no
            negative values, or long stays at one value. None turns that off.
        focus: Calibrate the region only for these (step, "y") pairs, or for named sums such as {"total": 1}.
        groups: A column that gives each series a group. A group with enough paths gets its own coverage.
        totals: Columns by which the series add up, such as ["state", "store"]; a list in the list is a crossing.
            `regions.totals` then gives those totals, and the grand total. A panel of up to 5,000 series has the grand
            total without this option.
        missing: What a gap in a series' rows is: "drop" for unknown, "raise" for an error, or "zero" if an absent row
            means 0, from the series' first line up to the panel's latest time. A y of NaN is never taken as 0.
        freq: The pandas frequency, or a whole number, if the times do not tell it.
        id_col: The column that names the series. `time_col`, `target_col` and `cutoff_col` name the others.
        random_state: A seed for the fits.

    Examples:
        >>> y = np.random.default_rng(0).normal(size=(50, 12)).cumsum(axis=1)
        >>> history = pd.DataFrame({"unique_id": np.arange(50).repeat(12), "ds": [*range(12)] * 50, "y": y.ravel()})
        >>> backtest = history.assign(cutoff=history["ds"] - 1, naive=history["y"].shift()).query("ds >= 9")
        >>> calibrator = PanelCalibrator(random_state=0).conformalize(backtest, history=history)
        >>> calibrator.predict_region(pd.DataFrame({"unique_id": range(50), "ds": 12, "naive": y[:, -1]}))
        Regions(n=50, targets=1 × 1, confidence_level=0.9)
    """

    _no_forecasts = NoFiniteForecasts

    def __init__(
        self,
        confidence_level: float = 0.9,
        *,
        shape: Shape = "auto",
        scale: Literal["auto"] | None = "auto",
        season_length: int | None = None,
        adaptive: bool = True,
        support: Literal["auto"] | None = "auto",
        focus: FocusSpec | None = None,
        groups: str | None = None,
        totals: Sequence[str | Sequence[str]] | None = None,
        missing: MissingInTime = "drop",
        freq: str | int | pd.DateOffset | None = None,
        id_col: str = "unique_id",
        time_col: str = "ds",
        target_col: str = "y",
        cutoff_col: str = "cutoff",
        random_state: Seed = None,
    ) -> None:
        self.confidence_level = confidence_level
        self.shape = shape
        self.scale = scale
        self.season_length = season_length
        self.adaptive = adaptive
        self.support = support
        self.focus = focus
        self.groups = groups
        self.totals = totals
        self.missing = missing
        self.freq = freq
        self.id_col = id_col
        self.time_col = time_col
        self.target_col = target_col
        self.cutoff_col = cutoff_col
        self.random_state = random_state

    @property
    def forecast_column_(self) -> Any:
        """The column of the backtest that was calibrated."""
        return self._fitted.model_name

    @property
    def conformity_scores_(self) -> Array:
        """The held-out scores of the latest paths, of all series."""
        return self._fitted.scores

    @property
    def radius_(self) -> float:
        """The radius of the next regions, on the scale of the scores. A large group has one of its own."""
        return self._fitted.radius

    def conformalize(self, backtest: AnyFrame, history: AnyFrame | None = None, *, forecast: str | None = None) -> Self:
        """Calibrate on forecasts of rows that the model was not trained on. A second call starts afresh.

        Args:
            backtest: `unique_id`, `ds`, `cutoff`, `y` and the forecasts, as `cross_validation` writes them. Cutoffs may
                differ by series. Columns such as `0.1`, `q_0.1` or `ETS-lo-90` give the model's own quantiles.
            history: `unique_id`, `ds` and `y` of the series. It may have gaps. Without it, bands are wider.
            forecast: The column to calibrate, if there are several models.
        """
        if is_partitioned(backtest) or is_partitioned(history):
            frames = [backtest] if history is None else [backtest, history]
            return self._conformalize_partitions(frames, None, forecast=forecast)
        table = self._table(backtest, "The backtest")
        check_has_cutoffs(table)
        past = None if history is None else self._table(history, "history")
        if past is not None:
            table = table.with_ids_like(past.series.unique())
        tables = [table] if past is None else [past, table]
        freq = self.freq
        if freq is None and self.missing != "zero":
            freq = backtest_week(table, past)
        timeline = timeline_through([backtest_times(table, past, freq)], table.name, freq)
        panel = Panel.empty(timeline)
        for each in tables:
            panel = self._with_rows(panel, each)
        column = self._column(table, forecast, None)
        windows, gap = read_windows(table, panel, column, None)
        state = PanelState.blank(
            path_settings(self, timeline, 1), windows.forecasts.shape[1], gap, self.focus, self.totals, panel
        )
        state = replace(grouped(state, self.groups, tables, required=True), model_name=column).calibrated(windows)
        self._state = state.trimmed()
        self._deliveries = None
        return self

    def predict_region(
        self, forecasts: AnyFrame, history: AnyFrame | None = None, *, confidence_level: float | None = None
    ) -> Regions:
        """Return a region for each series' forecast, indexed by `unique_id` and `origin`.

        The regions are scored when `update` brings their truth. For Dask frames the result is lazy, and offers `clip`,
        `bands`, `quantiles` and `to_nixtla`, which give Dask frames, and `totals`.

        Args:
            forecasts: `unique_id`, `ds` and the forecast, with the model's intervals if calibration had them.
            history: Rows that the calibrator has not seen yet, as for `update`.
            confidence_level: Another level. Levels nest, but only the calibrated one is steered.
        """
        if is_partitioned(forecasts) or is_partitioned(history) or self._deliveries is not None:
            return self._predict_partitions(confidence_level, forecasts=forecasts, rows=history)
        state = self._fitted
        if history is not None:
            state = self._advanced(state, self._table(history, "history", state))
            state = state.settled(state.panel.ends)
        table = self._table(forecasts, "The forecast", state)
        state = state.with_panel(state.panel.through(table)) if not state.gap else state
        if not (ids := table.series.unique()).isin(state.panel.ids).all():
            state = state.with_panel(state.panel.merged(Panel.empty(state.panel.timeline, ids), table.name))
        state = grouped(state, self.groups, [table])
        state, regions = issue(state, self._windows(state, table), None, confidence_level, own_names(self))
        self._state = state.trimmed()
        return _with_own_ids(regions, table)

    def update(self, new_rows: AnyFrame, *, revise: bool = False) -> Self:
        """Add truth, for any of the series or for new ones, and learn from the paths that are now complete.

        A frame with cutoffs and forecasts teaches those too. Rows that were already seen change nothing, and may
        differ only with `revise`.
        """
        if is_partitioned(new_rows) or self._deliveries is not None:
            return self._update_partitions(new_rows, None, revise)
        table = self._table(new_rows, "The new rows", self._fitted)
        state = self._advanced(self._fitted, table, revise)
        if CUTOFF in table.frame and len(windows := self._windows(state, table, only_new=True)):
            state = issue(state, windows, holdout_clock(self._fitted.panel, state.panel), None, own_names(self))[0]
        self._state = state.settled(state.panel.ends).trimmed()
        return self

    def backtest(self, holdout: AnyFrame, *, confidence_level: float | None = None) -> Backtest:
        """Return the regions that a loop of `predict_region` and `update` would give, and their truth.

        `holdout` is laid out like the backtest. Its windows that are complete and new count, and the calibrator is left
        unchanged. After a calibration on Dask frames, the sampled series count.
        """
        table = self._table(self._held_rows(holdout), "The holdout", self._fitted)
        state = self._advanced(self._fitted, table)
        windows = self._windows(state, table, only_new=True)
        windows = windows.take(windows.origins + state.horizon <= state.panel.ends[windows.series])
        if not len(windows):
            raise ValueError("The holdout has no complete window after those that were calibrated on. Pass later ones.")
        regions, truth = run_backtest(self._fitted, state, windows, confidence_level, own_names(self))
        return Backtest(_with_own_ids(regions, table), truth)

    def _table(self, frame: Any, name: str, state: PanelState | None = None) -> LongTable:
        table = LongTable.of(frame, name, own_names(self))
        return table if state is None else table.with_ids_like(state.panel.ids)

    def _with_rows(self, panel: Panel, table: LongTable, revise: bool = False) -> Panel:
        return with_rows(panel.through(table), table, self.missing, revise, observed=True)

    def _advanced(self, state: PanelState, table: LongTable, revise: bool = False) -> PanelState:
        state = state.with_panel(self._with_rows(state.panel, table, revise))
        return grouped(state, self.groups, [table], revise=revise)

    def _column(self, table: LongTable, chosen: Any, usual: Any) -> Any:
        return table.forecast_column(chosen, usual, ignored=[self.groups, *Groupings.of(self.totals).columns])

    def _windows(self, state: PanelState, table: LongTable, only_new: bool = False) -> Windows:
        column = self._column(table, None, state.model_name)
        windows = read_windows(table, state.panel, column, (state.horizon, state.gap))[0]
        if not windows.is_finite.all():
            lacking = f"The series {listing(state.panel.ids[np.unique(windows.series[~windows.is_finite])])} lack"
            if not windows.is_finite.any():
                raise NoFiniteForecasts(
                    f"{lacking} a finite forecast for some of the {state.horizon} steps. Give each one."
                )
            warn(InputWarning, f"{lacking} a finite forecast for some steps, and get no region there.")
        if windows.scales is None and state.paths is not None and not np.isnan(state.paths.scales).all():
            warn(
                CoverageWarning,
                "The calibration follows the model's own intervals, which these forecasts lack, so coverage may be "
                "off. Pass the interval columns too.",
            )
        is_new = windows.origins > state.last_origins[windows.series]
        return windows.take(windows.is_finite & (is_new | (not only_new)))

    def _trim(self) -> None:
        self._state = self._state.trimmed()

    def _add_rows(self, rows: pd.DataFrame | None, X: pd.DataFrame | None) -> None:
        self._state = self._advanced(self._state, self._table(rows, "history", self._state), revise=True)

    def _past_windows(self, backtest: pd.DataFrame, **options: Any) -> Windows | None:
        state = self._fitted
        table = self._table(backtest, "The backtest", state)
        return read_windows(table, state.panel, state.model_name, (state.horizon, state.gap))[0]

    def _serve(self, given: pd.DataFrame | None, level: float | None) -> Regions | None:
        return None if given is None else self.predict_region(given, confidence_level=level)


def pooled_residuals(calibrator: PanelCalibrator, regions: Regions) -> tuple[Array, Array]:
    """Return the kept paths' residuals, each in its own unit, and the units (n, 1) of these regions' series."""
    state = calibrator._fitted
    if state.paths is None:
        raise ValueError("This panel's file kept no residuals to compare on. Call conformalize again.")
    units = own_units(state.paths)
    typical = np.nanmedian(np.r_[units, 1.0])
    residuals = (state.paths.truth - state.paths.forecasts) / np.nan_to_num(units, nan=typical)[:, None]
    residuals = np.random.default_rng(0).permutation(residuals[~np.isnan(residuals).any(axis=1)])
    latest = pd.Series(units).groupby(state.panel.ids[state.paths.series].to_numpy()).last()
    asked = latest.reindex(regions.index.get_level_values(SERIES)).fillna(typical).to_numpy()[:, None]
    return focused(residuals, state.focus), asked


def panel_ids(calibrator: PanelCalibrator) -> pd.Index:
    return calibrator._fitted.panel.ids


def _with_own_ids(regions: Regions, table: LongTable) -> Regions:
    """Return the regions under the ids of the frame that asked for them, so that the two can be joined."""
    if SERIES not in table.frame or table.frame[SERIES].dtype == table.series.dtype != object:
        return regions
    parts = parts_of(regions)
    index = regions.index
    index = index.set_levels([table.own_ids(index.levels[0])], level=[0])
    return replace(parts, layout=replace(parts.layout, index=index)).regions()
