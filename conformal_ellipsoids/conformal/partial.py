"""Scores of outcomes that are only partly known. A filled value may shape a region, but is never scored."""

from __future__ import annotations

import numpy as np

from ..arguments import Array
from ..geometry.batch import EllipsoidBatch
from ..inputs.frames import is_scorable

EM_ROUNDS = 8


def partial_distances(units: EllipsoidBatch, truth: Array) -> Array:
    """Return each row's distance; NaN if too little is known.

    With m of d values it is the distance in their shadow, times sqrt(d / m). Under any elliptical law that has the
    mean square of the whole distance, and it varies more, so it errs toward larger regions.
    """
    known = ~np.isnan(truth)
    if known.all():
        return units.distance(truth)
    distances, rows = np.full(len(truth), np.nan), np.flatnonzero(is_scorable(truth))
    patterns, codes = np.unique(known[rows], axis=0, return_inverse=True)
    for code, pattern in enumerate(patterns):
        own = rows[codes.ravel() == code]
        shadows = units.take(own) if pattern.all() else units.take(own).project(np.flatnonzero(pattern))
        distances[own] = shadows.distance(truth[own][:, pattern]) / np.sqrt(pattern.mean())
    return distances


def level_for_parts(level: float, errors: Array) -> float:
    """Return the level at which the known parts of these rows must hold, for whole rows to hold at `level`.

    A band can miss only where the truth is known, so its misses are too few by at most about that share.
    """
    if not np.isnan(errors).any() or not (scorable := is_scorable(errors)).any():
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
    for _ in range(EM_ROUNDS):
        precision = np.linalg.inv(values.T @ values / n + (d / n) ** 2 * np.eye(d))
        for code in np.flatnonzero(~patterns.all(axis=1)):
            rows, seen = np.flatnonzero(codes.ravel() == code), patterns[code]
            covariance = np.linalg.inv(precision[np.ix_(~seen, ~seen)])
            values[np.ix_(rows, ~seen)] = -values[np.ix_(rows, seen)] @ precision[np.ix_(seen, ~seen)] @ covariance
            squares = (values[rows] @ precision * values[rows]).sum(axis=1, keepdims=True)
            noise = rng.standard_normal((len(rows), len(covariance))) @ np.linalg.cholesky(covariance).T
            values[np.ix_(rows, ~seen)] += noise * np.sqrt((squares + 2) / (seen.sum() + 2))
    return np.where(known, residuals, mean + units * values)
