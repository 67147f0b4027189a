"""What a band or a quantile claims, and how regions ask their calibration for it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Literal, Protocol, TypeAlias, get_args

import numpy as np
import pandas as pd

from ..arguments import Array, check_choice
from ..inputs.labels import Targets, read_weights
from ..inputs.layout import Layout
from .batch import EllipsoidBatch
from .triangular import row_norms

Scope: TypeAlias = Literal["all", "series", "each"]
"""What a band holds simultaneously: all values, each series' path, or each value alone (pointwise)."""

Side: TypeAlias = Literal["both", "lower", "upper"]
"""Which ends of a band are finite."""

SCOPES: tuple[Scope, ...] = get_args(Scope)
SUM = "sum"  # the label of a weighted sum of the targets


@dataclass(frozen=True, eq=False)
class Quantities:
    """The numbers that a claim is about: the targets themselves, or weighted sums of them."""

    weights: Array | None = None  # (quantities, d); None for the targets themselves
    running_steps: int = 0  # for running totals, the number of steps that they run over

    def of(self, values: Array) -> Array:
        """Return the quantities of rows of values. A missing value matters only where it has weight."""
        if self.weights is None:
            return values
        missing = np.isnan(values)
        if not missing.any():
            return values @ self.weights.T
        sums = np.where(missing, 0, values) @ self.weights.T
        return np.where(missing @ (self.weights != 0).T, np.nan, sums)

    def limits(self, limits: Array | None) -> tuple[Array | float, Array | float]:
        """Return the least and the most that each quantity can be, given the targets' `limits` (2, d)."""
        if limits is None:
            return -np.inf, np.inf
        if self.weights is None:
            return limits[0], limits[1]
        with np.errstate(invalid="ignore"):
            ends = np.where(self.weights == 0, 0, limits[:, None] * self.weights)
        return ends.min(axis=0).sum(axis=1), ends.max(axis=0).sum(axis=1)


@dataclass(frozen=True, eq=False)
class Claim:
    """What a band promises: quantities with the same number in `groups` lie within it simultaneously, at `level`."""

    quantities: Quantities
    groups: Array  # (quantities,), numbered from 0
    side: Side
    level: float

    @property
    def is_joint(self) -> bool:
        return bool(self.groups.max() + 1 < len(self.groups))


class Distribution(Protocol):
    """The calibrated distribution of some rows' targets. `limits` (2, d) are known bounds on the targets."""

    def take(self, rows: Array | slice) -> Distribution: ...

    def project(self, keep: Array) -> Distribution: ...

    def band(self, claim: Claim, limits: Array | None) -> tuple[Array, Array]:
        """Return the lower and upper ends, each (n, quantities)."""

    def quantiles(self, quantities: Quantities, levels: Array, limits: Array | None) -> Array:
        """Return (n, quantities, levels)."""

    def scenarios(self, ellipsoids: EllipsoidBatch, count: int, rng: np.random.Generator) -> Array:
        """Return draws (n, d, count), which depend on each other as the rows' `ellipsoids` say."""


def read_quantities(layout: Layout, cumulative: bool, weights: Any) -> tuple[Quantities, Layout]:
    """Return the quantities that these arguments of `Regions.bands` name, and their labels."""
    targets = layout.targets
    matrix: Array | None = None
    if weights is not None:
        n_steps = 1 if targets.steps is None else len(targets.steps)
        is_in_step = np.repeat(np.eye(n_steps), targets.dimension // n_steps, axis=1)
        matrix = is_in_step * read_weights(targets, weights)
        targets = Targets(pd.Index([SUM]), targets.steps)
    layout = replace(layout, targets=targets)
    if not cumulative:
        return Quantities(matrix), layout
    if targets.steps is None:
        raise ValueError("cumulative adds up the steps of a path, and these regions have none. Leave it out.")
    running = np.kron(np.tri(len(targets.steps)), np.eye(len(targets.names)))
    if matrix is not None:
        running = running @ matrix
    return Quantities(running, len(targets.steps)), layout


def read_claim(quantities: Quantities, targets: Targets, scope: Scope, side: Side, level: float) -> Claim:
    """Return the claim that these arguments of `Regions.bands` make. `targets` label the quantities."""
    check_choice(scope, "scope", SCOPES)
    check_choice(side, "side", get_args(Side))
    return Claim(quantities, groups_of(targets, scope), side, level)


def groups_of(targets: Targets, scope: Scope) -> Array:
    """Return a number for each target, the same for those that are to hold together."""
    if scope == "series":
        return targets.labels.get_level_values(-1).factorize()[0]
    if scope == "each":
        return np.arange(targets.dimension)
    return np.zeros(targets.dimension, dtype=int)


def shadow_band(ellipsoids: EllipsoidBatch, claim: Claim) -> tuple[Array, Array]:
    """Return the ends (n, quantities) of the ellipsoids' shadows, which hold any claim at the ellipsoids' level."""
    center = claim.quantities.of(ellipsoids.center)
    half_widths = ellipsoids.in_blocks(lambda part: row_norms(part.image(claim.quantities.weights)))
    lower = center - np.where(claim.side == "upper", np.inf, half_widths)
    upper = center + np.where(claim.side == "lower", np.inf, half_widths)
    floor, ceiling = claim.quantities.limits(ellipsoids.limits)
    return lower.clip(floor, ceiling), upper.clip(floor, ceiling)
