"""statsmodels results: VAR, VECM, state-space models, ETS, Holt-Winters and AutoReg."""

from __future__ import annotations

import copy
import inspect
import warnings
from contextlib import nullcontext, suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ...arguments import Array
from ...inputs.forecast_log import Forecasts
from .adapter import Adapter, Needs, OwnForecast, Training
from .calls import ForecastError, each_origin
from .distributions import from_normal, from_samples
from .forecast_variances import autoreg_variances, state_space_variances, var_variances
from .model_input import TAIL_ROWS, ModelInput

REFIT_TOLERANCE = 0.1  # of the mean error; optimisers stop at slightly different points
ETS_PARTS = ("level", "trend", "seasonal")
ADDITIVE_ETS = ("ANN", "AAN", "AAdN", "ANA", "AAA", "AAdA")  # those whose forecasts are Gaussian
ETS_PATHS = 1000  # simulated for the others, as many as statsmodels takes


def adapt(results: Any) -> Adapter:
    is_fitted = hasattr(results, "params") or hasattr(results, "y_all")
    model = results.model if is_fitted else results
    kinds = {base.__name__ for base in type(model).__mro__}
    if "DynamicFactorMQ" not in kinds and "ARDL" not in kinds:
        for kind, adapter in ADAPTERS.items():
            if kind in kinds:  # an unfitted model holds its rows, so it counts as fitted on them with its defaults
                return adapter(results if is_fitted else model.fit(**_quietly(model)))
    raise ValueError(
        f"There is no adapter for statsmodels' {type(model).__name__}. Wrap it in a function "
        "(history, horizon) -> (horizon, k)."
    )


def _quietly(model: Any) -> dict[str, bool]:
    return {"disp": False} if "disp" in inspect.signature(model.fit).parameters else {}


def _autoregress(values: Array, origins: Array, known: Array, coefficients: Array, order: int) -> Array:
    """Return a VAR's paths from all origins. `known` (origins, horizon, p) goes with the first p coefficients."""
    n, horizon, p = known.shape
    path = np.concatenate([values[origins[:, None] + np.arange(-order, 0)], known @ coefficients[:p]], axis=1)
    for step in range(horizon):
        newest_first = path[:, step : step + order][:, ::-1]
        path[:, step + order] += newest_first.reshape(n, order * values.shape[1]) @ coefficients[p:]
    return path[:, order:]


class _Results(Adapter):
    def __init__(self, results: Any) -> None:
        data = results.model.data
        self.model, self.endog = results, np.asarray(data.orig_endog, dtype=float).reshape(len(data.orig_endog), -1)
        labelled = isinstance(data.orig_endog, pd.DataFrame | pd.Series)
        self.training = Training(rows=len(self.endog), tail=self.endog[-TAIL_ROWS:])
        if labelled:
            index = data.orig_endog.index
            self.training = replace(self.training, end=index[-1], freq=getattr(index, "freq", None))
        if isinstance(data.orig_endog, pd.DataFrame):
            self.training = replace(self.training, names=list(data.orig_endog.columns))
        exog = self._training_exog()
        self.exog = None if exog is None else np.asarray(exog, dtype=float).reshape(len(exog), -1)
        if exog is None:
            self.needs = replace(self.needs, covariates=[])
        elif not isinstance(exog, np.ndarray):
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
        """Results do not record every option of `fit`, so try whether those that they do are enough."""
        with warnings.catch_warnings(action="ignore"):
            again = self._fit(self.endog, self.exog)
        late = max(1, min(len(again.fittedvalues), len(self.model.fittedvalues)) // 2)
        first, second = (np.asarray(each.fittedvalues)[-late:].reshape(late, -1) for each in (self.model, again))
        errors = np.nanmean(np.abs(self.endog[-late:] - first), axis=0)
        return bool((np.abs(first - second).mean(axis=0) <= REFIT_TOLERANCE * errors + 1e-9 * np.abs(first[-1])).all())

    def whole(self, past: ModelInput, stop: int, horizon: int = 0) -> tuple[Array, Array | None]:
        """Return the training rows and the new ones up to `stop`. Trends and states count from the first of them."""
        endog, exog = np.concatenate([self.endog, past.values[past.seen : stop]]), past.exog(past.seen, stop + horizon)
        return endog, None if self.exog is None or exog is None else np.concatenate([self.exog, exog])


class _Var(_Results):
    def __init__(self, results: Any) -> None:
        super().__init__(results)
        lags = max(1, results.k_ar)
        self.needs = replace(self.needs, lookback=lags, min_history=lags)

    def _own_means(self, horizon: int, exog: Array | None) -> Any:
        return self.model.forecast(self.endog, horizon, exog_future=exog)

    def forecast(self, past: ModelInput, origins: Array, horizon: int) -> Forecasts:
        # The library's own method would restart a time trend at the training end.
        fit, steps = self.model, origins[:, None] + np.arange(horizon)
        trend = (steps - past.seen + len(self.endog) + 1.0)[:, :, None] ** np.arange(fit.k_trend)
        exog = past.exog(0, len(past.index))
        known = trend if exog is None else np.concatenate([trend, exog[steps]], axis=2)
        means = _autoregress(past.values, origins, known, np.asarray(fit.params), fit.k_ar)
        return from_normal(means, var_variances(fit, horizon))

    def _fit(self, endog: Array, exog: Array | None) -> Any:
        return type(self.model.model)(endog, exog=exog).fit(self.model.k_ar, trend=self.model.trend)


class _Vecm(_Results):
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
            moved.y_all, moved.nobs = past.values[origin - moved.k_ar : origin].T, moved.nobs + origin - past.seen
            return moved.predict(horizon, exog_fc=past.exog(origin, origin + horizon))

        return from_normal(each_origin(one, past, origins).values, var_variances(self.model, horizon))

    def _fit(self, endog: Array, exog: Array | None) -> Any:
        model, kept = self.model.model, ("k_ar_diff", "coint_rank", "deterministic", "seasons", "first_season")
        return type(model)(endog, exog=exog, **{name: getattr(model, name) for name in kept}).fit()


class _StateSpace(_Results):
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
        exog, n_trend = model.data.orig_exog, getattr(getattr(model, "_spec_arima", None), "k_trend", 0)
        if exog is None or not n_trend:
            return exog
        own = exog.iloc[:, n_trend:] if isinstance(exog, pd.DataFrame) else exog[:, n_trend:]
        return own if own.shape[1] else None

    def forecast(self, past: ModelInput, origins: Array, horizon: int) -> Forecasts:
        endog, exog = self.whole(past, origins[-1], horizon)
        unknown = np.full((horizon, endog.shape[1]), np.nan)
        system = self._clone(np.concatenate([endog, unknown]), exog).filter(
            np.asarray(self.model.params), return_ssm=True
        )
        times, path = origins - past.seen + len(self.endog), []

        def step(matrix: Array, intercept: Array, state: Array, when: Array) -> Array:
            moved = (
                matrix[:, :, 0] @ state if matrix.shape[2] == 1 else np.einsum("ijn,jn->in", matrix[:, :, when], state)
            )
            return moved + (intercept if intercept.shape[1] == 1 else intercept[:, when])

        state = system.predicted_state[:, times]
        for lead in range(horizon):
            path.append(step(system.design, system.obs_intercept, state, times + lead).T)
            state = step(system.transition, system.state_intercept, state, times + lead)
        # A scale that is concentrated out of the likelihood has just been estimated again, on later rows too.
        variances = state_space_variances(system, times, horizon) * self.model.scale / system.scale
        return from_normal(np.stack(path, axis=1), variances)

    def plain_forecast(self, past: ModelInput, horizon: int) -> Array | Forecasts:
        origin, results = len(past.values), self.model
        if (route := self._method_for_new_rows) is None:
            return super().plain_forecast(past, horizon)
        if origin > past.seen:
            results = self._taking(route, past.values[past.seen :], past.exog(past.seen, origin))
        known = past.exog(origin, origin + horizon)
        means = np.reshape(results.forecast(horizon, exog=known), (1, horizon, -1))
        return from_normal(means, np.reshape(results.get_forecast(horizon, exog=known).se_mean, means.shape) ** 2)

    @cached_property
    def _method_for_new_rows(self) -> str | None:
        """Which of the library's methods for new rows, fed the model's own forecast, goes on with it. Both can fail."""
        known = None if self.exog is None else np.resize(self.exog[-4:], (4, self.exog.shape[1]))
        early, late = (None, None) if known is None else (known[:2], known[2:])
        for route in ("append", "extend"):
            with suppress(Exception), warnings.catch_warnings(action="ignore"):
                own = np.reshape(self.model.forecast(4, exog=known), (4, -1))
                if self._is_close(
                    np.reshape(self._taking(route, own[:2], early).forecast(2, exog=late), (2, -1)), own[2:]
                ):
                    return route
        return None

    def _taking(self, route: str, rows: Array, exog: Array | None) -> Any:
        with warnings.catch_warnings(action="ignore"):
            return getattr(self.model, route)(rows[:, 0] if rows.shape[1] == 1 else rows, exog=exog)

    def _is_close(self, found: Array, wanted: Array) -> bool:
        return np.allclose(found, wanted, rtol=1e-4, atol=1e-6 * np.nanmax(np.abs(self.endog)))

    def _fit(self, endog: Array, exog: Array | None) -> Any:
        model = self._clone(endog, exog)
        params, fixed = np.asarray(self.model.params), _fixed_parameters(self.model, model)
        with model.fix_params(fixed) if fixed else nullcontext():
            return model.fit(start_params=params, includes_fixed=True, **_quietly(model))

    def _clone(self, endog: Array, exog: Array | None) -> Any:
        return self.model.model.clone(endog, **({} if exog is None else {"exog": exog}))


class _Ets(_Results):
    needs = Needs(min_history=0, rows_since_training=True)

    def forecast(self, past: ModelInput, origins: Array, horizon: int) -> Forecasts:
        model, endog = self.model.model, self.whole(past, origins[-1])[0][:, 0]
        initial = {}
        if model.initialization_method != "estimated":  # the initial states are then no parameters
            initial = {f"initial_{part}": getattr(model, f"initial_{part}", None) for part in ETS_PARTS}
            initial["initialization_method"] = "known"
        # Dynamic predictions ignore the rows from their start on, so the padding is never read.
        smoothed = self._clone(np.r_[endog, np.full(horizon, endog[-1])], **initial).smooth(
            np.asarray(self.model.params)
        )
        shift = len(self.endog) - past.seen
        means = each_origin(lambda t: smoothed.predict(t + shift, t + shift + horizon - 1, dynamic=True), past, origins)
        # The errors' size is that of the training rows: the smoothed model's has seen the later ones.
        if model.short_name in ADDITIVE_ETS:
            variances = self.model.mse * self.model._relative_forecast_variance(np.arange(1, horizon + 1))
            return from_normal(means.values, variances[:, None])
        errors = np.sqrt(self.model.mse) * np.random.default_rng(0).normal(size=(horizon, ETS_PATHS))

        def simulated(origin: int) -> Forecasts:
            paths = smoothed.simulate(horizon, anchor=origin + shift - 1, repetitions=ETS_PATHS, random_errors=errors)
            return from_samples(np.reshape(paths, errors.shape), axis=1)

        return each_origin(simulated, past, origins)._replace(values=means.values)

    def _fit(self, endog: Array, exog: Array | None) -> Any:
        first, start = self.model.model, {}
        if first.initialization_method == "known":
            start = {f"initial_{part}": getattr(first, f"initial_{part}", None) for part in ETS_PARTS}
        model = self._clone(endog[:, 0], initialization_method=first.initialization_method, **start)
        model.bounds = dict(first.bounds)
        fixed = _fixed_parameters(self.model, model)
        return model.fit_constrained(fixed, disp=False) if fixed else model.fit(disp=False)

    def _clone(self, endog: Array, **initial: Any) -> Any:
        model = self.model.model
        options = {
            name: getattr(model, name) for name in ("error", "trend", "damped_trend", "seasonal", "seasonal_periods")
        }
        return type(model)(pd.Series(endog), **options, **initial)


class _HoltWinters(_Results):
    refusal = "Holt-Winters results cannot take new rows (statsmodels' ETSModel can)"

    def _fit(self, endog: Array, exog: Array | None) -> Any:
        from statsmodels.tsa.holtwinters import ExponentialSmoothing

        first, params, table = self.model.model, self.model.params, self.model.params_formatted
        options = {name: getattr(first, name) for name in ("trend", "damped_trend", "seasonal")}
        options |= {"seasonal_periods": first.seasonal_periods or None, "use_boxcox": params["use_boxcox"]}
        options["initialization_method"] = first._initialization_method
        if first._initialization_method == "known":
            options |= {f"initial_{part}": getattr(first, f"_initial_{part}") for part in ETS_PARTS}
        model = ExponentialSmoothing(endog[:, 0], bounds=first._bounds or None, **options)
        fixed = {name: params[name] for name in table.index[~table["optimized"].astype(bool)] if "initial" not in name}
        return model.fit(optimized=bool(table["optimized"].any()), remove_bias=params["remove_bias"], **fixed)


class _AutoReg(_Results):
    needs = Needs(min_history=0, rows_since_training=True)

    def forecast(self, past: ModelInput, origins: Array, horizon: int) -> Forecasts:
        endog, exog = self.whole(past, origins[-1], horizon)
        model, shift = self._clone(np.r_[endog[:, 0], np.zeros(horizon)], exog), len(self.endog) - past.seen
        params = np.asarray(self.model.params)
        means = each_origin(
            lambda t: model.predict(params, t + shift, t + shift + horizon - 1, dynamic=True), past, origins
        )
        return from_normal(means.values, autoreg_variances(self.model, horizon))

    def _fit(self, endog: Array, exog: Array | None) -> Any:
        return self._clone(endog[:, 0], exog).fit()

    def _clone(self, endog: Array, exog: Array | None) -> Any:
        model = self.model.model
        if model.deterministic is not None:
            raise ValueError("An AutoReg with its own deterministic process has no adapter. Wrap it in a function.")
        return type(model)(endog, model.ar_lags, model.trend, model.seasonal, exog, model.hold_back, model.period)


def _fixed_parameters(results: Any, model: Any) -> dict[str, float]:
    """Return the parameters that the first fit held fixed, by their names in a clone, which knows no column names."""
    names = [name.removesuffix(" (fixed)") for name in results.param_names]
    values = np.asarray(results.params)
    return {model.param_names[names.index(name)]: values[names.index(name)] for name in results.fixed_params}


ADAPTERS = {
    "VAR": _Var,
    "VECM": _Vecm,
    "MLEModel": _StateSpace,
    "ETSModel": _Ets,
    "ExponentialSmoothing": _HoltWinters,
    "AutoReg": _AutoReg,
}
