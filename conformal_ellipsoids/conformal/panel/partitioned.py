"""Panels in Dask DataFrames. The caller sees only a hash of each id and the sampled series; workers do the rest."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ...arguments import Array
from ...geometry.regions import Regions
from ...inputs.frames import as_pandas
from ...inputs.panel import id_hashes


def is_partitioned(frame: Any) -> bool:
    return hasattr(frame, "npartitions") and hasattr(frame, "map_partitions")


@dataclass(frozen=True, eq=False)
class Partitions:
    """A Dask frame, with the hashes of the series in each partition."""

    frame: Any
    id_col: str
    hashes: list[Array]

    @classmethod
    def of(cls, frame: Any, id_col: str) -> Partitions:
        import dask
        import dask.dataframe as dd

        frame = frame if is_partitioned(frame) else dd.from_pandas(as_pandas(frame), npartitions=1, sort=False)
        frame = frame.reset_index() if frame.index.name == id_col and id_col not in frame.columns else frame
        if id_col not in frame.columns:
            raise ValueError(f"The frame lacks the column {id_col!r}. Name the column of series with id_col.")
        return cls(frame, id_col, list(dask.compute(*map(dask.delayed(_distinct_hashes), frame[id_col].to_delayed()))))

    def sample(self, limit: int) -> pd.DataFrame:
        import dask

        parts = [dask.delayed(_up_to)(part, self.id_col, limit) for part in self.frame.to_delayed()]
        return pd.concat(dask.compute(*parts), ignore_index=True)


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
        keyed = each.frame.map_partitions(_with_key, each.id_col)
        shuffled.append(
            keyed.shuffle("_key", npartitions=count, shuffle_method="tasks").drop(columns="_key").to_delayed()
        )
    return shuffled


def _row_hashes(ids: pd.Series) -> Array:
    codes, distinct = ids.factorize()
    return id_hashes(distinct)[codes]


def _distinct_hashes(ids: pd.Series) -> Array:
    return id_hashes(pd.Index(np.asarray(ids.unique())))


def _up_to(frame: pd.DataFrame, id_col: str, limit: int) -> pd.DataFrame:
    return frame[_row_hashes(frame[id_col]) <= limit]


def _with_key(frame: pd.DataFrame, id_col: str) -> pd.DataFrame:
    return frame.assign(_key=_row_hashes(frame[id_col]))
