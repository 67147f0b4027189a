"""An MLForecast object."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from mlforecast.target_transforms import Differences, _BaseGroupedArrayTargetTransform

from ...arguments import Array, listing
from ...inputs.forecast_log import Forecasts
from ...inputs.frames import as_pandas
from ...inputs.long_table import SERIES, TIME, TRUTH
from ...inputs.panel import runs
from ...inputs.quantiles import LEVELS
from ...progress import progress
from .adapter import Adapter, Needs, OwnForecast, Training
from .calls import ForecastError
from .distributions import from_grid
from .mlforecast_transforms import as_trained, is_custom, learns_from_later_rows
from .model_input import ModelInput, PanelInput
from .options import chosen_model
from .panel_adapter import PanelAdapter

BATCH_ROWS = 2_000_000


@dataclass(frozen=True, eq=False)
class _Lines:
    """Stretches of rows in the long layout. Line i belongs to stretch owners[i], of the series names[owners[i]]."""

    names: pd.Index
    owners: Array
    times: pd.Index
    X: pd.DataFrame | None
    values: Array | None = None


class MLForecastAdapter(PanelAdapter):
    def __init__(self, model: Any, forecast: str | None = None) -> None:
        self.model, series = model, model.ts
        self.column = list(model.models)[chosen_model(list(model.models), forecast, "MLForecast")]
        self.keys = [
            getattr(series, f"{key}_col", usual) for key, usual in [("id", SERIES), ("time", TIME), ("target", TRUTH)]
        ]
        renamed = {own: usual for own, usual in zip(self.keys, (SERIES, TIME, TRUTH), strict=True) if own != usual}
        self.training = Training(is_fitted=hasattr(model, "models_"), freq=series.freq, key_columns=renamed)
        self.needs = Needs(covariates_by_series=True)
        self.static, self.is_polars = pd.DataFrame(), False
        self.offsets = _interval_offsets(model, self.column)
        transforms = series.target_transforms or []
        # Histories can be stacked under ids of their own, unless the id is a feature or a transform pools series.
        self.stacks = all(isinstance(each, _BaseGroupedArrayTargetTransform) for each in transforms) and not any(
            getattr(each, option, None)
            for each in series.transforms.values()
            for option in ("global_", "groupby", "partition_by")
        )
        self.needs_all_series = not self.stacks
        if not self.training.is_fitted:
            return
        ends = pd.Index(series.last_dates.to_list())
        self.training = replace(self.training, names=list(series.uids), end=ends.max(), ends=ends)
        self.is_polars = not isinstance(series.static_features_, pd.DataFrame)
        self.static = as_pandas(series.static_features_).set_index(series.id_col, drop=False)
        self.static_columns = tuple(self.static.columns.drop(series.id_col))
        self.needs = replace(self.needs, covariates=_covariates(series), lookback=_lookback(series))
        self.stacks &= series.id_col not in series.features_order_

    def forecast(self, past: ModelInput, origins: Array, horizon: int) -> Forecasts:
        k = len(past.names)
        size = max(1, BATCH_ROWS // (k * (self.needs.lookback or int(origins[-1])))) if self.stacks else 1
        found = []
        for first in progress(range(0, len(origins), size), "Forecasting"):
            stops = np.repeat(origins[first : first + size], k)
            history = _wide_lines(past, self._starts(stops), stops, with_values=True)
            future = _wide_lines(past, stops, stops + horizon, with_values=False)
            found.append(self._predict(history, future, horizon).reshape(-1, k, horizon).swapaxes(1, 2))
        points = np.concatenate(found)
        if (offsets := self._offsets_of(past.names, horizon)) is None:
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
        model = copy.copy(self.model)
        model.models_ = {self.column: model.models_[self.column]}
        model.ts = copy.deepcopy(model.ts)
        known = None
        if self.needs.covariates:
            starts = np.full(len(positions), past.seen)
            future = _wide_lines(past, starts, starts + horizon, with_values=False)
            known = self._frame(self._on_own_calendar(future, past.index[starts - 1], horizon), stacks=False)
        answer = model.predict(horizon, X_df=known, ids=list(past.names) if is_subset else None)
        points = self._paths(answer, past.names, horizon).T
        return OwnForecast(Forecasts(points), _training_rows(self.model.ts, positions))

    def check(self, past: ModelInput, horizon: int) -> None:
        """The library fits each target transform again on new rows, and we can hold only its own ones still."""
        if not any(map(is_custom, self.model.ts.target_transforms or [])) or len(past.values) < 2:
            return
        stops = np.full(len(past.names), len(past.values))
        lines = _wide_lines(past, 0 * stops, stops, with_values=True)
        rows = pd.DataFrame(dict(zip(self.keys, (lines.names[lines.owners], lines.times, lines.values), strict=True)))
        for transform in filter(is_custom, self.model.ts.target_transforms):
            if learns_from_later_rows(transform, rows, self.is_polars):
                self.refusal = (
                    f"mlforecast fits the target transform {type(transform).__name__} again on new rows, so the "
                    "regressor would get other units than it was trained on"
                )

    def forecast_panel(self, data: PanelInput, series: Array, rows: Array, horizon: int) -> Forecasts:
        forecasts = np.empty((len(series), horizon, 1))
        # Under their own ids, a series can be in a batch only once.
        turns = np.zeros(len(series), int) if self.stacks else np.arange(len(series)) - series.searchsorted(series)
        for turn in np.unique(turns):
            own, stops = series[turns == turn], rows[turns == turn]
            future = _Lines(data.panel.ids[own], *data.cells(own, stops, stops + horizon))
            forecasts[turns == turn, :, 0] = self._predict(
                _panel_lines(data, own, self._starts(stops), stops), future, horizon
            )
        if (offsets := self._offsets_of(data.panel.ids[series], horizon)) is None:
            return Forecasts(forecasts)
        return from_grid(forecasts, forecasts[..., None] + offsets[:, :, None])

    def _offsets_of(self, names: pd.Index, horizon: int) -> Array | None:
        """Return (names, horizon, LEVELS), with NaN for a new series; or None if the intervals stop short."""
        if self.offsets is None or self.offsets.shape[1] < horizon:
            return None
        positions = self.static.index.get_indexer(names)
        return np.where(positions[:, None, None] >= 0, self.offsets[positions, :horizon], np.nan)

    def refitted(self, past: ModelInput, origin: int) -> Adapter:
        stops = np.full(len(past.names), origin)
        return self._trained(_wide_lines(past, 0 * stops, stops, with_values=True))

    def refitted_on_panel(self, data: PanelInput, rows: Array, seed: int) -> PanelAdapter:
        series = np.flatnonzero(rows > 0)
        return self._trained(_panel_lines(data, series, 0 * series, rows[series]))

    def for_names(self, names: list[Any]) -> Adapter:
        if self.needs_all_series:
            return self
        chosen = copy.copy(self)
        chosen.training = replace(self.training, names=names)
        return chosen

    def _starts(self, stops: Array) -> Array:
        return 0 * stops if self.needs.lookback is None else (stops - self.needs.lookback).clip(0)

    def _trained(self, lines: _Lines) -> PanelAdapter:
        series = self.model.ts
        options: dict[str, Any] = {"static_features": []}
        if self.training.is_fitted:
            if series.weight_col is not None:
                raise ValueError(
                    f"The model was trained with the weights {series.weight_col!r}, which a refit would lose. Leave "
                    "out refit_every, or refit in a function."
                )
            kept = ("id_col", "time_col", "target_col", "static_features", "dropna", "keep_last_n", "as_numpy")
            options = {name: getattr(series, name) for name in kept}
            if series._horizons is not None:
                options["horizons"] = [step + 1 for step in series._horizons]
            if series.horizon_features_:
                options["horizon_features"] = series.horizon_features_
        model = copy.deepcopy(self.model)
        model.models = {self.column: model.models[self.column]}
        return MLForecastAdapter(model.fit(self._frame(lines, stacks=False), **options))

    def _predict(self, history: _Lines, future: _Lines, horizon: int) -> Array:
        """Return the forecasts (stretches, horizon)."""
        # Forecasting from new rows replaces the stored series, which a shallow copy keeps from the user's model.
        model, frame, ids = copy.copy(self.model), self._frame(history, self.stacks), self.keys[0]
        model.models_, model.ts = {self.column: model.models_[self.column]}, copy.copy(model.ts)
        if model.ts.target_transforms:
            names = history.names if self.stacks else as_pandas(frame[ids]).drop_duplicates().sort_values()
            trained = self.static.index.get_indexer(pd.Index(np.asarray(names)))
            model.ts.target_transforms = [as_trained(each, trained) for each in model.ts.target_transforms]
        known = None
        if self.needs.covariates:
            last_times = history.times[np.flatnonzero(np.diff(history.owners, append=-1))]
            known = self._frame(self._on_own_calendar(future, last_times, horizon), self.stacks)
        answer = model.predict(horizon, new_df=frame, X_df=known)
        return self._paths(answer, np.arange(len(history.names)) if self.stacks else history.names, horizon)

    def _paths(self, answer: Any, ids: Any, horizon: int) -> Array:
        """Return the forecasts (ids, horizon) in the library's answer."""
        answer = as_pandas(answer)
        if len(answer) != len(ids) * horizon:
            raise ValueError(f"it forecasts {len(answer) // len(ids)} of the {horizon} steps, so train it for all")
        order = pd.Index(np.asarray(answer[self.keys[0]].iloc[::horizon])).get_indexer(ids)
        return np.asarray(answer[self.column], dtype=float).reshape(-1, horizon)[order]

    def _on_own_calendar(self, future: _Lines, last_times: pd.Index, horizon: int) -> _Lines:
        """Return the lines on the next business days, where a model that knows no holidays looks for covariates."""
        step = self.training.freq
        if step == "B":
            step = pd.offsets.BusinessDay()
        if not isinstance(step, pd.offsets.BusinessDay):
            return future
        by_step = [last_times + step * (lead + 1) for lead in range(horizon)]
        order = np.arange(len(future.times)).reshape(horizon, -1).T.ravel()
        return replace(future, times=by_step[0].append(by_step[1:])[order])

    def _frame(self, lines: _Lines, stacks: bool) -> Any:
        """Return the lines as the model was trained: in its frame library, column order and types."""
        ids, times, target = self.keys
        frame = pd.DataFrame({ids: lines.owners if stacks else lines.names[lines.owners], times: lines.times})
        if lines.X is not None:
            columns = list(lines.X if self.needs.covariates is None else self.needs.covariates)
            frame[columns] = lines.X[columns]
        if lines.values is not None:
            frame[target] = lines.values
            for column in self.static_columns:
                frame[column] = self._static_values(column, lines)
        if not self.training.is_fitted:
            return frame
        series = self.model.ts
        if not stacks and (
            self.static[ids].dtype != "category" or lines.names.isin(self.static[ids].cat.categories).all()
        ):
            frame[ids] = frame[ids].astype(self.static[ids].dtype)
        if lines.values is not None:
            frame[target] = frame[target].astype(series.ga.data.dtype)
            frame = frame.assign(**{series.weight_col: 1.0} if series.weight_col else {})
        features = [name for name in series.features_order_ if name in frame]
        frame = frame[features + [name for name in frame if name not in features]]
        if not self.is_polars:
            return frame
        import polars

        return polars.from_pandas(frame).cast({times: series.last_dates.dtype})

    def _static_values(self, column: Any, lines: _Lines) -> Any:
        values = self.static[column].reindex(lines.names).iloc[lines.owners].reset_index(drop=True)
        is_new = ~lines.names.isin(self.static.index)
        if not is_new.any():
            return values
        if lines.X is None or column not in lines.X:
            raise ForecastError(
                f"The model reads the static feature {column!r}, which y lacks for {listing(lines.names[is_new])}."
            )
        return (
            values.astype(object)
            .where(~is_new[lines.owners], lines.X[column].astype(object))
            .astype(self.static[column].dtype)
        )


def _covariates(series: Any) -> list[Any]:
    """Return the columns that are needed ahead: the regressor's own, and those that only partition a lag transform."""
    read = [*series.features_order_, *sorted(getattr(series, "_partition_cols", ()))]
    derived = {*series.features, *series.static_features_.columns}
    return [name for name in dict.fromkeys(read) if name not in derived]


def _reads_a_window(series: Any) -> bool:
    """Return whether the features come from the last `keep_last_n` rows alone."""
    return bool(series.keep_last_n) and all(
        type(each).__name__.startswith(("Lag", "Rolling", "SeasonalRolling"))
        and not getattr(each, "partition_by", None)
        for each in series.transforms.values()
    )


def _lookback(series: Any) -> int | None:
    transforms = series.target_transforms or []
    if not _reads_a_window(series) or any(type(each) is not Differences for each in transforms):
        return None
    return int(series.keep_last_n + sum(sum(each.differences) for each in transforms) + 1)


def _training_rows(series: Any, positions: Array) -> Array | None:
    """Return the last training rows (m, series), if the model keeps all that it reads, in their own units."""
    if series.target_transforms or not _reads_a_window(series):
        return None
    stops = series.ga.indptr[positions + 1]
    if (stops - series.ga.indptr[positions] < series.keep_last_n).any():
        return None
    return np.asarray(series.ga.data[stops + np.arange(-series.keep_last_n, 0)[:, None]], dtype=float)


def _interval_offsets(model: Any, column: str) -> Array | None:
    """Return how far the quantiles lie from the forecast, (series, steps, LEVELS), if it has `prediction_intervals`.

    These are the intervals from the end of its training. On new rows, the library would backtest again at each origin.
    """
    options, table = getattr(model, "prediction_intervals", None), getattr(model, "_cs_df", None)
    if options is None or table is None or getattr(options, "scale_estimator", None) is not None:
        return None
    if len(table) != options.n_windows * len(model.ts.uids) * options.h:
        return None
    errors = np.abs(table[column].to_numpy()).reshape(options.n_windows, -1, options.h)
    if options.method.endswith("error"):
        return np.moveaxis(np.quantile(errors, np.abs(2 * LEVELS - 1), axis=0), 0, -1) * np.sign(LEVELS - 0.5)
    return np.moveaxis(np.quantile(np.concatenate([-errors, errors]), LEVELS, axis=0), 0, -1)


def _wide_lines(past: ModelInput, starts: Array, stops: Array, with_values: bool) -> _Lines:
    series = np.arange(len(stops)) % len(past.names)
    owners, rows = np.repeat(np.arange(len(stops)), stops - starts), runs(starts, stops - starts)
    X = past.own_covariates(rows, series[owners])
    values = past.values[rows, series[owners]] if with_values else None
    return _Lines(past.names[series], owners, past.index[rows], X, values)


def _panel_lines(data: PanelInput, series: Array, starts: Array, stops: Array) -> _Lines:
    values = data.panel.values[runs(data.panel.offsets[series] + starts, stops - starts)]
    return _Lines(data.panel.ids[series], *data.cells(series, starts, stops), values)


adapt = MLForecastAdapter
