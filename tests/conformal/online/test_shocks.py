"""An event is charged once: it disturbs regions briefly, at any horizon."""

import numpy as np
import pandas as pd
import pytest
from samples import persistent, true_model

import conformal_ellipsoids as ce


def shocks(n, k=2, seed=0, correlation=0.5):
    mixing = np.linalg.cholesky((1 - correlation) * np.eye(k) + correlation)
    return np.random.default_rng(seed).normal(size=(n, k)) @ mixing.T


def walk(y, rows, horizon, level=0.9):
    forecaster = ce.EllipsoidForecaster(true_model, horizon, level, random_state=0)
    return forecaster.conformalize(y[:rows], 1).backtest(y[rows:])


@pytest.mark.parametrize(("rows", "horizon", "level"), [(120, 12, 0.9), (200, 24, 0.9), (400, 6, 0.99)])
def test_a_spike_swells_few_regions(rows, horizon, level):
    calm = shocks(rows + 200)
    spiked = calm + 12 * np.outer(np.arange(len(calm)) == rows + 10, [1, 0])
    after, before = (walk(persistent(each), rows, horizon, level).regions.size for each in (spiked, calm))
    assert (after > 2 * before).sum() <= 12 and np.median(after / before) < 1.5


def test_regions_settle_after_a_level_shift():
    calm = persistent(shocks(370))
    regions, y_true = walk(calm + 20 * np.outer(np.arange(370) >= 130, [1, 0]), 120, 6)
    assert (regions.size > 2 * walk(calm, 120, 6).regions.size).sum() <= 50
    assert regions.contains(y_true)[25:].mean() > 0.87


def test_regions_shrink_soon_after_the_noise_drops():
    calm = shocks(300)
    quiet = calm * np.where(np.arange(300) < 200, 1, 0.1)[:, None]
    after, before = (walk(persistent(each), 200, 6).regions.size[40:] for each in (quiet, calm))
    assert np.median(after / before) < 0.15


def test_the_shape_follows_a_correlation_that_changes_sign():
    noise = shocks(700, correlation=0.9)
    noise[600:, 0] *= -1
    matrix = walk(persistent(noise), 600, 1).regions.shape_matrix
    correlations = matrix[:, 0, 1] / np.sqrt(matrix[:, 0, 0] * matrix[:, 1, 1])
    assert correlations[0] > 0.8 and correlations[50:].max() < -0.5


def test_spikes_in_a_group_are_named_and_do_not_bend_the_shape():
    noise, times = shocks(200, 4, correlation=0.8), np.arange(15, 200, 16)
    noise[times] += [8, -8, 8, -8]
    y = pd.DataFrame(persistent(noise), pd.date_range("2020", periods=200))
    robust, plain = (
        ce.EllipsoidForecaster(true_model, 3, 0.5, shape=shape, scale=None, random_state=0).conformalize(y, 1)
        for shape in ("auto", "covariance")
    )
    assert list(robust.spikes_) == list(y.index[times]) and not len(plain.spikes_)
    first, bent = (each.predict_region().shape_matrix[0, :2, :2] for each in (robust, plain))
    assert first[0, 1] / np.sqrt(first[0, 0] * first[1, 1]) == pytest.approx(0.8, abs=0.2) and bent[0, 1] < 0
    asked = ce.EllipsoidForecaster(true_model, 12, 0.5, shape="dual_removal", scale=None, random_state=0)
    assert list(asked.conformalize(y, 1).spikes_) == list(y.index[times])


def test_spikes_that_strike_too_many_paths_widen_their_own_direction_alone():
    calm = shocks(900, 4, correlation=0.99)
    spiked = calm + 20 * np.outer(np.random.default_rng(1).random(900) < 0.03, [1, 0, 0, 0])  # in 17% of the paths
    (regions, y_true), (usual, _) = (walk(persistent(each), 600, 6) for each in (spiked, calm))
    covariances = [np.linalg.det(np.cov(each.T)) ** (1 / 8) for each in (spiked, calm)]
    assert regions.size.mean() / usual.size.mean() < 2 * covariances[0] / covariances[1]
    assert regions.contains(y_true).mean() == pytest.approx(0.9, abs=0.05)


def test_the_end_of_a_still_spell_does_not_blow_up_later_bands():
    usual = shocks(1500)
    still = usual.copy()
    still[np.r_[200:350, 600:750], 0] *= 1e-4
    after, before = (walk(persistent(each), 1400, 6).regions.bands().eval("upper - lower") for each in (still, usual))
    assert (after / before).max() < 4


def test_hours_that_are_always_zero_are_covered():
    index = pd.date_range("2023", periods=24 * 40, freq="h")
    y = pd.DataFrame((50 + 8 * shocks(len(index))) * (index.hour // 12 == 1)[:, None], index)
    forecaster = ce.EllipsoidForecaster(lambda history, horizon: history[-24:][:horizon], 3, random_state=0)
    regions, y_true = forecaster.conformalize(y[: 24 * 30], 24).backtest(y[24 * 30 :])
    assert regions.contains(y_true)[regions.index.hour < 9].all()


def test_a_series_that_wakes_leaves_the_others_alone():
    y = persistent(shocks(400, 3))
    y[:250, 2] = 0
    widths = np.diff(walk(y, 200, 3).regions.bounds(), axis=0)[0, :, 0]
    assert (widths > 2.5 * widths[:40].mean()).sum() <= 12


def test_a_series_that_seldom_moves_gets_a_band_like_its_steps_and_leaves_the_others_alone():
    rng = np.random.default_rng(0)
    y = np.column_stack([rng.normal(size=(3000, 2)), 1 + 0.25 * (rng.random(3000) < 0.02).cumsum()])
    forecaster = ce.EllipsoidForecaster(lambda past, h: np.tile([0, 0, past[-1, 2]], (h, 1)), 2, random_state=0)
    report = ce.evaluate(*forecaster.conformalize(y[:2000], 1).backtest(y[2000:]))
    widths = report.bands_by_target["width_all"].to_numpy()
    assert (widths[:2] < 6).all() and widths[2] < 1  # four Gaussian values alone need 4.5
