"""The checks before a calibration: against the model's own forecast, and of a fast route against the plain one."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from ..arguments import Array
from ..caution import ModelWarning, warn
from ..inputs.forecast_log import Forecasts
from .adapters.adapter import Adapter, Route
from .adapters.calls import checked_forecast
from .adapters.independent_check import check_against_model, mean_moves, tolerance
from .adapters.model_input import ModelInput, PanelInput
from .adapters.options import raise_if_refused
from .adapters.panel_adapter import PanelAdapter
from .adapters.plain_route import PlainRoute
from .start import SINGLE_PRECISION, first_panel_origins

TOLERANCE = 1e-3  # of a series' mean move: both routes run one model, so only rounding may part them
CHECKED_SERIES = 4  # of a panel: a fault of the route shows in any series, and each costs several forecasts
RECENT_ROWS = 20  # from which a panel's series tells its mean move

AnyAdapter = TypeVar("AnyAdapter", bound=Adapter)


def checked(adapter: Adapter, past: ModelInput, origins: Array, horizon: int) -> Adapter:
    """Return the adapter, on its plain route if the fast one differs at the first origin or a few late ones."""
    if adapter.route is Route.PLAIN or adapter.refusal or not len(origins):
        return adapter
    tried = np.unique(origins[[0, len(origins) * 3 // 4, -2 % len(origins), -1]])

    def forecast(each: Adapter) -> Forecasts:
        return checked_forecast(each, past, tried, horizon)

    if _agree(adapter, PlainRoute(adapter), forecast, mean_moves(past.values)):
        return adapter
    return _fall_back(adapter)


def checked_on_panel(adapter: PanelAdapter, data: PanelInput, horizon: int) -> PanelAdapter:
    """Return the adapter as `checked` does, or refuse it. Only the few longest series are tried."""
    if adapter.route is Route.PLAIN or not len(data.panel.ids):
        return adapter
    data = data.take(np.sort(np.argsort(-data.panel.lengths, kind="stable")[:CHECKED_SERIES]))
    _check_each_series(adapter, data, horizon)
    if adapter.is_local or adapter.needs_all_series:  # these go a series or a time at once anyway
        return adapter
    series = np.arange(len(data.panel.ids)).repeat(2)
    rows = (data.panel.lengths[:, None] - horizon - [1, 0]).ravel()
    if rows.min() < max(2, adapter.panel_min_history()):
        return adapter
    recent = data.panel.around(series, data.panel.firsts[series] + rows, -RECENT_ROWS, 0)
    moves = np.nanmean(np.abs(np.diff(recent)), axis=1)[:, None, None]

    def forecast(each: PanelAdapter) -> Forecasts:
        return each.forecast_panel(data, series, rows, horizon)

    if _agree(adapter, PlainRoute(adapter), forecast, moves):
        return adapter
    return _fall_back(adapter)


def _check_each_series(adapter: PanelAdapter, data: PanelInput, horizon: int) -> None:
    """Refuse a model that departs from its own forecast of any of these series."""
    if not adapter.training.tells_end:
        return
    try:
        seen = first_panel_origins(None, data.panel, adapter.training, refits=False)
    except ValueError:  # a model that replaces another may have been trained on other times
        return
    for past, own in data.each(np.arange(len(seen)), horizon):
        alone = copy.copy(adapter.for_series(past.names[0]))
        check_against_model(alone, replace(past, seen=int(seen[own.start])), horizon)
        raise_if_refused(alone)


def _fall_back(adapter: Adapter) -> PlainRoute:
    """Return the adapter's plain route, with a warning if the fast one was the user's own."""
    if adapter.route is Route.USER_BATCHES:
        warn(
            ModelWarning,
            "The batched function does not forecast a history in a batch as it does alone, so it could read the future "
            "from a later one. It gets one history at a time, which is slower. Keep the histories apart.",
        )
    return PlainRoute(adapter)


def _agree(fast: AnyAdapter, plain: AnyAdapter, forecast: Callable[[AnyAdapter], Forecasts], moves: Array) -> bool:
    """Return whether the two routes give the same `forecast`, up to a small share of each series' mean move."""
    with warnings.catch_warnings(action="ignore"):
        try:
            wanted = forecast(plain)
        except Exception:  # nothing to compare with; if the fast route fails too, the calibration says why
            return True
        try:
            found = forecast(fast)
            is_users = fast.route is Route.USER_BATCHES
            if is_users and not np.array_equal(forecast(fast).values, found.values, equal_nan=True):
                return True  # a function that draws at random differs from itself too
        except Exception:
            return False
    slack = tolerance(fast, wanted, TOLERANCE * moves, relative=SINGLE_PRECISION)
    return bool(((np.abs(found.values - wanted.values) <= slack) | np.isnan(wanted.values)).all())
