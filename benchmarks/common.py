"""Running whole processes, and measuring them."""

import os
import subprocess
import sys
import time
from pathlib import Path

import h5py
import numpy as np

import ionocal
from ionocal.measurements.input_gains import InputGains
from ionocal.measurements.piece import ReadOptions
from ionocal.measurements.reading import open_solutions
from ionocal.physics import sky
from ionocal.physics.units import RAD_HZ_PER_MTECU
from ionocal.timeline import evenly

WORK = Path("benchmarks/work")
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # an ordinary install has bytecode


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
    found, truth = (ionocal.read_solutions(path, unit="tecu") for path in (prediction, truth_path))
    rows = [found.stations.names.index(name) for name in truth.stations.names]
    with h5py.File(prediction) as file:
        sigma = file["sol000/tecsigma000/val"][..., 0][:, rows[1:]] * 1e3
    error = found.tec_mtecu[:, rows] - truth.tec_mtecu
    error = np.abs(error - error[:, :1])[:, 1:]
    error, sigma = error[np.isfinite(error)], sigma[np.isfinite(error)]
    return (
        f"rms {np.sqrt(np.mean(error**2)):.3f} mTECU, median {np.median(error):.3f}, "
        f"within 1 sigma {np.mean(error < sigma):.3f}, within 2 {np.mean(error < 2 * sigma):.3f}"
    )


def phase_errors(path, truth_path):
    """The rms in radians at the true directions, by the kind that their names start with.

    Each takes the nearest facet, as an imager does. What all stations share does not count.
    """
    source, truth = (
        open_solutions(Path(path), ReadOptions()),
        ionocal.read_solutions(truth_path, unit="tecu"),
    )
    nearest = sky.closest(truth.directions.radec_rad, source.directions.radec_rad)[0]
    slots = evenly(len(truth.times_mjd_s), 16)
    with h5py.File(truth_path) as file:
        instrument = np.array(file["sol000/tec000"].get("instrument_rad", 0))
    instrument = instrument[slots] if instrument.ndim == 4 and len(instrument) > 1 else instrument
    gains = InputGains.of(source, None)[0]
    rates = RAD_HZ_PER_MTECU / gains.grid.frequencies_hz[:, None, None]
    phases = np.nan_to_num(np.angle(gains.read(slots)[:, :, 0][..., nearest]))
    error = np.exp(1j * (phases - rates * truth.tec_mtecu[slots, None] - instrument))
    error = np.angle(error * error.sum(axis=2, keepdims=True).conj())
    kinds = np.array([name.rstrip("0123456789_") for name in truth.directions.names])
    return {
        str(kind): round(float(np.sqrt(np.mean(error[..., kinds == kind] ** 2))), 3)
        for kind in set(kinds)
    }
