"""The Theta method, for one series."""

from __future__ import annotations

import math
import warnings

import numpy as np

from ...arguments import Array

# The fit reads this many rows or this many seasons, whichever is longer. Smoothing has forgotten the older ones.
RECENT_ROWS = 200
RECENT_SEASONS = 6
MIN_WEIGHT = 1e-3  # of the smoothing, by which the drift's formula divides
CRITICAL_SCORE = 1.645  # of a one-sided test at 5%


def theta_forecast(y: Array, horizon: int, season: int | None) -> Array:
    """Return the next values (horizon,): exponential smoothing with half the linear trend (Hyndman and Billah, 2003).

    statsmodels' own ThetaModel takes ten times as long, since it smooths with a Kalman filter.
    """
    y = y[-max(RECENT_ROWS, RECENT_SEASONS * (season or 0)) :]
    n = len(y)
    factors, shifts = _seasonal_pattern(y, season, n + horizon)
    adjusted = (y - shifts[:n]) / factors[:n]
    level, weight = _smoothed_level(adjusted)
    slope = np.polyfit(np.arange(n), adjusted, 1)[0]
    drift = slope / 2 * (np.arange(horizon) + (1 - (1 - weight) ** n) / weight)
    return (level + drift) * factors[n:] + shifts[n:]


def _seasonal_pattern(y: Array, season: int | None, n_steps: int) -> tuple[Array, Array]:
    """Return a factor and a shift for each step. The season multiplies a positive series, and adds to any other."""
    from statsmodels.tsa.api import seasonal_decompose

    if season is None or len(y) < 2 * season or not _has_season(y, season):
        return np.ones(n_steps), np.zeros(n_steps)
    if (y > 0).all():
        factors = seasonal_decompose(y, "multiplicative", period=season).seasonal[:season]
        return np.resize(factors, n_steps), np.zeros(n_steps)
    shifts = seasonal_decompose(y, "additive", period=season).seasonal[:season]
    return np.ones(n_steps), np.resize(shifts, n_steps)


def _smoothed_level(y: Array) -> tuple[float, float]:
    """Return the last level of simple exponential smoothing, and the fitted smoothing weight."""
    from statsmodels.tsa.api import SimpleExpSmoothing

    unit = np.abs(np.diff(y)).mean() + 1e-300
    model = SimpleExpSmoothing((y - y[-1]) / unit, initialization_method="legacy-heuristic")
    with warnings.catch_warnings(action="ignore"):  # an optimiser that stops early still gives a usable forecast
        fit = model.fit(start_params=[0.5], use_brute=False)
    return y[-1] + unit * fit.level[-1], max(fit.params["smoothing_level"], MIN_WEIGHT)


def _has_season(y: Array, season: int) -> bool:
    """Return whether the changes are significantly autocorrelated at the season's lag."""
    changes = np.diff(y) - np.diff(y).mean()
    return bool(changes[season:] @ changes[:-season] > CRITICAL_SCORE * (changes @ changes) / math.sqrt(len(y)))
