import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from samples import panel, series

Y = series(60, freq="MS")[["a", "m"]].rename_axis("date")


def forecast(run, y, flags=""):
    y.to_csv("y.csv")
    return json.loads(run(f"forecast y.csv --json {flags}").out)


def predictions(found):
    return pd.DataFrame(found["next"]).pivot(index="step", columns="target", values="prediction")


@pytest.mark.parametrize("model", ["mean", "theta", "ar", "changes"])
def test_a_model_gives_the_same_forecast_in_both_modes(run, model):
    joint = forecast(run, Y[["m"]], f"--horizon 2 --model {model} --mode joint")
    alone = forecast(run, Y, f"--horizon 2 --model {model} --mode panel")
    np.testing.assert_allclose(predictions(joint)["m"], predictions(alone)["m"])


def test_theta_is_close_to_that_of_statsmodels(run):
    from statsmodels.tsa.forecasting.theta import ThetaModel

    t = np.arange(96)
    y = (100 + 0.5 * t + np.random.default_rng(0).normal(size=96).cumsum()) * (1 + 0.2 * np.sin(t * np.pi / 6))
    months = pd.DataFrame({"y": y}, pd.date_range("2010", periods=96, freq="MS", name="date"))
    found = predictions(forecast(run, months, "--horizon 6 --model theta"))
    np.testing.assert_allclose(found["y"], ThetaModel(y, period=12).fit().forecast(6), rtol=0.005)


def test_a_model_of_all_series_is_refused_for_a_panel(run):
    panel([30] * 3).to_csv("y.csv", index=False)
    assert "--model ar, or --mode joint" in run("forecast y.csv --horizon 2 --model var --mode panel", 1).err


def daily(values):
    return pd.DataFrame(values, pd.date_range("2020", periods=len(values), name="date")).add_prefix("item")


@pytest.mark.parametrize("mode", ["joint", "panel"])
def test_the_last_value_is_kept_for_random_walks(run, mode):
    walks = daily(np.random.default_rng(0).normal(size=(600, 2)).cumsum(axis=0))
    assert forecast(run, walks, f"--horizon 1 --mode {mode}")["model"] == "naive"


@pytest.mark.parametrize(("mode", "n_items", "size"), [("panel", 4, 4), ("panel", 4, 1), ("joint", 2, 4)])
def test_intermittent_demand_is_forecast_near_its_mean(run, mode, n_items, size):
    sold = size * (np.random.default_rng(0).random((600, n_items)) < 0.28 / size)
    found = predictions(forecast(run, daily(sold), f"--horizon 2 --mode {mode}"))
    np.testing.assert_allclose(found, 0.28, atol=0.1)


def test_help_lists_the_models_without_loading_numpy():
    program = (
        "import atexit, sys; from conformal_ellipsoids.cli.main import main; "
        "atexit.register(lambda: print('numpy' in sys.modules)); main(['forecast', '--help'])"
    )
    printed = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout
    assert "theta" in printed and printed.endswith("False\n")


def test_a_test_that_tells_nothing_says_what_it_lacks(run):
    daily(np.random.default_rng(0).normal(size=(60, 1)).cumsum(axis=0)).to_csv("y.csv")
    printed = run("forecast y.csv --horizon 10 --model naive").out  # three paths, which overlap
    assert "that takes a longer history" in printed and "anywhere from" not in printed
