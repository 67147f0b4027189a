"""A panel's calibration, as a value. Its size grows with the number of series, and not with their history."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import pandas as pd

from ...arguments import Array, counted
from ...geometry.batch import EllipsoidBatch
from ...geometry.scores import RankedScores
from ...inputs.groupings import Groupings
from ...inputs.labels import Targets
from ...inputs.layout import Focus
from ...inputs.long_table import TRUTH
from ...inputs.panel import Panel, id_hashes
from ...inputs.series import path_targets
from ...inputs.windows import Windows
from ...threads import blocks
from ..bank import NO_GROUP, Outcomes, focused
from ..margins import Margins
from ..models.pool.model import Assessment
from ..models.pool.paths import Paths, lookback
from ..models.pool.shared import surprises
from ..path_settings import PathSettings
from ..radius.rank import conformal_radius
from ..radius.tracker import offset_after_round, stretch
from ..record import Record
from ..totals.state import Members, TotalsState, totalled_origins
from ..totals.sums import Membership, Moments, Sums
from .bank import MIN_PATHS, PanelBank

SAMPLED_SERIES = 5000  # teach one pooled model as well as a million would
KEPT_PATHS = 15_000  # three windows of each
BLOCK_STEPS = 50_000  # whose histories are in memory together
NEVER = 2**62  # beyond any step or hash, and with room to add to it
RECORDED_PATHS = 1000  # of a round, so that the record spans many rounds
REFIT_SHARE = 0.25  # of the kept paths, which are new by the time of a refit


class InheritedModel(Protocol):
    """A model that an opened file brought, and that gives the ellipsoids in the pools' stead."""

    @property
    def scores(self) -> Array: ...

    def ellipsoids(self, paths: Paths, focus: Focus | None, level: float) -> EllipsoidBatch: ...

    def having_scored(self, scores: Array, level: float) -> InheritedModel:
        """Return the model whose radius rests on these new scores too."""

    def gives_way_to(self, n_paths: int) -> bool:
        """Return whether pools that are fitted to this many paths should take over."""


@dataclass(frozen=True, eq=False)
class Round:
    """Regions that were issued together. Without `margins`, they can steer only the ellipsoids."""

    windows: Windows
    regions: EllipsoidBatch
    radii: Array
    margins: Margins | None
    issued_at: int  # the latest round whose truth was in

    def take(self, kept: Array) -> Round:
        margins = None if self.margins is None else self.margins[kept]
        regions = self.regions.take(kept).compacted()
        return Round(self.windows.take(kept), regions, self.radii[kept], margins, self.issued_at)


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
    totals: TotalsState
    paths: Paths | None = None
    learned: PanelBank | None = None
    inherited: InheritedModel | None = None
    n_new: int = 0  # paths since the pools were fitted
    offset: float = 0.0
    pending: tuple[Round, ...] = ()  # whose paths have not ended
    model_name: Any = None

    @classmethod
    def blank(cls, settings: PathSettings, horizon: int, gap: int, focus: Any, totals: Any, panel: Panel) -> PanelState:
        targets = path_targets(Targets(pd.Index([TRUTH])), horizon)
        nothing = np.zeros(0, dtype=int)
        limit = sample_limit(id_hashes(panel.ids))
        focus = Focus.of(focus, targets)
        totals = TotalsState.blank(Groupings.of(totals))
        state = cls(settings, targets, focus, gap, panel, nothing, pd.Index([]), nothing, limit, totals)
        return state.with_panel(panel)

    @property
    def horizon(self) -> int:
        return self.targets.shape[0]

    @property
    def latest_round(self) -> int:
        if self.paths is None or not len(self.paths):
            return -1
        return int(self.paths.rounds[-1])

    @property
    def scores(self) -> Array:
        scores = self.inherited.scores if self.inherited else self._learned.record.distances
        return scores[~np.isnan(scores)]

    @property
    def radius(self) -> float:
        """That of the next regions of series with no group."""
        if self.inherited:
            return conformal_radius(self.scores, self.settings.level) * stretch(self.offset)
        return self._learned.tracker(NO_GROUP).radius(self._learned.simulated) * stretch(self.offset)

    @property
    def discontinued_by(self) -> int:
        """The step by which a series must have ended for its next path to lie wholly in the panel's past."""
        ends = self.panel.ends[id_hashes(self.panel.ids) <= self.sample_limit]
        today = np.quantile(ends, 0.9, method="higher")  # a few series that run ahead do not retire the rest
        is_one_calendar = self.panel.timeline.is_dated or (ends == today).mean() > 0.5
        if not is_one_calendar:
            return -NEVER
        return int(today) - self.gap - self.horizon

    def is_sampled(self, series: Array) -> Array:
        return (id_hashes(self.panel.ids) <= self.sample_limit)[series]

    def is_added_up(self, series: Array) -> Array:
        """Return which series count in the totals. Unless the user asks for those, the sample tells what they share."""
        return self.is_sampled(series) | (self.totals.groupings.named is not None)

    def with_panel(self, panel: Panel) -> PanelState:
        """Return the state with a panel whose first series are those of its own."""
        added = len(panel.ids) - len(self.groups)
        groups = np.r_[self.groups, np.full(added, NO_GROUP)]
        origins = np.r_[self.last_origins, np.full(added, -NEVER)]
        state = replace(self, panel=panel, groups=groups, last_origins=origins)
        return state.with_groupings(self.totals.groupings.for_series(len(panel.ids)))

    def with_groupings(self, groupings: Groupings) -> PanelState:
        return replace(self, totals=replace(self.totals, groupings=groupings))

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
        kept = max(rows, lookback(self.settings.season) + self.horizon + self.gap, 3 * self.horizon)
        return replace(self, panel=self.panel.between(ends - kept, ends))

    def calibrated(self, windows: Windows) -> PanelState:
        """Return the state that is fitted to these windows. Those that have not ended are left for later."""
        ended = self.ended(windows)
        state = self.having_seen(ended)
        windows = ended.take(self.is_sampled(ended.series))
        # Each series' latest window is in round -1, the one before in -2, and so on.
        rounds = np.arange(len(windows)) - windows.series.searchsorted(windows.series, side="right")
        order = np.lexsort((id_hashes(self.panel.ids)[windows.series], rounds))[-KEPT_PATHS:]
        state = replace(state, paths=replace(self._paths(windows.take(order)), rounds=rounds[order])).refitted()
        if state.learned is None:
            raise ValueError(
                f"The panel has {counted(len(windows), 'complete path')} that the model was not trained on, too few "
                f"for a model of their errors: it needs {MIN_PATHS} with no missing truth. Add series or windows."
            )
        latest = totalled_origins(*np.unique(ended.origins, return_counts=True))
        return state.with_totals(state.past_sums(ended.take(np.isin(ended.origins, latest))))

    def ended(self, windows: Windows) -> Windows:
        """Return the windows that have forecasts, and whose last step is in."""
        return windows.take(windows.is_finite & (windows.origins + self.horizon <= self.panel.ends[windows.series]))

    def past_sums(self, windows: Windows) -> Sums:
        """Return the sums of these windows, which have ended."""
        for grouping in range(len(self.totals.groupings)):
            self.totals.groupings.check_known(grouping, windows.series, self.panel.ids)
        return self.knowing(*self.added_up(windows.take(self.is_added_up(windows.series)), None))

    def knowing(self, sums: Sums, members: Members) -> Sums:
        """Return the sums with as much of their members' truth as is in."""
        return self.totals.knowing(sums, members, self._truth_of(members.series, members.origins))

    def without_series(self) -> PanelState:
        """Return the state that has no series, keeps what it has learned, and learns no more."""
        nothing = np.zeros(0, dtype=int)
        groupings = replace(self.totals.groupings, codes=self.totals.groupings.codes[:0])
        return replace(
            self,
            settings=replace(self.settings, adaptive=False),
            panel=Panel.empty(self.panel.timeline),
            groups=nothing,
            last_origins=nothing,
            pending=(),
            totals=replace(self.totals, groupings=groupings, pending=()),
        )

    def without_totals(self) -> PanelState:
        """Return the state that adds up no series, and learns from none."""
        groupings = Groupings.of(None).for_series(len(self.panel.ids))
        return replace(self, totals=TotalsState.blank(groupings), sample_limit=-1)

    def with_totals(self, sums: Sums) -> PanelState:
        """Return the state whose totals are calibrated on these sums."""
        return replace(self, totals=self.totals.calibrated(sums, self._learned.step_correlation, self.settings.level))

    def added_up(self, windows: Windows, margins: Margins | None) -> tuple[Sums, Members]:
        """Return the sums of these windows, and the paths behind them. Their `margins` are found if not given."""
        sums = []
        moments = []
        lead = self.gap + (self.horizon + 1) // 2
        for rows in self._blocks(windows):
            paths = self._paths(windows.take(rows))
            own = self._learned.assess(paths).margins if margins is None else margins[rows]
            moments.append(Moments.of(own))
            membership = Membership.of(self.totals.groupings, paths.series, paths.origins)
            predictions = focused(paths.forecasts, self.focus)
            past = surprises(paths.history, self.settings.season, lead)
            sums.append(Sums.of(membership, predictions, own, moments[-1], past))
        means, deviations = map(np.concatenate, zip(*moments, strict=True))
        return Sums.merged(sums).in_order(), Members(windows.series, windows.origins, means, deviations)

    def settled(self, ends: Array) -> PanelState:
        """Return the state that has learned from the pending paths that end before these steps."""
        state = self
        pending = []
        for issued in self.pending:
            ended = issued.windows.origins + self.horizon <= ends[issued.windows.series]
            if ended.any():
                state = state._having_scored(issued.take(ended))
            if not ended.all():
                pending.append(issued.take(~ended))
        totals = self.totals.settled(ends, self.horizon, self._truth_of, self.settings.level)
        state = replace(state, pending=tuple(pending), totals=totals)
        is_due = state.paths is not None and state.n_new > REFIT_SHARE * len(state.paths)
        return state.refitted() if is_due else state

    def refitted(self) -> PanelState:
        """Return the state whose pools are fitted to the kept paths, if those are enough."""
        assert self.paths is not None
        paths = self.paths.take(np.flatnonzero(~np.isnan(self.paths.truth).all(axis=1)))
        moving = paths.take(~paths.is_idle)
        if moving.n_complete >= MIN_PATHS:
            paths = moving
        if paths.n_complete < MIN_PATHS or (self.inherited and not self.inherited.gives_way_to(len(paths))):
            return self
        record = None
        if self.learned is not None:
            record = self.learned.record.take(slice(-KEPT_PATHS, None))
        learned = PanelBank.fit(paths, self.settings, self.gap, self.focus, record)
        return replace(self, learned=learned, inherited=None, n_new=0)

    def round_of(self, windows: Windows, level: float) -> tuple[Round, RankedScores]:
        """Return these windows' regions, and the scores behind their radii."""
        margins = None
        if self.learned is not None:
            units, margins = Assessment.concatenate([self.learned.assess(paths) for paths in self._in_parts(windows)])
        if self.inherited:
            parts = [self.inherited.ellipsoids(paths, self.focus, level) for paths in self._in_parts(windows)]
            regions = EllipsoidBatch.concatenate(parts).stretched(stretch(self.offset))
            ranked = conformal_radius(self.scores, level)
            radii = np.full(len(windows), ranked * stretch(self.offset))
            scores = RankedScores.shared(self.scores, ranked, len(windows))
        else:
            radii, scores = self._radii(self.groups[windows.series], level)
            regions = units.stretched(radii)
        return Round(windows, regions, radii, margins, self.latest_round), scores

    def remembering(self, issued: Round) -> PanelState:
        """Return the state that will score these regions. One that is asked for twice is scored once."""
        if not self.settings.adaptive:
            return self
        series = issued.windows.series
        origins = issued.windows.origins
        asked = np.full(len(self.panel.ids), NEVER)
        asked[series] = origins
        kept = [each.take(each.windows.origins != asked[each.windows.series]) for each in self.pending]
        kept.append(issued.take(self.is_sampled(series) & (origins > self.last_origins[series])))
        return replace(self, pending=tuple(each for each in kept if len(each.windows)))

    def having_seen(self, windows: Windows) -> PanelState:
        origins = self.last_origins.copy()
        np.maximum.at(origins, windows.series, windows.origins)
        return replace(self, last_origins=origins)

    @property
    def _learned(self) -> PanelBank:
        assert self.learned is not None
        return self.learned

    def _paths(self, windows: Windows) -> Paths:
        return Paths.of(self.panel, windows, self.groups, self.settings.season, self.gap)

    def _in_parts(self, windows: Windows) -> Iterable[Paths]:
        """Yield a few paths at a time, so that their histories never exist together."""
        return (self._paths(windows.take(rows)) for rows in self._blocks(windows))

    def _blocks(self, windows: Windows) -> list[slice]:
        return blocks(len(windows), BLOCK_STEPS // self.horizon)

    def _truth_of(self, series: Array, origins: Array) -> Array:
        return focused(self.panel.around(series, origins, 0, self.horizon), self.focus)

    def _radii(self, groups: Array, level: float) -> tuple[Array, RankedScores]:
        """Return a radius for each row, from the tracker of its group."""
        names, codes = np.unique(groups, return_inverse=True)
        simulated = self._learned.simulated
        trackers = [self._learned.tracker(group) for group in names]
        radii = stretch(self.offset) * np.array([tracker.radius(simulated, level) for tracker in trackers])
        scores = [RankedScores.shared(*tracker.ranks(simulated, level), 1) for tracker in trackers]
        return radii[codes], RankedScores.concatenate(scores).take(codes)

    def _having_scored(self, ended: Round) -> PanelState:
        """Return the state that has learned from a round: its misses steer, and its paths are kept."""
        ended = ended.take(np.argsort(id_hashes(self.panel.ids)[ended.windows.series], kind="stable"))
        paths = replace(self._paths(ended.windows), rounds=np.full(len(ended.windows), self.latest_round + 1))
        truth = focused(paths.truth, self.focus)
        is_complete = ~np.isnan(truth).any(axis=1)
        is_missed = is_complete & ~ended.regions.contains(np.nan_to_num(truth))
        is_telling = is_missed | ~paths.is_idle
        delay = self.latest_round + 1 - ended.issued_at
        is_missed = is_missed[is_complete & is_telling]
        offset = offset_after_round(self.offset, is_missed, self.settings.level, delay, truth.shape[1])

        distances = np.where(is_complete, ended.regions.distance(np.nan_to_num(truth)) * ended.radii, np.nan)
        inherited = self.inherited
        if inherited is not None:
            inherited = inherited.having_scored(distances[is_complete & is_telling], self.settings.level)
        learned = self.learned
        if learned is not None and ended.margins is not None:
            issued_at = np.full(len(paths), ended.issued_at)
            record = Record(Outcomes(ended.margins, truth), distances, paths.groups, issued_at, paths.rounds)
            record = record.take(np.flatnonzero(is_telling)[:RECORDED_PATHS])
            learned = replace(learned, record=learned.record.joined(record))

        n_new = self.n_new + len(paths)
        paths = paths.take(ended.windows.is_finite)
        if self.paths is not None:
            paths = self.paths.joined(paths).take(slice(-KEPT_PATHS, None))
        state = self.having_seen(ended.windows)
        return replace(state, paths=paths, learned=learned, inherited=inherited, n_new=n_new, offset=offset)


def sample_limit(hashes: Array) -> int:
    """Return the largest hash of an id in the sample. A hash keeps the sample the same however series arrive."""
    if len(hashes) < SAMPLED_SERIES:
        return NEVER
    return int(np.partition(hashes, SAMPLED_SERIES - 1)[SAMPLED_SERIES - 1])


def holdout_clock(before: Panel, after: Panel) -> Array:
    """Return the `clock` of a backtest. Dated series move together; with whole numbers, each from its own end."""
    if after.timeline.is_dated:
        return np.zeros(len(after.ids), dtype=int)
    return -np.r_[before.ends, after.firsts[len(before.ids) :]]
