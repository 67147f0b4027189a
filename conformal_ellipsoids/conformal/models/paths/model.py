"""The model of a forecaster's errors: the ellipsoid around each new forecast, up to the radius. `fit` fits it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from ....arguments import Array
from ....geometry.batch import EllipsoidBatch
from ....geometry.span import FLAT_WIDTH
from ....geometry.triangular import row_norms, whiten
from ....inputs.forecast_log import ForecastLog
from ....inputs.layout import Focus
from ...bank import Outcomes
from ...coordinates import FAR, ResidualCoordinates
from ...simulation import SIMULATED_PATHS, draw_shocks
from ...tails import trust_in
from .correction import Correction
from .filters import follow_bias, follow_shape
from .propagation import implied_errors, propagation_matrix
from .signals import Signals, signal_reader
from .volatility import Shocks, Volatility, sharpening

TIE_JITTER = 0.05  # in typical errors: too small to widen a region, and large enough to keep a shape invertible


class Expectation(NamedTuple):
    """What the past says of some paths' centres, and the shocks that it was read from."""

    positions: Array  # (paths,), in the log
    centers: Array  # (paths, horizon, k)
    innovations: Array  # (ticks, k): one step ahead
    shocks: Shocks


@dataclass(frozen=True, eq=False)
class ErrorDynamics:
    """How a path's residuals are built up from one innovation a step. All is in standardised units."""

    propagation: Array  # (horizon, k, k)
    raw_usual: Array | None  # (k,): the size of a one-step error; None to follow no bias
    signals: Signals | None  # None if the centre stays on the forecast
    correction: Correction
    step_sizes: Array  # (horizon, k): each step's innovations, relative to the first's
    usual: Array  # (k,): the size of a first step's innovation

    @cached_property
    def matrix(self) -> Array:
        """From a flattened path of innovations to its residuals."""
        return self.correction.matrix(propagation_matrix(self.propagation))

    def expect(self, log: ForecastLog, positions: Array) -> Expectation:
        """Return the centres of the forecasts at these `positions` of the log, and the shocks before them."""
        log = without_bias(log, self.propagation, self.raw_usual)
        steps = min(log.horizon, int(np.diff(log.origins).max(initial=1)))  # later steps have a fresher forecast
        residuals = (log.at_steps(log.truth, steps=steps) - log.forecasts[:, :steps]).clip(-(FAR**2), FAR**2)
        read = signal_reader(self.signals, log)
        errors = implied_errors(self.propagation, residuals)
        innovations = self.correction.innovations(read(np.arange(len(log.origins)), steps), errors, residuals)
        drift = self.correction.drift(read(positions, log.horizon), log.horizon)
        return self.expect_from(log, positions, innovations, drift)

    def expect_from(self, log: ForecastLog, positions: Array, innovations: Array, drift: Array) -> Expectation:
        """As `expect`, given a log without bias, all its forecasts' `innovations`, and the `drift` of these."""
        levels = log.truth - log.freshest(innovations)
        fresh = log.freshest(innovations / self.step_sizes[: innovations.shape[1]])
        fresh = fresh + tie_jitter(log)
        fresh[before_first_error(log)] = np.nan
        centers = log.forecasts[positions]
        if self.signals is not None:
            centers = centers + (drift.reshape(len(drift), -1) @ self.matrix.T).reshape(drift.shape)
        return Expectation(positions, centers, fresh, Shocks(np.abs(fresh), levels, log))


@dataclass(frozen=True, eq=False)
class PathModel:
    """A path's residuals are dynamics.matrix (drift + scales × factor u), with one shock u a step.

    All but `coordinates` is over the series that are not flat, in their `units`.
    """

    coordinates: ResidualCoordinates
    dynamics: ErrorDynamics
    volatility: Volatility | None
    factor: Array  # (k, k)
    follows_shape: bool
    shocks: Array  # (n, k): past one-step innovations over their scales
    lengths: Array  # (n,): their distances, from a shape that did not see them
    spikes: Array  # the ticks that were set aside
    shape_selection: pd.DataFrame
    seed: int

    def ellipsoids(self, log: ForecastLog, positions: Array) -> EllipsoidBatch:
        """Return the ellipsoids of radius 1 around these forecasts, each from what was known at its origin."""
        standard = log.standardised(self.coordinates.span.free, self.coordinates.units)
        return self.around(log.forecasts[positions], self.dynamics.expect(standard, positions))

    def around(self, forecasts: Array, expected: Expectation) -> EllipsoidBatch:
        """Return the ellipsoids of radius 1 for forecasts (paths, horizon, k), in the series' own units."""
        scales = by_tick = self.dynamics.usual
        if self.volatility is not None:
            base, terms, by_tick = self.volatility.terms(expected.shocks, expected.positions, expected.centers)
            scales = base * sharpening(terms, self.volatility.exponents)
        factors = self.factor[None]
        if self.follows_shape:
            starts = expected.shocks.log.starts(expected.positions)
            factors = followed_factors(self.factor, expected.innovations / by_tick, starts)
        span = self.coordinates.span
        units = self.coordinates.units
        shifts = expected.centers - forecasts[:, :, span.free] / units
        centers = forecasts + span.origin + (shifts * units) @ span.mixing[:, span.free].T
        return self._embedded(centers, scales, factors)

    def simulated(self) -> tuple[EllipsoidBatch, Array]:
        """Return a typical ellipsoid of radius 1 around a forecast of 0, and paths (n, d) that may follow it."""
        span = self.coordinates.span
        rows, lengths = self._draws()
        directions = self.shocks / row_norms(whiten(self.factor, self.shocks)).clip(1e-12)[:, None]
        unit = self._typical
        shocks = np.zeros((*lengths.shape, len(span.flat)))
        shocks[:, :, span.free] = directions[rows] * lengths[:, :, None]
        return unit, unit.center + (shocks.reshape(len(shocks), -1) * unit.scale) @ self._outer[0].T

    def simulated_errors(self, focus: Focus | None) -> tuple[Array, Array]:
        """Return errors (n, d) that a typical region may see, and its spreads (1, d).

        Few shocks show a skew or a bias by chance, so the fewer they are, the more paths are mirrored.
        """
        unit, paths = self.simulated()
        errors = paths - unit.center
        n_mirrored = round(len(errors) * (1 - trust_in(len(self.lengths))) / 2)
        errors[:n_mirrored] *= -1
        if focus:
            return focus.apply(errors), unit.transform(focus.weights).half_widths()
        return errors, unit.half_widths()

    def error_quantiles(self, focus: Focus | None) -> Array:
        """Return the quantiles (d, knots) of the simulated errors, in their spreads."""
        if focus is None:
            return self._target_quantiles
        return Outcomes.of_errors(*self.simulated_errors(focus)).error_quantiles()

    @cached_property
    def _target_quantiles(self) -> Array:
        return Outcomes.of_errors(*self.simulated_errors(None)).error_quantiles()

    def spreads(self, units: EllipsoidBatch) -> Array:
        """Return nearly the half widths of the model's own ellipsoids, at a small part of the cost."""
        return self._uncorrelated_widths(units) * self._width_ratios

    @cached_property
    def _width_ratios(self) -> Array:
        return self._typical.half_widths() / self._uncorrelated_widths(self._typical)

    def _uncorrelated_widths(self, units: EllipsoidBatch) -> Array:
        own = units.scale * np.tile(row_norms(units.inner)[units.which], len(self.dynamics.step_sizes))
        return np.sqrt(own**2 @ (self._outer[0] ** 2).T)

    @cached_property
    def _typical(self) -> EllipsoidBatch:
        center = np.tile(self.coordinates.span.origin, (1, len(self.dynamics.step_sizes), 1))
        return self._embedded(center, self.dynamics.usual, self.factor[None])

    @cached_property
    def simulated_scores(self) -> Array:
        """Return the distances of the simulated paths in their own ellipsoid."""
        return row_norms(self._draws()[1])

    def _draws(self) -> tuple[Array, Array]:
        horizon = len(self.dynamics.step_sizes)
        return draw_shocks(self.lengths, SIMULATED_PATHS, horizon, np.random.default_rng(self.seed))

    @cached_property
    def _outer(self) -> Array:
        """The matrix (1, d, d) from innovations to residuals, over all series and in their own units."""
        span = self.coordinates.span
        horizon = len(self.dynamics.step_sizes)
        free = np.flatnonzero(~np.tile(span.flat, horizon))
        units = np.tile(self.coordinates.units, horizon)
        outer = np.eye(horizon * len(span.flat))
        outer[np.ix_(free, free)] = units[:, None] * self.dynamics.matrix / units
        if span.flat.any():
            outer = np.kron(np.eye(horizon), span.mixing) @ outer
        return outer[None]

    def _embedded(self, centers: Array, scales: Array, factors: Array) -> EllipsoidBatch:
        """Return ellipsoids over all series, from `scales` and `factors` over those that are not flat."""
        span = self.coordinates.span
        units = self.coordinates.units
        n, horizon, _ = centers.shape
        scale = np.ones(centers.shape)
        scale[:, :, span.free] = scales * self.dynamics.step_sizes * units
        center = centers.reshape(n, -1)
        which = np.arange(n) if len(factors) == n else np.zeros(n, dtype=int)
        flat = np.broadcast_to(np.tile(span.flat, horizon), center.shape)
        return EllipsoidBatch(center, scale.reshape(n, -1), span.pad(factors), which, flat, self._outer)


def before_first_error(log: ForecastLog) -> Array:
    """Return the ticks (ticks, k) before a series' first error that is not 0. They say nothing of its size."""
    return ~np.logical_or.accumulate(np.abs(log.freshest_errors()) > FLAT_WIDTH, axis=0)


def tie_jitter(log: ForecastLog) -> Array:
    """Return a small error (ticks, k) of arbitrary sign wherever the true one is 0, as for a price between changes.

    Scales and shapes would otherwise shrink without end, and the next change would lie immeasurably far out.
    """
    is_still = np.abs(log.freshest_errors()) <= FLAT_WIDTH
    if not is_still.any():
        return np.zeros(is_still.shape)
    cells = np.arange(is_still.size).reshape(is_still.shape) + log.first * is_still.shape[1]
    signs = np.where(np.sin(1e4 * np.sin(cells)) > 0, 1, -1)  # a hash of the cell, so each call gives it the same
    return TIE_JITTER * is_still * signs


def without_bias(log: ForecastLog, propagation: Array, usual: Array | None) -> ForecastLog:
    """Return the log whose forecasts allow for any lasting one-step error, as after a level shift."""
    if usual is None:
        return log
    bias = follow_bias(np.where(before_first_error(log), np.nan, log.freshest_errors()), usual)
    at_origins = bias[log.starts(np.arange(len(log.origins)))]
    if not at_origins.any():
        return log
    return replace(log, forecasts=log.forecasts + np.einsum("hjk,nk->nhj", propagation.cumsum(axis=0), at_origins))


def followed_factors(factor: Array, shocks: Array, rows: Array) -> Array:
    """Return the factor (rows, k, k) that the shocks before each of these rows suggest."""
    scatters = factor @ follow_shape(np.ascontiguousarray(whiten(factor, shocks)), rows) @ factor.T
    # The scales have the last word on how large each series' shocks are.
    swelling = np.exp(np.log(np.diagonal(scatters, axis1=1, axis2=2) / row_norms(factor) ** 2).mean(axis=1))
    return np.linalg.cholesky(scatters / swelling[:, None, None])
