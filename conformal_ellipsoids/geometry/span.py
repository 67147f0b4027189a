"""Flat directions: columns that are constant, or that earlier columns determine exactly."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack, solve_triangular

from ..arguments import Array

FLAT_WIDTH = 1e-6  # a flat direction's width, relative to its column's spread: thin, yet its square survives a Cholesky
ROUNDING = 32 * np.finfo(float).eps  # the relative error that a few sums and products leave
UNITLESS_WIDTH = 1e-12  # the width of a column of zeros, which has no spread to take a share of
# A flat direction is this many times as wide as the points' noise about it, so that new points fall inside too.
WIDTH_OVER_NOISE = 100
WIDTH_OVER_BOUND = 10  # less room is needed beyond a bound on the rounding error, which is already generous
# Columns need no test one by one if each spreads this far beyond rounding, and keeps this share of its variance after
# regression on the earlier ones.
CLEAR_SPREAD = 1e4 * ROUNDING
CLEAR_VARIANCE = 1e-8


@dataclass(frozen=True, eq=False)
class AffineSpan:
    """The affine subspace on which some points lie.

    A point is x = origin + mixing v. In a free coordinate v equals x. In a flat one, which is constant or follows from
    earlier ones, v is 0 up to a tiny width.
    """

    flat: Array  # (d,) booleans
    origin: Array  # (d,), 0 in the free coordinates
    mixing: Array  # (d, d), lower triangular with a unit diagonal
    flat_width: Array  # (d,): the width of each flat coordinate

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
        if not self.flat.any():
            return free_points
        return self.origin + free_points @ self.mixing[:, self.free].T

    def holds(self, points: Array) -> Array:
        """Return which points lie on the span, to a tenth of each flat coordinate's width."""
        departures = np.abs(points - self.embed_points(points[:, self.free]))[:, self.flat]
        return (departures <= 0.1 * self.flat_width[self.flat]).all(axis=1)

    def pad(self, free_factor: Array) -> Array:
        """Return factors (..., rank, rank) as factors (..., d, d) of v, in which each flat coordinate has its width."""
        if not self.flat.any():
            return free_factor
        factor = np.zeros(free_factor.shape[:-2] + self.mixing.shape) + np.diag(np.where(self.flat, self.flat_width, 0))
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
    mean = np.zeros(d)
    if not centered:
        mean = points[0] + (points - points[0]).mean(axis=0)  # exact for a constant column
    deviations = points - mean
    spread = np.abs(deviations).max(axis=0)
    if magnitude is None:
        magnitude = np.abs(points).max(axis=0)
    if n > d and (spread > CLEAR_SPREAD * magnitude).all() and _is_clearly_full_rank(deviations / spread):
        return AffineSpan.full(d)

    flat = np.zeros(d, dtype=bool)
    mixing = np.eye(d)
    widths = np.zeros(d)
    regression = _GramSchmidt(n, d, has_intercept=not centered)
    for j in range(d):
        if spread[j] <= ROUNDING * magnitude[j]:
            flat[j] = True
            widths[j] = WIDTH_OVER_NOISE * ROUNDING * magnitude[j] or UNITLESS_WIDTH
            continue
        if regression.spare_rows < evidence:
            continue
        free = np.flatnonzero(~flat[:j])
        residual, loadings = regression.project(deviations[:, j])
        slopes = regression.slopes(loadings)
        noise = np.abs(residual).max()
        rounding = ROUNDING * (magnitude[j] + np.abs(slopes) @ magnitude[free])
        if regression.spare_rows <= 0 or noise <= max(rounding, thin * spread[j]):
            flat[j] = True
            mixing[j, free] = slopes
            widths[j] = max(FLAT_WIDTH * spread[j], WIDTH_OVER_NOISE * noise, WIDTH_OVER_BOUND * rounding)
        else:
            regression.add(residual, loadings)
    origin = np.where(flat, mean - mixing[:, ~flat] @ mean[~flat], 0)
    return AffineSpan(flat, origin, mixing, widths)


class _GramSchmidt:
    """Least squares on a growing set of columns, which are held as a QR factorisation."""

    def __init__(self, n_rows: int, most_columns: int, has_intercept: bool) -> None:
        size = min(n_rows, most_columns)
        self.basis = np.empty((size, n_rows))
        self.triangle = np.zeros((size, size))
        self.has_intercept = has_intercept
        self.n_columns = 0

    @property
    def spare_rows(self) -> int:
        """The residual degrees of freedom. With none, any column is fitted exactly."""
        return self.basis.shape[1] - self.n_columns - self.has_intercept

    def project(self, column: Array) -> tuple[Array, Array]:
        """Return a column's residual, and its loadings on the orthonormal basis."""
        basis = self.basis[: self.n_columns]
        residual = column.copy()
        loadings = np.zeros(self.n_columns)
        for _ in range(2):  # the second pass removes what rounding left of the first
            step = basis @ residual
            loadings += step
            residual = residual - step @ basis
            if self.has_intercept:
                residual -= residual.mean()
        return residual, loadings

    def slopes(self, loadings: Array) -> Array:
        """Return loadings on the basis as coefficients of the columns themselves."""
        k = self.n_columns
        if k == 0:
            return loadings
        return solve_triangular(self.triangle[:k, :k], loadings)

    def add(self, residual: Array, loadings: Array) -> None:
        """Add the column for which `project` returned these."""
        k = self.n_columns
        self.triangle[:k, k] = loadings
        self.triangle[k, k] = np.linalg.norm(residual)
        self.basis[k] = residual / self.triangle[k, k]
        self.n_columns += 1


def typical_sizes(deviations: Array) -> Array:
    """Return the median of each column's nonzero absolute values, or 1 if it has none. The result is never 0."""
    sizes = np.sort(np.abs(deviations), axis=0)
    middle = ((sizes == 0).sum(axis=0) + len(sizes)) // 2
    typical = sizes[np.minimum(middle, len(sizes) - 1), np.arange(sizes.shape[1])]
    return np.where(typical > 0, typical, 1.0)


def _is_clearly_full_rank(deviations: Array) -> bool:
    """Return whether one Cholesky factorisation shows that no column comes near to following from the others."""
    gram = deviations.T @ deviations
    factor, failed = lapack.dpotrf(gram)
    if failed:
        return False
    unexplained = factor.diagonal() ** 2
    return bool((unexplained > CLEAR_VARIANCE * np.maximum(gram.diagonal(), 1)).all())
