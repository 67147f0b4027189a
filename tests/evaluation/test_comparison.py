import numpy as np
import pytest
from mapie.regression import SplitConformalRegressor
from samples import last_value, regression, series
from sklearn.linear_model import Ridge

import conformal_ellipsoids as ce


@pytest.mark.filterwarnings("ignore:X does not have valid feature names")  # MAPIE probes the model with an array
def test_the_boxes_are_mapie_s_own_around_the_user_s_model():
    X, y, _ = regression(2000)
    models = [Ridge().fit(X[:300], y[name][:300]) for name in y]
    regressor = ce.EllipsoidRegressor(models, random_state=0).conformalize(X[300:1000], y[300:1000])
    table = ce.compare(regressor, X[1000:], y[1000:])
    for method, level in [("MAPIE, per target", 0.9), ("MAPIE, Bonferroni", 1 - 0.1 / 3)]:
        fits = [
            SplitConformalRegressor(m, level).conformalize(X[300:1000], y[name][300:1000])
            for m, name in zip(models, y, strict=True)
        ]
        lower, upper = np.array([fit.predict_interval(X[1000:])[1][:, :, 0] for fit in fits]).T
        assert table.loc[method, "coverage"] == y[1000:].ge(lower).mul(y[1000:].le(upper)).all(axis=1).mean()
        assert table.loc[method, "size"] == pytest.approx(np.prod(upper[0] - lower[0]) ** (1 / 3))
    assert table.loc["conformal ellipsoid", "size"] == regressor.predict_region(X[1000:]).size.mean()
    assert table.loc["MAPIE, per target", "coverage"] < 0.87


def test_the_ball_and_the_covariance_ellipsoid_match_closed_forms():
    y = np.random.default_rng(0).normal(size=(8000, 2))
    table = ce.compare(
        ce.EllipsoidCalibrator(random_state=0).conformalize(y[:4000], 0 * y[:4000]), y[4000:], 0 * y[4000:]
    )
    rows = table.loc[["ball", "covariance ellipsoid"]]
    np.testing.assert_allclose(rows["size"], np.sqrt(-2 * np.pi * np.log(0.1)), rtol=0.04)
    np.testing.assert_allclose(rows["coverage"], 0.9, atol=0.025)


def test_forecasts_are_compared_within_their_span_and_a_method_without_enough_rows_says_so():
    y = series(160).assign(total=lambda y: y.sum(axis=1))
    forecaster = ce.EllipsoidForecaster(last_value, 3, random_state=0).conformalize(y[:100], 1)
    table = ce.compare(forecaster, y[100:])
    assert table.loc["conformal ellipsoid", "coverage"] == ce.evaluate(*forecaster.backtest(y[100:])).coverage
    assert 0.7 < table.loc["covariance ellipsoid", "relative_size"] < 2
    assert (
        np.isnan(table.loc["MAPIE, Bonferroni", "size"])
        and "calibration rows" in table.loc["MAPIE, Bonferroni", "note"]
    )


def test_missing_holdout_truth_is_named_or_dropped():
    _, y, y_pred = regression(600)
    calibrator = ce.EllipsoidCalibrator(scale=None, random_state=0).conformalize(y[:300], y_pred[:300])
    gappy = y[300:].drop(index=range(300, 310)).reindex(y.index[300:])
    with pytest.raises(ValueError, match="missing='drop'"):
        ce.compare(calibrator, gappy, y_pred[300:])
    found = ce.compare(calibrator, gappy, y_pred[300:], missing="drop")
    assert found.equals(ce.compare(calibrator, y[310:], y_pred[310:]))
