"""Compiled passes over one-step errors, in time order. Row t of a result depends only on the rows before t.

Each keeps a few rival estimates, and trusts them by how well they have lately predicted the next error. So a steady
series gets the precision of a long memory, and a break is followed within a few rows.
"""

from __future__ import annotations

import math

import numpy as np

from ....arguments import Array
from ....solver.compiling import compiled

SWITCH = 1 / 500  # the chance, at each row, that another estimate has become the right one
SIZE_HALF_LIVES = (math.inf, 60.0, 15.0, 4.0)
SHAPE_HALF_LIVES = (math.inf, 100.0, 20.0)
SHAPE_TAIL = 8.0  # degrees of freedom
BIAS_HALF_LIFE = 8.0
BIAS_EVIDENCE = 6.0  # a log likelihood ratio: odds of 400 to 1
REACH = 4.0  # an error counts as at most this many usual sizes, unless most of the latest five are as large
LEAST_SIZE = 1e-4  # of the usual one


@compiled
def _limit(usual: float, latest: Array) -> float:
    """Return how large an error may count. One spike is cut short, and a run of them is believed."""
    median = 0.0
    for value in latest:
        if value > median and np.sum(latest >= value) >= 3:
            median = value
    return REACH * max(usual, median)


@compiled
def _reweigh(trust: Array, losses: Array, prior: Array) -> None:
    """Apply Bayes' rule in place, and hand a little back to every rival (fixed share; Herbster and Warmuth, 1998)."""
    least = losses.min()
    total = 0.0
    for i in range(len(trust)):
        trust[i] *= math.exp(least - losses[i])
        total += trust[i]
    for i in range(len(trust)):
        trust[i] = (1 - SWITCH) * trust[i] / total + SWITCH * prior[i]


@compiled
def follow_sizes(sizes: Array) -> tuple[Array, Array]:
    """Return the expected size (n + 1, k) of each next error, and `sizes` with spikes cut short. Usual is 1."""
    n, k = sizes.shape
    expected, counted = np.ones((n + 1, k)), sizes.copy()
    rates = 1 - 0.5 ** (1 / np.array(SIZE_HALF_LIVES))
    prior = np.array([0.5, 0.3, 0.15, 0.05])
    losses = np.empty(len(rates))
    for j in range(k):
        means, trust, latest = np.ones(len(rates)), prior.copy(), np.zeros(5)
        for t in range(n):
            expected[t + 1, j] = expected[t, j]
            if math.isnan(sizes[t, j]):
                continue
            latest[t % 5] = size = sizes[t, j]
            if size > REACH * expected[t, j]:
                counted[t, j] = size = min(size, _limit(expected[t, j], latest))
            for i in range(len(rates)):
                losses[i] = math.log(means[i]) + size / means[i]
                means[i] = max(means[i] + rates[i] * (size - means[i]), LEAST_SIZE)
            _reweigh(trust, losses, prior)
            expected[t + 1, j] = 0.0
            for i in range(len(rates)):
                expected[t + 1, j] += trust[i] * means[i]
    return expected, counted


@compiled
def follow_bias(errors: Array, usual: Array) -> Array:
    """Return the expected value (n + 1, k) of each next error: 0, unless their recent mean has clearly done better."""
    n, k = errors.shape
    bias = np.zeros((n + 1, k))
    rate = 1 - 0.5 ** (1 / BIAS_HALF_LIFE)
    for j in range(k):
        mean, spread, evidence, latest = 0.0, usual[j], 0.0, np.zeros(5)
        for t in range(n):
            bias[t + 1, j] = bias[t, j]
            error = errors[t, j]
            if math.isnan(error):
                continue
            latest[t % 5] = surprise = abs(error - mean)
            if surprise > REACH * spread:
                surprise = min(surprise, _limit(spread, latest))
            gain = (abs(error) - abs(error - mean)) / max(spread, surprise / 2)
            evidence = min(max(0.98 * evidence + gain, 0.0), 2 * BIAS_EVIDENCE)
            mean += rate * math.copysign(surprise, error - mean)
            spread = max(spread + rate / 2 * (surprise - spread), LEAST_SIZE * usual[j])
            bias[t + 1, j] = mean if evidence > BIAS_EVIDENCE else 0.0
    return bias


@compiled
def follow_shape(white: Array, rows: Array) -> Array:
    """Return the scatter (len(rows), k, k) expected at these increasing rows, for errors whose usual one is a ball.

    Rivals are judged on the errors' directions alone, and a spike moves each by a bounded amount.
    """
    n, k = white.shape
    rivals = len(SHAPE_HALF_LIVES)
    decays = 0.5 ** (1 / np.array(SHAPE_HALF_LIVES))
    prior = np.array([0.8, 0.15, 0.05])
    trust, losses = prior.copy(), np.zeros(rivals)
    scatters = np.zeros((rivals, k, k))
    for i in range(rivals):
        scatters[i] = np.eye(k)
    found = np.zeros((len(rows), k, k))
    factor, solved = np.zeros((k, k)), np.zeros(k)
    done = 0
    for t in range(n + 1):
        while done < len(rows) and (rows[done] <= t or t == n):
            for i in range(rivals):
                for a in range(k):
                    for b in range(k):
                        found[done, a, b] += trust[i] * scatters[i, a, b]
            done += 1
        if done == len(rows):
            break
        length = 0.0
        for a in range(k):
            length += white[t, a] ** 2
        if not length > 1e-12:
            continue
        losses[0] = k / 2 * math.log(length)
        for i in range(1, rivals):
            log_det, square = _whiten_by(scatters[i], white[t], factor, solved)
            losses[i] = log_det + k / 2 * math.log(square)
            # A Student-t update, with a pull toward the ball that stands in for the rows a short memory lacks.
            rate = 1 - decays[i]
            pull = min(0.5, 0.03 * k * rate)
            weight = (SHAPE_TAIL + k) / (SHAPE_TAIL + square)
            for a in range(k):
                for b in range(k):
                    news = weight * white[t, a] * white[t, b]
                    scatters[i, a, b] += rate * ((1 - pull) * news + pull * (a == b) - scatters[i, a, b])
        _reweigh(trust, losses, prior)
    return found


@compiled
def _whiten_by(scatter: Array, vector: Array, factor: Array, solved: Array) -> tuple[float, float]:
    """Return half the log determinant of `scatter`, and vector' inv(scatter) vector. The last two are scratch."""
    determinant, square = 1.0, 0.0
    for a in range(len(vector)):
        for b in range(a + 1):
            rest = scatter[a, b]
            for c in range(b):
                rest -= factor[a, c] * factor[b, c]
            factor[a, b] = math.sqrt(max(rest, 1e-12)) if a == b else rest / factor[b, b]
        rest = vector[a]
        for c in range(a):
            rest -= factor[a, c] * solved[c]
        solved[a] = rest / factor[a, a]
        determinant *= factor[a, a]
        square += solved[a] ** 2
    return math.log(determinant), square
