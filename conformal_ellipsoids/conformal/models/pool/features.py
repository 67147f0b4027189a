"""Features of each step of each path, free of units: how the series has moved, and how far the forecast departs."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ....arguments import Array
from ....solver.compiling import compiled_when_busy
from .paths import Paths

HALF_LIFE = 32.0  # of the moves that give a series its unit
LEAST = 0.05  # in units; keeps the log of a size of 0 in range


class Description(NamedTuple):
    units: Array  # (n, 1)
    features: Array  # (features, n, horizon), NaN where unknown


def own_units(paths: Paths) -> Array:
    """Return each path's unit, or NaN if nothing tells it: the series' moves, or else the best stand-in."""
    level = recent_mean(np.abs(paths.history), HALF_LIFE)
    moves = _mean_move(paths.history, 1, HALF_LIFE)
    units = np.where(moves > 1e-12 * level, moves, 0.01 * level)
    for stand_in in (paths.scales, np.abs(paths.forecasts)):
        units = np.where(units > 0, units, recent_mean(stand_in, math.inf))
    return np.where(units > 0, units, np.nan)


def peaks(paths: Paths, units: Array) -> Array:
    """Return each forecast (n, horizon) over its series' usual level; 1 for a series that has been negative."""
    level = recent_mean(paths.history, HALF_LIFE)[:, None]
    ratios = (paths.forecasts + units) / (np.abs(level) + units)
    return np.where((paths.history < 0).any(axis=1, keepdims=True), 1, np.nan_to_num(ratios, nan=1))


def describe(paths: Paths, season: int | None, gap: int, typical_unit: float) -> Description:
    """Return each path's unit, and its features in that unit. `typical_unit` serves where nothing tells one."""
    history = paths.history
    forecasts = paths.forecasts
    leads = gap + np.arange(1, forecasts.shape[1] + 1)
    units = np.nan_to_num(own_units(paths), nan=typical_unit)[:, None]
    changes = np.diff(history, axis=1)
    level = recent_mean(np.abs(history), HALF_LIFE)[:, None]
    last, recent, usual, overall = (
        recent_mean(history, half_life)[:, None] for half_life in (0.1, 2.0, 16.0, math.inf)
    )

    # The order of the features is that of the saved slopes.
    sizes = [paths.scales, np.abs(forecasts), level, recent_mean(np.abs(history - usual), 16.0)[:, None]]
    sizes += [_mean_move(history, 1, half_life)[:, None] for half_life in (3.0, 10.0, math.inf)]
    sizes.append(_mean_move(changes, 1, 16.0)[:, None])
    sizes.append(np.column_stack([_mean_move(history, lead, HALF_LIFE) for lead in leads]))
    departures = [forecasts - rival for rival in (last, recent, usual, overall, forecasts[:, :1])]
    departures.append(forecasts - last - leads * recent_mean(changes, 10.0)[:, None])
    if season is not None:
        yearly = history[:, season:] - history[:, :-season]
        slots = history.shape[1] - season + (leads - 1) % season
        sizes += [_mean_move(each, season, 2.0 * season)[:, None] for each in (history, changes)]
        at_slots = np.abs(_columns(changes, slots[:, None] - 1 - season * np.arange(3)))
        sizes.append(recent_mean(at_slots.reshape(-1, 3), math.inf).reshape(forecasts.shape))
        departures.append(forecasts - _columns(history, slots) - recent_mean(yearly, 3.0)[:, None])

    zeros = recent_mean(np.where(np.isnan(history), np.nan, history == 0), 16.0)
    signed = [np.arcsinh(each / units) for each in departures]
    columns = [*(np.log(each / units + LEAST) for each in sizes), *signed, *map(np.abs, signed)]
    features = np.stack(np.broadcast_arrays(*columns, np.log(leads), zeros[:, None]), dtype=np.float32)
    return Description(units, features)


def _columns(values: Array, positions: Array) -> Array:
    """Return the columns at these positions, with NaN for those before the first, as in less than a season of rows."""
    return np.where(positions >= 0, values[:, positions.clip(0)], np.nan)


@compiled_when_busy(lambda values, half_life: values.size)
def recent_mean(values: Array, half_life: float) -> Array:
    """Return each row's mean, in which later values weigh more; NaN if it has none."""
    decay = 0.5 ** (1 / half_life)
    means = np.empty(len(values))
    for i in range(len(values)):
        total = weight = 0.0
        for value in values[i]:
            if not math.isnan(value):
                total = decay * total + value
                weight = decay * weight + 1
        means[i] = total / weight if weight else math.nan
    return means


@compiled_when_busy(lambda values, lag, half_life: values.size)
def _mean_move(values: Array, lag: int, half_life: float) -> Array:
    """Return `recent_mean` of the absolute changes over `lag` steps."""
    decay = 0.5 ** (1 / half_life)
    means = np.empty(len(values))
    for i in range(len(values)):
        total = weight = 0.0
        for t in range(lag, values.shape[1]):
            move = abs(values[i, t] - values[i, t - lag])
            if not math.isnan(move):
                total = decay * total + move
                weight = decay * weight + 1
        means[i] = total / weight if weight else math.nan
    return means
