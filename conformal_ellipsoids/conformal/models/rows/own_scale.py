"""A user's own scikit-learn regressor as the model of each target's absolute residual."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ....arguments import Array

FLOOR = 0.05  # of the mean absolute residual: a regressor may well predict 0 or less


@dataclass(frozen=True, eq=False)
class OwnScale:
    models: list[Any]  # one a target
    floors: Array

    @classmethod
    def fit(cls, estimator: Any, features: Array, residuals: Array) -> tuple[OwnScale, Array]:
        """Return fitted clones of `estimator`, and cross-fitted scales for these rows."""
        from sklearn.base import clone
        from sklearn.model_selection import cross_val_predict

        sizes = np.abs(residuals)
        floors = FLOOR * sizes.mean(axis=0)
        held_out = np.column_stack([cross_val_predict(estimator, features, column, cv=5) for column in sizes.T])
        return cls([clone(estimator).fit(features, column) for column in sizes.T], floors), np.fmax(held_out, floors)

    def predict(self, features: Array) -> Array:
        return np.fmax(np.column_stack([model.predict(features) for model in self.models]), self.floors)
