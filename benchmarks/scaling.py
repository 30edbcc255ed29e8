"""Time and memory against slots, targets, segments, stations and facets.

Usage: python -m benchmarks.scaling [length] [segments] [size]
"""

import sys

import numpy as np

import ionocal
from benchmarks.common import WORK, run
from ionocal.formats.prediction_file import MEAN, tec_table
from ionocal.formats.writer import h5parm_writer
from ionocal.model import preset_model
from ionocal.physics.geometry import Site
from ionocal.prediction import Axes

SIDEREAL_DAY_S = 86164.1
SOLUTIONS, MODEL = WORK / "scaling.h5", WORK / "scaling.json"


def prepare(preset, *options):
    run("simulate", "-o", SOLUTIONS, "--preset", preset, "--held-out", 0, "--flags", 0.03, *options)
    ionocal.write_model(preset_model(preset), MODEL, overwrite=True)


def predict(label, grid=16, solutions=SOLUTIONS):
    seconds, gigabytes = run(
        "predict", solutions, "--model", MODEL, "--grid", grid, "-o", WORK / "scaling.out.h5"
    )
    print(f"{label}: {seconds:.1f} s, {gigabytes:.2f} GB", flush=True)


def fit(label, solutions):
    seconds, gigabytes = run("fit", solutions, "-o", WORK / "fitted.json")
    print(f"{label}: {seconds:.1f} s, {gigabytes:.2f} GB", flush=True)


def repeated(hours):
    """The simulated hour, on successive sidereal days."""
    hour = ionocal.read_solutions(SOLUTIONS)
    times = np.add.outer(SIDEREAL_DAY_S * np.arange(hours), hour.times_mjd_s).ravel()
    axes = Axes(times, hour.stations, hour.directions, hour.frequency_hz)
    with h5parm_writer(WORK / "long.h5", {MEAN: tec_table(axes)}, {}) as tables:
        for slots in np.split(np.arange(len(times)), hours):
            tables[MEAN].write(slots, hour.tec_mtecu)
    return WORK / "long.h5"


def length():
    prepare("dusk", "--calibrators", 45, "--slots", 120)
    predict("1 hour, 256 targets")
    predict("1 hour, 2601 targets", grid=51)
    for hours in (8, 80):
        predict(f"{hours} hours, 256 targets", solutions=repeated(hours))


def segments():
    prepare("dusk", "--calibrators", 45, "--slots", 120)
    for hours in (1, 16):
        fit(f"fit of {hours} hour(s)", repeated(hours))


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
    rows = (
        f"S{i},{x:.2f},{y:.2f},{z:.2f}"
        for i, (x, y, z) in enumerate(1e3 * (site.centre_itrf_km + local_km @ site.axes))
    )
    path.write_text("\n".join(["name,x,y,z", *rows]))


def size():
    write_spiral_array(WORK / "128.csv", 128)
    write_spiral_array(WORK / "512.csv", 512)
    for array, facets in (
        ("lofar-lba", 20),
        ("lofar-hba", 45),
        ("lofar-hba", 90),
        (WORK / "128.csv", 50),
        (WORK / "512.csv", 50),
    ):
        prepare("dawn", "--array", array, "--calibrators", facets, "--slots", 8)
        predict(f"{array}, {facets} facets, 8 slots, 256 targets")
        fit("  its fit", SOLUTIONS)


if __name__ == "__main__":
    WORK.mkdir(parents=True, exist_ok=True)
    parts = {"length": length, "segments": segments, "size": size}
    for name in sys.argv[1:] or parts:
        parts[name]()
