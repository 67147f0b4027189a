"""How a function declares that it forecasts many histories in one call."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from types import FunctionType
from typing import Any

MARK = "_takes_many_histories"


def batched(function: Callable[..., Any]) -> Callable[..., Any]:
    """Declare that a forecasting function takes a list of histories, as a neural network does best.

    Both forecasters then call `function(histories, horizon)` with up to 128 histories, or with a list of their
    covariates as a third argument. Each history is what a plain function would get, and their lengths differ.

    Forecast each history on its own, since one may hold the future of another. Calibration compares a few forecasts
    made together and alone. If a deterministic function's differ, it warns and passes one history at a time.

    Args:
        function: It returns a list or an array with a forecast for each history, in any form that a plain function
            may return; or a mapping from level to values (histories, horizon, k); or a pair (forecasts, scales).

    Examples:
        >>> import numpy as np
        >>> import conformal_ellipsoids as ce
        >>> @ce.batched
        ... def last_values(histories, horizon):
        ...     return [np.tile(history[-1], (horizon, 1)) for history in histories]
        >>> y = np.random.default_rng(0).normal(size=(100, 2)).cumsum(axis=0)
        >>> ce.EllipsoidForecaster(last_values, horizon=3).conformalize(y, start=1).predict_region()
        Regions(n=1, targets=3 × 2, confidence_level=0.9)
    """
    if not callable(function):
        raise ValueError(f"batched takes a function (histories, horizon), got a {type(function).__name__}.")
    # Pickle finds a function by its name. One that is being decorated must keep that name, so it bears the mark itself.
    if not isinstance(function, FunctionType) or function.__globals__.get(function.__name__) is function:
        function = partial(function)
    setattr(function, MARK, True)
    return function


def is_batched(model: Any) -> bool:
    return getattr(model, MARK, False) is True
