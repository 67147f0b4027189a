"""Local improvements of an ellipsoid that must hold a given number of points."""

from __future__ import annotations

import functools

import numpy as np
from scipy.linalg import lapack
from scipy.special import betainc

from ..arguments import Array
from ..geometry.triangular import inverse, whiten
from .descent import minimise_size, whitener_of
from .design import optimal_design
from .quadric import Quadric

SHELL_FROM = 500  # above this many points, a descent looks only at those near the boundary
SHELL_ROWS = 15  # a dimension, at least, on either side of it
REFITTED = 8192  # the outermost points, to which a refit keeps


@functools.lru_cache(maxsize=32)
def quantile_weights(n: int, share: float, sharpness: float) -> tuple[int, Array]:
    """Return Beta weights around the `share` quantile of n sorted values: the first position, and the weights.

    They are as wide as that quantile's sampling error would be among `sharpness` values.
    """
    cumulative = betainc(share * sharpness + 0.5, (1 - share) * sharpness + 0.5, np.arange(n + 1) / n)
    first = max(0, int(np.searchsorted(cumulative, 1e-3)) - 1)
    weights = np.diff(cumulative[first : int(np.searchsorted(cumulative, 1 - 1e-3)) + 1])
    return first, weights / weights.sum()


def descend(
    points: Array, start: Quadric, share: float, sharpness: float, centered: bool, steps: int, stiffness: float = 0.0
) -> Quadric:
    """Lower the log size at a smoothed quantile by L-BFGS on the centre and a triangular factor.

    The loss is the Beta-weighted mean of the sorted log distances, plus log det / d. `stiffness` adds that multiple
    of the squared move from `start`, whose boundary should lie near the quantile.
    """
    n, d = points.shape
    first, weights = quantile_weights(n, share, sharpness)
    if n > SHELL_FROM:
        margin = max(len(weights), SHELL_ROWS * d)
        low = max(0, first - margin)
        high = min(n, first + len(weights) + margin)
        order = np.argpartition(start.squared_distances(points), [low, high - 1])
        points = points[order[low:high]]
        first = first - low
    # In these coordinates the start is a ball of radius sqrt(d), and centre and shape have like curvature.
    frame = start.factor / np.sqrt(d)
    white = np.ascontiguousarray(whiten(frame, points - start.center).clip(-1e100, 1e100))
    best = minimise_size(white, first, weights, centered, float(stiffness), steps, 1e-5 * d)
    shift = best[:d]
    whitener = whitener_of(best, d)
    factor = frame @ inverse(whitener)
    if not np.isfinite(factor).all():
        return start
    return Quadric(start.center + factor @ shift, factor * np.sqrt(d))


def concentrate(points: Array, start: Quadric, count: int, centered: bool, steps: int) -> Quadric:
    """Take the covariance of the `count` nearest points, `steps` times over (Rousseeuw and Van Driessen, 1999)."""
    current = start
    for _ in range(steps):
        distances = current.squared_distances(points)
        inliers = points.compress(distances <= np.partition(distances, count - 1)[count - 1], axis=0)
        center = current.center
        if not centered:
            center = np.ones(len(inliers)) @ inliers / len(inliers)  # quicker than a mean down short rows
        # Whitening first keeps the Cholesky factorisation accurate on thin data.
        inliers -= center
        white = inliers @ inverse(current.factor).T
        factor, failed = lapack.dpotrf(white.T @ white / len(white), lower=True)
        if failed or factor.diagonal().min() < 1e-7 * factor.diagonal().max():
            break
        current = Quadric(center, current.factor @ factor)
    return current.holding(points, count)


def refit(points: Array, start: Quadric, count: int, centered: bool, tol: float, steps: int) -> Quadric:
    """Replace the ellipsoid by the smallest one around the points that it holds, until that gains nothing."""
    current = start
    for _ in range(steps):
        # Deep inliers cannot touch the new boundary. If one did, `holding` would still make the result right.
        deep = max(0, count - max(REFITTED, 50 * points.shape[1]))
        inliers = np.argpartition(current.squared_distances(points), [deep, count - 1])[deep:count]
        better = optimal_design(points[np.sort(inliers)], centered, tol).enclosing.holding(points, count)
        gain = current.log_det - better.log_det
        if gain > 0:
            current = better
        if gain <= tol:
            break
    return current


def swap_heaviest(points: Array, start: Quadric, count: int, centered: bool, tol: float, tries: int) -> Quadric:
    """Swap the held point of most dual weight, which costs the most volume, for the nearest outside; or the next."""
    n, d = points.shape
    if count == n or count <= d + 1 or np.any(start.flat):
        return start
    best = start
    design = None
    failures = 0
    for _ in range(tries):
        if design is None:
            order = np.argsort(best.squared_distances(points))
            held = order[max(0, count - 4 * d * (d + 3)) : count]
            outside = order[count:]
            design = optimal_design(points[held], centered, tol)
            failures = 0
        if failures == np.count_nonzero(design.weights):
            break
        leaving = np.argsort(-design.weights)[failures]
        trial = held.copy()
        trial[leaving] = outside[0]
        candidate = optimal_design(points[trial], centered, tol, design.weights).enclosing.holding(points, count)
        failures += 1
        if candidate.log_det < best.log_det:
            best = candidate
            design = None
    return best


def exchange(points: Array, start: Quadric, count: int, centered: bool, tol: float) -> Quadric:
    """Swap a boundary point for a near outside one while that shrinks the ellipsoid. For small inputs only."""
    current = start
    improved = True
    while improved:
        order = np.argsort(current.squared_distances(points))
        improved = False
        inliers = order[:count]
        for leaving in np.flatnonzero(optimal_design(points[inliers], centered, tol).weights):
            for entering in order[count : count + 3]:
                trial = inliers.copy()
                trial[leaving] = entering
                candidate = optimal_design(points[trial], centered, tol).enclosing.holding(points, count)
                if candidate.log_det < current.log_det - 10 * tol:
                    current = candidate
                    improved = True
    return current
