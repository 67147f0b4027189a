"""Gaps, calendars, own names and repeated rows, each against the same series in its plain form."""

import numpy as np
import pandas as pd
import pytest
from samples import assert_same_regions, last_value, long_backtest, series
from sklearn.linear_model import Ridge
from statsmodels.tsa.api import VAR

import conformal_ellipsoids as ce

Y = series(400)


def calibrated(y=Y[:200], model=last_value, start=1, X=None, horizon=3, **options):
    return ce.EllipsoidForecaster(model, horizon, random_state=0, **options).conformalize(y, start, X)


def long(y):
    return y.rename_axis("ds").reset_index().melt("ds", var_name="unique_id", value_name="y")


def test_an_absent_row_is_a_row_of_nan_which_the_model_sees_filled_and_nothing_scores():
    gappy = Y[:200].copy()
    gappy.iloc[[50, 199]] = np.nan
    forecaster = calibrated(gappy.drop(Y.index[50]), missing="drop")
    assert_same_regions(forecaster.predict_region(), calibrated(gappy, missing="drop").predict_region())
    np.testing.assert_array_equal(forecaster.predict_region().prediction[0, :3], Y.iloc[198])
    assert len(forecaster.residuals_) == 197 - 3 - 1
    with pytest.raises(ValueError, match=r"no row for 1 time: 2020-02-20.*missing='drop'"):
        calibrated(Y.drop(Y.index[50]))


def test_paths_that_all_have_a_gap_still_calibrate():
    y = series(1500, seed=3)
    gappy = y[:700].copy()
    gappy.iloc[5::4, 0] = np.nan
    forecaster = calibrated(gappy, horizon=4, missing="drop", adaptive=False)
    assert len(forecaster.residuals_) == 1 and len(forecaster.conformity_scores_) == 696
    assert forecaster.backtest(y[700:]).regions.contains(y).mean() == pytest.approx(0.91, abs=0.05)


def test_a_series_that_starts_late_is_never_shown_its_own_future():
    late = Y[:200].copy()
    late.iloc[:120, 1] = np.nan
    np.testing.assert_array_equal(calibrated(late, missing="drop").residuals_, calibrated(start=121).residuals_)


def test_trading_days_keep_their_dates_through_an_update_and_a_file(tmp_path):
    days = pd.bdate_range("2023-01-03", periods=300).drop(pd.to_datetime(["2023-04-07", "2023-07-04", "2023-12-25"]))
    y = Y[:297].set_axis(days)
    with pytest.warns(UserWarning, match="taken as holidays: 2023-04-07, 2023-07-04"):
        calibrated(y[:200]).save(tmp_path / "state")
    with pytest.warns(UserWarning, match="taken as holidays: 2023-12-25"):
        regions = ce.load(tmp_path / "state", last_value).backtest(y[200:]).regions
    assert list(regions.index) == list(days[200:-2])
    counted = y.reset_index(drop=True)
    assert_same_regions(regions, calibrated(counted[:200], season_length=5).backtest(counted[200:]).regions)


def test_a_panel_of_trading_days_learns_of_a_new_holiday():
    days = pd.bdate_range("2023-01-03", periods=122).drop(pd.to_datetime(["2023-04-07", "2023-06-19"]))
    frame = long(Y[:120].set_axis(days))
    with pytest.warns(UserWarning, match="holidays"):
        panel = ce.PanelForecaster(last_value, 2).conformalize(frame[frame["ds"] < "2023-06"], 0)
        regions = panel.update(frame[frame["ds"] >= "2023-06"]).predict_region()
    assert set(regions.index.get_level_values("origin")) == {pd.Timestamp("2023-06-22")}


def test_a_given_frequency_places_rows_that_are_too_sparse_to_tell_it():
    y = Y[:200].iloc[np.r_[0:100:2, 101:200]]
    assert calibrated(y, missing="drop", freq="D").predict_region().index[0] == Y.index[200]
    with pytest.raises(ValueError, match="freq='W' does not"):
        calibrated(freq="W")


def test_a_daily_origin_stays_at_its_local_hour_across_both_clock_changes():
    y = series(24 * 320, freq="h", tz="Europe/Berlin")
    regions = calibrated(y[: 24 * 60 + 12], start=12, stride=24).backtest(y[24 * 60 + 12 :]).regions
    assert set(regions.index.hour) == {12} and len(regions) == 260


def test_days_run_through_a_midnight_that_does_not_exist():
    days = pd.date_range(end="2024-04-25", periods=200).tz_localize("Africa/Cairo")
    times = calibrated(Y[:200].set_axis(days)).predict_region().to_frame()["time"][::3]
    assert [f"{time:%d %H}" for time in times] == ["26 01", "27 00", "28 00"]


def test_a_gap_is_the_focus_on_later_steps_under_their_own_times(tmp_path):
    calibrated(horizon=2, gap=2).save(tmp_path / "state")
    regions, truth = ce.load(tmp_path / "state", last_value).backtest(Y[200:])
    later = [(step, name) for step in (3, 4) for name in Y]
    np.testing.assert_allclose(regions.size, calibrated(horizon=4, focus=later).backtest(Y[200:]).regions.size)
    np.testing.assert_array_equal(truth[0], Y[202:204])
    assert regions.index[0] == Y.index[202] and regions.to_nixtla()["cutoff"][0] == Y.index[199]
    np.testing.assert_array_equal(regions.contains(truth), regions.contains(Y))


@pytest.mark.parametrize("stride", [1, 2])
def test_a_saved_backtest_tells_its_gap_and_covers(stride):
    y = series(900, seed=2)
    lines = long_backtest(y, 4, stride)
    lines = lines[lines["ds"] - lines["cutoff"] > pd.Timedelta(days=2)]
    calibrator = ce.OnlineCalibrator(random_state=0).conformalize(lines[lines["cutoff"] < y.index[200]])
    regions, truth = calibrator.backtest(lines)
    assert truth.shape[1:] == (2, 3) and regions.contains(truth).mean() == pytest.approx(0.9, abs=0.03)
    assert ce.evaluate(regions, y).coverage == regions.contains(truth).mean()
    last = lines.loc[lines["cutoff"] < y.index[200], "ds"].max()
    assert calibrator.predict_region(np.tile(y.loc[last], (2, 1))).index[0] == last + pd.Timedelta(days=3)


def test_own_column_names_read_like_the_usual_ones():
    names = {"unique_id": "shop", "ds": "day", "y": "units"}
    options = {"id_col": "shop", "time_col": "day", "target_col": "units"}
    past, later = (long(part).rename(columns=names) for part in (Y[:200], Y[200:230]))
    regions, truth = calibrated(past, **options).backtest(later)
    assert_same_regions(regions, calibrated().backtest(Y[200:230]).regions)
    np.testing.assert_array_equal(regions.contains(later), regions.contains(truth))
    lines = long_backtest(Y[:60], 2)
    own = ce.OnlineCalibrator(cutoff_col="asof", **options).conformalize(
        lines.rename(columns=names | {"cutoff": "asof"})
    )
    np.testing.assert_array_equal(own.residuals_, ce.OnlineCalibrator().conformalize(lines).residuals_)


def test_covariates_by_series_may_stand_in_the_frame_or_beside_it(tmp_path):
    def by_price(history, horizon, X):
        return np.column_stack([X[name]["price"][len(history) :] for name in history])

    frame = long(Y[:210]).assign(price=lambda lines: lines["y"].round())
    past, future = frame[frame["ds"] < Y.index[200]], frame[frame["ds"] >= Y.index[200]].drop(columns="y")
    calibrated(past, by_price).save(tmp_path / "state")
    inside = ce.load(tmp_path / "state", by_price).predict_region(future)
    beside = calibrated(past.drop(columns="price"), by_price, X=frame.drop(columns="y")).predict_region()
    for region in (inside, beside):
        np.testing.assert_array_equal(region.prediction.reshape(3, 3), Y[200:203].round())
    with pytest.raises(ValueError, match="differ by series"):
        calibrated(past, Ridge(), 100, X=frame.drop(columns="y"), lags=1)


def test_rows_that_come_again_change_nothing_unless_they_are_revised():
    forecaster = calibrated().update(Y[200:210])
    once = forecaster.predict_region()
    assert_same_regions(forecaster.update(Y[190:210]).predict_region(), once)
    with pytest.raises(ValueError, match="revise=True"):
        forecaster.update(Y[209:210] + 1)
    np.testing.assert_array_equal(
        forecaster.update(Y[209:210] + 1, revise=True).predict_region().prediction[0, :3], Y.iloc[209] + 1
    )
    np.testing.assert_array_equal(forecaster.residuals_[-1, -1], Y.iloc[209] + 1 - Y.iloc[206])


def test_a_value_that_arrives_late_fills_its_gap():
    gappy = Y[200:210].copy()
    gappy.iloc[-1, 0] = np.nan
    forecaster = calibrated(missing="drop").update(gappy).update(Y[209:210])
    np.testing.assert_array_equal(forecaster.residuals_, calibrated().update(Y[200:210]).residuals_)


@pytest.mark.parametrize("fitted", [True, False])
def test_a_model_of_all_rows_is_cloned_and_rolled_forward_from_the_middle(fitted, tmp_path):
    model = VAR(Y[:200]).fit(1) if fitted else VAR(Y[:200])
    forecaster = calibrated(model=model, start=None, refit_every=50)
    for origin in (100, 150):
        own = VAR(Y[:origin]).fit(1).forecast(Y.to_numpy()[origin - 1 : origin], 3)
        np.testing.assert_allclose(forecaster.residuals_[origin - 100], Y[origin : origin + 3] - own, atol=1e-8)
    forecaster.save(tmp_path / "state")
    assert_same_regions(ce.load(tmp_path / "state", model).predict_region(), forecaster.predict_region())


def test_a_retrained_model_takes_over_the_calibration(tmp_path):
    forecaster = calibrated(model=VAR(Y[:80]).fit(1), start=None).update(Y[200:250])
    scores, retrained = forecaster.conformity_scores_, VAR(Y[:250]).fit(5, trend="ct")
    with pytest.raises(ValueError, match="10 rows that the forecaster has not had"):
        forecaster.replace_model(VAR(Y[:260]).fit(1))
    forecaster.replace_model(retrained).save(tmp_path / "state")
    np.testing.assert_array_equal(forecaster.conformity_scores_, scores)
    for each in (forecaster, ce.load(tmp_path / "state", retrained)):
        np.testing.assert_allclose(
            each.predict_region().prediction[0], retrained.forecast(Y.to_numpy()[245:250], 3).ravel()
        )


def test_a_failing_model_is_told_to_start_later_only_if_that_helps():
    with pytest.raises(ValueError, match="pass a later start"):
        calibrated(model=lambda history, horizon: np.tile(history.iloc[-30], (horizon, 1)))
    with pytest.raises(ValueError, match=r"KeyError: 'price'\)\.$"):
        calibrated(model=lambda history, horizon: history["price"])


def test_bands_widen_for_a_series_that_has_gone_stale():
    walks = pd.DataFrame(np.random.default_rng(0).normal(size=(1500, 2)).cumsum(axis=0), columns=["a", "b"])
    walks.loc[walks.index % 50 >= 35, "a"] = np.nan
    forecaster = calibrated(walks[:1484], horizon=1, missing="drop")
    fresh, stale = (
        each.predict_region().bands("each").eval("upper - lower")
        for each in (forecaster, calibrated(walks, horizon=1, missing="drop"))
    )
    assert fresh.iloc[0] == pytest.approx(2 * 1.645, rel=0.25) and stale.iloc[0] > 2.5 * stale.iloc[1]


def test_saved_forecasts_may_lack_the_lines_of_unknown_truth_and_of_a_late_series():
    lines, calibrator = long_backtest(Y[:100], 2), ce.OnlineCalibrator(missing="drop")
    is_unknown = (lines["ds"] == Y.index[60]) & (lines["unique_id"] == "a")
    expected = calibrator.conformalize(lines.assign(y=lines["y"].mask(is_unknown))).residuals_
    np.testing.assert_array_equal(calibrator.conformalize(lines[~is_unknown]).residuals_, expected)
    late = lines[(lines["unique_id"] != "a") | (lines["cutoff"] >= Y.index[70])]
    np.testing.assert_array_equal(calibrator.conformalize(late).residuals_, expected[-28:])
    truth, forecasts = (each[1:100].drop(Y.index[50]) for each in (Y, Y.shift()))
    np.testing.assert_array_equal(calibrator.conformalize(truth, forecasts).residuals_[:, 0], truth - forecasts)
