"""No harm on any mixture of ordinary situations, and each kind of value that no solver found."""

from dataclasses import replace

import h5py
import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

import ionocal
from tests.gains import (
    MODEL,
    phase_error,
    phase_errors,
    read_gains,
    read_table,
    refined,
    simulated_gains,
    write_directions,
    write_gains,
    write_table,
)
from tests.helpers import rms, summary
from tests.judging.test_verdict import too_noisy
from tests.mixtures import SITUATIONS, scored

GAINS, TRUTH = simulated_gains()
TARGETS = TRUTH.directions
INSTRUMENT = {"bandpass_rad": 0.7, "delay_ns": 40}


def refine_files(paths, output="out/", **options):
    write_directions("all.csv", GAINS.directions + TARGETS)
    return ionocal.refine(paths, output, directions="all.csv", model=MODEL, **options)


@settings(
    max_examples=10,
    phases=[Phase.generate],
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(
    chosen=st.sets(st.sampled_from(SITUATIONS), min_size=3, max_size=6),
    polarisations=st.sampled_from([1, 2]),
    interval_s=st.sampled_from([8, 16]),
    seed=st.integers(0, 1000),
)
def test_a_mixture_comes_out_better_and_says_by_how_much(chosen, polarisations, interval_s, seed):
    assert scored(chosen, polarisations, interval_s, seed).faults == {}


def test_unit_gains_in_a_band_are_no_reference_in_a_file_that_has_none():
    assert scored(["station unsolved in a band"], seed=6).faults == {}


@pytest.mark.parametrize(
    "index",
    [np.s_[:, 6:, 13], np.s_[2:5, :3, 4], np.s_[:, :, 12, 3]],
    ids=["band", "while", "cell"],
)
def test_unit_gains_count_as_flags_wherever_they_lie(index):
    found, expected = (refined(GAINS.changed(index, x), TARGETS)[0].values for x in (1, np.nan))
    np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.parametrize(("copy", "original"), [(2, 7), (7, 2)])
def test_a_copy_of_another_facet_counts_as_flagged(copy, original):
    gains = GAINS.changed(np.s_[3, :, :, 0], np.nan)
    found, expected = (
        refined(gains.changed(np.s_[:, :, :, copy], values), TARGETS)[0]
        for values in (GAINS.values[:, :, :, original], np.nan)
    )
    assert rms(phase_errors(found, expected)) < 1e-3


def test_close_facets_that_share_one_solution_come_to_no_harm():
    places = GAINS.directions.radec_rad.copy()
    places[1] = places[0] + 1e-3
    twins = GAINS.changed(np.s_[:, :, :, 1], GAINS.values[:, :, :, 0])
    twins = replace(twins, directions=replace(GAINS.directions, radec_rad=places))
    assert phase_error(refined(twins, TARGETS)[0], twins.take(3, [0, 1])) < 0.12


@pytest.mark.parametrize("other", [0, None], ids=["another reference", "a free gauge"])
def test_the_reference_of_one_band_is_solved_also_beside_a_dead_station(other):
    gains, truth = simulated_gains(**INSTRUMENT)
    turns = np.exp(-1j * np.angle(gains.values[:, :, [11]]))
    turns[:, 6:] = (
        1 if other == 0 else np.exp(6.3j * np.random.default_rng(0).random((8, 6, 1, 16, 1)))
    )
    gains = gains.times_by(turns).changed(np.s_[:, :6, 11], 0.9)
    gains = gains.changed(np.s_[:, :, 14], 1) if other == 0 else gains
    alive = np.arange(16) != 14
    output = refined(gains, TARGETS)[0].take(2, alive)
    assert rms(phase_errors(output, truth.take(2, alive))[:, :, 11]) < 0.4


def test_amplitudes_of_one_beside_solved_phases_are_no_solutions():
    gains = GAINS.times_by(0.5)
    some = np.s_[:, :, :, 6:]
    output = refined(gains.changed(some, gains.values[some] / np.abs(gains.values[some])), TARGETS)
    np.testing.assert_allclose(np.abs(output[0].values), 0.48, atol=0.04)


def test_a_station_takes_the_band_that_it_lacks_from_its_other_scan():
    gains = simulated_gains(**INSTRUMENT)[0].times_by(np.linspace(0.4, 1, 12)[:, None, None, None])
    later = replace(gains, times=gains.times + 1800 * (np.arange(8) > 3))
    whole = refined(later, TARGETS)[0].values[4:, 6:, 12]
    output = refined(later.changed(np.s_[4:, 6:, 12], np.nan), TARGETS)[0]
    assert rms(np.abs(output.values[4:, 6:, 12] / whole - 1)) < 0.15


def test_amplitudes_on_their_own_grid_come_from_the_stations_other_scan():
    sizes = np.linspace(0.3, 2, 16)[:, None, None] * np.abs(GAINS.values[:2, :1])
    for scan, slots in enumerate((np.s_[:4], np.s_[4:])):
        part = GAINS.take(0, slots)
        part = replace(part, times=part.times + 1800 * scan)
        own = sizes.copy()
        own[:, :, 2] = np.nan if scan else own[:, :, 2]
        write_gains(f"{scan}.h5", part, amplitudes=False)
        write_table(f"{scan}.h5", "amplitude000", part.take(0, [0, 3]).take(1, [0]), own)
    refine_files(["0.h5", "1.h5"])
    found = read_table("out/1.h5", "amplitude000")[:, :, 2]
    np.testing.assert_allclose(found, sizes[:, :, 2].mean(), rtol=0.12)


def test_a_station_whose_bandpass_was_never_solved_gets_no_solution():
    gains = simulated_gains(**INSTRUMENT)[0].changed(np.s_[:, :, 12], np.nan)
    output, found = refined(gains, TARGETS)
    assert np.all(output.values[:, :, 12] == 1)
    assert f"never solved get no solution: {gains.stations.names[12]}" in str(found["warnings"])


def test_a_night_that_is_wholly_flagged_gets_unit_gains_and_other_channels_are_no_gaps():
    other = replace(GAINS, times=GAINS.times + 86400, frequencies=GAINS.frequencies + 1e6)
    paths = [write_gains("first.h5", GAINS), write_gains("second.h5", other)]
    assert refine_files(paths)["filled_share"] == 0
    write_gains("second.h5", other.times_by(np.nan))
    assert "far from any solution" in str(refine_files(paths, overwrite=True)["warnings"])
    assert np.all(read_gains("out/second.h5").values == 1)


def test_amplitudes_keep_their_own_slots_where_the_phases_repeat():
    phases = GAINS.take(0, np.arange(8) // 2 * 2).values
    sizes = 1 + 0.3 * (np.arange(8) % 2)[:, None, None, None, None]
    output = refined(replace(GAINS, values=phases * sizes), TARGETS)[0]
    np.testing.assert_allclose(np.abs(output.values[1::2] / output.values[::2]), 1.3, rtol=0.02)


def test_a_calibrator_keeps_what_it_alone_measures_from_slot_to_slot():
    gains = simulated_gains(slots=16, noise_mtecu=0.01, channel_noise_rad=0.03)[0]
    quick_rad = 0.2 * np.random.default_rng(0).normal(size=(16, 1, 16, 1))
    gains = gains.changed(np.s_[:, :, :, 3], gains.values[:, :, :, 3] * np.exp(1j * quick_rad))
    errors_rad = phase_errors(refined(gains, TARGETS)[0], gains.take(3, [3]))
    assert rms(errors_rad.mean(axis=1)) < 0.05


def test_a_slow_solve_that_made_up_for_reset_facets_is_not_applied_twice():
    write_gains("fast.h5", GAINS.changed(np.s_[:, :, :, 4], 1))
    slow = replace(GAINS, values=np.ones_like(GAINS.values))
    write_gains("slow.h5", slow.changed(np.s_[:, :, :, 4], GAINS.values[:, :, :, 4]))
    refine_files("fast.h5", carry=["slow.h5"])
    product = read_gains("out/fast.h5").times_by(read_gains("out/slow.h5").values)
    assert phase_error(product, GAINS.take(3, [4])) < 1.2 * phase_error(GAINS, TRUTH)


def test_a_copy_of_the_input_does_not_help_and_expects_the_inputs_error():
    options = {"facets": 16, "keep_calibrators": True, "model": MODEL}
    found = ionocal.refine(write_gains("in.h5", GAINS), "out.h5", **options)
    expected = found["expected_phase_rms_rad"]
    assert (found["helped"], found["verdict"]["cause"]) == (False, "unchanged")
    assert expected["after"] == pytest.approx(expected["before"], rel=1e-3)


def test_no_gauge_changes_the_error_expected_of_an_input_with_flags():
    rng = np.random.default_rng(0)
    flagged = GAINS.times_by(np.where(rng.random((8, 1, 16, 16, 1)) < 0.1, np.nan, 1))
    gauged = flagged.times_by(np.exp(6.3j * rng.random((8, 1, 1, 16, 1))))
    first, second = (refined(x, TARGETS)[1]["expected_phase_rms_rad"] for x in (flagged, gauged))
    assert second == pytest.approx(first, rel=0.03)


def test_predict_and_refine_give_one_answer():
    gains, model = too_noisy()
    ionocal.write_model(model, "model.json")
    words = write_gains("in.h5", gains), "--model", "model.json", "--overwrite", "-o", "out.h5"
    causes = [summary(command, *words)["verdict"]["cause"] for command in ("predict", "refine")]
    assert causes == ["too_noisy"] * 2


def test_each_table_keeps_its_name_and_one_without_times_comes_along():
    write_gains("in.h5", GAINS, amplitudes=False)
    write_table("in.h5", "phase001", GAINS, np.angle(GAINS.values) * 0.5)
    offsets = np.angle(GAINS.values[:1, :, :, :1])
    write_table("in.h5", "phase_offset000", GAINS.take(0, [0]).take(3, [0]), offsets)
    with h5py.File("in.h5", "a") as file:
        table = file["sol000/phase_offset000"]
        table.attrs["TITLE"] = np.bytes_("phase")
        del table["time"]
        for name in ("val", "weight"):
            table[name] = table.pop(name)[0]
            table[name].attrs["AXES"] = np.bytes_("freq,ant,dir,pol")
    ionocal.write_model(MODEL, "model.json")
    words = "in.h5", "--soltab", "phase001", "--facets", 20, "--model", "model.json"
    assert summary("refine", *words, "-o", "out.h5")["tables"] == ["phase001"]
    carried = read_table("out.h5", "phase000")[:, :, :, :16]
    np.testing.assert_array_equal(carried, np.angle(GAINS.values))
    np.testing.assert_array_equal(read_table("out.h5", "phase_offset000")[..., :1, :], offsets)
