"""The online model of format version 1, as far as it gives regions. It cannot be fitted.

A file saved with adaptive=False must give the very same regions for good, so this arithmetic never changes.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..arguments import Array
from ..conformal.coordinates import ResidualCoordinates
from ..conformal.models.paths.averages import known_at, moving_mean
from ..conformal.models.rows.exponents import scales_from, split_estimates
from ..geometry.batch import EllipsoidBatch
from ..inputs.forecast_log import ForecastLog


@dataclass(frozen=True, eq=False)
class Version1Dynamics:
    """A regression of each step on recent errors, and scales from powers of their moving averages."""

    season: int | None
    stride: int
    limits: Array  # (3, 2, k): for errors, changes and levels
    slopes: Array  # (horizon, k, signals)
    cap: Array  # (k,)
    mean: Array  # (k,)
    exponents: Array

    def drift(self, log: ForecastLog, positions: Array) -> Array:
        return np.einsum("nhkp,hkp->nhk", self._signals(log, positions), self.slopes[: log.horizon])

    def scales(self, log: ForecastLog, positions: Array) -> Array:
        starts = log.origins[positions] - log.first
        sizes = np.minimum(self._shocks(log), self.cap) / self.mean + 0.05
        estimates = []
        if (season := self.season) is not None:
            overall = moving_mean(sizes, 12 * season, prior=np.ones(1))
            pattern = moving_mean(sizes / overall, 12, season, prior=np.full(1, 0.3))
            estimates.append(known_at(pattern, starts, log.horizon, season))
            sizes = sizes / np.nan_to_num(known_at(pattern, np.arange(len(sizes)), 1, season)[:, 0], nan=1)
        estimates += [known_at(moving_mean(sizes, half_life * self.stride), starts) for half_life in (1, 6, 40)]
        shape = (len(starts), log.horizon, len(self.mean))
        logs = np.stack([np.broadcast_to(np.log(each), shape) for each in estimates], -1)
        terms = split_estimates(np.nan_to_num(logs).reshape(len(starts), -1, len(estimates)))
        return scales_from(terms, self.exponents)

    def _signals(self, log: ForecastLog, positions: Array) -> Array:
        sources = (log.freshest_errors(), np.diff(log.truth, axis=0, prepend=np.nan), log.truth)
        errors, changes, levels = (values.clip(*limits) for values, limits in zip(sources, self.limits, strict=True))
        starts = log.origins[positions] - log.first
        forecasts = log.forecasts[positions]
        signals = [known_at(values, starts) for values in (errors, moving_mean(errors, 4), moving_mean(errors, 32))]
        signals.append(np.concatenate([known_at(log.truth, starts), forecasts[:, :-1]], axis=1) - forecasts)
        if (season := self.season) is not None:

            def in_season(values: Array, cycles: float, prior: Array | None = None) -> Array:
                return known_at(moving_mean(values, cycles, season, prior), starts, log.horizon, season)

            zero = np.zeros(1)
            signals += [in_season(errors, 3, zero), in_season(errors, 15, zero), in_season(changes, 7, zero)]
            seasonal = moving_mean(levels, 7, season)
            gap = known_at(seasonal, starts, log.horizon, season) - forecasts
            usual = known_at(seasonal, np.arange(len(levels)), 1, season)[:, 0]
            own = in_season(errors**2, 7)
            rival = in_season((levels - usual) ** 2, 7)
            signals += [gap, gap * (own / (own + rival + 1e-300)) ** 2]
        return np.nan_to_num(np.stack(np.broadcast_arrays(*signals, 1.0), axis=-1))

    def _shocks(self, log: ForecastLog) -> Array:
        seen = np.flatnonzero(log.origins < log.now)
        rows = log.origins[seen] - log.first
        errors = log.truth[rows] - log.forecasts[seen, 0]
        first = errors[np.isnan(errors).argmin(axis=0), np.arange(errors.shape[1])]
        has_moved = np.logical_or.accumulate(np.abs(errors - first) > 1e-6, axis=0)
        first_steps = replace(log, forecasts=log.forecasts[:, : max(1, np.diff(log.origins).max(initial=1))])
        shocks = np.full(log.truth.shape, np.nan)
        shocks[rows] = np.where(has_moved, np.abs(errors - self.drift(first_steps, seen)[:, 0]), np.nan)
        return shocks


@dataclass(frozen=True, eq=False)
class Version1PathModel:
    """A path's ellipsoid is forecast + offset + outer (drift + scales × (center + inner u)), for |u| <= 1."""

    coordinates: ResidualCoordinates
    dynamics: Version1Dynamics | None
    center: Array  # (d,)
    inner: Array  # (1, d, d)
    outer: Array  # (1, d, d)
    shape_selection: pd.DataFrame

    def ellipsoids(self, log: ForecastLog, positions: Array) -> EllipsoidBatch:
        """Return the ellipsoids of radius 1 around these forecasts."""
        n = len(positions)
        span = self.coordinates.span
        units = self.coordinates.units
        flat = np.tile(span.flat, log.horizon)
        drift = np.zeros((n, len(flat)))
        scale = np.ones((n, len(flat)))
        if self.dynamics is not None:
            standard = log.standardised(span.free, units)
            drift[:, ~flat] = self.dynamics.drift(standard, positions).reshape(n, -1)
            scale[:, ~flat] = self.dynamics.scales(standard, positions)
        drift[:, ~flat] *= np.tile(units, log.horizon)
        scale[:, ~flat] *= np.tile(units, log.horizon)
        forecasts = (log.forecasts[positions] + span.origin).reshape(n, -1)
        center = forecasts + (drift + scale * self.center) @ self.outer[0].T
        which = np.zeros(n, dtype=int)
        return EllipsoidBatch(center, scale, self.inner, which, np.broadcast_to(flat, center.shape), self.outer)
