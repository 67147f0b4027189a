"""Weigh several estimates of scale by the size of the regions that they give."""

from __future__ import annotations

import numpy as np
from scipy.optimize import minimize

from ....arguments import Array
from ....geometry.triangular import inverse
from ....solver.refine import quantile_weights
from ...scatter import quick_shape

SHARPNESS = 12  # the quantile is blurred as if read among this many rows, which makes the loss smooth
EVENNESS_PRICE = 0.035  # in log size: the most that is paid for coverage that is even over easy and hard rows
LEAST_EVENNESS = 0.25  # of the loss; this much steadies the fit at no cost in size
MAX_LOG_SCALE = 12.0  # only guards against overflow
OUTLIER_RADII = 3.0  # a row farther out counts as if it were here, so that outliers have no say


def split_estimates(log_scales: Array) -> Array:
    """Turn g estimates (n, d, g) into 2g terms: how each tells the targets apart, then what it says of the row."""
    common = log_scales.mean(axis=1, keepdims=True)
    return np.concatenate([log_scales - common, np.broadcast_to(common, log_scales.shape)], axis=2)


def scales_from(terms: Array, exponents: Array) -> Array:
    return np.exp((terms @ exponents).clip(-MAX_LOG_SCALE, MAX_LOG_SCALE))


def fit_exponents(residuals: Array, terms: Array, prior: Array, level: float, penalty: float) -> Array:
    """Return the exponents for which scales exp(terms @ exponents) give small regions that cover evenly.

    The smallest mean size alone would give up on the hardest rows. So the exponents move from there toward those that
    suit every row, as far as `EVENNESS_PRICE` allows. `penalty` multiplies the squared distance from `prior`.
    """
    first, weights = quantile_weights(len(residuals), level, SHARPNESS)
    common = terms.mean(axis=1)

    def loss(trial: Array, center: Array, whitener: Array, evenness: float) -> tuple[float, Array]:
        scaled = residuals / scales_from(terms, trial)
        white = (scaled - center) @ whitener.T
        squares = np.einsum("ij,ij->i", white, white) + 1e-9
        slopes = -((white @ whitener * scaled)[:, None, :] @ terms)[:, 0] / squares[:, None]  # of each log distance

        # The log of the regions' mean size, at the radius that holds `level` of the rows.
        near = np.argsort(squares)[first : first + len(weights)]
        log_radius = weights @ np.log(squares[near]) / 2
        radius_slope = weights @ slopes[near]
        sizes = scales_from(common, trial)
        size = log_radius + np.log(sizes.mean())
        size_slope = radius_slope + sizes @ common / sizes.sum()

        # The log loss of an exponential law for the distances, to which every row adds alike.
        distances = np.sqrt(squares)
        cap = OUTLIER_RADII * np.exp(log_radius)
        capped = np.minimum(distances, cap)
        shares = capped / capped.sum() * (distances < cap)
        misfit = np.log(capped.mean()) + (common @ trial).mean()
        misfit_slope = shares @ slopes + (1 - shares.sum()) * radius_slope + common.mean(axis=0)

        value = (1 - evenness) * size + evenness * misfit + penalty * ((trial - prior) ** 2).sum()
        slope = (1 - evenness) * size_slope + evenness * misfit_slope + 2 * penalty * (trial - prior)
        return value, slope

    def frame(exponents: Array) -> tuple[Array, Array]:
        shape = quick_shape(residuals / scales_from(terms, exponents), level)
        return shape.center, inverse(shape.factor)

    def fitted(start: Array, evenness: float) -> Array:
        options = {"maxiter": 15, "ftol": 1e-5}
        return minimize(loss, start, (*frame(start), evenness), jac=True, method="L-BFGS-B", options=options).x

    def log_size(exponents: Array) -> float:
        center, whitener = frame(exponents)
        return loss(exponents, center, whitener, 0.0)[0] - np.log(whitener.diagonal()).mean()

    rough = fitted(prior, LEAST_EVENNESS)
    small = fitted(rough, LEAST_EVENNESS)  # again, in the shape that the first exponents leave
    even = fitted(small, 1.0)
    limit = log_size(small) + EVENNESS_PRICE
    for share in (1, 0.7, 0.45, 0.2):
        trial = small + share * (even - small)
        if log_size(trial) <= limit:
            return trial
    return small
