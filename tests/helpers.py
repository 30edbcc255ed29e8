"""Small inputs, and slow but obvious references."""

import json
from dataclasses import replace
from functools import cache

import h5py
import numpy as np
from click.testing import CliRunner
from scipy import linalg, sparse

from ionocal.cli import main
from ionocal.formats.lists import read_stations
from ionocal.jobs.simulate import Setup, simulate_in_memory
from ionocal.model import PRESETS, Model, Noise, Segment
from ionocal.physics.covariance import choose_rules, physical_covariance
from ionocal.physics.scene import Scene
from ionocal.simulation.solver_effects import Effects

PREDICT = (
    "predict",
    "in.h5",
    "--model",
    "model.json",
    "--directions",
    "targets.csv",
    "-o",
    "out.h5",
)
HBA = read_stations("lofar-hba")
SMALL_ARRAY = HBA.take(np.array([0, 1, 2, 4, 7, 18, 24, 33, 40, 44, 48, 49, 52, 53, 56, 59]))


def model_of(ionosphere, noise_mtecu=1.0):
    ionosphere = PRESETS.get(ionosphere, ionosphere)
    return Model((Segment(0.0, 0.0, ionosphere, Noise(noise_mtecu)),))


@cache
def simulated(
    ionosphere="dawn", noise=1.0, slots=4, calibrators=12, interval=30, seed=0, **effects
):
    model, effects = model_of(ionosphere, noise), Effects(**effects)
    setup = Setup(model, SMALL_ARRAY, calibrators, 6, slots, interval, effects=effects, seed=seed)
    return simulate_in_memory(setup)


def changed(solutions, index, value):
    tec_mtecu = solutions.tec_mtecu.copy()
    tec_mtecu[index] = value
    return replace(solutions, tec_mtecu=tec_mtecu)


def rms(values):
    return np.sqrt(np.nanmean(np.square(values)))


def dense_posterior(solutions, segment, targets, slot, neighbours=(), time_mjd_s=None):
    """A textbook GP on differences between stations: mean and sigma, relative to the first."""
    scene, times = Scene.of(solutions.stations), solutions.times_mjd_s
    time_mjd_s, frames = time_mjd_s or times[slot], [slot, *neighbours]
    grids = [scene.rays(solutions.directions, time_mjd_s, times[i] - time_mjd_s) for i in frames]
    rays, wanted = sum(grids[1:], grids[0]), scene.rays(targets, time_mjd_s)
    values = solutions.tec_mtecu[frames]
    known = np.isfinite(values)
    frame, station, facet = np.nonzero(known)
    rays, row_of = rays[known.ravel()], np.cumsum(known).reshape(known.shape) - 1
    first = row_of[frame, known.argmax(axis=1)[frame, facet], facet]
    data = less(first)[first != np.arange(len(first))]
    goal = less(np.arange(len(wanted)) % len(targets))
    covariance = physical_covariance(
        segment.ionosphere, choose_rules(segment.ionosphere, rays, 2e-5)
    )
    variance = (segment.noise.sigma_mtecu(solutions.stations, solutions.directions) ** 2)[
        station, facet
    ]
    shared = variance * segment.noise.persistence(solutions.directions)[facet]
    noise = np.diag(variance - shared)
    noise += shared * np.equal.outer(station, station) * np.equal.outer(facet, facet)
    if solutions.sigma_mtecu is not None:
        noise = np.diag(solutions.sigma_mtecu[frames][known] ** 2)
    cross = data @ covariance.matrix(rays, wanted) @ goal.T
    matrix = data @ (covariance.matrix(rays, rays) + noise) @ data.T
    weights = linalg.lu_solve(linalg.lu_factor(matrix), cross)
    prior = np.diag(goal @ covariance.matrix(wanted, wanted) @ goal.T)
    mean = data @ values[known] @ weights
    sigma = np.sqrt(prior - np.sum(cross * weights, axis=0))
    return mean.reshape(-1, len(targets)), sigma.reshape(-1, len(targets))


def less(partners):
    """The matrix that takes from each entry of a vector that of its partner."""
    unit = sparse.eye_array(len(partners), format="csr")
    return unit - unit[partners]


def write_h5parm(
    path, solutions, axes="time,ant,dir,freq", *, key="sol000/tec000", title=b"tec", **how
):
    """With plain h5py, and none of the product's writer."""
    values = how.pop("values", solutions.tec_mtecu / 1e3)
    weights = how.pop("weights", np.isfinite(values).astype("f4"))
    text, frequencies = how.pop("text", "S"), how.pop("frequencies", [solutions.frequency_hz])
    have = ["time", "ant", "dir", "freq", "pol"]
    lists = {
        "time": solutions.times_mjd_s,
        "ant": np.array(solutions.stations.names, text),
        "dir": np.array(solutions.directions.names, text),
        "freq": frequencies,
        "pol": np.array(["XX"], "S"),
    }
    with h5py.File(path, "a") as file:
        group = file.create_group(key)
        group.attrs["TITLE"] = title
        for name, array in (("val", values), ("weight", weights)):
            array = array.reshape(array.shape + (1,) * (5 - array.ndim))
            order = [*axes.split(","), *(axis for axis in have if axis not in axes)]
            array = array.transpose([have.index(axis) for axis in order])
            array = array[(...,) + (0,) * (4 - axes.count(","))]
            group.create_dataset(name, data=array, **how).attrs["AXES"] = axes
        for axis in axes.split(","):
            group[axis] = lists[axis]
        for table, column, names, places in (
            ("antenna", "position", solutions.stations.names, solutions.stations.itrf_km * 1e3),
            ("source", "dir", solutions.directions.names, solutions.directions.radec_rad),
        ):
            kind = [("name", "S64"), (column, "f8", places.shape[1])]
            if table not in group.parent:
                group.parent[table] = np.array(list(zip(names, places, strict=True)), kind)
    return path


def edit(path, name, change):
    with h5py.File(path, "a") as file:
        values, attributes = change(file[name][()]), dict(file[name].attrs)
        del file[name]
        file.create_dataset(name, data=values).attrs.update(attributes)


def invoke(*arguments):
    return CliRunner().invoke(main, [*map(str, arguments), "--jobs", "1"], catch_exceptions=False)


def summary(*arguments):
    result = invoke(*arguments, "--json")
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout)


def table(path, name="tec000"):
    """In thousandths of the unit on file."""
    with h5py.File(path) as file:
        return file[f"sol000/{name}/val"][..., 0] * 1e3
