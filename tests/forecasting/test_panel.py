import os
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from forecasting.libraries import ROLLING, H, long
from samples import assert_same_regions, last_value, panel, series, split_panel
from sklearn.linear_model import Ridge

import conformal_ellipsoids as ce

PAST, HOLDOUT = split_panel(panel([40 + i % 30 for i in range(150)], dated=True), 12)


def calibrated(frame=PAST, model=last_value, start=0, **options):
    return ce.PanelForecaster(model, H, random_state=0, **{"scale": None} | options).conformalize(frame, start)


def test_series_on_very_different_scales_are_all_covered():
    regions, y_true = calibrated(scale="auto").backtest(HOLDOUT)
    report = ce.evaluate(regions, y_true)
    assert report.n == 150 * 10 and report.coverage == pytest.approx(0.9, abs=0.04)
    by_series = report.by_group.sort_values("size")
    assert len(by_series) == 150 and by_series["size"].max() > 1000 * by_series["size"].min()
    np.testing.assert_allclose([by_series["coverage"][:75].mean(), by_series["coverage"][75:].mean()], 0.9, atol=0.06)
    np.testing.assert_array_equal(regions.contains(HOLDOUT), regions.contains(y_true))


def test_a_short_series_is_named_and_the_others_are_served():
    with pytest.warns(UserWarning, match="'s2' have fewer than 8 rows"):
        forecaster = calibrated(panel([200, 150, 5]))
        regions = forecaster.predict_region()
    assert list(regions.index) == [("s0", 200), ("s1", 200)] and list(forecaster.skipped_) == ["s2"]


@pytest.mark.parametrize("stride", [1, 4])
def test_a_backtest_is_the_loop_of_predict_region_and_update(stride):
    forecaster, times = calibrated(), HOLDOUT["ds"].unique()
    regions = forecaster.backtest(HOLDOUT, stride=stride).regions
    for t in range(0, 10, stride):
        forecaster.predict_region(confidence_level=0.5)
        assert_same_regions(forecaster.predict_region(), regions[regions.index.get_level_values("origin") == times[t]])
        forecaster.update(HOLDOUT[HOLDOUT["ds"].isin(times[t : t + stride])])


def test_the_radius_follows_a_shock_to_all_series():
    past, holdout = split_panel(panel([100] * 100), 60)
    levels = past.groupby("unique_id")["y"].mean()[holdout["unique_id"]].to_numpy()
    jumpy = holdout.assign(y=holdout["y"] + 0.1 * levels * (holdout["ds"] % 5 == 0))
    steered, frozen = (ce.evaluate(*calibrated(past, adaptive=each).backtest(jumpy)) for each in (True, False))
    assert steered.coverage == pytest.approx(0.9, abs=0.03) and frozen.coverage < 0.85


def test_idle_series_do_not_use_up_the_coverage_of_live_ones():
    frame = panel([60] * 300)
    is_idle = frame["unique_id"].str[1:].astype(int) % 3 > 0
    past, holdout = split_panel(frame.assign(y=frame["y"].mask(is_idle, 0)), 20)
    by_series = ce.evaluate(*calibrated(past).backtest(holdout)).by_group["coverage"]
    live = by_series.index.isin(frame["unique_id"][~is_idle])
    assert by_series[live].mean() == pytest.approx(0.9, abs=0.03) and by_series[~live].min() == 1


def test_a_holdout_that_starts_at_different_dates_warns():
    frame = pd.concat([PAST, HOLDOUT])
    is_past = frame.index.isin(PAST.index) | ((frame["unique_id"] == "s0") & (frame["ds"] < frame["ds"].max()))
    with pytest.warns(UserWarning, match="draw on later rows of other series"):
        calibrated(frame[is_past]).backtest(frame[~is_past])


def test_a_new_series_is_served_in_its_own_unit():
    twin = PAST[PAST["unique_id"] == "s3"].assign(unique_id="new", y=lambda frame: 1000 * frame["y"])
    regions = calibrated(scale="auto").update(twin).predict_region()
    assert regions.index[-1][0] == "new"
    np.testing.assert_allclose(regions.bounds()[1][-1], 1000 * regions.bounds()[1][3], rtol=1e-6)


def test_a_polars_frame_reads_like_a_pandas_one():
    frame = pytest.importorskip("polars").from_pandas(PAST)
    assert_same_regions(calibrated(frame).predict_region(), calibrated().predict_region())


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (HOLDOUT.drop(index=HOLDOUT.index[1]), "without y in 1 row: 's0 at"),
        (pd.concat([HOLDOUT, HOLDOUT[:1].assign(y=0)]), "repeats a time"),
        (HOLDOUT[1:], "without y in 1 row: 's0 at"),
        (HOLDOUT.assign(y=np.inf), "has no finite y"),
        (PAST[:1].assign(y=0), "revise=True"),
        (HOLDOUT.drop(columns="ds"), "must be a long frame"),
    ],
)
def test_bad_rows_are_named_and_change_nothing(rows, message):
    forecaster = calibrated()
    before = forecaster.predict_region()
    with pytest.raises(ValueError, match=message):
        forecaster.update(rows)
    assert_same_regions(forecaster.predict_region(), before)


def test_a_model_that_fails_names_the_series():
    with pytest.raises(ValueError, match=r"series 's0'.*out-of-bounds\)\.$"):
        calibrated(model=lambda history, horizon: np.full(horizon, history.iloc[-200]))
    with pytest.raises(ValueError, match="It works with more history: raise min_history"):
        calibrated(model=lambda history, horizon: np.full(horizon, history.iloc[-25]))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["statsforecast ETS", "mlforecast", "mlforecast, id as a feature", "skforecast"])
def test_a_library_s_model_gives_the_forecasts_that_it_gives_jointly(name):
    y = series(110)
    model, _ = ROLLING[name][0](y[:60], None)
    forecaster = calibrated(long(y), model, None)
    joint = ce.EllipsoidForecaster(model, H).conformalize(y).predict_region()
    np.testing.assert_allclose(forecaster.predict_region().prediction.T.ravel(), joint.prediction[0])
    with pytest.raises(ValueError, match="among the rows that the model was trained on"):
        calibrated(long(y), model, 50)
    if name in ("statsforecast ETS", "mlforecast"):
        assert len(forecaster.update(long(y[["a"]]).assign(unique_id="new")).predict_region()) == 4


def test_a_global_darts_model_serves_each_series():
    darts = pytest.importorskip("darts")
    from darts.models import LinearRegressionModel

    y = series(110)
    each = [darts.TimeSeries.from_series(y[name]) for name in y]
    model = LinearRegressionModel(lags=2).fit([one[:60] for one in each])
    found = calibrated(long(y), model, 60).predict_region().prediction
    np.testing.assert_allclose(found, [path.values()[:, 0] for path in model.predict(H, each)])


def test_an_unfitted_regressor_is_trained_on_the_rows_before_start(tmp_path):
    forecaster = calibrated(model=Ridge(), start=-15, lags=2)
    assert forecaster.model_.coef_.sum() == pytest.approx(1, abs=0.05)
    assert ce.evaluate(*forecaster.backtest(HOLDOUT)).coverage > 0.8
    forecaster.save(tmp_path / "state.zip")
    with pytest.raises(ValueError, match="Pass the trained one"):
        ce.load(tmp_path / "state.zip", Ridge())


def test_a_dask_cluster_gives_the_serial_result_even_when_a_worker_dies(tmp_path):
    distributed = pytest.importorskip("distributed")
    folder, parent = str(tmp_path), os.getpid()

    def model(history, horizon):
        if os.getpid() != parent:
            Path(folder, f"worker {os.getpid()}").touch()
            if history.name == "s100" and not Path(folder, "died").exists():
                Path(folder, "died").touch()
                os._exit(1)
        return np.full(horizon, history.iloc[-3:].mean())

    frame = panel([60] * 200)
    serial = calibrated(frame, model).predict_region()
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
        "local_directory": folder,
    }
    with (
        distributed.LocalCluster(**options) as cluster,
        distributed.Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        spread = calibrated(frame, model, n_jobs=-1).predict_region()
    assert (tmp_path / "died").exists() and len(list(tmp_path.glob("worker *"))) >= 2
    assert_same_regions(spread, serial, rtol=0)


def test_a_series_that_the_model_fails_on_is_named_and_the_rest_are_served():
    def model(history, horizon):
        return last_value(history, horizon) * {"s3": None, "s5": np.nan}.get(history.name, 1)

    with pytest.warns(UserWarning, match="no forecast for the series 's3', 's5'.*TypeError"):
        assert len(calibrated(model=model).predict_region()) == 148


def test_a_discontinued_series_gets_no_region_in_the_past():
    with pytest.warns(UserWarning, match="'s7' ended well before"):
        regions = calibrated().update(HOLDOUT[HOLDOUT["unique_id"] != "s7"]).predict_region()
    assert len(regions) == 149 and regions.index.get_level_values("origin").min() > HOLDOUT["ds"].max()


def test_missing_rows_are_filled_for_the_model_and_never_scored():
    past, holdout = (frame.sample(frac=0.95, random_state=0) for frame in (PAST, HOLDOUT))
    regions, y_true = calibrated(past, missing="drop").backtest(holdout)
    assert np.isnan(y_true).any() and np.isfinite(regions.prediction).all()
    assert ce.evaluate(regions, y_true, missing="drop").coverage == pytest.approx(0.9, abs=0.05)


def priced(n_series=30, rows=63):
    rng = np.random.default_rng(0)
    frame = panel([rows] * n_series, dated=True).assign(price=rng.normal(size=n_series * rows))
    frame["size"] = frame["unique_id"].str[1:].astype(float) % 3
    frame["y"] = 20 + 3 * frame["price"] + 5 * frame["size"] + rng.normal(0, 0.1, len(frame))
    past, future = split_panel(frame, H)
    return past, future.drop(columns=["y", "size"]), future["y"].to_numpy()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("refit_every", [None, 5])
@pytest.mark.parametrize("library", ["function", "sklearn", "mlforecast", "statsforecast", "skforecast", "darts"])
def test_covariates_by_series_reach_each_library(library, refit_every, tmp_path):
    past, X, truth = priced()
    train, options = split_panel(past, 20)[0], {"refit_every": refit_every}
    if library == "function":
        model, options = (
            lambda y, h, X: y.iloc[-1] + 3 * (X["price"].iloc[-h:].to_numpy() - X["price"].iloc[-h - 1]),
            {},
        )
    elif library == "sklearn":
        model, options = Ridge(1e-3), options | {"lags": 1}
    elif library == "mlforecast":
        model = pytest.importorskip(library).MLForecast({"a": Ridge(1e6), "b": Ridge()}, "W", lags=[1])
        model, options = model.fit(train, static_features=["size"]), options | {"forecast": "b"}
    elif library == "statsforecast":
        arima = pytest.importorskip("statsforecast.models").ARIMA()
        model = pytest.importorskip(library).StatsForecast([arima], "W").fit(train.drop(columns="size"))
    elif library == "skforecast":
        model = pytest.importorskip("skforecast.recursive").ForecasterRecursiveMultiSeries(Ridge(), lags=1)
        each = {name: rows.set_index("ds").asfreq("W") for name, rows in train.groupby("unique_id")}
        model.fit({name: rows["y"] for name, rows in each.items()}, {n: r[["price", "size"]] for n, r in each.items()})
    else:
        convert = pytest.importorskip("darts").TimeSeries.from_group_dataframe
        each = [convert(train, "unique_id", "ds", c, drop_group_cols="unique_id") for c in ("y", ["price", "size"])]
        model = pytest.importorskip("darts.models").LinearRegressionModel(lags=1, lags_future_covariates=[0])
        model.fit(each[0], future_covariates=each[1])
    known = past.drop(columns="y") if library in ("sklearn", "darts") else None
    forecaster = ce.PanelForecaster(model, H, random_state=0, **options).conformalize(past, -20, known)
    with pytest.raises(ValueError, match="Pass the next rows as X"):
        forecaster.predict_region()
    forecaster.save(tmp_path / "state")
    regions = ce.load(tmp_path / "state", forecaster.model_).predict_region(X)
    np.testing.assert_allclose(regions.prediction.ravel(), truth, atol=0.7)


@pytest.mark.filterwarnings("ignore")
def test_croston_is_refitted_and_a_fallback_serves_what_a_model_cannot():
    library, models = pytest.importorskip("statsforecast"), pytest.importorskip("statsforecast.models")
    frame = PAST.assign(y=np.random.default_rng(0).poisson(0.4, len(PAST)))
    model = library.StatsForecast([models.CrostonClassic()], "W")
    with pytest.raises(ValueError, match="Pass refit_every"):
        calibrated(frame, model)
    regions = calibrated(frame, model, None, refit_every=1).predict_region()
    own = model.forecast(df=frame, h=H).set_index("unique_id").loc[frame["unique_id"].unique(), "CrostonClassic"]
    np.testing.assert_allclose(regions.prediction.ravel(), own, rtol=1e-5)
    model = library.StatsForecast([models.HoltWinters(12)], "W", fallback_model=models.Naive())
    short = panel([60, 60, 60, 6], dated=True)  # ETS refuses six rows
    regions = calibrated(short, model, None, refit_every=20, min_history=4).predict_region()
    assert regions.prediction[3, 0] in short["y"].to_numpy()


def test_the_saved_size_does_not_grow_with_the_history(tmp_path):
    def size(rows):
        forecaster = calibrated(panel([rows] * 100), Ridge(), -30, lags=2)
        forecaster.save(tmp_path / "state")
        return (tmp_path / "state").stat().st_size

    assert size(3000) < 1.1 * size(300)
