"""statsmodels' exponential smoothing: ETS and Holt-Winters."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ...arguments import Array
from ...inputs.forecast_log import Forecasts
from .adapter import Needs
from .calls import each_origin
from .distributions import from_normal, from_samples
from .model_input import ModelInput
from .statsmodels_results import ResultsAdapter, attributes, fixed_parameters

ETS_PARTS = ("level", "trend", "seasonal")
ADDITIVE_ETS = ("ANN", "AAN", "AAdN", "ANA", "AAA", "AAdA")  # those whose forecasts are Gaussian
ETS_PATHS = 1000  # simulated for the others, as many as statsmodels takes


class EtsAdapter(ResultsAdapter):
    needs = Needs(min_history=0, rows_since_training=True)

    def forecast(self, past: ModelInput, origins: Array, horizon: int) -> Forecasts:
        smoothed = self._smoothed(past, origins[-1], horizon)
        offset = self._offset(past)

        def mean(origin: int) -> Array:
            return smoothed.predict(origin + offset, origin + offset + horizon - 1, dynamic=True)

        means = each_origin(mean, past, origins).values
        # The errors' size is that of the training rows: the smoothed model's has seen the later ones.
        if self.model.model.short_name in ADDITIVE_ETS:
            variances = self.model.mse * self.model._relative_forecast_variance(np.arange(1, horizon + 1))
            return from_normal(means, variances[:, None])
        errors = np.sqrt(self.model.mse) * np.random.default_rng(0).normal(size=(horizon, ETS_PATHS))

        def simulated(origin: int) -> Forecasts:
            paths = smoothed.simulate(horizon, anchor=origin + offset - 1, repetitions=ETS_PATHS, random_errors=errors)
            return from_samples(np.reshape(paths, errors.shape), axis=1)

        return each_origin(simulated, past, origins)._replace(values=means)

    def _smoothed(self, past: ModelInput, stop: int, horizon: int) -> Any:
        """Return the results of the fitted parameters on all rows up to `stop`."""
        endog, _ = self._all_rows(past, stop)
        # Dynamic predictions ignore the rows from their start on, so the padding is never read.
        padded = np.pad(endog[:, 0], (0, horizon), mode="edge")
        initial = {}
        if self.model.model.initialization_method != "estimated":  # the initial states are then no parameters
            initial = self._initial_states() | {"initialization_method": "known"}
        return self._clone(padded, **initial).smooth(np.asarray(self.model.params))

    def _initial_states(self) -> dict[str, Any]:
        return {f"initial_{part}": getattr(self.model.model, f"initial_{part}", None) for part in ETS_PARTS}

    def _fit(self, endog: Array, exog: Array | None) -> Any:
        original = self.model.model
        initial = attributes(original, "initialization_method")
        if original.initialization_method == "known":
            initial |= self._initial_states()
        model = self._clone(endog[:, 0], **initial)
        model.bounds = dict(original.bounds)
        fixed = fixed_parameters(self.model, model)
        if fixed:
            return model.fit_constrained(fixed, disp=False)
        return model.fit(disp=False)

    def _clone(self, endog: Array, **initial: Any) -> Any:
        model = self.model.model
        options = attributes(model, "error", "trend", "damped_trend", "seasonal", "seasonal_periods")
        return type(model)(pd.Series(endog), **options, **initial)


class HoltWintersAdapter(ResultsAdapter):
    refusal = "Holt-Winters results cannot take new rows (statsmodels' ETSModel can)"

    def _fit(self, endog: Array, exog: Array | None) -> Any:
        from statsmodels.tsa.holtwinters import ExponentialSmoothing

        original = self.model.model
        params = self.model.params
        options = attributes(original, "trend", "damped_trend", "seasonal")
        options["seasonal_periods"] = original.seasonal_periods or None
        options["use_boxcox"] = params["use_boxcox"]
        options["initialization_method"] = original._initialization_method
        if original._initialization_method == "known":
            options |= {f"initial_{part}": getattr(original, f"_initial_{part}") for part in ETS_PARTS}
        model = ExponentialSmoothing(endog[:, 0], bounds=original._bounds or None, **options)
        is_optimized = self.model.params_formatted["optimized"].astype(bool)
        fixed = {name: params[name] for name in is_optimized.index[~is_optimized] if "initial" not in name}
        return model.fit(optimized=bool(is_optimized.any()), remove_bias=params["remove_bias"], **fixed)
