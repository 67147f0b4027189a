"""A panel's calibration, as a value: one pooled region model, and one radius steered by the pooled misses."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ...arguments import Array, counted
from ...conformal.model import RegionModel, fit_model
from ...conformal.online.path_model import PathSettings
from ...conformal.online.tracker import Tracker
from ...conformal.rank import MAX_SHAPE_ROWS, MIN_SHAPE_ROWS, scores_needed
from ...geometry.labels import Targets
from ...geometry.layout import Focus, Layout
from ...geometry.long_table import SERIES, TRUTH
from ...geometry.regions import Reference, Regions
from ...geometry.stack import Stack
from .pooling import Pooled
from .table import Panel, runs

WANTED_PATHS = 12_000
MIN_PATHS_A_SERIES = 3
MIN_SEPARATE_PATHS = 200


@dataclass(frozen=True, eq=False)
class Round:
    """Regions that were issued together, and whose paths have not ended."""

    series: Array
    rows: Array
    unit: Stack
    radius: float

    def take(self, kept: Array) -> Round:
        return Round(self.series[kept], self.rows[kept], self.unit.take(kept), self.radius)


@dataclass(frozen=True, eq=False)
class PanelState:
    settings: PathSettings
    targets: Targets
    focus: Focus | None
    min_history: int
    panel: Panel
    model: RegionModel
    tracker: Tracker
    pending: tuple[Round, ...] = ()

    @property
    def horizon(self) -> int:
        return self.targets.shape[0]

    def units(self, series: Array, rows: Array, forecasts: Array) -> Stack:
        stack = Pooled.of(self.panel, series, rows, forecasts, self.settings.season).stack(self.model)
        return stack.transform(self.focus.weights) if self.focus else stack

    def scores(self, series: Array, rows: Array, units: Stack) -> Array:
        """Return the scores in a fixed random order, so that the latest few are not those of neighbouring series."""
        truth = self.panel.around(series, rows, 0, self.horizon)
        return np.random.default_rng(0).permutation(units.distance(self.focus.apply(truth) if self.focus else truth))

    def settled(self, lengths: Array) -> PanelState:
        """Return the state after scoring the paths that end within these lengths."""
        tracker, pending = self.tracker, []
        for issued in self.pending:
            ended = issued.rows + self.horizon <= lengths[issued.series]
            if ended.any():
                done = issued.take(ended)
                tracker = tracker.learn(self.scores(done.series, done.rows, done.unit), done.radius)
            pending += [issued.take(~ended)] * (not ended.all())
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
            tracker, quantile = state.tracker, state.tracker.quantile(level)
            radii[members], asked[members] = tracker.radius() * quantile / tracker.quantile(), quantile
            windows[members], count = (count, count + len(tracker.scores)), count + len(tracker.scores)
            scores.append(tracker.scores)
            state = state._remembering(Round(series[members], rows[members], units.take(members), tracker.radius()))
        reference = Reference(
            np.concatenate(scores), windows, asked, self.focus.apply(forecasts) if self.focus else forecasts
        )
        return state, Regions._of(units.stretched(radii), self._layout(series, rows), level, reference)

    def _remembering(self, issued: Round) -> PanelState:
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
    return Targets(pd.Index([TRUTH]), pd.RangeIndex(1, horizon + 1))


@dataclass(frozen=True, eq=False)
class Plan:
    """The places to calibrate on. In each series the earlier ones fit the model, and the later ones are scored."""

    series: Array
    rows: Array
    fits: Array
    overlaps: bool

    @classmethod
    def of(cls, panel: Panel, earliest: Array, horizon: int, settings: PathSettings) -> Plan:
        """`earliest` is the first row of each series that may be forecast."""
        room, needed = panel.lengths - horizon - earliest, scores_needed(settings.level)
        # A spacing that shares no factor with the season visits all of its slots.
        spacing = next(s for s in range(horizon, 2 * horizon + 100) if math.gcd(s, settings.season or 1) == 1)
        if (room // spacing + 1).clip(0).sum() < max(MIN_SEPARATE_PATHS, 4 * needed):
            spacing = 1
        wanted = max(MIN_PATHS_A_SERIES, -(-max(WANTED_PATHS, 4 * needed) // max(1, (room >= 0).sum())))
        counts = (room // spacing + 1).clip(0, wanted)
        series, rank = np.repeat(np.arange(len(counts)), counts), runs(np.zeros(len(counts), dtype=int), counts)
        rows = panel.lengths[series] - horizon - spacing * (counts[series] - 1 - rank)
        gaps = np.minimum((horizon - 1) // spacing, counts // 3)[series]  # paths that would overlap both sides
        n_fit = (counts[series] - gaps + (counts[series] == 1) * (series % 2)) // 2
        kept = (rank < n_fit) | (rank >= n_fit + gaps)
        plan = cls(series[kept], rows[kept], (rank < n_fit)[kept], spacing < horizon)
        if plan.fits.sum() < MIN_SHAPE_ROWS or (~plan.fits).sum() < needed:
            raise ValueError(
                f"The panel has {counted(len(series), 'complete path')} that the model was not trained on, too few for "
                f"confidence_level={settings.level:g}: it needs about {2 * max(needed, MIN_SHAPE_ROWS) + horizon}. "
                "Add series or rows, pass an earlier start, or lower confidence_level."
            )
        return plan


def calibrate(
    panel: Panel, plan: Plan, forecasts: Array, settings: PathSettings, focus: Focus | None, min_history: int
) -> PanelState:
    horizon, rng = forecasts.shape[1], np.random.default_rng(settings.seed)
    fit = rng.permutation(np.flatnonzero(plan.fits))[:MAX_SHAPE_ROWS]
    pooled = Pooled.of(panel, plan.series[fit], plan.rows[fit], forecasts[fit], settings.season)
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
