"""Worst-slab coverage (Cauchois, Gupta and Duchi, 2021): is there a simple part of feature space that is neglected?"""

from __future__ import annotations

import numpy as np

from ..arguments import Array

MIN_ROWS = 50
MAX_SEARCH_ROWS = 4000
DIRECTIONS = 500
BINS, MIN_BINS = 20, 4  # a slab holds at least a fifth of the rows


def worst_slab(features: Array, hits: Array, rng: np.random.Generator) -> tuple[int, int] | None:
    """Return the hits and the rows in the slab low <= direction · x <= high that was worst on other rows."""
    n, p = features.shape
    if n < MIN_ROWS or not p:
        return None
    search, measure = np.split(rng.permutation(n), [min(n // 2, MAX_SEARCH_ROWS)])
    directions = np.vstack([np.eye(p), rng.normal(size=(DIRECTIONS, p))])
    edges, (lower, upper) = np.linspace(0, len(search) - 1, BINS + 1).astype(int), np.triu_indices(BINS + 1, MIN_BINS)
    worst = (np.inf, directions[0], 0.0, 0.0)
    for direction in directions:
        positions = features[search] @ direction
        order = np.argsort(positions)
        ordered, totals = positions[order], np.r_[0, hits[search][order].cumsum()]
        low, high = ordered[edges[lower]], ordered[edges[upper]]
        first, stop = ordered.searchsorted(low), ordered.searchsorted(high, side="right")
        shares = (totals[stop] - totals[first]) / (stop - first)
        if shares[best := shares.argmin()] < worst[0]:
            worst = (shares[best], direction, low[best], high[best])
    positions = features[measure] @ worst[1]
    inside = (positions >= worst[2]) & (positions <= worst[3])
    return (int(hits[measure][inside].sum()), int(inside.sum())) if inside.any() else None
