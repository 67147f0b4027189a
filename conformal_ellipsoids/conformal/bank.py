"""The bank: outcomes that the error model had not seen, from which every claim is calibrated."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from ..arguments import Array
from ..geometry.claims import Quantities
from ..inputs.layout import Focus
from ..inputs.quantiles import LEVELS
from .margins import Margins
from .radius.replay import Schedule
from .support import tally

NO_GROUP = -1
LOWEST_SCORE = -8.0  # stands for minus infinity: a normal score is never this low
DRAWN_SHARE = 1 / 3  # lifts the coverage of dense counts beside sparse ones from 0.85 to 0.88
OUTLIER = 4.0  # in scores; a correlation is measured as if none lay further out


class SideScores(NamedTuple):
    """How far each outcome (n, d) lies out on either side. A side's end holds it from that radius on."""

    below: Array
    above: Array


@dataclass(frozen=True, eq=False)
class Outcomes:
    """The truth (n, d) of some rows or paths, NaN where unknown, with the margins that they were given."""

    margins: Margins
    truth: Array

    @classmethod
    def of_errors(cls, errors: Array, spreads: Array) -> Outcomes:
        """Return errors (n, d) as outcomes around 0, all with these spreads (1, d)."""
        return cls(Margins.symmetric(np.zeros(errors.shape), spreads), errors)

    @classmethod
    def concatenate(cls, parts: Sequence[Outcomes]) -> Outcomes:
        margins = Margins.concatenate([part.margins for part in parts])
        return cls(margins, np.concatenate([part.truth for part in parts]))

    def __len__(self) -> int:
        return len(self.truth)

    def __getitem__(self, key: Any) -> Outcomes:
        return Outcomes(self.margins[key], self.truth[key])

    def of_sums(self, weights: Array, diversification: Array) -> Outcomes:
        return Outcomes(self.margins.of_sums(weights, diversification), Quantities(weights).of(self.truth))

    def scores(self) -> Array:
        """Return a signed score for each value.

        A count, or a value on its floor, stands for a range of scores. One is drawn from that range, as in the
        randomised probability integral transform, so that right margins give standard normal scores.
        """
        lowest, highest = self._score_ranges()
        if lowest is highest:
            return highest
        shares = np.random.default_rng(0).random(self.truth.shape)
        drawn = ndtri(ndtr(lowest) + shares * (ndtr(highest) - ndtr(lowest)))
        return drawn.clip(lowest, highest)

    def error_quantiles(self) -> Array:
        """Return each target's quantiles (d, knots) of the errors, in their spreads."""
        return np.asarray(np.quantile(self.errors(), LEVELS, axis=0).T)

    def with_own_curves(self) -> Outcomes:
        """Return the outcomes whose curves are their own quantiles, so that their scores are standard normal."""
        return replace(self, margins=self.margins.with_curves(self.error_quantiles()))

    def errors(self) -> Array:
        """Return each value's error in its spreads, drawn from a range as its score is."""
        return self.margins.bent(self.scores()[..., None])[..., 0]

    def side_scores(self, is_joint: bool) -> SideScores:
        """Return the scores of both ends. A value that breaks a rule of its support is missed at any radius.

        A quantile needs the drawn score. A joint band needs only to hold, so the nearest of the range would do. But
        then the easy hits of sparse counts would pay for misses of the others, so it takes a score between the two.
        """
        lowest = highest = drawn = self.scores()
        if is_joint and self.margins.support.is_discrete:
            lowest, highest = self._score_ranges()
            lowest = np.where(lowest > LOWEST_SCORE, lowest + DRAWN_SHARE * (drawn - lowest), lowest)
            highest = highest + DRAWN_SHARE * (drawn - highest)
        support = self.margins.support
        _, is_negative, is_fractional = tally(self.truth)
        breaks_floor = is_negative & support.is_nonnegative
        breaks_wholeness = is_fractional & support.is_whole
        below = np.where(breaks_floor | breaks_wholeness, np.inf, -highest)
        return SideScores(below, np.where(breaks_wholeness, np.inf, lowest))

    def diversification(self, weights: Array) -> Array:
        """Return each weighted sum's deviation, as a share of the sum of its parts' deviations."""
        typical_spreads = np.exp(np.log(self.margins.spreads).mean(axis=0))
        errors = self.scores().clip(-OUTLIER, OUTLIER) * typical_spreads
        shares = (errors @ weights.T).std(axis=0) / (np.abs(weights) @ errors.std(axis=0) + 1e-300)
        return shares.clip(0.01, 1)

    def _score_ranges(self) -> tuple[Array, Array]:
        least, greatest = self.margins.support.cells(self.truth)
        highest = self.margins.scores(greatest)
        if not (least < greatest).any():
            return highest, highest
        lowest = np.where(np.isneginf(least), np.minimum(highest, LOWEST_SCORE), self.margins.scores(least))
        return lowest, highest


@dataclass(frozen=True, eq=False)
class Bank:
    """All that calibrates the claims of one error model.

    `held_out` sets each radius. `reference` makes every other choice, so that a rank stays exact. In time it holds
    simulated paths, which also top up a short `held_out`.
    """

    held_out: Outcomes
    groups: Array  # (n,): the user's group of each held-out outcome, or NO_GROUP
    reference: Outcomes
    n_errors: int  # how many errors were observed for the reference
    level: float  # at which the claims are steered
    schedule: Schedule | None  # None for exchangeable rows
    assurance: float | None = None

    def shrunk(self) -> Bank:
        return replace(self, held_out=replace(self.held_out, margins=self.held_out.margins.shrunk()))

    def project(self, keep: Array) -> Bank:
        return replace(self, held_out=self.held_out[:, keep], reference=self.reference[:, keep])


def focused(values: Array, focus: Focus | None) -> Array:
    """Return values (n, d) of the targets as those of what is calibrated: the focus, if there is one."""
    if focus is None:
        return values
    return focus.apply(values)
