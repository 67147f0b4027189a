"""Forecasts for many series and origins, in chunks that joblib spreads over processes or a cluster."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..arguments import Array
from ..inputs.forecast_log import Forecasts
from ..progress import progress
from .adapters.calls import with_shape
from .adapters.model_input import PanelInput
from .adapters.panel_adapter import PanelAdapter
from .rolling import RollingForecasts

# Chunks depend on the data alone, so results do not depend on the workers. Few enough that sending the model is cheap.
MIN_CHUNK = 1000
MAX_CHUNKS = 64


class Attempt(NamedTuple):
    """Forecasts, with NaN for each series that the model failed on, and the first such failure."""

    forecasts: Forecasts
    error: Exception | None = None

    @classmethod
    def concatenate(cls, attempts: Iterable[Attempt]) -> Attempt:
        parts, errors = zip(*attempts, strict=True)
        return cls(Forecasts.concatenate(parts), next(filter(None, errors), None))

    def take(self, places: Array | slice) -> Attempt:
        return Attempt(self.forecasts.take(places), self.error)


@dataclass(frozen=True, eq=False)
class Chunk:
    """One task. It carries its own data: what joblib scatters to Dask workers is lost when one of them dies."""

    adapter: PanelAdapter
    data: PanelInput
    series: Array
    rows: Array
    horizon: int
    period: int | None  # the steps between refits of a local model

    def run(self, kept: Array | slice) -> Attempt:
        """Forecast from all places, and return those that are `kept`."""
        return self._attempt(np.arange(len(self.series))).take(kept)

    def _attempt(self, places: Array) -> Attempt:
        series = self.series[places]
        try:
            return Attempt(self._forecast(series, self.rows[places]))
        except Exception as error:
            if series[0] == series[-1] or self.adapter.needs_all_series:
                return Attempt(Forecasts(np.full((len(places), self.horizon, 1), np.nan)), error)
        # A local model goes a series at a time anyway. For a batch, halving finds those that fail in few calls.
        distinct = np.unique(series)
        split_before = distinct[1:] if self.adapter.is_local else [distinct[len(distinct) // 2]]
        parts = np.split(places, series.searchsorted(split_before))
        return Attempt.concatenate(map(self._attempt, parts))

    def _forecast(self, series: Array, rows: Array) -> Forecasts:
        if self.period is None:
            forecasts = self.adapter.forecast_panel(self.data, series, rows, self.horizon)
            return with_shape(forecasts, (len(series), self.horizon, 1))
        found = []
        for past, own in self.data.each(series, self.horizon):
            # Refits fall on the steps that `period` divides, unless the first would get only half the rows or fewer.
            first = int(rows[own][0])
            first_refit = first - (first + self.data.panel.firsts[series[own.start]]) % self.period
            if 2 * first_refit <= first:
                first_refit = first
            rolling = RollingForecasts(self.adapter.for_series(past.names[0]), first_refit, self.period)
            found.append(rolling.forecast(past, rows[own], self.horizon))
        return Forecasts.concatenate(found)


def forecast_panel(
    adapter: PanelAdapter,
    data: PanelInput,
    series: Array,
    rows: Array,
    horizon: int,
    period: int | None,
    n_jobs: int | None,
) -> Attempt:
    """Return the forecasts (n, horizon, 1) from these places, which are in order of series and then of row."""
    from joblib import Parallel, delayed

    panel = data.panel
    steps = panel.firsts[series] + rows

    def of_own_series(part: Array) -> Any:
        used, renumbered = np.unique(series[part], return_inverse=True)
        chunk = Chunk(adapter, data.take(used), renumbered, rows[part], horizon, period)
        return delayed(Chunk.run)(chunk, slice(None))

    def of_all_series(part: Array) -> Any:
        all_rows = steps[part[0]] - panel.firsts
        present = np.flatnonzero((all_rows > 0) & (all_rows <= panel.lengths))
        chunk = Chunk(adapter, data.take(present), np.arange(len(present)), all_rows[present], horizon, period)
        return delayed(Chunk.run)(chunk, present.searchsorted(series[part]))

    if adapter.needs_all_series:  # the model looks across series, so it gets all of them, one time at a time
        parts = list(pd.Series(rows).groupby(steps).indices.values())
        tasks = map(of_all_series, parts)
    else:
        parts = np.array_split(np.arange(len(series)), min(MAX_CHUNKS, math.ceil(len(series) / MIN_CHUNK)))
        tasks = map(of_own_series, parts)
    attempts = progress(Parallel(n_jobs, return_as="generator")(tasks), "Forecasting", len(parts))
    return Attempt.concatenate(attempts).take(np.argsort(np.concatenate(parts)))
