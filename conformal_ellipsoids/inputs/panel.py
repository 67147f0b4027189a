"""Many series of unequal length, end to end in one array."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..arguments import Array, counted, listing
from .long_table import SERIES, TIME, TRUTH, LongTable
from .timeline import Timeline, covering_grid


@dataclass(frozen=True, eq=False)
class Panel:
    """Series i is values[offsets[i]:offsets[i + 1]], and its first row is at step firsts[i] of `timeline`.

    A place in the panel is a pair of arrays: `series`, and `rows` counted from each one's start.
    """

    ids: pd.Index
    offsets: Array
    firsts: Array
    values: Array
    timeline: Timeline

    @classmethod
    def read(cls, frame: Any, name: str, timeline: Timeline | None = None) -> Panel:
        table = LongTable.of(frame, name)
        values = table.numbers(TRUTH)
        codes, ids = table.series.factorize()
        when, times = table.times.factorize(sort=True)
        if timeline is None:
            grid, step = covering_grid(times.rename(TIME), name)
            timeline = Timeline(grid[-1:], step)
        steps = timeline.steps(times, name)[when]
        order = np.argsort(codes * (np.ptp(steps) + 1) + steps, kind="stable")
        codes, steps, values = codes[order], steps[order], values[order]
        follows = np.r_[False, np.diff(codes) == 0]
        jumps = np.diff(steps, prepend=0)
        for wrong, fault in [
            (follows & (jumps == 0), "repeats a time"),
            (follows & (jumps > 1), "skips the time before"),
            (~np.isfinite(values), "has no finite y"),
        ]:
            if wrong.any():
                where = [f"{table.series[i]} at {table.times[i : i + 1].astype(str)[0]}" for i in order[wrong][:9]]
                raise ValueError(
                    f"{name} {fault} in {counted(wrong.sum(), 'row')}: {listing(where)}. Give each series one "
                    "value a step."
                )
        offsets = np.r_[np.flatnonzero(~follows), len(codes)]
        return cls(ids.rename(SERIES), offsets, steps[offsets[:-1]], values, timeline)

    @cached_property
    def lengths(self) -> Array:
        return np.diff(self.offsets)

    def extended(self, new: Panel, name: str) -> Panel:
        """Return the panel with rows that continue its series, or start new ones."""
        ids = self.ids.append(new.ids.difference(self.ids, sort=False))
        owners, added = ids.get_indexer(new.ids), len(ids) - len(self.ids)
        before = np.r_[self.lengths, np.zeros(added, dtype=int)]
        firsts = np.r_[self.firsts, new.firsts[owners >= len(self.ids)]]
        if (wrong := np.flatnonzero(new.firsts != (firsts + before)[owners])).size:
            expected = self.times((firsts + before)[owners[wrong[:9]]]).astype(str)
            where = [f"{series} at {time}" for series, time in zip(new.ids[wrong], expected, strict=False)]
            raise ValueError(
                f"{name} must go on where each series ended: {listing(where)}. Pass each row once, with none left out."
            )
        lengths = before.copy()
        lengths[owners] += new.lengths
        offsets = np.r_[0, lengths.cumsum()]
        values = np.empty(offsets[-1])
        values[runs(offsets[:-1], before)] = self.values
        values[runs(offsets[owners] + before[owners], new.lengths)] = new.values
        return replace(self, ids=ids, offsets=offsets, firsts=firsts, values=values)

    def take(self, series: Array) -> Panel:
        lengths = self.lengths[series]
        values = self.values[runs(self.offsets[series], lengths)]
        return Panel(self.ids[series], np.r_[0, lengths.cumsum()], self.firsts[series], values, self.timeline)

    def around(self, series: Array, rows: Array, first: int, stop: int) -> Array:
        """Return the values from `first` to `stop` rows after each place, with NaN before a series' start."""
        rows = rows[:, None] + np.arange(first, stop)
        return np.where(rows >= 0, self.values[self.offsets[series, None] + rows.clip(0)], np.nan)

    def is_constant(self, series: Array, rows: Array, first: int, stop: int) -> Array:
        """Return whether the values that `around` would give are all equal."""
        low, high = (self._n_moves[self.offsets[series] + (rows + shift).clip(0)] for shift in (first, stop - 1))
        return low == high

    @cached_property
    def _n_moves(self) -> Array:
        return np.cumsum(np.r_[False, self.values[1:] != self.values[:-1]], dtype=np.uint32)

    def times(self, steps: Array) -> pd.Index:
        return self.timeline.labels(int(steps.min()), int(steps.max()) + 1)[steps - steps.min()]


def runs(starts: Array, lengths: Array) -> Array:
    """Return the ranges of these lengths from these starts, end to end."""
    return np.arange(lengths.sum()) + np.repeat(starts - (lengths.cumsum() - lengths), lengths)
