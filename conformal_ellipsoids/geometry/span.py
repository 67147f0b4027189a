"""Flat directions: columns that are constant, or that earlier columns determine exactly."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack, solve_triangular

from ..arguments import Array

HAIR = 1e-6  # a flat direction's width, relative to its column's spread: thin, yet its square survives a Cholesky
ROUNDING = 32 * np.finfo(float).eps
ZERO_HAIR = 1e-12  # for a column of zeros, which has no unit


@dataclass(frozen=True, eq=False)
class AffineSpan:
    """Points are x = origin + mixing v, where v is 0 up to `hair` in the flat coordinates and x − origin elsewhere."""

    flat: Array  # (d,) booleans
    origin: Array  # (d,), 0 in the free coordinates
    mixing: Array  # (d, d), lower triangular with a unit diagonal
    hair: Array  # (d,)

    @classmethod
    def full(cls, d: int) -> AffineSpan:
        return cls(np.zeros(d, dtype=bool), np.zeros(d), np.eye(d), np.zeros(d))

    @property
    def free(self) -> Array:
        return np.flatnonzero(~self.flat)

    @property
    def rank(self) -> int:
        return int((~self.flat).sum())

    def embed_points(self, free_points: Array) -> Array:
        """Return whole points from their free coordinates."""
        return self.origin + free_points @ self.mixing[:, self.free].T if self.flat.any() else free_points

    def holds(self, points: Array) -> Array:
        """Return which points lie on the span, well within the hair."""
        off = np.abs(points - self.embed_points(points[:, self.free]))[:, self.flat]
        return (off <= 0.1 * self.hair[self.flat]).all(axis=1)

    def pad(self, free_factor: Array) -> Array:
        """Return factors (..., rank, rank) as factors of v, with a hair in each flat coordinate."""
        if not self.flat.any():
            return free_factor
        factor = np.zeros(free_factor.shape[:-2] + self.mixing.shape) + np.diag(np.where(self.flat, self.hair, 0))
        factor[..., self.free[:, None], self.free] = free_factor
        return factor


def find_span(
    points: Array, *, centered: bool = False, thin: float = 0.0, evidence: int = 0, magnitude: Array | None = None
) -> AffineSpan:
    """Return the affine span of `points`, or the linear one if `centered`.

    A column is flat if earlier columns explain it up to rounding, or up to the share `thin` of its spread. Any n
    points are flat in n dimensions, so a relation counts only if `evidence` more rows than it needs agree with it.
    `magnitude` is the size of the numbers that each column was computed from, which sets its rounding error.
    """
    n, d = points.shape
    mean = np.zeros(d) if centered else points[0] + (points - points[0]).mean(axis=0)
    deviations = points - mean
    spread = np.abs(deviations).max(axis=0)
    magnitude = np.abs(points).max(axis=0) if magnitude is None else magnitude
    if n > d and (spread > 1e4 * ROUNDING * magnitude).all() and _is_plainly_full(deviations / spread):
        return AffineSpan.full(d)

    flat, mixing, hair = np.zeros(d, dtype=bool), np.eye(d), np.zeros(d)
    basis, triangle = np.empty((min(n, d), n)), np.zeros((min(n, d), min(n, d)))
    for j in range(d):
        free = np.flatnonzero(~flat[:j])
        k = len(free)
        if spread[j] <= ROUNDING * magnitude[j]:
            flat[j], hair[j] = True, 100 * ROUNDING * magnitude[j] or ZERO_HAIR
            continue
        if k + (not centered) + evidence > n:
            continue
        leftover, loadings = deviations[:, j].copy(), np.zeros(k)
        for _ in range(2):  # the second pass removes what rounding left of the first
            step = basis[:k] @ leftover
            leftover, loadings = leftover - step @ basis[:k], loadings + step
            leftover -= 0 if centered else leftover.mean()
        slopes = solve_triangular(triangle[:k, :k], loadings) if k else loadings
        noise = ROUNDING * (magnitude[j] + np.abs(slopes) @ magnitude[free])
        if k + (not centered) >= n or np.abs(leftover).max() <= max(noise, thin * spread[j]):
            flat[j], mixing[j, free] = True, slopes
            hair[j] = max(HAIR * spread[j], 100 * np.abs(leftover).max(), 10 * noise)
        else:
            triangle[:k, k], triangle[k, k] = loadings, np.linalg.norm(leftover)
            basis[k] = leftover / triangle[k, k]
    origin = np.where(flat, mean - mixing[:, ~flat] @ mean[~flat], 0)
    return AffineSpan(flat, origin, mixing, hair)


def typical_sizes(deviations: Array) -> Array:
    """Return the median of each column's nonzero absolute values, or 1 if it has none. Ties at 0 cannot void it."""
    sizes = np.sort(np.abs(deviations), axis=0)
    middle = ((sizes == 0).sum(axis=0) + len(sizes)) // 2
    typical = sizes[np.minimum(middle, len(sizes) - 1), np.arange(sizes.shape[1])]
    return np.where(typical > 0, typical, 1.0)


def _is_plainly_full(deviations: Array) -> bool:
    gram = deviations.T @ deviations
    factor, failed = lapack.dpotrf(gram)
    return not failed and bool((factor.diagonal() ** 2 > 1e-8 * np.maximum(gram.diagonal(), 1)).all())
