"""Forecasts from many origins, with the model as it is or refitted on a schedule."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from ..arguments import Array, counted
from ..inputs.calendars import time_listing
from ..inputs.forecast_log import Forecasts
from ..progress import progress
from .adapters.adapter import Adapter
from .adapters.calls import ForecastError, checked_forecast, failing_at, from_training_end
from .adapters.independent_check import check_against_model
from .adapters.model_input import ModelInput
from .adapters.options import raise_if_refused
from .self_check import checked


class RollingForecasts:
    """Rolling-origin forecasts of one model.

    With a `period`, a copy is trained again before each of the rows `start`, `start + period`, and so on.
    """

    def __init__(self, adapter: Adapter, start: int, period: int | None) -> None:
        self.adapter = adapter
        self.start = start
        self.period = period
        self._latest: tuple[Array, Adapter] | None = None  # the last refit's rows and adapter, which `update` reuses

    def forecast(self, past: ModelInput, origins: Array, horizon: int) -> Forecasts:
        """Return finite forecasts (origins, horizon, k). With refits, `past` starts at the very first row."""
        try:
            return self._forecast(past, origins, horizon)
        except ForecastError as error:
            works_late = len(origins) > 1 and self._works_at(past, origins[-1:], horizon)
            if works_late and not self._works_at(past, origins[:1], horizon):
                raise ForecastError(f"{error} It works with more history, so pass a later start.") from error.__cause__
            raise

    def _works_at(self, past: ModelInput, origin: Array, horizon: int) -> bool:
        try:
            self._forecast(past, origin, horizon)
        except ForecastError:
            return False
        return True

    def _forecast(self, past: ModelInput, origins: Array, horizon: int) -> Forecasts:
        if self.period is None:
            forecasts = checked_forecast(self.adapter, past, origins, horizon)
        else:
            last_refits = origins - (origins - self.start) % self.period
            refits = progress(np.unique(last_refits).tolist(), "Refitting")
            parts = [self._after_refit(past, refit, origins[last_refits == refit], horizon) for refit in refits]
            forecasts = Forecasts.concatenate(parts)
        is_finite = np.isfinite(forecasts.values).all(axis=(1, 2))
        if not is_finite.all():
            times = time_listing(past.index[origins[~is_finite]])
            raise ForecastError(f"The model's forecasts are missing or infinite at the origins {times}.")
        return forecasts

    def _after_refit(self, past: ModelInput, refit: int, origins: Array, horizon: int) -> Forecasts:
        """Return the forecasts of the model that is trained on the rows before `refit`."""
        with failing_at(past, np.array([refit])):
            adapter = self._trained_to(past, refit)
            past = replace(past, seen=refit)
            if self.adapter.refusal is None:
                return checked_forecast(adapter, past, origins, horizon)
            # Such a model cannot use the rows since its fit, so it looks further ahead instead.
            path = from_training_end(adapter, past, int(origins[-1]) - refit + horizon)
        return path.take(origins[:, None] - refit + np.arange(horizon))

    def _trained_to(self, past: ModelInput, stop: int) -> Adapter:
        if stop == past.seen and self.adapter.training.tells_end and stop > 0:
            return self.adapter
        rows = past.values[:stop]
        X = past.covariates(0, stop)
        if X is not None:
            rows = np.column_stack([rows, pd.util.hash_pandas_object(X).to_numpy()])
        if self._latest is not None and np.array_equal(self._latest[0], rows):
            return self._latest[1]
        adapter = self.adapter.refitted(past, stop)
        self._latest = rows, adapter
        return adapter


def rolling_forecasts(
    adapter: Adapter, past: ModelInput, start: int, period: int | None, origins: Array
) -> RollingForecasts:
    """Return the model's rolling forecasts once it has passed its checks at some of these origins, or refuse it."""
    if period is None and adapter.needs.rows_since_training and past.seen < 0:
        raise ValueError(
            f"y starts {counted(-past.seen, 'row')} after the model's training rows, and the model needs those too. "
            "Add them."
        )
    check_against_model(adapter, past, past.horizon)
    if period is None:
        raise_if_refused(adapter)
    origins = origins[origins >= max(past.seen, adapter.needs.min_history)]
    return RollingForecasts(checked(adapter, past, origins, past.horizon), start, period)
