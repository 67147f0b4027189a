"""What an adapter tells of its model, and what it does. Only `model` and `forecast` are required."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...arguments import Array
from ...inputs.forecast_log import Forecasts
from .model_input import ModelInput


@dataclass(frozen=True, eq=False)
class Training:
    """What a model tells of the data that it was trained on. None stands for unknown."""

    is_fitted: bool = True
    is_pretrained: bool = False  # on other data, so that any row is new to it
    names: list[Any] | None = None  # of its series, in its own order
    end: Any = None  # the last row's label
    ends: pd.Index | None = None  # that of each series, where they may differ
    rows: int | None = None  # how many there were
    tail: Array | None = None  # the last few, (m, k), by which to find them among rows without times
    freq: Any = None
    key_columns: dict[Any, str] | None = None  # from its names for a long frame's id, time and target to ours

    @property
    def tells_end(self) -> bool:
        return self.end is not None or self.rows is not None


@dataclass(frozen=True, eq=False)
class Needs:
    """What a model must be given to forecast."""

    covariates: list[Any] | None = None  # the columns of X; None for any, [] for none
    covariates_by_series: bool = False  # whether each series may have its own
    lookback: int | None = None  # the most rows that a forecast reads; None for all
    min_history: int = 1  # the fewest
    gap: int = 0  # the first steps, which it does not forecast
    rows_since_training: bool = False  # whether it goes on from its training rows, so that none may be left out


class Route(IntEnum):
    """How `forecast` relates to `plain_forecast`, from the surest to the least sure."""

    PLAIN = 0  # they are the same, so there is nothing to compare
    FAST = 1  # it takes a short cut, which must give the same numbers
    SAMPLED = 2  # both are medians of random draws, which agree only roughly
    USER_BATCHES = 3  # only the user's word keeps the histories of a batch apart


class OwnForecast(NamedTuple):
    """What the model's own `predict` gives at the end of its training."""

    forecasts: Forecasts  # (horizon, k)
    rows: Array | None  # the training rows (m, k) from which `forecast` must give the same, if the model keeps them


class Adapter:
    """Forecasts with a model as it was fitted, and never changes it. `past` has the columns in the model's order."""

    model: Any
    training = Training()
    needs = Needs()
    route = Route.FAST
    refusal: str | None = None  # why it cannot forecast from new rows without a refit

    def forecast(self, past: ModelInput, origins: Array, horizon: int) -> Array | Forecasts:
        """Return (origins, horizon, k), with the spreads and quantiles of a probabilistic model."""
        raise NotImplementedError

    def own_forecast(self, past: ModelInput, horizon: int) -> OwnForecast | None:
        """Return the model's forecast when it is given no history, if it has one. Read only covariates from `past`."""
        return None

    def plain_forecast(self, past: ModelInput, horizon: int) -> Array | Forecasts:
        """Return the forecast from the end of `past`, by the route that a user of the library would take."""
        return self.forecast(past, np.array([len(past.values)]), horizon)

    def check(self, past: ModelInput, horizon: int) -> None:
        """Raise if the model cannot serve these rows, or set `refusal` if it can only with refits."""

    def refitted(self, past: ModelInput, origin: int) -> Adapter:
        """Return the adapter of a copy of the model, trained on the rows before `origin`."""
        raise ValueError(
            f"A {type(self.model).__name__} cannot be refitted here. Leave out refit_every, or refit in a function."
        )

    def for_names(self, names: list[Any]) -> Adapter:
        """Return the adapter that serves only these of its series, or this one if it needs them all."""
        return self
