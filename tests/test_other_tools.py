"""The real DP3, losoto and cwltool, and the built wheel."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from losoto.h5parm import h5parm

from ionocal.physics.sky import field_centre
from tests.helpers import PREDICT, summary, table
from tests.measurement_set import column, dp3, make_measurement_set

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[1]


def test_dp3_turns_the_visibilities_by_our_tec_and_by_our_phases(job):
    solutions, band_hz = job.solutions, np.linspace(120e6, 160e6, 4)
    summary(*PREDICT)
    summary("export", "out.h5", "--phase", "phase.h5", "--freqs", "120e6:160e6:4")
    centre = field_centre(solutions.directions.radec_rad)
    make_measurement_set("x.ms", solutions.stations, solutions.times_mjd_s, centre, band_hz, 30.0)
    first, second = np.triu_indices(16, 1)
    tec = table("out.h5")[..., 2]
    corruption = np.exp(-8.44797245e6j * (tec[:, first] - tec[:, second]).reshape(-1, 1) / band_hz)
    assert np.abs(np.angle(corruption)).max() > 1
    for file, soltab in (("out.h5", "tec000"), ("phase.h5", "phase000")):
        parset = f"msin=x.ms msout={soltab}.ms steps=[applycal] applycal.direction=target002"
        dp3(".", *parset.split(), f"applycal.parmdb={file}", f"applycal.correction={soltab}")
        np.testing.assert_allclose(
            column(f"{soltab}.ms", "DATA")[..., 0], 1 / corruption, atol=1e-5
        )


def test_losoto_opens_the_prediction_with_its_tables(job):
    summary(*PREDICT)
    file = h5parm("out.h5")
    try:
        solset = file.getSolset("sol000")
        assert tuple(solset.getAnt()) == job.solutions.stations.names
        np.testing.assert_allclose(list(solset.getSou().values()), job.truth.directions.radec_rad)
        assert solset.getSoltab("tec000").getType() == "tec"
        np.testing.assert_allclose(solset.getSoltab("tec000").val[..., 0] * 1e3, table("out.h5"))
        assert "tecsigma000" in file.printInfo()
    finally:
        file.close()


def test_cwltool_runs_fit_and_then_predict(job):
    binaries = Path(sys.executable).parent
    environment = os.environ | {"PATH": f"{binaries}{os.pathsep}{os.environ['PATH']}"}
    for step, inputs in (
        ("fit", "--kernel m32 --output_name fitted.json"),
        ("predict", "--model fitted.json --directions targets.csv"),
    ):
        command = [binaries / "cwltool", "--quiet", "--no-container", ROOT / f"cwl/{step}.cwl"]
        subprocess.run(
            [*command, "--solutions", "in.h5", *inputs.split()], env=environment, check=True
        )
    assert json.loads(Path("summary.json").read_text())["leave_one_facet_out"]["helped"]
    assert table("prediction.h5").shape == (4, 16, 6)


def test_the_wheel_runs_and_caches_its_code_when_it_cannot_write_beside_it(tmp_path):
    source = tmp_path / "source"
    shutil.copytree(
        ROOT / "ionocal", source / "ionocal", ignore=shutil.ignore_patterns("__pycache__")
    )
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    pip = [sys.executable, "-m", "pip", "-q", "install", "--no-deps", "--target", "site", source]
    subprocess.run(pip, cwd=tmp_path, check=True, capture_output=True)
    # Files in the place of the cache directories stop even root.
    shutil.rmtree(tmp_path / "site/ionocal/physics/__pycache__", ignore_errors=True)
    for blocked in ("site/ionocal/physics/__pycache__", "home"):
        (tmp_path / blocked).touch()
    paths = {"PYTHONPATH": "site", "HOME": "home", "XDG_CACHE_HOME": "home", "TMPDIR": "."}
    environment = os.environ | {name: str(tmp_path / path) for name, path in paths.items()}
    command = [sys.executable, "-m", "ionocal", "simulate", "-o", "x.h5", "--slots", "1"]
    subprocess.run(command, cwd=tmp_path, env=environment, check=True)
    assert table(tmp_path / "x.h5").shape == (1, 62, 30)
    assert list(tmp_path.glob("ionocal-cache-*/*/*.nbi"))


def test_cwltool_refines_and_dp3_and_losoto_take_the_result(job):
    binaries, band_hz = Path(sys.executable).parent, np.linspace(120e6, 160e6, 4)
    environment = os.environ | {"PATH": f"{binaries}{os.pathsep}{os.environ['PATH']}"}
    inputs = "--solutions in.h5 --model model.json --freqs 120e6:160e6:4 --facets 14"
    command = [binaries / "cwltool", "--quiet", "--no-container", ROOT / "cwl/refine.cwl"]
    subprocess.run([*command, *inputs.split()], env=environment, check=True)
    file = h5parm("refined.h5")
    try:
        phases = file.getSolset("sol000").getSoltab("phase000").val[:, :, :, 13, 0]
    finally:
        file.close()
    solutions, (first, second) = job.solutions, np.triu_indices(16, 1)
    centre = field_centre(solutions.directions.radec_rad)
    make_measurement_set("x.ms", solutions.stations, solutions.times_mjd_s, centre, band_hz, 30.0)
    parset = (
        "msin=x.ms msout=y.ms steps=[applycal] applycal.parmdb=refined.h5 "
        "applycal.correction=phase000"
    )
    dp3(".", *parset.split(), "applycal.direction=[Facet_2]")
    expected = np.exp(1j * (phases[..., second] - phases[..., first])).swapaxes(1, 2).reshape(-1, 4)
    np.testing.assert_allclose(column("y.ms", "DATA")[..., 0], expected, atol=1e-5)
