"""Quantiles and totals from Dask frames are those from memory."""

import numpy as np
import pandas as pd
import pytest

import conformal_ellipsoids as ce
from conformal_ellipsoids.conformal.panel import state

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")

N, H, NOW = 150, 3, 40
TOTALS = ["store", ["store", "kind"]]
RNG = np.random.default_rng(0)
Y = (RNG.normal(size=(N, 60)) + 0.6 * RNG.normal(size=60)).cumsum(axis=1)
ROWS = pd.DataFrame({"unique_id": np.arange(N).repeat(60), "ds": np.tile(np.arange(60), N), "y": Y.ravel()})
ROWS["store"] = np.array(["north", "east", "west", "south"])[ROWS["unique_id"] % 4]
ROWS["kind"] = ROWS["unique_id"] // 50
HISTORY = ROWS[ROWS["ds"] < NOW]


@pytest.fixture(autouse=True)
def small_sample(monkeypatch):
    monkeypatch.setattr(state, "SAMPLED_SERIES", 80)
    with dask.config.set(scheduler="synchronous"):
        yield


def rows_from(origin):
    return ROWS[ROWS["ds"].between(origin, origin + H - 1)]


def window(origin):
    return rows_from(origin)[["unique_id", "ds", "y"]].assign(cutoff=origin - 1, naive=Y[:, origin - 1].repeat(H))


def future(origin):
    return window(origin).drop(columns=["y", "cutoff"])


def split(frame):
    return dd.from_map(lambda i: frame[frame["unique_id"] % 3 == i], range(3))


def whole(frame):
    return frame


def calibrator(given, history=HISTORY, totals=TOTALS):
    backtest = pd.concat([window(NOW - H * back) for back in (3, 2, 1)], ignore_index=True)
    return ce.PanelCalibrator(totals=totals, random_state=0).conformalize(given(backtest), history=given(history))


def naive(history, horizon):
    return np.full(horizon, history.iloc[-1])


def assert_same(found, expected):
    pd.testing.assert_frame_equal(found.to_frame(), expected.to_frame(), rtol=1e-5)
    pd.testing.assert_frame_equal(found.bands("each"), expected.bands("each"), rtol=1e-5)


def test_a_calibrator_s_totals_are_those_from_memory_before_and_after_updates():
    spread, held = calibrator(split), calibrator(whole)
    for origin in range(NOW, NOW + 3 * H, H):
        lazy, regions = spread.predict_region(split(future(origin))), held.predict_region(future(origin))
        for by in [None, "store", ["store", "kind"]]:
            assert_same(lazy.totals(by), regions.totals(by))
        spread.update(dd.from_pandas(rows_from(origin), npartitions=2))  # which splits no series by the same rule
        held.update(rows_from(origin))


def test_a_forecaster_s_totals_are_those_from_memory_before_and_after_an_update():
    spread, held = (
        ce.PanelForecaster(naive, H, totals=["store"], random_state=0).conformalize(given(HISTORY), start=-3 * H)
        for given in (split, whole)
    )
    assert_same(spread.predict_region().totals("store"), held.predict_region().totals("store"))
    spread.update(split(rows_from(NOW)))
    held.update(rows_from(NOW))
    assert_same(spread.predict_region().totals("store"), held.predict_region().totals("store"))


def test_quantiles_limits_and_other_levels_are_those_from_memory():
    lazy = calibrator(split).predict_region(split(future(NOW)), confidence_level=0.8).clip(lower=-2)
    regions = calibrator(whole).predict_region(future(NOW), confidence_level=0.8).clip(lower=-2)
    found = lazy.quantiles([0.1, 0.9]).compute().sort_values(["unique_id", "step"])
    np.testing.assert_allclose(found[[0.1, 0.9]], regions.quantiles([0.1, 0.9]), rtol=1e-5)
    assert_same(lazy.totals("store"), regions.totals("store"))


def test_a_calibration_in_memory_adds_up_forecasts_in_a_dask_frame():
    expected = calibrator(whole).predict_region(future(NOW)).totals("store")
    assert_same(calibrator(whole).predict_region(split(future(NOW))).totals("store"), expected)


def test_a_small_panel_has_the_grand_total_unasked(monkeypatch):
    monkeypatch.setattr(state, "SAMPLED_SERIES", 5000)
    expected = calibrator(whole, totals=None).predict_region(future(NOW)).totals()
    assert_same(calibrator(split, totals=None).predict_region(split(future(NOW))).totals(), expected)


def test_a_large_panel_adds_up_only_on_request():
    with pytest.raises(ValueError, match=r"only on request. Pass totals=\[\]"):
        calibrator(split, totals=None).predict_region(split(future(NOW))).totals()


def test_partitions_that_are_forecast_from_different_origins_are_refused():
    forecasts = future(NOW)
    forecasts["ds"] += forecasts["unique_id"] % 3 == 1
    with pytest.raises(ValueError, match=r"start at other times.*Forecast all series from the same origin"):
        calibrator(split).predict_region(split(forecasts)).totals("store")
