"""A small ellipsoid that holds a given share of the points."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

import numpy as np
import pandas as pd

from ..arguments import Array, Seed, check_choice, check_share, generator, share_of
from ..geometry.ellipsoid import Ellipsoid, batch_of
from ..geometry.span import AffineSpan, find_span
from ..geometry.triangular import log_unit_ball
from ..inputs.aliases import Table
from ..inputs.points import read_points
from ..threads import serial_blas, thread_count
from .design import optimal_design
from .dual_removal import Removal, RemovalRound, bounding_ball
from .paper import approximate_coverage_ellipsoid
from .quadric import Quadric
from .search import robust_scores, search


@dataclass(frozen=True, eq=False)
class ConfidenceFit:
    """The result of `confidence_ellipsoid`.

    Attributes:
        ellipsoid: The smallest candidate.
        inliers: Which points it holds, (n,) booleans.
        coverage: The share of the points that it holds. With method="paper" this is below the share asked for.
        path: The best run of dual removal, a row a round: how many points were `dropped` just before it (in
            round 0, by the bounding ball) and their `rows`, how many are `remaining`, the `log_volume` that encloses
            those, and the `candidate_log_volume` of that shape scaled to hold the share asked for. On large inputs
            the rounds run on a sample.
    """

    ellipsoid: Ellipsoid
    inliers: Array
    coverage: float
    path: pd.DataFrame


def confidence_ellipsoid(
    points: Table,
    coverage: float = 0.9,
    *,
    centered: bool = False,
    method: Literal["auto", "paper"] = "auto",
    gamma: float = 0.5,
    random_state: Seed = None,
    n_jobs: int | None = -1,
) -> ConfidenceFit:
    """Find a near-minimum-volume ellipsoid that holds at least ceil(coverage × n) of the points.

    The method is dual removal (Gao, Shan, Srinivas and Vijayaraghavan, arXiv:2512.16875), followed by local steps
    that are kept only if they lower the volume. The share is of these points: for a promise about new ones, use
    `EllipsoidCalibrator`.

    Args:
        points: Shape (n, d). A frame's columns become the ellipsoid's labels.
        coverage: The share of the points to hold.
        centered: Fix the centre at the origin. For another fixed centre, subtract it from the points.
        method: "auto", or "paper" for the paper's figure as written. That takes at most 200 points, and holds only
            about 1 − (1 − coverage)(1 + (d + 1) / (gamma d)) of them, with d for d + 1 when centered.
        gamma: For method="paper": a smaller value gives a tighter volume bound and holds fewer points.
        random_state: A seed or a generator.
        n_jobs: Threads; -1 is all cores. The result does not depend on it.

    Examples:
        >>> points = [[1, 0], [0, 1], [-1, 0], [0, -1], [40, 30]]
        >>> confidence_ellipsoid(points, 0.8, random_state=0).inliers
        array([ True,  True,  True,  True, False])
    """
    coverage = check_share(coverage, "coverage", allow_one=True)
    gamma = check_share(gamma, "gamma")
    check_choice(method, "method", ("auto", "paper"))
    rng = generator(random_state)
    threads = thread_count(n_jobs)
    values, targets = read_points(points)
    count = share_of(len(values), coverage)
    with serial_blas():
        if method == "paper":
            run = approximate_coverage_ellipsoid(values, count, gamma, centered, rng)
            found = run.best
            seen = np.arange(len(values))
        else:
            found, run, seen = smallest_holding(values, count, centered, rng, threads)
        distances = found.squared_distances(values, threads)
        edge = 1 + 1e-9 if method == "paper" else np.partition(distances, count - 1)[count - 1]
        # Only points near the boundary can be judged differently by the ellipsoid's own arithmetic.
        close = np.flatnonzero((distances >= 0.9 * min(edge, distances.max())) & (distances <= max(1.1, edge)))
        ellipsoid = found.public(targets, values[close[distances[close] <= edge]])
        inliers = distances <= edge
        inliers[close] = batch_of(ellipsoid).contains(values[close])
    return ConfidenceFit(ellipsoid, inliers, float(inliers.mean()), _path(run, seen, values.shape[1]))


def smallest_holding(
    points: Array, count: int, centered: bool, rng: np.random.Generator, n_jobs: int = 1
) -> tuple[Quadric, Removal, Array]:
    """Return a small ellipsoid that holds `count` points, the run behind it, and the rows which that run saw."""
    n = len(points)
    span = _span_of_bulk(points, count, centered)
    on_span = np.flatnonzero(span.holds(points)) if span.flat.any() else np.arange(n)
    if len(on_span) == count or span.rank == 0:
        found = optimal_design(points[on_span], centered, 1e-6, n_jobs=n_jobs).enclosing
        return found, Removal(found, [RemovalRound(on_span, found)], [found.log_det]), np.arange(n)
    if not span.flat.any():
        return search(points, count, centered, rng, n_jobs)
    found, run, seen = search(np.ascontiguousarray(points[on_span][:, span.free]), count, centered, rng, n_jobs)
    flat_log_det = float(np.log(span.flat_width[span.flat]).sum())
    rounds = [RemovalRound(step.alive, step.ellipsoid.embedded(span)) for step in run.rounds]
    return (
        found.embedded(span),
        Removal(run.best, rounds, [value + flat_log_det for value in run.held_log_dets]),
        on_span[seen],
    )


def _span_of_bulk(points: Array, count: int, centered: bool) -> AffineSpan:
    """Return the span of the `count` most central points. Seen from a far outlier, any points look flat."""
    n, d = points.shape
    for rows in (points[:: max(1, n // max(2000, 4 * d))], points):  # a sample settles the usual case
        bulk = bounding_ball(robust_scores(rows, centered), np.zeros(d), math.ceil(count * len(rows) / n))
        span = find_span(rows[bulk], centered=centered)
        if not span.flat.any():
            break
    return span


def _path(run: Removal, seen: Array, d: int) -> pd.DataFrame:
    alive = [np.arange(len(seen))] + [step.alive for step in run.rounds]
    rows = [seen[np.setdiff1d(before, after, assume_unique=True)] for before, after in pairwise(alive)]
    columns = {
        "dropped": [len(gone) for gone in rows],
        "remaining": [len(step.alive) for step in run.rounds],
        "log_volume": [step.ellipsoid.log_det + log_unit_ball(d) for step in run.rounds],
        "candidate_log_volume": np.add(run.held_log_dets, log_unit_ball(d)),
        "rows": rows,
    }
    return pd.DataFrame(columns).rename_axis("round")
