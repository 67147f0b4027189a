"""Each library's ordinary options, at a later origin, against the library's own forecast from there."""

import copy

import numpy as np
import pandas as pd
import pytest
import statsmodels.tsa.api as tsa
from forecasting.libraries import ROLLING, H, long, wide
from samples import series
from sklearn.linear_model import Ridge

import conformal_ellipsoids as ce
from conformal_ellipsoids.forecasting.adapters.adapter import Needs
from conformal_ellipsoids.forecasting.adapters.panel_adapter import PanelAdapter

pytestmark = pytest.mark.filterwarnings("ignore")
TRAINED, LATER = 70, 90
X = series(110, seed=1)[["z", "a"]].set_axis(["price", "heat"], axis=1) - [50, 20]
Y = series(100) + X[["price"]][:100].to_numpy() + 0.2 * np.arange(100)[:, None]
ONE = Y["z"]


def forecast_at(origin, model, y=Y, X=None, start=None, **options):
    forecaster = ce.EllipsoidForecaster(model, H, 0.8, shape="covariance", scale=None, **options)
    residuals = forecaster.conformalize(y, start, X).residuals_
    return pd.DataFrame(y).to_numpy()[origin : origin + H] - residuals[origin + H - len(y) - 1]


def assert_agree(found, own):
    np.testing.assert_allclose(np.ravel(found), np.ravel(own), atol=1e-3)


class Peeking(PanelAdapter):
    """Its batches are centred on all the rows that it is given, those after the origin too."""

    model = None
    needs = Needs(covariates=[])

    def forecast(self, past, origins, horizon):
        return np.broadcast_to(past.values.mean(axis=0), (len(origins), horizon, past.values.shape[1]))


def test_a_route_that_looks_ahead_gives_way_to_the_plain_one():
    assert_agree(forecast_at(LATER, Peeking(), start=TRAINED), np.tile(Y[:LATER].mean(), H))
    assert_agree(forecast_at(LATER, {name: Peeking() for name in Y}, start=TRAINED), np.tile(Y[:LATER].mean(), H))
    panel = ce.PanelForecaster(Peeking(), H).conformalize(long(Y[:LATER]), 30)
    assert_agree(panel.backtest(long(Y[LATER:])).regions.prediction[0], [ONE[:LATER].mean()] * H)


@pytest.mark.parametrize("kind", ["offset", "extended", "concentrated"])
def test_state_space_results_go_on_with_their_own_forecast(kind):
    from statsmodels.tsa.statespace.exponential_smoothing import ExponentialSmoothing

    if kind == "offset":
        model = tsa.ARIMA(ONE[:TRAINED], order=(1, 1, 0), trend="t", trend_offset=9).fit()
    elif kind == "extended":
        model = tsa.UnobservedComponents(ONE[:67], "llevel", seasonal=7).fit(disp=False).extend(ONE[67:TRAINED])
    else:
        model = ExponentialSmoothing(ONE[:TRAINED], trend=True, initialization_method="concentrated").fit(disp=False)
    own, y = model.forecast(5 + H).to_numpy(), ONE.copy()
    y.iloc[TRAINED : TRAINED + 5] = own[:5]
    assert_agree(forecast_at(TRAINED + 5, model, y), own[5:])


FITS = {
    "fixed smoothing": lambda y: tsa.SimpleExpSmoothing(y, initialization_method="estimated").fit(0.1, optimized=False),
    "heuristic start": lambda y: tsa.ExponentialSmoothing(y, seasonal="add", initialization_method="heuristic").fit(),
    "constrained ARIMA": lambda y: tsa.ARIMA(y, order=(0, 1, 1)).fit_constrained({"ma.L1": -0.9}),
    "constrained ETS": lambda y: tsa.ETSModel(y).fit_constrained({"smoothing_level": 0.1}, disp=False),
}


@pytest.mark.parametrize("fit", FITS.values(), ids=FITS)
def test_a_refit_keeps_the_options_of_the_first_fit(fit):
    assert_agree(forecast_at(LATER, fit(ONE[:TRAINED]), ONE, refit_every=20), fit(ONE[:LATER]).forecast(H))


def test_a_model_that_a_refit_would_not_reproduce_is_refused():
    by_hand = tsa.SARIMAX(ONE[:TRAINED], order=(0, 1, 1)).filter([0.9, 1.0])
    with pytest.raises(ValueError, match="would lose some of its options"):
        forecast_at(LATER, by_hand, ONE, refit_every=20)
    with pytest.raises(ValueError, match="no adapter for statsmodels' STLForecastResults"):
        forecast_at(LATER, tsa.STLForecast(ONE[:TRAINED], tsa.ARIMA).fit(), ONE)


@pytest.mark.parametrize("name", ["ARIMA", "statsforecast ETS", "mlforecast", "skforecast"])
def test_a_model_serves_a_subset_of_its_series(name):
    model = ROLLING[name][0](Y[:TRAINED], None)[0]
    assert_agree(forecast_at(LATER, model, Y[["m", "z"]]), forecast_at(LATER, model)[:, [2, 0]])


@pytest.mark.parametrize("kind", ["static last", "global scaler", "polars", "own names"])
def test_mlforecast_gets_its_data_as_it_was_trained(kind):
    library = pytest.importorskip("mlforecast")
    from mlforecast.target_transforms import GlobalSklearnTransformer
    from sklearn.preprocessing import StandardScaler

    convert = pytest.importorskip("polars").from_pandas if kind == "polars" else lambda frame: frame
    names = {"unique_id": "shop", "ds": "day", "y": "units"} if kind == "own names" else {}

    def rows(first, stop, *dropped):
        frame = long(Y[first:stop], X).assign(size=lambda lines: lines["unique_id"].map({"z": 1.0, "a": 5.0, "m": 2.0}))
        return convert(frame.drop(columns=list(dropped)).rename(columns=names))

    transforms = [GlobalSklearnTransformer(StandardScaler())] if kind == "global scaler" else None
    freq = "1d" if kind == "polars" else "D"
    model = library.MLForecast(
        {"m": Ridge()}, freq, lags=[1, 7], date_features=["weekday"], target_transforms=transforms
    )
    model.fit(rows(0, TRAINED), *names.values(), static_features=["size"], as_numpy=True)
    own = copy.deepcopy(model).predict(H, new_df=rows(0, LATER), X_df=rows(LATER, LATER + H, "y", "size"))
    forecaster = ce.EllipsoidForecaster(model, H, 0.8).conformalize(rows(0, LATER))
    found = forecaster.predict_region(rows(LATER, LATER + H, "y")).prediction
    own = (own.to_pandas() if kind == "polars" else own).rename(columns={v: k for k, v in names.items()})
    assert_agree(found, wide(own, "m", Y))


def test_an_mlforecast_scaler_keeps_the_statistics_that_the_regressor_knows():
    library = pytest.importorskip("mlforecast")
    from mlforecast.target_transforms import LocalStandardScaler

    model = library.MLForecast({"m": Ridge()}, "D", lags=[1], target_transforms=[LocalStandardScaler()]).fit(
        long(Y[:TRAINED])
    )
    updated = copy.deepcopy(model)
    updated.update(long(Y[TRAINED:LATER]))
    assert_agree(forecast_at(LATER, model), wide(updated.predict(H), "m", Y))


@pytest.mark.parametrize("encoders", [{"position": {"future": ["relative"]}}, {"cyclic": {"future": ["hour"]}}])
def test_darts_encoders_read_the_position_and_the_local_hour(encoders):
    convert = pytest.importorskip("darts").TimeSeries.from_series
    from darts.models import LinearRegressionModel

    y = ONE.set_axis(pd.date_range("2021-03-24 20:00", periods=100, freq="h", tz="Europe/Berlin"))  # changes at row 78
    y = y if "cyclic" in encoders else y.tz_convert(None)
    model = LinearRegressionModel(lags=2, lags_future_covariates=[0], add_encoders=encoders).fit(convert(y[:TRAINED]))
    history = y[80:LATER] if "cyclic" in encoders else y[:LATER]
    assert_agree(forecast_at(LATER, model, y), model.predict(H, series=convert(history)).values())


@pytest.mark.parametrize("zone", ["Europe/Berlin", "America/New_York", None])
def test_a_darts_model_whose_encoders_have_a_zone_ends_its_training_in_utc(zone):
    convert = pytest.importorskip("darts").TimeSeries.from_series
    from darts.models import LinearRegressionModel

    in_utc = ONE.set_axis(pd.date_range("2021-03-24 20:00", periods=100, freq="h"))
    y = in_utc.tz_localize("UTC").tz_convert(zone)
    encoders = {"cyclic": {"future": ["hour"]}, "tz": zone or "Asia/Tokyo"}
    model = LinearRegressionModel(lags=2, lags_future_covariates=[0], add_encoders=encoders)
    model.fit(convert(in_utc[:TRAINED]))
    assert_agree(forecast_at(LATER, model, y), model.predict(H, series=convert(in_utc[:LATER])).values())
    with pytest.raises(ValueError, match=f"first unseen row is at position {TRAINED}:"):
        ce.EllipsoidForecaster(model, H).conformalize(y, start=TRAINED - 1)


def test_sktime_updates_that_go_wrong_are_caught_wherever_they_hide():
    pytest.importorskip("sktime")
    from sktime.forecasting.compose import ColumnEnsembleForecaster, make_reduction
    from sktime.forecasting.ets import AutoETS
    from sktime.forecasting.naive import NaiveForecaster
    from sktime.transformations.series.boxcox import LogTransformer
    from sktime.transformations.series.difference import Differencer

    y = Y.to_period()
    with pytest.raises(ValueError, match="ignores new rows"):
        forecast_at(LATER, {name: AutoETS().fit(y[name][:TRAINED]) for name in y}, y)
    mixed = ColumnEnsembleForecaster([("a", NaiveForecaster(), "z"), ("b", AutoETS(), "a")]).fit(
        y[["z", "a"]][:TRAINED]
    )
    with pytest.raises(ValueError, match="ignores new rows of 'a'"):
        forecast_at(LATER, mixed, y)
    pipeline = LogTransformer() * Differencer() * make_reduction(Ridge(), window_length=2)
    with pytest.raises(ValueError, match="loses the series' level"):
        forecast_at(LATER, pipeline.clone().fit(y["z"][:TRAINED]), y["z"])
    own = pipeline.clone().fit(y["z"][:LATER]).predict([1, 2, 3])
    assert_agree(forecast_at(LATER, pipeline, y["z"], start=TRAINED, refit_every=20), own)


def test_sktime_s_stl_is_calibrated_on_the_forecasts_that_it_issues():
    pytest.importorskip("sktime")
    from sktime.forecasting.trend import STLForecaster

    y = ONE.to_period()
    model = STLForecaster(sp=7).fit(y[:TRAINED])
    own = copy.deepcopy(model).update(y[TRAINED:LATER], update_params=False).predict([1, 2, 3])
    assert_agree(forecast_at(LATER, model, y), own)


def test_an_unfitted_skforecast_model_is_rolled_forward():
    model = pytest.importorskip("skforecast.recursive").ForecasterRecursive(Ridge(), lags=2)
    own = copy.deepcopy(model)
    own.fit(ONE[:LATER])
    assert_agree(forecast_at(LATER, model, ONE, refit_every=40), own.predict(H))


@pytest.mark.parametrize("name", ["ARIMA", "mlforecast"])
def test_a_model_of_trading_days_counts_rows_and_x_tells_the_next_holiday(name):
    days = pd.bdate_range("2022-01-03", periods=113).delete([10, LATER + 2, 103])
    y, known = ONE.set_axis(days[:100]), X.set_axis(days)
    if name == "ARIMA":
        fit = lambda rows, known: tsa.ARIMA(rows, known, order=(1, 0, 0)).fit()  # noqa: E731
    else:
        library = pytest.importorskip("mlforecast")

        def fit(rows, known):
            model = library.MLForecast(Ridge(), "D" if rows.index.freq else "B", lags=[1])
            return model.fit(long(rows.to_frame(), known), static_features=[], validate_data=False)

    found = forecast_at(LATER, fit(y[:TRAINED], known[:TRAINED]), y, known)
    assert_agree(found, forecast_at(LATER, fit(ONE[:TRAINED], X[:TRAINED]), ONE, X))
