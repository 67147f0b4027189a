"""The cross-validation of a built-in model over a panel."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...arguments import Array
from ...inputs.ids import id_hashes
from ...inputs.long_table import CUTOFF, SERIES, TIME, TRUTH
from ...inputs.panel import Panel, runs
from ...progress import progress
from .single import MIN_HISTORY, forecast_each

WANTED_PATHS = 1200  # in all; more would cost time and barely move a coverage
MIN_WINDOWS = 5  # of a series, so that a shock that all series share does not decide the bands
MAX_WINDOWS = 150  # of a series; older ones say little of the next steps
MAX_SERIES = 1000  # that get windows, which bounds the time that a large panel takes
CHUNK = 200  # forecasts in a worker's task
PARALLEL_CHUNKS = 10  # more than these pay for starting the workers


class Origins(NamedTuple):
    """Forecast i is of the panel's series series[i], from its first rows[i] rows."""

    series: Array
    rows: Array


def forecast_from(origins: Origins, model: str, panel: Panel, horizon: int, season: int | None) -> Array:
    """Return the model's forecasts (origins, horizon)."""
    from joblib import Parallel, delayed

    values = panel.filled().values
    starts = panel.offsets[origins.series]
    histories = [values[start : start + n_rows] for start, n_rows in zip(starts, origins.rows, strict=True)]
    chunks = [histories[first : first + CHUNK] for first in range(0, len(histories), CHUNK)]
    is_slow = model not in ("naive", "mean", "seasonal") and len(chunks) > PARALLEL_CHUNKS
    parallel = Parallel(-1 if is_slow else 1, return_as="generator")
    found = parallel(delayed(forecast_each)(model, chunk, horizon, season) for chunk in chunks)
    return np.concatenate(list(progress(found, "Forecasting", len(chunks))))


def truth_after(origins: Origins, panel: Panel, horizon: int) -> Array:
    """Return the values (origins, horizon) that follow the origins, NaN where they are unknown."""
    return panel.around(origins.series, panel.firsts[origins.series] + origins.rows, 0, horizon)


def backtest_origins(panel: Panel, horizon: int, season: int | None, with_all: bool) -> tuple[Origins, Array]:
    """Return the origins of a cross-validation, and which of them are the latest third, for testing.

    A large panel is sampled, unless `with_all`, as totals need.
    """
    series = np.arange(len(panel.ids))
    if not with_all:
        series = np.sort(np.argsort(id_hashes(panel.ids))[:MAX_SERIES])
    n_windows = int(np.clip(WANTED_PATHS // len(series), MIN_WINDOWS, MAX_WINDOWS))
    from_end, n_tested = _rows_from_end(n_windows, int(np.median(panel.lengths)), horizon, season or 1)
    rows = panel.lengths[series, None] - from_end
    kept = rows >= MIN_HISTORY
    is_test = np.broadcast_to(from_end <= n_tested * horizon, rows.shape)
    return Origins(np.broadcast_to(series[:, None], rows.shape)[kept], rows[kept]), is_test[kept]


def _rows_from_end(n_windows: int, length: int, horizon: int, season: int) -> tuple[Array, int]:
    """Return how many rows before a series' end each window starts, earliest first, and how many are for testing.

    The test windows adjoin. The others spread back over a season, where series of this typical `length` allow it.
    """
    room = length - MIN_HISTORY
    if length >= 8 * horizon:  # long enough to leave its first half to the model
        room = min(room, length - length // 2)
    n_tested = max(1, min(n_windows, room // horizon) // 3)
    n_earlier = n_windows - n_tested
    latest_earlier = (n_tested + 1) * horizon

    wanted_spacing = max(horizon, math.ceil(season / n_earlier))
    widest_spacing = (room - latest_earlier) // max(1, n_earlier - 1)
    spacing = max(1, min(wanted_spacing, widest_spacing))
    if spacing > 1 and season % spacing == 0:  # the windows would keep to the same few points of the season
        spacing -= 1
    from_end = np.r_[horizon * np.arange(1, n_tested + 1), latest_earlier + spacing * np.arange(n_earlier)]
    is_kept = (from_end <= room) | (np.arange(n_windows) < n_tested + 2)
    return from_end[is_kept][::-1], n_tested


def as_backtest(origins: Origins, panel: Panel, forecasts: Array) -> pd.DataFrame:
    """Return forecasts (origins, horizon) and their truth in the long layout."""
    horizon = forecasts.shape[1]
    steps = panel.firsts[origins.series] + origins.rows
    lines = {
        SERIES: panel.ids[origins.series.repeat(horizon)],
        TIME: panel.times(runs(steps, np.full(len(steps), horizon))),
        CUTOFF: panel.times(steps - 1).repeat(horizon),
        TRUTH: truth_after(origins, panel, horizon).ravel(),
        "forecast": forecasts.ravel(),
    }
    return pd.DataFrame(lines)
