"""The usual alternatives, each calibrated once on the same residuals."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..arguments import Array
from ..conformal.radius.rank import conformal_radius, scores_needed
from ..conformal.scatter import JITTER, covariance
from ..geometry.triangular import log_unit_ball, row_norms


class Outcome(NamedTuple):
    """How a fixed region around each prediction did."""

    hits: Array
    size: float
    half_widths: Array


class TooFewRows(ValueError):
    pass


def mapie_half_widths(residuals: Array, level: float) -> Array:
    """Return the half-width of MAPIE's split conformal interval for each target."""
    from mapie.regression import SplitConformalRegressor
    from sklearn.dummy import DummyRegressor

    if len(residuals) <= (needed := scores_needed(max(level, 1 - level)) + 1):
        raise TooFewRows(f"needs more than {needed:,} calibration rows")
    # An absolute-residual interval depends on the model only through its residuals, so a model of 0 stands in for it.
    X = np.zeros((len(residuals), 1))
    zero = DummyRegressor(strategy="constant", constant=0.0).fit(X, X[:, 0])
    fits = (SplitConformalRegressor(zero, confidence_level=level).conformalize(X, column) for column in residuals.T)
    return np.array([fit.predict_interval(X[:1])[1][0, 1, 0] for fit in fits])


def bonferroni(level: float, d: int) -> float:
    return 1 - (1 - level) / d


def box(residuals: Array, errors: Array, level: float, free: Array) -> Outcome:
    half_widths = mapie_half_widths(residuals, level)
    with np.errstate(divide="ignore"):
        size = float(np.exp(np.log(2 * half_widths[free]).mean()))
    return Outcome(np.asarray((np.abs(errors) <= half_widths).all(axis=1)), size, half_widths)


def calibrated_box(residuals: Array, errors: Array, level: float) -> Outcome:
    """The first half of the rows give each target a deviation, and the second the largest error in those."""
    units = residuals[: len(residuals) // 2].std(axis=0) + 1e-300
    half_widths = units * _radius(np.abs(residuals[len(residuals) // 2 :] / units).max(axis=1), level, 2)
    return between(errors, -half_widths[None], half_widths[None])


def between(truth: Array, lower: Array, upper: Array) -> Outcome:
    with np.errstate(divide="ignore"):
        size = float(np.exp(np.log(upper - lower).mean(axis=1)).mean())
    return Outcome(
        np.asarray(((lower <= truth) & (truth <= upper)).all(axis=1)), size, (upper - lower).mean(axis=0) / 2
    )


def ball(residuals: Array, errors: Array, level: float) -> Outcome:
    d, radius = residuals.shape[1], _radius(row_norms(residuals), level)
    return Outcome(row_norms(errors) <= radius, radius * np.exp(log_unit_ball(d) / d), np.full(d, radius))


def covariance_ellipsoid(residuals: Array, errors: Array, level: float) -> Outcome:
    """The first half of the rows give the shape, and the second the radius."""
    (n, d), units = residuals.shape, residuals.std(axis=0) + 1e-300
    if n // 2 <= d:
        raise TooFewRows(f"needs {2 * d + 2:,} calibration rows")
    shape = covariance(residuals[: n // 2] / units).quadric(JITTER)
    shape = shape.scaled(
        _radius(np.sqrt(shape.squared_distances(np.ascontiguousarray(residuals[n // 2 :] / units))), level, 2)
    )
    size = np.exp((shape.log_det + log_unit_ball(d) + np.log(units).sum()) / d)
    return Outcome(
        shape.squared_distances(np.ascontiguousarray(errors / units)) <= 1, size, row_norms(shape.factor) * units
    )


def _radius(scores: Array, level: float, rows_a_score: int = 1) -> float:
    if len(scores) < scores_needed(level):
        raise TooFewRows(f"needs {rows_a_score * scores_needed(level):,} calibration rows")
    return conformal_radius(scores, level)
