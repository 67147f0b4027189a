"""sktime forecasters."""

from __future__ import annotations

import pickle
import warnings
from dataclasses import replace
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd

from ...arguments import Array
from ...inputs.forecast_log import Forecasts
from .adapter import Adapter, ModelInput, TrainingRows, each_origin, not_fitted


class SktimeAdapter(Adapter):
    needs_training_end = True
    min_history = 0

    def __init__(self, model: Any) -> None:
        if not getattr(model, "is_fitted", False):
            raise not_fitted(model)
        self.model, self.training = model, TrainingRows(model.cutoff[0])
        self.is_frame = model._y_metadata["mtype"] == "pd.DataFrame"
        self.names = list(model._y_metadata["feature_names"]) if self.is_frame else None
        known = getattr(model, "_X", None)  # kept only under remember_data
        self.covariates = list(known.columns) if isinstance(known, pd.DataFrame) else None

    def forecast(self, past: ModelInput, origins: Array, horizon: int) -> Forecasts:
        # `update` changes the model, and a deep copy still shares the models that serve each column.
        model, reached = pickle.loads(cloudpickle.dumps(self.model)), past.seen

        def one(origin: int) -> Array:
            nonlocal reached
            if origin > reached:
                model.update(self._rows(past, reached, origin), X=past.covariates(reached, origin), update_params=False)
            reached = origin
            return self._predict(model, past, origin, horizon)

        return each_origin(one, past, origins)

    def check(self, past: ModelInput, horizon: int) -> None:
        """Many sktime models move only their dates on `update`. Shifting the new rows shows which."""
        origin = np.array([min(len(past.values), len(past.index) - horizon, past.seen + 60)])
        shifted = past.values.copy()
        shifted[past.seen :] += np.ptp(past.values, axis=0) + np.abs(past.values).mean(axis=0) + 1
        with warnings.catch_warnings(action="ignore"):
            before, after = (
                self.forecast(each, origin, horizon).values for each in (past, replace(past, values=shifted))
            )
        if origin[0] > past.seen and np.allclose(before, after, rtol=1e-9, atol=0):
            self.refusal = f"sktime's {type(self.model).__name__} ignores new rows unless it is fitted again"

    def ahead(self, past: ModelInput, horizon: int) -> Array:
        return self._predict(pickle.loads(cloudpickle.dumps(self.model)), past, past.seen, horizon)

    def refitted(self, past: ModelInput, origin: int) -> Adapter:
        steps = self.model.fh if self.model.get_tag("requires-fh-in-fit") else None
        return SktimeAdapter(
            self.model.clone().fit(self._rows(past, 0, origin), X=past.covariates(0, origin), fh=steps)
        )

    def _rows(self, past: ModelInput, start: int, stop: int) -> Any:
        rows = past.frame(start, stop)
        return rows if self.is_frame or rows.shape[1] > 1 else rows.iloc[:, 0]

    def _predict(self, model: Any, past: ModelInput, origin: int, horizon: int) -> Array:
        path = pd.DataFrame(model.predict(np.arange(1, horizon + 1), X=past.covariates(origin, origin + horizon)))
        return (path[self.names] if self.names else path).to_numpy(dtype=float)


adapt = SktimeAdapter
