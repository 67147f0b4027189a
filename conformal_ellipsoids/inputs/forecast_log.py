"""The raw past that online calibration works from. Time is counted in ticks, one a row of truth."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ..arguments import Array
from .frames import LEAST_KNOWN
from .quantiles import MIDDLE, deviation, joined, on_grid


class Forecasts(NamedTuple):
    """Forecasts (m, horizon, k), with the model's own spreads and quantiles if it has any. NaN stands for none."""

    values: Array
    scales: Array | None = None
    quantiles: Array | None = None  # (m, horizon, k, LEVELS)

    @classmethod
    def of_quantiles(cls, by_level: Mapping[float, Array], point: Array | None = None) -> Forecasts:
        """Return the forecasts with these quantiles, of any one shape. With no `point` forecast, it is the median."""
        grid = on_grid(by_level, point)
        if point is None:
            point = np.where(np.isnan(grid[..., MIDDLE]), by_level.get(0.5, np.nan), grid[..., MIDDLE])
        if np.isnan(grid).all():
            return cls(point)
        return cls(point, deviation(by_level, grid), grid)

    @classmethod
    def concatenate(cls, parts: Sequence[Forecasts], axis: int = 0) -> Forecasts:
        values = [part.values for part in parts]
        scales = joined([part.scales for part in parts], values, axis)
        quantiles = joined([part.quantiles for part in parts], values, axis)
        return cls(np.concatenate(values, axis), scales, quantiles)

    def mapped(self, change: Callable[[Array], Array]) -> Forecasts:
        """Return the forecasts with each of their arrays changed alike."""
        values, scales, quantiles = (None if part is None else change(part) for part in self)
        assert values is not None
        return Forecasts(values, scales, quantiles)

    def laid_out(self, cells: Any, shape: tuple[int, ...]) -> Forecasts:
        """Return forecasts that have a value a line in arrays of this `shape`: at `cells`, with NaN elsewhere."""

        def lay_out(part: Array) -> Array:
            laid = np.full(shape + part.shape[1:], np.nan)
            laid[cells] = part
            return laid

        return self.mapped(lay_out)

    def take(self, key: Any) -> Forecasts:
        return self.mapped(lambda part: part[key])

    def reshaped(self, shape: tuple[int, ...]) -> Forecasts:
        shape = self.values.reshape(shape).shape
        return self.mapped(lambda part: part.reshape(shape + part.shape[self.values.ndim :]))

    def with_scales(self, scales: Array | None) -> Forecasts:
        """Return the forecasts with the spreads that the user gave, if any."""
        if scales is None:
            return self
        return self._replace(scales=scales)


@dataclass(frozen=True, eq=False)
class ForecastLog:
    """Truth from tick `first` on, NaN where unknown, and forecasts whose first step is at each of `origins`."""

    first: int
    truth: Array  # (ticks, k)
    origins: Array  # (m,), increasing
    forecasts: Array  # (m, horizon, k)
    scales: Array | None = None  # the model's own spreads, shaped alike; NaN where it gave none
    quantiles: Array | None = None  # its own quantiles, (m, horizon, k, LEVELS)

    @property
    def now(self) -> int:
        """The first tick that has not been observed."""
        return self.first + len(self.truth)

    @property
    def horizon(self) -> int:
        return self.forecasts.shape[1]

    @property
    def given(self) -> Forecasts:
        """All that the model gave."""
        return Forecasts(self.forecasts, self.scales, self.quantiles)

    def holding(self, origins: Array, forecasts: Forecasts) -> ForecastLog:
        """Return the log with these forecasts alone."""
        return ForecastLog(self.first, self.truth, origins, *forecasts)

    def with_forecasts(self, origins: Array, forecasts: Forecasts) -> ForecastLog:
        """Return the log with these forecasts, which replace any from the same origins or later."""
        earlier = self.origins < origins[0]
        origins = np.concatenate([self.origins[earlier], origins])
        return self.holding(origins, Forecasts.concatenate([self.given.take(earlier), forecasts]))

    def between(self, start: int, stop: int | None = None) -> ForecastLog:
        """Return what was forecast and observed from tick `start` up to `stop`, or up to now."""
        start = max(start, self.first)
        rows = slice(start - self.first, None)
        kept = slice(np.searchsorted(self.origins, start), None)
        if stop is not None:
            rows = slice(rows.start, stop - self.first)
            kept = slice(kept.start, np.searchsorted(self.origins, stop))
        return ForecastLog(start, self.truth[rows], self.origins[kept], *self.given.take(kept))

    def standardised(self, series: Array, units: Array) -> ForecastLog:
        """Return the log of these series alone, each divided by its unit."""
        forecasts = Forecasts(self.forecasts, self.scales).mapped(lambda part: part[:, :, series] / units)
        return ForecastLog(self.first, self.truth[:, series] / units, self.origins, *forecasts)

    def ticks(self) -> Array:
        """Return the row of `truth` for each step of each forecast, (m, horizon). Some may lie past its end."""
        return self.origins[:, None] - self.first + np.arange(self.horizon)

    def starts(self, positions: Array) -> Array:
        """Return how many rows of `truth` each of these forecasts had seen."""
        return (self.origins[positions] - self.first).clip(0, len(self.truth))

    def at_steps(self, values: Array, steps: int | None = None) -> Array:
        """Return values that have a row a tick at the first `steps` of each forecast, with NaN where they end."""
        padded = np.concatenate([values, np.full((1, *values.shape[1:]), np.nan)])
        return padded[np.minimum(self.ticks()[:, :steps], len(values))]

    def freshest(self, paths: Array) -> Array:
        """Return each tick's value in the latest path that reaches it, (ticks, k); NaN if none does.

        `paths` has a row for each forecast, and may stop short of the horizon.
        """
        ticks = np.arange(self.first, self.now)
        latest = np.searchsorted(self.origins, ticks, side="right") - 1
        leads = ticks - self.origins[latest]
        reached = (latest >= 0) & (leads < paths.shape[1])
        return np.where(reached[:, None], paths[latest, leads.clip(0, paths.shape[1] - 1)], np.nan)

    def paths(self, origins: Array) -> Array:
        """Return the truth (m, horizon, k) of paths that have ended."""
        return self.truth[origins[:, None] - self.first + np.arange(self.horizon)]

    def complete(self) -> Array:
        """Return the positions of the forecasts whose every step has been observed."""
        unknown = np.r_[0, np.isnan(self.truth).any(axis=1).cumsum()]
        ended = np.flatnonzero(self.origins + self.horizon <= self.now)
        starts = self.origins[ended] - self.first
        return ended[unknown[starts + self.horizon] == unknown[starts]]

    def scorable(self) -> Array:
        """Return the positions of the forecasts that have ended, with at least half of their values observed."""
        unknown = np.r_[0, np.isnan(self.truth).mean(axis=1).cumsum()]
        ended = np.flatnonzero(self.origins + self.horizon <= self.now)
        starts = self.origins[ended] - self.first
        return ended[unknown[starts + self.horizon] - unknown[starts] <= (1 - LEAST_KNOWN) * self.horizon + 1e-9]

    def residuals(self, positions: Array) -> Array:
        return self.paths(self.origins[positions]) - self.forecasts[positions]

    def freshest_errors(self) -> Array:
        """Return each tick's truth minus the latest forecast made of it, (ticks, k); NaN if none was."""
        return self.truth - self.freshest(self.forecasts)


def across_gap(origins: Array, forecasts: Forecasts, gap: int, before: ForecastLog | None = None) -> Forecasts:
    """Return forecasts that start `gap` steps after their origins, led by the latest earlier ones for those steps.

    The errors on the way tell how large the later ones will be. Where no earlier forecast reaches, the first stands in.
    """
    if not gap:
        return forecasts
    padded = forecasts.mapped(lambda part: np.concatenate([part[:, :1].repeat(gap, axis=1), part], axis=1))
    paths = list(zip(origins, padded.values, strict=True))
    if before is not None:
        latest = before.origins.searchsorted(origins[0]) - 1
        if latest >= 0:
            paths.insert(0, (before.origins[latest], before.forecasts[latest]))
    for (earlier_origin, earlier_path), (origin, path) in pairwise(paths):
        in_gap = earlier_path[origin - earlier_origin :][:gap]
        path[: len(in_gap)] = in_gap
    return padded
