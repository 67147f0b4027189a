import itertools
import math

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import conformal_ellipsoids as ce


def brute_force(points, count, centered=False):
    subsets = itertools.combinations(range(len(points)), count)
    return min(ce.enclosing_ellipsoid(points[list(rows)], centered=centered).ellipsoid.log_volume for rows in subsets)


def test_ten_points_near_a_circle_and_two_far_off_match_brute_force():
    angles = np.linspace(0, 2 * np.pi, 10, endpoint=False)
    circle = np.column_stack([np.cos(angles), np.sin(angles)]) + np.random.default_rng(0).normal(0, 0.05, (10, 2))
    points = np.vstack([circle, [[8, 8], [-9, 5]]])
    fit = ce.confidence_ellipsoid(points, 10 / 12 - 1e-9, random_state=0)
    assert fit.inliers.tolist() == [True] * 10 + [False] * 2
    assert fit.ellipsoid.log_volume == pytest.approx(brute_force(points, 10), abs=1e-5)


@pytest.mark.parametrize("centered", [False, True])
@pytest.mark.parametrize("seed", range(9))
def test_tiny_inputs_match_brute_force(seed, centered):
    points = np.random.default_rng(seed).standard_t(3, size=(12, 1 + seed % 3))
    fit = ce.confidence_ellipsoid(points, 0.75, centered=centered, random_state=seed)
    assert fit.ellipsoid.log_volume == pytest.approx(brute_force(points, 9, centered), abs=1e-4)


@pytest.mark.parametrize(
    ("n", "d", "share"), [(75, 3, 0.68), (1000, 5, 0.9), (20_000, 4, 0.99), (400, 40, 0.5), (50, 2, 1)]
)
def test_it_holds_exactly_the_share_asked_for(n, d, share):
    points = np.random.default_rng(0).exponential(size=(n, d))
    fit = ce.confidence_ellipsoid(points, share, random_state=0)
    assert_array_equal(fit.inliers, fit.ellipsoid.contains(points))
    assert round(n * share) <= fit.inliers.sum() <= round(n * share) + 1
    assert fit.coverage == fit.inliers.mean()


def test_a_large_gaussian_sample_gives_the_chi_square_ellipsoid():
    points = np.random.default_rng(0).normal(size=(50_000, 2)) * [1, 5]
    shape = ce.confidence_ellipsoid(points, 0.9, random_state=0).ellipsoid.shape_matrix
    assert_allclose(shape / np.outer([1, 5], [1, 5]), -2 * math.log(0.1) * np.eye(2), atol=0.2)


def test_a_fixed_centre_stays_at_the_origin():
    points = np.random.default_rng(0).normal(1, 1, size=(300, 3))
    assert_array_equal(ce.confidence_ellipsoid(points, 0.9, centered=True, random_state=0).ellipsoid.center, 0)


def test_the_path_accounts_for_every_point_and_the_result_improves_on_it():
    points = np.random.default_rng(0).standard_t(3, size=(1000, 3))
    fit = ce.confidence_ellipsoid(points, 0.9, random_state=0)
    path = fit.path
    assert_array_equal(path["remaining"], 1000 - path["dropped"].cumsum())
    assert (path["log_volume"].diff().dropna() < 0.03).all()
    assert fit.ellipsoid.log_volume <= path["candidate_log_volume"].min()
    left = np.delete(points, np.concatenate(path["rows"].tolist()), axis=0)
    assert path["log_volume"].iloc[-1] == pytest.approx(ce.enclosing_ellipsoid(left).ellipsoid.log_volume, abs=0.03)
    assert path["dropped"].iloc[1:].mean() == pytest.approx(4, abs=0.6)


@pytest.mark.parametrize(("n", "d"), [(600, 25), (30_000, 3)])
def test_the_seed_decides_the_result_and_threads_do_not(n, d):
    points = np.random.default_rng(0).standard_t(4, size=(n, d))
    one, two = (ce.confidence_ellipsoid(points, 0.9, random_state=1, n_jobs=jobs).ellipsoid for jobs in (1, 2))
    assert_array_equal(one.shape_matrix, two.shape_matrix)


def hard_inputs():
    rng = np.random.default_rng(0)
    plain = rng.normal(size=(300, 4))
    yield "ties", rng.integers(0, 3, size=(300, 4)).astype(float)
    yield "one point", np.ones((40, 3))
    yield "mostly one point", np.vstack([np.zeros((95, 3)), plain[:5, :3]])
    yield "flat", np.column_stack([plain, plain.sum(axis=1)])
    yield "flat inliers", np.vstack([plain * [1, 1, 1, 0], plain[:10]])
    yield "n below d", rng.normal(size=(10, 20))
    yield "n just above d", rng.normal(size=(21, 20))
    yield "one row", plain[:1]
    yield "d = 1", plain[:, 0]
    yield "sphere", plain / np.linalg.norm(plain, axis=1, keepdims=True)
    yield "condition 1e8", plain * np.logspace(0, -8, 4) @ np.linalg.qr(plain[:4])[0]
    yield "offset 1e9", plain + 1e9
    yield "outlier 1e12", np.vstack([np.full(4, 1e12), plain])
    yield "outlier 1e30", np.vstack([np.full(4, 1e30), plain])


@pytest.mark.parametrize("centered", [False, True])
@pytest.mark.parametrize(("name", "points"), list(hard_inputs()), ids=[name for name, _ in hard_inputs()])
def test_hard_inputs_are_held(name, points, centered):
    fit = ce.confidence_ellipsoid(points, 0.9, centered=centered, random_state=0)
    assert np.mean(fit.ellipsoid.contains(points)) >= 0.9
    assert np.isfinite(fit.ellipsoid.log_volume)


@pytest.mark.parametrize("name", ["condition 1e8", "offset 1e9", "outlier 1e12", "outlier 1e30"])
def test_hard_inputs_cost_no_volume(name):
    plain = np.random.default_rng(0).normal(size=(300, 4))
    expected = ce.confidence_ellipsoid(plain, 0.9, random_state=0).ellipsoid.log_volume
    expected += np.log(np.logspace(0, -8, 4)).sum() * (name == "condition 1e8")
    found = ce.confidence_ellipsoid(dict(hard_inputs())[name], 0.9, random_state=0).ellipsoid
    assert found.log_volume == pytest.approx(expected, abs=0.08)


def test_flat_inliers_are_found():
    assert ce.confidence_ellipsoid(dict(hard_inputs())["flat inliers"], 0.9, random_state=0).ellipsoid.rank == 3


def test_the_paper_method_drops_the_outliers_and_reports_its_relaxed_coverage():
    rng = np.random.default_rng(0)
    points = np.vstack([rng.normal(size=(36, 2)) * [1, 0.01], rng.normal(size=(4, 2)) + np.array([0, 2])])
    fit = ce.confidence_ellipsoid(points, 0.9, method="paper", gamma=0.5, random_state=0)
    assert not fit.inliers[36:].any()
    assert len(fit.path) == 1 + math.ceil(4 / (0.5 * 2))
    assert (36 - 4 * 3) / 40 <= fit.coverage == fit.ellipsoid.contains(points).mean() < 0.9
    assert fit.ellipsoid.log_volume < ce.enclosing_ellipsoid(points[:36]).ellipsoid.log_volume


@pytest.mark.parametrize(
    ("n", "options", "message"),
    [
        (201, {"method": "paper"}, "at most 200 points"),
        (200, {"method": "paper"}, "limit of 100,000"),
        (40, {"method": "paper", "gamma": 0.01}, "Raise gamma"),
        (40, {"coverage": 90}, "did you mean 0.9"),
        (40, {"random_state": -1}, "random_state"),
        (40, {"n_jobs": 0}, "n_jobs"),
    ],
)
def test_bad_requests_are_refused(n, options, message):
    with pytest.raises(ValueError, match=message):
        ce.confidence_ellipsoid(np.random.default_rng(0).normal(size=(n, 2)), **options)


def test_no_swap_of_the_heaviest_point_gains_much():
    gains = []
    for seed in range(8):
        points = np.random.default_rng(seed).normal(size=(150, 6))
        fit = ce.confidence_ellipsoid(points, 0.9, random_state=0)
        held, outside = points[fit.inliers], points[~fit.inliers]
        held[np.argmax(ce.enclosing_ellipsoid(held).weights)] = outside[fit.ellipsoid.distance(outside).argmin()]
        gains.append(fit.ellipsoid.log_volume - ce.enclosing_ellipsoid(held).ellipsoid.log_volume)
    assert np.mean(np.maximum(gains, 0)) < 0.004
