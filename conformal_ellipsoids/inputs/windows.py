"""The forecasts in a panel's long frame, as one path for each series and origin."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..arguments import MAX_DIMENSION, Array, listing
from .calendars import time_listing
from .cutoffs import read_leads
from .forecast_log import Forecasts
from .limits import check_panel_gap
from .long_table import CUTOFF, LongTable
from .panel import Panel, steps_of


@dataclass(frozen=True, eq=False)
class Windows:
    """Path i forecasts the series series[i] of a panel from step origins[i] on. They are in that order."""

    series: Array
    origins: Array
    forecasts: Array  # (n, horizon)
    scales: Array | None = None  # the model's own spreads
    quantiles: Array | None = None  # and its own quantiles, (n, horizon, LEVELS)

    def __len__(self) -> int:
        return len(self.series)

    def take(self, rows: Array | slice) -> Windows:
        given = Forecasts(self.forecasts, self.scales, self.quantiles)
        return Windows(self.series[rows], self.origins[rows], *given.take(rows))

    @property
    def is_finite(self) -> Array:
        return np.asarray(np.isfinite(self.forecasts).all(axis=1))


def read_windows(table: LongTable, panel: Panel, column: Any, shape: tuple[int, int] | None) -> tuple[Windows, int]:
    """Return the paths, NaN where a line is absent, and the gap: the steps that they skip after their cutoff.

    `panel` knows all the series. `shape` is the (horizon, gap) to expect. With no cutoffs, each series has one path.
    """
    horizon, gap = shape or (None, None)
    series = table.positions_in(panel.ids)
    if CUTOFF in table.frame:
        starts, leads = read_leads(table, panel.timeline)
        if gap is None:
            gap = int(leads.min())
            check_panel_gap(gap)
        starts += gap
        leads -= gap
    else:
        starts, leads = _leads_from_first_lines(table, series, panel)
    gap = gap or 0
    horizon = horizon or int(leads.max()) + 1
    _check_leads(table, leads, horizon, gap)

    width = np.ptp(starts) + 1
    paths, keys = pd.factorize(series * width + (starts - starts.min()), sort=True)
    _check_no_repeats(table, paths * horizon + leads)
    forecasts = table.forecasts(column).laid_out((paths, leads), (len(keys), horizon))
    return Windows(keys // width, keys % width + starts.min(), *forecasts), gap


def _leads_from_first_lines(table: LongTable, series: Array, panel: Panel) -> tuple[Array, Array]:
    """As `read_leads`, for a table with no cutoffs: each series' path starts at its earliest line."""
    steps = steps_of(table.times, panel.timeline, table.name)
    firsts = np.full(len(panel.ids), steps.max())
    np.minimum.at(firsts, series, steps)
    return firsts[series], steps - firsts[series]


def _check_leads(table: LongTable, leads: Array, horizon: int, gap: int) -> None:
    if horizon > MAX_DIMENSION:
        raise ValueError(
            f"{table.name} forecasts {horizon:,} steps, up to {time_listing(table.times[[leads.argmax()]])}, above the "
            f"limit of {MAX_DIMENSION:,} joint dimensions. Mend that line's time and {CUTOFF}, or shorten the horizon."
        )
    outside = (leads < 0) | (leads >= horizon)
    if outside.any():
        raise ValueError(
            f"The calibration is for the steps {gap + 1} to {gap + horizon}, but the series "
            f"{listing(table.series[outside].unique())} in {table.name.lower()} have others, as at "
            f"{time_listing(table.times[[outside.argmax()]])}. Mend that line's time, keep only those steps, or "
            "calibrate on all."
        )


def _check_no_repeats(table: LongTable, cells: Array) -> None:
    repeated = np.bincount(cells)[cells] > 1
    if repeated.any():
        raise ValueError(
            f"{table.name} repeats a step for the series {listing(table.series[repeated].unique())}. Keep one line for "
            f"each series, {CUTOFF} and time."
        )
