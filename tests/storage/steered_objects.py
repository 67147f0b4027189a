"""Adaptive calibrations that were saved in mid-stream: misses have steered them, and regions await their truth.

`python tests/storage/steered_objects.py FOLDER`, with tests/ and a release on PYTHONPATH, writes those that the folder
lacks, each with what that release went on to do. A fixture is never written again.
"""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from samples import last_value

import conformal_ellipsoids as ce

HORIZON = 3
CALIBRATED = 70  # rows, after which the shocks keep growing
SAVED = 82


def walks(n_series):
    sizes = 1.2 ** np.maximum(np.arange(SAVED + HORIZON) - CALIBRATED, 0)
    shocks = sizes[:, None] * np.random.default_rng(n_series).normal(size=(len(sizes), n_series))
    times = pd.date_range("2022-01-03", periods=len(sizes), name="ds")
    return pd.DataFrame(500 + shocks.cumsum(axis=0), times, [f"s{i}" for i in range(n_series)])


def rows(name, first, stop):
    if name == "pending_panel":
        return walks(8)[first:stop].reset_index().melt("ds", var_name="unique_id", value_name="y")
    if name == "pending_online":
        return walks(2)[first:stop].to_numpy()
    return walks(3)[first:stop]


def calibrated(name):
    past = rows(name, 0, CALIBRATED)
    if name == "pending_panel":
        return ce.PanelForecaster(last_value, HORIZON, 0.8, scale=None, random_state=0).conformalize(past, 40)
    if name == "pending_online":
        forecasts = np.repeat(past[:-1, None], HORIZON, axis=1)
        return ce.OnlineCalibrator(0.8, scale=None, random_state=0).conformalize(past[1:], forecasts)
    options = {"scale": None, "focus": {"total": 1}, "random_state": 0}
    return ce.EllipsoidForecaster(last_value, HORIZON, 0.8, **options).conformalize(past, 1)


def next_region(name, estimator, now):
    if name == "pending_online":
        return estimator.predict_region(last_value(rows(name, 0, now), HORIZON))
    return estimator.predict_region()


def stretch(estimator):
    """Return the radius over the plain quantile of the scores."""
    return float(estimator.radius_ / np.quantile(estimator.conformity_scores_, 0.8, method="higher"))


MODELS = {"pending_online": None, "pending_forecaster": last_value, "pending_panel": last_value}

if __name__ == "__main__":
    for name in MODELS:
        path = Path(sys.argv[1], f"{name}.zip")
        if path.exists():
            continue
        estimator = calibrated(name)
        for now in range(CALIBRATED, SAVED):
            next_region(name, estimator, now)
            estimator.update(rows(name, now, now + 1))
        estimator.save(path)
        facts = {"stretch": stretch(estimator)}
        before = len(estimator.conformity_scores_)
        estimator.update(rows(name, SAVED, SAVED + HORIZON))
        facts["n_scored"] = len(estimator.conformity_scores_) - before
        path.with_suffix(".json").write_text(json.dumps(facts) + "\n")
