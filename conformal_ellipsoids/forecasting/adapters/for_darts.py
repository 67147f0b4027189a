"""darts models, trained on one multivariate series."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from darts import TimeSeries

from ...arguments import Array
from ...inputs.forecast_log import Forecasts
from .adapter import Adapter, ModelInput, TrainingRows, from_samples, last_rows, not_fitted

N_SAMPLES = 500


class DartsAdapter(Adapter):
    serves_panels = True

    def __init__(self, model: Any) -> None:
        if not getattr(model, "_fit_called", False):
            raise not_fitted(model)
        if _own_columns(getattr(model, "past_covariate_series", None)):
            raise ValueError(
                "The model reads past covariates, which X does not carry: X is for what is known ahead. Train it with "
                "them as further series, or wrap it in a function."
            )
        if model.output_chunk_shift:
            raise ValueError("With output_chunk_shift the model skips the first steps. Train it without.")
        self.model, self.series = model, model.training_series
        if self.series is not None:
            self.names = list(self.series.components)
            self.training = TrainingRows(self.series.end_time(), len(self.series), last_rows(self.series.values()))
        known = getattr(model, "future_covariate_series", None)
        self.covariates = None if known is None and model.uses_future_covariates else _own_columns(known)
        if not model.supports_transferable_series_prediction:
            self.refusal = f"darts' {type(model).__name__} cannot forecast from new rows"

    def forecast(self, past: ModelInput, origins: Array, horizon: int) -> Forecasts:
        strides = np.unique(np.diff(origins))
        if len(strides) > 1:
            return Forecasts.concatenate([self.forecast(past, origin[None], horizon) for origin in origins])
        history = self._series(past, origins[-1])
        options = self._covariates(past) | self._sampling()
        if len(origins) == 1:
            paths = [self.model.predict(horizon, series=history, show_warnings=False, **options)]
        else:
            paths = self.model.historical_forecasts(
                history,
                start=history.time_index[origins[0]],
                forecast_horizon=horizon,
                stride=int(strides[0]),
                retrain=False,
                overlap_end=True,
                last_points_only=False,
                show_warnings=False,
                **options,
            )
        # Where `start` is too early for the model, darts quietly begins later.
        if len(paths) != len(origins):
            raise ValueError(f"darts gave {len(paths)} of the {len(origins)} forecasts")
        samples = np.array([path.all_values() for path in paths], dtype=float)
        return from_samples(samples, axis=3) if samples.shape[3] > 1 else Forecasts(samples[..., 0])

    def ahead(self, past: ModelInput, horizon: int) -> Array:
        return self.model.predict(horizon, **self._covariates(past)).values()

    def refitted(self, past: ModelInput, origin: int) -> Adapter:
        return DartsAdapter(self.model.untrained_model().fit(self._series(past, origin), **self._covariates(past)))

    def _sampling(self) -> dict[str, int]:
        """A model with a likelihood gives one random draw unless it is asked for many."""
        if getattr(self.model, "likelihood", None) is not None:
            return {"random_state": 0, "num_samples": N_SAMPLES}
        return {"random_state": 0} if self.model.supports_probabilistic_prediction else {}

    def _series(self, past: ModelInput, stop: int) -> TimeSeries:
        static = None if self.series is None else self.series.static_covariates
        series = _as_darts(past.frame(0, stop)).with_static_covariates(static)
        return series if self.series is None else series.astype(self.series.dtype)

    def _covariates(self, past: ModelInput) -> dict[str, TimeSeries]:
        return {} if past.X is None else {"future_covariates": _as_darts(past.X)}


def _own_columns(covariates: TimeSeries | None) -> list[str]:
    """Return the columns that the user gave, without those that darts' encoders add."""
    return [] if covariates is None else [name for name in covariates.components if not name.startswith("darts_enc_")]


def _as_darts(frame: pd.DataFrame) -> TimeSeries:
    index = frame.index.to_timestamp() if isinstance(frame.index, pd.PeriodIndex) else frame.index
    if getattr(index, "tz", None) is not None:  # darts drops zones, and local time has gaps and repeats
        index = pd.date_range(index[0].tz_localize(None), periods=len(index), freq=index.freq)
    return TimeSeries.from_times_and_values(index, frame.to_numpy(dtype=float), columns=frame.columns.astype(str))


adapt = DartsAdapter
