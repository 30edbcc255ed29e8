"""Facets, regions, folders, pieces and carried files; and that nothing is lost on the way."""

import json
import os
import shutil
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest

import ionocal
from ionocal.jobs import blocks, refine, stored_model
from ionocal.model import Noise
from ionocal.physics import sky
from ionocal.refining import facets
from ionocal.solutions import Directions
from tests.gains import (
    MODEL,
    phase_error,
    read_gains,
    read_table,
    simulated_gains,
    write_directions,
    write_gains,
    write_killms,
    write_table,
)
from tests.helpers import invoke, summary

GAINS, TRUTH = simulated_gains()
CENTRE = sky.field_centre(GAINS.directions.radec_rad)
REFINE = ("refine", "in.h5", "--model", "model.json", "--overwrite", "-o")


def names(path):
    return ionocal.read_directions(path).bare_names


@pytest.fixture(autouse=True)
def inputs(in_a_folder_of_its_own):
    write_gains("in.h5", GAINS)
    ionocal.write_model(MODEL, "model.json")


def write_sky_model(path, places_rad, header="format = Name, Type, Ra, Dec, I, SpectralIndex='[]'"):
    rows = (
        f"s{n}, POINT, {ra:.9f}deg, {dec:.9f}deg, {1 + n % 3}, [-0.7, 0.1]"
        for n, (ra, dec) in enumerate(np.degrees(places_rad))
    )
    Path(path).write_text("\n".join([header, *rows]))
    return path


def test_new_facets_lie_in_the_field_and_the_curve_passes_through_the_verdict():
    far = Directions(("Far",), CENTRE[None] - [0, np.radians(8)])
    values = np.concatenate([GAINS.values, GAINS.values[:, :, :, :1] ** 3], axis=3)
    write_gains("in.h5", replace(GAINS, values=values, directions=GAINS.directions + far))
    found = summary(*REFINE, "out.h5", "--facets", 90, "--regions", "out.reg")
    output = read_gains("out.h5")
    assert phase_error(output, TRUTH) < 0.75 * phase_error(GAINS, TRUTH)
    assert output.directions.names[15:18] == ("[Patch_15]", "[Far]", "[Facet_1]")
    assert ionocal.read_directions("out.reg").names == output.directions.bare_names
    new, old = (
        sky.to_lm(places, CENTRE)
        for places in (output.directions.radec_rad[17:], GAINS.directions.radec_rad)
    )
    assert np.all((new >= old.min(axis=0)) & (new <= old.max(axis=0)))
    curve = {each["facets"]: each["phase_rms_rad"] for each in found["facet_curve"]}
    assert np.all(np.diff(list(curve.values())) < 0)
    assert curve[90] == pytest.approx(found["expected_phase_rms_rad"]["after"])


def test_solutions_and_regions_have_the_same_facets_in_an_image():
    image = ("--image", *np.degrees(CENTRE), 1.5)
    found = summary(*REFINE, "out.h5", "--regions", "out.reg", "--facets", 20, *image)
    assert names("out.h5") == names("out.reg")
    assert (found["facets"], "outside the image" in str(found["warnings"])) == (20, True)
    summary("export", "in.h5", "--regions", "old.reg", *image)
    assert ionocal.read_directions("old.reg").names == GAINS.directions.bare_names


def test_the_function_returns_what_the_command_prints():
    printed = summary(*REFINE, "out.h5", "--facets", 20)
    returned = ionocal.refine("in.h5", "out.h5", facets=20, model=MODEL, overwrite=True)
    assert json.loads(json.dumps(returned)) == returned
    close = json.loads(json.dumps(printed), parse_float=lambda x: pytest.approx(float(x), rel=1e-5))
    assert returned == close


def test_options_are_printed_only_for_files_that_the_imager_can_read():
    scalar = replace(GAINS, values=GAINS.values[..., :1])
    write_gains("in.h5", scalar, order=("freq", "time", "ant", "dir"))
    found = summary(*REFINE, "out.h5", "--facets", 16)
    assert (found["ddfacet_options"], "--both-pol" in found["imager_advice"]["DDFacet"]) == (
        None,
        True,
    )
    found = summary(*REFINE, "out.h5", "--facets", 16, "--both-polarisations")
    assert found["ddfacet_options"].endswith("out.h5:sol000/amplitude000+phase000")
    with h5py.File("out.h5") as file:
        for name in ("phase000", "amplitude000"):
            assert file["sol000"][name]["val"].attrs["AXES"] == b"time,freq,ant,dir,pol"
            assert list(file["sol000"][name]["pol"]) == [b"XX", b"YY"]


@pytest.mark.slow
def test_pieces_in_time_and_frequency_give_what_the_whole_gives():
    summary(*REFINE, "whole.h5", "--facets", 24)
    paths = []
    for band, channels in enumerate((slice(6), slice(6, None))):
        for night, slots in enumerate((slice(4), slice(4, None))):
            Path(f"band{band}").mkdir(exist_ok=True)
            piece = GAINS.take(1, channels).take(0, slots).take(3, slice(None, None, 1 - 2 * night))
            paths.append(write_gains(f"band{band}/{night}.h5", piece))
    assert "name a folder" in invoke("refine", *paths, "-o", "out.h5").stderr
    assert summary("info", *paths)["slots"] == 8
    summary("refine", *paths, "--model", "model.json", "--facets", 24, "-o", "out/")
    assert sorted(os.listdir("out")) == [
        "band0",
        "band1",
        "facets.reg",
        "model.json",
        "phases-brightest.png",
        "phases-worst.png",
        "summary.png",
    ]
    parts = [
        [read_gains(f"out/band{band}/{night}.h5").values for night in (0, 1)] for band in (0, 1)
    ]
    joined = np.concatenate([np.concatenate(band) for band in parts], axis=1)
    np.testing.assert_allclose(joined, read_gains("whole.h5").values, atol=1e-4)
    again = (
        "refine",
        *paths,
        "--model",
        "out/model.json",
        "--facets",
        30,
        "-o",
        "out",
        "--overwrite",
    )
    assert summary(*again)["facets"] == len(names("out/facets.reg")) == 30


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda gains: gains, "the same channels"),
        (
            lambda gains: replace(gains.take(3, slice(15)), times=gains.times + 240),
            "has 15 directions",
        ),
        (
            lambda gains: replace(
                gains, times=gains.times + 15, frequencies=gains.frequencies + 50e6
            ),
            "do not line up",
        ),
        (
            lambda gains: replace(gains, times=gains.times + 240, values=gains.values[..., :1]),
            "1 polarisation",
        ),
        (
            lambda gains: replace(
                gains,
                directions=replace(gains.directions, radec_rad=gains.directions.radec_rad + 1e-3),
            ),
            "arcmin away",
        ),
    ],
)
def test_pieces_that_do_not_belong_together_are_refused(change, cause):
    result = invoke("refine", "in.h5", write_gains("other.h5", change(GAINS)), "-o", "out/")
    assert (result.exit_code, cause in result.stderr, Path("out").exists()) == (2, True, False)


def test_carried_solutions_keep_their_tables_and_their_values_at_the_calibrators():
    slow = GAINS.take(0, [1, 4, 7]).take(3, slice(None, None, -1)).times_by(0.5j)
    write_table(write_gains("slow.h5", slow), "clock000", slow, slow.values.real)
    write_killms("slow.npz", slow, MaskedSols=np.isnan(slow.matrices).astype("i2"))
    summary(*REFINE, "out/", "--facets", 24, "--carry", "slow.h5", "--carry", "slow.npz")
    directions = ionocal.read_directions("out/in.h5")
    expected, carried = slow.towards(directions), read_gains("out/slow.h5")
    assert carried.directions.names == directions.names
    np.testing.assert_allclose(carried.values, expected, atol=1e-6)
    np.testing.assert_array_equal(read_table("out/slow.h5", "clock000"), expected.real)
    with np.load("out/slow.npz") as new:
        np.testing.assert_allclose(new["Sols"]["G"][..., [0, 1], [0, 1]], expected, atol=1e-6)
        np.testing.assert_array_equal(new["ClusterCat"]["dec"], directions.radec_rad[:, 1])
        assert new["MaskedSols"].shape == new["Sols"]["G"].shape


def test_a_carried_sky_model_keeps_every_source_and_has_one_in_every_facet():
    places = (GAINS.directions + TRUTH.directions).radec_rad
    write_sky_model("sky.txt", places)
    summary(*REFINE, "out/", "--facets", 24, "--carry", "sky.txt")
    directions = ionocal.read_directions("out/in.h5")
    patches = ionocal.read_directions("out/sky.txt")
    assert patches.names == directions.bare_names
    np.testing.assert_allclose(patches.radec_rad, directions.radec_rad, atol=1e-9)
    rows = [
        row.split(", ") for row in Path("out/sky.txt").read_text().splitlines() if "POINT" in row
    ]
    assert [", ".join(row[:2] + row[3:]) for row in rows] == Path(
        "sky.txt"
    ).read_text().splitlines()[1:]
    owners = sky.closest(places, directions.radec_rad)[0]
    assert [row[2] for row in rows] == [patches.names[owner] for owner in owners]
    assert set(owners) == set(range(24))
    summary(*REFINE, "again.h5", "--directions", "out/sky.txt")
    assert ionocal.read_directions("again.h5").names == directions.names


def no_fit(*_):
    raise AssertionError("the fit was started")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (("--sky-model", "elsewhere.txt"), "no source in the calibrators' field"),
        (("--carry", "elsewhere.txt"), "no source in the calibrators' field"),
        (("--image", 10, -40, 2), "outside the calibrators' field"),
        (("--also", "later.h5"), "another time"),
        (("--also", "south.h5"), "another part of the sky"),
        (("--facets", 2000), "MB free"),
    ],
)
def test_all_that_can_be_refused_is_refused_before_the_fit(options, cause, monkeypatch):
    monkeypatch.setattr(refine, "choose_inputs", no_fit)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: shutil._ntuple_diskusage(1e9, 0, 3e7))
    write_sky_model("elsewhere.txt", GAINS.directions.radec_rad - 0.3)
    write_gains("later.h5", replace(GAINS, times=GAINS.times + 86400))
    south = replace(GAINS.directions, radec_rad=GAINS.directions.radec_rad - [0, 0.3])
    write_gains("south.h5", replace(GAINS, directions=south))
    result = invoke("refine", "in.h5", "-o", "out/", *options)
    assert (result.exit_code > 0, cause in result.stderr, Path("out").exists()) == (
        True,
        True,
        False,
    )


def test_the_fit_and_the_facets_survive_an_interruption_and_the_old_pair_stays(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    command = ("refine", "in.h5", "-o", "out.h5", "--regions", "out.reg", "--overwrite")
    for path in map(Path, ("out.h5", "out.reg")):
        path.write_text("old")
    with monkeypatch.context() as patch:
        patch.setattr("ionocal.cli.options.Fitting.fit", lambda *_: MODEL)
        patch.setattr(refine, "write_text", interrupt)  # the solutions are complete by then
        assert "no output was written" in invoke(*command).stderr
    assert Path("out.h5").read_text() == Path("out.reg").read_text() == "old"
    monkeypatch.setattr("ionocal.cli.options.Fitting.fit", no_fit)
    monkeypatch.setattr(facets, "placed_facets", no_fit)
    assert summary(*command, "--resume")["helped"]
    assert names("out.h5") == names("out.reg")
    assert not list(Path().glob(".*"))


def test_a_numerical_failure_in_placement_or_in_an_alternative_loses_nothing(monkeypatch, caplog):
    def singular(*_):
        raise np.linalg.LinAlgError("singular")

    monkeypatch.setattr(facets, "screens_mtecu", singular)
    found = summary(*REFINE, "out.h5", "--facets", 90)
    assert "spread evenly" in str(found["warnings"])
    assert phase_error(read_gains("out.h5"), TRUTH) < 0.75 * phase_error(GAINS, TRUTH)
    solutions = ionocal.read_solutions("in.h5")
    doubted = MODEL.changed("alternatives", lambda each: ((each.ionosphere,),))
    monkeypatch.setattr(blocks._BlockPredictor, "_mean_square_under", singular)
    sigmas = [ionocal.predict(solutions, each).sigma_mtecu for each in (doubted, MODEL)]
    np.testing.assert_array_equal(*sigmas)
    assert "sigma lacks the doubt" in caplog.text


def test_a_stored_models_terms_go_to_the_facet_at_the_same_place():
    noise = Noise(
        1.0, facet_factors={"a": 3.0}, bad_facets=("[Patch_0]",), offsets_arcsec={"a": (1, 2)}
    )
    places = stored_model.places_deg(GAINS.directions)
    places = {"a": places["[Patch_5]"], "[Patch_0]": (10.0, 10.0)}
    ionocal.write_model(
        replace(MODEL.changed("noise", lambda _: noise), facets_deg=places), "moved.json"
    )
    matched = stored_model.matched(
        ionocal.read_model("moved.json"), ionocal.read_solutions("in.h5")
    )
    expected = Noise(1.0, facet_factors={"[Patch_5]": 3.0}, offsets_arcsec={"[Patch_5]": (1, 2)})
    assert matched.segments[0].noise == expected


def test_export_refuses_a_solvers_tec_and_phase():
    single = GAINS.take(1, [0])
    for name in ("tec000", "phase000"):
        write_table("joint.h5", name, single, 0.01 * np.angle(single.values[..., :1]))
    result = invoke("export", "joint.h5", "--phase", "out.h5", "--freqs", "120e6:168e6:12")
    assert (result.exit_code, "differs by direction" in result.stderr) == (2, True)


@pytest.mark.slow
def test_a_cluster_writes_the_same_file():
    from distributed import LocalCluster

    write_directions("targets.csv", TRUTH.directions)
    summary(*REFINE, "local.h5", "--directions", "targets.csv")
    with LocalCluster(n_workers=1, host="127.0.0.1", dashboard_address=None) as cluster:
        summary(
            *REFINE,
            "remote.h5",
            "--directions",
            "targets.csv",
            "--scheduler",
            cluster.scheduler_address,
        )
    np.testing.assert_allclose(
        read_gains("remote.h5").values, read_gains("local.h5").values, atol=1e-4
    )
