"""Bands and scenarios in the layout that Nixtla's libraries plot and score."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..arguments import Array
from .layout import Layout
from .long_table import CUTOFF, SERIES, TIME

SAMPLE = "sample_id"


def nixtla_bands(by_level: dict[float, pd.DataFrame], layout: Layout, name: str) -> pd.DataFrame:
    """Join tables of `Regions.bands`, a series at a time."""
    first = next(iter(by_level.values()))
    frame = _keys(first.index, layout)
    frame[name] = first["center"].to_numpy()
    for level in sorted(by_level, reverse=True):
        frame[f"{name}-lo-{100 * level:g}"] = by_level[level]["lower"].to_numpy()
    for level in sorted(by_level):
        frame[f"{name}-hi-{100 * level:g}"] = by_level[level]["upper"].to_numpy()
    return _by_series(frame)


def nixtla_scenarios(scenarios: pd.DataFrame, running: Array | None, layout: Layout, name: str) -> pd.DataFrame:
    """Stack a table of `Regions.scenarios`, a series at a time. `running` (d, d) turns a path into running totals."""
    values = scenarios.to_numpy()
    n_lines, count = values.shape
    if running is not None:
        values = (running @ values.reshape(-1, len(running), count)).reshape(values.shape)
    frame = _keys(scenarios.index, layout).iloc[np.tile(np.arange(n_lines), count)]
    return _by_series(frame.assign(**{SAMPLE: np.arange(count).repeat(n_lines), name: values.T.ravel()}))


def _keys(lines: pd.Index, layout: Layout) -> pd.DataFrame:
    series = layout.series_of(lines)
    keys = pd.DataFrame({SERIES: series, TIME: layout.line_times()})
    rows_an_origin = series.nunique() if layout.is_panel else 1
    if layout.cutoffs is not None and len(layout.index) > rows_an_origin:
        keys[CUTOFF] = layout.cutoffs.repeat(layout.targets.dimension)
    return keys


def _by_series(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.iloc[np.argsort(frame[SERIES].factorize()[0], kind="stable")].reset_index(drop=True)
