"""The weights of Student's t, against quadrature."""

import numpy as np
import pytest
from scipy import integrate, stats

from ionocal.cleaning.likelihood import weights


@pytest.mark.parametrize("residual", [3.0, 6.0, 40.0])
def test_pure_noise_has_the_expected_weight_of_its_gamma_mixture(residual):
    """Student's t is a Gaussian whose precision is gamma distributed, and a weight is its mean."""

    def density(weight):
        return stats.gamma.pdf(weight, 2.5, scale=0.4) * stats.norm.pdf(residual, 0, weight**-0.5)

    grid = np.geomspace(1e-7, 20, 20_000)
    mean = integrate.trapezoid(grid * density(grid), grid) / integrate.trapezoid(
        density(grid), grid
    )
    found = weights(np.array([residual]), np.ones((1, 1)), np.ones(1))
    assert found[0] == pytest.approx(mean, rel=1e-3)


def test_a_residual_that_the_ionosphere_allows_keeps_its_weight():
    """Each is 20 times its noise. Two of them can move together, and the third cannot."""
    covariance = np.eye(3)
    covariance[:2, :2] += 400
    found = weights(np.full(3, 20.0), covariance, np.ones(3))
    assert np.all(found[:2] > 0.8)
    assert found[2] < 0.02
