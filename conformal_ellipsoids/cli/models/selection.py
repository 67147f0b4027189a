"""The rule that chooses among the built-in models."""

from __future__ import annotations

import numpy as np

from ...arguments import Array

CLEAR_GAIN = 0.02  # the share of the error by which a model must beat the simpler ones; a smaller gain is mostly chance
NEGLIGIBLE_ERROR = 1e-6  # in units of a series' changes: a smaller error is rounding


def change_scale(values: Array) -> float:
    """Return the root mean square of a series' changes from step to step, or 1 if it never changes."""
    changes = np.diff(values[~np.isnan(values)])
    if not changes.any():
        return 1.0
    return float(np.sqrt(np.mean(changes**2)))


def best_model(errors: dict[str, Array]) -> str:
    """Return the simplest model whose root mean squared scaled error is about as low as the best.

    Squared error rewards forecasts of the mean. Absolute error rewards the median, which is 0 for intermittent demand
    (Kolassa, 2016).

    Args:
        errors: Each model's errors, divided by their series' `change_scale`, and NaN where the truth is unknown. The
            simplest model comes first.
    """
    losses = {model: np.sqrt(np.nansum(each**2) / each.size) for model, each in errors.items()}
    good_enough = (1 + CLEAR_GAIN) * min(losses.values()) + NEGLIGIBLE_ERROR
    return next(model for model, loss in losses.items() if loss <= good_enough)
