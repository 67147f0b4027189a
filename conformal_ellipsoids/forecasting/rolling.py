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
    """`period` is the number of rows between refits, which fall on the rows `start`, `start + period`, and so on."""

    def __init__(self, adapter: Adapter, start: int, period: int | None) -> None:
        self.adapter, self.start, self.period = adapter, start, period
        self._latest: tuple[Array, Adapter] | None = None  # a refit and its rows, kept to spare the next update one

    def forecast(self, past: ModelInput, origins: Array, horizon: int) -> Forecasts:
        """Return finite forecasts (origins, horizon, k). With refits, `past` starts at the very first row."""
        try:
            return self._forecast(past, origins, horizon)
        except ForecastError as error:
            if (
                len(origins) == 1
                or not self._works_at(past, origins[-1:], horizon)
                or self._works_at(past, origins[:1], horizon)
            ):
                raise
            advice = "It works with more history, so pass a later start."
            raise ForecastError(f"{error} {advice}") from error.__cause__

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
            anchors = origins - (origins - self.start) % self.period
            blocks = progress(np.unique(anchors).tolist(), "Refitting")
            forecasts = Forecasts.concatenate([self._block(past, at, origins[anchors == at], horizon) for at in blocks])
        if (bad := ~np.isfinite(forecasts.values).all(axis=(1, 2))).any():
            raise ForecastError(
                "The model's forecasts are missing or infinite at the origins "
                f"{time_listing(past.index[origins[bad]])}."
            )
        return forecasts

    def _block(self, past: ModelInput, anchor: int, origins: Array, horizon: int) -> Forecasts:
        with failing_at(past, np.array([anchor])):
            adapter, past = self._trained_to(past, anchor), replace(past, seen=anchor)
            if self.adapter.refusal is None:
                return checked_forecast(adapter, past, origins, horizon)
            # Such a model cannot use the rows since its fit, so it looks further ahead instead.
            path = from_training_end(adapter, past, int(origins[-1]) - anchor + horizon)
        return path.take(origins[:, None] - anchor + np.arange(horizon))

    def _trained_to(self, past: ModelInput, anchor: int) -> Adapter:
        if anchor == past.seen and self.adapter.training.tells_end and anchor > 0:
            return self.adapter
        rows, exog = past.values[:anchor], past.covariates(0, anchor)
        key = rows if exog is None else np.column_stack([rows, pd.util.hash_pandas_object(exog).to_numpy()])
        if self._latest is None or not np.array_equal(self._latest[0], key):
            self._latest = key, self.adapter.refitted(past, anchor)
        return self._latest[1]


def rolling_forecasts(
    adapter: Adapter, past: ModelInput, start: int, period: int | None, origins: Array
) -> RollingForecasts:
    """Return the checked route to forecasts from origins such as these, or refuse the model."""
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
