from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, optimize, special

from ionocal.model import KERNELS, LAYERS, PRESETS, Ionosphere
from ionocal.physics import covariance as covariance_module
from ionocal.physics import sky
from ionocal.physics.covariance import choose_rules, physical_covariance
from ionocal.physics.geometry import Rays
from ionocal.physics.integral import integrate as ray_integral
from ionocal.physics.quadrature import fixed_rule, lag_rule, trapezoid_rule
from ionocal.physics.scene import Scene
from ionocal.physics.spectrum import SMOOTHNESS, gaussians
from ionocal.physics.structure import structure_mtecu2
from tests.helpers import SMALL_ARRAY

SCENE = Scene.of(SMALL_ARRAY)
FIELD = {"field_inclination_deg": 68.0, "field_declination_deg": 5.0}


def closed_form(kernel):
    """Of distance in half-peak distances."""

    def unscaled(x):
        nu, x = SMOOTHNESS.get(kernel), np.maximum(x, 1e-12)
        return (
            2 ** (1 - nu) / special.gamma(nu) * x**nu * special.kv(nu, x) if nu else np.exp(-x * x)
        )

    half = optimize.brentq(lambda x: unscaled(x) - 0.5, 1e-3, 10)
    return lambda distance: unscaled(distance * half)


def field(zenith_deg, count=4):
    centre = np.radians([40, 90 - zenith_deg])
    return SCENE.grid(sky.unit_vectors(sky.fibonacci_spiral(count, centre, np.radians(2))))


def covariance_of(ionosphere, rays):
    return physical_covariance(ionosphere, choose_rules(ionosphere, rays))


def differenced(matrix, directions=4):
    blocks = matrix.reshape(-1, directions, len(matrix) // directions, directions)
    blocks = blocks - blocks[:1]
    return (blocks - blocks[:, :, :1]).reshape(matrix.shape)


@pytest.mark.parametrize("kernel", KERNELS)
def test_the_compiled_kernel_and_its_slope_are_the_bessel_form(kernel):
    distance, exact = np.geomspace(1e-3, 300, 200), closed_form(kernel)
    origin, points = np.zeros((8, 1)), np.outer(np.eye(8)[0], distance)
    one_node, outwards = (
        fixed_rule(*np.array([[0], [0], [1.0]])),
        (origin[None].copy(), points[None].copy()),
    )
    origin[7] = points[7] = 1
    value, slope = ray_integral(kernel, one_node, origin, points, tangents=outwards)[:, 0]
    np.testing.assert_allclose(1 - value, 1 - exact(distance), 1e-4)
    np.testing.assert_allclose(
        slope, (exact(1.001 * distance) - exact(0.999 * distance)) / 2e-3, atol=2e-4
    )
    single = ray_integral(kernel, one_node, origin, points, single=True)[0, 0]
    np.testing.assert_allclose(single, value, atol=3e-7)


@pytest.mark.parametrize("kernel", KERNELS)
def test_the_simulators_gaussians_add_up_to_the_kernel(kernel):
    distance, (widths, weights) = np.geomspace(0.02, 8, 50), gaussians(kernel)
    mixed = np.exp(-(np.divide.outer(distance, widths) ** 2) / 2) @ weights
    np.testing.assert_allclose(1 - mixed, 1 - closed_form(kernel)(distance), 1e-3)


@pytest.mark.parametrize(
    ("kernel", "layer", "elongation"),
    [
        *zip(KERNELS, LAYERS * 3, [1] * 5, strict=False),
        ("m32", "shell", 8),
        ("kolmogorov", "shell", 30),
        ("eq", "flat", 30),
    ],
)
def test_entries_match_adaptive_quadrature(kernel, layer, elongation):
    model, rays = (
        Ionosphere(kernel, layer, 300, 100, 20, 1e10, elongation=elongation, **FIELD),
        field(50),
    )
    dip, declination = np.radians([68, 5])
    axis = np.array(
        [np.cos(dip) * np.sin(declination), np.cos(dip) * np.cos(declination), -np.sin(dip)]
    )
    correlation = closed_form(kernel)

    def limits(i):
        def height(s):
            point = rays.origin_km[i] + s * rays.direction[i]
            radius = rays.earth_radius_km
            return (
                point[2]
                if layer == "flat"
                else np.linalg.norm(point + np.array([0, 0, radius])) - radius
            )

        return [optimize.brentq(lambda s, km=km: height(s) - km, 0, 3000) for km in (250, 350)]

    def integrand(t, s, i, j):
        gap = rays.origin_km[i] + s * rays.direction[i] - rays.origin_km[j] - t * rays.direction[j]
        return correlation(np.sqrt(gap @ gap - (1 - elongation**-2) * (gap @ axis) ** 2) / 20)

    matrix = covariance_of(model, rays).matrix(rays, rays)
    for i, j in ((0, 7), (2, 41), (45, 62)):
        exact = integrate.dblquad(integrand, *limits(i), *limits(j), (i, j), epsrel=1e-5)[0]
        assert matrix[i, j] == pytest.approx(exact, rel=1e-3, abs=1e-4 * matrix[0, 0])


@settings(max_examples=40)
@given(
    st.sampled_from(KERNELS),
    st.sampled_from(LAYERS),
    st.floats(1, 350),
    st.floats(3, 200),
    st.floats(0, 60),
    st.sampled_from([1, 1, 4, 30]),
)
def test_the_rule_meets_its_tolerance_and_stays_definite(
    kernel, layer, thickness, hpd, zenith, elongation
):
    model, rays = (
        Ionosphere(kernel, layer, 300, thickness, hpd, elongation=elongation, **FIELD),
        field(zenith),
    )
    exact = differenced(
        physical_covariance(model, [lag_rule(70, 7, 24, slant=10)]).matrix(rays, rays)
    )
    matrix = differenced(covariance_of(model, rays).matrix(rays, rays))
    assert np.linalg.norm(matrix - exact) <= 1e-3 * np.linalg.norm(exact)
    eigenvalues = np.linalg.eigvalsh(matrix)
    assert eigenvalues[0] > -1e-7 * eigenvalues[-1]


def test_the_trapezoid_rule_is_scipys():
    model, rays = PRESETS["dusk"], field(0, 1)[:1]
    rays = replace(rays, direction=np.array([[0, 0, 1.0]]))
    s = np.linspace(0, 200, 8)
    exact = integrate.trapezoid(
        integrate.trapezoid(closed_form("eq")(np.abs(s - s[:, None]) / 15), s), s
    )
    value = physical_covariance(model, [trapezoid_rule(7)]).matrix(rays, rays)
    assert value.item() == pytest.approx(0.3**2 * exact)


@pytest.mark.parametrize("layer", LAYERS)
def test_gradients_match_finite_differences(layer):
    model = Ionosphere(
        "m32",
        layer,
        300,
        120,
        15,
        4e9,
        70,
        5e9,
        1e9,
        1e4,
        2,
        3,
        60,
        -40,
        200,
        500,
        300,
        6,
        68,
        5,
        2.5,
        40,
        30,
        -20,
        900,
        1500,
    )
    rays = field(40, 2) + field(41, 2).at(30.0)
    rules = [lag_rule(30, 4, 3, slant=slant) for slant in (5, 0, 0)]
    matrix, gradients = physical_covariance(model, rules).gradients(rays, rays, vars(model))
    np.testing.assert_allclose(
        matrix, physical_covariance(model, rules).matrix(rays, rays[:]), 1e-9, 1e-9
    )
    assert len(gradients) == 21 + (layer == "shell")
    for name, gradient in gradients.items():
        step = 1e-3 * getattr(model, name)
        up, down = (
            physical_covariance(replace(model, **{name: getattr(model, name) + d}), rules).matrix(
                rays, rays
            )
            for d in (step, -step)
        )
        np.testing.assert_allclose(
            gradient, (up - down) / (2 * step), atol=3e-5 * np.abs(gradient).max(), err_msg=name
        )


def test_pairs_single_precision_and_threads_agree_with_the_matrix(monkeypatch):
    rays = field(30, 30)
    covariance = covariance_of(PRESETS["turbulent"], rays)
    matrix = covariance.matrix(rays, rays)
    np.testing.assert_allclose(covariance.pairs(rays, rays[::-1]), np.diag(matrix[:, ::-1]), 1e-8)
    rounded = covariance.with_float32(rays, np.inf).matrix(rays, rays)
    assert 0 < np.abs(rounded - matrix).max() < 3e-7 * matrix.max()
    monkeypatch.setenv("IONOCAL_NUM_THREADS", "3")
    np.testing.assert_array_equal(covariance.matrix(rays, rays), matrix)


@pytest.mark.parametrize("preset", ["dawn", "dusk"])
def test_appendix_b(preset):
    model = PRESETS[preset]
    correlation, b, sigma = (
        closed_form(model.kernel),
        model.thickness_km,
        model.fed_sigma_per_m3 * 1e-10,
    )

    def double_integral(d):
        along = lambda lag: 2 * (b - lag) * correlation(np.hypot(d, lag) / model.hpd_km)  # noqa: E731
        return sigma**2 * integrate.quad(along, 0, b, epsrel=1e-10)[0]

    baselines = np.array([1e-4, 0.3, 3, 30, 3000])
    variance, plateau = structure_mtecu2(model, baselines)
    exact = [2 * (double_integral(0) - double_integral(d)) for d in baselines]
    np.testing.assert_allclose(variance, exact, rtol=1e-3, atol=1e-6)
    assert variance[0] < 1e-6
    assert variance[-1] == pytest.approx(plateau, rel=1e-6)
    assert plateau <= 2 * sigma**2 * b**2
    assert np.all(structure_mtecu2(replace(model, thickness_km=1.5 * b), baselines)[0] > variance)


def test_a_shell_tilts_the_screen():
    """About 100 mTECU over 50 km, for 10 TECU at a zenith angle of 45 degrees."""
    model = Ionosphere(fed_sigma_per_m3=0, bulk_mtecu=1e4)
    rays = Rays.grid(
        np.array([[0, 0, 0], [50, 0, -(50**2) / 2 / 6365]]), np.array([[1, 0, 1]]) / 2**0.5
    )
    radius = 6365 / (6365 + 300)
    mapping = 1 / np.sqrt(1 - (radius * np.sin(np.pi / 4 - np.array([0, 50 / 6365]))) ** 2)
    tilt = np.sqrt(covariance_of(model, rays).matrix(rays, rays)[1, 1])
    assert tilt == pytest.approx(1e4 * (mapping[0] - mapping[1]), rel=0.01)


def test_a_tied_ray_is_the_mean_of_its_members():
    owner = np.r_[[2] * 6, np.arange(6, 16)]
    plain = SCENE.tied(owner).grid(field(30, 2).direction[:2])
    pooled, model = replace(plain, pooled=True)[4:6], replace(PRESETS["dawn"], station_10km_mtecu=2)
    covariance = covariance_of(model, plain)
    members = covariance.matrix(plain[:12], plain).reshape(6, 2, -1).mean(axis=0)
    np.testing.assert_allclose(covariance.matrix(pooled, plain), members)
    own = members[:, :12].reshape(2, 6, 2).mean(axis=1)
    np.testing.assert_allclose(covariance.pairs(pooled, pooled), np.diag(own))


def test_rays_along_stretched_structures_keep_their_smallest_modes():
    model = Ionosphere("kolmogorov", "shell", 300, 150, 80, 8e9, elongation=8, **FIELD)
    rays = field(20, 20) + field(20, 20).at(30.0)
    model = model.drifting((80, 346), 4000)
    exact = physical_covariance(model, [lag_rule(24, 6, 10, slant=8)]).matrix(rays, rays)
    found = covariance_of(model, rays).matrix(rays, rays)
    assert np.linalg.eigvalsh(found)[0] > 0.5 * np.linalg.eigvalsh(exact)[0] > 0


def test_a_matrix_in_tiles_is_the_matrix_in_one_piece(monkeypatch):
    ionosphere = replace(PRESETS["turbulent"].drifting((90, 60), 600), station_mtecu=2.0)
    rays = field(20) + field(20).at(30)
    covariance, others = covariance_of(ionosphere, rays), field(21, 3)
    whole = covariance.matrix(rays, rays), covariance.matrix(rays, others)
    monkeypatch.setattr(covariance_module, "_TILE_ENTRIES", 900)
    np.testing.assert_allclose(covariance.matrix(rays, rays), whole[0], atol=1e-6)
    np.testing.assert_allclose(covariance.matrix(rays, others), whole[1], atol=1e-6)
