"""What must hold for every class and every kind of band, on seeded random data."""

import numpy as np
import pandas as pd
import pytest
from samples import last_value, panel, regression, series, split_panel

import conformal_ellipsoids as ce

CLAIMS = [{"scope": "all"}, {"scope": "series"}, {"scope": "each"}, {"scope": "each", "side": "upper"}]


def split(seed, unit=1.0):
    X, y, y_pred = regression(260, seed)
    units = [unit, 1, 1]
    calibrator = ce.EllipsoidCalibrator(random_state=0).conformalize(y[:240] * units, y_pred[:240] * units, X[:240])
    regions = calibrator.predict_region(y_pred[240:] * units, X[240:])
    return regions, np.tile(units, 20)


def online(seed, unit=1.0):
    y = series(90, seed) * [unit, 1, 1]
    regions = ce.EllipsoidForecaster(last_value, 2, random_state=0).conformalize(y[:70], 1).backtest(y[70:]).regions
    return regions, np.tile([unit, 1, 1], 38)


def pooled(seed, unit=1.0):
    frame = panel([30] * 25, seed)
    frame.loc[frame["unique_id"] == "s0", "y"] *= unit
    past, holdout = split_panel(frame, 4)
    regions = ce.PanelForecaster(last_value, 2, random_state=0).conformalize(past, 0).backtest(holdout).regions
    return regions, np.where(regions.index.get_level_values("unique_id") == "s0", unit, 1).repeat(2)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("build", [split, online, pooled])
def test_bands_nest_by_level_follow_a_change_of_unit_and_do_not_depend_on_the_other_rows(build, seed):
    (regions, _), (rescaled, units) = build(seed), build(seed, 1024.0)
    for claim in CLAIMS:
        narrow, usual, wide = (regions.bands(**claim, confidence_level=level) for level in (0.6, 0.9, 0.95))
        assert (narrow["upper"] <= usual["upper"]).all() and (usual["upper"] <= wide["upper"]).all()
        assert (narrow["lower"] >= usual["lower"]).all() and (usual["lower"] >= wide["lower"]).all()
        np.testing.assert_allclose(rescaled.bands(**claim)["upper"] / units, usual["upper"], rtol=1e-4)
        pd.testing.assert_frame_equal(regions[[-1]].bands(**claim), usual[-len(regions.labels) :], check_freq=False)


def test_a_panel_s_bands_do_not_depend_on_the_order_of_its_lines():
    frame = panel([30] * 25)
    first, second = (
        ce.PanelForecaster(last_value, 2, random_state=0).conformalize(lines, 0).predict_region().bands().sort_index()
        for lines in (frame, frame[::-1])
    )
    np.testing.assert_allclose(first["upper"], second["upper"], rtol=1e-6)
