"""The default route to a small ellipsoid: dual removal from a few balls, and then only improvements."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..arguments import Array
from ..geometry.span import typical_sizes
from ..threads import in_threads
from .dual_removal import Removal, bounding_ball, remove
from .quadric import Quadric
from .refine import concentrate, descend, exchange, refit, swap_heaviest

WHOLE = 5000  # up to this many points, every run sees them all
SAMPLE = 1500  # beyond that, runs see this many, or 40 a dimension, and only the best is polished on all
MAX_ROUNDS_A_RUN = 60  # bounds the time at a low coverage; polishing does the rest
TINY = 64  # up to this many points, single points decide the volume, and there is time to try them
SWAPS = 6  # of a boundary point for an outside one; later ones seldom gain
THOROUGH_DIMENSION = 32  # beyond that a descent is too slow to repeat
THREADS_FROM = 20  # dimensions; below that, Python's share of the work holds the GIL


class Start(NamedTuple):
    """How one run begins. Shares are of the points that may be left out."""

    ball_drops: float  # outside the bounding ball
    standardised: bool  # whether the ball is round in the given units or in each column's own
    overshoots: bool = True  # whether rounds go on past the allowance, as the paper's bound needs


# The first two carry the paper's guarantee: half the allowance for the ball, and half for the rounds.
STARTS = (
    Start(ball_drops=0.5, standardised=False),
    Start(ball_drops=0.5, standardised=False),
    Start(ball_drops=1.0, standardised=True, overshoots=False),
    Start(ball_drops=0.0, standardised=True, overshoots=False),
)


def search(
    points: Array, count: int, centered: bool, rng: np.random.Generator, n_jobs: int
) -> tuple[Quadric, Removal, Array]:
    """Return a small ellipsoid that holds `count` points, the best run of removal, and the rows that it saw."""
    n, d = points.shape
    seen = sample_rows(n, d, count, rng)
    sample = points[seen]
    held = math.ceil(count * len(seen) / n)
    thorough = n <= WHOLE and d <= THOROUGH_DIMENSION
    starts = list(STARTS)
    if n <= TINY:
        starts += STARTS

    def attempt(task: tuple[Start, np.random.Generator]) -> tuple[Quadric, Removal]:
        run = run_removal(sample, held, centered, *task)
        return _polish(sample, run.best, held, centered, thorough), run

    threads = n_jobs if d >= THREADS_FROM else 1
    attempts = in_threads(attempt, list(zip(starts, rng.spawn(len(starts)), strict=True)), threads)
    run = min((run for _, run in attempts), key=lambda run: run.best.log_det)
    if len(sample) == n:
        best = _smallest(*(found for found, _ in attempts))
        if thorough:
            best = swap_heaviest(points, best, count, centered, 1e-3 * d, SWAPS)
    else:
        best = _smallest(*in_threads(lambda found: found[0].holding(points, count), attempts, n_jobs))
        best = _smallest(best, concentrate(points, best, count, centered, steps=3))
        best = _smallest(best, descend(points, best, count / n, n / 40, centered, 15).holding(points, count))
    tolerance = 1e-7 if thorough else 2e-4 * d
    best = refit(points, best, count, centered, tolerance, steps=1)
    if n <= TINY and d <= 8:
        best = exchange(points, best, count, centered, tolerance)
    return best, run, seen


def sample_rows(n: int, d: int, count: int, rng: np.random.Generator) -> Array:
    """Return a uniform sample of rows that is large enough to judge ellipsoids, with at least 20 to leave out."""
    size = max(SAMPLE, 40 * d, math.ceil(min(n, 20 * n / max(1, n - count))))
    if n <= max(size, WHOLE):
        return np.arange(n)
    return np.sort(rng.choice(n, size, replace=False))


def robust_scores(points: Array, centered: bool) -> Array:
    """Return each column about its median, or about 0, in units of its typical nonzero deviation."""
    deviations = points if centered else points - np.median(points, axis=0)
    return deviations / typical_sizes(deviations)


def run_removal(points: Array, count: int, centered: bool, start: Start, rng: np.random.Generator) -> Removal:
    """Draw a bounding ball, and remove points from it until twice the allowance is gone."""
    n, d = points.shape
    scaled = robust_scores(points, centered) if start.standardised else points
    in_ball = n - int(start.ball_drops * (n - count))
    # The tightest of a few random centres is no wider than one centred on an inlier.
    centers = np.zeros((1, d)) if centered else scaled[rng.choice(n, min(n, 8), replace=False)]
    squared_radii = [np.partition(((scaled - center) ** 2).sum(axis=1), in_ball - 1)[in_ball - 1] for center in centers]
    ball = bounding_ball(scaled, centers[int(np.argmin(squared_radii))], in_ball)
    floor = count
    if start.overshoots:
        left_by_longest_run = len(ball) - MAX_ROUNDS_A_RUN * (d + 1)
        floor = max(2 * count - n - d, count // 2, min(count, left_by_longest_run))
    return remove(points, ball, count, floor, centered, rng)


def _polish(points: Array, best: Quadric, count: int, centered: bool, thorough: bool) -> Quadric:
    """Descend through ever sharper quantiles. Whatever is returned is no larger than `best`."""
    n, d = points.shape
    if np.any(best.flat) or count <= d:
        return best
    current = concentrate(points, best, count, centered, steps=4)
    best = _smallest(best, current)
    if n <= TINY:
        current = best
    descents = [(30, 40), (300, 40)] if thorough else [(60, 12)]
    for sharpness, steps in descents:
        current = descend(points, current, count / n, sharpness, centered, steps).holding(points, count)
        best = _smallest(best, current)
    if n <= TINY:
        best = refit(points, best, count, centered, tol=1e-3 * d, steps=5)
    return best


def _smallest(*candidates: Quadric) -> Quadric:
    return min(candidates, key=lambda candidate: candidate.log_det)
