"""A stray time, a long gap or a long season is refused at once, or costs no more than the data."""

import copy
import functools
import re
import tracemalloc

import numpy as np
import pandas as pd
import pytest

import conformal_ellipsoids as ce

N = 40
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
STRAYS = {
    "seconds, past": (pd.date_range("2022", periods=N + 4, freq="s"), "s", pd.Timestamp("1970")),
    "seconds, near future": (pd.date_range("2022", periods=N + 4, freq="s"), "s", pd.Timestamp("2022-06")),
    "hours, future": (pd.date_range("2022", periods=N + 4, freq="h", tz="UTC"), "h", pd.Timestamp("2200", tz="UTC")),
    "days, centuries ago": (pd.date_range("2022", periods=N + 4), "D", pd.Timestamp("1700")),
    "hours, centuries ago": (pd.date_range("2022", periods=N + 4, freq="h"), "h", pd.Timestamp("1700")),
    "the last day": (pd.date_range("2022", periods=N + 4), "D", pd.Timestamp("2262-04-11")),
    "a mistyped century": (pd.date_range("2022", periods=N + 4), "D", pd.Timestamp("2122-02-13")),
    "business days": (pd.bdate_range("2022", periods=N + 4, unit="s"), "B", pd.Timestamp("9999-12-31")),
    "periods": (pd.period_range("2022", periods=N + 4, freq="D"), None, pd.Period("9999-12-31", "D")),
    "integers, past": (pd.Index(np.arange(N + 4)), 1, -(10**7)),
    "integers, future": (pd.Index(np.arange(N + 4)), 1, 2**62),
}
NAMES_THE_TIME = "stray time|not evenly spaced|must continue|must come after|Mend that line's time"


def last_value(history, horizon):
    return np.tile(np.asarray(history)[-1], (horizon, 1))


def history(times, n_series=2):
    walks = np.random.default_rng(0).normal(size=(len(times), n_series)).cumsum(axis=0)
    return pd.DataFrame(
        {"unique_id": np.tile(np.arange(n_series), len(times)), "ds": times.repeat(n_series), "y": walks.ravel()}
    )


def backtest(times, n_series=2):
    return history(times[1:], n_series).assign(cutoff=times[:-1].repeat(n_series), naive=0.0)


def with_stray(frame, stray, column="ds"):
    times = pd.Index(frame[column])
    return frame.assign(**{column: times[:-1].append(pd.Index([stray], dtype=times.dtype))})


def peak_megabytes(call):
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def check_refuses(call):
    with pytest.raises(ValueError, match=NAMES_THE_TIME):
        call()


CLASSES = {
    "online": (lambda **options: ce.OnlineCalibrator(0.8, missing="drop", **options), backtest, {}),
    "forecaster": (lambda **o: ce.EllipsoidForecaster(last_value, missing="drop", **o), history, {"start": 2}),
    "forecaster, zero": (lambda **o: ce.EllipsoidForecaster(last_value, missing="zero", **o), history, {"start": 2}),
    "panel": (lambda **options: ce.PanelCalibrator(0.8, **options), backtest, {}),
    "panel, zero": (lambda **o: ce.PanelForecaster(last_value, missing="zero", **o), history, {"start": 0}),
}


@pytest.mark.parametrize(("times", "freq", "stray"), STRAYS.values(), ids=STRAYS)
@pytest.mark.parametrize(("make", "table", "options"), CLASSES.values(), ids=CLASSES)
def test_a_stray_time_is_refused_and_changes_nothing(make, table, options, times, freq, stray):
    calibrated = make(scale=None, random_state=0).conformalize(table(times[:N]), **options)
    before = calibrated.conformity_scores_
    later = with_stray(table(times).iloc[-8:], stray)
    whole = with_stray(table(times), stray)
    for call in (
        lambda: calibrated.conformalize(whole, **options),
        lambda: make(freq=freq).conformalize(whole, **options),
        lambda: calibrated.update(later),
        lambda: calibrated.update(later[["unique_id", "ds", "y"]]),
        lambda: calibrated.backtest(later),
    ):
        assert peak_megabytes(functools.partial(check_refuses, call)) < 20
    np.testing.assert_array_equal(calibrated.conformity_scores_, before)


@pytest.mark.parametrize(("times", "freq", "stray"), STRAYS.values(), ids=STRAYS)
@pytest.mark.parametrize("kind", ["online", "panel"])
def test_a_stray_cutoff_is_refused(kind, times, freq, stray):
    frame = with_stray(backtest(times), stray, "cutoff")
    with pytest.raises(ValueError, match=NAMES_THE_TIME):
        CLASSES[kind][0](freq=freq).conformalize(frame)


def test_a_stray_time_among_covariates_is_refused():
    times = pd.date_range("2022", periods=N, freq="s")
    X = pd.Series(1.0, times.insert(N, pd.Timestamp("2022-06")), name="price")
    forecaster = ce.EllipsoidForecaster(lambda past, horizon, X: last_value(past, horizon), missing="drop")
    with pytest.raises(ValueError, match=r"X: there is no row between 2022-01-01 00:00:39 and 2022-06-01"):
        forecaster.conformalize(history(times), 2, X)


def test_a_pause_that_every_series_would_fill_with_zeros_is_refused():
    frame = with_stray(history(pd.date_range("2022", periods=N), 200), pd.Timestamp("2032"))
    with pytest.raises(ValueError, match="stray time"):
        ce.PanelForecaster(last_value, missing="zero").conformalize(frame, 0)


def test_an_ordinary_outage_and_series_of_different_eras_are_accepted():
    times = pd.Index(np.arange(N))
    calibrator = ce.OnlineCalibrator(0.8, scale=None, missing="drop").conformalize(backtest(times))
    assert len(calibrator.update(backtest(times + 2000)).residuals_) > N
    frame = history(times, 4)
    frame["ds"] += 10**6 * frame["unique_id"]
    assert len(ce.PanelForecaster(last_value, scale=None).conformalize(frame, 0).predict_region()) == 4


@pytest.mark.parametrize("gap", [3000, 10**12])
def test_a_long_gap_is_refused(gap):
    y = np.zeros((N, 2))
    paths = np.zeros((N, 1, 2))
    frame = history(pd.Index(np.arange(N)))
    for call in (
        lambda: ce.OnlineCalibrator().conformalize(y, paths, gap=gap),
        lambda: ce.OnlineCalibrator().conformalize(paths, paths, gap=gap),
        lambda: ce.EllipsoidForecaster(last_value, gap=gap).conformalize(y, 2),
        lambda: ce.PanelForecaster(last_value, gap=gap).conformalize(frame, 0),
    ):
        with pytest.raises(ValueError, match=r"horten the gap"):
            call()


@pytest.mark.parametrize(("kind", "gap"), [("online", 3000), ("panel", 10**7)])
def test_a_long_gap_that_cutoffs_imply_is_refused(kind, gap):
    frame = backtest(pd.Index(np.arange(N)))
    with pytest.raises(ValueError, match=f"{gap:,} steps after"):
        CLASSES[kind][0]().conformalize(frame.assign(cutoff=frame["cutoff"] - gap))


@pytest.mark.parametrize("forecaster", [ce.EllipsoidForecaster, ce.PanelForecaster])
def test_a_huge_horizon_is_refused(forecaster):
    with pytest.raises(ValueError, match="Shorten the horizon"):
        forecaster(last_value, 10**12).conformalize(history(pd.Index(np.arange(N))), 2)


@pytest.mark.parametrize("forecaster", [ce.EllipsoidForecaster, ce.PanelForecaster])
def test_a_season_far_longer_than_the_data_costs_no_more(forecaster):
    frame = history(pd.Index(np.arange(N + 4)))

    def run(season):
        calibrated = forecaster(last_value, season_length=season).conformalize(frame[:-8], 2)
        calibrated.backtest(frame[-8:])
        assert np.isfinite(calibrated.update(frame[-8:]).predict_region().size).all()

    run(7)
    assert peak_megabytes(lambda: run(10**9)) < 100


def test_a_panel_that_grows_into_its_season_is_as_if_its_history_were_whole(monkeypatch):
    frame = history(pd.Index(np.arange(230)), 12)

    def bands():
        forecaster = ce.PanelForecaster(last_value, 4, season_length=200, random_state=0)
        forecaster.conformalize(frame[frame["ds"] < 190], -20)
        regions = copy.deepcopy(forecaster).backtest(frame[frame["ds"] >= 190], stride=4).regions
        return np.r_[regions.bands()["upper"], regions.totals().bands()["upper"]]

    cut = bands()
    monkeypatch.setattr("conformal_ellipsoids.conformal.models.pool.paths.SHORT_HISTORY", 10**6)
    np.testing.assert_allclose(cut, bands(), rtol=1e-6)


@pytest.mark.parametrize(
    ("level", "horizon", "stride", "gap"), [(0.9, 1, 1, 0), (0.9, 20, 1, 3), (0.99, 2, 2, 0), (0.995, 4, 6, 0)]
)
def test_the_rows_that_the_error_asks_for_are_enough(level, horizon, stride, gap):
    y = np.random.default_rng(0).normal(size=(200, 1))
    forecaster = ce.EllipsoidForecaster(last_value, horizon, level, stride=stride, gap=gap)
    with pytest.raises(ValueError, match=f"at horizon {horizon}") as error:
        forecaster.conformalize(y[:5], 1)
    assert "lower confidence_level" not in str(error.value)
    n_rows = int(re.search(r"takes (\d+) rows", str(error.value))[1])
    forecaster.conformalize(y[: 1 + n_rows], 1)


def test_the_error_names_the_level_or_unknown_values_where_they_are_the_cause():
    y = np.random.default_rng(0).normal(size=(60, 2))
    with pytest.raises(ValueError, match="lower confidence_level"):
        ce.OnlineCalibrator(0.99).conformalize(y[:15], np.zeros((15, 2)))
    y[5:, 0] = np.nan
    with pytest.raises(ValueError, match="Unknown values leave out 55 forecasts"):
        ce.OnlineCalibrator(missing="drop").conformalize(y, np.zeros((60, 2)))
