"""The quantities, known at an origin, that may predict what a forecaster gets wrong next."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ....arguments import Array
from ....inputs.forecast_log import ForecastLog
from .averages import known_at, moving_mean, plausible_range

STEPS_IN_A_DAY = (24, 48, 96, 144, 288)  # seasons that are taken for a day, and so have a week above them


@dataclass(frozen=True, eq=False)
class Signals:
    season: int | None
    limits: Array  # (3, 2, k): for errors, changes and levels

    @classmethod
    def fit(cls, log: ForecastLog, season: int | None) -> Signals:
        return cls(season, np.array([plausible_range(values) for values in _sources(log)]))

    def reader(self, log: ForecastLog) -> Callable[[Array, int], list[Array]]:
        """Return a function (positions, steps) that gives the signals of those forecasts' first steps.

        Each signal is (paths, steps, k) or (paths, 1, k), and the latest error comes first.
        """
        errors, changes, levels = (v.clip(*limits) for v, limits in zip(_sources(log), self.limits, strict=True))
        zero = np.zeros(1)
        recent = [moving_mean(errors, half_life, prior=zero) for half_life in (4, 32)]
        cyclic = []
        if (season := self.season) is not None:
            cyclic = [(errors, 3, season), (errors, 15, season), (changes, 7, season)]
            if season in STEPS_IN_A_DAY:
                cyclic.append((errors, 4, 7 * season))
            # The season's usual level can replace the forecast in slots where it has been the better guess.
            usual_levels = moving_mean(levels, 7, season)
            departures = levels - known_at(usual_levels, np.arange(len(levels)), 1, season)[:, 0]
            own, rival = (moving_mean(each**2, 7, season) for each in (errors, departures))
            trust_in_usual = (own / (own + rival + 1e-300)) ** 2
        by_slot = [(moving_mean(values, cycles, period, zero), period) for values, cycles, period in cyclic]
        reach = self.limits[1, 1] - self.limits[1, 0]

        def read(positions: Array, steps: int) -> list[Array]:
            starts = log.origins[positions] - log.first
            forecasts = log.forecasts[positions, :steps]
            signals = [known_at(errors, starts), known_at(errors, starts - 1)]
            signals += [known_at(means, starts) for means in recent]
            before = np.concatenate([known_at(log.truth, starts), forecasts[:, :-1]], axis=1)
            signals.append((before - forecasts).clip(-reach, reach))
            signals += [known_at(means, starts, steps, period) for means, period in by_slot]
            if season is not None:
                gap = known_at(usual_levels, starts, steps, season) - forecasts
                signals += [gap, gap * known_at(trust_in_usual, starts, steps, season)]
            return [np.where(np.isnan(signal), 0, signal) for signal in signals]

        return read


def _sources(log: ForecastLog) -> tuple[Array, Array, Array]:
    return log.freshest_errors(), np.diff(log.truth, axis=0, prepend=np.nan), log.truth
