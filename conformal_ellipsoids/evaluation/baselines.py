"""The usual alternatives. Each is calibrated once on `residuals` (m, d), and tested on holdout `errors` (n, d)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arguments import Array
from ..conformal.radius.rank import conformal_radius, scores_needed
from ..conformal.scatter import JITTER, covariance
from ..geometry.triangular import TINY, log_unit_ball, row_norms
from .bands import within


class Outcome(NamedTuple):
    """How a fixed region around each prediction did."""

    hits: Array  # (n,)
    size: float  # volume^(1 / d)
    half_widths: Array  # (d,), of its bounding box


class TooFewRows(ValueError):
    """A method cannot be calibrated on so few residuals. The message says how many it needs."""


def mapie_half_widths(residuals: Array, level: float) -> Array:
    """Return the half-width of MAPIE's split conformal interval for each target."""
    from mapie.regression import SplitConformalRegressor
    from sklearn.dummy import DummyRegressor

    needed = scores_needed(max(level, 1 - level)) + 1
    if len(residuals) <= needed:
        raise TooFewRows(f"needs more than {needed:,} calibration rows")
    # An absolute-residual interval depends on the model only through its residuals, so a model of 0 stands in for it.
    X = np.zeros((len(residuals), 1))
    zero = DummyRegressor(strategy="constant", constant=0.0).fit(X, X[:, 0])
    fits = (SplitConformalRegressor(zero, confidence_level=level).conformalize(X, column) for column in residuals.T)
    return np.array([fit.predict_interval(X[:1])[1][0, 1, 0] for fit in fits])


def bonferroni(level: float, d: int) -> float:
    """Return the level at which d intervals hold simultaneously with at least `level`, however they depend."""
    return 1 - (1 - level) / d


def box(residuals: Array, errors: Array, level: float, free: Array) -> Outcome:
    """Test the box of MAPIE's intervals. Its size is over the targets that are `free`."""
    half_widths = mapie_half_widths(residuals, level)
    hits = np.asarray((np.abs(errors) <= half_widths).all(axis=1))
    with np.errstate(divide="ignore"):
        size = float(np.exp(np.log(2 * half_widths[free]).mean()))
    return Outcome(hits, size, half_widths)


def calibrated_box(residuals: Array, errors: Array, level: float) -> Outcome:
    """Test a box whose sides come from half the residuals, and its radius from the others' largest scaled errors."""
    training, calibration = _halves(residuals)
    units = training.std(axis=0) + TINY
    scores = np.abs(calibration / units).max(axis=1)
    half_widths = units * _radius(scores, level, rows_a_score=2)
    return between(errors, -half_widths[None], half_widths[None])


def between(truth: Array, lower: Array, upper: Array) -> Outcome:
    """Test the boxes with these corners."""
    hits = np.asarray(within(truth, lower, upper).all(axis=1))
    widths = upper - lower
    with np.errstate(divide="ignore"):
        size = float(np.exp(np.log(widths).mean(axis=1)).mean())
    return Outcome(hits, size, widths.mean(axis=0) / 2)


def ball(residuals: Array, errors: Array, level: float) -> Outcome:
    """Test a Euclidean ball in the targets' own units."""
    d = residuals.shape[1]
    radius = _radius(row_norms(residuals), level)
    return Outcome(row_norms(errors) <= radius, radius * np.exp(log_unit_ball(d) / d), np.full(d, radius))


def covariance_ellipsoid(residuals: Array, errors: Array, level: float) -> Outcome:
    """Test an ellipsoid whose shape is the covariance of half the residuals. The others give its radius."""
    n, d = residuals.shape
    if n // 2 <= d:
        raise TooFewRows(f"needs {2 * d + 2:,} calibration rows")
    units = residuals.std(axis=0) + TINY
    training, calibration = _halves(residuals)
    shape = covariance(training / units).quadric(JITTER)
    scores = np.sqrt(shape.squared_distances(np.ascontiguousarray(calibration / units)))
    shape = shape.scaled(_radius(scores, level, rows_a_score=2))
    hits = shape.squared_distances(np.ascontiguousarray(errors / units)) <= 1
    size = np.exp((shape.log_det + log_unit_ball(d) + np.log(units).sum()) / d)
    return Outcome(hits, size, row_norms(shape.factor) * units)


def _halves(residuals: Array) -> list[Array]:
    return np.split(residuals, [len(residuals) // 2])


def _radius(scores: Array, level: float, rows_a_score: int = 1) -> float:
    if len(scores) < scores_needed(level):
        raise TooFewRows(f"needs {rows_a_score * scores_needed(level):,} calibration rows")
    return conformal_radius(scores, level)
