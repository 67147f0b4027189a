"""Seeded data, and small models, that several test modules share."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

NAMES = ["z", "a", "m"]  # unsorted, so that a library which sorts them is caught


def series(n=300, seed=0, freq="D", tz=None):
    """Return three series that follow a stable VAR(1) with correlated shocks, each around a level of its own."""
    rng = np.random.default_rng(seed)
    shocks = rng.normal(size=(n, 3)) @ np.array([[1, 0.6, 0], [0, 0.8, 0.5], [0, 0, 0.7]])
    values = np.zeros((n, 3))
    for t in range(1, n):
        values[t] = 0.7 * values[t - 1] + 0.1 * values[t - 1, ::-1] + shocks[t]
    return pd.DataFrame(
        values + np.array([50, 20, 100]), pd.date_range("2020-01-01", periods=n, freq=freq, tz=tz), NAMES
    )


def last_value(history, horizon):
    return np.tile(np.asarray(history)[-1], (horizon, 1))


def long_backtest(y, horizon, stride=1):
    """Return last-value forecasts of a wide frame in the long layout."""
    lines = [
        (name, y.index[t + step], y.index[t - 1], y[name].iloc[t + step], y[name].iloc[t - 1])
        for name in y
        for t in range(1, len(y) - horizon + 1, stride)
        for step in range(horizon)
    ]
    return pd.DataFrame(lines, columns=["unique_id", "ds", "cutoff", "y", "naive"])


def panel(lengths, seed=0, dated=False):
    """Return random walks on very different scales, which all end at the same time."""
    rng = np.random.default_rng(seed)
    clock = pd.date_range("2015-01-04", periods=max(lengths), freq="W") if dated else np.arange(max(lengths))
    walks = [10 ** rng.uniform(-1, 3) * (50 + rng.normal(size=n).cumsum()) for n in lengths]
    return pd.concat(
        [pd.DataFrame({"unique_id": f"s{i}", "ds": clock[-len(y) :], "y": y}) for i, y in enumerate(walks)],
        ignore_index=True,
    )


def split_panel(frame, rows):
    is_late = frame.groupby("unique_id").cumcount(ascending=False) < rows
    return frame[~is_late], frame[is_late]


def regression(n=600, seed=0):
    """Return features, truth and predictions whose errors grow with the first feature."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.uniform(-1, 1, (n, 3)), columns=["size", "age", "noise"])
    y_pred = pd.DataFrame({"z": X["size"] + X["age"], "a": 2 * X["age"], "m": X["size"] ** 2})
    errors = rng.normal(size=(n, 3)) @ np.array([[1, 0.7, 0], [0, 0.6, 0.4], [0, 0, 0.8]])
    return X, y_pred + errors * np.exp(1.2 * X[["size"]].to_numpy()), y_pred


def assert_same_regions(one, other, rtol=1e-9):
    assert one.labels.equals(other.labels)
    assert one.confidence_level == other.confidence_level
    widths = np.sqrt(np.diagonal(one.shape_matrix, axis1=1, axis2=2))
    np.testing.assert_allclose((one.center - other.center) / widths, 0, atol=max(rtol, 1e-12))
    np.testing.assert_allclose(
        (one.shape_matrix - other.shape_matrix) / (widths[:, None] * widths[:, :, None]), 0, atol=max(rtol, 1e-12)
    )


def persistent(shocks):
    """Return the AR(1) paths that `true_model` forecasts, from shocks (..., time, k)."""
    return lfilter([1], [1, -0.7], shocks, axis=-2)


def true_model(history, horizon):
    return 0.7 ** np.arange(1, horizon + 1)[:, None] * np.asarray(history)[-1]
