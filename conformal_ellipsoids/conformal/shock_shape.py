"""The shape of standardised errors around 0, with spikes set aside by dual removal."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.stats import chi2

from ..arguments import Array, share_of
from ..geometry.triangular import whiten
from ..solver.confidence import smallest_holding
from ..solver.search import Start, run_removal
from .scatter import JITTER, TYPICAL_ROW, student_weights, supports_removal

BULK = 0.8  # the share of the rows that dual removal must hold; up to the rest may be spikes
SPIKE = 2.0  # in radii that a Gaussian shock passes once in a hundred rows
SHRINKAGE = np.array([JITTER, 0.001, 0.01, 0.03, 0.1, 0.2, 0.35, 0.55, 0.8, 1.0])  # series may move almost as one
REMOVAL_ROWS = 200  # a sample that settles the bulk; or 10 a series


@dataclass(frozen=True, eq=False)
class ShapeFit:
    factor: Array  # (k, k)
    is_spike: Array  # (n,)
    held_out: Array  # (n,): each row's length under a fit that did not see it
    selection: pd.DataFrame


def fit_shock_shape(
    shocks: Array, method: str, level: float, rng: np.random.Generator, folds: Array | None = None, trust: float = 1.0
) -> ShapeFit:
    """Fit a shape centred at 0 to shocks (n, k) whose usual size is about 1.

    Rows that overlap should share `folds`. With less `trust` in the shocks, the shape is nearer a ball.
    """
    n, k = shocks.shape
    if folds is None:
        folds = np.arange(n) % (10 if k <= 200 else 3)  # a fold costs the cube of k
    is_spike = np.zeros(n, dtype=bool)
    if method != "covariance":
        is_spike = find_spikes(shocks, rng)
    weights = 1.0 - is_spike
    if method == "auto":
        weights = _student_weights(shocks, ~is_spike)

    squares, log_dets = _cross_validated(shocks, weights, folds, trust)
    floor = 0.05 * squares.mean(axis=1, keepdims=True)  # a shock near 0 would have too much say in a mean of logs
    sizes = np.log(np.maximum(squares, floor))[:, ~is_spike].mean(axis=1) / 2 + log_dets
    may_shrink = method == "auto" or n <= 2 * k
    best = int(sizes.argmin()) if may_shrink else 0
    matrix = _scatter(shocks, weights, trust)
    factor = np.linalg.cholesky((1 - SHRINKAGE[best]) * matrix + SHRINKAGE[best] * np.diag(matrix.diagonal()))
    held_out = np.sqrt(squares[best])
    if method == "dual_removal" and supports_removal(n, k):
        # The solver's ellipsoid rests on a few rows, and is charged the optimism of a covariance of as few.
        factor = smallest_holding(shocks, share_of(n, max(level, 0.5)), True, rng)[0].factor
        held_out = np.linalg.norm(whiten(factor, shocks), axis=1) * np.sqrt(1 + k * (k + 1) / n)
    name = "student, without spikes" if method == "auto" else method
    row = {
        "toward": "independence",
        "shrinkage": SHRINKAGE[best],
        "size": np.exp(sizes[best] - sizes[0]),
        "weight": 1.0,
    }
    return ShapeFit(factor, is_spike, held_out, pd.DataFrame(row, pd.Index([name], name="estimate")))


def find_spikes(shocks: Array, rng: np.random.Generator) -> Array:
    """Return which rows lie far outside the bulk.

    Distances from a covariance miss spikes that come in a group, since the group bends it toward itself. Dual
    removal finds a small ellipsoid around the bulk whatever the other rows do.
    """
    n, k = shocks.shape
    if supports_removal(n, k) and k > 1:
        sample = shocks[rng.permutation(n)[: max(REMOVAL_ROWS, 10 * k)]]
        start = Start(ball_drops=0.5, standardised=False)
        bulk = run_removal(sample, share_of(len(sample), BULK), True, start, rng).best
        is_kept = bulk.squared_distances(shocks) <= 1
    else:
        lengths = (shocks**2).sum(axis=1)
        is_kept = lengths <= np.quantile(lengths, BULK)
    # A fit to the bulk alone is too tight, so rows that are not far from it come back for a second look.
    for limit in (SPIKE / 1.5, SPIKE):
        squares = _squared_lengths(shocks, is_kept.astype(float))
        unit = np.quantile(squares, TYPICAL_ROW) / chi2.ppf(TYPICAL_ROW, k)
        is_kept = squares <= limit**2 * unit * chi2.ppf(0.99, k)
    return ~is_kept


def quick_factor(shocks: Array) -> Array:
    """Return the factor of a robust, shrunk shape, for judging other choices."""
    return _shrunk_factor(shocks, _student_weights(shocks, np.ones(len(shocks), dtype=bool)))


def _scatter(shocks: Array, weights: Array, trust: float = 1.0) -> Array:
    matrix = (shocks.T * weights) @ shocks / max(weights.sum(), 1e-12)
    np.fill_diagonal(matrix, np.maximum(matrix.diagonal(), 1e-6))
    return trust * matrix + (1 - trust) * matrix.diagonal().mean() * np.eye(len(matrix))


def _shrunk_factor(shocks: Array, weights: Array) -> Array:
    n, k = shocks.shape
    matrix = _scatter(shocks, weights)
    shrinkage = (k / (n + k)) ** 2
    return np.linalg.cholesky((1 - shrinkage) * matrix + shrinkage * np.diag(matrix.diagonal()))


def _squared_lengths(shocks: Array, weights: Array) -> Array:
    return (whiten(_shrunk_factor(shocks, weights), shocks) ** 2).sum(axis=1)


def _student_weights(shocks: Array, is_kept: Array) -> Array:
    """Return the rows' weights in a Student-t fit, in which far ones count for less."""
    weights = is_kept.astype(float)
    for _ in range(3):
        weights = is_kept * student_weights(_squared_lengths(shocks, weights), shocks.shape[1])
    return weights


def _cross_validated(shocks: Array, weights: Array, folds: Array, trust: float) -> tuple[Array, Array]:
    """Return each row's held-out squared length (shrinkages, n), and each shrinkage's log size."""
    n = len(shocks)
    names = np.unique(folds)
    squares = np.empty((len(SHRINKAGE), n))
    log_dets = np.zeros(len(SHRINKAGE))
    for fold in names:
        matrix = _scatter(shocks, weights * (folds != fold), trust)
        spreads = np.sqrt(matrix.diagonal())
        eigenvalues, basis = np.linalg.eigh(matrix / np.outer(spreads, spreads))
        variances = np.outer(1 - SHRINKAGE, eigenvalues.clip(0)) + SHRINKAGE[:, None]
        squares[:, folds == fold] = (1 / variances) @ ((shocks[folds == fold] / spreads @ basis) ** 2).T
        log_dets += np.log(variances).mean(axis=1) / (2 * len(names))
    return squares + 1e-300, log_dets
