"""The pools of a version 2 panel, as far as they give ellipsoids. They cannot be fitted.

A file saved with adaptive=False must give the very same ellipsoids for good, so this arithmetic never changes.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arguments import Array
from ..conformal.models.pool.features import HALF_LIFE, describe, recent_mean
from ..conformal.models.pool.paths import Paths
from ..conformal.models.pool.spreads import SpreadModel, design_matrix
from ..conformal.path_settings import PathSettings
from ..conformal.radius.rank import MIN_RADIUS, conformal_rank, ranked_score, scores_needed
from ..geometry.batch import EllipsoidBatch
from ..inputs.layout import Focus

KIND_PRIOR = 20.0  # expected misses, at which a kind of series gets half of the correction that it asks for


@dataclass(frozen=True, eq=False)
class Version2Pool:
    """Its radii are evened out over three traits: a series' length, its share of zeros, and its volatility."""

    settings: PathSettings
    model: SpreadModel
    rough_slopes: Array  # (1 + features,): a factor for how jagged a path is
    gap: int
    typical_unit: float
    factor: Array  # (horizon, horizon)
    trait_edges: Array  # (2, traits): which cut each trait into three kinds
    kinds: Array  # (n, traits + 1): of the scored paths, with the user's group last
    scores: Array  # (n,)
    allowances: Array  # (traits, 3)

    def ellipsoids(self, paths: Paths, focus: Focus | None, level: float) -> EllipsoidBatch:
        units, features = describe(paths, self.settings.season, self.gap, self.typical_unit)
        roughness = np.exp(self.rough_slopes @ design_matrix(features.mean(axis=2), self.model.moments))
        scales = units * self.model.predict(features)[0] * roughness[:, None]
        ellipsoids = EllipsoidBatch.of(paths.forecasts, self.factor, scales)
        if focus is not None:
            ellipsoids = ellipsoids.transform(focus.weights)
        traits = _traits(paths.history, units)
        kinds = (traits >= self.trait_edges[0]).astype(int) + (traits > self.trait_edges[1])
        allowances = self.allowances[np.arange(len(self.allowances)), kinds].max(axis=1)
        return ellipsoids.stretched(self._radii(kinds, paths.groups, level).clip(MIN_RADIUS) * allowances)

    def _radii(self, asked: Array, groups: Array, level: float) -> Array:
        """Correct for each trait in turn at the calibrated level, and rank at `level`: by group, if it is large."""
        calibrated = self.settings.level
        is_known = ~np.isnan(self.scores)
        scores = self.scores[is_known]
        kinds = self.kinds[is_known]
        factors = np.ones(len(asked))
        for own, wanted in zip(kinds.T[:-1], asked.T, strict=True):
            pooled = np.quantile(scores, calibrated)
            for kind in np.unique(own) if pooled > 1e-6 else []:
                misses = (own == kind).sum() * (1 - calibrated)
                ratio = np.clip(np.quantile(scores[own == kind], calibrated) / pooled, 0.5, 2)
                ratio **= misses / (misses + KIND_PRIOR)
                scores[own == kind] /= ratio
                factors[wanted == kind] *= ratio
        pooled_radius = ranked_score(scores, level)
        radii = np.full(len(asked), pooled_radius)
        for group in np.unique(groups[groups >= 0]):
            members = np.sort(scores[kinds[:, -1] == group])
            if len(members) >= 2 * scores_needed(calibrated):
                rank = conformal_rank(len(members), level)
                radii[groups == group] = members[rank - 1] if rank <= len(members) else max(members[-1], pooled_radius)
        return radii * factors


@dataclass(frozen=True, eq=False)
class Version2PanelModel:
    pool: Version2Pool | None  # for paths with a history
    bare_pool: Version2Pool  # for those without

    @property
    def scores(self) -> Array:
        return (self.pool or self.bare_pool).scores

    def ellipsoids(self, paths: Paths, focus: Focus | None, level: float) -> EllipsoidBatch:
        is_described = paths.has_history & (self.pool is not None)
        parts = []
        if not is_described.all():
            parts.append(self.bare_pool.ellipsoids(paths.take(~is_described).without_history(), focus, level))
        if self.pool is not None and is_described.any():
            parts.append(self.pool.ellipsoids(paths.take(is_described), focus, level))
        return EllipsoidBatch.concatenate(parts).take(is_described.argsort(kind="stable").argsort())

    def having_scored(self, scores: Array, level: float) -> Version2PanelModel:
        return self  # it is frozen

    def gives_way_to(self, n_paths: int) -> bool:
        return False


def _traits(history: Array, units: Array) -> Array:
    level = recent_mean(np.abs(history), HALF_LIFE)[:, None]
    zeros = recent_mean(np.where(np.isnan(history), np.nan, history == 0), 16.0)
    traits = np.column_stack([(~np.isnan(history)).sum(axis=1), zeros, units / (level + units)])
    return np.nan_to_num(traits).astype(np.float32)
