from dataclasses import replace

import numpy as np
import pytest

from ionocal.model import PRESETS
from ionocal.physics.covariance import choose_rules, physical_covariance
from ionocal.physics.geometry import Rays
from ionocal.simulation.random_ionosphere import RandomIonosphere
from tests.helpers import simulated

STRETCHED = replace(
    PRESETS["turbulent"],
    kernel="m32",
    elongation=8,
    field_inclination_deg=68,
    field_declination_deg=0,
    wave_stretch=4,
    wave_azimuth_deg=80,
    wave_drift_east_m_per_s=-300,
    evolution_s=40,
    wave_evolution_s=200,
)


@pytest.mark.parametrize("preset", [PRESETS["turbulent"], STRETCHED])
@pytest.mark.slow
def test_draws_have_the_kernels_covariance_in_space_and_time(preset):
    model = replace(preset.drifting((200, 90), 60), bulk_mtecu=0, station_mtecu=0.3)
    directions = np.array([[0.5, 0, 0.866], [0.52, 0, 0.854]])
    rays = Rays.grid(np.array([[0, 0, 0], [0.3, 0, 0], [6.0, 0, 0], [0, 30.0, 0]]), directions)
    times = 30.0 * np.arange(900)
    draw = RandomIonosphere(model, times, directions[[0] * 900], 0.03, np.random.default_rng(0))
    values = np.array([draw.tec_mtecu(rays.at(time)) for time in times])
    pairs, both = np.hstack([values[:-1], values[1:]]), rays + rays.at(30.0)
    expected = physical_covariance(model, choose_rules(model, both)).matrix(both, both)
    # Across baselines, across directions, and in time both with and against the wind.
    for i, j in ((0, 2), (0, 4), (0, 6), (0, 1), (0, 12), (4, 8)):
        variance = expected[i, i] + expected[j, j] - 2 * expected[i, j]
        assert np.mean((pairs[:, i] - pairs[:, j]) ** 2) == pytest.approx(variance, rel=0.2)


def test_the_seed_decides_the_draw():
    first, again, other = (
        simulated.__wrapped__(seed=seed).solutions.tec_mtecu for seed in (3, 3, 4)
    )
    np.testing.assert_array_equal(first, again)
    assert np.abs(first - other).max() > 1
