"""Everything that a window of past paths decides: the ellipsoid around each new forecast, up to the radius."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ...arguments import Array
from ...geometry.batch import EllipsoidBatch
from ...geometry.span import HAIR, AffineSpan, typical_sizes
from ...inputs.forecast_log import ForecastLog
from ..coordinates import FAR, ResidualCoordinates, exact
from ..path_settings import PathSettings
from ..shape import fit_shape
from .correction import Correction, Signals
from .volatility import Volatility

WINDOW = 2000
OFTEN = 0.3


@dataclass(frozen=True, eq=False)
class Dynamics:
    """The centre and the scales that follow the recent past, for series with no flat direction."""

    signals: Signals
    correction: Correction
    volatility: Volatility

    @classmethod
    def fit(cls, log: ForecastLog, window: Array, settings: PathSettings) -> tuple[Dynamics, Array]:
        """Return the dynamics, and the innovations of the paths in `window` over their scales."""
        signals, starts = Signals.fit(log, settings.season), log.origins[window] - log.first
        values, residuals = _with_intercept(signals.at(log, window)), log.residuals(window)
        shocks = _shocks(log)
        rough = Volatility.guess(shocks, settings.season, settings.stride).scales(shocks, starts, log.horizon)
        correction = Correction.fit(values, residuals, rough)
        innovations, shocks = correction.innovations(values, residuals), _shocks(log, signals, correction)
        innovations = innovations.clip(-(FAR**2), FAR**2)
        volatility = Volatility.guess(shocks, settings.season, settings.stride)
        volatility = volatility.tuned(shocks, starts, innovations / _units(innovations), settings.level)
        return cls(signals, correction, volatility), innovations / volatility.scales(shocks, starts, log.horizon)

    def predict(self, log: ForecastLog, positions: Array) -> tuple[Array, Array]:
        """Return the drift and the scale of each step's innovation, each (paths, d)."""
        shocks, starts = _shocks(log, self.signals, self.correction), log.origins[positions] - log.first
        drift = self.correction.drift(_with_intercept(self.signals.at(log, positions)))
        scales = self.volatility.scales(shocks, starts, log.horizon)
        return drift.reshape(len(starts), -1), scales.reshape(len(starts), -1)


@dataclass(frozen=True, eq=False)
class PathModel:
    """A path's ellipsoid is forecast + offset + outer (drift + scales × (center + inner u)), for |u| <= 1.

    Drift and scales are in `frame`'s units, and are 0 and 1 in flat coordinates.
    """

    frame: ResidualCoordinates  # of the k series at any one step
    dynamics: Dynamics | None
    center: Array  # (d,)
    inner: Array  # (1, d, d)
    outer: Array  # (1, d, d)
    shape_selection: pd.DataFrame

    @classmethod
    def fit(cls, log: ForecastLog, settings: PathSettings) -> PathModel:
        """Fit to the latest complete paths."""
        window, horizon = log.complete()[-WINDOW:], log.horizon
        frame = _frame(log, window)
        standard, span = _standardise(log, frame), _repeated(frame.span, horizon)
        residuals = standard.residuals(window)
        dynamics, points, propagation = None, residuals, np.eye(len(span.flat))
        if settings.follows and span.rank:
            dynamics, points = Dynamics.fit(standard, window, settings)
            propagation[np.ix_(span.free, span.free)] = dynamics.correction.propagation()
        rng = np.random.default_rng([settings.seed, log.now])
        points = _with_room_to_move(points, residuals, rng)
        units = _units(points).ravel()
        points = exact((points.reshape(len(window), -1) / units).clip(-(FAR**2), FAR**2))
        quadric, table = fit_shape(
            points, settings.level, settings.shape, rng, horizon, gap=(horizon - 1) // settings.stride
        )
        center = np.zeros(len(span.flat))
        center[span.free] = units * quadric.center
        outer = span.mixing @ propagation if span.flat.any() else propagation
        return cls(frame, dynamics, center, span.pad(units[:, None] * quadric.factor)[None], outer[None], table)

    def ellipsoids(self, log: ForecastLog, positions: Array) -> EllipsoidBatch:
        """Return the ellipsoids of radius 1 around these forecasts, each from what was known at its origin."""
        n, horizon, span = len(positions), log.horizon, self.frame.span
        flat, units = np.tile(span.flat, horizon), np.tile(self.frame.units, horizon)
        drift, scale = np.zeros((n, len(flat))), np.ones((n, len(flat)))
        if self.dynamics is not None:
            drift[:, ~flat], scale[:, ~flat] = self.dynamics.predict(_standardise(log, self.frame), positions)
        drift[:, ~flat] *= units
        scale[:, ~flat] *= units
        forecasts = (log.forecasts[positions] + span.origin).reshape(n, -1)
        center = forecasts + (drift + scale * self.center) @ self.outer[0].T
        return EllipsoidBatch(
            center, scale, self.inner, np.zeros(n, dtype=int), np.broadcast_to(flat, center.shape), self.outer
        )


def _frame(log: ForecastLog, window: Array) -> ResidualCoordinates:
    """Return the frame that suits every step."""
    residuals, k = log.residuals(window), log.truth.shape[1]
    magnitudes = np.abs(log.forecasts[window]) + np.abs(residuals)
    first = ResidualCoordinates.fit(residuals[:, 0], magnitudes[:, 0])
    if not first.span.flat.any():
        return first
    # Later steps can refute a relation, but they overlap, and so are no evidence for a new one.
    every = ResidualCoordinates.fit(residuals.reshape(-1, k), magnitudes.reshape(-1, k))
    return every if every.span.rank >= first.span.rank else first


def _repeated(span: AffineSpan, horizon: int) -> AffineSpan:
    flat, origin, hair = (np.tile(part, horizon) for part in (span.flat, span.origin, span.hair))
    return AffineSpan(flat, origin, np.kron(np.eye(horizon), span.mixing), hair)


def _standardise(log: ForecastLog, frame: ResidualCoordinates) -> ForecastLog:
    free = log.columns(frame.span.free)
    return replace(free, truth=free.truth / frame.units, forecasts=free.forecasts / frame.units)


def _units(paths: Array) -> Array:
    """Return the typical size (horizon, k) of each step. One that the past explains in full keeps a little."""
    return np.maximum(typical_sizes(paths.reshape(len(paths), -1)), 1e-6).reshape(paths.shape[1:])


def _with_room_to_move(points: Array, residuals: Array, rng: np.random.Generator) -> Array:
    """Give the still rows of a series that often stands still the noise of its other rows.

    The smallest region would leave such a series no width at all, and then miss by any margin once it wakes up.
    """
    points = points.copy()
    for j in range(points.shape[2]):
        still = (np.abs(residuals[:, :, j] - np.median(residuals[:, :, j])) < HAIR).all(axis=1)
        if OFTEN < still.mean() < 1:
            size = np.median(np.abs(points[~still, :, j]).max(axis=1))
            points[still, :, j] += size * rng.standard_normal(points[still, :, j].shape)
    return points


def _with_intercept(signals: Array) -> Array:
    return np.concatenate([signals, np.ones((*signals.shape[:-1], 1))], axis=-1)


def _shocks(log: ForecastLog, signals: Signals | None = None, correction: Correction | None = None) -> Array:
    """Return the size of each tick's one-step error, after the correction if there is one."""
    seen = np.flatnonzero(log.origins < log.now)
    rows, shocks = log.origins[seen] - log.first, np.full(log.truth.shape, np.nan)
    errors = log.truth[rows] - log.forecasts[seen, 0]
    # A series that has not moved yet tells nothing of how much it will.
    first = errors[np.isnan(errors).argmin(axis=0), np.arange(errors.shape[1])]
    has_moved = np.logical_or.accumulate(np.abs(errors - first) > HAIR, axis=0)
    if signals is not None and correction is not None:
        first_steps = replace(log, forecasts=log.forecasts[:, : max(1, np.diff(log.origins).max(initial=1))])
        errors = errors - correction.drift(_with_intercept(signals.at(first_steps, seen)[:, :1]))[:, 0]
    shocks[rows] = np.where(has_moved, np.abs(errors), np.nan)
    return shocks
