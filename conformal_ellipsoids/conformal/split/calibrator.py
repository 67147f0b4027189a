"""Joint regions from saved predictions."""

from __future__ import annotations

from typing import Any, Literal, Self

import pandas as pd
from sklearn.base import BaseEstimator

from ...arguments import Array, Seed, generator
from ...geometry.regions import Regions
from ...inputs.aliases import FocusSpec, Missing, Outcomes, Prediction, Shape, Table
from ...inputs.layout import Focus
from ...inputs.rows import read_calibration_rows, targets_of
from ..fitted import Fitted
from .calibration import SplitCalibration, SplitSettings, calibrate


class EllipsoidCalibrator(Fitted[SplitCalibration], BaseEstimator):
    """Turn predictions of several targets into ellipsoids that hold all of them together.

    If the calibration rows and a new row are exchangeable, its region holds its truth with probability at least
    `confidence_level`, whatever the model and the distribution. For a time series use `OnlineCalibrator`.

    Args:
        confidence_level: The promised rate, and the one for which the shape is made small.
        shape: "auto" blends dual removal with robust and shrunk covariances by cross-validated size.
            "dual_removal" is the solver's ellipsoid as it is, and "covariance" the sample covariance's.
        scale: "auto" lets each row's scales, centre and correlations follow its prediction and features, where that
            pays. None gives one ellipsoid for all rows. A scikit-learn regressor is cloned for each target and
            fitted to its absolute residuals, from the predictions and features as standardised numbers.
        support: "auto" lets bands, quantiles and scenarios keep to what each series has shown: whole numbers and no
            negative values. None turns that off.
        focus: Calibrate only for what is named here, which is tighter than a shadow or an `interval` of the whole
            region: a list of targets, or a mapping from new names to weights, such as {"total": 1}.
        assurance: Make the coverage reach the level with this probability over the draw of the calibration rows,
            and not only on average.
        missing: "raise", or "drop" to accept NaN in the truth. A row then counts by its known targets, if at least
            half are. The promise is then for a new row with gaps like theirs: its known targets lie in the region's
            shadow. Whole rows hold at about the level too, if the gaps do not depend on the errors.
        random_state: A seed for the split and the fits.

    Examples:
        >>> import numpy as np
        >>> rng = np.random.default_rng(0)
        >>> y_true, y_pred = rng.normal(size=(500, 3)), np.zeros((500, 3))
        >>> calibrator = EllipsoidCalibrator(0.9, random_state=0).conformalize(y_true, y_pred)
        >>> calibrator.predict_region(np.zeros((2, 3))).contains([[0, 1, 0], [4, 0, 0]])
        array([ True, False])
    """

    def __init__(
        self,
        confidence_level: float = 0.9,
        *,
        shape: Shape = "auto",
        scale: Literal["auto"] | BaseEstimator | None = "auto",
        support: Literal["auto"] | None = "auto",
        focus: FocusSpec | None = None,
        assurance: float | None = None,
        missing: Missing = "raise",
        random_state: Seed = None,
    ) -> None:
        self.confidence_level = confidence_level
        self.shape = shape
        self.scale = scale
        self.support = support
        self.focus = focus
        self.assurance = assurance
        self.missing = missing
        self.random_state = random_state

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

    def conformalize(
        self,
        y_true: Outcomes,
        y_pred: Prediction,
        X: Table | None = None,
        *,
        scales: Table | None = None,
        groups: Table | None = None,
    ) -> Self:
        """Calibrate on rows that the model was not trained on. A second call starts afresh.

        Args:
            y_true: Shape (n, d), or (n, horizon, k) for exchangeable paths.
            y_pred: The same shape. Frames are matched to `y_true` by row and column label, arrays by position.
                The model's own quantiles go in as a mapping from level to such values, or in columns such as
                `price_q0.1` and `price-lo-80`. With no point prediction, their median is the prediction.
            X: Features, a row each. They may hold NaN, text, categories and dates.
            scales: Positive scales that you already have, (n,) or shaped like `y_true`. They replace learned ones.
            groups: A label a row. Each group gets a radius of its own, and so its own coverage.
        """
        settings = SplitSettings.of(self)
        targets = targets_of(y_true, y_pred)
        rows = read_calibration_rows(
            y_true, y_pred, X, scales, groups, targets, Focus.of(self.focus, targets), self.missing
        )
        self._state = calibrate(rows, settings, generator(self.random_state))
        return self

    def predict_region(
        self,
        y_pred: Prediction,
        X: Table | None = None,
        *,
        scales: Table | None = None,
        groups: Table | None = None,
        confidence_level: float | None = None,
    ) -> Regions:
        """Return a region for each row of `y_pred`. Pass quantiles, `X`, `scales` and `groups` as in calibration.

        Any `confidence_level` may be asked for, and the regions of a higher level contain those of a lower.
        """
        return self._fitted.regions(y_pred, X, scales, groups, confidence_level)


def row_residuals(calibrator: EllipsoidCalibrator) -> Array:
    """Return a sample of the calibration residuals, for rival methods to calibrate on."""
    return calibrator._fitted.residuals


def needed_columns(calibrator: EllipsoidCalibrator) -> tuple[pd.Index, list[str]]:
    """Return the targets and the features that the calibration needs."""
    fitted = calibrator._fitted
    return fitted.targets.labels, [] if fitted.model.adjustments is None else fitted.model.adjustments.encoder.columns
