"""darts models, trained on one multivariate series or on many univariate ones."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from darts import TimeSeries

from ...arguments import Array
from ...inputs.forecast_log import Forecasts
from ...inputs.long_table import SERIES
from .adapter import Adapter, Needs, OwnForecast, Route, Training
from .calls import ForecastError
from .darts_models import are_numbered, component_names, draws_samples, is_local, members, static_names
from .distributions import from_samples
from .model_input import TAIL_ROWS, ModelInput, PanelInput, Place
from .panel_adapter import PanelAdapter

N_SAMPLES = 500  # five of them then lie beyond each of the outermost levels, 0.01 and 0.99

N_LAG_LIMITS = 5  # `extreme_lags` starts with the ends of the target's and the past covariates' lags, then the future's


class _WrongTimes(ForecastError):
    """The model's forecast does not follow the series that it was given."""


class DartsAdapter(PanelAdapter):
    def __init__(self, model: Any) -> None:
        if component_names(model, "past"):
            raise ValueError(
                "The model reads past covariates, which X does not carry: X is for what is known ahead. Train it with "
                "them as further series, or wrap it in a function."
            )
        self.model = model
        self.series = model.training_series
        self.is_local = is_local(model)
        self.training = _training(model)
        self.needs = Needs(covariates=_covariates(model), lookback=_lookback(model), gap=model.output_chunk_shift)
        if draws_samples(model):
            self.route = Route.SAMPLED
        if self.series is None:
            self.static_columns = static_names(model)
        for member in members(model):
            if not member.supports_transferable_series_prediction:
                self.refusal = f"darts' {type(member).__name__} cannot forecast from new rows"

    def forecast(self, past: ModelInput, origins: Array, horizon: int) -> Forecasts:
        if not self.is_local:
            return self._predict([(past, origin) for origin in origins], horizon)
        return Forecasts.concatenate([self._predict([(past, origin)], horizon) for origin in origins])

    def forecast_panel(self, data: PanelInput, series: Array, rows: Array, horizon: int) -> Forecasts:
        if self.is_local:
            return super().forecast_panel(data, series, rows, horizon)
        return self._predict(data.places(series, rows, horizon), horizon)

    def own_forecast(self, past: ModelInput, horizon: int) -> OwnForecast | None:
        if self.series is None:  # after training on a list, it has no forecast without a series
            return None
        given = {}
        if past.X is not None:
            given["future_covariates"] = self._as_darts(past.X, past.seen)
        rows = self.series.values()[-(self.needs.lookback or len(self.series)) :]
        if self.is_local and past.X is not None:  # it reads past covariates too, which X may have revised
            rows = None
        return OwnForecast(self._forecasts(horizon, given).take(0), rows)

    def check(self, past: ModelInput, horizon: int) -> None:
        """Refuse a model that claims to forecast from a new series, and yet goes on from its training rows."""
        origin = min(len(past.values), len(past.index) - horizon)
        if self.refusal is not None or not self.training.is_fitted or origin <= max(past.seen, 0):
            return
        try:
            self._predict([(past, origin)], horizon)
        except _WrongTimes:
            self.refusal = f"darts' {type(self.model).__name__} ignores the new rows that it is given"
        except Exception:  # the calibration meets this too, and names the origin
            return

    def refitted(self, past: ModelInput, origin: int) -> Adapter:
        given = {}
        if past.X is not None:
            given["future_covariates"] = self._known(past, origin, len(past.index))
        return DartsAdapter(self.model.untrained_model().fit(self._history(past, origin), **given))

    def refitted_on_panel(self, data: PanelInput, rows: Array, seed: int) -> PanelAdapter:
        series = np.flatnonzero(rows >= self.model.min_train_series_length)
        places = data.places(series, rows[series], 0)
        known = None
        if self._reads_covariates(places[0][0]):
            known = [self._known(past, stop, stop) for past, stop in places]
        histories = [self._history(*place) for place in places]
        return DartsAdapter(self.model.untrained_model().fit(histories, future_covariates=known))

    def _predict(self, places: list[Place], horizon: int) -> Forecasts:
        """Return the library's forecasts from these places. A local model takes only one at a time."""
        given: dict[str, Any] = {"series": [self._history(*place, self.needs.lookback) for place in places]}
        if self._reads_covariates(places[0][0]):
            given["future_covariates"] = [self._known(past, origin, len(past.index)) for past, origin in places]
        if self.is_local:
            given = {name: each[0] for name, each in given.items()}
        return self._forecasts(horizon, given | {"show_warnings": False})

    def _forecasts(self, horizon: int, given: dict[str, Any]) -> Forecasts:
        """Return the forecasts (histories, horizon, k) of the model's `predict` with these arguments."""
        likelihood = getattr(self.model, "likelihood", None)
        if likelihood is None and self.route is not Route.SAMPLED:
            return Forecasts(self._samples(horizon, given, 1)[..., 0])
        # A quantile regression's draws pile up at its outermost levels, so only its own levels are read off them.
        levels = getattr(likelihood, "quantiles", None)
        forecasts = from_samples(self._samples(horizon, given, N_SAMPLES), axis=-1, levels=levels)
        if self.route is Route.SAMPLED:
            return forecasts
        return forecasts._replace(values=self._samples(horizon, given, 1)[..., 0])

    def _samples(self, horizon: int, given: dict[str, Any], n_samples: int) -> Array:
        """Return (histories, horizon, k, samples). The steps that the model skips repeat its first."""
        gap = self.needs.gap
        if self.model.supports_probabilistic_prediction:
            given = given | {"num_samples": n_samples, "random_state": 0}
        paths = _as_list(self.model.predict(horizon - gap, **given))
        for history, path in zip(_as_list(given.get("series", [])), paths, strict=False):
            if path.start_time() <= history.end_time():
                raise _WrongTimes(
                    f"The model's forecast starts at {path.start_time()}, within the history that it was given, so it "
                    "ignores new rows. Pass refit_every=, or wrap it in a function."
                )
        samples = np.array([path.all_values() for path in paths], dtype=float)
        return np.pad(samples, [(0, 0), (gap, 0), (0, 0), (0, 0)], mode="edge")

    def _reads_covariates(self, past: ModelInput) -> bool:
        return past.X is not None and len(past.X.columns.drop(list(self.static_columns), errors="ignore")) > 0

    def _known(self, past: ModelInput, origin: int, stop: int) -> TimeSeries:
        assert past.X is not None
        return self._as_darts(past.X.iloc[:stop].drop(columns=list(self.static_columns), errors="ignore"), origin)

    def _history(self, past: ModelInput, stop: int, lookback: int | None = None) -> TimeSeries:
        """Return the rows before `stop`, or the last `lookback` of them, with their static covariates."""
        frame = past.frame(max(0, stop - (lookback or stop)), stop)
        history = self._as_darts(frame, len(frame))
        if self.series is not None:
            return history.with_static_covariates(self.series.static_covariates).astype(self.series.dtype)
        if self.static_columns:
            return history.with_static_covariates(self._static_covariates(past))
        return history

    def _static_covariates(self, past: ModelInput) -> pd.DataFrame:
        known = {SERIES: past.names[0]}
        if past.X is not None:
            known |= past.X.iloc[0].to_dict()
        lacking = [name for name in self.static_columns if name not in known]
        if lacking:
            raise ForecastError(
                f"The model reads the static covariates {lacking}. Add them to y as columns, or train it with "
                "use_static_covariates=False."
            )
        return pd.DataFrame({name: [known[name]] for name in self.static_columns})

    def _as_darts(self, frame: pd.DataFrame, origin: int) -> TimeSeries:
        """Return the frame as a darts series. darts has no time zones, so the row before `origin` sets the clock."""
        index = frame.index
        if isinstance(index, pd.PeriodIndex):
            index = index.to_timestamp()
        if getattr(index, "tz", None) is not None:
            first = pd.date_range(end=self._without_zone(index[origin - 1]), periods=origin, freq=index.freq)[0]
            index = pd.date_range(first, periods=len(index), freq=index.freq)
        return TimeSeries.from_times_and_values(index, frame.to_numpy(dtype=float), columns=frame.columns.astype(str))

    def _without_zone(self, time: pd.Timestamp) -> pd.Timestamp:
        """Return the time as the model's encoders read it: in UTC if they were given a zone, and else as local time."""
        if _reads_utc(self.model):
            return time.tz_convert(None)
        return time.tz_localize(None)


def _as_list(series: Any) -> list[TimeSeries]:
    return [series] if isinstance(series, TimeSeries) else list(series)


def _reads_utc(model: Any) -> bool:
    """Return whether the model's encoders were given a zone, so that it takes its series' times for UTC."""
    return bool((model.add_encoders or {}).get("tz"))


def _training(model: Any) -> Training:
    series = model.training_series
    names = component_names(model, "target")
    if series is not None:
        tail = np.asarray(series.values()[-TAIL_ROWS:], dtype=float)
        end = series.end_time()
        if _reads_utc(model) and isinstance(end, pd.Timestamp):
            end = end.tz_localize("UTC")
        return Training(names=names, end=end, rows=len(series), tail=tail, freq=series.freq)
    # Of a list of univariate series it knows only the first one's name, and it serves any.
    if names is None or len(names) == 1 or are_numbered(names):
        return Training(is_fitted=model._fit_called)
    return Training(is_fitted=model._fit_called, names=names)


def _covariates(model: Any) -> list[str] | None:
    """Return the names of the future covariates that the model reads: [] for none, and None for any."""
    names = None
    if model._fit_called:
        names = component_names(model, "future")
        reads_any = any(member.uses_future_covariates for member in members(model))
    else:
        reads_any = model.supports_future_covariates
    if names is None and not reads_any:
        return []
    if names is None or (model.training_series is None and are_numbered(names)):
        return None
    return names


def _lookback(model: Any) -> int | None:
    # A position encoder counts from the start of the series that it is given.
    counts_rows = any("position" in (member.add_encoders or {}) for member in members(model))
    if not model._fit_called or is_local(model) or counts_rows:
        return None
    return int(1 - min([0, *(lag for lag in model.extreme_lags[:N_LAG_LIMITS] if lag is not None)]))


adapt = DartsAdapter
