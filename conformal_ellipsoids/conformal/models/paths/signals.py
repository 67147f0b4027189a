"""The quantities, known at an origin, that may predict what a forecaster gets wrong next."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ....arguments import Array
from ....inputs.forecast_log import ForecastLog
from .averages import known_at, moving_mean, plausible_range

STEPS_IN_A_DAY = (24, 48, 96, 144, 288)  # seasons that are taken for a day, and so have a week above them
# Half-lives. Each pair has a short and a long one, between which the regression can choose.
RECENT_ROWS = (4, 32)
ERROR_CYCLES = (3, 15)
LEVEL_CYCLES = 7
WEEKS = 4
NO_ERROR = np.zeros(1)  # a prior for the averages, so that a few rows say little

Reader: TypeAlias = Callable[[Array, int], list[Array]]


@dataclass(frozen=True, eq=False)
class Signals:
    season: int | None
    limits: Array  # (3, 2, k): for errors, changes and levels

    @classmethod
    def fit(cls, log: ForecastLog, season: int | None) -> Signals:
        return cls(season, np.array([plausible_range(values) for values in _sources(log)]))


def signal_reader(signals: Signals | None, log: ForecastLog) -> Reader:
    """Return a function (positions, steps) that gives the signals of those forecasts' first steps.

    Each signal is (paths, steps, k) or (paths, 1, k), and the latest error comes first. The order is that of the saved
    slopes.
    """
    if signals is None:
        return lambda positions, steps: []
    season = signals.season
    sources = zip(_sources(log), signals.limits, strict=True)
    errors, changes, levels = (values.clip(*limits) for values, limits in sources)
    recent_means = [moving_mean(errors, half_life, prior=NO_ERROR) for half_life in RECENT_ROWS]
    lowest_change, highest_change = signals.limits[1]
    widest_change = highest_change - lowest_change
    if season is not None:
        slot_means = _slot_means(errors, changes, season)
        usual_levels, trust_in_usual = _usual_levels(errors, levels, season)

    def read(positions: Array, steps: int) -> list[Array]:
        starts = log.origins[positions] - log.first
        forecasts = log.forecasts[positions, :steps]
        found = [known_at(errors, starts), known_at(errors, starts - 1)]
        found += [known_at(means, starts) for means in recent_means]
        step_before = np.concatenate([known_at(log.truth, starts), forecasts[:, :-1]], axis=1)
        found.append((step_before - forecasts).clip(-widest_change, widest_change))
        if season is not None:
            found += [known_at(means, starts, steps, period) for means, period in slot_means]
            to_usual = known_at(usual_levels, starts, steps, season) - forecasts
            found += [to_usual, to_usual * known_at(trust_in_usual, starts, steps, season)]
        return [np.where(np.isnan(signal), 0, signal) for signal in found]

    return read


def _sources(log: ForecastLog) -> tuple[Array, Array, Array]:
    """Return the one-step errors, the changes and the levels, each (ticks, k)."""
    return log.freshest_errors(), np.diff(log.truth, axis=0, prepend=np.nan), log.truth


def _slot_means(errors: Array, changes: Array, season: int) -> list[tuple[Array, int]]:
    """Return moving means (ticks, k) over the same slot of earlier cycles, each with its period."""
    means = [(moving_mean(errors, cycles, season, NO_ERROR), season) for cycles in ERROR_CYCLES]
    means.append((moving_mean(changes, LEVEL_CYCLES, season, NO_ERROR), season))
    if season in STEPS_IN_A_DAY:
        week = 7 * season
        means.append((moving_mean(errors, WEEKS, week, NO_ERROR), week))
    return means


def _usual_levels(errors: Array, levels: Array, season: int) -> tuple[Array, Array]:
    """Return each slot's usual level, and a weight that is near 1 where that has been a better guess than the model."""
    usual = moving_mean(levels, LEVEL_CYCLES, season)
    departures = levels - known_at(usual, np.arange(len(levels)), 1, season)[:, 0]
    model_loss = moving_mean(errors**2, LEVEL_CYCLES, season)
    usual_loss = moving_mean(departures**2, LEVEL_CYCLES, season)
    return usual, (model_loss / (model_loss + usual_loss + 1e-300)) ** 2
