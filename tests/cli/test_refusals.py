import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest

from tests.helpers import changed, edit, invoke, simulated, summary, write_h5parm

CLEAN = simulated().solutions


def rewrite(solutions=CLEAN, **how):
    Path("in.h5").unlink()
    write_h5parm("in.h5", solutions, **how)


def with_column(table, column, value):
    def change(rows):
        rows[column] = value
        return rows

    edit("in.h5", f"sol000/{table}", change)


def declare(shape):
    with h5py.File("in.h5", "a") as file:
        for name, size in (("val", shape), ("weight", shape), ("time", shape[:1])):
            del file[f"sol000/tec000/{name}"]
            file["sol000/tec000"].create_dataset(name, size, "f8", chunks=True).attrs["AXES"] = (
                "time,ant,dir,freq"
            )


def in_model(old, new):
    Path("model.json").write_text(Path("model.json").read_text().replace(old, new))


FAULTS = {
    "no such file": lambda: Path("in.h5").unlink(),
    "truncated": lambda: os.truncate("in.h5", 3000),
    "not an HDF5 file": lambda: Path("in.h5").write_text("hello"),
    "no TEC table": lambda: rewrite(key="sol000/amplitude000", title="amplitude"),
    "several tables": lambda: write_h5parm("in.h5", CLEAN, key="sol001/tec000"),
    "no dir axis": lambda: rewrite(axes="time,ant"),
    "too few stations": lambda: rewrite(
        replace(CLEAN, stations=CLEAN.stations.take([0, 1]), tec_mtecu=CLEAN.tec_mtecu[:, :2])
    ),
    "contradict": lambda: rewrite(replace(CLEAN, times_mjd_s=CLEAN.times_mjd_s[[0, 1, 1, 2]])),
    "station 'CS001HBA0' has no coordinates": lambda: edit(
        "in.h5", "sol000/antenna", lambda r: r[1:]
    ),
    "'[Patch_0]' has no coordinates": lambda: edit("in.h5", "sol000/source", lambda r: r[1:]),
    "all zero; supply them with --station-positions": lambda: with_column("antenna", "position", 0),
    "directions are in one place": lambda: with_column("source", "dir", 1),
    "not MJD seconds": lambda: rewrite(replace(CLEAN, times_mjd_s=CLEAN.times_mjd_s / 86400)),
    "everything is flagged": lambda: rewrite(changed(CLEAN, ..., np.nan)),
    "flagged, or zero": lambda: rewrite(changed(CLEAN, ..., 0)),
    "too narrow": lambda: rewrite(key="sol000/phase000", title="phase"),
    "past the limit": lambda: declare((10**9, 16, 12, 1)),
    "does not hold them": lambda: declare((10**6, 16, 12, 1)),
    "newer than": lambda: in_model('"format_version": 2', '"format_version": 3'),
    "hpd_km is -15": lambda: in_model('"hpd_km": 15', '"hpd_km": -15'),
    "damaged or not a model": lambda: os.truncate("model.json", 200),
}


@pytest.mark.parametrize("cause", FAULTS)
def test_bad_input_gets_one_message_and_no_output(job, cause):
    FAULTS[cause]()
    before = set(os.listdir())
    result = invoke("predict", "in.h5", "--model", "model.json", "-o", "out.h5")
    assert (result.exit_code, result.stdout, set(os.listdir())) == (2, "", before)
    (line,) = [line for line in result.stderr.splitlines() if line.startswith("Error")]
    assert cause in line
    assert "in.h5" in line or "model.json" in line


@pytest.mark.parametrize(
    "command",
    [
        "info",
        "compare",
        "structure",
        "tomography -o x",
        "plot -o x",
        "screen -o x",
        "export --regions x",
        "refine -o x",
    ],
)
def test_every_command_refuses_alike(job, command):
    FAULTS["truncated"]()
    result = invoke(*command.split(), "in.h5")
    assert (result.exit_code, result.stderr.count("in.h5: the file is truncated")) == (2, 1)


def test_files_are_replaced_only_on_request_and_inputs_never(job):
    Path("out.h5").write_text("precious")
    predict = ("predict", "in.h5", "--model", "model.json", "-o")
    assert "--overwrite" in invoke(*predict, "out.h5").stderr
    assert "also an input" in invoke(*predict, "in.h5", "--overwrite").stderr
    assert Path("out.h5").read_text() == "precious"
    assert summary(*predict, "out.h5", "--overwrite")["predicted_share"] == 1


def test_missing_positions_can_be_supplied(job):
    with_column("antenna", "position", 0)
    assert summary("info", "in.h5", "--station-positions", "lofar-hba")["problem"] is None


@pytest.mark.parametrize("variable", ["SLURM_MEM_PER_NODE", "SLURM_MEM_PER_CPU"])
def test_too_little_memory_says_what_to_reduce(job, monkeypatch, variable):
    monkeypatch.setenv(variable, "100")
    assert "reduce the stations or facets" in invoke("fit", "in.h5", "-o", "x.json").stderr


def test_a_locked_file(job):
    with h5py.File("in.h5", "a"):
        done = subprocess.run(
            [sys.executable, "-m", "ionocal", "info", "in.h5"], capture_output=True, text=True
        )
    assert done.returncode == 2
    assert "HDF5_USE_FILE_LOCKING" in done.stderr


@pytest.mark.parametrize(
    ("arguments", "code", "heavy"),
    [
        ("--help", 0, "numpy"),
        ("predict in.h5 --model model.json -o out.h5", 0, "tensorflow"),
        ("simulate -o out.h5 --slots 1", 0, "tensorflow"),
        ("predict in.h5 -o out.h5 --ref-ant nowhere", 2, "tensorflow"),
    ],
)
def test_heavy_libraries_stay_unloaded(job, arguments, code, heavy):
    command = [sys.executable, "-X", "importtime", "-m", "ionocal", *arguments.split()]
    done = subprocess.run(command, capture_output=True, text=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert (done.returncode, "click" in imported, heavy in imported) == (code, True, False)


def test_a_loop_of_links_is_refused_in_one_line(job):
    os.symlink("loop.h5", "loop.h5")
    result = invoke("predict", "in.h5", "--model", "model.json", "-o", "loop.h5")
    assert (result.exit_code, result.stderr.count("\n"), "links" in result.stderr) == (2, 1, True)
