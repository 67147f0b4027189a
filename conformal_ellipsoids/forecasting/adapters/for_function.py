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
            arguments = [history_as_given(past, origin), horizon]
            if past.X is not None:
                arguments.append(covariates_as_given(past, origin + horizon))
            return read_distribution(self.model(*arguments), past, horizon)

        return each_origin(one, past, origins)


def history_as_given(past: ModelInput, origin: int) -> Any:
    """Return the rows before `origin` in the user's form: a copy, so that a function cannot read on or change them."""
    if past.form == "array":
        return past.values[:origin].copy()
    if past.form == "series":
        return past.frame(0, origin).iloc[:, 0]
    return past.frame(0, origin)


def covariates_as_given(past: ModelInput, stop: int) -> Any:
    """Return the covariates before `stop` in the user's form."""
    if past.form == "array":
        return past.exog(0, stop)
    return past.covariates(0, stop)
