"""The forecasts in a panel's long frame, as one path for each series and origin."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..arguments import Array, check_dimension, listing
from .cutoffs import cutoffs_of
from .forecast_log import Forecasts
from .long_table import CUTOFF, TIME, LongTable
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
    series, steps = panel.ids.get_indexer(ids)[codes], steps_of(table.times, panel.timeline, table.name)
    if CUTOFF in table.frame:
        windows, cutoffs = cutoffs_of(table).factorize()
        starts = panel.timeline.steps_up_to(cutoffs, table.name)[windows] + 1
        if (early := steps < starts).any():
            rows = listing(table.frame.index[early])
            raise ValueError(f"{TIME} must come after {CUTOFF}, but does not in rows {rows}. Drop the fitted values.")
        gap = int((steps - starts).min()) if shape is None else shape[1]
        starts += gap
    else:
        firsts = np.full(len(panel.ids), steps.max())
        np.minimum.at(firsts, series, steps)
        starts, gap = firsts[series], 0 if shape is None else shape[1]
    leads = steps - starts
    horizon = int(leads.max()) + 1 if shape is None else shape[0]
    check_dimension(horizon)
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
