"""How a path's steps move together if each error keeps a share of the one before: the shape to shrink toward."""

from __future__ import annotations

import numpy as np

from ....arguments import Array
from ....geometry.triangular import row_norms, whiten

SHARES = np.linspace(0, 1, 11)  # from noise to a random walk


def persistence_factor(shocks: Array, gap: int) -> Array:
    """Return the factor of the correlations of the autoregression that best explains the directions of `shocks`."""
    factors = [_factor(share, gap, shocks.shape[1]) for share in SHARES]
    losses = [
        np.log(row_norms(whiten(each, shocks)) + 1e-3).mean() + np.log(each.diagonal()).mean() for each in factors
    ]
    return factors[int(np.argmin(losses))]


def _factor(share: float, gap: int, horizon: int) -> Array:
    steps = np.arange(horizon)
    variances = np.cumsum(share ** (2 * np.arange(gap + horizon)))[gap:]
    covariance = share ** np.abs(steps[:, None] - steps) * variances[np.minimum(steps[:, None], steps)]
    return np.linalg.cholesky(covariance / np.sqrt(np.outer(variances, variances)))
