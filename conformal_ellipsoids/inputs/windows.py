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
    codes, ids = table.series.factorize()
    series = panel.ids.get_indexer(ids)[codes]
    gap = 0 if shape is None else shape[1]
    if CUTOFF in table.frame:
        starts, leads = read_leads(table, panel.timeline)
        steps = starts + leads
        if shape is None:
            gap = int(leads.min())
            check_panel_gap(gap)
        starts += gap
    else:
        steps = steps_of(table.times, panel.timeline, table.name)
        firsts = np.full(len(panel.ids), steps.max())
        np.minimum.at(firsts, series, steps)
        starts = firsts[series]
    leads = steps - starts
    horizon = int(leads.max()) + 1 if shape is None else shape[0]
    if horizon > MAX_DIMENSION:
        raise ValueError(
            f"{table.name} forecasts {horizon:,} steps, up to {time_listing(table.times[[leads.argmax()]])}, above the "
            f"limit of {MAX_DIMENSION:,} joint dimensions. Mend that line's time and {CUTOFF}, or shorten the horizon."
        )
    if (outside := (leads < 0) | (leads >= horizon)).any():
        raise ValueError(
            f"The calibration is for the steps {gap + 1} to {gap + horizon}, but {table.name.lower()} has others for "
            f"the series {listing(table.series[outside].unique())}. Keep those steps, or calibrate on all."
        )
    width = np.ptp(starts) + 1
    paths, keys = pd.factorize(series * width + (starts - starts.min()), sort=True)
    cells = paths * horizon + leads
    if (repeated := np.bincount(cells)[cells] > 1).any():
        raise ValueError(
            f"{table.name} repeats a step for the series {listing(table.series[repeated].unique())}. Keep one line for "
            f"each series, {CUTOFF} and time."
        )

    def laid_out(values: Array) -> Array:
        laid = np.full((len(keys) * horizon, *values.shape[1:]), np.nan)
        laid[cells] = values
        return laid.reshape(len(keys), horizon, *values.shape[1:])

    return Windows(keys // width, keys % width + starts.min(), *table.forecasts(column).mapped(laid_out)), gap
