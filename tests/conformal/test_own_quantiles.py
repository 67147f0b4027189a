"""A model knows each value's skewed law, whose scale nothing else reveals."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.stats import gamma

import conformal_ellipsoids as ce

LEVELS = np.array([0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95])
LAW = gamma(3, loc=-gamma(3).median())
SETTINGS = ["split", "online", "panel"]


@cache
def holdout(setting, factor):
    """Return regions around quantiles that are `factor` times as wide as the true ones, the truth and its scales."""
    rng = np.random.default_rng(0)
    shape = (300, 20) if setting == "panel" else (1600, 2)
    scales = np.exp(0.7 * rng.normal(size=shape))
    truth = scales * LAW.rvs(shape, random_state=rng)
    own = {level: factor * LAW.ppf(level) * scales for level in LEVELS}
    if setting == "panel":
        series, time = np.indices(shape).reshape(2, -1)
        keys = {"unique_id": series, "ds": time, "cutoff": time // 2 * 2 - 1, "y": truth.ravel()}
        frame = pd.DataFrame(keys | {str(level): values.ravel() for level, values in own.items()})
        regions, truth = ce.PanelCalibrator(random_state=0).conformalize(frame[time < 12]).backtest(frame[time >= 12])
        rows, origins = (regions.index.get_level_values(name).to_numpy() for name in ("unique_id", "origin"))
        return regions, np.reshape(truth, (-1, 2)), scales[rows[:, None], origins[:, None] + np.arange(2)]
    past, later = ({level: values[rows] for level, values in own.items()} for rows in (slice(800), slice(800, None)))
    if setting == "split":
        regions = ce.EllipsoidCalibrator(random_state=0).conformalize(truth[:800], past).predict_region(later)
    else:
        regions = ce.OnlineCalibrator(random_state=0).conformalize(truth[:800], past).backtest(truth[800:], later)[0]
    return regions, truth[800:], scales[800:]


def loss(truth, quantiles):
    errors = truth.reshape(-1, 1) - quantiles
    return np.maximum(LEVELS * errors, (LEVELS - 1) * errors).mean()


@pytest.mark.parametrize("setting", SETTINGS)
@pytest.mark.parametrize("factor, allowed", [(1, 1.015), (1 / 3, 1.03)], ids=["right", "too narrow"])
def test_calibrated_quantiles_lose_little_more_than_the_true_ones(setting, factor, allowed):
    regions, truth, scales = holdout(setting, factor)
    quantiles = regions.quantiles(LEVELS).to_numpy()
    assert loss(truth, quantiles) <= allowed * loss(truth, scales.reshape(-1, 1) * LAW.ppf(LEVELS))
    np.testing.assert_allclose(LAW.cdf(quantiles / scales.reshape(-1, 1)).mean(axis=0), LEVELS, atol=0.05)


@pytest.mark.parametrize("setting", SETTINGS)
@pytest.mark.parametrize("factor", [1, 1 / 3], ids=["right", "too narrow"])
def test_the_ellipsoid_s_scales_follow_the_quantiles(setting, factor):
    regions, truth, scales = holdout(setting, factor)
    lower, upper = regions.bounds()
    slope = np.polyfit(np.log(scales).ravel(), np.log(upper - lower).ravel(), 1)[0]
    assert slope == pytest.approx(1, abs=0.25)
    assert regions.contains(truth).mean() == pytest.approx(0.9, abs=0.04)


def test_the_split_guarantee_is_exact_with_quantiles():
    """A new row's rank among the n scores is uniform, so it is covered with probability ceil(0.8 (n + 1)) / (n + 1)."""
    rng = np.random.default_rng(0)
    held = []
    for seed in range(150):
        scales = np.exp(rng.normal(size=(260, 2)))
        truth = scales * LAW.rvs(scales.shape, random_state=rng)
        past, later = ({level: LAW.ppf(level) * each / 3 for level in LEVELS} for each in (scales[:60], scales[60:]))
        calibrator = ce.EllipsoidCalibrator(0.8, shape="covariance", random_state=seed).conformalize(truth[:60], past)
        regions = calibrator.predict_region(later)
        ceiling = regions.quantiles(0.8).to_numpy().reshape(-1, 2)
        held.append([regions.contains(truth[60:]).mean(), (truth[60:] <= ceiling).mean()])
    n = len(calibrator.conformity_scores_)
    errors = np.std(held, axis=0) / np.sqrt(len(held))
    assert (np.abs(np.mean(held, axis=0) - np.ceil(0.8 * (n + 1)) / (n + 1)) < 3 * errors).all()


@pytest.mark.parametrize("growth", [1.01, 1.015])
def test_a_formula_s_fixed_intervals_do_not_hold_back_the_bands_of_a_growing_series(growth):
    n = 500
    sizes = growth ** np.arange(n)[:, None]
    truth = sizes * np.random.default_rng(0).normal(size=(n, 2))
    forecasts = np.zeros((n, 1, 2))

    def pinball_loss(given):
        calibrator = ce.OnlineCalibrator(random_state=0).conformalize(truth[:200], given(slice(200)))
        ends = calibrator.backtest(truth[200:], given(slice(200, n))).regions.quantiles([0.05, 0.95])
        excess = (truth[200:].reshape(-1, 1) - ends.to_numpy()) / sizes[200:].repeat(2, axis=0)
        return np.maximum([0.05, 0.95] * excess, [-0.95, -0.05] * excess).mean()

    with_formula = pinball_loss(lambda rows: {0.1: forecasts[rows] - 1, 0.5: forecasts[rows], 0.9: forecasts[rows] + 1})
    assert with_formula < 1.05 * pinball_loss(lambda rows: forecasts[rows])
