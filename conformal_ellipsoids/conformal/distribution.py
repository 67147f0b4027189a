"""Bands, quantiles and scenarios of some rows, from their margins and the banks that calibrate them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from ..arguments import Array
from ..caution import CoverageWarning, warn
from ..geometry.batch import BLOCK_NUMBERS, EllipsoidBatch
from ..geometry.claims import Claim, Quantities
from ..threads import blocks, serial_blas
from .bank import Bank
from .claims import BandScores, QuantileScores, complement, quantile_levels, tail_level, without_ranks
from .coupling import Coupling
from .margins import Margins
from .radius.rank import scores_needed
from .scenarios import GRID_LEVELS, draw_scenarios


class BankSource(Protocol):
    """Builds a bank when a claim is made, so that regions which are asked nothing cost nothing."""

    def bank(self) -> Bank: ...


@dataclass(frozen=True, eq=False)
class CalibratedDistribution:
    """Row i has margins[i], and is calibrated by the bank of sources[which[i]] as it stood at times[i]."""

    margins: Margins
    sources: tuple[BankSource, ...]
    which: Array
    times: Array
    groups: Array  # the user's; -1 for none
    columns: Array | None = None  # the banks' targets that the margins have; None for all
    coupling: Coupling | None = None  # between the rows' scenarios

    @classmethod
    def of(
        cls, source: BankSource, margins: Margins, times: Array | int, groups: Array | int
    ) -> CalibratedDistribution:
        n = len(margins)
        return cls(margins, (source,), np.zeros(n, dtype=int), np.broadcast_to(times, n), np.broadcast_to(groups, n))

    @classmethod
    def concatenate(cls, parts: Sequence[CalibratedDistribution]) -> CalibratedDistribution:
        """Join distributions that have one source each. Those with the same source share its work."""
        sources = {part.sources[0]: None for part in parts}
        numbers = {source: number for number, source in enumerate(sources)}
        return cls(
            Margins.concatenate([part.margins for part in parts]),
            tuple(sources),
            np.concatenate([part.which + numbers[part.sources[0]] for part in parts]),
            np.concatenate([part.times for part in parts]),
            np.concatenate([part.groups for part in parts]),
        )

    def take(self, rows: Array | slice) -> CalibratedDistribution:
        return replace(
            self,
            margins=self.margins[rows],
            which=self.which[rows],
            times=self.times[rows],
            groups=self.groups[rows],
            coupling=self.coupling and self.coupling.take(rows),
        )

    def project(self, keep: Array) -> CalibratedDistribution:
        columns = keep if self.columns is None else self.columns[keep]
        return replace(self, margins=self.margins[:, keep], columns=columns)

    def band(self, claim: Claim, limits: Array | None) -> tuple[Array, Array]:
        """Return the lower and upper ends, each (n, quantities)."""
        of_targets = replace(claim, quantities=Quantities())
        tail_warning = _TailWarning()

        def calibrated(bank: Bank) -> QuantileScores | BandScores:
            levels = quantile_levels(bank, of_targets)
            tail_warning.check(bank, claim.level if levels is None else levels[1])
            return BandScores(bank, of_targets) if levels is None else QuantileScores(bank, levels)

        ends = self._values(claim.quantities, calibrated, np.array([False, True]), limits, is_joint=claim.is_joint)
        floor, ceiling = claim.quantities.limits(limits)
        if claim.side == "upper":
            ends[..., 0] = np.maximum(floor, self._floor(claim.quantities)).clip(max=ceiling)
        if claim.side == "lower":
            ends[..., 1] = ceiling
        return ends[..., 0], ends[..., 1]

    def quantiles(self, quantities: Quantities, levels: Array, limits: Array | None) -> Array:
        """Return (n, quantities, levels)."""
        tail_warning = _TailWarning()

        def calibrated(bank: Bank) -> QuantileScores:
            tail_warning.check(bank, max(levels.max(), complement(levels.min())))
            return QuantileScores(bank, levels)

        return self._values(quantities, calibrated, levels >= 0.5, limits)

    def scenarios(self, ellipsoids: EllipsoidBatch, count: int, rng: np.random.Generator) -> Array:
        """Return draws (n, d, count). The quantiles give their margins, and the `ellipsoids` their dependence."""

        def calibrated(bank: Bank) -> QuantileScores:
            return QuantileScores(without_ranks(bank), GRID_LEVELS)

        quantiles = self._values(Quantities(), calibrated, GRID_LEVELS >= 0.5, None, snaps=False)
        with serial_blas():
            return draw_scenarios(quantiles, self.margins.support, ellipsoids, self.coupling, count, rng)

    def _values(
        self,
        quantities: Quantities,
        calibrated: Callable[[Bank], QuantileScores | BandScores],
        is_upper: Array,
        limits: Array | None,
        snaps: bool = True,
        is_joint: bool = False,
    ) -> Array:
        """Return the values (n, quantities, ends) at the scores that each bank gives, within support and limits."""
        weights = quantities.weights
        n, d = self.margins.center.shape
        values = np.empty((n, d if weights is None else len(weights), len(is_upper)))
        with serial_blas():
            for bank, rows in self._banks():
                if weights is not None:
                    diversification = bank.reference.diversification(weights)
                    held_out = bank.held_out.of_sums(weights, diversification)
                    bank = replace(bank, held_out=held_out, reference=bank.reference.of_sums(weights, diversification))
                for block, scores in self._scores(calibrated(bank.shrunk() if is_joint else bank), rows):
                    margins = self.margins[block]
                    if weights is not None:
                        margins = margins.of_sums(weights, diversification)
                    if is_joint:
                        margins = margins.shrunk()
                    found = _holding_rest(margins.values(scores), margins.support.resting_value, is_upper)
                    values[block] = margins.support.snap(found) if snaps else found
        if limits is not None:
            floor, ceiling = quantities.limits(limits)
            values.clip(np.asarray(floor)[:, None], np.asarray(ceiling)[:, None], out=values)
        if quantities.running_steps:
            _keep_rising(values, self._is_rising(quantities, limits), is_upper)
        return values

    def _banks(self) -> Iterator[tuple[Bank, Array]]:
        """Yield each bank with the rows that it serves."""
        for number in np.unique(self.which):
            bank = self.sources[number].bank()
            if self.columns is not None:
                bank = bank.project(self.columns)
            yield bank, np.flatnonzero(self.which == number)

    def _scores(self, calibrated: QuantileScores | BandScores, rows: Array) -> Iterator[tuple[Array, Array]]:
        """Yield a few of these rows at a time, with their scores (rows or 1, quantities, ends)."""
        for group in np.unique(self.groups[rows]):
            members = rows[self.groups[rows] == group]
            times, positions = np.unique(self.times[members], return_inverse=True)
            scores = calibrated.at(group, times)
            for block in blocks(len(members), BLOCK_NUMBERS // (8 * scores[0].size)):
                yield members[block], scores if len(scores) == 1 else scores[positions[block]]

    def _floor(self, quantities: Quantities) -> Array:
        support = self.margins.support
        return (support if quantities.weights is None else support.of_sums(quantities.weights)).floor

    def _is_rising(self, running: Quantities, limits: Array | None) -> Array:
        """Return which running totals (n, series) add nothing negative at any step."""
        assert running.weights is not None
        by_step = running.weights.reshape(running.running_steps, -1, running.weights.shape[1])
        increments = Quantities(np.diff(by_step, axis=0, prepend=0).reshape(running.weights.shape))
        floors = np.maximum(self._floor(increments), increments.limits(limits)[0])
        return np.asarray((floors.reshape(len(floors), *by_step.shape[:2]) >= 0).all(axis=1))


def _holding_rest(values: Array, resting_value: Array, is_upper: Array) -> Array:
    """Widen the ends (n, quantities, ends) to hold the value at which a series more likely than not stays."""
    if np.isnan(resting_value).all():
        return values
    rest = resting_value[..., None]
    return np.where(is_upper, np.fmax(values, rest), np.fmin(values, rest))


def _keep_rising(values: Array, is_rising: Array, is_upper: Array) -> None:
    """Widen the ends of running totals, in place, until none falls from a step to the next."""
    paths = values.reshape(len(values), values.shape[1] // is_rising.shape[1], is_rising.shape[1], len(is_upper))
    raised = np.maximum.accumulate(paths, axis=1)
    lowered = np.minimum.accumulate(paths[:, ::-1], axis=1)[:, ::-1]
    np.copyto(paths, np.where(is_upper, raised, lowered), where=is_rising[:, None, :, None])


class _TailWarning:
    """Warns if a level is too rare to rank. It judges the first bank alone, which has the fewest errors."""

    is_done = False

    def check(self, bank: Bank, level: float) -> None:
        """The calibrated level was judged when the regions were issued, so only a rarer one is named."""
        if not self.is_done and bank.schedule is not None and level > tail_level(bank.level):
            warn_of_modelled_tail(bank.n_errors, float(level))
        self.is_done = True


def warn_of_modelled_tail(n_errors: int, level: float) -> None:
    if n_errors < scores_needed(level):
        warn(
            CoverageWarning,
            f"A tail of {1 - level:.2g} is beyond what {n_errors:,} stored errors can rank, so it rests on a model of "
            f"their tail. From {scores_needed(level):,} errors on it is backed by data.",
        )
