import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from samples import last_value, regression, series

import conformal_ellipsoids as ce


@pytest.fixture(scope="module", params=["regression", "forecast"])
def case(request):
    if request.param == "regression":
        X, y, y_pred = regression(700)
        calibrator = ce.EllipsoidCalibrator(random_state=0).conformalize(y[:600], y_pred[:600], X[:600])
        return calibrator.predict_region(y_pred[600:], X[600:]), y[600:].to_numpy()
    y = series(260)
    regions, y_true = ce.EllipsoidForecaster(last_value, 2, random_state=0).conformalize(y[:160], 1).backtest(y[160:])
    return regions, y_true.reshape(len(y_true), -1)


def test_distance_and_volume_follow_from_the_matrices(case):
    regions, y = case
    errors, d = y - regions.center, y.shape[1]
    squares = np.einsum("ni,ni->n", errors, np.linalg.solve(regions.shape_matrix, errors[..., None])[..., 0])
    np.testing.assert_allclose(regions.distance(y) ** 2, squares)
    np.testing.assert_array_equal(regions.contains(y), squares <= 1)
    np.testing.assert_allclose(regions.contributions(y).sum(axis=1), squares)
    ball = ce.Ellipsoid(np.zeros(d), np.eye(d)).log_volume
    np.testing.assert_allclose(regions.log_volume, np.linalg.slogdet(regions.shape_matrix)[1] / 2 + ball)
    np.testing.assert_allclose(regions.size, np.exp(regions.log_volume / d))


def test_bounds_intervals_and_shadows_agree_with_sampled_points(case):
    regions = case[0][::20]
    points, weights = regions.sample(20_000, boundary=True, random_state=0), np.arange(len(regions.labels)) - 1.5
    for (low, high), values in [(regions.bounds(), points), (regions.interval(weights), points @ weights)]:
        for gap in (high - values.max(axis=1), values.min(axis=1) - low):
            assert (gap > -1e-9).all() and (gap < 0.03 * (high - low)).all()
    for shadow, scenarios in zip(regions.project(list(regions.labels[[2, 0]])), points, strict=True):
        assert 0.97 < shadow.distance(scenarios[:, [2, 0]]).max() <= 1 + 1e-9


def test_a_cut_holds_the_rest_exactly_when_the_region_holds_the_whole(case):
    regions, y = case
    cut = regions.slice({regions.labels[1]: y[:, 1]})
    np.testing.assert_array_equal(cut.contains(np.delete(y, 1, axis=1)), regions.contains(y))
    assert regions.slice({regions.labels[1]: 1e6}).is_empty.all()


def test_a_truth_is_outside_exactly_when_its_p_value_is_small(case):
    regions, y = case
    assert not regions.contains(y).all()
    np.testing.assert_array_equal(regions.p_value(y) > 0.1 + 1e-12, regions.contains(y))


def test_the_target_that_was_moved_contributes_most(case):
    regions = case[0]
    moved = regions.center
    moved[:, 2] += 100
    assert (regions.contributions(moved).to_numpy().argmax(axis=1) == 2).all()


def test_cvxpy_finds_the_ends_of_an_interval(case):
    region = case[0][3]
    x, weights = cp.Variable(len(region.labels)), np.arange(len(region.labels)) - 1.0
    best = cp.Problem(cp.Maximize(weights @ x), region.constraints(x)).solve()
    assert best == pytest.approx(region.interval(weights)[1], rel=1e-5)
    assert region.worst_case(weights).value == pytest.approx(best, rel=1e-5)


def test_rows_keep_their_labels_when_selected(case):
    regions, y = case
    mask = np.arange(len(regions)) % 3 == 1
    assert regions[mask].index.equals(regions.index[mask])
    np.testing.assert_array_equal(regions[mask].p_value(y[mask]), regions.p_value(y)[mask])
    frame = regions.to_frame()
    np.testing.assert_array_equal(frame.loc[regions.index[5], "upper"], regions[5].bounds()[1])


def test_forecast_regions_find_their_truth_in_wide_and_long_frames():
    y = series(200)
    regions, y_true = ce.EllipsoidForecaster(last_value, 3, random_state=0).conformalize(y[:150], 1).backtest(y[150:])
    long = y.rename_axis("ds").reset_index().melt("ds", var_name="unique_id", value_name="y")
    for table in (y, y.iloc[::-1, ::-1], long.sample(frac=1, random_state=0)):
        np.testing.assert_array_equal(regions.distance(table), regions.distance(y_true))
    np.testing.assert_array_equal(regions.project("a").distance(y), regions.project("a").distance(y_true[:, :, 1]))
    with pytest.raises(ValueError, match="lacks the times"):
        regions.contains(y[:-1])


def test_a_lower_limit_on_counts_lifts_the_bounds_and_keeps_the_coverage():
    y = np.random.default_rng(0).poisson(0.5, (1500, 3))
    y_pred = np.full(y.shape, 0.5)
    regions = ce.EllipsoidCalibrator(random_state=0).conformalize(y[:500], y_pred[:500]).predict_region(y_pred[500:])
    clipped = regions.clip(lower=0)
    assert regions.bounds()[0].min() < 0 == clipped.bounds()[0].min() == clipped.to_frame()["lower"].min()
    assert clipped.interval(1)[0].min() >= 0 and clipped[:3].sample(50, random_state=0).min() >= 0
    np.testing.assert_array_equal(clipped.contains(y[500:]), regions.contains(y[500:]))


def test_bands_of_a_long_path_match_its_matrix():
    y = pd.DataFrame(np.random.default_rng(0).normal(size=(140, 40)).cumsum(axis=0))
    region = ce.EllipsoidForecaster(last_value, 10, shape="covariance").conformalize(y, 1).predict_region()
    np.testing.assert_allclose(region.bounds()[1][0] - region.center[0], np.sqrt(region[0].shape_matrix.diagonal()))


def test_one_region_answers_alike_as_regions_and_as_an_ellipsoid(case):
    regions, y = case
    one, weights = regions[[3]], np.arange(y.shape[1])
    np.testing.assert_array_equal(one[0].to_frame(), one.to_frame()[["center", "lower", "upper"]])
    x = cp.Variable(len(weights))
    highest = cp.Problem(cp.Maximize(weights @ x), one.constraints(x)).solve()
    assert one.worst_case(weights).value == pytest.approx(highest, rel=1e-5)
    with pytest.raises(ValueError, match="one region at a time"):
        regions.worst_case(weights)
    with pytest.raises(TypeError, match="by position or by a mask"):
        regions["z"]


def test_the_rows_that_have_arrived_cut_a_forecast():
    y = series(170)
    regions = ce.EllipsoidForecaster(last_value, 3, random_state=0).conformalize(y[:160], 1).backtest(y[160:]).regions
    by_label = regions[0].slice({(1, name): y[name].iloc[160] for name in y})
    np.testing.assert_allclose(regions[[0]].slice(y[160:161]).center[0], by_label.center)
    with pytest.raises(ValueError, match="lacks the times"):
        regions[[0]].slice(y[150:151])
    with pytest.raises(ValueError, match="one region at a time"):
        regions.slice(y[["z"]][160:168])


def test_weights_passed_as_focus_are_not_read_as_names():
    _, y, y_pred = regression(100)
    with pytest.raises(ValueError, match=r"'z' is a target\. For one sum"):
        ce.EllipsoidCalibrator(focus={"z": 1, "a": 1}).conformalize(y, y_pred)


def test_the_model_s_own_prediction_follows_rows_shadows_and_limits():
    rng = np.random.default_rng(0)
    y_pred = rng.normal(size=(200, 3))
    calibrator = ce.EllipsoidCalibrator(random_state=0).conformalize(y_pred + 5 + rng.normal(size=(200, 3)), y_pred)
    regions = calibrator.predict_region(y_pred)
    assert (regions.center - regions.prediction).min() > 3
    np.testing.assert_array_equal(regions[5:9].clip(lower=0).project([2, 0]).prediction, y_pred[5:9, [2, 0]])
