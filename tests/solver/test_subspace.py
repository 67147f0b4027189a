import numpy as np
import pytest
from numpy.testing import assert_allclose

import conformal_ellipsoids as ce


def planted(d, k, noise, n_outliers=40, n=1000):
    rng = np.random.default_rng(0)
    basis = np.linalg.qr(rng.normal(size=(d, k)))[0]
    inliers = rng.normal(size=(n - n_outliers, k)) * np.geomspace(1, 0.1, k) @ basis.T
    inliers += noise * np.linalg.norm(inliers, axis=1, keepdims=True) * rng.normal(size=inliers.shape) / np.sqrt(d)
    return np.vstack([inliers, 50 * rng.normal(size=(n_outliers, d))]), basis


@pytest.mark.parametrize("noise", [0, 1e-6, 3e-3])
@pytest.mark.parametrize(("d", "k"), [(10, 3), (20, 16), (12, 11), (50, 5)])
def test_the_subspace_is_recovered_where_pca_is_fooled(d, k, noise):
    points, truth = planted(d, k, noise)
    fit = ce.recover_subspace(points, outlier_fraction=0.05, tolerance=0.01, random_state=0)
    assert fit.basis.shape == (d, k)
    assert_allclose(fit.basis.T @ fit.basis, np.eye(k), atol=1e-12)
    assert np.linalg.norm(truth - fit.basis @ fit.basis.T @ truth, 2) < 0.01
    off = np.linalg.norm(points - points @ fit.basis @ fit.basis.T, axis=1) / np.linalg.norm(points, axis=1)
    assert np.array_equal(fit.inliers, off <= 0.01)
    assert fit.inliers.mean() >= 0.95
    pca = np.linalg.svd(points, full_matrices=False)[2][:k].T
    assert np.linalg.norm(truth - pca @ pca.T @ truth, 2) > 0.3


def test_exactly_the_stated_share_of_outliers_is_survived():
    assert ce.recover_subspace(planted(10, 4, 1e-4, n_outliers=50)[0], random_state=0).basis.shape == (10, 4)


def test_points_without_a_subspace_get_the_whole_space():
    fit = ce.recover_subspace(np.random.default_rng(0).normal(size=(300, 4)), random_state=0)
    assert fit.basis.shape == (4, 4)
    assert fit.inliers.all()


def test_zero_rows_lie_in_every_subspace():
    points = np.vstack([np.zeros((30, 10)), planted(10, 3, 0)[0]])
    fit = ce.recover_subspace(points, random_state=0)
    assert fit.basis.shape == (10, 3)
    assert fit.inliers[:30].all()
