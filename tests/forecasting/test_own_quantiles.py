"""The quantiles that reach the calibration are the model's own, checked against each library's intervals."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.tsa.api as tsa
from forecasting.libraries import H, long, wide
from samples import series
from scipy.stats import norm
from sklearn.linear_model import Ridge

import conformal_ellipsoids as ce
from conformal_ellipsoids.inputs.quantiles import at_levels

pytestmark = pytest.mark.filterwarnings("ignore")  # the libraries warn of convergence and deprecations

TRAINED, LATER = 60, 10
Y = series(86) + 100
ONE = Y["z"]
X = series(92, seed=1)[["a"]].set_axis(["price"], axis=1)
ENDS = [0.05, 0.95]


def given(model, y=Y, X=None, **options):
    """Return the model's forecasts from each origin, as the calibration holds them."""
    forecaster = ce.EllipsoidForecaster(model, H, 0.8, shape="covariance", **options).conformalize(y, TRAINED, X)
    return forecaster._fitted.calibration.log.given


def interval(model, y=Y, X=None, origin=0, **options):
    """Return the 90% interval (2, H, k) from one origin."""
    return np.moveaxis(at_levels(given(model, y, X, **options).quantiles[origin], ENDS), -1, 0)


def skewed(history, horizon):
    last = np.tile(np.asarray(history)[-1], (horizon, 1))
    return {0.05: last - 1, 0.5: last, 0.95: last + 4}


def as_columns(history, horizon):
    return pd.DataFrame(
        {
            f"{name}_q{level:.3f}": values[:, j]
            for level, values in skewed(history, horizon).items()
            for j, name in reversed(list(enumerate(history)))
        }
    )


def beside_points(history, horizon):
    low, point, high = (pd.DataFrame(each, columns=history.columns) for each in skewed(history, horizon).values())
    return pd.concat([high.add_suffix("-hi-90"), point, low.add_suffix("-lo-90")], axis=1)


def as_pair(history, horizon):
    by_level = skewed(history, horizon)
    return by_level.pop(0.5), by_level


@pytest.mark.parametrize("model", [skewed, as_columns, beside_points, as_pair, dict.fromkeys(Y, skewed)])
def test_a_function_s_quantiles_keep_their_skew(model):
    np.testing.assert_allclose(
        interval(model) - Y.iloc[TRAINED - 1].to_numpy(), np.full((H, 3, 2), [-1, 4]).T.swapaxes(1, 2)
    )


@pytest.mark.parametrize("columns", [["0.05", "0.5", "0.95"], [0.05, 0.5, 0.95], ["M-lo-90", "M", "M-hi-90"]])
def test_the_quantile_columns_of_one_series_need_not_name_it(columns):
    def model(history, horizon):
        return pd.DataFrame(np.hstack(list(skewed(history, horizon).values())), columns=columns).assign(item="z")

    np.testing.assert_allclose(interval(model, ONE), interval(skewed, ONE))


def test_nine_deciles_as_samples_are_read_as_deciles_and_keep_the_scale_of_samples():
    deciles = norm.ppf(np.arange(1, 10) / 10)
    found = given(lambda history, horizon: np.zeros((horizon, 3)) + deciles[:, None, None])
    np.testing.assert_allclose(at_levels(found.quantiles[0, 0, 0], [0.1, 0.9]), deciles[[0, -1]])
    np.testing.assert_allclose(at_levels(found.quantiles[0, 0, 0], [0.99]), norm.ppf(0.99), rtol=0.02)
    np.testing.assert_allclose(found.scales, np.ptp(np.quantile(deciles, [0.1, 0.9])) / 2.5631)


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (np.zeros((2, H, 3)), "at least 3 samples"),
        ({0.1: np.zeros((H, 3)), 97.5: np.ones((H, 3))}, "between 0 and 1"),
        ({0.9: np.zeros((H, 3))}, "Add the level 0.5"),
        ({0.1: np.zeros(H), 0.9: np.ones(H)}, r"must return shape \(horizon, k\)"),
    ],
)
def test_an_unreadable_distribution_is_refused_with_the_remedy(answer, message):
    with pytest.raises(ValueError, match=message):
        given(lambda history, horizon: answer)


def test_quantiles_from_a_filled_value_widen_as_a_random_walk_s():
    gappy = ONE.copy()
    gappy.iloc[TRAINED + LATER - 1] = np.nan
    fresh, stale = (np.ptp(interval(skewed, gappy, origin=t, missing="drop"), axis=0) for t in (0, LATER))
    np.testing.assert_allclose(fresh, 5)
    np.testing.assert_allclose(stale.ravel(), 5 * np.sqrt([2, 3 / 2, 4 / 3]))


@pytest.mark.parametrize("order", [0, 2])
def test_a_var_gives_its_textbook_intervals_after_each_refit(order):
    model = tsa.VAR(Y[:TRAINED]).fit(order)
    refit = tsa.VAR(Y[: TRAINED + LATER]).fit(order)
    half_width = norm.ppf(0.95) * np.sqrt(np.diagonal(refit.mse(H), axis1=1, axis2=2))
    np.testing.assert_allclose(np.ptp(interval(model, origin=LATER, refit_every=5), axis=0), 2 * half_width)


def test_a_vecm_gives_its_own_intervals():
    model = tsa.VECM(Y[:TRAINED], k_ar_diff=1, coint_rank=2, deterministic="co").fit()
    np.testing.assert_allclose(interval(model), model.predict(H, alpha=0.1)[1:])


@pytest.mark.parametrize(
    ("name", "y", "options"),
    [
        ("SARIMAX", ONE, {"order": (1, 1, 1), "seasonal_order": (1, 0, 0, 7)}),
        ("SARIMAX", ONE, {"order": (1, 0, 0), "mle_regression": False, "time_varying_regression": True}),
        ("UnobservedComponents", ONE, {"level": "lltrend"}),
        ("VARMAX", Y, {"order": (1, 0), "measurement_error": True}),
    ],
)
def test_a_state_space_model_gives_its_own_intervals_at_a_later_origin(name, y, options):
    model = getattr(tsa, name)(y[:TRAINED], exog=X[:TRAINED], **options).fit(disp=False, maxiter=5)
    now = TRAINED + LATER
    own = model.append(y[TRAINED:now], exog=X[TRAINED:now]).get_forecast(H, exog=X[now : now + H]).conf_int(alpha=0.1)
    np.testing.assert_allclose(interval(model, y, X, LATER), [own.filter(like=end) for end in ("lower", "upper")])


def test_a_concentrated_scale_is_that_of_the_training_rows():
    model = tsa.SARIMAX(ONE[:TRAINED], order=(1, 1, 0), concentrate_scale=True).fit(disp=False)
    np.testing.assert_allclose(interval(model, ONE)[..., 0].T, model.get_forecast(H).conf_int(alpha=0.1))


def test_an_autoregression_gives_its_own_intervals():
    model = tsa.AutoReg(ONE[:TRAINED], lags=[1, 3], trend="ct").fit()
    own = model.get_prediction(TRAINED, TRAINED + H - 1).conf_int(alpha=0.1)
    np.testing.assert_allclose(interval(model, ONE)[..., 0].T, own)


@pytest.mark.parametrize(("error", "tolerance"), [("add", 1e-9), ("mul", 0.06)])
def test_ets_gives_its_own_intervals(error, tolerance):
    y = ONE + 5 * np.arange(len(ONE))  # a simulation that started a row off would show
    model = tsa.ETSModel(y[:TRAINED], error=error, trend="add").fit(disp=False)
    own = model.get_prediction(TRAINED, TRAINED + H - 1, simulate_repetitions=20_000).pred_int(0.1).to_numpy()
    np.testing.assert_allclose(interval(model, y)[..., 0].T, own, rtol=0, atol=tolerance * np.ptp(own, axis=1).max())


@pytest.mark.parametrize(("name", "options"), [("AutoETS", {}), ("RandomWalkWithDrift", {"refit_every": 5})])
def test_statsforecast_gives_its_own_intervals(name, options):
    library, models = pytest.importorskip("statsforecast"), pytest.importorskip("statsforecast.models")
    model = library.StatsForecast([getattr(models, name)(alias="own")], freq="D").fit(long(Y[:TRAINED]))
    own = model.predict(H, level=[90])
    np.testing.assert_allclose(interval(model, **options), [wide(own, f"own-{end}-90", Y) for end in ("lo", "hi")])


@pytest.mark.parametrize("name", ["naive", "var"])
def test_sktime_gives_its_own_quantiles(name):
    module = pytest.importorskip(f"sktime.forecasting.{name}")
    model = (module.NaiveForecaster() if name == "naive" else module.VAR()).fit(Y[:TRAINED])
    own = model.predict_quantiles([1, 2, 3], alpha=ENDS)
    found = interval(model, refit_every=None if name == "naive" else 10)
    np.testing.assert_allclose(found, [own.xs(level, axis=1, level=1)[Y.columns] for level in ENDS])


@pytest.mark.parametrize("refit_every", [None, 10])
@pytest.mark.parametrize("y", [ONE, Y], ids=["one", "many"])
def test_skforecast_gives_its_bootstrapped_quantiles(y, refit_every):
    library = pytest.importorskip("skforecast.recursive")
    model = (library.ForecasterRecursive if y.ndim == 1 else library.ForecasterRecursiveMultiSeries)(Ridge(), lags=2)
    model.fit(y[: TRAINED + LATER * bool(refit_every)], store_in_sample_residuals=True)
    order = {} if y.ndim == 1 else {"levels": list(y)}  # the random draws follow the order of the series
    own = model.predict_quantiles(H, quantiles=ENDS, **order)
    if y.ndim == 2:
        own = pd.concat([own[own["level"] == name] for name in y]).drop(columns="level")
    if refit_every:
        model.fit(y[:TRAINED], store_in_sample_residuals=True)
    found = interval(model, y, origin=LATER * bool(refit_every), refit_every=refit_every)
    np.testing.assert_allclose(found.T.reshape(-1, 2), own)


@pytest.mark.parametrize("method", ["conformal_distribution", "conformal_error"])
def test_mlforecast_gives_the_intervals_that_it_was_fitted_with(method):
    library, utils = pytest.importorskip("mlforecast"), pytest.importorskip("mlforecast.utils")
    model = library.MLForecast({"own": Ridge()}, freq="D", lags=[1, 2])
    model.fit(long(Y[:TRAINED]), prediction_intervals=utils.PredictionIntervals(5, H, method))
    own = model.predict(H, level=[90])
    np.testing.assert_allclose(interval(model), [wide(own, f"own-{end}-90", Y) for end in ("lo", "hi")])
    assert np.isnan(given(model, refit_every=LATER).quantiles[LATER:]).all(), "they are not those of a refit"


def test_a_quantile_regression_from_darts_gives_its_quantiles_and_tails_beyond_them():
    darts, models = pytest.importorskip("darts"), pytest.importorskip("darts.models")
    model = models.LinearRegressionModel(
        lags=2, output_chunk_length=H, likelihood="quantile", quantiles=[0.1, 0.5, 0.9]
    )
    model.fit(darts.TimeSeries.from_series(ONE[:TRAINED]))
    own = model.predict(H, predict_likelihood_parameters=True).values()
    found = at_levels(given(model, ONE).quantiles[0, :, 0], [0.1, 0.5, 0.9, 0.99])
    np.testing.assert_allclose(found[:, :3], own, rtol=0, atol=0.1 * np.ptp(own, axis=1).max())
    assert (found[:, 3] > own[:, 2] + 0.5 * (own[:, 2] - own[:, 1])).all()
