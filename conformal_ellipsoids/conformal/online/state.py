"""The online state with its labels, and what `OnlineCalibrator` and `EllipsoidForecaster` show of it."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...arguments import Array, check_share, counted
from ...caution import CoverageWarning, InputWarning, warn
from ...geometry.regions import RegionParts, Regions
from ...inputs.calendars import time_listing
from ...inputs.forecast_log import ForecastLog, Forecasts
from ...inputs.labels import Targets
from ...inputs.layout import Focus, Layout
from ...inputs.series import KnownSeries, NewRows, check_repeats, overlaid
from ...inputs.timeline import Timeline
from ..fitted import warn_if_memorised
from ..models.paths.model import PathModel
from ..path_settings import PathSettings
from ..radius.rank import scores_needed
from ..radius.tracker import Tracker
from .calibration import OnlineCalibration

# The least from which a model of the errors can be fitted and then judged on rows that it had not seen.
MIN_ORIGINS = 8
MIN_ERRORS = 12
MIN_PATHS = 2
MANY_SERIES = 5  # from which a message suggests pooling them
MAX_EXTRAPOLATION = 5  # a level may be this many times rarer than the rarest that the one-step errors can rank


def check_enough(
    n_origins: int, n_paths: int, level: float, horizon: int, stride: int, k: int, gap: int = 0, n_lost: int = 0
) -> None:
    """Refuse too short a history, and name only remedies that would do.

    `n_origins` have their first step's truth, and `n_lost` more would have but for unknown values. `horizon`
    includes the `gap`.
    """
    errors_an_origin = min(stride, horizon)
    errors_needed = max(MIN_ERRORS, math.ceil(scores_needed(level) / MAX_EXTRAPOLATION))
    needed = max(MIN_ORIGINS, math.ceil(errors_needed / errors_an_origin))
    if n_origins >= needed and n_paths >= MIN_PATHS:
        return
    whole_strides, last_errors = divmod(errors_needed - 1, errors_an_origin)
    rows = max((needed - 1) * stride + 1, whole_strides * stride + last_errors + 1, (MIN_PATHS - 1) * stride + horizon)
    setting = f"horizon {horizon - gap}, gap {gap}" if gap else f"horizon {horizon}"
    remedies = ["Add rows and their forecasts"]
    if n_lost:
        remedies = [f"Unknown values leave out {counted(n_lost, 'forecast')}: fill those values", "add rows"]
    if n_paths >= MIN_PATHS and n_origins >= max(MIN_ORIGINS, MIN_ERRORS / errors_an_origin):
        remedies.append("lower confidence_level")
    if n_paths < MIN_PATHS and n_origins >= needed and not n_lost:
        remedies.append("shorten the gap or the horizon" if gap else "shorten the horizon")
    if n_paths >= 1 and (n_origins - 1) * stride + 1 >= errors_needed and stride > 1 and not n_lost:
        remedies.append("forecast at a shorter stride")
    pooling = ""
    if k >= MANY_SERIES:
        pooling = " For many series with few windows each, use PanelCalibrator or PanelForecaster, which pool them."
    raise ValueError(
        f"{counted(n_origins, 'origin')} with {counted(n_paths, 'complete path')} are too few for "
        f"confidence_level={level:g}: it needs {needed} origins and {MIN_PATHS} paths, which takes {rows} rows that "
        f"the model was not trained on at {setting} and stride {stride}. {', or '.join(remedies)}.{pooling}"
    )


@dataclass(frozen=True, eq=False)
class OnlineState:
    """A calibration whose ticks are times. `timeline` ends at its latest truth, and `anchor` is one of its origins.

    With a `gap`, the calibration's paths run from the cutoff, and it focuses on the steps that `targets` name.
    """

    targets: Targets
    timeline: Timeline
    indexed: bool  # False when the times are only row numbers
    anchor: int
    calibration: OnlineCalibration
    model_name: Any = None  # the column of a long backtest that was calibrated
    gap: int = 0

    @classmethod
    def calibrate(
        cls,
        log: ForecastLog,
        targets: Targets,
        timeline: Timeline,
        indexed: bool,
        settings: PathSettings,
        focus: Any,
        gap: int,
    ) -> OnlineState:
        """`log` has forecasts for the steps of the gap too."""
        complete = log.complete()
        started = ~np.isnan(log.at_steps(log.truth, steps=1)).any(axis=(1, 2))
        n_origins = int(started.sum())
        n_paths = len(log.scorable())
        n_started = int((log.origins < log.now).sum())
        n_ended = int((log.origins + log.horizon <= log.now).sum())
        n_lost = max(n_started - n_origins, n_ended - n_paths)
        check_enough(n_origins, n_paths, settings.level, log.horizon, settings.stride, log.truth.shape[1], gap, n_lost)
        if log.truth.shape[1] > 2 * len(log.origins):
            warn(
                InputWarning,
                f"One region over {log.truth.shape[1]} series, from {len(log.origins)} origins, will be very large. "
                "For one region a series, use PanelCalibrator or PanelForecaster.",
            )
        calibration = OnlineCalibration.calibrate(log, settings, _beyond_gap(Focus.of(focus, targets), targets, gap))
        warn_if_memorised(log.paths(log.origins[complete]), log.forecasts[complete])
        state = cls(targets, timeline, indexed, int(log.origins[0]), calibration, gap=gap)
        state._check_level(settings.level)
        return state

    @property
    def now(self) -> int:
        return self.calibration.log.now

    @property
    def horizon(self) -> int:
        return self.targets.shape[0]

    @property
    def max_lead(self) -> int:
        """The steps from a cutoff to the end of its path."""
        return self.gap + self.horizon

    @property
    def focus(self) -> Focus | None:
        """The user's, which knows nothing of the gap."""
        focus = self.calibration.focus
        if focus is None or not self.gap:
            return focus
        if focus.targets.labels.equals(self.targets.labels):
            return None
        return replace(focus, weights=focus.weights[:, -self.targets.dimension :])

    @property
    def known(self) -> KnownSeries:
        last_origin = int(self.calibration.log.origins[-1])
        return KnownSeries(self.targets, self.timeline, self.indexed, self.now, last_origin, self.model_name, self.gap)

    @cached_property
    def tracker(self) -> Tracker:
        """The tracker after every path that has ended."""
        return self.calibration.settled_tracker()

    def observe(self, new: NewRows, revise: bool = False) -> OnlineState:
        """Return the state with these rows. Earlier ones fill in unknown values, and change others only on `revise`."""
        log = self.calibration.log
        check_repeats(log.truth, new, revise)
        log = replace(log, truth=np.concatenate([overlaid(log.truth, new.earlier), new.later]))
        return replace(
            self, timeline=new.timeline.advanced(len(new.later)), calibration=replace(self.calibration, log=log)
        )

    def truth_of(self, origins: Array) -> Array:
        """Return the paths (m, horizon, k) of these origins, which have ended."""
        return self.calibration.log.paths(origins)[:, self.gap :]

    def complete(self, origins: Array) -> Array:
        """Return those of these origins whose whole path is known."""
        origins = origins[origins + self.max_lead <= self.now]
        return origins[~np.isnan(self.truth_of(origins)).any(axis=(1, 2))]

    def learn(self, origins: Array, forecasts: Forecasts) -> OnlineState:
        """Return the state that remembers these forecasts."""
        return replace(self, calibration=self.calibration.issue(origins, forecasts, self.calibration.settings.level)[0])

    def issue(
        self, origins: Array, forecasts: Forecasts, asked: Array, level: float | None, own_names: dict[Any, str]
    ) -> tuple[OnlineState, Regions]:
        """As `learn`, and also return the regions of the origins `asked`."""
        settings = self.calibration.settings
        level = settings.level if level is None else check_share(level, "confidence_level")
        if level != settings.level:
            self._check_level(level)
        self._warn_if_out_of_phase(asked)
        volatility = getattr(self.calibration.model, "volatility", None)
        if volatility is not None and volatility.scale_power and forecasts.scales is None:
            warn(
                CoverageWarning,
                "The calibration follows the model's own spread, which these forecasts lack, so a typical one stands "
                "in. Pass scales, or the interval columns.",
            )
        calibration, issued = self.calibration.issue(origins, forecasts, level)
        rows = np.searchsorted(origins, asked)
        prediction, _, own = forecasts.take(rows).reshaped((len(rows), -1))
        if calibration.focus is not None:
            prediction = calibration.focus.apply(prediction)
            own = calibration.focus.quantiles(own)
        ellipsoids = issued.ellipsoids.take(rows)
        scores = issued.scores.take(rows)
        layout = Layout.of_paths(self.timeline, asked - self.now + self.gap, self.targets, self.focus, self.gap)
        layout = replace(layout, own_names=own_names)
        distribution = None if issued.distribution is None else issued.distribution.take(rows)
        parts = RegionParts(ellipsoids, layout, level, prediction, scores, distribution, own)
        return replace(self, calibration=calibration), parts.regions()

    def _check_level(self, level: float) -> None:
        """Warn of a level that lies beyond all the errors seen, and refuse one that lies far beyond."""
        model = self.calibration.model
        needed = scores_needed(level)
        if not isinstance(model, PathModel) or not model.shocks.size or len(model.lengths) >= needed:
            return
        seen = f"confidence_level={level:g} is beyond what {len(model.lengths)} one-step errors can rank"
        if len(model.lengths) * MAX_EXTRAPOLATION < needed:
            raise ValueError(
                f"{seen}, and a model of their tail needs {math.ceil(needed / MAX_EXTRAPOLATION)}. Add rows, or lower "
                "confidence_level."
            )
        warn(
            CoverageWarning,
            f"{seen}, so the radius rests on a model of their tail. From {needed} errors on it is backed by data.",
        )

    def _warn_if_out_of_phase(self, origins: Array) -> None:
        stride = self.calibration.settings.stride
        season = self.calibration.settings.season
        steps = np.r_[self.anchor, origins] - self.now
        cycle = math.gcd(stride, season or stride)
        if cycle == 1:
            return
        clock = self.timeline.on_wall_clock(steps)
        if (off := steps[((steps - steps[0]) % cycle != 0) & ((clock - clock[0]) % cycle != 0)]).size:
            warn(
                CoverageWarning,
                f"The regions were calibrated at stride {stride}, at another point of the season than "
                f"{time_listing(self.timeline.labels(off[0], off[0] + 1))}, where errors may be larger. Use stride=1, "
                "or calibrate from an origin at the same point.",
            )


def _beyond_gap(focus: Focus | None, targets: Targets, gap: int) -> Focus | None:
    if not gap:
        return focus
    focus = focus or Focus(targets, np.eye(targets.dimension), targets)
    return replace(focus, weights=np.pad(focus.weights, [(0, 0), (gap * len(targets.names), 0)]))
