"""How `PanelCalibrator` and `PanelForecaster` take Dask frames.

Each series lives in one place. The caller holds the sampled series, which teach, and any that it had in memory
before. The rows of the others stay in the user's frames, and a worker reads them when their regions are asked for.
"""

from __future__ import annotations

import copy
import os
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from ....caution import ModelWarning, warn
from ....geometry.regions import Regions
from ....inputs.absent_rows import latest_end, zeros_until
from ....inputs.aliases import MissingInTime
from ....inputs.ids import id_hashes
from ....inputs.windows import Windows
from ....savable import Savable
from ...totals.state import Members
from ..state import PanelState, sample_limit
from .gathering import joined_states
from .partial_sums import PastSums, calibrated_on, pending_totals
from .partitions import HeldSeries, Partitions, computed, is_partitioned, names_series
from .regions import PartitionedRegions


class Calendar(NamedTuple):
    """What a worker must know of the whole panel's present, which its own series may not reach."""

    latest_end: int
    discontinued_by: int


class AwaitedTotals(NamedTuple):
    """Totals of partitioned regions whose paths have not ended."""

    regions: PartitionedRegions
    held_paths: Members  # which tell when they have
    origin: int


class DaskRoute(Savable):
    """The Dask side of both panel classes. Each supplies the names under `TYPE_CHECKING`."""

    # Rows and covariates of the workers' series, in turn, as they came: each is `Partitions`, a frame that speaks
    # for all series, or None. They are None until Dask frames come in; from then on, regions are lazy.
    _deliveries: tuple[Any, ...] | None = None
    _awaited: tuple[AwaitedTotals, ...] = ()
    _calendar: Calendar | None = None  # only on a worker

    if TYPE_CHECKING:
        id_col: str
        missing: MissingInTime
        conformalize: Any
        update: Any
        _no_forecasts: ClassVar[type[Exception]]  # what `_serve` raises if no series has a forecast

        @property
        def _fitted(self) -> PanelState: ...

        def _hold(self, state: PanelState) -> None: ...

        def _add_rows(self, rows: pd.DataFrame | None, X: pd.DataFrame | None) -> None:
            """Take in rows, which may revise earlier ones, and covariates. Learn nothing."""

        def _serve(self, given: pd.DataFrame | None, level: float | None) -> Regions | None:
            """Return `predict_region` of this frame, or None if it has no series to serve."""

        def _past_windows(self, backtest: pd.DataFrame, **options: Any) -> Windows | None:
            """Return the windows that `conformalize` would take from this frame, whose rows are in."""

        def _trim(self) -> None:
            """Drop the rows that are no longer needed."""

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the calibration and the latest rows of every series, for `load`. A wrapped model is not saved."""
        Savable.save(self._gathered(), path)

    # ---- On the caller

    def _conformalize_partitions(self, frames: list[Any], X: Any, **options: Any) -> Self:
        """Calibrate on the series that a calibration in memory would learn from.

        `frames` are the arguments of `conformalize` that have rows. The first has the windows.
        """
        parts = [Partitions.of(frame, self.id_col) for frame in frames]
        known = None
        if parts[0].frame[self.id_col].dtype != parts[-1].frame[self.id_col].dtype or X is not None:
            known = parts[-1].first_ids()  # ids keep the type that the history gives them
            parts[0] = Partitions.of(frames[0], self.id_col, known)
        hashes = np.unique(np.concatenate([each for part in parts for each in part.hashes]))
        held = HeldSeries(sample_limit(hashes), hashes[:0])

        covariates = self._partitioned(X, known)
        route = self._in_memory()
        extra = {} if X is None else {"X": _rows_of(covariates, held)}
        route.conformalize(*(part.rows_of(held) for part in parts), **options, **extra)
        route._deliveries = ()
        route._awaited = ()
        for part in reversed(parts):
            route._deliver(part, covariates, held)

        if route._deliveries and route._fitted.totals.groupings.named is not None:
            everything = [each for part in reversed(parts) for each in (part, covariates)]
            sums = computed(partial(route._worker()._past_sums, options), everything)
            route._hold(calibrated_on(route._fitted, sums))
        return self._become(route)

    def _update_partitions(self, new_rows: Any, X: Any, revise: bool) -> Self:
        route = copy.copy(self)
        route._learn(new_rows, X, revise)
        return self._become(route)

    def _predict_partitions(
        self, level: float | None, *, forecasts: Any = None, rows: Any = None, X: Any = None
    ) -> Any:
        route = copy.copy(self)
        if rows is not None:
            route._learn(rows, None, revise=False)
        before = route._fitted
        held = route._held_series()
        forecasts = route._partitioned(forecasts, before.panel.ids)
        X = route._partitioned(X, before.panel.ids)
        route._deliver(None, X, held)

        caller = route._in_memory()
        regions = PartitionedRegions(
            held=caller._serve(_rows_of(X if forecasts is None else forecasts, held), level),
            state=caller._fitted,
            worker=route._worker(),
            forecasts=_without(forecasts, held),
            deliveries=route._deliveries or (),
            level=level,
        )
        caller._deliveries = route._deliveries
        if self._deliveries is None and not route._deliveries:
            caller._deliveries = None  # nothing was left to workers, so a calibration in memory stays one
        if regions.has_workers:
            caller._await(regions, before)
        self._become(caller)
        return regions

    def _learn(self, new_rows: Any, X: Any, revise: bool) -> None:
        """Teach the held series their rows, leave the rest to the workers, and score the totals that have ended."""
        before = self._fitted
        held = self._held_series()
        rows = self._partitioned(new_rows, before.panel.ids)
        covariates = self._partitioned(X, before.panel.ids)

        caller = self._in_memory()
        held_rows = _rows_of(rows, held)
        if held_rows is not None:
            extra = {} if X is None else {"X": _rows_of(covariates, held)}
            caller.update(held_rows, revise=revise, **extra)
        elif X is not None:
            caller._add_rows(None, _rows_of(covariates, held))
        caller._deliveries = self._deliveries or ()
        caller._deliver(rows, covariates, held)
        self._become(caller)
        if self._deliveries and before.totals.groupings.named is not None:
            self._score_totals(before)

    def _score_totals(self, before: PanelState) -> None:
        """Learn from the totals of all series. What the held series' own sums have taught since `before` is dropped."""
        state = self._fitted
        state = replace(state, totals=replace(before.totals, groupings=state.totals.groupings))
        totals = state.settled(state.panel.ends).totals
        awaited = []
        for each in self._awaited:
            if each.held_paths.have_ended(state.panel.ends, state.horizon):
                parts = each.regions._scored_sums(self)
                for ended in pending_totals(each.regions.state, parts, each.held_paths):
                    totals = totals.having_scored(ended, state.settings.level)
            else:
                awaited.append(each)
        self._awaited = tuple(awaited)
        self._hold(replace(state, totals=totals))

    def _await(self, regions: PartitionedRegions, before: PanelState) -> None:
        """Await the totals of all series, in place of those of the held series that were just issued."""
        state = self._fitted
        if state.totals.groupings.named is None:
            return
        kept = tuple(each for each in state.totals.pending if each in before.totals.pending)
        awaited = {each.origin: each for each in self._awaited}
        for each in state.totals.pending:
            if each not in kept:
                awaited[each.origin] = AwaitedTotals(regions, each.members, each.origin)
        self._awaited = tuple(awaited[origin] for origin in sorted(awaited))
        self._hold(replace(state, totals=replace(state.totals, pending=kept)))

    def _deliver(self, rows: Partitions | None, X: Any, held: HeldSeries) -> None:
        """Keep what these frames have for the workers' series."""
        rows = _without(rows, held)
        if rows is not None or (self._deliveries and X is not None):
            self._deliveries = (*(self._deliveries or ()), rows, _without(X, held))

    def _gathered(self) -> Self:
        """Return a copy that holds every series, and the totals that are awaited."""
        whole = self._in_memory()
        if not self._deliveries:
            return whole
        whole._join(computed(self._worker()._kept_part, self._deliveries))
        state = whole._fitted
        pending = list(state.totals.pending)
        for each in self._awaited:
            parts = each.regions._scored_sums(self)
            paths = Members(*map(np.concatenate, zip(*(part.paths_in(state) for part in parts), strict=True)))
            pending += pending_totals(each.regions.state, parts, paths)
        whole._hold(replace(state, totals=replace(state.totals, pending=tuple(pending))))
        whole._awaited = ()
        return whole

    def _join(self, parts: Sequence[Any]) -> None:
        """Take over the series of these workers."""
        self._hold(joined_states([self._fitted, *(part._fitted for part in parts)]))

    def _held_rows(self, frame: Any) -> Any:
        """Return the rows of the series that the caller holds, in memory."""
        if self._deliveries is None and not is_partitioned(frame):
            return frame
        return _rows_of(self._partitioned(frame, self._fitted.panel.ids), self._held_series())

    def _held_series(self) -> HeldSeries:
        state = self._fitted
        hashes = id_hashes(state.panel.ids)
        return HeldSeries(state.sample_limit, hashes[hashes > state.sample_limit])

    def _partitioned(self, frame: Any, known: pd.Index | None) -> Any:
        """Return the frame as `Partitions`. One that speaks for all series is returned whole, in memory."""
        if frame is None:
            return None
        if names_series(frame, self.id_col):
            return Partitions.of(frame, self.id_col, known)
        return frame.compute() if is_partitioned(frame) else frame

    def _in_memory(self) -> Self:
        """Return a copy that knows only the held series."""
        caller = copy.copy(self)
        caller._deliveries = None
        return caller

    def _become(self, other: Self) -> Self:
        """Work is done on a copy and taken over last, so that a failure changes nothing."""
        vars(self).update(vars(other))
        return self

    def _worker(self) -> Self:
        """Return the copy that serves a partition. It starts with no series, and learns nothing."""
        state = self._fitted
        worker = self._in_memory()
        worker._awaited = ()
        worker._calendar = Calendar(latest_end(state.panel), state.discontinued_by)
        worker._hold(state.without_series())
        return worker

    # ---- On a worker

    def _having(self, deliveries: Sequence[pd.DataFrame | None]) -> Self:
        """Return a copy that has one partition's rows and covariates."""
        assert self._calendar is not None
        part = self._in_memory()
        for rows, X in zip(deliveries[::2], deliveries[1::2], strict=True):
            if rows is not None or (X is not None and len(part._fitted.panel.ids)):
                part._add_rows(rows, X)
        if self.missing == "zero":
            panel = zeros_until(part._fitted.panel, self._calendar.latest_end)
            part._hold(part._fitted.with_panel(panel))
        return part

    def _serve_part(self, forecasts: pd.DataFrame | None, level: float | None) -> Regions | None:
        """As `_serve`, but a partition with no forecast at all is skipped, as its series would be in memory."""
        try:
            return self._serve(forecasts, level)
        except self._no_forecasts as error:
            warn(ModelWarning, f"{error} The other series are served.")
            return None

    def _past_sums(self, options: dict[str, Any], deliveries: list[pd.DataFrame | None]) -> PastSums | None:
        backtest = deliveries[-2]
        if backtest is None:
            return None
        part = self._having(deliveries)
        try:
            windows = part._past_windows(backtest, **options)
        except self._no_forecasts:
            return None
        return None if windows is None else PastSums.of(part._fitted, windows)

    def _kept_part(self, deliveries: list[pd.DataFrame | None]) -> Self | None:
        part = self._having(deliveries)
        if not len(part._fitted.panel.ids):
            return None
        part._trim()
        return part


def _rows_of(frame: Any, held: HeldSeries) -> Any:
    """Return what a frame has for the held series, or None."""
    if not isinstance(frame, Partitions):
        return frame
    rows = frame.rows_of(held)
    return rows if len(rows) else None


def _without(frame: Any, held: HeldSeries) -> Any:
    """Return what a frame has for the other series, or None."""
    return frame.without(held) if isinstance(frame, Partitions) else frame
