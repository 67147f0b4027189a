"""Scores of outcomes that are only partly known. A filled value may shape a region, but is never scored."""

from __future__ import annotations

import math

import numpy as np

from ..arguments import Array
from ..geometry.batch import EllipsoidBatch
from ..inputs.frames import is_scorable

EM_ROUNDS = 8  # the draws only shape a region, so they need not converge
FLAT_VARIANCE = 1e-8  # a target that keeps less of its variance, given others, is determined by them
MATRIX_NUMBERS = 2_000_000  # of the rows' matrices at a time, which is 16 MB


def shadow_distances(ellipsoids: EllipsoidBatch, truth: Array) -> Array:
    """Return each row's distance in the shadow on its known targets; NaN if too little is known."""
    known = ~np.isnan(truth)
    if known.all():
        return ellipsoids.distance(truth)
    distances = np.full(len(truth), np.nan)
    rows = np.flatnonzero(is_scorable(truth))
    patterns, codes = np.unique(known[rows], axis=0, return_inverse=True)
    for code, pattern in enumerate(patterns):
        own = rows[codes.ravel() == code]
        shadows = ellipsoids.take(own)
        if not pattern.all():
            shadows = shadows.project(np.flatnonzero(pattern))
        distances[own] = shadows.distance(truth[own][:, pattern])
    return distances


def partial_distances(ellipsoids: EllipsoidBatch, truth: Array) -> Array:
    """Return each row's distance, from that row alone; NaN if too little is known.

    With m of d values it is the distance in their shadow, times sqrt(d / m). Under any elliptical law that has the
    mean square of the whole distance, and it varies more, so it errs toward larger regions. It errs toward smaller
    ones if targets have outliers one at a time, which `whole_distances` allows for.
    """
    known_share = (~np.isnan(truth)).mean(axis=1).clip(min=1 / truth.shape[1])
    return shadow_distances(ellipsoids, truth) / np.sqrt(known_share)


def whole_distances(ellipsoids: EllipsoidBatch, truth: Array, rng: np.random.Generator) -> Array:
    """Return distances (n,) that are distributed about as whole rows' are, if targets are missing at random.

    A squared distance is that in the shadow on the known targets, plus a term for each unknown one. That term is
    taken from a row in which the target was observed, and whose other errors were about as large: a nearest-neighbour
    hot deck. So it has the target's own outliers, and grows with the row's other errors only if it did in the data.
    No distance is below that in the shadow, so a rank of these keeps the exact promise for the known targets.
    """
    n, d = truth.shape
    squares = shadow_distances(ellipsoids, truth) ** 2
    blocks = np.array_split(np.arange(n), min(n, math.ceil(n * d * d / MATRIX_NUMBERS)))
    is_free = np.empty((n, d), dtype=bool)
    terms = np.empty((n, d))
    for rows in blocks:
        is_free[rows], terms[rows] = _conditional_squares(ellipsoids.take(rows), truth[rows], rng)
    is_observed = is_free & ~np.isnan(truth)
    n_observed = is_observed.sum(axis=1)
    mean_squares = squares / n_observed.clip(min=1)
    added = np.zeros(n)
    for target in range(d):
        takers = np.flatnonzero(is_free[:, target] & ~is_observed[:, target])
        donors = np.flatnonzero(is_observed[:, target] & (n_observed > 1) & np.isfinite(squares))
        lone = np.flatnonzero(is_observed[:, target] & (n_observed == 1))
        if len(donors) > len(lone):
            others = (squares[donors] - terms[donors, target]) / (n_observed[donors] - 1)
            added[takers] += terms[donors[_neighbours(others, mean_squares[takers], rng)], target]
        elif len(lone):  # seldom seen beside another target, so there is nothing to match on
            added[takers] += terms[rng.choice(np.append(donors, lone), len(takers)), target]
        else:
            added[takers] += mean_squares[takers]
    return np.sqrt(squares + added)


def _conditional_squares(ellipsoids: EllipsoidBatch, truth: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return which targets are free (n, d), and what each known one adds to the squared distance of the others.

    The free targets of a row determine the rest, as parts do their total. Known ones are chosen first.
    """
    n, d = truth.shape
    factors = ellipsoids.factors()
    widths = np.linalg.norm(factors, axis=2)
    widths[widths == 0] = 1
    factors = factors / widths[:, :, None]
    order = np.argsort(np.isnan(truth) + rng.random((n, d)), axis=1)
    ordered = np.take_along_axis(factors, order[:, :, None], axis=1)
    lower = np.linalg.cholesky(ordered @ ordered.swapaxes(1, 2) + FLAT_VARIANCE / 1e4 * np.eye(d))
    is_free = np.empty((n, d), dtype=bool)
    np.put_along_axis(is_free, order, lower.diagonal(axis1=1, axis2=2) ** 2 > FLAT_VARIANCE, axis=1)

    is_observed = is_free & ~np.isnan(truth)
    correlations = np.where(is_observed[:, :, None] & is_observed[:, None], factors @ factors.swapaxes(1, 2), np.eye(d))
    precisions = np.linalg.inv(correlations)
    errors = np.where(is_observed, (truth - ellipsoids.center) / widths, 0)
    return is_free, np.einsum("nij,nj->ni", precisions, errors) ** 2 / precisions.diagonal(axis1=1, axis2=2)


def _neighbours(values: Array, wanted: Array, rng: np.random.Generator) -> Array:
    """Return, for each wanted value, the position of a random one of the sqrt(n) values that are nearest in rank."""
    order = np.argsort(values)
    count = math.ceil(math.sqrt(len(values)))
    first = (np.searchsorted(values[order], wanted) - count // 2).clip(0, len(values) - count)
    return order[first + rng.integers(count, size=len(wanted))]


def level_for_parts(level: float, errors: Array) -> float:
    """Return the level at which the known parts of these rows must hold, for whole rows to hold at `level`.

    A band can miss only where the truth is known, so its misses are too few by at most about that share.
    """
    if not np.isnan(errors).any():
        return level
    scorable = is_scorable(errors)
    if not scorable.any():
        return level
    return float(1 - (1 - level) * (1 - np.isnan(errors[scorable]).mean()))


def completed(residuals: Array, rng: np.random.Generator) -> Array:
    """Return residuals to fit a shape to, with each unknown one drawn given the known ones of its row.

    This is stochastic EM for a Gaussian, whose noise follows the size of the row's known part.
    """
    known = ~np.isnan(residuals)
    counts = known.sum(axis=0).clip(1)
    mean = np.nansum(residuals, axis=0) / counts
    units = np.sqrt(np.nansum((residuals - mean) ** 2, axis=0) / counts) + 1e-300
    values = np.where(known, (residuals - mean) / units, rng.standard_normal(known.shape))
    patterns, codes = np.unique(known, axis=0, return_inverse=True)
    n, d = values.shape
    precision = np.eye(d)
    for _ in range(EM_ROUNDS):
        precision = np.linalg.inv(_robust_covariance(values, precision) + (d / n) ** 2 * np.eye(d))
        for code in np.flatnonzero(~patterns.all(axis=1)):
            rows = np.flatnonzero(codes.ravel() == code)
            seen = patterns[code]
            covariance = np.linalg.inv(precision[np.ix_(~seen, ~seen)])
            values[np.ix_(rows, ~seen)] = -values[np.ix_(rows, seen)] @ precision[np.ix_(seen, ~seen)] @ covariance
            squares = (values[rows] @ precision * values[rows]).sum(axis=1, keepdims=True)
            noise = rng.standard_normal((len(rows), len(covariance))) @ np.linalg.cholesky(covariance).T
            values[np.ix_(rows, ~seen)] += noise * np.sqrt((squares + 2) / (seen.sum() + 2))
    return np.where(known, residuals, mean + units * values)


def _robust_covariance(values: Array, precision: Array) -> Array:
    """Return the columns' own variances, with correlations in which no row counts much more than a typical one.

    Otherwise an outlier and the values drawn beside it invent a correlation, which each round of EM then confirms.
    Rows are sized by the last round's `precision`, as in a Student-t fit, which keeps an elliptical law's correlations.
    """
    sizes = (values @ precision * values).sum(axis=1, keepdims=True)
    weighted = values / np.sqrt(sizes + np.median(sizes) + 1e-300)
    products = weighted.T @ weighted
    scales = np.sqrt((values**2).mean(axis=0) / (products.diagonal() + 1e-300))
    return products * np.outer(scales, scales)
