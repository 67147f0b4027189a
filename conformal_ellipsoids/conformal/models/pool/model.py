"""One model of errors for a whole panel, with the held-out errors that calibrate it."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ....arguments import Array
from ....geometry.bands import BandClaim, BandSource
from ....geometry.batch import EllipsoidBatch
from ....inputs.layout import Focus
from ...coordinates import FAR, exact
from ...path_settings import PathSettings
from ...radius.rank import MIN_RADIUS
from ...shock_shape import fit_shock_shape
from ...tails import Tails, trust_in
from .features import describe, own_units
from .paths import Paths
from .radii import even_radii, spell_allowances
from .spreads import SpreadModel

FOLDS = 3
FITTED_STEPS = 80_000
TEMPER = 0.85  # a maximum punishes each spread that is too small, so joint bands take the spreads at this power


class Assessment(NamedTuple):
    """What a pool expects of some paths."""

    units: EllipsoidBatch  # of radius 1
    radii: Array
    bands: BandSource | None


@dataclass(frozen=True, eq=False)
class Pool:
    """Everything but the steering. Errors and spreads are in each path's unit."""

    settings: PathSettings
    gap: int
    typical_unit: float  # for a series that has none of its own
    is_count: bool  # never negative, and often 0
    model: SpreadModel
    factor: Array  # (horizon, horizon)
    trait_edges: Array  # (2, traits)
    errors: Array  # (n, horizon)
    reaches: Array  # (2, n, horizon): below and above, by a model that had not seen the path
    kinds: Array  # (n, traits + 1)
    scores: Array  # (n,), NaN for a path with a gap
    allowances: Array  # (traits, 3): for each kind of series

    @classmethod
    def fit(cls, paths: Paths, settings: PathSettings, gap: int, focus: Focus | None) -> Pool:
        rng = np.random.default_rng(settings.seed)
        units = own_units(paths)
        typical_unit = 1.0 if np.isnan(units).all() else float(np.nanmedian(units))
        units, features, traits = describe(paths, settings.season, gap, typical_unit)
        errors = exact(((paths.truth - paths.forecasts) / units).clip(-FAR, FAR))
        sample = rng.random(len(errors)) < FITTED_STEPS / errors.size

        values = np.hstack([paths.history, paths.truth])
        is_count = bool(np.nanmin(values) == 0 and (values == 0).sum() > 0.05 * (~np.isnan(values)).sum())

        def fitted(rows: Array) -> SpreadModel:
            return SpreadModel.fit(features[:, rows & sample], errors[rows & sample], settings.follows, is_count)

        spreads, folds = np.empty((3, *errors.shape)), _folds(paths, FOLDS)
        for fold in np.unique(folds):
            spreads[:, folds == fold] = fitted(folds != fold).predict(features[:, folds == fold])
        whole = np.flatnonzero(~np.isnan(errors).any(axis=1))
        shocks = errors / spreads[0]
        shape = fit_shock_shape(shocks[whole], settings.shape, settings.level, rng, _folds(paths.take(whole), 10))
        scores = np.full(len(errors), np.nan)
        scores[whole] = shape.held_out
        if focus is not None:
            ellipsoids = EllipsoidBatch.of(np.zeros(errors.shape), shape.factor, spreads[0]).transform(focus.weights)
            scores[whole] = ellipsoids.take(whole).distance(focus.apply(errors[whole]))
        model = fitted(sample)
        if settings.follows:
            model = model.with_roughness(features[:, whole], scores[whole])
        scores /= model.roughness(features)
        edges = np.quantile(traits, [1 / 3, 2 / 3], axis=0)
        kinds = _kinds(traits, edges, paths.groups)
        return cls(
            settings=settings,
            gap=gap,
            typical_unit=typical_unit,
            is_count=is_count,
            model=model,
            factor=shape.factor,
            trait_edges=edges,
            errors=errors,
            reaches=spreads[1:],
            kinds=kinds,
            scores=scores,
            allowances=spell_allowances(
                scores[whole],
                paths.rounds[whole],
                kinds[whole, :-1],
                settings.level,
                paths.unseen_share(settings.season),
            ),
        )

    def assess(self, parts: Iterable[Paths], focus: Focus | None, level: float, steering: float) -> Assessment:
        """The paths come in `parts`, so that their histories never exist together."""
        found = []
        for paths in parts:
            units, features, traits = describe(paths, self.settings.season, self.gap, self.typical_unit)
            spreads = self.model.predict(features).swapaxes(0, 1)
            spreads[:, 0] *= self.model.roughness(features)[:, None]
            found.append((paths.forecasts, units, spreads, _kinds(traits, self.trait_edges, paths.groups)))
        forecasts, units, spreads, kinds = map(np.concatenate, zip(*found, strict=True))
        ellipsoids = EllipsoidBatch.of(forecasts, self.factor, units * spreads[:, 0])
        stretch = steering * self.allowances[np.arange(len(self.allowances)), kinds[:, :-1]].max(axis=1)
        radii = even_radii(self.scores, self.kinds, kinds, (self.settings.level, level)).clip(MIN_RADIUS) * stretch
        bands = PanelBands(self, focus, forecasts, units * stretch[:, None], spreads[:, 1:].swapaxes(0, 1), kinds)
        return Assessment(ellipsoids.transform(focus.weights) if focus else ellipsoids, radii, bands)


@dataclass(frozen=True, eq=False)
class PanelBands:
    pool: Pool
    focus: Focus | None
    forecasts: Array
    units: Array
    reaches: Array
    kinds: Array

    def offsets(self, claim: BandClaim, rows: Array) -> tuple[Array, Array]:
        pool = self.pool
        if self.focus is not None:
            weights = self.focus.weights
            claim = replace(claim, weights=weights if claim.weights is None else claim.weights @ weights)
        below, above = self._reaches(pool.reaches, claim)
        errors = claim.of(pool.errors)
        errors = errors / np.where(errors < 0, below, above)
        tails = _tails(errors, pool.settings.level)
        levels, kinds = (pool.settings.level, claim.level), self.kinds[rows]
        if claim.is_joint:
            errors[np.isnan(errors).any(axis=1)] = np.nan  # a panel has enough whole paths
        radii = np.column_stack([even_radii(each, pool.kinds, kinds, levels) for each in tails.scores(errors, claim).T])
        below, above = self.units[rows] * self._reaches(self.reaches[:, rows], claim)
        lower, upper = (end * np.where(end < 0, below, above) for end in tails.offsets(radii, np.ones(1), claim))
        if pool.is_count and (claim.weights is None or (claim.weights >= 0).all()):
            floor = -claim.of(self.forecasts[rows])
            return np.maximum(lower, floor), np.maximum(upper, floor)
        return lower, upper

    def _reaches(self, reaches: Array, claim: BandClaim) -> Array:
        if claim.is_joint:
            typical = np.exp(np.log(self.pool.reaches).mean(axis=1, keepdims=True))
            reaches = typical * (reaches / typical) ** TEMPER
        if claim.weights is None:
            return reaches
        return (reaches @ claim.weights.clip(0).T - reaches[::-1] @ claim.weights.clip(max=0).T).clip(1e-300)


def _tails(errors: Array, level: float) -> Tails:
    """Return the factors that give each quantity about the same share of the misses."""
    logs = np.log(np.nan_to_num(np.nanquantile(np.abs(errors), level, axis=0), nan=1).clip(0.1))
    factors = np.exp(trust_in(len(errors)) * (logs - logs.mean()))
    return Tails(np.zeros(len(factors)), factors, factors)


def _kinds(traits: Array, edges: Array, groups: Array) -> Array:
    return np.column_stack([(traits >= edges[0]).astype(int) + (traits > edges[1]), groups])


def _folds(paths: Paths, count: int) -> Array:
    """Return folds of whole series, or of stretches of time if the series are few."""
    series = pd.factorize(paths.series)[0]
    return series % count if series.max() >= count - 1 else np.arange(len(series)) * count // len(series)
