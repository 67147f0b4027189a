import html

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from scipy.stats import norm
from sklearn.metrics import mean_pinball_loss

import conformal_ellipsoids as ce
from conformal_ellipsoids.evaluation.uncertainty import Timing, mean_margin

LEVELS = [0.1, 0.25, 0.5, 0.75, 0.9]


def holdout(factor=1.0, later_factor=None, n=1000, units=(1, 1, 1)):
    """Return regions around normal quantiles that are `factor` times too wide, the truth, and the model's deviation."""
    rng = np.random.default_rng(0)
    deviation = rng.uniform(0.5, 2, (1500 + n, 3)) * units
    truth = deviation * rng.normal(size=deviation.shape)
    past, later = factor * deviation[:1500], (later_factor or factor) * deviation[1500:]
    by_level = lambda spread: {level: norm.ppf(level) * spread for level in LEVELS}  # noqa: E731
    calibrator = ce.EllipsoidCalibrator(random_state=0).conformalize(truth[:1500], by_level(past))
    return calibrator.predict_region(by_level(later)), truth[1500:], later


def test_the_table_agrees_with_plain_counts_and_scikit_learn_s_loss():
    regions, truth, spread = holdout(1 / 3)
    table = ce.evaluate(regions, truth).own_quantiles
    inside = np.abs(truth) <= norm.ppf(0.95) * spread
    own_loss = np.mean([mean_pinball_loss(truth, norm.ppf(level) * spread, alpha=level) for level in LEVELS])
    np.testing.assert_allclose(table.loc["model"], [inside.mean(), inside.all(axis=1).mean(), own_loss, 1])

    each, joint, values = regions.bands("each"), regions.bands("all"), truth.ravel()
    quantiles = regions.quantiles(LEVELS)
    expected = [
        ((each["lower"] <= values) & (values <= each["upper"])).mean(),
        ((joint["lower"] <= values) & (values <= joint["upper"])).to_numpy().reshape(-1, 3).all(axis=1).mean(),
        np.mean([mean_pinball_loss(values, quantiles[level], alpha=level) for level in LEVELS]),
    ]
    np.testing.assert_allclose(table.loc["calibrated"].iloc[:3], expected)
    assert table["relative_loss"]["calibrated"] == pytest.approx(expected[2] / own_loss, abs=0.005)


@pytest.mark.parametrize(
    "options, verdict",
    [
        ({}, "were as good"),
        ({"factor": 1 / 3}, "Calibration improved"),
        ({"factor": 1 / 3, "later_factor": 1}, "own quantiles were better"),
        ({"factor": 1 / 3, "n": 2}, "too short to tell"),
    ],
)
def test_the_verdict_says_which_were_better(options, verdict):
    report = ce.evaluate(*holdout(**options)[:2])
    assert verdict in report.own_quantiles_verdict
    assert verdict in " ".join(repr(report).split())
    assert verdict in report._repr_html_()


def test_a_target_s_unit_does_not_change_the_relative_loss():
    one, other = (ce.evaluate(*holdout(1 / 3, units=units)[:2]).own_quantiles for units in [(1, 1, 1), (1, 1, 1e4)])
    np.testing.assert_allclose(one["relative_loss"], other["relative_loss"], rtol=1e-3)


def test_clipped_regions_are_compared_with_clipped_quantiles():
    regions, truth, spread = holdout()
    truth = np.abs(truth)
    table = ce.evaluate(regions.clip(lower=0), truth).own_quantiles
    losses = [mean_pinball_loss(truth, max(norm.ppf(level), 0) * spread, alpha=level) for level in LEVELS]
    assert table["pinball_loss"]["model"] == pytest.approx(np.mean(losses))


def test_a_point_forecast_gets_no_comparison():
    truth, zeros = np.random.default_rng(0).normal(size=(100, 2)), np.zeros((100, 2))
    report = ce.evaluate(ce.EllipsoidCalibrator().conformalize(truth, zeros).predict_region(zeros), truth)
    assert report.own_quantiles is None
    assert report.own_quantiles_verdict is None
    assert "calibration help" not in repr(report)


@pytest.mark.parametrize("calibrator_class", [ce.OnlineCalibrator, ce.PanelCalibrator])
def test_the_page_compares_whole_paths_on_the_values_that_had_quantiles(calibrator_class, tmp_path):
    series, time = np.indices((3, 400)).reshape(2, -1)
    truth = np.random.default_rng(0).normal(size=len(time))
    end = np.where(series == 0, np.nan, 0.5)
    columns = {"y": truth, "M": 0.0, "M-lo-90": -end, "M-hi-90": end}
    frame = pd.DataFrame({"unique_id": series, "ds": time, "cutoff": time // 2 * 2 - 1, **columns})
    report = ce.evaluate(*calibrator_class(random_state=0).conformalize(frame[time < 200]).backtest(frame[time >= 200]))
    inside = (np.abs(truth) <= 0.5).reshape(3, 200, 2)[1:, 100:]
    paths = inside.all(axis=(0, 2) if calibrator_class is ce.OnlineCalibrator else 2).mean()
    np.testing.assert_allclose(report.own_quantiles.loc["model"].iloc[:2], [inside.mean(), paths])
    report.save_html(tmp_path / "report.html")
    page = html.unescape((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert report.own_quantiles_verdict in page
    assert f"held {paths:.0%} of whole paths" in page


@pytest.mark.parametrize("n_series", [1, 20])
def test_the_margin_allows_for_overlapping_paths_and_shared_shocks(n_series):
    rng = np.random.default_rng(0)
    times, series = np.indices((200, n_series)).reshape(2, -1)
    is_false_alarm = []
    for _ in range(300):
        shared = lfilter(np.ones(5), 1, rng.normal(size=205))[5:]
        values = shared[times] + rng.normal(size=len(times))
        is_false_alarm.append(abs(values.mean()) > mean_margin(values, Timing(times, series, 5)))
    assert 0.015 < np.mean(is_false_alarm) < 0.09
