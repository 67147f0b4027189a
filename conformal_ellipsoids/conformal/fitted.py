"""What every calibrator shares: one fitted state, which can be saved."""

from __future__ import annotations

from typing import Generic, TypeVar

import numpy as np
from sklearn.exceptions import NotFittedError

from ..arguments import Array
from ..caution import CoverageWarning, warn
from ..savable import Savable

State = TypeVar("State")


class Fitted(Savable, Generic[State]):
    """`_state` holds a frozen value from `conformalize` on. Methods assign it last, so a failure changes nothing."""

    _state: State

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_state")

    @property
    def _fitted(self) -> State:
        if not hasattr(self, "_state"):
            raise not_calibrated(self)
        return self._state

    def _hold(self, state: State) -> None:
        self._state = state


def not_calibrated(estimator: object) -> NotFittedError:
    """Return the error for a use before `conformalize`."""
    return NotFittedError(f"This {type(estimator).__name__} is not calibrated yet. Call conformalize first.")


def warn_if_memorised(truth: Array, predictions: Array) -> None:
    if truth.size and np.allclose(truth, predictions, rtol=1e-12, atol=0):
        warn(
            CoverageWarning,
            "All residuals are zero, so the regions will be points. If the model was trained on these rows, the "
            "coverage will not hold: calibrate on rows that it has not seen.",
        )
