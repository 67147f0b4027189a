"""The built-in forecaster, for users who bring series but no model."""

from __future__ import annotations

import numpy as np

from ..arguments import Array
from ..geometry.span import HAIR, find_span
from .adapters.adapter import Adapter, ModelInput
from .adapters.for_statsmodels import autoregress

MAX_TRAINING_ROWS = 10_000
MAX_COEFFICIENTS = 400
ORDERS = (1, 2, 3, 4, 6, 8, 12)
ROWS_A_COEFFICIENT = 5


def training_rows_needed(k: int) -> int:
    return 2 * k + 8


class BuiltInVar(Adapter):
    """A least-squares VAR whose order has the lowest Hannan-Quinn criterion.

    statsmodels' own refuses a single series, constants and exact totals. Here those follow from the other series.
    """

    lookback: int

    def __init__(self, training: Array, season: int | None) -> None:
        training = training[-MAX_TRAINING_ROWS:]
        self.model, self.span = self, find_span(training, thin=HAIR)
        free = training[:, self.span.free]
        self.mean, self.units = free.mean(axis=0), free.std(axis=0)
        standard, (n, k) = (free - self.mean) / self.units, free.shape
        most = max(1, min(n // (ROWS_A_COEFFICIENT * k + 1), MAX_COEFFICIENTS // k) if k else 1)
        orders = sorted(order for order in {*ORDERS, season or 1, (season or 0) + 1} if order <= most)
        # Every order is judged on the same rows.
        self.lookback = self.min_history = min(orders, key=lambda order: _fit(standard[orders[-1] - order :], order)[1])
        self.coefficients = _fit(standard, self.lookback)[0]

    def forecast(self, past: ModelInput, origins: Array, horizon: int) -> Array:
        standard = (past.values[:, self.span.free] - self.mean) / self.units
        paths = autoregress(standard, origins, np.ones((len(origins), horizon, 1)), self.coefficients, self.lookback)
        return self.span.embed_points(self.mean + self.units * paths)


def _fit(values: Array, order: int) -> tuple[Array, float]:
    """Return the coefficients, the intercept first and then by lag, and the criterion."""
    n, k = len(values) - order, values.shape[1]
    design = np.hstack([np.ones((n, 1)), *(values[order - lag : -lag] for lag in range(1, order + 1))])
    coefficients = np.linalg.lstsq(design, values[order:], rcond=1e-9)[0]
    errors = values[order:] - design @ coefficients
    fit = np.linalg.slogdet(errors.T @ errors / n + 1e-12 * np.eye(k))[1]
    return coefficients, fit + 2 * np.log(np.log(n)) * coefficients.size / n
