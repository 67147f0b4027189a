"""Chronos-Bolt and Chronos-2 pipelines, which forecast each series on its own, as they were pretrained."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from chronos import Chronos2Pipeline, ChronosBoltPipeline

from ...arguments import Array
from ...inputs.forecast_log import Forecasts
from .adapter import Adapter, Route, Training
from .for_batches import BatchAdapter
from .model_input import ModelInput, Place


def adapt(pipeline: Any) -> Adapter:
    if isinstance(pipeline, Chronos2Pipeline):
        return _Chronos2(pipeline)
    if isinstance(pipeline, ChronosBoltPipeline):
        return _Bolt(pipeline)
    raise ValueError(
        f"There is no adapter for Chronos' {type(pipeline).__name__}. Pass a Chronos-Bolt or Chronos-2 pipeline, or "
        "wrap this one in a function (histories, horizon) that is declared with ce.batched."
    )


class _Pipeline(BatchAdapter):
    training = Training(is_pretrained=True)
    route = Route.PLAIN

    def __init__(self, model: Any) -> None:
        super().__init__(model)
        self.needs = replace(self.needs, lookback=model.model_context_length)

    def forecast(self, past: ModelInput, origins: Array, horizon: int) -> Forecasts:
        columns = [past.column(j) for j in range(len(past.names))]
        found = self._in_batches([(column, origin) for origin in origins.tolist() for column in columns], horizon)
        return found.reshaped((len(origins), len(columns), horizon)).mapped(lambda part: part.swapaxes(1, 2).copy())

    def forecast_batch(self, places: Sequence[Place], horizon: int) -> Forecasts:
        # Only the levels that it was trained on: asked for any beyond them, a pipeline repeats its outermost.
        quantiles = self._predict(places, horizon).double().numpy()
        levels = self.model.quantiles
        return Forecasts.of_quantiles({level: quantiles[:, i, :, None] for i, level in enumerate(levels)})

    def _predict(self, places: Sequence[Place], horizon: int) -> Any:
        """Return a tensor (places, levels, horizon)."""
        raise NotImplementedError

    def _context(self, past: ModelInput, origin: int) -> Any:
        return torch.tensor(past.values[:origin, 0][-self.model.model_context_length :], dtype=torch.float32)


class _Bolt(_Pipeline):
    def __init__(self, model: Any) -> None:
        super().__init__(model)
        self.needs = replace(self.needs, covariates=[])

    def _predict(self, places: Sequence[Place], horizon: int) -> Any:
        return self.model.predict([self._context(*place) for place in places], horizon)


class _Chronos2(_Pipeline):
    batch_size = 32  # its attention across a batch costs the square of the size, even where it is masked

    def _predict(self, places: Sequence[Place], horizon: int) -> Any:
        tasks = [self._task(past, origin, horizon) for past, origin in places]
        # With cross-learning, a forecast would read its own future in the history of a later origin.
        return torch.cat(self.model.predict(tasks, horizon, cross_learning=False))

    def _task(self, past: ModelInput, origin: int, horizon: int) -> dict[str, Any]:
        context = self._context(past, origin)
        known = past.exog(origin - len(context), origin + horizon)
        if known is None:
            return {"target": context}
        columns = {str(j): column for j, column in enumerate(np.array(known.T, dtype=np.float32))}
        return {
            "target": context,
            "past_covariates": {name: column[:-horizon] for name, column in columns.items()},
            "future_covariates": {name: column[-horizon:] for name, column in columns.items()},
        }
