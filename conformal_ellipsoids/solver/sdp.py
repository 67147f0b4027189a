"""The paper's convex programs in cvxpy: slow, independent of the native solver, and open to a condition bound."""

from __future__ import annotations

import math
import warnings

import numpy as np

from ..arguments import Array
from ..geometry.span import find_span
from ..geometry.triangular import lower_factor, whiten
from .design import optimal_design
from .quadric import Quadric, weighted_moments


def enclose_exactly(points: Array, centered: bool) -> tuple[Quadric, Array, float]:
    """Return the smallest ellipsoid, the paper's dual weights, and the gap that those weights certify."""
    span = find_span(points, centered=centered)
    if span.rank == 0:
        design = optimal_design(points, centered, tol=1.0)
        return design.enclosing, design.paper_weights(centered), 0.0
    free = np.ascontiguousarray(points[:, span.free])
    # The problem is affine equivariant, so whitening costs nothing and spares the interior-point method.
    frame = weighted_moments(free, np.full(len(free), 1 / len(free)), centered)
    white, weights = _solve_program(whiten(frame.factor, free - frame.center), centered, None)
    found = Quadric(frame.center + frame.factor @ white.center, frame.factor @ white.factor).holding(free, len(free))
    bound = weighted_moments(free, weights, centered).scaled(math.sqrt(span.rank))
    return found.embedded(span), weights * (span.rank + (not centered)), max(0.0, found.log_det - bound.log_det)


def enclose_conditioned(points: Array, centered: bool, max_condition: float) -> tuple[Quadric, Array, float]:
    """As `enclose_exactly`, among ellipsoids whose longest axis is at most `max_condition` times the shortest."""
    from scipy.optimize import minimize_scalar

    n, d = points.shape
    middle = np.zeros(d) if centered else points.mean(axis=0)
    unit = np.abs(points - middle).max()
    if unit == 0:
        return Quadric(middle, np.eye(d) * 1e-12), np.full(n, (d + (not centered)) / n), 0.0
    scaled, weights = _solve_program((points - middle) / unit, centered, max_condition)
    directions, lengths, _ = np.linalg.svd(scaled.factor)
    factor = lower_factor(directions * np.maximum(lengths, lengths[0] / max_condition))
    found = Quadric(middle + unit * scaled.center, unit * factor).holding(points, n)

    # The Lagrangian bound: the best squared semi-axes for these weights are their variances, clipped to the band.
    deviations = points - (0 if centered else weights @ points)
    variances = d * np.linalg.eigvalsh((deviations.T * weights) @ deviations).clip(0)

    def bound(log_longest: float) -> float:
        squares = variances.clip(math.exp(log_longest) / max_condition**2, math.exp(log_longest))
        return float((np.log(squares) + variances / squares - 1).sum() / 2)

    top = math.log(variances[-1])
    lowest = minimize_scalar(bound, bounds=(top - math.log(d) - 1, top + 1), options={"xatol": 1e-10}).fun
    return found, weights * (d + (not centered)), max(0.0, found.log_det - lowest)


def _solve_program(points: Array, centered: bool, max_condition: float | None) -> tuple[Quadric, Array]:
    """Maximise log det X subject to |X a − z| <= 1 for each point a. Return the ellipsoid and weights that sum to 1."""
    import cvxpy as cp

    n, d = points.shape
    root = cp.Variable((d, d), PSD=True)
    shift = cp.Constant(np.zeros((1, d))) if centered else cp.Variable((1, d))
    holds = cp.norm(points @ root - np.ones((n, 1)) @ shift, axis=1) <= 1
    constraints = [holds]
    if max_condition is not None:
        floor = cp.Variable()
        constraints += [root >> floor * np.eye(d), root << max_condition * floor * np.eye(d)]
    problem = cp.Problem(cp.Maximize(cp.log_det(root)), constraints)
    for tolerance in (1e-11, 1e-8, 1e-6):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # the certified gap says how accurate the answer is
                problem.solve(solver="CLARABEL", tol_gap_abs=tolerance, tol_gap_rel=tolerance, tol_feas=tolerance)
        except cp.SolverError:
            continue
        if root.value is not None:
            axes = np.linalg.inv(root.value)
            weights = np.asarray(holds.dual_value).clip(0)
            return Quadric(axes @ np.ravel(np.asarray(shift.value)), lower_factor(axes)), weights / weights.sum()
    raise ValueError("cvxpy could not solve this input. Use solver='native', or a smaller max_condition.")
