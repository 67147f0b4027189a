"""darts models, trained on one multivariate series or on many univariate ones."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from darts import TimeSeries
from darts.models.forecasting.forecasting_model import GlobalForecastingModel

from ...arguments import Array
from ...inputs.forecast_log import Forecasts
from .adapter import Adapter, ForecastError, ModelInput, PanelInput, TrainingRows, last_rows
from .distributions import from_samples

N_SAMPLES = 500


class DartsAdapter(Adapter):
    serves_panels = True

    def __init__(self, model: Any) -> None:
        if _own_columns(getattr(model, "past_covariate_series", None)):
            raise ValueError(
                "The model reads past covariates, which X does not carry: X is for what is known ahead. Train it with "
                "them as further series, or wrap it in a function."
            )
        self.model, self.series = model, model.training_series
        self.is_trained, self.is_local = model._fit_called, not isinstance(model, GlobalForecastingModel)
        self.skipped_steps = model.output_chunk_shift
        self.draws_samples = getattr(model, "likelihood", None) is not None
        if self.series is not None:
            self.names, self.freq = list(self.series.components), self.series.freq
            self.training = TrainingRows(self.series.end_time(), len(self.series), last_rows(self.series.values()))
        known = getattr(model, "future_covariate_series", None)
        may_read = model.uses_future_covariates if self.is_trained else model.supports_future_covariates
        self.covariates = None if known is None and may_read else _own_columns(known)
        static = getattr(model, "static_covariates", None)
        if self.series is None and model.uses_static_covariates:
            self.static_columns = tuple(static.columns) if static is not None else _static_names(model)
        # A position encoder counts from the start of the series that it is given.
        if self.is_trained and not self.is_local and "position" not in (model.add_encoders or {}):
            self.lookback = 1 - min([0, *(lag for lag in model.extreme_lags[:5] if lag is not None)])
        if not model.supports_transferable_series_prediction:
            self.refusal = f"darts' {type(model).__name__} cannot forecast from new rows"

    def forecast(self, past: ModelInput, origins: Array, horizon: int) -> Forecasts:
        if not self.is_local:
            return self._predict([(past, origin) for origin in origins], horizon)
        return Forecasts.concatenate([self._predict([(past, origin)], horizon) for origin in origins])

    def forecast_panel(self, data: PanelInput, series: Array, rows: Array, horizon: int) -> Forecasts:
        if self.is_local:
            return super().forecast_panel(data, series, rows, horizon)
        return self._predict([(past, row) for past, own in data.each(series, horizon) for row in rows[own]], horizon)

    def ahead(self, past: ModelInput, horizon: int) -> Forecasts:
        known = {} if past.X is None else {"future_covariates": self._as_darts(past.X, past.seen)}
        return self._summarised(self.model.predict(horizon, **known, **self._sampling()).all_values())

    def refitted(self, past: ModelInput, origin: int) -> Adapter:
        known = {} if past.X is None else {"future_covariates": self._known(past, origin, len(past.index))}
        return DartsAdapter(self.model.untrained_model().fit(self._history(past, origin), **known))

    def refitted_on_panel(self, data: PanelInput, rows: Array, seed: int) -> Adapter:
        series = np.flatnonzero(rows >= self.model.min_train_series_length)
        places = [(past, rows[series[own.start]]) for past, own in data.each(series, 0)]
        known = (
            [self._known(past, stop, stop) for past, stop in places] if self._reads_covariates(places[0][0]) else None
        )
        histories = [self._history(*place) for place in places]
        return DartsAdapter(self.model.untrained_model().fit(histories, future_covariates=known))

    def _predict(self, places: list[tuple[ModelInput, int]], horizon: int) -> Forecasts:
        """The library's own plain route, which takes many histories at once if the model is global."""
        given: dict[str, Any] = {"series": [self._history(*place, self.lookback) for place in places]}
        if self._reads_covariates(places[0][0]):
            given["future_covariates"] = [self._known(past, origin, len(past.index)) for past, origin in places]
        if self.is_local:
            given = {name: each[0] for name, each in given.items()}
        paths = self.model.predict(horizon - self.skipped_steps, show_warnings=False, **given, **self._sampling())
        samples = np.array([path.all_values() for path in ([paths] if self.is_local else paths)], dtype=float)
        samples = np.pad(samples, [(0, 0), (self.skipped_steps, 0), (0, 0), (0, 0)], mode="edge")
        return self._summarised(samples)

    def _summarised(self, samples: Array) -> Forecasts:
        """A quantile regression's draws pile up at its outermost levels, so only its own levels are read off them."""
        if samples.shape[-1] == 1:
            return Forecasts(samples[..., 0])
        return from_samples(samples, axis=-1, levels=getattr(self.model.likelihood, "quantiles", None))

    def _sampling(self) -> dict[str, int]:
        """A model with a likelihood gives one random draw unless it is asked for many."""
        if self.draws_samples:
            return {"random_state": 0, "num_samples": N_SAMPLES}
        return {"random_state": 0} if self.model.supports_probabilistic_prediction else {}

    def _reads_covariates(self, past: ModelInput) -> bool:
        return past.X is not None and len(past.X.columns.drop(list(self.static_columns), errors="ignore")) > 0

    def _known(self, past: ModelInput, origin: int, stop: int) -> TimeSeries:
        assert past.X is not None
        return self._as_darts(past.X.iloc[:stop].drop(columns=list(self.static_columns), errors="ignore"), origin)

    def _history(self, past: ModelInput, stop: int, rows: int | None = None) -> TimeSeries:
        frame = past.frame(0 if rows is None else max(0, stop - rows), stop)
        history = self._as_darts(frame, len(frame))
        if self.series is not None:
            return history.with_static_covariates(self.series.static_covariates).astype(self.series.dtype)
        if not self.static_columns:
            return history
        known = {"unique_id": past.names[0]} | ({} if past.X is None else past.X.iloc[0].to_dict())
        if lacking := [name for name in self.static_columns if name not in known]:
            raise ForecastError(
                f"The model reads the static covariates {lacking}. Add them to y as columns, or train it with "
                "use_static_covariates=False."
            )
        return history.with_static_covariates(pd.DataFrame({name: [known[name]] for name in self.static_columns}))

    def _as_darts(self, frame: pd.DataFrame, origin: int) -> TimeSeries:
        """darts has no zones. Its encoders read UTC if they are given a zone, and else the clock on the wall."""
        index = frame.index.to_timestamp() if isinstance(frame.index, pd.PeriodIndex) else frame.index
        if getattr(index, "tz", None) is not None:
            last = index[origin - 1]
            last = last.tz_convert(None) if (self.model.add_encoders or {}).get("tz") else last.tz_localize(None)
            first = pd.date_range(end=last, periods=origin, freq=index.freq)[0]
            index = pd.date_range(first, periods=len(index), freq=index.freq)
        return TimeSeries.from_times_and_values(index, frame.to_numpy(dtype=float), columns=frame.columns.astype(str))


def _own_columns(covariates: TimeSeries | None) -> list[str]:
    """Return the columns that the user gave, without those that darts' encoders add."""
    return [] if covariates is None else [name for name in covariates.components if not name.startswith("darts_enc_")]


def _static_names(model: Any) -> tuple[str, ...]:
    features = getattr(model, "lagged_feature_names", None) or []
    return tuple(dict.fromkeys(name.partition("_statcov")[0] for name in features if "_statcov" in name))


adapt = DartsAdapter
