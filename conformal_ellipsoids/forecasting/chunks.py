"""Forecasts for many series and origins, in chunks that joblib spreads over processes or a cluster."""

from __future__ import annotations

from dataclasses import dataclass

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
MIN_CHUNK, MAX_CHUNKS = 1000, 64


@dataclass(frozen=True, eq=False)
class Chunk:
    """One task. It carries its own data: what joblib scatters to Dask workers is lost when one of them dies."""

    adapter: PanelAdapter
    data: PanelInput
    series: Array
    rows: Array
    horizon: int
    period: int | None  # the steps between refits of a local model

    def __call__(self) -> tuple[Forecasts, Exception | None]:
        """Return the forecasts, NaN for each series that the model fails on, and the first such failure."""
        return self._attempt(np.arange(len(self.series)))

    def _attempt(self, places: Array) -> tuple[Forecasts, Exception | None]:
        series = self.series[places]
        try:
            return self._forecast(series, self.rows[places]), None
        except Exception as error:
            if series[0] == series[-1] or self.adapter.needs_all_series:
                return Forecasts(np.full((len(places), self.horizon, 1), np.nan)), error
        # A local model goes a series at a time anyway. For a batch, halving finds the culprits in few calls.
        distinct = np.unique(series)
        edges = series.searchsorted(distinct[1:] if self.adapter.is_local else [distinct[len(distinct) // 2]])
        parts, errors = zip(*map(self._attempt, np.split(places, edges)), strict=True)
        return Forecasts.concatenate(parts), next(filter(None, errors), None)

    def _forecast(self, series: Array, rows: Array) -> Forecasts:
        if self.period is None:
            forecasts = self.adapter.forecast_panel(self.data, series, rows, self.horizon)
            return with_shape(forecasts, (len(series), self.horizon, 1))
        found = []
        for past, own in self.data.each(series, self.horizon):
            # Refits fall on the steps that `period` divides, or at once if the series is too short by then.
            first = int(rows[own][0])
            start = first - (first + self.data.panel.firsts[series[own.start]]) % self.period
            roller = RollingForecasts(
                self.adapter.for_series(past.names[0]), start if 2 * start > first else first, self.period
            )
            found.append(roller.forecast(past, rows[own], self.horizon))
        return Forecasts.concatenate(found)


def forecast_panel(
    adapter: PanelAdapter,
    data: PanelInput,
    series: Array,
    rows: Array,
    horizon: int,
    period: int | None,
    n_jobs: int | None,
) -> tuple[Forecasts, Exception | None]:
    """As `Chunk`, for places in order of series and then of row."""
    from joblib import Parallel, delayed

    panel = data.panel

    def chunk(part: Array) -> tuple[Chunk, Array | slice]:
        used, own_rows, kept = series[part], rows[part], slice(None)
        if adapter.needs_all_series:
            seen = (panel.firsts[used[0]] + own_rows[0]) - panel.firsts
            everyone = np.flatnonzero((seen > 0) & (seen <= panel.lengths))
            return Chunk(
                adapter, data.take(everyone), np.arange(len(everyone)), seen[everyone], horizon, period
            ), everyone.searchsorted(used)
        used, local = np.unique(used, return_inverse=True)
        return Chunk(adapter, data.take(used), local, own_rows, horizon, period), kept

    if adapter.needs_all_series:  # the model looks across series, so it gets all of them, one time at a time
        parts = list(pd.Series(rows).groupby(panel.firsts[series] + rows).indices.values())
    else:
        parts = np.array_split(np.arange(len(series)), min(MAX_CHUNKS, -(-len(series) // MIN_CHUNK)))
    tasks = (delayed(_run)(*chunk(part)) for part in parts)
    results = progress(Parallel(n_jobs, return_as="generator")(tasks), "Forecasting", len(parts))
    found, errors = zip(*results, strict=True)
    return Forecasts.concatenate(found).take(np.argsort(np.concatenate(parts))), next(filter(None, errors), None)


def _run(chunk: Chunk, kept: Array | slice) -> tuple[Forecasts, Exception | None]:
    forecasts, error = chunk()
    return forecasts.take(kept), error
