"""The dual of the enclosing-ellipsoid problem: D-optimal design, solved on a working set.

Weights w that sum to 1 have a mean c and a covariance C. No ellipsoid that holds the points is smaller than
(c, d C), and at the best weights that ellipsoid holds them. So any weights give a lower bound, the same ellipsoid
scaled to reach the farthest point gives an upper bound, and the gap between the two is a certificate.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..arguments import Array
from ..geometry.span import ROUNDING, find_span
from ..geometry.triangular import inverse
from . import kernels
from .quadric import Quadric, weighted_moments

SHELL = 4096  # above a few times this many points, full passes only check what the outermost ones decided
MAX_PASSES = 300  # far more than any input has needed; the certificate reports a stop
PATIENCE = 8  # passes with no progress, after which only rounding is left


class Design(NamedTuple):
    """Dual weights that sum to 1, their lower-bound ellipsoid, and each point's squared distance in it."""

    weights: Array
    inner: Quadric
    distances: Array
    rank: int

    @property
    def gap(self) -> float:
        """By how much the log volume of `enclosing` can exceed the smallest possible."""
        return self.rank / 2 * math.log(max(1.0, self.distances.max()))

    @property
    def enclosing(self) -> Quadric:
        return self.inner.scaled(math.sqrt(max(1.0, self.distances.max())))

    def paper_weights(self, centered: bool) -> Array:
        """Return the weights as the paper scales them: each at most 1, and d + 1 in all, or d when centered."""
        return self.weights * (self.rank + (not centered))


def optimal_design(points: Array, centered: bool, tol: float, start: Array | None = None, n_jobs: int = 1) -> Design:
    """Return a design whose gap is at most `tol`, unless rounding or the step limit stops it first."""
    n = len(points)
    if start is None or not _spans(points[start > 0], centered):
        start = _cold_start(points, centered)
    if start is None:
        span = find_span(points, centered=centered)
        if span.flat.any():
            free = np.ascontiguousarray(points[:, span.free])
            if span.rank:
                design = optimal_design(free, centered, tol, n_jobs=n_jobs)
            else:
                design = Design(np.eye(1, n)[0], Quadric(np.empty(0), np.empty((0, 0))), np.zeros(n), 0)
            return design._replace(inner=design.inner.embedded(span))
        start = _greedy_weights(points, centered)
    return _solve(points, start / start.sum(), centered, tol, n_jobs)


def _solve(points: Array, weights: Array, centered: bool, tol: float, n_jobs: int) -> Design:
    """Alternate a pass over all points with steps on the few that matter."""
    n, d = points.shape
    lift = int(not centered)
    # A leverage (1 + e)(d + lift) means a squared distance of 1 + e (d + lift) / d, and a gap of about d / 2 times
    # the excess.
    target = 1.8 * tol / (d + lift)
    n_candidates = 3 * d + 8 if n <= 4 * SHELL else SHELL
    support = np.flatnonzero(weights)
    least_excess = np.inf
    n_idle = 0
    for _ in range(MAX_PASSES):
        inner = weighted_moments(points[support], weights[support], centered).scaled(math.sqrt(d))
        distances = inner.squared_distances(points, n_jobs)
        design = Design(weights, inner, distances, d)
        excess = max(distances.max() - 1, 1 - distances[support].min()) * d / (d + lift)
        n_idle += 1
        if excess < 0.99 * least_excess:
            least_excess = excess
            n_idle = 0
        if excess <= 1.05 * target or (n_idle >= PATIENCE and excess < 0.1):
            break
        working = _outermost(distances, support, n_candidates)
        local = weights[working]
        if n > 4 * SHELL and len(working) <= 4 * SHELL:
            local = _solve(points[working], local, centered, tol, 1).weights
        else:
            lifted = np.ones((d + lift, len(working)))
            lifted[:d] = math.sqrt(d) * inverse(inner.factor) @ (points[working] - inner.center).T
            # While points outside the working set still matter, a rough solution is as good as an exact one.
            settled = np.count_nonzero(distances > 1) <= len(support) + 2 and excess < 0.03
            goal = target
            if not settled and len(working) < n:
                goal = max(target, 0.02 * min(excess, 1))
            local = kernels.ascend(lifted, local, goal, 100_000 + 1000 * d)
        weights = np.zeros(n)
        weights[working] = local / local.sum()
        support = working[local > 0]
    return design


def _outermost(distances: Array, support: Array, count: int) -> Array:
    """Return the support and the `count` farthest other points."""
    n = len(distances)
    if n <= count + len(support):
        return np.arange(n)
    others = distances.copy()
    others[support] = -1.0
    if n > 4 * SHELL:  # a threshold read off a sample spares ranking every point
        pool = np.flatnonzero(others >= np.quantile(others[::16], max(0.0, 1 - 2 * count / n)))
        if len(pool) > count:
            return np.concatenate([support, pool[np.argpartition(others[pool], -count)[-count:]]])
    return np.concatenate([support, np.argpartition(others, -count)[-count:]])


def _cold_start(points: Array, centered: bool) -> Array | None:
    """Return weights on rows of an evenly strided sample that span the space, if it has such rows."""
    n, d = points.shape
    stride = max(1, n // max(256, 8 * d))
    sample = points[::stride]
    if len(sample) < d + (not centered):
        return None
    local = _greedy_weights(sample, centered)
    if not _spans(sample[local > 0], centered):
        return None
    weights = np.zeros(n)
    weights[::stride] = local
    return weights


def _greedy_weights(points: Array, centered: bool) -> Array:
    """Return equal weights on a large simplex of the points."""
    weights = np.zeros(len(points))
    deviations = points if centered else points - points[0]
    deviations = deviations / np.maximum(np.abs(deviations).max(axis=0), 1e-300)
    if not centered:
        corner = np.einsum("ij,ij->i", deviations, deviations).argmax()
        weights[corner] = 1
        deviations = deviations - deviations[corner]
    # QR with pivoting takes, each time, the point that is farthest from the span of those before it.
    pivots = lapack.dgeqp3(deviations.T, overwrite_a=True)[1] - 1
    weights[pivots[: points.shape[1]]] = 1
    return weights


def _spans(points: Array, centered: bool) -> bool:
    """Return whether the points clearly have volume. In doubt, `find_span` decides."""
    n, d = points.shape
    if n < d + (not centered):
        return False
    factor = weighted_moments(points, np.full(n, 1 / n), centered).factor
    floor = 1e-9 * np.abs(factor).max(axis=1) + 100 * ROUNDING * np.abs(points).max(axis=0)
    return bool((factor.diagonal() > floor).all())
