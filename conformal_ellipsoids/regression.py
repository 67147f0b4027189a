"""Joint regions around any multi-target regressor."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Real
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from scipy.sparse import issparse
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin, clone
from sklearn.model_selection import KFold
from sklearn.pipeline import Pipeline
from sklearn.utils import Tags, _safe_indexing, get_tags, indexable

from .arguments import Array, Seed, check_count, counted, generator, listing
from .conformal.fitted import warn_if_memorised
from .conformal.radius.rank import MIN_SHAPE_ROWS, scores_needed
from .conformal.split.calibration import (
    LearnedModel,
    SplitCalibration,
    SplitSettings,
    calibrate,
    cross_calibrate,
    learn,
)
from .conformal.split.calibrator import EllipsoidCalibrator
from .geometry.regions import Regions
from .inputs.aliases import FocusSpec, Missing, RegressionModel, Shape, Table
from .inputs.frames import as_floats, as_pandas, check_finite, has_index
from .inputs.labels import Targets, match_labels
from .inputs.layout import Focus
from .inputs.predictions import Predictions
from .inputs.quantiles import check_tells_median, checked_levels, is_by_level
from .inputs.rows import Rows, read_calibration_rows, targets_of
from .wrapping import FromCalibrator, Wrapper, calibrator_of


class EllipsoidRegressor(Wrapper[SplitCalibration], MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Wrap a regressor, and get ellipsoids that hold all its targets together.

    The promise is that of `EllipsoidCalibrator`, which also describes the fitted attributes and the options not listed
    here. Features reach the model exactly as they are passed.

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
        if y is None:
            raise ValueError("fit requires y to be passed, but the target y is None. Pass the targets.")
        X, y = indexable(X, y) if issparse(X) or not hasattr(X, "__len__") or not hasattr(y, "__len__") else (X, y)
        settings = SplitSettings.of(self._new_calibrator())
        rng, targets = generator(self.random_state), Targets.of(y, "y")
        n_folds, y = check_count(self.cv, "cv", minimum=2), _in_order_of(X, y)
        truth = targets.align(y, "y")
        if _length(X) != len(truth):
            raise ValueError(f"X has {counted(_length(X), 'row')} and y has {len(truth):,}. Give one row each.")
        known = np.flatnonzero(~np.isnan(truth).any(axis=1)) if self.missing == "drop" else np.arange(len(truth))
        check_finite(truth[known], "y", known, "Fill them, or pass missing='drop' to leave out rows with NaN.")
        if len(known) < max(MIN_SHAPE_ROWS, n_folds):
            raise ValueError(
                f"fit needs at least {max(MIN_SHAPE_ROWS, n_folds)} rows, got n_samples={len(known)}. Add rows."
            )

        held_out: dict[float, Array] = {}  # by level; a point prediction counts as a lone median
        splits = list(KFold(n_folds, shuffle=True, random_state=rng.integers(2**31 - 1)).split(known))
        for train, test in splits:
            model = _train(self.estimator, _safe_indexing(X, known[train]), _safe_indexing(y, known[train]), targets)
            predicted = Predictions.of(_predict(model, _safe_indexing(X, known[test])), targets)
            by_level = predicted.by_level if predicted.is_median else {0.5: predicted.point} | predicted.by_level
            for level, values in by_level.items():
                held_out.setdefault(level, np.zeros(truth.shape))[known[test]] = targets.align(
                    values, "The predictions"
                )
        rows = self._rows(X, y, held_out, scales, None, targets, whole=True)
        warn_if_memorised(truth[known], Predictions.of(held_out).point[known])
        learned = learn(rows, np.arange(len(known)), settings, rng)
        everything = (X, y) if len(known) == len(truth) else (_safe_indexing(X, known), _safe_indexing(y, known))
        state = None
        needed = scores_needed(settings.level, settings.assurance)
        if len(known) >= needed and min(len(train) for train, _ in splits) >= MIN_SHAPE_ROWS:
            state = cross_calibrate(rows, [test for _, test in splits], settings, rng)

        self.estimator_ = _train(self.estimator, *everything, targets)
        self._learned = LearnedModel(targets, rows.layout.focus, learned)
        self._trained_on = _fingerprints(truth)
        self.__dict__.pop("_calibrator", None)
        if state is not None:
            self._hold(state)
        return self

    def conformalize(self, X: Table, y: Table, *, scales: Table | None = None, groups: Table | None = None) -> Self:
        """Calibrate on rows that the model was not trained on; see `EllipsoidCalibrator.conformalize`."""
        settings, y = SplitSettings.of(self._new_calibrator()), _in_order_of(X, y)
        predictions = _labelled_as(y, _predict(self._model(), X))
        if self.prefit:
            rows, learned = self._rows(X, y, predictions, scales, groups, targets_of(y, predictions)), None
        else:
            targets, focus, learned = self._learned
            rows = read_calibration_rows(y, predictions, X, scales, groups, targets, focus, self.missing)
            if hasattr(self, "_trained_on"):  # a saved file does not keep them
                _check_unseen(_fingerprints(targets.align(y, "y")), self._trained_on)
        self._hold(calibrate(rows, settings, generator(self.random_state), learned))
        return self

    def predict(self, X: Table) -> Any:
        """Return the model's own point predictions: the median, if it gives only quantiles."""
        targets = self._fitted.targets if hasattr(self, "_calibrator") else None
        predicted = Predictions.of(_predict(self._model(), X), targets)
        if predicted.is_median:
            return _sorted_median(predicted)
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
            _predict(self._model(), X), X, scales=scales, groups=groups, confidence_level=confidence_level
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

    def _rows(
        self, X: Any, y: Any, predictions: Any, scales: Any, groups: Any, targets: Targets, whole: bool = False
    ) -> Rows:
        """With `whole`, a row that lacks any target is left out."""
        if whole and np.isnan(truth := targets.align(y, "y")).any():
            truth = np.where(np.isnan(truth).any(axis=1, keepdims=True), np.nan, truth)
            y = pd.DataFrame(truth, y.index, targets.labels) if has_index(y) else truth
        focus = Focus.of(self.focus, targets)
        return read_calibration_rows(y, predictions, X, scales, groups, targets, focus, self.missing)

    def _model(self) -> Any:
        from sklearn.exceptions import NotFittedError

        if not self.prefit and not hasattr(self, "estimator_"):
            raise NotFittedError("With prefit=False, call fit on training rows first.")
        return self.estimator if self.prefit else self.estimator_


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
        X, estimator = estimator[:-1].transform(X) if len(estimator) > 1 else X, estimator[-1]
    return float(estimator.predict_region(X).contains(y).mean())


def _predict(model: Any, X: Any) -> Any:
    """Return the model's predictions, with their rows labelled as those of X."""
    from sklearn.exceptions import NotFittedError

    if isinstance(model, Mapping):
        return {level: _predict(each, X) for level, each in _models_by_level(model).items()}
    if isinstance(model, list | tuple):
        return _side_by_side([_predict(each, X) for each in model])
    if not hasattr(model, "predict") and not callable(model):
        raise ValueError(
            "estimator must have a predict method, be a function, or be a list of those or a mapping from levels to "
            f"them, got {type(model).__name__}."
        )
    try:
        predictions = model.predict(X) if hasattr(model, "predict") else model(X)
    except NotFittedError as error:
        raise NotFittedError(
            "The estimator is not trained. Train it first, or pass prefit=False and call fit."
        ) from error
    return _labelled_as(X, predictions)


def _labelled_as(X: Any, predictions: Any) -> Any:
    """A model answers in the order asked, whatever index it builds."""
    if is_by_level(predictions):
        return {level: _labelled_as(X, values) for level, values in predictions.items()}
    frame = as_pandas(predictions)
    if has_index(X) and has_index(frame) and len(X) == len(frame):
        return frame.set_axis(X.index)
    return predictions


def _side_by_side(answers: list[Any]) -> Any:
    """Join the answers of one model a target. A level that some of them lack is NaN there."""
    if any(map(is_by_level, answers)):
        by_target = [Predictions.of(answer) for answer in answers]
        tables = [{0.5: each.point} | each.by_level for each in by_target]
        absent = np.full(len(by_target[0].point), np.nan)
        levels = sorted({level for table in tables for level in table})
        return {level: _side_by_side([table.get(level, absent) for table in tables]) for level in levels}
    columns = [as_floats(answer, "A model's predictions") for answer in answers]
    if not columns or any(column.size != len(column) for column in columns):
        raise ValueError("A list of estimators needs one for each target, and each must predict one number a row.")
    return np.column_stack([column.ravel() for column in columns])


def _sorted_median(predicted: Predictions) -> Any:
    """Return the median once crossed quantiles are sorted, as the regions have it, labelled as the model's."""
    like = predicted.point

    def as_array(values: Any) -> Array:
        if isinstance(like, pd.DataFrame) and isinstance(values, pd.DataFrame):
            values = values[like.columns]
        return as_floats(values, "The model's quantiles").reshape(np.shape(like))

    median = predicted.read(as_array).values
    if isinstance(like, pd.DataFrame):
        return pd.DataFrame(median, like.index, like.columns)
    if isinstance(like, pd.Series):
        return pd.Series(median, like.index, name=like.name)
    return median


def _models_by_level(models: Mapping[Any, Any]) -> dict[float, Any]:
    if not models or not all(isinstance(level, Real) for level in models):
        raise ValueError(
            f"A mapping of estimators needs quantile levels as its keys, such as 0.1, got {listing(models) or 'none'}. "
            "For one estimator a target, pass a list."
        )
    by_level = checked_levels(models, "estimator")
    check_tells_median(by_level, "estimator")
    return by_level


def _train(estimator: Any, X: Any, y: Any, targets: Targets) -> Any:
    if isinstance(estimator, Mapping):
        return {level: _train(each, X, y, targets) for level, each in _models_by_level(estimator).items()}
    if isinstance(estimator, list | tuple):
        if len(estimator) != targets.dimension:
            raise ValueError(
                f"There are {len(estimator)} estimators for the targets {listing(targets.labels)}. Give one each."
            )
        columns: Array = targets.align(y, "y")
        return [_train(each, X, column, targets) for each, column in zip(estimator, columns.T, strict=True)]
    if not hasattr(estimator, "fit"):
        raise ValueError(
            f"prefit=False needs an estimator with a fit method, got {type(estimator).__name__}. Pass prefit=True."
        )
    model = clone(estimator, safe=False)
    model.fit(X, y)
    return model


def _fingerprints(truth: Array) -> pd.Series:
    return pd.util.hash_pandas_object(pd.DataFrame(truth).dropna(), index=False)


def _check_unseen(rows: pd.Series, training: pd.Series) -> None:
    """Refuse rows that repeat training rows far more often than those repeat each other, as tied targets do."""
    matched, chance = rows.isin(training).sum(), (training.duplicated(keep=False).sum() + 1) / (len(training) + 2)
    noise = np.sqrt(chance * (1 - chance) * (1 / max(len(rows), 1) + 1 / len(training)))
    if matched > (chance + 6 * noise + 0.05) * len(rows):
        raise ValueError(
            f"{matched:,} of the {len(rows):,} calibration rows were also passed to fit, so their residuals are too "
            "small. Calibrate on rows that the model has not seen."
        )


def _in_order_of(X: Any, y: Any) -> Any:
    """Return y with its rows in the order of X, where both have labels."""
    if isinstance(X, pd.DataFrame | pd.Series) and isinstance(y, pd.DataFrame | pd.Series) and len(X) == len(y):
        return y.iloc[match_labels(y.index, X.index, "y", "row")]
    return y


def _length(X: Any) -> int:
    return X.shape[0] if hasattr(X, "shape") else len(X)
