"""How a forecaster carries each one-step error forward into its later steps."""

from __future__ import annotations

import numpy as np

from ....arguments import Array
from ....inputs.forecast_log import ForecastLog

MIN_REVISIONS = 5  # beyond the number of slopes, to tell a slope from chance
JUDGED_PATHS = 200  # the latest, by which a fit is checked; more would only cost time
CHANCE_FACTOR = 4  # slopes across series must explain this many times what chance would


def fit_propagation(log: ForecastLog) -> Array:
    """Return the weights (horizon, k, k) by which a one-step error enters the residuals 0, 1, ... steps later.

    From one origin to the next the model sees one new error, and revises its forecast of every later step. The
    weights are the slopes of those revisions, and are exact for a linear model. Without consecutive origins they
    are 0 after the first, and the correction's lags learn the same from the paths alone.
    """
    horizon, k = log.forecasts.shape[1:]
    weights = np.zeros((horizon, k, k))
    weights[0] = np.eye(k)
    errors = log.at_steps(log.truth)[:, 0] - log.forecasts[:, 0]
    pairs = np.flatnonzero((np.diff(log.origins) == 1) & ~np.isnan(errors[:-1]).any(axis=1))
    if horizon == 1 or len(pairs) < MIN_REVISIONS:
        return weights
    revisions = log.forecasts[pairs + 1, :-1] - log.forecasts[pairs, 1:]
    # A far row is scaled down whole, which keeps a linear relation exact and a glitch from deciding another.
    sizes = np.maximum(np.abs(errors[pairs]).max(axis=1), np.abs(revisions).max(axis=(1, 2)))
    damping = 1 / np.maximum(sizes, np.quantile(sizes, 0.8) + 1e-9)
    errors = errors[pairs] * damping[:, None]
    revisions = revisions * damping[:, None, None]

    own = np.einsum("nk,nhk->hk", errors, revisions) / ((errors**2).sum(axis=0) + 1e-12)
    weights[1:] = own[:, :, None] * np.eye(k)
    if 1 < k <= len(pairs) - MIN_REVISIONS:
        weights[1:] += _across_series(errors, revisions - own * errors[:, None])
    if _magnifies_errors(weights, log):
        weights[1:] = 0
    return weights


def implied_errors(weights: Array, residuals: Array) -> Array:
    """Return the one-step errors (n, steps, k) that would give these residuals. An unknown one carries nothing."""
    errors = residuals.copy()
    if weights[1:].any():
        n, steps, k = residuals.shape
        onward = weights[1:steps].reshape(-1, k).T
        for step in range(steps - 1):
            known = np.where(np.isnan(errors[:, step]), 0, errors[:, step])
            errors[:, step + 1 :] -= (known @ onward[:, : (steps - step - 1) * k]).reshape(n, -1, k)
    return errors


def propagation_matrix(weights: Array) -> Array:
    """Return the unit lower-triangular matrix that turns a flattened path of one-step errors into residuals."""
    horizon, k, _ = weights.shape
    delays = np.subtract.outer(np.arange(horizon), np.arange(horizon))
    blocks = np.where((delays >= 0)[:, :, None, None], weights[delays.clip(0)], 0)
    return blocks.swapaxes(1, 2).reshape(horizon * k, horizon * k)


def _across_series(errors: Array, unexplained: Array) -> Array:
    """Return the slopes on all series' errors, shrunk to 0 unless they explain far more than chance would."""
    n, steps, k = unexplained.shape
    slopes = np.linalg.lstsq(errors, unexplained.reshape(n, -1), rcond=1e-7)[0]
    left = ((unexplained.reshape(n, -1) - errors @ slopes) ** 2).sum()
    explained = (unexplained**2).sum() - left
    by_chance = left * k / (n - k)
    if not explained > 1e-18 * n:
        return np.zeros((steps, k, k))
    share = max(0.0, 1 - CHANCE_FACTOR * by_chance / explained)
    return share * slopes.T.reshape(steps, k, k)


def _magnifies_errors(weights: Array, log: ForecastLog) -> bool:
    """Return whether the implied errors are far larger than the residuals, as for a model that is far from linear."""
    residuals = log.residuals(log.complete()[-JUDGED_PATHS:])
    if not len(residuals):
        return False
    before = np.median(np.abs(residuals[:, -1]))
    after = np.median(np.abs(implied_errors(weights, residuals)[:, -1]))
    return not after <= 2 * before
