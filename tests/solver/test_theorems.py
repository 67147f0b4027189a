"""The paper's statements on planted inputs. Each test also checks that removing nothing would fail it."""

import itertools
import math

import numpy as np
import pytest

import conformal_ellipsoids as ce


def sphere(rng, n, d):
    points = rng.normal(size=(n, d))
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def planted(rng, n, d, alpha, beta):
    """Inliers fill an ellipsoid with half its semi-axes `beta` and half 1. Outliers hide inside its bounding ball."""
    axes, n_out = np.repeat([beta, 1.0], d // 2), round(alpha * n)
    inliers = sphere(rng, n - n_out, d) * rng.random((n - n_out, 1)) ** (1 / d) * axes
    turn = np.linalg.qr(rng.normal(size=(d, d)))[0]
    points = np.vstack([inliers, 0.7 * beta * sphere(rng, n_out, d)]) @ turn
    return points, ce.Ellipsoid(np.zeros(d), np.eye(d)).log_volume + np.log(axes).sum()


@pytest.mark.parametrize("centered", [False, True])
@pytest.mark.parametrize("beta", [10, 1e2, 1e4, 1e6])
def test_volume_and_coverage_bounds_hold_at_every_condition_number(beta, centered):
    d, alpha, gamma = 8, 0.01, 0.05
    points, optimum = planted(np.random.default_rng(0), 2000, d, alpha, beta)
    bound = optimum + 2 * gamma * (d + 1) * math.log(4 * beta)
    fit = ce.confidence_ellipsoid(points, 1 - alpha / gamma, centered=centered, random_state=0)
    assert fit.coverage >= 1 - alpha / gamma
    # The rounds alone meet the bound, before any refinement.
    assert fit.ellipsoid.log_volume <= fit.path["candidate_log_volume"].min() <= bound
    assert ce.enclosing_ellipsoid(points).ellipsoid.log_volume > bound


@pytest.mark.parametrize("beta", [1e2, 1e6])
def test_the_figure_as_written_meets_the_bound(beta):
    d, alpha, gamma = 4, 0.04, 0.1
    points, optimum = planted(np.random.default_rng(1), 50, d, alpha, beta)
    fit = ce.confidence_ellipsoid(points, 1 - alpha, method="paper", gamma=gamma, random_state=0)
    bound = optimum + gamma * (d + 1) * math.log(4 * beta)  # the lemma's constant, half the theorem's
    assert fit.coverage >= 1 - 1.5 * alpha / gamma
    assert fit.ellipsoid.log_volume <= bound < ce.enclosing_ellipsoid(points).ellipsoid.log_volume


def test_the_default_is_no_larger_than_the_conditioned_comparator_on_the_true_inliers():
    points, _ = planted(np.random.default_rng(2), 200, 4, 0.05, 30)
    comparator = ce.enclosing_ellipsoid(points[:190], max_condition=30, tol=1e-4).ellipsoid
    found = ce.confidence_ellipsoid(points, 0.95, random_state=0).ellipsoid
    assert found.log_volume <= comparator.log_volume + 1e-4 < ce.enclosing_ellipsoid(points).ellipsoid.log_volume - 1


@pytest.mark.parametrize("n_outliers", [0, 1, 2, 4, 30])
def test_little_dual_weight_on_outliers_means_small_volume(n_outliers):
    d, beta = 10, 1e4
    points, optimum = planted(np.random.default_rng(3), 1000, d, n_outliers / 1000, beta)
    fit = ce.enclosing_ellipsoid(points)
    outlier_weight = fit.weights[1000 - n_outliers :].sum()
    excess = fit.ellipsoid.log_volume - optimum
    assert excess <= outlier_weight * math.log(4 * beta) + 1e-6
    assert excess >= 0.4 * outlier_weight * math.log(4 * beta) - 1  # so the bound is not idle


def test_spread_outliers_draw_half_the_weight_and_are_removed():
    rng, d, beta = np.random.default_rng(4), 10, 1e3
    inliers = sphere(rng, 980, d) * np.repeat([beta, 1], 5)
    points = np.vstack([inliers, np.column_stack([np.zeros((20, 5)), beta * sphere(rng, 20, 5)])])
    everything = ce.enclosing_ellipsoid(points, centered=True)
    assert everything.weights[980:].sum() == pytest.approx(d / 2, abs=0.01)
    fit = ce.confidence_ellipsoid(points, 0.9, centered=True, random_state=0)
    assert not fit.inliers[980:].any()
    assert fit.ellipsoid.log_volume < everything.ellipsoid.log_volume - 0.95 * d / 2 * math.log(beta)


@pytest.mark.parametrize("body", ["box", "simplex"])
def test_it_competes_with_convex_sets(body):
    rng, d, gamma, stretch = np.random.default_rng(5), 4, 0.1, np.array([1e3, 1e3, 1, 1])
    if body == "box":
        unit, log_volume, john, aspect = (
            rng.uniform(-1, 1, (1980, d)),
            d * math.log(2),
            math.sqrt(d),
            1e3 * math.sqrt(d),
        )
    else:
        unit, log_volume, john, aspect = rng.dirichlet(np.ones(d + 1), 1980)[:, :d], -math.lgamma(d + 1), d, 1e3 * 2 * d
    points = np.vstack([unit * stretch, 300 * sphere(rng, 20, d)])
    bound = john ** (1 + gamma) * aspect**gamma * math.exp((log_volume + np.log(stretch).sum()) / d)
    fit = ce.confidence_ellipsoid(points, 1 - 0.01 / gamma, random_state=0)
    assert fit.ellipsoid.size <= bound < ce.enclosing_ellipsoid(points).ellipsoid.size


def test_edge_vectors_reveal_a_small_set_that_does_not_expand():
    d, clique = 20, 10
    edges = [*itertools.combinations(range(clique), 2), *((i, (i + 1) % d) for i in range(clique, d, 2))]
    points = np.array([np.eye(d)[i] + np.eye(d)[j] for i, j in edges]) / math.sqrt(2)
    fit = ce.confidence_ellipsoid(points, 0.9, centered=True, random_state=0)
    assert fit.inliers.tolist() == [True] * 45 + [False] * 5
    assert fit.ellipsoid.rank == clique < ce.enclosing_ellipsoid(points, centered=True).ellipsoid.rank
    assert ce.recover_subspace(points, outlier_fraction=0.1, random_state=0).basis.shape == (d, clique)
