"""An MLForecast object."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...arguments import Array, listing
from ...inputs.forecast_log import Forecasts
from ...inputs.frames import as_pandas
from ...inputs.long_table import SERIES, TIME, TRUTH
from ...progress import progress
from .adapter import Adapter, Needs, OwnForecast, Training
from .calls import ForecastError
from .distributions import from_grid
from .mlforecast_lines import Lines, on_business_days, panel_history, whole_history, wide_future, wide_history
from .mlforecast_models import (
    covariate_names,
    fit_options,
    interval_offsets,
    key_columns,
    lookback_of,
    pools_series,
    training_rows,
)
from .mlforecast_transforms import as_trained, is_custom, learns_from_later_rows
from .model_input import ModelInput, PanelInput
from .options import chosen_model
from .panel_adapter import PanelAdapter

BATCH_ROWS = 2_000_000  # of history in one call to the library, which bounds the memory of its frames


class MLForecastAdapter(PanelAdapter):
    def __init__(self, model: Any, forecast: str | None = None) -> None:
        series = model.ts
        self.model = model
        self.column = list(model.models)[chosen_model(list(model.models), forecast, "MLForecast")]
        self.keys = key_columns(series)
        renamed = {own: usual for own, usual in zip(self.keys, (SERIES, TIME, TRUTH), strict=True) if own != usual}
        self.training = Training(is_fitted=hasattr(model, "models_"), freq=series.freq, key_columns=renamed)
        self.needs = Needs(covariates_by_series=True)
        self.static = pd.DataFrame()
        self.is_polars = False
        self.offsets = interval_offsets(model, self.column)
        self.needs_all_series = pools_series(series)
        # Histories can be stacked under ids of their own, unless the id is a feature or a transform pools series.
        self.stacks = not self.needs_all_series
        if self.training.is_fitted:
            self._read_training(series)

    def _read_training(self, series: Any) -> None:
        ends = pd.Index(series.last_dates.to_list())
        self.training = replace(self.training, names=list(series.uids), end=ends.max(), ends=ends)
        self.is_polars = not isinstance(series.static_features_, pd.DataFrame)
        self.static = as_pandas(series.static_features_).set_index(series.id_col, drop=False)
        self.static_columns = tuple(self.static.columns.drop(series.id_col))
        self.needs = replace(self.needs, covariates=covariate_names(series), lookback=lookback_of(series))
        self.stacks &= series.id_col not in series.features_order_

    def forecast(self, past: ModelInput, origins: Array, horizon: int) -> Forecasts:
        k = len(past.names)
        batch_size = 1
        if self.stacks:
            rows_an_origin = k * (self.needs.lookback or int(origins[-1]))
            batch_size = max(1, BATCH_ROWS // rows_an_origin)
        found = []
        for first in progress(range(0, len(origins), batch_size), "Forecasting"):
            stops = np.repeat(origins[first : first + batch_size], k)
            history = wide_history(past, self._starts(stops), stops)
            future = wide_future(past, stops, stops + horizon)
            found.append(self._predict(history, future, horizon).reshape(-1, k, horizon).swapaxes(1, 2))
        points = np.concatenate(found)
        offsets = self._offsets_of(past.names, horizon)
        if offsets is None:
            return Forecasts(points)
        return from_grid(points, points[..., None] + offsets.swapaxes(0, 1))

    def plain_forecast(self, past: ModelInput, horizon: int) -> Forecasts:
        unstacked = copy.copy(self)
        unstacked.stacks = False
        return unstacked.forecast(past, np.array([len(past.values)]), horizon)

    def own_forecast(self, past: ModelInput, horizon: int) -> OwnForecast | None:
        positions = self.static.index.get_indexer(past.names)
        is_subset = len(positions) < len(self.static)
        if (positions < 0).any() or (is_subset and self.needs_all_series):
            return None
        model = self._with_state(copy.deepcopy(self.model.ts))
        known = None
        if self.needs.covariates:
            starts = np.full(len(positions), past.seen)
            future = wide_future(past, starts, starts + horizon)
            future = on_business_days(future, past.index[starts - 1], horizon, self.training.freq)
            known = self._frame(future, stacks=False)
        answer = model.predict(horizon, X_df=known, ids=list(past.names) if is_subset else None)
        points = self._paths(answer, past.names, horizon).T
        return OwnForecast(Forecasts(points), training_rows(self.model.ts, positions))

    def check(self, past: ModelInput, horizon: int) -> None:
        """Refuse a custom target transform that learns from new rows, on which the library fits it again."""
        if not any(map(is_custom, self.model.ts.target_transforms or [])) or len(past.values) < 2:
            return
        lines = whole_history(past, len(past.values))
        rows = pd.DataFrame(dict(zip(self.keys, (lines.names[lines.owners], lines.times, lines.values), strict=True)))
        for transform in filter(is_custom, self.model.ts.target_transforms):
            if learns_from_later_rows(transform, rows, self.is_polars):
                self.refusal = (
                    f"mlforecast fits the target transform {type(transform).__name__} again on new rows, so the "
                    "regressor would get other units than it was trained on"
                )

    def forecast_panel(self, data: PanelInput, series: Array, rows: Array, horizon: int) -> Forecasts:
        batches = np.zeros(len(series), dtype=int)
        if not self.stacks:  # under its own id, a series can be in a batch only once
            batches = np.arange(len(series)) - series.searchsorted(series)
        points = np.empty((len(series), horizon, 1))
        for batch in np.unique(batches):
            own = batches == batch
            stops = rows[own]
            future = Lines(data.panel.ids[series[own]], *data.cells(series[own], stops, stops + horizon))
            history = panel_history(data, series[own], self._starts(stops), stops)
            points[own, :, 0] = self._predict(history, future, horizon)
        offsets = self._offsets_of(data.panel.ids[series], horizon)
        if offsets is None:
            return Forecasts(points)
        return from_grid(points, points[..., None] + offsets[:, :, None])

    def _offsets_of(self, names: pd.Index, horizon: int) -> Array | None:
        """Return (names, horizon, LEVELS), with NaN for a new series; or None if the intervals stop short."""
        if self.offsets is None or self.offsets.shape[1] < horizon:
            return None
        positions = self.static.index.get_indexer(names)
        return np.where(positions[:, None, None] >= 0, self.offsets[positions, :horizon], np.nan)

    def refitted(self, past: ModelInput, origin: int) -> Adapter:
        return self._trained(whole_history(past, origin))

    def refitted_on_panel(self, data: PanelInput, rows: Array, seed: int) -> PanelAdapter:
        series = np.flatnonzero(rows > 0)
        return self._trained(panel_history(data, series, np.zeros_like(series), rows[series]))

    def for_names(self, names: list[Any]) -> Adapter:
        if self.needs_all_series:
            return self
        chosen = copy.copy(self)
        chosen.training = replace(self.training, names=names)
        return chosen

    def _starts(self, stops: Array) -> Array:
        """Return the first row that the forecasts from these origins read."""
        if self.needs.lookback is None:
            return np.zeros_like(stops)
        return (stops - self.needs.lookback).clip(0)

    def _trained(self, lines: Lines) -> PanelAdapter:
        options: dict[str, Any] = {"static_features": []}
        if self.training.is_fitted:
            options = fit_options(self.model.ts)
        model = copy.deepcopy(self.model)
        model.models = {self.column: model.models[self.column]}
        return MLForecastAdapter(model.fit(self._frame(lines, stacks=False), **options))

    def _with_state(self, series: Any) -> Any:
        """Return a shallow copy of the model, with only the chosen regressor and with `series` as its stored series."""
        model = copy.copy(self.model)
        model.models_ = {self.column: model.models_[self.column]}
        model.ts = series
        return model

    def _predict(self, history: Lines, future: Lines, horizon: int) -> Array:
        """Return the forecasts (stretches, horizon)."""
        # Forecasting from new rows replaces the stored series, which a shallow copy keeps from the user's model.
        model = self._with_state(copy.copy(self.model.ts))
        frame = self._frame(history, self.stacks)
        if model.ts.target_transforms:
            positions = self._trained_positions(history, frame)
            model.ts.target_transforms = [as_trained(each, positions) for each in model.ts.target_transforms]
        known = None
        if self.needs.covariates:
            last_times = history.times[np.flatnonzero(np.diff(history.owners, append=-1))]
            known = self._frame(on_business_days(future, last_times, horizon, self.training.freq), self.stacks)
        answer = model.predict(horizon, new_df=frame, X_df=known)
        ids = np.arange(len(history.names)) if self.stacks else history.names
        return self._paths(answer, ids, horizon)

    def _trained_positions(self, history: Lines, frame: Any) -> Array:
        """Return where each of the frame's series, as the library sorts them, stands among the trained ones."""
        names = history.names
        if not self.stacks:
            names = as_pandas(frame[self.keys[0]]).drop_duplicates().sort_values()
        return self.static.index.get_indexer(pd.Index(np.asarray(names)))

    def _paths(self, answer: Any, ids: Any, horizon: int) -> Array:
        """Return the forecasts (ids, horizon) in the library's answer."""
        answer = as_pandas(answer)
        if len(answer) != len(ids) * horizon:
            raise ValueError(f"it forecasts {len(answer) // len(ids)} of the {horizon} steps, so train it for all")
        order = pd.Index(np.asarray(answer[self.keys[0]].iloc[::horizon])).get_indexer(ids)
        return np.asarray(answer[self.column], dtype=float).reshape(-1, horizon)[order]

    def _frame(self, lines: Lines, stacks: bool) -> Any:
        """Return the lines as the model's long frame. With `stacks`, each stretch is a series of its own."""
        id_column, time_column, target = self.keys
        ids = lines.owners if stacks else lines.names[lines.owners]
        frame = pd.DataFrame({id_column: ids, time_column: lines.times})
        if lines.X is not None:
            columns = self.needs.covariates
            if columns is None:
                columns = list(lines.X)
            frame[columns] = lines.X[columns]
        if lines.values is not None:
            frame[target] = lines.values
            for column in self.static_columns:
                frame[column] = self._static_values(column, lines)
        if not self.training.is_fitted:
            return frame
        if not stacks and self._fit_id_type(lines.names):
            frame[id_column] = frame[id_column].astype(self.static[id_column].dtype)
        return self._as_in_training(frame, has_target=lines.values is not None)

    def _fit_id_type(self, names: pd.Index) -> bool:
        """Return whether these ids can have the type of the trained ones. A new series is in no category."""
        trained = self.static[self.keys[0]]
        return trained.dtype != "category" or bool(names.isin(trained.cat.categories).all())

    def _as_in_training(self, frame: pd.DataFrame, has_target: bool) -> Any:
        """Return the frame with the target's type, the column order and the frame library of the training data."""
        series = self.model.ts
        _, time_column, target = self.keys
        if has_target:
            frame[target] = frame[target].astype(series.ga.data.dtype)
            if series.weight_col:
                frame[series.weight_col] = 1.0
        features = [name for name in series.features_order_ if name in frame]
        frame = frame[features + [name for name in frame if name not in features]]
        if not self.is_polars:
            return frame
        import polars

        return polars.from_pandas(frame).cast({time_column: series.last_dates.dtype})

    def _static_values(self, column: Any, lines: Lines) -> Any:
        """Return a static feature for each line: as in training, or for a new series as its own lines have it."""
        values = self.static[column].reindex(lines.names).iloc[lines.owners].reset_index(drop=True)
        is_new = ~lines.names.isin(self.static.index)
        if not is_new.any():
            return values
        if lines.X is None or column not in lines.X:
            raise ForecastError(
                f"The model reads the static feature {column!r}, which y lacks for {listing(lines.names[is_new])}."
            )
        merged = values.astype(object).where(~is_new[lines.owners], lines.X[column].astype(object))
        return merged.astype(self.static[column].dtype)


adapt = MLForecastAdapter
