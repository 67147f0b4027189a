"""The online state, as a value: each operation returns a new one, so a failed call or a backtest changes nothing.

Truth is only stored when it arrives. Paths are scored, and models refitted, when the next region is issued, and
only up to that region's origin. One long call therefore gives what many short ones would.
"""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...arguments import Array, counted
from ...geometry.batch import EllipsoidBatch
from ...geometry.scores import RankedScores
from ...inputs.forecast_log import ForecastLog
from ...inputs.layout import Focus
from ...progress import progress
from ...threads import serial_blas
from ..path_settings import PathSettings
from ..rank import MIN_SHAPE_ROWS, scores_needed
from ..tracker import Tracker
from .path_model import WINDOW, PathModel

BURN_IN = 400  # rows or paths before the window, which only warm up the moving averages
KEPT_PATHS = WINDOW + BURN_IN
WARM_UP = 600
BATCH = 256


@dataclass(frozen=True, eq=False)
class PendingRegion:
    """A region whose path has not ended."""

    origin: int
    unit: EllipsoidBatch  # one row, of radius 1
    radius: float


class Issued(NamedTuple):
    """Regions with the scores behind their radii."""

    ellipsoids: EllipsoidBatch
    prediction: Array
    scores: RankedScores

    def take(self, rows: Array) -> Issued:
        return Issued(self.ellipsoids.take(rows), self.prediction[rows], self.scores.take(rows))


@dataclass(frozen=True, eq=False)
class OnlineCalibration:
    settings: PathSettings
    focus: Focus | None
    log: ForecastLog
    start: int  # the model reads the record from this tick on
    model: PathModel
    fitted_at: int
    due: int  # paths until the next refit
    pending: tuple[PendingRegion, ...]
    tracker: Tracker

    @classmethod
    def calibrate(cls, log: ForecastLog, settings: PathSettings, focus: Focus | None) -> OnlineCalibration:
        """Fit on the earlier paths, then walk through the later ones as if they were new, to gather scores."""
        ends, horizon = log.origins[log.complete()], log.horizon
        overlap = -(-horizon // settings.stride)
        n_fit, n_scored = _split(len(ends), overlap, horizon, settings)
        tick, scored = int(ends[n_fit - 1]) + horizon, log.origins >= ends[-n_scored]
        past = log.between(log.first, tick)
        with serial_blas():
            start, due = _schedule(past)
            model = PathModel.fit(past.between(start), settings)
        before = replace(log, origins=log.origins[~scored], forecasts=log.forecasts[~scored])
        stream = cls(settings, focus, before, start, model, tick, due, (), Tracker.start(settings.level, overlap))
        stream = _Walk(stream, log.origins[scored], log.forecasts[scored], "Calibrating").stream
        if settings.adaptive:
            return replace(stream, tracker=stream.tracker.without_credit())
        return replace(stream, tracker=replace(stream.settled().tracker, frozen=True))

    def observe(self, rows: Array) -> OnlineCalibration:
        return replace(self, log=self.log.with_truth(rows))

    def learn(self, origins: Array, forecasts: Array) -> OnlineCalibration:
        """Return the stream that remembers these forecasts. No origin may be before its last."""
        return self._walk(origins, forecasts)[0]

    def issue(self, origins: Array, forecasts: Array, level: float) -> tuple[OnlineCalibration, Issued]:
        """As `learn`, and also return their regions."""
        stream, walk = self._walk(origins, forecasts)
        return stream, walk.issued(level)

    def _walk(self, origins: Array, forecasts: Array) -> tuple[OnlineCalibration, _Walk]:
        walk = _Walk(self, origins, forecasts, "Calibrating online")
        stream = walk.stream
        if stream.start > self.start:
            stream = replace(stream, log=stream.log.between(stream.start))
        return stream, walk

    def settled(self, tick: int | None = None, learned: list[float] | None = None) -> OnlineCalibration:
        """Return the stream after scoring every path that ends by `tick`, or by now. Scores are added to `learned`."""
        stream, horizon = self, self.log.horizon
        while stream.pending and stream.pending[0].origin + horizon <= (self.log.now if tick is None else tick):
            path = stream.pending[0]
            stream = replace(stream, pending=stream.pending[1:])
            truth = stream.log.paths(np.array([path.origin]))
            if not np.isnan(truth).any():
                score = self._distances(path.unit, truth)
                before, stream = stream, stream._after(path, score)
                if learned is not None and not self.tracker.frozen:  # a refit may revise all the scores
                    learned.extend(stream.tracker.scores[-1 if stream.model is before.model else 0 :])
        return stream

    def units(self, log: ForecastLog, positions: Array) -> EllipsoidBatch:
        """Return the regions of radius 1 around these forecasts of the record."""
        ellipsoids = self.model.ellipsoids(log, positions)
        return ellipsoids.transform(self.focus.weights) if self.focus else ellipsoids

    def _distances(self, units: EllipsoidBatch, paths: Array) -> Array:
        truth = paths.reshape(len(paths), -1)
        return units.distance(self.focus.apply(truth) if self.focus else truth)

    def _after(self, path: PendingRegion, score: Array) -> OnlineCalibration:
        stream = replace(self, tracker=self.tracker.learn(score, path.radius), due=self.due - 1)
        is_recent = path.origin >= self.fitted_at + 3 * self.settings.stride
        if stream.due > 0 and not (is_recent and self.tracker.is_surprised_by(score[0])):
            return stream
        tick = path.origin + self.log.horizon
        past = self.log.between(self.start, tick)
        start, due = _schedule(past)
        stream = replace(stream, start=start, fitted_at=tick, due=due)
        return stream._refitted(past.between(start)) if self.settings.adaptive else stream

    def _refitted(self, past: ForecastLog) -> OnlineCalibration:
        scored = past.complete()[-len(self.tracker.scores) :]
        with serial_blas():
            stream = replace(self, model=PathModel.fit(past, self.settings))
            rescored = stream._distances(stream.units(past, scored), past.paths(past.origins[scored]))
        return replace(stream, tracker=self.tracker.revised(rescored))


class _Walk:
    """Issues regions origin by origin. Their ellipsoids are computed in batches, each good until the next refit."""

    def __init__(self, stream: OnlineCalibration, origins: Array, forecasts: Array, description: str) -> None:
        log = stream.log.with_forecasts(origins, forecasts)
        stream = replace(stream, log=log, pending=tuple(p for p in stream.pending if p.origin < origins[0]))
        self.scores = list(stream.tracker.scores)
        self.regions: list[tuple[PendingRegion, Tracker, int]] = []
        batch, first, fitted_at = None, 0, None
        with serial_blas():
            for i, origin in enumerate(progress(origins.tolist(), description)):
                stream = stream.settled(origin, self.scores)
                if batch is None or stream.fitted_at != fitted_at or i - first == len(batch):
                    recent = log.between(stream.start)
                    batch = stream.units(recent, np.searchsorted(recent.origins, origins[i : i + BATCH]))
                    first, fitted_at = i, stream.fitted_at
                radius = stream.tracker.radius() if stream.tracker.is_ready else math.nan
                region = PendingRegion(origin, batch.take(np.array([i - first])), radius)
                stream = replace(stream, pending=(*stream.pending, region))
                self.regions.append((region, stream.tracker, len(self.scores)))
        self.stream, self.forecasts = stream, forecasts.reshape(len(origins), -1)

    def issued(self, level: float) -> Issued:
        regions, trackers, counts = zip(*self.regions, strict=True)
        # Another level keeps the steering of the calibrated one, so that regions nest and agree with the p-values.
        asked = np.array([tracker.quantile(level) for tracker in trackers])
        radii = np.array([region.radius for region in regions]) * asked / [tracker.quantile() for tracker in trackers]
        windows = np.array(
            [(count - len(tracker.scores), count) for tracker, count in zip(trackers, counts, strict=True)]
        )
        ellipsoids = EllipsoidBatch.concatenate([region.unit for region in regions]).stretched(radii)
        predictions = self.stream.focus.apply(self.forecasts) if self.stream.focus else self.forecasts
        return Issued(ellipsoids, predictions, RankedScores(np.array(self.scores), windows, asked))


def _schedule(past: ForecastLog) -> tuple[int, int]:
    """Return the tick from which the model reads, and the number of paths until the next refit."""
    origins = past.origins[past.complete()]
    start = past.first if len(origins) <= KEPT_PATHS else int(origins[-KEPT_PATHS])
    return start, max(20, min(len(origins), WINDOW) // 8)


def check_enough(n_paths: int, level: float, horizon: int, stride: int) -> None:
    """Refuse too short a history, with the number of rows that would do."""
    needed = scores_needed(level) + MIN_SHAPE_ROWS
    if n_paths < needed:
        raise ValueError(
            f"{counted(n_paths, 'origin')} with a complete path {'is' if n_paths == 1 else 'are'} too few for "
            f"confidence_level={level:g}: it needs {needed - MIN_SHAPE_ROWS} for the radius and {MIN_SHAPE_ROWS} for "
            f"the shape, which takes {(needed - 1) * stride + horizon} rows that the model was not trained on at "
            f"horizon {horizon} and stride {stride}. Add rows, or lower confidence_level."
        )


def _split(n: int, overlap: int, horizon: int, settings: PathSettings) -> tuple[int, int]:
    """Return how many of n paths come first to fit the model, and how many come last to be scored."""
    check_enough(n, settings.level, horizon, settings.stride)
    needed, gap = scores_needed(settings.level), overlap - 1
    if n < MIN_SHAPE_ROWS + gap + needed:
        warnings.warn(
            f"The {n} calibration paths overlap so much that early regions may cover too little. For a sound start, "
            f"add {counted((MIN_SHAPE_ROWS + gap + needed - n) * settings.stride, 'row')} or shorten the horizon.",
            stacklevel=5,
        )
        return MIN_SHAPE_ROWS, needed
    n_scored = min(max(needed, min((n - gap) // 2, max(WARM_UP, 10 * needed))), n - gap - MIN_SHAPE_ROWS)
    return n - gap - n_scored, n_scored
