"""Real processes: signals, a full disk, and a Dask cluster on the loopback address."""

import json
import os
import resource
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import pytest

from ionocal.jobs import pictures, predict
from tests.helpers import invoke, simulated, summary, table, write_h5parm

pytestmark = pytest.mark.slow

PREDICT = ["predict", "night.h5", "--model", "model.json", "--grid", "16", "-o", "out.h5"]
COMMAND = [sys.executable, "-m", "ionocal", *PREDICT, "--jobs", "1"]


@pytest.fixture
def night(job):
    """One block for each of its 12 hours; the field is circumpolar."""
    write_h5parm("night.h5", simulated(slots=12, interval=3900).solutions)


@contextmanager
def running(*command):
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        try:
            yield process
        finally:
            process.kill()


def wait_for(condition):
    deadline = time.monotonic() + 180
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def has_a_block():
    return any(Path().glob(".out.h5.resume/block*"))


@pytest.mark.parametrize("sent", [signal.SIGTERM, signal.SIGKILL])
def test_an_interrupted_run_keeps_the_old_output_and_resumes(night, sent):
    summary(*PREDICT)
    expected, old = table("out.h5"), Path("out.h5").read_bytes()
    with running(*COMMAND, "--overwrite") as process:
        wait_for(has_a_block)
        process.send_signal(sent)
        assert process.wait() in (1, -signal.SIGKILL)
    assert Path("out.h5").read_bytes() == old
    refusal = invoke(*PREDICT, "--overwrite", "--resume", "--noise", 2)
    assert (refusal.exit_code, "changed: the options" in refusal.stderr) == (2, True)
    assert "resuming after" in invoke(*PREDICT, "--overwrite", "--resume").stderr
    np.testing.assert_allclose(table("out.h5"), expected, atol=1e-6)  # processes round differently
    assert not list(Path().glob(".*"))


def test_a_disk_that_fills_leaves_nothing_half_written(night):
    Path("out.h5").write_text("old")
    before = set(os.listdir())

    def small_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (1_000_000, 1_000_000))

    done = subprocess.run(
        [*COMMAND, "--overwrite", "-q"], preexec_fn=small_disk, capture_output=True, text=True
    )
    assert (done.returncode, Path("out.h5").read_text(), set(os.listdir())) == (1, "old", before)
    assert done.stderr.count("\n") == 1
    assert "cannot be written" in done.stderr


def test_dask_equals_local_even_when_a_worker_is_killed(night, tmp_path):
    summary(*PREDICT[:-1], "local.h5")
    fit = ("fit", "in.h5", "--kernel", "m32", "--single-scale", "--no-flow", "-o")
    local = summary(*fit, "local.json")["model"]
    dask = (sys.executable, "-m", "dask")
    loopback = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
    with ExitStack() as stack:
        stack.enter_context(
            running(*dask, "scheduler", *loopback, "--port", "0", "--scheduler-file", "at.json")
        )
        wait_for(lambda: Path("at.json").exists() and Path("at.json").read_text().endswith("}"))
        address = json.loads(Path("at.json").read_text())["address"]
        worker = (*dask, "worker", address, *loopback, "--nthreads", "1", "--no-nanny")
        with pytest.MonkeyPatch.context() as patch:  # where none of the files are
            (tmp_path / "elsewhere").mkdir()
            patch.chdir(tmp_path / "elsewhere")
            doomed = stack.enter_context(running(*worker))
        with running(*COMMAND, "--scheduler", address) as client:
            wait_for(has_a_block)
            doomed.kill()
            assert client.poll() is None
            stack.enter_context(running(*worker))
            assert client.wait(180) == 0
        assert summary(*fit, "remote.json", "--scheduler", address)["model"] == local
    for name in ("tec000", "tecsigma000"):
        np.testing.assert_allclose(table("out.h5", name), table("local.h5", name), atol=1e-3)


def test_an_unreachable_scheduler(night):
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        result = invoke(*PREDICT, "--scheduler", f"tcp://127.0.0.1:{silent.getsockname()[1]}")
    assert (result.exit_code, "no Dask scheduler answers" in result.stderr) == (2, True)


def test_a_signal_inside_a_finaliser_still_stops_the_run(job, monkeypatch):
    class Unlucky:
        def __del__(self):
            signal.raise_signal(signal.SIGTERM)

    real = predict.make_request
    monkeypatch.setattr(predict, "make_request", lambda *a, **k: Unlucky() and real(*a, **k))
    Path("out.h5").write_text("old")
    result = invoke("predict", "in.h5", "--model", "model.json", "-o", "out.h5", "--overwrite")
    assert (result.exit_code, Path("out.h5").read_text()) == (1, "old")
    assert "no output was written" in result.stderr


def test_a_signal_during_the_plot_says_what_was_written(job, monkeypatch):
    monkeypatch.setattr(pictures, "plot_summary", lambda *_: signal.raise_signal(signal.SIGINT))
    result = invoke("predict", "in.h5", "--model", "model.json", "-o", "out.h5", "--plot", "f")
    assert (result.exit_code, result.stderr.splitlines()[-1].endswith("out.h5")) == (1, True)


def test_a_run_without_workers_says_so_and_a_dying_scheduler_gives_one_line(job):
    scheduler = (sys.executable, "-m", "dask", "scheduler", "--host", "127.0.0.1", "--port", "0")
    quiet = ("--no-dashboard", "--dashboard-address", "127.0.0.1:0", "--scheduler-file", "at.json")
    with running(*scheduler, *quiet) as process, open("log", "w") as log:
        wait_for(lambda: Path("at.json").exists() and Path("at.json").read_text().endswith("}"))
        command = [each.replace("night.h5", "in.h5") for each in COMMAND]
        address = json.loads(Path("at.json").read_text())["address"]
        with subprocess.Popen([*command, "--scheduler", address], stderr=log) as client:
            wait_for(lambda: "has no workers" in Path("log").read_text())
            process.kill()
            assert client.wait(120) == 1
    assert "Traceback" not in Path("log").read_text()
    assert "scheduler was lost" in Path("log").read_text().splitlines()[-1]
