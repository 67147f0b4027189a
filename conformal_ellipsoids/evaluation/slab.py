"""Worst-slab coverage (Cauchois, Gupta and Duchi, 2021): is there a simple part of feature space that is neglected?"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..arguments import Array
from ..conformal.models.rows.features import FeatureEncoder

MIN_ROWS = 50  # with fewer, the smallest slab is measured on under five rows
MAX_SEARCH_ROWS = 4000  # bounds the time: each direction sorts them
DIRECTIONS = 500  # random ones, beside the features' own axes
BINS = 20  # a slab's ends lie at these quantiles along its direction
MIN_BINS = 4  # so a slab holds at least a fifth of the rows


class _Slab(NamedTuple):
    """The rows x with low <= direction · x <= high, and their coverage where it was searched for."""

    coverage: float
    direction: Array
    low: float
    high: float


def worst_slab_coverage(table: pd.DataFrame, hits: Array, rng: np.random.Generator) -> float | None:
    """Return the coverage in the slab that was worst on some rows, as measured on the others. None if it has none."""
    no_predictions = np.empty((len(table), 0))
    features = FeatureEncoder.fit(table, no_predictions).transform(table, no_predictions)
    n, p = features.shape
    if n < MIN_ROWS or not p:
        return None
    searched, measured = np.split(rng.permutation(n), [min(n // 2, MAX_SEARCH_ROWS)])
    directions = np.vstack([np.eye(p), rng.normal(size=(DIRECTIONS, p))])
    slabs = (_worst_along(direction, features[searched], hits[searched]) for direction in directions)
    worst = min(slabs, key=lambda slab: slab.coverage)
    positions = features[measured] @ worst.direction
    inside = (positions >= worst.low) & (positions <= worst.high)
    if not inside.any():
        return None
    return float(hits[measured][inside].mean())


def _worst_along(direction: Array, features: Array, hits: Array) -> _Slab:
    """Return the slab of lowest coverage among those with this direction."""
    positions = features @ direction
    order = np.argsort(positions)
    positions = positions[order]
    running_hits = np.r_[0, hits[order].cumsum()]
    edges = positions[np.linspace(0, len(positions) - 1, BINS + 1).astype(int)]
    lows, highs = edges[np.stack(np.triu_indices(BINS + 1, MIN_BINS))]
    firsts = positions.searchsorted(lows)
    stops = positions.searchsorted(highs, side="right")
    coverages = (running_hits[stops] - running_hits[firsts]) / (stops - firsts)
    worst = coverages.argmin()
    return _Slab(coverages[worst], direction, lows[worst], highs[worst])
