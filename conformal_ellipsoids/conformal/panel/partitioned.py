"""Panels in Dask DataFrames. The caller sees only a hash of each id and the sampled series; workers do the rest."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from ...arguments import Array
from ...geometry.regions import Regions
from ...inputs.absent_rows import latest_end, zeros_until
from ...inputs.frames import as_pandas
from ...inputs.ids import hashes_like
from ...inputs.panel import Panel
from .state import PanelState, sample_limit

SHOWN_IDS = 5000  # as many as a sample has


def is_partitioned(frame: Any) -> bool:
    return hasattr(frame, "npartitions") and hasattr(frame, "map_partitions")


@dataclass(frozen=True, eq=False)
class Partitions:
    """A Dask frame, with the hashes of the series in each partition. Ids are hashed as `known` writes them."""

    frame: Any
    id_col: str
    hashes: list[Array]
    known: pd.Index | None

    @classmethod
    def of(cls, frame: Any, id_col: str, known: pd.Index | None = None) -> Partitions:
        import dask
        import dask.dataframe as dd

        if not is_partitioned(frame):
            frame = dd.from_pandas(_with_one_level(as_pandas(frame)), npartitions=1, sort=False)
        frame = frame.reset_index() if frame.index.name == id_col and id_col not in frame.columns else frame
        if id_col not in frame.columns:
            raise ValueError(f"The frame lacks the column {id_col!r}. Name the column of series with id_col.")
        hashed = dask.delayed(partial(_distinct_hashes, known=known), pure=False)
        return cls(frame, id_col, list(dask.compute(*map(hashed, frame[id_col].to_delayed()))), known)

    def first_ids(self) -> pd.Index:
        """Return the ids of the first partition that has any, to show how they are written."""
        first = next((i for i, hashes in enumerate(self.hashes) if len(hashes)), 0)
        return pd.Index(np.asarray(self.frame[self.id_col].partitions[first].drop_duplicates().compute()))[:SHOWN_IDS]

    def sample(self, limit: int) -> pd.DataFrame:
        import dask

        up_to = dask.delayed(partial(_up_to, known=self.known), pure=False)
        parts = [up_to(part, self.id_col, limit) for part in self.frame.to_delayed()]
        return pd.concat(dask.compute(*parts), ignore_index=self.frame.index.name is None)


class DaskRoute:
    """How `PanelCalibrator` and `PanelForecaster` take Dask frames. Each supplies the first four methods.

    After a calibration on Dask frames, the state holds only the sampled series, and `_partitions` all the rows.
    """

    id_col: str
    missing: str
    _latest_end = -(2**62)  # on a worker: that of the whole panel, which its own series may not reach
    _partitions: list[Partitions] | None = None

    @property
    def _fitted(self) -> PanelState:
        raise NotImplementedError

    def _hold(self, state: PanelState) -> None:
        raise NotImplementedError

    def _add_rows(self, rows: pd.DataFrame) -> None:
        """Take in rows, which may revise earlier ones, and learn nothing."""
        raise NotImplementedError

    def _serve(self, inputs: list[Any], level: float | None) -> Regions | None:
        """Return `predict_region` of these frames, or None if they ask for nothing."""
        raise NotImplementedError

    def _conformalize_sample(self, frames: list[Any], **options: Any) -> Self:
        """Calibrate on the series that a calibration in memory would learn from."""
        parts = [None if frame is None else Partitions.of(frame, self.id_col) for frame in frames]
        if parts[0] and parts[-1] and parts[0].frame[self.id_col].dtype != parts[-1].frame[self.id_col].dtype:
            parts[0] = Partitions.of(frames[0], self.id_col, parts[-1].first_ids())  # the history's type is kept
        limit = sample_limit(np.unique(np.concatenate([hashes for part in parts if part for hashes in part.hashes])))
        self.conformalize(*(part and part.sample(limit) for part in parts), **options)  # type: ignore[attr-defined]
        self._partitions = [part for part in parts if part]
        return self

    def _predict_partitions(self, inputs: list[Any], new_rows: Any, level: float | None) -> Any:
        rows = [*(self._partitions or []), *([] if new_rows is None else [self._partitioned(new_rows)])]
        parts = [None if frame is None else self._partitioned(frame) for frame in inputs]
        local, limit = self._local(), self._fitted.sample_limit
        if new_rows is not None and len(sample := rows[-1].sample(limit)):
            local.update(sample)
        worker = local._local()
        if self._partitions is not None:
            worker._forget_series()
        frozen = replace(worker._fitted.settings, adaptive=False)
        worker._hold(replace(worker._fitted, settings=frozen, pending=()))
        samples = [part and part.sample(limit) for part in parts]
        example = local._serve(samples, level)  # so that `update` can score the sample's regions
        vars(self).update(vars(local), _partitions=rows if self._partitions is not None else None)
        return PartitionedRegions(worker._serve_partition, parts, rows, level, example and example[:1])

    def _update_partitions(self, new_rows: Any, revise: bool) -> Self:
        part, local = self._partitioned(new_rows), self._local()
        if len(sample := part.sample(self._fitted.sample_limit)):
            local.update(sample, revise=revise)
        vars(self).update(vars(local), _partitions=[*(self._partitions or []), part])
        return self

    def _in_sample(self, frame: Any) -> Any:
        if self._partitions is None and not is_partitioned(frame):
            return frame
        return self._partitioned(frame).sample(self._fitted.sample_limit)

    def _partitioned(self, frame: Any) -> Partitions:
        return Partitions.of(frame, self.id_col, self._fitted.panel.ids)

    def _local(self) -> Any:
        local = copy.copy(self)
        local._partitions = None
        return local

    def _forget_series(self) -> None:
        state, nothing = self._fitted, np.zeros(0, dtype=int)
        groupings = replace(state.totals.groupings, codes=state.totals.groupings.codes[:0])
        state = replace(state, totals=replace(state.totals, groupings=groupings, pending=()))
        self._latest_end = latest_end(state.panel)
        self._hold(replace(state, panel=Panel.empty(state.panel.timeline), groups=nothing, last_origins=nothing))

    def _serve_partition(self, inputs: list[Any], rows: list[pd.DataFrame], level: float | None) -> Regions | None:
        """Return the regions of one partition, on a worker. Later rows revise earlier ones."""
        local = self._local()
        for each in rows:
            if len(each):
                local._add_rows(each)
        if self.missing == "zero":
            local._hold(local._fitted.with_panel(zeros_until(local._fitted.panel, self._latest_end)))
        return local._serve(inputs, level)


@dataclass(frozen=True, eq=False, repr=False)
class PartitionedRegions:
    """The regions of a panel in Dask frames. Nothing is computed until the frames that it gives are."""

    serve: Callable[..., Regions | None]
    inputs: list[Partitions | None]
    rows: list[Partitions]
    level: float | None
    example: Regions | None = None
    limits: tuple[dict[str, Any], ...] = ()

    def clip(self, **limits: Any) -> PartitionedRegions:
        """As `Regions.clip`."""
        return replace(self, limits=(*self.limits, limits))

    def bands(self, *args: Any, **options: Any) -> Any:
        """As `Regions.bands`, in a Dask frame whose columns also hold the index."""
        return self._mapped(lambda regions: regions.bands(*args, **options).reset_index())

    def quantiles(self, *args: Any, **options: Any) -> Any:
        """As `Regions.quantiles`, in a Dask frame whose columns also hold the index."""
        return self._mapped(lambda regions: regions.quantiles(*args, **options).reset_index())

    def to_nixtla(self, *args: Any, **options: Any) -> Any:
        """As `Regions.to_nixtla`, in a Dask frame."""
        return self._mapped(lambda regions: regions.to_nixtla(*args, **options))

    def _mapped(self, table: Callable[[Regions], pd.DataFrame]) -> Any:
        import dask
        import dask.dataframe as dd

        given = [part for part in self.inputs if part is not None]
        columns = iter(_aligned([*given, *self.rows]))
        inputs = [None if part is None else next(columns) for part in self.inputs]
        rows = list(columns)
        job = _Job(self.serve, self.level, self.limits, table)
        count = len(next(each for each in (*inputs, *rows) if each is not None))

        def task(job: Any, i: int) -> Any:
            return dask.delayed(_run)(job, [each and each[i] for each in inputs], [each[i] for each in rows])

        if self.example is not None:
            meta = table(self.example)[:0]
        else:
            meta = next(each for i in range(count) if (each := task(job, i).compute()) is not None)[:0]
        shared = dask.delayed(replace(job, meta=meta), traverse=False)
        return dd.from_delayed([task(shared, i) for i in range(count)], meta=meta, verify_meta=False)


@dataclass(frozen=True, eq=False)
class _Job:
    serve: Callable[..., Regions | None]
    level: float | None
    limits: tuple[dict[str, Any], ...]
    table: Callable[[Regions], pd.DataFrame]
    meta: pd.DataFrame | None = None


def _run(job: _Job, inputs: list[Any], rows: list[pd.DataFrame]) -> pd.DataFrame | None:
    if (regions := job.serve(inputs, rows, job.level)) is None:
        return job.meta
    for limits in job.limits:
        regions = regions.clip(**limits)
    return job.table(regions)


def _aligned(frames: list[Partitions]) -> list[list[Any]]:
    """Return each frame's partitions, shuffled unless every series is already in one and the same of them all."""
    count = max(len(each.hashes) for each in frames)
    if all(len(each.hashes) == count for each in frames):
        together = np.concatenate(
            [np.unique(np.concatenate(own)) for own in zip(*(f.hashes for f in frames), strict=True)]
        )
        if len(np.unique(together)) == len(together):
            return [each.frame.to_delayed() for each in frames]
    shuffled = []
    for each in frames:
        keyed = each.frame.map_partitions(partial(_with_key, known=each.known), each.id_col)
        shuffled.append(
            keyed.shuffle("_key", npartitions=count, shuffle_method="tasks").drop(columns="_key").to_delayed()
        )
    return shuffled


def _with_one_level(frame: pd.DataFrame) -> pd.DataFrame:
    """Dask takes no index of several levels, so those become columns."""
    if frame.index.nlevels == 1:
        return frame
    return frame.reset_index(
        [level for level in frame.index.names if level is not None and level not in frame]
    ).reset_index(drop=True)


def _row_hashes(ids: pd.Series, known: pd.Index | None) -> Array:
    codes, distinct = ids.factorize()
    return hashes_like(distinct, known)[codes]


def _distinct_hashes(ids: pd.Series, known: pd.Index | None) -> Array:
    return hashes_like(pd.Index(np.asarray(ids.unique())), known)


def _up_to(frame: pd.DataFrame, id_col: str, limit: int, known: pd.Index | None) -> pd.DataFrame:
    return frame[_row_hashes(frame[id_col], known) <= limit]


def _with_key(frame: pd.DataFrame, id_col: str, known: pd.Index | None) -> pd.DataFrame:
    return frame.assign(_key=_row_hashes(frame[id_col], known))
