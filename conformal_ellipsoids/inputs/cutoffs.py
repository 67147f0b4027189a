"""The timeline of a backtest, whose cutoffs may be any moments: a Thursday, for weeks that are dated on Monday."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from ..arguments import Array, listing
from .calendars import positions_on, regular_grid
from .long_table import CUTOFF, TIME, LongTable
from .panel import steps_of
from .timeline import Timeline, as_times
from .working_weeks import working_week


def check_has_cutoffs(table: LongTable, remedy: str = "Add it.") -> None:
    if CUTOFF not in table.frame:
        raise ValueError(f"A backtest needs a {CUTOFF} column: the last time that each forecast saw. {remedy}")


def cutoffs_of(table: LongTable) -> pd.Index:
    return as_times(pd.Index(table.frame[CUTOFF]), f"The {CUTOFF} column of {table.name}")


def read_leads(backtest: LongTable, timeline: Timeline) -> tuple[Array, Array]:
    """Return, for each line, the step that follows its cutoff, and how many steps after that its own time is."""
    steps = steps_of(backtest.times, timeline, backtest.name)
    codes, cutoffs = cutoffs_of(backtest).factorize()
    starts = timeline.steps_up_to(cutoffs, backtest.name)[codes] + 1
    is_early = steps < starts
    if is_early.any():
        rows = listing(backtest.frame.index[is_early])
        raise ValueError(f"{TIME} must come after {CUTOFF}, but does not in rows {rows}. Drop the fitted values.")
    return starts, steps - starts


def backtest_times(backtest: LongTable, history: LongTable | None, freq: Any) -> pd.Index:
    """Return the sorted times of all rows, with those of the last rows that the cutoffs saw."""
    name = backtest.name
    first = backtest if history is None else history
    like = Timeline(first.times[:1], None)
    rows = first.times.unique().append(like.comparable(backtest.times.unique(), name)).unique().sort_values()
    cutoffs = like.comparable(cutoffs_of(backtest).unique(), name)
    if history is not None:
        cutoffs = cutoffs[(cutoffs < history.times.min()) | (cutoffs > history.times.max())]
    if cutoffs.isin(rows).all():
        return rows
    together = rows.append(cutoffs).unique().sort_values()
    if len(rows) == 1 and freq is None:
        return together
    if history is None and _are_rows(together, backtest, freq):
        return together
    grid, step = regular_grid(rows, name, freq)
    timeline = Timeline(grid[-1:], step)
    steps = timeline.steps_up_to(cutoffs, name)
    return rows.append(timeline.labels_at(steps)).unique().sort_values()


def _are_rows(times: pd.Index, backtest: LongTable, freq: Any) -> bool:
    """Return whether `times`, cutoffs included, lie on a grid on which no window skips a step.

    Windows of one step need their cutoffs to tell the step.
    """
    with suppress(ValueError):
        grid = regular_grid(times, backtest.name, freq)[0]
        codes, distinct = backtest.times.factorize()
        positions = positions_on(grid, distinct)[codes]
        windows, steps = np.divmod(pd.unique(cutoffs_of(backtest).factorize()[0] * len(grid) + positions), len(grid))
        spans = pd.Series(steps).groupby(windows).agg(["min", "max", "size"])
        return bool((spans["max"] - spans["min"] < spans["size"]).all())
    return False


def backtest_week(backtest: LongTable, history: LongTable | None = None) -> Any:
    """Return the working week of a backtest, if it has one.

    Short windows a week apart lack some weekdays too, so the windows must step over a closed day.
    """
    cutoffs = cutoffs_of(backtest)
    if not isinstance(backtest.times, pd.DatetimeIndex) or not isinstance(cutoffs, pd.DatetimeIndex):
        return None
    ends = backtest.times.tz_localize(None)
    starts = cutoffs.tz_localize(None)
    days = ends.unique().append(starts.unique())
    if history is not None and isinstance(history.times, pd.DatetimeIndex):
        days = days.append(history.times.unique().tz_localize(None))
    week = working_week(days)
    if week is None:
        return None
    first_days = starts.to_numpy(dtype="datetime64[D]")
    last_days = ends.to_numpy(dtype="datetime64[D]")
    working_leads = np.busday_count(first_days, last_days, weekmask=week.weekmask)
    if len(np.unique(working_leads)) < len(np.unique(last_days - first_days)):
        return week
    return None
