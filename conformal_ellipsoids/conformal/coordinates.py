"""The coordinates in which residuals are modelled: free of units, and without flat directions."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..arguments import Array
from ..geometry.batch import EllipsoidBatch
from ..geometry.span import FLAT_WIDTH, ROUNDING, AffineSpan, find_span, typical_sizes

FAR = 1e4  # in typical residuals; rows beyond this would make all others look flat
SPARE_ROWS = 6  # beyond the number of targets, before a relation between them is believed


@dataclass(frozen=True, eq=False)
class ResidualCoordinates:
    """A residual is span.embed_points(units × z) for standardised z."""

    span: AffineSpan
    units: Array  # (rank,)

    @classmethod
    def fit(cls, residuals: Array, magnitudes: Array, centered: bool = False) -> ResidualCoordinates:
        """`magnitudes` are the sizes of the numbers behind each residual. `centered` forbids an offset."""
        deviations = residuals if centered else residuals - np.median(residuals, axis=0)
        units = typical_sizes(np.where(np.abs(deviations) > ROUNDING * magnitudes, deviations, 0))
        near = (np.abs(deviations) <= FAR * units).all(axis=1)
        near |= near.mean() < 0.75  # so many far rows are no glitches
        span = find_span(
            residuals[near],
            centered=centered,
            thin=FLAT_WIDTH,
            evidence=SPARE_ROWS,
            magnitude=magnitudes[near].max(axis=0),
        )
        return cls(span, units[span.free])

    def standardise(self, residuals: Array) -> Array:
        """Return z, for fitting."""
        return np.ascontiguousarray(exact((residuals[:, self.span.free] / self.units).clip(-(FAR**2), FAR**2)))

    def floored(self, centers: Array, is_nonnegative: Array) -> Array:
        """Return centres (..., targets) raised to 0 where they must be. A total moves with its parts."""
        lifts = np.where(is_nonnegative, -centers, 0).clip(min=0)[..., self.span.free]
        if not lifts.any():
            return centers
        return centers + lifts @ self.span.mixing[:, self.span.free].T

    def ellipsoids(self, predictions: Array, centers: Array, scales: Array, factors: Array) -> EllipsoidBatch:
        """Return the ellipsoids z = centers + diag(scales) factors u, in the targets' own units."""
        span = self.span
        center = predictions + span.embed_points(centers * self.units)
        scale = scales * self.units
        if not span.flat.any():
            return EllipsoidBatch.of(center, span.pad(factors), scale, span.flat)
        scale = np.insert(scale, np.flatnonzero(span.flat) - np.arange(span.flat.sum()), 1.0, axis=1)
        return replace(EllipsoidBatch.of(center, span.pad(factors), scale, span.flat), outer=span.mixing[None])


def exact(values: Array) -> Array:
    """Round to single precision. Numbers that differ only by a change of unit become equal, and so do their fits."""
    return values.astype(np.float32).astype(float)
