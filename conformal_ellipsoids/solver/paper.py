"""The paper's Figure 1 as written, as a reference for small inputs."""

from __future__ import annotations

import math
from itertools import islice

import numpy as np

from ..arguments import Array
from .dual_removal import Removal, bounding_ball, removal_rounds

# Beyond either limit a run would take minutes.
MAX_POINTS = 200
MAX_SOLVES = 100_000


def approximate_coverage_ellipsoid(
    points: Array, count: int, gamma: float, centered: bool, rng: np.random.Generator
) -> Removal:
    """Return the run whose last ellipsoid is the smallest of those that meet the relaxed coverage.

    With αn = n − count, each ball gets J = ceil(αn / (γ d)) rounds, ceil(log n) times over: the figure's constants
    are 1. A candidate must hold count − J (d + 1) points, which is what J rounds leave on average. As in the paper's
    bounding-ball lemma, only balls with `count` points are tried; balls with the same points are tried once.
    """
    n, d = points.shape
    if n > MAX_POINTS:
        raise ValueError(
            f"method='paper' tries n² balls and takes at most {MAX_POINTS} points, got {n:,}. Use the default method."
        )
    n_rounds = math.ceil((n - count) / (gamma * d))
    repeats = max(1, math.ceil(math.log(n)))
    required = count - n_rounds * (d + (not centered))
    if required <= d:
        raise ValueError(
            f"With gamma={gamma:g}, {n_rounds} rounds would leave about {max(required, 0)} of {n} points, and an "
            f"ellipsoid needs more than {d}. Raise gamma or the coverage, or use the default method."
        )
    all_balls = (bounding_ball(points, center, size) for center in points for size in range(count, n + 1))
    balls = {ball.tobytes(): ball for ball in all_balls}
    solves = len(balls) * (n_rounds + 1) * repeats
    if solves > MAX_SOLVES:
        raise ValueError(
            f"method='paper' would solve {solves:,} programs here, above its limit of {MAX_SOLVES:,}. "
            "Raise gamma or the coverage, pass fewer points, or use the default method."
        )
    best = None
    for ball in list(balls.values()) * repeats:
        rounds = list(islice(removal_rounds(points, ball, centered, 1e-5, rng), n_rounds + 1))
        last = rounds[-1].ellipsoid
        if np.count_nonzero(last.squared_distances(points) <= 1 + 1e-9) < required:
            continue
        if best is None or last.log_det < best[-1].ellipsoid.log_det:
            best = rounds
    if best is None:
        raise ValueError("By chance every run removed too many points. Try another random_state.")
    return Removal(best[-1].ellipsoid, best, [step.ellipsoid.holding(points, count).log_det for step in best])
