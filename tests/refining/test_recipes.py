"""The recipes for pipelines, as they are printed."""

import re
import shlex
import subprocess
from pathlib import Path

import numpy as np
import pytest

import ionocal
from ionocal.physics import sky
from tests.gains import MODEL, read_gains, simulated_gains, write_gains
from tests.helpers import rms, summary
from tests.measurement_set import column, dp3, make_measurement_set
from tests.refining.test_outputs import write_sky_model

MANUAL = (Path(__file__).parents[2] / "docs/pipeline.md").read_text().replace("\\\n", "")
GAINS = simulated_gains()[0]


def printed(sign):
    """The lines of the one block that has this text."""
    (block,) = (x for x in re.findall(r"```sh\n(.*?)```", MANUAL, re.DOTALL) if sign in x)
    return block.splitlines()


def write(names, text):
    for name in names:
        Path(name).write_text(text)


def contents(folder):
    return {path.name: path.read_text() for path in Path(folder).iterdir() if path.is_file()}


@pytest.mark.parametrize(
    "astrometry", [[], ["facet-offset.txt", "pslocal-facet_offsets.fits", "astromap.fits"]]
)
def test_ddf_pipelines_state_comes_back_and_a_repeated_step_loses_nothing(astrometry):
    def twice(lines):
        for _ in range(2):
            subprocess.run(["bash", "-c", "\n".join(lines)], check=False)

    solutions = ["DDS3_full_START_smoothed.npz", "DDS3_full_slow_START_merged.npz"]
    images = [f"image_full_ampphase_di_m.NS{end}" for end in (".DicoModel", "_shift.int.fits")]
    write([*solutions, *images, *astrometry, "image_dirin_SSD_m.npy.ClusterCat.npy"], "old")
    Path("refined").mkdir()
    write([f"refined/{name}" for name in solutions], "new")
    before = contents(".")
    twice(printed("mkdir before-refine")[1:])
    assert [contents(".").get(x) for x in solutions + images] == ["new", "new", None, None]
    write(images + astrometry, "new")
    twice(printed("mkdir after-refine"))
    assert contents(".") == before
    assert contents("after-refine") == dict.fromkeys(solutions + images + astrometry, "new")


@pytest.fixture
def field():
    """The recipe's folder, and data of its sky model as the input's gains corrupt it."""
    write_gains("solutions.h5", GAINS)
    ionocal.write_model(MODEL, "model.json")
    header = "format = Name, Type, Ra, Dec, I, SpectralIndex='[]', ReferenceFrequency='1e8'"
    write_sky_model("sky.txt", GAINS.directions.radec_rad, header)
    refine, subtract = map(shlex.split, printed("sub.operation=subtract"))
    summary(*refine[1:], "--model", "model.json")
    centre = sky.field_centre(GAINS.directions.radec_rad)
    make_measurement_set("x.ms", GAINS.stations, GAINS.times, centre, GAINS.frequencies, 30.0)
    changes = "msin=x.ms msout=field.ms sub.operation=replace sub.applycal.parmdb=solutions.h5"
    dp3(".", *subtract[1:], *changes.split())


def start_of_solve(*changes):
    """Steps of no size leave the gains that a solve starts from."""
    (solve,) = map(shlex.split, printed("initialsolutions"))
    dp3(".", *solve[1:], "solve.maxiter=1", "solve.stepsize=1e-9", "solve.nchan=1", *changes)
    given = read_gains("refined/solutions.h5")
    return read_gains("again.h5").towards(given.directions), given.values


@pytest.mark.slow
def test_dp3_subtracts_and_starts_a_diagonal_solve_but_no_scalar_one_from_our_file(field):
    dp3(".", *shlex.split(printed("sub.operation=subtract")[1])[1:])
    left, data = (rms(np.abs(column(name, "DATA"))) for name in ("residual.ms", "field.ms"))
    assert left < 0.2 * data
    np.testing.assert_allclose(*start_of_solve(), atol=1e-4)
    found, given = start_of_solve("solve.mode=scalar")
    assert rms(np.abs(found - given)) > 0.3
