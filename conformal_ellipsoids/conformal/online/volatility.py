"""Scales that follow recent volatility and the season."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...arguments import Array
from ..coordinates import exact
from ..scale.exponents import fit_exponents, scales_from, split_estimates
from .averages import known_at, moving_mean, plausible_range

HALF_LIVES = (1, 6, 40)  # in origins
SEASON_CYCLES = 12
FLOOR = 0.05  # of a series' mean shock
TRUST = 0.6  # the sum of the exponents, until the rows say otherwise
EVENNESS = 0.9  # users of forecasts notice when the busy hours are the ones that miss
JUDGED_ROWS = 1000


@dataclass(frozen=True, eq=False)
class Volatility:
    """A product of powers of moving averages of the shocks: the sizes of one-step errors, (ticks, k), NaN if none."""

    season: int | None
    stride: int
    cap: Array  # (k,)
    mean: Array  # (k,)
    exponents: Array

    @classmethod
    def guess(cls, shocks: Array, season: int | None, stride: int) -> Volatility:
        """Return the model that weighs its averages equally."""
        cap, count = plausible_range(shocks)[1], len(HALF_LIVES) + (season is not None)
        mean = np.nansum(np.minimum(shocks, cap), axis=0) / np.maximum((~np.isnan(shocks)).sum(axis=0), 1)
        return cls(season, stride, cap, np.where(mean > 0, mean, 1), np.full(2 * count, TRUST / count))

    def tuned(self, shocks: Array, starts: Array, innovations: Array, level: float) -> Volatility:
        """Return the model whose exponents give the smallest regions on the latest of these paths."""
        starts, innovations = starts[-JUDGED_ROWS:], innovations[-JUDGED_ROWS:]
        n, horizon, _ = innovations.shape
        terms, penalty = exact(self._terms(shocks, starts, horizon)), 4 * np.sqrt(horizon) / n
        exponents = fit_exponents(exact(innovations.reshape(n, -1)), terms, self.exponents, level, penalty, EVENNESS)
        return replace(self, exponents=exponents)

    def scales(self, shocks: Array, starts: Array, horizon: int) -> Array:
        """Return the scales (paths, horizon, k) of the paths from rows `starts`."""
        return scales_from(self._terms(shocks, starts, horizon), self.exponents).reshape(len(starts), horizon, -1)

    def _terms(self, shocks: Array, starts: Array, horizon: int) -> Array:
        sizes, estimates = np.minimum(shocks, self.cap) / self.mean + FLOOR, []
        if (season := self.season) is not None:
            overall = moving_mean(sizes, SEASON_CYCLES * season, prior=np.ones(1))
            pattern = moving_mean(sizes / overall, SEASON_CYCLES, season, prior=np.full(1, 0.3))
            estimates.append(known_at(pattern, starts, horizon, season))
            sizes = sizes / np.nan_to_num(known_at(pattern, np.arange(len(sizes)), 1, season)[:, 0], nan=1)
        estimates += [known_at(moving_mean(sizes, half_life * self.stride), starts) for half_life in HALF_LIVES]
        logs = np.stack(
            [np.broadcast_to(np.log(each), (len(starts), horizon, len(self.mean))) for each in estimates], -1
        )
        return split_estimates(np.nan_to_num(logs).reshape(len(starts), -1, len(estimates)))
