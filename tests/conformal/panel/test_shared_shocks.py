"""First regions when the series share shocks, events and peaks."""

import numpy as np
import pandas as pd
import pytest

import conformal_ellipsoids as ce

H = 4


def lines(y, forecasts, steps):
    n = len(y)
    return pd.DataFrame(
        {
            "unique_id": np.arange(n).repeat(len(steps)),
            "ds": np.tile(steps, n),
            "y": y[:, steps].ravel(),
            "m": np.broadcast_to(forecasts, y.shape)[:, steps].ravel(),
        }
    )


def next_regions(y, forecast, n_windows=3):
    """Return the regions of the last H columns, from the windows before them. `forecast` takes a cutoff."""
    end = y.shape[1] - H
    cutoffs = end - 1 - H * np.arange(n_windows, 0, -1)
    backtest = pd.concat(lines(y, forecast(at), at + 1 + np.arange(H)).assign(cutoff=at) for at in cutoffs)
    history = lines(y, 0.0, np.arange(end)).drop(columns="m")
    calibrator = ce.PanelCalibrator(random_state=0).conformalize(backtest, history=history)
    return calibrator.predict_region(lines(y, forecast(end - 1), end + np.arange(H)).drop(columns="y"))


def ends(regions, scope="each"):
    return regions.bands(scope)[["lower", "upper"]].to_numpy().T.reshape(2, -1, H)


def moves(rng, correlation, *shape):
    shared = rng.normal(size=(*shape[:-2], 1, shape[-1]))
    return correlation**0.5 * shared + (1 - correlation) ** 0.5 * rng.normal(size=shape)


@pytest.mark.parametrize("correlation", [0.5, 0.9])
def test_three_windows_of_series_that_share_shocks_give_true_first_regions(correlation):
    rates = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        y = moves(rng, correlation, 40, 80).cumsum(axis=1)
        regions = next_regions(y, lambda cutoff, y=y: y[:, [cutoff]])
        futures = y[:, [-H - 1]] + moves(rng, correlation, 20, 40, H).cumsum(axis=2)
        lower, upper = ends(regions)
        held = np.mean([regions.contains(future[..., None]) for future in futures])
        rates.append([held, ((lower <= futures) & (futures <= upper)).mean()])
    assert (np.mean(rates, axis=0) > 0.84).all()  # the standard error is about 0.03


def test_first_regions_cover_a_new_window_whose_volatility_is_its_own():
    rates = []
    for seed in range(24):
        rng = np.random.default_rng(seed)
        y = rng.lognormal(0, 0.4, size=10).repeat(H) * rng.normal(size=(60, 10 * H))
        regions = next_regions(y, lambda cutoff: 0.0)
        futures = rng.lognormal(0, 0.4, size=(50, 1, 1, 1)) * rng.normal(size=(50, 60, H, 1))
        rates.append(np.mean([regions.contains(future) for future in futures]))
    assert 0.9 <= np.mean(rates) < 0.98  # the standard error is about 0.02, and three windows call for caution


def test_one_window_of_shared_shocks_is_named_in_a_warning():
    y = moves(np.random.default_rng(0), 0.8, 40, 80).cumsum(axis=1)
    with pytest.warns(UserWarning, match="share their shocks.*at least 3 windows"):
        next_regions(y, lambda cutoff: y[:, [cutoff]], n_windows=1)


@pytest.mark.parametrize(("factor", "days"), [(0, [-7]), (3, [-11, -10])], ids=["closed", "two days of a sale"])
def test_an_event_in_one_window_leaves_the_other_side_as_it_was(factor, days):
    rng = np.random.default_rng(0)
    levels = 100 * rng.lognormal(size=(150, 1))
    y = levels * (1 + 0.1 * rng.normal(size=(150, 120)))
    y[:, days] *= factor
    lower, upper = ends(next_regions(y, lambda cutoff: levels)) / levels
    other_side = upper - 1 if factor < 1 else 1 - lower
    assert np.median(other_side, axis=0).max() < 2 * 0.1645


def test_bands_of_counts_grow_into_a_peak_that_no_window_held():
    rng = np.random.default_rng(0)
    means = rng.uniform(20, 60, (200, 1)) * np.where(np.arange(100) == 98, 6, 1)
    y = rng.poisson(means * rng.gamma(25, 1 / 25, means.shape)).astype(float)
    lower, upper = ends(next_regions(y, lambda cutoff: means))[..., 2]
    assert ((lower <= y[:, 98]) & (y[:, 98] <= upper)).mean() > 0.85


def test_a_huge_correction_in_one_series_does_not_spoil_the_others():
    y = 500 + 20 * np.random.default_rng(0).normal(size=(100, 90))
    corrected = y.copy()
    corrected[7, [-10, -9]] = -1e6, 1e6
    before, after = (np.diff(ends(next_regions(each, lambda cutoff: 500.0)), axis=0) for each in (y, corrected))
    assert np.delete(after / before, 7, axis=1).mean() == pytest.approx(1, abs=0.1)
