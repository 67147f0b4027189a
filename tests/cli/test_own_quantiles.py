import io
import json

import numpy as np
import pandas as pd
import pytest
from samples import long_backtest, regression, series

import conformal_ellipsoids as ce

WIDE = pd.concat([series(13, seed).add_suffix(str(seed)) for seed in range(4)], axis=1).sort_index(axis=1)
WINDOWS = long_backtest(WIDE, 2, 2)
CHRONOS = {"unique_id": "item_id", "ds": "timestamp", "y": "target"}


def with_quantiles(backtest, offsets):
    """Replace the point forecast by columns at these distances from it."""
    return backtest.drop(columns="naive").assign(**{name: backtest["naive"] + each for name, each in offsets.items()})


def assert_evaluated_alike(run, report):
    found = json.loads(run("evaluate model new.csv --json").out)
    assert found["own_quantiles_verdict"] == report.own_quantiles_verdict
    np.testing.assert_allclose(pd.DataFrame(found["own_quantiles"]).T, report.own_quantiles)


@pytest.mark.parametrize(
    ("offsets", "names"),
    [
        ({"predictions": 0.1, "0.1": -1, "0.5": 0, "0.9": 2}, CHRONOS),
        ({"q_0.1": -1, "q_0.9": 2}, {}),
        ({"name_q0.100": -1, "name_q0.500": 0, "name_q0.900": 2}, {}),
        ({"M": 0, "M-q-10": -1, "M-q-90": 2}, {}),
        ({"M-median": 0, "M-lo-80.0": -1, "M-hi-80.0": 2}, {}),
    ],
)
def test_a_panels_quantiles_are_read_as_in_python(run, offsets, names):
    backtest = with_quantiles(WINDOWS, offsets)
    is_new = backtest["cutoff"] == backtest["cutoff"].max()
    backtest[~is_new].rename(columns=names).to_csv("old.csv", index=False)
    backtest[is_new].rename(columns=names).to_csv("new.csv", index=False)
    assert "Left out" not in run("calibrate old.csv --out model").err
    calibrator = ce.PanelCalibrator(random_state=0).conformalize(backtest[~is_new])
    assert_evaluated_alike(run, ce.evaluate(*calibrator.backtest(backtest[is_new])))


def test_prophets_frames_go_in_as_they_are(run):
    backtest = with_quantiles(long_backtest(series(60)[["a"]], 2), {"yhat": 0, "yhat_lower": -1, "yhat_upper": 2})
    backtest = backtest.drop(columns="unique_id")
    backtest[:-20].to_csv("old.csv", index=False)
    backtest[-20:].to_csv("new.csv", index=False)
    future = backtest[-2:].drop(columns=["y", "cutoff"]).assign(trend=1.0, trend_lower=0.0, trend_upper=2.0)
    future["ds"] -= pd.Timedelta(days=8)
    future.to_csv("future.csv", index=False)
    run("calibrate old.csv --out model")
    calibrator = ce.OnlineCalibrator(random_state=0).conformalize(backtest[:-20])
    assert_evaluated_alike(run, ce.evaluate(*calibrator.backtest(backtest[-20:])))
    assert "Did calibration help?" in run("evaluate model new.csv").out
    found = pd.read_csv(io.StringIO(run("predict model future.csv").out))
    np.testing.assert_allclose(found["upper"], calibrator.predict_region(future).bands()["upper"])


@pytest.mark.parametrize(
    ("targets", "offsets"),
    [
        (["a", "m"], {"{}_pred": 0, "{}-lo-80": -1, "{}-hi-80": 2}),
        (["a", "m"], {"{}_q0.1": -1, "{}_q0.9": 2}),
        (["a"], {"0.1": -1, "0.5": 0, "0.9": 2}),
    ],
)
def test_the_quantiles_of_rows_are_read_as_in_python(run, targets, offsets):
    _, truth, point = regression(120)
    truth = truth[targets]
    given = pd.DataFrame({form.format(name): point[name] + each for name in targets for form, each in offsets.items()})
    truth.join(given)[:80].to_csv("old.csv", index=False)
    truth.join(given)[80:].to_csv("new.csv", index=False)
    run("calibrate old.csv --out model --value a")
    y_pred = given.rename(columns=lambda name: name.removesuffix("_pred"))
    calibrator = ce.EllipsoidCalibrator(random_state=0).conformalize(truth[:80], y_pred[:80])
    assert_evaluated_alike(run, ce.evaluate(calibrator.predict_region(y_pred[80:]), truth[80:]))
