"""What must hold for any input, because `refine` corrects it and does not rebuild it."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from scipy.linalg import expm, polar

from ionocal.jobs import refine_passes
from ionocal.measurements import joint_grid
from ionocal.physics import jones, sky
from ionocal.solutions import Directions, Stations
from tests.gains import phase_error, phase_errors, refined, simulated_gains, visibilities
from tests.helpers import rms

GAINS, TRUTH = simulated_gains()
SEEDS = st.integers(0, 1000)
few = settings(
    max_examples=3,
    phases=[Phase.generate],
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("clean"))
        return refined(GAINS, TRUTH.directions)[0]


def complex_normal(seed, *shape):
    parts = np.random.default_rng(seed).normal(size=(2, *shape))
    return parts[0] + 1j * parts[1]


@few
@given(seed=SEEDS, by_channel=st.booleans())
def test_a_matrix_for_each_station_multiplies_the_output_too(clean, seed, by_channel):
    factor = expm(0.5 * complex_normal(seed, 12 if by_channel else 1, 16, 1, 2, 2))
    output = refined(GAINS.with_matrices(factor @ GAINS.matrices), TRUTH.directions)[0]
    undone = np.linalg.inv(factor) @ output.matrices
    # A bandpass that is random cannot be smoothed, so it keeps some of the noise.
    assert rms(np.abs(visibilities(undone) - visibilities(clean.matrices))) < 0.025


@few
@given(seed=SEEDS, facet=st.integers(0, 15), kind=st.sampled_from(["phases", "amplitudes", "both"]))
def test_a_spoiled_calibrator_spoils_no_more_than_its_loss_would(seed, facet, kind):
    junk = 3 * complex_normal(seed, *GAINS.values[:, :, :, facet].shape)
    junk = np.exp({"phases": 1j * junk.imag, "amplitudes": junk.real, "both": junk}[kind])
    index = (..., facet, slice(None))
    spoiled, lost = (
        refined(GAINS.changed(index, GAINS.values[index] * factor), TRUTH.directions)[0]
        for factor in (junk, np.nan)
    )
    outside = sky.closest(TRUTH.directions.radec_rad, GAINS.directions.radec_rad)[0] != facet
    errors = [rms(phase_errors(each, TRUTH)[..., outside]) for each in (spoiled, lost, GAINS)]
    assert errors[0] < min(1.03 * errors[1], errors[2])
    sizes = [np.abs(each.towards(TRUTH.directions))[:, :, :, outside] for each in (spoiled, lost)]
    np.testing.assert_allclose(*sizes, rtol=0.03)


@few
@given(slots=st.integers(2, 3), channels=st.integers(1, 3))
def test_repeating_the_input_repeats_the_output(clean, slots, channels):
    def finer(axis, count):
        return np.add.outer(axis, (np.arange(count) - (count - 1) / 2) * np.diff(axis)[0] / count)

    repeated = replace(
        GAINS,
        values=GAINS.values.repeat(slots, 0).repeat(channels, 1),
        times=finer(GAINS.times, slots).ravel(),
        frequencies=finer(GAINS.frequencies, channels).ravel(),
    )
    output = refined(repeated, TRUTH.directions)[0]
    np.testing.assert_array_equal(output.times, repeated.times)
    np.testing.assert_allclose(
        output.values, clean.values.repeat(slots, 0).repeat(channels, 1), atol=1e-3
    )


@few
@given(seed=SEEDS, degrees=st.floats(6, 80))
def test_where_the_model_knows_nothing_the_output_is_the_input(clean, seed, degrees):
    far = sky.field_centre(GAINS.directions.radec_rad) - [0, np.radians(degrees)]
    values = np.concatenate([GAINS.values, complex_normal(seed, 8, 12, 16, 1, 2)], axis=3)
    gains = replace(
        GAINS,
        values=np.concatenate([values, np.ones((8, 12, 2, 17, 2))], axis=2),
        stations=GAINS.stations
        + Stations(
            ("DE601HBA", "UK608HBA"), np.array([[4034.1, 487, 4900.2], [4008.5, -100.4, 4943.7]])
        ),
        directions=GAINS.directions + Directions(("[Far]",), far[None]),
    )
    output = refined(gains, TRUTH.directions)[0]
    np.testing.assert_allclose(output.values[:, :, :, 16], gains.values[:, :, :, 16], atol=1e-5)
    np.testing.assert_allclose(output.values[:, :, 16:], 1, atol=1e-5)
    assert phase_error(output.take(2, slice(16)), TRUTH) < 1.02 * phase_error(clean, TRUTH)


def test_no_result_depends_on_how_much_is_held_in_memory(clean, monkeypatch):
    monkeypatch.setattr(joint_grid, "VALUES_PER_READ", 1)
    monkeypatch.setattr(refine_passes, "_VALUES_PER_WRITE", 1)
    np.testing.assert_allclose(refined(GAINS, TRUTH.directions)[0].values, clean.values, atol=1e-5)


def test_the_exponential_of_diagonal_gains_agrees_with_numpy_and_keeps_flags():
    logarithms = complex_normal(0, 2, 50, 40) * np.geomspace(1e-4, 8, 40)
    logarithms[0, 3] = complex(np.nan, np.nan)
    np.testing.assert_allclose(jones.exp(logarithms), np.exp(logarithms), rtol=2e-5)


@settings(max_examples=20)
@given(seed=SEEDS, size=st.sampled_from([1e-4, 0.05, 0.4]))
def test_the_arithmetic_of_jones_matrices_agrees_with_scipy(seed, size):
    def packed(matrix):
        return matrix.reshape(4, 1, 1).astype(np.complex64)

    logarithm = size * complex_normal(seed, 2, 2).clip(-2, 2) + 1.5j * np.eye(2)
    matrix = expm(logarithm)
    np.testing.assert_allclose(jones.exp(packed(logarithm)), packed(matrix), atol=1e-5)
    np.testing.assert_allclose(jones.log(packed(matrix)), packed(logarithm), atol=1e-4)
    np.testing.assert_allclose(
        jones.inverse(packed(matrix)), packed(np.linalg.inv(matrix)), atol=1e-5
    )
    np.testing.assert_allclose(
        jones.unitary_part(packed(matrix)), packed(polar(matrix)[0]), atol=1e-5
    )
