"""The online state with its labels, and what `OnlineCalibrator` and `EllipsoidForecaster` show of it."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ...arguments import Array, check_share
from ...geometry.regions import RegionParts, Regions
from ...inputs.forecast_log import ForecastLog
from ...inputs.labels import Targets
from ...inputs.layout import Focus, Layout
from ...inputs.series import KnownSeries
from ...inputs.timeline import Timeline, time_listing
from ..fitted import Fitted, warn_if_memorised
from ..path_settings import PathSettings
from .stream import OnlineCalibration


@dataclass(frozen=True, eq=False)
class OnlineState:
    """A stream whose ticks are times. `timeline` ends at its latest truth, and `anchor` is one of its origins."""

    targets: Targets
    timeline: Timeline
    indexed: bool  # False when the times are only row numbers
    anchor: int
    stream: OnlineCalibration

    @classmethod
    def calibrate(
        cls, log: ForecastLog, targets: Targets, timeline: Timeline, indexed: bool, settings: PathSettings, focus: Any
    ) -> OnlineState:
        stream, complete = OnlineCalibration.calibrate(log, settings, Focus.of(focus, targets)), log.complete()
        warn_if_memorised(log.paths(log.origins[complete]), log.forecasts[complete])
        return cls(targets, timeline, indexed, int(log.origins[0]), stream)

    @property
    def now(self) -> int:
        return self.stream.log.now

    @property
    def horizon(self) -> int:
        return self.targets.shape[0]

    @property
    def known(self) -> KnownSeries:
        return KnownSeries(self.targets, self.timeline, self.indexed, self.now, int(self.stream.log.origins[-1]))

    @cached_property
    def settled(self) -> OnlineCalibration:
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
        ellipsoids, prediction, scores = issued.take(np.searchsorted(origins, asked))
        layout = Layout.of_paths(self.timeline, asked - self.now, self.targets, stream.focus)
        return replace(self, stream=stream), RegionParts(ellipsoids, layout, level, prediction, scores).regions()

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

    @property
    def residuals_(self) -> Array:
        """Truth minus forecast for each complete path, (origins, horizon, k). Updates keep about the latest 2,400."""
        log = self._fitted.stream.log
        return log.residuals(log.complete())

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


def path_residuals(calibrated: CalibratedOnline) -> Array:
    """Return the residuals (paths, d) of the regions' own targets, for rival methods to calibrate on."""
    residuals, focus = calibrated.residuals_, calibrated._fitted.stream.focus
    return focus.apply(residuals.reshape(len(residuals), -1)) if focus else residuals.reshape(len(residuals), -1)


def series_names(calibrated: CalibratedOnline) -> pd.Index:
    return calibrated._fitted.targets.names
