"""The Theta method, for one series."""

from __future__ import annotations

import math
import warnings

import numpy as np

from ...arguments import Array

# The fit reads this many rows or this many seasons, whichever is longer. Smoothing has forgotten the older ones.
RECENT_ROWS = 200
RECENT_SEASONS = 6


def theta_forecast(y: Array, horizon: int, season: int | None) -> Array:
    """Exponential smoothing with half the linear trend, on the adjusted series (Hyndman and Billah, 2003).

    statsmodels' own ThetaModel takes ten times as long, since it smooths with a Kalman filter.
    """
    from statsmodels.tsa.api import SimpleExpSmoothing, seasonal_decompose

    y = y[-max(RECENT_ROWS, RECENT_SEASONS * (season or 0)) :]
    n = len(y)
    factors = np.ones(n + horizon)
    shifts = np.zeros(n + horizon)
    if season is not None and n >= 2 * season and _has_season(y, season):
        is_positive = bool((y > 0).all())
        pattern = seasonal_decompose(y, "multiplicative" if is_positive else "additive", period=season).seasonal
        (factors if is_positive else shifts)[:] = np.resize(pattern[:season], n + horizon)
    adjusted = (y - shifts[:n]) / factors[:n]
    unit = np.abs(np.diff(adjusted)).mean() + 1e-300
    model = SimpleExpSmoothing((adjusted - adjusted[-1]) / unit, initialization_method="legacy-heuristic")
    with warnings.catch_warnings(action="ignore"):  # an optimiser that stops early still gives a usable forecast
        fit = model.fit(start_params=[0.5], use_brute=False)
    weight = max(fit.params["smoothing_level"], 1e-3)
    drift = np.polyfit(np.arange(n), adjusted, 1)[0] / 2 * (np.arange(horizon) + (1 - (1 - weight) ** n) / weight)
    return (adjusted[-1] + unit * fit.level[-1] + drift) * factors[n:] + shifts[n:]


def _has_season(y: Array, season: int) -> bool:
    """Test the changes' autocorrelation at the season, one-sided at 5%."""
    changes = np.diff(y) - np.diff(y).mean()
    return bool(changes[season:] @ changes[:-season] > 1.645 * (changes @ changes) / math.sqrt(len(y)))
