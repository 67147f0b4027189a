"""The origins from which a panel's model forecasts, to calibrate and to backtest."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..arguments import Array
from ..conformal.panel.state import PanelState, holdout_clock
from ..conformal.radius.rank import scores_needed
from ..inputs.panel import Panel, runs

MIN_WINDOWS = 3  # of each series, however many series there are: fewer dates say little of the shocks that they share
# Windows may overlap only if separate ones would give fewer paths than this, or than this many times the fewest scores
# that the level needs.
MIN_SEPARATE_PATHS = 200
SEPARATE_PATHS_A_SCORE = 4
# Each window may cost a refit, so there are at most 12, unless the paths are then under 8 times those fewest scores.
MAX_REFITTED_WINDOWS = 12
REFITTED_PATHS_A_SCORE = 8
SKIPPED_VALUES = 5_000_000  # that are forecast only to cross a gap, and take 40 MB
COSTLY_PATHS = 3000  # the most for a model that is refitted, and by default for a large pretrained network


class WindowPlan(NamedTuple):
    """The windows to calibrate on: at most `n_windows` of each series, `spacing` steps apart, up to its latest."""

    spacing: int
    n_windows: int

    @classmethod
    def of(cls, state: PanelState, earliest: Array, refits: bool, n_paths: int) -> WindowPlan:
        """Plan for about `n_paths` paths of the sampled series, from the rows `earliest` on."""
        room = _room(state, earliest)[state.is_sampled(np.arange(len(earliest)))]
        n_series = max(1, (room >= 0).sum())
        needed = scores_needed(state.settings.level)
        spacing = _separate_spacing(state)
        n_separate = (room // spacing + 1).clip(0).sum()
        if n_separate < max(MIN_SEPARATE_PATHS, SEPARATE_PATHS_A_SCORE * needed):
            spacing = state.settings.stride
        if refits:
            most = max(MAX_REFITTED_WINDOWS, REFITTED_PATHS_A_SCORE * needed // n_series)
            n_windows = min(COSTLY_PATHS // n_series, most)
        else:
            n_windows = min(n_paths, SKIPPED_VALUES // max(1, state.gap)) // n_series
        return cls(spacing, max(MIN_WINDOWS, n_windows))

    def places(self, state: PanelState, earliest: Array) -> tuple[Array, Array]:
        """Return the series and the row of each window that teaches the series' model or the totals."""
        counts = (_room(state, earliest) // self.spacing + 1).clip(0, self.n_windows)
        counts[~state.is_added_up(np.arange(len(counts)))] = 0
        first = _latest_origins(state) - self.spacing * (counts - 1)
        return _evenly_spaced(first, self.spacing, counts)


def backtest_places(before: Panel, after: Panel, rows_needed: int, max_lead: int, stride: int) -> tuple[Array, Array]:
    """Return the series and the row of each whole path in the holdout, which `after` adds to `before`.

    All series' origins lie on one grid, which starts at the earliest holdout row and goes on by `stride`.
    """
    first_new = np.r_[before.ends, after.firsts[len(before.ids) :]] - after.firsts
    has_new = after.lengths > first_new
    counts = np.zeros(len(after.ids), dtype=int)
    first = np.maximum(first_new, rows_needed)
    if has_new.any():
        clock_at_row_0 = holdout_clock(before, after) + after.firsts
        grid_start = (clock_at_row_0 + first_new)[has_new].min()
        first += (grid_start - clock_at_row_0 - first) % stride
        counts = ((after.lengths - max_lead - first) // stride + 1).clip(0)
    if not counts.any():
        raise ValueError(f"No series has a whole path of {max_lead} rows in the holdout. Add rows.")
    return _evenly_spaced(first, stride, counts)


def _evenly_spaced(first: Array, spacing: int, counts: Array) -> tuple[Array, Array]:
    """Return the series and the row of `counts` places in each series, from its row `first` on."""
    series = np.repeat(np.arange(len(counts)), counts)
    numbers = runs(np.zeros(len(counts), dtype=int), counts)
    return series, first[series] + spacing * numbers


def _separate_spacing(state: PanelState) -> int:
    """Return the least spacing, in whole strides, at which windows do not overlap and go through the season."""
    stride = state.settings.stride
    n_strides = math.ceil(state.horizon / stride)
    # A number of strides that shares no factor with the season visits every slot that an origin can have.
    while math.gcd(n_strides, state.settings.season or 1) > 1:
        n_strides += 1
    return stride * n_strides


def _room(state: PanelState, earliest: Array) -> Array:
    """Return by how many steps each series' latest whole window lies after `earliest`. Below 0, it has none."""
    return _latest_origins(state) - earliest


def _latest_origins(state: PanelState) -> Array:
    """Return the row of each series' latest whole window that starts a whole number of strides before its end."""
    stride = state.settings.stride
    return state.panel.lengths - stride * math.ceil((state.gap + state.horizon) / stride)
