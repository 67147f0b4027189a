"""Bands, quantiles and scenarios keep to the values that each series has shown."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from answers import CLASSES, ONLINE, PANEL, calibrated, long, next_regions, paths
from samples import last_value

import conformal_ellipsoids as ce

COUNT, AMOUNT, SIGNED = range(3)


def mixed(n=150):
    rng = np.random.default_rng(0)
    y = np.column_stack([rng.poisson(1.5, n), rng.exponential(size=n), rng.normal(size=n)])
    y[-1] = [0, 0.05, 0.05]
    return y


@cache
def usual(name):
    return next_regions(name, mixed())


def every_answer(regions):
    """Return the ends of bands, quantiles and scenarios side by side, (horizon, k, many)."""
    tables = [regions.bands(scope)[["lower", "upper"]] for scope in ("all", "series", "each")]
    tables += [regions.quantiles([0.1, 0.5, 0.9]), regions.scenarios(200, random_state=0)]
    return np.concatenate([paths(regions, table) for table in tables], axis=2)


def is_whole(values):
    return bool((values == values.round()).all())


@pytest.mark.parametrize("name", CLASSES)
def test_only_the_count_gets_whole_numbers(name):
    found = every_answer(usual(name))
    assert [is_whole(found[:, series]) for series in range(3)] == [True, False, False]


@pytest.mark.parametrize("name", CLASSES)
def test_only_the_series_that_was_negative_gets_negative_values(name):
    lowest = every_answer(usual(name)).min(axis=(0, 2))
    assert lowest[COUNT] >= 0 and lowest[AMOUNT] >= 0 and lowest[SIGNED] < 0


@pytest.mark.parametrize("name", ["EllipsoidCalibrator", "OnlineCalibrator", "PanelCalibrator"])
def test_a_negative_forecast_of_a_nonnegative_series_gives_no_negative_centre(name):
    fitted, (forecast,) = calibrated(name, mixed())
    regions = fitted.predict_region(forecast.assign(naive=-20.0) if name in PANEL else forecast - 20)
    assert paths(regions, regions.bands()[["center"]])[:, :SIGNED].min() >= 0
    assert every_answer(regions)[:, :SIGNED].min() >= 0


@pytest.mark.parametrize("name", CLASSES)
def test_running_totals_of_a_nonnegative_series_never_fall(name):
    regions = usual(name)
    tables = [regions.bands(scope, cumulative=True)[["lower", "upper"]] for scope in ("all", "each")]
    for table in [*tables, regions.quantiles([0.05, 0.3, 0.5, 0.95], cumulative=True)]:
        totals = paths(regions, table)
        assert np.diff(totals[:, :SIGNED], axis=0, prepend=0).min() >= 0 and is_whole(totals[:, COUNT])


@pytest.mark.parametrize("name", CLASSES)
def test_support_none_turns_the_rules_off(name):
    found = every_answer(next_regions(name, mixed(), support=None, scale=None))
    assert found.min(axis=(0, 2)).max() < 0 and not is_whole(found[:, COUNT])


@pytest.mark.parametrize("name", CLASSES)
@pytest.mark.parametrize("support", ["counts", False, (0, 1)], ids=str)
def test_an_unknown_support_is_refused(name, support):
    with pytest.raises(ValueError, match="support must be 'auto' or None"):
        next_regions(name, mixed(), support=support)


@pytest.mark.parametrize("name", ["EllipsoidForecaster", "PanelForecaster"])
def test_a_rule_ends_when_a_value_breaks_it(name):
    forecaster, _ = calibrated(name, np.random.default_rng(0).poisson(1.5, (150, 3)))
    forecaster.predict_region()
    rows = pd.DataFrame([[0.5, -1, 1], [0, 0, 0]], [150, 151])
    found = every_answer(forecaster.update(long(rows) if name in PANEL else rows).predict_region())
    assert [is_whole(found[:, series]) for series in range(3)] == [False, True, True]
    assert list(found.min(axis=(0, 2)) < 0) == [False, True, False]


@pytest.mark.parametrize("breaker", [-3, 0.5])
def test_the_split_guarantee_survives_a_rare_breaker(breaker):
    rng, found = np.random.default_rng(0), []
    for run in range(150):
        y = np.where(rng.random((538, 1)) < 0.04, breaker, rng.poisson(20, (538, 1)))
        calibrator = ce.EllipsoidCalibrator(shape="covariance", scale=None, random_state=run)
        regions = calibrator.conformalize(y[:38], np.full((38, 1), 20)).predict_region(np.full((1, 1), 20))
        bands = pd.concat([regions.bands(), regions.bands("each"), regions.bands("each", side="lower")])
        found.append(((bands["lower"].to_numpy() <= y[38:]) & (y[38:] <= bands["upper"].to_numpy())).mean(axis=0))
    assert np.mean(found, axis=0).min() >= 0.9 - 0.016  # three standard errors


@pytest.mark.parametrize("name", ["EllipsoidForecaster", "PanelForecaster"])
def test_a_series_that_seldom_moves_is_held_while_it_stays_put(name):
    rng = np.random.default_rng(0)
    y = pd.DataFrame(3.1 + (rng.normal(size=(400, 2)) * (rng.random((400, 2)) < 0.05)).cumsum(axis=0))
    layout = long if name in PANEL else pd.DataFrame
    forecaster = getattr(ce, name)(lambda history, horizon: last_value(history, horizon) + 0.2, 1, random_state=0)
    regions, truth = forecaster.conformalize(layout(y[:250]), 1).backtest(layout(y[250:]))
    bands, truth = regions.bands("each"), truth.ravel()
    is_still = np.isclose(truth, bands["prediction"] - 0.2)
    is_held = (bands["lower"] <= truth) & (truth <= bands["upper"])
    assert is_still.mean() > 0.9 and is_held[is_still].mean() >= 0.98


@pytest.mark.parametrize("name", ONLINE + PANEL)
@pytest.mark.parametrize("dry_days", [0, 80])
def test_a_series_that_is_mostly_zero_gets_a_ceiling_near_its_record(name, dry_days):
    rng = np.random.default_rng(0)
    snow = rng.exponential(2, (400, 2)).round(1) * (rng.random((400, 2)) < 0.06)
    snow[400 - dry_days :] = 0
    regions = next_regions(name, snow, 5)
    for scope in ("all", "each"):
        bands = regions.bands(scope)
        assert bands["lower"].min() == 0 and bands["upper"].max() <= 2 * snow.max()
    assert np.quantile(regions.scenarios(1000, random_state=0), 0.995) <= 3 * snow.max()


def test_scenarios_of_a_series_that_seldom_moves_still_show_its_moves():
    rng = np.random.default_rng(0)
    y = (rng.normal(size=(600, 1)) * (rng.random((600, 1)) < 0.2)).cumsum(axis=0) - 50.5
    y = np.r_[y, y[-1:], y[-1:]]
    moves = next_regions("EllipsoidForecaster", y, horizon=1).scenarios(4000, random_state=0).to_numpy() - y[-1]
    assert 0.01 < (moves > 0.5).mean() < 0.15  # it is 0.06 for the series itself
    assert 0.01 < (moves < -0.5).mean() < 0.15
