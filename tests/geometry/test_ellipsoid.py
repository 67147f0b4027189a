import math

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import conformal_ellipsoids as ce


@pytest.fixture
def tilted():
    rng = np.random.default_rng(0)
    root = rng.normal(size=(4, 4))
    return ce.Ellipsoid(rng.normal(size=4), root @ root.T + 0.1 * np.eye(4), labels=list("abcd"))


def test_the_boundary_is_inside():
    ellipse = ce.Ellipsoid([1, 2], np.diag([4, 1]))
    assert ellipse.contains([[3, 2], [3.01, 2]]).tolist() == [True, False]
    assert ellipse.contains([3, 2]) is True
    assert ellipse.distance([1, 2.5]) == 0.5


def test_volume_and_size_match_closed_forms():
    ellipsoid = ce.Ellipsoid(np.zeros(3), np.diag([1, 4, 9]))
    assert math.exp(ellipsoid.log_volume) == pytest.approx(8 * math.pi)
    assert ellipsoid.size == pytest.approx((8 * math.pi) ** (1 / 3))


def test_size_does_not_underflow_in_many_dimensions():
    ellipsoid = ce.Ellipsoid(np.zeros(1000), np.eye(1000) * 1e-20)
    assert ellipsoid.size == pytest.approx(1e-10 * math.sqrt(2 * math.pi * math.e / 1000), rel=0.01)


def test_a_sum_over_the_unit_ball_has_half_width_root_three():
    assert ce.Ellipsoid(np.zeros(3), np.eye(3)).interval([1, 1, 1]) == pytest.approx((-(3**0.5), 3**0.5))


def test_axes_rebuild_the_shape_matrix(tilted):
    lengths, directions = tilted.axes()
    assert_allclose(directions * lengths**2 @ directions.T, tilted.shape_matrix)
    assert tilted.condition_number == pytest.approx(np.linalg.cond(tilted.shape_matrix) ** 0.5)


def test_frames_and_series_are_matched_by_label():
    ellipse = ce.Ellipsoid(pd.Series({"a": 0, "b": 10}), pd.DataFrame([[1, 0], [0, 4]], ["b", "a"], ["b", "a"]))
    assert_allclose(ellipse.shape_matrix, np.diag([4, 1]))
    assert_allclose(ellipse.distance(pd.DataFrame({"b": [10, 12], "a": [1, 0]})), [0.5, 2])
    assert ellipse.distance({"b": 10, "a": 2}) == 1
    with pytest.raises(ValueError, match="lacks the columns 'b'"):
        ellipse.contains(pd.DataFrame({"a": [1], "c": [1]}))


def test_a_shadow_is_a_block_of_the_shape_matrix(tilted):
    shadow = tilted.project(["d", "b"])
    assert list(shadow.labels) == ["d", "b"]
    assert_allclose(shadow.center, tilted.center[[3, 1]])
    assert_allclose(shadow.shape_matrix, tilted.shape_matrix[np.ix_([3, 1], [3, 1])])


def test_a_cut_holds_exactly_the_points_that_complete_to_inside(tilted):
    value = tilted.center[1] + 0.6 * tilted.shape_matrix[1, 1] ** 0.5
    cut = tilted.slice({"b": value})
    assert list(cut.labels) == ["a", "c", "d"]
    edge = cut.sample(50, boundary=True, random_state=0)
    assert_allclose(tilted.distance(np.insert(edge, 1, value, axis=1)), 1)


def test_a_cut_that_misses_is_empty(tilted):
    cut = tilted.slice({"a": 1e3})
    assert cut.is_empty
    assert (cut.log_volume, cut.size, cut.contains(np.zeros(3))) == (-np.inf, 0, False)
    with pytest.raises(ValueError, match="empty"):
        cut.sample(1)


def test_samples_are_uniform(tilted):
    distances = tilted.distance(tilted.sample(20_000, random_state=0))
    assert distances.max() <= 1
    assert np.mean(distances <= 0.5**0.25) == pytest.approx(0.5, abs=0.012)


def test_contributions_sum_to_the_squared_distance_and_blame_the_right_target():
    ellipsoid = ce.Ellipsoid(np.zeros(3), [[1, 0.9, 0], [0.9, 1, 0], [0, 0, 100]], labels=list("abc"))
    parts = ellipsoid.contributions({"a": 0, "b": 0.8, "c": 5})
    assert parts.sum() == pytest.approx(ellipsoid.distance([0, 0.8, 5]) ** 2)
    assert parts.idxmax() == "b"


def test_limits_cut_bounds_membership_and_samples():
    half = ce.Ellipsoid(np.zeros(30), np.eye(30)).clip(lower=0)
    assert half.bounds()[0].min() == 0
    assert half.interval(1)[0] == 0
    assert not half.contains(np.full(30, -0.01))
    assert half.contains(half.sample(200, random_state=0)).all()


def test_cvxpy_constraints_and_worst_case_agree_with_the_interval(tilted):
    weights, x = np.array([1, -2, 0.5, 3]), cp.Variable(4)
    highest = cp.Problem(cp.Maximize(weights @ x), tilted.constraints(x)).solve()
    assert highest == pytest.approx(tilted.interval(weights)[1], rel=1e-6)
    assert tilted.worst_case(weights).value == pytest.approx(highest, rel=1e-6)
    assert tilted.worst_case(x).is_convex()


def test_cvxpy_constraints_include_limits():
    x, disc = cp.Variable(2), ce.Ellipsoid([0, 0], np.eye(2)).clip(upper={0: 0})
    assert cp.Problem(cp.Maximize(cp.sum(x)), disc.constraints(x)).solve() == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize(
    ("center", "matrix", "message"),
    [
        ([0, 0], np.eye(3), r"\(2,\) and \(3, 3\)"),
        ([0, 0], [[1, 2], [2, 1]], "positive definite"),
        ([0, 0], [[1, 0], [0.5, 1]], "symmetric"),
        ([0, np.nan], np.eye(2), "missing or infinite"),
        (["a", "b"], np.eye(2), "numbers"),
    ],
)
def test_a_bad_ellipsoid_is_refused(center, matrix, message):
    with pytest.raises(ValueError, match=message):
        ce.Ellipsoid(center, matrix)


def test_an_unknown_target_is_named(tilted):
    with pytest.raises(ValueError, match=r"no target 'z'.*'a', 'b'"):
        tilted.interval({"z": 1})
