"""Dask frames, split by series: which series each partition has, and tasks that get all the rows of theirs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ....arguments import Array
from ....inputs.frames import as_pandas
from ....inputs.ids import hashes_like

SHOWN_IDS = 5000  # as many as a sample has
HASH = "_hash"  # the column that a frame is shuffled by


def is_partitioned(frame: Any) -> bool:
    """Return whether this is a Dask frame, without importing Dask."""
    return hasattr(frame, "npartitions") and hasattr(frame, "map_partitions")


class HeldSeries(NamedTuple):
    """The series that the caller holds, by the hashes of their ids: the sample, and any others that it already has."""

    sample_limit: int
    others: Array

    def includes(self, hashes: Array) -> Array:
        return (hashes <= self.sample_limit) | np.isin(hashes, self.others)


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
        if frame.index.name == id_col and id_col not in frame.columns:
            frame = frame.reset_index()
        if id_col not in frame.columns:
            raise ValueError(f"The frame lacks the column {id_col!r}. Name the column of series with id_col.")
        hashed = dask.delayed(partial(_distinct_hashes, known=known), pure=False)
        return cls(frame, id_col, list(dask.compute(*map(hashed, frame[id_col].to_delayed()))), known)

    def first_ids(self) -> pd.Index:
        """Return the ids of the first partition that has any, to show how they are written."""
        first = next((i for i, hashes in enumerate(self.hashes) if len(hashes)), 0)
        return pd.Index(np.asarray(self.frame[self.id_col].partitions[first].drop_duplicates().compute()))[:SHOWN_IDS]

    def rows_of(self, held: HeldSeries) -> pd.DataFrame:
        """Fetch the rows of the held series."""
        import dask

        select = dask.delayed(partial(_select, self.id_col, self.known, held, True), pure=False)
        parts = dask.compute(*map(select, self.frame.to_delayed()))
        return pd.concat(parts, ignore_index=self.frame.index.name is None)

    def without(self, held: HeldSeries) -> Partitions | None:
        """Return the frame of the other series, or None if there are none."""
        hashes = [each[~held.includes(each)] for each in self.hashes]
        if not any(map(len, hashes)):
            return None
        select = partial(_select, self.id_col, self.known, held, False)
        return replace(self, frame=self.frame.map_partitions(select, meta=self.frame._meta), hashes=hashes)


def names_series(frame: Any, id_col: str) -> bool:
    """Return whether a frame has ids. One without them speaks for all series."""
    if not is_partitioned(frame):
        frame = _with_one_level(pd.DataFrame(as_pandas(frame)))
    return id_col in frame.columns or frame.index.name == id_col


def tasks(function: Callable[[list[Any]], Any], frames: Sequence[Any]) -> list[Any]:
    """Return a delayed `function(pieces)` for each partition, which gets all the rows of its series.

    `pieces` has an entry for each of `frames`: its piece if it is `Partitions`, and otherwise the thing itself.
    """
    import dask

    places = [place for place, frame in enumerate(frames) if isinstance(frame, Partitions)]
    if not places:
        return []
    shared = [None if isinstance(frame, Partitions) else frame for frame in frames]
    job = dask.delayed(_Job(function, shared, places), traverse=False)
    aligned = _aligned([frames[place] for place in places])
    return [dask.delayed(_run)(job, list(pieces)) for pieces in zip(*aligned, strict=True)]


def computed(function: Callable[[list[Any]], Any], frames: Sequence[Any]) -> list[Any]:
    """Run the `tasks`, and return the results that are not None."""
    import dask

    return [result for result in dask.compute(*tasks(function, frames)) if result is not None]


class _Job:
    """What all tasks share. It is sent to each worker once, and Dask does not look into it."""

    def __init__(self, function: Callable[[list[Any]], Any], shared: list[Any], places: list[int]) -> None:
        self.function = function
        self.shared = shared
        self.places = places


def _run(job: _Job, pieces: list[pd.DataFrame]) -> Any:
    frames = list(job.shared)
    for place, piece in zip(job.places, pieces, strict=True):
        frames[place] = piece if len(piece) else None
    return job.function(frames)


def _aligned(frames: list[Partitions]) -> list[list[Any]]:
    """Return each frame's partitions, shuffled unless every series is already in one and the same of them all."""
    count = max(len(each.hashes) for each in frames)
    if all(len(each.hashes) == count for each in frames):
        by_partition = zip(*(each.hashes for each in frames), strict=True)
        homes = np.concatenate([np.unique(np.concatenate(hashes)) for hashes in by_partition])
        if len(np.unique(homes)) == len(homes):
            return [each.frame.to_delayed() for each in frames]
    shuffled = []
    for each in frames:
        keyed = each.frame.map_partitions(partial(_with_hashes, known=each.known), each.id_col)
        keyed = keyed.shuffle(HASH, npartitions=count, shuffle_method="tasks")
        shuffled.append(keyed.drop(columns=HASH).to_delayed())
    return shuffled


def _with_one_level(frame: pd.DataFrame) -> pd.DataFrame:
    """Dask takes no index of several levels, so those become columns."""
    if frame.index.nlevels == 1:
        return frame
    named = [level for level in frame.index.names if level is not None and level not in frame]
    return frame.reset_index(named).reset_index(drop=True)


def _row_hashes(ids: pd.Series, known: pd.Index | None) -> Array:
    codes, distinct = ids.factorize()
    return hashes_like(distinct, known)[codes]


def _distinct_hashes(ids: pd.Series, known: pd.Index | None) -> Array:
    return hashes_like(pd.Index(np.asarray(ids.unique())), known)


def _select(id_col: str, known: pd.Index | None, held: HeldSeries, is_held: bool, frame: pd.DataFrame) -> pd.DataFrame:
    codes, distinct = frame[id_col].factorize()
    return frame[(held.includes(hashes_like(distinct, known)) == is_held)[codes]]


def _with_hashes(frame: pd.DataFrame, id_col: str, known: pd.Index | None) -> pd.DataFrame:
    return frame.assign(**{HASH: _row_hashes(frame[id_col], known)})
