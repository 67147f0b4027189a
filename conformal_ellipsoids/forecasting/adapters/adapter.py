"""What every adapter is given, tells and does."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from ...arguments import Array, listing
from ...inputs.forecast_log import Forecasts
from ...inputs.panel import Panel
from ...inputs.timeline import time_listing
from ...progress import progress

WIDTH_80 = 2.5631  # of a Gaussian's 80% interval, in standard deviations


class ForecastError(ValueError):
    """The user's model raised an error, which is this one's cause."""


@dataclass(frozen=True, eq=False)
class ModelInput:
    """The rows that forecasts may draw on. An origin is a position: its forecast may read `values[:origin]`."""

    values: Array  # (n, k)
    names: pd.Index
    index: pd.Index  # runs on to the end of the last forecast
    X: pd.DataFrame | None  # on `index`
    seen: int  # the position of the first row after the model's training rows; it may be negative
    form: str  # how the user holds the series: "frame", "series" or "array"

    def frame(self, start: int, stop: int) -> pd.DataFrame:
        return pd.DataFrame(self.values[start:stop], self.index[start:stop], self.names, copy=True)

    def covariates(self, start: int, stop: int) -> pd.DataFrame | None:
        return None if self.X is None else self.X.iloc[start:stop].copy()

    def exog(self, start: int, stop: int) -> Array | None:
        return None if self.X is None else self.X.iloc[start:stop].to_numpy(dtype=float)

    def columns(self, positions: Array) -> ModelInput:
        return replace(self, values=self.values[:, positions], names=self.names[positions])


@dataclass(frozen=True, eq=False)
class TrainingRows:
    """What a model tells of its training rows."""

    end: Any = None  # the last one's label
    rows: int | None = None
    tail: Array | None = None  # the last few, (m, k)

    @property
    def tells(self) -> bool:
        return self.end is not None or self.rows is not None


class Adapter:
    """Forecasts from many origins with a model as it was fitted. `past` has the columns in the model's order."""

    model: Any
    names: list[Any] | None = None  # the model's series, if it knows them by name
    covariates: list[Any] | None = None  # the columns of X that it needs; None for any, [] for none
    training = TrainingRows()
    ends: pd.Index | None = None  # the last training time of each of `names`, where those may differ
    lookback: int | None = None  # how many rows a forecast reads; None for all
    min_history = 1
    needs_training_end = False  # whether it goes on from its training rows, so that `past` must reach back to them
    refusal: str | None = None  # why it cannot forecast from new rows without a refit
    is_trained = True
    serves_panels = False  # whether it can forecast one series without the others that it was trained on
    needs_all_series = False  # whether, in a panel, it must be given all series of one time together

    def forecast(self, past: ModelInput, origins: Array, horizon: int) -> Array | Forecasts:
        """Return (origins, horizon, k), with the spreads of a probabilistic model."""
        raise NotImplementedError

    def refitted(self, past: ModelInput, origin: int) -> Adapter:
        """Return the adapter of a copy of the model, trained on the rows before `origin`."""
        raise ValueError(
            f"A {type(self.model).__name__} cannot be refitted here. Leave out refit_every, or refit in a function."
        )

    def resumed(self) -> Adapter:
        """Return this adapter, for a loaded calibration, which cannot train it again."""
        if not self.is_trained:
            raise ValueError(
                "The regressor is not fitted. Give load the trained copy, which was the forecaster's model_."
            )
        return self

    def ahead(self, past: ModelInput, horizon: int) -> Array:
        """Return the forecast (horizon, k) from the end of the training rows."""
        return as_forecasts(self.forecast(past, np.array([past.seen]), horizon)).values[0]

    def check(self, past: ModelInput, horizon: int) -> None:
        """Refuse a model that would give wrong forecasts on these rows."""

    def checked_forecast(self, past: ModelInput, origins: Array, horizon: int) -> Forecasts:
        """As `forecast`, with any failure turned into an error that names the origins."""
        with failing_at(past, origins):
            if origins[0] < self.min_history:
                raise ValueError(f"it reads {self.min_history} rows")
            return as_forecasts(self.forecast(past, origins, horizon))

    def panel_min_history(self) -> int:
        """Return the fewest rows from which it can forecast one series of a panel."""
        return self.min_history

    def trained_on_panel(self, panel: Panel, unseen: Array, seed: int) -> Adapter:
        """Return the adapter of a model that is trained: this one, or a copy on the rows before `unseen`."""
        return self

    def for_series(self, name: Any) -> Adapter:
        """Return the adapter that serves one series of a panel."""
        return self

    def forecast_panel(self, panel: Panel, series: Array, rows: Array, horizon: int) -> Array:
        """Return the forecasts (n, horizon) from these places, which are in order of series and then of row."""
        first = int(panel.firsts.min())
        labels = panel.timeline.labels(first, int((panel.firsts + panel.lengths).max()) + horizon)
        found = []
        for start, stop in pairwise(np.r_[np.searchsorted(series, np.arange(len(panel.ids))), len(series)]):
            i = series[start]
            values = panel.values[panel.offsets[i] : panel.offsets[i + 1], None]
            index = labels[panel.firsts[i] - first :][: len(values) + horizon]
            past = ModelInput(values, panel.ids[i : i + 1], index, None, 0, "series")
            try:
                found.append(
                    self.for_series(panel.ids[i]).checked_forecast(past, rows[start:stop], horizon).values[:, :, 0]
                )
            except ForecastError as error:
                raise ForecastError(
                    f"Series {listing(past.names)}: {error} In a panel, min_history sets that too."
                ) from error.__cause__
        return np.concatenate(found)


def as_forecasts(answer: Array | Forecasts) -> Forecasts:
    return answer if isinstance(answer, Forecasts) else Forecasts(answer)


def from_samples(samples: Array, axis: int) -> Forecasts:
    """Return the median, and the deviation of a Gaussian with the same 80% interval."""
    low, median, high = np.quantile(samples, [0.1, 0.5, 0.9], axis=axis)
    return Forecasts(median, (high - low) / WIDTH_80)


def each_origin(forecast: Callable[[int], Any], past: ModelInput, origins: Array) -> Forecasts:
    """Return the forecasts of a model that takes one origin at a time."""
    found, shape = [], (1, -1, len(past.names))
    for origin in progress(origins.tolist(), "Forecasting"):
        with failing_at(past, np.array([origin])):
            values, scales = as_forecasts(forecast(origin))
        found.append(
            Forecasts(np.array(values, float).reshape(shape), None if scales is None else scales.reshape(shape))
        )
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
            f"({type(error).__name__}: {error}). If it needs more history, pass a later start."
        ) from error


def last_rows(values: Any) -> Array:
    values = np.asarray(values, dtype=float)
    return values.reshape(len(values), -1)[-3:]


def not_fitted(model: Any) -> ValueError:
    return ValueError(
        f"The {type(model).__name__} is not fitted. Fit it on the training rows, and pass what holds the fit."
    )


def only_model(names: list[str], library: str) -> str:
    if len(names) != 1:
        raise ValueError(f"The {library} object holds the models {listing(names)}. Fit one that holds a single model.")
    return names[0]
