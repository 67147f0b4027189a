"""Forecasts for many series and origins, in chunks that joblib spreads over processes or a cluster."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..arguments import Array, listing
from ..inputs.panel import Panel
from ..progress import progress
from .adapters.adapter import Adapter, ForecastError

# Chunks depend on the data alone, so results do not depend on the workers. Few enough that sending the model is cheap.
MIN_CHUNK, MAX_CHUNKS = 1000, 64


@dataclass(frozen=True, eq=False)
class Chunk:
    """One task. It carries its own data: what joblib scatters to Dask workers is lost when one of them dies."""

    adapter: Adapter
    panel: Panel
    series: Array
    rows: Array
    horizon: int

    def __call__(self) -> Array:
        return self.adapter.forecast_panel(self.panel, self.series, self.rows, self.horizon)


def forecast_panel(
    adapter: Adapter, panel: Panel, series: Array, rows: Array, horizon: int, n_jobs: int | None
) -> Array:
    """Return the forecasts (n, horizon) from these places, which are in order of series and then of row."""
    from joblib import Parallel, delayed

    if not adapter.needs_all_series:
        parts = np.array_split(np.arange(len(series)), min(MAX_CHUNKS, -(-len(series) // MIN_CHUNK)))
    else:  # the model looks across series, so it gets all of them, one time at a time
        parts = list(pd.Series(rows).groupby(panel.firsts[series] + rows).indices.values())

    def chunk(part: Array) -> Chunk:
        used, local = np.unique(series[part], return_inverse=True)
        return Chunk(adapter, panel.take(used), local, rows[part], horizon)

    results = Parallel(n_jobs, return_as="generator")(delayed(chunk(part))() for part in parts)
    forecasts = np.empty((len(series), horizon))
    for result, part in zip(progress(results, "Forecasting", len(parts)), parts, strict=True):
        forecasts[part] = result
    if (bad := ~np.isfinite(forecasts).all(axis=1)).any():
        raise ForecastError(
            "The model's forecasts are missing or infinite for the series "
            f"{listing(panel.ids[np.unique(series[bad])])}. "
            "Mend the model; if it needs more history, raise min_history."
        )
    return forecasts
