"""The slow and sure way to forecast, for an adapter whose fast route differs from it."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any

from ...arguments import Array
from ...inputs.forecast_log import Forecasts
from .adapter import Adapter, OwnForecast, Route
from .calls import each_origin
from .model_input import ModelInput
from .panel_adapter import PanelAdapter


class PlainRoute(PanelAdapter):
    """Takes one origin at a time, with every row before it and none after it."""

    route = Route.PLAIN

    def __init__(self, fast: Adapter) -> None:
        self.model = fast.model
        self.training = fast.training
        self.needs = replace(fast.needs, lookback=None)
        self.refusal = fast.refusal
        self.inner = copy.copy(fast)
        self.inner.needs = self.needs
        if isinstance(fast, PanelAdapter):
            self.static_columns = fast.static_columns

    def forecast(self, past: ModelInput, origins: Array, horizon: int) -> Forecasts:
        return each_origin(lambda origin: self.inner.plain_forecast(past.before(origin), horizon), past, origins)

    def own_forecast(self, past: ModelInput, horizon: int) -> OwnForecast | None:
        return self.inner.own_forecast(past, horizon)

    def refitted(self, past: ModelInput, origin: int) -> Adapter:
        return PlainRoute(self.inner.refitted(past, origin))

    def for_series(self, name: Any) -> Adapter:
        assert isinstance(self.inner, PanelAdapter)
        return PlainRoute(self.inner.for_series(name))

    def panel_min_history(self) -> int:
        assert isinstance(self.inner, PanelAdapter)
        return self.inner.panel_min_history()
