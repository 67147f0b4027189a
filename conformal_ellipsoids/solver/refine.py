"""Local improvements of an ellipsoid that must hold a given number of points."""

from __future__ import annotations

import functools

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize
from scipy.special import betainc

from ..arguments import Array
from ..geometry.triangular import inverse, whiten
from .design import optimal_design
from .quadric import Quadric

SHELL_FROM = 8192  # above this many points, a descent looks only at those near the boundary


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
        low, high = max(0, first - len(weights)), min(n, first + 2 * len(weights))
        order = np.argpartition(start.squared_distances(points), [low, high - 1])
        points, first = points[order[low:high]], first - low
    # In these coordinates the start is a ball of radius sqrt(d), and centre and shape have like curvature.
    frame = start.factor / np.sqrt(d)
    white = np.ascontiguousarray(whiten(frame, points - start.center).clip(-1e100, 1e100))
    below, diagonal = np.tril_indices(d, -1), np.diag_indices(d)

    def unpack(parameters: Array) -> tuple[Array, Array]:
        whitener = np.diag(np.exp(parameters[d : 2 * d].clip(-20, 20)))
        whitener[below] = parameters[2 * d :]
        return parameters[:d], whitener

    def loss(parameters: Array) -> tuple[float, Array]:
        shift, whitener = unpack(parameters)
        moved = white @ whitener.T
        moved -= shift
        squares = np.einsum("ij,ij->i", moved, moved) + 1e-12
        near = np.argsort(squares)[first : first + len(weights)]
        pull = moved[near] * (d * weights / squares[near])[:, None]
        slope = pull.T @ white[near]
        value = d / 2 * weights @ np.log(squares[near]) - np.log(whitener[diagonal]).sum()
        gradient = np.concatenate([-pull.sum(axis=0) * (not centered), (slope * whitener)[diagonal] - 1, slope[below]])
        return value + stiffness / 2 * parameters @ parameters, gradient + stiffness * parameters

    options = {"maxiter": steps, "maxfun": 2 * steps, "ftol": 1e-6 * d}
    best = minimize(loss, np.zeros(d * (d + 3) // 2), jac=True, method="L-BFGS-B", options=options).x
    shift, whitener = unpack(best)
    factor = frame @ inverse(whitener)
    return Quadric(start.center + factor @ shift, factor * np.sqrt(d)) if np.isfinite(factor).all() else start


def concentrate(points: Array, start: Quadric, count: int, centered: bool, steps: int) -> Quadric:
    """Take the covariance of the `count` nearest points, `steps` times over (Rousseeuw and Van Driessen, 1999)."""
    current = start
    for _ in range(steps):
        distances = current.squared_distances(points)
        inliers = points.compress(distances <= np.partition(distances, count - 1)[count - 1], axis=0)
        center = current.center if centered else np.ones(len(inliers)) @ inliers / len(inliers)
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
        deep = max(0, count - max(SHELL_FROM, 50 * points.shape[1]))
        inliers = np.argpartition(current.squared_distances(points), [deep, count - 1])[deep:count]
        better = optimal_design(points[np.sort(inliers)], centered, tol).enclosing.holding(points, count)
        gain = current.log_det - better.log_det
        current = better if gain > 0 else current
        if gain <= tol:
            break
    return current


def exchange(points: Array, start: Quadric, count: int, centered: bool, tol: float) -> Quadric:
    """Swap a boundary point for a near outside one while that shrinks the ellipsoid. For small inputs only."""
    current, improved = start, True
    while improved:
        order, improved = np.argsort(current.squared_distances(points)), False
        inliers = order[:count]
        for leaving in np.flatnonzero(optimal_design(points[inliers], centered, tol).weights):
            for entering in order[count : count + 3]:
                trial = inliers.copy()
                trial[leaving] = entering
                candidate = optimal_design(points[trial], centered, tol).enclosing.holding(points, count)
                if candidate.log_det < current.log_det - 10 * tol:
                    current, improved = candidate, True
    return current
