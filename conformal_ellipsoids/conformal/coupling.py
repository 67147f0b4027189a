"""Shocks that rows share, so that the scenarios of a group add up to a total of the right width."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from ..arguments import Array
from .models.pool.shared import sum_variance

PILOT_DRAWS = 400  # by which a total's deviation is measured, to about 4%
ROUNDS_A_GROUPING = 8
MAX_CORRELATION = 0.98
MIN_GAIN = -3.0  # below 0, a total undoes what its smaller totals share; the limit stops those that contradict them


@dataclass(frozen=True, eq=False)
class Coupling:
    """Each row belongs to one total in each grouping, and groupings may nest or cross."""

    owners: Array  # (n, groupings): a position among the totals; -1 for none
    correlations: Array  # (totals,): between a total's rows
    shifts: Array  # (totals,): of its rows' means, in their deviations

    def take(self, rows: Array | slice) -> Coupling:
        return replace(self, owners=self.owners[rows])

    def coupled(self, shocks: Array, sizes: Array) -> None:
        """Give independent `shocks` (n, draws) those correlations, in place, for rows with deviations of `sizes`.

        Each total's shock is a weighted sum of its rows' own. Some of it is added to each row, or taken away if their
        errors cancel, and the amounts are found by iterative scaling. Each row keeps a deviation of 1.
        """
        totals = _Totals(self.owners, sizes / sizes.max() + 1e-150, len(self.correlations))
        loadings = totals.loadings(self._gains(totals))
        shared = totals.matrix(totals.directions).T.astype(np.float32) @ shocks
        shocks += totals.matrix(loadings).astype(np.float32) @ shared
        shocks /= totals.row_deviations(loadings).astype(np.float32)[:, None]

    def row_shifts(self, sizes: Array) -> Array:
        """Return a shift for each row, in its deviations, with which the totals have about theirs."""
        totals = _Totals(self.owners, sizes / sizes.max() + 1e-150, len(self.correlations))
        shifts = np.zeros(len(sizes))
        for _ in range(ROUNDS_A_GROUPING):
            for owners in self.owners.T[::-1]:
                lacking = self.shifts - totals.added(shifts[:, None] * totals.sizes) / totals.size_sums
                shifts += np.where(owners >= 0, lacking[owners], 0)
        return shifts

    def _gains(self, totals: _Totals) -> Array:
        """Return the factor by which each total's own shock is to grow."""
        together = totals.size_sums**2
        wanted = sum_variance(self.correlations.clip(-MAX_CORRELATION, MAX_CORRELATION), totals.variances, together)
        is_free = together > 1.01 * totals.variances  # a total of one row has nothing to share
        cancels = is_free & (self.correlations < 0)
        pilot = np.random.default_rng(0).standard_normal((len(self.owners), PILOT_DRAWS), dtype=np.float32)
        shared = totals.matrix(totals.directions).T @ pilot
        noise = (shared**2).mean(axis=1) + 1e-300

        def odds(variances: Array) -> Array:
            return np.where(is_free, variances / np.maximum(together - variances, 1e-3 * together), 1)

        gains = np.ones(len(wanted))
        n_groupings = self.owners.shape[1]
        for _ in range(ROUNDS_A_GROUPING * n_groupings):
            loadings = totals.loadings(gains)
            weights = totals.matrix(totals.sizes / totals.row_deviations(loadings)[:, None]).T
            sums = weights.astype(np.float32) @ pilot + (weights @ totals.matrix(loadings)) @ shared
            variances = (sums**2).mean(axis=1) / noise + 1e-300
            ratios = odds(wanted) / odds(variances)
            scaled = (gains * ratios ** (0.5 / np.sqrt(n_groupings))).clip(0.01, 1e4)
            # Nested totals that each took their shock away would overshoot 0, so these steps heed its sign.
            slopes = (sums * shared).mean(axis=1) / noise
            lacking = np.sqrt((wanted - variances + slopes**2).clip(min=0)) - slopes
            stepped = gains + lacking / np.sqrt(totals.variances) / n_groupings
            gains = np.where(cancels, stepped.clip(MIN_GAIN, 1e4), scaled)
        return gains


class _Totals:
    """Arithmetic on values (n, groupings): one for each row in each of its totals."""

    def __init__(self, owners: Array, sizes: Array, n_totals: int) -> None:
        self.owners = owners.clip(0)
        self.n_totals = n_totals
        self.is_member = owners >= 0
        self.sizes = sizes[:, None] * self.is_member
        self.size_sums = self.added(self.sizes) + 1e-150
        self.variances = self.added(self.sizes**2) + 1e-300
        self.directions = self.sizes / np.sqrt(self.variances)[self.owners]
        self.overlaps = {pair: self._overlap(*pair) for pair in np.ndindex(owners.shape[1], owners.shape[1])}

    def added(self, values: Array) -> Array:
        return np.bincount(self.owners.ravel(), values.ravel(), self.n_totals)

    def matrix(self, values: Array) -> sparse.csr_array:
        n, n_groupings = values.shape
        edges = n_groupings * np.arange(n + 1)
        return sparse.csr_array((values.ravel(), self.owners.ravel(), edges), shape=(n, self.n_totals))

    def loadings(self, gains: Array) -> Array:
        """Return how much of each total's shock a row gets. What is shared is shared alike; what cancels, by size."""
        even = self.is_member / (self.added(self.directions) + 1e-300)[self.owners]
        excess = (gains - 1)[self.owners]
        return excess * np.where(excess > 0, even, self.directions)

    def row_deviations(self, loadings: Array) -> Array:
        variances = 1 + 2 * (loadings * self.directions).sum(axis=1)
        for (first, second), overlap in self.overlaps.items():
            variances += loadings[:, first] * loadings[:, second] * overlap
        return np.sqrt(variances.clip(min=1e-6))

    def _overlap(self, first: int, second: int) -> Array:
        """Return the covariance between the shocks of each row's totals in two groupings."""
        cells = pd.factorize(self.owners[:, first] * self.n_totals + self.owners[:, second])[0]
        return np.bincount(cells, self.directions[:, first] * self.directions[:, second])[cells]
