"""The score of a joint band: how far into its own tail the most extreme of its quantities lies."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..arguments import Array
from ..geometry.claims import Claim
from ..inputs.frames import LEAST_KNOWN
from .bank import SideScores

TAIL = 0.1  # a tail is measured by the mean of at most this share of the scores
TAIL_ROWS = 20  # and of at least this many, if that share has them
LEAST_TAIL = 0.02  # of the longer tail, so that a side with no errors yet keeps some room
LUCK = 1.5  # two measures of a tail differ by chance up to this factor
HALF_TRUST = 100  # errors; their skew is then known to about the size that it usually has


@dataclass(frozen=True, eq=False)
class Tails:
    """Where each quantity's scores lie. At radius r a band runs from middle − r below to middle + r above."""

    middle: Array
    below: Array
    above: Array

    @classmethod
    def of(cls, scores: Array, claim: Claim, trust: float, observed: Array | None = None) -> Tails:
        """Measure scores (n, quantities). If those are simulated, enough `observed` ones overrule a gross error.

        With less `trust` the middle is nearer 0, and each tail nearer that of all quantities: one that has been
        short by luck would otherwise take most of the misses.
        """
        middle = trust * np.median(scores, axis=0)
        lengths = _tail_lengths(scores - middle, claim)
        if observed is not None and len(observed) >= HALF_TRUST:
            seen = _tail_lengths(observed - middle, claim)
            lengths = lengths.clip(seen / LUCK, seen * LUCK)
        pooled = lengths.mean(axis=1, keepdims=True).clip(lengths / LUCK, lengths * LUCK)
        below, above = pooled + trust * (lengths - pooled)
        return cls(middle, below, above)

    def radii(self, scores: SideScores, claim: Claim) -> Array:
        """Return the least radius (n, groups) at which each group's band holds. NaN if too few scores are known."""
        each = np.full(scores.above.shape, -np.inf)
        if claim.side != "lower":
            each = np.maximum(each, (scores.above - self.middle) / self.above)
        if claim.side != "upper":
            each = np.maximum(each, (scores.below + self.middle) / self.below)
        order = np.argsort(claim.groups, kind="stable")
        starts = np.flatnonzero(np.diff(claim.groups[order], prepend=-1))
        radii = np.fmax.reduceat(each[:, order], starts, axis=1)
        if (unknown := np.isnan(each)).any():
            n_unknown = np.add.reduceat(unknown[:, order], starts, axis=1, dtype=int)
            radii[n_unknown / np.diff(starts, append=len(order)) > 1 - LEAST_KNOWN] = np.nan
        return radii

    def ends(self, radii: Array, claim: Claim) -> Array:
        """Return the scores (n, quantities, 2) of the lower and upper ends, at radii (n, groups)."""
        if claim.side == "both":
            radii = radii.clip(0)
        radii = radii[:, claim.groups]
        return np.stack([self.middle - radii * self.below, self.middle + radii * self.above], axis=2)


def _tail_lengths(scores: Array, claim: Claim) -> Array:
    """Return how far (2, quantities) the scores' tails lie below 0 and above it."""
    ordered = np.sort(scores, axis=0)
    # The more values hold together, the further out each is cut, and there its tail must be compared.
    n = len(ordered)
    together = len(claim.groups) / (claim.groups.max() + 1)
    count = math.ceil(min(TAIL * n, max(TAIL * n / math.sqrt(together), TAIL_ROWS)))
    ordered = ordered.clip(*ordered[[count // 3, -1 - count // 3]])  # a glitch is no tail
    lengths = np.array([-ordered[:count].mean(axis=0), ordered[-count:].mean(axis=0)])
    return lengths.clip(LEAST_TAIL * lengths.max(axis=0).clip(1e-6))


def trust_in(n_errors: float) -> float:
    """Return how far this many independent errors may be believed about skew and bias."""
    return n_errors / (n_errors + HALF_TRUST)
