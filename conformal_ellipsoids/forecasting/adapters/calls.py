"""Calls to an adapter, with the shape of its answer checked and its failures named."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ...arguments import Array
from ...inputs.calendars import time_listing
from ...inputs.forecast_log import Forecasts
from ...progress import progress
from .adapter import Adapter
from .model_input import ModelInput


class ForecastError(ValueError):
    """The user's model raised an error, which is this one's cause."""


def checked_forecast(adapter: Adapter, past: ModelInput, origins: Array, horizon: int) -> Forecasts:
    """Return the forecasts (origins, horizon, k). Any failure becomes an error that names the origins."""
    with failing_at(past, origins):
        if origins[0] < adapter.needs.min_history:
            raise ValueError(f"it reads {adapter.needs.min_history} rows")
        forecasts = as_forecasts(adapter.forecast(past, origins, horizon))
    return with_shape(forecasts, (len(origins), horizon, len(past.names)))


def from_training_end(adapter: Adapter, past: ModelInput, horizon: int) -> Forecasts:
    """Return the forecast (horizon, k) from the end of the training rows: the model's own, if it has one."""
    own = adapter.own_forecast(past, horizon)
    if own is None:
        return checked_forecast(adapter, past, np.array([past.seen]), horizon).take(0)
    return with_shape(own.forecasts, (horizon, len(past.names)))


def with_shape(forecasts: Forecasts, shape: tuple[int, ...]) -> Forecasts:
    """Return the forecasts if they have this shape. Otherwise NumPy would spread too few numbers over a path."""
    if forecasts.values.shape != shape:
        raise ForecastError(
            f"The model's forecasts have the shape {forecasts.values.shape}, where {shape} was asked for: the last two "
            "are steps and series. Train it for every step and series, or wrap it in a function (history, horizon)."
        )
    return forecasts


def as_forecasts(answer: Array | Forecasts) -> Forecasts:
    return answer if isinstance(answer, Forecasts) else Forecasts(answer)


def each_origin(forecast: Callable[[int], Any], past: ModelInput, origins: Array) -> Forecasts:
    """Return the forecasts of a model that takes one origin at a time."""
    shape = (1, -1, len(past.names))
    found = []
    for origin in progress(origins.tolist(), "Forecasting"):
        with failing_at(past, np.array([origin])):
            answer = as_forecasts(forecast(origin))
        found.append(answer.mapped(lambda part: np.array(part, float)).reshaped(shape))
    return Forecasts.concatenate(found)


@contextmanager
def failing_at(past: ModelInput, origins: Array) -> Iterator[None]:
    """Turn an error of the user's model into one that names these origins, unless it already names its own."""
    try:
        yield
    except ForecastError:
        raise
    except Exception as error:
        where = "origin" if len(origins) == 1 else "one of the origins"
        raise ForecastError(
            f"The model failed at {where} {time_listing(past.index[origins])}, with {origins[0]} rows of history "
            f"({type(error).__name__}: {error})."
        ) from error
