import itertools
import math

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import conformal_ellipsoids as ce


def cloud(n, d, seed=0):
    return np.random.default_rng(seed).standard_t(5, size=(n, d))


def rotation(d, seed=0):
    return np.linalg.qr(np.random.default_rng(seed).normal(size=(d, d)))[0]


@pytest.mark.parametrize("d", [1, 2, 3, 6])
def test_cube_and_cross_polytope_give_their_circumscribed_balls(d):
    cube = np.array(list(itertools.product([-1.0, 1.0], repeat=d)))
    for points, squared_radius in [(cube, d), (np.vstack([np.eye(d), -np.eye(d)]), 1)]:
        ellipsoid = ce.enclosing_ellipsoid(points + 3, tol=1e-9).ellipsoid
        assert_allclose(ellipsoid.center, 3, atol=1e-6)
        assert_allclose(ellipsoid.shape_matrix, squared_radius * np.eye(d), atol=1e-6)


@pytest.mark.parametrize("d", [1, 2, 5, 30])
def test_a_simplex_gives_d_times_its_covariance(d):
    corners = cloud(d + 1, d)
    inside = np.random.default_rng(1).dirichlet(np.ones(d + 1), 100) @ corners
    fit = ce.enclosing_ellipsoid(np.vstack([inside, corners]), tol=1e-9)
    assert_allclose(fit.ellipsoid.shape_matrix, d * np.atleast_2d(np.cov(corners.T, bias=True)), atol=1e-5)
    assert_allclose(fit.weights, [0] * 100 + [1] * (d + 1), atol=1e-6)


@pytest.mark.parametrize("centered", [False, True])
@pytest.mark.parametrize("d", [1, 2, 7])
def test_native_matches_cvxpy(d, centered):
    points = cloud(150, d) + 0.5
    native = ce.enclosing_ellipsoid(points, centered=centered, tol=1e-8)
    exact = ce.enclosing_ellipsoid(points, centered=centered, solver="cvxpy")
    assert native.ellipsoid.log_volume == pytest.approx(exact.ellipsoid.log_volume, abs=1e-6)
    assert_allclose(native.ellipsoid.center, exact.ellipsoid.center, atol=1e-3)
    assert_allclose(native.weights, exact.weights, atol=2e-3)


@pytest.mark.parametrize("centered", [False, True])
@pytest.mark.parametrize(("n", "d"), [(500, 4), (40_000, 6), (600, 40)])
def test_weights_meet_the_optimality_conditions(n, d, centered):
    points = cloud(n, d)
    fit = ce.enclosing_ellipsoid(points, centered=centered)
    lifted = points if centered else np.column_stack([points, np.ones(n)])
    leverage = np.einsum("ij,ji->i", lifted, np.linalg.solve((lifted.T * fit.weights) @ lifted, lifted.T))
    assert fit.weights.sum() == pytest.approx(lifted.shape[1])
    assert 0 <= fit.weights.min() <= fit.weights.max() <= 1 + 1e-6
    assert leverage.max() <= 1 + 1e-6
    assert_allclose(leverage[fit.weights > 0], 1, atol=1e-6)


@pytest.mark.parametrize("tol", [1.0, 1e-2, 1e-6])
def test_the_gap_is_a_true_bound_and_all_points_are_inside(tol):
    points = cloud(400, 5)
    fit, best = ce.enclosing_ellipsoid(points, tol=tol), ce.enclosing_ellipsoid(points, tol=1e-11)
    assert fit.ellipsoid.log_volume - best.ellipsoid.log_volume <= fit.gap + 1e-11 <= tol + 1e-11
    assert fit.ellipsoid.distance(points).max() <= 1


@pytest.mark.parametrize("tol", [0.5, 1e-6])
def test_the_shape_matrix_convention_gives_area_two_pi(tol):
    points = [[2, 0], [-2, 0], [0, 1], [0, -1]]
    ellipse = ce.enclosing_ellipsoid(points, tol=tol).ellipsoid
    assert ellipse.log_volume == pytest.approx(math.log(2 * math.pi), abs=tol)
    assert ellipse.contains(points).all()


def test_a_warm_start_reaches_the_same_optimum_from_good_or_useless_weights():
    points = cloud(300, 4)
    cold = ce.enclosing_ellipsoid(points)
    assert_allclose(ce.enclosing_ellipsoid(points, initial_weights=cold.weights).weights, cold.weights, atol=1e-12)
    for start in (np.ones(300), np.eye(300)[0], np.zeros(300)):
        warm = ce.enclosing_ellipsoid(points, initial_weights=start)
        assert warm.ellipsoid.log_volume == pytest.approx(cold.ellipsoid.log_volume, abs=1e-6)


def test_threads_do_not_change_the_result():
    points = cloud(300_000, 3)
    assert_array_equal(*(ce.enclosing_ellipsoid(points, n_jobs=jobs).weights for jobs in (1, 2)))


def test_duplicates_change_nothing():
    points = np.round(cloud(60, 3))
    once, often = ce.enclosing_ellipsoid(points), ce.enclosing_ellipsoid(np.repeat(points, 400, axis=0))
    assert often.ellipsoid.log_volume == pytest.approx(once.ellipsoid.log_volume, abs=1e-6)


@pytest.mark.parametrize(("n", "d"), [(5000, 2), (50_000, 3), (2000, 10)])
def test_points_that_are_all_on_a_sphere_give_that_sphere(n, d):
    points = cloud(n, d)
    fit = ce.enclosing_ellipsoid(points / np.linalg.norm(points, axis=1, keepdims=True))
    assert_allclose(fit.ellipsoid.shape_matrix, np.eye(d), atol=1e-4)


@pytest.mark.parametrize("d", [2, 3])
def test_a_crowded_boundary_converges(d):
    points = cloud(30_000, d)
    points *= (1 - 1e-3 * np.random.default_rng(1).random((30_000, 1))) / np.linalg.norm(points, axis=1, keepdims=True)
    assert ce.enclosing_ellipsoid(points).gap <= 1e-6


def test_condition_1e8_gives_the_image_of_the_round_answer():
    points, stretch = cloud(500, 4), np.logspace(0, -8, 4)
    thin = points * stretch @ rotation(4)
    fit = ce.enclosing_ellipsoid(thin)
    expected = ce.enclosing_ellipsoid(points).ellipsoid.log_volume + np.log(stretch).sum()
    assert fit.ellipsoid.log_volume == pytest.approx(expected, abs=1e-5)
    assert fit.ellipsoid.contains(thin).all()


def test_an_offset_of_1e9_only_moves_the_answer():
    points = cloud(500, 4)
    fit = ce.enclosing_ellipsoid(points + 1e9)
    assert fit.ellipsoid.log_volume == pytest.approx(ce.enclosing_ellipsoid(points).ellipsoid.log_volume, abs=1e-5)
    assert fit.ellipsoid.contains(points + 1e9).all()


@pytest.mark.filterwarnings("ignore:The solver stopped")
@pytest.mark.parametrize("position", [0, 7, 4999])
def test_an_outlier_at_1e12_stretches_one_axis(position):
    def log_volume(distance):
        points = cloud(5000, 3)
        points[position] = distance
        fit = ce.enclosing_ellipsoid(points)
        assert fit.ellipsoid.contains(points).all()
        assert fit.ellipsoid.rank == 3
        return fit.ellipsoid.log_volume

    assert log_volume(1e12) - log_volume(1e6) == pytest.approx(math.log(1e6), abs=0.01)


@pytest.mark.parametrize("solver", ["native", "cvxpy"])
def test_flat_points_are_enclosed_in_their_span(solver):
    plane = cloud(100, 2)
    points = np.column_stack([plane[:, 0], np.full(100, 7.0), plane[:, 1], plane.sum(axis=1)])
    fit = ce.enclosing_ellipsoid(points, solver=solver)
    assert fit.ellipsoid.rank == 2
    assert fit.weights.sum() == pytest.approx(3)
    assert fit.ellipsoid.size == pytest.approx(ce.enclosing_ellipsoid(plane).ellipsoid.size, rel=1e-5)
    assert fit.ellipsoid.contains(points).all()
    assert not fit.ellipsoid.contains([0, 7, 0, 0.01])


@pytest.mark.parametrize("centered", [False, True])
@pytest.mark.parametrize("n", [1, 2, 5, 6])
def test_no_more_points_than_dimensions(n, centered):
    points = cloud(n, 6)
    fit = ce.enclosing_ellipsoid(points, centered=centered)
    assert fit.ellipsoid.rank == n - (not centered)
    assert fit.ellipsoid.contains(points).all()
    assert_allclose(fit.weights, 1, atol=1e-6)


def test_stopping_short_warns_with_the_gap():
    with pytest.warns(UserWarning, match=r"gap of \d.*short of tol=1e-18"):
        assert 1e-18 < ce.enclosing_ellipsoid(cloud(200, 5), tol=1e-18).gap < 1e-9


def test_a_condition_bound_of_one_gives_the_smallest_ball():
    fit = ce.enclosing_ellipsoid([[-3, 0], [3, 0], [0, 1], [1, -1]], max_condition=1)
    assert_allclose(fit.ellipsoid.shape_matrix, 9 * np.eye(2), atol=1e-4)


def test_a_condition_bound_binds_only_when_it_is_below_the_free_one():
    points = np.array([[10, 0], [-10, 0], [0, 1], [0, -1]]) @ rotation(2)
    assert_allclose(ce.enclosing_ellipsoid(points, max_condition=4).ellipsoid.axes()[0], [10, 2.5], rtol=1e-5)
    assert_allclose(ce.enclosing_ellipsoid(points, max_condition=50).ellipsoid.axes()[0], [10, 1], rtol=1e-5)


def test_labels_survive_and_a_read_only_input_works():
    frame = pd.DataFrame(cloud(30, 2), columns=["x", "y"])
    assert list(ce.enclosing_ellipsoid(frame).ellipsoid.labels) == ["x", "y"]
    frozen = np.broadcast_to(frame.to_numpy(), (30, 2))
    assert ce.enclosing_ellipsoid(frozen).ellipsoid.contains(frozen).all()


@pytest.mark.parametrize(
    ("points", "options", "message"),
    [
        ([[0, 1], [np.nan, 1]], {}, "1 row: 1"),
        (np.empty((0, 2)), {}, "at least one row"),
        (np.zeros((2, 2001)), {}, "limit of 2,000"),
        (np.eye(2), {"tol": 0}, "tol must be"),
        (np.eye(2), {"solver": "mosek"}, "'native', 'cvxpy'"),
        (np.eye(2), {"max_condition": 0.5}, "at least 1"),
        (np.eye(2), {"initial_weights": [1]}, "one a point"),
    ],
)
def test_bad_input_is_refused(points, options, message):
    with pytest.raises(ValueError, match=message):
        ce.enclosing_ellipsoid(points, **options)
