"""Dual removal (Gao, Shan, Srinivas and Vijayaraghavan, arXiv:2512.16875).

Enclose the points, drop each with probability equal to its dual weight, and repeat. A round either puts much weight
on outliers and so removes them, or puts little on them, and then its ellipsoid is already small.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from ..arguments import Array
from .design import optimal_design
from .quadric import Quadric

ROUND_TOLERANCE = 0.01  # on log volume per dimension: the weights are only used as probabilities
MAX_ROUNDS = 2000  # only a guard: a round drops d + 1 points on average


class RemovalRound(NamedTuple):
    """The points still in play, and the ellipsoid that encloses them."""

    alive: Array
    ellipsoid: Quadric


class Removal(NamedTuple):
    """One run: its rounds, and the smallest of their ellipsoids once each is scaled to hold the target count."""

    best: Quadric
    rounds: list[RemovalRound]
    held_log_dets: list[float]


def removal_rounds(
    points: Array, alive: Array, centered: bool, tol: float, rng: np.random.Generator
) -> Iterator[RemovalRound]:
    """Yield the enclosing ellipsoid of the rows `alive`, and again after each round, while any rows are left."""
    start = None
    while len(alive):
        design = optimal_design(points[alive], centered, tol, start)
        yield RemovalRound(alive, design.enclosing)
        if design.rank == 0:
            return
        support = np.flatnonzero(design.weights)
        stay = np.ones(len(alive), dtype=bool)
        stay[support] = rng.random(len(support)) >= design.paper_weights(centered)[support]
        alive = alive[stay]
        start = design.weights[stay]
        # The survivors' weights are a warm start, and the next points out take over the weight that was dropped.
        heirs = min(len(alive), np.count_nonzero(start) + 2 * points.shape[1] + 2)
        if heirs:
            start[np.argpartition(design.distances[stay], -heirs)[-heirs:]] += max(1 - start.sum(), 1e-3) / heirs


def bounding_ball(points: Array, center: Array, count: int) -> Array:
    """Return the rows in the smallest ball around `center` that holds `count` points."""
    offsets = points - center
    distances = np.einsum("ij,ij->i", offsets, offsets)
    return np.flatnonzero(distances <= np.partition(distances, count - 1)[count - 1])


def remove(points: Array, ball: Array, count: int, floor: int, centered: bool, rng: np.random.Generator) -> Removal:
    """Run rounds on the rows `ball` until fewer than `floor` are left, for an ellipsoid that holds `count` points."""
    rounds = []
    held = []
    for step in islice(removal_rounds(points, ball, centered, ROUND_TOLERANCE * points.shape[1], rng), MAX_ROUNDS):
        rounds.append(step)
        held.append(step.ellipsoid.holding(points, count))
        if len(step.alive) <= floor:
            break
    log_dets = [candidate.log_det for candidate in held]
    return Removal(held[int(np.argmin(log_dets))], rounds, log_dets)
