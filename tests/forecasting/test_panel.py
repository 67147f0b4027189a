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
from conformal_ellipsoids.conformal.panel.plan import CalibrationPlan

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
    jumpy = holdout.assign(
        y=holdout["y"]
        + past.groupby("unique_id")["y"].mean()[holdout["unique_id"]].to_numpy() * 0.1 * (holdout["ds"] % 5 == 0)
    )
    regions, y_true = calibrated(past).backtest(jumpy)
    assert regions.contains(y_true)[regions.index.get_level_values("origin") >= 60].mean() == pytest.approx(
        0.9, abs=0.05
    )


def test_idle_series_do_not_use_up_the_coverage_of_live_ones():
    frame = panel([60] * 300)
    is_idle = frame["unique_id"].str[1:].astype(int) % 3 > 0
    past, holdout = split_panel(frame.assign(y=frame["y"].mask(is_idle, 0)), 20)
    by_series = ce.evaluate(*calibrated(past).backtest(holdout)).by_group["coverage"]
    live = by_series.index.isin(frame["unique_id"][~is_idle])
    assert by_series[live].mean() == pytest.approx(0.9, abs=0.03) and by_series[~live].min() == 1


def test_short_series_never_give_the_shape_and_the_radius_the_same_rows():
    frame, horizon = panel([20] * 30), 8
    forecaster = ce.PanelForecaster(last_value, horizon, random_state=0).conformalize(frame, 0)
    state = forecaster._state
    plan = CalibrationPlan.of(state.panel, np.full(30, 8), horizon, state.settings)
    cells = 100 * plan.series[:, None] + plan.rows[:, None] + np.arange(horizon)
    assert plan.fits.sum() == 75 and not np.intersect1d(cells[plan.fits], cells[~plan.fits]).size
    with pytest.warns(UserWarning, match="overlap so much"):
        forecaster.set_params(horizon=12).conformalize(panel([60]), 22)  # one series, whose paths must overlap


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
        (HOLDOUT.drop(index=HOLDOUT.index[1]), "skips the time before in 1 row: 's0 at"),
        (pd.concat([HOLDOUT, HOLDOUT[:1]]), "repeats a time"),
        (HOLDOUT[1:], "must go on where each series ended: 's0 at"),
        (HOLDOUT.assign(y=np.nan), "has no finite y"),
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
    with pytest.raises(ValueError, match=r"Series 's0'.*min_history"):
        calibrated(model=lambda history, horizon: np.full(horizon, history.iloc[-20]))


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
    with pytest.raises(ValueError, match="Give load the trained copy"):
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
