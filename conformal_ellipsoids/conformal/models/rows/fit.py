"""Fit a `RegionModel` in steps. Each hands on its held-out residuals, and is kept only if it pays."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ....arguments import Array
from ....geometry.span import typical_sizes
from ....geometry.triangular import whiten
from ....inputs.quantiles import grid_deviation
from ....inputs.rows import RowInputs
from ....solver.quadric import Quadric
from ....threads import serial_blas
from ...bank import Outcomes
from ...coordinates import ResidualCoordinates, exact
from ...own_quantiles import fit_blend
from ...shape import fit_shape
from . import local
from .exponents import EVENNESS_PRICE
from .features import FeatureEncoder
from .model import Adjustments, RegionModel, relative_widths
from .own_scale import OwnScale
from .ridge import RadialBasis

MAX_TAIL_ROWS = 4000  # that are kept to tell the errors' skew
CORRELATION_ROWS = 40  # a target, before correlations may follow the input


def fit_model(
    inputs: RowInputs, truth: Array, level: float, shape: str, scale: Any, horizon: int, rng: np.random.Generator
) -> RegionModel:
    """Fit to rows in random order, none of which may go on to set the radius."""
    with serial_blas():
        errors = truth - inputs.predictions
        coordinates = ResidualCoordinates.fit(errors, np.maximum(np.abs(truth), np.abs(inputs.predictions)))
        standardised = coordinates.standardise(errors)
        steps = _Steps(inputs, coordinates, level, rng, standardised, np.ones(standardised.shape))
        if inputs.scales is not None:
            steps.use_given_scales(inputs.scales)
        elif scale is not None:
            steps.try_own_quantiles()
            steps.follow_input(scale)
        residuals = np.ascontiguousarray(steps.residuals)
        if coordinates.span.flat.any():
            horizon = 1  # the columns are no longer whole steps
        quadric, candidates = fit_shape(residuals, level, shape, rng, horizon)
        steps.try_correlation(quadric)

    model = RegionModel(
        coordinates=coordinates,
        center=quadric.center,
        factor=quadric.factor,
        adjustments=steps.adjustments,
        given_scales=steps.given_scales,
        shape_selection=candidates,
        scale_selection=steps.table(),
        held_out=residuals[:MAX_TAIL_ROWS].copy(),
        quantile_scales=steps.quantile_scales,
    )
    if inputs.quantiles is None:
        return model
    shifts = standardised - steps.scales * (residuals - quadric.center)
    ellipsoids = coordinates.ellipsoids(inputs.predictions, shifts, steps.scales, quadric.factor)
    held_out = Outcomes(model.plain_margins(ellipsoids), truth)
    with serial_blas():
        return replace(model, blend=fit_blend(held_out, inputs.quantiles, len(truth)))


@dataclass
class _Steps:
    """A fit under way: what the steps so far have learned, and the residuals (n, rank) that they leave."""

    inputs: RowInputs
    coordinates: ResidualCoordinates
    level: float
    rng: np.random.Generator
    residuals: Array
    scales: Array  # by which the residuals have been divided
    given_scales: Array | None = None
    quantile_scales: Array | None = None
    adjustments: Adjustments | None = None
    features: Array | None = None  # once our own models follow them
    verdicts: dict[str, tuple[float, bool]] = field(default_factory=dict)  # the size after a step, and if it is used

    def use_given_scales(self, scales: Array) -> None:
        scales = scales[:, self.coordinates.span.free]
        self.given_scales = np.median(scales, axis=0)
        self._divide(scales / self.given_scales)
        self.residuals = exact(self.residuals)

    def try_own_quantiles(self) -> None:
        """Divide by the width of the model's own quantiles."""
        if self.inputs.quantiles is None or not self.residuals.size:
            return
        typical = typical_sizes(np.nan_to_num(grid_deviation(self.inputs.quantiles)))[self.coordinates.span.free]
        widths = relative_widths(self.inputs, self.coordinates, typical)
        before, after = self._log_sizes_with(widths)
        size, _ = local.gain(before, after, self.level, self.rng)
        if self._judged("quantiles", size, size < 1 or local.evens_out(before, after, widths)):
            self.quantile_scales = typical
            self._divide(widths)
            self.residuals = exact(self.residuals)

    def follow_input(self, scale: Any) -> None:
        """Learn from the predictions and features: by our own models for "auto", or else by the user's regressor."""
        encoder = FeatureEncoder.fit(self.inputs.table, self.inputs.predictions)
        features = encoder.transform(encoder.check(self.inputs.table), self.inputs.predictions)
        self.adjustments = Adjustments(encoder)
        if not features.size or not self.residuals.size:
            return
        if not isinstance(scale, str):
            own_scale, held_out = OwnScale.fit(scale, features, self.residuals)
            self._adjust(own_scale=own_scale)
            self._divide(held_out)
        elif len(features) >= local.MIN_ROWS:
            self.features = features
            basis = RadialBasis.fit(features, self.rng)
            self._try_center(features, basis)
            self._try_scale(features, basis)

    def try_correlation(self, shape: Quadric) -> None:
        n, rank = self.residuals.shape
        if self.features is None or not 2 <= rank <= local.MAX_CORRELATED or n < CORRELATION_ROWS * rank:
            return
        white = whiten(shape.factor, self.residuals - shape.center)
        correlation, lengths = local.fit_correlation(self.features, white, self.level, self.rng)
        before = np.log(np.linalg.norm(white, axis=1) + 1e-6)
        after = np.log(lengths + 1e-6)
        if self._judged("correlation", *local.gain(before, after, self.level, self.rng)):
            self._adjust(correlation=correlation)

    def table(self) -> pd.DataFrame:
        """Return the verdicts, as `scale_selection_` shows them."""
        names = pd.Index(list(self.verdicts), name="step", dtype=object)
        table = pd.DataFrame(list(self.verdicts.values()), names, ["size", "used"])
        return table.astype({"size": float, "used": bool})

    def _try_center(self, features: Array, basis: RadialBasis) -> None:
        center, shifts, rough_scales = local.fit_center(features, basis, self.residuals, self.level, self.rng)
        before = local.log_sizes(self.residuals, rough_scales, self.level)
        after = local.log_sizes(self.residuals - shifts, rough_scales, self.level)
        if self._judged("center", *local.gain(before, after, self.level, self.rng)):
            self._adjust(basis=basis, center=center)
            self.residuals = self.residuals - shifts

    def _try_scale(self, features: Array, basis: RadialBasis) -> None:
        scale, scales = local.fit_scale(features, basis, self.residuals, self.level, self.rng)
        before, after = self._log_sizes_with(scales)
        size, is_smaller = local.gain(before, after, self.level, self.rng)
        is_fairer = np.log(size) < EVENNESS_PRICE and local.evens_out(before, after, scales)
        if self._judged("scale", size, is_smaller or is_fairer):
            self._adjust(basis=basis, scale=scale)
            self._divide(scales)

    def _log_sizes_with(self, scales: Array) -> tuple[Array, Array]:
        """Return the log size that holds each row, without these scales and with them."""
        return local.log_sizes(self.residuals, 1.0, self.level), local.log_sizes(self.residuals, scales, self.level)

    def _judged(self, step: str, size: float, is_used: bool) -> bool:
        self.verdicts[step] = size, is_used
        return is_used

    def _adjust(self, **models: Any) -> None:
        assert self.adjustments is not None
        self.adjustments = replace(self.adjustments, **models)

    def _divide(self, scales: Array) -> None:
        self.residuals = self.residuals / scales
        self.scales = self.scales * scales
