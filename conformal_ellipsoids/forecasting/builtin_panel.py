"""Built-in forecasters of one series at a time, and their cross-validation over a panel."""

from __future__ import annotations

import math
import warnings

import numpy as np
import pandas as pd

from ..arguments import Array
from ..inputs.panel import Panel, id_hashes, runs
from ..progress import progress
from .builtin import MODELS

PANEL_MODELS = {"naive": MODELS["naive"], "seasonal": MODELS["seasonal"], "theta": "the Theta method"}
MIN_HISTORY = 8
WANTED_PATHS, MIN_WINDOWS, MAX_WINDOWS = 1200, 5, 150
MAX_SERIES = 1000  # that get windows
CHUNK = 200


def forecast_one(kind: str, y: Array, horizon: int, season: int | None) -> Array:
    """A series that is too short for a model gets a simpler one."""
    if kind == "seasonal" and season is not None and len(y) >= season:
        return np.resize(y[-season:], horizon)
    if kind == "theta" and len(y) >= MIN_HISTORY and np.ptp(y) > 0:
        return _theta(y[-max(200, 6 * (season or 0)) :], horizon, season)
    return np.full(horizon, y[-1])


def _theta(y: Array, horizon: int, season: int | None) -> Array:
    """Exponential smoothing with half the linear trend, on the adjusted series (Hyndman and Billah, 2003).

    statsmodels' own ThetaModel takes ten times as long, since it smooths with a Kalman filter.
    """
    from statsmodels.tsa.api import SimpleExpSmoothing, seasonal_decompose

    n, factors, shifts = len(y), np.ones(len(y) + horizon), np.zeros(len(y) + horizon)
    if season is not None and n >= 2 * season and _has_season(y, season):
        is_positive = bool((y > 0).all())
        pattern = seasonal_decompose(y, "multiplicative" if is_positive else "additive", period=season).seasonal
        (factors if is_positive else shifts)[:] = np.resize(pattern[:season], n + horizon)
    adjusted = (y - shifts[:n]) / factors[:n]
    unit = np.abs(np.diff(adjusted)).mean() + 1e-300
    model = SimpleExpSmoothing((adjusted - adjusted[-1]) / unit, initialization_method="legacy-heuristic")
    fit = model.fit(start_params=[0.5], use_brute=False)
    weight = max(fit.params["smoothing_level"], 1e-3)
    drift = np.polyfit(np.arange(n), adjusted, 1)[0] / 2 * (np.arange(horizon) + (1 - (1 - weight) ** n) / weight)
    return (adjusted[-1] + unit * fit.level[-1] + drift) * factors[n:] + shifts[n:]


def _has_season(y: Array, season: int) -> bool:
    """Test the changes' autocorrelation at the season, one-sided at 5%."""
    changes = np.diff(y) - np.diff(y).mean()
    return bool(changes[season:] @ changes[:-season] > 1.645 * (changes @ changes) / math.sqrt(len(y)))


def forecast_places(kind: str, panel: Panel, series: Array, rows: Array, horizon: int, season: int | None) -> Array:
    """Return the forecasts (n, horizon) of these series from this many of their rows."""
    from joblib import Parallel, delayed

    values = panel.filled().values
    histories = [values[panel.offsets[i] : panel.offsets[i] + row] for i, row in zip(series, rows, strict=True)]
    chunks = [histories[first : first + CHUNK] for first in range(0, len(histories), CHUNK)]
    parallel = Parallel(-1 if kind == "theta" and len(chunks) > 10 else 1, return_as="generator")
    found = parallel(delayed(_forecast_all)(kind, chunk, horizon, season) for chunk in chunks)
    return np.concatenate(list(progress(found, "Forecasting", len(chunks))))


def _forecast_all(kind: str, histories: list[Array], horizon: int, season: int | None) -> Array:
    with warnings.catch_warnings(action="ignore"):  # an optimiser that stops early still gives a usable forecast
        return np.array([forecast_one(kind, y, horizon, season) for y in histories])


def window_places(panel: Panel, horizon: int, season: int | None) -> tuple[Array, Array, Array]:
    """Return the series and rows of a cross-validation, and which of them are the latest third, for testing.

    The test windows adjoin. The others spread back over a season, where the series are long enough.
    """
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
