"""Weigh rival estimates of each quantile by their pinball loss on held-out errors (stacking; Wolpert, 1992)."""

from __future__ import annotations

import numpy as np
from scipy.optimize import minimize

from ..arguments import Array
from ..inputs.quantiles import KNOTS, LEVELS

JUDGED_VALUES = 8000  # more would only cost time
SMOOTHING = 0.05  # of the pinball loss's corner, in the errors' sizes, so that it has a slope
STIFFNESS = 3  # a weight is taken to lie this many times nearer that at the next level than its prior
# With this factor the pinball loss of normal errors has the curvature of their log likelihood.
INFORMATION = np.exp(-(KNOTS**2) / 2) / np.sqrt(2 * np.pi) / (LEVELS * (1 - LEVELS))


def stacked(rivals: Array, weights: Array) -> Array:
    """Return the weighted sum of `rivals` (rivals, ..., knots), with `weights` (rivals, knots)."""
    return np.asarray(np.einsum("r...k,rk->...k", rivals, weights.astype(rivals.dtype)))


def best_mixture(
    rivals: Array, errors: Array, start: Array, end: Array, deviation: float, n_independent: float
) -> Array:
    """Return the weights (rivals,) between `start` and `end` that have the highest posterior, the same at all levels.

    The share of the way is taken to lie within about `deviation` of 0. The rest is as for `stacking_weights`.
    """
    rivals, errors = _judged(rivals, errors)
    shares = np.linspace(0, 1, 21)
    mixtures = np.outer(1 - shares, start) + np.outer(shares, end)
    excess = errors[:, None] - np.tensordot(start, rivals, 1)
    change = np.tensordot(end - start, rivals, 1)
    losses = np.array([_pinball(excess - share * change) @ INFORMATION for share in shares])
    return np.asarray(mixtures[np.argmin(n_independent * losses + (shares / deviation) ** 2 / 2)])


def stacking_weights(rivals: Array, errors: Array, prior: Array, deviation: float, n_independent: float) -> Array:
    """Return the weights (rivals, knots) that have the highest posterior, with the pinball loss as the likelihood.

    Args:
        rivals: Estimates (rivals, n, knots) of the quantiles of `errors` (n,), whose size should be near 1.
        prior: Each rival's weight before any error is seen.
        deviation: How far a weight is taken to lie from that.
        n_independent: How many independent errors these are worth.
    """
    rivals, errors = _judged(rivals, errors)
    by_knot = np.ascontiguousarray(rivals.transpose(2, 0, 1), dtype=float)
    start = np.repeat(prior[:, None], len(KNOTS), axis=1)
    ridge = 1 / (deviation**2 * n_independent)
    stiffness = STIFFNESS**2 * ridge

    def loss(flat: Array) -> tuple[float, Array]:
        weights = flat.reshape(start.shape)
        excess = errors - (weights.T[:, None] @ by_knot)[:, 0]
        rounded = np.sqrt(excess**2 + SMOOTHING**2)
        pinball = (LEVELS - 0.5) * excess.mean(axis=1) + rounded.mean(axis=1) / 2
        pulls = LEVELS[:, None] - 0.5 + excess / rounded / 2
        steps = np.diff(weights, axis=1)
        value = INFORMATION @ pinball + ridge * ((weights - start) ** 2).sum() / 2 + stiffness * (steps**2).sum() / 2
        slope = -(by_knot @ pulls[..., None])[..., 0].T * INFORMATION / len(errors)
        slope += ridge * (weights - start) - stiffness * np.diff(steps, axis=1, prepend=0, append=0)
        return value, slope.ravel()

    bounds = [(0, None)] * start.size
    found = minimize(loss, start.ravel(), jac=True, method="L-BFGS-B", bounds=bounds, options={"maxiter": 40})
    return found.x.reshape(start.shape).round(4)


def _pinball(excess: Array) -> Array:
    """Return the mean pinball loss at each level, from how far the errors (n, knots) exceed their quantiles."""
    equal_weights = np.full(len(excess), 1 / len(excess))
    return np.asarray((LEVELS - 0.5) * (equal_weights @ excess) + equal_weights @ np.abs(excess) / 2)


def _judged(rivals: Array, errors: Array) -> tuple[Array, Array]:
    known = np.flatnonzero(~np.isnan(errors))
    judged = np.random.default_rng(0).permutation(known)[:JUDGED_VALUES]
    return rivals[:, judged], errors[judged]
