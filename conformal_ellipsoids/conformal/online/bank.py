"""The bank of an online calibration: its past regions as they were issued, topped up with simulated paths."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...arguments import Array
from ...inputs.forecast_log import ForecastLog
from ...inputs.layout import Focus
from ..bank import Bank, Outcomes
from ..margins import Margins
from ..models.paths.model import PathModel
from ..path_settings import PathSettings
from ..radius.replay import HINDCAST, Schedule
from ..radius.tracker import memory
from ..support import Support


@dataclass(frozen=True, eq=False)
class IssuedLog:
    """The centres and spreads (n, d) of past regions. Those before `steered_from` are the calibration's hindcasts."""

    origins: Array
    centers: Array
    spreads: Array
    steered_from: int

    def between(self, start: int, stop: int | None = None) -> IssuedLog:
        kept = slice(self.origins.searchsorted(start), None if stop is None else self.origins.searchsorted(stop))
        return replace(self, origins=self.origins[kept], centers=self.centers[kept], spreads=self.spreads[kept])

    def extended(self, origins: Array, centers: Array, spreads: Array) -> IssuedLog:
        """Return the log with these regions, which replace any from the same origins or later."""
        earlier = self.origins < origins[0]
        return replace(
            self,
            origins=np.concatenate([self.origins[earlier], origins]),
            centers=np.concatenate([self.centers[earlier], centers]),
            spreads=np.concatenate([self.spreads[earlier], spreads]),
        )


@dataclass(frozen=True, eq=False)
class OnlineBank:
    """Serves the regions that one model issued. `issued` ends with the last of them."""

    model: PathModel
    fitted_at: int
    settings: PathSettings
    focus: Focus | None
    log: ForecastLog
    issued: IssuedLog

    def margins(self, start: int, stop: int | None = None) -> Margins:
        """Return the margins of the regions whose origins lie from one tick up to another."""
        issued = self.issued.between(start, stop)
        support = support_at(self.log, issued.origins, self.settings)
        if self.focus is not None:
            support = support.of_sums(self.focus.weights)
        return Margins(issued.centers, issued.spreads, support)

    def bank(self) -> Bank:
        settings, horizon = self.settings, self.log.horizon
        known_by = int(self.issued.origins[-1]) if settings.adaptive else self.fitted_at
        ended = (self.log.first, known_by - horizon + 1)
        origins = self.issued.between(*ended).origins
        truth = self.log.paths(origins).reshape(len(origins), horizon * self.log.truth.shape[1])
        if self.focus is not None:
            truth = self.focus.apply(truth)
        schedule = Schedule(
            issued_at=np.where(origins < self.issued.steered_from, HINDCAST, origins),
            known_at=origins + horizon,
            fitted_at=self.fitted_at,
            overlap=-(-horizon // settings.stride),
            memory=memory(settings.level),
        )
        return Bank(
            held_out=Outcomes(self.margins(*ended), truth),
            groups=np.full(len(origins), -1),
            reference=Outcomes.of_errors(*self.model.simulated_errors(self.focus)),
            n_errors=len(self.model.lengths),
            level=settings.level,
            schedule=schedule,
        )


def support_at(log: ForecastLog, origins: Array, settings: PathSettings) -> Support:
    """Return the rules that the series had kept to by each of these origins, for its flattened path."""
    if not settings.keeps_support:
        return Support.unrestricted((len(origins), log.horizon * log.truth.shape[1]))
    n_seen = (origins - log.first).clip(0, len(log.truth))
    padded = np.pad(log.truth, [(2, 0), (0, 0)], constant_values=np.nan)
    latest = np.stack([padded[n_seen], padded[n_seen + 1]])
    return Support.of_series(padded, lambda each: each.cumsum(axis=0)[n_seen + 1], latest, np.arange(log.horizon) + 1)
