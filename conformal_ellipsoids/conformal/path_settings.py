"""The options that calibrators of forecasts share."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arguments import Array, check_choice, check_count, check_share, generator
from ..inputs.timeline import Timeline
from .season import find_season
from .shape import SHAPES
from .support import keeps_support


@dataclass(frozen=True)
class PathSettings:
    """The checked options of an online calibrator."""

    level: float
    shape: str
    follows: bool  # whether the scales follow the recent past
    adaptive: bool
    season: int | None
    stride: int
    seed: int
    moves_center: bool
    keeps_support: bool

    def overlap(self, horizon: int) -> int:
        """Return how many consecutive paths of `horizon` steps share some of their truth."""
        return math.ceil(horizon / self.stride)


def path_settings(estimator: Any, timeline: Timeline, stride: int, values: Array | None = None) -> PathSettings:
    """Return the checked options of an online calibrator or a forecaster. `values` may show a season."""
    if not (estimator.scale is None or (isinstance(estimator.scale, str) and estimator.scale == "auto")):
        raise ValueError(f"scale must be 'auto' or None for forecasts, got {estimator.scale!r}.")
    if not isinstance(estimator.adaptive, bool | np.bool_):
        raise ValueError(f"adaptive must be True or False, got {estimator.adaptive!r}.")
    if estimator.season_length is not None:
        season: int | None = check_count(estimator.season_length, "season_length")
    elif timeline.is_dated or values is None:
        season = timeline.season()
    else:
        season = find_season(values)
    center = check_choice(getattr(estimator, "center", "auto"), "center", ("auto", "forecast"))
    return PathSettings(
        level=check_share(estimator.confidence_level, "confidence_level"),
        shape=check_choice(estimator.shape, "shape", SHAPES),
        follows=estimator.scale is not None,
        adaptive=bool(estimator.adaptive),
        season=None if season == 1 else season,
        stride=check_count(stride, "stride"),
        seed=int(generator(estimator.random_state).integers(2**31 - 1)),
        moves_center=center == "auto" and estimator.scale is not None,
        keeps_support=keeps_support(estimator.support),
    )
