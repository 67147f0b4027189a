"""Train and call what `EllipsoidRegressor` wraps: a model, a function, a list by target, or a mapping by level."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.utils import _safe_indexing

from ..arguments import Array, listing
from ..inputs.frames import as_floats, as_pandas, has_index
from ..inputs.labels import Targets
from ..inputs.predictions import Predictions
from ..inputs.quantiles import check_tells_median, checked_levels, is_by_level


def take_rows(table: Any, positions: Array) -> Any:
    """Return some rows of features or truth, in the form in which the user gave them."""
    if type(table).__module__.startswith("pyarrow"):  # which scikit-learn 1.6 cannot index
        return table.take(positions)
    return _safe_indexing(table, positions)


def train(estimator: Any, X: Any, y: Any, targets: Targets) -> Any:
    """Return a trained clone of the estimator, or of each one that a list or a mapping holds."""
    if isinstance(estimator, Mapping):
        return {level: train(each, X, y, targets) for level, each in _models_by_level(estimator).items()}
    if isinstance(estimator, list | tuple):
        if len(estimator) != targets.dimension:
            raise ValueError(
                f"There are {len(estimator)} estimators for the targets {listing(targets.labels)}. Give one each."
            )
        columns: Array = targets.align(y, "y")
        return [train(each, X, column, targets) for each, column in zip(estimator, columns.T, strict=True)]
    if not hasattr(estimator, "fit"):
        raise ValueError(
            f"prefit=False needs an estimator with a fit method, got {type(estimator).__name__}. Pass prefit=True."
        )
    model = clone(estimator, safe=False)
    model.fit(X, y)
    return model


def predict(model: Any, X: Any) -> Any:
    """Return the model's predictions, with their rows labelled as those of X."""
    if isinstance(model, Mapping):
        return {level: predict(each, X) for level, each in _models_by_level(model).items()}
    if isinstance(model, list | tuple):
        return _side_by_side([predict(each, X) for each in model])
    function = getattr(model, "predict", model)
    if not callable(function):
        raise ValueError(
            "estimator must have a predict method, be a function, or be a list of those or a mapping from levels to "
            f"them, got {type(model).__name__}."
        )
    try:
        predictions = function(X)
    except NotFittedError as error:
        raise NotFittedError(
            "The estimator is not trained. Train it first, or pass prefit=False and call fit."
        ) from error
    return labelled_as(X, predictions)


def out_of_fold(
    estimator: Any, X: Any, y: Any, targets: Targets, folds: list[tuple[Array, Array]]
) -> dict[float, Array]:
    """Return each row's predictions (n, d) by quantile level, from a clone that was trained on the other folds.

    A point prediction has the level 0.5. Rows that are in no fold get 0.
    """
    held_out: dict[float, Array] = {}
    for training, test in folds:
        model = train(estimator, take_rows(X, training), take_rows(y, training), targets)
        predicted = Predictions.of(predict(model, take_rows(X, test)), targets)
        by_level = predicted.by_level
        if not predicted.is_median:
            by_level = {0.5: predicted.point} | by_level
        for level, values in by_level.items():
            held_out.setdefault(level, np.zeros((row_count(X), targets.dimension)))
            held_out[level][test] = targets.align(values, "The predictions")
    return held_out


def row_count(X: Any) -> int:
    """Return the number of rows of any features. A sparse matrix has no `len`."""
    return X.shape[0] if hasattr(X, "shape") else len(X)


def labelled_as(table: Any, predictions: Any) -> Any:
    """Return predictions with the table's index, since a model answers in the order asked, whatever index it builds."""
    if is_by_level(predictions):
        return {level: labelled_as(table, values) for level, values in predictions.items()}
    frame = as_pandas(predictions)
    if has_index(table) and has_index(frame) and len(table) == len(frame):
        return frame.set_axis(table.index)
    return predictions


def sorted_median(predicted: Predictions) -> Any:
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


def _models_by_level(models: Mapping[Any, Any]) -> dict[float, Any]:
    if not models or not all(isinstance(level, Real) for level in models):
        raise ValueError(
            f"A mapping of estimators needs quantile levels as its keys, such as 0.1, got {listing(models) or 'none'}. "
            "For one estimator a target, pass a list."
        )
    by_level = checked_levels(models, "estimator")
    check_tells_median(by_level, "estimator")
    return by_level
