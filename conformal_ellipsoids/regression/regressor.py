"""Joint regions around any multi-target regressor."""

from __future__ import annotations

from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from scipy.sparse import issparse
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import KFold
from sklearn.pipeline import Pipeline
from sklearn.utils import Tags, get_tags, indexable

from ..arguments import Array, Seed, check_count, counted, generator
from ..conformal.fitted import warn_if_memorised
from ..conformal.radius.rank import MIN_SHAPE_ROWS, scores_needed
from ..conformal.split.calibration import (
    LearnedModel,
    SplitCalibration,
    SplitSettings,
    calibrate,
    cross_calibrate,
    learn,
)
from ..conformal.split.calibrator import EllipsoidCalibrator
from ..geometry.regions import Regions
from ..inputs.aliases import FocusSpec, Missing, RegressionModel, Shape, Table
from ..inputs.frames import check_finite, has_index
from ..inputs.labels import Targets, match_labels
from ..inputs.layout import Focus
from ..inputs.predictions import Predictions
from ..inputs.rows import Rows, read_calibration_rows, targets_of
from ..wrapping import FromCalibrator, Wrapper, calibrator_of
from .models import labelled_as, out_of_fold, predict, row_count, sorted_median, take_rows, train

# Calibration rows count as seen in training if the share that repeat a training row is this far above chance.
REPEAT_DEVIATIONS = 6  # standard errors, so that chance all but never refuses new rows
REPEAT_SHARE = 0.05  # and this share of the rows, for the few true duplicates that data have


class EllipsoidRegressor(Wrapper[SplitCalibration], MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Wrap a regressor, and get joint prediction regions and prediction intervals for its targets.

    If rows are exchangeable, a new row's region holds all its targets simultaneously with probability at least
    `confidence_level`. `EllipsoidCalibrator` gives the promise in full, the fitted attributes and the options not
    listed here. Features reach the model exactly as they are passed.

    Args:
        estimator: An object with `predict`, a list of them with one a target, or a function of X. Arrays that it
            returns are matched to the targets by position, and frames by column label. For a model's own quantiles,
            pass a mapping from level to any of those, or one that returns a mapping from level to values.
        prefit: Whether it is already trained. If not, `fit` trains a clone.
        cv: With `prefit=False`, the number of folds whose held-out residuals teach the scale, shape and radius.
        support: "auto" lets bands, quantiles and scenarios keep to what each series has shown: whole numbers and no
            negative values. None turns that off.

    Examples:
        >>> from sklearn.datasets import make_regression
        >>> from sklearn.linear_model import Ridge
        >>> X, y = make_regression(600, 5, n_targets=3, noise=10, random_state=0)
        >>> regressor = EllipsoidRegressor(Ridge(), prefit=False, random_state=0)
        >>> regressor.fit(X[:300], y[:300]).conformalize(X[300:500], y[300:500]).predict_region(X[500:])
        Regions(n=100, targets=3, confidence_level=0.9)
    """

    _calibrator_class = EllipsoidCalibrator

    conformity_scores_ = FromCalibrator[Array]()
    radius_ = FromCalibrator[Any]()
    n_rows_ = FromCalibrator[int]()
    rank_ = FromCalibrator[int]()
    shape_selection_ = FromCalibrator[pd.DataFrame]()
    scale_selection_ = FromCalibrator[pd.DataFrame]()

    def __init__(
        self,
        estimator: RegressionModel,
        confidence_level: float = 0.9,
        *,
        prefit: bool = True,
        cv: int = 5,
        shape: Shape = "auto",
        scale: Literal["auto"] | BaseEstimator | None = "auto",
        support: Literal["auto"] | None = "auto",
        focus: FocusSpec | None = None,
        assurance: float | None = None,
        missing: Missing = "raise",
        random_state: Seed = None,
    ) -> None:
        self.estimator = estimator
        self.confidence_level = confidence_level
        self.prefit = prefit
        self.cv = cv
        self.shape = shape
        self.scale = scale
        self.support = support
        self.focus = focus
        self.assurance = assurance
        self.missing = missing
        self.random_state = random_state

    def fit(self, X: Table, y: Table, *, scales: Table | None = None) -> Self:
        """Train a clone of the estimator, and calibrate on its out-of-fold residuals. This needs `prefit=False`.

        The regions are then cross-conformal: they hold at about the level, or above, if dropping a fold barely changes
        the model or only makes it worse. For the exact guarantee, call `conformalize` on other rows, which all go to
        the radius.
        """
        if self.prefit:
            raise ValueError(
                "With prefit=True the estimator is already trained. Call conformalize, or pass prefit=False."
            )
        X, y = _as_training_data(X, y)
        settings = SplitSettings.of(self._new_calibrator())
        rng = generator(self.random_state)
        targets = Targets.of(y, "y")
        n_folds = check_count(self.cv, "cv", minimum=2)
        y = _in_order_of(X, y)
        truth = targets.align(y, "y")
        known = _training_rows(X, truth, self.missing, max(MIN_SHAPE_ROWS, n_folds))

        seed = rng.integers(np.iinfo(np.int32).max)
        folds = list(KFold(n_folds, shuffle=True, random_state=seed).split(known))
        held_out = out_of_fold(self.estimator, X, y, targets, [(known[rest], known[fold]) for rest, fold in folds])
        rows = self._rows(X, _without_partial_rows(y, truth, targets), held_out, scales, None, targets)
        warn_if_memorised(truth[known], Predictions.of(held_out).point[known])
        learned = learn(rows, np.arange(len(known)), settings, rng)
        state = _cross_calibrated(rows, folds, settings, rng)

        if len(known) < len(truth):
            X = take_rows(X, known)
            y = take_rows(y, known)
        self.estimator_ = train(self.estimator, X, y, targets)
        self._learned = LearnedModel(targets, rows.layout.focus, learned)
        self._trained_on = _row_hashes(truth)
        self.__dict__.pop("_calibrator", None)
        if state is not None:
            self._hold(state)
        return self

    def conformalize(self, X: Table, y: Table, *, scales: Table | None = None, groups: Table | None = None) -> Self:
        """Calibrate on rows that the model was not trained on; see `EllipsoidCalibrator.conformalize`."""
        settings = SplitSettings.of(self._new_calibrator())
        y = _in_order_of(X, y)
        predictions = labelled_as(y, predict(self._model(), X))
        if self.prefit:
            rows = self._rows(X, y, predictions, scales, groups, targets_of(y, predictions))
            learned = None
        else:
            targets, focus, learned = self._learned
            rows = read_calibration_rows(y, predictions, X, scales, groups, targets, focus, self.missing)
            if hasattr(self, "_trained_on"):  # a saved file does not keep them
                _check_unseen(_row_hashes(targets.align(y, "y")), self._trained_on)
        self._hold(calibrate(rows, settings, generator(self.random_state), learned))
        return self

    def predict(self, X: Table) -> Any:
        """Return the model's own point predictions: the median, if it gives only quantiles."""
        targets = self._fitted.targets if hasattr(self, "_calibrator") else None
        predicted = Predictions.of(predict(self._model(), X), targets)
        if predicted.is_median:
            return sorted_median(predicted)
        return predicted.point

    def predict_region(
        self,
        X: Table,
        *,
        scales: Table | None = None,
        groups: Table | None = None,
        confidence_level: float | None = None,
    ) -> Regions:
        """Return a region for each row of `X`. Any `confidence_level` may be asked for, and the regions nest."""
        return calibrator_of(self).predict_region(
            predict(self._model(), X), X, scales=scales, groups=groups, confidence_level=confidence_level
        )

    @property
    def n_features_in_(self) -> int:
        return self._model().n_features_in_

    @property
    def feature_names_in_(self) -> Array:
        return self._model().feature_names_in_

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_calibrator") or hasattr(self, "estimator_")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        if hasattr(self.estimator, "__sklearn_tags__"):
            tags.input_tags = get_tags(self.estimator).input_tags
        return tags

    def _resume(self) -> None:
        """Take up the model again after loading."""
        if not self.prefit:
            self.estimator_ = self.estimator

    def _rows(self, X: Any, y: Any, predictions: Any, scales: Any, groups: Any, targets: Targets) -> Rows:
        focus = Focus.of(self.focus, targets)
        return read_calibration_rows(y, predictions, X, scales, groups, targets, focus, self.missing)

    def _model(self) -> Any:
        if self.prefit:
            return self.estimator
        if not hasattr(self, "estimator_"):
            raise NotFittedError("With prefit=False, call fit on training rows first.")
        return self.estimator_


def coverage_score(estimator: EllipsoidRegressor | Pipeline, X: Table, y: Table) -> float:
    """Return the share of rows whose region holds all their targets. Pass it as `scoring` to cross-validate coverage.

    `estimator` is an `EllipsoidRegressor`, or a pipeline that ends with one.

    Examples:
        >>> from sklearn.datasets import make_regression
        >>> from sklearn.linear_model import Ridge
        >>> from sklearn.model_selection import cross_val_score
        >>> X, y = make_regression(400, 5, n_targets=2, noise=10, random_state=0)
        >>> regressor = EllipsoidRegressor(Ridge(), prefit=False, scale=None, random_state=0)
        >>> print(cross_val_score(regressor, X, y, scoring=coverage_score).mean().round(1))
        0.9
    """
    while isinstance(estimator, Pipeline):
        if len(estimator) > 1:
            X = estimator[:-1].transform(X)
        estimator = estimator[-1]
    return float(estimator.predict_region(X).contains(y).mean())


def _as_training_data(X: Any, y: Any) -> tuple[Any, Any]:
    """Return X and y in forms whose rows can be picked. Any that already are so stay as they were passed."""
    if y is None:
        raise ValueError("fit requires y to be passed, but the target y is None. Pass the targets.")
    if issparse(X) or not hasattr(X, "__len__") or not hasattr(y, "__len__"):
        X, y = indexable(X, y)
    return X, y


def _training_rows(X: Any, truth: Array, missing: Missing, needed: int) -> Array:
    """Return the positions of the rows to train on, which have all their targets."""
    if row_count(X) != len(truth):
        raise ValueError(f"X has {counted(row_count(X), 'row')} and y has {len(truth):,}. Give one row each.")
    known = np.arange(len(truth))
    if missing == "drop":
        known = np.flatnonzero(~np.isnan(truth).any(axis=1))
    check_finite(truth[known], "y", known, "Fill them, or pass missing='drop' to leave out rows with NaN.")
    if len(known) < needed:
        raise ValueError(f"fit needs at least {needed} rows, got n_samples={len(known)}. Add rows.")
    return known


def _without_partial_rows(y: Any, truth: Array, targets: Targets) -> Any:
    """Return y with NaN throughout each row that lacks any target, so that the calibration leaves it out."""
    is_partial = np.isnan(truth).any(axis=1, keepdims=True)
    if not is_partial.any():
        return y
    truth = np.where(is_partial, np.nan, truth)
    if has_index(y):
        return pd.DataFrame(truth, y.index, targets.labels)
    return truth


def _cross_calibrated(
    rows: Rows, folds: list[tuple[Array, Array]], settings: SplitSettings, rng: np.random.Generator
) -> SplitCalibration | None:
    """Return the cross-conformal calibration, or None if the rows are too few for a radius or a fold's shape."""
    if sum(len(fold) for _, fold in folds) < scores_needed(settings.level, settings.assurance):
        return None
    if min(len(rest) for rest, _ in folds) < MIN_SHAPE_ROWS:
        return None
    return cross_calibrate(rows, [fold for _, fold in folds], settings, rng)


def _row_hashes(truth: Array) -> pd.Series:
    return pd.util.hash_pandas_object(pd.DataFrame(truth).dropna(), index=False)


def _check_unseen(rows: pd.Series, training: pd.Series) -> None:
    """Refuse calibration rows that were trained on, given the hashes of both.

    Discrete targets repeat by chance, at a rate that the training rows show among themselves.
    """
    matched = rows.isin(training).sum()
    chance = (training.duplicated(keep=False).sum() + 1) / (len(training) + 2)
    standard_error = np.sqrt(chance * (1 - chance) * (1 / max(len(rows), 1) + 1 / len(training)))
    if matched > (chance + REPEAT_DEVIATIONS * standard_error + REPEAT_SHARE) * len(rows):
        raise ValueError(
            f"{matched:,} of the {len(rows):,} calibration rows were also passed to fit, so their residuals are too "
            "small. Calibrate on rows that the model has not seen."
        )


def _in_order_of(X: Any, y: Any) -> Any:
    """Return y with its rows in the order of X, where both have labels."""
    if isinstance(X, pd.DataFrame | pd.Series) and isinstance(y, pd.DataFrame | pd.Series) and len(X) == len(y):
        return y.iloc[match_labels(y.index, X.index, "y", "row")]
    return y
