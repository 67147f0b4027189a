"""What a band claims, and how regions ask their calibration for it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import pandas as pd

from ..arguments import Array, check_choice
from ..inputs.labels import Targets, read_weights
from ..inputs.layout import Layout
from .batch import EllipsoidBatch
from .triangular import row_norms

SCOPES = ("all", "series", "each")
SIDES = ("both", "lower", "upper")
SUM = "sum"


@dataclass(frozen=True, eq=False)
class BandClaim:
    """The quantities with one number in `groups` are to hold together, at `level`."""

    weights: Array | None  # (quantities, d); None for the targets themselves
    groups: Array  # (quantities,), numbered from 0
    side: str
    level: float

    def of(self, values: Array) -> Array:
        """Return the quantities of rows of values. A missing value matters only where it has weight."""
        if self.weights is None:
            return values
        missing = np.isnan(values)
        if not missing.any():
            return values @ self.weights.T
        return np.where(missing @ (self.weights != 0).T, np.nan, np.where(missing, 0, values) @ self.weights.T)

    @property
    def is_joint(self) -> bool:
        return bool(self.groups.max() + 1 < len(self.groups))

    def spreads_of(self, spreads: Array) -> Array:
        """Return a unit for each quantity. Calibration makes up for the correlations that it leaves out."""
        return spreads if self.weights is None else np.maximum(spreads @ np.abs(self.weights).T, 1e-300)


class BandSource(Protocol):
    def offsets(self, claim: BandClaim, rows: Array) -> tuple[Array, Array]:
        """Return the lower and upper ends (rows, quantities), less the centre."""


@dataclass(frozen=True, eq=False)
class CalibratedBands:
    """Some of the rows and targets that a source serves."""

    source: BandSource
    rows: Array
    columns: Array
    dimension: int

    @classmethod
    def of(cls, source: BandSource, n: int, dimension: int) -> CalibratedBands:
        return cls(source, np.arange(n), np.arange(dimension), dimension)

    def take(self, rows: Array | slice) -> CalibratedBands:
        return replace(self, rows=self.rows[rows])

    def project(self, keep: Array) -> CalibratedBands:
        return replace(self, columns=self.columns[keep])

    def offsets(self, claim: BandClaim) -> tuple[Array, Array]:
        if not np.array_equal(self.columns, np.arange(self.dimension)):
            chosen = np.eye(self.dimension)[self.columns]
            claim = replace(claim, weights=chosen if claim.weights is None else claim.weights @ chosen)
        return self.source.offsets(claim, self.rows)


def read_claim(
    layout: Layout, scope: str, side: str, cumulative: bool, weights: Any, level: float
) -> tuple[BandClaim, Layout]:
    """Return the claim that the arguments of `Regions.bands` make, and the labels of its quantities."""
    check_choice(scope, "scope", SCOPES)
    check_choice(side, "side", SIDES)
    targets = layout.targets
    matrix: Array | None = None
    if weights is not None:
        vector = read_weights(targets, weights)
        n_steps = 1 if targets.steps is None else len(targets.steps)
        matrix = np.repeat(np.eye(n_steps), targets.dimension // n_steps, axis=1) * vector
        targets = Targets(pd.Index([SUM]), targets.steps)
    if cumulative:
        if targets.steps is None:
            raise ValueError("cumulative adds up the steps of a path, and these regions have none. Leave it out.")
        running = np.kron(np.tri(len(targets.steps)), np.eye(len(targets.names)))
        matrix = running if matrix is None else running @ matrix
    if scope == "series":
        groups = targets.labels.get_level_values(-1).factorize()[0]
    else:
        groups = np.arange(targets.dimension) * (scope == "each")
    return BandClaim(matrix, groups, side, level), replace(layout, targets=targets)


def band_ends(ellipsoids: EllipsoidBatch, bands: CalibratedBands | None, claim: BandClaim) -> tuple[Array, Array]:
    """Return the ends (n, quantities) within the known limits. Without `bands` they are the ellipsoids' shadows."""
    if bands is not None and len(ellipsoids):
        below, above = bands.offsets(claim)
    else:
        above = ellipsoids.in_blocks(lambda part: row_norms(part.image(claim.weights)))
        below = -above
    center = claim.of(ellipsoids.center)
    lower = np.full(center.shape, -np.inf) if claim.side == "upper" else center + below
    upper = np.full(center.shape, np.inf) if claim.side == "lower" else center + above
    if ellipsoids.limits is None:
        return lower, upper
    floor, ceiling = ellipsoids.limits
    if claim.weights is not None:
        with np.errstate(invalid="ignore"):
            ends = np.where(claim.weights == 0, 0, ellipsoids.limits[:, None] * claim.weights)
        floor, ceiling = ends.min(axis=0).sum(axis=1), ends.max(axis=0).sum(axis=1)
    return np.clip(lower, floor, ceiling), np.clip(upper, floor, ceiling)
