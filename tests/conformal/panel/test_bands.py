"""A panel's bands and quantiles, on series whose law is known."""

import numpy as np
import pandas as pd
import pytest

import conformal_ellipsoids as ce

HORIZON, LENGTH = 3, 60
CUTOFFS = [LENGTH - 1 - HORIZON * back for back in (4, 3, 2, 1)]


def long_rows(values, start, stop):
    """Return these steps of the series (n, steps). Every fourth series is on the shelf "wild"."""
    series = np.arange(len(values)).repeat(stop - start)
    return pd.DataFrame(
        {
            "unique_id": series,
            "ds": np.tile(np.arange(start, stop), len(values)),
            "y": values[:, start:stop].ravel(),
            "shelf": np.where(series % 4, "calm", "wild"),
        }
    )


def next_regions(values, forecasts, **options):
    """Return the regions of the steps from LENGTH on. Each series is forecast by one number throughout."""

    def window(cutoff):
        return long_rows(values, cutoff + 1, cutoff + 1 + HORIZON).assign(cutoff=cutoff, m=forecasts.repeat(HORIZON))

    calibrator = ce.PanelCalibrator(random_state=0, **options)
    calibrator.conformalize(pd.concat(map(window, CUTOFFS)), long_rows(values, 0, LENGTH), forecast="m")
    return calibrator.predict_region(window(LENGTH - 1).drop(columns=["y", "cutoff"]))


IS_WILD = np.arange(2000) % 4 == 0


def coverage_by_shelf(regions, scope, **claim):
    """Return the wild and the calm series' coverage, over 50 fresh futures each."""
    bands = regions.bands(scope, **claim)
    lower, upper = (bands[end].to_numpy().reshape(-1, 1, HORIZON) for end in ("lower", "upper"))
    futures = np.random.default_rng(1).normal(size=(len(IS_WILD), 50, HORIZON))
    if claim.get("cumulative"):
        futures = futures.cumsum(axis=2)
    is_held = (lower <= futures) & (futures <= upper)
    if scope != "each":
        is_held = is_held.all(axis=2)
    return is_held[IS_WILD].mean(), is_held[~IS_WILD].mean()


@pytest.fixture(scope="module")
def shelves():
    """Return the regions with and without groups. All series are alike, but the wild shelf's forecasts are poor."""
    rng = np.random.default_rng(0)
    values = rng.normal(size=(len(IS_WILD), LENGTH + HORIZON))
    forecasts = 3 * IS_WILD * rng.normal(size=len(IS_WILD))
    grouped = next_regions(values, forecasts, scale=None, groups="shelf")
    return grouped, next_regions(values, forecasts, scale=None, groups=None)


@pytest.mark.parametrize(
    "claim",
    [{"scope": "all"}, {"scope": "each"}, {"scope": "each", "side": "upper", "cumulative": True}],
    ids=["joint", "pointwise", "lead-time ceiling"],
)
def test_each_group_s_bands_cover_at_the_level(shelves, claim):
    grouped, pooled = (coverage_by_shelf(regions, **claim) for regions in shelves)
    np.testing.assert_allclose(grouped, 0.9, atol=0.03)
    assert pooled[0] < 0.85


def test_a_group_too_small_to_rank_borrows_the_scores_of_all_series():
    values = np.random.default_rng(0).normal(size=(16, LENGTH + HORIZON))  # the shelf "wild" has 16 paths
    forecasts = 3.0 * IS_WILD[:16]
    grouped, pooled = (next_regions(values, forecasts, scale=None, groups=by).bands() for by in ("shelf", None))
    is_wild = pooled.index.get_level_values("unique_id") % 4 == 0
    pd.testing.assert_frame_equal(grouped[is_wild], pooled[is_wild])
    assert (grouped["lower"] > pooled["lower"])[~is_wild].all()


@pytest.mark.parametrize("constant", [7.0, 2.5, -40.25, 1e6 + 0.5])
def test_a_constant_series_gets_quantiles_at_its_constant(constant):
    values = np.random.default_rng(0).normal(size=(100, LENGTH + HORIZON))
    values[0] = constant
    forecasts = np.r_[constant, np.zeros(99)]
    quantiles = next_regions(values, forecasts).quantiles([0.05, 0.5, 0.95]).to_numpy().reshape(100, HORIZON, 3)
    np.testing.assert_allclose(quantiles[0], constant, rtol=1e-4)
    np.testing.assert_allclose(quantiles[1:].mean(axis=(0, 1)), [-1.645, 0, 1.645], atol=0.2)


def test_a_series_that_has_always_been_0_does_not_get_the_spread_of_the_large_ones():
    y = (1e5 + 5000 * np.random.default_rng(0).normal(size=(60, 100))).round()
    y[:5] = 0
    history = pd.DataFrame({"unique_id": np.arange(60).repeat(100), "ds": [*range(100)] * 60, "y": y.ravel()})
    forecaster = ce.PanelForecaster(lambda past, horizon: np.full(horizon, past.mean()), 3, random_state=0)
    upper = forecaster.conformalize(history, start=-12).predict_region().bands("each")["upper"].to_numpy()
    assert upper[:15].max() < 200  # the others' half width is about 8,000
