"""A forecast is the model's own, or the model is refused with a remedy."""

import copy

import numpy as np
import pandas as pd
import pytest
from forecasting.libraries import ROLLING, H, long, wide
from samples import series
from sklearn.linear_model import Ridge

import conformal_ellipsoids as ce
from conformal_ellipsoids.forecasting.adapters.adapter import Needs, OwnForecast, Training
from conformal_ellipsoids.forecasting.adapters.panel_adapter import PanelAdapter
from conformal_ellipsoids.inputs.forecast_log import Forecasts

pytestmark = pytest.mark.filterwarnings("ignore")
both_forecasters = pytest.mark.parametrize("wrapper", [ce.EllipsoidForecaster, ce.PanelForecaster])
TRAINED, N = 70, 96
Y = series(N).sort_index(axis=1)
X = series(N + H, seed=1)[["z", "a"]].set_axis(["price", "heat"], axis=1) - [50, 20]


def next_forecast(wrapper, model, rows, future=None, start=None, **options):
    """Return the forecast (H, k) that follows the rows."""
    if wrapper is ce.EllipsoidForecaster:
        options["shape"] = "covariance"
    forecaster = wrapper(model, H, 0.8, scale=None, **options).conformalize(rows, start)
    prediction = np.asarray(forecaster.predict_region(future).prediction)
    if wrapper is ce.PanelForecaster:
        return prediction.reshape(-1, H).T
    return prediction.reshape(H, -1)


def assert_agree(found, own):
    np.testing.assert_allclose(np.ravel(found), np.ravel(own), atol=1e-3)


def as_darts(frame):
    return pytest.importorskip("darts").TimeSeries.from_dataframe(pd.DataFrame(frame))


class Drift(PanelAdapter):
    """Its model adds 10 a step to the last value. Its route has the fault that is named."""

    model = None
    needs = Needs(covariates=[], lookback=1)
    training = Training(end=Y.index[TRAINED - 1])

    def __init__(self, fault):
        self.fault = fault

    def own_forecast(self, past, horizon):
        last = Y[past.names].to_numpy()[[TRAINED - 1]]
        return OwnForecast(Forecasts(last + 10 * np.arange(1, horizon + 1)[:, None]), last)

    def forecast(self, past, origins, horizon):
        if self.fault == "stuck":
            return np.stack([self.own_forecast(past, horizon).forecasts.values] * len(origins))
        paths = past.values[origins - 1, None] + 10 * np.arange(1, horizon + 1)[:, None]
        return {None: paths, "biased": paths + 1, "short": paths[:, :1]}[self.fault]


@both_forecasters
@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("biased", "does not repeat its own forecast.*refit_every"),
        ("stuck", "whatever new rows.*refit_every"),
        ("short", "have the shape"),
    ],
)
def test_a_route_that_agrees_with_itself_but_not_with_the_model_is_refused(wrapper, fault, message):
    with pytest.raises(ValueError, match=message):
        next_forecast(wrapper, Drift(fault), long(Y))


def test_training_rows_that_were_revised_since_are_no_reason_to_refuse():
    revised = Y.copy()
    revised.iloc[TRAINED - 1] += 5
    assert_agree(next_forecast(ce.EllipsoidForecaster, Drift(None), revised)[0], Y.iloc[-1] + 10)


def test_covariates_that_were_revised_since_the_training_give_a_warning():
    model = ROLLING["statsforecast ARIMA"][0](Y[:TRAINED], X)[0]
    revised = X.copy()
    revised.iloc[TRAINED - 1] += 50
    with pytest.warns(UserWarning, match="does not repeat its own forecast"):
        ce.EllipsoidForecaster(model, H, 0.8, shape="covariance").conformalize(Y, X=revised)


@both_forecasters
@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("AutoDifferences", [2]),
        ("AutoSeasonalDifferences", [7, 1]),
        ("AutoSeasonalityAndDifferences", [7, 2]),
        ("LocalRobustScaler", ["iqr"]),
    ],
)
def test_mlforecast_keeps_what_its_target_transform_learned(wrapper, name, arguments):
    library = pytest.importorskip("mlforecast")
    transform = getattr(pytest.importorskip("mlforecast.target_transforms"), name)(*arguments)
    steps = np.arange(N)
    season = 30 * np.sin(2 * np.pi * steps / 7)
    y = pd.DataFrame(50 + np.random.default_rng(1).normal(size=(N, 3)), Y.index, Y.columns)
    y["a"] += (steps >= TRAINED) * (season + 2 * (steps - TRAINED))
    y["m"] += (steps < TRAINED) * season
    y["z"] += steps
    model = library.MLForecast({"m": Ridge()}, "D", lags=[1, 2], target_transforms=[transform]).fit(long(y[:TRAINED]))
    updated = copy.deepcopy(model)
    updated.update(long(y[TRAINED:]))
    assert_agree(next_forecast(wrapper, model, long(y)), wide(updated.predict(H), "m", y))


@both_forecasters
def test_a_custom_mlforecast_transform_that_would_be_fitted_again_asks_for_refits(wrapper):
    library = pytest.importorskip("mlforecast")

    class Centre(pytest.importorskip("mlforecast.target_transforms").BaseTargetTransform):
        def fit_transform(self, df):
            self.mean = df["y"].mean()
            return self.update(df)

        def update(self, df):
            return df.assign(y=df["y"] - self.mean)

        def inverse_transform(self, df):
            return df.assign(m=df["m"] + self.mean)

    model = library.MLForecast({"m": Ridge()}, "D", lags=[1], target_transforms=[Centre()]).fit(long(Y[:TRAINED]))
    with pytest.raises(ValueError, match=r"Centre again on new rows.*refit_every"):
        next_forecast(wrapper, model, long(Y))


@both_forecasters
def test_mlforecast_partitions_by_a_covariate_and_reads_fewer_categories(wrapper):
    library = pytest.importorskip("mlforecast")
    from mlforecast.lag_transforms import RollingMean
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import FunctionTransformer

    events = pd.Categorical(np.resize(["sale", "none", "fair"], N + H), ["sale", "none", "fair"])
    known = pd.DataFrame({"promo": (X["price"] > X["price"].median()).astype(int), "event": events})
    known.loc[known.index[N:], "event"] = "fair"
    by_codes = FunctionTransformer(lambda table: table.assign(event=table["event"].cat.codes).fillna(0))
    transforms = {1: [RollingMean(7, min_samples=1, partition_by=["promo"])]}
    model = library.MLForecast({"m": make_pipeline(by_codes, Ridge())}, "D", lag_transforms=transforms)
    model.fit(long(Y[: N - 14], known), static_features=[])
    future = long(Y.reindex(known.index[N:]), known).drop(columns="y")
    own = wide(copy.deepcopy(model).predict(H, new_df=long(Y, known), X_df=future), "m", Y)
    future["event"] = future["event"].cat.remove_unused_categories()
    assert_agree(next_forecast(wrapper, model, long(Y, known), future), own)


@both_forecasters
@pytest.mark.parametrize("lags", [[0], {"heat": [-1], "price": [0]}])
def test_darts_trained_on_a_list_takes_series_and_covariates_by_name(wrapper, lags):
    model = pytest.importorskip("darts.models").LinearRegressionModel(lags=2, lags_future_covariates=lags)
    each = [Y[name] for name in Y] if wrapper is ce.PanelForecaster else [Y.iloc[:, ::-1]]
    model.fit([as_darts(y[:TRAINED]) for y in each * 2], future_covariates=[as_darts(X)] * 2 * len(each))
    own = pd.concat([model.predict(H, as_darts(y), future_covariates=as_darts(X)).to_dataframe() for y in each], axis=1)
    swapped = X.iloc[:, ::-1]
    assert_agree(next_forecast(wrapper, model, long(Y, swapped), swapped[N:], TRAINED), own[Y.columns])


@pytest.mark.parametrize("likelihood", ["quantile", "poisson"])
def test_a_darts_regression_with_a_likelihood_keeps_its_own_centre(likelihood):
    model = pytest.importorskip("darts.models").LinearRegressionModel(lags=1, likelihood=likelihood)
    model.fit(as_darts(Y["z"][:TRAINED]))
    assert_agree(next_forecast(ce.EllipsoidForecaster, model, Y["z"]), model.predict(H, as_darts(Y["z"])).values())


@pytest.mark.parametrize("kind", ["NaiveEnsembleModel", "RegressionEnsembleModel"])
def test_a_darts_ensemble_is_served_as_its_members_allow(kind):
    models = pytest.importorskip("darts.models")
    pytest.importorskip("darts.models.forecasting.ensemble_model")  # beside torch, it needs Lightning too
    options = {"regression_train_n_points": 10} if kind == "RegressionEnsembleModel" else {}
    y = Y["z"]

    def fit(other, rows):
        return getattr(models, kind)([models.LinearRegressionModel(lags=2), other], **options).fit(as_darts(y[:rows]))

    model = fit(models.LinearRegressionModel(lags=5), TRAINED)
    assert_agree(next_forecast(ce.EllipsoidForecaster, model, y), model.predict(H, as_darts(y)).values())
    model = fit(models.NaiveDrift(), TRAINED)
    with pytest.raises(ValueError, match=r"NaiveDrift cannot forecast from new rows. Pass refit_every"):
        next_forecast(ce.EllipsoidForecaster, model, y)
    own = fit(models.NaiveDrift(), N).predict(H).values()
    assert_agree(next_forecast(ce.EllipsoidForecaster, model, y, refit_every=N - TRAINED), own)


@both_forecasters
@pytest.mark.parametrize(("offset", "count"), [(pd.DateOffset(months=1), 2), (pd.offsets.MonthBegin(), 1)])
def test_skforecast_looks_back_by_a_calendar_offset(wrapper, offset, count):
    model = pytest.importorskip("skforecast.recursive").ForecasterEquivalentDate(offset, count)
    y = Y["z"].set_axis(pd.date_range(end="2021-03-30", periods=N))
    model.fit(y[:TRAINED])
    assert_agree(next_forecast(wrapper, model, long(y.to_frame())), model.predict(H, last_window=y))


@pytest.mark.parametrize("weekmask", ["Mon Tue Wed Thu Fri Sat", "Sun Mon Tue Wed Thu"])
def test_a_working_week_is_read_from_a_long_frame(weekmask):
    days = pd.date_range(end="2023-12-21", periods=N, freq=pd.offsets.CustomBusinessDay(weekmask=weekmask))
    rows = long(Y.set_axis(days))
    next_days = pd.date_range(days[-1], periods=H + 1, freq=days.freq)[1:]
    windows = [rows[rows["ds"].isin(days[t : t + H])].assign(cutoff=days[t - 1]) for t in range(40, N - H + 1)]
    backtest = pd.concat(windows, ignore_index=True).assign(model=50.0)
    future = long(Y[:H].set_axis(next_days)).rename(columns={"y": "model"}).assign(cutoff=days[-1])

    def last_value(history, horizon):
        return np.tile(history.iloc[-1], (horizon, 1))

    for regions in (
        ce.OnlineCalibrator(0.8).conformalize(backtest).predict_region(future),
        ce.PanelCalibrator(0.8).conformalize(backtest).predict_region(future),
        ce.EllipsoidForecaster(last_value, H, 0.8).conformalize(rows, TRAINED).predict_region(),
        ce.PanelForecaster(last_value, H, 0.8).conformalize(rows, TRAINED).predict_region(),
    ):
        assert set(regions.to_frame()["time"]) == set(next_days)
