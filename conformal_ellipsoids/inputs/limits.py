"""Refusals of times and gaps that would cost far more than the data. Each comes before anything of that size is made.

Series are laid out with a row for every step, so one stray time, as from a clock that was reset, asks for millions.
"""

from __future__ import annotations

from collections.abc import Callable
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries import offsets

from ..arguments import MAX_DIMENSION, Array, check_dimension

MAX_GRID = 20_000_000  # steps of a fixed length, whose labels take 160 MB
CHEAP_STEPS = 100_000  # pandas walks through so many steps of the calendar in a second; as days they are 274 years
CHEAP_ROWS = 2_000_000  # of one series, which take 16 MB
LONG_PAUSE = 10_000  # steps with no row that are always accepted: a week of minutes, or a year of hours
SHORT_PAUSE = 100  # the same, where many series would each be filled across it
COST_RATIO = 10  # what is made up may be this many times what was given
FEW_STRAYS = 3  # more long pauses than that are the data's own rhythm, as between a backtest's windows
SAMPLE_STEPS = 20  # over which the length of a step of the calendar is averaged: four working weeks


def check_max_lead(gap: int, horizon: int, n_series: int) -> None:
    """Refuse a joint region that is too large. Its errors are followed across the gap, so those steps count too."""
    check_dimension(horizon * n_series)
    dimension = (gap + horizon) * n_series
    if dimension > MAX_DIMENSION:
        raise ValueError(
            f"With the gap of {gap:,} steps after each cutoff, {dimension:,} joint dimensions are above the limit of "
            f"{MAX_DIMENSION:,}. Shorten the gap, take fewer series at a time, or use PanelCalibrator or "
            "PanelForecaster for one region a series."
        )


def check_panel_gap(gap: int) -> None:
    """Refuse a backtest whose cutoffs lie implausibly long before its forecasts."""
    if gap > CHEAP_STEPS:
        raise ValueError(
            f"The forecasts start {gap:,} steps after their cutoffs, above the limit of {CHEAP_STEPS:,}. Mend the "
            "cutoffs: each is the last time that its forecast saw."
        )


def check_room(max_lead: int, n_rows: int) -> None:
    """Refuse paths of `max_lead` steps, gap included, if even the longest series, of `n_rows`, holds none."""
    if max_lead > n_rows:
        raise ValueError(
            f"No series has {max_lead:,} rows for the gap and the horizon: the longest has {n_rows:,}. Add rows, or "
            "shorten the gap or the horizon."
        )


def check_steps(n_steps: int, n_rows: int, name: str, remedy: str = "Check its times and freq.") -> None:
    """Refuse to lay out a few rows over very many steps."""
    if n_steps > max(CHEAP_ROWS, COST_RATIO * n_rows):
        raise ValueError(f"{name} spreads {n_rows:,} rows over {n_steps:,} steps, nearly all empty. {remedy}")


def check_panel_pauses(
    lengths: Array, n_rows: int, steps: Callable[[], Array], label: Callable[[int], Any], name: str
) -> None:
    """Refuse a stray time that would stretch a panel's series to these `lengths`, from `n_rows` that were given.

    `steps` returns the step of every row. It is called only if a series is long enough to hold such a pause.
    """
    is_mostly_empty = lengths.sum() > max(CHEAP_STEPS, COST_RATIO * n_rows)
    allowed = SHORT_PAUSE if is_mostly_empty else LONG_PAUSE
    if lengths.max(initial=0) > allowed:
        check_pauses(steps(), label, name, allowed=allowed)


def check_pauses(
    steps: Array, label: Callable[[int], Any], name: str, *, n_known: int = 0, allowed: int = LONG_PAUSE
) -> None:
    """Refuse rows if a few pauses, each of more than `allowed` steps, take up nearly all of their span.

    `label` gives the time of a step. `n_known` rows were seen before, and count as data too.
    """
    if not len(steps) or np.ptp(steps) <= allowed:
        return
    steps = np.sort(pd.unique(steps))
    pauses = np.diff(steps)
    longest = np.sort(pauses)[-FEW_STRAYS:]
    paused = longest[longest > allowed].sum()
    if paused > COST_RATIO * (pauses.sum() - paused + n_known):
        at = int(pauses.argmax())
        raise _pause_error(name, label(int(steps[at])), label(int(steps[at + 1])), pauses[at])


def check_grid(times: pd.Index, step: Any, name: str) -> None:
    """Refuse to make the grid through sorted, distinct `times` if it is too long, or long only for a few strays."""
    if isinstance(times, pd.DatetimeIndex) and times.unit == "ns":
        _check_in_range([times[0], times[-1]], name)
    positions = in_rough_steps(times, step)
    n_steps = positions[-1] - positions[0]
    if n_steps <= max(CHEAP_STEPS, COST_RATIO * len(times)):
        return
    pauses = np.diff(positions)
    at = int(pauses.argmax())
    is_one_pause = pauses[at] > n_steps / (FEW_STRAYS + 1)
    is_stray = is_one_pause and min(at + 1, len(pauses) - at) <= FEW_STRAYS
    is_too_long = n_steps > _most_steps(times, step)
    # Whole numbers need not be one calendar for all of a panel's series, and their grid costs nothing.
    if (is_stray and not isinstance(step, Integral)) or (is_too_long and is_one_pause):
        raise _pause_error(name, times[at], times[at + 1], pauses[at])
    if is_too_long:
        raise ValueError(
            f"{name} spreads {len(times):,} times over about {n_steps:,.0f} steps, nearly all empty. Resample it, or "
            "pass a longer step as freq."
        )


def check_near(times: pd.Index, latest: pd.Index, step: Any, name: str) -> None:
    """Refuse `times` that lie too many steps from a series' `latest` time to be counted."""
    if isinstance(latest, pd.DatetimeIndex) and latest.unit == "ns":
        _check_in_range([times.min(), times.max(), latest[0]], name)
    distances = np.abs(in_rough_steps(times, step) - in_rough_steps(latest, step))
    at = int(distances.argmax())
    if distances[at] > _most_steps(times, step):
        raise _pause_error(name, latest[0], times[at], distances[at])


def in_rough_steps(times: pd.Index, step: Any) -> Array:
    """Return `times` as floats that grow by about 1 a step. They cannot overflow, however far apart the times are."""
    if isinstance(times, pd.PeriodIndex):
        return np.asarray(times.asi8 / times.freq.n)
    if not isinstance(times, pd.DatetimeIndex):
        return np.asarray(times, dtype=float) / step
    ticks_a_second = np.timedelta64(1, "s") / np.timedelta64(1, times.unit)
    return np.asarray(times.asi8 / ticks_a_second / _seconds_in(step))


def is_within_a_day(step: Any) -> bool:
    """Return whether `step` is a fixed duration, such as an hour. A day is not, since clocks change."""
    return isinstance(step, offsets.Tick) and not isinstance(step, offsets.Day)


def _check_in_range(times: list[pd.Timestamp], name: str) -> None:
    """Refuse the first and last years that nanoseconds hold. They stand for "never", and steps from them overflow."""
    for time in times:
        if not pd.Timestamp.min.year < time.year < pd.Timestamp.max.year:
            raise ValueError(f"{name} has the time {time}, where pandas' dates end. Mend or drop the stray time.")


def _seconds_in(step: Any) -> float:
    if isinstance(step, offsets.Tick | offsets.Day):
        return float(step.nanos / 1e9)
    start = pd.Timestamp("2000-01-01").as_unit("s") + step
    return float((start + SAMPLE_STEPS * step - start).total_seconds() / SAMPLE_STEPS)


def _most_steps(times: pd.Index, step: Any) -> int:
    """Return how many steps these times may span. Those of the calendar are made one at a time."""
    is_of_calendar = isinstance(times, pd.DatetimeIndex) and not is_within_a_day(step)
    most = CHEAP_STEPS if is_of_calendar else MAX_GRID
    return most + COST_RATIO * len(times)


def _pause_error(name: str, one: Any, other: Any, n_steps: float) -> ValueError:
    return ValueError(
        f"{name}: there is no row between {min(one, other)} and {max(one, other)}, about {n_steps:,.0f} steps, which "
        "is far longer than the data. Mend or drop the stray time. If the pause is real, calibrate on the rows after "
        "it."
    )
