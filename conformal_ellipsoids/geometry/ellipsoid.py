"""One ellipsoid, with labels."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..arguments import Array, Seed, check_count, generator
from ..inputs.aliases import Outcomes, PerTarget, Table, TargetKeys
from ..inputs.frames import as_floats, check_finite
from ..inputs.labels import Targets, read_limits, read_weights, split_seen
from .batch import EllipsoidBatch
from .sampling import sample

SYMMETRY_TOLERANCE = 1e-8  # in units of correlation: far above what rounding leaves in F @ F.T


class Ellipsoid:
    """The set of x with (x − center)' inv(shape_matrix) (x − center) <= 1. The boundary is inside.

    Args:
        center: Shape (d,). A pandas Series also gives the labels.
        shape_matrix: Shape (d, d), symmetric and positive definite. A frame is matched to the labels.
        labels: One name a coordinate. Positions if left out.

    Examples:
        >>> ellipse = Ellipsoid([1, 2], [[4, 0], [0, 1]], labels=["wind", "sun"])
        >>> ellipse.contains([[3, 2], [3.01, 2]])
        array([ True, False])
        >>> ellipse.interval({"wind": 1})
        (-1.0, 3.0)
    """

    def __init__(
        self, center: Table, shape_matrix: Table, *, labels: Sequence[Hashable] | pd.Index | None = None
    ) -> None:
        if labels is None and isinstance(center, pd.Series):
            labels = center.index
        middle = np.atleast_1d(as_floats(center, "center"))
        matrix = as_floats(shape_matrix, "shape_matrix")
        d = len(middle)
        if middle.ndim != 1 or d == 0 or np.atleast_2d(matrix).shape != (d, d):
            raise ValueError(f"center must be (d,) and shape_matrix (d, d), got {middle.shape} and {matrix.shape}.")
        targets = _read_labels(labels, d)
        if isinstance(center, pd.Series):
            middle = targets.align(center, "center")[0]
        if isinstance(shape_matrix, pd.DataFrame) and targets.named:
            transposed = pd.DataFrame(targets.align(shape_matrix, "shape_matrix").T, columns=shape_matrix.index)
            matrix = targets.align(transposed, "shape_matrix")
        check_finite(middle, "center")
        self._ellipsoids = EllipsoidBatch.of(middle[None].copy(), _cholesky(np.atleast_2d(matrix)))
        self._targets = targets

    def __repr__(self) -> str:
        extent = "empty" if self.is_empty else f"size={self.size:.4g}"
        return f"Ellipsoid(dimension={self._ellipsoids.dimension}, {extent})"

    @property
    def center(self) -> Array:
        """The centre, (d,)."""
        return self._ellipsoids.center[0].copy()

    @property
    def shape_matrix(self) -> Array:
        """The matrix (d, d) whose eigenvalues are the squared semi-axes."""
        factor = self._ellipsoids.factors()[0]
        return factor @ factor.T

    @property
    def labels(self) -> pd.Index:
        """One label a coordinate: a target's name, or (step, name) on a path."""
        return self._targets.labels

    @property
    def log_volume(self) -> float:
        """The natural log of the volume, before any `clip`."""
        return float(self._ellipsoids.log_volume()[0])

    @property
    def rank(self) -> int:
        """The number of coordinates that are neither constant nor determined by earlier ones."""
        return int(self._ellipsoids.rank()[0])

    @property
    def size(self) -> float:
        """volume^(1 / rank), over those coordinates: the side of a cube that is as large."""
        return float(self._ellipsoids.size()[0])

    @property
    def is_empty(self) -> bool:
        """Whether this is an empty `slice`: the values that were seen lay outside."""
        return bool(self._ellipsoids.empty[0])

    def axes(self) -> tuple[Array, Array]:
        """Return the semi-axes' lengths (d,), longest first, and their unit directions as columns (d, d)."""
        directions, lengths, _ = np.linalg.svd(self._factor("has no axes"))
        return lengths, directions

    @property
    def condition_number(self) -> float:
        """The longest axis over the shortest."""
        lengths, _ = self.axes()
        return float(lengths[0] / lengths[-1])

    def distance(self, points: Outcomes) -> Any:
        """Return points' Mahalanobis distance: 0 at the centre, 1 on the boundary. One point gives a float."""
        return self._at_points(self._ellipsoids.distance, points)

    def contains(self, points: Outcomes) -> Any:
        """Return whether points, (d,) or (n, d), are inside. Frames are matched by label."""
        return self._at_points(self._ellipsoids.contains, points)

    def contributions(self, point: Outcomes) -> pd.Series:
        """Return each target's part of one point's squared distance. The largest parts put it outside.

        With e = point − center, target j's part is e_j (inv(shape_matrix) e)_j. The parts sum to `distance` squared
        and do not depend on units. A part is negative where a target makes the others less surprising.
        """
        parts = self._ellipsoids.contributions(self._targets.vector(point, "point", np.nan)[None])[0]
        return pd.Series(parts, index=self.labels, name="contribution")

    def bounds(self) -> tuple[Array, Array]:
        """Return the lower and upper corners, each (d,), of the tightest box around the ellipsoid."""
        lower, upper = self._ellipsoids.bounds()
        return lower[0], upper[0]

    def to_frame(self) -> pd.DataFrame:
        """Return `center`, `lower` and `upper` for each target."""
        return pd.DataFrame({name: values[0] for name, values in box_columns(self._ellipsoids).items()}, self.labels)

    def interval(self, weights: PerTarget) -> tuple[float, float]:
        """Return the range of weights @ x over the ellipsoid.

        `weights` is an array, a number for all targets, or a mapping from labels in which the rest count as 0.
        """
        low, high = self._ellipsoids.interval(read_weights(self._targets, weights))
        return float(low[0]), float(high[0])

    def project(self, targets: TargetKeys) -> Ellipsoid:
        """Return the projection (shadow) on these targets: the values that they can take, whatever the others do."""
        keep = self._targets.select(targets)
        return labelled_ellipsoid(self._ellipsoids.project(keep), self._targets.take(keep))

    def slice(self, values: Mapping[Any, Any]) -> Ellipsoid:
        """Return the cross-section (cut) over the other targets, given these. It `is_empty` if they lie outside."""
        seen, rest = split_seen(self._targets, values)
        numbers = self._targets.vector(values, "values")[seen]
        return labelled_ellipsoid(self._ellipsoids.cut(seen, numbers), self._targets.take(rest))

    def clip(self, *, lower: PerTarget = -np.inf, upper: PerTarget = np.inf) -> Ellipsoid:
        """Return the part within known limits: a number for all targets, an array, or a mapping from labels.

        `contains`, `bounds`, `interval`, `sample` and `constraints` respect the limits. Bounds and intervals still
        enclose the part, but may not touch it. Volume, size and distance remain those of the whole ellipsoid.
        """
        return labelled_ellipsoid(self._ellipsoids.clip(*read_limits(self._targets, lower, upper)), self._targets)

    def sample(self, n_samples: int, *, boundary: bool = False, random_state: Seed = None) -> Array:
        """Return points (n_samples, d), uniform inside or spread over the boundary.

        They explore the region, and are not draws from the forecast distribution.
        """
        return sample(self._ellipsoids, check_count(n_samples, "n_samples"), boundary, generator(random_state))

    def constraints(self, x: Any) -> list[Any]:
        """Return cvxpy constraints that hold the expression `x`, (d,) or (horizon, k), inside the ellipsoid."""
        import cvxpy as cp

        x = self._expression(x, "x")
        ball = cp.Variable(self._ellipsoids.dimension)
        constraints = [x == self.center + self._factor("has no constraints") @ ball, cp.norm(ball) <= 1]
        if self._ellipsoids.limits is None:
            return constraints
        for sign, limit in zip((-1, 1), self._ellipsoids.limits, strict=True):
            finite = np.flatnonzero(np.isfinite(limit))
            if len(finite):
                constraints.append(sign * x[finite] <= sign * limit[finite])
        return constraints

    def worst_case(self, weights: Any) -> Any:
        """Return the largest weights @ x over the ellipsoid, as a cvxpy term that is convex in `weights`.

        The smallest is `-worst_case(-weights)`. Limits from `clip` are ignored, which errs on the safe side.
        """
        import cvxpy as cp

        weights = self._expression(weights, "weights")
        return self.center @ weights + cp.norm(self._factor("has no worst case").T @ weights)

    def _expression(self, expression: Any, name: str) -> Any:
        import cvxpy as cp

        if not isinstance(expression, cp.Expression):
            return cp.Constant(self._targets.vector(expression, name))
        if expression.shape not in (self._targets.shape, (self._ellipsoids.dimension,)):
            raise ValueError(f"{name} has shape {expression.shape}, but the targets need {self._targets.shape}.")
        return cp.reshape(expression, (self._ellipsoids.dimension,), order="C")

    def _factor(self, lack: str) -> Array:
        if self.is_empty:
            raise ValueError(f"An empty region {lack}. Check is_empty first.")
        return self._ellipsoids.factors()[0]

    def _at_points(self, measure: Callable[[Array], Array], points: Outcomes) -> Any:
        """Return `measure` of each point: an array, or a Python scalar for a single point."""
        values = self._targets.align(points, "points")
        check_finite(values, "points")
        if self._targets.is_single(points):
            return measure(values)[0].item()
        return measure(values)


def labelled_ellipsoid(one: EllipsoidBatch, targets: Targets) -> Ellipsoid:
    """Return a batch of one row as an `Ellipsoid`."""
    ellipsoid = Ellipsoid.__new__(Ellipsoid)
    ellipsoid._ellipsoids = one
    ellipsoid._targets = targets
    return ellipsoid


def batch_of(ellipsoid: Ellipsoid) -> EllipsoidBatch:
    return ellipsoid._ellipsoids


def targets_in(ellipsoid: Ellipsoid) -> Targets:
    return ellipsoid._targets


def box_columns(ellipsoids: EllipsoidBatch) -> dict[str, Array]:
    """Return the columns of `to_frame`, each (n, d)."""
    center = ellipsoids.center
    if ellipsoids.limits is not None:
        center = np.clip(center, *ellipsoids.limits)
    lower, upper = ellipsoids.bounds()
    return {"center": center, "lower": lower, "upper": upper}


def _read_labels(labels: Sequence[Hashable] | pd.Index | None, d: int) -> Targets:
    if labels is None:
        return Targets.positional((d,))
    targets = Targets.from_labels(pd.Index(labels))
    if targets.dimension != d:
        raise ValueError(f"labels has {targets.dimension} names for {d} coordinates. Give one name each.")
    return targets


def _cholesky(matrix: Array) -> Array:
    check_finite(matrix, "shape_matrix")
    units = np.sqrt(np.abs(matrix.diagonal()))
    if (np.abs(matrix - matrix.T) > SYMMETRY_TOLERANCE * np.outer(units, units)).any():
        raise ValueError("shape_matrix must be symmetric. If it is a factor F, pass F @ F.T.")
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        raise ValueError(
            "shape_matrix must be positive definite, but its smallest eigenvalue is "
            f"{np.linalg.eigvalsh(matrix)[0]:.3g}. "
            "Give each flat direction a small positive width."
        ) from None
