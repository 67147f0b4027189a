"""The record of a panel's series, or of its totals: paths as they were issued, with their truth."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arguments import Array
from .bank import Outcomes
from .radius.tracker import memory

RECENT_ROUNDS = 4  # whose scores give a quantile, if they are more than one series would remember


@dataclass(frozen=True, eq=False)
class Record:
    """Paths whose truth is in, oldest first. Time is counted in rounds."""

    outcomes: Outcomes
    distances: Array  # (n,): in the ellipsoid of radius 1; NaN for a path with a gap
    groups: Array  # (n,): the user's; -1 for none
    issued_at: Array  # (n,): the latest round that was in by then
    known_at: Array  # (n,): its own round

    @classmethod
    def empty(cls, d: int) -> Record:
        nothing = np.zeros(0, dtype=int)
        return cls(Outcomes.of_errors(np.zeros((0, d)), np.ones((1, d))), np.zeros(0), nothing, nothing, nothing)

    def __len__(self) -> int:
        return len(self.distances)

    def take(self, rows: Array | slice) -> Record:
        return Record(
            self.outcomes[rows], self.distances[rows], self.groups[rows], self.issued_at[rows], self.known_at[rows]
        )

    def n_recent(self, latest: int, level: float) -> int:
        """Return how many of the paths up to the `latest` round give a quantile."""
        is_recent = (latest - RECENT_ROUNDS < self.known_at) & (self.known_at <= latest)
        return max(int(is_recent.sum()), memory(level))

    def joined(self, later: Record) -> Record:
        return Record(
            Outcomes.concatenate([self.outcomes, later.outcomes]),
            np.r_[self.distances, later.distances],
            np.r_[self.groups, later.groups],
            np.r_[self.issued_at, later.issued_at],
            np.r_[self.known_at, later.known_at],
        )
