"""Each option of `refine` does its own job, and changes nothing else."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import ionocal
from ionocal.jobs import refine
from ionocal.physics import sky
from ionocal.timeline import iso
from tests.gains import (
    MODEL,
    phase_error,
    phase_errors,
    read_gains,
    simulated_gains,
    write_directions,
    write_gains,
    write_killms,
)
from tests.helpers import invoke, rms, summary, write_h5parm

GAINS, TRUTH = simulated_gains()
USUAL = ("--model", "model.json", "--directions", "all.csv", "--overwrite")


@pytest.fixture(autouse=True)
def inputs(in_a_folder_of_its_own):
    write_gains("in.h5", GAINS)
    write_directions("all.csv", GAINS.directions + TRUTH.directions)
    ionocal.write_model(MODEL, "model.json")


def output_of(*words):
    found = summary("refine", *words, *USUAL, "-o", "out.h5")
    return read_gains("out.h5"), found


def test_a_reference_makes_its_phases_zero_and_changes_no_baseline():
    plain, other = (
        output_of("in.h5")[0],
        output_of("in.h5", "--ref-ant", GAINS.stations.names[12])[0],
    )
    np.testing.assert_allclose(np.angle(other.values[:, :, 12, :, 0]), 0, atol=1e-5)
    assert rms(phase_errors(other, plain)) < 1e-5


def test_a_time_range_gives_what_a_file_of_those_slots_gives():
    found = output_of(
        "in.h5", "--time-range", f"{iso(GAINS.times[2] - 5)},{iso(GAINS.times[6] + 5)}"
    )
    expected = output_of(write_gains("part.h5", GAINS.take(0, slice(2, 7))))
    np.testing.assert_allclose(found[0].values, expected[0].values, atol=1e-5)


def test_tec_files_of_different_times_each_get_all_the_frequencies():
    solutions = ionocal.read_solutions("in.h5")
    for name, slots, hertz in (("a.h5", np.arange(4), 143.9e6), ("b.h5", np.arange(4, 8), 144.1e6)):
        write_h5parm(name, solutions.read(slots), frequencies=[hertz])
    summary("refine", "a.h5", "b.h5", "--freqs", "120e6:168e6:12", *USUAL, "-o", "out/")
    first, second = read_gains("out/a.h5"), read_gains("out/b.h5")
    joined = replace(first, values=np.concatenate([first.values, second.values]))
    assert phase_error(joined, TRUTH) < 0.55 * phase_error(GAINS, TRUTH)


def test_killms_bands_give_what_one_file_gives():
    bands = [write_killms(f"{n}.npz", GAINS.take(1, slice(6 * n, 6 * n + 6))) for n in (0, 1)]
    summary("refine", *bands, *USUAL, "-o", "out/")
    summary("refine", write_killms("whole.npz", GAINS), *USUAL, "-o", "out.npz")
    joined = np.concatenate([np.load(f"out/{name}")["Sols"]["G"] for name in bands], axis=1)
    np.testing.assert_allclose(joined, np.load("out.npz")["Sols"]["G"], atol=1e-4)


def test_another_band_helps_by_its_other_calibrators_and_not_by_the_same_ones():
    few, lower, upper = GAINS.take(3, slice(5)), slice(6), slice(6, None)
    write_gains("in.h5", few.take(1, lower))
    truth = TRUTH.take(1, lower)
    alone = phase_error(output_of("in.h5")[0], truth)
    output, found = output_of(
        "in.h5", "--also", write_gains("more.h5", GAINS.take(3, slice(5, None)))
    )
    said = found["also"]["expected_phase_rms_rad"]
    assert phase_error(output, truth) < 0.8 * alone
    assert said["with"] < 0.8 * said["without"]
    found = output_of("in.h5", "--also", write_gains("same.h5", few.take(1, upper)))[1]
    said = found["also"]["expected_phase_rms_rad"]
    assert said["with"] > 0.9 * said["without"]


def test_a_resumed_run_writes_what_a_fresh_one_does(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    fresh, said = output_of("in.h5")
    with monkeypatch.context() as patch:
        patch.setattr(refine, "write_night", interrupt)
        assert invoke("refine", "in.h5", *USUAL, "-o", "out.h5").exit_code
    monkeypatch.setattr("ionocal.jobs.predict.predict_block", None)
    resumed, found = output_of("in.h5", "--resume")
    np.testing.assert_array_equal(resumed.values, fresh.values)
    assert found["expected_phase_rms_rad"] == said["expected_phase_rms_rad"]


def test_a_bright_source_draws_the_first_facet():
    places = (TRUTH.directions + GAINS.directions).radec_rad
    bright = np.argsort(sky.closest(places, GAINS.directions.radec_rad)[1])[20]
    rows = (
        f"s{n}, POINT, {ra:.9f}deg, {dec:.9f}deg, {1000 if n == bright else 1}"
        for n, (ra, dec) in enumerate(np.degrees(places))
    )
    Path("sky.txt").write_text("\n".join(["format = Name, Type, Ra, Dec, I", *rows]))
    ionocal.refine("in.h5", "out.h5", facets=17, sky_model="sky.txt", model=MODEL)
    np.testing.assert_allclose(
        read_gains("out.h5").directions.radec_rad[16], places[bright], atol=1e-6
    )
