"""What the recent past says about the next residuals: a correction of the forecast, and how steps build on each other.

For each series and step, residual = coefficients · (signals, the series' residuals at earlier steps) + innovation.
Regions are built around the innovations, which are nearly uncorrelated across steps.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...arguments import Array
from ...geometry.triangular import inverse
from ...inputs.forecast_log import ForecastLog
from .averages import known_at, moving_mean, plausible_range

MAX_LAGS = 12
# Ridge penalties, as numbers of rows that say "no effect". Each series may stray only slowly from the pooled fit.
POOLED_PENALTY, SERIES_PENALTY, SERIES_LAG_PENALTY, LAG_PENALTY = 20.0, 600.0, 100.0, 1.0
HUBER = 3.0


@dataclass(frozen=True, eq=False)
class Signals:
    """Turns a record into the quantities, known at an origin, that may predict each residual."""

    season: int | None
    limits: Array  # (3, 2, k): for errors, changes and levels

    @classmethod
    def fit(cls, log: ForecastLog, season: int | None) -> Signals:
        return cls(season, np.array([plausible_range(values) for values in _sources(log)]))

    def at(self, log: ForecastLog, positions: Array) -> Array:
        """Return the signals (paths, horizon, k, p) of these forecasts, in each series' own unit."""
        errors, changes, levels = (v.clip(*limits) for v, limits in zip(_sources(log), self.limits, strict=True))
        starts, forecasts = log.origins[positions] - log.first, log.forecasts[positions]
        signals = [known_at(values, starts) for values in (errors, moving_mean(errors, 4), moving_mean(errors, 32))]
        signals.append(np.concatenate([known_at(log.truth, starts), forecasts[:, :-1]], axis=1) - forecasts)
        if (season := self.season) is not None:

            def in_season(values: Array, cycles: float, prior: Array | None = None) -> Array:
                return known_at(moving_mean(values, cycles, season, prior), starts, log.horizon, season)

            zero = np.zeros(1)
            signals += [in_season(errors, 3, zero), in_season(errors, 15, zero), in_season(changes, 7, zero)]
            # The season's usual level can replace the forecast in slots where it has been the better guess.
            seasonal = moving_mean(levels, 7, season)
            gap = known_at(seasonal, starts, log.horizon, season) - forecasts
            usual = known_at(seasonal, np.arange(len(levels)), 1, season)[:, 0]
            own, rival = in_season(errors**2, 7), in_season((levels - usual) ** 2, 7)
            signals += [gap, gap * (own / (own + rival + 1e-300)) ** 2]
        return np.nan_to_num(np.stack(np.broadcast_arrays(*signals), axis=-1), copy=False)


def _sources(log: ForecastLog) -> tuple[Array, Array, Array]:
    return log.freshest_errors(), np.diff(log.truth, axis=0, prepend=np.nan), log.truth


@dataclass(frozen=True, eq=False)
class Correction:
    """The fitted regressions."""

    slopes: Array  # (horizon, k, p)
    lags: Array  # (k, horizon, horizon), strictly lower triangular

    @classmethod
    def fit(cls, signals: Array, residuals: Array, scales: Array) -> Correction:
        """Fit to residuals (n, horizon, k) whose sizes are roughly proportional to `scales`."""
        _, horizon, k, p = signals.shape
        slopes, lags = np.zeros((horizon, k, p)), np.zeros((k, horizon, horizon))
        for step in range(horizon):
            earlier = slice(max(0, step - MAX_LAGS), step)
            design = np.concatenate([signals[:, step], residuals[:, earlier].swapaxes(1, 2)], axis=2)
            weights = 1 / scales[:, step].T
            found = _robust_ridge(design.swapaxes(0, 1) * weights[:, :, None], residuals[:, step].T * weights, p)
            slopes[step], lags[:, step, earlier] = found[:, :p], found[:, p:]
        return cls(slopes, lags)

    def drift(self, signals: Array) -> Array:
        """Return the part (paths, steps, k) of each step's residual that the signals explain."""
        return np.einsum("nhkp,hkp->nhk", signals, self.slopes[: signals.shape[1]])

    def innovations(self, signals: Array, residuals: Array) -> Array:
        return residuals - self.drift(signals) - np.einsum("khj,njk->nhk", self.lags, residuals, optimize=True)

    def propagation(self) -> Array:
        """Return the unit lower-triangular matrix that turns a flattened path of innovations into residuals."""
        k, horizon, _ = self.lags.shape
        matrix = np.zeros((horizon * k, horizon * k))
        for series, lags in enumerate(self.lags):
            matrix[series::k, series::k] = inverse(np.eye(horizon) - lags)
        return matrix


def _robust_ridge(design: Array, targets: Array, n_signals: int) -> Array:
    """Return coefficients (k, columns) for designs (k, n, columns): a pooled fit plus each series' deviation."""
    is_lag = np.arange(design.shape[2]) >= n_signals
    reach = np.abs(design).max(axis=2)
    leverage = _capped(reach, 3 * np.quantile(reach, 0.9, axis=1, keepdims=True))
    errors = targets
    for _ in range(2):
        sizes = np.abs(errors) * leverage
        typical = np.minimum(sizes, 3 * np.quantile(sizes, 0.95, axis=1, keepdims=True)).mean(axis=1, keepdims=True)
        weights = leverage * _capped(sizes, HUBER * typical) / np.maximum(typical, 1e-3 * typical.mean() + 1e-12)
        weighted = design * weights[:, :, None]
        grams = weighted.swapaxes(1, 2) @ weighted
        moments = (weighted.swapaxes(1, 2) @ (targets * weights)[:, :, None])[:, :, 0]
        a_row = np.diagonal(grams, axis1=1, axis2=2) / design.shape[1] + 1e-9
        penalty = np.where(is_lag, LAG_PENALTY, POOLED_PENALTY) * a_row.mean(axis=0)
        pooled = np.linalg.solve(grams.sum(axis=0) + np.diag(penalty), moments.sum(axis=0))
        penalties = (np.where(is_lag, SERIES_LAG_PENALTY, SERIES_PENALTY) * a_row)[:, :, None] * np.eye(len(is_lag))
        found = pooled + np.linalg.solve(grams + penalties, (moments - grams @ pooled)[:, :, None])[:, :, 0]
        errors = targets - (design @ found[:, :, None])[:, :, 0]
    return found


def _capped(sizes: Array, cap: Array) -> Array:
    """Return the factors that bring sizes down to `cap`. A cap of 0 stands for mostly zeros, and caps nothing."""
    return np.divide(cap, sizes, out=np.ones(sizes.shape), where=(sizes > cap) & (cap > 0))
