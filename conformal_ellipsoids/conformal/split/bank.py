"""The bank of a split calibration: the fitting rows make every choice, and the other rows give exact ranks."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...arguments import Array
from ...geometry.batch import EllipsoidBatch
from ...inputs.quantiles import joined
from ...inputs.rows import RowInputs
from ..bank import Bank, Outcomes
from ..margins import Margins
from ..models.rows.model import RegionModel
from ..support import Support, tally

KEPT_NUMBERS = 1_000_000  # of each group's errors; a random subset of exchangeable rows is exchangeable too


@dataclass(frozen=True, eq=False)
class RankedRows:
    """Rows that chose nothing, with their ellipsoids of radius 1. Group g's are rows edges[g]:edges[g + 1]."""

    truth: Array
    centers: Array
    half_widths: Array
    edges: Array
    curves: Array | None = None  # of their margins, if the model's own quantiles are in use

    @classmethod
    def of(cls, model: RegionModel, inputs: RowInputs, truth: Array, groups: list[Array], needed: int) -> RankedRows:
        kept = [rows[: max(KEPT_NUMBERS // truth.shape[1], 10 * needed)] for rows in groups]
        rows = np.concatenate(kept)
        inputs = inputs.take(rows)
        units = model.ellipsoids(inputs)
        edges = np.cumsum([0, *map(len, kept)])
        return cls(truth[rows], units.center, units.half_widths(), edges, model.curves(inputs, units))

    @classmethod
    def pooled(cls, parts: list[RankedRows]) -> RankedRows:
        truth = np.concatenate([part.truth for part in parts])
        centers = np.concatenate([part.centers for part in parts])
        half_widths = np.concatenate([part.half_widths for part in parts])
        curves = joined([part.curves for part in parts], [part.truth for part in parts])
        return cls(truth, centers, half_widths, np.array([0, len(truth)]), curves)


@dataclass(frozen=True, eq=False)
class SplitBank:
    model: RegionModel
    ranked: RankedRows
    tallies: Array  # (3, d): `tally`, summed over all calibration rows
    level: float
    assurance: float | None

    def margins(self, inputs: RowInputs, units: EllipsoidBatch) -> Margins:
        """Return the margins of new rows, from their ellipsoids of radius 1."""
        support = Support.of_counts(*self.tallies).broadcast_to(units.center.shape)
        return Margins(
            units.center, units.half_widths() * self.model.deviations, support, self.model.curves(inputs, units)
        )

    def bank(self) -> Bank:
        ranked = self.ranked
        deviations = self.model.deviations
        # A new row meets the rules that the others kept to. So must each of these, for its rank to be a new row's.
        n_known, n_negative, n_fractional = self.tallies
        _, is_negative, is_fractional = tally(ranked.truth)
        support = Support.of_counts(n_known, n_negative - is_negative, n_fractional - is_fractional)
        errors, half_widths = self.model.typical_errors()
        reference = Outcomes.of_errors(errors, half_widths * deviations)
        if ranked.curves is not None:
            reference = reference.with_own_curves()
        return Bank(
            held_out=Outcomes(
                Margins(ranked.centers, ranked.half_widths * deviations, support, ranked.curves), ranked.truth
            ),
            groups=np.repeat(np.arange(len(ranked.edges) - 1), np.diff(ranked.edges)),
            reference=reference,
            n_errors=len(errors),
            level=self.level,
            schedule=None,
            assurance=self.assurance,
        )
