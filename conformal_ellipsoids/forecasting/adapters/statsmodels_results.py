"""What the adapters of all statsmodels results share: the training rows, and refits with the same options."""

from __future__ import annotations

import inspect
import warnings
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ...arguments import Array
from ...inputs.forecast_log import Forecasts
from .adapter import Adapter, OwnForecast, Training
from .calls import ForecastError
from .independent_check import DOUBLE_ROUNDING
from .model_input import TAIL_ROWS, ModelInput

REFIT_TOLERANCE = 0.1  # of the mean error; optimisers stop at slightly different points


class ResultsAdapter(Adapter):
    """`model` is the results object, and `model.model` the statsmodels model that was fitted."""

    def __init__(self, results: Any) -> None:
        self.model = results
        endog = results.model.data.orig_endog
        self.endog = _as_columns(endog)
        self.training = Training(rows=len(self.endog), tail=self.endog[-TAIL_ROWS:])
        if isinstance(endog, pd.DataFrame | pd.Series):
            self.training = replace(self.training, end=endog.index[-1], freq=getattr(endog.index, "freq", None))
        if isinstance(endog, pd.DataFrame):
            self.training = replace(self.training, names=list(endog.columns))

        exog = self._training_exog()
        self.exog: Array | None = None
        if exog is None:
            self.needs = replace(self.needs, covariates=[])
            return
        self.exog = _as_columns(exog)
        if not isinstance(exog, np.ndarray):
            self.needs = replace(self.needs, covariates=list(pd.DataFrame(exog).columns))

    def own_forecast(self, past: ModelInput, horizon: int) -> OwnForecast:
        means = self._own_means(horizon, past.exog(past.seen, past.seen + horizon))
        n_read = self.needs.lookback or 0  # the others go on from the training rows that they keep
        return OwnForecast(Forecasts(np.reshape(means, (horizon, -1))), self.endog[len(self.endog) - n_read :])

    def _own_means(self, horizon: int, exog: Array | None) -> Any:
        if exog is None:
            return self.model.forecast(horizon)
        return self.model.forecast(horizon, exog=exog)

    def _training_exog(self) -> Any:
        return self.model.model.data.orig_exog

    def check(self, past: ModelInput, horizon: int) -> None:
        if self.endog.shape[1] != len(past.names):
            raise ValueError(
                f"The model was trained on {self.endog.shape[1]} series, but y has {len(past.names)}. Pass the "
                "same ones."
            )
        if self.exog is not None and (past.X is None or past.X.shape[1] != self.exog.shape[1]):
            raise ValueError(f"The model was trained with {self.exog.shape[1]} covariates. Pass the same ones as X.")

    def refitted(self, past: ModelInput, origin: int) -> Adapter:
        if not self._refits_alike:
            raise ForecastError(
                f"A new fit of this {type(self.model.model).__name__} to its own training rows is another model, so a "
                "refit would lose some of its options. Leave out refit_every, or refit in a function."
            )
        refit = type(self)(self._fit(past.values[:origin], past.exog(0, origin)))
        refit._refits_alike = True
        return refit

    def _fit(self, endog: Array, exog: Array | None) -> Any:
        """Return the results of the same model, with the options of the first fit, on other rows."""
        raise NotImplementedError

    @cached_property
    def _refits_alike(self) -> bool:
        """Whether a refit to the training rows gives the same fitted values. Results do not record every option."""
        with warnings.catch_warnings(action="ignore"):
            again = self._fit(self.endog, self.exog)
        n_late = max(1, min(len(again.fittedvalues), len(self.model.fittedvalues)) // 2)
        original = np.asarray(self.model.fittedvalues)[-n_late:].reshape(n_late, -1)
        refitted = np.asarray(again.fittedvalues)[-n_late:].reshape(n_late, -1)
        errors = np.nanmean(np.abs(self.endog[-n_late:] - original), axis=0)
        allowed = REFIT_TOLERANCE * errors + DOUBLE_ROUNDING * np.abs(original[-1])
        return bool((np.abs(original - refitted).mean(axis=0) <= allowed).all())

    def _all_rows(self, past: ModelInput, stop: int, horizon: int = 0) -> tuple[Array, Array | None]:
        """Return the training rows and the new ones up to `stop`, with covariates for `horizon` steps more.

        Trends and states count from the first training row, which `past` need not hold.
        """
        endog = np.concatenate([self.endog, past.values[past.seen : stop]])
        new_exog = past.exog(past.seen, stop + horizon)
        if self.exog is None or new_exog is None:
            return endog, None
        return endog, np.concatenate([self.exog, new_exog])

    def _offset(self, past: ModelInput) -> int:
        """Return what to add to a position in `past` to count it from the first training row."""
        return len(self.endog) - past.seen


def quiet_options(model: Any) -> dict[str, bool]:
    """Return the arguments that keep the model's `fit` from printing."""
    if "disp" in inspect.signature(model.fit).parameters:
        return {"disp": False}
    return {}


def fixed_parameters(results: Any, model: Any) -> dict[str, float]:
    """Return the parameters that the first fit held fixed, by their names in a clone, which knows no column names."""
    names = [name.removesuffix(" (fixed)") for name in results.param_names]
    values = np.asarray(results.params)
    return {model.param_names[names.index(name)]: values[names.index(name)] for name in results.fixed_params}


def attributes(source: Any, *names: str) -> dict[str, Any]:
    """Return these attributes, as the arguments for another model like it."""
    return {name: getattr(source, name) for name in names}


def _as_columns(values: Any) -> Array:
    return np.asarray(values, dtype=float).reshape(len(values), -1)
