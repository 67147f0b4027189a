"""Forecast one series by any built-in model, fitted to that series alone."""

from __future__ import annotations

import numpy as np

from ...arguments import Array
from .linear import LinearModel, training_rows_needed
from .theta import theta_forecast

MIN_HISTORY = 8  # fewer rows tell neither a trend nor a smoothing weight


def forecast_one(model: str, y: Array, horizon: int, season: int | None) -> Array:
    """Return the next values (horizon,). A series that is constant, or too short for the model, gets its last value."""
    if model == "seasonal" and season is not None and len(y) >= season:
        return np.resize(y[-season:], horizon)
    is_moving = np.ptp(y) > 0
    if model == "mean" and is_moving:
        return np.full(horizon, y.mean())
    if model == "theta" and is_moving and len(y) >= MIN_HISTORY:
        return theta_forecast(y, horizon, season)
    if model in ("ar", "changes") and is_moving and len(y) >= training_rows_needed(1):
        rows = y[:, None]
        return LinearModel([model], rows, season).paths(rows, np.array([len(y)]), horizon).ravel()
    return np.full(horizon, y[-1])


def forecast_each(model: str, histories: list[Array], horizon: int, season: int | None) -> Array:
    """Return the next values of several series, (series, horizon)."""
    return np.array([forecast_one(model, y, horizon, season) for y in histories])
