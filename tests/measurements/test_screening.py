from dataclasses import replace

import numpy as np
import pytest

import ionocal
from ionocal.measurements.screening import Screening
from ionocal.measurements.survey import survey
from ionocal.model import PRESETS, Noise
from ionocal.physics.scene import Scene
from ionocal.solutions import Band
from tests.helpers import SMALL_ARRAY, changed, model_of, rms, simulated

STATIONS_KM = Scene.of(SMALL_ARRAY).stations_km


def dead_in(values):
    return Screening.of(values, STATIONS_KM).dead(values)


@pytest.mark.parametrize(
    ("unreferenced", "dead"), [(False, [1]), (False, [4, 9, 12]), (True, [4, 9])]
)
def test_dead_stations_are_found_however_the_file_is_referenced(unreferenced, dead):
    values = changed(
        simulated(unreferenced=unreferenced).solutions, (slice(None), dead), 0
    ).tec_mtecu
    for referenced in (values, values - values[:, 6:7]):
        assert [list(np.flatnonzero(slot)) for slot in dead_in(referenced)] == [dead] * 4


def test_a_lone_zero_among_absolute_tec_is_dead():
    values = simulated(unreferenced=True).solutions.tec_mtecu + np.linspace(8000, 8500, 12)
    values[:, 5] = 0
    assert list(np.flatnonzero(dead_in(values).any(axis=0))) == [5]


@pytest.mark.parametrize(
    "tie",
    [
        {"tie_core_km": 1.2},
        {"tie_core_km": 10},
        {"tie_core_km": 2.5, "tie_scatter_mtecu": 0.02},
        {"tie_core_km": 2.5, "tie_slots": 4, "unreferenced": True},
        {"tie_core_km": 2.5, "tie_slots": 4},
    ],
)
def test_a_tied_group_is_one_measurement_of_its_mean(tie):
    drawn = simulated(slots=8, **tie)
    screening = survey(drawn.solutions).screening
    tied = np.linalg.norm(STATIONS_KM, axis=1) < tie["tie_core_km"]
    np.testing.assert_array_equal(screening.owner == screening.owner[0], tied)
    assert not screening.dead(drawn.solutions.tec_mtecu).any()
    prediction = ionocal.predict(drawn.solutions, model_of("dawn"), drawn.truth.directions)
    assert np.isfinite(prediction.mean_mtecu).all()
    errors = prediction.mean_mtecu - drawn.truth.tec_mtecu
    for group in (~tied, tied & (np.arange(len(tied)) > 0)):
        assert 0.7 < rms(errors[:, group] / prediction.sigma_mtecu[:, group]) < 1.25


@pytest.mark.parametrize("seed", range(4))
def test_a_healthy_reference_is_never_dead_and_clocks_tie_nothing(seed):
    values = simulated(calibrators=3 + seed, slots=20, seed=seed).solutions.tec_mtecu
    values = (
        values
        + 300 * np.random.default_rng(seed).normal(size=(20, 16, 1)) * (np.arange(16) > 9)[:, None]
    )
    for reference in (0, 3, 15):
        referenced = values - values[:, reference, None]
        assert not dead_in(referenced).any()
        assert list(Screening.of(referenced, STATIONS_KM).owner) == list(range(16))
    referenced = values - values[:, 3, None]
    referenced[:, 14] = 0
    assert list(np.flatnonzero(dead_in(referenced).any(axis=0))) == [14]


def test_a_facet_that_was_reset_is_as_if_flagged():
    reset = simulated(reset_facets=3).solutions
    flagged = changed(reset, (..., ~reset.tec_mtecu.any(axis=(0, 1))), np.nan)
    found, expected = (
        ionocal.predict(each, model_of("dawn")).mean_mtecu for each in (reset, flagged)
    )
    np.testing.assert_allclose(found, expected)


def test_wraps_are_mended_even_in_a_third_of_the_values():
    drawn, model = simulated(slots=8, calibrators=20), model_of("dawn")
    wraps = np.random.default_rng(0).choice([-1, 0, 0, 0, 0, 1], (8, 16, 20)) * (np.arange(20) % 2)
    spoiled = replace(
        drawn.solutions, tec_mtecu=drawn.solutions.tec_mtecu + 107.1 * (wraps - wraps[:, :1])
    )
    clean, unwrapped = (
        ionocal.predict(each, model, drawn.truth.directions) for each in (drawn.solutions, spoiled)
    )
    assert rms(unwrapped.mean_mtecu - clean.mean_mtecu) < 0.05


def test_a_station_with_an_offset_of_its_own_keeps_it():
    solutions = simulated().solutions
    stepped = changed(solutions, (2, 5), solutions.tec_mtecu[2, 5] + 60)
    clean, found = (ionocal.predict(each, model_of("dawn")) for each in (solutions, stepped))
    np.testing.assert_allclose((found.mean_mtecu - clean.mean_mtecu)[2, 5], 60, atol=2)
    assert not found.outliers.any()


def test_sigma_follows_noisy_slots():
    drawn = simulated(slots=24, calibrators=20, bursts=0.3)
    model = model_of("dawn").changed("noise", lambda each: replace(each.noise, follows_slots=True))
    prediction = ionocal.predict(drawn.solutions, model, drawn.truth.directions)
    scores = (
        ((prediction.mean_mtecu - drawn.truth.tec_mtecu)[:, 1:]) / prediction.sigma_mtecu[:, 1:]
    )
    sizes = np.median(prediction.sigma_mtecu, axis=(1, 2))
    loud = sizes > 1.5 * sizes.min()
    assert 4 < loud.sum() < 12
    assert 0.8 < rms(scores[loud]) < 1.2
    assert 0.8 < rms(scores[~loud]) < 1.2


def test_a_value_for_several_slots_counts_as_their_average():
    sky = PRESETS["dawn"].drifting((120, 40), 3000)
    drawn = simulated(sky, slots=12, calibrators=21, repeat=4)
    noise = Noise(1.0, facet_factors=dict.fromkeys(drawn.solutions.directions.names[::3], 4.0))
    model = model_of(sky).changed("noise", lambda _: noise)
    found = ionocal.predict(drawn.solutions, model, drawn.truth.directions)
    # The least difference between the slots makes each value one of its own.
    apart = drawn.solutions.tec_mtecu + np.random.default_rng(0).normal(0, 0.05, (12, 16, 21))
    held = ionocal.predict(replace(drawn.solutions, tec_mtecu=apart), model, drawn.truth.directions)
    assert rms(found.mean_mtecu - drawn.truth.tec_mtecu) < 0.95 * rms(
        held.mean_mtecu - drawn.truth.tec_mtecu
    )


def test_exactly_the_jumps_are_rejected():
    solutions, jumps = simulated(calibrators=20).solutions, np.zeros((4, 16, 20), bool)
    jumps[0, 0, 3] = jumps[1, 14, [5, 6]] = jumps[:, 11, 9] = jumps[2, [2, 3, 4], 7] = True
    spoiled = changed(solutions, jumps, solutions.tec_mtecu[jumps] + 107)
    np.testing.assert_array_equal(ionocal.predict(spoiled, model_of("dawn")).outliers, jumps)


def test_neighbouring_slots_expose_a_small_jump():
    slow = PRESETS["dawn"].drifting((5, 0), 1e5)
    solutions = simulated(slow).solutions
    spoiled = changed(solutions, (2, 14, 11), solutions.tec_mtecu[2, 14, 11] + 10)
    found = [
        ionocal.predict(spoiled, model_of(each)).outliers[2, 14, 11] for each in ("dawn", slow)
    ]
    assert found == [False, True]
    clean, other = (ionocal.predict(each, model_of(slow)) for each in (solutions, spoiled))
    assert np.abs(other.mean_mtecu - clean.mean_mtecu).max() < 1.5  # in the slots beside it too


def test_beside_a_large_bandpass_a_stations_common_tec_may_jump_from_slot_to_slot():
    drawn, rng = simulated(slots=8, noise=4.0), np.random.default_rng(0)
    jumps_mtecu = 40 * rng.normal(size=(8, 16, 1))
    jumps_mtecu[:, 0] = 0
    solutions = replace(
        drawn.solutions,
        tec_mtecu=drawn.solutions.tec_mtecu + jumps_mtecu,
        spectrum_rad=0.5 * rng.normal(size=(1, 12, 1, 16)).repeat(8, axis=0),
        band=Band(np.linspace(120e6, 168e6, 12)),
    )
    prediction = ionocal.predict(solutions, model_of("dawn", 4), drawn.truth.directions)
    assert rms(prediction.mean_mtecu - jumps_mtecu - drawn.truth.tec_mtecu) < 5
