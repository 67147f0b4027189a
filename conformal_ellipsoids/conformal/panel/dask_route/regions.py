"""The regions of a panel in Dask frames: the held series' are made at once, and the others' on request."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pandas as pd

from ....geometry.regions import Regions
from ...totals.regions import ONLY_ON_REQUEST
from ..state import PanelState
from .partial_sums import NextSums, ScoredSums, regions_of
from .partitions import Partitions, computed, tasks

Limits = tuple[dict[str, Any], ...]  # the arguments of each call of `clip`
Table = Callable[[Regions], pd.DataFrame]


@dataclass(frozen=True, eq=False, repr=False)
class PartitionedRegions:
    """The regions of a panel in Dask frames. Workers start when a frame that it gives is computed, or on `totals`."""

    held: Regions | None  # of the series that the caller holds
    state: PanelState  # the caller's, when these were issued
    worker: Any  # the calibrator or forecaster, without any series
    forecasts: Partitions | None  # of the other series
    deliveries: tuple[Any, ...]  # and their rows, as `DaskRoute` keeps them
    level: float | None
    limits: Limits = ()

    @property
    def has_workers(self) -> bool:
        return self.forecasts is not None or bool(self.deliveries)

    def clip(self, **limits: Any) -> PartitionedRegions:
        """As `Regions.clip`."""
        return replace(self, held=self.held and self.held.clip(**limits), limits=(*self.limits, limits))

    def bands(self, *args: Any, **options: Any) -> Any:
        """As `Regions.bands`, in a Dask frame whose columns also hold the index."""
        return self._as_dask(lambda regions: regions.bands(*args, **options).reset_index())

    def quantiles(self, *args: Any, **options: Any) -> Any:
        """As `Regions.quantiles`, in a Dask frame whose columns also hold the index."""
        return self._as_dask(lambda regions: regions.quantiles(*args, **options).reset_index())

    def to_nixtla(self, *args: Any, **options: Any) -> Any:
        """As `Regions.to_nixtla`, in a Dask frame."""
        return self._as_dask(lambda regions: regions.to_nixtla(*args, **options))

    def totals(self, by: Any = None) -> Regions:
        """As `Regions.totals`, computed now and held in memory. Each partition sends only its sums."""
        if self.held is not None and (not self.has_workers or self.state.learned is None):
            return self.held.totals(by)
        groupings = self.state.totals.groupings
        grouping = groupings.position(by)
        if groupings.named is None:
            raise ValueError(ONLY_ON_REQUEST)
        sums_of = partial(NextSums.of, grouping=grouping)
        parts = computed(partial(_answer, self.worker, self.level, self.limits, sums_of, None), self._frames)
        if self.held is not None:
            parts.append(sums_of(self.held))
        if not parts:
            raise ValueError("No series has a forecast, so there is nothing to add up. Pass some.")
        return regions_of(self.state, parts, grouping, self.level)

    def _scored_sums(self, now: Any) -> list[ScoredSums]:
        """Return the sums of each part, with the truth that the calibrator or forecaster has `now`."""
        later = now._deliveries[len(self.deliveries) :]
        job = partial(_scored_sums, self.worker, now._worker()._calendar, len(self._frames))
        parts = computed(job, [*self._frames, *later])
        if self.held is not None:
            parts.append(ScoredSums.of(self.held, now._fitted))
        return parts

    @property
    def _frames(self) -> list[Any]:
        return [self.forecasts, *self.deliveries]

    def _as_dask(self, table: Table) -> Any:
        import dask
        import dask.dataframe as dd

        worker = self.worker._in_memory()
        worker._hold(worker._fitted.without_totals())
        job = partial(_answer, worker, self.level, self.limits, table)
        if self.held is not None:
            held_table = table(self.held)
            empty = held_table[:0]
            parts = [dask.delayed(held_table, traverse=False)]
        else:
            tables = (task.compute() for task in tasks(partial(job, None), self._frames))
            empty = next((each[:0] for each in tables if each is not None), None)
            parts = []
        if empty is None:
            raise ValueError("No series has a forecast. Pass some, or add rows with update.")
        return dd.from_delayed([*parts, *tasks(partial(job, empty), self._frames)], meta=empty, verify_meta=False)


def _answer(
    worker: Any, level: float | None, limits: Limits, ask: Callable[[Regions], Any], default: Any, frames: list[Any]
) -> Any:
    """On a worker: return what `ask` makes of a partition's regions, or `default` if it has none."""
    forecasts, *deliveries = frames
    regions = worker._having(deliveries)._serve_part(forecasts, level)
    if regions is None:
        return default
    for each in limits:
        regions = regions.clip(**each)
    return ask(regions)


def _scored_sums(worker: Any, calendar: Any, n_earlier: int, frames: list[Any]) -> ScoredSums | None:
    """On a worker: issue a partition's regions from the earlier frames, and score their sums with the later ones."""
    forecasts, *deliveries = frames[:n_earlier]
    part = worker._having(deliveries)
    regions = part._serve_part(forecasts, None)
    if regions is None:
        return None
    part._calendar = calendar
    return ScoredSums.of(regions, part._having(frames[n_earlier:])._fitted)
