"""The calibration scores behind each region, which give its p-values."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..arguments import Array
from .batch import BOUNDARY_SLACK


@dataclass(frozen=True, eq=False)
class RankedScores:
    """The scores that each region's radius was ranked among. For row i they are scores[slice(*windows[i])]."""

    scores: Array
    windows: Array  # (n, 2)
    radius: Array  # (n,)

    @classmethod
    def shared(cls, scores: Array, radius: float, n_rows: int) -> RankedScores:
        """Return the same scores and radius for each of `n_rows` rows."""
        return cls(scores, np.tile([0, len(scores)], (n_rows, 1)), np.full(n_rows, radius))

    @classmethod
    def concatenate(cls, parts: Sequence[RankedScores]) -> RankedScores:
        offsets = np.cumsum([0, *(len(part.scores) for part in parts[:-1])])
        windows = np.concatenate([part.windows + offset for part, offset in zip(parts, offsets, strict=True)])
        return cls(np.concatenate([part.scores for part in parts]), windows, np.concatenate([p.radius for p in parts]))

    @property
    def counts(self) -> Array:
        return self.windows[:, 1] - self.windows[:, 0]

    def take(self, rows: Array | slice) -> RankedScores:
        return RankedScores(self.scores, self.windows[rows], self.radius[rows])

    def p_value(self, distances: Array) -> Array:
        """Return the conformal p-value of each row's truth, given its distance in its region."""
        observed = distances * self.radius / (1 + BOUNDARY_SLACK)
        p_values = np.empty(len(distances))
        keys = self.windows[:, 0] * (len(self.scores) + 1) + self.windows[:, 1]
        for rows in pd.Series(keys).groupby(keys).indices.values():
            scores = np.sort(self.scores[slice(*self.windows[rows[0]])])
            n_as_large = len(scores) - np.searchsorted(scores, observed[rows])
            p_values[rows] = (1 + n_as_large) / (1 + len(scores))
        return p_values
