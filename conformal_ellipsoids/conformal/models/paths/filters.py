"""Filters over one-step errors, in time order. Row t of a result depends only on the rows before t.

Each keeps a few exponentially weighted estimates as experts, and trusts them by how well they have lately predicted
the next error. So a steady series gets the precision of a long memory, and a break is followed within a few rows.
"""

from __future__ import annotations

import math

import numpy as np

from ....arguments import Array
from ....solver.compiling import compiled_when_busy, subroutine

SWITCH = 1 / 500  # the chance, at each row, that another expert has become the right one
# Each expert's rate, from its half-life in rows, and the trust that it starts with. The first one never moves.
SIZE_RATES = 1 - 0.5 ** (1 / np.array([math.inf, 60, 15, 4]))
SIZE_PRIOR = np.array([0.5, 0.3, 0.15, 0.05])
SHAPE_RATES = 1 - 0.5 ** (1 / np.array([math.inf, 100, 20]))  # slower, since a matrix has more to learn than a size
SHAPE_PRIOR = np.array([0.8, 0.15, 0.05])
SHAPE_TAIL = 8.0  # degrees of freedom of the Student-t update, which bounds the effect of a spike
SHAPE_PULL = 0.03  # toward the ball, for each series: it stands in for the rows that a short memory lacks
BIAS_RATE = 1 - 0.5 ** (1 / 8)
BIAS_EVIDENCE = 6.0  # a log likelihood ratio: odds of 400 to 1
EVIDENCE_DECAY = 0.98  # so that a bias which has stopped paying is dropped within about 50 rows
SPIKE = 4.0  # an error counts as at most this many usual sizes, unless most of the latest are as large
N_LATEST = 5
LEAST_SIZE = 1e-4  # of the usual one; keeps the log of a size finite


@compiled_when_busy(lambda sizes: 15 * sizes.size)
def follow_sizes(sizes: Array) -> tuple[Array, Array]:
    """Return the expected size (n + 1, k) of each next error, and `sizes` (n, k) with spikes cut short. Usual is 1."""
    n, k = sizes.shape
    n_experts = len(SIZE_RATES)
    expected = np.zeros((n + 1, k))
    capped = np.zeros((n, k))
    losses = np.zeros(n_experts)
    for series in range(k):
        means = np.zeros(n_experts) + 1
        trust = SIZE_PRIOR.copy()
        latest = np.zeros(N_LATEST)
        forecast = 1.0
        expected[0, series] = forecast
        for t in range(n):
            size = sizes[t, series]
            if not math.isnan(size):
                latest[t % N_LATEST] = size
                size = _capped(size, forecast, latest)
                for expert in range(n_experts):
                    mean = means[expert]
                    losses[expert] = math.log(mean) + size / mean  # the log loss of an exponential law
                    means[expert] = max(mean + SIZE_RATES[expert] * (size - mean), LEAST_SIZE)
                _reweigh(trust, losses, SIZE_PRIOR)
                forecast = 0.0
                for expert in range(n_experts):
                    forecast += trust[expert] * means[expert]
            capped[t, series] = size
            expected[t + 1, series] = forecast
    return expected, capped


@compiled_when_busy(lambda errors, usual: 5 * errors.size)
def follow_bias(errors: Array, usual: Array) -> Array:
    """Return the expected value (n + 1, k) of each next error: 0, unless their recent mean has clearly done better.

    `usual` (k,) is the size of an error. The evidence is a leaky CUSUM of the absolute error that the mean saves.
    """
    n, k = errors.shape
    bias = np.zeros((n + 1, k))
    for series in range(k):
        mean = 0.0
        evidence = 0.0
        spread = usual[series]
        latest = np.zeros(N_LATEST)
        for t in range(n):
            error = errors[t, series]
            if not math.isnan(error):
                surprise = abs(error - mean)
                saving = abs(error) - surprise
                latest[t % N_LATEST] = surprise
                surprise = _capped(surprise, spread, latest)
                evidence = EVIDENCE_DECAY * evidence + saving / max(spread, surprise / 2)
                evidence = min(max(evidence, 0.0), 2 * BIAS_EVIDENCE)
                mean += BIAS_RATE * math.copysign(surprise, error - mean)
                spread = max(spread + BIAS_RATE / 2 * (surprise - spread), LEAST_SIZE * usual[series])
            if evidence > BIAS_EVIDENCE:
                bias[t + 1, series] = mean
    return bias


@compiled_when_busy(lambda white, rows: (len(white) + len(rows)) * (white.shape[1] + 2) ** 3)
def follow_shape(white: Array, rows: Array) -> Array:
    """Return the scatter (len(rows), k, k) expected at these increasing rows, for errors whose usual one is a ball.

    Experts are judged on the errors' directions alone, by the angular Gaussian likelihood.
    """
    n, k = white.shape
    n_experts = len(SHAPE_RATES)
    trust = SHAPE_PRIOR.copy()
    losses = np.zeros(n_experts)
    scatters = np.zeros((n_experts, k, k))
    for expert in range(n_experts):
        for a in range(k):
            scatters[expert, a, a] = 1.0
    scratch = np.zeros((k + 1, k))
    expected = np.zeros((len(rows), k, k))
    n_seen = 0
    for asked in range(len(rows)):
        while n_seen < rows[asked] and n_seen < n:
            error = white[n_seen]
            n_seen += 1
            length = 0.0
            for a in range(k):
                length += error[a] * error[a]
            if not length > 1e-12:  # an error of 0, or of NaN, has no direction
                continue
            losses[0] = k / 2 * math.log(length)
            for expert in range(1, n_experts):
                log_det, square = _mahalanobis(scatters[expert], error, scratch)
                losses[expert] = log_det + k / 2 * math.log(square)
                _update_scatter(scatters[expert], error, square, SHAPE_RATES[expert])
            _reweigh(trust, losses, SHAPE_PRIOR)
        for expert in range(n_experts):
            for a in range(k):
                for b in range(k):
                    expected[asked, a, b] += trust[expert] * scatters[expert, a, b]
    return expected


@subroutine
def _capped(size: float, usual: float, latest: Array) -> float:
    """Return how large an error counts. One spike is cut short, and a run of them is believed."""
    if not size > SPIKE * usual:
        return size
    median = 0.0
    for candidate in latest:
        n_as_large = 0
        for other in latest:
            n_as_large += other >= candidate
        if candidate > median and 2 * n_as_large > len(latest):
            median = candidate
    return min(size, SPIKE * max(usual, median))


@subroutine
def _reweigh(trust: Array, losses: Array, prior: Array) -> None:
    """Apply Bayes' rule in place, and hand a little back to every expert (fixed share; Herbster and Warmuth, 1998)."""
    least = losses[0]
    for loss in losses:
        least = min(least, loss)
    total = 0.0
    for expert in range(len(trust)):
        trust[expert] *= math.exp(least - losses[expert])
        total += trust[expert]
    for expert in range(len(trust)):
        trust[expert] = (1 - SWITCH) * trust[expert] / total + SWITCH * prior[expert]


@subroutine
def _mahalanobis(scatter: Array, error: Array, factor: Array) -> tuple[float, float]:
    """Return half the log determinant of `scatter`, and error' inv(scatter) error.

    `factor` (k + 1, k) is scratch. It gets the Cholesky factor, and below that the whitened error.
    """
    k = len(error)
    determinant = 1.0
    square = 0.0
    for a in range(k):
        for b in range(a + 1):
            rest = scatter[a, b]
            for c in range(b):
                rest -= factor[a, c] * factor[b, c]
            if a == b:
                factor[a, a] = math.sqrt(max(rest, 1e-12))
            else:
                factor[a, b] = rest / factor[b, b]
        rest = error[a]
        for c in range(a):
            rest -= factor[a, c] * factor[k, c]
        factor[k, a] = rest / factor[a, a]
        determinant *= factor[a, a]
        square += factor[k, a] * factor[k, a]
    return math.log(determinant), square


@subroutine
def _update_scatter(scatter: Array, error: Array, square: float, rate: float) -> None:
    """Move `scatter` toward an error whose squared distance in it is `square`, as a Student-t fit would."""
    k = len(error)
    pull = min(0.5, SHAPE_PULL * k * rate)
    weight = (1 - pull) * (SHAPE_TAIL + k) / (SHAPE_TAIL + square)
    for a in range(k):
        for b in range(k):
            scatter[a, b] += rate * (weight * error[a] * error[b] - scatter[a, b])
        scatter[a, a] += rate * pull
