"""A shop's export: it has a line for each order, and none for a day without a sale."""

from __future__ import annotations

import warnings

import pandas as pd

from ..arguments import counted
from ..inputs.calendars import covering_grid
from .main import tell

SUM_ADVICE = "If the lines are orders, pass --sum to add them up, and --absent zero if a day without one means 0."
NOTABLE_SHARE = 0.1  # of the times; holidays and outages take fewer


def summed_times(times: pd.Index) -> pd.Index:
    """Return the time under which each line is added up: its day, unless all lines are on the hour."""
    if not isinstance(times, pd.DatetimeIndex) or _is_hourly(times):
        return times
    return times.tz_localize(None).normalize()


def has_several_lines_a_day(times: pd.Index) -> bool:
    """Return whether times of day are those of single events, and not of a regular clock."""
    if not isinstance(times, pd.DatetimeIndex) or times.is_normalized or len(times) < 3:
        return False
    steps = pd.Series(times.unique().sort_values()).diff()
    return bool(steps.value_counts(normalize=True).iloc[0] < 0.5 and times.normalize().has_duplicates)


def with_zeros(y: pd.DataFrame, is_absent: pd.DataFrame) -> pd.DataFrame:
    """Return the series with 0 at each time for which they have no line, from their first line on."""
    calendar = _full_calendar(y.index)
    is_absent = is_absent.reindex(calendar, fill_value=True)
    is_zero = is_absent & (~is_absent).cummax()
    tell(f"Counted {counted(int(is_zero.to_numpy().sum()), 'absent value')} as 0.")
    return y.reindex(calendar).mask(is_zero, 0.0)


def tell_if_zeros_are_absent(y: pd.DataFrame, name: str) -> None:
    """Offer --absent zero if no series is ever 0, and they skip many times at no regular step."""
    if (y == 0).any(axis=None) or (y < 0).mean(axis=None) > NOTABLE_SHARE or has_several_lines_a_day(y.index):
        return
    is_known = y.reindex(_full_calendar(y.index)).notna()
    is_inside = is_known.cummax() & is_known[::-1].cummax()[::-1]
    share = 1 - is_known.to_numpy().sum() / max(is_inside.to_numpy().sum(), 1)
    if share > NOTABLE_SHARE:
        tell(
            f"{name} has no value of 0, and no value at all for {share:.0%} of the times. Those are taken as unknown. "
            "If they mean 0, as in a table of sales, the forecasts are too high: pass --absent zero.",
            "warning",
        )


def _is_hourly(times: pd.DatetimeIndex) -> bool:
    return bool(((times.minute == 0) & (times.second == 0)).all())


def _full_calendar(times: pd.Index) -> pd.Index:
    """Return every step from the first time to the last. A day without a line is no holiday here."""
    try:
        with warnings.catch_warnings(action="ignore"):
            calendar, step = covering_grid(times, "The file")
    except ValueError:
        if isinstance(times, pd.DatetimeIndex) and times.is_normalized:
            return pd.date_range(times[0], times[-1], name=times.name)
        return times
    if getattr(step, "holidays", None):
        return pd.bdate_range(times[0], times[-1], freq="C", weekmask=step.weekmask, name=times.name)
    return calendar.rename(times.name)
