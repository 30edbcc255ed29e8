"""Whether averaging a file beforehand gives a better result than refining it as it is.

Slots of 2 to 64 s hold 512 s of one sky, with the same noise for each second. Each rival is the
file's phasors averaged over a longer slot, refined, and taken back to the slots along straight
lines. One fit of the file as it is serves all its rivals, with their own noise.

Usage: python -m benchmarks.averaging
"""

import logging
import multiprocessing
import os
import tempfile
from dataclasses import replace
from itertools import product

import numpy as np

import ionocal
from ionocal.model import PRESETS
from ionocal.threads import limit_threads, thread_count
from tests.gains import phase_error, refined, simulated_gains, write_gains

SLOTS_S = (2, 4, 8, 16, 32, 64)
WINDS_M_PER_S = {"calm": (20, 15), "fast": (160, 120)}
DURATION_S = 512
SIGNAL_TO_NOISE = 1.0  # in one channel of the median calibrator, in 8 s


def averaged(gains, slots):
    def means(values):
        return values.reshape(-1, slots, *values.shape[1:]).mean(axis=1)

    return replace(
        gains, values=np.exp(1j * np.angle(means(gains.values))), times=means(gains.times)
    )


def back_to(times, gains):
    """Along straight lines in phase."""
    place = np.interp(times, gains.times, np.arange(len(gains.times)))
    before, after = gains.values[place.astype(int)], gains.values[np.ceil(place).astype(int)]
    step = np.angle(after / before) * (place % 1)[:, None, None, None, None]
    return replace(gains, values=before * np.exp(1j * step), times=times)


def errors_rad(task):
    """By the slot that the file is averaged to; the first is its own."""
    logging.disable()
    wind, slot_s = task
    sky = PRESETS["turbulent"].drifting(WINDS_M_PER_S[wind], 3000)
    how = {"slots": DURATION_S // 2, "interval_s": 2, "noise_mtecu": 0}
    clean, truth = simulated_gains(ionosphere=sky, **how)
    rng = np.random.default_rng(0)
    fluxes = SIGNAL_TO_NOISE / 2 * rng.permutation(np.geomspace(1 / 3, 3, len(clean.directions)))
    real, imaginary = rng.normal(size=(2, *clean.values.shape[:4], 1)) / 2**0.5
    noisy = replace(clean, values=clean.values[..., :1] * fluxes[:, None] + real + 1j * imaginary)
    given, truth = averaged(noisy, slot_s // 2), averaged(truth, slot_s // 2)
    found = {}
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        model = ionocal.fit(ionocal.read_solutions(write_gains("in.h5", given)))
        for longer_s in (each for each in SLOTS_S if each >= slot_s):
            slots = longer_s // slot_s
            output = refined(averaged(given, slots), truth.directions, model.averaged(slots))[0]
            found[longer_s] = phase_error(back_to(given.times, output), truth)
        os.chdir(os.pardir)
    own = found.pop(slot_s)
    rivals = ", ".join(f"{each} s: {error:.3f}" for each, error in found.items())
    print(f"{wind}, slots of {slot_s} s: {own:.3f} rad; averaged to {rivals}", flush=True)
    return own / min(found.values(), default=own)


if __name__ == "__main__":
    processes = thread_count()
    limit_threads(1)
    with multiprocessing.get_context("spawn").Pool(processes) as pool:
        ratios = pool.map(errors_rad, list(product(WINDS_M_PER_S, SLOTS_S)), chunksize=1)
    print(f"at worst, the file as it is has {max(ratios):.2f} times the error of the best average")
