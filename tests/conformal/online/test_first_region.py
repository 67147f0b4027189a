"""The first region after a short history, measured on futures drawn from the true process."""

import numpy as np
import pytest
from samples import persistent, true_model
from scipy.stats import chi2

import conformal_ellipsoids as ce


def first_regions(rows, horizon, k, model=true_model, runs=60, tails=np.inf, level=0.9, **options):
    """Return each calibration's coverage and size."""
    rng, found = np.random.default_rng(0), []

    def shocks(*shape):
        return rng.normal(size=shape) if np.isinf(tails) else rng.standard_t(tails, shape)

    errors = persistent(shocks(1000, horizon, k))
    for run in range(runs):
        y = persistent(shocks(rows + 30, k))[29:]
        forecaster = ce.EllipsoidForecaster(model, horizon, level, random_state=run, **options).conformalize(y, 1)
        region = forecaster.predict_region()[0]
        found.append((region.contains((true_model(y, horizon) + errors).reshape(1000, -1)).mean(), region.size))
    return np.transpose(found)


def saturating(history, horizon):
    return 2 * np.tanh(true_model(history, horizon) / 2)


@pytest.mark.parametrize(
    "options",
    [{}, {"tails": 3}, {"stride": 3}, {"model": saturating}, {"scale": None}, {"shape": "covariance"}],
)
def test_60_rows_cover_12_steps_at_the_level(options):
    coverage, _ = first_regions(60, 12, 2, **options)
    assert 0.865 < coverage.mean() < 0.97  # the standard error is about 0.013
    assert (coverage < 0.7).mean() <= 0.1


def test_60_rows_give_a_region_near_the_best_possible():
    best = ce.Ellipsoid(np.zeros(24), chi2.ppf(0.9, 24) * np.eye(24)).size  # the dynamics have determinant 1
    assert np.median(first_regions(60, 12, 2, runs=20)[1]) < 1.2 * best


def test_a_level_beyond_the_ranks_is_modelled_and_says_so():
    with pytest.warns(UserWarning, match="rests on a model of their tail"):
        coverage, _ = first_regions(60, 4, 2, runs=30, level=0.99)
    assert coverage.mean() > 0.98
    with pytest.raises(ValueError, match="lower confidence_level"):
        first_regions(60, 4, 2, level=0.999)


def test_the_radius_passes_from_the_error_model_to_the_ranks():
    y = persistent(np.random.default_rng(0).normal(size=(400, 2)))
    forecaster = ce.EllipsoidForecaster(true_model, 6, random_state=0).conformalize(y[:40], 1)
    assert forecaster.radius_source_ == "error model"
    assert forecaster.update(y[40:]).radius_source_ == "ranks"
