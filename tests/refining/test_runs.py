"""A run has one identity, a folder is one result, and limits hold for the whole set."""

import errno
import os
import shutil
from dataclasses import replace
from pathlib import Path
from unittest.mock import Mock

import h5py
import numpy as np
import pytest

import ionocal
from ionocal.errors import InputError
from ionocal.formats.output import check_outputs
from ionocal.formats.times import wanted_times
from ionocal.jobs import pictures, refine
from ionocal.measurements import joint_grid
from ionocal.physics import sky
from ionocal.solutions import Directions, Stations
from tests.gains import (
    MODEL,
    phase_error,
    read_gains,
    simulated_gains,
    write_directions,
    write_gains,
)
from tests.helpers import invoke, rms, summary
from tests.measurement_set import column, dp3, make_measurement_set
from tests.refining.test_outputs import write_sky_model

GAINS, TRUTH = simulated_gains()
USUAL = ("--model", "model.json", "--facets", 18)


@pytest.fixture(autouse=True)
def inputs(in_a_folder_of_its_own):
    write_gains("in.h5", GAINS)
    ionocal.write_model(MODEL, "model.json")


def interrupt(*_):
    raise KeyboardInterrupt


def meanwhile(monkeypatch, action):
    """Have this happen between the prediction and the writing."""
    write_night = refine.write_night
    monkeypatch.setattr(refine, "write_night", lambda *all: (action(), write_night(*all)))


def test_resuming_goes_by_the_content_and_the_number_of_the_files(monkeypatch):
    paths = [write_gains(f"{n}.h5", GAINS.take(0, slice(n, n + 2))) for n in (0, 2, 4)]
    options = (*USUAL, "--sky-model", write_sky_model("sky.txt", TRUTH.directions.radec_rad))
    with monkeypatch.context() as patch:
        patch.setattr(refine, "write_night", interrupt)
        invoke("refine", *paths, *options, "-o", "out/")
    assert (
        "cannot resume" in invoke("refine", *paths[:2], *options, "-o", "out/", "--resume").stderr
    )
    for changed in ((*paths[::-1], *options), (*paths, *options, "--keep-flags")):
        assert "cannot resume" in invoke("refine", *changed, "-o", "out/", "--resume").stderr
    monkeypatch.setattr("ionocal.jobs.predict.predict_block", None)
    words = (*map(os.path.abspath, paths), *options[:-1], os.path.abspath("sky.txt"))
    assert summary("refine", *words, "-o", "out/", "--resume")["slots"] == 6


def test_an_input_that_is_replaced_during_the_run_fails_it_and_leaves_nothing(monkeypatch):
    write_gains("other.h5", GAINS.times_by(1j))
    meanwhile(monkeypatch, lambda: os.replace("other.h5", "in.h5"))
    result = invoke("refine", "in.h5", *USUAL, "-o", "out.h5")
    assert (result.exit_code, "in.h5: changed during the run" in result.stderr) == (1, True)
    assert sorted(os.listdir()) == ["in.h5", "model.json"]


def test_what_another_run_wrote_meanwhile_is_not_replaced(monkeypatch):
    meanwhile(monkeypatch, lambda: Path("out.reg").write_text("theirs"))
    result = invoke("refine", "in.h5", *USUAL, "-o", "out.h5", "--regions", "out.reg")
    assert (result.exit_code, Path("out.reg").read_text()) == (2, "theirs")
    assert not Path("out.h5").exists()


def test_the_page_comes_with_the_solutions_or_neither_does(monkeypatch):
    monkeypatch.setattr(pictures, "plot_summary", interrupt)
    assert "no output was written" in invoke("refine", "in.h5", *USUAL, "-o", "out/").stderr
    assert not list(Path("out").glob("[!.]*"))


def test_a_disk_that_fills_while_the_page_is_drawn_leaves_no_solutions(monkeypatch):
    full = OSError(errno.ENOSPC, "full")
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", Mock(side_effect=full))
    assert "No space left" in invoke("refine", "in.h5", *USUAL, "-o", "out/").stderr
    assert not list(Path("out").glob("[!.]*"))


def test_what_a_killed_run_left_is_cleared_before_the_disk_is_measured(monkeypatch):
    def disk_usage(_):
        return shutil._ntuple_diskusage(1e9, 0, 0 if list(Path().rglob("*.partial")) else 1e9)

    Path(".out.h5.resume").mkdir()
    Path(".out.h5.resume/.ionocal-0.partial").write_text("half of it")
    monkeypatch.setattr(shutil, "disk_usage", disk_usage)
    assert summary("refine", "in.h5", *USUAL, "-o", "out.h5", "--resume")["facets"] == 18


@pytest.mark.slow
def test_a_folder_takes_its_own_regions_again_and_names_files_on_other_facets():
    summary("refine", "in.h5", *USUAL, "--carry", write_gains("slow.h5", GAINS), "-o", "out/")
    again = ("refine", write_gains("later.h5", GAINS), "--model", "model.json", "--overwrite")
    found = summary(*again, "--directions", "out/facets.reg", "-o", "out/")
    assert "earlier run" not in str(found["warnings"])
    assert read_gains("out/later.h5").directions.names == read_gains("out/in.h5").directions.names
    found = summary(*again, "--facets", 20, "-o", "out/")
    assert "earlier run's facets: out/in.h5, out/slow.h5" in str(found["warnings"])


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (("in.h5", "--directions", "many.csv"), "lists 2600 facets, past the limit"),
        (("in.h5", "--facets", "10000"), "2500"),
        (("lower.h5", "upper.h5"), "12 entries on the freq axis, past the limit"),
        (("in.h5", "--carry", "later.h5"), "another night"),
    ],
)
def test_limits_hold_for_the_whole_set_and_for_every_way_of_giving_facets(
    words, cause, monkeypatch
):
    monkeypatch.setattr(refine, "usable_survey", None)
    monkeypatch.setattr(
        joint_grid, "AXIS_LIMITS", joint_grid.AXIS_LIMITS | {"freq": 12 - ("lower.h5" in words)}
    )
    places = sky.fibonacci_spiral(2600, sky.field_centre(GAINS.directions.radec_rad), 0.03)
    write_directions("many.csv", Directions(tuple(map(str, range(2600))), places))
    write_gains("lower.h5", GAINS.take(1, slice(6)))
    write_gains("upper.h5", GAINS.take(1, slice(6, None)))
    write_gains("later.h5", replace(GAINS, times=GAINS.times + 30 * 86400))
    result = invoke("refine", *words, "-o", "out/")
    assert (result.exit_code, cause in result.stderr) == (2, True)


def test_fewer_facets_than_were_asked_for_and_a_new_name_are_said():
    names = ("[Hanny's]", *GAINS.directions.names[1:])
    write_gains("in.h5", replace(GAINS, directions=replace(GAINS.directions, names=names)))
    write_sky_model("sky.txt", TRUTH.directions.radec_rad)
    assert summary("refine", "in.h5", *USUAL, "--carry", "sky.txt", "-o", "all/")["facets"] == 18
    write_sky_model("fewer.txt", GAINS.directions.radec_rad)
    carried = "--carry", "sky.txt", "--carry", "fewer.txt"
    found = summary("refine", "in.h5", *USUAL, *carried, "-o", "out/")
    assert found["facets"] < 18
    assert f"left out, and {found['facets']} remain" in str(found["warnings"])
    assert "Hanny's to Hanny_s" in " ".join(found["warnings"])


@pytest.mark.parametrize("pattern", ["s{:04d} (station000)", "a_long_shared_start_{}"])
def test_long_station_names_are_whole_on_the_axis_and_cut_in_the_table(pattern):
    names = np.array([pattern.format(n) for n in range(16)], "S32")
    with h5py.File("in.h5", "a") as file:
        for table in ("phase000", "amplitude000"):
            del file[f"sol000/{table}/ant"]
            file[f"sol000/{table}/ant"] = names
        rows = file["sol000/antenna"][()]
        rows["name"] = names.astype("S15")
        file["sol000/antenna"][...] = rows
    summary("refine", "in.h5", *USUAL, "-o", "out.h5")
    stations = ionocal.read_solutions("out.h5").stations
    assert stations.names == tuple(names.astype(str))
    np.testing.assert_allclose(stations.itrf_km, GAINS.stations.itrf_km)


@pytest.mark.parametrize(
    "row", ["{},", "{}, scan 1", '"{}";"a b"', "{}\t7"], ids=["comma", "label", "quoted", "tab"]
)
@pytest.mark.parametrize("time", ["5200000000", "2023-08-29 04:26:40"])
def test_times_are_the_first_column(row, time):
    Path("times.csv").write_text("time,label\n" + row.format(time))
    assert wanted_times("times.csv", GAINS.times) == [5.2e9]


@pytest.mark.parametrize(
    ("text", "after_s"),
    [
        ("time,scan\n5200000000,3", [0]),
        ("time,scan\n2023-08-29T04:26:40,3", [0]),
        ("5200000000.5,1\n5200000030,2", [0.5, 30]),
        ("time\n5200000000,5", [0.5]),
        ("5200000000,5;1", [0.5]),
        ("2023-08-29,04:26:40", [0]),
        ("2023-08-29 04:26:40 UTC", [0]),
    ],
)
def test_a_second_column_of_numbers_is_no_fraction_of_a_time(text, after_s):
    Path("times.csv").write_text(text)
    assert (wanted_times("times.csv", GAINS.times) - 5.2e9).tolist() == after_s


@pytest.mark.parametrize(
    "text", ["5200000000,1\n5200000030,2", "2023-08-29 04:26:40 PM", "2023-08-29 04:26:40 CEST"]
)
def test_times_that_could_be_misread_are_refused(text):
    Path("times.csv").write_text(text)
    with pytest.raises(InputError, match=r"add a header|does not start with a time"):
        wanted_times("times.csv", GAINS.times)


def test_checking_the_names_of_many_bands_does_not_compare_every_pair(monkeypatch):
    inputs, outputs = ([Path(f"{side}{n}.h5") for n in range(100)] for side in ("in", "out"))
    for path in inputs + outputs:
        path.touch()
    monkeypatch.setattr(os, "stat", stat := Mock(wraps=os.stat))
    check_outputs(outputs, True, inputs)
    assert stat.call_count < 30 * len(outputs)


def test_phases_that_are_pure_tec_draw_no_warning_of_others():
    tec_mtecu = ionocal.read_solutions("in.h5").tec_mtecu[:, None, ..., None]
    pure = np.exp(-8.44797245e6j * tec_mtecu / GAINS.frequencies[:, None, None, None])
    ripple = np.exp(0.01j * np.random.default_rng(0).normal(size=(12, 16, 1, 1)))
    write_gains("in.h5", replace(GAINS, values=pure * ripple))
    assert "not TEC" not in str(summary("info", "in.h5")["notes"])


@pytest.mark.slow
def test_a_southern_array_of_dishes_gets_its_positions_from_a_measurement_set():
    axes = sky.tangent_axes(np.radians([21.44, -30.71]))
    itrf_km = 6373 * axes[2] + 3 * np.random.default_rng(0).normal(size=(16, 2)) @ axes[:2]
    dishes = Stations(tuple(f"m{n:03d}" for n in range(16)), itrf_km)
    rows = (
        f"{name},{x},{y},{z}" for name, (x, y, z) in zip(dishes.names, 1e3 * itrf_km, strict=True)
    )
    Path("dishes.csv").write_text("\n".join(["name,x,y,z", *rows]))
    words = "--array dishes.csv --calibrators 16 --held-out 8 --slots 6 --freqs 300e6:500e6:12"
    summary("simulate", *words.split(), "-o", "south.h5")
    given = read_gains("south.h5")
    assert given.directions.radec_rad[:, 1].max() < 0
    centre = sky.field_centre(given.directions.radec_rad)
    make_measurement_set("x.ms", dishes, given.times, centre, given.frequencies, 30.0)
    with h5py.File("south.h5", "a") as file:
        del file["sol000/antenna"]
    words = "south.h5 --station-positions x.ms --directions south.targets.csv -o out.h5"
    assert summary("refine", *words.split())["helped"]
    true = ionocal.read_solutions("south.truth.h5")
    phases = (
        -8.44797245e6 * true.tec_mtecu[:, None, ..., None] / given.frequencies[:, None, None, None]
    )
    truth = replace(given, values=np.exp(1j * phases), directions=true.directions)
    assert phase_error(read_gains("out.h5"), truth) < 0.5 * phase_error(given, truth)


@pytest.mark.slow
def test_dp3_subtracts_a_carried_sky_model_with_the_refined_solutions():
    write_sky_model(
        "sky.txt",
        GAINS.directions.radec_rad,
        "format = Name, Type, Ra, Dec, I, SpectralIndex='[]', ReferenceFrequency='1e8'",
    )
    summary("refine", "in.h5", "--model", "model.json", "--carry", "sky.txt", "-o", "out/")
    centre = sky.field_centre(GAINS.directions.radec_rad)
    make_measurement_set("x.ms", GAINS.stations, GAINS.times, centre, GAINS.frequencies, 30.0)

    def step(source, target, parmdb, operation):
        words = f"""msin={source} msout={target} steps=[sub] sub.type=h5parmpredict
            sub.sourcedb=out/sky.txt sub.operation={operation} sub.applycal.parmdb={parmdb}
            sub.applycal.correction=phase000 sub.applycal.steps=[amp,phase]
            sub.applycal.amp.correction=amplitude000 sub.applycal.phase.correction=phase000"""
        dp3(".", *words.split())
        return rms(np.abs(column(target, "DATA")))

    before = step("x.ms", "sky.ms", "in.h5", "replace")
    assert step("sky.ms", "left.ms", "out/in.h5", "subtract") < 0.2 * before
