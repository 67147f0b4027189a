"""Everything that the fitting rows decide: each row's ellipsoid, up to the radius."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ....arguments import Array
from ....geometry.batch import EllipsoidBatch
from ....geometry.span import typical_sizes
from ....geometry.triangular import whiten
from ....inputs.quantiles import grid_deviation
from ....inputs.rows import RowInputs
from ....threads import blocks, in_threads, serial_blas
from ...bank import Outcomes
from ...coordinates import ResidualCoordinates, exact
from ...margins import Margins
from ...own_quantiles import blended, fit_blend
from ...partial import partial_distances
from ...shape import fit_shape
from . import local
from .exponents import EVENNESS_PRICE
from .features import FeatureEncoder
from .own_scale import OwnScale
from .ridge import RadialBasis

MAX_TAIL_ROWS = 4000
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
        n, table = len(inputs.predictions), self.encoder.check(inputs.table)
        shifts, scales = np.zeros((n, rank)), np.ones((n, rank))
        distortions = None if self.correlation is None else np.empty((n, rank, rank))

        def fill(rows: slice) -> None:
            features = self.encoder.transform(table.iloc[rows], inputs.predictions[rows])
            if self.basis is not None:
                expanded = self.basis.expand(features)
                shifts[rows] = 0 if self.center is None else self.center.predict(features, expanded)
                scales[rows] = 1 if self.scale is None else self.scale.predict(features, expanded)
            if self.own_scale is not None:
                scales[rows] = self.own_scale.predict(features)
            if self.correlation is not None and distortions is not None:
                distortions[rows] = self.correlation.predict(features)

        if self.basis or self.correlation or self.own_scale:
            in_threads(fill, blocks(n, 4096), 1 if self.own_scale else -1)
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
        if (inputs.scales is None) != (self.given_scales is None):
            had, verb = ("without", "Leave out") if self.given_scales is None else ("with", "Pass")
            raise ValueError(f"The regions were calibrated {had} scales, and must be used the same way. {verb} scales.")
        shifts, scales, distortions = np.zeros((1, len(self.center))), np.ones((1, len(self.center))), None
        with serial_blas():
            if inputs.scales is not None:
                scales = inputs.scales[:, self.coordinates.span.free] / self.given_scales
            elif self.adjustments is not None:
                shifts, scales, distortions = self.adjustments.predict(inputs, len(self.center))
        if self.quantile_scales is not None:
            widths = _relative_widths(inputs, self.coordinates, self.quantile_scales)
            shifts, scales = widths * shifts, widths * scales
        factors = self.factor if distortions is None else distortions
        for rows in blocks(len(factors), 4096) if distortions is not None else []:  # in place: there may be a million
            factors[rows] = self.factor @ factors[rows]
        shifts = shifts + scales * self.center
        units = self.coordinates.ellipsoids(inputs.predictions, shifts, scales, factors)
        if self.is_nonnegative is None:
            return units
        return replace(units, center=self.coordinates.floored(units.center, self.is_nonnegative))

    def scores(self, inputs: RowInputs, truth: Array) -> Array:
        """Return each row's distance in its own ellipsoid."""
        parts = blocks(len(truth), 65_536)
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


def fit_model(
    inputs: RowInputs, truth: Array, level: float, shape: str, scale: Any, horizon: int, rng: np.random.Generator
) -> RegionModel:
    """Fit to rows in random order, none of which may go on to set the radius."""
    with serial_blas():
        coordinates = ResidualCoordinates.fit(
            truth - inputs.predictions, np.maximum(np.abs(truth), np.abs(inputs.predictions))
        )
        residuals = coordinates.standardise(truth - inputs.predictions)
        adjustments, given, features = None, None, None
        verdicts: dict[str, tuple[float, bool]] = {}
        standardised, quantile_scales = residuals, None
        scales = np.ones(residuals.shape)
        if inputs.quantiles is not None and inputs.scales is None and scale is not None and residuals.size:
            typical = typical_sizes(np.nan_to_num(grid_deviation(inputs.quantiles)))[coordinates.span.free]
            widths = _relative_widths(inputs, coordinates, typical)
            before, after = (local.log_sizes(residuals, each, level) for each in (1.0, widths))
            size = local.gain(before, after, level, rng)[0]
            verdicts["quantiles"] = size, size < 1 or local.evens_out(before, after, widths)
            if verdicts["quantiles"][1]:
                quantile_scales, residuals, scales = typical, exact(residuals / widths), widths
        if inputs.scales is not None:
            given = np.median(inputs.scales[:, coordinates.span.free], axis=0)
            scales = inputs.scales[:, coordinates.span.free] / given
            residuals = exact(residuals / scales)
        elif scale is not None:
            adjustments = Adjustments(FeatureEncoder.fit(inputs.table, inputs.predictions))
            features = adjustments.encoder.transform(adjustments.encoder.check(inputs.table), inputs.predictions)
            if not features.size or not residuals.size or (isinstance(scale, str) and len(truth) < local.MIN_ROWS):
                features = None
            elif isinstance(scale, str):
                adjustments, residuals, held_out, found = _follow_input(adjustments, features, residuals, level, rng)
                scales, verdicts = scales * held_out, verdicts | found
            else:
                own, held_out = OwnScale.fit(scale, features, residuals)
                adjustments, residuals, features = replace(adjustments, own_scale=own), residuals / held_out, None
                scales = scales * held_out

        residuals = np.ascontiguousarray(residuals)
        quadric, candidates = fit_shape(residuals, level, shape, rng, 1 if coordinates.span.flat.any() else horizon)
        rank = coordinates.span.rank
        if adjustments and features is not None and 2 <= rank <= local.MAX_CORRELATED and len(truth) >= 40 * rank:
            white = whiten(quadric.factor, residuals - quadric.center)
            correlation, lengths = local.fit_correlation(features, white, level, rng)
            before = np.log(np.linalg.norm(white, axis=1) + 1e-6)
            verdicts["correlation"] = local.gain(before, np.log(lengths + 1e-6), level, rng)
            adjustments = replace(adjustments, correlation=correlation if verdicts["correlation"][1] else None)
    steps = pd.DataFrame(list(verdicts.values()), pd.Index(list(verdicts), name="step", dtype=object), ["size", "used"])
    model = RegionModel(
        coordinates,
        quadric.center,
        quadric.factor,
        adjustments,
        given,
        candidates,
        steps.astype({"size": float, "used": bool}),
        residuals[:MAX_TAIL_ROWS].copy(),
        quantile_scales=quantile_scales,
    )
    if inputs.quantiles is None:
        return model
    shifts = standardised - scales * (residuals - quadric.center)
    units = coordinates.ellipsoids(inputs.predictions, shifts, scales, quadric.factor)
    return replace(model, blend=fit_blend(Outcomes(model.plain_margins(units), truth), inputs.quantiles, len(truth)))


def _relative_widths(inputs: RowInputs, coordinates: ResidualCoordinates, typical: Array) -> Array:
    """Return the width (n, rank) of the model's own quantiles over the `typical` one; 1 where it gave none."""
    if inputs.quantiles is None:
        raise ValueError("The regions follow the model's own quantiles, which y_pred lacks. Pass them as before.")
    widths = grid_deviation(inputs.quantiles)[:, coordinates.span.free] / typical
    return exact(np.nan_to_num(widths, nan=1) + LEAST_WIDTH)


def _follow_input(
    adjustments: Adjustments, features: Array, residuals: Array, level: float, rng: np.random.Generator
) -> tuple[Adjustments, Array, Array | float, dict[str, tuple[float, bool]]]:
    """Try a centre, then scales. Return those that pay, the residuals that they leave, the scales, and verdicts."""
    basis, verdicts = RadialBasis.fit(features, rng), {}
    center, shifts, rough = local.fit_center(features, basis, residuals, level, rng)
    before, after = (local.log_sizes(each, rough, level) for each in (residuals, residuals - shifts))
    verdicts["center"] = local.gain(before, after, level, rng)
    if verdicts["center"][1]:
        adjustments, residuals = replace(adjustments, basis=basis, center=center), residuals - shifts

    scale, scales = local.fit_scale(features, basis, residuals, level, rng)
    before, after = (local.log_sizes(residuals, each, level) for each in (1.0, scales))
    size, is_smaller = local.gain(before, after, level, rng)
    verdicts["scale"] = size, is_smaller or (np.log(size) < EVENNESS_PRICE and local.evens_out(before, after, scales))
    if verdicts["scale"][1]:
        return replace(adjustments, basis=basis, scale=scale), residuals / scales, scales, verdicts
    return adjustments, residuals, 1.0, verdicts
