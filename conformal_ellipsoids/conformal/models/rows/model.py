"""Everything that the fitting rows decide: each row's ellipsoid, up to the radius. `fit` fits it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ....arguments import Array
from ....geometry.batch import EllipsoidBatch
from ....inputs.quantiles import grid_deviation
from ....inputs.rows import RowInputs
from ....threads import blocks, in_threads, serial_blas
from ...bank import Outcomes
from ...coordinates import ResidualCoordinates, exact
from ...margins import Margins
from ...own_quantiles import blended
from ...partial import partial_distances
from . import local
from .features import FeatureEncoder
from .own_scale import OwnScale
from .ridge import RadialBasis

BLOCK_ROWS = 4096  # at a time, since there may be a million
LEAST_WIDTH = 0.1  # of the typical one, so that quantiles which collapse leave a region some room
FAR_ERROR = 10.0  # in half widths; a glitch counts as no more


@dataclass(frozen=True, eq=False)
class Adjustments:
    """The models that make a region follow its row. Each is None where it did not pay."""

    encoder: FeatureEncoder
    basis: RadialBasis | None = None
    center: local.Center | None = None
    scale: local.Scale | None = None
    correlation: local.Correlation | None = None
    own_scale: OwnScale | None = None

    def predict(self, inputs: RowInputs, rank: int) -> tuple[Array, Array, Array | None]:
        """Return each row's shift, scales and distortion, in standardised coordinates."""
        n = len(inputs.predictions)
        table = self.encoder.check(inputs.table)
        shifts = np.zeros((n, rank))
        scales = np.ones((n, rank))
        distortions = None
        if self.correlation is not None:
            distortions = np.empty((n, rank, rank))

        def fill(rows: slice) -> None:
            features = self.encoder.transform(table.iloc[rows], inputs.predictions[rows])
            if self.basis is not None:
                expanded = self.basis.expand(features)
                if self.center is not None:
                    shifts[rows] = self.center.predict(features, expanded)
                if self.scale is not None:
                    scales[rows] = self.scale.predict(features, expanded)
            if self.own_scale is not None:
                scales[rows] = self.own_scale.predict(features)
            if self.correlation is not None and distortions is not None:
                distortions[rows] = self.correlation.predict(features)

        if self.basis or self.correlation or self.own_scale:
            n_jobs = 1 if self.own_scale else -1  # the user's model may not be safe in threads
            in_threads(fill, blocks(n, BLOCK_ROWS), n_jobs)
        return shifts, scales, distortions


@dataclass(frozen=True, eq=False)
class RegionModel:
    """Row i's ellipsoid is z = shift_i + scales_i × (center + factor distortion_i u), in standardised coordinates."""

    coordinates: ResidualCoordinates
    center: Array
    factor: Array
    adjustments: Adjustments | None
    given_scales: Array | None  # the typical scale of each free target, if the user supplies scales
    shape_selection: pd.DataFrame
    scale_selection: pd.DataFrame
    held_out: Array | None  # (n, rank): some fitting rows' z, by centres and scales that had not seen them
    is_nonnegative: Array | None = None  # (d,): the targets whose centre stays at or above 0
    quantile_scales: Array | None = None  # (rank,): the typical width of the model's own quantiles, if those pay
    blend: Array | None = None  # the weights that bring in the model's own quantiles

    def ellipsoids(self, inputs: RowInputs) -> EllipsoidBatch:
        """Return the ellipsoids of radius 1."""
        check_given_alike("scales", self.given_scales is not None, inputs.scales is not None)
        shifts = np.zeros((1, len(self.center)))
        scales = np.ones((1, len(self.center)))
        distortions = None
        with serial_blas():
            if inputs.scales is not None:
                scales = inputs.scales[:, self.coordinates.span.free] / self.given_scales
            elif self.adjustments is not None:
                shifts, scales, distortions = self.adjustments.predict(inputs, len(self.center))
        if self.quantile_scales is not None:
            widths = relative_widths(inputs, self.coordinates, self.quantile_scales)
            shifts = widths * shifts
            scales = widths * scales
        factors = self.factor
        if distortions is not None:
            factors = distortions
            for rows in blocks(len(factors), BLOCK_ROWS):
                factors[rows] = self.factor @ factors[rows]
        shifts = shifts + scales * self.center
        units = self.coordinates.ellipsoids(inputs.predictions, shifts, scales, factors)
        if self.is_nonnegative is None:
            return units
        return replace(units, center=self.coordinates.floored(units.center, self.is_nonnegative))

    def scores(self, inputs: RowInputs, truth: Array) -> Array:
        """Return each row's distance in its own ellipsoid."""
        parts = blocks(len(truth), 16 * BLOCK_ROWS)
        return np.concatenate([partial_distances(self.ellipsoids(inputs.take(rows)), truth[rows]) for rows in parts])

    def curves(self, inputs: RowInputs, units: EllipsoidBatch) -> Array | None:
        """Return the curves of these rows' margins, if the model's own quantiles are in use."""
        if self.blend is None:
            return None
        return blended(self.plain_margins(units), inputs.quantiles, self.blend).curves

    def plain_margins(self, units: EllipsoidBatch) -> Margins:
        """Return the margins of rows with these ellipsoids, with the fitting rows' quantiles and none of their own."""
        errors, half_widths = self.typical_errors()
        curves = Outcomes.of_errors(errors, half_widths * self.deviations).error_quantiles()
        return Margins.symmetric(units.center, units.half_widths() * self.deviations).with_curves(curves)

    def typical_errors(self) -> tuple[Array, Array]:
        """Return the fitting rows' errors (n, d) at a scale of 1, and the spreads (1, d) of that scale."""
        assert self.held_out is not None
        nothing = np.zeros((1, len(self.coordinates.span.flat)))
        unit = self.coordinates.ellipsoids(nothing, self.center[None], np.ones((1, len(self.center))), self.factor)
        errors = self.coordinates.span.embed_points(self.held_out * self.coordinates.units) - unit.center
        return errors, unit.half_widths()

    @cached_property
    def deviations(self) -> Array:
        """Each target's standard deviation (d,), in half widths, as a normal law with its mean error would have it."""
        errors, half_widths = self.typical_errors()
        sizes = np.abs(errors / half_widths).clip(max=FAR_ERROR).mean(axis=0)
        return np.sqrt(np.pi / 2) * sizes.clip(min=1 / FAR_ERROR**3)


def check_given_alike(name: str, in_calibration: bool, now: bool) -> None:
    """Refuse an argument that calibration had and this call lacks, or the reverse."""
    if in_calibration and not now:
        raise ValueError(f"The regions were calibrated with {name}, and must be used the same way. Pass {name}.")
    if now and not in_calibration:
        raise ValueError(
            f"The regions were calibrated without {name}, and must be used the same way. Leave out {name}."
        )


def relative_widths(inputs: RowInputs, coordinates: ResidualCoordinates, typical: Array) -> Array:
    """Return the width (n, rank) of the model's own quantiles over the `typical` one; 1 where it gave none."""
    if inputs.quantiles is None:
        raise ValueError("The regions follow the model's own quantiles, which y_pred lacks. Pass them as before.")
    widths = grid_deviation(inputs.quantiles)[:, coordinates.span.free] / typical
    return exact(np.nan_to_num(widths, nan=1) + LEAST_WIDTH)
