"""Line up a user's truth, predictions, features, scales and groups, once, by label where they have labels."""

from __future__ import annotations

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..arguments import Array, as_floats, check_finite, counted, listing
from ..geometry.labels import Targets, as_pandas
from ..geometry.layout import Focus, Layout
from .features import as_table
from .model import Inputs


class Rows(NamedTuple):
    """Aligned rows. `truth` is None at prediction time."""

    layout: Layout
    inputs: Inputs
    groups: Array | None
    truth: Array | None = None


def targets_of(y_true: Any, y_pred: Any) -> Targets:
    """Return the targets, named after the truth or else after the predictions."""
    targets, predicted = Targets.of(y_true, "y_true"), Targets.of(y_pred, "y_pred")
    return predicted if predicted.named and not targets.named and predicted.shape == targets.shape else targets


def read_rows(
    y_pred: Any, X: Any, scales: Any, groups: Any, targets: Targets, focus: Focus | None, like: Any = None
) -> Rows:
    """Return the rows in the order of `like`, or of the first argument that has labels."""
    predictions = targets.align(y_pred, "y_pred")
    n = len(predictions)
    labelled = [each for each in (like, y_pred, X) if isinstance(each, pd.DataFrame | pd.Series) and len(each) == n]
    labelled = [each for each in labelled if not (each is y_pred and targets.is_single(y_pred))]
    layout = Layout.like(labelled[0] if labelled else None, n, targets, focus)
    if any(each is y_pred for each in labelled[1:]):
        predictions = targets.align(layout.match_rows(y_pred, "y_pred"), "y_pred")
    table = as_table(layout.match_rows(X, "X"), n)
    inputs = Inputs(focus.apply(predictions) if focus else predictions, table, _read_scales(scales, layout))
    return Rows(layout, inputs, read_groups(groups, layout))


def read_calibration_rows(
    y_true: Any, y_pred: Any, X: Any, scales: Any, groups: Any, targets: Targets, focus: Focus | None, missing: str
) -> Rows:
    """As `read_rows`, with the truth, and without the rows where it is missing if those may be dropped."""
    truth = targets.align(y_true, "y_true")
    if len(targets.align(y_pred, "y_pred")) != len(truth):
        raise ValueError(
            f"y_true has shape {np.shape(y_true)} and y_pred has {np.shape(y_pred)}. Give one prediction a row."
        )
    layout, inputs, labels, _ = read_rows(y_pred, X, scales, groups, targets, focus, like=y_true)
    truth = focus.apply(truth) if focus else truth
    if missing == "drop":
        known = np.flatnonzero(~np.isnan(truth).any(axis=1))
        layout, inputs, truth = layout.take(known), inputs.take(known), truth[known]
        labels = None if labels is None else labels[known]
    check_finite(truth, "y_true", layout.index, "Fill them, or pass missing='drop' to leave out rows with NaN.")
    check_predictions(inputs.predictions, layout.index)
    warn_if_memorised(truth, inputs.predictions)
    return Rows(layout, inputs, labels, truth)


def check_predictions(predictions: Array, index: pd.Index) -> None:
    check_finite(predictions, "y_pred", index, "A region needs a finite prediction: mend the model or its input.")


def warn_if_memorised(truth: Array, predictions: Array) -> None:
    if truth.size and np.allclose(truth, predictions, rtol=1e-12, atol=0):
        warnings.warn(
            "All residuals are zero, so the regions will be points. If the model was trained on these rows, the "
            "coverage will not hold: calibrate on rows that it has not seen.",
            stacklevel=4,
        )


def _read_scales(scales: Any, layout: Layout) -> Array | None:
    if scales is None:
        return None
    n, scales = len(layout.index), layout.match_rows(scales, "scales")
    is_one_a_row = np.shape(scales) in ((n,), (n, 1))
    values = as_floats(scales, "scales").reshape(n, 1) if is_one_a_row else layout.targets.align(scales, "scales")
    if len(values) != n:
        raise ValueError(f"scales has {counted(len(values), 'row')} for {counted(n, 'prediction')}. Give one row each.")
    if (bad := ~(np.isfinite(values) & (values > 0)).all(axis=1)).any():
        raise ValueError(f"scales must be positive and finite, but are not in rows {listing(layout.index[bad])}.")
    return np.broadcast_to(values, (n, layout.targets.dimension))


def read_groups(groups: Any, layout: Layout) -> Array | None:
    if groups is None:
        return None
    labels = np.asarray(as_pandas(layout.match_rows(groups, "groups")), dtype=object)
    if labels.shape != (len(layout.index),):
        raise ValueError(f"groups must have one label a row, shape ({len(layout.index)},), got {labels.shape}.")
    if (bad := pd.isna(labels)).any():
        raise ValueError(
            f"groups is missing in rows {listing(layout.index[bad])}. Give those rows a group of their own."
        )
    return labels
