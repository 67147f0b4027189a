"""A panel's calibration, as a value. Its size grows with the number of series, and not with their history."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import pandas as pd

from ...arguments import Array, counted
from ...geometry.bands import BandClaim, BandSource, CalibratedBands
from ...geometry.batch import EllipsoidBatch
from ...geometry.regions import RegionParts, Regions
from ...geometry.scores import RankedScores
from ...inputs.labels import Targets
from ...inputs.layout import Focus, Layout
from ...inputs.long_table import SERIES, TRUTH
from ...inputs.panel import Panel, id_hashes
from ...inputs.series import path_targets
from ...inputs.windows import Windows
from ...threads import blocks, serial_blas
from ..models.pool.model import Assessment, Pool
from ..models.pool.paths import Paths, lookback
from ..path_settings import PathSettings
from ..radius.rank import MIN_SHAPE_ROWS, conformal_radius, scores_needed
from ..radius.tracker import MIN_OFFSET, steering

SAMPLED_SERIES = 5000
KEPT_PATHS = 15_000
REFIT_SHARE = 0.25  # of the kept paths, which are new by the time of a refit
TAKEOVER_PATHS = 200  # from which a new pool replaces that of a version 1 file
STEERING = 0.3  # the change in the log radius if a whole round of many series misses


class ErrorPool(Protocol):
    """A `Pool`, or the model of a version 1 file."""

    @property
    def scores(self) -> Array: ...
    def assess(self, parts: Iterable[Paths], focus: Focus | None, level: float, steering: float) -> Assessment: ...


@dataclass(frozen=True, eq=False)
class Pending:
    """Regions of one round whose paths have not ended."""

    windows: Windows
    regions: EllipsoidBatch

    def take(self, kept: Array) -> Pending:
        return Pending(self.windows.take(kept), self.regions.take(kept).compacted())


@dataclass(frozen=True, eq=False)
class JoinedBands:
    """Row i is row positions[i] of sources[which[i]]."""

    sources: list[BandSource]
    which: Array
    positions: Array

    def offsets(self, claim: BandClaim, rows: Array) -> tuple[Array, Array]:
        below, above = np.empty((2, len(rows), len(claim.groups)))
        for number in np.unique(self.which[rows]):
            own = self.which[rows] == number
            below[own], above[own] = self.sources[number].offsets(claim, self.positions[rows[own]])
        return below, above


@dataclass(frozen=True, eq=False)
class PanelState:
    """Only the sampled series teach: those whose id's hash is at most `sample_limit`."""

    settings: PathSettings
    targets: Targets
    focus: Focus | None
    gap: int
    panel: Panel
    groups: Array  # of each series: a position in `group_names`, or -1
    group_names: pd.Index
    last_origins: Array  # of each series' latest window that was learned from
    sample_limit: int
    paths: Paths | None = None
    pool: ErrorPool | None = None  # for paths with a history
    bare_pool: Pool | None = None  # for those without
    n_new: int = 0  # paths since the pools were fitted
    offset: float = 0.0
    pending: tuple[Pending, ...] = ()
    model_name: Any = None

    @classmethod
    def blank(cls, settings: PathSettings, horizon: int, gap: int, focus: Any, panel: Panel) -> PanelState:
        targets, nothing = path_targets(Targets(pd.Index([TRUTH])), horizon), np.zeros(0, dtype=int)
        limit = sample_limit(id_hashes(panel.ids))
        state = cls(settings, targets, Focus.of(focus, targets), gap, panel, nothing, pd.Index([]), nothing, limit)
        return state.with_panel(panel)

    @property
    def horizon(self) -> int:
        return self.targets.shape[0]

    @property
    def main_pool(self) -> ErrorPool:
        pool = self.pool or self.bare_pool
        assert pool is not None
        return pool

    @property
    def scores(self) -> Array:
        scores = self.main_pool.scores
        return scores[~np.isnan(scores)]

    @property
    def stretch(self) -> float:
        return math.exp(min(steering(self.offset), 200))

    def is_sampled(self, series: Array) -> Array:
        return (id_hashes(self.panel.ids) <= self.sample_limit)[series]

    def with_panel(self, panel: Panel) -> PanelState:
        """Return the state with a panel whose first series are those of its own."""
        added = len(panel.ids) - len(self.groups)
        groups, origins = np.r_[self.groups, np.full(added, -1)], np.r_[self.last_origins, np.full(added, -(2**62))]
        return replace(self, panel=panel, groups=groups, last_origins=origins)

    def with_groups(self, labels: pd.Series | None) -> PanelState:
        """Return the state in which the series that index `labels` have those groups."""
        if labels is None:
            return self
        names = pd.Index([*self.group_names, *labels.unique()]).unique()
        groups = self.groups.copy()
        groups[self.panel.ids.get_indexer(labels.index)] = names.get_indexer(labels)
        return replace(self, groups=groups, group_names=names)

    def trimmed(self, rows: int = 0) -> PanelState:
        """Return the state that keeps only the rows that it will need, or `rows` of each series if that is more."""
        ends = self.panel.ends
        kept = max(rows, lookback(self.settings.season) + self.horizon + self.gap)
        return replace(self, panel=self.panel.between(ends - kept, ends))

    def calibrated(self, windows: Windows) -> PanelState:
        """Return the state that is fitted to these windows. Those that have not ended are left for later."""
        windows = windows.take(windows.is_finite & (windows.origins + self.horizon <= self.panel.ends[windows.series]))
        state, windows = self.having_seen(windows), windows.take(self.is_sampled(windows.series))
        rounds = np.arange(len(windows)) - windows.series.searchsorted(windows.series, side="right")
        order = np.lexsort((id_hashes(self.panel.ids)[windows.series], rounds))[-KEPT_PATHS:]
        state = replace(state, paths=replace(self._paths(windows.take(order)), rounds=rounds[order]))._refitted()
        if state.bare_pool is None:
            raise ValueError(
                f"The panel has {counted(len(windows), 'complete path')} that the model was not trained on, too few "
                f"for confidence_level={self.settings.level:g}: it needs {self._paths_needed} with no missing truth. "
                "Add series or windows, or lower confidence_level."
            )
        return state

    def settled(self, ends: Array) -> PanelState:
        """Return the state that has learned from the pending paths that end before these steps."""
        state, pending = self, []
        for issued in self.pending:
            ended = issued.windows.origins + self.horizon <= ends[issued.windows.series]
            if ended.any():
                state = state._having_scored(issued.take(ended))
            if not ended.all():
                pending.append(issued.take(~ended))
        state = replace(state, pending=tuple(pending))
        is_due = state.paths is not None and state.n_new > REFIT_SHARE * len(state.paths)
        return state._refitted() if is_due else state

    def issue(self, windows: Windows, clock: Array | None, level: float) -> tuple[PanelState, Regions]:
        """Issue regions in rounds. A step of series i is the next one in round clock[i] + step; None is one round."""
        rounds = np.zeros(len(windows), dtype=int) if clock is None else clock[windows.series] + windows.origins
        state, members, found, scores, spans = self, [], [], [np.empty(0)], np.empty((len(windows), 2), dtype=int)
        for when, rows in sorted(pd.Series(rounds).groupby(rounds).indices.items()):
            if clock is not None:
                state = state.settled(np.minimum(when - clock - self.gap, self.panel.ends))
            issued = []
            for pool, own in state._pools_for(windows.take(rows)):
                served = windows.take(rows[own])
                found.append(state._assessed(pool, served, level))
                members.append(rows[own])
                count = sum(map(len, scores))
                scores.append(pool.scores[~np.isnan(pool.scores)])
                spans[rows[own]] = count, count + len(scores[-1])
                steered = (
                    found[-1] if level == self.settings.level else state._assessed(pool, served, self.settings.level)
                )
                issued.append(Pending(served, steered.units.stretched(steered.radii)))
            state = state._remembering(issued)

        order = np.argsort(np.concatenate(members))
        which = np.repeat(np.arange(len(found)), list(map(len, members)))[order]
        ellipsoids = EllipsoidBatch.concatenate([each.units.stretched(each.radii) for each in found]).take(order)
        ranked = np.array([conformal_radius(each, level) for each in scores[1:]])[which]
        sources = [each.bands for each in found if each.bands is not None]
        bands = None
        if len(sources) == len(found):
            positions = np.concatenate([np.arange(len(rows)) for rows in members])[order]
            bands = CalibratedBands.of(JoinedBands(sources, which, positions), *ellipsoids.center.shape)
        prediction = self.focus.apply(windows.forecasts) if self.focus else windows.forecasts
        ranks = RankedScores(np.concatenate(scores), spans, ranked)
        parts = RegionParts(ellipsoids, self._layout(windows), level, prediction, ranks, bands)
        return state, parts.regions()

    @property
    def _paths_needed(self) -> int:
        return scores_needed(self.settings.level) + MIN_SHAPE_ROWS

    def _paths(self, windows: Windows) -> Paths:
        return Paths.of(self.panel, windows, self.groups, self.settings.season, self.gap)

    def _in_parts(self, windows: Windows) -> Iterable[Paths]:
        return (self._paths(windows.take(rows)) for rows in blocks(len(windows), 50_000 // self.horizon))

    def _pools_for(self, windows: Windows) -> list[tuple[ErrorPool, Array]]:
        if self.pool is None or self.bare_pool is None:
            return [(self.main_pool, np.ones(len(windows), dtype=bool))]
        has_history = np.concatenate([paths.has_history for paths in self._in_parts(windows)])
        return [(pool, own) for pool, own in [(self.pool, has_history), (self.bare_pool, ~has_history)] if own.any()]

    def _assessed(self, pool: ErrorPool, windows: Windows, level: float) -> Assessment:
        parts = self._in_parts(windows)
        with serial_blas():
            return pool.assess(map(_bare, parts) if pool is self.bare_pool else parts, self.focus, level, self.stretch)

    def _refitted(self) -> PanelState:
        assert self.paths is not None

        def is_enough(paths: Paths) -> bool:
            return (~np.isnan(paths.truth).any(axis=1)).sum() >= self._paths_needed

        def fitted(paths: Paths) -> Pool:
            with serial_blas():
                return Pool.fit(paths, self.settings, self.gap, self.focus)

        paths = self.paths.take(np.flatnonzero(~np.isnan(self.paths.truth).all(axis=1)))
        if is_enough(live := paths.take(~paths.is_idle)):
            paths = live
        if not is_enough(paths) or (self.pool is not None and self.bare_pool is None and len(paths) < TAKEOVER_PATHS):
            return self
        described = paths.take(paths.has_history)
        bare_pool = fitted(_bare(paths.take(slice(None, None, 1 + len(paths) // 3000))))
        return replace(self, pool=fitted(described) if is_enough(described) else None, bare_pool=bare_pool, n_new=0)

    def having_seen(self, windows: Windows) -> PanelState:
        origins = self.last_origins.copy()
        np.maximum.at(origins, windows.series, windows.origins)
        return replace(self, last_origins=origins)

    def _having_scored(self, ended: Pending) -> PanelState:
        paths = self._paths(ended.windows)
        truth = self.focus.apply(paths.truth) if self.focus else paths.truth
        missed = ~ended.regions.contains(np.nan_to_num(truth))
        missed = missed[~np.isnan(truth).any(axis=1) & (missed | ~paths.is_idle)]
        # A round of few series says little, and outcomes that come a horizon late make a quick step overshoot.
        step = STEERING * min(1, math.sqrt(len(missed) / 100)) * min(1, 5 / self.horizon)
        excess = missed.mean() - (1 - self.settings.level) if len(missed) else 0.0
        order = np.argsort(id_hashes(self.panel.ids)[paths.series])
        paths = paths.take(order[ended.windows.is_finite[order]])
        if self.paths is not None and len(self.paths):
            paths = self.paths.joined(replace(paths, rounds=paths.rounds + self.paths.rounds[-1] + 1))
        offset, n_new = max(self.offset + step * excess, MIN_OFFSET / 4), self.n_new + len(order)
        state = self.having_seen(ended.windows)
        return replace(state, paths=paths.take(slice(-KEPT_PATHS, None)), n_new=n_new, offset=float(offset))

    def _remembering(self, issued: list[Pending]) -> PanelState:
        """A region that is asked for twice is scored once."""
        if not self.settings.adaptive:
            return self
        origins = np.full(len(self.panel.ids), 2**62)
        for each in issued:
            origins[each.windows.series] = each.windows.origins
        kept = [each.take(each.windows.origins != origins[each.windows.series]) for each in self.pending]
        for each in issued:
            series = each.windows.series
            kept.append(each.take(self.is_sampled(series) & (each.windows.origins > self.last_origins[series])))
        return replace(self, pending=tuple(each for each in kept if len(each.windows)))

    def _layout(self, windows: Windows) -> Layout:
        times = self.panel.times((windows.origins[:, None] + np.arange(self.horizon)).ravel())
        ids, cutoffs = self.panel.ids[windows.series], self.panel.times(windows.origins - 1 - self.gap)
        index = pd.MultiIndex.from_arrays([ids, times[:: self.horizon]], names=[SERIES, "origin"])
        return Layout(self.focus.targets if self.focus else self.targets, index, True, times, self.focus, cutoffs)


def sample_limit(hashes: Array) -> int:
    return 2**62 if len(hashes) < SAMPLED_SERIES else int(np.partition(hashes, SAMPLED_SERIES - 1)[SAMPLED_SERIES - 1])


def holdout_clock(before: Panel, after: Panel) -> Array:
    """Return the `clock` of a backtest. Dated series move together; with whole numbers, each from its own end."""
    if after.timeline.is_dated:
        return np.zeros(len(after.ids), dtype=int)
    return -np.r_[before.ends, after.firsts[len(before.ids) :]]


def _bare(paths: Paths) -> Paths:
    return replace(paths, history=np.full(paths.history.shape, np.nan))
