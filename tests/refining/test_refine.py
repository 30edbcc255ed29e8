"""Inject, refine, and compare the gains with the truth, as an imager would look them up."""

from dataclasses import replace

import h5py
import numpy as np
import pytest

import ionocal
from ionocal.jobs.execution import Runner
from ionocal.jobs.simulate import simulate_to_files
from ionocal.model import PRESETS
from ionocal.physics import sky
from ionocal.simulation.solver_files import beam_gains, faraday_matrices
from ionocal.solutions import Stations
from tests.gains import (
    BAND_HZ,
    MODEL,
    phase_error,
    phase_errors,
    read_gains,
    read_table,
    refined,
    setup_of,
    simulated_gains,
    write_directions,
    write_gains,
    write_killms,
    write_table,
)
from tests.helpers import model_of, rms, summary

GAINS, TRUTH = simulated_gains()
TARGETS = TRUTH.directions
INSTRUMENT = {"bandpass_rad": 0.7, "delay_ns": 40}


def refine_file(path, output="out.h5", **options):
    write_directions("all.csv", GAINS.directions + TARGETS)
    return ionocal.refine(
        path, output, directions="all.csv", model=MODEL, overwrite=True, **options
    )


@pytest.mark.parametrize(
    "effects", [{}, INSTRUMENT, {"flagged_channels": 0.5}, {"tie_core_km": 1.2}], ids=str
)
def test_it_beats_the_input_and_knows_by_how_much(effects):
    gains, truth = simulated_gains(**effects)
    write_directions("targets.csv", TARGETS)
    found = ionocal.refine(
        write_gains("in.h5", gains), "out.h5", directions="targets.csv", model=MODEL
    )
    output = read_gains("out.h5")
    before, after = phase_error(gains, truth), phase_error(output, truth)
    assert (found["helped"], found["dropped_stations"], after < 0.55 * before) == (True, {}, True)
    assert found["expected_phase_rms_rad"]["before"] == pytest.approx(before, rel=0.2)
    assert found["expected_phase_rms_rad"]["after"] == pytest.approx(after, rel=0.3)
    assert np.isfinite(output.values).all()


@pytest.mark.slow
def test_its_own_fit_replaces_the_junk_of_faint_calibrators():
    gains, truth = simulated_gains(calibrators=20, channel_noise_rad=0.4)
    junk = np.exp(2j * np.pi * np.random.default_rng(0).random(gains.values[:, :, :, ::4].shape))
    spoiled = gains.changed((..., slice(None, None, 4), slice(None)), junk)
    output, found = refined(spoiled, truth.directions, model=None)
    assert found["helped"]
    assert phase_error(output, truth) < 0.3 * phase_error(spoiled, truth)
    quiet = simulated_gains(calibrators=20)[0]
    assert phase_error(output, quiet.take(3, slice(None, None, 4))) < 0.3


def test_a_station_that_drops_out_comes_back_with_its_clock_and_its_amplitude():
    gains, truth = simulated_gains(**INSTRUMENT)
    gains = gains.times_by(0.5).changed((slice(3, 5), slice(None), 6), np.nan)
    gains = gains.changed((slice(None), [0, 5, 6]), np.nan)
    output, found = refined(gains, TARGETS)
    errors = phase_errors(output, truth)
    assert rms(errors[3:5, 1:5, 6]) < 0.4
    assert np.abs(output.values).min() == pytest.approx(0.45, rel=0.05)
    assert np.abs(output.values).max() == pytest.approx(0.5, rel=0.05)
    assert found["filled_share"] == pytest.approx(np.isnan(gains.values).mean())
    flagged, found = refined(gains, TARGETS, keep_flags=True)
    np.testing.assert_array_equal(np.isnan(flagged.values[:, :, :, :16]), np.isnan(gains.values))
    assert found["filled_share"] == 0


def test_a_station_that_misses_a_whole_scan_takes_its_gains_from_another():
    gains = simulated_gains(**INSTRUMENT)[0].times_by(np.linspace(0.3, 1, 16)[:, None, None])
    later = replace(gains, times=gains.times + 1800 * (np.arange(8) > 3))
    whole = refined(later, TARGETS)[0].values[4:, :, 2]
    output, found = refined(later.changed((slice(4, None), slice(None), 2), np.nan), TARGETS)
    assert rms(np.abs(output.values[4:, :, 2] / whole - 1)) < 0.3
    assert found["fallback"]["stations"] == {}


def test_unreferenced_phases_with_scattered_flags_lose_no_station():
    gains = simulated_gains(unreferenced=True, flags=0.1, slots=16)[0]
    warnings = " ".join(refined(gains, TARGETS)[1]["warnings"])
    assert "dead" not in warnings
    assert "reference station changes" not in warnings


@pytest.mark.parametrize("lost", [[], [0], [11]])
def test_new_facets_get_the_amplitude_of_a_smooth_beam(lost):
    centre = sky.field_centre(GAINS.directions.radec_rad)
    radius_rad = sky.field_radius_rad(GAINS.directions.radec_rad)
    beam = 1 - 0.1 * (sky.separations_rad(centre, TARGETS.radec_rad) / radius_rad) ** 2
    output = refined(GAINS.changed((..., lost, slice(None)), np.nan), TARGETS)[0]
    assert rms(np.abs(output.towards(TARGETS)) - beam.reshape(-1, 1)) < 0.2 * np.std(beam)


def test_a_facet_of_unit_gains_and_a_runaway_amplitude_are_replaced():
    gains = GAINS.times_by(0.5)
    flagged = gains.changed((..., 9, slice(None)), np.nan)
    expected = np.abs(refined(flagged, TARGETS)[0].values)
    spoiled = gains.changed((..., 9, slice(None)), 1)
    spoiled.values[2:5, :, 15, 5] *= 1e3
    spoiled.values[2:5, :, 14, 5] *= 1e-6
    np.testing.assert_allclose(np.abs(refined(spoiled, TARGETS)[0].values), expected, rtol=0.02)


@pytest.mark.parametrize("output", ["out.h5", "out.npz"])
def test_full_jones_gains_keep_their_rotation_and_their_xy_phase(output):
    gains = simulated_gains(faraday_rad=0.3)[0]
    gains = gains.with_matrices(gains.matrices * np.exp([0, 1j]))
    if output == "out.h5":
        matrices = refined(gains, TARGETS)[0].matrices
    else:
        refine_file(write_killms("in.npz", gains), output)
        matrices = np.load(output)["Sols"]["G"]
    rest = (
        faraday_matrices(setup_of(faraday_rad=0.3).solver(), BAND_HZ)[:, :, None].swapaxes(3, 4)
        @ matrices
    )
    assert rms(np.abs(rest[..., [0, 1], [1, 0]])) < 0.01
    assert np.angle(np.mean(rest[..., 1, 1] * rest[..., 0, 0].conj())) == pytest.approx(1, abs=0.01)
    diagonal = replace(GAINS, values=rest[..., :1, 0], directions=GAINS.directions + TARGETS)
    assert phase_error(diagonal, TRUTH) < 0.55 * phase_error(GAINS, TRUTH)


def test_a_beam_error_is_spread_over_the_field():
    gains, truth = simulated_gains(beam_error=0.15)
    beam = beam_gains(setup_of(beam_error=0.15).solver(), gains.directions, TARGETS)
    truth, output = truth.times_by(np.moveaxis(beam, 0, 2)), refined(gains, TARGETS)[0]
    errors = [np.abs(each.towards(TARGETS) / truth.values) - 1 for each in (gains, output)]
    assert rms(errors[1]) < 0.2 * rms(errors[0])
    assert phase_error(output, truth) < 0.6 * phase_error(gains, truth)


def test_amplitudes_keep_their_own_grid_and_other_tables_come_along(tmp_path):
    setup = setup_of(beam_error=0.1, amplitude_slots=4)
    simulate_to_files(setup, tmp_path / "in.h5", {}, Runner())
    angles = np.random.default_rng(0).normal(size=(*GAINS.values.shape[:4], 1))
    write_table("in.h5", "rotation000", GAINS, angles, order=("time", "freq", "ant", "dir"))
    assert refine_file("in.h5")["carried_tables"] == ["rotation000"]
    amplitudes = read_table("out.h5", "amplitude000")
    assert amplitudes.shape == (2, 1, 16, 28, 2)
    true = np.abs(beam_gains(setup.solver(), GAINS.directions, GAINS.directions + TARGETS))
    assert rms(amplitudes[1, 0] / np.moveaxis(true, 0, 2) - 1) < 0.01
    expected = replace(GAINS, values=angles).towards(GAINS.directions + TARGETS)
    np.testing.assert_array_equal(read_table("out.h5", "rotation000"), expected)


def test_tec_and_phase_in_two_blocks_count_as_their_sum(tmp_path):
    simulate_to_files(setup_of(tec_blocks=2), tmp_path / "in.h5", {}, Runner())
    refine_file("in.h5", freqs="120e6:168e6:12", keep_calibrators=True)
    output = read_gains("out.h5")
    assert phase_error(output, TRUTH) < 0.7 * phase_error(GAINS, TRUTH)
    tec, phase = (read_table("in.h5", name).repeat(6, axis=1) for name in ("tec000", "phase000"))
    total = np.exp(1j * (phase - 8.44797245e9 * tec / BAND_HZ[:, None, None, None]))
    np.testing.assert_allclose(output.values[:, :, :, :16, :1], total, atol=1e-9)
    predicted = ionocal.predict(ionocal.read_solutions("in.h5"), MODEL, TARGETS).mean_mtecu
    error = predicted - ionocal.read_solutions("in.truth.h5").tec_mtecu
    assert rms(error - error.mean(axis=2, keepdims=True)) < 5


def test_kept_calibrators_are_exact_copies():
    refined(GAINS, TARGETS, keep_calibrators=True)
    for name in ("phase000", "amplitude000"):
        np.testing.assert_array_equal(
            read_table("out.h5", name)[:, :, :, :16], read_table("given.h5", name)
        )


def test_a_wrong_model_leaves_the_input_as_it_is_and_expects_its_error():
    rng = np.random.default_rng(0)
    places = rng.permutation(GAINS.directions.radec_rad)
    shuffled = replace(GAINS, directions=replace(GAINS.directions, radec_rad=places))
    output, found = refined(shuffled, TARGETS)
    np.testing.assert_allclose(output.values, shuffled.towards(output.directions), atol=1e-4)
    assert (found["helped"], found["fallback"]["share"]) == (False, 1)
    expected = found["expected_phase_rms_rad"]
    assert expected["after"] == pytest.approx(expected["before"])


def test_international_stations_are_judged_apart_and_get_no_worse():
    rng = np.random.default_rng(0)
    tec_mtecu = 40 * rng.normal(size=(1, 1, 2, 16, 1)) + rng.normal(size=(8, 1, 2, 16, 1))
    theirs = np.exp(-8.44797245e6j * tec_mtecu / BAND_HZ[:, None, None, None]).repeat(2, axis=4)
    positions_km = np.array([[4034.1, 487, 4900.2], [4008.5, -100.4, 4943.7]])
    gains = replace(
        GAINS,
        values=np.concatenate([GAINS.values, theirs], axis=2),
        stations=GAINS.stations + Stations(("DE601HBA", "UK608HBA"), positions_km),
    )
    output, found = refined(gains, TARGETS)
    assert (found["helped"], list(found["fallback"]["stations"])) == (
        True,
        ["DE601HBA", "UK608HBA"],
    )
    np.testing.assert_allclose(output.values[:, :, 16:, :16], theirs, atol=1e-4)
    assert phase_error(output.take(2, slice(16)), TRUTH) < 0.55 * phase_error(GAINS, TRUTH)


def test_slow_solves_gain_the_detail_of_fast_ones_and_tie_nothing():
    windy = PRESETS["dawn"].drifting((120, 40), 3000)
    gains = simulated_gains(ionosphere=windy, slots=12)[0]
    runs = gains.values.reshape(3, 4, *gains.values.shape[1:])
    held = np.exp(1j * np.angle(runs.mean(axis=1))).repeat(4, axis=0)
    slow = gains.changed((..., slice(None, None, 2), slice(None)), held[:, :, :, ::2])
    output = refined(slow, TARGETS, model=model_of(windy))[0]
    own = gains.take(3, slice(None, None, 2))
    assert phase_error(output, own) < 0.8 * phase_error(slow, own)
    write_gains("core.h5", gains.changed((slice(None), slice(None), slice(10)), held[:, :, :10]))
    assert summary("info", "core.h5")["tied_stations"] == []


@pytest.mark.parametrize("smoothed", [False, True])
def test_killms_gains_come_back_as_killms_and_as_h5parm(smoothed):
    tec = ionocal.read_solutions(write_gains("in.h5", GAINS)).tec_mtecu
    masks = np.zeros(GAINS.matrices.shape, "i2")
    masks[:, 4] = 1
    more = {"SolsTEC": -tec.swapaxes(1, 2) / 1e3} if smoothed else {}
    write_killms("in.npz", GAINS.changed((slice(None), 4), 7j), MaskedSols=masks, **more)
    refine_file("in.npz")
    refine_file("in.npz", "out.npz", keep_flags=True)
    with np.load("in.npz") as old, np.load("out.npz") as new:
        np.testing.assert_array_equal(new["Sols"]["t0"], old["Sols"]["t0"])
        np.testing.assert_allclose(new["SkyModel"]["l"][:16], old["ClusterCat"]["l"], atol=1e-9)
        assert "SourceCatSub" in new
        matrices = new["Sols"]["G"]
    assert np.all(matrices[:, 4] == np.eye(2))
    as_h5parm = read_gains("out.h5")
    as_killms = replace(as_h5parm, values=matrices[..., :1, 0]).changed((slice(None), 4), np.nan)
    for output in (as_h5parm, as_killms):
        assert phase_error(output, TRUTH) < 0.55 * phase_error(GAINS, TRUTH)


def test_tec_that_losoto_converted_from_killms_gets_its_sign_back():
    tec = ionocal.read_solutions(write_gains("in.h5", GAINS)).tec_mtecu[:, None, ..., None] / 1e3
    for name, values in (("tec000", -tec), ("offset", 0 * tec)):
        write_table(
            "converted.h5",
            name,
            GAINS.take(1, [0]),
            values[:, 0][:, None],
            ("ant", "dir", "time", "freq"),
        )
    with h5py.File("converted.h5", "a") as file:
        file["sol000/offset"].attrs["TITLE"] = np.bytes_("phase")
        for group in (file["sol000/tec000"], file["sol000/offset"]):
            for name in ("val", "weight"):
                values = group.pop(name)[..., 0]
                group.create_dataset(name, data=values).attrs["AXES"] = np.bytes_("ant,dir,time")
    found = refine_file("converted.h5", freqs="120e6:168e6:12")
    assert "opposite sign" in str(found["warnings"])
    assert phase_error(read_gains("out.h5"), TRUTH) < 0.55 * phase_error(GAINS, TRUTH)
