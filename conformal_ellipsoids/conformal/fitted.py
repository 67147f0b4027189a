"""What every calibrator and wrapper shares: one fitted state, which can be saved."""

from __future__ import annotations

from typing import Generic, TypeVar

from sklearn.exceptions import NotFittedError

from ..archive import Saves

State = TypeVar("State")


class Fitted(Saves, Generic[State]):
    """The first attribute in `_saved` holds the state, from `conformalize` on."""

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, self._saved[0])

    @property
    def _fitted(self) -> State:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(f"This {type(self).__name__} is not calibrated yet. Call conformalize first.")
        return getattr(self, self._saved[0])
