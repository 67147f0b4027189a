import pickle

import numpy as np
import pandas as pd
import pytest
from samples import assert_same_regions, regression
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import QuantileRegressor, Ridge
from sklearn.model_selection import cross_val_score
from sklearn.multioutput import MultiOutputRegressor
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import conformal_ellipsoids as ce

X, Y, _ = regression(900)
TRAIN, CAL, NEW = slice(0, 300), slice(300, 600), slice(600, None)
MODEL = Ridge().fit(X[TRAIN], Y[TRAIN])


def regions_of(estimator):
    return ce.EllipsoidRegressor(estimator, random_state=0).conformalize(X[CAL], Y[CAL]).predict_region(X[NEW])


def test_a_model_a_list_and_a_function_give_the_calibrator_s_regions():
    calibrator = ce.EllipsoidCalibrator(random_state=0).conformalize(Y[CAL], MODEL.predict(X[CAL]), X[CAL])
    expected = calibrator.predict_region(MODEL.predict(X[NEW]), X[NEW])
    reversed_frame = lambda rows: pd.DataFrame(MODEL.predict(rows), columns=Y.columns).iloc[:, ::-1]  # noqa: E731
    for estimator in (MODEL, [Ridge().fit(X[TRAIN], Y[name][TRAIN]) for name in Y], reversed_frame):
        regions = regions_of(estimator)
        assert_same_regions(regions, expected, rtol=1e-5)
        assert regions.index.equals(X.index[NEW])


def test_without_prefit_every_calibration_row_is_ranked_and_the_given_pipeline_stays_untrained():
    features = X.assign(kind=np.where(X["age"] > 0, "old", "new"))
    pipeline = make_pipeline(make_column_transformer((OneHotEncoder(), ["kind"]), remainder="passthrough"), Ridge())
    regressor = ce.EllipsoidRegressor(pipeline, prefit=False, random_state=0).fit(features[TRAIN], Y[TRAIN])
    assert len(regressor.conformalize(features[CAL], Y[CAL]).conformity_scores_) == 300
    assert regressor.predict_region(features[NEW]).contains(Y[NEW]).mean() == pytest.approx(0.9, abs=0.07)
    assert not hasattr(pipeline[-1], "coef_")


def test_a_model_that_memorises_its_training_rows_still_gets_the_coverage():
    coverages = []
    for seed in range(50):
        features, y, _ = regression(244, seed)
        regressor = ce.EllipsoidRegressor(KNeighborsRegressor(1), prefit=False, random_state=seed).fit(
            features[:25], y[:25]
        )
        coverages.append(
            regressor.conformalize(features[25:44], y[25:44]).predict_region(features[44:]).contains(y[44:]).mean()
        )
    assert np.mean(coverages) == pytest.approx(0.9, abs=3.5 * np.std(coverages) / np.sqrt(50))


def test_windows_reach_the_model_untouched_and_paths_keep_both_axes():
    rng, received = np.random.default_rng(0), []
    windows, y = rng.normal(size=(200, 24, 3)), rng.normal(size=(200, 10, 2))

    def model(features):
        received.append(features)
        return 0.1 * features[:, :10, :2]

    regions = ce.EllipsoidRegressor(model, random_state=0).conformalize(windows, y).predict_region(windows)
    assert all(each is windows for each in received) and len(regions) == 200
    assert list(regions.labels[:3]) == [(1, 0), (1, 1), (2, 0)]
    np.testing.assert_array_equal(regions.distance(y), regions.distance(y.reshape(200, 20)))


def test_a_clone_keeps_the_trained_model_and_a_pickle_keeps_the_calibration():
    regressor = ce.EllipsoidRegressor(MODEL, 0.8, random_state=0).conformalize(X[CAL], Y[CAL])
    twin, expected = clone(regressor), regressor.predict_region(X[NEW])
    assert twin.get_params()["estimator__alpha"] == 1 and twin.get_params()["confidence_level"] == 0.8
    with pytest.raises(NotFittedError):
        twin.predict_region(X[NEW])
    assert_same_regions(twin.conformalize(X[CAL], Y[CAL]).predict_region(X[NEW]), expected)
    assert_same_regions(pickle.loads(pickle.dumps(regressor)).predict_region(X[NEW]), expected)


def test_calls_out_of_order_name_the_missing_step():
    with pytest.raises(NotFittedError, match="prefit=False and call fit"):
        regions_of(Ridge())
    with pytest.raises(NotFittedError, match="call fit on training rows"):
        ce.EllipsoidRegressor(Ridge(), prefit=False).conformalize(X, Y)
    with pytest.raises(ValueError, match="already trained"):
        ce.EllipsoidRegressor(MODEL).fit(X, Y)


@pytest.mark.parametrize("rows", [TRAIN, slice(None)])
def test_calibrating_on_the_training_rows_is_refused(rows):
    regressor = ce.EllipsoidRegressor(Ridge(), prefit=False, scale=None).fit(X[TRAIN], Y[TRAIN])
    with pytest.raises(ValueError, match=r"300 of the .* calibration rows were also passed to fit"):
        regressor.conformalize(X[rows], Y[rows])


@pytest.mark.parametrize("mean", [0.5, 5, 30])
def test_tied_targets_are_not_taken_for_training_rows(mean):
    counts = np.random.default_rng(0).poisson(mean, (len(X), 2))
    regressor = ce.EllipsoidRegressor(Ridge(), prefit=False, scale=None).fit(X[TRAIN], counts[TRAIN])
    assert regressor.conformalize(X[CAL], counts[CAL]).n_rows_ == 300


@pytest.mark.filterwarnings("ignore")
def test_scikit_learn_s_estimator_checks_pass():
    """No check is excused. They call `fit`, which the default, a model that is already trained, refuses."""
    results = check_estimator(
        ce.EllipsoidRegressor(Ridge(), prefit=False, scale=None, shape="covariance", random_state=0)
    )
    assert sum(result["status"] == "passed" for result in results) > 40


def test_a_pipeline_that_ends_with_the_regressor_is_cross_validated_for_fit_and_for_coverage():
    pipeline = make_pipeline(
        StandardScaler(), ce.EllipsoidRegressor(Ridge(), 0.8, prefit=False, scale=None, random_state=0)
    )
    plain = make_pipeline(StandardScaler(), Ridge())
    np.testing.assert_allclose(cross_val_score(pipeline, X, Y, cv=3), cross_val_score(plain, X, Y, cv=3))
    assert cross_val_score(pipeline, X, Y, cv=3, scoring=ce.coverage_score).mean() == pytest.approx(0.8, abs=0.04)


@pytest.mark.parametrize("estimator", [Ridge(), KNeighborsRegressor(1)], ids=["stable", "memorising"])
def test_cross_conformal_regions_and_bands_cover_with_no_calibration_set(estimator):
    found = []
    for seed in range(40):
        features, y, _ = regression(540, seed)
        regressor = ce.EllipsoidRegressor(estimator, prefit=False, cv=4, scale=None, random_state=seed)
        regions = regressor.fit(features[:40], y[:40]).predict_region(features[40:])
        bands, truth = regions.bands(), y[40:].to_numpy().ravel()
        held = ((bands["lower"] <= truth) & (truth <= bands["upper"])).to_numpy().reshape(-1, 3).all(axis=1)
        found.append([regions.contains(y[40:]).mean(), held.mean()])
    assert (np.mean(found, axis=0) > 0.885).all() and (np.mean(found, axis=0) < 0.95).all()  # standard errors of 0.008


def test_fit_leaves_out_the_rows_that_lack_a_target():
    gappy = Y[TRAIN].copy()
    gappy.iloc[::3, 0] = np.nan
    regressor = ce.EllipsoidRegressor(Ridge(), prefit=False, scale=None, missing="drop").fit(X[TRAIN], gappy)
    assert regressor.n_rows_ == 200


def fanning(n):
    """Return a feature, and two targets whose median and deviation both equal it."""
    rng = np.random.default_rng(0)
    x = rng.uniform(0.2, 3, (n, 1))
    return pd.DataFrame(x, columns=["x"]), pd.DataFrame(x * rng.normal(1, 1, (n, 2)), columns=["a", "b"])


def quantile_regressor(level):
    return QuantileRegressor(quantile=level, alpha=0)


def test_every_form_of_quantile_model_gives_the_calibrator_s_regions_and_predicts_the_median():
    x, y = fanning(900)
    levels = (0.1, 0.5, 0.9)
    lists = {level: [quantile_regressor(level).fit(x[TRAIN], y[name][TRAIN]) for name in y] for level in levels}
    models = {level: MultiOutputRegressor(quantile_regressor(level)).fit(x[TRAIN], y[TRAIN]) for level in levels}

    def function(rows):
        return {level: pd.DataFrame(each.predict(rows), columns=y.columns) for level, each in models.items()}

    def arrays(rows):
        return {level: each.predict(rows) for level, each in models.items()}

    def wide(rows):
        return pd.concat([frame.add_suffix(f"_q{level}") for level, frame in function(rows).items()], axis=1)

    by_target = [{level: lists[level][target] for level in levels} for target in range(2)]
    calibrator = ce.EllipsoidCalibrator(random_state=0).conformalize(y[CAL], arrays(x[CAL]), x[CAL])
    expected = calibrator.predict_region(arrays(x[NEW]), x[NEW])
    for estimator in (models, lists, by_target, function, wide):
        regressor = ce.EllipsoidRegressor(estimator, random_state=0).conformalize(x[CAL], y[CAL])
        regions = regressor.predict_region(x[NEW])
        assert_same_regions(regions, expected, rtol=1e-5)
        pd.testing.assert_frame_equal(regions.quantiles(levels), expected.quantiles(levels))
        np.testing.assert_allclose(regressor.predict(x[NEW]), np.median(list(arrays(x[NEW]).values()), axis=0))


def test_predict_gives_the_median_of_crossed_quantiles():
    crossed = lambda rows: {0.1: np.full(len(rows), 2), 0.5: np.full(len(rows), 1), 0.9: np.full(len(rows), 3)}  # noqa: E731
    np.testing.assert_array_equal(ce.EllipsoidRegressor(crossed).predict(X[:2]), [2, 2])


@pytest.mark.parametrize("levels", [(0.1, 0.5, 0.9), (0.05, 0.95)])
def test_quantile_regressors_are_trained_for_their_own_levels(levels):
    x, y = fanning(2000)
    estimator = {level: [quantile_regressor(level)] * 2 for level in levels}
    regressor = ce.EllipsoidRegressor(estimator, prefit=False, cv=3, random_state=0).fit(x[:500], y[:500])
    crossed = regressor.predict_region(x[1000:])
    split = regressor.conformalize(x[500:1000], y[500:1000]).predict_region(x[1000:])
    assert len(regressor.conformity_scores_) == 500
    for regions in (crossed, split):
        assert regions.contains(y[1000:]).mean() == pytest.approx(0.9, abs=0.05)
        ceilings = regions.quantiles(0.9).to_numpy().reshape(-1, 2)
        assert np.median(np.abs(ceilings / x[1000:].to_numpy() - 2.28)) < 0.25
    assert not hasattr(estimator[levels[0]][0], "coef_")


@pytest.mark.parametrize(
    "keys, message",
    [(["a", "b"], "For one estimator a target, pass a list"), ([10, 90], "Write 0.9"), ([0.9], "Add the level 0.5")],
)
def test_a_mapping_of_estimators_needs_levels_around_the_median(keys, message):
    with pytest.raises(ValueError, match=message):
        ce.EllipsoidRegressor(dict.fromkeys(keys, MODEL)).conformalize(X, Y)
