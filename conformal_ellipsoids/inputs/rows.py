"""Line up a user's truth, predictions, features, scales and groups, once, by label where they have labels."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ..arguments import Array, counted, listing
from .forecast_log import Forecasts
from .frames import as_floats, as_pandas, check_finite, has_index, is_scorable, must_be_finite
from .labels import Targets
from .layout import Focus, Layout
from .predictions import Predictions, has_row_labels

MAX_COLUMNS = 512  # of features; wider tables are thinned evenly


class RowInputs(NamedTuple):
    """What is known of some rows before their truth."""

    predictions: Array  # (n, d)
    table: pd.DataFrame | None
    scales: Array | None  # (n, d), if the user has them
    quantiles: Array | None = None  # (n, d, LEVELS), if the model has them

    def take(self, rows: Array | slice) -> RowInputs:
        table = self.table
        if table is not None:
            table = table.iloc[rows]
        predictions, scales, quantiles = Forecasts(self.predictions, self.scales, self.quantiles).take(rows)
        return RowInputs(predictions, table, scales, quantiles)


class Rows(NamedTuple):
    """Aligned rows. `truth` is None at prediction time."""

    layout: Layout
    inputs: RowInputs
    groups: Array | None
    truth: Array | None = None


def targets_of(y_true: Any, y_pred: Any) -> Targets:
    """Return the targets, named after the truth or else after the predictions."""
    targets = Targets.of(y_true, "y_true")
    predicted = Targets.of(Predictions.of(y_pred, targets).point, "y_pred")
    if predicted.named and not targets.named and predicted.shape == targets.shape:
        return predicted
    return targets


def read_rows(
    y_pred: Any, X: Any, scales: Any, groups: Any, targets: Targets, focus: Focus | None, like: Any = None
) -> Rows:
    """Return the rows in the order of `like`, or of the first argument that has labels."""
    given = Predictions.of(y_pred, targets)
    n = len(targets.align(given.point, "y_pred"))
    is_labelled = has_row_labels(y_pred) and has_index(given.point) and len(given.point) == n
    is_labelled = is_labelled and not targets.is_single(given.point)
    candidates = [like, X]
    if is_labelled:
        candidates.insert(1, given.point)
    first_labelled = next((each for each in candidates if has_index(each) and len(each) == n), None)
    layout = Layout.like(first_labelled, n, targets, focus)

    def read(values: Any) -> Array:
        if is_labelled:
            values = layout.match_rows(values, "y_pred")
        return targets.align(values, "y_pred")

    predictions, _, quantiles = given.read(read)
    if focus is not None:
        predictions = focus.apply(predictions)
        quantiles = focus.quantiles(quantiles)
    table = as_table(layout.match_rows(X, "X"), n)
    inputs = RowInputs(predictions, table, _read_scales(scales, layout), quantiles)
    return Rows(layout, inputs, read_groups(groups, layout))


def read_calibration_rows(
    y_true: Any, y_pred: Any, X: Any, scales: Any, groups: Any, targets: Targets, focus: Focus | None, missing: str
) -> Rows:
    """As `read_rows`, with the truth, which under missing="drop" is at least half known in each row."""
    truth = targets.align(y_true, "y_true")
    point = Predictions.of(y_pred, targets).point
    if len(targets.align(point, "y_pred")) != len(truth):
        raise ValueError(
            f"y_true has shape {np.shape(y_true)} and y_pred has {np.shape(point)}. Give one prediction a row."
        )
    layout, inputs, labels, _ = read_rows(y_pred, X, scales, groups, targets, focus, like=y_true)
    truth = layout.from_source(truth)
    if missing == "drop":
        known = np.flatnonzero(is_scorable(truth))
        layout = layout.take(known)
        inputs = inputs.take(known)
        truth = truth[known]
        if labels is not None:
            labels = labels[known]
    checked = must_be_finite(truth, missing)
    check_finite(checked, "y_true", layout.index, "Fill them, or pass missing='drop' to use the known values.")
    check_predictions(inputs.predictions, layout.index)
    return Rows(layout, inputs, labels, truth)


def check_predictions(predictions: Array, index: pd.Index) -> None:
    check_finite(predictions, "y_pred", index, "A region needs a finite prediction: mend the model or its input.")


def _read_scales(scales: Any, layout: Layout) -> Array | None:
    if scales is None:
        return None
    n = len(layout.index)
    scales = as_pandas(layout.match_rows(scales, "scales"))
    if np.shape(scales) in ((n,), (n, 1)):
        values = as_floats(scales, "scales").reshape(n, 1)
    else:
        values = layout.targets.align(scales, "scales")
    if len(values) != n:
        raise ValueError(f"scales has {counted(len(values), 'row')} for {counted(n, 'prediction')}. Give one row each.")
    bad = ~(np.isfinite(values) & (values > 0)).all(axis=1)
    if bad.any():
        raise ValueError(f"scales must be positive and finite, but are not in rows {listing(layout.index[bad])}.")
    return np.broadcast_to(values, (n, layout.targets.dimension))


def read_groups(groups: Any, layout: Layout) -> Array | None:
    if groups is None:
        return None
    labels = np.asarray(as_pandas(layout.match_rows(groups, "groups")), dtype=object)
    if labels.shape != (len(layout.index),):
        raise ValueError(f"groups must have one label a row, shape ({len(layout.index)},), got {labels.shape}.")
    bad = pd.isna(labels)
    if bad.any():
        raise ValueError(
            f"groups is missing in rows {listing(layout.index[bad])}. Give those rows a group of their own."
        )
    return labels


def as_table(X: Any, n_rows: int) -> pd.DataFrame | None:
    """Return features as a frame with one row each, or None if they are no table, such as a list of dicts."""
    if X is None:
        return None
    table = _as_frame(as_pandas(X))
    if table is not None and len(table) != n_rows:
        raise ValueError(f"X has {counted(len(table), 'row')} for {counted(n_rows, 'prediction')}. Give one row each.")
    return table


def _as_frame(X: Any) -> pd.DataFrame | None:
    if isinstance(X, pd.DataFrame):
        return X
    if isinstance(X, pd.Series):
        return X.to_frame()
    if sparse.issparse(X):
        X = X.tocsr()[:, spread_out(X.shape[1])].toarray()
    try:
        if isinstance(X, dict):
            return pd.DataFrame(X)
        X = np.asarray(X, dtype=None if hasattr(X, "shape") else object)
    except (TypeError, ValueError):
        return None
    if X.ndim == 0 or (X.ndim == 1 and X.size and not pd.api.types.is_scalar(X[0])):
        return None
    return pd.DataFrame(X.reshape(len(X), int(np.prod(X.shape[1:]))), copy=False)


def spread_out(n_columns: int) -> Array:
    """Return the positions of at most `MAX_COLUMNS` columns, evenly spaced."""
    return np.linspace(0, n_columns - 1, min(n_columns, MAX_COLUMNS)).round().astype(int)
