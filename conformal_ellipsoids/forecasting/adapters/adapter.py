"""What every adapter is given, tells and does."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from ...arguments import Array, check_count, listing
from ...inputs.calendars import regular_grid, time_listing
from ...inputs.forecast_log import Forecasts
from ...inputs.panel import Panel, runs
from ...inputs.panel_covariates import PanelCovariates
from ...progress import progress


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
    horizon: int = 1  # for a model that must know it to be trained

    def frame(self, start: int, stop: int) -> pd.DataFrame:
        return pd.DataFrame(self.values[start:stop], self.index[start:stop], self.names, copy=True)

    def before(self, origin: int) -> ModelInput:
        return replace(self, values=self.values[:origin])

    def covariates(self, start: int, stop: int) -> pd.DataFrame | None:
        return None if self.X is None else self.X.iloc[start:stop].copy()

    def exog(self, start: int, stop: int) -> Array | None:
        return None if self.X is None else self.X.iloc[start:stop].to_numpy(dtype=float)

    def own_covariates(self, rows: Array, series: Array) -> pd.DataFrame | None:
        """Return the covariates of these pairs of row and series."""
        if self.X is None or not self.is_by_series:
            return None if self.X is None else self.X.iloc[rows].reset_index(drop=True)
        stacked = pd.concat([self.X[name] for name in self.names], ignore_index=True)
        return stacked.iloc[series * len(self.X) + rows].reset_index(drop=True)

    @property
    def is_by_series(self) -> bool:
        """Whether each series has covariates of its own. The columns of X are then (series, covariate)."""
        return self.X is not None and self.X.columns.nlevels == 2

    def column(self, position: int) -> ModelInput:
        """Return one series, with its own covariates."""
        X = self.X[self.names[position]] if self.X is not None and self.is_by_series else self.X
        return replace(self, values=self.values[:, [position]], names=self.names[[position]], X=X)


@dataclass(frozen=True, eq=False)
class PanelInput:
    """The rows of a panel that forecasts may draw on, with no gaps. A place is a series and a number of its rows."""

    panel: Panel
    covariates: PanelCovariates | None

    def take(self, series: Array) -> PanelInput:
        covariates = self.covariates and self.covariates.take(series, self.panel.firsts[series])
        return PanelInput(self.panel.take(series), covariates)

    def cells(self, series: Array, starts: Array, stops: Array) -> tuple[Array, pd.Index, pd.DataFrame | None]:
        """Return, for each line of these stretches of rows, its stretch, its time and its covariates."""
        owners, steps = (
            np.repeat(np.arange(len(series)), stops - starts),
            runs(self.panel.firsts[series] + starts, stops - starts),
        )
        return owners, self.panel.times(steps), self.covariates and self.covariates.at(series[owners], steps)

    def one(self, i: int, horizon: int, labels: pd.Index) -> ModelInput:
        """Return one series. `labels` are the times from its first row on."""
        values = self.panel.values[self.panel.offsets[i] : self.panel.offsets[i + 1], None]
        index, X = labels[: len(values) + horizon], None
        if self.covariates is not None:
            X = self.covariates.at(np.full(len(index), i), self.panel.firsts[i] + np.arange(len(index))).set_axis(index)
        return ModelInput(values, self.panel.ids[i : i + 1], index, X, 0, "series")

    def each(self, series: Array, horizon: int) -> Iterator[tuple[ModelInput, slice]]:
        """Yield each of these sorted series once, with where it stands among them."""
        first = int(self.panel.firsts.min())
        labels = self.panel.timeline.labels(first, int(self.panel.ends.max()) + horizon)
        for start, stop in pairwise(np.flatnonzero(np.diff(series, prepend=-1, append=-1))):
            yield (
                self.one(series[start], horizon, labels[self.panel.firsts[series[start]] - first :]),
                slice(start, stop),
            )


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
    skipped_steps = 0  # the first steps, which it does not forecast
    needs_training_end = False  # whether it goes on from its training rows, so that `past` must reach back to them
    refusal: str | None = None  # why it cannot forecast from new rows without a refit
    is_trained = True
    is_plain = False  # whether it takes the library's plain route at each origin, since its fast one differed
    has_fast_route = True
    draws_samples = False
    may_mix_histories = False  # whether only the user's word keeps the histories of a batch apart
    is_pretrained = False  # whether it was trained on other data, so that any row is new to it
    serves_panels = False  # whether it can forecast one series without the others that it was trained on
    freq: Any = None  # the step between its rows, if it tells
    own_names: dict[Any, str] | None = None  # its names for the columns of a long frame
    takes_covariates_by_series = False
    serves_subsets = False  # whether `for_names` works
    is_local = False  # whether it holds a fit for each series, rather than one for all
    static_columns: tuple[Any, ...] = ()  # those of a long frame that it reads for a series that it does not know
    needs_all_series = False  # whether, in a panel, it must be given all series of one time together

    def forecast(self, past: ModelInput, origins: Array, horizon: int) -> Array | Forecasts:
        """Return (origins, horizon, k), with the spreads and quantiles of a probabilistic model."""
        raise NotImplementedError

    def plain_forecast(self, past: ModelInput, horizon: int) -> Array | Forecasts:
        """Return the forecast from the end of `past`, by the route that a user of the library would take."""
        return self.forecast(past, np.array([len(past.values)]), horizon)

    def plainly(self) -> Adapter:
        """Return the adapter that takes that route always."""
        plain = copy.copy(self)
        plain.is_plain, plain.lookback = True, None
        return plain

    def refitted(self, past: ModelInput, origin: int) -> Adapter:
        """Return the adapter of a copy of the model, trained on the rows before `origin`."""
        raise ValueError(
            f"A {type(self.model).__name__} cannot be refitted here. Leave out refit_every, or refit in a function."
        )

    def resumed(self) -> Adapter:
        """Return this adapter, for a loaded calibration, which cannot train it again."""
        if not self.is_trained:
            raise ValueError(
                f"The {type(self.model).__name__} is not fitted. Pass the trained one, such as the forecaster's model_."
            )
        return self

    def ahead(self, past: ModelInput, horizon: int) -> Forecasts:
        """Return the forecast (horizon, k) from the end of the training rows."""
        return as_forecasts(self.forecast(past, np.array([past.seen]), horizon)).take(0)

    def check(self, past: ModelInput, horizon: int) -> None:
        """Refuse a model that would give wrong forecasts on these rows."""

    def checked_forecast(self, past: ModelInput, origins: Array, horizon: int) -> Forecasts:
        """As `forecast`, with any failure turned into an error that names the origins."""
        with failing_at(past, origins):
            if origins[0] < self.min_history:
                raise ValueError(f"it reads {self.min_history} rows")
            if self.is_plain:
                return each_origin(lambda origin: self.plain_forecast(past.before(origin), horizon), past, origins)
            return as_forecasts(self.forecast(past, origins, horizon))

    def panel_min_history(self) -> int:
        """Return the fewest rows from which it can forecast one series of a panel."""
        return self.min_history

    def refitted_on_panel(self, data: PanelInput, rows: Array, seed: int) -> Adapter:
        """Return the adapter of a copy of a global model, trained on this many rows of each series."""
        raise ValueError(
            f"A {type(self.model).__name__} cannot be trained on a panel here. Fit it, and leave out refit_every."
        )

    def for_series(self, name: Any) -> Adapter:
        """Return the adapter that serves one series of a panel."""
        return self

    def for_names(self, names: list[Any]) -> Adapter:
        """Return the adapter that serves only these of its series."""
        raise NotImplementedError

    def forecast_panel(self, data: PanelInput, series: Array, rows: Array, horizon: int) -> Forecasts:
        """Return the forecasts (n, horizon, 1) from these places, which are in order of series and then of row."""
        return self.forecast_each(data, series, rows, horizon)

    def forecast_each(self, data: PanelInput, series: Array, rows: Array, horizon: int) -> Forecasts:
        """As `forecast_panel`, a series at a time."""
        return Forecasts.concatenate(
            [
                self.for_series(past.names[0]).checked_forecast(past, rows[own], horizon)
                for past, own in data.each(series, horizon)
            ]
        )


def as_forecasts(answer: Array | Forecasts) -> Forecasts:
    return answer if isinstance(answer, Forecasts) else Forecasts(answer)


def each_origin(forecast: Callable[[int], Any], past: ModelInput, origins: Array) -> Forecasts:
    """Return the forecasts of a model that takes one origin at a time."""
    found, shape = [], (1, -1, len(past.names))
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


def last_rows(values: Any) -> Array:
    values = np.asarray(values, dtype=float)
    return values.reshape(len(values), -1)[-3:]


def chosen_model(names: list[str], chosen: str | None, library: str) -> int:
    """Return the position of the model to use."""
    if chosen in names or (chosen is None and len(names) == 1):
        return names.index(chosen) if chosen else 0
    raise ValueError(f"The {library} object holds the models {listing(names)}. Name one of them with forecast=.")


def check_gap(gap: Any, adapter: Adapter) -> int:
    if check_count(gap, "gap", minimum=0) < adapter.skipped_steps:
        raise ValueError(f"The model skips its first {adapter.skipped_steps} steps. Pass gap={adapter.skipped_steps}.")
    return int(gap)


def model_freq(adapter: Adapter, times: pd.Index) -> Any:
    """Return the model's own frequency, if pandas knows it and these times keep to it rather than to another."""
    with suppress(ValueError, TypeError):
        if isinstance(times, pd.DatetimeIndex) and adapter.freq is not None and not isinstance(adapter.freq, int):
            times = times.unique().sort_values()
            grid, step = regular_grid(times, "y", adapter.freq)
            return step if len(grid) == len(times) or len(times) < 3 or pd.infer_freq(times) is None else None
    return None


def asks_for_covariates(adapter: Adapter) -> bool:
    """Other columns of a long frame are covariates for a function with a third argument, or an unfitted library."""
    if not callable(adapter.model) or hasattr(adapter.model, "fit"):
        return adapter.takes_covariates_by_series and not adapter.is_trained
    try:
        inspect.signature(adapter.model).bind(None, None)
    except TypeError:
        return True
    return False
