"""statsmodels' autoregressions: VAR, VECM and AutoReg."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from ...arguments import Array
from ...inputs.forecast_log import Forecasts
from .adapter import Needs
from .calls import each_origin
from .distributions import from_normal
from .forecast_variances import autoreg_variances, var_variances
from .model_input import ModelInput
from .statsmodels_results import ResultsAdapter, attributes


class VarAdapter(ResultsAdapter):
    def __init__(self, results: Any) -> None:
        super().__init__(results)
        lags = max(1, results.k_ar)
        self.needs = replace(self.needs, lookback=lags, min_history=lags)

    def _own_means(self, horizon: int, exog: Array | None) -> Any:
        return self.model.forecast(self.endog, horizon, exog_future=exog)

    def forecast(self, past: ModelInput, origins: Array, horizon: int) -> Forecasts:
        # The library's own method would restart a time trend at the training end.
        results = self.model
        steps = origins[:, None] + np.arange(horizon)
        times = steps + self._offset(past) + 1.0
        known = times[:, :, None] ** np.arange(results.k_trend)
        exog = past.exog(0, len(past.index))
        if exog is not None:
            known = np.concatenate([known, exog[steps]], axis=2)
        means = _autoregress(past.values, origins, known, np.asarray(results.params), results.k_ar)
        return from_normal(means, var_variances(results, horizon))

    def _fit(self, endog: Array, exog: Array | None) -> Any:
        return type(self.model.model)(endog, exog=exog).fit(self.model.k_ar, trend=self.model.trend)


class VecmAdapter(ResultsAdapter):
    def __init__(self, results: Any) -> None:
        super().__init__(results)
        if results.exog_coint is not None:
            raise ValueError("A VECM with exog_coint has no adapter. Wrap it in a function (history, horizon, X).")
        self.needs = replace(self.needs, lookback=results.k_ar, min_history=results.k_ar)

    def _own_means(self, horizon: int, exog: Array | None) -> Any:
        return self.model.predict(horizon, exog_fc=exog)

    def forecast(self, past: ModelInput, origins: Array, horizon: int) -> Forecasts:
        def one(origin: int) -> Array:
            # `predict` takes no history: it reads the last rows from y_all, and trends and seasons from nobs.
            moved = copy.copy(self.model)
            moved.y_all = past.values[origin - moved.k_ar : origin].T
            moved.nobs += origin - past.seen
            return moved.predict(horizon, exog_fc=past.exog(origin, origin + horizon))

        return from_normal(each_origin(one, past, origins).values, var_variances(self.model, horizon))

    def _fit(self, endog: Array, exog: Array | None) -> Any:
        model = self.model.model
        options = attributes(model, "k_ar_diff", "coint_rank", "deterministic", "seasons", "first_season")
        return type(model)(endog, exog=exog, **options).fit()


class AutoRegAdapter(ResultsAdapter):
    needs = Needs(min_history=0, rows_since_training=True)

    def forecast(self, past: ModelInput, origins: Array, horizon: int) -> Forecasts:
        endog, exog = self._all_rows(past, origins[-1], horizon)
        model = self._clone(np.r_[endog[:, 0], np.zeros(horizon)], exog)
        params = np.asarray(self.model.params)

        def one(origin: int) -> Array:
            first = origin + self._offset(past)
            return model.predict(params, first, first + horizon - 1, dynamic=True)

        return from_normal(each_origin(one, past, origins).values, autoreg_variances(self.model, horizon))

    def _fit(self, endog: Array, exog: Array | None) -> Any:
        return self._clone(endog[:, 0], exog).fit()

    def _clone(self, endog: Array, exog: Array | None) -> Any:
        model = self.model.model
        if model.deterministic is not None:
            raise ValueError("An AutoReg with its own deterministic process has no adapter. Wrap it in a function.")
        return type(model)(endog, model.ar_lags, model.trend, model.seasonal, exog, model.hold_back, model.period)


def _autoregress(values: Array, origins: Array, known: Array, coefficients: Array, order: int) -> Array:
    """Return a VAR's paths from all origins. `known` (origins, horizon, p) goes with the first p coefficients."""
    n, horizon, p = known.shape
    path = np.concatenate([values[origins[:, None] + np.arange(-order, 0)], known @ coefficients[:p]], axis=1)
    for step in range(horizon):
        newest_first = path[:, step : step + order][:, ::-1]
        path[:, step + order] += newest_first.reshape(n, order * values.shape[1]) @ coefficients[p:]
    return path[:, order:]
