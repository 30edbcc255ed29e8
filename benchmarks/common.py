"""Running whole processes, and measuring them."""

import os
import subprocess
import sys
import time
from pathlib import Path

import h5py
import numpy as np

import ionocal

WORK = Path("benchmarks/work")


def measured(*command):
    """Wall time in seconds, and peak memory in GB."""
    start = time.perf_counter()
    with (WORK / "last.log").open("w") as log:
        process = subprocess.Popen(list(map(str, command)), stdout=log, stderr=log)
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{command} failed:\n{(WORK / 'last.log').read_text()[-2000:]}")
    return time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e9


def run(*arguments):
    WORK.mkdir(parents=True, exist_ok=True)
    return measured(sys.executable, "-m", "ionocal", *arguments, "--overwrite")


def score(prediction, truth_path):
    """Against a truth, relative to the first station."""
    mean, truth = (
        ionocal.read_solutions(path, unit="tecu").tec_mtecu for path in (prediction, truth_path)
    )
    with h5py.File(prediction) as file:
        sigma = file["sol000/tecsigma000/val"][:, 1:, :, 0] * 1e3
    error = np.abs((mean - truth + truth[:, :1] - mean[:, :1])[:, 1:])
    error, sigma = error[np.isfinite(error)], sigma[np.isfinite(error)]
    return (
        f"rms {np.sqrt(np.mean(error**2)):.3f} mTECU, median {np.median(error):.3f}, "
        f"within 1 sigma {np.mean(error < sigma):.3f}, within 2 {np.mean(error < 2 * sigma):.3f}"
    )
