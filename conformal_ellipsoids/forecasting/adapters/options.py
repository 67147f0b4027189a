"""The options of a forecaster that depend on its model."""

from __future__ import annotations

import inspect
from contextlib import suppress
from typing import Any, TypeVar

import pandas as pd

from ...arguments import check_count, listing
from ...inputs.calendars import inferred_step, regular_grid
from .adapter import Adapter
from .panel_adapter import PanelAdapter

AnyAdapter = TypeVar("AnyAdapter", bound=Adapter)


def require_fitted(adapter: AnyAdapter) -> AnyAdapter:
    """Return the adapter, for a calibration that is under way and cannot train its model."""
    if adapter.training.is_fitted or (isinstance(adapter, PanelAdapter) and adapter.fits_new_series):
        return adapter
    raise ValueError(
        f"The {type(adapter.model).__name__} is not fitted. Pass the trained one, such as the forecaster's model_."
    )


def raise_if_refused(adapter: Adapter) -> None:
    """Refuse a model that forecasts only with refits, where there are none."""
    if adapter.refusal is not None:
        raise ValueError(f"{adapter.refusal}. Pass refit_every=, to train a copy again every that many origins.")


def chosen_model(names: list[str], chosen: str | None, library: str) -> int:
    """Return the position of the model to use."""
    if chosen is None and len(names) == 1:
        return 0
    if chosen is not None and chosen in names:
        return names.index(chosen)
    raise ValueError(f"The {library} object holds the models {listing(names)}. Name one of them with forecast=.")


def check_gap(gap: Any, adapter: Adapter) -> int:
    """Return `gap`, if it covers the first steps that the model does not forecast."""
    if check_count(gap, "gap", minimum=0) < adapter.needs.gap:
        raise ValueError(f"The model skips its first {adapter.needs.gap} steps. Pass gap={adapter.needs.gap}.")
    return int(gap)


def model_freq(adapter: Adapter, times: pd.Index) -> Any:
    """Return the model's own frequency, if pandas knows it and these times keep to it rather than to another."""
    freq = adapter.training.freq
    if not isinstance(times, pd.DatetimeIndex) or freq is None or isinstance(freq, int):
        return None
    with suppress(ValueError, TypeError):
        times = times.unique().sort_values()
        grid, step = regular_grid(times, "y", freq)
        if len(grid) == len(times) or inferred_step(times) is None:
            return step
    return None


def asks_for_covariates(adapter: Adapter) -> bool:
    """Return whether a long frame's other columns are covariates for this model.

    They are for a function that needs a third argument, and for an unfitted model that takes them by series.
    """
    if not callable(adapter.model) or hasattr(adapter.model, "fit"):
        return adapter.needs.covariates_by_series and not adapter.training.is_fitted
    try:
        inspect.signature(adapter.model).bind(None, None)
    except TypeError:
        return True
    return False


def refit_period(refit_every: Any, stride: Any) -> int | None:
    """Return the steps between refits, or None for a model that is never trained again."""
    if refit_every is None:
        return None
    return check_count(refit_every, "refit_every") * check_count(stride, "stride")
