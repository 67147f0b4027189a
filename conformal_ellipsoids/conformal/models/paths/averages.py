"""Moving averages of series with gaps, and what was known of them at each origin. Nothing here looks ahead."""

from __future__ import annotations

import math

import numpy as np
from scipy.signal import lfilter

from ....arguments import Array

GLITCH = 5.0  # in usual deviations; real data seldom lie further out
LATELY = 15  # rows, whose median tells a lasting rise in the deviations from a glitch


def moving_mean(values: Array, half_life: float, period: int = 1, prior: Array | None = None) -> Array:
    """Return, for each row, the exponentially weighted mean of it and the rows a multiple of `period` before it.

    `half_life` is in periods. NaN counts for nothing, and `prior` for one more row.
    """
    n, k = values.shape
    period = min(period, max(n, 1))  # in any longer period too, each row is alone in its slot
    known = ~np.isnan(values)
    n_cycles = math.ceil(n / period)
    both = np.zeros((n_cycles * period, 2 * k))  # the values, and beside them their weights
    both[:n, :k] = np.where(known, values, 0)
    both[:n, k:] = known
    decay = 0.5 ** (1 / half_life)
    totals = lfilter([1], [1, -decay], both.reshape(-1, period, 2 * k), axis=0).reshape(-1, 2 * k)
    sums = totals[:n, :k]
    weights = totals[:n, k:]
    if prior is not None:
        return (sums + prior) / (weights + 1)
    return np.divide(sums, weights, out=np.full((n, k), np.nan), where=weights > 1e-200)


def known_at(values: Array, starts: Array, horizon: int = 1, period: int = 1) -> Array:
    """Return, for each step of the paths from rows `starts`, the latest earlier row in the same slot of `period`.

    The shape is (paths, horizon, k), with NaN where there is no such row.
    """
    rows = starts[:, None] + np.arange(horizon) % period - period
    return np.concatenate([values, np.full((1, values.shape[1]), np.nan)])[rows.clip(-1)]


def plausible_range(values: Array) -> Array:
    """Return limits (2, k) for each column, far outside its usual values, so that a glitch cannot linger in a mean."""
    limits = np.zeros((2, values.shape[1]))
    for j, column in enumerate(values.T):
        column = column[~np.isnan(column)]
        if not column.size:
            continue
        middle = np.median(column)
        moved = np.abs(column - middle)[column != middle]
        if moved.size:
            usual = max(np.quantile(moved, 0.95, method="lower"), np.median(moved[-LATELY:]))
            limits[:, j] = -GLITCH * usual, GLITCH * usual
        limits[:, j] += middle
    return limits
