import io
import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from samples import long_backtest, regression, series
from statsmodels.tsa.api import VAR

import conformal_ellipsoids as ce

Y = series(120, freq="MS").rename_axis("date").sort_index(axis=1)
X, TRUTH, PRED = (frame.sort_index(axis=1) for frame in regression(500))
PAIRS = pd.concat([TRUTH, PRED.add_suffix("_pred"), X], axis=1)
LONG = long_backtest(series(150), 2)[lambda frame: frame["unique_id"] != "z"]


def test_forecast_ends_with_statsmodels_var_of_all_the_rows(run):
    Y.to_csv("y.csv")
    found = json.loads(run("forecast y.csv --horizon 3 --model var --json --out bands.csv --report report.html").out)
    own = VAR(Y).fit(found["lags"]).forecast(Y.to_numpy()[-found["lags"] :], 3)
    bands = pd.read_csv("bands.csv")
    np.testing.assert_allclose(bands["prediction"], own.ravel())
    assert found["n"] == 22 and bands["time"].iloc[-1] == found["next"][-1]["time"] == "2030-03-01"


def test_other_layouts_of_a_series_give_the_same_result(run, monkeypatch):
    Y.to_csv("y.csv")
    expected = run("forecast y.csv --horizon 2 --json").out
    Y.iloc[::-1, ::-1].assign(comment="fine").to_csv("newest.csv", sep=";", decimal=",", date_format="%b %Y")
    Y.rename_axis("ds").reset_index().melt("ds", var_name="unique_id", value_name="y").to_parquet("long.parquet")
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(Y.to_csv().encode("utf-16"))))
    results = [run(f"forecast {name} --horizon 2 --json") for name in ("newest.csv", "long.parquet", "-")]
    assert [result.out for result in results] == [expected] * 3
    assert "Left out the columns 'comment'" in results[0].err


@pytest.mark.parametrize(("frame", "rank"), [(Y[["a"]], 2), (Y.assign(total=Y.sum(axis=1), still=1), 6)])
def test_one_series_a_total_and_a_constant_are_ordinary(run, frame, rank):
    frame.to_csv("y.csv")
    assert json.loads(run("forecast y.csv --horizon 2 --json").out)["rank"] == rank


def test_the_rows_that_a_short_file_is_told_to_have_are_enough(run):
    Y[:20].to_csv("y.csv")
    needed = int(run("forecast y.csv --horizon 3", 1).err.partition("takes ")[2].partition(".")[0])
    Y[:needed].to_csv("y.csv")
    assert "next bands" in run("forecast y.csv --horizon 3").out


def test_predictions_are_calibrated_banded_and_evaluated_as_in_python(run):
    PAIRS[:400].to_csv("old.csv", index=False)
    PAIRS[400:].iloc[:, ::-1].rename(columns=str.upper).to_csv("new.csv", index=False)
    assert "Left out the columns 'age', 'noise'" in run("calibrate old.csv --out model --features size").err
    calibrator = ce.EllipsoidCalibrator(random_state=0).conformalize(TRUTH[:400], PRED[:400], X[["size"]][:400])
    regions = calibrator.predict_region(PRED[400:], X[["size"]][400:], confidence_level=0.8)
    np.testing.assert_allclose(
        pd.read_csv(io.StringIO(run("predict model new.csv --level 0.8").out))["lower"], regions.bands()["lower"]
    )
    found = json.loads(run("evaluate model new.csv --json --level 0.8 --report report.html").out)
    assert (found["n"], found["coverage"]) == (100, regions.contains(TRUTH[400:]).mean())


def test_a_nightly_job_on_a_long_backtest_resumes_where_it_stopped(run):
    LONG[LONG["cutoff"] < "2020-04-01"].to_csv("old.csv", index=False)
    LONG[LONG["cutoff"] < "2020-05-01"].to_csv("more.csv", index=False)
    LONG.assign(y=LONG["y"].where(LONG["ds"] <= LONG["cutoff"].max())).to_csv("all.csv", index=False)
    run("calibrate old.csv --out model")
    regions, y_true = ce.load("model").backtest(LONG[LONG["cutoff"] < "2020-05-01"])
    assert (
        json.loads(run("evaluate model more.csv --json --report report.html").out)["n_covered"]
        == regions.contains(y_true).sum()
    )
    at_once = run("predict model all.csv").out.splitlines()
    first, second = (run(f"predict model {name} --update").out.splitlines() for name in ("more.csv", "all.csv"))
    pd.testing.assert_frame_equal(
        *(pd.read_csv(io.StringIO("\n".join(lines))) for lines in (at_once, first + second[1:]))
    )


@pytest.mark.parametrize(
    ("frame", "command", "message"),
    [
        (Y, "forecast absent.csv --horizon 2", "absent.csv: No such file"),
        (Y, "forecast y.csv --horizon 0", "--horizon must be a whole number of at least 1"),
        (Y, "forecast y.csv --horizon 2 --level 90", "did you mean 0.9"),
        (Y, "forecast y.csv --horizon 700", "limit of 2,000"),
        (Y, "forecast y.csv --horizon 2 --out y.csv", "would overwrite"),
        (Y, "forecast y.csv --horizon 2 --columns b", "no column 'b'"),
        (Y, "calibrate y.csv --out model", "NAME and NAME_pred"),
        (PAIRS[:9], "calibrate y.csv --out model", "9 calibration rows are too few for --level 0.9"),
        (PAIRS.assign(z=PAIRS["z"].shift()), "calibrate y.csv --out model", "--drop-missing"),
        (LONG.assign(other=1.0), "calibrate y.csv --out model", "--forecast"),
        (PAIRS, "predict y.csv y.csv", "is damaged, or was not written by save"),
    ],
)
def test_an_error_is_one_line_and_leaves_no_file(run, tmp_path, frame, command, message):
    frame.to_csv("y.csv")
    result = run(command, 1)
    assert message in result.err.splitlines()[-1] and not result.out and "Traceback" not in result.err
    assert [path.name for path in tmp_path.iterdir()] == ["y.csv"]


def test_the_demo_runs_as_a_program(tmp_path):
    result = subprocess.run(
        [sys.executable, "-m", "conformal_ellipsoids", "demo"], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    assert "363 past forecasts" in result.stdout and "MAPIE, Bonferroni" in result.stdout and not result.stderr
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")


def test_year_and_month_columns_make_a_date(run):
    Y.to_csv("clean.csv")
    Y.assign(Year=Y.index.year, Month=Y.index.month).to_csv("parts.csv", index=False)
    assert run("forecast parts.csv --horizon 2 --json").out == run("forecast clean.csv --horizon 2 --json").out


def test_times_that_repeat_never_shuffle_the_rows(run):
    Y.assign(month=Y.index.month).to_csv("months.csv", index=False)
    assert "repeats times in 'month'" in run("forecast months.csv --horizon 2 --ignore-time", 1).err
    Y.to_csv("clean.csv")
    Y.rename({Y.index[6]: Y.index[4], Y.index[7]: Y.index[5]})[::-1].to_csv("twice.csv")
    assert "--ignore-time" in run("forecast twice.csv --horizon 2", 1).err
    found, expected = (run(f"forecast {name}.csv --horizon 2 --ignore-time").out for name in ("twice", "clean"))
    assert found == expected
