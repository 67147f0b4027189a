"""Calibrate a claim on a bank: the scores of its ends, by a rank for exchangeable rows and by a tracker in time."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..arguments import Array
from ..geometry.claims import Claim
from .bank import Bank, SideScores
from .partial import level_for_parts
from .radius.rank import conformal_rank, ranked_score, scores_needed
from .radius.replay import Schedule, replay
from .radius.tracker import MAX_LOG_RADIUS
from .tails import Tails, trust_in

SLACK = 1e-7  # in scores; a truth that ties with an end must count as inside


@dataclass(frozen=True, eq=False)
class QuantileScores:
    """The calibrated scores of each quantity's quantiles. Both ends of a pointwise band are such quantiles."""

    bank: Bank
    levels: Array

    def at(self, group: int, times: Array) -> Array:
        """Return the scores (times, quantities, levels) for rows of this group, issued at these increasing times."""
        members = group_members(self.bank.groups, self.bank.schedule, self.bank.level, group)
        scores = SideScores(*(side[members] for side in self._scores))
        is_upper = self.levels >= 0.5
        if self.bank.schedule is None:
            found = self._ranked(scores)[None]
        else:
            found = self._tracked(scores, self.bank.schedule.take(members), times)
        return found + np.where(is_upper, SLACK, -SLACK)

    @cached_property
    def _scores(self) -> SideScores:
        return self.bank.held_out.side_scores(is_joint=False)

    @cached_property
    def _simulated(self) -> Array:
        return np.arcsinh(self.bank.reference.scores())

    def _ranked(self, scores: SideScores) -> Array:
        assurance = tail_assurance(self.bank)
        found = np.empty((scores.above.shape[1], len(self.levels)))
        for quantity, is_known in enumerate(~np.isnan(scores.above.T)):
            below, above = (np.sort(side[is_known, quantity]) for side in scores)
            for position, level in enumerate(self.levels):
                if level >= 0.5:
                    found[quantity, position] = ranked_score(above, level, assurance)
                else:
                    found[quantity, position] = -ranked_score(below, complement(level), assurance)
        return found

    def _tracked(self, scores: SideScores, schedule: Schedule, times: Array) -> Array:
        """Each side has a tracker for the one-sided band and for the two-sided. Other levels follow those."""
        level = self.bank.level
        steered = np.unique([max(level, complement(level)), tail_level(level)])
        is_upper = self.levels >= 0.5

        def side(scores: Array, simulated: Array, levels: Array) -> list[Array]:
            radii, plain = replay(np.arcsinh(scores), simulated, schedule, times, steered, np.r_[steered, levels])
            return [radii, *np.split(plain, [len(steered)], axis=2)]

        low_radii, low_anchors, lows = side(scores.below, -self._simulated, complement(self.levels[~is_upper]))
        high_radii, high_anchors, highs = side(scores.above, self._simulated, self.levels[is_upper])
        plain = np.empty((*lows.shape[:2], len(self.levels)))
        plain[..., ~is_upper] = -lows
        plain[..., is_upper] = highs

        # Trackers that have crossed give way outward, so that none covers less than it has learned to.
        middle = (high_radii[..., :1] - low_radii[..., :1]) / 2
        high_radii = np.maximum.accumulate(np.maximum(high_radii, middle), axis=2)
        low_radii = np.maximum.accumulate(np.maximum(low_radii, -middle), axis=2)
        anchors = np.concatenate([-low_anchors[..., ::-1], high_anchors], axis=2)
        radii = np.concatenate([-low_radii[..., ::-1], high_radii], axis=2)
        anchor_levels = np.r_[complement(steered)[::-1], steered]
        return _sinh(_through_anchors(self.levels, plain, anchor_levels, anchors, radii))


@dataclass(frozen=True, eq=False)
class BandScores:
    """The calibrated scores of the ends of a band whose values hold together: one radius for each of its groups."""

    bank: Bank
    claim: Claim

    def at(self, group: int, times: Array) -> Array:
        """Return the scores (times, quantities, 2) for rows of this group, issued at these increasing times."""
        members = group_members(self.bank.groups, self.bank.schedule, self.bank.level, group)
        if self.bank.schedule is None:
            radii = np.array([[self._ranked(column) for column in self._radii[members].T]])
        else:
            radii = self._tracked(self._radii[members], self.bank.schedule.take(members), times)
        return self._tails.ends(radii, self.claim) + np.array([-SLACK, SLACK])

    @cached_property
    def _tails(self) -> Tails:
        bank = self.bank
        observed = None
        if bank.schedule is not None:  # for an exact rank, the held-out rows may choose nothing
            observed = bank.held_out[bank.schedule.is_fitted].scores()
            observed = observed[~np.isnan(observed).any(axis=1)]
        return Tails.of(bank.reference.scores(), self.claim, trust_in(bank.n_errors), observed)

    @cached_property
    def _radii(self) -> Array:
        return self._tails.radii(self.bank.held_out.side_scores(is_joint=True), self.claim)

    def _raised(self, level: float) -> float:
        """Return the level at which partly known outcomes must hold."""
        truth = self.bank.held_out.truth
        schedule = self.bank.schedule
        if not self.claim.is_joint:
            return level
        return level_for_parts(level, truth if schedule is None else truth[schedule.is_fitted])

    def _ranked(self, radii: Array) -> float:
        radii = np.sort(radii[~np.isnan(radii)])
        promised = ranked_score(radii, self.claim.level, self.bank.assurance)
        # The allowance for unknown values is an extra, which few scores may be unable to rank.
        raised_rank = conformal_rank(len(radii), self._raised(self.claim.level), self.bank.assurance)
        return float(max(promised, radii[min(raised_rank, len(radii)) - 1]))

    def _tracked(self, radii: Array, schedule: Schedule, times: Array) -> Array:
        """The calibrated level has the tracker. Another level keeps its steering, so that bands nest."""
        simulated = self._tails.radii(self.bank.reference.side_scores(is_joint=True), self.claim)
        levels = np.array([self._raised(self.bank.level), self._raised(self.claim.level)])
        schedule = replace(schedule, patience=1)  # no model tells how its values move together
        steered, plain = replay(np.arcsinh(radii), np.arcsinh(simulated), schedule, times, levels[:1], levels)
        return _sinh(steered[..., 0] + (plain[..., 1] - plain[..., 0]))


def quantile_levels(bank: Bank, claim: Claim) -> Array | None:
    """Return the levels of the quantiles that are a band's lower and upper ends, or None if it has none.

    A pointwise band has equal tails, unless the rows are too few to rank each tail for itself.
    """
    level = tail_level(claim.level) if claim.side == "both" else claim.level
    if claim.is_joint or level <= 0.5:
        return None
    if bank.schedule is None:
        is_known = ~np.isnan(claim.quantities.of(bank.held_out.truth))
        fewest = min(is_known[bank.groups == group].sum(axis=0).min() for group in np.unique(bank.groups))
        if fewest < scores_needed(level, tail_assurance(bank)):
            return None
    return np.array([complement(level), level])


def group_members(groups: Array, schedule: Schedule | None, level: float, group: int) -> Array:
    """Return which held-out outcomes calibrate a row of this group. In time, a small group uses them all."""
    is_member = groups == group
    if schedule is None:
        return is_member
    if group >= 0 and is_member[schedule.is_fitted].sum() >= 2 * scores_needed(level):
        return is_member
    return np.ones(len(is_member), dtype=bool)


def without_ranks(bank: Bank) -> Bank:
    """Return the bank with a modelled tail at every level, and no guarantee: as scenarios need it."""
    if bank.schedule is not None:
        return bank
    return replace(bank, schedule=Schedule.at_once(len(bank.held_out)))


def tail_level(level: float) -> float:
    """Return the level of each end of a band with equal tails."""
    return round((1 + level) / 2, 14)


def tail_assurance(bank: Bank) -> float | None:
    """Return the assurance that each end needs, for both to have the bank's (Bonferroni)."""
    return bank.assurance and tail_level(bank.assurance)


def complement(level: Any) -> Any:
    """Return 1 − level, without the rounding error that would change a rank."""
    return np.round(1 - np.asarray(level), 14)[()]


def _through_anchors(levels: Array, plain: Array, anchor_levels: Array, anchors: Array, radii: Array) -> Array:
    """Move the `plain` quantiles (..., levels) so that those at the anchor levels go from `anchors` to `radii`.

    Between two anchors they are stretched, and beyond the last they are shifted. So they never cross, and none depends
    on which other levels were asked for.
    """
    moved = np.empty(plain.shape)
    for position, level in enumerate(levels):
        right = min(anchor_levels.searchsorted(level), len(anchor_levels) - 1)
        beyond = plain[..., position] - anchors[..., right]
        if not anchor_levels[0] < level < anchor_levels[right]:
            moved[..., position] = radii[..., right] + beyond
            continue
        left = right - 1
        share = (beyond / (anchors[..., left] - anchors[..., right] - 1e-300)).clip(0, 1)
        moved[..., position] = radii[..., right] + share * (radii[..., left] - radii[..., right])
    return moved


def _sinh(radii: Array) -> Array:
    """Trackers work on arcsinh(score), in which a step far out is a factor, as it is for the ellipsoid's radius."""
    return np.sinh(radii.clip(-MAX_LOG_RADIUS, MAX_LOG_RADIUS))
