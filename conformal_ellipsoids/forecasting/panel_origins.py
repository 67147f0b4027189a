"""Where a panel's model may forecast from: the origins to calibrate on."""

from __future__ import annotations

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..arguments import Array, listing
from ..conformal.panel.state import PanelState
from ..conformal.radius.rank import scores_needed
from ..inputs.panel import Panel, runs
from ..inputs.timeline import start_rows
from .adapters.adapter import Adapter
from .history import CONTEXT_SHARE

MIN_WINDOWS = 3
MIN_SEPARATE_PATHS = 200
REFITTED_PATHS, MAX_REFITTED_WINDOWS = 3000, 12
SKIPPED_VALUES = 5_000_000  # that are forecast only to cross a gap, and take 40 MB
PRETRAINED_PATHS = 3000  # by default, since each costs a pass through a large network


def first_unseen(start: Any, panel: Panel, adapter: Adapter, refits: bool) -> Array:
    """Return the first row of each series that may be forecast. With refits, what the model has seen does not count."""
    seen = np.zeros(len(panel.ids), dtype=int)
    if refits:
        if start is None:
            return panel.lengths // 2
    elif adapter.training.is_pretrained:
        if start is None:
            return (panel.lengths * CONTEXT_SHARE).astype(int)
    elif adapter.training.ends is not None and adapter.training.names is not None:
        known = pd.Index(adapter.training.names).map(str).get_indexer(panel.ids.map(str))
        ends = panel.timeline.steps(adapter.training.ends, "The model's training data")
        seen = np.where(known >= 0, ends[known] + 1 - panel.firsts, 0).clip(0)
    elif adapter.training.end is not None:
        seen = (panel.timeline.step_after(adapter.training.end, "The model's training data") - panel.firsts).clip(0)
        if start is not None and len(adapter.training.names or []) == 1:  # the other series are new to it
            seen *= panel.ids.map(str) == str((adapter.training.names or [None])[0])
    elif start is None:
        raise ValueError(
            "The model does not tell where its training ended. Pass start=: a time, or a position within each series, "
            "such as -20 for the last 20 rows. For a function that was never trained, 0 will do."
        )
    if start is None:
        return seen
    rows = start_rows(start, panel.timeline, panel.firsts, panel.lengths).clip(0)
    if (leaks := rows < seen).any():
        raise ValueError(
            f"start={start!r} is among the rows that the model was trained on, for the series "
            f"{listing(panel.ids[leaks])}. Start later, or leave start out."
        )
    return rows


class WindowPlan(NamedTuple):
    """The windows to calibrate on: at most `n_windows` of each series, `spacing` steps apart, up to its latest."""

    spacing: int
    n_windows: int

    @classmethod
    def of(cls, state: PanelState, earliest: Array, refits: bool, n_paths: int) -> WindowPlan:
        """Plan for about `n_paths` paths of the sampled series, from the rows `earliest` on."""
        room = _room(state, earliest)[state.is_sampled(np.arange(len(earliest)))]
        needed = scores_needed(state.settings.level)
        n_series = max(1, (room >= 0).sum())
        stride = state.settings.stride
        # A number of strides that shares no factor with the season visits every slot that an origin can have.
        strides = itertools.count(math.ceil(state.horizon / stride))
        spacing = stride * next(n for n in strides if math.gcd(n, state.settings.season or 1) == 1)
        if (room // spacing + 1).clip(0).sum() < max(MIN_SEPARATE_PATHS, 4 * needed):
            spacing = stride
        count = min(n_paths, SKIPPED_VALUES // max(1, state.gap)) // n_series
        if refits:
            count = min(REFITTED_PATHS // n_series, max(MAX_REFITTED_WINDOWS, 8 * needed // n_series))
        return cls(spacing, max(MIN_WINDOWS, count))

    def places(self, state: PanelState, earliest: Array) -> tuple[Array, Array]:
        """Return the series and the row of each window that teaches the series' model or the totals."""
        counts = (_room(state, earliest) // self.spacing + 1).clip(0, self.n_windows)
        counts[~state.is_added_up(np.arange(len(counts)))] = 0
        series = np.repeat(np.arange(len(counts)), counts)
        n_later = counts[series] - 1 - runs(np.zeros(len(counts), dtype=int), counts)
        return series, _latest_origins(state)[series] - self.spacing * n_later


def _room(state: PanelState, earliest: Array) -> Array:
    """Return by how many steps each series' latest whole window lies after `earliest`. Below 0, it has none."""
    return _latest_origins(state) - earliest


def _latest_origins(state: PanelState) -> Array:
    """Return the row of each series' latest whole window that starts a whole number of strides before its end."""
    stride = state.settings.stride
    return state.panel.lengths - stride * math.ceil((state.gap + state.horizon) / stride)
