"""What the wrappers share: each fetches a model's forecasts, and holds the calibrator that learns from them."""

from __future__ import annotations

import copy
from typing import Any, ClassVar, Generic, Self, TypeVar

from .conformal.fitted import Fitted, State, not_calibrated
from .savable import Savable

Value = TypeVar("Value")


class Wrapper(Savable, Generic[State]):
    """An estimator that gets forecasts from a model, and holds the calibrator that turns them into regions.

    `_calibrator` exists from `conformalize` on. It is replaced and never changed, so copies may share it.
    """

    _calibrator_class: ClassVar[type]
    _calibrator: Fitted[State]
    get_params: Any

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_calibrator")

    def __sklearn_clone__(self) -> Self:
        """A trained model is part of the configuration here, and scikit-learn's `clone` would untrain it."""
        return type(self)(**copy.deepcopy(self.get_params(deep=False)))

    @property
    def _fitted(self) -> State:
        return calibrator_of(self)._fitted

    def _new_calibrator(self) -> Any:
        """Return a calibrator with each of this wrapper's options that it takes."""
        names = self._calibrator_class().get_params()
        return self._calibrator_class(**{name: getattr(self, name) for name in names if hasattr(self, name)})

    def _hold(self, state: State) -> None:
        """Take a new calibrator with this fitted state."""
        calibrator = self._new_calibrator()
        calibrator._hold(state)
        self._calibrator = calibrator


class FromCalibrator(Generic[Value]):
    """A fitted attribute of a wrapper, which is its calibrator's attribute of the same name."""

    def __set_name__(self, owner: Any, name: str) -> None:
        self.name = name
        self.__doc__ = getattr(owner._calibrator_class, name).__doc__

    def __get__(self, wrapper: Any, owner: type | None = None) -> Value:
        if wrapper is None:
            return self  # type: ignore[return-value]
        return getattr(calibrator_of(wrapper), self.name)


def calibrator_of(estimator: Any) -> Any:
    """Return the calibrator that a wrapper holds. Anything else is returned as it is."""
    if not isinstance(estimator, Wrapper):
        return estimator
    if not hasattr(estimator, "_calibrator"):
        raise not_calibrated(estimator)
    return estimator._calibrator
