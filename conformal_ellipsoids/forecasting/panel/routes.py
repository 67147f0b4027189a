"""Forecasts for many series and origins, in chunks that joblib spreads over processes or a cluster."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from ...arguments import Array, listing
from ...progress import progress
from ..adapters import adapt, library_of
from ..adapters.adapter import Adapter, ForecastError, Past
from ..rolling import guarded
from .table import Panel, runs

# Chunks depend on the data alone, so results do not depend on the workers. Few enough that sending the model is cheap.
MIN_CHUNK, MAX_CHUNKS = 1000, 64
LIBRARIES = ("statsforecast", "mlforecast", "skforecast", "darts", "sklearn")


def adapt_for_panel(model: Any, lags: int | None) -> Adapter:
    adapter, library = adapt(model, lags), library_of(model)
    if not (library in LIBRARIES or (library is None and callable(model))):
        raise ValueError(
            f"A panel needs a function (history, horizon), or a model from {', '.join(LIBRARIES)}; got "
            f"{type(model).__name__}."
        )
    if adapter.covariates:
        raise ValueError(
            f"The model needs the covariates {listing(adapter.covariates)}, and panels take none. Train it "
            "without them."
        )
    if adapter.refusal:
        raise ValueError(f"{adapter.refusal}. Wrap it in a function (history, horizon) that fits it each time.")
    return adapter


@dataclass(frozen=True, eq=False)
class Chunk:
    """One task. It carries its own data: what joblib scatters to Dask workers is lost when one of them dies."""

    adapter: Adapter
    panel: Panel
    series: Array
    rows: Array
    horizon: int

    def __call__(self) -> Array:
        route = {"sklearn": _by_lags, "mlforecast": _stacked}.get(library_of(self.adapter.model) or "", _each_series)
        return route(self.adapter, self.panel, self.series, self.rows, self.horizon)


def forecast_panel(
    adapter: Adapter, panel: Panel, series: Array, rows: Array, horizon: int, n_jobs: int | None
) -> Array:
    """Return the forecasts (n, horizon) from these places, which are in order of series and then of row."""
    from joblib import Parallel, delayed

    if getattr(adapter, "stacks", True):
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


def _by_lags(adapter: Any, panel: Panel, series: Array, rows: Array, horizon: int) -> Array:
    lags, steps = adapter.layout(1, 0)
    return adapter.roll(panel.around(series, rows, -lags, 0)[:, :, None], None, horizon, steps)[:, :, 0]


def _stacked(adapter: Any, panel: Panel, series: Array, rows: Array, horizon: int) -> Array:
    unknown = panel.ids.difference(adapter.static.index)
    if len(unknown) and (adapter.static.shape[1] > 1 or not adapter.stacks):
        raise ForecastError(
            f"The model reads static features, and has none for the series {listing(unknown)}. Train it on them too."
        )
    owner, times = np.repeat(np.arange(len(series)), rows), panel.times(runs(panel.firsts[series], rows))
    return adapter.predict(
        adapter.long(panel.ids[series], owner, times, panel.values[runs(panel.offsets[series], rows)]), None, horizon
    )


def _each_series(adapter: Adapter, panel: Panel, series: Array, rows: Array, horizon: int) -> Array:
    first, found = int(panel.firsts.min()), []
    labels = panel.timeline.labels(first, int((panel.firsts + panel.lengths).max()) + horizon)
    known = pd.Index(adapter.names or []).get_indexer(panel.ids)
    for start, stop in pairwise(np.r_[np.searchsorted(series, np.arange(len(panel.ids))), len(series)]):
        i = series[start]
        values, index = panel.values[panel.offsets[i] : panel.offsets[i + 1], None], labels[panel.firsts[i] - first :]
        past = Past(values, panel.ids[i : i + 1], index[: len(values) + horizon], None, 0, "series")
        try:
            found.append(guarded(_for_series(adapter, past, known[i]), past, rows[start:stop], horizon)[:, :, 0])
        except ForecastError as error:
            raise ForecastError(
                f"Series {listing(past.names)}: {error} In a panel, min_history sets that too."
            ) from error.__cause__
    return np.concatenate(found)


def _for_series(adapter: Any, past: Past, known: int) -> Adapter:
    """Return the adapter that serves one series. `known` is its position among the model's, or -1 if it is new."""
    library = library_of(adapter.model)
    if library == "statsforecast" and known < 0:
        return _FitsEachTime(adapter)
    if library in ("statsforecast", "skforecast"):
        adapter = copy.copy(adapter)
        adapter.names = list(past.names)
    if library == "statsforecast":
        adapter.fitted = [adapter.fitted[known]]
    return adapter


class _FitsEachTime(Adapter):
    """For a new series, which a library of local models has no fit for."""

    def __init__(self, adapter: Adapter) -> None:
        self.adapter = adapter

    def forecast(self, past: Past, origins: Array, horizon: int) -> Array:
        return np.array([self.adapter.refitted(past, origin).ahead(past, horizon) for origin in origins])
