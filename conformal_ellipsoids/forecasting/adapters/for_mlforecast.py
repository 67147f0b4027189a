"""A fitted MLForecast object."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
import pandas as pd

from ...arguments import Array, listing
from ...inputs.frames import as_pandas
from ...inputs.panel import Panel, runs
from ...progress import progress
from .adapter import Adapter, ForecastError, ModelInput, TrainingRows, not_fitted, only_model

BATCH_ROWS = 2_000_000


class MLForecastAdapter(Adapter):
    serves_panels = True

    def __init__(self, model: Any) -> None:
        if not hasattr(model, "models_"):
            raise not_fitted(model)
        self.model, self.column, series = model, only_model(list(model.models_), "MLForecast"), model.ts
        self.names, self.ends = list(series.uids), pd.Index(series.last_dates.to_list())
        self.training = TrainingRows(self.ends.max())
        self.static = as_pandas(series.static_features_).set_index(series.id_col, drop=False)
        self.covariates = [
            name for name in series.features_order_ if name not in {*series.features, *self.static.columns}
        ]
        # Histories can be stacked under ids of their own, unless the id is a feature or a transform pools series.
        pooled = any(
            getattr(each, option, None)
            for each in series.transforms.values()
            for option in ("global_", "groupby", "partition_by")
        )
        self.stacks = series.id_col not in series.features_order_ and not pooled
        self.needs_all_series = not self.stacks

    def forecast(self, past: ModelInput, origins: Array, horizon: int) -> Array:
        k = len(past.names)
        size = max(1, BATCH_ROWS // (k * int(origins[-1]))) if self.stacks else 1
        found = []
        for first in progress(range(0, len(origins), size), "Forecasting"):
            stops = np.repeat(origins[first : first + size], k)
            series = np.arange(len(stops)) % k
            owner, rows = np.repeat(np.arange(len(stops)), stops), np.concatenate([np.arange(stop) for stop in stops])
            history = self.long(past.names[series], owner, past.index[rows], past.values[rows, series[owner]])
            future = None
            if past.X is not None:
                history[self.covariates] = past.X.iloc[rows].reset_index(drop=True)
                rows, owner = (stops[:, None] + np.arange(horizon)).ravel(), np.repeat(np.arange(len(stops)), horizon)
                future = self.long(past.names[series], owner, past.index[rows], None).join(
                    past.X.iloc[rows].reset_index(drop=True)
                )
            found.append(self.predict(history, future, horizon).reshape(-1, k, horizon).swapaxes(1, 2))
        return np.concatenate(found)

    def forecast_panel(self, panel: Panel, series: Array, rows: Array, horizon: int) -> Array:
        unknown = panel.ids.difference(self.static.index)
        if len(unknown) and (self.static.shape[1] > 1 or not self.stacks):
            raise ForecastError(
                f"The model reads static features, and has none for the series {listing(unknown)}. "
                "Train it on them too."
            )
        owner = np.repeat(np.arange(len(series)), rows)
        times = panel.times(runs(panel.firsts[series], rows))
        values = panel.values[runs(panel.offsets[series], rows)]
        return self.predict(self.long(panel.ids[series], owner, times, values), None, horizon)

    def long(self, names: pd.Index, owner: Array, times: pd.Index, values: Array | None) -> pd.DataFrame:
        """Return lines in the model's layout. `owner` says which of the histories, of the series `names`, has each."""
        series = self.model.ts
        frame = pd.DataFrame({series.id_col: owner if self.stacks else names[owner], series.time_col: times})
        if values is not None:
            frame[series.target_col] = values
            for column in self.static.columns.drop(series.id_col):
                frame[column] = self.static[column].loc[names].array.take(owner)
        if not self.stacks:
            frame[series.id_col] = frame[series.id_col].astype(self.static[series.id_col].dtype)
        return frame

    def predict(self, history: pd.DataFrame, future: pd.DataFrame | None, horizon: int) -> Array:
        """Return the forecasts (histories, horizon), in the order of `history`."""
        # Forecasting from new rows replaces the stored series, which a shallow copy keeps from the user's model.
        answer = copy.copy(self.model).predict(horizon, new_df=history, X_df=future)
        ids = self.model.ts.id_col
        order = pd.Index(answer[ids].iloc[::horizon]).get_indexer(history[ids].unique())
        return answer[self.column].to_numpy(dtype=float).reshape(-1, horizon)[order]

    def refitted(self, past: ModelInput, origin: int) -> Adapter:
        k, series, named = len(past.names), self.model.ts, copy.copy(self)
        named.stacks, rows = False, np.tile(np.arange(origin), k)
        frame = named.long(
            past.names, np.repeat(np.arange(k), origin), past.index[rows], past.values[:origin].T.ravel()
        )
        if past.X is not None:
            frame[self.covariates] = past.X.iloc[rows].reset_index(drop=True)
        options = {
            name: getattr(series, name)
            for name in ("id_col", "time_col", "target_col", "static_features", "max_horizon", "as_numpy")
        }
        return MLForecastAdapter(copy.deepcopy(self.model).fit(frame, **options))


adapt = MLForecastAdapter
