"""Quantiles are ordered, agree with the bands, and cover at their levels."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from answers import CLASSES, ONLINE, PANEL, SPLIT, calibrated, long, next_regions, paths, unchanged, walks
from samples import last_value, persistent, true_model
from scipy.stats import expon, norm

import conformal_ellipsoids as ce

LEVELS = [0.05, 0.1, 0.25, 0.4, 0.49, 0.5, 0.51, 0.6, 0.75, 0.9, 0.95]
PLAIN = {"shape": "covariance", "scale": None}
MODELS = {"EllipsoidRegressor": unchanged, "EllipsoidForecaster": last_value, "PanelForecaster": last_value}


@cache
def usual(name):
    return next_regions(name, walks())


def assert_ordered_ends_of_bands(regions, **options):
    quantiles, bands = regions.quantiles(LEVELS, **options), regions.bands("each", confidence_level=0.9, **options)
    assert quantiles.index.equals(bands.index) and list(quantiles) == LEVELS
    assert np.isfinite(quantiles.to_numpy()).all() and (np.diff(quantiles) >= 0).all()
    np.testing.assert_allclose(quantiles[[0.05, 0.95]], bands[["lower", "upper"]], rtol=1e-9)


@pytest.mark.parametrize("name", CLASSES)
@pytest.mark.parametrize("cumulative", [False, True])
def test_quantiles_never_cross_and_are_the_ends_of_pointwise_bands(name, cumulative):
    regions = usual(name)
    assert_ordered_ends_of_bands(regions, cumulative=cumulative)
    ceiling = regions.bands("each", side="upper", cumulative=cumulative)["upper"]
    np.testing.assert_allclose(regions.quantiles(0.9, cumulative=cumulative)[0.9], ceiling)


@pytest.mark.parametrize("name", CLASSES)
def test_a_quantile_does_not_depend_on_the_other_levels(name):
    together = usual(name).quantiles(LEVELS)
    for levels in ([0.05], [0.5], [0.75, 0.1]):
        np.testing.assert_allclose(usual(name).quantiles(levels)[levels], together[levels])


@pytest.mark.parametrize("name", SPLIT + ONLINE)
def test_quantiles_of_a_sum_are_those_of_the_summed_errors(name):
    regions = next_regions(name, walks(1500), **PLAIN)
    assert_ordered_ends_of_bands(regions, weights=1, cumulative=True)
    found = regions.quantiles([0.1, 0.9], weights=1, cumulative=True).to_numpy()
    deviations = np.sqrt(2 * np.array([1, 5, 14]))  # of two random walks' running totals
    np.testing.assert_allclose(np.diff(found).ravel(), 2 * norm.ppf(0.9) * deviations, rtol=0.15)


@pytest.mark.parametrize("name", CLASSES)
def test_clip_cuts_quantiles_at_the_limits(name):
    free = usual(name).quantiles(LEVELS)
    low, high = np.quantile(free, [0.2, 0.8])
    np.testing.assert_allclose(usual(name).clip(lower=low, upper=high).quantiles(LEVELS), free.clip(low, high))


@pytest.mark.parametrize("name", SPLIT + ONLINE)
def test_project_keeps_each_target_s_quantiles(name):
    regions = usual(name)
    shadow = regions.project(list(regions.labels[1::2]))
    np.testing.assert_allclose(shadow.quantiles(LEVELS), paths(regions, regions.quantiles(LEVELS))[:, 1])


@pytest.mark.parametrize("name", CLASSES)
def test_a_focused_total_has_the_total_s_quantiles(name):
    regions = next_regions(name, walks(900), focus={"total": 1}, **PLAIN)
    assert_ordered_ends_of_bands(regions)
    deviation = np.sqrt(14 if name in PANEL else 28)
    np.testing.assert_allclose(np.diff(regions.quantiles([0.1, 0.9])), 2 * norm.ppf(0.9) * deviation, rtol=0.2)


def test_each_group_has_its_own_quantiles():
    groups = np.arange(4000) % 2
    y = np.random.default_rng(0).normal(size=(4000, 1)) * (1 + 4 * groups[:, None])
    calibrator = ce.EllipsoidCalibrator(random_state=0, **PLAIN).conformalize(y, 0 * y, groups=groups)
    found = calibrator.predict_region(0 * y[:2], groups=[1, 0]).quantiles([0.1, 0.9])
    np.testing.assert_allclose(found, np.outer([5, 1], norm.ppf([0.1, 0.9])), rtol=0.12)


@pytest.mark.parametrize("name", ["EllipsoidForecaster", "PanelForecaster"])
def test_a_gap_widens_quantiles_by_the_steps_skipped(name):
    regions = next_regions(name, walks(600), gap=3, scale=None)
    widths = np.diff(paths(regions, regions.quantiles([0.1, 0.9]))).mean(axis=(1, 2))
    np.testing.assert_allclose(widths, 2 * norm.ppf(0.9) * np.sqrt([4, 5, 6]), rtol=0.15)


@pytest.mark.parametrize("is_panel", [False, True])
def test_picked_rows_keep_their_quantiles(is_panel):
    y = pd.DataFrame(walks(160))
    layout, wrapper = (long, ce.PanelForecaster) if is_panel else (pd.DataFrame, ce.EllipsoidForecaster)
    regions, _ = wrapper(last_value, 3, random_state=0).conformalize(layout(y[:120]), 1).backtest(layout(y[120:]))
    whole = regions.quantiles(LEVELS).to_numpy().reshape(len(regions), -1)
    for rows in (slice(5, 20, 3), [30, 2, 2], np.arange(len(regions)) % 7 == 0):
        np.testing.assert_allclose(regions[rows].quantiles(LEVELS).to_numpy().ravel(), whole[rows].ravel())


@pytest.mark.parametrize("name", CLASSES)
@pytest.mark.parametrize("cumulative", [False, True])
def test_no_rows_give_an_empty_table(name, cumulative):
    assert usual(name)[:0].quantiles([0.1, 0.9], cumulative=cumulative).shape == (0, 2)


def test_split_quantiles_have_the_exact_rank_s_coverage():
    rng, found = np.random.default_rng(0), []
    for run in range(200):
        y = rng.exponential(size=(38, 2))
        calibrator = ce.EllipsoidCalibrator(random_state=run, **PLAIN).conformalize(y, 0 * y)
        found.append(expon.cdf(calibrator.predict_region(0 * y[:1]).quantiles([0.05, 0.22, 0.5, 0.72, 0.95])))
    assert len(calibrator.conformity_scores_) == 19
    expected = np.array([1, 4, 10, 15, 19]) / 20  # ranks round away from the median
    standard_errors = np.sqrt(expected * (1 - expected) / 21 / 400)
    assert (np.abs(np.mean(found, axis=(0, 1)) - expected) < 3.5 * standard_errors).all()


@pytest.mark.parametrize("name", SPLIT)
@pytest.mark.parametrize("level", [0.001, 0.999])
def test_a_level_beyond_exchangeable_rows_is_refused(name, level):
    with pytest.raises(ValueError, match="999"):
        usual(name).quantiles([0.5, level])


@pytest.mark.parametrize("name", ONLINE + PANEL)
def test_a_level_beyond_the_errors_in_time_gets_a_modelled_tail_and_a_warning(name):
    with pytest.warns(UserWarning, match="tail"):
        found = usual(name).quantiles([0.0001, 0.05, 0.95, 0.9999]).to_numpy()
    assert np.isfinite(found).all() and (np.diff(found) > 0).all()


@pytest.mark.parametrize("name", PANEL)
def test_a_small_panel_serves_a_high_level_with_a_warning(name):
    y = walks(20, 5)
    regions = next_regions(name, y)
    with pytest.warns(UserWarning, match="tail"):
        assert (np.diff(regions.quantiles([0.9, 0.99])) > 0).all()
    with pytest.warns(UserWarning, match="tail"):
        bands = next_regions(name, y, confidence_level=0.99).bands()
    assert np.isfinite(bands["upper"]).all() and (bands["upper"] > regions.bands()["upper"]).all()


@pytest.mark.parametrize("level", [0, 1, 90, np.nan, []], ids=str)
def test_a_level_that_is_no_share_is_refused(level):
    with pytest.raises(ValueError, match="levels"):
        usual("EllipsoidCalibrator").quantiles(level)


@pytest.mark.parametrize("is_panel", [False, True])
def test_skewed_errors_fall_equally_often_beyond_each_end(is_panel):
    shape, start = ((120, 60), 60) if is_panel else ((2000, 2), 500)
    y = pd.DataFrame(persistent(np.random.default_rng(0).exponential(size=shape) - 1))
    layout, wrapper = (long, ce.PanelForecaster) if is_panel else (pd.DataFrame, ce.EllipsoidForecaster)
    forecaster = wrapper(true_model, 2, random_state=0).conformalize(layout(y[:start]), 1)
    regions, truth = forecaster.backtest(layout(y[start:]))
    below = (truth.reshape(-1, 1) <= regions.quantiles([0.05, 0.5, 0.95]).to_numpy()).mean(axis=0)
    np.testing.assert_allclose(below[[0, 2]], [0.05, 0.95], atol=0.012)  # three standard errors
    assert below[1] == pytest.approx(0.5, abs=0.035)


def test_a_panel_s_lead_time_ceiling_keeps_its_rate_under_a_growing_bias():
    bias = 0.02 * np.maximum(np.arange(160) - 40, 0)
    y = pd.DataFrame(np.random.default_rng(0).normal(size=(160, 50)) + bias[:, None])
    forecaster = ce.PanelForecaster(lambda history, horizon: np.zeros(horizon), 4, random_state=0)
    regions, truth = forecaster.conformalize(long(y[:40]), 0).backtest(long(y[40:]))
    ceilings = regions.bands("each", side="upper", cumulative=True)["upper"].to_numpy()[3::4]
    assert (truth.sum(axis=(1, 2)) <= ceilings).mean() == pytest.approx(0.9, abs=0.04)


@pytest.mark.parametrize("name", CLASSES)
def test_quantiles_follow_a_change_of_unit(name):
    units = np.array([1e-9, 1e9])
    scaled = next_regions(name, walks() * units)
    expected = paths(usual(name), usual(name).quantiles(LEVELS))
    np.testing.assert_allclose(paths(scaled, scaled.quantiles(LEVELS)) / units[:, None], expected, atol=0.01)


@pytest.mark.parametrize("name", CLASSES)
def test_one_target_at_one_step_has_the_normal_s_quantiles(name):
    y = walks(1200, 1)
    found = next_regions(name, y, 1, scale=None).quantiles([0.1, 0.5, 0.9])
    np.testing.assert_allclose(found - y[-1, 0], [norm.ppf([0.1, 0.5, 0.9])], atol=0.25)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", CLASSES)
def test_a_constant_s_quantiles_are_that_constant(name):
    regions = next_regions(name, np.column_stack([walks(), np.full(200, 2.5)]))
    assert_ordered_ends_of_bands(regions)
    np.testing.assert_allclose(paths(regions, regions.quantiles(LEVELS))[:, 2], 2.5, atol=0.01)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", ["EllipsoidCalibrator", *ONLINE, "PanelForecaster"])
def test_missing_values_leave_quantiles_near_the_truth(name):
    y = walks(900)
    y[5:-5][np.random.default_rng(1).random((890, 2)) < 0.05] = np.nan
    regions = next_regions(name, y, missing="drop", scale=None)
    assert_ordered_ends_of_bands(regions)
    widths = np.diff(paths(regions, regions.quantiles([0.1, 0.9]))).mean(axis=(1, 2))
    np.testing.assert_allclose(widths, 2 * norm.ppf(0.9) * np.sqrt([1, 2, 3]), rtol=0.15)


@pytest.mark.parametrize("name", ONLINE + PANEL)
def test_nixtla_s_cumulative_bands_are_the_running_totals_quantiles(name):
    regions = usual(name)
    expected = paths(regions, regions.quantiles([0.05, 0.95], cumulative=True)).swapaxes(0, 1)
    np.testing.assert_allclose(regions.to_nixtla(cumulative=True).iloc[:, -2:], expected.reshape(-1, 2))


@pytest.mark.parametrize("name", CLASSES)
def test_a_loaded_object_gives_the_same_quantiles_and_scenarios(name, tmp_path):
    counts = np.random.default_rng(0).poisson(2, 120)
    fitted, arguments = calibrated(name, np.column_stack([walks(120), counts]))
    fitted.save(tmp_path / "saved.zip")
    loaded = ce.load(tmp_path / "saved.zip", model=MODELS.get(name))
    one, other = fitted.predict_region(*arguments), loaded.predict_region(*arguments)
    for options in ({}, {"cumulative": True}):
        pd.testing.assert_frame_equal(one.quantiles(LEVELS, **options), other.quantiles(LEVELS, **options))
    pd.testing.assert_frame_equal(one.scenarios(20, random_state=0), other.scenarios(20, random_state=0))


@pytest.mark.parametrize("shift", [-30, 30])
def test_quantiles_stay_around_a_lasting_shift_that_only_the_trackers_can_follow(shift):
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(1700, 1)) + shift * (np.arange(1700) >= 100)[:, None]
    forecasts = np.zeros((1700, 1, 1))
    calibrator = ce.OnlineCalibrator(scale=None, random_state=0).conformalize(truth[:100], forecasts[:100])
    regions = calibrator.backtest(truth[100:], forecasts[100:]).regions
    lower, upper = regions[-100:].quantiles([0.05, 0.95]).to_numpy().T
    assert (lower < upper).all()
    assert np.abs(np.r_[lower, upper] - shift).max() < 0.5 * abs(shift)
