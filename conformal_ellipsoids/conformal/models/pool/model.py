"""One model of errors for a whole panel: each path's margins and its ellipsoid, up to the radius."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from ....arguments import Array
from ....geometry.batch import EllipsoidBatch
from ....geometry.triangular import row_norms, whiten
from ....inputs.layout import Focus
from ....inputs.quantiles import KNOTS, LEVELS
from ...bank import Outcomes, focused
from ...coordinates import FAR, exact
from ...margins import Margins
from ...own_quantiles import blended, fit_blend
from ...path_settings import PathSettings
from ...radius.rank import MIN_RADIUS
from ...radius.replay import independent_paths
from ...shock_shape import fit_shock_shape
from ...simulation import SIMULATED_PATHS, draw_shocks
from ...stacking import stacked, stacking_weights
from ...support import Support
from .allowance import new_window_allowance
from .features import describe, own_units, peaks
from .paths import Paths
from .persistence import persistence_factor
from .shared import Sharing, lone_event
from .spreads import SIDE_LEVEL, SpreadModel

FOLDS = 3  # a backtest often has no more windows
SHAPE_FOLDS = 10
FITTED_STEPS = 80_000  # are plenty for some forty slopes
NO_SIZE = 1e-3  # of the spread of a constant, whose unit is only a guess
SHAPE = stdtrit(4, LEVELS).astype(np.float32)  # Student-t quantiles, whose mean size is 1
SKEW_ERRORS = 30  # paths from which each side's own tail is as good a guess as a symmetric one
PEAK_LEVEL = 0.99  # of the forecasts' peaks; the few beyond it teach too little
WEIGHT_DEVIATION = 0.3  # the rivals are all rough, so none is trusted much


class Assessment(NamedTuple):
    """What a pool expects of some paths, in the coordinates of the focus."""

    units: EllipsoidBatch  # of radius 1
    margins: Margins

    @classmethod
    def concatenate(cls, parts: Sequence[Assessment]) -> Assessment:
        units = EllipsoidBatch.concatenate([part.units for part in parts])
        return cls(units, Margins.concatenate([part.margins for part in parts]))

    def take(self, rows: Array) -> Assessment:
        return Assessment(self.units.take(rows), self.margins[rows])


class PoolFit(NamedTuple):
    pool: Pool
    held_out: Outcomes  # of the paths that it was fitted to, by models that had not seen them
    distances: Array  # likewise; NaN for a path with a gap


@dataclass(frozen=True, eq=False)
class Pool:
    """Its scores are standard normal on held-out paths, and its distances near 1. So pools can share one record."""

    settings: PathSettings
    gap: int
    typical_unit: float  # for a series that has none of its own
    model: SpreadModel
    weights: Array  # (rivals, knots): of the quantiles that `_rivals` gives
    blend: Array | None  # the weights that bring in the model's own quantiles
    factor: Array  # (horizon, horizon)
    allowance: float
    highest_peak: float  # of the forecasts that it has learned from
    event_dates: Array  # of a lone event, which says nothing of the usual errors
    correlation: float  # between the series, over their histories
    simulated_scores: Array  # (n, horizon): paths that move as the held-out ones did, with normal margins
    simulated_distances: Array  # (n,), sorted

    def assess(self, paths: Paths, focus: Focus | None) -> Assessment:
        cleaned = paths.cleaned(self.event_dates, self.gap)
        units, features = describe(cleaned, self.settings.season, self.gap, self.typical_unit)
        if self.settings.follows:  # beyond all that was seen, errors are taken to grow as the forecast does
            units = units * (peaks(paths, units) / self.highest_peak).clip(min=1)
        spreads = self.model.predict(features)
        curves = stacked(_rivals(spreads / self.model.step_sizes), self.weights)
        margins = _margins(paths, units * self.model.step_sizes, curves, self.settings, self.gap)
        margins = blended(margins, paths.quantiles, self.blend)
        margins = replace(margins, spreads=self.allowance * margins.spreads)
        spreads = self.allowance * units * spreads
        ellipsoids = EllipsoidBatch.of(margins.center, self.factor, spreads[0])
        if focus is not None:
            ellipsoids = ellipsoids.transform(focus.weights)
        return Assessment(ellipsoids, self._focused(margins, focus))

    def reference(self, focus: Focus | None) -> Outcomes:
        """Return the simulated paths of a typical series."""
        spreads = self.model.step_sizes[None]
        outcomes = Outcomes.of_errors(self.simulated_scores * spreads, spreads)
        if focus is None:
            return outcomes
        return outcomes.of_sums(focus.weights, outcomes.diversification(focus.weights))

    def _focused(self, margins: Margins, focus: Focus | None) -> Margins:
        if focus is None:
            return margins
        return margins.of_sums(focus.weights, self.reference(None).diversification(focus.weights))


def fit_pool(paths: Paths, settings: PathSettings, gap: int, focus: Focus | None, sharing: Sharing) -> PoolFit:
    """Fit the spreads, then the margins' quantiles, then the shape, each to what the one before had not seen."""
    rng = np.random.default_rng(settings.seed)
    typical_unit, residuals, event_dates = _ordinary_residuals(paths, settings, gap)
    units, features = describe(paths.cleaned(event_dates, gap), settings.season, gap, typical_unit)
    errors = exact((residuals / units).clip(-FAR, FAR))
    model, spreads = cross_fitted(features, errors, paths.folds(FOLDS), settings.follows, sharing, rng)

    rivals = _rivals(spreads / model.step_sizes)
    margins = _margins(paths, units * model.step_sizes, rivals[0], settings, gap)
    ordinary = np.where(np.isin(paths.dates, event_dates), np.nan, paths.truth)
    weights = _weights(Outcomes(margins, ordinary), rivals, spreads[0] / model.step_sizes, sharing)
    margins = margins.with_curves(stacked(rivals, weights))
    held_out = Outcomes(margins, ordinary)
    n_independent = independent_paths(held_out.scores(), paths.rounds, sharing.correlation)
    blend = fit_blend(held_out, paths.quantiles, n_independent, margins.spreads)
    margins = blended(margins, paths.quantiles, blend)

    whole = np.flatnonzero(~np.isnan(errors).any(axis=1))
    shape = _fit_shape(paths.take(whole), errors[whole], spreads[0, whole], settings, gap, focus, sharing, rng)
    distances = np.full(len(paths), np.nan)
    distances[whole] = shape.distances
    _, simulated_distances = draw_shocks(shape.distances, SIMULATED_PATHS, 1, rng)
    pool = Pool(
        settings=settings,
        gap=gap,
        typical_unit=typical_unit,
        model=model,
        weights=weights,
        blend=blend,
        factor=shape.factor,
        allowance=_allowance(paths, whole, shape.distances, settings, sharing),
        highest_peak=float(np.quantile(peaks(paths, units), PEAK_LEVEL).clip(min=1)),
        event_dates=event_dates,
        correlation=sharing.correlation,
        simulated_scores=shape.simulated_scores,
        simulated_distances=np.sort(simulated_distances[:, 0]).clip(MIN_RADIUS),
    )
    truth = focused(paths.truth, focus)
    return PoolFit(pool, Outcomes(pool._focused(margins, focus), truth), distances)


def _ordinary_residuals(paths: Paths, settings: PathSettings, gap: int) -> tuple[float, Array, Array]:
    """Return the series' typical unit, the residuals with any lone event scaled down, and that event's dates."""
    units = own_units(paths)
    typical_unit = 1.0
    if not np.isnan(units).all():
        typical_unit = float(np.nanmedian(units))
    residuals = paths.truth - np.maximum(paths.forecasts, _support(paths, settings, gap).floor)
    event = lone_event(residuals / np.nan_to_num(units, nan=typical_unit)[:, None], paths)
    event_sizes = event.reindex(paths.dates.ravel(), fill_value=1).to_numpy().reshape(residuals.shape)
    return typical_unit, residuals / event_sizes, event.index.to_numpy()


class _PathShape(NamedTuple):
    factor: Array  # (horizon, horizon), in which most distances are a little below 1
    distances: Array  # (n,): held out
    simulated_scores: Array


def _fit_shape(
    paths: Paths,
    errors: Array,
    spreads: Array,
    settings: PathSettings,
    gap: int,
    focus: Focus | None,
    sharing: Sharing,
    rng: np.random.Generator,
) -> _PathShape:
    """Fit how the steps of whole paths move together, shrunk toward the autoregression that suits them best."""
    shocks = errors / spreads
    trust = sharing.trust(2 * shocks.shape[1])
    persistence = persistence_factor(shocks, gap)
    folds = paths.folds(SHAPE_FOLDS)
    fitted = fit_shock_shape(whiten(persistence, shocks), settings.shape, settings.level, rng, folds, trust)
    factor = persistence @ fitted.factor
    lengths = fitted.held_out
    if focus is not None:
        ellipsoids = EllipsoidBatch.of(np.zeros(shocks.shape), factor, spreads)
        lengths = ellipsoids.transform(focus.weights).distance(focus.apply(errors))
    typical_length = max(float(np.quantile(lengths, 0.75)), 1e-6)
    simulated_scores = _simulated_scores(shocks, factor, fitted.held_out, trust, rng)
    return _PathShape(typical_length * factor, lengths / typical_length, simulated_scores)


def _allowance(paths: Paths, whole: Array, distances: Array, settings: PathSettings, sharing: Sharing) -> float:
    """Return the factor for a new window, from the `distances` of the `whole` paths."""
    # The log length of d normal shocks has a variance of about 1 / 2d.
    shared_variance = sharing.correlation**2 / (2 * paths.truth.shape[1])
    unseen_share = paths.unseen_share(settings.season)
    return new_window_allowance(distances, paths.rounds[whole], settings.level, unseen_share, shared_variance)


def cross_fitted(
    features: Array, errors: Array, folds: Array, follows: bool, sharing: Sharing, rng: np.random.Generator
) -> tuple[SpreadModel, Array]:
    """Return the model of all paths, and each path's spreads (3, n, horizon) by a model of the other folds."""
    is_sampled = rng.random(len(errors)) < FITTED_STEPS / errors.size

    def fitted(rows: Array) -> SpreadModel:
        return SpreadModel.fit(features[:, rows], errors[rows], follows, sharing)

    spreads = np.empty((3, *errors.shape))
    for fold in np.unique(folds):
        spreads[:, folds == fold] = fitted(is_sampled & (folds != fold)).predict(features[:, folds == fold])
    return fitted(is_sampled), spreads


def _support(paths: Paths, settings: PathSettings, gap: int) -> Support:
    return paths.support(gap) if settings.keeps_support else Support.unrestricted(paths.forecasts.shape)


def _rivals(spreads: Array) -> Array:
    """Return rival quantiles (rivals, n, horizon, knots): by the tail on each side, by the size, and by neither."""
    size, below, above = spreads.astype(np.float32)[..., None]
    by_side = np.where(SHAPE < 0, below, above) * SHAPE / SHAPE[LEVELS == SIDE_LEVEL]
    return np.stack(np.broadcast_arrays(by_side, size * SHAPE, SHAPE))


def _weights(held_out: Outcomes, rivals: Array, sizes: Array, sharing: Sharing) -> Array:
    """Return the weights of the rivals. Each error counts relative to its expected size."""
    errors = held_out.errors().clip(-FAR, FAR)
    relative = (rivals / sizes[..., None]).reshape(len(rivals), -1, len(KNOTS))
    by_side = sharing.trust(SKEW_ERRORS)
    prior = np.array([by_side, 1 - by_side, 0])
    return stacking_weights(relative, (errors / sizes).ravel(), prior, WEIGHT_DEVIATION, sharing.n_independent)


def _margins(paths: Paths, sizes: Array, curves: Array, settings: PathSettings, gap: int) -> Margins:
    support = _support(paths, settings, gap)
    if settings.keeps_support:
        # Zeros may be a sparse series', so they count as if one typical move had come in all those rows.
        still_rows = paths.still_rows[:, None]
        shares = np.where(paths.forecasts == 0, 1 / still_rows.clip(min=1), NO_SIZE)
        sizes = np.where(still_rows > 0, shares * sizes, sizes)
    return Margins(np.maximum(paths.forecasts, support.floor), sizes, support).with_curves(curves)


def _simulated_scores(shocks: Array, factor: Array, lengths: Array, trust: float, rng: np.random.Generator) -> Array:
    """Return paths in the shocks' directions, either way round, with each step's ranks turned into normal scores.

    With less `trust` in those directions, more of the paths are normal.
    """
    rows, drawn = draw_shocks(lengths, SIMULATED_PATHS, 1, rng)
    directions = shocks / row_norms(whiten(factor, shocks)).clip(1e-12)[:, None]
    paths = directions[rows[:, 0]] * drawn * rng.choice([-1, 1], drawn.shape)
    n_normal = round((1 - trust) * len(paths))
    normal = rng.standard_normal((n_normal, len(factor)))
    paths[:n_normal] = normal @ factor.T * np.median(drawn) / np.sqrt(len(factor))
    ranks = paths.argsort(axis=0).argsort(axis=0)
    return ndtri((ranks + 0.5) / SIMULATED_PATHS).astype(np.float32)
