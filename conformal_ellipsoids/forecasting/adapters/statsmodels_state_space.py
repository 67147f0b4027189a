"""statsmodels' state-space models, such as SARIMAX. One pass of the Kalman filter serves all origins."""

from __future__ import annotations

import warnings
from contextlib import nullcontext, suppress
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ...arguments import Array
from ...inputs.forecast_log import Forecasts
from .adapter import Needs
from .distributions import from_normal
from .forecast_variances import state_space_variances
from .model_input import ModelInput
from .statsmodels_results import ResultsAdapter, fixed_parameters, quiet_options

# A method for new rows is sound if, fed this many steps of the model's own forecast, it goes on with as many more.
FED_ROWS = 2
RELATIVE_TOLERANCE = 1e-4  # a filter that starts again from its last state keeps about this many digits
ABSOLUTE_TOLERANCE = 1e-6  # of the largest training value, for forecasts near 0


class StateSpaceAdapter(ResultsAdapter):
    needs = Needs(min_history=0, rows_since_training=True)

    def __init__(self, results: Any) -> None:
        if getattr(results.model, "simple_differencing", False):
            raise ValueError(
                "With simple_differencing=True the model forecasts differences. Fit it without that option."
            )
        super().__init__(results)

    def _training_exog(self) -> Any:
        """ARIMA keeps its trend among the covariates, ahead of the user's own."""
        model = self.model.model
        exog = model.data.orig_exog
        n_trend = getattr(getattr(model, "_spec_arima", None), "k_trend", 0)
        if exog is None or not n_trend:
            return exog
        if exog.shape[1] == n_trend:
            return None
        if isinstance(exog, pd.DataFrame):
            return exog.iloc[:, n_trend:]
        return exog[:, n_trend:]

    def forecast(self, past: ModelInput, origins: Array, horizon: int) -> Forecasts:
        endog, exog = self._all_rows(past, origins[-1], horizon)
        unknown = np.full((horizon, endog.shape[1]), np.nan)
        model = self._clone(np.concatenate([endog, unknown]), exog)
        system = model.filter(np.asarray(self.model.params), return_ssm=True)
        times = origins + self._offset(past)
        states = system.predicted_state[:, times]
        means = []
        for lead in range(horizon):
            means.append(_affine(system.design, system.obs_intercept, states, times + lead).T)
            states = _affine(system.transition, system.state_intercept, states, times + lead)
        # A scale that is concentrated out of the likelihood has just been estimated again, on later rows too.
        variances = state_space_variances(system, times, horizon) * self.model.scale / system.scale
        return from_normal(np.stack(means, axis=1), variances)

    def plain_forecast(self, past: ModelInput, horizon: int) -> Array | Forecasts:
        method = self._method_for_new_rows
        if method is None:
            return super().plain_forecast(past, horizon)
        origin = len(past.values)
        results = self.model
        if origin > past.seen:
            results = self._with_rows(method, past.values[past.seen :], past.exog(past.seen, origin))
        known = past.exog(origin, origin + horizon)
        means = np.reshape(results.forecast(horizon, exog=known), (1, horizon, -1))
        return from_normal(means, np.reshape(results.get_forecast(horizon, exog=known).se_mean, means.shape) ** 2)

    @cached_property
    def _method_for_new_rows(self) -> str | None:
        """The first of the library's methods for new rows that is sound for this model, if either is."""
        for method in ("append", "extend"):
            with suppress(Exception), warnings.catch_warnings(action="ignore"):
                if self._continues_own_forecast(method):
                    return method
        return None

    def _continues_own_forecast(self, method: str) -> bool:
        n_steps = 2 * FED_ROWS
        exog = fed_exog = later_exog = None
        if self.exog is not None:
            exog = np.resize(self.exog[-n_steps:], (n_steps, self.exog.shape[1]))
            fed_exog, later_exog = np.split(exog, 2)
        own = np.reshape(self.model.forecast(n_steps, exog=exog), (n_steps, -1))
        found = self._with_rows(method, own[:FED_ROWS], fed_exog).forecast(FED_ROWS, exog=later_exog)
        slack = ABSOLUTE_TOLERANCE * np.nanmax(np.abs(self.endog))
        return np.allclose(np.reshape(found, (FED_ROWS, -1)), own[FED_ROWS:], rtol=RELATIVE_TOLERANCE, atol=slack)

    def _with_rows(self, method: str, rows: Array, exog: Array | None) -> Any:
        if rows.shape[1] == 1:
            rows = rows[:, 0]
        with warnings.catch_warnings(action="ignore"):
            return getattr(self.model, method)(rows, exog=exog)

    def _fit(self, endog: Array, exog: Array | None) -> Any:
        model = self._clone(endog, exog)
        params = np.asarray(self.model.params)
        fixed = fixed_parameters(self.model, model)
        with model.fix_params(fixed) if fixed else nullcontext():
            return model.fit(start_params=params, includes_fixed=True, **quiet_options(model))

    def _clone(self, endog: Array, exog: Array | None) -> Any:
        if exog is None:
            return self.model.model.clone(endog)
        return self.model.model.clone(endog, exog=exog)


def _affine(matrix: Array, intercept: Array, states: Array, times: Array) -> Array:
    """Return matrix @ state + intercept for each column of `states`. Either may vary in time, along its last axis."""
    if intercept.shape[1] > 1:
        intercept = intercept[:, times]
    if matrix.shape[2] == 1:
        return matrix[:, :, 0] @ states + intercept
    return np.einsum("ijn,jn->in", matrix[:, :, times], states) + intercept
