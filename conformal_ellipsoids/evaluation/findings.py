"""What was measured on holdout data. `Report` documents the fields, and adds ways to show them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd

from ..arguments import Array
from ..geometry.regions import Regions


class Holdout(NamedTuple):
    """The rows that were measured."""

    regions: Regions
    truth: Array  # (n, d)
    effective_rows: float  # how many independent rows they are worth
    is_for_these_dates: bool  # too few dates to tell the long-run rate


class OwnQuantiles(NamedTuple):
    """The model's own quantiles beside the calibrated ones."""

    table: pd.DataFrame
    verdict: str
    levels: Array  # those that the pinball loss is averaged over


@dataclass(frozen=True, eq=False, repr=False)
class Findings:
    confidence_level: float
    coverage: float
    n: int
    n_covered: int
    interval: tuple[float, float]
    size: float
    rank: int
    verdict: str
    bands: pd.DataFrame | None
    bands_by_target: pd.DataFrame | None
    by_target: pd.DataFrame
    by_size: pd.DataFrame
    by_group: pd.DataFrame | None
    by_step: pd.DataFrame | None
    over_time: pd.Series | None
    longest_miss_run: int | None
    worst_slab: float | None
    _holdout: Holdout
    _own: OwnQuantiles | None

    @property
    def own_quantiles(self) -> pd.DataFrame | None:
        return None if self._own is None else self._own.table

    @property
    def own_quantiles_verdict(self) -> str | None:
        return None if self._own is None else self._own.verdict
