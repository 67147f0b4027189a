"""How much wider a region must be because the next window is none of the few that were seen."""

from __future__ import annotations

import numpy as np
from scipy.special import ndtri

from ....arguments import Array

WINDOW_PRIOR = 0.1  # how much the log size of errors is taken to vary between windows, before any is seen
SEASON_PRIOR = 0.5  # and between parts of the year


def new_window_allowance(
    distances: Array, rounds: Array, level: float, unseen_share: float, shared_variance: float
) -> float:
    """Return the factor for these paths' held-out `distances`. No window fell in `unseen_share` of the season.

    If the log size of errors varies between windows by t², the pooled scores of w windows show t² (1 − 1/w) of it,
    and a new window lies t² (1 + 1/w) from their mean. Shocks that the series share add `shared_variance` to t².
    """
    logs = np.log(distances.clip(0.01 * distances.mean() + 1e-300))
    median, high = np.quantile(logs, [0.5, 0.9])
    deviation = max((high - median) / ndtri(0.9), 0.05)
    _, windows, sizes = np.unique(rounds, return_inverse=True, return_counts=True)
    means = np.bincount(windows, logs) / sizes
    seen_variance = max(0.0, means.var() - (logs.var() / sizes).mean())
    prior_variance = WINDOW_PRIOR**2 + unseen_share * SEASON_PRIOR**2 + shared_variance
    n_windows = len(means)
    variance = (n_windows * seen_variance + 2 * prior_variance) / (n_windows + 1)
    widened = np.sqrt(deviation**2 + 2 * variance / n_windows)
    return float(np.exp(max(ndtri(level), 0) * (widened - deviation)))
