"""The fitted attributes of a split calibration."""

from __future__ import annotations

from typing import Any

import pandas as pd

from ...arguments import Array
from ..fitted import Fitted
from .calibration import SplitCalibration


class Calibrated(Fitted[SplitCalibration]):
    """What `EllipsoidCalibrator` and `EllipsoidRegressor` show of their calibration."""

    @property
    def conformity_scores_(self) -> Array:
        """The scores that set the radius: held-out rows' distances in their own ellipsoids."""
        return self._fitted.scores.copy()

    @property
    def radius_(self) -> Any:
        """The score of the conformal rank. With groups, a Series with one for each."""
        fitted = self._fitted
        radii = [fitted.radius(fitted.level, group) for group in range(len(fitted.edges) - 1)]
        return radii[0] if fitted.groups is None else pd.Series(radii, fitted.groups, name="radius")

    @property
    def n_rows_(self) -> int:
        """The number of calibration rows that counted."""
        return self._fitted.n_rows

    @property
    def rank_(self) -> int:
        """The dimension of the residuals' span."""
        return self._fitted.model.coordinates.span.rank

    @property
    def shape_selection_(self) -> pd.DataFrame:
        """A row for each estimate of the shape: its best shrinkage, its cross-validated `size` relative to the
        sample covariance's, and its `weight` in the blend."""
        return self._fitted.model.shape_selection.copy()

    @property
    def scale_selection_(self) -> pd.DataFrame:
        """A row for each step that `scale="auto"` tried: the held-out `size` after it, relative to the size before,
        and whether it is `used`."""
        return self._fitted.model.scale_selection.copy()


def row_residuals(calibrated: Calibrated) -> Array:
    """Return a sample of the calibration residuals, for rival methods to calibrate on."""
    return calibrated._fitted.residuals


def needed_columns(calibrator: Calibrated) -> tuple[pd.Index, list[str]]:
    """Return the targets and the features that the calibration needs."""
    fitted = calibrator._fitted
    return fitted.targets.labels, [] if fitted.model.adjustments is None else fitted.model.adjustments.encoder.columns
