"""Run the tracker over the past, for a claim that is named only now.

Nobody can list the claims that a user will make. So each is scored on the paths as they were issued, and is steered
by the misses that it would have had.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ...arguments import Array
from ...solver.compiling import compiled_when_busy, subroutine
from .tracker import blended_quantile, blended_spread, next_offset, steering, steering_step

HINDCAST = -(2**62)  # the time of issue of a path that was scored by cross-validation, and so steers nothing
SHARED_PRIOR = 0.02  # the correlation between the misses of one round's paths, before any rounds can be compared
STEERING = 0.25  # of the ellipsoid's step: a claim's scores spread wider, so each step moves it further


@dataclass(frozen=True, eq=False)
class Schedule:
    """When each held-out path was issued, and when its truth was in. Paths that were in together are a round."""

    issued_at: Array  # (n,)
    known_at: Array  # (n,), never falling
    fitted_at: int  # paths that were in by this time may inform a choice
    overlap: float  # how many consecutive rounds share their truth
    memory: int  # how many of the latest scores give the quantile
    patience: float = 1.0  # how many times more slowly they displace the simulated ones
    correlation: float = 0.0  # that is known between the errors of one round's paths

    @classmethod
    def at_once(cls, n: int) -> Schedule:
        """Return the schedule of independent outcomes that are all in by time 0."""
        return cls(np.full(n, HINDCAST), np.arange(-n, 0), 0, 1, n)

    @property
    def is_fitted(self) -> Array:
        return self.known_at <= self.fitted_at

    def take(self, paths: Array | slice) -> Schedule:
        return replace(self, issued_at=self.issued_at[paths], known_at=self.known_at[paths])

    def design_effects(self, scores: Array, level: float) -> Array:
        """Return, for each column of scores (n, claims), how many paths of one round tell as much as one.

        This is Kish's design effect: the variance of the rounds' miss rates, over that of independent paths. A
        thousand series on three dates are three observations of whatever they share.
        """
        scores = scores[self.is_fitted]
        _, starts, sizes = np.unique(self.known_at[self.is_fitted], return_index=True, return_counts=True)
        if len(sizes) == len(scores):
            return np.ones(scores.shape[1])
        scores = np.nan_to_num(scores, nan=-np.inf)
        is_missed = scores > np.quantile(scores, level, axis=0, method="lower")
        rates = np.add.reduceat(is_missed, starts, axis=0, dtype=int) / sizes[:, None]
        squares = sizes @ (rates - is_missed.mean(axis=0)) ** 2 / (level * (1 - level))
        shared = max(SHARED_PRIOR, 2 / math.pi * math.asin(self.correlation))  # between signs, by Sheppard's formula
        prior = 1 + shared * (sizes.mean() - 1)
        return ((squares + 2 * prior) / (len(sizes) + 1)).clip(1, sizes.mean())


def independent_paths(scores: Array, rounds: Array, correlation: float) -> float:
    """Return how many independent paths these scores (n, d) are worth, in where they lie and in how far out."""
    order = rounds.argsort(kind="stable")
    schedule = Schedule(rounds[order], rounds[order], int(rounds.max()), 1, len(rounds), correlation=correlation)
    scores = np.nan_to_num(scores[order])
    traits = np.column_stack([scores.mean(axis=1), np.abs(scores).mean(axis=1)])
    return len(scores) / float(schedule.design_effects(traits, 0.5).max())


def replay(
    scores: Array, simulated: Array, schedule: Schedule, times: Array, steered: Array, levels: Array
) -> tuple[Array, Array]:
    """Return the radii that trackers would give at these increasing `times`.

    Args:
        scores: Of the held-out paths, (n, claims). NaN is unknown, and infinity is a miss at any radius.
        simulated: Of paths from the error model, (m, claims).
        steered: The levels that have a tracker each, the first of which is the calibrated one.
        levels: The levels at which the unsteered quantile is wanted.

    Returns:
        The steered radii (times, claims, steered), and the unsteered quantiles (times, claims, levels).
    """
    round_times, starts, sizes = np.unique(schedule.known_at, return_index=True, return_counts=True)
    issued_in = np.where(schedule.issued_at == HINDCAST, -1, round_times.searchsorted(schedule.issued_at, "right"))
    asked_in = round_times.searchsorted(times, "right")
    design_effects = schedule.design_effects(scores, steered[0])
    delays = (np.arange(len(starts)) + 1 - issued_in[starts]).clip(1)
    steps = STEERING * np.column_stack([steering_step(level, delays, sizes) for level in steered])

    scores = np.ascontiguousarray(scores.T)
    simulated = np.sort(np.ascontiguousarray(simulated.T), axis=1)
    inner_levels, tails = _modelled_tails(simulated, levels)
    found = np.empty((len(scores), len(times), len(steered) + len(levels)))
    for claim, own in enumerate(scores):
        found[claim] = _track(
            own,
            own.argsort(),
            simulated[claim],
            np.r_[starts, len(own)],
            issued_in,
            asked_in,
            np.r_[steered, inner_levels],
            steps,
            float(schedule.overlap * design_effects[claim]),
            float(schedule.patience),
            schedule.memory,
        )
    found = found.swapaxes(0, 1)
    return found[..., : len(steered)], found[..., len(steered) :] + tails


def _modelled_tails(simulated: Array, levels: Array) -> tuple[Array, Array]:
    """Return the levels cut to what the simulation resolves, and what an exponential tail adds (claims, levels)."""
    m = simulated.shape[1]
    outer = 2
    inner = min(20, m // 2)
    slopes = (simulated[:, -outer] - simulated[:, -inner]) / math.log(inner / outer)
    resolved = np.minimum(levels, 1 - outer / m)
    return resolved, np.outer(slopes, np.log((1 - resolved) / (1 - levels)))


@subroutine
def claim_quantile(own: Array, simulated: Array, level: float, overlap: float, patience: float) -> float:
    """Return the unsteered radius. Overlap makes a tail less certain, and so wider, but cannot move a median."""
    n_new = 1 + (overlap - 1) * max(level - 0.5, 0) / level
    return blended_quantile(own, simulated, level, patience * overlap, n_new)


def _lines_to_track(scores: Array, order: Array, simulated: Array, edges: Array, issued_in: Array, *_: object) -> int:
    n_steering = int((issued_in[edges[:-1]] >= 0).sum())
    return (n_steering + 2) * (len(scores) + 200)


@compiled_when_busy(_lines_to_track)
def _track(
    scores: Array,
    order: Array,
    simulated: Array,
    edges: Array,
    issued_in: Array,
    asked_in: Array,
    levels: Array,
    steps: Array,
    overlap: float,
    patience: float,
    memory: int,
) -> Array:
    """Return one claim's radii (asked, levels). Its first levels are steered, one for each column of `steps`.

    Round r is scores[edges[r]:edges[r + 1]], and `order` sorts the scores. A path was issued, or a radius is asked,
    when `issued_in` or `asked_in` rounds were in.
    """
    n_steered = steps.shape[1]
    first = asked_in[0]
    for issued in issued_in:
        if 0 <= issued < first:
            first = issued
    radii = np.empty((len(edges), n_steered))
    offsets = np.zeros(n_steered)
    found = np.empty((len(asked_in), len(levels)))
    recent = np.empty(memory + 1)
    size = 0
    asked = 0
    for r in range(first, asked_in[-1] + 1):
        if r > first and edges[r] - edges[r - 1] == 1:
            size = _slide(recent, size, scores, edges[r] - 1, memory)
        else:
            size = _gather(recent, scores, order, edges[r] - memory, edges[r])
        own = recent[:size]
        spread = blended_spread(own, simulated, overlap)
        for j in range(n_steered):
            if r > first:
                miss_rate = _miss_rate(scores, issued_in, radii, j, edges[r - 1], edges[r])
                if not math.isnan(miss_rate):
                    offsets[j] = next_offset(offsets[j], miss_rate, levels[j], steps[r - 1, j])
            radii[r, j] = claim_quantile(own, simulated, levels[j], overlap, patience) + steering(offsets[j]) * spread
        while asked < len(asked_in) and asked_in[asked] == r:
            for j in range(len(levels)):
                if j < n_steered:
                    found[asked, j] = radii[r, j]
                else:
                    found[asked, j] = claim_quantile(own, simulated, levels[j], overlap, patience)
            asked += 1
    return found


@subroutine
def _miss_rate(scores: Array, issued_in: Array, radii: Array, column: int, start: int, stop: int) -> float:
    """Return the share of these paths that lay beyond the radius that they were given; NaN if none can tell."""
    misses = 0.0
    count = 0.0
    for path in range(start, stop):
        if issued_in[path] >= 0 and not math.isnan(scores[path]):
            misses += scores[path] > radii[issued_in[path], column] + 1e-9
            count += 1
    return misses / count if count else math.nan


@subroutine
def _gather(recent: Array, scores: Array, order: Array, start: int, stop: int) -> int:
    """Fill `recent` with the finite scores from start to stop, in increasing order, and return how many they are."""
    size = 0
    for path in order:
        if start <= path < stop and math.isfinite(scores[path]):
            recent[size] = scores[path]
            size += 1
    return size


@subroutine
def _slide(recent: Array, size: int, scores: Array, entering: int, memory: int) -> int:
    """Keep recent[:size] sorted as one path enters and the one `memory` before it leaves. Return the new size."""
    hole = size
    if entering >= memory and math.isfinite(scores[entering - memory]):
        hole = 0
        while recent[hole] < scores[entering - memory]:
            hole += 1
        size -= 1
    is_kept = math.isfinite(scores[entering])
    score = scores[entering] if is_kept else math.inf
    while hole > 0 and recent[hole - 1] > score:
        recent[hole] = recent[hole - 1]
        hole -= 1
    while hole < size and recent[hole + 1] < score:
        recent[hole] = recent[hole + 1]
        hole += 1
    recent[hole] = score
    return size + is_kept
