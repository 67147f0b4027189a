"""Bands in the layout that Nixtla's libraries plot and score."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .layout import Layout
from .long_table import CUTOFF, SERIES, TIME


def nixtla_frame(by_level: dict[float, pd.DataFrame], layout: Layout, name: str) -> pd.DataFrame:
    """Join tables of `Regions.bands`, a series at a time."""
    first = next(iter(by_level.values()))
    series = first.index.get_level_values(SERIES if layout.is_panel else -1)
    frame = pd.DataFrame({SERIES: series, TIME: first["time"].array})
    if layout.cutoffs is not None and len(layout.index) > (series.nunique() if layout.is_panel else 1):
        frame[CUTOFF] = layout.cutoffs.repeat(layout.targets.dimension)
    frame[name] = first["center"].to_numpy()
    for level in sorted(by_level, reverse=True):
        frame[f"{name}-lo-{100 * level:g}"] = by_level[level]["lower"].to_numpy()
    for level in sorted(by_level):
        frame[f"{name}-hi-{100 * level:g}"] = by_level[level]["upper"].to_numpy()
    return frame.iloc[np.argsort(series.factorize()[0], kind="stable")].reset_index(drop=True)
