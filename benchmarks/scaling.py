"""Time and memory against the size of the array, for a drifting sky and 16 targets.

Usage: python -m benchmarks.scaling [neighbours]
With `neighbours`, the largest array is also predicted from fewer stations of the nearby slots.
"""

import sys
from unittest.mock import patch

import numpy as np

import ionocal
from benchmarks.common import WORK, run, score
from ionocal.gp import rows
from ionocal.physics.geometry import Site

SOLUTIONS, MODEL = WORK / "scaling.h5", WORK / "scaling.json"
TARGETS, TRUTH = WORK / "scaling.targets.csv", WORK / "scaling.truth.h5"
OUTPUT = WORK / "scaling.out.h5"
SIMULATION = "--preset dawn --wind 80 103 --held-out 16 --flags 0.03 --slots 8"


def write_spiral_array(path, count):
    """Like SKA-Low: 44% of the stations within 500 m, the rest in sixes on three arms to 37 km."""
    rng, clusters = np.random.default_rng(0), round(0.5625 * count / 6)
    radius_km = np.r_[
        0.5 * np.sqrt(rng.random(count - 6 * clusters)), np.geomspace(0.7, 37, clusters).repeat(6)
    ]
    angle = rng.uniform(0, 2 * np.pi, count)
    angle[-6 * clusters :] = (2 * np.pi / 3 * np.arange(clusters)).repeat(6) + np.log(
        radius_km[-6 * clusters :]
    )
    local_km = np.column_stack([radius_km * np.cos(angle), radius_km * np.sin(angle), 0 * angle])
    local_km[:, :2] += rng.normal(0, 0.04, (count, 2))
    site = Site(np.array([-2559.45, 5095.37, -2849.06]))
    lines = (
        f"S{i},{x:.2f},{y:.2f},{z:.2f}"
        for i, (x, y, z) in enumerate(1e3 * (site.centre_itrf_km + local_km @ site.axes))
    )
    path.write_text("\n".join(["name,x,y,z", *lines]))


def measure(label, array, facets):
    run("simulate", "-o", SOLUTIONS, *SIMULATION.split(), "--array", array, "--calibrators", facets)
    fit = run("fit", SOLUTIONS, "-o", MODEL)
    predict = run("predict", SOLUTIONS, "--model", MODEL, "--directions", TARGETS, "-o", OUTPUT)
    flows = ionocal.read_model(MODEL).segments[0].ionosphere.flows
    costs = "fit {:.0f} s, {:.1f} GB; predict {:.0f} s, {:.1f} GB".format(*fit, *predict)
    print(f"{label}, {facets} facets, {'with' if flows else 'no'} flow: {costs}", flush=True)
    print(f"  {score(OUTPUT, TRUTH)}", flush=True)


def thinned(count):
    given = ionocal.read_solutions(SOLUTIONS), ionocal.read_model(MODEL)
    with patch.object(rows, "_MOST_NEIGHBOUR_STATIONS", count):
        prediction = ionocal.predict(*given, ionocal.read_directions(TARGETS))
    ionocal.write_prediction(prediction, OUTPUT, overwrite=True)
    print(f"{count} stations of each neighbour: {score(OUTPUT, TRUTH)}", flush=True)


if __name__ == "__main__":
    WORK.mkdir(parents=True, exist_ok=True)
    measure("62 stations", "lofar-hba", 90)
    write_spiral_array(WORK / "512.csv", 512)
    measure("512 stations", WORK / "512.csv", 50)
    if "neighbours" in sys.argv:
        thinned(32)
