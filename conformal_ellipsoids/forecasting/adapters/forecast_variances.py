"""The variances behind statsmodels' prediction intervals, for all origins at once. The parameters count as known."""

from __future__ import annotations

from typing import Any

import numpy as np
from statsmodels.tsa.arima_process import arma2ma

from ...arguments import Array


def var_variances(results: Any, horizon: int) -> Array:
    """Return a VAR's or a VECM's forecast variances (horizon, k), from its moving-average form."""
    responses = results.ma_rep(horizon)[:horizon]
    return np.asarray(_variances(responses, np.asarray(results.sigma_u)).cumsum(axis=0))


def autoreg_variances(results: Any, horizon: int) -> Array:
    """Return an autoregression's forecast variances (horizon, 1)."""
    responses = arma2ma(results._lag_repr(), np.ones(1), lags=horizon)
    return np.asarray(results.sigma2 * np.cumsum(responses**2)[:, None])


def state_space_variances(system: Any, times: Array, horizon: int) -> Array:
    """Return the variances (times, horizon, k) of the forecasts that start at these rows of a Kalman filter's output.

    Each is the state's uncertainty at the origin, carried forward, plus the shocks since, plus the observation noise.
    """

    def at(matrices: Array, lead: int) -> Array:
        """A matrix that does not vary in time is held once, which spares the products for each origin."""
        return np.moveaxis(matrices if matrices.shape[2] == 1 else matrices[:, :, times + lead], 2, 0)

    at_origin = at(system.predicted_state_cov, 0)
    carried = np.eye(system.k_states)
    shocks = np.zeros_like(carried)
    variances = []
    for lead in range(horizon):
        design = at(system.design, lead)
        noise = at(system.obs_cov, lead).diagonal(axis1=1, axis2=2)
        variances.append(_variances(design @ carried, at_origin) + _variances(design, shocks) + noise)
        transition = at(system.transition, lead)
        carried = transition @ carried
        shocks = _covariance(transition, shocks) + _covariance(at(system.selection, lead), at(system.state_cov, lead))
    return np.stack(variances, axis=1)


def _covariance(loadings: Array, covariance: Array) -> Array:
    return np.asarray(loadings @ covariance @ loadings.swapaxes(-1, -2))


def _variances(loadings: Array, covariance: Array) -> Array:
    """Return the diagonal of `_covariance`."""
    return np.asarray((loadings @ covariance * loadings).sum(axis=-1))
