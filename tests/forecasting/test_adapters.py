"""One contract for every library, checked against the library itself."""

import numpy as np
import pandas as pd
import pytest
from forecasting.libraries import FUNCTIONS, NEED_REFITS, ROLLING, H, long
from samples import series
from sklearn.linear_model import Ridge
from sklearn.svm import SVR

import conformal_ellipsoids as ce
from conformal_ellipsoids.forecasting.adapters import adapt
from conformal_ellipsoids.forecasting.adapters.model_input import ModelInput
from conformal_ellipsoids.forecasting.adapters.panel_adapter import PanelAdapter

pytestmark = pytest.mark.filterwarnings("ignore")  # the libraries warn of convergence and deprecations

TRAINED = 60
COVARIATES = series(92, seed=1)[["z", "a"]].set_axis(["price", "heat"], axis=1) - [50, 20]
Y = series(86) + COVARIATES[["price"]][:86].to_numpy()


def forecasts(model, y=Y, X=None, **options):
    forecaster = ce.EllipsoidForecaster(model, H, 0.8, shape="covariance", scale=None, **options).conformalize(
        y, TRAINED, X
    )
    found = np.stack([y[t : t + H] for t in range(TRAINED, len(y) - H + 1)]) - forecaster.residuals_
    return found[:, :, y.columns.get_indexer(Y.columns)], forecaster


@pytest.mark.parametrize(("build", "takes_covariates"), (ROLLING | FUNCTIONS).values(), ids=ROLLING | FUNCTIONS)
def test_the_contract(build, takes_covariates):
    X = COVARIATES if takes_covariates else None
    model, own_forecast = build(Y[:TRAINED], X)
    own = own_forecast()
    found, forecaster = forecasts(model, Y, X)
    np.testing.assert_allclose(found[0], own, rtol=1e-6, err_msg="the first origin is the library's own forecast")

    altered = Y.copy()
    altered.iloc[TRAINED + 10 :] += 9
    other, _ = forecasts(model, altered.iloc[:, ::-1], X if X is None else X.iloc[:, ::-1])
    np.testing.assert_allclose(
        other[:11], found[:11], rtol=1e-9, err_msg="neither the future nor the column order counts"
    )
    assert np.abs(other[11] - found[11]).max() > 1e-6, "the newest row counts"

    in_steps = ce.EllipsoidForecaster(model, H, 0.8, shape="covariance", scale=None).conformalize(Y[:-3], TRAINED, X)
    for t in range(-3, 0):
        in_steps.predict_region()
        in_steps.update(Y.iloc[[t]])
    np.testing.assert_allclose(
        in_steps.residuals_, forecaster.residuals_, atol=1e-6, err_msg="one origin at a time is the batch"
    )

    adapter = adapt(model)
    if adapter.training.tells_end:
        names = pd.Index(adapter.training.names)
        past = ModelInput(Y[names].to_numpy(), names, COVARIATES.index, X, TRAINED, "frame")
        told = adapter.own_forecast(past, H).forecasts.values[:, names.get_indexer(Y.columns)]
        np.testing.assert_allclose(told, own, rtol=1e-6, err_msg="the check has the library's own forecast")
    if isinstance(adapter, PanelAdapter) and adapter.training.ends is not None:
        panel = ce.PanelForecaster(model, H, 0.8, scale=None).conformalize(long(Y[:-H], X))
        regions = panel.predict_region(X)
        order = regions.index.get_level_values("unique_id").get_indexer(Y.columns)
        in_panel = np.reshape(regions.prediction, (-1, H))[order].T
        np.testing.assert_allclose(in_panel, found[-1], rtol=1e-6, err_msg="a panel gets the same forecasts")
    np.testing.assert_array_equal(own_forecast(), own, err_msg="the user's model is as it was")


@pytest.mark.parametrize("name", [name for name in ROLLING if name != "scikit-learn"])
def test_the_training_end_is_guarded(name):
    build, takes_covariates = ROLLING[name]
    X = COVARIATES if takes_covariates else None
    with pytest.raises(ValueError, match=f"first unseen row is at position {TRAINED}"):
        ce.EllipsoidForecaster(build(Y[:TRAINED], X)[0], H).conformalize(Y, TRAINED - 1, X)


@pytest.mark.parametrize(
    "name",
    [
        "VAR, quadratic trend",
        "VECM",
        "ARIMA",
        "ETS",
        "AutoReg",
        "darts regression",
        "sktime reducer",
        "statsforecast ARIMA",
        "mlforecast",
        "skforecast",
        "scikit-learn",
    ],
)
def test_a_refit_is_the_library_s_fit_on_the_longer_history(name):
    build, takes_covariates = ROLLING[name]
    X = COVARIATES if takes_covariates else None
    model, own_forecast = build(Y[:TRAINED], X)
    own = own_forecast()
    found, _ = forecasts(model, Y, X, refit_every=20)
    np.testing.assert_allclose(found[20], build(Y[: TRAINED + 20], X)[1](), rtol=1e-3)
    np.testing.assert_array_equal(own_forecast(), own)


@pytest.mark.parametrize("build", NEED_REFITS.values(), ids=NEED_REFITS)
def test_a_model_that_ignores_new_rows_is_refused_unless_it_is_refitted(build):
    model, own_forecast = build(Y[:TRAINED], None)
    with pytest.raises(ValueError, match="Pass refit_every="):
        forecasts(model)
    found, _ = forecasts(model, refit_every=10)
    np.testing.assert_allclose(found[0], own_forecast(), rtol=1e-6)
    np.testing.assert_allclose(found[1, :2], found[0, 1:])
    np.testing.assert_allclose(found[10], build(Y[: TRAINED + 10], None)[1](), rtol=1e-4)


def test_a_var_s_trend_goes_on_at_later_origins():
    model = ROLLING["VAR, quadratic trend"][0](Y[:TRAINED], None)[0]
    y = Y.copy()
    y.iloc[TRAINED : TRAINED + 10] = (path := model.forecast(Y.to_numpy()[TRAINED - 2 : TRAINED], 13))[:10]
    np.testing.assert_allclose(forecasts(model, y)[0][10], path[10:])


@pytest.mark.parametrize("name", ["VECM", "VARMAX", "SARIMAX", "ARIMA", "ETS", "AutoReg"])
def test_a_model_that_is_fed_its_own_forecast_goes_on_with_it(name):
    model, own_forecast = ROLLING[name][0](Y[:TRAINED], COVARIATES if ROLLING[name][1] else None)
    y = Y.copy()
    y.iloc[TRAINED] = own_forecast()[0]
    np.testing.assert_allclose(
        forecasts(model, y, COVARIATES if ROLLING[name][1] else None)[0][1, :2], own_forecast()[1:], rtol=1e-6
    )


@pytest.mark.parametrize("steps", [1, H])
def test_an_unnamed_regressor_reads_the_last_rows_oldest_first(steps):
    rows = np.arange(4, TRAINED - steps + 1)[:, None]
    values = Y.to_numpy()
    model = Ridge().fit(
        values[rows + np.arange(-4, 0)].reshape(len(rows), -1), values[rows + np.arange(steps)].reshape(len(rows), -1)
    )
    found, _ = forecasts(model)
    np.testing.assert_allclose(
        found[5, :steps].ravel(), model.predict(values[TRAINED + 1 : TRAINED + 5].reshape(1, -1))[0]
    )
    if steps == 1:
        np.testing.assert_allclose(forecasts(Ridge(), lags=4)[0], found)


def test_an_unfitted_single_target_regressor_is_trained_for_each_series():
    assert len(forecasts(SVR(), lags=2)[1].model_.estimators_) == 3


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (Ridge(), "not fitted"),
        ("ARIMA", "Cannot forecast with a str"),
        (Ridge().fit(np.eye(4), np.eye(4)), "does not fit 3 series"),
    ],
)
def test_an_unusable_model_gets_a_remedy(model, message):
    with pytest.raises(ValueError, match=message):
        forecasts(model)


def test_covariates_must_match_the_model_s():
    with pytest.raises(ValueError, match="needs the covariates 'price', 'heat'"):
        forecasts(ROLLING["VECM"][0](Y[:TRAINED], COVARIATES)[0])
    with pytest.raises(ValueError, match="would ignore X"):
        forecasts(ROLLING["VECM"][0](Y[:TRAINED], None)[0], X=COVARIATES)


def test_darts_past_covariates_are_refused_since_they_could_leak():
    darts = pytest.importorskip("darts")
    from darts.models import LinearRegressionModel

    convert = darts.TimeSeries.from_dataframe
    model = LinearRegressionModel(lags=1, lags_past_covariates=1).fit(
        convert(Y[:TRAINED]), past_covariates=convert(COVARIATES)
    )
    with pytest.raises(ValueError, match="past covariates"):
        forecasts(model)


def test_darts_takes_a_series_with_a_time_zone():
    y = Y.set_axis(series(2200, freq="h", tz="Europe/Berlin").index[2000:2086])
    model, own_forecast = ROLLING["darts regression"][0](y[:TRAINED], None)
    np.testing.assert_allclose(forecasts(model, y)[0][0], own_forecast())
