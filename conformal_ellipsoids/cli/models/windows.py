"""The cross-validation of a built-in model over a panel."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd

from ...arguments import Array
from ...inputs.panel import Panel, id_hashes, runs
from ...progress import progress
from .single import MIN_HISTORY, forecast_each

WANTED_PATHS, MIN_WINDOWS, MAX_WINDOWS = 1200, 5, 150
MAX_SERIES = 1000  # that get windows
CHUNK = 200


def forecast_places(kind: str, panel: Panel, series: Array, rows: Array, horizon: int, season: int | None) -> Array:
    """Return the forecasts (n, horizon) of these series from this many of their rows."""
    from joblib import Parallel, delayed

    values = panel.filled().values
    histories = [values[panel.offsets[i] : panel.offsets[i] + row] for i, row in zip(series, rows, strict=True)]
    chunks = [histories[first : first + CHUNK] for first in range(0, len(histories), CHUNK)]
    is_slow = kind not in ("naive", "seasonal") and len(chunks) > 10  # enough to pay for starting the workers
    parallel = Parallel(-1 if is_slow else 1, return_as="generator")
    found = parallel(delayed(forecast_each)(kind, chunk, horizon, season) for chunk in chunks)
    return np.concatenate(list(progress(found, "Forecasting", len(chunks))))


def window_places(panel: Panel, horizon: int, season: int | None, with_all: bool) -> tuple[Array, Array, Array]:
    """Return the series and rows of a cross-validation, and which of them are the latest third, for testing.

    The test windows adjoin. The others spread back over a season, where the series are long enough. A large panel is
    sampled, unless `with_all`, as totals need.
    """
    series = np.arange(len(panel.ids))
    if not with_all:
        series = np.sort(np.argsort(id_hashes(panel.ids))[:MAX_SERIES])
    count = int(np.clip(WANTED_PATHS // len(series), MIN_WINDOWS, MAX_WINDOWS))
    typical = int(np.median(panel.lengths))
    room = typical - max(MIN_HISTORY, typical // 2 if typical >= 8 * horizon else 0)
    n_tested = max(1, min(count, room // horizon) // 3)
    left, n_earlier = room - (n_tested + 1) * horizon, count - n_tested
    spacing = max(1, min(max(horizon, -(-(season or 1) // n_earlier)), left // max(1, n_earlier - 1)))
    spacing -= spacing > 1 and math.gcd(spacing, season or 1) > 1 and (season or 1) % spacing == 0
    backs = np.r_[horizon * np.arange(1, n_tested + 1), (n_tested + 1) * horizon + spacing * np.arange(n_earlier)]
    backs = backs[(backs <= room) | (np.arange(count) < n_tested + 2)][::-1]
    rows = panel.lengths[series, None] - backs
    kept = rows >= MIN_HISTORY
    is_test = np.broadcast_to(backs <= n_tested * horizon, rows.shape)
    return np.broadcast_to(series[:, None], rows.shape)[kept], rows[kept], is_test[kept]


def window_lines(panel: Panel, series: Array, rows: Array, forecasts: Array) -> pd.DataFrame:
    """Return forecasts from these places as a long backtest."""
    horizon, origins = forecasts.shape[1], panel.firsts[series] + rows
    lines = {
        "unique_id": panel.ids[series.repeat(horizon)],
        "ds": panel.times(runs(origins, np.full(len(origins), horizon))),
        "cutoff": panel.times(origins - 1).repeat(horizon),
        "y": panel.around(series, origins, 0, horizon).ravel(),
        "forecast": forecasts.ravel(),
    }
    return pd.DataFrame(lines)
