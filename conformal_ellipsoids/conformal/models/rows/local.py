"""Regions that follow the input: a centre, a scale for each target, and correlations, each kept only if it pays.

Every model is judged, and hands its residuals on, through predictions for rows that it has not seen: out of bag
for forests, and leave-one-out for ridge regressions.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from ....arguments import Array
from ....geometry.triangular import factor_sizes, whiten, whiten_each
from ...scatter import quick_shape
from ...shape import resampled_log_sizes
from .exponents import fit_exponents, scales_from, split_estimates
from .forest import Forest, grow
from .ridge import RadialBasis, Ridge, linear

MIN_ROWS = 30  # with fewer, no gain could be told from chance
MAX_OUTPUTS = 32  # a forest's cost grows with its outputs, so more targets than this share them in runs
MAX_CORRELATED = 10  # targets; the forest has an output for each pair
STRENGTHS = (0.4, 0.7, 0.9, 0.99)  # that are tried for local correlations
LEAST_GAIN = 0.004  # in log size; a smaller one is not worth a model
SMALL = 0.02  # the least scale, relative to a target's mean absolute residual


@dataclass(frozen=True, eq=False)
class Center:
    """A correction of the prediction: ridge coefficients plus a forest."""

    coefficients: Array
    forest: Forest | None
    loadings: Array  # (forest outputs, d)

    def predict(self, features: Array, expanded: Array) -> Array:
        smooth = linear(expanded, self.coefficients)
        if self.forest is None:
            return smooth
        return smooth + self.forest.predict(features) @ self.loadings


@dataclass(frozen=True, eq=False)
class Scale:
    """A product of powers of three estimates: a forest's fine leaves, its coarse ones, and a ridge regression."""

    forest: Forest
    coefficients: Array
    output: Array  # (d,): which output serves each target
    offsets: Array  # (outputs, 3)
    exponents: Array  # (6,)

    def predict(self, features: Array, expanded: Array) -> Array:
        estimates = _log_estimates(self.forest.predict(features), linear(expanded, self.coefficients))
        return scales_from(split_estimates((estimates - self.offsets)[:, self.output]), self.exponents)


@dataclass(frozen=True, eq=False)
class Correlation:
    """The shape's local distortion: a forest's mean of u u' over whitened directions u, shrunk toward a ball."""

    forest: Forest
    strength: float

    def predict(self, features: Array) -> Array:
        """Return factors (n, d, d) of determinant 1."""
        return _distortions(self.forest.predict(features), self.strength)


def fit_center(
    features: Array, basis: RadialBasis, residuals: Array, level: float, rng: np.random.Generator
) -> tuple[Center, Array, Array]:
    """Return a centre model, its held-out corrections, and a rough scale for each row."""
    n, d = residuals.shape
    p = features.shape[1]
    shape = quick_shape(residuals, level)
    # Whitened, so that thin directions count as much as they do for the volume; capped, so that outliers do not.
    white = whiten(shape.factor, residuals - shape.center)
    lengths = np.linalg.norm(white, axis=1, keepdims=True)
    white = white / np.maximum(1, lengths / 2)
    lengths = np.minimum(lengths, 2)
    _, expected_lengths = grow(features, lengths, rng, leaf_rows=5, trees=24)
    rough = expected_lengths[:, 0] + 0.05 * lengths.mean() + 1e-9

    expanded = basis.expand(features)
    straight, straight_fit = Ridge(features, np.eye(p), rough**-2).fit(white)
    curved, curved_fit = Ridge(expanded, basis.prior(), rough**-2).fit(white)
    forest = None
    forest_fit = np.zeros((n, d))
    if d <= MAX_OUTPUTS:
        forest, forest_fit = grow(features, white, rng, leaf_rows=3)
    # Held-out means lean against their own row, so each column is stacked with its intercept projected out.
    fits = np.stack([straight_fit, curved_fit, forest_fit], axis=2)
    means = np.average(fits, axis=0, weights=rough**-2)
    design = ((fits - means) / rough[:, None, None]).reshape(-1, 3)
    shares = nnls(design, (white / rough[:, None]).ravel())[0].clip(0, 1.5)
    straight_share, curved_share, forest_share = shares

    coefficients = curved_share * curved
    coefficients[np.r_[:p, -1]] += straight_share * straight
    coefficients = coefficients @ shape.factor.T
    coefficients[-1] += shape.center
    model = Center(coefficients, forest if forest_share > 0 else None, forest_share * shape.factor.T)
    return model, shape.center + fits @ shares @ shape.factor.T, rough[:, None]


def fit_scale(
    features: Array, basis: RadialBasis, residuals: Array, level: float, rng: np.random.Generator
) -> tuple[Scale, Array]:
    """Return a scale model and its held-out scales."""
    n, d = residuals.shape
    output = np.arange(d) * min(d, MAX_OUTPUTS) // d
    sizes = np.abs(residuals)
    sizes = np.minimum(sizes, 2 * np.quantile(sizes, 0.98, axis=0) + 1e-9)
    mean_by_output = np.eye(output[-1] + 1)[output] / np.bincount(output)
    sizes = sizes / (sizes.mean(axis=0) + 1e-12) @ mean_by_output + SMALL
    forest, leaves = grow(features, sizes, rng, leaf_rows=3, coarse=True)
    coefficients, smooth = Ridge(basis.expand(features), basis.prior(), np.ones(n)).fit(np.log(sizes + 0.1))
    estimates = _log_estimates(leaves, smooth)
    offsets = estimates.mean(axis=0)
    terms = split_estimates((estimates - offsets)[:, output])
    prior = np.tile([0.3, 0.3, 0.2], 2)  # these sum to under 1, since each estimate is noisy
    exponents = fit_exponents(residuals, terms, prior, level, penalty=4 / n)
    return Scale(forest, coefficients, output, offsets, exponents), scales_from(terms, exponents)


def fit_correlation(features: Array, white: Array, level: float, rng: np.random.Generator) -> tuple[Correlation, Array]:
    """Return a correlation model for whitened residuals, and their held-out lengths under it."""
    n, d = white.shape
    directions = white / np.sqrt((white**2).sum(axis=1, keepdims=True) + 0.01)
    rows, columns = np.tril_indices(d)
    forest, moments = grow(features, directions[:, rows] * directions[:, columns], rng, leaf_rows=4 + 2 * d, trees=32)
    whitened = [whiten_each(_distortions(moments, strength), np.arange(n), white) for strength in STRENGTHS]
    lengths = np.linalg.norm(whitened, axis=2)
    best = int(resampled_log_sizes(np.log(lengths + 1e-6), level, rng)[0].argmin())
    return Correlation(forest, STRENGTHS[best]), lengths[best]


def log_sizes(residuals: Array, scales: Array | float, level: float) -> Array:
    """Return the log of the mean size at which regions with these scales just hold each row."""
    scales = np.broadcast_to(scales, residuals.shape)
    scaled = np.ascontiguousarray(residuals / scales)
    shape = quick_shape(scaled, level)
    typical = np.log(np.exp(np.log(scales).mean(axis=1)).mean()) + shape.log_det / residuals.shape[1]
    return np.log(shape.squared_distances(scaled) + 1e-12) / 2 + typical


def gain(before: Array, after: Array, level: float, rng: np.random.Generator) -> tuple[float, bool]:
    """Return the size after a step over the size before it, and whether that gain is clear of its noise."""
    quantiles = resampled_log_sizes(np.array([before, after]), level, rng)
    change, *resampled = quantiles[:, 1] - quantiles[:, 0]
    return float(np.exp(change)), bool(change < -LEAST_GAIN - np.std(resampled))


def evens_out(before: Array, after: Array, scales: Array) -> bool:
    """Return whether `scales` tell the hard rows from the easy ones, given `log_sizes` without and with them."""

    def losses(log_sizes: Array, log_scales: Array) -> Array:
        distances = np.exp(log_sizes) / np.exp(log_scales).mean()
        distances = np.minimum(distances, 3 * np.quantile(distances, 0.9))
        return distances / distances.mean() + np.log(distances.mean()) + log_scales

    gains = losses(before, np.zeros(len(before))) - losses(after, np.log(scales).mean(axis=1))
    return bool(gains.mean() > gains.std() / np.sqrt(len(gains)))


def _log_estimates(leaves: Array, smooth: Array) -> Array:
    return np.stack([*np.hsplit(np.log(leaves), 2), smooth], axis=2)


def _distortions(moments: Array, strength: float) -> Array:
    """Return factors of determinant 1 for matrices that are given as their lower triangles, shrunk toward a ball."""
    d = int(np.sqrt(2 * moments.shape[1]))
    rows, columns = np.tril_indices(d)
    matrices = np.empty((len(moments), d, d))
    matrices[:, rows, columns] = matrices[:, columns, rows] = moments
    matrices *= d / (np.trace(matrices, axis1=1, axis2=2)[:, None, None] + 1e-12)
    factors = np.linalg.cholesky(strength * matrices + (1 - strength) * np.eye(d))
    return factors / factor_sizes(factors)[:, None, None]
