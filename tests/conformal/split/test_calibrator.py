import copy

import numpy as np
import pandas as pd
import pytest
from samples import assert_same_regions, regression
from sklearn.exceptions import NotFittedError

import conformal_ellipsoids as ce

X, Y, PRED = regression(900)
OLD, NEW = slice(None, 600), slice(600, None)


def calibrated(y=Y, y_pred=PRED, features=X, **options):
    return ce.EllipsoidCalibrator(random_state=0, **options).conformalize(
        y[OLD], y_pred[OLD], None if features is None else features[OLD]
    )


@pytest.fixture(scope="module")
def calibrator():
    return calibrated()


def holdout_size(residuals, n, **options):
    """Return the size at which the shape holds exactly 90% of fresh rows, which leaves out the radius's luck."""
    zeros = np.zeros(residuals.shape)
    regions = (
        ce.EllipsoidCalibrator(random_state=0, scale=None, **options)
        .conformalize(residuals[:n], zeros[:n])
        .predict_region(zeros[n:])
    )
    return regions.size.mean() * np.quantile(regions.distance(residuals[n:]), 0.9)


def test_the_radius_is_the_score_of_the_conformal_rank(calibrator):
    scores = np.sort(calibrator.conformity_scores_)
    assert calibrator.radius_ == scores[-(-(len(scores) + 1) * 9 // 10) - 1]


def test_regions_nest_by_level(calibrator):
    low, high = (calibrator.predict_region(PRED[NEW], X[NEW], confidence_level=level) for level in (0.5, 0.97))
    ratios = low.distance(Y[NEW]) / high.distance(Y[NEW])
    np.testing.assert_allclose(ratios, ratios[0])
    assert ratios[0] > 1


def test_a_change_of_units_changes_no_membership(calibrator):
    units = np.array([1e-6, 3.0, 1e7])
    scaled = calibrated(Y * units, PRED * units).predict_region(PRED[NEW] * units, X[NEW])
    np.testing.assert_allclose(
        scaled.distance(Y[NEW] * units), calibrator.predict_region(PRED[NEW], X[NEW]).distance(Y[NEW]), rtol=1e-5
    )


def test_rows_and_columns_in_another_order_are_matched_by_label(calibrator):
    other = ce.EllipsoidCalibrator(random_state=0).conformalize(Y[OLD], PRED[OLD].iloc[::-1, ::-1], X[OLD].iloc[::-1])
    regions = other.predict_region(PRED[NEW].iloc[:, ::-1], X[NEW].iloc[::-1, ::-1])
    assert_same_regions(regions, calibrator.predict_region(PRED[NEW], X[NEW]))
    np.testing.assert_array_equal(regions.distance(Y[NEW].iloc[::-1, ::-1]), regions.distance(Y[NEW].to_numpy()))


def test_scales_follow_the_input_where_that_pays(calibrator):
    regions, fixed = calibrator.predict_region(PRED[NEW], X[NEW]), calibrated(scale=None).predict_region(PRED[NEW])
    assert np.corrcoef(np.log(regions.size), X["size"][NEW])[0, 1] > 0.9
    assert regions.size.mean() < 0.85 * fixed.size.mean()
    assert np.ptp(fixed.size) == 0 and calibrator.scale_selection_.loc["scale", "used"]


def test_one_ellipsoid_serves_where_features_tell_nothing():
    noise = np.random.default_rng(1).normal(size=Y.shape)
    assert not calibrated(PRED + noise).scale_selection_["used"].any()


def test_features_may_hold_gaps_text_categories_and_dates():
    messy = pd.DataFrame({"kind": np.where(X["size"] > 0, "large", "small"), "age": X["age"].where(X["noise"] > 0)})
    messy = messy.assign(band=pd.cut(X["noise"], 3), day=pd.date_range("2020", periods=len(X)), nothing=None)
    sizes = calibrated(PRED * 0 + (Y - PRED), PRED * 0, messy).predict_region(PRED[NEW] * 0, messy[NEW]).size
    assert sizes[X["size"][NEW] > 0].mean() > 2 * sizes[X["size"][NEW] < 0].mean()


def test_given_scales_set_the_sizes():
    scales = np.exp(1.2 * X["size"])
    calibrator = ce.EllipsoidCalibrator(random_state=0).conformalize(Y[OLD], PRED[OLD], scales=scales[OLD])
    ratios = calibrator.predict_region(PRED[NEW], scales=scales[NEW]).size / scales[NEW]
    np.testing.assert_allclose(ratios, ratios.mean())
    with pytest.raises(ValueError, match="Pass scales"):
        calibrator.predict_region(PRED[NEW])


def test_the_automatic_shape_wins_under_contamination_and_loses_little_on_gaussians():
    rng = np.random.default_rng(0)
    gaussian = rng.normal(size=(6000, 8)) * np.arange(1, 9) @ rng.normal(size=(8, 8))
    contaminated = gaussian + 60 * (rng.random((6000, 1)) < 0.05) * rng.normal(size=(6000, 8))
    assert holdout_size(gaussian, 600) < 1.02 * holdout_size(gaussian, 600, shape="covariance")
    assert holdout_size(contaminated, 600) < 0.8 * holdout_size(contaminated, 600, shape="covariance")


def test_the_choice_of_shape_is_shown(calibrator):
    table = calibrator.shape_selection_
    assert table["weight"].sum() == pytest.approx(1) and table["size"].is_monotonic_increasing
    assert {"covariance", "dual removal, smoothed"} <= set(table.index)


def test_a_sum_named_in_advance_gets_a_tighter_interval(calibrator):
    low, high = calibrator.predict_region(PRED[NEW], X[NEW]).interval(1)
    focused = calibrated(focus={"total": 1}).predict_region(PRED[NEW], X[NEW])
    assert list(focused.labels) == ["total"] and focused.size.mean() < 0.85 * (high - low).mean()
    np.testing.assert_array_equal(focused.contains(Y[NEW]), focused.contains(Y[NEW].sum(axis=1).to_numpy()))
    assert focused.contains(Y[NEW]).mean() == pytest.approx(0.9, abs=0.07)


def test_flat_residuals_have_a_rank_and_a_plane():
    a, b = np.random.default_rng(0).normal(size=(2, 4000))
    y = np.column_stack([a, b, a + b, 0 * a])
    calibrator = ce.EllipsoidCalibrator(random_state=0).conformalize(y[:2000], 0 * y[:2000])
    regions = calibrator.predict_region(0 * y[2000:])
    assert calibrator.rank_ == regions.rank == 2
    assert regions.contains(y[2000:]).mean() == pytest.approx(0.9, abs=0.04)
    assert regions.size.mean() == pytest.approx(np.sqrt(-2 * np.pi * np.log(0.1)), rel=0.1)
    assert not regions[0].contains([[0, 0, 0.01, 0], [0, 0, 0, 0.01]]).any()


def test_missing_truth_is_named_or_dropped():
    y, y_pred = Y[:100].copy(), PRED[:100].copy()
    y.iloc[[3, 10, 50, 99], 1] = np.nan
    with pytest.raises(ValueError, match=r"4 rows: 3, 10, 50, 99.*missing='drop'"):
        ce.EllipsoidCalibrator().conformalize(y, y_pred)
    calibrator = ce.EllipsoidCalibrator(missing="drop").conformalize(y, y_pred)
    assert calibrator.n_rows_ == 100
    with pytest.raises(ValueError, match="neither a hit nor a miss"):
        calibrator.predict_region(y_pred).contains(y)
    y_pred.iloc[7, 0] = np.inf
    with pytest.raises(ValueError, match=r"y_pred .* 1 row: 7"):
        calibrator.conformalize(y, y_pred)


@pytest.mark.parametrize("level", [-5, 0, 1, 90, np.nan, "0.9"])
def test_a_bad_level_names_its_range(level):
    with pytest.raises(
        ValueError, match="confidence_level must be .* between 0 and 1" + ".*did you mean 0.9" * (level == 90)
    ):
        ce.EllipsoidCalibrator(level).conformalize(Y, PRED)


def test_too_few_rows_name_the_number_needed():
    with pytest.raises(ValueError, match=r"14 calibration rows .* 19 for the radius and 8 for the shape"):
        ce.EllipsoidCalibrator(0.95).conformalize(Y[:14], PRED[:14])
    assert len(ce.EllipsoidCalibrator(0.95).conformalize(Y[:27], PRED[:27]).conformity_scores_) == 19


def test_too_many_dimensions_are_refused_before_any_work():
    wide = np.broadcast_to(0.0, (10**6, 2001))
    with pytest.raises(ValueError, match="limit of 2,000"):
        ce.EllipsoidCalibrator().conformalize(wide, wide)


def test_zero_residuals_warn_of_leakage():
    with pytest.warns(UserWarning, match="All residuals are zero"):
        ce.EllipsoidCalibrator().conformalize(Y, Y)


def test_a_call_out_of_order_names_the_missing_step():
    with pytest.raises(NotFittedError, match="Call conformalize"):
        ce.EllipsoidCalibrator().predict_region(PRED)


def test_a_failed_call_changes_nothing_and_inputs_are_never_modified(calibrator):
    calibrator, arrays = copy.deepcopy(calibrator), [each.to_numpy(copy=True) for each in (Y, PRED, X)]
    before = calibrator.predict_region(PRED, X)
    with pytest.raises(ValueError, match="too few"):
        calibrator.conformalize(Y[:5], PRED[:5], X[:5])
    assert_same_regions(calibrator.predict_region(PRED, X), before)
    for array in arrays:
        array.flags.writeable = False
    assert len(calibrator.conformalize(*arrays).predict_region(*arrays[1:]).contains(arrays[0])) == len(Y)


def test_one_row_of_one_target_keeps_its_label():
    y = pd.Series(np.random.default_rng(0).normal(size=50), name="y")
    regions = ce.EllipsoidCalibrator().conformalize(y, 0 * y).predict_region(y[7:8])
    assert list(regions.index) == [7]
    with pytest.raises(ValueError, match="lacks the rows 7"):
        regions.contains(y[8:9])


def test_groups_that_leave_no_rows_for_the_shape_say_so():
    y = np.random.default_rng(0).normal(size=(45, 2))
    with pytest.raises(ValueError, match="5 groups take 45 of the 45 calibration rows"):
        ce.EllipsoidCalibrator().conformalize(y, 0 * y, groups=np.arange(45) % 5)
