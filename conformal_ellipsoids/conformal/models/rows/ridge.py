"""Kernel ridge regression, with exact leave-one-out predictions. It is the smooth counterpart of a forest."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ....arguments import Array

N_LANDMARKS = 256  # a fit costs their square, for each row
LINEAR_SCALE = 0.05  # beside bumps, whose values are at most 1
PENALTIES = np.logspace(-6, 2, 17)  # that are tried, two to a power of ten


@dataclass(frozen=True, eq=False)
class RadialBasis:
    """The features themselves, and a Gaussian bump at each landmark."""

    landmarks: Array  # (m, p)
    width: float

    @classmethod
    def fit(cls, features: Array, rng: np.random.Generator) -> RadialBasis:
        landmarks = features[rng.choice(len(features), min(len(features), N_LANDMARKS), replace=False)]
        squares = cls(landmarks, 1.0)._squares(landmarks)
        apart = squares[squares > 1e-9]
        if not apart.size:
            return cls(landmarks, 1.0)
        return cls(landmarks, 2 * float(np.median(apart)))  # the median heuristic

    def expand(self, features: Array) -> Array:
        return np.hstack([features, np.exp(self._squares(features) / -self.width)])

    def prior(self) -> Array:
        """Return the map of expanded features under which a plain ridge penalty is the kernel's (Nyström)."""
        m, p = self.landmarks.shape
        eigenvalues, vectors = np.linalg.eigh(np.exp(self._squares(self.landmarks) / -self.width))
        bumps = (vectors / np.sqrt(np.abs(eigenvalues) + 1e-300))[:, eigenvalues > 1e-8 * eigenvalues[-1]]
        return np.block([[LINEAR_SCALE * np.eye(p), np.zeros((p, bumps.shape[1]))], [np.zeros((m, p)), bumps]])

    def _squares(self, features: Array) -> Array:
        return (features**2).sum(axis=1)[:, None] + (self.landmarks**2).sum(axis=1) - 2 * features @ self.landmarks.T


class Ridge:
    """One weighted design, factorised once and then fitted to any targets."""

    def __init__(self, design: Array, prior: Array, weights: Array) -> None:
        self.weights = weights / weights.mean()
        self.mean = self.weights @ design / len(design)
        self.roots = np.sqrt(self.weights)[:, None]
        scaled = (design - self.mean) @ prior * self.roots
        eigenvalues, vectors = np.linalg.eigh(scaled.T @ scaled)
        strong = eigenvalues > 1e-12 * max(eigenvalues[-1], 1e-100)
        self.eigenvalues = eigenvalues[strong]
        self.scores = scaled @ vectors[:, strong]
        self.back = prior @ vectors[:, strong]

    def fit(self, targets: Array) -> tuple[Array, Array]:
        """Return coefficients (columns + 1, outputs), the intercept last, and leave-one-out predictions."""
        n = len(targets)
        level = self.weights @ targets / n
        centred = (targets - level) * self.roots
        moments = self.scores.T @ centred
        inverses = 1 / (self.eigenvalues + n * PENALTIES[:, None])
        # A leave-one-out error is the fitted one over 1 − leverage.
        slack = np.maximum(1 - inverses @ (self.scores**2).T - self.weights / n, 1e-9)

        def errors(k: int) -> Array:
            return (centred - self.scores @ (inverses[k, :, None] * moments)) / slack[k, :, None]

        losses = np.array([np.abs(errors(k)).mean(axis=0) for k in range(len(PENALTIES))]) + 1e-12
        losses /= losses.min(axis=0)
        # Each output picks its penalty half by its own loss and half by everyone's.
        chosen = (losses + losses.mean(axis=1, keepdims=True)).argmin(axis=0)
        left_out = np.empty(targets.shape)
        for k in np.unique(chosen):
            left_out[:, chosen == k] = (targets - errors(k) / self.roots)[:, chosen == k]
        slopes = self.back @ (inverses[chosen].T * moments)
        return np.vstack([slopes, level - self.mean @ slopes]), left_out


def linear(design: Array, coefficients: Array) -> Array:
    """Apply coefficients whose last row is the intercept."""
    return design @ coefficients[:-1] + coefficients[-1]
