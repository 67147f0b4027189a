"""The totals of a panel, as a value: what they have learned, and which of them await their truth."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...arguments import Array
from ...geometry.batch import EllipsoidBatch
from ...geometry.scores import RankedScores
from ...inputs.groupings import Groupings
from ..bank import Outcomes
from ..distribution import CalibratedDistribution
from ..margins import Margins
from ..radius.tracker import offset_after_round, stretch
from ..record import Record
from .bank import Errors, TotalsBank, TotalsRecord, complete_distances, corrected, hindcast
from .sums import Membership, Moments, Sums

KEPT_TOTALS = 5000  # in the record, for each grouping
TOTALLED_ORIGINS = 48  # four half lives of the totals' memory


def totalled_origins(origins: Array, counts: Array) -> Array:
    """Return the latest of these sorted origins at which most series were forecast."""
    return np.asarray(origins[counts >= counts.max() / 2][-TOTALLED_ORIGINS:])


class Members(NamedTuple):
    """The paths behind some totals."""

    series: Array
    origins: Array
    means: Array
    deviations: Array

    def take(self, rows: Array) -> Members:
        return Members(*(part[rows] for part in self))

    def have_ended(self, ends: Array, horizon: int) -> bool:
        """Return whether the paths are complete. A series that lags a whole path behind is taken to have left."""
        reached = ends[self.series] - self.origins
        return bool(reached.min() >= horizon or np.median(reached) >= 2 * horizon)


class IssuedTotals(NamedTuple):
    """The totals of one grouping in one round."""

    sums: Sums
    ellipsoids: EllipsoidBatch
    units: EllipsoidBatch  # of radius 1
    radii: Array  # at the calibrated level
    scores: RankedScores
    distribution: CalibratedDistribution


@dataclass(frozen=True, eq=False)
class PendingTotals:
    """Totals from one origin whose paths have not ended."""

    members: Members
    sums: Sums
    margins: Margins
    regions: EllipsoidBatch
    radii: Array
    issued_at: int

    @property
    def origin(self) -> int:
        return int(self.members.origins[0])


@dataclass(frozen=True, eq=False)
class TotalsState:
    """Time is counted in rounds, one for each origin whose truth is in."""

    groupings: Groupings
    offsets: Array  # (groupings,): which steer the ellipsoids
    record: TotalsRecord | None = None
    pending: tuple[PendingTotals, ...] = ()
    last_origin: int = -(2**62)  # that was learned from

    @classmethod
    def blank(cls, groupings: Groupings) -> TotalsState:
        return cls(groupings, np.zeros(len(groupings)))

    @property
    def now(self) -> int:
        return -1 if self.record is None else int(self.record.issued.known_at[-1])

    def calibrated(self, sums: Sums, series_correlation: Array, level: float) -> TotalsState:
        """Return the state that has learned from these totals, whose truth is in."""
        origins = sums.keys["origin"].to_numpy()
        record = hindcast(sums, np.unique(origins, return_inverse=True)[1], series_correlation, level)
        return replace(self, record=_latest(record), last_origin=int(origins.max()))

    def issue(self, sums: Sums, series_correlation: Array, level: float, asked: float) -> dict[int, IssuedTotals]:
        """Return the totals of each grouping at the level `asked`."""
        issued = {}
        for grouping, rows in sums.keys.groupby("grouping").indices.items():
            own = sums.take(rows)
            record = self._record_of(grouping)
            margins = corrected(own, _errors(record, sums.means.shape[1]))
            bank = TotalsBank(record, series_correlation, level, self.now)
            tracker = bank.tracker()
            steering = stretch(self.offsets[grouping])
            issued[grouping] = IssuedTotals(
                own,
                bank.units(margins).stretched(steering * tracker.radius(bank.simulated, asked)),
                bank.units(margins),
                np.full(len(own), steering * tracker.radius(bank.simulated)),
                RankedScores.shared(*tracker.ranks(bank.simulated, asked), len(own)),
                CalibratedDistribution.of(bank, margins, self.now, -1),
            )
        return issued

    def remembering(self, issued: dict[int, IssuedTotals], members: Members) -> TotalsState:
        """Return the state that will score these totals. Those that are asked for twice are scored once."""
        origins, counts = np.unique(members.origins, return_counts=True)
        origin = int(origins[counts.argmax()])  # series that are out of step with the rest teach no total
        if origin <= self.last_origin:
            return self
        sums = Sums.merged([each.sums for each in issued.values()])
        margins = Margins.concatenate([each.distribution.margins for each in issued.values()])
        radii = np.concatenate([each.radii for each in issued.values()])
        regions = EllipsoidBatch.concatenate([each.units for each in issued.values()]).stretched(radii)
        rows = np.flatnonzero(sums.keys["origin"] == origin)
        new = PendingTotals(
            members.take(members.origins == origin),
            sums.take(rows),
            margins[rows],
            regions.take(rows).compacted(),
            radii[rows],
            self.now,
        )
        others = [each for each in self.pending if each.origin != origin]
        return replace(self, pending=tuple(sorted([*others, new], key=lambda each: each.origin)))

    def settled(
        self, ends: Array, horizon: int, truth_of: Callable[[Array, Array], Array], level: float
    ) -> TotalsState:
        """Return the state that has learned from the totals whose series have reached these steps."""
        state = self
        pending = []
        for each in self.pending:
            if each.members.have_ended(ends, horizon):
                truth = truth_of(each.members.series, each.members.origins)
                state = state.having_scored(replace(each, sums=self.knowing(each.sums, each.members, truth)), level)
            else:
                pending.append(each)
        return replace(state, pending=tuple(pending))

    def knowing(self, sums: Sums, members: Members, truth: Array) -> Sums:
        """Return the sums with the truth of their members' paths."""
        membership = Membership.of(self.groupings, members.series, members.origins)
        return sums.knowing(membership, Moments(members.means, members.deviations), truth)

    def having_scored(self, ended: PendingTotals, level: float) -> TotalsState:
        """Return the state that has learned from totals whose sums hold their truth."""
        sums = ended.sums
        errors = Errors.of(sums, np.full(len(sums), self.now + 1))
        distances = complete_distances(ended.regions, sums.truth)

        offsets = self.offsets.copy()
        d = sums.means.shape[1]
        for grouping in np.unique(errors.groupings):
            is_missed = distances[(errors.groupings == grouping) & ~np.isnan(distances)] > 1
            delay = self.now + 1 - ended.issued_at
            offsets[grouping] = offset_after_round(float(offsets[grouping]), is_missed, level, delay, d)

        issued_at = np.full(len(sums), ended.issued_at)
        outcomes = Outcomes(ended.margins, sums.truth)
        issued = Record(outcomes, distances * ended.radii, errors.groupings, issued_at, errors.rounds)
        new = TotalsRecord(issued, errors.labels, errors.values).take(errors.known)
        record = self.record
        if len(new.labels):
            record = _latest(new if record is None else record.joined(new))
        return replace(self, offsets=offsets, record=record, last_origin=max(self.last_origin, ended.origin))

    def _record_of(self, grouping: int) -> TotalsRecord | None:
        if self.record is None or not (is_own := self.record.issued.groups == grouping).any():
            return None
        return self.record.take(is_own)


def _errors(record: TotalsRecord | None, d: int) -> Errors:
    if record is None:
        nothing = np.zeros(0, dtype=int)
        return Errors(np.zeros((0, d)), nothing, nothing, nothing)
    return Errors(record.errors, record.issued.groups, record.labels, record.issued.known_at)


def _latest(record: TotalsRecord | None) -> TotalsRecord | None:
    if record is None or len(record.labels) <= KEPT_TOTALS:
        return record
    age = pd.Series(record.labels).groupby(record.issued.groups).cumcount(ascending=False)
    return record.take(np.asarray(age < KEPT_TOTALS))
