"""The refined error against the calibrators' brightness, in files of few slots and of many.

Usage: python -m benchmarks.brightness. It draws benchmarks/work/brightness.png.
"""

import multiprocessing
import os
import tempfile
from dataclasses import replace
from itertools import product

import numpy as np
from matplotlib.figure import Figure

from benchmarks.common import WORK
from ionocal.model import PRESETS
from ionocal.threads import limit_threads, thread_count
from tests.gains import phase_error, refined, simulated_gains

# Of the median calibrator's gain in one channel. The others are up to 3 times brighter or fainter.
SIGNAL_TO_NOISE = np.geomspace(3, 0.1, 7)
SLOTS = (12, 48)  # in the same six minutes


def errors_rad(slots, signal_to_noise):
    """Of the solver's phases and of the refined ones, between the calibrators."""
    sky = PRESETS["turbulent"].drifting((80, 100), 1000)
    clean, truth = simulated_gains(
        ionosphere=sky, calibrators=20, slots=slots, interval_s=360 / slots
    )
    rng = np.random.default_rng(0)
    fluxes = signal_to_noise * rng.permutation(np.geomspace(1 / 3, 3, len(clean.directions)))
    real, imaginary = rng.normal(size=(2, *clean.values.shape))
    noisy = clean.values * fluxes[:, None] + real + 1j * imaginary
    gains = replace(clean, values=noisy / np.abs(noisy))
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        output, _ = refined(gains, truth.directions, model=None)
        os.chdir(os.pardir)
    return phase_error(gains, truth), phase_error(output, truth)


if __name__ == "__main__":
    processes = thread_count()
    limit_threads(1)
    with multiprocessing.get_context("spawn").Pool(processes) as pool:
        errors = np.array(pool.starmap(errors_rad, product(SLOTS, SIGNAL_TO_NOISE), chunksize=1))
    errors = errors.reshape(len(SLOTS), -1, 2)
    errors = np.column_stack([errors[0, :, 0], *errors[..., 1]])
    labels = ["The solver's", *(f"Refined, {count} slots" for count in SLOTS)]
    print("signal to noise; rad for", "; ".join(labels))
    for level, row in zip(SIGNAL_TO_NOISE, errors, strict=True):
        print(f"{level:5.2f}", *(f"{error:.3f}" for error in row))
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.subplots()
    axes.loglog(SIGNAL_TO_NOISE, errors, "o-", label=labels)
    axes.set(xlabel="Signal to noise in a channel, median calibrator", ylabel="Phase error (rad)")
    axes.set_yticks([0.1, 0.2, 0.5, 1, 2], ["0.1", "0.2", "0.5", "1", "2"])
    axes.invert_xaxis()
    axes.legend()
    WORK.mkdir(parents=True, exist_ok=True)
    figure.savefig(WORK / "brightness.png", dpi=110)
