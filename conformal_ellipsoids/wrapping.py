"""What the wrappers of an already trained model share."""

from __future__ import annotations

import copy
from typing import Any, Self


class KeepsModel:
    """A trained model is part of the configuration here, and scikit-learn's `clone` would untrain it."""

    get_params: Any

    def __sklearn_clone__(self) -> Self:
        return type(self)(**copy.deepcopy(self.get_params(deep=False)))
