import numpy as np
import pytest

import conformal_ellipsoids as ce
from conformal_ellipsoids.conformal.partial import completed, partial_distances
from conformal_ellipsoids.geometry.batch import EllipsoidBatch

FACTOR = np.array([[1, 0, 0, 0], [0.8, 0.6, 0, 0], [0, 1, 2, 0], [1, 0, 1, 0.5]])


def draw(rng, n):
    return rng.standard_t(5, (n, 4)) @ FACTOR.T


def gappy(rng, truth):
    """Every row lacks one target."""
    return np.where(rng.integers(4, size=(len(truth), 1)) == np.arange(4), np.nan, truth)


def test_a_partial_distance_is_that_of_the_marginal_covariance():
    truth = np.array([[1, np.nan, 2, np.nan], [1, np.nan, np.nan, np.nan]])
    known, covariance = np.array([1, 2]), (FACTOR @ FACTOR.T)[np.ix_([0, 2], [0, 2])]
    expected = np.sqrt(known @ np.linalg.solve(covariance, known) * 4 / 2)
    np.testing.assert_allclose(
        partial_distances(EllipsoidBatch.of(np.zeros((2, 4)), FACTOR), truth), [expected, np.nan]
    )


def test_completed_rows_have_the_covariance_of_whole_ones():
    rng = np.random.default_rng(0)
    whole = rng.normal(size=(4000, 4)) @ FACTOR.T
    np.testing.assert_allclose(np.corrcoef(completed(gappy(rng, whole), rng).T), np.corrcoef(whole.T), atol=0.05)


def test_rows_that_all_lack_a_target_calibrate_regions_and_bands_for_whole_rows():
    found = []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        past, later = gappy(rng, draw(rng, 300)), draw(rng, 500)
        calibrator = ce.EllipsoidCalibrator(scale=None, missing="drop", random_state=seed)
        regions = calibrator.conformalize(past, np.zeros(past.shape)).predict_region(0 * later)
        joint, each = (
            ((b["lower"] <= later.ravel()) & (later.ravel() <= b["upper"])).to_numpy().reshape(-1, 4)
            for b in map(regions.bands, ("all", "each"))
        )
        found.append([regions.contains(later).mean(), joint.all(axis=1).mean(), each.mean()])
    assert calibrator.n_rows_ == 300
    np.testing.assert_allclose(np.mean(found, axis=0), 0.905, atol=0.025)  # standard errors of 0.007


def test_a_target_that_is_never_known_is_named():
    truth = draw(np.random.default_rng(0), 100) * [1, 1, np.nan, 1]
    with pytest.raises(ValueError, match="no truth for 2"):
        ce.EllipsoidCalibrator(missing="drop").conformalize(truth, np.zeros(truth.shape))
