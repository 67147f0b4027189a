import numpy as np
import pandas as pd
import pytest
from samples import last_value, panel, regression, series, split_panel
from scipy.stats import binomtest

import conformal_ellipsoids as ce
from conformal_ellipsoids.evaluation.uncertainty import binomial_interval, effective_panel_rows, effective_rows

X, Y, PRED = regression(3000)
CALIBRATOR = ce.EllipsoidCalibrator(scale=None, random_state=0).conformalize(Y[:1000], PRED[:1000])
REGIONS, TRUTH = CALIBRATOR.predict_region(PRED[1000:]), Y[1000:]


def test_counts_interval_and_size_are_those_of_the_regions():
    report, hits = ce.evaluate(REGIONS, TRUTH.iloc[::-1]), REGIONS.contains(TRUTH)
    assert (report.n, report.n_covered, report.coverage) == (2000, hits.sum(), hits.mean())
    assert report.interval == pytest.approx(tuple(binomtest(int(hits.sum()), 2000).proportion_ci()))
    assert report.size == pytest.approx(np.exp(REGIONS.log_volume / 3).mean())
    lower, upper = REGIONS.bounds()
    np.testing.assert_array_equal(report.by_target["coverage"], TRUTH.ge(lower).mul(TRUTH.le(upper)).mean())
    assert f"({hits.sum():,} of 2,000)" in repr(report) and "<table" in report._repr_html_()


def test_ten_of_ten_raises_no_alarm():
    report = ce.evaluate(REGIONS[:10], REGIONS[:10].center)
    assert "10 of 10" in repr(report) and report.interval == pytest.approx((0.025**0.1, 1))
    assert "too short to tell" in report.verdict and "69.2% to 100.0%" in report.verdict


def test_a_real_shortfall_is_called_one_and_traced_to_its_target():
    report = ce.evaluate(REGIONS, TRUTH + np.array([0, 0, 3]))
    assert report.verdict.startswith("Coverage is below the promised 90%.")
    assert report.by_target["share_of_misses"].idxmax() == "m"


def test_the_worst_slab_finds_a_neglected_part_and_invents_none():
    assert ce.evaluate(REGIONS, TRUTH, X[1000:]).worst_slab < 0.75
    unrelated = np.random.default_rng(0).normal(size=(2000, 30))
    report = ce.evaluate(REGIONS, TRUTH, unrelated)
    assert report.worst_slab == pytest.approx(report.coverage, abs=0.07)


def test_coverage_is_given_by_group_and_by_size():
    scales, groups = 1 + X["age"].abs(), np.where(X["size"][1000:] > 0, "large", "small")
    calibrator = ce.EllipsoidCalibrator(random_state=0).conformalize(Y[:1000], PRED[:1000], scales=scales[:1000])
    regions = calibrator.predict_region(PRED[1000:], scales=scales[1000:])
    report, hits = ce.evaluate(regions, TRUTH, groups=groups), pd.Series(regions.contains(TRUTH))
    assert report.by_group["coverage"].to_dict() == hits.groupby(groups).mean().to_dict()
    np.testing.assert_array_equal(
        report.by_size["coverage"], hits.groupby(pd.qcut(regions.size, 4, labels=False)).mean()
    )


def test_missing_truth_is_never_a_hit_or_a_miss():
    truth = TRUTH[:100].copy()
    truth.iloc[:4, 0] = np.nan
    with pytest.raises(ValueError, match="4 rows: 1000, 1001, 1002, 1003"):
        ce.evaluate(REGIONS[:100], truth)
    report = ce.evaluate(REGIONS[:100], truth, missing="drop")
    assert (report.n, report.n_covered) == (96, REGIONS[4:100].contains(truth[4:]).sum())


def test_forecasts_get_coverage_by_step_and_over_time_and_the_longest_run():
    y = series(300)
    regions = ce.EllipsoidForecaster(last_value, 3, random_state=0).conformalize(y[:200], 1).backtest(y[200:]).regions
    truth = regions.center.reshape(-1, 3, 3)
    truth[40:47, 2] += 1000
    report = ce.evaluate(regions, truth)
    assert report.longest_miss_run == 7 and report.over_time.min() == pytest.approx(13 / 20)
    np.testing.assert_allclose(report.by_step["coverage"], [1, 1, 91 / 98])
    independent = binomtest(91, 98).proportion_ci()
    assert report.interval[0] < independent.low and independent.high < report.interval[1]


def test_the_interval_holds_the_true_rate_when_paths_overlap():
    held, rng = [], np.random.default_rng(0)
    for _ in range(300):
        hits = np.lib.stride_tricks.sliding_window_view(rng.random(1005) < 0.9 ** (1 / 6), 6).all(axis=1)
        bounds = [binomial_interval(hits.mean(), n) for n in (effective_rows(hits, np.arange(1000), 6), 1000)]
        held.append([low <= 0.9 <= high for low, high in bounds])
    allowing, naive = np.mean(held, axis=0)
    assert allowing > 0.91 and naive < 0.7


def with_hits(regions, share):
    return regions.center + 1e3 * (np.arange(len(regions)) >= share * len(regions))[:, None]


@pytest.mark.parametrize(
    ("n", "share", "words"),
    [(61, 51 / 61, "too short"), (2000, 0.9, "consistent"), (2000, 0.87, "chance"), (2000, 0.83, "may have changed")],
)
def test_the_verdict_claims_no_more_than_the_rows_show(n, share, words):
    assert words in ce.evaluate(REGIONS[:n], with_hits(REGIONS[:n], share)).verdict


def test_a_small_group_excuses_only_its_own_rows():
    groups = np.arange(3000) >= 2985
    calibrator = ce.EllipsoidCalibrator(scale=None, random_state=0).conformalize(Y, PRED, groups=groups)
    regions = calibrator.predict_region(PRED, groups=groups)
    assert "may have changed" in ce.evaluate(regions, with_hits(regions, 0.8)).verdict


@pytest.mark.parametrize("cause", ["shared shocks", "unequal series"])
def test_a_panels_interval_holds_the_true_rate(cause):
    held, rng = [], np.random.default_rng(0)
    times, owners = np.divmod(np.arange(24 * 100), 100)
    for _ in range(300):
        common = rng.normal(size=(26, 1) if cause == "shared shocks" else (1, 100))
        errors = 0.6 * common + 0.8 * rng.normal(size=(26, 100))
        spread = np.sqrt(3 if cause == "shared shocks" else 9 * 0.36 + 3 * 0.64)
        hits = (errors[:-2] + errors[1:-1] + errors[2:]).ravel() < 1.2816 * spread
        effective, is_over_time = effective_panel_rows(hits, times, 3, owners)
        low, high = binomial_interval(hits.mean(), effective)
        held.append(is_over_time and low <= 0.9 <= high)
    assert np.mean(held) > 0.91


def test_a_panel_with_few_dates_says_what_its_interval_is_for():
    past, holdout = split_panel(panel([40] * 60), 4)
    backtest = ce.PanelForecaster(last_value, 3, random_state=0).conformalize(past, 20).backtest(holdout)
    assert "for these dates only" in repr(ce.evaluate(*backtest))
