"""Inject, refine, and compare the phases with the truth, as an imager would look them up."""

from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
from matplotlib.image import imread

import ionocal
from ionocal.jobs.simulate import Setup
from ionocal.model import PRESETS
from ionocal.physics import sky
from ionocal.simulation.solver_effects import Effects
from tests.helpers import SMALL_ARRAY, edit, invoke, model_of, rms, summary, table

BAND_HZ = np.linspace(120e6, 168e6, 12)
PER_MTECU = (-8.44797245e6 / BAND_HZ)[:, None, None]
REFINE = ("refine", "sim.h5", "--model", "model.json", "--overwrite", "-o")


def simulate(*options):
    summary(
        "simulate",
        "-o",
        "sim.h5",
        "--array",
        "in.h5",
        "--calibrators",
        16,
        "--held-out",
        12,
        "--freqs",
        "120e6:168e6:12",
        *options,
    )


def phase_error(path, instrument=0):
    """Of XX at the held-out directions, less what all stations share."""
    targets = ionocal.read_directions("sim.targets.csv").radec_rad
    nearest = sky.closest(targets, ionocal.read_directions(path).radec_rad)[0]
    with h5py.File(path) as file:
        phases = file["sol000/phase000/val"][..., 0][..., nearest]
    error = np.exp(1j * (phases - PER_MTECU * table("sim.truth.h5")[:, None] - instrument))
    return rms(np.angle(error * np.nansum(error, axis=2, keepdims=True).conj()))


@pytest.mark.parametrize(
    "effects", [{}, {"bandpass_rad": 0.7, "delay_ns": 40}, {"flagged_channels": 0.6}]
)
def test_it_beats_the_input_keeps_its_axes_and_knows_by_how_much(job, effects):
    flags = {
        "bandpass_rad": "--bandpass",
        "delay_ns": "--delay",
        "flagged_channels": "--flagged-channels",
    }
    simulate(*(word for name, value in effects.items() for word in (flags[name], value)))
    setup = Setup(
        model_of("dawn"), SMALL_ARRAY, 16, effects=Effects(**effects), frequencies_hz=BAND_HZ
    )
    instrument = setup.solver().instrument_rad(BAND_HZ)[:, 0, :, None]
    found = summary(*REFINE, "out.h5", "--directions", "sim.targets.csv")
    before, after = phase_error("sim.h5", instrument), phase_error("out.h5", instrument)
    assert (found["helped"], found["dropped_stations"], after < 0.55 * before) == (True, {}, True)
    assert found["expected_phase_rms_rad"]["before"] == pytest.approx(before, rel=0.35)
    assert found["expected_phase_rms_rad"]["after"] == pytest.approx(after, rel=0.5)
    with h5py.File("sim.h5") as old, h5py.File("out.h5") as new:
        for name in ("sol000/phase000", "sol000/amplitude000"):
            assert new[name]["val"].attrs["AXES"] == old[name]["val"].attrs["AXES"]
            for axis in ("time", "freq", "ant", "pol"):
                np.testing.assert_array_equal(new[name][axis], old[name][axis])
            assert np.all(new[name]["weight"][()] == 1)
        assert 0.88 < new["sol000/amplitude000/val"][()].min() < 0.99
    summary(
        "predict",
        "sim.h5",
        "--model",
        "model.json",
        "--directions",
        "sim.targets.csv",
        "-o",
        "p.h5",
    )
    summary("export", "p.h5", "--phase", "exported.h5", "--freqs", "sim.h5")
    if "delay_ns" in effects:
        assert phase_error("exported.h5", instrument) < 0.55 * before


def test_a_dead_station_does_not_change_the_number_of_facets(job):
    model = model_of(replace(PRESETS["dawn"], station_mtecu=300.0))
    counts = []
    for dead in (0, 1):
        simulate("--dead-stations", dead, "--overwrite")
        ionocal.refine("sim.h5", "out.h5", model=model, overwrite=True)
        counts.append(len(ionocal.read_directions("out.h5")))
    assert counts[1] > 0.7 * counts[0] > 16


def test_it_places_facets_keeps_calibrators_and_draws_them(job):
    simulate()
    found = summary(
        *REFINE,
        "out.h5",
        "--facets",
        90,
        "--regions",
        "out.reg",
        "--keep-calibrators",
        "--plot",
        ".",
    )
    assert phase_error("out.h5") < 0.75 * phase_error("sim.h5")
    assert ionocal.read_directions("out.reg").names == ionocal.read_directions("out.h5").names
    assert found["wsclean_options"].endswith("out.h5 amplitude000,phase000")
    assert np.all(np.diff([each["phase_rms_rad"] for each in found["facet_curve"]]) < 0)
    with h5py.File("sim.h5") as old, h5py.File("out.h5") as new:
        for name in ("sol000/phase000/val", "sol000/amplitude000/val"):
            np.testing.assert_array_equal(new[name][:, :, :, :16], old[name])
    assert (found["facets"], imread("summary.png").std() > 0.05) == (90, True)


def test_a_bright_source_draws_the_first_new_facet(job):
    simulate()
    ra, dec = np.degrees(place := ionocal.read_directions("sim.targets.csv").radec_rad[3])
    Path("sky.txt").write_text(f"format = Name, Type, Ra, Dec, I\ns, POINT, {ra}deg, {dec}deg, 9\n")
    ionocal.refine("sim.h5", "out.h5", facets=17, sky_model="sky.txt", model=model_of("dawn"))
    np.testing.assert_allclose(ionocal.read_directions("out.h5").radec_rad[16], place, atol=1e-3)


def test_a_wrong_model_falls_back_on_the_input_and_says_so(job):
    simulate()
    ionocal.write_model(
        model_of(replace(model_of("dawn").segments[0].ionosphere, hpd_km=2000), 100),
        "model.json",
        overwrite=True,
    )
    found = summary(*REFINE, "out.h5", "--directions", "sim.targets.csv")
    assert (found["helped"], found["fallback"]["calibrators_share"] > 0.9) == (False, True)
    assert phase_error("out.h5") < 1.02 * phase_error("sim.h5")


def test_shuffled_positions_are_named_as_the_cause(job):
    simulate("--calibrators", 30)

    def shuffled(rows):
        rows["dir"] = np.random.default_rng(0).permutation(rows["dir"])
        return rows

    edit("sim.h5", "sol000/source", shuffled)
    found = summary("predict", "sim.h5", "--kernel", "m32", "--no-flow", "-o", "out.h5")
    assert (found["helped"], found["verdict"]["cause"]) == (False, "misplaced_facets")


def test_tec_needs_frequencies_and_gives_all_five_axes(job):
    refine = ("refine", "in.h5", "--model", "model.json", "-o", "out.h5")
    assert "give --freqs" in invoke(*refine).stderr
    assert summary(*refine, "--freqs", "120e6:168e6:25")["facets"] > 12
    with h5py.File("out.h5") as file:
        assert file["sol000/phase000/val"].attrs["AXES"] == b"time,freq,ant,dir,pol"


@pytest.mark.parametrize("smoothed", [False, True])
def test_killms_gains_predict_like_their_h5parm_and_come_back_as_killms(job, smoothed):
    simulate()
    solutions = ionocal.read_solutions("sim.h5")
    with h5py.File("sim.h5") as file:
        gains = file["sol000/amplitude000/val"][()] * np.exp(1j * file["sol000/phase000/val"][()])
    records = np.zeros(8, [("t0", "f8"), ("t1", "f8"), ("G", "c8", (*gains.shape[1:], 2))])
    records["G"] = gains[..., None] * np.eye(2)
    records["t0"], records["t1"] = solutions.times_mjd_s - 15, solutions.times_mjd_s + 15
    records["t0"][0] -= 1000
    records["t1"][-1] += 1000
    centre = sky.field_centre(places := solutions.directions.radec_rad) + 0.003
    catalogue = np.rec.fromarrays([*places.T, *sky.to_lm(places, centre).T], names="ra,dec,l,m")
    masks = np.zeros(records["G"].shape, "i2")
    masks[:, 4], records["G"][:, 4] = 1, 7j
    more = {"SolsTEC": -solutions.tec_mtecu.swapaxes(1, 2) / 1e3} if smoothed else {}
    (np.savez_compressed if smoothed else np.savez)(
        "sols.npz",
        Sols=records,
        ClusterCat=catalogue,
        StationNames=solutions.stations.names,
        MaskedSols=masks,
        FreqDomains=BAND_HZ[:, None] + [-1e6, 1e6],
        SourceCatSub=None,
        **more,
    )
    for name in ("sim.h5", "sols.npz"):
        summary(
            "predict",
            name,
            "--model",
            "model.json",
            "--directions",
            "sim.targets.csv",
            "-o",
            f"{name}.h5",
        )
    assert rms(table("sols.npz.h5") - table("sim.h5.h5")) < 0.3
    for name in ("out.npz", "out.h5"):
        summary("refine", "sols.npz", "--model", "model.json", "--facets", 30, "-o", name)
    with np.load("out.npz") as new, h5py.File("out.h5") as twin:
        np.testing.assert_array_equal(new["Sols"]["t0"], records["t0"])
        np.testing.assert_allclose(new["SkyModel"]["l"][:16], catalogue["l"], atol=1e-9)
        turned = new["Sols"]["G"][..., 1, 1] * np.exp(-1j * twin["sol000/phase000/val"][..., 1])
        np.testing.assert_allclose(turned, twin["sol000/amplitude000/val"][..., 1], atol=1e-5)
