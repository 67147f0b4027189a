"""Many series of unequal length, end to end in one array."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ..arguments import Array, counted, listing
from .calendars import covering_grid
from .ids import id_hashes as id_hashes
from .limits import check_panel_pauses
from .long_table import SERIES, TIME, TRUTH, LongTable
from .series import differs
from .timeline import Timeline

MAX_CELLS = 500_000_000  # take 4 GB
FAR_STEP = 2**62  # beyond any real step, with room left in 64 bits


@dataclass(frozen=True, eq=False)
class Panel:
    """Series i is values[offsets[i]:offsets[i + 1]], NaN where unknown, from step firsts[i] of `timeline` on.

    A place in the panel is a pair of arrays: `series`, and `steps` of the timeline.
    """

    ids: pd.Index
    offsets: Array
    firsts: Array
    values: Array
    timeline: Timeline

    @classmethod
    def empty(cls, timeline: Timeline, ids: pd.Index | None = None) -> Panel:
        if ids is None:
            ids = pd.Index([])
        return cls(ids.rename(SERIES), np.zeros(len(ids) + 1, int), np.zeros(len(ids), int), np.empty(0), timeline)

    @classmethod
    def read(cls, table: LongTable, timeline: Timeline) -> Panel:
        """Return the panel of a long table's y. Each series runs from its first line to its last.

        Lines may repeat if they agree.
        """
        values = table.numbers(TRUTH)
        codes, ids = table.series.factorize()
        steps = steps_of(table.times, timeline, table.name)
        firsts = np.full(len(ids), steps.max())
        lasts = np.full(len(ids), steps.min())
        np.minimum.at(firsts, codes, steps)
        np.maximum.at(lasts, codes, steps)
        lengths = lasts + 1 - firsts
        check_panel_pauses(lengths, len(values), lambda: steps, timeline.label, table.name)
        offsets = offsets_of(lengths, table.name)
        cells = steps + (offsets[:-1] - firsts)[codes]
        known = ~np.isnan(values)
        laid = np.full(offsets[-1], np.nan)
        laid[cells[known]] = values[known]
        panel = cls(ids.rename(SERIES), offsets, firsts, laid, timeline)
        wrong = np.isinf(values)
        if wrong.any():
            raise ValueError(f"{table.name} has no finite y for {panel.describe(cells[wrong])}. Mend or drop those.")
        wrong = differs(laid[cells], values)
        if wrong.any():
            raise ValueError(
                f"{table.name} repeats a time, with another y, for {panel.describe(cells[wrong])}. Keep one."
            )
        return panel

    @cached_property
    def lengths(self) -> Array:
        return np.diff(self.offsets)

    @property
    def ends(self) -> Array:
        """The step after each series' last row."""
        return self.firsts + self.lengths

    def known_steps(self) -> Array:
        """Return the step of each known value."""
        return runs(self.firsts, self.lengths)[~np.isnan(self.values)]

    def through(self, table: LongTable) -> Panel:
        """Return the panel whose calendar has the holidays that these lines show after its own last row."""
        if not len(self.values):
            return self
        first = max(0, int(self.ends[self.lengths > 0].max()))
        return replace(self, timeline=self.timeline.through(table.times.unique(), table.name, first))

    def merged(self, new: Panel, name: str, revise: bool = False, hint: str = "") -> Panel:
        """Return the panel with more rows or series. A known value may come again, and change only with `revise`."""
        ids = new.ids
        if len(self.ids):
            ids = self.ids.append(new.ids.difference(self.ids, sort=False))
        parts = [(np.arange(len(self.ids)), self), (ids.get_indexer(new.ids), new)]
        firsts = np.full(len(ids), FAR_STEP)
        ends = np.full(len(ids), -FAR_STEP)
        for owners, part in parts:
            held = owners[part.lengths > 0]
            firsts[held] = np.minimum(firsts[held], part.firsts[part.lengths > 0])
            ends[held] = np.maximum(ends[held], part.ends[part.lengths > 0])
        firsts, ends = np.where(ends < firsts, 0, [firsts, ends])

        def steps() -> Array:
            return np.concatenate([self.known_steps(), new.firsts, new.ends - 1, new.known_steps()])

        check_panel_pauses(ends - firsts, len(self.values) + len(new.values), steps, self.timeline.label, name)
        offsets = offsets_of(ends - firsts, name)
        merged = Panel(ids.rename(SERIES), offsets, firsts, np.full(offsets[-1], np.nan), self.timeline)
        for owners, part in parts:
            cells = runs(offsets[owners] + part.firsts - firsts[owners], part.lengths)
            before = merged.values[cells]
            if revise:
                merged.values[cells] = np.where(np.isnan(part.values), before, part.values)
                continue
            wrong = differs(before, part.values)
            if wrong.any():
                raise ValueError(
                    f"{name} and the rows already seen differ for {merged.describe(cells[wrong])}. Mend those, or pass "
                    f"revise=True to update.{hint}"
                )
            merged.values[cells] = np.where(np.isnan(before), part.values, before)
        return merged

    def between(self, starts: Array | int, stops: Array | int) -> Panel:
        """Return each series from one step up to another."""
        firsts = np.clip(starts, self.firsts, self.ends)
        lengths = np.clip(stops, firsts, self.ends) - firsts
        if (lengths == self.lengths).all():
            return self
        values = self.values[runs(self.offsets[:-1] + firsts - self.firsts, lengths)]
        return replace(self, offsets=np.r_[0, lengths.cumsum()], firsts=firsts, values=values)

    def observed(self) -> Panel:
        """Return each series from its first known value to its last."""
        known = np.flatnonzero(~np.isnan(self.values))
        if not len(known):
            return self.between(self.firsts, self.firsts)
        if len(known) == len(self.values):
            return self
        first = known.searchsorted(self.offsets[:-1])
        stop = known.searchsorted(self.offsets[1:])
        shift = self.firsts - self.offsets[:-1]
        starts = known[first.clip(max=len(known) - 1)] + shift
        return self.between(starts, np.where(stop > first, known[stop - 1] + 1 + shift, self.firsts))

    def filled(self) -> Panel:
        """Return the panel in which each gap holds the series' last value before it, or else its first."""
        if not np.isnan(self.values).any():
            return self
        owners = np.repeat(np.arange(len(self.ids)), self.lengths)
        return replace(self, values=pd.Series(self.values).groupby(owners).ffill().groupby(owners).bfill().to_numpy())

    def take(self, series: Array) -> Panel:
        lengths = self.lengths[series]
        values = self.values[runs(self.offsets[series], lengths)]
        return Panel(self.ids[series], np.r_[0, lengths.cumsum()], self.firsts[series], values, self.timeline)

    def around(self, series: Array, steps: Array, first: int, stop: int) -> Array:
        """Return the values from `first` to `stop` steps after each place, with NaN where the series has none."""
        rows = (steps - self.firsts[series])[:, None] + np.arange(first, stop)
        inside = (rows >= 0) & (rows < self.lengths[series, None])
        if not len(self.values):
            return np.full(rows.shape, np.nan)
        return np.where(inside, self.values.take(self.offsets[series, None] + rows, mode="clip"), np.nan)

    def times(self, steps: Array) -> pd.Index:
        return self.timeline.labels_at(steps)

    def describe(self, cells: Array) -> str:
        """Return positions in `values` as text for a message."""
        series = self.offsets.searchsorted(cells[:9], side="right") - 1
        times = self.times(self.firsts[series] + cells[:9] - self.offsets[series]).astype(str)
        places = [f"{name} at {time}" for name, time in zip(self.ids[series], times, strict=True)]
        return f"{counted(len(cells), 'row')}: {listing(places)}"


def timeline_through(times: list[pd.Index], name: str, freq: object = None) -> Timeline:
    """Return the sparsest timeline that holds all these times."""
    like = Timeline(times[0][:1], None)
    distinct = times[0].unique().append([like.comparable(each.unique(), name) for each in times[1:]])
    grid, step = covering_grid(distinct.unique().sort_values().rename(TIME), name, freq)
    return Timeline(grid[-1:], step)


def steps_of(times: pd.Index, timeline: Timeline, name: str) -> Array:
    """As `timeline.steps`, for times that repeat a lot: each is located once."""
    codes, distinct = times.factorize()
    return timeline.steps(distinct, name)[codes]


def runs(starts: Array, lengths: Array) -> Array:
    """Return the ranges of these lengths from these starts, end to end."""
    return np.arange(lengths.sum()) + np.repeat(starts - (lengths.cumsum() - lengths), lengths)


def offsets_of(lengths: Array, name: str) -> Array:
    """Return where each series of these lengths starts in one array, and where the last ends."""
    if lengths.sum() > MAX_CELLS:
        raise ValueError(f"{name} spans {lengths.sum():,} steps in all. Check its times, or pass a Dask DataFrame.")
    return np.r_[0, lengths.cumsum()]
