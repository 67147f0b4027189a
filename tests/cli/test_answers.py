import io
import json

import numpy as np
import pandas as pd
import pytest
from samples import long_backtest, panel, regression, series

import conformal_ellipsoids as ce

STATES = {"a": "north", "m": "north", "z": "south"}
LONG = long_backtest(series(60).sort_index(axis=1), 2).assign(state=lambda frame: frame["unique_id"].map(STATES))
SHOPS = panel([30] * 14, dated=True).assign(state=lambda frame: frame["unique_id"].str.len().map({2: "n", 3: "s"}))
WINDOWS = long_backtest(SHOPS.pivot(index="ds", columns="unique_id", values="y")[-13:], 2, 2)
WINDOWS["state"] = WINDOWS["unique_id"].map(SHOPS.groupby("unique_id")["state"].first())


def read(result):
    return pd.read_csv(io.StringIO(result.out))


def calibrated(run, backtest, n_new, flags=""):
    """Calibrate on all but the latest cutoffs, and return the two parts."""
    is_new = backtest["cutoff"].isin(backtest["cutoff"].unique()[-n_new:])
    backtest[~is_new].to_csv("old.csv", index=False)
    backtest[is_new].to_csv("new.csv", index=False)
    run(f"calibrate old.csv --out model {flags}")
    return backtest[~is_new], backtest[is_new]


def test_a_panels_answers_are_the_librarys(run):
    old, new = calibrated(run, WINDOWS, 1, "--totals state")
    new.drop(columns=["y", "state"]).to_csv("next.csv", index=False)
    calibrator = ce.PanelCalibrator(totals=["state"], random_state=0).conformalize(old)
    regions = calibrator.predict_region(new.drop(columns="y"))

    found = read(run("predict model next.csv --quantiles 0.1 0.9 --cumulative"))
    np.testing.assert_allclose(found[["0.1", "0.9"]], regions.quantiles([0.1, 0.9], cumulative=True))
    found = read(run("predict model next.csv --totals STATE"))
    np.testing.assert_allclose(found["upper"], regions.totals("state").bands()["upper"])
    assert list(found["target"]) == ["n", "n", "s", "s"]
    found = pd.DataFrame(
        json.loads(run("predict model next.csv --totals --scenarios 5 --seed 3 --json").out)["scenarios"]
    )
    draws = found.pivot(index="step", columns="sample_id", values="value")
    np.testing.assert_allclose(draws, regions.totals().scenarios(5, random_state=3))

    totals = calibrator.backtest(new).regions.totals("state")
    expected = {"coverage": ce.evaluate(totals, new).bands["coverage"]["all"], "n": 2}
    assert json.loads(run("evaluate model new.csv --totals state --json").out)["totals"] == expected
    assert "calibrate again, with --totals state --totals kind" in run("predict model next.csv --totals kind", 1).err


def test_joint_totals_are_the_librarys_weighted_sums(run):
    old, new = calibrated(run, LONG, 4)
    regions = ce.OnlineCalibrator(random_state=0).conformalize(old).backtest(new).regions
    north = read(run("predict model new.csv --totals state --quantiles 0.8")).query("target == 'north'")
    np.testing.assert_allclose(north[["0.8"]], regions.quantiles(0.8, weights={"a": 1, "m": 1}))
    draws = read(run("predict model new.csv --totals --scenarios 3 --cumulative"))
    summed = regions.scenarios(3, random_state=0).groupby(["origin", "step"]).sum().groupby("origin").cumsum()
    np.testing.assert_allclose(draws["value"], summed.to_numpy().T.ravel())
    assert "4 past forecasts of totals" in run("evaluate model new.csv --totals").out


def test_the_targets_of_a_row_add_up(run):
    _, truth, predicted = (frame.sort_index(axis=1) for frame in regression(80))
    truth.join(predicted.add_suffix("_pred")).to_csv("rows.csv", index=False)
    run("calibrate rows.csv --out model")
    regions = ce.EllipsoidCalibrator(random_state=0).conformalize(truth, predicted).predict_region(predicted)
    np.testing.assert_allclose(read(run("predict model rows.csv --totals"))["lower"], regions.bands(weights=1)["lower"])
    assert "--cumulative adds up the steps" in run("predict model rows.csv --cumulative", 1).err


def test_forecast_adds_up_a_panel_whose_series_lacks_its_last_value(run):
    SHOPS[:-1].to_csv("shops.csv", index=False)
    result = run("forecast shops.csv --horizon 2 --model naive --totals state --quantiles 0.1 0.9 --out totals.csv")
    found = pd.read_csv("totals.csv")
    last = SHOPS[:-1].groupby(["state", "unique_id"])["y"].last().groupby("state").sum()
    np.testing.assert_allclose(found["prediction"], last.repeat(2))
    assert list(found) == ["step", "target", "time", "0.1", "0.9", "prediction"] and found["time"].nunique() == 2
    assert "forecasts of totals" in result.out


def test_forecasts_quantiles_are_the_ends_of_its_pointwise_bands(run):
    LONG.drop_duplicates(["unique_id", "ds"]).filter(["unique_id", "ds", "y", "state"]).to_csv("y.csv", index=False)
    command = "forecast y.csv --horizon 2 --model naive --level 0.8 --totals state --cumulative --json"
    bands, quantiles = (json.loads(run(f"{command} {flag}").out) for flag in ("--scope each", "--quantiles 0.1 0.9"))
    ends = pd.DataFrame(bands["next"])[["lower", "upper"]]
    np.testing.assert_allclose(pd.DataFrame(quantiles["next"])[["0.1", "0.9"]], ends)
    assert bands["totals"]["n"] == 2 * bands["n"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--quantiles 10 90", "--quantiles must"),
        ("--scenarios 0", "--scenarios must"),
        ("--scenarios 2 --scope each", "--scenarios writes no bands"),
        ("--totals --scope shadow", "Pass --scope all"),
        ("--totals ds", "more than one 'ds'"),
        ("--totals region", "no column 'region'"),
        ("--totals state --totals", "Pass --totals once"),
    ],
)
def test_an_answer_that_cannot_be_given_leaves_no_file(run, tmp_path, flags, message):
    SHOPS.to_csv("shops.csv", index=False)
    assert message in run(f"forecast shops.csv --horizon 2 --out out.csv {flags}", 1).err
    assert not (tmp_path / "out.csv").exists()


@pytest.mark.parametrize("layout", ["long", "rows"])
def test_the_column_of_the_totals_is_not_said_to_be_left_out(run, layout):
    table = SHOPS.assign(colour="red")
    if layout == "rows":
        table = table.pivot(index=["unique_id", "state", "colour"], columns="ds", values="y").reset_index()
    table.to_csv("shops.csv", index=False)
    assert "Left out the columns 'colour'.\n" in run("forecast shops.csv --horizon 2 --model naive --totals state").err


@pytest.mark.parametrize(("columns", "by"), [("item store", "store"), ("item aisle", "aisle"), ("store", "store")])
def test_orders_add_up_to_totals_by_any_of_their_columns(run, columns, by):
    rng = np.random.default_rng(0)
    days = pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(0, 60, 900), unit="D")
    orders = pd.DataFrame({"date": days, "item": rng.choice(list("abcdefg"), 900), "store": rng.integers(1, 3, 900)})
    orders = orders.assign(aisle=np.where(orders["item"] < "d", "food", "toys"), quantity=rng.integers(1, 4, 900))
    orders[["date", *columns.split(), "quantity"]].to_csv("orders.csv", index=False)
    result = run(f"forecast orders.csv --horizon 1 --model naive --sum --absent zero --totals {by} --json")
    found = {line["target"]: line["prediction"] for line in json.loads(result.out)["next"]}
    last_day = orders[orders["date"] == days.max()].groupby(by)["quantity"].sum()
    assert found == pytest.approx(last_day.rename(str).to_dict()) and "Left out" not in result.err
