"""The raw past that online calibration works from. Time is counted in ticks, one a row of truth."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..arguments import Array
from .frames import LEAST_KNOWN


class Forecasts(NamedTuple):
    """Forecasts (m, horizon, k), with the model's own spreads if it has any."""

    values: Array
    scales: Array | None = None

    @classmethod
    def concatenate(cls, parts: Sequence[Forecasts], axis: int = 0) -> Forecasts:
        values = np.concatenate([part.values for part in parts], axis)
        if all(part.scales is None for part in parts):
            return cls(values)
        scales = [np.full(part.values.shape, np.nan) if part.scales is None else part.scales for part in parts]
        return cls(values, np.concatenate(scales, axis))

    def take(self, key: Any) -> Forecasts:
        return Forecasts(self.values[key], None if self.scales is None else self.scales[key])


@dataclass(frozen=True, eq=False)
class ForecastLog:
    """Truth from tick `first` on, NaN where unknown, and forecasts whose first step is at each of `origins`."""

    first: int
    truth: Array  # (ticks, k)
    origins: Array  # (m,), increasing
    forecasts: Array  # (m, horizon, k)
    scales: Array | None = None  # the model's own spreads, shaped alike; NaN where it gave none

    @property
    def now(self) -> int:
        """The first tick that has not been observed."""
        return self.first + len(self.truth)

    @property
    def horizon(self) -> int:
        return self.forecasts.shape[1]

    def with_forecasts(self, origins: Array, forecasts: Forecasts) -> ForecastLog:
        """Return the log with these forecasts, which replace any from the same origins or later."""
        earlier = self.origins < origins[0]
        values, scales = Forecasts.concatenate([Forecasts(self.forecasts, self.scales).take(earlier), forecasts])
        return replace(self, origins=np.concatenate([self.origins[earlier], origins]), forecasts=values, scales=scales)

    def between(self, start: int, stop: int | None = None) -> ForecastLog:
        """Return what was forecast and observed from tick `start` up to `stop`, or up to now."""
        start = max(start, self.first)
        rows = slice(start - self.first, None if stop is None else stop - self.first)
        kept = slice(
            np.searchsorted(self.origins, start), None if stop is None else np.searchsorted(self.origins, stop)
        )
        scales = None if self.scales is None else self.scales[kept]
        return ForecastLog(start, self.truth[rows], self.origins[kept], self.forecasts[kept], scales)

    def standardised(self, series: Array, units: Array) -> ForecastLog:
        """Return the log of these series alone, each divided by its unit."""
        scales = None if self.scales is None else self.scales[:, :, series] / units
        forecasts = self.forecasts[:, :, series] / units
        return replace(self, truth=self.truth[:, series] / units, forecasts=forecasts, scales=scales)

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
    values, scales = (x if x is None else np.pad(x, [(0, 0), (gap, 0), (0, 0)], mode="edge") for x in forecasts)
    assert values is not None
    last = None
    if before is not None and (n_earlier := before.origins.searchsorted(origins[0])):
        last = before.origins[n_earlier - 1], before.forecasts[n_earlier - 1]
    for origin, path in zip(origins, values, strict=True):
        if last is not None:
            reached = last[1][origin - last[0] :][:gap]
            path[: len(reached)] = reached
        last = origin, path
    return Forecasts(values, scales)
