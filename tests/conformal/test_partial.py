import numpy as np
import pytest

import conformal_ellipsoids as ce
from conformal_ellipsoids.conformal.partial import completed, partial_distances, shadow_distances, whole_distances
from conformal_ellipsoids.geometry.batch import EllipsoidBatch
from conformal_ellipsoids.geometry.regions import parts_of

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


def hide(rng, truth, count):
    """Every row lacks `count` targets."""
    return np.where(rng.random(truth.shape).argsort(axis=1) < count, np.nan, truth)


def spikes(rng, shape, rate=0.022):
    return rng.normal(size=shape) * np.where(rng.random(shape) < rate, 50, 1)


LAWS = {
    "normal": lambda rng, shape: rng.normal(size=shape),
    "spikes in one target at a time": spikes,
    "spikes in the first target alone": lambda rng, shape: spikes(rng, shape, 0.15 * (np.arange(shape[1]) == 0)),
    "heavy tails of each target": lambda rng, shape: rng.standard_t(2, shape),
    "heavy tails of whole rows": lambda rng, shape: rng.normal(size=shape) / rng.chisquare(3, (shape[0], 1)) ** 0.5,
}


@pytest.mark.parametrize("d", [2, 8])
@pytest.mark.parametrize("law", LAWS)
def test_half_rows_give_the_radius_of_whole_ones(law, d):
    rng = np.random.default_rng(0)
    whole = LAWS[law](rng, (10_000, d))
    truth = np.concatenate([whole[:3000], hide(rng, whole[3000:], d // 2)]) if d == 2 else hide(rng, whole, d // 2)
    balls = EllipsoidBatch.of(np.zeros(whole.shape), np.eye(d))
    distances = whole_distances(balls, truth, rng)
    assert np.mean(np.linalg.norm(whole, axis=1) <= np.quantile(distances, 0.9)) == pytest.approx(0.9, abs=0.02)
    assert (distances >= shadow_distances(balls, truth)).all()


def coverage_of_whole_rows(draw_rows, n_hidden, groups=None):
    """Return whether each new row is covered, (runs, rows)."""
    hits = []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        past, later = draw_rows(rng), draw_rows(rng)
        past = hide(rng, past.reshape(len(past), -1), n_hidden).reshape(past.shape)
        calibrator = ce.EllipsoidCalibrator(shape="covariance", scale=None, missing="drop", random_state=seed)
        calibrator.conformalize(past, 0 * later, groups=groups)
        hits.append(calibrator.predict_region(0 * later, groups=groups).contains(later))
    return np.array(hits)


def test_spiky_paths_with_gaps_are_covered_whole():
    hits = coverage_of_whole_rows(lambda rng: spikes(rng, (2000, 3, 2), 0.03), 3)
    assert hits.mean() == pytest.approx(0.9, abs=0.025)


def test_a_spiky_group_and_a_normal_one_with_gaps_each_keep_the_level():
    groups = np.arange(3000) % 2
    hits = coverage_of_whole_rows(lambda rng: spikes(rng, (3000, 6), 0.03 * groups[:, None]), 3, groups)
    np.testing.assert_allclose([hits[:, ::2].mean(), hits[:, 1::2].mean()], 0.9, atol=0.025)


def test_a_missing_total_adds_nothing_to_the_distance_of_its_parts():
    rng = np.random.default_rng(0)
    parts = rng.normal(size=(600, 2))
    whole = np.column_stack([parts, parts.sum(axis=1), np.zeros(600)])
    calibrator = ce.EllipsoidCalibrator(scale=None, missing="drop", random_state=0)
    regions = calibrator.conformalize(whole, 0 * whole).predict_region(0 * whole)
    distances = whole_distances(parts_of(regions).ellipsoids, hide(rng, whole, 1), rng)
    np.testing.assert_allclose(distances, regions.distance(whole), rtol=1e-3)


def test_a_saved_calibration_with_gaps_gives_the_same_ellipsoids(tmp_path):
    rng = np.random.default_rng(0)
    truth, zeros = hide(rng, spikes(rng, (300, 4)), 2), np.zeros((300, 4))
    calibrator = ce.EllipsoidCalibrator(scale=None, missing="drop").conformalize(truth, zeros)
    calibrator.save(tmp_path / "calibration")
    before, after = (each.predict_region(zeros[:2]) for each in (calibrator, ce.load(tmp_path / "calibration")))
    np.testing.assert_array_equal(before.shape_matrix, after.shape_matrix)
