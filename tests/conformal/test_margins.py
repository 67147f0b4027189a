"""Margins, against laws whose quantiles are known."""

import numpy as np
import pytest
from scipy.stats import gamma, norm

from conformal_ellipsoids.conformal.bank import Outcomes
from conformal_ellipsoids.conformal.margins import Margins
from conformal_ellipsoids.inputs.quantiles import KNOTS, LEVELS

LAW = gamma(2)
CENTERS = np.array([[10.0, -3.0]])
SPREADS = np.array([[2.0, 0.5]])
SKEWED = Margins.symmetric(CENTERS, SPREADS).with_curves(LAW.ppf(LEVELS))


def test_values_pass_through_the_law_s_quantiles_and_go_on_straight_beyond_them():
    at_knots = CENTERS[..., None] + SPREADS[..., None] * LAW.ppf(LEVELS)
    np.testing.assert_allclose(SKEWED.values(KNOTS), at_knots, rtol=1e-6)
    a_segment_beyond = 2 * KNOTS[[0, -1]] - KNOTS[[1, -2]]
    expected = 2 * at_knots[..., [0, -1]] - at_knots[..., [1, -2]]
    np.testing.assert_allclose(SKEWED.values(a_segment_beyond), expected, rtol=1e-6)


@pytest.mark.parametrize("score", np.linspace(-4, 4, 17))
def test_scores_undo_values(score):
    np.testing.assert_allclose(SKEWED.scores(SKEWED.values(np.array([score]))[..., 0]), score, atol=1e-5)


@pytest.mark.parametrize("weights", [[1, 3], [-1, -3], [2, -1]], ids=["a sum", "its negative", "a difference"])
def test_a_sum_whose_terms_rise_together_has_their_added_quantiles(weights):
    weights = np.array([weights], dtype=float)
    levels = np.where(weights.T > 0, LEVELS, 1 - LEVELS)  # a term with a negative weight is high when its value is low
    expected = weights @ (CENTERS.T + SPREADS.T * LAW.ppf(levels))
    np.testing.assert_allclose(SKEWED.of_sums(weights, np.ones(1)).values(KNOTS)[0], expected, rtol=1e-5)


def test_a_sum_of_independent_normals_has_the_normal_s_quantiles():
    margins = Margins.symmetric(CENTERS, SPREADS).with_curves(KNOTS)
    deviation = np.hypot(*SPREADS[0])
    total = margins.of_sums(np.ones((1, 2)), np.array([deviation / SPREADS.sum()]))
    np.testing.assert_allclose(total.values(KNOTS)[0, 0], norm(CENTERS.sum(), deviation).ppf(LEVELS), rtol=1e-5)


def test_a_joint_band_draws_each_width_toward_that_of_a_straight_curve():
    margins = Margins.symmetric(np.zeros((1, 3)), np.ones(3)).with_curves(np.outer([0.5, 1, 2], KNOTS))
    narrow, straight, wide = margins.shrunk().values(np.ones(1)).ravel()
    assert straight == pytest.approx(1)
    assert 0.5 < narrow < 1 < wide < 2


@pytest.mark.parametrize("correlation", [-0.8, 0, 0.6])
def test_diversification_is_a_sum_s_deviation_over_its_parts_added_deviations(correlation):
    covariance = np.array([[1, correlation], [correlation, 1]]) * SPREADS * SPREADS.T
    errors = np.random.default_rng(0).multivariate_normal([0, 0], covariance, 20_000)
    weights = np.array([[1, 3], [1, -3]])
    expected = np.sqrt(np.diag(weights @ covariance @ weights.T)) / (np.abs(weights) @ SPREADS[0])
    np.testing.assert_allclose(Outcomes.of_errors(errors, SPREADS).diversification(weights), expected, rtol=0.02)
