"""The bank of an online calibration: its past regions as they were issued, topped up with simulated paths."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...arguments import Array
from ...inputs.forecast_log import ForecastLog
from ...inputs.layout import Focus
from ...inputs.quantiles import LEVELS
from ..bank import NO_GROUP, Bank, Outcomes, focused
from ..margins import Margins
from ..models.paths.model import PathModel
from ..own_quantiles import blended, fit_blend, patience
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
    curves: Array | None = None  # (n, d, knots), once the model's own quantiles are in use

    def between(self, start: int, stop: int | None = None) -> IssuedLog:
        kept = slice(self.origins.searchsorted(start), None if stop is None else self.origins.searchsorted(stop))
        curves = None if self.curves is None else self.curves[kept]
        return IssuedLog(self.origins[kept], self.centers[kept], self.spreads[kept], self.steered_from, curves)

    def extended(self, origins: Array, margins: Margins) -> IssuedLog:
        """Return the log with these regions, which replace any from the same origins or later."""
        earlier = self.between(-(2**62), int(origins[0]))
        kept = replace(Margins.symmetric(earlier.centers, earlier.spreads), curves=earlier.curves)
        both = Margins.concatenate([kept, margins])
        return IssuedLog(np.r_[earlier.origins, origins], both.center, both.spreads, self.steered_from, both.curves)


@dataclass(frozen=True, eq=False)
class OnlineBank:
    """Serves the regions that one model issued. `issued` ends with the last of them."""

    model: PathModel
    fitted_at: int
    settings: PathSettings
    focus: Focus | None
    log: ForecastLog
    issued: IssuedLog
    blend: Array | None = None  # the weights of the model's own quantiles in the latest regions

    def margins(self, start: int, stop: int | None = None) -> Margins:
        """Return the margins of the regions whose origins lie from one tick up to another."""
        issued = self.issued.between(start, stop)
        support = support_at(self.log, issued.origins, self.settings)
        if self.focus is not None:
            support = support.of_sums(self.focus.weights)
        return Margins(issued.centers, issued.spreads, support, issued.curves)

    def fit_blend(self) -> Array | None:
        """Return the weights of the model's own quantiles, from the paths that had ended when the model was fitted."""
        if self.log.quantiles is None:
            return None
        ended = (self.log.first, self.fitted_at - self.log.horizon + 1)
        origins = self.issued.between(*ended).origins
        held_out = Outcomes(
            self.margins(*ended).with_curves(self.model.error_quantiles(self.focus)), self._truth(origins)
        )
        n_independent = len(origins) / self._overlap
        return fit_blend(held_out, self._own_quantiles(origins), n_independent)

    def blending(self, start: int, blend: Array | None) -> OnlineBank:
        """Return the bank whose regions from this origin on draw on the model's own quantiles."""
        if blend is None:
            return self
        origins = self.issued.between(start).origins
        margins = self.margins(start).with_curves(self.model.error_quantiles(self.focus))
        issued = self.issued.extended(origins, blended(margins, self._own_quantiles(origins), blend))
        return replace(self, issued=issued, blend=blend)

    def bank(self) -> Bank:
        settings = self.settings
        horizon = self.log.horizon
        known_by = int(self.issued.origins[-1]) if settings.adaptive else self.fitted_at
        ended = (self.log.first, known_by - horizon + 1)
        origins = self.issued.between(*ended).origins
        schedule = Schedule(
            issued_at=np.where(origins < self.issued.steered_from, HINDCAST, origins),
            known_at=origins + horizon,
            fitted_at=self.fitted_at,
            overlap=self._overlap,
            memory=memory(settings.level),
            patience=patience(self.blend),
        )
        reference = Outcomes.of_errors(*self.model.simulated_errors(self.focus))
        if self.issued.curves is not None:
            reference = reference.with_own_curves()
        return Bank(
            held_out=Outcomes(self.margins(*ended), self._truth(origins)),
            groups=np.full(len(origins), NO_GROUP),
            reference=reference,
            n_errors=len(self.model.lengths),
            level=settings.level,
            schedule=schedule,
        )

    @property
    def _overlap(self) -> int:
        return self.settings.overlap(self.log.horizon)

    def _truth(self, origins: Array) -> Array:
        truth = self.log.paths(origins).reshape(len(origins), self.log.horizon * self.log.truth.shape[1])
        return focused(truth, self.focus)

    def _own_quantiles(self, origins: Array) -> Array | None:
        if self.log.quantiles is None:
            return None
        own = self.log.quantiles[self.log.origins.searchsorted(origins)]
        own = own.reshape(len(own), own.shape[1] * own.shape[2], len(LEVELS))
        return self.focus.quantiles(own) if self.focus else own


def support_at(log: ForecastLog, origins: Array, settings: PathSettings) -> Support:
    """Return the rules that the series had kept to by each of these origins, for its flattened path."""
    if not settings.keeps_support:
        return Support.unrestricted((len(origins), log.horizon * log.truth.shape[1]))
    n_seen = (origins - log.first).clip(0, len(log.truth))
    padded = np.pad(log.truth, [(2, 0), (0, 0)], constant_values=np.nan)
    latest = np.stack([padded[n_seen], padded[n_seen + 1]])
    return Support.of_series(padded, lambda each: each.cumsum(axis=0)[n_seen + 1], latest, np.arange(log.horizon) + 1)
