"""Fit a `PathModel` to a log of forecasts, from its one-step errors."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from ....arguments import Array
from ....geometry.batch import EllipsoidBatch
from ....geometry.triangular import factor_sizes, inverse, row_norms, whiten, whiten_each
from ....inputs.forecast_log import ForecastLog
from ...coordinates import FAR, ResidualCoordinates, exact
from ...path_settings import PathSettings
from ...shock_shape import ShapeFit, fit_shock_shape, quick_factor
from .correction import Correction, CorrectionFit, has_paid
from .model import ErrorDynamics, Expectation, PathModel, before_first_error, followed_factors, tie_jitter, without_bias
from .propagation import JUDGED_PATHS, fit_propagation, implied_errors, propagation_matrix
from .signals import Signals, signal_reader
from .volatility import SPIKE_SIZE, Shocks, Volatility, sharpening, usual_sizes

MAX_FOLLOWED_SERIES = 32  # beyond this a changing shape waits for the next refit
MIN_SPIKES = 3  # fewer cannot show that spikes recur
CLEAR_GAIN = 1.2  # in size, for which spikes join the shape; chance seldom gives as much
WEIGHT_POWER = 0.75  # of the volatility by which rows are weighed; at 1 the calmest would decide alone


class PathFit(NamedTuple):
    model: PathModel
    held_out: Expectation | None  # of every forecast in the log, by corrections that had not seen its truth
    shape_optimism: float  # how much farther out a shock lies from a shape that has not seen it
    dynamics_optimism: float  # and a path, from dynamics that have not

    def hindcast(self, log: ForecastLog) -> EllipsoidBatch:
        """Return the ellipsoids of radius 1 that the log's own forecasts might have been given."""
        if self.held_out is None:
            return self.model.ellipsoids(log, np.arange(len(log.origins)))
        return self.model.around(log.forecasts, self.held_out).stretched(1 / self.dynamics_optimism)


def fit_path_model(log: ForecastLog, settings: PathSettings) -> PathFit:
    """Fit the dynamics, then the volatility of the innovations that they leave, then the shape of the shocks."""
    rng = np.random.default_rng([settings.seed, log.now - log.first])
    coordinates = _coordinates(log, centered=not settings.moves_center)
    if not coordinates.span.rank:
        return PathFit(_point_model(coordinates, log.horizon), None, 1.0, 1.0)
    standard = log.standardised(coordinates.span.free, coordinates.units)
    standard, dynamics, innovations, drift = _fit_dynamics(standard, settings)
    expected = dynamics.expect_from(standard, np.arange(len(log.origins)), innovations, drift)
    rows = np.flatnonzero(~np.isnan(expected.innovations).all(axis=1))

    volatility = None
    shocks = expected.innovations / dynamics.usual
    if settings.follows:
        jitter = log.at_steps(tie_jitter(standard))
        volatility, shocks = _fit_volatility(expected, innovations / dynamics.step_sizes + jitter, settings, rng)

    shocks = _filled(shocks[rows], rng)
    chosen, is_spike = _choose_shape(shocks, log.horizon, settings, rng)
    shape = chosen.shape
    model = PathModel(
        coordinates=coordinates,
        dynamics=dynamics,
        volatility=volatility,
        factor=shape.factor,
        follows_shape=chosen.is_followed,
        shocks=shocks,
        lengths=_charged_once(chosen.lengths, shape.is_spike),
        spikes=log.first + rows[is_spike],
        shape_selection=shape.selection,
        seed=int(rng.integers(2**31 - 1)),
    )
    return PathFit(model, expected, chosen.optimism, _optimism(standard, dynamics, expected, innovations))


def _fit_volatility(
    expected: Expectation, innovations: Array, settings: PathSettings, rng: np.random.Generator
) -> tuple[Volatility, Array]:
    """Return the volatility of `innovations` (paths, horizon, k), and the one-step ones (ticks, k) divided by it."""
    log = expected.shocks.log
    volatility = Volatility.fit(expected.shocks, settings.season).steadied(expected.shocks)
    base, terms, by_tick = volatility.terms(expected.shocks, expected.positions, expected.centers)
    shocks = expected.innovations / by_tick

    is_seen = ~np.isnan(expected.innovations).all(axis=1)
    whitener = inverse(quick_factor(_filled(shocks[is_seen], rng)))
    ended = log.scorable()
    paths = exact(np.nan_to_num(innovations / base).clip(-FAR, FAR)[ended])
    volatility = volatility.tuned([term[ended] for term in terms], paths, whitener, settings.overlap(log.horizon))
    return volatility, shocks / log.freshest(sharpening(terms, volatility.exponents))


def _optimism(log: ForecastLog, dynamics: ErrorDynamics, expected: Expectation, held_out: Array) -> float:
    """Return how much larger the `held_out` innovations are than those that the fitted dynamics leave."""
    complete = log.complete()[-JUDGED_PATHS:]
    if not len(complete):
        return 1.0
    errors = log.paths(log.origins[complete]) - expected.centers[complete]
    fitted = whiten(dynamics.matrix, errors.reshape(len(complete), -1)).reshape(errors.shape)
    sizes = dynamics.step_sizes * dynamics.usual
    unseen = np.nansum((held_out[complete] / sizes) ** 2, axis=(1, 2)) + 1e-9
    seen = np.nansum((fitted / sizes) ** 2, axis=(1, 2)) + 1e-9
    return float(np.median(unseen / seen).clip(1, 4) ** 0.5)


class _Candidate(NamedTuple):
    shape: ShapeFit
    is_followed: bool
    lengths: Array  # (n,): of each shock, in a shape that had not seen it
    optimism: float
    size: float  # of the unit ellipsoid, on average over the shocks

    @classmethod
    def of(cls, shape: ShapeFit, shocks: Array, is_followed: bool) -> _Candidate:
        seen_lengths = row_norms(whiten(shape.factor, shocks)).clip(1e-150)
        optimism = shape.held_out / seen_lengths
        lengths = shape.held_out
        factors = shape.factor[None]
        if is_followed:
            order = np.arange(len(shocks))
            factors = followed_factors(shape.factor, shocks, order)
            lengths = optimism * row_norms(whiten_each(factors, order, shocks))
        size = float(factor_sizes(factors).mean())
        return cls(shape, is_followed, lengths, float(np.median(optimism[seen_lengths > 1e-100])), size)

    def path_size(self, horizon: int, level: float) -> float:
        """Return the size at which runs of `horizon` shocks are held. A steered radius visits nearby levels too."""
        radii = np.sqrt(np.convolve(self.lengths**2, np.ones(horizon), "valid"))
        nearby_levels = (1 - (1 - level) * np.linspace(0.75, 1.25, 5)).clip(0)
        return self.size * float(np.quantile(radii, nearby_levels).mean())


def _choose_shape(
    shocks: Array, horizon: int, settings: PathSettings, rng: np.random.Generator
) -> tuple[_Candidate, Array]:
    """Return a shape, and which shocks are spikes. It sets those aside, unless the region has to hold them.

    A shape that ignores them would then swell in every direction. The plain covariance grows in theirs alone, and it
    stays fixed between refits, because the faster estimates discount spikes too.
    """
    n, k = shocks.shape
    is_followed = settings.follows and settings.adaptive and 1 < k <= MAX_FOLLOWED_SERIES
    usual = _Candidate.of(fit_shock_shape(shocks, settings.shape, settings.level, rng), shocks, is_followed)
    if settings.shape != "auto" or usual.shape.is_spike.sum() < MIN_SPIKES or n <= 2 * max(horizon, k):
        return usual, usual.shape.is_spike
    plain = _Candidate.of(fit_shock_shape(shocks, "covariance", settings.level, rng), shocks, False)
    gain = usual.path_size(horizon, settings.level) / plain.path_size(horizon, settings.level)
    if gain > CLEAR_GAIN:
        return plain, usual.shape.is_spike
    return usual, usual.shape.is_spike


def _fit_dynamics(log: ForecastLog, settings: PathSettings) -> tuple[ForecastLog, ErrorDynamics, Array, Array]:
    """Return the log without bias, the dynamics, and each forecast's held-out innovations and drift."""
    propagation = fit_propagation(log)
    raw_usual = None
    signals = None
    if settings.moves_center:
        raw_usual = usual_sizes(np.where(before_first_error(log), np.nan, np.abs(log.freshest_errors())))
    log = without_bias(log, propagation, raw_usual)
    residuals = (log.at_steps(log.truth) - log.forecasts).clip(-(FAR**2), FAR**2)
    errors = implied_errors(propagation, residuals)
    sizes = log.at_steps(_rough_sizes(log, log.freshest(errors), settings))
    errors[np.isnan(sizes)] = np.nan
    if settings.moves_center:
        signals = Signals.fit(log, settings.season)
    values = signal_reader(signals, log)(np.arange(len(log.origins)), log.horizon)

    fit = CorrectionFit(values, errors, residuals, sizes, log.ticks())
    correction, innovations, drift = fit.result(np.full(errors.shape[2], settings.moves_center))
    if settings.moves_center:
        shifts = drift.reshape(len(drift), -1) @ correction.matrix(propagation_matrix(propagation)).T
        moved = has_paid(residuals, shifts.reshape(drift.shape), sizes)
        if not moved.all():
            correction, innovations, drift = fit.result(moved)
    step_sizes = _step_sizes(log, innovations / sizes)
    usual = usual_sizes(np.abs(log.freshest(innovations / step_sizes) + tie_jitter(log)))
    return log, ErrorDynamics(propagation, raw_usual, signals, correction, step_sizes, usual), innovations, drift


def _rough_sizes(log: ForecastLog, errors: Array, settings: PathSettings) -> Array:
    """Return a size (ticks, k) by which to weigh each one-step error in the regressions; NaN to leave it out."""
    absolute_errors = np.where(before_first_error(log), np.nan, np.abs(errors + tie_jitter(log)))
    shocks = Shocks(absolute_errors, log.truth - errors, log)
    sizes = usual = usual_sizes(shocks.sizes)
    if settings.follows:
        volatility = Volatility.fit(shocks, settings.season)
        followed = volatility.terms(shocks, np.zeros(1, dtype=int), log.forecasts[:1]).by_tick
        sizes = followed**WEIGHT_POWER * usual ** (1 - WEIGHT_POWER)
    return np.where(np.isnan(shocks.sizes), np.nan, sizes)


def _coordinates(log: ForecastLog, centered: bool) -> ResidualCoordinates:
    """Return the coordinates that suit every step."""
    residuals = log.at_steps(log.truth) - log.forecasts
    magnitudes = np.abs(log.forecasts) + np.abs(residuals)
    known = ~np.isnan(residuals).any(axis=2)
    first = ResidualCoordinates.fit(residuals[known[:, 0], 0], magnitudes[known[:, 0], 0], centered)
    if not first.span.flat.any():
        return first
    # Later steps can refute a relation, but they overlap, and so are no evidence for a new one.
    every = ResidualCoordinates.fit(residuals[known], magnitudes[known], centered)
    return every if every.span.rank >= first.span.rank else first


def _step_sizes(log: ForecastLog, innovations: Array) -> Array:
    """Return the size (horizon, k) of each step's innovations, relative to the first step's."""
    sizes = np.abs(innovations)
    sizes = np.minimum(sizes, SPIKE_SIZE * usual_sizes(sizes.reshape(len(sizes), -1)).reshape(sizes.shape[1:]))
    # Against the first step of the same tick a linear model's ratio is 1 without any noise.
    firsts = log.at_steps(log.freshest(sizes[:, :1]))
    firsts = np.where(np.isnan(firsts), sizes[:, :1], firsts)
    known = ~np.isnan(sizes + firsts)
    sizes = np.where(known, sizes, 0)
    firsts = np.where(known, firsts, 0)
    totals = sizes.sum(axis=0) + 1e-9
    first_totals = firsts.sum(axis=0) + 1e-9
    logs = np.log(totals / first_totals)[1:]
    noise = ((sizes / totals - firsts / first_totals) ** 2).sum(axis=0)[1:] + 1 / (known.sum(axis=0)[1:] + 1) ** 2
    first_step = np.zeros((1, logs.shape[1]))
    return np.exp(np.vstack([first_step, _shrunk_effects(logs, noise).clip(-5, 5)]))


def _shrunk_effects(table: Array, noise: Array) -> Array:
    """Return a table (steps, k) as a mean, plus effects of series, steps and cells, each shrunk by James and Stein.

    `noise` is each cell's variance. Steps share their first step's noise, so a mean over them only halves it.
    """
    found = np.zeros(table.shape)
    if not table.size:
        return found
    k = table.shape[1]
    for axes, n_independent in [((0, 1), 2 * k), ((0,), 2), ((1,), k), ((), 1)]:
        effect = (table - found).mean(axis=axes, keepdims=True)
        by_chance = noise.mean() / n_independent
        found += effect * max(0.0, 1 - by_chance / ((effect**2).mean() + 1e-300))
    return found


def _filled(shocks: Array, rng: np.random.Generator) -> Array:
    """Give a series independent noise of the usual size where it has no shock, so that it keeps room to move."""
    noise = np.sqrt(np.pi / 2) * rng.standard_normal(shocks.shape)
    return exact(np.where(np.isnan(shocks), noise, shocks).clip(-FAR, FAR))


def _charged_once(lengths: Array, is_spike: Array) -> Array:
    """Cut short each spike that directly follows another. Drawn apart, one event would count as several."""
    is_aftershock = is_spike & np.r_[False, is_spike[:-1]]
    return np.where(is_aftershock, np.minimum(lengths, lengths[~is_spike].max()), lengths)


def _point_model(coordinates: ResidualCoordinates, horizon: int) -> PathModel:
    """Return the model of residuals that have never varied."""
    nothing = np.zeros((horizon, 0, 0))
    correction = Correction(nothing, nothing, np.zeros((horizon, 0, 2)))
    dynamics = ErrorDynamics(nothing, None, None, correction, np.zeros((horizon, 0)), np.zeros(0))
    selection = pd.DataFrame(columns=["toward", "shrinkage", "size", "weight"], index=pd.Index([], name="estimate"))
    spikes = np.zeros(0, dtype=int)
    return PathModel(
        coordinates, dynamics, None, np.zeros((0, 0)), False, np.zeros((2, 0)), np.ones(2), spikes, selection, 0
    )
