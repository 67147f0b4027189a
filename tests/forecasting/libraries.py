"""Models of every supported library. Each builder takes training rows and covariates that run on past them, and
returns the fitted model and a function that gives the library's own forecast (H, k) from the training end."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge

import conformal_ellipsoids as ce

H = 3


def split(y, X):
    return (None, None) if X is None else (X[: len(y)], X[len(y) : len(y) + H])


def long(y, X=None):
    frame = y.rename_axis("ds").reset_index().melt("ds", var_name="unique_id", value_name="y")
    return frame if X is None else frame.join(X, on="ds")


def future_long(y, X):
    return None if X is None else long(y.reindex(split(y, X)[1].index), X).drop(columns="y")


def wide(frame, column, y):
    return frame.pivot(index="ds", columns="unique_id", values=column)[y.columns].to_numpy()


def each_series(build):
    def build_all(y, X):
        fits = {name: build(y[name], X) for name in y}
        return {name: fit[0] for name, fit in fits.items()}, lambda: np.column_stack(
            [fit[1]() for fit in fits.values()]
        )

    return build_all


def var(trend):
    def build(y, X):
        from statsmodels.tsa.api import VAR

        past, future = split(y, X)
        fit = VAR(y, exog=past).fit(2, trend=trend)
        return fit, lambda: fit.forecast(y.to_numpy()[-2:], H, exog_future=None if X is None else future.to_numpy())

    return build


def vecm(y, X):
    from statsmodels.tsa.api import VECM

    past, future = split(y, X)
    fit = VECM(y, exog=past, k_ar_diff=1, coint_rank=2, deterministic="colo", seasons=7).fit()
    return fit, lambda: fit.predict(H, exog_fc=None if X is None else future.to_numpy())


def statsmodels(name, fit_options=None, **options):
    def build(y, X):
        import statsmodels.tsa.api as tsa

        past, future = split(y, X)
        fit = getattr(tsa, name)(y, **options, **({} if X is None else {"exog": past})).fit(**fit_options or {})
        return fit, lambda: np.asarray(fit.forecast(H, **({} if X is None else {"exog": future})))

    return build


def darts(name, **options):
    def build(y, X):
        models, convert = pytest.importorskip("darts.models"), pytest.importorskip("darts").TimeSeries.from_dataframe
        known = {} if X is None else {"future_covariates": convert(X)}
        lags = {"lags_future_covariates": [0]} if X is not None and "lags" in options else {}
        model = getattr(models, name)(**options, **lags).fit(convert(pd.DataFrame(y)), **known)
        return model, lambda: model.predict(H, **known).values()

    return build


def sktime(kind):
    def build(y, X):
        pytest.importorskip("sktime")
        from sktime.forecasting.compose import make_reduction
        from sktime.forecasting.naive import NaiveForecaster
        from sktime.forecasting.var import VAR

        past, future = split(y, X)
        model = {"naive": NaiveForecaster(), "var": VAR(), "reducer": make_reduction(Ridge(), window_length=2)}[
            kind
        ].fit(y, X=past)
        return model, lambda: model.predict([1, 2, 3], X=future)[y.columns].to_numpy()

    return build


def statsforecast(name, **options):
    def build(y, X):
        library, models = pytest.importorskip("statsforecast"), pytest.importorskip("statsforecast.models")
        model = library.StatsForecast([getattr(models, name)(**options, alias="own")], freq="D").fit(long(y, X))
        return model, lambda: wide(model.predict(H, X_df=future_long(y, X)), "own", y)

    return build


def mlforecast(by_id=False):
    def build(y, X):
        library = pytest.importorskip("mlforecast")
        from mlforecast.lag_transforms import ExpandingMean
        from mlforecast.target_transforms import Differences
        from sklearn.ensemble import HistGradientBoostingRegressor

        learner = HistGradientBoostingRegressor(max_iter=5, categorical_features="from_dtype") if by_id else Ridge()
        features = {"lags": [1, 2], "lag_transforms": {1: [ExpandingMean()]}, "date_features": ["dayofweek"]}
        model = library.MLForecast({"own": learner}, freq="D", target_transforms=[Differences([1])], **features)
        model.fit(long(y, X).astype({"unique_id": "category"} if by_id else {}), static_features=["unique_id"] * by_id)
        return model, lambda: wide(model.predict(H, X_df=future_long(y, X)), "own", y)

    return build


def skforecast(y, X):
    library = pytest.importorskip("skforecast.recursive")
    past, future = split(y, X)
    model = (library.ForecasterRecursive if y.ndim == 1 else library.ForecasterRecursiveMultiSeries)(
        Ridge(), lags=2, differentiation=1
    )
    model.fit(y, exog=past)
    if y.ndim == 1:
        return model, lambda: model.predict(H, exog=future).to_numpy()
    return model, lambda: model.predict(H, exog=future).pivot(columns="level", values="pred")[y.columns].to_numpy()


def named_lags(y, X):
    def features(frame):
        lagged = {f"{name}_lag{lag}": frame[name].shift(lag) for name in sorted(y) for lag in (1, 2)}
        return pd.concat([X, pd.DataFrame(lagged)], axis=1).loc[frame.index[2:]]

    model = Ridge().fit(features(y), y[2:][sorted(y)])

    def own():
        frame = y[sorted(y)].reindex(pd.date_range(y.index[0], periods=len(y) + H))
        for t in range(len(y), len(y) + H):
            frame.iloc[t] = model.predict(features(frame[: t + 1])[-1:])[0]
        return frame[y.columns][-H:].to_numpy()

    return model, own


def function(is_batched):
    def damped(history, horizon):
        return np.outer(0.9 ** np.arange(horizon), history.iloc[-1])

    def build(y, X):
        many = ce.batched(lambda histories, horizon: [damped(history, horizon) for history in histories])
        return many if is_batched else damped, lambda: damped(y, H)

    return build


# name: (builder, whether it takes covariates)
ROLLING = {
    "VAR, no trend": (var("n"), False),
    "VAR, quadratic trend": (var("ctt"), True),
    "VECM": (vecm, True),
    "VARMAX": (statsmodels("VARMAX", {"disp": False, "maxiter": 3}, order=(1, 0), trend="ct"), True),
    "dynamic factor": (statsmodels("DynamicFactor", {"disp": False, "maxiter": 3}, k_factors=1, factor_order=1), False),
    "SARIMAX": (each_series(statsmodels("SARIMAX", {"disp": False, "maxiter": 5}, order=(1, 0, 1), trend="ct")), True),
    "ARIMA": (each_series(statsmodels("ARIMA", order=(1, 1, 0), trend="t")), True),
    "local level": (each_series(statsmodels("UnobservedComponents", {"disp": False}, level="llevel")), False),
    "ETS": (each_series(statsmodels("ETSModel", {"disp": False}, trend="add", seasonal="add")), False),
    "ETS, heuristic start": (
        each_series(statsmodels("ETSModel", {"disp": False}, seasonal="add", initialization_method="heuristic")),
        False,
    ),
    "AutoReg": (each_series(statsmodels("AutoReg", lags=2, trend="ct", seasonal=True)), True),
    "darts regression": (darts("LinearRegressionModel", lags=2), True),
    "darts, encoders": (
        darts(
            "LinearRegressionModel",
            lags=2,
            lags_future_covariates=[0],
            add_encoders={"cyclic": {"future": ["dayofweek"]}},
        ),
        False,
    ),
    "darts ARIMA": (each_series(darts("ARIMA", p=1, d=0)), False),
    "sktime naive": (sktime("naive"), False),
    "sktime reducer": (sktime("reducer"), True),
    "statsforecast ETS": (statsforecast("AutoETS", model="ANN"), False),
    "statsforecast ARIMA": (statsforecast("ARIMA", order=(1, 0, 0)), True),
    "mlforecast": (mlforecast(), True),
    "mlforecast, id as a feature": (mlforecast(by_id=True), False),
    "skforecast": (skforecast, True),
    "skforecast, one each": (each_series(skforecast), False),
    "scikit-learn": (named_lags, True),
}
FUNCTIONS = {"function": (function(False), False), "batched function": (function(True), False)}
NEED_REFITS = {
    "Holt-Winters": each_series(statsmodels("ExponentialSmoothing")),
    "darts drift": darts("NaiveDrift"),
    "sktime VAR": sktime("var"),
    "statsforecast average": statsforecast("WindowAverage", window_size=3),
}
