"""Which paths of a panel fit the region model, and which set the radius."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass

import numpy as np

from ...arguments import Array, counted
from ...inputs.panel import Panel, runs
from ..path_settings import PathSettings
from ..rank import MIN_SHAPE_ROWS, scores_needed

WANTED_PATHS = 12_000
MIN_PATHS_A_SERIES = 3
MIN_SEPARATE_PATHS = 200


@dataclass(frozen=True, eq=False)
class CalibrationPlan:
    """The places to calibrate on. In each series the earlier ones fit the model, and the later ones are scored."""

    series: Array
    rows: Array
    fits: Array
    overlaps: bool

    @classmethod
    def of(cls, panel: Panel, earliest: Array, horizon: int, settings: PathSettings) -> CalibrationPlan:
        """`earliest` is the first row of each series that may be forecast."""
        room, needed = panel.lengths - horizon - earliest, scores_needed(settings.level)
        # A spacing that shares no factor with the season visits all of its slots.
        spacing = next(s for s in range(horizon, 2 * horizon + 100) if math.gcd(s, settings.season or 1) == 1)
        if (room // spacing + 1).clip(0).sum() < max(MIN_SEPARATE_PATHS, 4 * needed):
            spacing = 1
        wanted = max(MIN_PATHS_A_SERIES, -(-max(WANTED_PATHS, 4 * needed) // max(1, (room >= 0).sum())))
        counts = (room // spacing + 1).clip(0, wanted)
        series, rank = np.repeat(np.arange(len(counts)), counts), runs(np.zeros(len(counts), dtype=int), counts)
        rows = panel.lengths[series] - horizon - spacing * (counts[series] - 1 - rank)
        gap = (horizon - 1) // spacing  # paths that would overlap both sides
        for attempt, (n_fit, gaps) in enumerate([_split_apart(counts, gap), _split_closely(counts, gap)]):
            fits, scored = rank < n_fit[series], rank >= (n_fit + gaps)[series]
            if fits.sum() >= MIN_SHAPE_ROWS and scored.sum() >= needed:
                if attempt and gap:
                    warnings.warn(
                        f"The panel's {len(series)} calibration paths overlap so much that early regions may cover "
                        "too little. For a sound start, add series or rows, or shorten the horizon.",
                        stacklevel=3,
                    )
                return cls(series[fits | scored], rows[fits | scored], fits[fits | scored], spacing < horizon)
        raise ValueError(
            f"The panel has {counted(len(series), 'complete path')} that the model was not trained on, too few for "
            f"confidence_level={settings.level:g}: it needs about {2 * max(needed, MIN_SHAPE_ROWS) + horizon}. "
            "Add series or rows, pass an earlier start, or lower confidence_level."
        )


def _split_apart(counts: Array, gap: int) -> tuple[Array, Array]:
    """Return how many of each series' paths fit, and how many are then skipped.

    Series that are too short for the gap go whole to one side or the other, in turn.
    """
    is_short = (counts > 0) & (counts < max(2, 3 * gap))
    return np.where(is_short, counts * (is_short.cumsum() % 2 == 0), (counts - gap) // 2), gap * ~is_short


def _split_closely(counts: Array, gap: int) -> tuple[Array, Array]:
    """As `_split_apart`, but with the gap cut to fit each series."""
    gaps = np.minimum(gap, counts // 3)
    return (counts - gaps) // 2, gaps
