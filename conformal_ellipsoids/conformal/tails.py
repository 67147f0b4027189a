"""The score of a band: how far into its own tail the most extreme of its quantities lies."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..arguments import Array
from ..geometry.bands import BandClaim
from ..inputs.frames import LEAST_KNOWN

TAIL = 0.1  # a tail is measured by the mean of at most this share of the errors
TAIL_ROWS = 20  # and of at least this many, if that share has them
LEAST_TAIL = 0.02  # of the longer tail, so that a side with no errors yet keeps some room
SLACK = 1e-7  # in spreads; a truth that ties with an end must count as inside


@dataclass(frozen=True, eq=False)
class Tails:
    """Where each quantity's errors lie, in its spreads. At radius r a band is middle − r below to middle + r above."""

    middle: Array
    below: Array
    above: Array

    @classmethod
    def of(cls, errors: Array, claim: BandClaim, trust: float) -> Tails:
        """Measure errors (n, quantities). With less `trust`, the tails are made more alike and the middle nearer 0."""
        middle = trust * np.median(errors, axis=0)
        ordered = np.sort(errors - middle, axis=0)
        # The more values hold together, the further out each is cut, and there its tail must be compared.
        n, together = len(ordered), len(claim.groups) / (claim.groups.max() + 1)
        count = math.ceil(min(TAIL * n, max(TAIL * n / math.sqrt(together), TAIL_ROWS)))
        ordered = ordered.clip(*ordered[[count // 10, -1 - count // 10]])  # a glitch is no tail
        below, above = -ordered[:count].mean(axis=0), ordered[-count:].mean(axis=0)
        longer = np.maximum(np.maximum(below, above), 1e-6)
        below, above = np.maximum(below, LEAST_TAIL * longer), np.maximum(above, LEAST_TAIL * longer)
        mean = (below + above) / 2
        return cls(middle, mean + trust * (below - mean), mean + trust * (above - mean))

    def toward(self, other: Tails, weight: float) -> Tails:
        return Tails(
            self.middle + weight * (other.middle - self.middle),
            self.below + weight * (other.below - self.below),
            self.above + weight * (other.above - self.above),
        )

    def scores(self, errors: Array, claim: BandClaim) -> Array:
        """Return the least radius (n, groups) at which each group's band holds. NaN if too few errors are known."""
        high, low = (errors - self.middle) / self.above, (self.middle - errors) / self.below
        each = {"upper": high, "lower": low}[claim.side] if claim.side != "both" else np.maximum(high, low)
        order = np.argsort(claim.groups, kind="stable")
        starts = np.flatnonzero(np.diff(claim.groups[order], prepend=-1))
        scores = np.fmax.reduceat(each[:, order], starts, axis=1)
        if (unknown := np.isnan(each)).any():
            shares = np.add.reduceat(unknown[:, order], starts, axis=1, dtype=int) / np.diff(starts, append=len(order))
            scores[shares > 1 - LEAST_KNOWN] = np.nan
        return scores

    def offsets(self, radii: Array, spreads: Array, claim: BandClaim) -> tuple[Array, Array]:
        """Return the ends, less the centre, for radii (n, groups) and spreads (n, quantities)."""
        radii = (radii.clip(0) if claim.side == "both" else radii)[:, claim.groups]
        lower, upper = self.middle - radii * self.below, self.middle + radii * self.above
        return (lower - SLACK) * spreads, (upper + SLACK) * spreads


def trust_in(n_errors: float) -> float:
    """Return how far this many independent errors may be believed about skew and bias."""
    return n_errors / (n_errors + 100)
