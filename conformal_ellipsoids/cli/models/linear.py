"""The built-in models that are linear in some lags: all but Theta."""

from __future__ import annotations

import numpy as np

from ...arguments import Array
from ...forecasting.adapters.adapter import Adapter, Needs, Route, Training
from ...forecasting.adapters.model_input import ModelInput
from ...geometry.span import HAIR, find_span

MAX_COEFFICIENTS = 400
ORDERS = (1, 2, 3, 4, 6, 8, 12)
ROWS_A_COEFFICIENT = 5
STEPS_IN_A_DAY = (24, 48, 96)  # seasons that have a week above them


def training_rows_needed(k: int) -> int:
    return 2 * k + 8


class LinearModel(Adapter):
    """One linear model for each series, by least squares on the lags with the lowest Hannan-Quinn criterion.

    statsmodels' VAR refuses a single series, constants and exact totals. Here those follow from the other series.
    """

    route = Route.PLAIN

    def __init__(self, kinds: list[str], rows: Array, season: int | None) -> None:
        self.model, self.kinds, self.season = self, kinds, season
        self.training, self.span = Training(rows=len(rows)), find_span(rows, thin=HAIR)
        free, own = rows[:, self.span.free], np.array(kinds)[self.span.free]
        self.mean, self.units = free.mean(axis=0), free.std(axis=0)
        self.intercept, self.slopes = np.zeros(len(own)), {1: np.zeros((len(own), len(own)))}  # by lag
        for kind in np.unique(own):
            lags, intercept, slopes = _fit_kind(kind, (free - self.mean) / self.units, season)
            self.intercept += intercept * (own == kind)
            for lag, matrix in zip(lags.tolist(), slopes, strict=True):
                self.slopes[lag] = self.slopes.get(lag, 0) + matrix * (own == kind)
        self.needs = Needs(lookback=max(self.slopes), min_history=max(self.slopes))

    def forecast(self, past: ModelInput, origins: Array, horizon: int) -> Array:
        return self.paths(past.values, origins, horizon)

    def refitted(self, past: ModelInput, origin: int) -> Adapter:
        return LinearModel(self.kinds, past.values[:origin], self.season)

    def paths(self, values: Array, origins: Array, horizon: int) -> Array:
        standard = (values[:, self.span.free] - self.mean) / self.units
        paths = np.tile(self.intercept, (len(origins), horizon, 1))
        for step in range(horizon):
            for lag, slopes in self.slopes.items():
                paths[:, step] += (paths[:, step - lag] if lag <= step else standard[origins + step - lag]) @ slopes
        return self.span.embed_points(self.mean + self.units * paths)


def _fit_kind(kind: str, values: Array, season: int | None) -> tuple[Array, Array, Array]:
    """Return the lags, which may repeat, the intercept (k,) and the slopes (lags, k, k)."""
    same = np.eye(values.shape[1])[None]
    if kind in ("naive", "seasonal"):
        return np.array([season if kind == "seasonal" else 1]), np.zeros(values.shape[1]), same
    if kind == "changes":
        lags, intercept, slopes = _best_fit(np.diff(values, axis=0), season, crosses=False)
        return np.r_[1, lags, lags + 1], intercept, np.concatenate([same, slopes, -slopes])
    return _best_fit(values, season, crosses=kind == "var")


def _best_fit(values: Array, season: int | None, crosses: bool) -> tuple[Array, Array, Array]:
    n, k = values.shape
    cycles = [[]] if season is None else [[], [season], [season, 7 * season]][: 2 + (season in STEPS_IN_A_DAY)]
    candidates = [
        np.unique([*range(1, order + 1), *periods, *(period + 1 for period in periods)])
        for order in ORDERS
        for periods in cycles
    ]
    width = k if crosses else 1
    candidates = [
        lags
        for lags in candidates
        if len(lags) == 1 or width * len(lags) <= min(MAX_COEFFICIENTS, (n - 2 * lags[-1]) / ROWS_A_COEFFICIENT)
    ]
    longest = max(lags[-1] for lags in candidates)  # every candidate is judged on the same rows
    lags = min(candidates, key=lambda lags: _fit(values[longest - lags[-1] :], lags, crosses)[2])
    return lags, *_fit(values, lags, crosses)[:2]


def _fit(values: Array, lags: Array, crosses: bool) -> tuple[Array, Array, float]:
    """Return the intercept, the slopes and the criterion."""
    later = values[lags[-1] :]
    n, k = later.shape
    lagged = np.stack([values[lags[-1] - lag : -lag] for lag in lags], axis=1)
    intercept, slopes = np.zeros(k), np.zeros((len(lags), k, k))
    for own in [np.arange(k)] if crosses else np.arange(k)[:, None]:
        design = np.column_stack([np.ones(n), lagged[:, :, own].reshape(n, -1)])
        coefficients = np.linalg.lstsq(design.T @ design, design.T @ later[:, own], rcond=1e-13)[0]
        intercept[own] = coefficients[0]
        slopes[:, own[:, None], own] = coefficients[1:].reshape(len(lags), len(own), len(own))
    errors = later - intercept - lagged.reshape(n, -1) @ slopes.reshape(-1, k)
    covariance = errors.T @ errors / n + 1e-12 * np.eye(k)
    fit = np.linalg.slogdet(covariance)[1] if crosses else np.log(covariance.diagonal()).sum()
    return intercept, slopes, fit + 2 * np.log(np.log(n)) * len(lags) * k * (k if crosses else 1) / n
