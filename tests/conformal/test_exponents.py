import numpy as np
import pytest

from conformal_ellipsoids.conformal.models.rows.exponents import fit_exponents, split_estimates


def test_a_true_scale_is_followed_in_full_although_less_would_be_smaller():
    rng = np.random.default_rng(0)
    log_scales = np.broadcast_to(0.35 * rng.normal(size=(20_000, 1, 1)), (20_000, 2, 1))
    residuals = rng.normal(size=(20_000, 2)) * np.exp(log_scales[:, :, 0])
    exponents = fit_exponents(residuals, split_estimates(log_scales), np.full(2, 0.5), 0.9, penalty=0)
    assert exponents[1] == pytest.approx(1, abs=0.04)
