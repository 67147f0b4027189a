"""Files in the layouts that people download, each against the same series in a plain file."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from samples import long_backtest, panel, series

import conformal_ellipsoids as ce

Y = series(120).rename_axis("date").sort_index(axis=1).round(2)
SHOPS = panel([40] * 14 + [30] * 6, dated=True).round({"y": 3})


def forecast(run, content, flags=""):
    Path("y.csv").write_text(content)
    result = run(f"forecast y.csv --horizon 2 --json {flags}")
    return json.loads(result.out), result.err


def upcoming(run, content, flags=""):
    return pd.DataFrame(forecast(run, content, flags)[0]["next"])


LONG = Y.reset_index().melt("date", var_name="shop", value_name="units")
LIKE_Y = {
    "comments with commas": "# Sites: one, two, three, four, five\n# as, of, today, only\n" + Y.to_csv(),
    "three lines of names": "Price,a,m,z\nTicker,X,X,X\ndate,,,\n" + Y.to_csv(header=False),
    "row numbers and calendar": Y.assign(n=range(1, 121), wd=Y.index.day_of_week + 1, month=Y.index.month).to_csv(),
    "long, under its own names": LONG.assign(region=LONG["shop"] == "a", rain=0.5).to_csv(index=False),
    "dates across": "Source,us\n\n" + Y.T.rename_axis("shop").assign(unit="kg").to_csv(),
    "a copied row": pd.concat([Y, Y[50:51]]).to_csv(),
    "a series that ended": Y.assign(old=Y["a"].where(Y.index < "2020-02")).to_csv(),
}


@pytest.mark.parametrize("content", LIKE_Y.values(), ids=LIKE_Y)
def test_a_layout_reads_like_the_plain_file(run, content):
    assert forecast(run, content)[0] == forecast(run, Y.to_csv())[0]


def test_repeated_names_are_told_apart_by_their_second_line(run):
    content = "Price,Close,Close,Open\nTicker,A,B,A\nDate,,,\n" + Y.to_csv(header=False)
    assert forecast(run, content)[0]["series"] == ["Close A", "Close B", "Open A"]


def test_codes_absent_rows_and_empty_cells_are_all_missing(run):
    gappy = Y.mask(np.broadcast_to(np.isin(np.arange(120), [30, 70])[:, None], Y.shape))
    expected = forecast(run, gappy.to_csv())[0]
    found, notes = forecast(run, gappy.fillna(-200).to_csv())
    assert found == expected == forecast(run, gappy.dropna().to_csv())[0] and "-200 as a code" in notes
    assert forecast(run, gappy.fillna(-200).to_csv(), "--missing-code none")[0] != expected


def test_a_late_start_trims_the_rows_and_less_than_one_is_a_half(run):
    late, notes = forecast(run, Y.assign(a=Y["a"].where(Y.index >= "2020-01-05")).to_csv())
    assert late == forecast(run, Y[4:].to_csv())[0] and "where 'a' starts" in notes
    marked = Y.assign(a=Y["a"].where(Y.index != "2020-01-09", 0.5)).to_csv()
    assert forecast(run, marked.replace(",0.5,", ",<1,"))[0] == forecast(run, marked)[0]


def test_unsorted_local_hours_with_dots_and_a_repeat_are_put_in_order(run):
    hours = Y.set_axis(pd.date_range("2024-03-13", periods=120, freq="h", name="date"))
    mixed = pd.concat([hours[96:], hours[:96], hours[30:31] + 1, hours[30:31] - 1])
    content = mixed.assign(Day=mixed.index.strftime("%d/%m/%Y"), Time=mixed.index.strftime("%H.%M.%S"))
    pd.testing.assert_frame_equal(upcoming(run, content.to_csv(index=False, sep=";")), upcoming(run, hours.to_csv()))


def test_holidays_left_empty_keep_the_trading_calendar(run):
    days = Y.set_axis(pd.bdate_range(end="2024-05-31", periods=120, name="date"))
    days.iloc[[20, 60]] = np.nan
    found, notes = forecast(run, days.to_csv())
    assert found["next"][0]["time"] == "2024-06-03" and "2 weekdays with no values as holidays" in notes


def test_each_series_gets_the_model_that_suits_it(run):
    rng, days = np.random.default_rng(0), pd.date_range("2020", periods=700, name="date")
    week = np.resize([9, 0, 3, 20, 1, 5, 7], 700)
    y = pd.DataFrame({"walk": rng.normal(size=700).cumsum(), "weekly": week + 0.1 * rng.normal(size=700)}, days)
    Path("y.csv").write_text(y.to_csv())
    assert "the last value for 'walk'" in run("forecast y.csv --horizon 2").out
    np.testing.assert_allclose(upcoming(run, y.to_csv())["prediction"][1::2], [9, 0], atol=0.4)


def test_bands_stop_at_zero_for_a_series_that_was_never_negative(run):
    rng = np.random.default_rng(0)
    content = pd.DataFrame({"sold": rng.poisson(0.7, 120), "profit": rng.normal(size=120)}, Y.index).to_csv()
    found, notes = forecast(run, content)
    lowest = pd.DataFrame(found["next"]).groupby("target")["lower"].min()
    assert lowest["sold"] == 0 and lowest["profit"] < 0 and "'sold' stop at 0" in notes
    assert upcoming(run, content, "--allow-negative").query("target == 'sold'")["lower"].min() < 0


@pytest.mark.parametrize("rows", [11, 40])
def test_a_panel_s_bands_stop_at_zero_however_short_its_series(run, rows):
    sold = np.random.default_rng(0).exponential(size=30 * rows)
    frame = pd.DataFrame({"unique_id": np.arange(30).repeat(rows), "ds": np.tile(np.arange(rows), 30), "y": sold})
    content = frame.to_csv(index=False)
    assert upcoming(run, content, "--horizon 1 --model naive")["lower"].min() == 0
    assert upcoming(run, content, "--horizon 1 --model naive --allow-negative")["lower"].min() < 0


def test_a_panel_reads_alike_from_every_layout(run):
    found = forecast(run, SHOPS.to_csv(index=False), "--model naive --report page.html")[0]
    table, wide = pd.DataFrame(found["next"]), SHOPS.pivot(index="unique_id", columns="ds", values="y")
    np.testing.assert_allclose(table.groupby("target")["center"].last(), wide.iloc[:, -1])
    assert len(table) == 40 and "The series that did worst" in Path("page.html").read_text()
    head = "@attribute series_name string\n@attribute start_timestamp date\n@frequency weekly\n@data\n"
    lines = [
        f"{name}:{row.first_valid_index():%Y-%m-%d} 00-00-00:" + ",".join(map(str, row.dropna()))
        for name, row in wide.iterrows()
    ]
    for content in (head + "\n".join(lines), wide.to_csv()):
        assert forecast(run, content, "--model naive")[0] == found


def test_several_columns_may_name_a_series_and_rows_may_have_no_times(run):
    number = SHOPS["unique_id"].str[1:].astype(int)
    two = SHOPS.drop(columns="unique_id").assign(store=number // 5, item=number % 5).rename(columns={"y": "sold"})
    assert forecast(run, two.to_csv(index=False), "--model naive")[0]["series"][:2] == ["0/0", "0/1"]
    rows = pd.DataFrame({name: part["y"].reset_index(drop=True) for name, part in SHOPS.groupby("unique_id")}).T
    assert set(upcoming(run, rows.add_prefix("V").to_csv(), "--model naive").query("step == 1")["time"]) == {30, 40}


def test_a_cross_validation_of_a_few_windows_is_a_panel(run):
    wide = panel([40] * 30, dated=True).pivot(index="ds", columns="unique_id", values="y")
    lines = long_backtest(wide[-12:], 2, 2).sort_values(["unique_id", "cutoff", "ds"])
    old, new = lines[lines["cutoff"] < wide.index[-6]], lines[lines["cutoff"] > wide.index[-6]]
    history = wide[:-5].unstack().rename("y").reset_index().query("ds <= @old.ds.max()")
    for name, frame in {"old": old, "new": new, "history": history, "next": new.drop(columns="y")}.items():
        frame.rename(columns={"unique_id": "shop"}).to_csv(f"{name}.csv", index=False)
    assert "90 windows of 30 series" in run("calibrate old.csv --history history.csv --out model").out
    calibrator = ce.PanelCalibrator(random_state=0).conformalize(old, history)
    found = json.loads(run("evaluate model new.csv --json --report page.html").out)
    assert found["size"] == pytest.approx(ce.evaluate(*calibrator.backtest(new)).size)
    bands = pd.DataFrame(json.loads(run("predict model next.csv --json").out)["bands"])
    np.testing.assert_allclose(bands["upper"], calibrator.predict_region(new.drop(columns="y")).bands()["upper"])


def test_the_calibrated_model_s_column_is_found_and_another_is_not_taken_in_silence(run):
    lines = long_backtest(Y, 1)
    lines[lines["cutoff"] < "2020-03"].to_csv("old.csv", index=False)
    lines.assign(other=0.0).to_csv("both.csv", index=False)
    lines.rename(columns={"naive": "other"}).to_csv("other.csv", index=False)
    run("calibrate old.csv --out model")
    assert "warning" not in run("evaluate model both.csv").err
    assert "for the forecasts 'naive', but other.csv gives 'other'" in run("evaluate model other.csv").err


def test_months_across_the_columns_are_one_series(run):
    months = Y[["a"]].set_axis(pd.date_range("2010", periods=120, freq="MS", name="date")).rename(columns={"a": "y"})
    table = pd.DataFrame(
        months.to_numpy().reshape(10, 12), pd.Index(range(2010, 2020), name="Year"), months.index[:12].strftime("%b")
    )
    assert forecast(run, table.assign(Annual=1.5).to_csv())[0] == forecast(run, months.to_csv())[0]


@pytest.mark.parametrize("days", [1, 700], ids=["weekdays", "years"])
def test_series_that_share_no_calendar_are_all_served(run, days):
    shifted = SHOPS.assign(ds=SHOPS["ds"] + pd.to_timedelta(days * SHOPS["unique_id"].str[1:].astype(int), unit="D"))
    found = upcoming(run, shifted.to_csv(index=False), "--model naive").groupby("target")["center"].last()
    np.testing.assert_allclose(found, SHOPS.groupby("unique_id")["y"].last())


def ending_early(lags):
    """Return a panel of weeks in which series i lacks its last lags[i] values."""
    frame = panel([60] * len(lags), dated=True)
    from_end = frame.groupby("unique_id").cumcount(ascending=False)
    return frame[from_end >= np.repeat(lags, 60)].to_csv(index=False)


@pytest.mark.parametrize(("horizon", "usual_lag"), [(1, 1), (2, 2), (2, 5)])
def test_ended_series_are_left_out_though_most_others_are_published_late(run, horizon, usual_lag):
    content = ending_early([0] * 3 + [usual_lag] * 9 + [20, 30])
    found, notes = forecast(run, content, f"--model naive --horizon {horizon}")
    assert len(found["series"]) == 12 and "Left out 2 series that ended early: 's12', 's13'" in notes


def test_series_that_end_all_over_the_calendar_are_kept_with_a_note(run):
    found, notes = forecast(run, ending_early(range(0, 28, 2)), "--model naive")
    assert len(found["series"]) == 14 and "each is forecast from its own last value" in notes


@pytest.mark.parametrize(
    "index", [Y["a"], Y["a"].round().astype(int), np.arange(120).cumsum() / 7], ids=["decimals", "whole", "rising"]
)
@pytest.mark.parametrize("is_dated", [True, False])
def test_a_series_may_be_named_index(run, index, is_dated):
    content = Y[["m"]].assign(Index=index).to_csv(index=is_dated)
    assert forecast(run, content, "--model naive")[0]["series"] == ["Index", "m"]


@pytest.mark.parametrize("labels", [np.arange(120) ** 2, np.arange(120) % 60], ids=["filtered", "joined"])
def test_saved_row_labels_are_no_series(run, labels):
    assert forecast(run, Y.reset_index().set_axis(labels).to_csv(), "--model naive")[0]["series"] == list(Y)
