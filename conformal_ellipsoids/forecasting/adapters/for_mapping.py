"""A dict with a univariate model for each series."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ...arguments import Array, listing
from ...inputs.forecast_log import Forecasts
from .adapter import Adapter, ModelInput, TrainingRows, as_forecasts


class MappingAdapter(Adapter):
    serves_subsets = takes_covariates_by_series = True

    def __init__(self, adapters: dict[Any, Adapter]) -> None:
        parts = list(adapters.values())
        if not parts or any(len(part.names or [None]) > 1 for part in parts):
            raise ValueError("A dict of models needs one univariate model for each series, under the series' name.")
        told = [part.training for part in parts if part.training.tells]
        if len(ends := {each.rows if each.end is None else each.end for each in told}) > 1:
            raise ValueError(
                f"The models were trained up to different rows: {listing(ends)}. Train all on the same rows."
            )
        tails = [part.training.tail for part in parts if part.training.tail is not None]
        if told:
            self.training = TrainingRows(
                told[0].end, told[0].rows, np.hstack(tails) if len(tails) == len(parts) else None
            )
        self.parts, self.model, self.names = (
            parts,
            {name: part.model for name, part in adapters.items()},
            list(adapters),
        )
        needs = [part.covariates for part in parts]
        self.covariates = None if None in needs else list(dict.fromkeys(name for need in needs for name in need or []))
        self.lookback = (
            None if any(part.lookback is None for part in parts) else max(part.lookback or 0 for part in parts)
        )
        self.min_history = max(part.min_history for part in parts)
        self.needs_training_end = any(part.needs_training_end for part in parts)
        self.refusal = next((part.refusal for part in parts if part.refusal), None)
        self.is_trained = all(part.is_trained for part in parts)
        self.is_pretrained = all(part.is_pretrained for part in parts)
        self.may_mix_histories = any(part.may_mix_histories for part in parts)
        self.has_fast_route = any(part.has_fast_route for part in parts)
        self.draws_samples = any(part.draws_samples for part in parts)
        self.skipped_steps = max(part.skipped_steps for part in parts)
        self.freq = next((part.freq for part in parts if part.freq is not None), None)

    def forecast(self, past: ModelInput, origins: Array, horizon: int) -> Forecasts:
        return Forecasts.concatenate(
            [as_forecasts(part.forecast(own, origins, horizon)) for part, own in self._each(past)], axis=2
        )

    def plain_forecast(self, past: ModelInput, horizon: int) -> Forecasts:
        origin = np.array([len(past.values)])
        parts = [part.plainly().checked_forecast(own, origin, horizon) for part, own in self._each(past)]
        return Forecasts.concatenate(parts, axis=2)

    def refitted(self, past: ModelInput, origin: int) -> Adapter:
        return MappingAdapter(
            dict(zip(self.model, (part.refitted(own, origin) for part, own in self._each(past)), strict=True))
        )

    def ahead(self, past: ModelInput, horizon: int) -> Forecasts:
        return Forecasts.concatenate([part.ahead(own, horizon) for part, own in self._each(past)], axis=1)

    def check(self, past: ModelInput, horizon: int) -> None:
        for part, own in self._each(past):
            part.check(own, horizon)
        self.refusal = next((part.refusal for part in self.parts if part.refusal), None)

    def for_names(self, names: list[Any]) -> Adapter:
        parts = dict(zip(self.model, self.parts, strict=True))
        return MappingAdapter({name: parts[name] for name in names})

    def _each(self, past: ModelInput) -> Iterator[tuple[Adapter, ModelInput]]:
        for j, part in enumerate(self.parts):
            own = past.column(j)
            if part.covariates is not None and own.X is not None:
                own = replace(own, X=own.X[part.covariates] if part.covariates else None)
            yield part, replace(own, form="series")
