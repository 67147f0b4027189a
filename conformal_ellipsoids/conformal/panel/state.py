"""A panel's calibration, as a value: one pooled region model, and one radius steered by the pooled misses."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ...arguments import Array
from ...geometry.batch import EllipsoidBatch
from ...geometry.regions import RegionParts, Regions
from ...geometry.scores import RankedScores
from ...inputs.labels import Targets
from ...inputs.layout import Focus, Layout
from ...inputs.long_table import SERIES, TRUTH
from ...inputs.panel import Panel
from ...inputs.series import path_targets
from ..model import RegionModel, fit_model
from ..path_settings import PathSettings
from ..rank import MAX_SHAPE_ROWS, MIN_SHAPE_ROWS, conformal_radius, scores_needed
from .plan import CalibrationPlan
from .pooling import LOOKBACK, PooledPaths
from .tracker import Tracker


@dataclass(frozen=True, eq=False)
class PendingRegions:
    """Regions that were issued together, and whose paths have not ended."""

    series: Array
    rows: Array
    unit: EllipsoidBatch
    radius: float

    def take(self, kept: Array) -> PendingRegions:
        return PendingRegions(self.series[kept], self.rows[kept], self.unit.take(kept), self.radius)


@dataclass(frozen=True, eq=False)
class PanelState:
    settings: PathSettings
    targets: Targets
    focus: Focus | None
    min_history: int
    panel: Panel
    model: RegionModel
    tracker: Tracker
    pending: tuple[PendingRegions, ...] = ()

    @property
    def horizon(self) -> int:
        return self.targets.shape[0]

    @property
    def skipped(self) -> pd.Index:
        return self.panel.ids[self.panel.lengths < self.min_history]

    def units(self, series: Array, rows: Array, forecasts: Array) -> EllipsoidBatch:
        ellipsoids = PooledPaths.of(self.panel, series, rows, forecasts, self.settings.season).ellipsoids(self.model)
        return ellipsoids.transform(self.focus.weights) if self.focus else ellipsoids

    def scores(self, series: Array, rows: Array, units: EllipsoidBatch, radius: float | None = None) -> Array:
        """Return the scores in a fixed random order, so that the latest few are not those of neighbouring series.

        Idle paths are left out where `radius` holds them: such free hits would pay for misses in the live series.
        """
        truth = self.panel.around(series, rows, 0, self.horizon)
        scores = units.distance(self.focus.apply(truth) if self.focus else truth)
        idle, level = self.panel.is_constant(series, rows, -LOOKBACK, self.horizon), self.settings.level
        if radius is None:
            radius = conformal_radius(scores[~idle], level) if (~idle).sum() >= scores_needed(level) else -1
        return np.random.default_rng(0).permutation(scores[~idle | (scores > radius)])

    def settled(self, lengths: Array) -> PanelState:
        """Return the state after scoring the paths that end within these lengths."""
        tracker, pending = self.tracker, []
        for issued in self.pending:
            ended = issued.rows + self.horizon <= lengths[issued.series]
            if ended.any():
                done = issued.take(ended)
                scores = self.scores(done.series, done.rows, done.unit, done.radius)
                tracker = tracker.learn(scores, done.radius) if len(scores) else tracker
            if not ended.all():
                pending.append(issued.take(~ended))
        return replace(self, tracker=tracker, pending=tuple(pending))

    def issue(
        self, series: Array, rows: Array, forecasts: Array, clock: Array, level: float
    ) -> tuple[PanelState, Regions]:
        """Issue regions in rounds. `clock[i]` + a row of series i is the round in which that row is the next one."""
        units, rounds = self.units(series, rows, forecasts), clock[series] + rows
        state, radii, asked = self, np.empty(len(series)), np.empty(len(series))
        windows, scores, count = np.empty((len(series), 2), dtype=int), [], 0
        for when, members in sorted(pd.Series(rounds).groupby(rounds).indices.items()):
            state = state.settled(np.minimum(when - clock, self.panel.lengths))
            tracker, radius, quantile = state.tracker, state.tracker.radius(), state.tracker.quantile(level)
            radii[members], asked[members] = radius * quantile / tracker.quantile(), quantile
            windows[members], count = (count, count + len(tracker.scores)), count + len(tracker.scores)
            scores.append(tracker.scores)
            state = state._remembering(PendingRegions(series[members], rows[members], units.take(members), radius))
        ranked = RankedScores(np.concatenate(scores), windows, asked)
        prediction = self.focus.apply(forecasts) if self.focus else forecasts
        return state, RegionParts(
            units.stretched(radii), self._layout(series, rows), level, prediction, ranked
        ).regions()

    def _remembering(self, issued: PendingRegions) -> PanelState:
        """A region that is asked for twice is scored once."""
        rows = np.full(len(self.panel.ids), -1)
        rows[issued.series] = issued.rows
        earlier = [each.take(each.rows != rows[each.series]) for each in self.pending]
        return replace(self, pending=(*(each for each in earlier if len(each.series)), issued))

    def _layout(self, series: Array, rows: Array) -> Layout:
        times = self.panel.times(((self.panel.firsts[series] + rows)[:, None] + np.arange(self.horizon)).ravel())
        index = pd.MultiIndex.from_arrays([self.panel.ids[series], times[:: self.horizon]], names=[SERIES, "origin"])
        return Layout(self.focus.targets if self.focus else self.targets, index, True, times, self.focus)


def panel_targets(horizon: int) -> Targets:
    return path_targets(Targets(pd.Index([TRUTH])), horizon)


def calibrate(
    panel: Panel, plan: CalibrationPlan, forecasts: Array, settings: PathSettings, focus: Focus | None, min_history: int
) -> PanelState:
    horizon, rng = forecasts.shape[1], np.random.default_rng(settings.seed)
    live = plan.fits & ~panel.is_constant(plan.series, plan.rows, -LOOKBACK, horizon)
    fit = rng.permutation(np.flatnonzero(live if live.sum() >= MIN_SHAPE_ROWS else plan.fits))[:MAX_SHAPE_ROWS]
    pooled = PooledPaths.of(panel, plan.series[fit], plan.rows[fit], forecasts[fit], settings.season)
    truth = pooled.standardise(panel.around(plan.series[fit], plan.rows[fit], 0, horizon))
    # Forests judge themselves out of bag, which overlapping paths would flatter.
    scale = "auto" if settings.follows and not plan.overlaps else None
    model = fit_model(pooled.inputs, truth, settings.level, settings.shape, scale, 1, rng)
    tracker = Tracker.start(settings.level, horizon, batch=len(np.unique(plan.series)))
    state = PanelState(settings, panel_targets(horizon), focus, min_history, panel, model, tracker)

    scored = np.flatnonzero(~plan.fits)
    scored = scored[np.argsort((plan.rows - panel.lengths[plan.series])[scored], kind="stable")][-tracker.memory :]
    series, rows = plan.series[scored], plan.rows[scored]
    tracker = tracker.learn(state.scores(series, rows, state.units(series, rows, forecasts[scored])), math.nan)
    return replace(state, tracker=replace(tracker, frozen=not settings.adaptive))
