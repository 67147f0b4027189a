"""Regular time: which label each step has, past the end of the data too."""

from __future__ import annotations

from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries import offsets

from ..arguments import Array, counted, listing
from .calendars import (
    DAY,
    STEP_REMEDY,
    are_date_numbers,
    covering_grid,
    dates,
    positions_on,
    time_listing,
    uneven,
    with_holidays,
)
from .date_numbers import are_months, as_dates, as_numbers
from .frames import plain_labels
from .limits import check_near, check_pauses, check_steps, in_rough_steps, is_within_a_day
from .working_weeks import working_week

MAX_STEPS_A_ROW = 3  # a grid with more is not the rows' own: they are uneven
LONGEST_SEASON = 1440  # a day of minutes; few histories hold enough days of any finer step


@dataclass(frozen=True, eq=False)
class Timeline:
    """The label of the latest row, and the step to the next. Steps are counted from it: 0 is the first unseen row."""

    latest: pd.Index  # one label, in an index that keeps its type, zone and name
    step: Any  # a pandas offset, or a whole number. With an offset, labels such as 202312 stand for dates

    @classmethod
    def of(cls, index: pd.Index, name: str, missing: str | None = None, freq: Any = None) -> Timeline:
        """Return the timeline that ends with `index`, which must be in order. `missing` is that option, if any."""
        index = as_times(index, name)
        if index.has_duplicates:
            repeated = time_listing(index[index.duplicated()].unique())
            raise ValueError(f"{name} repeats the times {repeated}. Keep one row for each.")
        if not index.is_monotonic_increasing:
            early = time_listing(index[1:][index[1:] < index[:-1]])
            raise ValueError(f"{name} is not in time order, at {early}. Sort it, oldest row first.")
        if freq is None and missing == "raise":
            freq = working_week(index)
        grid, step = covering_grid(index, name, freq)
        if len(grid) > MAX_STEPS_A_ROW * len(index) and freq is None and missing != "zero":
            raise uneven(index, name)
        if len(grid) > len(index):
            check_pauses(positions_on(grid, index), grid.__getitem__, name)
            check_steps(len(grid), len(index), name)
        if len(grid) > len(index) and missing not in ("drop", "zero"):
            absent = grid.difference(index)
            remedy = "Add and fill them"
            if missing:
                remedy += ", or pass missing='drop' if they are unknown, or missing='zero' if they are 0"
            raise ValueError(
                f"{name} has no row for {counted(len(absent), 'time')}: {time_listing(absent)}. {remedy}. {STEP_REMEDY}"
            )
        return cls(index[-1:], step)

    @property
    def is_dated(self) -> bool:
        return isinstance(self.latest, pd.DatetimeIndex | pd.PeriodIndex) or self.has_date_numbers

    @property
    def has_date_numbers(self) -> bool:
        """Whether the labels are whole numbers that stand for dates, such as 202312."""
        return self.step is not None and are_date_numbers(self.latest, self.step)

    @property
    def _in_dates(self) -> Timeline:
        return Timeline(as_dates(self.latest), self.step)

    def _dates_of(self, numbers: pd.Index, name: str) -> pd.Index:
        found = as_dates(numbers)
        if found is None or are_months(numbers) != are_months(self.latest):
            distinct = numbers.unique()
            wrong = [number for number in distinct if not self.is_date_number(number)]
            raise ValueError(
                f"{name}: got the times {listing(wrong)}, but the series has dates, written like {self.latest[0]}. "
                "Mend those times, or calibrate with freq=1 if the numbers only count steps."
            )
        return found

    def is_date_number(self, number: Any) -> bool:
        """Return whether a whole number is a date in the form of this timeline's labels."""
        label = pd.Index([number])
        is_alike = self.has_date_numbers and are_months(label) == are_months(self.latest)
        return is_alike and as_dates(label) is not None

    def labels(self, first: int, stop: int) -> pd.Index:
        """Return the labels of the steps from `first` up to `stop`. Negative steps are the past."""
        if self.has_date_numbers:
            return as_numbers(self._in_dates.labels(first, stop), self.latest)
        latest = self.latest[0]
        name = self.latest.name
        if isinstance(self.latest, pd.PeriodIndex):
            return pd.period_range(latest + first + 1, periods=stop - first, name=name)
        if not isinstance(self.latest, pd.DatetimeIndex):
            return pd.RangeIndex(
                latest + (first + 1) * self.step, latest + (stop + 1) * self.step, self.step, name=name
            )
        if is_within_a_day(self.step):
            return dates(self.step, self.latest, start=latest + (first + 1) * self.step, periods=max(0, stop - first))
        before = max(0, -1 - first)
        after = max(0, stop)
        earliest = latest
        if before:
            earliest = dates(self.step, self.latest, end=latest, periods=before + 1)[0]
            if isinstance(self.step, offsets.BusinessHour):
                earliest += 0 * self.step  # counting back, pandas names an opening time by the closing time before it
        grid = dates(self.step, self.latest, start=earliest, periods=before + after + 1)
        return grid[before + first + 1 : before + stop + 1]

    def label(self, step: int) -> Any:
        """Return the label of one step."""
        return self.labels(step, step + 1)[0]

    def labels_at(self, steps: Array) -> pd.Index:
        """Return the label of each of `steps`, which may come in any order."""
        return self.labels(int(steps.min()), int(steps.max()) + 1)[steps - steps.min()]

    def steps(self, times: pd.Index, name: str) -> Array:
        """Return the step of each of `times`, which must lie on this timeline."""
        times = self.comparable(times, name)
        steps, is_on_grid = self._located(times, name)
        if not is_on_grid.all():
            raise ValueError(
                f"{name}: got the times {time_listing(times[~is_on_grid].unique())}, but the series runs "
                f"{time_listing(self.labels(-1, 2))}, and so on. Put both on the same times."
            )
        return steps

    def steps_up_to(self, moments: pd.Index, name: str) -> Array:
        """Return the step of the last row at or before each of `moments`, which may fall between rows."""
        return self._located(self.comparable(moments, name), name)[0]

    def _located(self, times: pd.Index, name: str) -> tuple[Array, Array]:
        """Return the step of the last row at or before each of `times`, and whether it is that very time."""
        if self.has_date_numbers:
            return self._in_dates._located(self._dates_of(times, name), name)
        check_near(times, self.latest, self.step, name)
        if isinstance(times, pd.PeriodIndex):
            whole, rest = np.divmod(times.asi8 - self.latest.asi8[0], times.freq.n)
        elif not isinstance(times, pd.DatetimeIndex):
            whole, rest = np.divmod(np.asarray(times) - self.latest[0], self.step)
        else:
            try:
                return self._located_dates(times)
            except (OverflowError, pd.errors.OutOfBoundsDatetime) as error:
                raise ValueError(
                    f"{name} runs from {times.min()} to {times.max()}, too far from {self.latest[0]} for pandas to "
                    "count the steps. Mend or drop the stray time."
                ) from error
        return whole - 1, rest == 0

    def _located_dates(self, times: pd.DatetimeIndex) -> tuple[Array, Array]:
        if is_within_a_day(self.step):
            whole, rest = np.divmod((times - self.latest[0]).to_numpy(), pd.Timedelta(self.step).to_timedelta64())
            return whole - 1, rest.astype(np.int64) == 0
        grid = self._spanning(times)
        positions = grid.get_indexer(times, method="pad")
        return positions - grid.get_loc(self.latest[0]) - 1, np.asarray(grid[positions] == times)

    def _spanning(self, times: pd.DatetimeIndex) -> pd.DatetimeIndex:
        """Return labels that reach from the latest one past all of `times`, for steps of the calendar."""
        distances = in_rough_steps(times, self.step) - in_rough_steps(self.latest, self.step)
        first = min(-1, int(distances.min()) - 2)
        stop = max(0, int(distances.max()) + 1)
        while True:  # the distances are only estimates, so the grid grows by a sixteenth until it does
            grid = self.labels(first, stop)
            if times.min() < grid[0]:
                first -= abs(first) // 16 + 1
            elif times.max() > grid[-1]:
                stop += stop // 16 + 1
            else:
                return grid

    def step_after(self, time: Any, name: str) -> int:
        """Return the step that follows a time kept by a forecasting library. Some drop the zone or use periods."""
        timeline = self
        label = pd.Index([time])
        zone = getattr(self.latest, "tz", None)
        if isinstance(label, pd.PeriodIndex) and isinstance(self.latest, pd.DatetimeIndex):
            timeline = Timeline(self.latest.tz_localize(None).to_period(label.freq), label.freq)
        elif isinstance(label, pd.DatetimeIndex) and label.tz is None and zone is not None:
            label = label.tz_localize(zone, ambiguous=[False], nonexistent="shift_forward")
        elif isinstance(label, pd.DatetimeIndex) and str(label.tz) == "UTC" and zone is None:
            label = label.tz_localize(None)
        return int(timeline.steps(label, name)[0]) + 1

    def comparable(self, times: pd.Index, name: str) -> pd.Index:
        """Return `times` as the kind of label that this timeline has."""
        times = as_times(times, name)
        own = self.latest
        if isinstance(own, pd.PeriodIndex) and isinstance(times, pd.DatetimeIndex):
            return times.tz_localize(None).to_period(own.freq)
        if isinstance(own, pd.DatetimeIndex) and isinstance(times, pd.DatetimeIndex):
            if own.tz is None and times.tz is None:
                return times
            if own.tz is not None and times.tz is not None:
                return times.tz_convert(own.tz)
        elif times.dtype == own.dtype:
            return times
        raise ValueError(
            f"{name} is indexed by {times.dtype}, but the series by {own.dtype}. Give both the same kind of time."
        )

    def check_continues(self, index: pd.Index, name: str) -> None:
        """Refuse rows that are not the very next ones."""
        given = self.comparable(index, name)
        expected = self.labels(0, len(index))
        wrong = np.flatnonzero(given != expected)
        if wrong.size:
            raise ValueError(
                f"{name} must continue the series, which ends at {time_listing(self.latest)}: expected "
                f"{time_listing(expected[wrong])}, got {time_listing(given[wrong])}. Pass each row once, in order, "
                "with none left out; a row that is unknown may be NaN, with missing='drop'. A forecaster reads "
                "absent rows as 0 with missing='zero'."
            )

    def advanced(self, n_rows: int) -> Timeline:
        return replace(self, latest=self.labels(n_rows - 1, n_rows))

    def through(self, times: pd.Index, name: str, first: int = 0) -> Timeline:
        """Return the timeline with the holidays that `times` show from step `first` on."""
        if isinstance(self.step, offsets.BusinessDay) and self.has_date_numbers:
            days = self._dates_of(self.comparable(times, name), name)
            return replace(self, step=self._in_dates.through(days, name, first).step)
        if not isinstance(self.step, offsets.BusinessDay) or not isinstance(self.latest, pd.DatetimeIndex):
            return self
        times = self.comparable(times, name)
        check_near(times, self.latest, self.step, name)
        grid = dates(self.step, self.latest, start=self.label(first), end=times.max())
        return replace(self, step=with_holidays(self.step, grid, times, name))

    def on_wall_clock(self, steps: Array) -> Array:
        """Return these steps as the local clock counts them, which skips or repeats some when it changes."""
        if getattr(self.latest, "tz", None) is None or not is_within_a_day(self.step):
            return steps
        length = pd.Timedelta(self.step)
        times = self.latest[0] + pd.to_timedelta((steps + 1) * length.value)
        return np.asarray((times.tz_localize(None) - self.latest[0].tz_localize(None)) // length) - 1

    def every(self, stride: int, anchor: int, first: int, stop: int) -> Array:
        """Return the steps from `first` up to `stop` that are whole strides from `anchor`. Days keep the local hour."""
        steps = np.r_[anchor, np.arange(first - 1, stop)]
        is_daily = is_within_a_day(self.step) and not stride * pd.Timedelta(self.step) % DAY
        clock = self.on_wall_clock(steps) if is_daily else steps
        cycles = np.maximum.accumulate((clock[1:] - clock[0]) // stride)
        return steps[2:][np.diff(cycles) > 0]

    def season(self) -> int | None:
        """Return the steps in the shortest calendar cycle, a day, a week or a year, or None if there is none."""
        if isinstance(self.step, int):
            return None
        steps = _steps_in_cycle(self.step)
        if steps == int(steps) and 1 < steps <= LONGEST_SEASON:
            return int(steps)
        return None


def _steps_in_cycle(step: Any) -> float:
    """Return how many of these offsets make a day, a week or a year, whichever comes next."""
    if is_within_a_day(step) and pd.Timedelta(step) < DAY:
        return DAY / pd.Timedelta(step)
    if isinstance(step, offsets.Tick | offsets.Day):
        days = pd.Timedelta(step.nanos) / DAY
        return {1: 7, 7: 52}.get(days, 1)
    if "months" in step.kwds:
        return 12 / step.kwds["months"]
    if isinstance(step, offsets.CustomBusinessDay):
        return step.calendar.weekmask.sum() / step.n
    by_name = {"BusinessDay": 5, "Week": 52, "SemiMonth": 24, "Month": 12, "Quarter": 4}
    return next((count for name, count in by_name.items() if name in type(step).__name__), 1) / step.n


def start_rows(start: Any, timeline: Timeline, firsts: Array, lengths: Array) -> Array:
    """Return the row that `start` names in each series, given its first step and its length. It may lie outside.

    A whole number is a position, from the end if it is negative. Among times such as 202312, a number of that form
    is a time.
    """
    if isinstance(start, Integral) and not isinstance(start, bool) and not timeline.is_date_number(start):
        return int(start) + lengths * (int(start) < 0)
    first = int(firsts.min())
    labels = timeline.labels(first, 0)
    return first + labels.searchsorted(_as_time(start, labels, "start")) - firsts


def as_times(index: pd.Index, name: str) -> pd.Index:
    """Return an index of dates, periods or whole numbers."""
    if index.nlevels > 1:
        raise ValueError(f"{name} has {index.nlevels} index levels. Give it one column a series, indexed by time.")
    if not len(index):
        raise ValueError(f"{name} has no rows. Pass at least one.")
    if index.hasnans:
        raise ValueError(f"{name} has no time in rows {listing(np.flatnonzero(index.isna()))}. Fill or drop them.")
    index = plain_labels(index)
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


def _as_time(value: Any, like: pd.Index, name: str) -> Any:
    """Return a date, given in any usual way, as the kind of label in `like`."""
    try:
        if like.dtype.kind in "iu" and isinstance(value, Integral) and not isinstance(value, bool):
            return value
        if isinstance(like, pd.PeriodIndex):
            return pd.Period(value, like.freq)
        if isinstance(like, pd.DatetimeIndex) and not isinstance(value, float | bool):
            time = pd.Timestamp(value)
            if time.tz is None or like.tz is None:
                return time.tz_localize(like.tz)
            return time
    except (TypeError, ValueError):
        pass
    raise ValueError(f"{name} must be a whole number, or a time like {time_listing(like[:1])}, got {value!r}.")
