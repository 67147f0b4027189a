"""Bands with exact ranks: the fitting rows give the tails, and the other rows the radius."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...arguments import Array
from ...geometry.bands import BandClaim
from ...geometry.batch import EllipsoidBatch
from ...inputs.rows import RowInputs
from ..models.rows.model import RegionModel
from ..partial import level_for_parts
from ..radius.rank import conformal_rank, ranked_score
from ..tails import Tails, trust_in

KEPT_NUMBERS = 1_000_000  # of each group's errors; a random subset of exchangeable rows is exchangeable too


@dataclass(frozen=True, eq=False)
class RankedErrors:
    """Truth less centre, and the spreads, of rows that chose nothing. Group g's are rows edges[g]:edges[g + 1]."""

    errors: Array
    spreads: Array
    edges: Array

    @classmethod
    def of(cls, model: RegionModel, inputs: RowInputs, truth: Array, groups: list[Array], needed: int) -> RankedErrors:
        kept = [rows[: max(KEPT_NUMBERS // truth.shape[1], 10 * needed)] for rows in groups]
        rows = np.concatenate(kept)
        units = model.ellipsoids(inputs.take(rows))
        return cls(truth[rows] - units.center, units.half_widths(), np.cumsum([0, *map(len, kept)]))

    @classmethod
    def pooled(cls, parts: list[RankedErrors]) -> RankedErrors:
        errors, spreads = (np.concatenate([getattr(part, name) for part in parts]) for name in ("errors", "spreads"))
        return cls(errors, spreads, np.array([0, len(errors)]))


@dataclass(frozen=True, eq=False)
class SplitBands:
    model: RegionModel
    ranked: RankedErrors
    assurance: float | None
    ellipsoids: EllipsoidBatch
    radii: Array  # of the ellipsoids
    codes: Array  # each row's group

    def offsets(self, claim: BandClaim, rows: Array) -> tuple[Array, Array]:
        typical, typical_spreads = self.model.typical_errors()
        tails = Tails.of(claim.of(typical) / claim.spreads_of(typical_spreads), claim, trust_in(len(typical)))
        errors = claim.of(self.ranked.errors) / claim.spreads_of(self.ranked.spreads)
        scores = tails.scores(errors, claim)
        level = level_for_parts(claim.level, errors) if claim.is_joint else claim.level
        radii = np.zeros((len(self.ranked.edges) - 1, scores.shape[1]))
        for group in np.unique(self.codes[rows]):
            own = scores[self.ranked.edges[group] : self.ranked.edges[group + 1]]
            radii[group] = [self._radius(each[~np.isnan(each)], claim.level, level) for each in own.T]
        spreads = self.ellipsoids.take(rows).half_widths() / self.radii[rows, None]
        return tails.offsets(radii[self.codes[rows]], claim.spreads_of(spreads), claim)

    def _radius(self, scores: Array, promised: float, raised: float) -> Array:
        """The level that allows for unknown values is an extra, which few scores may be unable to rank."""
        radius = ranked_score(scores, promised, self.assurance)
        if raised == promised:
            return radius
        return np.sort(scores)[min(conformal_rank(len(scores), raised, self.assurance), len(scores)) - 1]
