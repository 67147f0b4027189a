import numpy as np
import pandas as pd
import pytest
from samples import assert_same_regions, last_value, long_backtest, series

import conformal_ellipsoids as ce

Y, H = series(220), 3
FORECASTS = np.repeat(Y.to_numpy()[:, None], H, axis=1)  # FORECASTS[t] starts at row t + 1
PATHS = np.stack([Y.to_numpy()[t + 1 : t + 1 + H] for t in range(len(Y) - H)])
LONG = long_backtest(Y, H)
EARLY = LONG["cutoff"] < Y.index[149]


def online(**options):
    return ce.OnlineCalibrator(random_state=0, season_length=7, **options)


@pytest.fixture(scope="module")
def expected():
    return online().conformalize(Y[1:150], FORECASTS[:149]).backtest(Y[150:], FORECASTS[149:-1])


def test_a_backtest_is_the_loop_of_predict_region_and_update(expected):
    calibrator = online().conformalize(Y[1:150], FORECASTS[:149])
    for i, t in enumerate(range(150, len(Y) - H + 1)):
        calibrator.predict_region(FORECASTS[t - 1] + 99)  # replaced by the next call
        region = calibrator.predict_region(pd.DataFrame(FORECASTS[t - 1], columns=Y.columns).iloc[:, ::-1])
        assert_same_regions(region, expected.regions[[i]])
        assert region.index[0] == Y.index[t]
        calibrator.update(Y.iloc[t])
    np.testing.assert_array_equal(expected.y_true, PATHS[149:])


def test_a_long_backtest_in_any_order_reads_like_paths():
    by_paths = online().conformalize(PATHS[:149], FORECASTS[:149]).backtest(PATHS[149:], FORECASTS[149:-H])
    shuffled = LONG[~EARLY].sample(frac=1, random_state=0)
    regions, y_true = online().conformalize(LONG[EARLY]).backtest(shuffled)
    np.testing.assert_array_equal(y_true, by_paths.y_true)
    np.testing.assert_allclose(regions.distance(y_true), by_paths.regions.distance(y_true))
    assert regions.index.equals(Y.index[150:-2]) and list(regions.labels[:2]) == [(1, "z"), (1, "a")]


def test_a_polars_backtest_reads_like_a_pandas_one():
    frame = pytest.importorskip("polars").from_pandas(LONG)
    np.testing.assert_array_equal(
        online().conformalize(frame).conformity_scores_, online().conformalize(LONG).conformity_scores_
    )


def test_a_nightly_job_may_pass_the_whole_backtest_again():
    whole = online().conformalize(LONG[EARLY]).update(LONG)
    in_parts = online().conformalize(LONG[EARLY]).update(LONG[LONG["cutoff"] < Y.index[180]]).update(LONG)
    assert_same_regions(whole.predict_region(FORECASTS[-1]), in_parts.predict_region(FORECASTS[-1]))
    with pytest.raises(ValueError, match="already seen"):
        whole.backtest(LONG)
    assert_same_regions(whole.update(LONG).predict_region(FORECASTS[-1]), in_parts.predict_region(FORECASTS[-1]))
    with pytest.raises(ValueError, match="differ from those already seen"):
        online().conformalize(LONG[EARLY]).update(LONG.assign(y=LONG["y"] + 1))


def test_cutoffs_further_apart_than_the_horizon_keep_their_stride():
    y = series(400, freq="MS")
    calibrator = ce.OnlineCalibrator(random_state=0).conformalize(long_backtest(y, 2, stride=5))
    np.testing.assert_allclose(calibrator.residuals_[:, 0], y.diff()[1:-1:5])


def test_paths_with_missing_truth_are_named_or_skipped():
    y = Y[1:150].copy()
    y.iloc[40, 1] = np.nan
    with pytest.raises(ValueError, match=r"2020-02-11.*missing='drop'"):
        online().conformalize(y, FORECASTS[:149])
    calibrator = online(missing="drop").conformalize(y, FORECASTS[:149])
    assert len(calibrator.residuals_) == 147 - H
    assert np.isfinite(calibrator.update(Y[150:151] * np.nan).predict_region(FORECASTS[150]).size).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((LONG.drop(index=100),), "lines are missing or repeated at 2020-02-03"),
        ((pd.concat([LONG, LONG[:1]]),), "lines are missing or repeated at 2020-01-01"),
        ((LONG.assign(other=1.0),), "one forecast column"),
        ((LONG.drop(columns="cutoff"),), "needs a cutoff column"),
        ((np.random.default_rng(0).normal(size=(50, 3, 2)), np.zeros((50, 3, 2))), "use EllipsoidCalibrator"),
        ((pd.concat({"site": Y}, axis=1), FORECASTS), "2 levels of column labels"),
        ((Y[:50], FORECASTS), "too many for 50 rows"),
        ((Y, FORECASTS[:, :, :2]), r"shape \(origins, horizon, 3\)"),
    ],
)
def test_a_malformed_history_names_its_fault(arguments, message):
    with pytest.raises(ValueError, match=message):
        online().conformalize(*arguments)


def test_the_forecaster_is_a_model_plus_this_class():
    y = series(120)
    forecaster = ce.EllipsoidForecaster(last_value, H, scale=None, random_state=0).conformalize(y, 1)
    calibrator = online(scale=None).conformalize(y[1:], np.repeat(y.to_numpy()[:-1, None], H, axis=1))
    np.testing.assert_array_equal(calibrator.residuals_, forecaster.residuals_)
    np.testing.assert_allclose(
        calibrator.predict_region(last_value(y, H)).size, forecaster.predict_region().size, rtol=0.05
    )


def test_paths_further_apart_than_the_horizon_continue_at_their_stride():
    paths, forecasts = PATHS[::5], FORECASTS[: len(PATHS) : 5]
    regions, y_true = (
        online(scale=None).conformalize(paths[:30], forecasts[:30], stride=5).backtest(paths[30:], forecasts[30:])
    )
    assert list(regions.index) == list(range(150, 5 * len(paths), 5))
    np.testing.assert_array_equal(y_true, paths[30:])


def test_a_frame_of_forecasts_at_a_stride_is_matched_by_time():
    y_pred = Y.shift()[1::4]
    calibrator = online().conformalize(Y[1:], y_pred[::-1], stride=4)
    np.testing.assert_allclose(calibrator.residuals_[:, 0], Y.diff()[1::4])


@pytest.mark.parametrize("name", ["z", None])
def test_one_row_of_one_series_keeps_its_time(name):
    y = Y["z"].rename(name)
    calibrator = online().conformalize(y[1:150], y.shift()[1:150])
    with pytest.raises(ValueError, match="must continue the series"):
        calibrator.update(y[151:152])
    with pytest.raises(ValueError, match="must continue the series"):
        calibrator.predict_region(y[151:152])
    assert calibrator.update(y[150:151]).predict_region(y.shift()[151:152]).index[0] == y.index[151]


def test_truth_without_forecasts_makes_the_radius_stale():
    calibrator = online().conformalize(Y[1:150], FORECASTS[:149])
    with pytest.warns(UserWarning, match="radius is stale"):
        calibrator.update(Y[150:])
