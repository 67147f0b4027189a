"""The size of each step's error, and its quantile in either tail: log-linear regressions, pooled over all series."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from ....arguments import Array
from .shared import Sharing

MAX_DEVIATIONS = 4.0  # features are cut at this many deviations, so that an odd series is not extrapolated to
PENALTY = 100.0  # on the slopes, in paths that say "no effect"
SIDE_LEVEL = 0.95  # the ends of the usual 90% interval
MAX_LOG_SPREAD = 8  # only guards against overflow
STEP_ERRORS = 20  # tell one step's size about as well as the other steps do


@dataclass(frozen=True, eq=False)
class SpreadModel:
    """size = step_sizes × exp(slopes[0] · x). The tail quantiles are size × exp(slopes[1 or 2] · x)."""

    moments: Array  # (2, features)
    step_sizes: Array  # (horizon,)
    slopes: Array  # (3, 1 + features)

    @classmethod
    def fit(cls, features: Array, errors: Array, follows: bool, sharing: Sharing) -> SpreadModel:
        """Fit to errors (n, horizon) in each path's unit. Unless it `follows`, only the step counts."""
        known = ~np.isnan(errors)
        largest = 3 * np.quantile(np.abs(errors[known]), 0.95) + 1e-9
        sizes = np.where(known, np.abs(errors).clip(max=largest), 0)
        step_sizes = (sizes.sum(axis=0) + sizes[known].mean() + 1e-9) / (known.sum(axis=0) + 1)
        step_sizes = _smoothed(step_sizes, sharing.trust(STEP_ERRORS))
        columns = np.ma.masked_invalid(features[:, known])
        moments = np.array([columns.mean(axis=1).filled(0), columns.std(axis=1).filled(0) + 1e-3], dtype=float)
        slopes = np.zeros((3, 1 + len(features)))
        if follows:
            design = design_matrix(features[:, known], moments)
            scaled = (errors / step_sizes)[known]
            horizon = errors.shape[1]
            slopes[0] = _gamma_regression(design, np.abs(scaled), PENALTY * horizon * sharing.design_effect)
            scaled = scaled * np.exp(-slopes[0] @ design)
            side_penalty = PENALTY * horizon**0.5 * sharing.design_effect
            slopes[1] = _quantile_regression(design, -scaled, side_penalty)
            slopes[2] = _quantile_regression(design, scaled, side_penalty)
        return cls(moments, step_sizes, slopes)

    def predict(self, features: Array) -> Array:
        """Return the size, and the tail quantiles below and above: (3, n, horizon), in each path's unit."""
        design = design_matrix(features.reshape(len(features), -1), self.moments)
        logs = (self.slopes @ design).clip(-MAX_LOG_SPREAD, MAX_LOG_SPREAD)
        logs[1:] += logs[0]
        return np.exp(logs).reshape(3, *features.shape[1:]) * self.step_sizes


def _smoothed(step_sizes: Array, trust: float) -> Array:
    """Draw the sizes toward a power of the step, between 0 for noise and 1 for a trend."""
    steps = np.arange(1, len(step_sizes) + 1)
    logs = np.log(steps) - np.log(steps).mean()
    # The fewer the errors, the nearer the power is to that of a random walk.
    power = np.clip((trust * logs @ np.log(step_sizes) + (1 - trust) * 0.4) / (trust * logs @ logs + 1 - trust), 0, 1)
    smooth = steps**power * np.mean(step_sizes / steps**power)
    return np.asarray(trust * step_sizes + (1 - trust) * smooth)


def design_matrix(features: Array, moments: Array) -> Array:
    """Return a row of ones, and the features (features, n) standardised, with 0 for an unknown one."""
    design = np.ones((1 + len(features), features.shape[1]))
    np.divide(features - moments[0, :, None], moments[1, :, None], out=design[1:])
    design[np.isnan(design)] = 0
    return design.clip(-MAX_DEVIATIONS, MAX_DEVIATIONS, out=design)


def _gamma_regression(design: Array, sizes: Array, penalty: float) -> Array:
    """Fisher scoring, in which an error counts as at most six times its expected size."""
    ridge = np.diag(np.r_[1e-9, np.full(len(design) - 1, penalty)])
    inverse = np.linalg.inv(design @ design.T + ridge)
    slopes = np.zeros(len(design))
    for _ in range(10):
        relative_sizes = np.minimum(sizes * np.exp(-slopes @ design), 6)
        gradient = design @ (relative_sizes - 1) - ridge @ slopes
        slopes += 0.8 * inverse @ gradient
    return slopes


def _quantile_regression(design: Array, errors: Array, penalty: float) -> Array:
    """Minimise a smoothed pinball loss, in coordinates in which the features are uncorrelated."""
    ridge = np.r_[0, np.full(len(design) - 1, 2 * penalty)]
    basis = np.linalg.inv(np.linalg.cholesky(0.2 * design @ design.T + np.diag(ridge + 1e-9))).T
    start = np.r_[np.log(max(np.quantile(errors, SIDE_LEVEL), 0.05)), np.zeros(len(design) - 1)]

    def loss(point: Array) -> tuple[float, Array]:
        slopes = start + basis @ point
        quantiles = np.exp((slopes @ design).clip(-MAX_LOG_SPREAD, MAX_LOG_SPREAD))
        excess = errors.clip(-100, 100) - quantiles
        smooth = np.sqrt(excess**2 + 0.02)
        value = ((SIDE_LEVEL - 0.5) * excess + smooth / 2).sum() + ridge @ slopes**2 / 2
        pulls = quantiles * (SIDE_LEVEL - 0.5 + excess / smooth / 2)
        return value, basis.T @ (ridge * slopes - design @ pulls)

    found = minimize(loss, np.zeros(len(design)), jac=True, method="L-BFGS-B", options={"maxiter": 10})
    return start + basis @ found.x
