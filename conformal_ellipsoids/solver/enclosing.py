"""The smallest ellipsoid that holds every point."""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal

import numpy as np

from ..arguments import Array, check_choice
from ..caution import warn
from ..geometry.ellipsoid import Ellipsoid
from ..geometry.span import find_span
from ..geometry.triangular import log_unit_ball
from ..inputs.aliases import Table
from ..inputs.frames import as_floats
from ..inputs.points import read_points
from ..threads import serial_blas, thread_count
from .design import optimal_design
from .quadric import BLAS_BLOCK, Quadric
from .sdp import enclose_conditioned, enclose_exactly


@dataclass(frozen=True, eq=False)
class EnclosingFit:
    """The result of `enclosing_ellipsoid`.

    Attributes:
        ellipsoid: It contains every point, whatever the tolerance.
        weights: The dual weights, (n,). They sum to rank + 1, or to the rank when centered. At the optimum none
            is above 1, and only points on the boundary have any.
        gap: A certificate: no enclosing ellipsoid's log volume is smaller by more than this.
    """

    ellipsoid: Ellipsoid
    weights: Array
    gap: float


def enclosing_ellipsoid(
    points: Table,
    *,
    tol: float = 1e-6,
    centered: bool = False,
    solver: Literal["native", "cvxpy"] = "native",
    max_condition: float | None = None,
    initial_weights: Table | None = None,
    n_jobs: int | None = -1,
) -> EnclosingFit:
    """Find the minimum-volume ellipsoid that holds all the points.

    The native solver takes Wolfe-Atwood steps on the dual, a D-optimal design problem. Points that span fewer
    than d dimensions are enclosed within their span, and the other directions get a token width.

    Args:
        points: Shape (n, d). A frame's columns become the ellipsoid's labels.
        tol: The largest acceptable gap in log volume. Stopping short of it warns.
        centered: Fix the centre at the origin.
        solver: "native", or "cvxpy" for the paper's convex program, which is thousands of times slower.
        max_condition: The most that the longest axis may be over the shortest. It is always solved by cvxpy.
        initial_weights: The weights of an earlier fit, (n,), as a warm start for the native solver.
        n_jobs: Threads for passes over large inputs; -1 is all cores. The result does not depend on it.

    Examples:
        >>> fit = enclosing_ellipsoid([[2, 0], [-2, 0], [0, 1], [0, -1]])
        >>> round(math.exp(fit.ellipsoid.log_volume) / math.pi, 4)
        2.0
    """
    check_choice(solver, "solver", ("native", "cvxpy"))
    if not isinstance(tol, Real) or not 0 < tol < math.inf:
        raise ValueError(f"tol must be a positive number, got {tol!r}.")
    if max_condition is not None and not (isinstance(max_condition, Real) and 1 <= max_condition < math.inf):
        raise ValueError(f"max_condition must be a finite number of at least 1, or None, got {max_condition!r}.")
    values, targets = read_points(points)
    start = _read_start(initial_weights, len(values))
    if max_condition is not None:
        (found, weights, gap) = enclose_conditioned(values, centered, max_condition)
        boundary = values
    elif solver == "cvxpy":
        (found, weights, gap) = enclose_exactly(values, centered)
        boundary = values
    else:
        found, weights, gap, boundary = _enclose_natively(values, centered, tol, start, n_jobs)
    ellipsoid = found.public(targets, boundary)
    gap += max(0.0, ellipsoid.log_volume - found.log_det - log_unit_ball(values.shape[1]))
    if gap > tol:
        from sklearn.exceptions import ConvergenceWarning  # scikit-learn is slow to load

        warn(
            ConvergenceWarning,
            f"The solver stopped at a gap of {gap:.2g} in log volume, short of tol={tol:g}. The ellipsoid still holds "
            "every point. Raise tol, or drop points so far out that float64 cannot resolve the rest.",
        )
    return EnclosingFit(ellipsoid, weights, gap)


def _enclose_natively(
    points: Array, centered: bool, tol: float, start: Array | None, n_jobs: int | None
) -> tuple[Quadric, Array, float, Array]:
    """Return the ellipsoid, its weights and gap, and the points near its boundary."""
    # Far from the origin, weighted means would lose the digits that tell the points apart.
    is_far = not centered and (np.abs(points[0]) > 1e4 * np.abs(points[:16] - points[0]).max(axis=0)).any()
    is_shifted = is_far and _is_full_rank(points)
    shifted = points - points[0] if is_shifted else points
    threads = thread_count(n_jobs) if len(points) > BLAS_BLOCK else 1
    with serial_blas():
        design = optimal_design(shifted, centered, tol / 2, start, threads)
    found = design.enclosing
    if is_shifted:
        found = found._replace(center=found.center + points[0])
    boundary = points[design.distances >= 0.9 * design.distances.max()]
    return found, design.paper_weights(centered), design.gap, boundary


def _is_full_rank(points: Array) -> bool:
    """Flatness is judged against the rounding of the numbers as given, so flat points must not be shifted."""
    return not find_span(points[:: max(1, len(points) // 10_000)]).flat.any()


def _read_start(initial_weights: Any, n: int) -> Array | None:
    if initial_weights is None:
        return None
    start = as_floats(initial_weights, "initial_weights")
    if start.shape != (n,) or not (np.isfinite(start) & (start >= 0)).all():
        raise ValueError(
            f"initial_weights must be {n} finite numbers of at least 0, one a point, got shape {start.shape}. "
            "Give new points the weight 0."
        )
    return start
