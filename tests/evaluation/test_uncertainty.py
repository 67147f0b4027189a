"""The 95% interval of a coverage, on processes whose long-run rate is known to be 0.9."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from scipy.stats import binomtest, norm

import conformal_ellipsoids as ce
from conformal_ellipsoids.evaluation.uncertainty import binomial_interval, effective_panel_rows

NORMALS = np.random.default_rng(0).normal(size=(2, 1_000_000))
VOLATILE_RADIUS = np.quantile(np.abs(NORMALS[0]) * np.exp(NORMALS[1] / 2), 0.9)


def volatile(rng, n_dates, n_series, persistence):
    """Return distances (dates, series) under one log-normal volatility, and the overlap."""
    shocks = rng.normal(size=n_dates)
    shocks[1:] *= np.sqrt(1 - persistence**2)
    spreads = np.exp(lfilter([1], [1, -persistence], shocks) / 2)
    return np.abs(rng.normal(size=(n_dates, n_series))) * spreads[:, None] / VOLATILE_RADIUS, 1


def walks(rng, n_dates, n_series, lead, stride=1, shared=0.0):
    """Return the same for random walks, forecast `lead` steps ahead by their last values."""
    length = n_dates * stride + lead
    moves = shared**0.5 * rng.normal(size=(length, 1)) + (1 - shared) ** 0.5 * rng.normal(size=(length, n_series))
    y = moves.cumsum(axis=0)
    return np.abs(y[lead:] - y[:-lead])[::stride] / (norm.ppf(0.95) * lead**0.5), -(-lead // stride)


def intervals(process, arguments, n_runs=200):
    """Return each run's lower end, upper end, and whether it speaks of other dates."""
    rng, found = np.random.default_rng(1), []
    for _ in range(n_runs):
        distances, overlap = process(rng, *arguments)
        times, series = np.indices(distances.shape).reshape(2, -1)
        hits = distances.ravel() <= 1
        effective, is_over_time = effective_panel_rows(hits, times, overlap, series, distances.ravel())
        found.append([*binomial_interval(hits.mean(), effective), is_over_time])
    return np.transpose(found)


@pytest.mark.parametrize(
    ("process", "arguments"),
    [
        pytest.param(walks, (1000, 1, 48), id="long gap"),
        pytest.param(walks, (160, 1, 48, 6), id="gap and stride"),
        pytest.param(volatile, (1000, 1, 0.98), id="lasting volatility"),
        pytest.param(volatile, (60, 50, 0.9), id="panel under lasting volatility"),
        pytest.param(walks, (40, 50, 4, 1, 0.9), id="panel with shared shocks"),
    ],
)
def test_the_interval_holds_the_long_run_rate(process, arguments):
    low, high, is_over_time = intervals(process, arguments)
    assert is_over_time.all()
    assert np.mean((low <= 0.9) & (high >= 0.9)) > 0.91  # a standard error of 0.015


@pytest.mark.parametrize("shape", [(1000, 1), (40, 25), (1, 1000)])
def test_independent_rows_keep_nearly_the_binomial_width(shape):
    low, high, _ = intervals(walks, (*shape, 1), 50)
    assert np.median(high - low) < 1.3 * np.ptp(binomtest(900, 1000).proportion_ci())


@pytest.mark.parametrize("n_dates", [1, 3, 12])
def test_many_series_do_not_make_up_for_few_dates(n_dates):
    assert not intervals(volatile, (n_dates, 1000, 0.9), 3)[2].any()


def test_dates_that_one_series_alone_reaches_do_not_count_as_the_panels():
    times = np.append(np.arange(50), np.tile([50, 51, 52], 500))
    series = np.append(np.zeros(50, dtype=int), np.arange(500).repeat(3))
    assert not effective_panel_rows(np.random.default_rng(0).random(len(times)) < 0.9, times, 1, series)[1]


def test_a_gap_counts_in_the_overlap_of_one_series():
    """With no miss to measure, 240 forecasts of 12 steps ahead are worth 20 rows."""
    y = np.random.default_rng(0).normal(size=(452, 1)).cumsum(axis=0)
    calibrator = ce.OnlineCalibrator(adaptive=False, scale=None, season_length=1, random_state=0)
    calibrator.conformalize(y[1:201], y[:200, None], gap=11)
    regions = calibrator.backtest(y[201:], y[200:-12, None]).regions
    assert len(regions) == 240
    assert ce.evaluate(regions, regions.center).interval == pytest.approx((0.025 ** (1 / 20), 1))


def test_a_gap_counts_in_the_overlap_of_a_dated_panel():
    """Cutoffs are 2 days apart and the steps are 5 and 6 days ahead, so 3 windows in a row share shocks."""
    rng, days = np.random.default_rng(0), pd.date_range("2024-01-01", periods=100)

    def backtest(cutoffs):
        lines = [(name, days[c + lead], days[c]) for name in range(30) for c in cutoffs for lead in (5, 6)]
        return pd.DataFrame(lines, columns=["unique_id", "ds", "cutoff"]).assign(y=rng.normal(size=len(lines)), m=0.0)

    calibrator = ce.PanelCalibrator(adaptive=False, scale=None, random_state=0).conformalize(backtest([10, 20, 30]))
    regions = calibrator.backtest(backtest(range(40, 88, 2))).regions
    assert ce.evaluate(regions, regions.center).interval == pytest.approx((0.025 ** (3 / (30 * 24)), 1))


def test_a_break_in_the_holdout_is_called_a_shortfall():
    y = np.random.default_rng(0).normal(size=(600, 2))
    calibrator = ce.OnlineCalibrator(adaptive=False, scale=None, random_state=0)
    calibrator.conformalize(y[:200], np.zeros((200, 1, 2)))
    y[400:] *= 4
    report = ce.evaluate(*calibrator.backtest(y[200:], np.zeros((400, 1, 2))))
    assert report.verdict.startswith("Coverage is below the promised 90%")
