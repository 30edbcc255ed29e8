"""The shortcuts of `predict` against the dense posterior, on the hour of `benchmarks.speed`.

Usage: python -m benchmarks.exactness, after `benchmarks.speed hour`.
"""

from dataclasses import replace

import numpy as np

import ionocal
from benchmarks.common import WORK
from ionocal.physics.units import wrap_mtecu
from ionocal.timeline import evenly
from tests.helpers import dense_posterior, rms

SLOTS, TARGETS = 6, 25

if __name__ == "__main__":
    solutions = ionocal.read_solutions(WORK / "hour.h5")
    model = ionocal.read_model(WORK / "hour.json").without_flow()
    targets = ionocal.read_directions(WORK / "hour.targets.csv")
    targets, first = targets.take(evenly(len(targets), TARGETS)), solutions.stations.names[0]
    # The dense posterior neither mends nor rejects, so both get values that need neither.
    own, wrap = (
        ionocal.predict(solutions, model, reference=first),
        wrap_mtecu(solutions.frequency_hz),
    )
    wraps = np.rint((solutions.tec_mtecu - own.mean_mtecu) / wrap)
    solutions = replace(
        solutions,
        tec_mtecu=np.where(own.outliers & (wraps == 0), np.nan, solutions.tec_mtecu - wraps * wrap),
    )
    prediction = ionocal.predict(solutions, model, targets, reference=first)
    slots = [0, *evenly(len(solutions.times_mjd_s), SLOTS), len(solutions.times_mjd_s) - 1]
    exact = [
        dense_posterior(solutions, model.at(solutions.times_mjd_s[s]), targets, s) for s in slots
    ]
    mean, sigma = np.swapaxes(exact, 0, 1)[:, :, 1:]
    error = (prediction.mean_mtecu[slots, 1:] - mean) / sigma
    ratio = prediction.sigma_mtecu[slots, 1:] / sigma - 1
    print(
        f"means {rms(error[1:-1]):.3f} sigma rms, {rms(error[[0, -1]]):.3f} at the ends; "
        f"sigmas {rms(ratio):.1%} rms, {np.nanmax(np.abs(ratio)):.1%} at worst"
    )
