"""Check an adapter against the forecast that the model makes by itself, at the end of its training."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...arguments import Array, listing
from ...caution import ModelWarning, warn
from ...inputs.forecast_log import Forecasts
from .adapter import Adapter, OwnForecast, Route
from .calls import ForecastError, checked_forecast
from .model_input import ModelInput
from .plain_route import PlainRoute

TOLERANCE = 0.01  # of a series' mean move: above what single precision and optimisers leave, and far below an error
ROUNDING = 1e-5  # of a value, for models that compute in single precision

DOUBLE_ROUNDING = 1e-9  # of a value, for the same sums in double precision
SAMPLING_TOLERANCE = 0.6  # of a model's own spread, for one whose forecast is the median of random draws


class _Comparison(NamedTuple):
    differs: Array  # (k,): whether each series' forecast departs from the model's own
    is_from_own_rows: bool  # whether the history was the model's record of its training, rather than y
    ignores_new_rows: bool = False


def check_against_model(adapter: Adapter, past: ModelInput, horizon: int) -> None:
    """Run the adapter's own check, and set its `refusal` if it departs from the model or ignores new rows."""
    with warnings.catch_warnings(action="ignore"):
        adapter.check(past, horizon)
        outcome = _compare(adapter, past, horizon)
    if outcome is None:
        return
    model = type(adapter.model).__name__
    differing = listing(past.names[outcome.differs])
    if outcome.ignores_new_rows:
        adapter.refusal = f"The {model} repeats its first forecast, whatever new rows it is given"
    elif outcome.differs.any() and outcome.is_from_own_rows:
        adapter.refusal = (
            f"Given its own training rows as a history, the {model} does not repeat its own forecast of "
            f"{differing}, so its forecasts from new rows cannot be trusted"
        )
    elif outcome.differs.any():  # the fault may be in y, with which the calibration is consistent all the same
        warn(
            ModelWarning,
            f"From the rows of y up to the end of its training, the {model} does not repeat its own forecast of "
            f"{differing}. Pass y and X from the first training row on, with the values that it was trained on.",
        )


def _compare(adapter: Adapter, past: ModelInput, horizon: int) -> _Comparison | None:
    """Compare the two forecasts from the end of the training rows. Return None if either cannot be had."""
    if adapter.refusal is not None or not _reaches_training_end(adapter, past, horizon):
        return None
    own = _own_forecast(adapter, past, horizon)
    if own is None:
        return None
    at_end = _at_training_end(adapter, past, own)
    if at_end is None:
        return None
    slack = tolerance(adapter, own.forecasts, TOLERANCE * mean_moves(past.values))
    # A fast route that differs from the plain one gives way to it, so one of the two is enough.
    for route in (adapter, PlainRoute(adapter)):
        found = _forecast(route, at_end, horizon)
        if found is None:
            return None
        differs = (np.abs(found - own.forecasts.values) > slack).any(axis=0)
        if not differs.any():
            return _Comparison(differs, own.rows is not None, _repeats_first_forecast(route, past, at_end, found))
    return _Comparison(differs, own.rows is not None)


def mean_moves(values: Array) -> Array:
    """Return each series' mean absolute change from one row to the next."""
    return np.asarray(np.abs(np.diff(values, axis=0)).sum(axis=0) / max(1, len(values)))


def tolerance(adapter: Adapter, wanted: Forecasts, absolute: Array, relative: float = ROUNDING) -> Array:
    """Return how far a forecast may lie from the wanted one, and still be the same."""
    slack = absolute + relative * np.abs(wanted.values)
    if adapter.route is Route.SAMPLED and wanted.scales is not None:
        slack = slack + SAMPLING_TOLERANCE * wanted.scales
    return np.asarray(slack)


def _reaches_training_end(adapter: Adapter, past: ModelInput, horizon: int) -> bool:
    """Return whether the model's training ends at `past.seen`, and a path from there has its times and covariates."""
    end = adapter.training.end
    if not adapter.training.tells_end or not 0 <= past.seen <= min(len(past.values), len(past.index) - horizon):
        return False
    if past.seen > 0 and isinstance(end, pd.Timestamp) and isinstance(past.index, pd.DatetimeIndex):
        last_seen = past.index[past.seen - 1]
        if last_seen.tz is not None and end.tz is not None:
            return bool(last_seen == end)
        return bool(last_seen.tz_localize(None) == end.tz_localize(None))
    return True


def _own_forecast(adapter: Adapter, past: ModelInput, horizon: int) -> OwnForecast | None:
    try:
        return adapter.own_forecast(past, horizon)
    except Exception:  # statsmodels, for one, cannot label a forecast after dates with holidays
        return None


def _forecast(adapter: Adapter, past: ModelInput, horizon: int) -> Array | None:
    """Return the forecast (horizon, k) from the end of `past`. A failure is left for the calibration to report."""
    try:
        return np.asarray(checked_forecast(adapter, past, np.array([len(past.values)]), horizon).values[0])
    except ForecastError:
        return None


def _at_training_end(adapter: Adapter, past: ModelInput, own: OwnForecast) -> ModelInput | None:
    """Return the history that the model's own forecast follows, or None if `past` starts too late to hold it.

    It has the model's values where it keeps them, since y may have been revised or the training rows cleaned.
    """
    if own.rows is None:
        # A dict of models has had each one checked, and as a whole it has no `ends`.
        ends = adapter.training.ends
        if ends is None or ends.nunique() > 1 or past.seen < (adapter.needs.lookback or 1):
            return None
        return past.before(past.seen)
    first = past.seen - len(own.rows)
    if first < 0:
        return None
    X = past.covariates(first, len(past.index))
    return replace(past, values=np.array(own.rows, dtype=float), index=past.index[first:], X=X, seen=len(own.rows))


def _repeats_first_forecast(adapter: Adapter, past: ModelInput, at_end: ModelInput, first: Array) -> bool:
    """Return whether the `first` forecast comes again a step later, whatever the rows, though the model's moves on.

    To ignore the rows is no fault by itself: a mean, or a regression on the calendar, is right to.
    """
    horizon = len(first)
    if len(at_end.index) <= at_end.seen + horizon:
        return False
    rows = np.vstack([at_end.values, first[:1]])
    shift = np.ptp(np.vstack([past.values, rows]), axis=0) + 1
    repeats = np.ones(len(past.names), dtype=bool)
    for sign in (1, -1):  # a tree is flat beyond its training values, on one side at a time
        later = _forecast(adapter, replace(at_end, values=rows + sign * shift), horizon)
        if later is None:
            return False
        repeats &= np.isclose(later, first, rtol=DOUBLE_ROUNDING, atol=0).all(axis=0)
        if not repeats.any():
            return False
    longer = _own_forecast(adapter, past, horizon + 1)
    if longer is None:
        return False
    # A direct model that has learned nothing has a constant for each step, and those differ by less than a move.
    moves_on = np.ptp(longer.forecasts.values, axis=0) > mean_moves(past.values)
    return bool((repeats & moves_on).any())
