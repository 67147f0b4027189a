"""The online state with its labels, and what `OnlineCalibrator` and `EllipsoidForecaster` show of it."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...arguments import Array, check_choice, check_count, check_dimension, check_share, generator
from ...geometry.labels import Targets
from ...geometry.layout import Focus, Layout
from ...geometry.regions import Regions
from ...geometry.timeline import Timeline, time_listing
from ..fitted import Fitted
from ..rows import warn_if_memorised
from ..shape import SHAPES
from .path_model import PathSettings
from .record import Record
from .stream import Stream


class Backtest(NamedTuple):
    """Regions as they would have been issued, and the truth (origins, horizon, k) that they were to hold."""

    regions: Regions
    y_true: Array


def path_settings(estimator: Any, timeline: Timeline, stride: int) -> PathSettings:
    """Return the checked options of an online calibrator or a forecaster."""
    if not (estimator.scale is None or (isinstance(estimator.scale, str) and estimator.scale == "auto")):
        raise ValueError(f"scale must be 'auto' or None for forecasts, got {estimator.scale!r}.")
    if not isinstance(estimator.adaptive, bool | np.bool_):
        raise ValueError(f"adaptive must be True or False, got {estimator.adaptive!r}.")
    season = estimator.season_length
    season = timeline.season() if season is None else check_count(season, "season_length")
    return PathSettings(
        level=check_share(estimator.confidence_level, "confidence_level"),
        shape=check_choice(estimator.shape, "shape", SHAPES),
        follows=estimator.scale is not None,
        adaptive=bool(estimator.adaptive),
        season=None if season == 1 else season,
        stride=check_count(stride, "stride"),
        seed=int(generator(estimator.random_state).integers(2**31 - 1)),
    )


def path_targets(series: Targets, horizon: int) -> Targets:
    check_dimension(check_count(horizon, "horizon") * series.dimension)
    return Targets(series.labels, pd.RangeIndex(1, horizon + 1), series.named)


@dataclass(frozen=True, eq=False)
class OnlineState:
    """A stream whose ticks are times. `timeline` ends at its latest truth, and `anchor` is one of its origins."""

    targets: Targets
    timeline: Timeline
    indexed: bool  # False when the times are only row numbers
    anchor: int
    stream: Stream

    @classmethod
    def calibrate(
        cls, record: Record, targets: Targets, timeline: Timeline, indexed: bool, settings: PathSettings, focus: Any
    ) -> OnlineState:
        stream, complete = Stream.calibrate(record, settings, Focus.of(focus, targets)), record.complete()
        warn_if_memorised(record.paths(record.origins[complete]), record.forecasts[complete])
        return cls(targets, timeline, indexed, int(record.origins[0]), stream)

    @property
    def now(self) -> int:
        return self.stream.record.now

    @property
    def horizon(self) -> int:
        return self.targets.shape[0]

    @property
    def series(self) -> Targets:
        return Targets(self.targets.names, None, self.targets.named)

    @cached_property
    def settled(self) -> Stream:
        return self.stream.settled()

    def observe(self, rows: Array) -> OnlineState:
        return replace(self, timeline=self.timeline.advanced(len(rows)), stream=self.stream.observe(rows))

    def learn(self, origins: Array, forecasts: Array) -> OnlineState:
        """Return the state that remembers these forecasts."""
        return replace(self, stream=self.stream.learn(origins, forecasts)) if len(origins) else self

    def issue(self, origins: Array, forecasts: Array, asked: Array, level: float | None) -> tuple[OnlineState, Regions]:
        """As `learn`, and also return the regions of the origins `asked`."""
        settings = self.stream.settings
        level = settings.level if level is None else check_share(level, "confidence_level")
        self._warn_if_out_of_phase(asked)
        stream, issued = self.stream.issue(origins, forecasts, level)
        stack, reference = issued.take(np.searchsorted(origins, asked))
        layout = Layout.of_paths(self.timeline, asked - self.now, self.targets, stream.focus)
        return replace(self, stream=stream), Regions._of(stack, layout, level, reference)

    def _warn_if_out_of_phase(self, origins: Array) -> None:
        stride, season = self.stream.settings.stride, self.stream.settings.season
        if (off := origins[(origins - self.anchor) % math.gcd(stride, season or stride) != 0] - self.now).size:
            warnings.warn(
                f"The regions were calibrated at stride {stride}, at another point of the season than "
                f"{time_listing(self.timeline.labels(off[0], off[0] + 1))}, where errors may be larger. Use stride=1, "
                "or calibrate from an origin at the same point.",
                stacklevel=4,
            )


class CalibratedOnline(Fitted[OnlineState]):
    """The fitted attributes of an online calibration."""

    _state: OnlineState
    _saved: tuple[str, ...] = ("_state",)

    @property
    def residuals_(self) -> Array:
        """Truth minus forecast for each complete path, (origins, horizon, k). Updates keep about the latest 2,400."""
        record = self._fitted.stream.record
        return record.residuals(record.complete())

    @property
    def conformity_scores_(self) -> Array:
        """The recent scores: each path's distance in the ellipsoid that it was given before its truth."""
        return np.array(self._fitted.settled.tracker.scores)

    @property
    def radius_(self) -> float:
        """The radius of the next region, on the scale of the scores."""
        return self._fitted.settled.tracker.radius()

    @property
    def rank_(self) -> int:
        """The dimension of the residual paths' span."""
        return self._fitted.horizon * self._fitted.settled.model.frame.span.rank

    @property
    def shape_selection_(self) -> pd.DataFrame:
        """The candidates for the shape at the latest refit; see `EllipsoidCalibrator.shape_selection_`."""
        return self._fitted.settled.model.shape_selection.copy()
