"""What a backtest returns."""

from __future__ import annotations

from typing import NamedTuple

from ..arguments import Array
from ..geometry.regions import Regions


class Backtest(NamedTuple):
    """The result of `backtest`. `evaluate` takes it whole, and it unpacks as `regions, y_true`.

    Attributes:
        regions: The regions, as they would have been issued at each origin.
        y_true: The truth that they were to hold, (origins, horizon, k).
    """

    regions: Regions
    y_true: Array

    def __repr__(self) -> str:
        return f"Backtest({self.regions!r}, y_true of shape {self.y_true.shape})"
