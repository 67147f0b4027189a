"""Steps that `PanelCalibrator` and `PanelForecaster` share: read the groups, issue regions, and run a backtest."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from ...arguments import Array, check_share
from ...geometry.regions import Regions, parts_of
from ...inputs.calendars import time_listing
from ...inputs.long_table import LongTable
from ...inputs.windows import Windows
from ..backtest import Backtest
from .state import PanelState, holdout_clock

EARLY_SHARE = 0.02  # of a backtest's regions may start early, as when a series' last row is missing, without a warning


def grouped(state: PanelState, column: str | None, tables: list[LongTable], required: bool = False) -> PanelState:
    """Return the state whose series have the groups that these tables give them in `column`."""
    tables = [table for table in tables if column is not None and column in table.frame]
    if required and column is not None and not tables:
        raise ValueError(f"groups names the column {column!r}, which the data lack. Add it.")
    for table in tables:
        state = state.with_groups(table.frame[column].groupby(table.series.to_numpy()).last().dropna())
    return state


def issue(
    state: PanelState, windows: Windows, clock: Array | None, level: float | None, names: dict[Any, str]
) -> tuple[PanelState, Regions]:
    """As `PanelState.issue`, at the calibrated level by default, and with the user's `names` for the columns."""
    level = state.settings.level if level is None else check_share(level, "confidence_level")
    state, regions = state.issue(windows, clock, level)
    parts = parts_of(regions)
    return state, replace(parts, layout=replace(parts.layout, own_names=names)).regions()


def run_backtest(
    before: PanelState, state: PanelState, windows: Windows, level: float | None, names: dict[Any, str]
) -> Backtest:
    """Return the windows' regions and truth. `state` is `before` with the holdout's rows."""
    seen = before.panel
    regions = issue(state, windows, holdout_clock(seen, state.panel), level, names)[1]
    calibration_end = int(before.last_origins.max()) + before.horizon
    is_early = windows.origins < calibration_end
    # Whole numbers need not be one calendar for all series, so only dates can tell.
    if seen.timeline.is_dated and is_early.mean() > EARLY_SHARE:
        warnings.warn(
            f"{is_early.sum():,} of the {len(windows):,} regions start before the calibration's end, "
            f"{time_listing(seen.times(np.array([calibration_end - 1])))}, so they draw on later rows of "
            "other series and may flatter the coverage. Start the holdout at the same date in all series.",
            stacklevel=3,
        )
    return Backtest(regions, state.panel.around(windows.series, windows.origins, 0, state.horizon)[:, :, None])
