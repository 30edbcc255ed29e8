"""The dense likelihood: its derivatives, its rules, and a matrix that cubature spoils."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from ionocal.fitting.likelihood import OFFSET_VARIANCE_MTECU2, dense_factor, likelihood
from ionocal.fitting.sampling import window_design
from ionocal.jobs.opening import usable_survey
from ionocal.model import PRESETS, Noise
from ionocal.physics.covariance import physical_covariance
from tests.helpers import simulated

WINDY = replace(PRESETS["dawn"].drifting((90, 60), 600), station_mtecu=2.0)


def design_of_two_lags(patches):
    solutions = simulated(WINDY, flags=0.05).solutions
    sample = usable_survey(solutions).measure(solutions, np.arange(4))
    names, places_deg = solutions.directions.names, np.degrees(solutions.directions.radec_rad)
    rays_deg = {
        name: ((ra, dec, 0.7), (ra + 0.1, dec + 0.2, 0.3))
        for name, (ra, dec) in zip(names[:patches], places_deg, strict=False)
    }
    design = window_design(sample, Noise(1.0, patches_deg=rays_deg), (1,), sample.usable)
    assert design.rays.is_mean.any() == bool(patches)
    return design


@pytest.mark.parametrize("patches", [0, 5])
def test_the_gradient_matches_finite_differences_with_lags_patches_and_offsets(patches):
    design = design_of_two_lags(patches)
    rules = design.rule_book.rules(WINDY)
    fields = ["height_km", "wind_east_m_per_s", "timescale_s", "station_mtecu"]
    values = {name: getattr(WINDY, name) for name in fields}
    values |= {"astrometry_arcsec": 0.5, "noise_scale": 1.2}

    def at(values, wanted=()):
        ionosphere = replace(WINDY, **{name: values[name] for name in fields})
        return likelihood(physical_covariance(ionosphere, rules), design, values, wanted)

    found = at(values, values)
    assert set(found.names) == set(values)
    for name, slope in zip(found.names, found.gradient, strict=True):
        step = 1e-3 * values[name]
        up, down = (at(values | {name: values[name] + x}).log_value for x in (step, -step))
        assert slope == pytest.approx((up - down) / (2 * step), rel=2e-3), name


@pytest.mark.parametrize("patches", [0, 5])
def test_products_with_the_derivatives_are_those_of_the_whole_matrices(patches):
    design, rng = design_of_two_lags(patches), np.random.default_rng(0)
    covariance = physical_covariance(WINDY, design.rule_book.rules(WINDY))
    vectors = rng.normal(size=(3, len(design)))
    derivatives = covariance.derivatives(design.rays, design.rays, vars(WINDY))
    products = derivatives.products(vectors.T @ vectors, vectors)
    whole = covariance.gradients(design.rays, design.rays[:], vars(WINDY))[1]
    for name, total, images in zip(derivatives.names, *products, strict=True):
        expected = vectors @ whole[name]
        np.testing.assert_allclose(images, expected, atol=1e-7 * np.abs(expected).max())
        assert total == pytest.approx(np.sum(expected * vectors), rel=1e-6), name


def test_a_rule_is_kept_over_short_steps_and_chosen_anew_after_long_ones():
    book = design_of_two_lags(0).rule_book
    first, near, far, back = (
        book.rules(replace(WINDY, hpd_km=factor * WINDY.hpd_km))[0] for factor in (1, 1.2, 0.2, 1)
    )
    assert first is near is back
    assert len(far) > len(first)


def test_a_start_whose_cubature_is_poor_loses_instead_of_ending_the_fit():
    indefinite = np.array([[1.0, 1.01], [1.01, 1.0]])
    factor = dense_factor(indefinite, SimpleNamespace(offset=np.zeros(2, int)))
    added = np.tril(factor) @ np.tril(factor).T - OFFSET_VARIANCE_MTECU2 - indefinite
    np.testing.assert_allclose(added, added[0, 0] * np.eye(2), atol=1e-4)
    assert 0.01 < added[0, 0] < 0.2  # enough to make it definite, and not much more
