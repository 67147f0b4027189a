"""The radius in time: a quantile of recent and simulated scores, steered by the misses so far."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...arguments import Array
from ...geometry.batch import BOUNDARY_SLACK
from ...solver.compiling import subroutine
from .rank import MIN_RADIUS, conformal_radius, scores_needed

MEMORY = 1000  # scores; enough for a steady quantile, and the steering follows what changes faster
MAX_LOG_RADIUS = 200  # only guards against overflow
TAKEOVER = 2.0  # expected misses among independent paths, after which their scores carry two thirds of the weight
GAIN = 0.11  # a miss widens the region by about this share of the scores' interquartile range
ROUND_WORTH = 16  # a round tells at most as much as this many paths, since its paths may share their shocks
MIN_OFFSET = -2.0  # bounds the credit that a run of ties or shrinking errors can build up
MAX_JUMP = 10.0  # a score is remembered as at most this many radii


def memory(level: float) -> int:
    """Return how many scores are kept: enough for twenty misses."""
    return max(MEMORY, 20 * scores_needed(level))


def steering_step(level: float, delay: Any, n_paths: Any = 1) -> Any:
    """Return how far a round of outcomes moves the offset, for each unit by which its miss rate is off.

    Outcomes come `delay` rounds late, which makes a quick step overshoot. At high levels a miss takes long to pay off.
    A round of several paths measures its miss rate better, and is followed further.
    """
    patience = np.minimum(1.0, 5 / delay) * min(1.0, math.sqrt((1 - level) / 0.1))
    return GAIN * patience * np.sqrt(np.minimum(n_paths, ROUND_WORTH))


@subroutine
def next_offset(offset: float, miss_rate: float, level: float, step: float) -> float:
    """Return the offset after a round of outcomes."""
    return max(offset + step * (miss_rate - (1 - level)), MIN_OFFSET)


def offset_after_round(offset: float, is_missed: Array, level: float, delay: int, dimension: int) -> float:
    """Return the offset of ellipsoids whose radii it multiplies by `stretch`, after a round with these misses."""
    if not len(is_missed):
        return offset
    # The unit is how widely normal log distances spread. Their measured spread jumps in a shock, and overshoots.
    step = steering_step(level, max(delay, 1), len(is_missed)) / math.sqrt(dimension)
    return float(next_offset(offset, is_missed.mean(), level, step))


def stretch(offset: float) -> float:
    """Return the factor by which an offset multiplies a radius."""
    return math.exp(min(steering(offset), MAX_LOG_RADIUS))


@subroutine
def steering(offset: float) -> float:
    """Return by how many spreads an offset moves the quantile. It steepens, which keeps the offset itself small."""
    return offset * (1 + abs(offset))


@subroutine
def own_weight(n_scores: int, level: float, overlap: float) -> float:
    """Return the weight of the paths' own scores against simulated ones. It grows with the misses that they hold."""
    return 1 - math.exp(-n_scores / overlap * (1 - level) / TAKEOVER)


@subroutine
def blended_quantile(own: Array, simulated: Array, level: float, overlap: float, n_new: float) -> float:
    """Return the quantile of a mixture of the paths' own scores and simulated ones, both sorted.

    The own scores gain weight as they accumulate, and the more slowly the higher the level and the `overlap`. So one
    event cannot set a quantile, however large its scores are. As in the conformal rank the new path counts too, for
    `n_new` paths. The result rises with `level`.
    """
    n = len(own)
    n_simulated = len(simulated)
    weight = own_weight(n, level, overlap)
    shift = 0.0  # of the simulated scores, toward the median of the own ones
    if n:
        shift = own_weight(n, 0.9, overlap) * (own[n // 2] - simulated[n_simulated // 2])
    own_mass = weight / (n + n_new)
    simulated_mass = max((1 - weight) / n_simulated, 1e-15)

    # Taking the lowest i own scores leaves a number of simulated ones to take. The least i whose next is no lower wins.
    low = 0
    high = n
    while low < high:
        taken = (low + high) // 2
        wanted = math.ceil((level - taken * own_mass) / simulated_mass)
        if wanted <= 0 or (wanted <= n_simulated and own[taken] >= simulated[wanted - 1] + shift):
            high = taken
        else:
            low = taken + 1
    wanted = math.ceil((level - low * own_mass) / simulated_mass)
    quantile = -math.inf
    if low > 0:
        quantile = own[low - 1]
    if wanted > 0:
        quantile = max(quantile, simulated[min(wanted, n_simulated) - 1] + shift)
    return quantile


@subroutine
def blended_spread(own: Array, simulated: Array, overlap: float) -> float:
    """Return the unit of the steering: the interquartile range, within limits that ties and glitches cannot cross."""
    n_new = (overlap + 1) / 2
    upper = blended_quantile(own, simulated, 0.75, overlap, n_new)
    spread = upper - blended_quantile(own, simulated, 0.25, overlap, n_new)
    return min(max(spread, 0.05), 2.0)


@dataclass(frozen=True, eq=False)
class Tracker:
    """log radius = quantile + steering(offset) × spread. An outcome adds step × (miss − (1 − level)) to the offset.

    This is quantile tracking (Angelopoulos, Candès and Tibshirani, 2023) around a moving quantile. Summing the
    updates gives: miss rate over T outcomes <= 1 − level + (rise of the offset) / (step × T), on any sequence and
    under any delay. The offset can rise only while scores exceed the radius, so it is bounded if they are.

    `simulated` is always the sorted logs of scores that the model of the errors expects, or None to rank alone.
    """

    level: float
    overlap: float  # how many scores tell as much as one independent score
    scores: Array
    offset: float = 0.0
    frozen: bool = False

    @classmethod
    def start(cls, level: float, overlap: float, scores: Array, frozen: bool) -> Tracker:
        return cls(level, overlap, scores[-memory(level) :], 0.0, frozen)

    def radius(self, simulated: Array | None, level: float | None = None) -> float:
        """Another `level` keeps the steering of the tracker's own, so that regions nest."""
        if simulated is None:
            return conformal_radius(self.scores, level or self.level)
        own = np.log(np.sort(self.scores).clip(MIN_RADIUS))
        n_new = (self.overlap + 1) / 2  # as many paths as the new one overlaps on average
        quantile = blended_quantile(own, simulated, level or self.level, self.overlap, n_new)
        log_radius = quantile + steering(self.offset) * blended_spread(own, simulated, self.overlap)
        return math.exp(min(log_radius, MAX_LOG_RADIUS))

    def rests_on_ranks(self, level: float) -> bool:
        return own_weight(len(self.scores), level, self.overlap) > 0.5

    def ranks(self, simulated: Array, level: float) -> tuple[Array, float]:
        """Return the scores among which a p-value is ranked, and the one at `level`: its own, once they are enough."""
        scores = self.scores if len(self.scores) >= scores_needed(level) else np.exp(simulated)
        return scores, float(np.quantile(scores, level, method="higher").clip(MIN_RADIUS))

    def learn(self, score: float, radius: float) -> Tracker:
        """Return the tracker after a path that was given `radius`."""
        if self.frozen:
            return self
        missed = score > radius * (1 + BOUNDARY_SLACK)
        offset = next_offset(self.offset, float(missed), self.level, steering_step(self.level, self.overlap))
        remembered = min(score, MAX_JUMP * max(radius, 1))
        scores = np.append(self.scores[1 - memory(self.level) :], remembered)
        return replace(self, scores=scores, offset=offset)
