"""The shortcuts of `predict` against the dense posterior, on the hours of `benchmarks.speed`.

Usage: python -m benchmarks.exactness [hour] [stretched]
"""

import sys
from dataclasses import replace

import numpy as np

import ionocal
from benchmarks.common import WORK
from benchmarks.speed import simulated
from ionocal.gp.rows import NEIGHBOUR_STATIONS, thin_stations
from ionocal.physics.scene import Scene
from ionocal.physics.units import wrap_mtecu
from ionocal.timeline import evenly
from tests.helpers import changed, dense_posterior, rms

SLOTS = 3
TARGETS = 40  # enough for a skeleton of stations to be used


def cleaned(solutions, model):
    """The dense posterior neither unwraps nor rejects, so both get values that need neither."""
    own = ionocal.predict(solutions, model, reference=solutions.stations.names[0])
    wrap = wrap_mtecu(solutions.frequency_hz)
    wraps = np.rint((solutions.tec_mtecu - own.mean_mtecu) / wrap)
    tec_mtecu = np.where(own.outliers & (wraps == 0), np.nan, solutions.tec_mtecu - wraps * wrap)
    return replace(solutions, tec_mtecu=tec_mtecu)


def exact(solutions, model, targets, slot):
    """With flow, from the same stations of the neighbouring slots as `predict` takes."""
    segment, slots = model.at(solutions.times_mjd_s[slot]), len(solutions.times_mjd_s)
    neighbours = [s for s in (slot - 1, slot + 1) if 0 <= s < slots and segment.ionosphere.flows]
    stations_km = Scene.of(solutions.stations).stations_km
    taken = thin_stations(stations_km, np.ones(len(stations_km), bool), NEIGHBOUR_STATIONS)
    solutions = changed(solutions, np.ix_(neighbours, ~taken), np.nan)
    return dense_posterior(solutions, segment, targets, slot, neighbours)


def compare(solutions, model, targets):
    prediction = ionocal.predict(solutions, model, targets, reference=solutions.stations.names[0])
    solutions = changed(solutions, prediction.outliers, np.nan)
    slots = [0, *evenly(len(solutions.times_mjd_s), SLOTS), len(solutions.times_mjd_s) - 1]
    mean, sigma = np.swapaxes([exact(solutions, model, targets, s) for s in slots], 0, 1)[:, :, 1:]
    error = (prediction.mean_mtecu[slots, 1:] - mean) / sigma
    ratio = prediction.sigma_mtecu[slots, 1:] / sigma - 1
    return (
        f"means {rms(error[1:-1]):.3f} sigma rms, {rms(error[[0, -1]]):.3f} at the ends; "
        f"sigmas {rms(ratio):.1%} rms, {np.nanmax(np.abs(ratio)):.1%} at worst"
    )


def measure(name):
    solutions = ionocal.read_solutions(WORK / f"{name}.h5")
    if not (path := WORK / f"{name}.json").exists():
        ionocal.write_model(ionocal.fit(solutions), path)
    model = ionocal.read_model(path)
    solutions = cleaned(solutions, model.without_flow())
    targets = ionocal.read_directions(WORK / f"{name}.targets.csv")
    targets = targets.take(evenly(len(targets), TARGETS))
    print(f"{name}, without flow: {compare(solutions, model.without_flow(), targets)}", flush=True)
    print(f"{name}, with flow: {compare(solutions, model, targets)}", flush=True)


if __name__ == "__main__":
    simulated("hour", 120)
    simulated("stretched", 120, "--elongation=3")
    for name in sys.argv[1:] or ("hour", "stretched"):
        measure(name)
