"""Split conformal calibration: a model from one part of the rows, and scores from the other."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...arguments import Array, check_choice, check_share, counted, listing
from ...geometry.regions import RegionParts, Regions
from ...geometry.scores import RankedScores
from ...inputs.labels import Targets
from ...inputs.layout import Focus
from ...inputs.rows import Rows, check_predictions, read_rows
from ..distribution import CalibratedDistribution
from ..fitted import warn_if_memorised
from ..models.rows.fit import fit_model
from ..models.rows.model import RegionModel, check_given_alike
from ..partial import completed, whole_distances
from ..radius.rank import (
    MAX_SHAPE_ROWS,
    MIN_SHAPE_ROWS,
    conformal_radius,
    most_shape_rows,
    promise,
    radius_rows,
    rows_for_four_misses,
    scores_needed,
)
from ..shape import SHAPES
from ..support import Support, keeps_support, tally
from .bank import RankedRows, SplitBank

ENOUGH_MISSES = 100  # expected among cross-conformal scores, after which more folds are not worth their time


@dataclass(frozen=True)
class SplitSettings:
    """The checked options of a calibrator."""

    level: float
    assurance: float | None
    shape: str
    scale: Any
    keeps_support: bool

    @classmethod
    def of(cls, estimator: Any) -> SplitSettings:
        scale = estimator.scale
        assurance = estimator.assurance
        if not (scale is None or (isinstance(scale, str) and scale == "auto") or hasattr(scale, "fit")):
            raise ValueError(
                f"scale must be 'auto', None or a scikit-learn regressor, got {type(scale).__name__} {scale!r:.40}. "
                "Scales that you already have go to conformalize(..., scales=)."
            )
        check_choice(estimator.missing, "missing", ("raise", "drop"))
        level = check_share(estimator.confidence_level, "confidence_level")
        if assurance is not None:
            assurance = check_share(assurance, "assurance")
        shape = check_choice(estimator.shape, "shape", SHAPES)
        return cls(level, assurance, shape, scale, keeps_support(estimator.support))

    @property
    def n_needed(self) -> int:
        """The fewest scores that give a radius."""
        return scores_needed(self.level, self.assurance)

    def tallies(self, truth: Array) -> Array:
        """Return the counts (3, d) that decide each target's support. With that turned off, nothing is counted."""
        return np.sum(tally(truth), axis=1) * self.keeps_support


@dataclass(frozen=True, eq=False)
class SplitCalibration:
    """A finished calibration. Group g's scores are scores[edges[g]:edges[g + 1]]."""

    targets: Targets
    focus: Focus | None
    model: RegionModel
    level: float
    assurance: float | None
    scores: Array
    edges: Array
    groups: pd.Index | None
    n_rows: int
    residuals: Array  # of a random sample of the rows, for `compare`
    ranked: RankedRows | None  # None if no errors were kept, so that there are only ellipsoids
    tallies: Array  # (3, d): of all the rows, which decide each target's support

    def radius(self, level: float, group: int) -> float:
        owner = "" if self.groups is None else f" in group {listing([self.groups[group]])}"
        return conformal_radius(self.scores[self.edges[group] : self.edges[group + 1]], level, self.assurance, owner)

    def regions(self, y_pred: Any, X: Any, scales: Any, groups: Any, level: float | None) -> Regions:
        level = self.level if level is None else check_share(level, "confidence_level")
        rows = read_rows(y_pred, X, scales, groups, self.targets, self.focus)
        check_predictions(rows.inputs.predictions, rows.layout.index)
        codes = self._group_codes(rows)
        radii = np.zeros(len(self.edges) - 1)
        for group in np.unique(codes):
            radii[group] = self.radius(level, group)
        windows = np.column_stack([self.edges[codes], self.edges[codes + 1]])
        scores = RankedScores(self.scores, windows, radii[codes])
        units = self.model.ellipsoids(rows.inputs)
        distribution = None
        if self.ranked is not None and self.model.held_out is not None:
            source = SplitBank(self.model, self.ranked, self.tallies, self.level, self.assurance)
            distribution = CalibratedDistribution.of(source, source.margins(rows.inputs, units), 0, codes)
        ellipsoids = units.stretched(radii[codes])
        prediction = rows.inputs.predictions.copy()
        own = rows.inputs.quantiles
        return RegionParts(ellipsoids, rows.layout, level, prediction, scores, distribution, own).regions()

    def _group_codes(self, rows: Rows) -> Array:
        check_given_alike("groups", self.groups is not None, rows.groups is not None)
        if self.groups is None or rows.groups is None:
            return np.zeros(len(rows.layout.index), dtype=int)
        codes = self.groups.get_indexer(pd.Index(list(rows.groups)))
        if (codes < 0).any():
            raise ValueError(
                f"Calibration saw no rows of the groups {listing(pd.unique(rows.groups[codes < 0]))}, only "
                f"{listing(self.groups)}. Calibrate with rows of every group, or without groups."
            )
        return codes


class LearnedModel(NamedTuple):
    """A region model that was fitted before calibration, on other rows."""

    targets: Targets
    focus: Focus | None
    model: RegionModel


def learn(rows: Rows, chosen: Array, settings: SplitSettings, rng: np.random.Generator) -> RegionModel:
    """Fit the region model to the `chosen` rows."""
    assert rows.truth is not None
    targets = rows.layout.targets
    if len(chosen) < MIN_SHAPE_ROWS:
        raise ValueError(f"{counted(len(chosen), 'row')} cannot give a shape: it needs {MIN_SHAPE_ROWS}. Add rows.")
    chosen = rng.permutation(chosen)[: most_shape_rows(targets.dimension)]
    horizon = 1 if targets.steps is None else len(targets.steps)
    inputs = rows.inputs.take(chosen)
    truth = rows.truth[chosen]
    partial = np.isnan(truth).any(axis=1)
    if partial.any():
        unseen = np.isnan(truth).all(axis=0)
        if unseen.any():
            raise ValueError(
                f"The rows that give the shape have no truth for {listing(targets.labels[unseen])}. Add rows, or "
                "leave those targets out."
            )
        # Drawn values would blur an exact relation between targets, so whole rows do the work if they are most.
        if (~partial).sum() >= max(len(truth) / 2, MIN_SHAPE_ROWS):
            inputs = inputs.take(np.flatnonzero(~partial))
            truth = truth[~partial]
        else:
            truth = inputs.predictions + completed(truth - inputs.predictions, rng)
    model = fit_model(inputs, truth, settings.level, settings.shape, settings.scale, horizon, rng)
    return replace(model, is_nonnegative=Support.of_counts(*settings.tallies(rows.truth[chosen])).is_nonnegative)


def _scores(model: RegionModel, rows: Rows, groups: list[Array], rng: np.random.Generator) -> Array:
    """Return the scores of each group's rows in turn. A row with unknown targets borrows from its own group alone."""
    assert rows.truth is not None
    ranked = np.concatenate(groups)
    if not np.isnan(rows.truth[ranked]).any():
        return model.scores(rows.inputs.take(ranked), rows.truth[ranked])
    blocks = [block for group in groups for block in np.array_split(group, math.ceil(len(group) / MAX_SHAPE_ROWS))]
    return np.concatenate(
        [whole_distances(model.ellipsoids(rows.inputs.take(block)), rows.truth[block], rng) for block in blocks]
    )


def calibrate(
    rows: Rows, settings: SplitSettings, rng: np.random.Generator, model: RegionModel | None = None
) -> SplitCalibration:
    """Calibrate on `rows`. With a `model` that was learned elsewhere, every row goes to the radius."""
    assert rows.truth is not None
    warn_if_memorised(rows.truth, rows.inputs.predictions)
    n = len(rows.truth)
    codes = np.zeros(n, dtype=int)
    groups = None
    if rows.groups is not None:
        codes, groups = pd.Index(list(rows.groups)).factorize()
    sizes = np.bincount(codes, minlength=1)
    counts = _radius_counts(sizes, groups, rows.truth.shape[1], settings, needs_shape=model is None)

    # The split looks at nothing but the seed and the group labels, so each group's scores stay exchangeable.
    shuffled = rng.permutation(n)
    members = np.split(shuffled[np.argsort(codes[shuffled], kind="stable")], np.cumsum(sizes)[:-1])
    ranked_groups = [group[:count] for group, count in zip(members, counts, strict=True)]
    if model is None:
        fitting = np.concatenate([group[count:] for group, count in zip(members, counts, strict=True)])
        model = learn(rows, fitting, settings, rng)
    scores = _scores(model, rows, ranked_groups, rng)

    sample = shuffled[:MAX_SHAPE_ROWS]
    residuals = rows.truth[sample] - rows.inputs.predictions[sample]
    return SplitCalibration(
        targets=rows.layout.source,
        focus=rows.layout.focus,
        model=model,
        level=settings.level,
        assurance=settings.assurance,
        scores=scores,
        edges=np.cumsum([0, *counts]),
        groups=groups,
        n_rows=n,
        residuals=residuals[~np.isnan(residuals).any(axis=1)],
        ranked=RankedRows.of(model, rows.inputs, rows.truth, ranked_groups, settings.n_needed),
        tallies=settings.tallies(rows.truth),
    )


def _radius_counts(
    sizes: Array, groups: pd.Index | None, d: int, settings: SplitSettings, needs_shape: bool
) -> list[int]:
    """Return how many rows of each group, of these `sizes`, set its radius. Refuse groups that are too small."""
    n = int(sizes.sum())
    needed = settings.n_needed
    n_ranked = radius_rows(n, d, settings.level, settings.assurance) if needs_shape else n
    is_small = sizes < needed
    if is_small.any():
        subject = counted(n, "calibration row")
        if groups is not None:
            subject = f"The groups {listing(groups[is_small])}, with {listing(sizes[is_small])} rows,"
        raise ValueError(
            f"{subject} are too few for {promise(settings.level, settings.assurance)}: a radius needs {needed}. "
            "Add rows, merge groups, or lower confidence_level."
        )
    if groups is None:
        return [n_ranked]
    counts = [max(needed, round(n_ranked * size / n), rows_for_four_misses(size, needed)) for size in sizes]
    if needs_shape and n - sum(counts) < MIN_SHAPE_ROWS:
        raise ValueError(
            f"The radii of {counted(len(sizes), 'group')} take {sum(counts):,} of the {n:,} calibration rows, and the "
            f"shape needs {MIN_SHAPE_ROWS} more. Add rows, merge groups, or lower confidence_level."
        )
    return counts


def cross_calibrate(
    rows: Rows, folds: list[Array], settings: SplitSettings, rng: np.random.Generator
) -> SplitCalibration:
    """Score each fold of these out-of-fold rows by a region model of the others, and pool the scores.

    Every such model holds the level's share of its own rows at radius 1, so their scores share one scale. The first
    goes on to serve: one that had learned from all the rows would not be like those that were scored.
    """
    assert rows.truth is not None
    n = len(rows.truth)
    needed = settings.n_needed
    models = []
    scores = []
    errors = []
    for fold in folds:
        others = learn(rows, np.setdiff1d(np.arange(n), fold), settings, rng)
        models.append(others)
        scores.append(others.scores(rows.inputs.take(fold), rows.truth[fold]))
        errors.append(RankedRows.of(others, rows.inputs, rows.truth, [rng.permutation(fold)], needed))
        if sum(map(len, scores)) >= ENOUGH_MISSES * needed:
            break
    sample = rng.permutation(n)[:MAX_SHAPE_ROWS]
    return SplitCalibration(
        targets=rows.layout.source,
        focus=rows.layout.focus,
        model=models[0],
        level=settings.level,
        assurance=settings.assurance,
        scores=np.concatenate(scores),
        edges=np.array([0, sum(map(len, scores))]),
        groups=None,
        n_rows=n,
        residuals=rows.truth[sample] - rows.inputs.predictions[sample],
        ranked=RankedRows.pooled(errors),
        tallies=settings.tallies(rows.truth),
    )
