"""The shortcuts of `predict` against the dense posterior, on the jobs of `benchmarks.speed`.

Usage: python -m benchmarks.exactness [hour] [night], after `benchmarks.speed`.
"""

import sys

import numpy as np

import ionocal
from benchmarks.common import WORK
from ionocal.formats.lists import read_directions
from tests.helpers import changed, dense_posterior, rms

SLOTS_PER_SEGMENT, TARGET_STEP = 8, 10


def compare(job):
    solutions = ionocal.read_solutions(WORK / f"{job}.h5")
    model = ionocal.read_model(WORK / f"{job}.json")
    targets = read_directions(WORK / f"{job}.targets.csv")
    targets = targets.take(np.arange(0, len(targets), TARGET_STEP))
    prediction = ionocal.predict(solutions, model, targets, reference=solutions.stations.names[0])
    kept = changed(solutions, prediction.outliers, np.nan)
    owners = model.segment_indices(solutions.times_mjd_s)
    for index, segment in enumerate(model.segments):
        own = np.flatnonzero(owners == index)
        # The ends are the worst slots, and so are checked, but left out of the rms.
        parts = np.array_split(own, SLOTS_PER_SEGMENT)
        slots = [own[0], *(part[len(part) // 2] for part in parts), own[-1]]
        exact = np.array([dense_posterior(kept, segment, targets, slot) for slot in slots])[
            :, :, 1:
        ]
        error = (prediction.mean_mtecu[slots, 1:] - exact[:, 0]) / exact[:, 1]
        ratio = prediction.sigma_mtecu[slots, 1:] / exact[:, 1] - 1
        print(
            f"{job} {index}: means {rms(error[1:-1]):.3f} sigma rms, {rms(error[[0, -1]]):.3f} at "
            f"the ends; sigmas {rms(ratio):.1%} rms, {np.nanmax(np.abs(ratio)):.1%} at worst",
            flush=True,
        )


if __name__ == "__main__":
    for name in sys.argv[1:] or ("hour", "night"):
        compare(name)
