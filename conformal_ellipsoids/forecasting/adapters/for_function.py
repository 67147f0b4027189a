"""A function (history, horizon) -> (horizon, k), with X as a third argument where there are covariates."""

from __future__ import annotations

from typing import Any

from ...arguments import Array
from ...inputs.forecast_log import Forecasts
from .adapter import Needs, Route
from .answers import read_distribution
from .calls import each_origin
from .model_input import ModelInput
from .panel_adapter import PanelAdapter


class FunctionAdapter(PanelAdapter):
    needs = Needs(covariates_by_series=True)
    route = Route.PLAIN
    is_local = True

    def __init__(self, model: Any) -> None:
        self.model = model

    def forecast(self, past: ModelInput, origins: Array, horizon: int) -> Forecasts:
        def one(origin: int) -> Forecasts:
            known = [] if past.X is None else [covariates_as_given(past, origin + horizon)]
            return read_distribution(self.model(history_as_given(past, origin), horizon, *known), past, horizon)

        return each_origin(one, past, origins)


def history_as_given(past: ModelInput, origin: int) -> Any:
    """Return the rows before `origin` in the user's form. A copy neither shows the future nor can spoil the history."""
    if past.form == "array":
        return past.values[:origin].copy()
    frame = past.frame(0, origin)
    return frame.iloc[:, 0] if past.form == "series" else frame


def covariates_as_given(past: ModelInput, stop: int) -> Any:
    return past.exog(0, stop) if past.form == "array" else past.covariates(0, stop)
