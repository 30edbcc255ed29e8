"""A solution is a mean over its patch and over the solver's smoothing kernel."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import ionocal
from ionocal.jobs.simulate import simulate_in_memory
from ionocal.physics import sky
from ionocal.refining.patches import served_places_rad, solved_places_rad
from ionocal.solutions import Directions
from tests.gains import (
    BAND_HZ,
    MODEL,
    phase_error,
    read_gains,
    refined,
    setup_of,
    simulated_gains,
    write_gains,
)
from tests.helpers import rms

GAINS, TRUTH = simulated_gains()
RATES = (-8.44797245e6 / BAND_HZ)[:, None, None, None]


def with_rates(rates):
    tec_mtecu = simulate_in_memory(setup_of()).solutions.tec_mtecu
    return replace(GAINS, values=np.exp(1j * rates * tec_mtecu[:, None, ..., None]))


def solved_by_steps(gains, width_hz):
    """As DP3 does: a damped step towards the true gains, and then the smoothing, over and over."""
    distance = np.subtract.outer(BAND_HZ, BAND_HZ) / width_hz
    kernel = np.exp(-9 * distance**2) * (np.abs(distance) <= 0.5)
    values = gains.values
    for _ in range(60):
        values = np.einsum("fg,tg...->tf...", kernel, 0.8 * values + 0.2 * gains.values)
        values /= np.abs(values)
    return replace(gains, values=values)


def bend_rad(gains):
    """Of the calibrators' phases, beyond the best 1/frequency."""
    phases = np.angle(gains.values[:, :, :, :16] / with_rates(RATES).values)
    law = RATES / np.linalg.norm(RATES)
    return rms(phases - law * np.sum(law * phases, axis=1, keepdims=True))


@pytest.mark.parametrize("width_hz", [12e6, 30e6])
def test_the_bend_of_the_solvers_smoothing_is_taken_out(width_hz):
    given = solved_by_steps(with_rates(RATES), width_hz)
    output, found = refined(given, TRUTH.directions)
    assert found["smoothing_removed"]
    assert bend_rad(output) < 0.3 * bend_rad(given)


def test_a_third_order_term_is_no_smoothing():
    given = with_rates(RATES * (1 + 0.05 * (144e6 / BAND_HZ[:, None, None, None]) ** 2))
    assert not refined(given, TRUTH.directions)[1]["smoothing_removed"]


def test_a_patch_lies_at_its_mean_by_flux_squared_and_components_of_one_source_add_up_first():
    listed = Directions(("[a]",), np.array([[0.0, 0.0]]))
    patches = {"a": np.array([[0.0, 0, 1], [0, 0, 1], [0.005, 0, 1]])}
    np.testing.assert_allclose(solved_places_rad(listed, patches), [[0.001, 0]], atol=1e-8)
    assert solved_places_rad(listed, {"b": patches["a"]}) is None
    facets = listed + Directions(("new",), np.array([[0.006, 0.0]]))
    assert list(served_places_rad(facets, listed, patches)[1]) == [0, -1]


def test_with_the_solves_sky_model_a_solution_counts_where_its_source_is():
    places = GAINS.directions.radec_rad
    listed = places + 0.005 * np.random.default_rng(0).uniform(-1, 1, places.shape)
    write_gains("in.h5", replace(GAINS, directions=replace(GAINS.directions, radec_rad=listed)))
    faint = TRUTH.directions.radec_rad
    owners = np.r_[np.arange(16), sky.closest(faint, listed)[0]]
    errors = {}
    for prefix in ("Patch_", "other"):
        rows = (
            f"s{n}, POINT, {prefix}{owners[n]}, {ra:.9f}rad, {dec:.9f}rad, {100 if n < 16 else 1}"
            for n, (ra, dec) in enumerate(np.vstack([places, faint]))
        )
        Path("sky.txt").write_text("\n".join(["format = Name, Type, Patch, Ra, Dec, I", *rows]))
        options = {"sky_model": "sky.txt", "facets": 44, "model": MODEL, "overwrite": True}
        used = ionocal.refine("in.h5", "out.h5", **options)["patches_used"]
        errors[used] = phase_error(read_gains("out.h5"), TRUTH)
    assert errors[True] < 0.87 * errors[False]
