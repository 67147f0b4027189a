"""The online calibration, as a value: each operation returns a new one, so a failed call or a backtest changes nothing.

Truth is only stored when it arrives. Paths are scored, and the model refitted, when the next region is issued, and
only up to that region's origin. One long call therefore gives what many short ones would.
"""

from __future__ import annotations

import math
from collections import deque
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

KEPT_PATHS = 2400
MIN_REFIT_GAP = 8  # origins; beyond that the model is refitted whenever its log has grown by a quarter
MAX_REFIT_GAP = 500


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


@dataclass(frozen=True, eq=False)
class OnlineCalibration:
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
            units = _focused(_floored(fit.hindcast(window), fit.model, window, window.origins, settings), focus)
            issued = IssuedLog(window.origins, units.center, _spreads(fit.model, units, focus), log.now)
            scores = fit.shape_optimism * _distances(
                units.take(scorable), window.paths(window.origins[scorable]), focus
            )
        scores = scores[~np.isnan(scores)]
        tracker = Tracker.start(settings.level, -(-log.horizon // settings.stride), scores, not settings.adaptive)
        bank = OnlineBank(fit.model, log.now, settings, focus, window, issued)
        blend = bank.fit_blend()
        return cls(
            settings, focus, log, start, fit.model, log.now, (), tracker, bank.blending(start, blend).issued, blend
        )

    @cached_property
    def simulated(self) -> Array | None:
        """The sorted logs of the scores that the model expects."""
        if not isinstance(self.model, PathModel):
            return None
        if self.focus is None:
            scores = self.model.simulated_scores()
        else:
            unit, paths = self.model.simulated()
            scores = _distances(_focused(unit, self.focus), paths, self.focus)
        return np.log(np.sort(scores).clip(MIN_RADIUS))

    def issue(self, origins: Array, forecasts: Forecasts, level: float) -> tuple[OnlineCalibration, Issued]:
        """Return the calibration that remembers these forecasts, and their regions. None may be before its last."""
        earlier = [each.take(each.origins < origins[0]) for each in self.pending if each.origins[0] < origins[0]]
        calibration = replace(self, log=self.log.with_forecasts(origins, forecasts), pending=tuple(earlier))
        parts, stop = [], 0
        with serial_blas():
            for first in progress(range(len(origins)), "Calibrating online"):
                if first == stop:
                    if calibration._refit_tick() <= origins[first]:
                        calibration = calibration._refitted(int(origins[first]))
                    stop = max(first + 1, int(np.searchsorted(origins, calibration._refit_tick())))
                    calibration, part = calibration._issue_alike(origins[first:stop], level)
                    parts.append(part)
        if calibration.start > self.start:
            kept = calibration.issued and calibration.issued.between(calibration.start)
            calibration = replace(calibration, log=calibration.log.between(calibration.start), issued=kept)
        return calibration, Issued.concatenate(parts)

    def settled_tracker(self) -> Tracker:
        """Return the tracker after scoring every path that has ended."""
        tracker = self.tracker
        for each in self.pending:
            for score, radius in zip(self._scores(each.origins, each.units), each.radii, strict=True):
                tracker = tracker if math.isnan(score) else tracker.learn(score, radius)
        return tracker

    def _issue_alike(self, origins: Array, level: float) -> tuple[OnlineCalibration, Issued]:
        """Issue regions that share the model. Each sees the scores of the paths that had ended by its origin."""
        window = self.log.between(self.start, int(origins[-1]) + 1)
        units = self.model.ellipsoids(window, np.searchsorted(window.origins, origins))
        units = _focused(_floored(units, self.model, window, origins, self.settings), self.focus)
        waiting = deque(
            path
            for each in self.pending
            for path in zip(each.origins, self._scores(each.origins, each.units), each.radii, strict=True)
        )
        tracker, simulated, horizon = self.tracker, self.simulated, self.log.horizon
        learned = list(tracker.scores)
        radii, asked, ranked = np.empty((3, len(origins)))
        windows = np.empty((len(origins), 2), dtype=int)
        for i, (origin, new_score) in enumerate(zip(origins, self._scores(origins, units), strict=True)):
            while waiting and waiting[0][0] + horizon <= origin:
                _, score, radius = waiting.popleft()
                if not (math.isnan(score) or tracker.frozen):
                    tracker = tracker.learn(score, radius)
                    learned.append(tracker.scores[-1])
            radii[i] = tracker.radius(simulated)
            asked[i] = radii[i] if level == tracker.level else tracker.radius(simulated, level)
            waiting.append((origin, new_score, radii[i]))
            if simulated is None or tracker.rests_on_ranks(level):
                windows[i] = len(learned) - len(tracker.scores), len(learned)
                ranked[i] = conformal_radius(tracker.scores, level)
            else:
                windows[i] = -len(simulated), 0
                ranked[i] = math.exp(simulated[min(int(level * len(simulated)), len(simulated) - 1)])
        modelled = np.empty(0) if simulated is None else np.exp(simulated)
        scores = RankedScores(np.r_[modelled, learned], windows + len(modelled), ranked)
        groups = (*self.pending, PendingRegions(origins, units, radii))
        pending = tuple(
            each.take(each.origins >= waiting[0][0]) for each in groups if each.origins[-1] >= waiting[0][0]
        )
        issued = distribution = None
        if self.issued is not None and isinstance(self.model, PathModel):
            margins = Margins.symmetric(units.center, _spreads(self.model, units, self.focus))
            issued = self.issued.extended(origins, margins)
            source = OnlineBank(self.model, self.fitted_at, self.settings, self.focus, window, issued)
            source = source.blending(int(origins[0]), self.blend)
            issued = source.issued
            distribution = CalibratedDistribution.of(source, source.margins(int(origins[0])), origins, -1)
        calibration = replace(self, pending=pending, tracker=tracker, issued=issued)
        return calibration, Issued(units.stretched(asked), scores, distribution)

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
        origins, stride = self.log.origins, self.settings.stride
        seen, later = np.searchsorted(origins, [self.start, self.fitted_at])
        gap = min(max((later - seen) // 4, MIN_REFIT_GAP), MAX_REFIT_GAP)
        due = origins[later + gap] if later + gap < len(origins) else math.inf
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
    return log.first if len(log.origins) <= KEPT_PATHS else int(log.origins[-KEPT_PATHS])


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


def _focused(units: EllipsoidBatch, focus: Focus | None) -> EllipsoidBatch:
    return units.transform(focus.weights) if focus else units


def _distances(units: EllipsoidBatch, paths: Array, focus: Focus | None) -> Array:
    truth = paths.reshape(len(paths), -1)
    return partial_distances(units, focus.apply(truth) if focus else truth)


def _spreads(model: PathModel, units: EllipsoidBatch, focus: Focus | None) -> Array:
    return units.half_widths() if focus else model.spreads(units)
