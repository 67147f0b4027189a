"""The solver's working form of an ellipsoid, and the passes over the points that measure one."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arguments import Array
from ..geometry.batch import EllipsoidBatch
from ..geometry.ellipsoid import Ellipsoid, labelled_ellipsoid
from ..geometry.span import AffineSpan
from ..geometry.triangular import inverse, log_det, lower_factor
from ..inputs.labels import Targets
from ..threads import blocks, in_threads
from . import kernels

BLAS_FROM = 24  # from this dimension on, a matrix product beats the compiled scan
SCAN_FROM = 1000  # on fewer points the scan saves microseconds, and is not worth compiling
SCAN_BLOCK = 2**17  # points that are worth a thread
BLAS_BLOCK = 2048  # points whose copy stays in cache


class Quadric(NamedTuple):
    """The ellipsoid center + factor u, |u| <= 1. `flat` marks coordinates that have only a token width."""

    center: Array
    factor: Array
    flat: Array | bool = False

    @property
    def log_det(self) -> float:
        return log_det(self.factor)

    def scaled(self, radius: float) -> Quadric:
        return self._replace(factor=self.factor * radius)

    def embedded(self, span: AffineSpan) -> Quadric:
        """Return this ellipsoid over the free coordinates of `span` as one over all coordinates."""
        if not span.flat.any():
            return self
        flat = span.flat.copy()
        flat[span.free] = self.flat
        return Quadric(span.embed_points(self.center), span.mixing @ span.pad(self.factor), flat)

    def squared_distances(self, points: Array, n_jobs: int | None = 1) -> Array:
        """Return each point's |u|², in one pass and with no copy of the points."""
        n, d = points.shape
        whitener = np.ascontiguousarray(inverse(self.factor))
        out = np.empty(n)
        scans = d < BLAS_FROM and n >= SCAN_FROM

        def measure(rows: slice) -> None:
            if scans:
                kernels.scan(points[rows], self.center, whitener, out[rows])
            else:
                white = (points[rows] - self.center) @ whitener.T
                np.einsum("ij,ij->i", white, white, out=out[rows])

        in_threads(measure, blocks(n, SCAN_BLOCK if scans else BLAS_BLOCK), n_jobs)
        return out

    def holding(self, points: Array, count: int) -> Quadric:
        """Return this shape, scaled to hold `count` of the points and no more than ties force."""
        radius = np.sqrt(np.partition(self.squared_distances(points), count - 1)[count - 1])
        return self.scaled(radius if radius > 0 else 1e-12)

    def public(self, targets: Targets, boundary_points: Array) -> Ellipsoid:
        """Return the `Ellipsoid`, widened by whatever rounding needs for it to contain `boundary_points`."""
        ellipsoids = EllipsoidBatch.of(self.center[None], self.factor, flat=self.flat)
        distances = ellipsoids.distance(boundary_points)
        rounding = np.abs(distances - np.sqrt(self.squared_distances(boundary_points))).max()
        return labelled_ellipsoid(ellipsoids.stretched(max(1.0, distances.max()) + 2 * rounding), targets)


def weighted_moments(points: Array, weights: Array, centered: bool) -> Quadric:
    """Return the mean and the factor of the covariance under `weights`, which sum to 1."""
    center = np.zeros(points.shape[1]) if centered else weights @ points
    return Quadric(center, lower_factor(((points - center) * np.sqrt(weights)[:, None]).T))
