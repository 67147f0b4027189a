"""A model's predictive distribution, in whichever form its library gives it, as quantiles on the one grid of levels."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...arguments import Array
from ...inputs.forecast_log import Forecasts
from ...inputs.quantiles import KNOTS, LEVELS, grid_deviation, on_grid

WIDTH_80 = 2.5631  # of a Gaussian's 80% interval, in standard deviations
MIN_SAMPLES = 3  # the fewest that tell a median and quartiles

RANK_ROUNDING = 1e-9  # so that nine samples reach the level 0.9, although in floats 1 - 0.9 is just below 0.1


def from_samples(samples: Array, axis: int, levels: Sequence[float] | None = None) -> Forecasts:
    """Return the median, the deviation of a Gaussian with the same 80% interval, and the quantiles.

    The i-th smallest of n samples stands at level i / (n + 1), the chance that one more falls below it. Beyond the
    levels that they reach, or beyond `levels`, the tails go on straight in normal score.
    """
    low, median, high = np.quantile(samples, [0.1, 0.5, 0.9], axis=axis)
    if levels is None:
        tails = np.minimum(LEVELS, 1 - LEVELS)
        levels = LEVELS[tails * (samples.shape[axis] + 1) > 1 - RANK_ROUNDING].tolist()
    quantiles = np.quantile(samples, levels, axis=axis, method="weibull")
    return Forecasts(median, (high - low) / WIDTH_80, on_grid(dict(zip(levels, quantiles, strict=True)), median))


def from_normal(means: Array, variances: Array) -> Forecasts:
    """Return Gaussian forecasts. The variances are broadcast to the means' shape."""
    is_known = np.isfinite(variances)
    deviations = np.sqrt(np.where(is_known, variances, np.nan).clip(0))
    deviations = np.broadcast_to(deviations, means.shape).copy()
    return Forecasts(means, deviations, means[..., None] + deviations[..., None] * KNOTS)


def from_grid(points: Array, quantiles: Array) -> Forecasts:
    """Return point forecasts (...) with their quantiles (..., LEVELS), which count only where all are finite."""
    is_known = np.isfinite(quantiles).all(axis=-1, keepdims=True)
    grid = np.sort(np.where(is_known, quantiles, np.nan), axis=-1)
    return Forecasts(points, grid_deviation(grid), grid)
