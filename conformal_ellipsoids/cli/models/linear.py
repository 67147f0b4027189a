"""The built-in models that are linear in some lags: all but Theta."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...arguments import Array
from ...forecasting.adapters.adapter import Adapter, Needs, Route, Training
from ...forecasting.adapters.model_input import ModelInput
from ...geometry.span import FLAT_WIDTH, find_span

MAX_COEFFICIENTS = 400  # of one equation, so that a fit stays quick
ORDERS = (1, 2, 3, 4, 6, 8, 12)  # long orders differ little, so only some are tried
ROWS_A_COEFFICIENT = 5  # with fewer, least squares fits mostly noise
STEPS_IN_A_DAY = (24, 48, 96)  # seasons that have a week above them


class Equations(NamedTuple):
    """The values of k series are `intercept` (k,) plus those at each of `lags` times its `slopes` (lags, k, k)."""

    lags: Array  # may repeat
    intercept: Array
    slopes: Array


def training_rows_needed(k: int) -> int:
    """Return the fewest rows that fit one lag of k series, with some left to estimate the errors."""
    return 2 * k + 8


class LinearModel(Adapter):
    """One linear model for each series, by least squares on the lags with the lowest Hannan-Quinn criterion.

    statsmodels' VAR refuses a single series, constants and exact totals. Here those follow from the other series.
    """

    route = Route.PLAIN

    def __init__(self, models: list[str], rows: Array, season: int | None) -> None:
        self.model = self
        self.models = models
        self.season = season
        self.training = Training(rows=len(rows))
        self.span = find_span(rows, thin=FLAT_WIDTH)
        free = rows[:, self.span.free]
        self.mean = free.mean(axis=0)
        self.units = free.std(axis=0)
        self.intercept, self.slopes = _fit_each(np.array(models)[self.span.free], self._standardised(rows), season)
        self.needs = Needs(lookback=max(self.slopes), min_history=max(self.slopes))

    def forecast(self, past: ModelInput, origins: Array, horizon: int) -> Array:
        return self.paths(past.values, origins, horizon)

    def refitted(self, past: ModelInput, origin: int) -> Adapter:
        return LinearModel(self.models, past.values[:origin], self.season)

    def paths(self, values: Array, origins: Array, horizon: int) -> Array:
        """Return the forecasts (origins, horizon, k), each from the rows of `values` before its origin."""
        standard = self._standardised(values)
        paths = np.tile(self.intercept, (len(origins), horizon, 1))
        for step in range(horizon):
            for lag, slopes in self.slopes.items():
                if lag <= step:
                    paths[:, step] += paths[:, step - lag] @ slopes
                else:
                    paths[:, step] += standard[origins + step - lag] @ slopes
        return self.span.embed_points(self.mean + self.units * paths)

    def _standardised(self, values: Array) -> Array:
        return (values[:, self.span.free] - self.mean) / self.units


def _fit_each(models: Array, values: Array, season: int | None) -> tuple[Array, dict[int, Array]]:
    """Return the intercept (k,) and the slopes (k, k) by lag, where each series follows its own one of `models`."""
    k = len(models)
    intercept = np.zeros(k)
    slopes = {1: np.zeros((k, k))}
    for model in np.unique(models):
        equations = _fit_model(model, values, season)
        intercept += equations.intercept * (models == model)
        for lag, matrix in zip(equations.lags.tolist(), equations.slopes, strict=True):
            slopes[lag] = slopes.get(lag, 0) + matrix * (models == model)
    return intercept, slopes


def _fit_model(model: str, values: Array, season: int | None) -> Equations:
    """Return one model's equations for all the series, which are standardised."""
    k = values.shape[1]
    identity = np.eye(k)[None]
    if model == "naive":
        return Equations(np.array([1]), np.zeros(k), identity)
    if model == "mean":
        return Equations(np.array([1]), np.zeros(k), np.zeros_like(identity))
    if model == "seasonal":
        return Equations(np.array([season]), np.zeros(k), identity)
    if model == "changes":
        lags, intercept, slopes = _best_fit(np.diff(values, axis=0), season, is_vector=False)
        return Equations(np.r_[1, lags, lags + 1], intercept, np.concatenate([identity, slopes, -slopes]))
    return _best_fit(values, season, is_vector=model == "var")


def _best_fit(values: Array, season: int | None, is_vector: bool) -> Equations:
    """Return the autoregression with the lowest criterion. With `is_vector`, each series reads the others' lags."""
    n_inputs = values.shape[1] if is_vector else 1
    candidates = [lags for lags in _lag_sets(season) if _can_fit(lags, n_inputs, len(values))]
    longest = max(lags[-1] for lags in candidates)  # every candidate is judged on the same rows
    best = min(candidates, key=lambda lags: _fit(values[longest - lags[-1] :], lags, is_vector)[1])
    return _fit(values, best, is_vector)[0]


def _lag_sets(season: int | None) -> list[Array]:
    """Return the lags of each order, alone and with those around the seasonal periods."""
    cycles: list[list[int]] = [[]]
    if season is not None:
        cycles.append([season])
    if season in STEPS_IN_A_DAY:
        cycles.append([season, 7 * season])
    return [
        np.unique([*range(1, order + 1), *periods, *(period + 1 for period in periods)])
        for order in ORDERS
        for periods in cycles
    ]


def _can_fit(lags: Array, n_inputs: int, n_rows: int) -> bool:
    most_coefficients = min(MAX_COEFFICIENTS, (n_rows - 2 * lags[-1]) / ROWS_A_COEFFICIENT)
    return len(lags) == 1 or n_inputs * len(lags) <= most_coefficients


def _fit(values: Array, lags: Array, is_vector: bool) -> tuple[Equations, float]:
    """Return the least-squares equations, and their Hannan-Quinn criterion."""
    later = values[lags[-1] :]
    n, k = later.shape
    lagged = np.stack([values[lags[-1] - lag : -lag] for lag in lags], axis=1)
    intercept = np.zeros(k)
    slopes = np.zeros((len(lags), k, k))
    blocks = np.arange(k)[None] if is_vector else np.arange(k)[:, None]  # of series that read each other
    for block in blocks:
        design = np.column_stack([np.ones(n), lagged[:, :, block].reshape(n, -1)])
        coefficients = np.linalg.lstsq(design.T @ design, design.T @ later[:, block], rcond=1e-13)[0]
        intercept[block] = coefficients[0]
        slopes[:, block[:, None], block] = coefficients[1:].reshape(len(lags), len(block), len(block))

    errors = later - intercept - lagged.reshape(n, -1) @ slopes.reshape(-1, k)
    covariance = errors.T @ errors / n + 1e-12 * np.eye(k)
    log_determinant = sum(np.linalg.slogdet(covariance[np.ix_(block, block)])[1] for block in blocks)
    n_slopes = len(lags) * k * blocks.shape[1]
    return Equations(lags, intercept, slopes), log_determinant + 2 * np.log(np.log(n)) * n_slopes / n
