"""The regular grid behind some times: its step, its holidays, and its clock changes."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import suppress
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries import offsets
from pandas.tseries.frequencies import to_offset

from ..arguments import Array, check_count, counted, listing
from ..caution import InputWarning, warn
from .date_numbers import FEWEST_DATES, are_months, as_dates, as_numbers
from .limits import MAX_GRID, check_grid, in_rough_steps, is_within_a_day

DAY = pd.Timedelta(days=1)
DATES_TO_INFER = 3  # pandas needs so many to tell a frequency
SHORTEST_MONTH = 27 * DAY  # February, less a margin for a change of the clocks
STEP_REMEDY = "To count rows as steps, pass the data with reset_index(drop=True)."
LONGEST_CLOSURE = 7  # business days; Shanghai's exchange closes for up to that many in a row
MANY_DAYS = 2000  # from which a range of trading days does without its freq attribute
LONGEST_YEARS = 290  # that a duration in nanoseconds can hold
MOST_HOLIDAYS = 0.12  # as a share of all business days; about 30 a year, and more are gaps


def covering_grid(times: pd.Index, name: str, freq: Any = None) -> tuple[pd.Index, Any]:
    """Return the sparsest grid through sorted, distinct `times`, and its step. It leaves out holidays."""
    grid, step = regular_grid(times, name, freq)
    if are_date_numbers(grid, step):
        trading = with_holidays(step, as_dates(grid), as_dates(times), name)
    else:
        trading = with_holidays(step, grid, times, name)
    if trading is step:
        return grid, step
    return times, trading


def regular_grid(times: pd.Index, name: str, freq: Any = None) -> tuple[pd.Index, Any]:
    """Return the grid through sorted, distinct `times`, and its step. For numbers such as 202312 that is an offset."""
    if found := _grid_of_date_numbers(times, name, freq):
        return found
    if isinstance(times, pd.PeriodIndex):
        check_grid(times, times.freq, name)
        return pd.period_range(times[0], times[-1], name=times.name), times.freq
    if freq is not None:
        return _grid_at(times, name, freq)
    if not isinstance(times, pd.DatetimeIndex):
        return _grid_at(times, name, _common_step(times) or 1)
    if times.freq is not None:
        return times, _with_own_week(times.freq)
    if len(times) == 1:
        raise ValueError(f"{name} has a single time, which does not tell the step. Pass more rows.")
    for step in _likely_steps(times):
        grid = _dates_through(times, step, name)
        if _are_on(grid, times).all():
            return grid, step
    raise uneven(times, name)


def _common_step(numbers: pd.Index) -> int:
    """Return the largest step that leads from each whole number to the next, or 0 if there is only one."""
    return abs(int(np.gcd.reduce(np.diff(numbers))))


def _month_step(days: pd.DatetimeIndex) -> int:
    return _common_step(12 * days.year + days.month)


def _with_own_week(step: Any) -> Any:
    """Return the step whose `weekmask` is its calendar's. pandas leaves it at Monday to Friday, and copies go by it."""
    calendar = getattr(step, "calendar", None)
    if calendar is None or np.array_equal(calendar.weekmask, np.busdaycalendar(step.weekmask).weekmask):
        return step
    weekmask = "".join(str(int(is_open)) for is_open in calendar.weekmask)
    return type(step)(step.n, step.normalize, **step.kwds | {"weekmask": weekmask})


def _dates_through(times: pd.DatetimeIndex, step: Any, name: str) -> pd.DatetimeIndex:
    check_grid(times, step, name)
    return dates(step, times, start=times[0], end=times[-1])


def positions_on(grid: pd.Index, times: pd.Index) -> Array:
    """Return where each of `times` stands on a grid that has them all. A range of numbers is never expanded."""
    if isinstance(grid, pd.RangeIndex):
        return np.asarray(grid.get_indexer(times))
    return np.asarray(grid.searchsorted(times))


def _are_on(grid: pd.DatetimeIndex, times: pd.DatetimeIndex) -> Array:
    """Return `times.isin(grid)`, with no hash table of a grid that may be much longer than they."""
    if not len(grid):
        return np.zeros(len(times), dtype=bool)
    return np.asarray(grid[grid.searchsorted(times).clip(max=len(grid) - 1)] == times)


def are_date_numbers(times: pd.Index, step: Any) -> bool:
    """Return whether `times` are whole numbers that stand for dates, which a step of the calendar shows."""
    return times.dtype.kind in "iu" and not isinstance(step, Integral)


def _grid_of_date_numbers(times: pd.Index, name: str, freq: Any) -> tuple[pd.Index, Any] | None:
    """Return the grid of whole numbers that are plainly months or days. A whole number as `freq` says they are not."""
    if times.dtype.kind not in "iu" or isinstance(freq, Integral):
        return None
    days = as_dates(times)
    if days is None:
        return None
    if are_months(times) and freq is not None:
        freq = offsets.MonthBegin(_in_months(freq))
    elif are_months(times) and len(times) >= FEWEST_DATES:
        freq = offsets.MonthBegin(_month_step(days))
    if freq is not None:
        grid, step = _grid_at(days, name, freq)
        return as_numbers(grid, times), step
    if len(times) >= FEWEST_DATES:
        with suppress(ValueError):
            grid, step = regular_grid(days, name)
            return as_numbers(grid, times), step
    return None


def _in_months(freq: Any) -> int:
    with suppress(TypeError, ValueError):
        step = to_offset(freq)
        for kind, months in {"Month": 1, "Quarter": 3, "Year": 12}.items():
            if type(step).__name__.startswith(kind):
                return int(months * step.n)
    raise ValueError(f"Times such as 202312 are months, but freq is {freq!r}. Pass 'MS', or 1 if they count steps.")


def _grid_at(times: pd.Index, name: str, freq: Any) -> tuple[pd.Index, Any]:
    if isinstance(times, pd.DatetimeIndex):
        try:
            step = to_offset(pd.Timedelta(freq) if isinstance(freq, np.timedelta64) else freq)
        except (TypeError, ValueError):
            raise ValueError(f"freq must be a pandas frequency, such as 'D' or 'MS', got {freq!r}.") from None
        step = _with_own_week(step)
        if step.n < 1:
            raise ValueError(f"freq must be a step forward in time, such as 'D', got {freq!r}.")
        grid = _dates_through(times, step, name)
        is_on_grid = _are_on(grid, times)
    else:
        step = check_count(freq, "freq, for times that are whole numbers,")
        check_grid(times, step, name)
        grid = pd.RangeIndex(times[0], times[-1] + 1, step, name=times.name)
        is_on_grid = (np.asarray(times) - times[0]) % step == 0
    off = times[~is_on_grid]
    if len(off):
        raise ValueError(f"{name} has the times {time_listing(off)}, which freq={freq!r} does not. Mend either.")
    return grid, step


def uneven(times: pd.Index, name: str) -> ValueError:
    """Return the error for sorted times that keep to no step."""
    gaps = _spacings(times)
    usual = gaps.quantile(0.5, interpolation="lower")
    return ValueError(
        f"{name} is not evenly spaced: its usual step is {usual}, but not at {time_listing(times[1:][gaps != usual])}. "
        f"Resample it. {STEP_REMEDY}"
    )


def _spacings(times: pd.Index) -> pd.Series:
    """Return how far each of sorted `times` lies after the one before. Periods count from their starts."""
    if isinstance(times, pd.PeriodIndex):
        if abs(times.year - 1970).max() > LONGEST_YEARS:  # too far out for a timestamp
            return pd.Series(np.diff(times.asi8))
        times = times.to_timestamp()
    if isinstance(times, pd.DatetimeIndex) and times[-1].year - times[0].year > LONGEST_YEARS:
        times = times.as_unit("us")
    return pd.Series(times[1:] - times[:-1])


def inferred_step(times: pd.DatetimeIndex) -> Any:
    """Return the offset that pandas reads from these times, or None if it finds none."""
    if len(times) < DATES_TO_INFER:
        return None
    with warnings.catch_warnings():
        # pandas 3.1 warns that its answer will become an offset, which is what we want of it.
        warnings.filterwarnings("ignore", "A future version of pandas will return a BaseOffset")
        return to_offset(pd.infer_freq(times))


def _likely_steps(times: pd.DatetimeIndex) -> Iterator[Any]:
    """Yield steps that could give these times, longest first."""
    if inferred := inferred_step(times):
        yield inferred
    local = times.tz_localize(None)
    usual = _spacings(times).mode()[0]
    days = round(usual / DAY)
    if usual >= SHORTEST_MONTH and (months := _month_step(local)):
        yield from (
            kind(months) for kind in (offsets.MonthBegin, offsets.MonthEnd, offsets.BMonthBegin, offsets.BMonthEnd)
        )
        yield pd.DateOffset(months=months)
    elif days and abs(usual - days * DAY) <= DAY / 24:
        spans_a_week = round(np.ptp(in_rough_steps(local, offsets.Day()))) >= 7
        if days == 1 and spans_a_week and (local.day_of_week < 5).all():
            yield offsets.BusinessDay()
        yield offsets.Day(days)
    if usual < SHORTEST_MONTH and np.ptp(in_rough_steps(times, to_offset(usual))) < MAX_GRID:
        yield to_offset(usual)


def time_listing(times: pd.Index) -> str:
    """Return the first few times as text, with no clock on whole days."""
    return listing(times[:9].astype(str)).replace("'", "")


def dates(step: Any, like: pd.Index, **bounds: Any) -> pd.DatetimeIndex:
    """As `pd.date_range`, for times `like` these. A day whose midnight a clock change skips starts at one."""
    options = {"freq": step, "name": like.name, "unit": like.unit}
    is_long = bounds.get("periods", MANY_DAYS) >= MANY_DAYS
    if type(step) is offsets.CustomBusinessDay and step.n == 1 and like.tz is None and is_long:
        return _trading_days(step, like, **bounds)
    if like.tz is None or is_within_a_day(step):
        return pd.date_range(**bounds, **options)
    on_wall = {name: _on_wall(time) for name, time in bounds.items() if isinstance(time, pd.Timestamp)}
    grid = pd.date_range(**bounds | on_wall, **options)
    grid = grid.tz_localize(like.tz, ambiguous=np.ones(len(grid), dtype=bool), nonexistent="shift_forward")
    try:
        return pd.DatetimeIndex(grid, freq=step)
    except Exception:  # pandas knows no frequency across such a day, and its error depends on the library of zones
        return grid


def _trading_days(step: Any, like: pd.Index, start: Any = None, end: Any = None, periods: int = 0) -> pd.DatetimeIndex:
    """As `pd.date_range`, for a calendar with holidays. pandas goes a day at a time: seconds, for decades."""
    calendar = step.calendar
    anchor = end if start is None else start
    day = np.datetime64(anchor.date())
    if start is None:
        days = np.busday_offset(day, np.arange(1 - periods, 1), "backward", busdaycal=calendar)
    else:
        if end is not None:
            periods = max(0, np.busday_count(day, np.datetime64(end.date()) + 1, busdaycal=calendar))
        days = np.busday_offset(day, np.arange(periods), "forward", busdaycal=calendar)
    return (pd.DatetimeIndex(days, name=like.name) + (anchor - anchor.normalize())).as_unit(like.unit)


def with_holidays(step: Any, grid: pd.Index, times: pd.Index, name: str) -> Any:
    """Return the step that skips the business days of `grid` that `times` lack, if those look like holidays."""
    if not isinstance(step, offsets.BusinessDay) or step.n != 1 or not isinstance(grid, pd.DatetimeIndex):
        return step
    absent = np.flatnonzero(~grid.isin(times))
    closures = np.split(absent, np.flatnonzero(np.diff(absent) > 1) + 1)
    if not 0 < len(absent) <= LONGEST_CLOSURE + MOST_HOLIDAYS * len(grid) or max(map(len, closures)) > LONGEST_CLOSURE:
        return step
    warn(
        InputWarning,
        f"{name} has no row for {counted(len(absent), 'business day')}, taken as holidays: "
        f"{time_listing(grid[absent])}. If values are missing there, add the rows with NaN.",
    )
    holidays = [*(step.holidays or ()), *grid[absent].tz_localize(None).date]
    return offsets.CustomBusinessDay(holidays=holidays, weekmask=step.weekmask or "Mon Tue Wed Thu Fri")


def _on_wall(time: pd.Timestamp) -> pd.Timestamp:
    """Return the time on the local clock. A day's first moment is midnight, even if a clock change skips that."""
    local = time.tz_localize(None)
    if (time - pd.Timedelta(seconds=1)).date() != time.date():
        return local.normalize()
    return local
