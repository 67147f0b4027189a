"""Scales that follow recent volatility, the season and the level of the forecast."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from ....arguments import Array
from ....geometry.span import typical_sizes
from ....inputs.forecast_log import ForecastLog
from .averages import known_at, moving_mean
from .filters import follow_sizes

HALF_LIVES = (1, 6, 40)  # of the averages that may sharpen or temper the filter, in ticks
SEASON_CYCLES = 12  # the half-life of a slot's usual size; one error a cycle tells little
FLOOR = 0.05  # of a series' recent shocks, so that a run of exact forecasts leaves a region some width
MAX_LOG_SCALE = 6.0  # only guards against overflow
JUDGED_STEPS = 4000  # are plenty for ten exponents
SPIKE_SIZE = 8  # in typical sizes; a mean counts a larger error as this large
POWER_PRIOR = 0.5  # errors grow as the root of a count's level: halfway between not at all and in proportion
POWER_PRECISION = 8  # of that prior: a deviation of 0.35
FAR_PATH = 2.0  # a path counts as at most this many times the 90th percentile of their lengths
SIZE_POWER = 0.2  # sizes are averaged at this power: 1 would chase the few largest, and 0 ignore them
TAIL = 0.02  # of the values that are not 0: about where a joint band cuts each
CLEARLY_WORSE = 1.25  # a ratio of losses that chance seldom gives
PENALTY = 3.75  # on the squared exponents, in rows


class Shocks(NamedTuple):
    """What the scales are read from."""

    sizes: Array  # (ticks, k): absolute one-step innovations, NaN if none
    levels: Array  # (ticks, k): the values that were expected there
    log: ForecastLog  # for the model's own spreads


class ScaleTerms(NamedTuple):
    """The scales of some paths before sharpening, and the log terms that sharpen them. All broadcast to `base`."""

    base: Array  # (paths, horizon, k)
    terms: list[Array]
    by_tick: Array  # (ticks, k): the base of each one-step innovation


@dataclass(frozen=True, eq=False)
class Volatility:
    """scale = usual × factors of the level, the model's own spread and the season × filtered size × sharpening."""

    season: int | None
    usual: Array  # (k,)
    typical_level: Array  # (k,); NaN for a series that has been negative
    level_power: float
    typical_scales: Array | None  # (horizon, k): of the model's own spreads
    scale_power: float
    exponents: Array  # for each term: on how it tells the series apart, then on what it says of them all
    steady_sizes: Array | None = None  # (k,): the one scale of a series that has no other; NaN for the rest

    @classmethod
    def fit(cls, shocks: Shocks, season: int | None) -> Volatility:
        """Return the filter alone, with no sharpening."""
        log = shocks.log
        sizes = shocks.sizes
        typical_scales = None
        scale_power = 0.0
        if log.scales is not None:
            typical_scales = typical_sizes(np.nan_to_num(log.scales).reshape(len(log.scales), -1))
            typical_scales = typical_scales.reshape(log.scales.shape[1:])
            log_scales = np.nan_to_num(log.freshest(_log_scales(log, typical_scales)))
            scale_power = _power(sizes, log_scales)
            scale_power *= _pays(sizes, np.exp(scale_power * log_scales))
            sizes = sizes * np.exp(-scale_power * log_scales)
        typical_level = np.where((log.truth < 0).any(axis=0), np.nan, typical_sizes(np.nan_to_num(log.truth)))
        log_levels = _log_levels(shocks.levels, typical_level)
        level_power = _power(sizes, log_levels)
        n_terms = len(HALF_LIVES) + 1 + (season is not None)
        exponents = np.zeros(2 * n_terms)
        usual = usual_sizes(sizes * np.exp(-level_power * log_levels))
        return cls(season, usual, typical_level, level_power, typical_scales, scale_power, exponents)

    def terms(self, shocks: Shocks, positions: Array, centers: Array) -> ScaleTerms:
        """Return the terms of the paths at these `positions` of the log, whose centres are (paths, horizon, k)."""
        horizon = centers.shape[1]
        season = self.season
        sizes = shocks.sizes
        by_tick = self.usual * np.exp(self.level_power * _log_levels(shocks.levels, self.typical_level))
        base = self.usual * np.exp(self.level_power * _log_levels(centers, self.typical_level))
        starts = shocks.log.starts(positions)
        terms = []
        if self.scale_power:
            factors = np.exp(self.scale_power * _log_scales(shocks.log, self.typical_scales))
            by_tick = by_tick * np.nan_to_num(shocks.log.freshest(factors), nan=1)
            base = base * factors[positions]
        if season is not None:
            pattern = _seasonal_pattern(sizes / by_tick, season)
            by_tick = by_tick * np.nan_to_num(known_at(pattern, np.arange(len(sizes)), 1, season)[:, 0], nan=1)
            ahead = np.nan_to_num(known_at(pattern, starts, horizon, season), nan=1)
            base = base * ahead
            terms.append(np.log(ahead))
        expected, capped = follow_sizes(sizes / by_tick)
        filtered = expected[starts][:, None]
        leads = np.arange(horizon)[:, None]
        for half_life in HALF_LIVES:
            recent = np.nan_to_num(known_at(moving_mean(capped, half_life), starts) / filtered, nan=1)
            terms.append(np.log(recent + FLOOR) / (1 + leads / (3 * half_life)))  # news fades along the path
        terms.append(np.log(filtered).clip(-1, 1))  # may temper the filter's wobbles, but cannot undo a break
        base = base * filtered
        by_tick = by_tick * expected[:-1]
        if self.steady_sizes is None:
            return ScaleTerms(base, terms, by_tick)
        follows = np.isnan(self.steady_sizes)
        return ScaleTerms(
            np.where(follows, base, self.steady_sizes),
            [term * follows for term in terms],
            np.where(follows, by_tick, self.steady_sizes),
        )

    def steadied(self, shocks: Shocks) -> Volatility:
        """Return the model in which a series has a constant scale, if that clearly predicts its large errors better.

        Rain after dry weeks lies hundreds of scales out. That many scales would make an absurd band in a wet week.
        """
        by_tick = self.terms(shocks, np.zeros(1, dtype=int), shocks.log.forecasts[:1]).by_tick
        levels = 1 - TAIL * (shocks.log.truth != 0).mean(axis=0)
        is_steady = _tail_loss(shocks.sizes, by_tick, levels) > CLEARLY_WORSE * _tail_loss(shocks.sizes, 1.0, levels)
        if not is_steady.any():
            return self
        return replace(self, steady_sizes=np.where(is_steady, usual_sizes(shocks.sizes), np.nan))

    def tuned(self, terms: list[Array], innovations: Array, whitener: Array, overlap: int) -> Volatility:
        """Return the model whose exponents suit these paths, which are already divided by the filter's scales.

        The loss is the log of the mean distance plus that of the typical size, so no exponent gains by a constant.
        """
        n, horizon, k = innovations.shape
        kept = slice(None, None, math.ceil(n * horizon / JUDGED_STEPS))
        innovations = innovations[kept]
        parts = _split([term[kept] for term in terms])
        design = np.stack([np.broadcast_to(part, innovations.shape) for part in parts])
        means = design.mean(axis=(2, 3))
        design = design.reshape(len(design), -1)
        penalty = PENALTY * overlap**0.5 / n
        before = np.linalg.norm(innovations @ whitener.T, axis=(1, 2)) + 1e-9
        weights = np.minimum(1, FAR_PATH * np.quantile(before, 0.9) / before)

        def loss(exponents: Array) -> tuple[float, Array]:
            scaled = innovations.reshape(-1, k) * np.exp(-(exponents @ design).clip(-20, 20)).reshape(-1, k)
            white = scaled @ whitener.T
            pulls = (white @ whitener * scaled).reshape(len(innovations), -1)
            lengths = np.sqrt(pulls.sum(axis=1).clip(0) + 1e-12)
            weighted = weights * lengths
            length_slope = -design @ (pulls * (weighted / lengths**2)[:, None]).ravel() / weighted.sum()
            sizes = np.exp(SIZE_POWER * (exponents @ means).clip(-20, 20))
            value = np.log(weighted.sum()) + np.log(sizes.sum()) / SIZE_POWER + penalty * exponents @ exponents
            return value, length_slope + means @ sizes / sizes.sum() + 2 * penalty * exponents

        found = minimize(loss, self.exponents, jac=True, method="L-BFGS-B", options={"maxiter": 20, "ftol": 1e-6})
        return replace(self, exponents=found.x.round(4))


def sharpening(terms: list[Array], exponents: Array) -> Array:
    """Return the factor (paths, horizon, k) by which these log `terms` change the filter's scales."""
    logs = sum(exponent * part for exponent, part in zip(exponents, _split(terms), strict=True))
    return np.exp(np.clip(logs, -MAX_LOG_SCALE, MAX_LOG_SCALE))


def usual_sizes(shocks: Array) -> Array:
    """Return each column's mean, with spikes cut short; 1 if it has no size."""
    known = ~np.isnan(shocks)
    sizes = np.where(known, shocks, 0)
    usual = np.minimum(sizes, SPIKE_SIZE * typical_sizes(sizes)).sum(axis=0) / np.maximum(known.sum(axis=0), 1)
    return np.where(usual > 1e-9, usual, 1.0)


def _split(terms: list[Array]) -> list[Array]:
    """Return how each term tells the series apart, and then what each says of them all."""
    common = [term.mean(axis=2, keepdims=True) for term in terms]
    return [term - mean for term, mean in zip(terms, common, strict=True)] + common


def _log_levels(levels: Array, typical: Array) -> Array:
    return np.nan_to_num(np.log(levels.clip(0) / typical + 0.1))


def _log_scales(log: ForecastLog, typical: Array | None) -> Array:
    if log.scales is None or typical is None:
        return np.zeros(log.forecasts.shape)
    return np.nan_to_num(np.log(log.scales / typical + FLOOR) - np.log1p(FLOOR))


def _pays(sizes: Array, factors: Array) -> bool:
    """Return whether the filter predicts `sizes` better with these factors, by a clear log likelihood."""

    def loss(scales: Array) -> float:
        scales = scales * usual_sizes(sizes / scales)
        expected = scales * follow_sizes(sizes / scales)[0][:-1]
        return float(np.nansum(np.log(expected) + np.minimum(sizes / expected, 10)))

    return loss(factors) < loss(np.ones(factors.shape)) - 2


def _tail_loss(sizes: Array, scales: Array | float, levels: Array) -> Array:
    """Return each series' pinball loss at its level, for the multiple of `scales` that has that rank."""
    ordered = np.sort(np.nan_to_num(sizes / scales), axis=0)
    multiples = ordered[(levels * (len(sizes) - 1)).astype(int), np.arange(len(levels))]
    excess = sizes - multiples * scales
    return np.asarray(np.nansum(np.maximum(levels * excess, (levels - 1) * excess), axis=0))


def _seasonal_pattern(sizes: Array, season: int) -> Array:
    """Return each slot's usual size so far, relative to the sizes around it."""
    expected = follow_sizes(sizes)[0][:-1]
    capped = np.minimum(sizes, 10 * expected.clip(1))
    relative = capped / moving_mean(capped, 2 * season, prior=np.ones(1)).clip(1e-6)
    return moving_mean(relative, SEASON_CYCLES, season, prior=np.ones(1)) + FLOOR


def _power(sizes: Array, log_factors: Array) -> float:
    """Return the power of a factor that best explains `sizes`, from 0 to 1: a Gamma regression by Fisher scoring."""
    known = ~np.isnan(sizes + log_factors)
    counts = np.maximum(known.sum(axis=0), 1)
    centred = np.where(known, log_factors - np.where(known, log_factors, 0).sum(axis=0) / counts, 0)
    sizes = np.where(known, sizes, 0)
    power = POWER_PRIOR
    for _ in range(4):
        scaled = sizes * np.exp(-power * centred)
        scaled = np.minimum(scaled / usual_sizes(np.where(known, scaled, np.nan)), 5)
        scaled /= scaled.sum(axis=0) / counts + 1e-12
        gradient = (scaled * centred).sum() - POWER_PRECISION * (power - POWER_PRIOR)
        power += gradient / ((centred**2).sum() + POWER_PRECISION)
        power = min(max(power, 0.0), 1.0)
    return round(power, 4)
