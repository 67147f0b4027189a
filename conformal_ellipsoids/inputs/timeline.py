"""Regular time: which label each step has, past the end of the data too."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries import offsets
from pandas.tseries.frequencies import to_offset

from ..arguments import Array, check_count, counted, listing

MAX_GRID = 20_000_000
DAY = pd.Timedelta(days=1)
STEP_REMEDY = "To count rows as steps, pass the data with reset_index(drop=True)."


@dataclass(frozen=True, eq=False)
class Timeline:
    """The label of the latest row, and the step to the next. Steps are counted from it: 0 is the first unseen row."""

    latest: pd.Index  # one label, in an index that keeps its type, zone and name
    step: Any  # a pandas offset, or a whole number

    @classmethod
    def of(cls, index: pd.Index, name: str) -> Timeline:
        """Return the timeline that ends with `index`, which must be in order and have no gaps."""
        index = as_times(index, name)
        if index.has_duplicates:
            repeated = time_listing(index[index.duplicated()].unique())
            raise ValueError(f"{name} repeats the times {repeated}. Keep one row for each.")
        if not index.is_monotonic_increasing:
            early = time_listing(index[1:][index[1:] < index[:-1]])
            raise ValueError(f"{name} is not in time order, at {early}. Sort it, oldest row first.")
        grid, step = covering_grid(index, name)
        if len(grid) > 3 * len(index):
            raise _uneven(index, name)
        if len(grid) > len(index):
            absent = grid.difference(index)
            raise ValueError(
                f"{name} has no row for {counted(len(absent), 'time')}: {time_listing(absent)}. Add and fill them. "
                + STEP_REMEDY
            )
        return cls(index[-1:], step)

    @property
    def is_dated(self) -> bool:
        return isinstance(self.latest, pd.DatetimeIndex | pd.PeriodIndex)

    def labels(self, first: int, stop: int) -> pd.Index:
        """Return the labels of the steps from `first` up to `stop`. Negative steps are the past."""
        before, after = max(0, -1 - first), max(0, stop)
        latest, name = self.latest[0], self.latest.name
        if isinstance(self.latest, pd.PeriodIndex):
            return pd.period_range(latest + first + 1, periods=stop - first, name=name)
        if not isinstance(self.latest, pd.DatetimeIndex):
            return pd.RangeIndex(
                latest + (first + 1) * self.step, latest + (stop + 1) * self.step, self.step, name=name
            )
        earliest = pd.date_range(end=latest, periods=before + 1, freq=self.step)[0] if before else latest
        grid = pd.date_range(earliest, periods=before + after + 1, freq=self.step, name=name, unit=self.latest.unit)
        return grid[before + first + 1 : before + stop + 1]

    def steps(self, times: pd.Index, name: str) -> Array:
        """Return the step of each of `times`, which must lie on this timeline."""
        times = self.comparable(times, name)
        low, high = times.min(), times.max()
        for reach in (4**power for power in range(1, 13)):
            grid = self.labels(-reach if low < self.latest[0] else -1, reach if high > self.latest[0] else 0)
            if grid[0] <= low and high <= grid[-1]:
                break
        positions = grid.get_indexer(times)
        if (positions < 0).any():
            raise ValueError(
                f"{name} has the times {time_listing(times[positions < 0].unique())}, but the series runs "
                f"{time_listing(self.labels(-1, 2))}, and so on. Put both on the same times."
            )
        return positions - grid.get_loc(self.latest[0]) - 1

    def step_after(self, time: Any, name: str) -> int:
        """Return the step that follows a time kept by a forecasting library. Some drop the zone or use periods."""
        timeline, label = self, pd.Index([time])
        zone = getattr(self.latest, "tz", None)
        if isinstance(label, pd.PeriodIndex) and isinstance(self.latest, pd.DatetimeIndex):
            timeline = Timeline(self.latest.tz_localize(None).to_period(label.freq), label.freq)
        elif isinstance(label, pd.DatetimeIndex) and label.tz is None and zone is not None:
            label = label.tz_localize(zone, ambiguous=[False], nonexistent="shift_forward")
        return int(timeline.steps(label, name)[0]) + 1

    def comparable(self, times: pd.Index, name: str) -> pd.Index:
        """Return `times` as the kind of label that this timeline has."""
        times, own = as_times(times, name), self.latest
        if isinstance(own, pd.PeriodIndex) and isinstance(times, pd.DatetimeIndex):
            return times.tz_localize(None).to_period(own.freq)
        if isinstance(own, pd.DatetimeIndex) and isinstance(times, pd.DatetimeIndex):
            if (own.tz is None) == (times.tz is None):
                return times if own.tz is None else times.tz_convert(own.tz)
        elif times.dtype == own.dtype:
            return times
        raise ValueError(
            f"{name} is indexed by {times.dtype}, but the series by {own.dtype}. Give both the same kind of time."
        )

    def check_continues(self, index: pd.Index, name: str) -> None:
        """Refuse rows that are not the very next ones."""
        given, expected = self.comparable(index, name), self.labels(0, len(index))
        if (wrong := np.flatnonzero(given != expected)).size:
            raise ValueError(
                f"{name} must continue the series, which ends at {time_listing(self.latest)}: expected "
                f"{time_listing(expected[wrong])}, got {time_listing(given[wrong])}. Pass each row once, in order, "
                "with none left out."
            )

    def advanced(self, n_rows: int) -> Timeline:
        return replace(self, latest=self.labels(n_rows - 1, n_rows))

    def season(self) -> int | None:
        """Return the steps in the shortest calendar cycle, a day, a week or a year, or None if there is none."""
        step = self.step
        if isinstance(step, int):
            return None
        if isinstance(step, offsets.Tick | offsets.Day):
            length = step.n * DAY if isinstance(step, offsets.Day) else pd.Timedelta(step)
            steps = DAY / length if length < DAY else {1: 7, 7: 52}.get(length / DAY, 1)
        else:
            kinds = {"BusinessDay": 5, "Week": 52, "SemiMonth": 24, "Month": 12, "Quarter": 4}
            steps = next((n for kind, n in kinds.items() if kind in type(step).__name__), 1) / step.n
            steps = 12 / step.kwds["months"] if "months" in step.kwds else steps
        return int(steps) if steps == int(steps) and 1 < steps <= 1440 else None


def as_times(index: pd.Index, name: str) -> pd.Index:
    """Return an index of dates, periods or whole numbers."""
    if index.nlevels > 1:
        raise ValueError(f"{name} has {index.nlevels} index levels. Give it one column a series, indexed by time.")
    if not len(index):
        raise ValueError(f"{name} has no rows. Pass at least one.")
    if index.hasnans:
        raise ValueError(f"{name} has no time in rows {listing(np.flatnonzero(index.isna()))}. Fill or drop them.")
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex | pd.RangeIndex):
        return index
    if index.inferred_type in ("date", "datetime"):
        return pd.DatetimeIndex(index)
    if index.inferred_type == "integer" or (index.dtype.kind == "f" and (index % 1 == 0).all()):
        return index.astype(np.int64)
    raise ValueError(
        f"{name} must be indexed by dates, periods or whole numbers, got {listing(index, 3)}. Convert the index with "
        f"pd.to_datetime. {STEP_REMEDY}"
    )


def covering_grid(times: pd.Index, name: str, freq: Any = None) -> tuple[pd.Index, Any]:
    """Return the sparsest regular grid through sorted, distinct `times`, and its step."""
    first, last = times[0], times[-1]
    if freq is not None and not isinstance(times, pd.PeriodIndex):
        return _grid_at(times, name, freq)
    if isinstance(times, pd.PeriodIndex):
        return pd.period_range(first, last, name=times.name), times.freq
    if not isinstance(times, pd.DatetimeIndex):
        step = int(np.gcd.reduce(np.diff(times))) if len(times) > 1 else 1
        if (last - first) // step < MAX_GRID:
            return pd.RangeIndex(first, last + 1, step, name=times.name), step
    elif times.freq is not None:
        return times, times.freq
    elif len(times) == 1:
        raise ValueError(f"{name} has a single time, which does not tell the step. Pass more rows.")
    else:
        for step in _likely_steps(times):
            grid = pd.date_range(first, last, freq=step, name=times.name, unit=times.unit)
            if times.isin(grid).all():
                return grid, step
    raise _uneven(times, name)


def _grid_at(times: pd.Index, name: str, freq: Any) -> tuple[pd.Index, Any]:
    if isinstance(times, pd.DatetimeIndex):
        try:
            step = to_offset(freq)
        except (TypeError, ValueError):
            raise ValueError(f"freq must be a pandas frequency, such as 'D' or 'MS', got {freq!r}.") from None
        grid = pd.date_range(times[0], times[-1], freq=step, name=times.name, unit=times.unit)
    else:
        step = check_count(freq, "freq, for times that are whole numbers,")
        grid = pd.RangeIndex(times[0], times[-1] + 1, step, name=times.name)
    if len(off := times[~times.isin(grid)]):
        raise ValueError(f"{name} has the times {time_listing(off)}, which freq={freq!r} does not. Mend either.")
    return grid, step


def _uneven(times: pd.Index, name: str) -> ValueError:
    stamps = times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times
    gaps = pd.Series(stamps[1:] - stamps[:-1])
    usual = gaps.quantile(0.5, interpolation="lower")
    return ValueError(
        f"{name} is not evenly spaced: its usual step is {usual}, but not at {time_listing(times[1:][gaps != usual])}. "
        f"Resample it. {STEP_REMEDY}"
    )


def _likely_steps(times: pd.DatetimeIndex) -> Iterator[Any]:
    """Yield steps that could give these times, longest first."""
    if len(times) > 2 and (inferred := pd.infer_freq(times)):
        yield to_offset(inferred)
    local = times.tz_localize(None)
    usual = pd.Series(times[1:] - times[:-1]).mode()[0]
    if usual >= 27 * DAY and (months := int(np.gcd.reduce(np.diff(local.year * 12 + local.month)))):
        yield from (
            kind(months) for kind in (offsets.MonthBegin, offsets.MonthEnd, offsets.BMonthBegin, offsets.BMonthEnd)
        )
        yield pd.DateOffset(months=months)
    elif (days := round(usual / DAY)) and abs(usual - days * DAY) <= DAY / 24:
        if days == 1 and (local.day_of_week < 5).all() and local[-1] - local[0] >= 7 * DAY:
            yield offsets.BusinessDay()
        yield offsets.Day(days)
    if usual < 27 * DAY and (times[-1] - times[0]) / usual < MAX_GRID:
        yield to_offset(usual)


def time_listing(times: pd.Index) -> str:
    """Return the first few times as text, with no clock on whole days."""
    return listing(times[:9].astype(str)).replace("'", "")


def as_time(value: Any, like: pd.Index, name: str) -> Any:
    """Return a date, given in any usual way, as the kind of label in `like`."""
    try:
        if isinstance(like, pd.PeriodIndex):
            return pd.Period(value, like.freq)
        if isinstance(like, pd.DatetimeIndex) and not isinstance(value, float | bool):
            time = pd.Timestamp(value)
            return time.tz_localize(like.tz) if time.tz is None or like.tz is None else time
    except (TypeError, ValueError):
        pass
    raise ValueError(f"{name} must be a whole number, or a time like {time_listing(like[:1])}, got {value!r}.")
