"""Estimates of one centre and scatter matrix from standardised residuals: the candidates for `shape="auto"`."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arguments import Array, share_of
from ..geometry.triangular import inverse
from ..solver.quadric import Quadric
from ..solver.refine import descend
from ..solver.search import Start, run_removal

JITTER = 1e-11  # a shrinkage that only keeps a Cholesky factorisation from failing
SHRINKAGE = np.array([JITTER, 0.003, 0.01, 0.03, 0.1, 0.2, 0.35, 0.55, 0.8, 1.0])  # the amounts that are tried
TYPICAL_ROW = 0.7  # the quantile of the distances that stands for a usual one; the median may be a tie at 0
TAIL_WEIGHT = 4.0  # degrees of freedom of the Student-t fit
ROWS_A_DIMENSION = 3  # with fewer, an enclosing ellipsoid touches nearly every point
MAX_REMOVAL_DIMENSION = 64  # a round of dual removal costs the fourth power of it
# The quantile that a descent shrinks is blurred as if it were read among this many rows.
SMOOTHING = {"dual removal, smoothed": 25, "dual removal, heavily smoothed": 8}
STIFFNESS = 12  # rows a dimension that hold a descent near its start, since it rests on the few near the boundary


class Scatter(NamedTuple):
    center: Array
    matrix: Array

    def quadric(self, shrinkage: float = JITTER) -> Quadric:
        """Return the ellipsoid, with correlations shrunk by this share so that it has a factor."""
        target = np.diag(self.matrix.diagonal())
        return Quadric(self.center, np.linalg.cholesky((1 - shrinkage) * self.matrix + shrinkage * target))


def covariance(points: Array, weights: Array | None = None) -> Scatter:
    """Return the (weighted) mean and covariance."""
    if weights is None:
        weights = np.ones(len(points))
    weights = weights / weights.sum()
    center = weights @ points
    deviations = (points - center) * np.sqrt(weights)[:, None]
    matrix = deviations.T @ deviations
    # A column can be constant in one fold. It is standardised, so a small variance is small in any unit.
    np.fill_diagonal(matrix, np.where(matrix.diagonal() > 1e-20, matrix.diagonal(), 1e-4))
    return Scatter(center, matrix)


def student(points: Array) -> Scatter:
    """Return a Student-t fit, in which far rows count for less."""
    n, d = points.shape
    squares = (points**2).sum(axis=1)
    for _ in range(6 if d <= MAX_REMOVAL_DIMENSION else 2):
        scatter = covariance(points, student_weights(squares, d))
        squares = scatter.quadric(d / (n + d)).squared_distances(points)
    return scatter


def student_weights(squares: Array, d: int) -> Array:
    """Return the rows' weights in the next round of a Student-t fit, from their squared distances in the last."""
    # Measuring against the typical row keeps the weights steady when ties pull the scatter toward 0.
    typical = max(np.quantile(squares, TYPICAL_ROW), 1e-100)
    return (TAIL_WEIGHT + d) / (TAIL_WEIGHT + d * squares / typical)


def quick_shape(points: Array, level: float) -> Quadric:
    """Return a robust, shrunk ellipsoid that holds about `level` of the points, for judging other choices."""
    n, d = points.shape
    shrinkage = 1e-9
    if n < 30 * d:  # too few rows to trust the correlations
        shrinkage = min(0.9, (d - 1) ** 2 / (4 * d * n) + shrinkage)
    return student(points).quadric(shrinkage).holding(points, share_of(n, level))


def supports_removal(n: int, d: int) -> bool:
    return d <= MAX_REMOVAL_DIMENSION and n >= max(ROWS_A_DIMENSION * d, 12)


def removal_scatters(points: Array, level: float, rng: np.random.Generator) -> dict[str, Scatter]:
    """Return the covariance of the rows that dual removal keeps, and that shape after two smoothed descents."""
    n, d = points.shape
    sample = points[rng.choice(n, min(n, 40 * (d + 1)), replace=False)]
    removal = run_removal(
        sample, share_of(len(sample), max(level, 0.5)), False, Start(ball_drops=0.5, standardised=True), rng
    ).best
    kept = removal.squared_distances(points) <= 1
    has_volume = kept.sum() > d and not np.any(removal.flat)
    trimmed = covariance(points, kept.astype(float)) if has_volume else student(points)
    start = trimmed.quadric().holding(points, share_of(n, level))
    found = {"dual removal, inliers": trimmed}
    for name, sharpness in SMOOTHING.items():
        smooth = descend(points, start, level, sharpness, False, steps=20, stiffness=STIFFNESS * d / n)
        found[name] = Scatter(smooth.center, smooth.factor @ smooth.factor.T)
    return found


def separable(matrix: Array, horizon: int) -> Array:
    """Return the nearest covariance of paths in which all steps share one correlation between series."""
    k = len(matrix) // horizon
    spreads = np.sqrt(matrix.diagonal())
    blocks = (matrix / np.outer(spreads, spreads)).reshape(horizon, k, horizon, k)
    steps = np.einsum("aibi->ab", blocks) / k
    series = np.einsum("aiaj->ij", blocks) / horizon
    return np.kron(steps, series) * np.outer(spreads, spreads)


def own_dynamics(matrix: Array, horizon: int) -> Array:
    """Return the covariance of paths in which a series builds on its own earlier steps alone.

    The series' shocks meet only within a step, under one correlation.
    """
    d = len(matrix)
    k = len(matrix) // horizon
    own = np.zeros((d, d))
    for series in range(k):
        block = matrix[series::k, series::k]
        own[series::k, series::k] = np.linalg.cholesky(block + 1e-6 * np.diag(block.diagonal()))
    whitener = inverse(own)
    shocks = np.einsum("aiaj->ij", (whitener @ matrix @ whitener.T).reshape(horizon, k, horizon, k)) / horizon
    return own @ np.kron(np.eye(horizon), shocks) @ own.T
