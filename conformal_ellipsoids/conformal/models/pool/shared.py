"""What series share, as their histories show it. Those have many more dates than a backtest has windows."""

from __future__ import annotations

import numpy as np

from ....arguments import Array
from .features import HALF_LIFE

MIN_DATES = 8  # of surprises; with fewer, the season is left in
OUTLIER = 4.0  # in deviations
UNKNOWN_CORRELATION = 0.2  # between series that have no history; errors are seldom independent


def surprises(history: Array, season: int | None, lead: int) -> Array:
    """Return stand-ins (n, dates) for each series' past errors `lead` steps ahead, of deviation 1. NaN is unknown.

    They are its changes over that many steps, less those of a season before.
    """
    history = history.astype(np.float64)
    lead = min(lead, history.shape[1] // 4)
    changes = history[:, lead:] - history[:, :-lead]
    if season is not None:
        adjusted = np.full(changes.shape, np.nan)
        adjusted[:, season:] = changes[:, season:] - changes[:, :-season]
        has_enough = (~np.isnan(adjusted)).sum(axis=1, keepdims=True) >= MIN_DATES
        changes = np.where(has_enough, adjusted, changes)
    is_known = ~np.isnan(changes)
    weights = recency(changes.shape[1])
    variances = np.where(is_known, changes, 0) ** 2 @ weights / (is_known @ weights + 1e-300)
    deviations = np.where(variances > 0, np.sqrt(variances), np.nan)
    return (changes / deviations[:, None]).clip(-OUTLIER, OUTLIER)


def recency(n_dates: int) -> Array:
    return 0.5 ** (np.arange(n_dates)[::-1] / HALF_LIFE)


def correlation(variance: Array, if_independent: Array, if_together: Array) -> Array:
    """Return where a sum's variance lies: 0 as if its parts were independent, 1 as if they moved as one, −1 at 0."""
    shared = (variance - if_independent) / np.maximum(if_together - if_independent, 1e-300)
    cancelled = variance / np.maximum(if_independent, 1e-300) - 1
    return np.where(variance > if_independent, shared.clip(max=1), cancelled)


def sum_variance(correlations: Array, if_independent: Array, if_together: Array) -> Array:
    """Undo `correlation`."""
    return if_independent + correlations * np.where(correlations > 0, if_together - if_independent, if_independent)
