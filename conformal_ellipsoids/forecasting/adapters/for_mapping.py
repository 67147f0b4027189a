"""A dict with a univariate model for each series."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ...arguments import Array, listing
from ...inputs.forecast_log import Forecasts
from .adapter import Adapter, Needs, OwnForecast, Training
from .calls import as_forecasts, checked_forecast, from_training_end
from .independent_check import check_against_model
from .model_input import ModelInput
from .plain_route import PlainRoute


class MappingAdapter(Adapter):
    def __init__(self, adapters: dict[Any, Adapter]) -> None:
        parts = list(adapters.values())
        if not parts or any(len(part.training.names or [None]) > 1 for part in parts):
            raise ValueError("A dict of models needs one univariate model for each series, under the series' name.")
        self.parts = parts
        self.model = {name: part.model for name, part in adapters.items()}
        self.training = _joint_training([part.training for part in parts], list(adapters))
        self.needs = _joint_needs([part.needs for part in parts])
        self.route = max(part.route for part in parts)
        self.refusal = next((part.refusal for part in parts if part.refusal), None)

    def forecast(self, past: ModelInput, origins: Array, horizon: int) -> Forecasts:
        parts = [as_forecasts(part.forecast(own, origins, horizon)) for part, own in self._each(past)]
        return Forecasts.concatenate(parts, axis=2)

    def plain_forecast(self, past: ModelInput, horizon: int) -> Forecasts:
        origin = np.array([len(past.values)])
        parts = [checked_forecast(PlainRoute(part), own, origin, horizon) for part, own in self._each(past)]
        return Forecasts.concatenate(parts, axis=2)

    def refitted(self, past: ModelInput, origin: int) -> Adapter:
        parts = [part.refitted(own, origin) for part, own in self._each(past)]
        return MappingAdapter(dict(zip(self.model, parts, strict=True)))

    def own_forecast(self, past: ModelInput, horizon: int) -> OwnForecast:
        paths = [from_training_end(part, own, horizon) for part, own in self._each(past)]
        return OwnForecast(Forecasts.concatenate(paths, axis=1), None)

    def check(self, past: ModelInput, horizon: int) -> None:
        for part, own in self._each(past):
            check_against_model(part, own, horizon)
        self.refusal = next((part.refusal for part in self.parts if part.refusal), None)

    def for_names(self, names: list[Any]) -> Adapter:
        parts = dict(zip(self.model, self.parts, strict=True))
        return MappingAdapter({name: parts[name] for name in names})

    def _each(self, past: ModelInput) -> Iterator[tuple[Adapter, ModelInput]]:
        """Yield each model's adapter with its own series, and the covariates that it reads."""
        for j, part in enumerate(self.parts):
            own = replace(past.column(j), form="series")
            if part.needs.covariates == []:
                own = replace(own, X=None)
            elif part.needs.covariates is not None and own.X is not None:
                own = replace(own, X=own.X[part.needs.covariates])
            yield part, own


def _joint_training(parts: list[Training], names: list[Any]) -> Training:
    joint = Training(
        is_fitted=all(part.is_fitted for part in parts),
        is_pretrained=all(part.is_pretrained for part in parts),
        names=names,
        freq=next((part.freq for part in parts if part.freq is not None), None),
    )
    told = [part for part in parts if part.tells_end]
    if not told:
        return joint
    ends = {part.rows if part.end is None else part.end for part in told}
    if len(ends) > 1:
        raise ValueError(f"The models were trained up to different rows: {listing(ends)}. Train all on the same rows.")
    tails = [part.tail for part in parts if part.tail is not None]
    if len(tails) == len(parts):
        joint = replace(joint, tail=np.hstack(tails))
    return replace(joint, end=told[0].end, rows=told[0].rows)


def _joint_needs(parts: list[Needs]) -> Needs:
    covariates = None
    if all(part.covariates is not None for part in parts):
        covariates = list(dict.fromkeys(name for part in parts for name in part.covariates or []))
    lookback = None
    if all(part.lookback is not None for part in parts):
        lookback = max(part.lookback or 0 for part in parts)
    return Needs(
        covariates=covariates,
        covariates_by_series=True,
        lookback=lookback,
        min_history=max(part.min_history for part in parts),
        gap=max(part.gap for part in parts),
        rows_since_training=any(part.rows_since_training for part in parts),
    )
