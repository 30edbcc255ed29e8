"""What each release wrote still opens, and what it offered is still there."""

import inspect
import json
import shutil
from dataclasses import asdict
from pathlib import Path

import h5py
import numpy as np
import pytest

import ionocal
from ionocal.cli import main
from tests.helpers import rms, summary, table

RELEASES = [Path(__file__).with_name(version) for version in ("0.1.0", "0.2.0", "0.3.0")]
SURFACES = [json.loads((release / "surface.json").read_text()) for release in RELEASES]
MODEL, QUICK = "solutions.h5 --model model.json", "solutions.h5 --kernel m32 --single-scale"
RUNS = {
    "simulate": "-o new.h5 --slots 1 --calibrators 3",
    "info": "solutions.h5",
    "fit": f"{QUICK} -o new.json",
    "predict": f"{MODEL} --directions targets.csv -o new.h5",
    "export": "prediction.h5 --phase new.h5 --freqs 1.2e8:1.6e8:9 --regions new.reg",
    "screen": f"{MODEL} --size 4 -o new.fits",
    "compare": QUICK,
    "structure": MODEL,
    "tomography": f"{MODEL} --size 4 --heights 3 -o new.fits",
    "plot": f"{MODEL} -o figures",
    "refine": "0.2.0/solutions.h5 --model 0.2.0/model.json --facets 12 -o new.h5 --regions new.reg",
}


@pytest.fixture(autouse=True)
def released(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(RELEASES[0], tmp_path / "released"))
    for release in RELEASES[1:]:
        shutil.copytree(release, release.name)


def promised(part, name):
    return [each for surface in SURFACES for each in surface[part].get(name, ())]


def keys(value, prefix=""):
    if isinstance(value, list):
        return set().union(*(keys(each, prefix) for each in value))
    if not isinstance(value, dict):
        return set()
    return set().union(
        *({prefix + key} | keys(each, f"{prefix}{key}.") for key, each in value.items())
    )


@pytest.mark.parametrize(
    ("name", "version"),
    [("model.json", 1), ("fitted.json", 1), ("0.2.0/model.json", 2), ("0.3.0/model.json", 2)],
)
def test_a_stored_model_opens_whole(name, version):
    stored, model = json.loads(Path(name).read_text()), ionocal.read_model(name)
    assert (stored["format_version"], model.log_evidence) == (version, stored["log_evidence"])
    found = json.loads(json.dumps(asdict(model.segments[0])))
    for key, value in stored["segments"][0].items():
        assert (
            value.items() <= found[key].items() if isinstance(value, dict) else value == found[key]
        )


def test_the_old_model_predicts_what_it_did():
    summary("predict", *RUNS["predict"].split())
    old_sigma = table("prediction.h5", "tecsigma000")[:, 1:]
    assert rms((table("new.h5") - table("prediction.h5"))[:, 1:] / old_sigma) < 0.05
    np.testing.assert_allclose(table("new.h5", "tecsigma000")[:, 1:], old_sigma, rtol=0.03)


def test_a_model_of_short_slots_predicts_as_well_as_it_did():
    files = "0.3.0/solutions.h5 --model 0.3.0/model.json --directions 0.3.0/targets.csv"
    summary("predict", *files.split(), "-o", "new.h5")
    old, new = (table(name) - table("0.3.0/truth.h5") for name in ("0.3.0/prediction.h5", "new.h5"))
    assert rms(new) < 1.03 * rms(old)


@pytest.mark.parametrize("name", ["prediction.h5", "refined.h5"])
def test_the_outputs_of_the_third_release_open_whole(name):
    found = summary("info", f"0.3.0/{name}")
    assert (found["slots"], found["directions"]) == (12, 8 if name == "refined.h5" else 2)
    assert (found["flagged_share"], found["problem"]) == (0, None)


def test_the_old_prediction_opens_whole():
    np.testing.assert_allclose(
        ionocal.read_solutions("prediction.h5").tec_mtecu, table("prediction.h5")
    )
    summary("export", *RUNS["export"].split(), "--max-sigma", 1e3)
    with h5py.File("new.h5") as new, h5py.File("prediction.h5") as old:
        error = new["sol000/phase000/val"][:, 0] + 8.44797245e6 / 1.2e8 * table("prediction.h5")
        Path("inside.json").write_bytes(old["sol000"].attrs["ionocal_model"])
    np.testing.assert_allclose(np.sin(error / 2), 0, atol=1e-9)
    assert ionocal.read_model("inside.json") == ionocal.read_model("model.json")


def test_refined_solutions_of_format_1_open_whole():
    found = summary("info", "0.2.0/refined.h5")
    summary("export", "0.2.0/refined.h5", "--regions", "again.reg")
    old, new = (ionocal.read_directions(name) for name in ("0.2.0/refined.reg", "again.reg"))
    assert (found["slots"], len(new), new.bare_names) == (3, 12, old.bare_names)
    np.testing.assert_allclose(new.radec_rad, old.radec_rad, atol=1e-6)
    summary("refine", *RUNS["refine"].split(), "--keep-calibrators")
    refined, given = (ionocal.read_solutions(name) for name in ("0.2.0/refined.h5", "new.h5"))
    change = refined.tec_mtecu[..., :8] - given.tec_mtecu[..., :8]
    assert rms(change - change[:, :1]) < 3  # twice the noise of a difference


@pytest.mark.parametrize("command", RUNS)
@pytest.mark.slow
def test_each_command_keeps_its_options_and_its_json_keys(command):
    have = {name: each for each in main.commands[command].params for name in each.opts}
    for words in promised("options", command):
        names, values, *choices = words.split()
        for option in (have[name] for name in names.split("/")):
            count = abs(option.nargs)  # An argument that takes any number takes one too.
            assert values == ("flag" if getattr(option, "is_flag", False) else str(count))
            assert set(choices) <= set(getattr(option.type, "choices", ()))
    found = keys(summary(command, *RUNS[command].split()))
    assert set(promised("json", command)) <= found


@pytest.mark.parametrize("name", sorted({name for each in SURFACES for name in each["python"]}))
def test_each_function_keeps_its_parameters_and_their_places(name):
    found = getattr(ionocal, name)
    parameters = inspect.signature(found.__init__ if inspect.isclass(found) else found).parameters
    have = [f"{each.name} {each.kind.name}" for each in parameters.values() if each.name != "self"]
    for surface in SURFACES:
        positional = [each for each in surface["python"].get(name, ()) if "POSITIONAL" in each]
        assert have[: len(positional)] == positional
    assert set(promised("python", name)) <= set(have)


def test_results_keep_their_documented_fields():
    drawn = ionocal.simulate(array="lofar-lba", calibrators=4, held_out=1, slots=1)
    prediction = ionocal.predict(drawn.solutions, ionocal.read_model("model.json"))
    solutions = "times_mjd_s stations directions tec_mtecu frequency_hz"
    for result, fields in (
        (drawn.truth, solutions),
        (ionocal.read_solutions("solutions.h5"), solutions),
        (drawn.solutions.stations, "names itrf_km"),
        (ionocal.read_directions("targets.csv"), "names radec_rad"),
        (prediction, "mean_mtecu sigma_mtecu outliers reference axes"),
        (prediction.axes, "times_mjd_s stations directions"),
        (ionocal.DTECKernel(), "height_km thickness_km hpd_km fed_sigma_1e9_per_m3"),
    ):
        assert set(fields.split()) <= set(vars(result))
    assert issubclass(ionocal.InputError, ionocal.IonocalError)
