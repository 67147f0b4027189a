"""Steps that `PanelCalibrator` and `PanelForecaster` share: read the groups, issue regions, and run a backtest."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...arguments import Array, check_share, listing
from ...caution import CoverageWarning, warn
from ...geometry.batch import EllipsoidBatch
from ...geometry.regions import RegionParts, Regions
from ...geometry.scores import RankedScores
from ...inputs.calendars import time_listing
from ...inputs.layout import Layout
from ...inputs.long_table import SERIES, LongTable
from ...inputs.windows import Windows
from ..backtest import Backtest
from ..bank import focused
from ..distribution import CalibratedDistribution, warn_of_modelled_tail
from ..totals.regions import PanelTotals
from ..totals.state import IssuedTotals
from .bank import PanelBank
from .state import PanelState, Round, holdout_clock

EARLY_SHARE = 0.02  # of a backtest's regions may start early, as when a series' last row is missing, without a warning


def grouped(
    state: PanelState, column: str | None, tables: list[LongTable], required: bool = False, revise: bool = False
) -> PanelState:
    """Return the state whose series have the groups that these tables give them in `column`, and in totals."""
    groupings = state.totals.groupings
    lacking = [name for name in groupings.columns if not any(name in table.frame for table in tables)]
    if required and lacking:
        raise ValueError(f"totals names the columns {listing(lacking)}, which the data lack. Add them.")
    for table in tables:
        groupings = groupings.reading(table, state.panel.ids, revise)
    state = state.with_groupings(groupings)
    tables = [table for table in tables if column is not None and column in table.frame]
    if required and column is not None and not tables:
        raise ValueError(f"groups names the column {column!r}, which the data lack. Add it.")
    for table in tables:
        state = state.with_groups(table.frame[column].groupby(table.series.to_numpy()).last().dropna())
    return state


def issue(
    state: PanelState, windows: Windows, clock: Array | None, level: float | None, names: dict[Any, str]
) -> tuple[PanelState, Regions]:
    """Issue regions in rounds. A step of series i is the next one in round clock[i] + step; None is one round.

    `names` are the user's for the columns.
    """
    level = state.settings.level if level is None else check_share(level, "confidence_level")
    times = np.zeros(len(windows), dtype=int) if clock is None else clock[windows.series] + windows.origins
    by_time = sorted(pd.Series(times).groupby(times).indices.items())
    rounds = []
    scores = []
    banks = []
    totals = []
    for time, rows in by_time:
        if clock is not None:
            state = state.settled(np.minimum(time - clock - state.gap, state.panel.ends))
        issued, ranked = state.round_of(windows.take(rows), level)
        rounds.append(issued)
        scores.append(ranked)
        banks.append(state.learned)
        state, added = _issue_totals(state, issued, level)
        totals.append(added)
        if level != state.settings.level:
            issued, _ = state.round_of(windows.take(rows), state.settings.level)
        state = state.remembering(issued)
    if state.learned is not None:
        warn_of_modelled_tail(state.learned.n_errors, level)

    order = np.argsort(np.concatenate([rows for _, rows in by_time])) if len(rounds) > 1 else slice(None)
    distribution = _distribution(state, rounds, banks)
    layout = replace(panel_layout(state, state.panel.ids[windows.series], windows.origins), own_names=names)
    panel_totals = None
    if distribution is not None:
        panel_totals = PanelTotals(
            rounds=[each for each in totals if each],
            groupings=state.totals.groupings,
            ids=state.panel.ids,
            series=windows.series,
            origins=windows.origins,
            layout=layout,
            level=level,
            is_sampled=not state.is_added_up(windows.series).all(),
        )
        distribution = replace(distribution.take(order), coupling=panel_totals.coupling())
    parts = RegionParts(
        ellipsoids=EllipsoidBatch.concatenate([each.regions for each in rounds]).take(order),
        layout=layout,
        level=level,
        prediction=focused(windows.forecasts, state.focus),
        scores=RankedScores.concatenate(scores).take(order),
        distribution=distribution,
        totals=panel_totals,
        own_quantiles=state.focus.quantiles(windows.quantiles) if state.focus else windows.quantiles,
    )
    return state, parts.regions()


def _issue_totals(state: PanelState, issued: Round, level: float) -> tuple[PanelState, dict[int, IssuedTotals]]:
    """Return the state that will score this round's totals, and those of each grouping."""
    rows = np.flatnonzero(state.is_added_up(issued.windows.series))
    if state.learned is None or issued.margins is None or not len(rows):
        return state, {}
    sums, members = state.added_up(issued.windows.take(rows), issued.margins[rows])
    totals = state.totals.issue(sums, state.learned.step_correlation, state.settings.level, level)
    if state.settings.adaptive:
        state = replace(state, totals=state.totals.remembering(totals, members))
    return state, totals


def _distribution(
    state: PanelState, rounds: list[Round], banks: list[PanelBank | None]
) -> CalibratedDistribution | None:
    """Rounds between two fits share the latest of their banks, of which each reads only its own past."""
    latest = {bank.bare_pool: bank for bank in banks if bank is not None}
    parts = []
    for issued, bank in zip(rounds, banks, strict=True):
        if bank is None or issued.margins is None:
            return None
        groups = state.groups[issued.windows.series]
        parts.append(CalibratedDistribution.of(latest[bank.bare_pool], issued.margins, issued.issued_at, groups))
    return CalibratedDistribution.concatenate(parts)


def panel_layout(state: PanelState, ids: pd.Index, origins: Array) -> Layout:
    """Return the layout with a row for each id and origin."""
    panel = state.panel
    horizon = state.horizon
    times = panel.times((origins[:, None] + np.arange(horizon)).ravel())
    cutoffs = panel.times(origins - 1 - state.gap)
    index = pd.MultiIndex.from_arrays([ids, times[::horizon]], names=[SERIES, "origin"])
    return Layout(state.focus.targets if state.focus else state.targets, index, True, times, state.focus, cutoffs)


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
        warn(
            CoverageWarning,
            f"{is_early.sum():,} of the {len(windows):,} regions start before the calibration's end, "
            f"{time_listing(seen.times(np.array([calibration_end - 1])))}, so they draw on later rows of "
            "other series and may flatter the coverage. Start the holdout at the same date in all series.",
        )
    return Backtest(regions, state.panel.around(windows.series, windows.origins, 0, state.horizon)[:, :, None])
