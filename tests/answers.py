"""Each public class, calibrated on the same series, for the tests of quantiles, scenarios and support."""

import numpy as np
import pandas as pd
from samples import last_value, long_backtest

import conformal_ellipsoids as ce

SPLIT = ["EllipsoidCalibrator", "EllipsoidRegressor"]
ONLINE = ["OnlineCalibrator", "EllipsoidForecaster"]
PANEL = ["PanelCalibrator", "PanelForecaster"]
CLASSES = SPLIT + ONLINE + PANEL


def long(y):
    return y.rename_axis(index="ds", columns="unique_id").unstack().rename("y").reset_index()


def unchanged(X):
    return np.asarray(X)


def calibrated(name, y, horizon=3, **options):
    """Return that class, calibrated on last-value forecasts of `y` (time, k), and its next forecast's arguments."""
    y = pd.DataFrame(y)
    options = {"random_state": 0} | options
    values = y.to_numpy(dtype=float)
    forecasts = np.repeat(y.ffill().to_numpy(dtype=float)[:, None], horizon, axis=1)
    if name in SPLIT:
        truth = np.stack([values[t : t + horizon] for t in range(1, len(y) - horizon + 1)])
        if name == "EllipsoidCalibrator":
            return ce.EllipsoidCalibrator(**options).conformalize(truth, forecasts[: len(truth)]), [forecasts[-1:]]
        X = forecasts.reshape(len(y), -1)
        return ce.EllipsoidRegressor(unchanged, **options).conformalize(X[: len(truth)], truth), [X[-1:]]
    if name == "OnlineCalibrator":
        return ce.OnlineCalibrator(**options).conformalize(values[1:], forecasts[:-1]), [forecasts[-1]]
    if name == "EllipsoidForecaster":
        return ce.EllipsoidForecaster(last_value, horizon, **options).conformalize(y, 1), []
    if name == "PanelForecaster":
        return ce.PanelForecaster(last_value, horizon, **options).conformalize(long(y), 0), []
    future = long(pd.DataFrame(forecasts[-1], len(y) + np.arange(horizon), y.columns)).rename(columns={"y": "naive"})
    return ce.PanelCalibrator(**options).conformalize(long_backtest(y, horizon, horizon), long(y)), [future]


def next_regions(name, y, horizon=3, **options):
    fitted, arguments = calibrated(name, y, horizon, **options)
    return fitted.predict_region(*arguments)


def paths(regions, table):
    """Return the numbers of a table for one origin as (horizon, k, columns), for a panel too."""
    values = table.drop(columns="time", errors="ignore").to_numpy()
    horizon = regions.labels.get_level_values(0).nunique()
    if "unique_id" in regions.index.names:
        return values.reshape(-1, horizon, values.shape[1]).swapaxes(0, 1)
    return values.reshape(horizon, -1, values.shape[1])


def walks(n=200, k=2, seed=0):
    return np.random.default_rng(seed).normal(size=(n, k)).cumsum(axis=0) - 5
