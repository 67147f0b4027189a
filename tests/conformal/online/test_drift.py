"""How the online regions behave on simulated series."""

import pickle

import numpy as np
import pandas as pd
import pytest
from samples import last_value, series

import conformal_ellipsoids as ce


def zero(history, horizon):
    return np.zeros((horizon, history.shape[1]))


def backtest(y, split, model=zero, horizon=2, **options):
    return (
        ce.EllipsoidForecaster(model, horizon, random_state=0, **options).conformalize(y[:split], 1).backtest(y[split:])
    )


def noise(n, k=2, seed=0):
    return np.random.default_rng(seed).normal(size=(n, k))


def test_when_the_noise_triples_coverage_dips_and_recovers_unless_the_radius_is_frozen():
    y = noise(1400) * np.where(np.arange(1400) < 900, 1, 3)[:, None]
    regions, y_true = backtest(y, 600)
    report = ce.evaluate(regions, y_true)
    assert np.isfinite(regions.log_volume).all()
    assert regions.contains(y_true)[325:425].mean() > 0.82 and report.coverage == pytest.approx(0.9, abs=0.02)
    assert report.longest_miss_run >= 3 and 900 <= report.over_time.idxmin() <= 1010
    frozen, _ = backtest(y, 600, adaptive=False, scale=None)
    assert np.ptp(frozen.size) == 0 and frozen.contains(y_true)[300:].mean() < 0.3


def test_easy_hits_in_calibration_do_not_pay_for_misses_after_it():
    sizes = np.repeat([1, 0.6, 1], [400, 200, 150])[:, None]  # calibration ends in a calm, which then passes
    runs = [backtest(noise(750, seed=seed) * sizes, 600, horizon=1, scale=None) for seed in range(12)]
    assert np.mean([regions.contains(y_true) for regions, y_true in runs]) > 0.85  # spending them gives 0.81


def test_regions_follow_the_season_in_the_index():
    index = pd.date_range("2020", periods=1500, freq="h")
    by_day = (index.hour >= 8) & (index.hour < 20)
    regions, y_true = backtest(pd.DataFrame(noise(1500) * np.where(by_day, 5, 0.5)[:, None], index), 1000, horizon=1)
    assert regions.size[by_day[1000:]].mean() > 5 * regions.size[~by_day[1000:]].mean()
    assert regions.contains(y_true)[by_day[1000:]].mean() > 0.82


def test_the_centre_learns_a_bias_that_drifts():
    y = noise(1200) + 10 * np.sin(np.arange(1200) / 100)[:, None]
    assert backtest(y, 800).regions.size.mean() < 0.75 * backtest(y, 800, scale=None).regions.size.mean()


def test_on_steady_gaussian_errors_regions_are_near_the_best_possible():
    regions, y_true = backtest(noise(2200, 3), 1200, horizon=1)
    best = ce.Ellipsoid(np.zeros(3), 6.2514 * np.eye(3)).size  # the 90% quantile of chi-squared with 3 degrees
    assert regions.size.mean() < 1.07 * best and regions.contains(y_true).mean() == pytest.approx(0.9, abs=0.015)


@pytest.mark.parametrize("adaptive", [True, False])
def test_short_histories_cover_from_the_first_region(adaptive):
    coverages = []
    for seed in range(30):
        regions, y_true = backtest(series(72, seed, freq="MS"), 60, last_value, 3, adaptive=adaptive)
        coverages.append(regions.contains(y_true).mean())
    assert np.mean(coverages) > 0.9 - 3.5 * np.std(coverages) / np.sqrt(30)


def test_more_series_than_origins_still_cover():
    regions, y_true = backtest(noise(160, 60).cumsum(axis=0), 50, last_value, 2)
    assert regions.rank == 120 and regions.contains(y_true).mean() > 0.8


def test_an_exact_total_and_a_constant_are_flat():
    y = series(400).assign(total=lambda y: y["z"] + y["a"], still=3.0)
    regions, y_true = backtest(y, 200, last_value)
    assert regions.rank == 6 and regions.contains(y_true).mean() == pytest.approx(0.9, abs=0.05)
    assert not regions.contains(y_true + np.array([0, 0, 0, 0.01, 0])).any()


def test_a_constant_series_that_starts_to_move_is_taken_in():
    y = noise(500)
    y[:300, 1] = 0
    regions, y_true = backtest(y, 250)
    assert regions[:40].rank == 2 and regions[100:].rank == 4
    assert regions.contains(y_true)[100:].mean() > 0.82 and regions.size.max() < 100


def test_a_glitch_is_soon_forgotten():
    y = noise(700).cumsum(axis=0)
    clean = backtest(y, 400, last_value, season_length=7).regions
    y[450, 0] = 1e12
    regions, y_true = backtest(y, 400, last_value, season_length=7)
    assert regions.size[100:].mean() < 1.3 * clean.size[100:].mean() and regions.contains(y_true)[100:].mean() > 0.84


def test_a_total_named_in_advance_is_calibrated_alone():
    y = series(700)
    whole, _ = backtest(y, 300, last_value)
    focused, y_true = backtest(y, 300, last_value, focus={"total": 1})
    low, high = whole.interval(1)
    assert focused.size.mean() < 0.65 * (high - low).mean()
    assert focused.contains(y_true).mean() == pytest.approx(0.9, abs=0.03)
    assert backtest(y, 300, last_value, focus={"z": {"z": 1}, "rest": {"a": 1, "m": 1}, "total": 1}).regions.rank == 2


def test_the_state_stops_growing():
    y = noise(9000, 1)
    calibrator, sizes = ce.OnlineCalibrator(shape="covariance").conformalize(y[:3000], 0 * y[:3000]), []
    for rows in (y[3000:6000], y[6000:]):
        sizes.append(len(pickle.dumps(calibrator.update(rows, 0 * rows))))
    assert sizes[1] < 1.1 * sizes[0] and len(calibrator.residuals_) <= 2900


def test_the_centre_stays_on_a_forecast_that_cannot_be_bettered():
    runs = [backtest(noise(90, seed=seed), 80, horizon=6).regions for seed in range(20)]
    assert np.mean([(regions.center == regions.prediction).all() for regions in runs]) >= 0.85


def test_the_centre_can_be_held_on_a_forecast_that_is_off():
    y = noise(500) + 3
    moved, _ = backtest(y, 300)
    held, y_true = backtest(y, 300, center="forecast")
    np.testing.assert_allclose(moved.center.mean(), 3, atol=0.3)
    assert (held.center == 0).all() and held.contains(y_true).mean() == pytest.approx(0.9, abs=0.05)


def test_the_season_of_an_undated_array_is_found():
    y = noise(700) + 5 * np.sin(2 * np.pi * np.arange(700) / 24)[:, None] ** 3
    found, given, none = (backtest(y, 600, last_value, season_length=s).regions.size for s in (None, 24, 1))
    np.testing.assert_array_equal(found, given)
    assert found.mean() < 0.85 * none.mean()
