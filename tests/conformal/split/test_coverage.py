"""Simulated coverage. Each tolerance is 3.5 standard errors of the mean over calibration draws."""

import numpy as np
import pytest

import conformal_ellipsoids as ce
from conformal_ellipsoids.conformal.radius.rank import conformal_rank
from conformal_ellipsoids.conformal.split import calibration

LAWS = {
    "gaussian": lambda rng, n, d: rng.normal(size=(n, d)),
    "heavy": lambda rng, n, d: rng.normal(size=(n, d)) / np.sqrt(rng.chisquare(2, (n, 1))),
    "skewed": lambda rng, n, d: rng.lognormal(size=(n, d)),
    "contaminated": lambda rng, n, d: (
        rng.normal(size=(n, d)) + 30 * (rng.random((n, 1)) < 0.05) * rng.normal(size=(n, d))
    ),
}


def simulate(law, n, d, draws, **options):
    """Return each draw's coverage on fresh rows, and the number of scores behind each radius."""
    coverages = []
    for seed in range(draws):
        rng = np.random.default_rng([seed, d])
        y = LAWS[law](rng, n + 300, d) @ (np.eye(d) + 0.5)
        y_pred, X = rng.normal(size=y.shape), rng.normal(size=(len(y), 2))
        calibrator = ce.EllipsoidCalibrator(random_state=seed, **options).conformalize(
            (y + y_pred)[:n], y_pred[:n], X[:n]
        )
        coverages.append(calibrator.predict_region(y_pred[n:], X[n:]).contains((y + y_pred)[n:]).mean())
    return np.array(coverages), len(calibrator.conformity_scores_)


def assert_near(coverages, n_scores):
    rate = conformal_rank(n_scores, 0.9) / (n_scores + 1)
    variance = rate * (1 - rate) * (1 / (n_scores + 2) + 1 / 300)  # a Beta law, measured on 300 rows
    assert rate >= 0.9
    assert abs(coverages.mean() - rate) < 3.5 * np.sqrt(variance / len(coverages))


@pytest.mark.parametrize("d", [1, 4, 60])
@pytest.mark.parametrize("law", LAWS)
def test_coverage_is_the_level_from_one_dimension_to_more_than_rows(law, d):
    assert_near(*simulate(law, 40, d, 60))


@pytest.mark.parametrize("shape", ["auto", "dual_removal", "covariance"])
def test_sixty_rows_in_ten_dimensions_leak_nothing_into_the_radius(shape):
    assert_near(*simulate("gaussian", 60, 10, 60, shape=shape, scale=None))


def test_a_scale_model_that_memorises_its_rows_leaks_nothing():
    from sklearn.neighbors import KNeighborsRegressor

    assert_near(*simulate("gaussian", 60, 2, 40, scale=KNeighborsRegressor(1), shape="covariance"))


def test_assurance_holds_over_the_calibration_draw():
    coverages, _ = simulate("gaussian", 200, 2, 100, scale=None, shape="covariance", assurance=0.9)
    assert (coverages >= 0.9).mean() > 0.8  # 0.9 less 3.5 standard errors; without assurance it is about 0.5


def test_each_group_has_the_coverage():
    found = []
    for seed in range(60):
        rng = np.random.default_rng(seed)
        groups = np.where(np.arange(1200) % 4 == 0, "wild", "calm")
        y = rng.normal(size=(1200, 2)) * np.where(groups == "wild", 10, 1)[:, None]
        calibrator = ce.EllipsoidCalibrator(scale=None, shape="covariance", random_state=seed)
        regions = calibrator.conformalize(y[:240], 0 * y[:240], groups=groups[:240]).predict_region(
            0 * y[240:], groups=groups[240:]
        )
        found.append(ce.evaluate(regions, y[240:], groups=groups[240:]).by_group["coverage"])
    np.testing.assert_allclose(np.mean(found, axis=0), 0.905, atol=0.025)


@pytest.mark.parametrize("options", [{}, {"shape": "dual_removal"}, {"assurance": 0.8}, {"focus": {"total": 1}}])
@pytest.mark.parametrize("grouped", [False, True])
def test_the_truth_of_a_ranked_row_reaches_nothing_but_its_own_score(monkeypatch, options, grouped):
    rng, fitted_on, learn = np.random.default_rng(0), [], calibration.learn
    y, X = rng.normal(size=(150, 3)), rng.normal(size=(150, 2))
    groups = np.arange(150) % 2 if grouped else None
    monkeypatch.setattr(
        calibration, "learn", lambda rows, chosen, *rest: fitted_on.append(chosen) or learn(rows, chosen, *rest)
    )
    first = ce.EllipsoidCalibrator(random_state=0, **options).conformalize(y, 0 * y, X, groups=groups)
    ranked = np.setdiff1d(np.arange(150), fitted_on[0])
    assert len(ranked) == len(first.conformity_scores_)
    y[ranked[1:]] *= 7
    second = ce.EllipsoidCalibrator(random_state=0, **options).conformalize(y, 0 * y, X, groups=groups)
    assert (first.conformity_scores_ == second.conformity_scores_).sum() == 1
