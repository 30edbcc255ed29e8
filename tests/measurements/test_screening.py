import numpy as np
import pytest

import ionocal
from ionocal.measurements.screening import screen
from ionocal.model import PRESETS
from ionocal.physics.scene import Scene
from tests.helpers import SMALL_ARRAY, changed, model_of, simulated

STATIONS_KM = Scene.of(SMALL_ARRAY).stations_km


@pytest.mark.parametrize(
    ("unreferenced", "dead"), [(False, [1]), (False, [4, 9, 12]), (True, [4, 9])]
)
def test_dead_stations_are_found_however_the_file_is_referenced(unreferenced, dead):
    values = changed(
        simulated(unreferenced=unreferenced).solutions, (slice(None), dead), 0
    ).tec_mtecu
    for referenced in (values, values - values[:, 6:7]):
        assert [list(np.flatnonzero(slot)) for slot in screen(referenced, STATIONS_KM).dead] == [
            dead
        ] * 4


def test_a_lone_zero_among_absolute_tec_is_dead():
    values = simulated(unreferenced=True).solutions.tec_mtecu + np.linspace(8000, 8500, 12)
    values[:, 5] = 0
    assert list(np.flatnonzero(screen(values, STATIONS_KM).dead.any(axis=0))) == [5]


def test_a_tied_core_counts_once_and_is_still_predicted():
    solutions = simulated(tie_core_km=1.2).solutions
    screened = screen(solutions.tec_mtecu, STATIONS_KM)
    tied = np.linalg.norm(STATIONS_KM, axis=1) < 1.2
    assert not screened.dead.any()
    assert np.isfinite(screened.tec_mtecu[0, tied, 0]).sum() == 1 < tied.sum()
    assert np.isfinite(ionocal.predict(solutions, model_of("dawn")).mean_mtecu).all()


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
