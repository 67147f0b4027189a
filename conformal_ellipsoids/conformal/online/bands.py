"""Bands for forecasts. Any claim is calibrated on request, by replaying its scores over the regions issued so far."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...arguments import Array
from ...geometry.bands import BandClaim
from ...inputs.forecast_log import ForecastLog
from ...inputs.layout import Focus
from ...threads import serial_blas
from ..models.paths.model import PathModel
from ..partial import level_for_parts
from ..path_settings import PathSettings
from ..radius.tracker import memory, own_weight, replayed_radii, steering_step
from ..tails import TAIL, Tails, trust_in

STEERING = 0.5  # of the ellipsoid's: a band's scores spread wider, so each step moves it further
LONGEST_TAIL = 30  # in spreads; an error beyond it tells of a scale that a still spell shrank, and not of a tail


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
class ModelBands:
    """The bands of the regions that one model issued. `issued` ends with the last of them."""

    model: PathModel
    fitted_at: int
    settings: PathSettings
    focus: Focus | None
    log: ForecastLog
    issued: IssuedLog

    def offsets(self, claim: BandClaim, origins: Array) -> tuple[Array, Array]:
        settings, horizon = self.settings, self.log.horizon
        issued = self.issued.between(self.log.first, int(origins.max()) + 1)
        overlap = -(-horizon // settings.stride)
        n_fitted = int(issued.origins.searchsorted(self.fitted_at - horizon, side="right"))
        known_by = issued.origins.searchsorted(issued.origins - horizon, side="right")
        if not settings.adaptive:
            known_by = known_by.clip(max=n_fitted)
        ended = slice(max(n_fitted, known_by[-1]))
        truth = self.log.paths(issued.origins[ended]).reshape(ended.stop, -1)
        truth = self.focus.apply(truth) if self.focus else truth

        modelled, typical = self.model.simulated_errors(self.focus)
        typical = claim.spreads_of(typical)
        modelled = claim.of(modelled) / typical
        spreads = claim.spreads_of(issued.spreads)
        errors = claim.of(truth - issued.centers[ended]) / spreads[ended]

        tails = Tails.of(modelled, claim, trust_in(len(self.model.lengths)))
        simulated = np.sort(np.arcsinh(tails.scores(modelled, claim)).T, axis=1)
        seen = errors[:n_fitted][~np.isnan(errors[:n_fitted]).any(axis=1)]
        if len(seen):
            own = Tails.of(seen.clip(-LONGEST_TAIL, LONGEST_TAIL), claim, trust_in(len(seen) / overlap**0.5))
            tails = tails.toward(own, own_weight(len(seen), 1 - TAIL / 2, overlap))
        asked = issued.origins.searchsorted(origins)
        fitted = errors[:n_fitted] if claim.is_joint else errors[:0]
        radii = replayed_radii(
            np.ascontiguousarray(np.arcsinh(tails.scores(errors, claim)).T),
            known_by,
            int(issued.origins.searchsorted(issued.steered_from)) if settings.adaptive else len(known_by),
            int(asked.min()),
            np.ascontiguousarray(simulated),
            (level_for_parts(settings.level, fitted), level_for_parts(claim.level, fitted)),
            overlap,
            STEERING * steering_step(settings.level, overlap),
            memory(settings.level),
        )
        return tails.offsets(np.sinh(radii[asked - asked.min()].clip(-200, 200)), spreads[asked], claim)


@dataclass(frozen=True, eq=False)
class OnlineBands:
    """Row i is the region at origins[i], from the model which[i]."""

    models: tuple[ModelBands, ...]
    which: Array
    origins: Array

    def offsets(self, claim: BandClaim, rows: Array) -> tuple[Array, Array]:
        below, above = np.empty((2, len(rows), len(claim.groups)))
        with serial_blas():
            for number in np.unique(self.which[rows]):
                own = self.which[rows] == number
                below[own], above[own] = self.models[number].offsets(claim, self.origins[rows[own]])
        return below, above
