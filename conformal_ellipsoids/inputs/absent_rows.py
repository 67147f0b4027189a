"""What a panel makes of a time for which a series has no line: an error, an unknown value, or 0."""

from __future__ import annotations

from dataclasses import replace
from typing import get_args

import numpy as np

from ..arguments import check_choice
from .aliases import MissingInTime
from .limits import check_panel_pauses
from .long_table import CUTOFF, TRUTH, LongTable
from .panel import FAR_STEP, Panel, offsets_of, runs

MISSING = get_args(MissingInTime)
LATE_ROWS = " With missing='zero', a series that had no row at a time that others had was taken as 0 there."


def with_rows(panel: Panel, table: LongTable, missing: str, revise: bool = False, *, observed: bool = False) -> Panel:
    """Return the panel with the table's rows. With `observed`, NaN at either end of a series is left out.

    Under missing="zero", an absent row is 0 from its series' first line up to the panel's latest time. A line whose y
    is NaN stays unknown. So do the times between a backtest's windows, since a backtest does not list every sale.
    """
    check_choice(missing, "missing", MISSING)
    lines = Panel.read(table, panel.timeline)
    merged = lines
    if observed:
        merged = lines.observed()
    if len(panel.ids):
        merged = panel.merged(merged, table.name, revise, hint=LATE_ROWS if missing == "zero" else "")
    if missing == "zero" and CUTOFF not in table.frame:
        return _with_zeros(merged, panel, table, lines)
    if missing == "raise" and not observed:
        _refuse_gaps(merged, table.name)
    elif missing == "raise" and CUTOFF not in table.frame:
        _refuse_gaps(_since(merged, panel), table.name)
    return merged


def zeros_until(panel: Panel, end: int) -> Panel:
    """Return the panel in which each series that has rows goes on with 0 up to the step `end`."""
    lengths = np.where(panel.lengths > 0, np.maximum(panel.ends, end) - panel.firsts, 0)
    offsets = offsets_of(lengths, "The panel, with its absent rows as 0,")
    values = np.zeros(offsets[-1])
    values[runs(offsets[:-1], panel.lengths)] = panel.values
    return replace(panel, offsets=offsets, values=values)


def latest_end(panel: Panel) -> int:
    """Return the step after the latest known value of any series."""
    known = panel.observed()
    return int(known.ends[known.lengths > 0].max(initial=-FAR_STEP))


def _with_zeros(merged: Panel, before: Panel, table: LongTable, lines: Panel) -> Panel:
    """Return `merged` with 0 for the rows that the table leaves out. It joins the panel `before` and the `lines`."""
    end = latest_end(merged)
    _check_zeros(merged, end, table.name, n_rows=len(before.values) + len(table.times))
    panel = zeros_until(merged, end)
    shifts = panel.offsets[:-1] - panel.firsts  # from a step to its cell

    # The table speaks for the steps that are new to a series, and for those from its first line of that series on.
    is_absent = np.zeros(len(panel.values), dtype=bool)
    seen = np.flatnonzero(before.lengths > 0)
    is_absent[runs(shifts[seen] + before.ends[seen], panel.ends[seen] - before.ends[seen])] = True
    listed = panel.ids.get_indexer(lines.ids)
    starts = np.maximum(lines.firsts, panel.firsts[listed])
    stops = np.minimum(lines.ends.max(), panel.ends[listed])
    is_absent[runs(shifts[listed] + starts, (stops - starts).clip(0))] = True
    values = np.where(is_absent & np.isnan(panel.values), 0, panel.values)

    unknown = np.flatnonzero(np.isnan(table.numbers(TRUTH)))
    if len(unknown):
        series = panel.ids.get_indexer(table.series[unknown])
        steps = panel.timeline.steps(table.times[unknown], table.name)
        is_inside = (steps >= panel.firsts[series]) & (steps < panel.ends[series])
        series = series[is_inside]
        steps = steps[is_inside]
        values[shifts[series] + steps] = merged.around(series, steps, 0, 1)[:, 0]
    return replace(panel, values=values)


def _check_zeros(panel: Panel, end: int, name: str, n_rows: int) -> None:
    """Refuse a stray time, up to which every series would be filled with 0."""
    lengths = (end - panel.firsts)[panel.lengths > 0].clip(0)
    check_panel_pauses(lengths, n_rows, panel.known_steps, panel.timeline.label, name)


def _since(panel: Panel, before: Panel) -> Panel:
    """Return the steps of each series that come after its rows in `before`."""
    starts = panel.firsts.copy()
    seen = np.flatnonzero(before.lengths > 0)
    starts[seen] = before.ends[seen]
    return panel.between(starts, panel.ends)


def _refuse_gaps(panel: Panel, name: str) -> None:
    gaps = np.flatnonzero(np.isnan(panel.values))
    if len(gaps):
        raise ValueError(
            f"{name} leaves a series without y in {panel.describe(gaps)}. Give each series one value a step, or pass "
            "missing='zero' if an absent row means 0, as in a table of sales, or missing='drop' if it is unknown."
        )
