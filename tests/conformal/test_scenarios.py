"""Scenarios have the errors' margins and dependence."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from answers import CLASSES, ONLINE, PANEL, SPLIT, next_regions, paths, walks
from scipy.stats import expon, multivariate_normal

CORRELATION = np.array([[1, -0.6], [-0.6, 1]])
STEP_COVARIANCE = np.minimum.outer([1, 2, 3], [1, 2, 3])  # of a random walk


@cache
def usual(name):
    return next_regions(name, walks(1200) @ np.linalg.cholesky(CORRELATION).T, scale=None, support=None)


def draws(regions, n=4000):
    return paths(regions, regions.scenarios(n, random_state=0))


@pytest.mark.parametrize("name", CLASSES)
def test_a_seed_repeats_scenarios_on_the_rows_of_bands(name):
    regions = usual(name)
    found = regions.scenarios(7, random_state=3)
    assert found.index.equals(regions.bands().index) and list(found) == list(range(7))
    pd.testing.assert_frame_equal(found, regions.scenarios(7, random_state=3))
    assert (found != regions.scenarios(7, random_state=4)).all(axis=None)


@pytest.mark.parametrize("name", CLASSES)
def test_scenarios_follow_the_quantiles(name):
    regions, levels = usual(name), [0.05, 0.3, 0.5, 0.9]
    below = draws(regions)[..., None, :] <= paths(regions, regions.quantiles(levels))[..., None]
    np.testing.assert_allclose(below.mean(axis=(0, 1, 3)), levels, atol=0.02)


@pytest.mark.parametrize("name", CLASSES)
def test_scenarios_have_the_errors_dependence(name):
    covariance = np.kron(STEP_COVARIANCE, CORRELATION)
    deviations = np.sqrt(np.diag(covariance))
    found = np.corrcoef(draws(usual(name)).reshape(6, -1))
    np.testing.assert_allclose(found, covariance / np.outer(deviations, deviations), atol=0.1)


@pytest.mark.parametrize("name", CLASSES)
def test_the_chance_of_a_breach_on_any_day_is_the_random_walk_s(name):
    regions = usual(name)
    rises = draws(regions)[:, 0] - regions.prediction[0, 0]
    expected = 1 - multivariate_normal(cov=STEP_COVARIANCE, seed=0).cdf([1.5] * 3)
    assert (rises > 1.5).any(axis=0).mean() == pytest.approx(expected, abs=0.06)


@pytest.mark.parametrize("name", CLASSES)
def test_scenarios_have_the_errors_skew(name):
    y = (np.random.default_rng(0).exponential(size=(1200, 2)) - 1).cumsum(axis=0)
    errors = draws(next_regions(name, y, 1, scale=None, support=None))[0] - y[-1][:, None]
    levels = [0.05, 0.5, 0.95]
    np.testing.assert_allclose(expon.cdf(np.quantile(errors + 1, levels)), levels, atol=0.05)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", SPLIT + ONLINE)
@pytest.mark.parametrize("are_counts", [False, True])
def test_a_total_stays_the_sum_of_its_parts(name, are_counts):
    parts = np.random.default_rng(0).poisson([1, 6], (200, 2)) if are_counts else walks()
    found = draws(next_regions(name, np.column_stack([parts.sum(axis=1), parts])), 500)
    np.testing.assert_allclose(found[:, 0], found[:, 1] + found[:, 2], atol=1e-4)
    assert found.std(axis=2).min() > 0.3


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", SPLIT + ONLINE)
def test_a_duplicate_stays_equal_and_a_constant_stays_put(name):
    found = draws(next_regions(name, np.column_stack([walks()[:, [0, 1, 0]], np.full(200, 2.5)])), 500)
    np.testing.assert_allclose(found[:, 0], found[:, 2], atol=1e-4)
    np.testing.assert_allclose(found[:, 3], 2.5, atol=1e-4)


@pytest.mark.parametrize("name", PANEL)
def test_a_series_scenarios_keep_their_distribution_when_another_changes_its_unit(name):
    """The draws themselves differ: they add up to the grand total, which depends on the units."""
    units, levels = np.array([1e-40, 1e40]), [0.1, 0.5, 0.9]
    expected = draws(next_regions(name, walks(100), support=None), 20_000)
    found = draws(next_regions(name, walks(100) * units, support=None), 20_000) / units[:, None]
    np.testing.assert_allclose(np.quantile(found, levels, axis=2), np.quantile(expected, levels, axis=2), atol=0.15)


@pytest.mark.parametrize(
    ("name", "units"),
    [(name, [1e-40, 1e40]) for name in SPLIT + ONLINE]
    + [(name, [unit] * 2) for name in PANEL for unit in (1e-40, 1e40)],
)
def test_scenarios_follow_a_change_of_unit(name, units):
    units = np.array(units)  # beyond the range of single precision
    expected = draws(next_regions(name, walks(100), support=None), 50)
    found = draws(next_regions(name, walks(100) * units, support=None), 50)
    np.testing.assert_allclose(found / units[:, None], expected, atol=0.02)


@pytest.mark.parametrize("name", CLASSES)
def test_clip_cuts_scenarios_at_the_limits(name):
    free = draws(usual(name), 100)
    low, high = np.quantile(free, [0.2, 0.8])
    np.testing.assert_allclose(draws(usual(name).clip(lower=low, upper=high), 100), free.clip(low, high))


@pytest.mark.parametrize("name", SPLIT + ONLINE)
def test_a_projection_s_scenarios_have_its_targets_distribution(name):
    regions = usual(name)
    found = draws(regions.project(list(regions.labels[1::2])))[:, 0]
    expected = draws(regions)[:, 1]
    np.testing.assert_allclose(found.mean(axis=1), expected.mean(axis=1), atol=0.15)
    np.testing.assert_allclose(np.cov(found), np.cov(expected), rtol=0.15)


@pytest.mark.parametrize("name", CLASSES)
def test_no_rows_give_no_scenarios(name):
    assert usual(name)[:0].scenarios(5).shape == (0, 5)


def test_a_request_beyond_the_memory_is_refused_with_its_size():
    regions = usual("OnlineCalibrator")
    with pytest.raises(ValueError, match=r"67,055\.2 GiB"):  # 8 bytes for each of 6e12 values, and 4 for its shock
        regions.scenarios(10**12)


@pytest.mark.parametrize("name", ONLINE + PANEL)
@pytest.mark.parametrize("cumulative", [False, True])
def test_nixtla_s_layout_has_a_line_for_each_series_sample_and_step(name, cumulative):
    regions = usual(name)
    table = regions.to_nixtla(scenarios=4, cumulative=cumulative, random_state=0)
    expected = draws(regions, 4)
    if cumulative:
        expected = expected.cumsum(axis=0)
    assert list(table) == ["unique_id", "ds", "sample_id", "Model"]
    np.testing.assert_allclose(table.sort_values(["ds", "unique_id", "sample_id"])["Model"], expected.ravel())
