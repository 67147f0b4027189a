"""The online calibration, as a value: each operation returns a new one, so a failed call or a backtest changes nothing.

Truth is only stored when it arrives. Paths are scored, and the model refitted, when the next region is issued, and
only up to that region's origin. One long call therefore gives what many short ones would.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from ...arguments import Array
from ...geometry.batch import EllipsoidBatch
from ...geometry.scores import RankedScores
from ...inputs.forecast_log import ForecastLog, Forecasts
from ...inputs.layout import Focus
from ...progress import progress
from ...threads import serial_blas
from ..bank import NO_GROUP, focused
from ..coordinates import ResidualCoordinates
from ..distribution import CalibratedDistribution
from ..margins import Margins
from ..models.paths.fit import fit_path_model
from ..models.paths.model import PathModel
from ..partial import partial_distances
from ..path_settings import PathSettings
from ..radius.rank import MIN_RADIUS, conformal_radius
from ..radius.tracker import Tracker
from .bank import IssuedLog, OnlineBank, support_at

KEPT_PATHS = 2400  # a hundred days of hourly origins; it bounds the time of a refit and the size of a file
MIN_REFIT_GAP = 8  # origins; beyond that the model is refitted whenever its log has grown by a quarter
MAX_REFIT_GAP = 500  # origins


class RegionSource(Protocol):
    """A `PathModel`, or a model that gives only ellipsoids."""

    @property
    def coordinates(self) -> ResidualCoordinates: ...
    @property
    def shape_selection(self) -> pd.DataFrame: ...
    def ellipsoids(self, log: ForecastLog, positions: Array) -> EllipsoidBatch: ...


@dataclass(frozen=True, eq=False)
class PendingRegions:
    """Regions of one model whose paths have not ended."""

    origins: Array
    units: EllipsoidBatch  # of radius 1
    radii: Array

    def take(self, kept: Array) -> PendingRegions:
        return PendingRegions(self.origins[kept], self.units.take(kept).compacted(), self.radii[kept])


class Issued(NamedTuple):
    """Regions with the scores behind their radii."""

    ellipsoids: EllipsoidBatch
    scores: RankedScores
    distribution: CalibratedDistribution | None

    @classmethod
    def concatenate(cls, parts: list[Issued]) -> Issued:
        distributions = [part.distribution for part in parts if part.distribution is not None]
        return cls(
            EllipsoidBatch.concatenate([part.ellipsoids for part in parts]),
            RankedScores.concatenate([part.scores for part in parts]),
            CalibratedDistribution.concatenate(distributions) if distributions else None,
        )


class _Waiting(NamedTuple):
    """A path that was given a radius, and that the tracker has yet to learn from."""

    origin: int
    score: float  # NaN until its truth is in
    radius: float


class _Tracked(NamedTuple):
    """What the tracker gave some origins, and where it stands after the last."""

    tracker: Tracker
    radii: Array  # at the calibrated level
    asked_radii: Array  # at the level that was asked for
    scores: RankedScores
    oldest_waiting: int  # the origin of the first path that had not ended


@dataclass(frozen=True, eq=False)
class OnlineCalibration:
    """A log of forecasts, the model of their errors, and the tracker of the radius. Time is counted in ticks."""

    settings: PathSettings
    focus: Focus | None
    log: ForecastLog
    start: int  # the model reads the log from this tick on
    model: RegionSource
    fitted_at: int  # the first tick that the model has not seen
    pending: tuple[PendingRegions, ...]
    tracker: Tracker
    issued: IssuedLog | None  # None with a model that gives only ellipsoids
    blend: Array | None = None  # the weights that bring in the model's own quantiles

    @classmethod
    def calibrate(cls, log: ForecastLog, settings: PathSettings, focus: Focus | None) -> OnlineCalibration:
        """Fit to the whole log. Its own paths give the scores, judged by parts of the fit that did not see them."""
        start = _window_start(log)
        window = log.between(start)
        scorable = window.scorable()
        with serial_blas():
            fit = fit_path_model(window, settings)
            units = _floored(fit.hindcast(window), fit.model, window, window.origins, settings)
            units = _on_focus(units, focus)
            issued = IssuedLog(window.origins, units.center, _spreads(fit.model, units, focus), log.now)
            distances = _distances(units.take(scorable), window.paths(window.origins[scorable]), focus)
            bank = OnlineBank(fit.model, log.now, settings, focus, window, issued)
            blend = bank.fit_blend()
            issued = bank.blending(start, blend).issued
        scores = fit.shape_optimism * distances[~np.isnan(distances)]
        tracker = Tracker.start(settings.level, settings.overlap(log.horizon), scores, not settings.adaptive)
        return cls(settings, focus, log, start, fit.model, log.now, (), tracker, issued, blend)

    @cached_property
    def simulated(self) -> Array | None:
        """The sorted logs of the scores that the model expects."""
        if not isinstance(self.model, PathModel):
            return None
        if self.focus is None:
            scores = self.model.simulated_scores
        else:
            unit, paths = self.model.simulated()
            scores = _distances(_on_focus(unit, self.focus), paths, self.focus)
        return np.log(np.sort(scores).clip(MIN_RADIUS))

    def issue(self, origins: Array, forecasts: Forecasts, level: float) -> tuple[OnlineCalibration, Issued]:
        """Return the calibration that remembers these forecasts, and their regions. None may be before its last."""
        earlier = [each.take(each.origins < origins[0]) for each in self.pending if each.origins[0] < origins[0]]
        calibration = replace(self, log=self.log.with_forecasts(origins, forecasts), pending=tuple(earlier))
        parts = []
        stop = 0
        with serial_blas():
            for first in progress(range(len(origins)), "Calibrating online"):
                if first < stop:  # it was issued with an earlier origin of the same model
                    continue
                if calibration._refit_tick() <= origins[first]:
                    calibration = calibration._refitted(int(origins[first]))
                stop = max(first + 1, int(np.searchsorted(origins, calibration._refit_tick())))
                calibration, part = calibration._issue_until_refit(origins[first:stop], level)
                parts.append(part)
        if calibration.start > self.start:
            kept = calibration.issued and calibration.issued.between(calibration.start)
            calibration = replace(calibration, log=calibration.log.between(calibration.start), issued=kept)
        return calibration, Issued.concatenate(parts)

    def settled_tracker(self) -> Tracker:
        """Return the tracker after scoring every path that has ended."""
        tracker = self.tracker
        for path in self._waiting():
            if not math.isnan(path.score):
                tracker = tracker.learn(path.score, path.radius)
        return tracker

    def _issue_until_refit(self, origins: Array, level: float) -> tuple[OnlineCalibration, Issued]:
        """Issue regions that share the model."""
        window = self.log.between(self.start, int(origins[-1]) + 1)
        units = self.model.ellipsoids(window, np.searchsorted(window.origins, origins))
        units = _floored(units, self.model, window, origins, self.settings)
        units = _on_focus(units, self.focus)

        tracked = self._tracked(origins, self._scores(origins, units), level)
        groups = (*self.pending, PendingRegions(origins, units, tracked.radii))
        oldest = tracked.oldest_waiting
        pending = tuple(each.take(each.origins >= oldest) for each in groups if each.origins[-1] >= oldest)
        issued, distribution = self._with_margins(window, origins, units)
        calibration = replace(self, pending=pending, tracker=tracked.tracker, issued=issued)
        return calibration, Issued(units.stretched(tracked.asked_radii), tracked.scores, distribution)

    def _tracked(self, origins: Array, new_scores: Array, level: float) -> _Tracked:
        """Run the tracker over these origins. Each sees the scores of the paths that had ended by then."""
        tracker = self.tracker
        simulated = self.simulated
        waiting = deque(self._waiting())
        all_scores = [] if simulated is None else list(np.exp(simulated))  # and after those, the paths' own
        all_scores += list(tracker.scores)
        radii, asked_radii, ranked_radii = np.empty((3, len(origins)))
        ranked_among = np.empty((len(origins), 2), dtype=int)  # a start and a stop in `all_scores`
        for i, origin in enumerate(origins):
            while waiting and waiting[0].origin + self.log.horizon <= origin:
                ended = waiting.popleft()
                if not (math.isnan(ended.score) or tracker.frozen):
                    tracker = tracker.learn(ended.score, ended.radius)
                    all_scores.append(tracker.scores[-1])
            radii[i] = asked_radii[i] = tracker.radius(simulated)
            if level != tracker.level:
                asked_radii[i] = tracker.radius(simulated, level)
            waiting.append(_Waiting(origin, new_scores[i], radii[i]))
            if simulated is None or tracker.rests_on_ranks(level):
                ranked_among[i] = len(all_scores) - len(tracker.scores), len(all_scores)
                ranked_radii[i] = conformal_radius(tracker.scores, level)
            else:
                ranked_among[i] = 0, len(simulated)
                ranked_radii[i] = math.exp(simulated[min(int(level * len(simulated)), len(simulated) - 1)])
        scores = RankedScores(np.array(all_scores), ranked_among, ranked_radii)
        return _Tracked(tracker, radii, asked_radii, scores, waiting[0].origin)

    def _with_margins(
        self, window: ForecastLog, origins: Array, units: EllipsoidBatch
    ) -> tuple[IssuedLog | None, CalibratedDistribution | None]:
        """Return the log of issued regions with these new ones, and their distribution."""
        if self.issued is None or not isinstance(self.model, PathModel):
            return None, None
        margins = Margins.symmetric(units.center, _spreads(self.model, units, self.focus))
        issued = self.issued.extended(origins, margins)
        first = int(origins[0])
        bank = OnlineBank(self.model, self.fitted_at, self.settings, self.focus, window, issued)
        bank = bank.blending(first, self.blend)
        return bank.issued, CalibratedDistribution.of(bank, bank.margins(first), origins, NO_GROUP)

    def _waiting(self) -> Iterator[_Waiting]:
        for each in self.pending:
            yield from map(_Waiting, each.origins, self._scores(each.origins, each.units), each.radii)

    def _scores(self, origins: Array, units: EllipsoidBatch) -> Array:
        """Return each path's distance, or NaN unless it has ended and enough of its truth is known."""
        scores = np.full(len(origins), np.nan)
        ended = np.flatnonzero((origins >= self.log.first) & (origins + self.log.horizon <= self.log.now))
        if len(ended):
            scores[ended] = _distances(units.take(ended), self.log.paths(origins[ended]), self.focus)
        return scores

    def _refit_tick(self) -> float:
        """Return the first origin that gets a new model: on schedule, or as soon as a flat direction has moved."""
        if not self.settings.adaptive:
            return math.inf
        origins = self.log.origins
        stride = self.settings.stride
        first_seen, first_unseen = np.searchsorted(origins, [self.start, self.fitted_at])
        interval = min(max((first_unseen - first_seen) // 4, MIN_REFIT_GAP), MAX_REFIT_GAP)
        due = math.inf
        if first_unseen + interval < len(origins):
            due = origins[first_unseen + interval]
        span = self.model.coordinates.span
        if span.flat.any() and self.log.now > self.fitted_at:
            errors = self.log.freshest_errors()[self.fitted_at - self.log.first :]
            moved = np.flatnonzero(~span.holds(errors) & ~np.isnan(errors).any(axis=1))
            if len(moved):
                return min(due, self.fitted_at + max(moved[0] + 1, 2 * stride))
        return due

    def _refitted(self, tick: int) -> OnlineCalibration:
        past = self.log.between(self.start, tick)
        start = _window_start(past)
        past = past.between(start)
        model = fit_path_model(past, self.settings).model
        blend = None
        if self.issued is not None:
            blend = OnlineBank(model, tick, self.settings, self.focus, past, self.issued).fit_blend()
        return replace(self, start=start, fitted_at=tick, model=model, blend=blend)


def _window_start(log: ForecastLog) -> int:
    """Return the first tick of the paths that are kept."""
    if len(log.origins) <= KEPT_PATHS:
        return log.first
    return int(log.origins[-KEPT_PATHS])


def _floored(
    units: EllipsoidBatch, model: RegionSource, log: ForecastLog, origins: Array, settings: PathSettings
) -> EllipsoidBatch:
    """Return the ellipsoids with no negative centre for a series that has stayed at or above 0."""
    if not settings.moves_center or (units.center >= 0).all():
        return units
    shape = (len(origins), log.horizon, -1)
    is_nonnegative = support_at(log, origins, settings).is_nonnegative.reshape(shape)
    centers = model.coordinates.floored(units.center.reshape(shape), is_nonnegative)
    return replace(units, center=centers.reshape(units.center.shape))


def _on_focus(units: EllipsoidBatch, focus: Focus | None) -> EllipsoidBatch:
    return units.transform(focus.weights) if focus else units


def _distances(units: EllipsoidBatch, paths: Array, focus: Focus | None) -> Array:
    truth = paths.reshape(len(paths), -1)
    return partial_distances(units, focused(truth, focus))


def _spreads(model: PathModel, units: EllipsoidBatch, focus: Focus | None) -> Array:
    return units.half_widths() if focus else model.spreads(units)
