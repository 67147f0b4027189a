import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from samples import assert_same_regions, last_value, series
from sklearn.base import clone
from statsmodels.tsa.api import VAR

import conformal_ellipsoids as ce

Y = series(260)
MODEL = VAR(Y[:80]).fit(2, trend="ct")


def calibrated(model=MODEL, y=Y[:200], start=None, X=None, horizon=3, **options):
    return ce.EllipsoidForecaster(model, horizon, random_state=0, **options).conformalize(y, start, X)


def twice_x(history, horizon, X):
    return 2 * X[["x"]].to_numpy()[len(history) :]


@pytest.mark.parametrize("options", [{}, {"stride": 2}, {"adaptive": False}, {"focus": ["a"]}, {"refit_every": 25}])
def test_a_backtest_is_the_loop_of_predict_region_and_update_and_changes_nothing(options):
    forecaster, stride = calibrated(**options), options.get("stride", 1)
    regions, y_true = forecaster.backtest(Y[200:])
    assert len(regions) == len(range(200, 258, stride))
    for i, t in enumerate(range(200, 258, stride)):
        assert_same_regions(forecaster.predict_region(), regions[[i]])
        np.testing.assert_array_equal(y_true[i], Y[t : t + 3])
        forecaster.update(Y[t : t + stride])


def test_one_update_with_many_rows_is_many_with_one():
    forecaster = calibrated()
    at_once = copy.deepcopy(forecaster).update(Y[200:240].iloc[:, ::-1])
    for t in range(200, 240):
        forecaster.update([Y.iloc[t], Y.iloc[t].to_dict(), Y.iloc[t].to_numpy()][t % 3])
    assert_same_regions(forecaster.predict_region(), at_once.predict_region())


def test_no_region_sees_the_future():
    altered = Y[200:].copy()
    altered.iloc[30:] += 50
    honest, other = (calibrated().backtest(each).regions for each in (Y[200:], altered))
    assert_same_regions(honest[:31], other[:31])
    assert np.abs(honest.center[31] - other.center[31]).max() > 1


def test_a_change_of_units_changes_no_membership():
    units = np.array([1e-5, 7, 1e6])
    distances = []
    for y in (Y, Y * units):
        regions, y_true = calibrated(last_value, y[:200], 1).backtest(y[200:])
        distances.append(regions.distance(y_true))
    np.testing.assert_allclose(*distances, rtol=1e-4)


def test_regions_nest_by_level():
    low, high = (calibrated().backtest(Y[200:], confidence_level=level).regions for level in (0.6, 0.97))
    np.testing.assert_array_equal(low.center, high.center)
    assert (low.size < high.size).all()


def test_a_path_counts_only_once_its_last_step_has_arrived():
    forecaster = calibrated(horizon=6)
    region, radius, before = forecaster.predict_region(), forecaster.radius_, len(forecaster.residuals_)
    score = pytest.approx(region.distance(Y)[0] * radius)
    assert len(forecaster.update(Y[200:205]).residuals_) == before + 5
    assert not any(each == score for each in forecaster.conformity_scores_)
    assert len(forecaster.update(Y[205:206]).residuals_) == before + 6
    assert forecaster.conformity_scores_[-1] == score


def test_origins_are_counted_with_the_stride():
    forecaster = calibrated(last_value, Y[:60], 30, horizon=12)
    np.testing.assert_allclose(forecaster.residuals_, [Y[t : t + 12] - Y.iloc[t - 1] for t in range(30, 49)])
    with pytest.raises(ValueError, match=r"3 origins .* takes 85 rows"):
        calibrated(last_value, Y[:60], 30, horizon=12, stride=12)


def test_a_model_that_fails_names_the_origin_and_keeps_the_cause():
    with pytest.raises(ValueError, match=r"origin 2020-01-06, with 5 rows") as caught:
        calibrated(lambda history, horizon: np.tile(history.iloc[-20], (horizon, 1)), start=5)
    assert isinstance(caught.value.__cause__, IndexError)


def test_a_seasonal_stride_used_at_another_hour_warns():
    y = series(24 * 30 + 1, freq="h")
    forecaster = calibrated(last_value, y[:-1], 24, stride=24)
    forecaster.predict_region()
    with pytest.warns(UserWarning, match="another point of the season"):
        forecaster.update(y[-1:]).predict_region()


@pytest.mark.parametrize("y", [Y, Y.reset_index(drop=True), Y.to_numpy()], ids=["dates", "numbers", "array"])
def test_the_training_end_is_read_from_the_model_and_guarded(y):
    model, expected = VAR(y[:80]).fit(2, trend="ct"), calibrated().residuals_
    renumbered = (
        y[50:200] if not isinstance(getattr(y, "index", None), pd.RangeIndex) else y[50:200].reset_index(drop=True)
    )
    for rows in (y[:200], renumbered):
        np.testing.assert_allclose(calibrated(model, rows).residuals_, expected, atol=1e-9)
    with pytest.raises(ValueError, match=r"trained on.*position 80"):
        calibrated(model, y[:200], 60)


def test_start_may_be_a_time_and_a_function_needs_one():
    np.testing.assert_array_equal(
        calibrated(last_value, start="2020-03-01").residuals_, calibrated(last_value, start=60).residuals_
    )
    with pytest.raises(ValueError, match="Pass start="):
        calibrated(last_value)


def test_the_index_its_zone_and_its_frequency_survive():
    y = series(2200, freq="h", tz="Europe/Berlin")[2000:]
    forecaster = calibrated(last_value, y[:100], 1)
    regions = forecaster.backtest(y[100:].tz_convert("UTC")).regions
    pd.testing.assert_index_equal(regions.index, y.index[100:-2].rename("origin"))
    assert regions.index.freq == y.index.freq
    assert list(forecaster.predict_region().to_frame()["time"][::3]) == list(y.index[100:103])


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (series(63, freq="ME")[60:], "got the times 2025-01-31.*but the series runs 2024-12-01, 2025-01-01"),
        (series(63, freq="MS")[61:], "expected 2025-01-01"),
        (series(63, freq="MS")[59:] + 1, "differ from those already seen at 2024-12-01"),
        (series(63, freq="MS")[60:].drop(columns="a"), "lacks the columns 'a'"),
        (series(63, freq="MS")[60:] * np.nan, "missing or infinite values in 3 rows"),
    ],
)
def test_rows_that_do_not_continue_the_series_are_refused_and_change_nothing(rows, message):
    forecaster = calibrated(last_value, series(63, freq="MS")[:60], 1)
    before = forecaster.predict_region()
    with pytest.raises(ValueError, match=message):
        forecaster.update(rows)
    assert_same_regions(forecaster.predict_region(), before)


def test_a_model_that_fails_during_an_update_changes_nothing():
    forecaster = calibrated(
        lambda history, horizon: last_value(history, horizon) if len(history) < 230 else 1 / 0, start=1
    )
    before = forecaster.predict_region()
    with pytest.raises(ValueError, match="ZeroDivisionError"):
        forecaster.update(Y[200:])
    assert_same_regions(forecaster.predict_region(), before)


def test_known_covariates_reach_the_function_up_to_the_horizon_s_end():
    X = pd.DataFrame({"x": Y["z"], "unused": 1.0})
    with pytest.warns(UserWarning, match="All residuals are zero"):
        forecaster = calibrated(twice_x, 2 * X[["x"]][:200], 1, X[:200])
    assert not forecaster.residuals_.any()
    with pytest.raises(ValueError, match="'x', 'unused' are needed for 2020-07-19"):
        forecaster.predict_region()
    with pytest.raises(ValueError, match="lacks the columns 'x'"):
        forecaster.predict_region(X[["unused"]])
    np.testing.assert_allclose(forecaster.predict_region(X[200:203]).center[0], 2 * X["x"][200:203])


def test_covariates_may_arrive_all_at_once_or_just_in_time():
    X = series(260, seed=5)[["a"]].set_axis(["x"], axis=1)
    y = Y[["z"]] + 2 * X.to_numpy()
    regions = calibrated(twice_x, y[:200], 1, X).backtest(y[200:230]).regions
    forecaster = calibrated(twice_x, y[:200], 1, X[:202])
    for t in range(200, 228):
        region, expected = forecaster.predict_region(X[t : t + 3]), regions[[t - 200]]
        np.testing.assert_array_equal(region.prediction, expected.prediction)
        np.testing.assert_allclose(region.size, expected.size, rtol=1e-5)
        forecaster.update(y[t : t + 1])


def test_a_function_can_neither_spoil_the_history_nor_be_misread():
    def vandal(history, horizon):
        forecast = pd.DataFrame(last_value(history, horizon), columns=history.columns).iloc[:, ::-1]
        history.iloc[:] = 0
        return forecast

    y = Y[:200].copy()
    np.testing.assert_array_equal(calibrated(vandal, y, 1).residuals_, calibrated(last_value, start=1).residuals_)
    pd.testing.assert_frame_equal(y, Y[:200])
    with pytest.raises(ValueError, match=r"shape \(horizon, k\) = \(2, 3\), got \(3, 2\)"):
        calibrated(lambda history, horizon: last_value(history, horizon).T, start=1, horizon=2)


@pytest.mark.parametrize(
    ("horizon", "message"), [(0, "horizon must be a whole number of at least 1"), (700, "limit of 2,000")]
)
def test_a_bad_horizon_is_refused_at_once(horizon, message):
    with pytest.raises(ValueError, match=message):
        calibrated(horizon=horizon)


def test_cloning_and_pickling_work():
    forecaster = calibrated()
    for twin in (pickle.loads(pickle.dumps(forecaster)), clone(forecaster).conformalize(Y[:200])):
        assert_same_regions(twin.backtest(Y[200:]).regions, forecaster.backtest(Y[200:]).regions)


def test_five_thousand_origins_are_forecast_in_a_few_batched_calls():
    from sklearn.linear_model import Ridge

    calls = []

    class Counting(Ridge):
        def fit(self, X, y):
            calls.append("fit")
            return super().fit(X, y)

        def predict(self, X):
            calls.append(len(X))
            return super().predict(X)

    y = series(5102).to_numpy()
    forecaster = calibrated(Counting().fit(y[:99], y[1:100]), y, 100, shape="covariance")
    assert len(forecaster.residuals_) == 5000 and calls.count("fit") == 1 and calls.count(5002) == 3 and len(calls) < 30
