"""What a backtest returns."""

from __future__ import annotations

from typing import NamedTuple

from ..arguments import Array
from ..geometry.regions import Regions


class Backtest(NamedTuple):
    """Regions as they would have been issued, and the truth (origins, horizon, k) that they were to hold."""

    regions: Regions
    y_true: Array
