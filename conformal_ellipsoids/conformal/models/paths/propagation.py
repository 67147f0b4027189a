"""How a forecaster carries each one-step error forward into its later steps."""

from __future__ import annotations

import numpy as np

from ....arguments import Array
from ....inputs.forecast_log import ForecastLog

MIN_REVISIONS = 5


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
    reach = np.maximum(np.abs(errors[pairs]).max(axis=1), np.abs(revisions).max(axis=(1, 2)))
    damping = 1 / np.maximum(reach, np.quantile(reach, 0.8) + 1e-9)
    errors = errors[pairs] * damping[:, None]
    revisions = revisions * damping[:, None, None]

    own = np.einsum("nk,nhk->hk", errors, revisions) / ((errors**2).sum(axis=0) + 1e-12)
    weights[1:] = own[:, :, None] * np.eye(k)
    if 1 < k <= len(pairs) - MIN_REVISIONS:
        weights[1:] += _across_series(errors, revisions - own * errors[:, None])
    return weights if _simplifies(weights, log) else weights * (np.arange(horizon) == 0)[:, None, None]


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
    share = max(0.0, 1 - 4 * by_chance / explained) if explained > 1e-18 * n else 0.0
    return share * slopes.T.reshape(steps, k, k)


def _simplifies(weights: Array, log: ForecastLog) -> bool:
    """Undoing the weights of a far from linear model can magnify what they leave out."""
    residuals = log.residuals(log.complete()[-200:])
    if not len(residuals):
        return True
    before, after = (np.median(np.abs(paths[:, -1])) for paths in (residuals, implied_errors(weights, residuals)))
    return bool(after <= 2 * before)
