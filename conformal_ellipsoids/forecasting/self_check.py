"""Hold an adapter's fast route to the library's own plain forecast, which is given no row after its origin."""

from __future__ import annotations

import warnings
from collections.abc import Callable

import numpy as np

from ..arguments import Array
from ..inputs.forecast_log import Forecasts
from .adapters.adapter import Adapter, ModelInput, PanelInput

TOLERANCE = 1e-3  # of a series' mean move
SAMPLING_TOLERANCE = 0.6  # of a model's own spread, for one whose forecast is the median of random draws
CHECKED_SERIES = 4


def checked(adapter: Adapter, past: ModelInput, origins: Array, horizon: int) -> Adapter:
    """Return the adapter, on its plain route if the fast one differs at the first origin or a few late ones."""
    if not adapter.has_fast_route or adapter.refusal or not len(origins):
        return adapter
    tried, plain = np.unique(origins[[0, len(origins) * 3 // 4, -2 % len(origins), -1]]), adapter.plainly()
    moves = np.abs(np.diff(past.values, axis=0)).sum(axis=0) / len(past.values)
    agrees = _agree(adapter, plain, lambda each: each.checked_forecast(past, tried, horizon), moves)
    return adapter if agrees else _fallen_back(plain)


def checked_on_panel(adapter: Adapter, data: PanelInput, horizon: int) -> Adapter:
    """As `checked`, at two late origins of the longest few series. Other routes go a series at a time anyway."""
    if adapter.is_local or adapter.needs_all_series or not adapter.has_fast_route:
        return adapter
    data = data.take(np.sort(np.argsort(-data.panel.lengths, kind="stable")[:CHECKED_SERIES]))
    series = np.arange(len(data.panel.ids)).repeat(2)
    rows = (data.panel.lengths[:, None] - horizon - [1, 0]).ravel()
    if rows.min() < max(2, adapter.panel_min_history()):
        return adapter
    moves = np.abs(np.diff(data.panel.around(series, data.panel.firsts[series] + rows, -20, 0)))
    plain = adapter.plainly()

    def forecast(each: Adapter) -> Forecasts:
        return (each.forecast_each if each.is_plain else each.forecast_panel)(data, series, rows, horizon)

    return (
        adapter if _agree(adapter, plain, forecast, np.nanmean(moves, axis=1)[:, None, None]) else _fallen_back(plain)
    )


def _fallen_back(plain: Adapter) -> Adapter:
    if plain.may_mix_histories:
        warnings.warn(
            "The batched function does not forecast a history in a batch as it does alone, so it could read the future "
            "from a later one. It gets one history at a time, which is slower. Keep the histories apart.",
            stacklevel=5,
        )
    return plain


def _agree(fast: Adapter, plain: Adapter, forecast: Callable[[Adapter], Forecasts], moves: Array) -> bool:
    with warnings.catch_warnings(action="ignore"):
        try:
            wanted = forecast(plain)
        except Exception:  # nothing to compare with; if the fast route fails too, the calibration says why
            return True
        try:
            found = forecast(fast)
            if fast.may_mix_histories and not np.array_equal(forecast(fast).values, found.values, equal_nan=True):
                return True  # a function that draws at random differs from itself too
        except Exception:
            return False
    slack = TOLERANCE * moves + 1e-6 * np.abs(wanted.values)
    if fast.draws_samples and wanted.scales is not None:
        slack = slack + SAMPLING_TOLERANCE * wanted.scales
    return bool(((np.abs(found.values - wanted.values) <= slack) | np.isnan(wanted.values)).all())
