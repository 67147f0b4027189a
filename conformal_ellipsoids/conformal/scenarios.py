"""Joint draws of the future: a Gaussian copula with the ellipsoids' correlations, over the calibrated quantiles."""

from __future__ import annotations

import numpy as np
from scipy.linalg import qr
from scipy.special import ndtr

from ..arguments import Array
from ..geometry.batch import BLOCK_NUMBERS, EllipsoidBatch
from ..geometry.triangular import row_norms
from ..solver.compiling import compiled
from ..threads import blocks
from .coupling import Coupling
from .support import Support

GRID = np.linspace(-3.5, 3.5, 29)  # normal scores at which the quantiles are read; one draw in 2,000 lies beyond
GRID_LEVELS = ndtr(GRID)
GRID_MASSES = np.diff(ndtr(np.r_[-np.inf, (GRID[1:] + GRID[:-1]) / 2, np.inf]))  # of the scores nearest each


def draw_scenarios(
    quantiles: Array,
    support: Support,
    ellipsoids: EllipsoidBatch,
    coupling: Coupling | None,
    count: int,
    rng: np.random.Generator,
) -> Array:
    """Return draws (n, d, count) with these `quantiles` (n, d, grid), within the support and the known limits."""
    n, d = ellipsoids.center.shape
    shocks = rng.standard_normal((n, d, count), dtype=np.float32)
    shifts = np.zeros(n, dtype=np.float32)
    if coupling is not None and n > 0:
        sizes = _deviations(support.snap(quantiles.copy())).mean(axis=1) + 1e-300
        coupling.coupled(shocks.reshape(n, -1), sizes)
        shifts += coupling.row_shifts(sizes)
    draws = np.empty((n, d, count))
    for rows in blocks(n, BLOCK_NUMBERS // (d * max(d, count))):
        part = ellipsoids.take(rows)
        factors = part.factors()
        scores = (factors / row_norms(factors)[..., None]).astype(np.float32) @ shocks[rows]
        scores += shifts[rows, None, None]
        _look_up(quantiles[rows], scores, draws[rows])
        _keep_within(draws[rows], support[rows], ellipsoids.limits)
        if part.flat.any():
            _restore_relations(draws[rows], part, factors)
            _keep_within(draws[rows], support[rows], ellipsoids.limits)
    return draws


def _deviations(quantiles: Array) -> Array:
    means = quantiles @ GRID_MASSES
    return np.asarray(np.sqrt((quantiles - means[..., None]) ** 2 @ GRID_MASSES))


@compiled
def _look_up(quantiles: Array, scores: Array, draws: Array) -> None:
    """Fill `draws` with the quantiles at normal `scores`: straight between the points of the grid, and beyond."""
    last_segment = len(GRID) - 2
    per_score = 1 / (GRID[1] - GRID[0])
    for row in range(scores.shape[0]):
        for target in range(scores.shape[1]):
            table = quantiles[row, target]
            for draw in range(scores.shape[2]):
                place = (scores[row, target, draw] - GRID[0]) * per_score
                segment = min(max(int(place), 0), last_segment)
                rise = table[segment + 1] - table[segment]
                draws[row, target, draw] = table[segment] + (place - segment) * rise


def _keep_within(draws: Array, support: Support, limits: Array | None) -> None:
    support.snap(draws)
    if limits is not None:
        draws.clip(limits[0][:, None], limits[1][:, None], out=draws)


def _restore_relations(draws: Array, ellipsoids: EllipsoidBatch, factors: Array) -> None:
    """Recompute, in place, the targets that the others determine, so that a total is the sum of its parts."""
    for row, (flat, factor) in enumerate(zip(ellipsoids.flat, factors, strict=True)):
        if not flat.any():
            continue
        # Each line of `relations` is a combination of the errors that is always 0.
        relations = np.eye(len(flat))[flat]
        relations[:, ~flat] = -np.linalg.solve(factor[np.ix_(~flat, ~flat)].T, factor[np.ix_(flat, ~flat)].T).T
        # The largest target of a relation is its total. Deriving a part instead could make it negative.
        sizes = np.abs(draws[row]).mean(axis=1) + row_norms(factor)
        derived, given = np.split(qr(relations * sizes, mode="r", pivoting=True)[1], [flat.sum()])
        center = ellipsoids.center[row][:, None]
        slopes = -np.linalg.solve(relations[:, derived], relations[:, given])
        draws[row, derived] = center[derived] + slopes @ (draws[row, given] - center[given])
