"""Find the season of series whose times do not tell it."""

from __future__ import annotations

import numpy as np
from scipy import fft

from ..arguments import Array

MIN_CYCLES = 4  # with fewer, a slot's mean is mostly noise
MAX_SEASON = 400  # a little more than a year of days
CANDIDATES = 8  # room for a period beside its multiples
RECENT_ROWS = 10 * MAX_SEASON  # ten cycles of the longest season; more would only take longer


def find_season(values: Array) -> int | None:
    """Return the period at which the changes of `values` (n, k) repeat, or None if there is no clear one.

    The candidates are the highest autocorrelations. Each is judged by how much a mean for each of its slots explains,
    less Schwarz's charge for that many means, which favours a period over its multiples.

    >>> noise = np.random.default_rng(0).normal(size=(200, 1))
    >>> find_season(noise + 3 * (np.arange(200) % 7 == 0)[:, None]), find_season(noise.cumsum(axis=0))
    (7, None)
    """
    changes = np.nan_to_num(np.diff(values[-RECENT_ROWS:], axis=0))
    n = len(changes)
    longest = min(n // MIN_CYCLES, MAX_SEASON)
    if longest < 2:
        return None
    changes = changes.clip(*np.quantile(changes, [0.005, 0.995], axis=0))
    changes = changes[:, changes.std(axis=0) > 1e-9 * np.abs(changes).max(axis=0)]
    changes = (changes - changes.mean(axis=0)) / changes.std(axis=0)
    correlations = fft.irfft((np.abs(fft.rfft(changes, 2 * n, axis=0)) ** 2).sum(axis=1))[2 : longest + 1]
    best = None
    best_gain = 0.0
    for period in (2 + np.argsort(-correlations)[:CANDIDATES]).tolist():
        cycles = changes[n % period :].reshape(n // period, period, -1)
        unexplained = (cycles.var(axis=0).mean(axis=0) + 1e-9) / (cycles.var(axis=(0, 1)) + 1e-9)
        gain = np.maximum(-n * np.log(unexplained) - (period + 2) * np.log(n), 0).sum()
        if gain > best_gain:
            best = period
            best_gain = gain
    return best
