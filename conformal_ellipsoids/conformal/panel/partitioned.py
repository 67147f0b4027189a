"""Panels in Dask DataFrames. The caller sees only a hash of each id and the sampled series; workers do the rest."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from ...arguments import Array
from ...geometry.regions import Regions, parts_of
from ...inputs.absent_rows import latest_end, zeros_until
from ...inputs.frames import as_pandas
from ...inputs.ids import hashes_like
from ...inputs.panel import Panel
from ...inputs.windows import Windows
from ..totals.regions import ONLY_ON_REQUEST
from ..totals.state import Members
from ..totals.sums import Sums
from .partial_sums import NextSums, PastSums, calibrated_on, having_scored, known_sums, regions_of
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
    """How `PanelCalibrator` and `PanelForecaster` take Dask frames. Each supplies the first five methods.

    After a calibration on Dask frames, the state holds only the sampled series, and `_partitions` all the rows.
    """

    id_col: str
    missing: str
    _latest_end = -(2**62)  # on a worker: that of the whole panel, which its own series may not reach
    _partitions: list[Partitions] | None = None
    _awaited: tuple[_AwaitedTotals, ...] = ()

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

    def _past_windows(self, backtest: pd.DataFrame, **options: Any) -> Windows | None:
        """Return the windows that `conformalize` would take from a partition of its first frame, whose rows are in."""
        raise NotImplementedError

    def _conformalize_sample(self, frames: list[Any], **options: Any) -> Self:
        """Calibrate on the series that a calibration in memory would learn from."""
        parts = [None if frame is None else Partitions.of(frame, self.id_col) for frame in frames]
        if parts[0] and parts[-1] and parts[0].frame[self.id_col].dtype != parts[-1].frame[self.id_col].dtype:
            parts[0] = Partitions.of(frames[0], self.id_col, parts[-1].first_ids())  # the history's type is kept
        limit = sample_limit(np.unique(np.concatenate([hashes for part in parts if part for hashes in part.hashes])))
        self.conformalize(*(part and part.sample(limit) for part in parts), **options)  # type: ignore[attr-defined]
        self._partitions, self._awaited = [part for part in parts if part], ()
        if self._fitted.totals.groupings.named is not None and not self._are_sampled(parts):
            found = _computed(partial(self._worker()._past_sums, options), [], self._partitions)
            self._hold(calibrated_on(self._fitted, found))
        return self

    def _predict_partitions(self, inputs: list[Any], new_rows: Any, level: float | None) -> Any:
        rows = [*(self._partitions or []), *([] if new_rows is None else [self._partitioned(new_rows)])]
        parts = [None if frame is None else self._partitioned(frame) for frame in inputs]
        route = copy.copy(self)
        if new_rows is not None:
            route._learn(rows, revise=False)
        worker, before, local = route._worker(), route._fitted, route._local()
        samples = [part and part.sample(before.sample_limit) for part in parts]
        example = local._serve(samples, level)  # so that `update` can score the sample's regions
        is_whole = route._are_sampled([*parts, *rows])
        regions = PartitionedRegions(worker, parts, rows, level, example, None if is_whole else local._fitted)
        if not is_whole:
            local._await(regions, before, can_score=self._partitions is not None)
        vars(self).update(vars(local), _partitions=rows if self._partitions is not None else None)
        return regions

    def _update_partitions(self, new_rows: Any, revise: bool) -> Self:
        rows, route = [*(self._partitions or []), self._partitioned(new_rows)], copy.copy(self)
        route._learn(rows, revise)
        vars(self).update(vars(route), _partitions=rows)
        return self

    def _learn(self, rows: list[Partitions], revise: bool) -> None:
        """Learn from the last of all these `rows`: the series from the sample, and the totals from every partition."""
        local, before = self._local(), self._fitted
        if len(sample := rows[-1].sample(before.sample_limit)):
            local.update(sample, revise=revise)
        vars(self).update(vars(local), _partitions=self._partitions)
        state = self._fitted
        if self._partitions is None or state.totals.groupings.named is None or self._are_sampled(rows):
            return
        totals, awaited = replace(before.totals, groupings=state.totals.groupings), []
        for each in self._awaited:
            if each.sample.have_ended(state.panel.ends, state.horizon):
                sums = each.regions._known_sums(rows, latest_end(state.panel))
                totals = having_scored(totals, each.state, sums, each.sample)
            else:
                awaited.append(each)
        self._awaited = tuple(awaited)
        self._hold(replace(state, totals=totals))

    def _await(self, regions: PartitionedRegions, before: PanelState, can_score: bool) -> None:
        """Score the totals of all partitions in place of those of the sample, which then only tell when to."""
        state = self._fitted
        if state.totals.groupings.named is None:
            return
        new = [each for each in state.totals.pending if each not in before.totals.pending]
        kept = tuple(each for each in state.totals.pending if each not in new)
        self._hold(replace(state, totals=replace(state.totals, pending=kept)))
        if not can_score:  # after a calibration in memory, no later rows reach the workers
            return
        for each in new:
            others = [other for other in self._awaited if other.origin != each.origin]
            then = replace(before, totals=replace(before.totals, pending=()))
            awaited = [*others, _AwaitedTotals(regions, then, each.members, each.origin)]
            self._awaited = tuple(sorted(awaited, key=lambda other: other.origin))

    def _are_sampled(self, frames: list[Any]) -> bool:
        """Return whether the sample holds every series of these partitioned frames."""
        limit = self._fitted.sample_limit
        return all((hashes <= limit).all() for frame in frames if frame for hashes in frame.hashes)

    def _worker(self) -> Any:
        """Return the copy that serves a partition. It learns nothing."""
        worker = self._local()
        worker._awaited = ()
        if self._partitions is not None:
            worker._forget_series()
        frozen = replace(worker._fitted.settings, adaptive=False)
        worker._hold(replace(worker._fitted, settings=frozen, pending=()))
        return worker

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

    def _having(self, rows: list[pd.DataFrame]) -> Any:
        """Return a copy that has one partition's rows, on a worker. Later rows revise earlier ones."""
        local = self._local()
        for each in rows:
            if len(each):
                local._add_rows(each)
        if self.missing == "zero":
            local._hold(local._fitted.with_panel(zeros_until(local._fitted.panel, self._latest_end)))
        return local

    def _past_sums(self, options: dict[str, Any], inputs: list[Any], rows: list[pd.DataFrame]) -> PastSums | None:
        if not len(rows[0]):
            return None
        local = self._having(rows)
        windows = local._past_windows(rows[0], **options)
        return None if windows is None else PastSums.of(local._fitted, windows)


class _AwaitedTotals(NamedTuple):
    """Totals of partitioned regions whose paths have not ended."""

    regions: PartitionedRegions
    state: PanelState  # that issued them
    sample: Members
    origin: int


@dataclass(frozen=True, eq=False, repr=False)
class PartitionedRegions:
    """The regions of a panel in Dask frames. Nothing is computed until the frames that it gives are, or `totals`."""

    worker: Any
    inputs: list[Partitions | None]
    rows: list[Partitions]
    level: float | None
    example: Regions | None  # those of the sample
    state: PanelState | None  # that issued them; None if the sample holds every series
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

    def totals(self, by: Any = None) -> Regions:
        """As `Regions.totals`, computed now and held in memory. Each partition sends only its sums."""
        example = self.example and _clipped(self.example, self.limits)
        if example is not None and (self.state is None or self.state.learned is None):
            return example.totals(by)
        state = self.state or self.worker._fitted
        grouping = state.totals.groupings.position(by)
        if state.totals.groupings.named is None:
            raise ValueError(ONLY_ON_REQUEST)
        found = _computed(partial(_next_sums, self.worker, self.level, self.limits, grouping), self.inputs, self.rows)
        if not found:
            raise ValueError("No series has a forecast, so there is nothing to add up. Pass some.")
        sums, limits, names = zip(*found, strict=True)
        return regions_of(state, sums, grouping, self.level, limits[0], names[0])

    def _known_sums(self, rows: list[Partitions], end: int) -> list[Sums]:
        """Return each partition's sums with their truth. `rows` goes on from those that these regions had seen."""
        return _computed(partial(_known_sums, self.worker, len(self.rows), end), self.inputs, rows)

    def _mapped(self, table: Callable[[Regions], pd.DataFrame]) -> Any:
        import dask.dataframe as dd

        worker = self.worker._local()
        worker._hold(worker._fitted.without_totals())
        job = partial(_table, worker, self.level, self.limits, table)
        if self.example is not None:
            meta = table(self.example[:1])[:0]
        else:
            tables = (task.compute() for task in _tasks(partial(job, None), self.inputs, self.rows))
            meta = next(each for each in tables if each is not None)[:0]
        return dd.from_delayed(_tasks(partial(job, meta), self.inputs, self.rows), meta=meta, verify_meta=False)


def _table(
    worker: Any,
    level: float | None,
    limits: tuple[dict[str, Any], ...],
    table: Callable[[Regions], pd.DataFrame],
    meta: pd.DataFrame | None,
    inputs: list[Any],
    rows: list[pd.DataFrame],
) -> pd.DataFrame | None:
    regions = worker._having(rows)._serve(inputs, level)
    return meta if regions is None else table(_clipped(regions, limits))


def _next_sums(
    worker: Any,
    level: float | None,
    limits: tuple[dict[str, Any], ...],
    grouping: int,
    inputs: list[Any],
    rows: list[pd.DataFrame],
) -> tuple[NextSums, Array | None, dict[Any, str] | None] | None:
    """Return a partition's sums, the limits of each of its series, and the user's names for the columns."""
    if (regions := worker._having(rows)._serve(inputs, level)) is None:
        return None
    parts = parts_of(_clipped(regions, limits))
    return NextSums.of(regions, grouping), parts.ellipsoids.limits, parts.layout.own_names


def _known_sums(worker: Any, n_seen: int, end: int, inputs: list[Any], rows: list[pd.DataFrame]) -> Sums | None:
    local = worker._having(rows[:n_seen])
    if (regions := local._serve(inputs, None)) is None:
        return None
    local._latest_end = end
    return known_sums(regions, local._having(rows[n_seen:])._fitted)


def _clipped(regions: Regions, limits: tuple[dict[str, Any], ...]) -> Regions:
    for each in limits:
        regions = regions.clip(**each)
    return regions


class _Job:
    """A function that is sent to each worker once, and that Dask does not look into."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function


def _run(job: _Job, inputs: list[Any], rows: list[pd.DataFrame]) -> Any:
    return job.function(inputs, rows)


def _tasks(function: Callable[..., Any], inputs: list[Partitions | None], rows: list[Partitions]) -> list[Any]:
    """Return a delayed `function(inputs, rows)` for each partition, which holds the whole of its series."""
    import dask

    aligned = _aligned([*(part for part in inputs if part is not None), *rows])
    job, tasks = dask.delayed(_Job(function), traverse=False), []
    for partition in zip(*aligned, strict=True):
        frames = iter(partition)
        own_inputs = [None if part is None else next(frames) for part in inputs]
        tasks.append(dask.delayed(_run)(job, own_inputs, list(frames)))
    return tasks


def _computed(function: Callable[..., Any], inputs: list[Partitions | None], rows: list[Partitions]) -> list[Any]:
    """Return what `function` gives for each partition, but for None."""
    import dask

    return [each for each in dask.compute(*_tasks(function, inputs, rows)) if each is not None]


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
