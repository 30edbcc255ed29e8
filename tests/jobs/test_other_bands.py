"""A second band, from `--also`, under the same simulated sky."""

import shutil

import h5py
import numpy as np
import pytest

import ionocal
from tests.gains import MODEL, read_table
from tests.helpers import invoke, rms, summary, table

SIMULATE = (
    "simulate --array lofar-lba --thin 1 --calibrators 5 --held-out 12 --slots 4 "
    "--also lofar-hba 24 120e6:168e6:12 -o lba.h5"
)
PREDICT = "predict lba.h5 --model model.json --directions lba.targets.csv --overwrite -o"


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pair")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        summary(*SIMULATE.split())
        ionocal.write_model(MODEL, "model.json")
        summary(*PREDICT.split(), "alone.h5")
    return folder


@pytest.fixture(autouse=True)
def in_a_copy(pair, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(pair, tmp_path / "pair"))


def error_mtecu(path):
    return rms(table(path) - table("lba.truth.h5"))


def test_the_other_bands_calibrators_fill_the_gaps_and_the_output_is_the_main_inputs():
    found = summary(*PREDICT.split(), "both.h5", "--also", "lba.also.h5")["also"]
    assert (found["used"], found["left_out"]) == (["lba.also.h5"], [])
    assert table("both.h5").shape == table("alone.h5").shape
    assert error_mtecu("both.h5") < 0.6 * error_mtecu("alone.h5")
    expected = found["expected_phase_rms_rad"]
    assert expected["with"] < 0.7 * expected["without"]
    scores = (table("both.h5") - table("lba.truth.h5"))[:, 1:]
    assert 0.6 < rms(scores / table("both.h5", "tecsigma000")[:, 1:]) < 1.4


def test_a_band_that_does_not_help_is_left_out_and_changes_nothing():
    with h5py.File("lba.also.h5", "a") as file:
        values = file["sol000/phase000/val"]
        values[...] = values[()][:, :, :, np.random.default_rng(0).permutation(24)]
    found = summary(*PREDICT.split(), "both.h5", "--also", "lba.also.h5")
    assert found["also"]["left_out"] == ["lba.also.h5"]
    assert "lba.also.h5 does not help" in str(found["warnings"])
    np.testing.assert_allclose(table("both.h5"), table("alone.h5"), atol=1e-6)


@pytest.mark.parametrize(("lacking", "shared"), [(np.s_[2:], np.s_[:2]), (np.s_[:2], np.s_[2:])])
def test_slots_that_the_other_band_lacks_are_predicted_as_without_it(lacking, shared):
    with h5py.File("lba.also.h5", "a") as file:
        file["sol000/phase000/weight"][lacking] = 0
    summary(*PREDICT.split(), "both.h5", "--also", "lba.also.h5")
    sigma = read_table("alone.h5", "tecsigma000")[:, 0, 1:, :, 0] * 1e3
    change = (table("both.h5") - table("alone.h5"))[:, 1:] / sigma
    assert rms(change[lacking]) < 0.1
    assert rms(change[shared]) > 0.5


@pytest.mark.parametrize("cause", ["another time", "another part of the sky"])
def test_a_file_of_another_observation_is_refused_with_the_cause(cause):
    with h5py.File("lba.also.h5", "a") as file:
        if cause == "another time":
            for name in ("phase000", "amplitude000"):
                file[f"sol000/{name}/time"][...] += 86400
        else:
            sources = file["sol000/source"][()]
            sources["dir"][:, 1] -= 0.4
            file["sol000/source"][...] = sources
    result = invoke(*PREDICT.split(), "both.h5", "--also", "lba.also.h5")
    assert (result.exit_code, cause in result.stderr) == (2, True)
