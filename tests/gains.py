"""Gains in memory and on file, read and written with plain h5py and none of the product's code."""

from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import h5py
import numpy as np

import ionocal
from ionocal.jobs.execution import Runner
from ionocal.jobs.simulate import Setup, simulate_to_files
from ionocal.model import PRESETS
from ionocal.physics import sky
from ionocal.simulation.solver_effects import Effects
from ionocal.solutions import Directions, Stations
from tests.helpers import SMALL_ARRAY, model_of, rms

BAND_HZ = np.linspace(120e6, 168e6, 12)
ORDER = ("time", "freq", "ant", "dir", "pol")
POLARISATIONS = {1: ["I"], 2: ["XX", "YY"], 4: ["XX", "XY", "YX", "YY"]}
# The station term lets the model take whatever a station has in all directions.
MODEL = model_of(replace(PRESETS["dawn"], station_mtecu=300.0))


@dataclass(frozen=True)
class Gains:
    values: np.ndarray  # (time, freq, station, direction, pol), with NaN for flags
    times: np.ndarray
    frequencies: np.ndarray
    stations: Stations
    directions: Directions

    def take(self, axis, index):
        name = ("times", "frequencies", "stations", "directions")[axis]
        index = np.arange(self.values.shape[axis])[index]
        labels = getattr(self, name).take(index)
        return replace(self, values=self.values.take(index, axis), **{name: labels})

    def changed(self, index, value):
        values = self.values.copy()
        values[index] = value
        return replace(self, values=values)

    def times_by(self, factor):
        return replace(self, values=self.values * factor)

    def towards(self, directions):
        """As an imager looks them up."""
        return self.values[:, :, :, sky.closest(directions.radec_rad, self.directions.radec_rad)[0]]

    @property
    def matrices(self):
        if self.values.shape[4] == 4:
            return self.values.reshape(*self.values.shape[:4], 2, 2)
        return self.values[..., None] * np.eye(2)

    def with_matrices(self, matrices):
        return replace(self, values=matrices.reshape(*matrices.shape[:4], 4))


def read_table(path, name):
    """(time, freq, station, direction, pol) values, with NaN for flags."""
    with h5py.File(path) as file:
        group = file["sol000"][name]
        axes = group["val"].attrs["AXES"].decode().split(",")
        values = np.where(group["weight"][()] > 0, group["val"][()], np.nan)
    axes += [axis for axis in ORDER if axis not in axes]
    return values.reshape(values.shape + (1,) * (5 - values.ndim)).transpose(
        *map(axes.index, ORDER)
    )


def read_gains(path):
    with h5py.File(path) as file:
        solset, table = file["sol000"], file["sol000/phase000"]
        amplitudes = read_table(path, "amplitude000") if "amplitude000" in solset else 1
        places = {row["name"]: row[1] for name in ("antenna", "source") for row in solset[name]}
        names = [tuple(table[axis].asstr()) for axis in ("ant", "dir")]
        rows = [np.array([places[name] for name in table[axis]]) for axis in ("ant", "dir")]
        stations, directions = Stations(names[0], rows[0] / 1e3), Directions(names[1], rows[1])
        values = amplitudes * np.exp(1j * read_table(path, "phase000"))
        return Gains(values, table["time"][()], table["freq"][()], stations, directions)


def write_table(path, name, gains, values, order=ORDER):
    labels = {
        "time": gains.times,
        "freq": gains.frequencies,
        "ant": np.array(gains.stations.names, "S16"),
        "dir": np.array(gains.directions.names, "S64"),
        "pol": np.array(POLARISATIONS[values.shape[4]], "S3"),
    }
    values = values.transpose(*map(ORDER.index, order), *[4] * ("pol" not in order))
    values = values.reshape(values.shape[: len(order)])
    with h5py.File(path, "a") as file:
        group = file.create_group(f"sol000/{name}")
        group.attrs["TITLE"] = np.bytes_(name.rstrip("0123456789"))
        group.update({axis: labels[axis] for axis in order})
        for part, array in (("val", values), ("weight", np.isfinite(values).astype("f4"))):
            group.create_dataset(part, data=array).attrs["AXES"] = np.bytes_(",".join(order))
        for table, column, names, places in (
            ("antenna", "position", gains.stations.names, gains.stations.itrf_km * 1e3),
            ("source", "dir", gains.directions.names, gains.directions.radec_rad),
        ):
            if table not in group.parent:
                kind = [("name", "S64"), (column, "f8", places.shape[1])]
                group.parent[table] = np.array(list(zip(names, places, strict=True)), kind)


def write_gains(path, gains, order=ORDER, amplitudes=True):
    Path(path).unlink(missing_ok=True)
    write_table(path, "phase000", gains, np.angle(gains.values), order)
    if amplitudes:
        write_table(path, "amplitude000", gains, np.abs(gains.values), order)
    return path


def write_killms(path, gains, **more):
    records = np.zeros(
        len(gains.times), [("t0", "f8"), ("t1", "f8"), ("G", "c8", gains.matrices.shape[1:])]
    )
    step = np.diff(gains.times).min()
    records["t0"], records["t1"] = gains.times - step / 2, gains.times + step / 2
    records["t0"][0] -= 1000
    records["t1"][-1] += 1000
    records["G"] = np.nan_to_num(gains.matrices)
    centre = sky.field_centre(places := gains.directions.radec_rad) + 0.003
    np.savez(
        path,
        Sols=records,
        ClusterCat=np.rec.fromarrays([*places.T, *sky.to_lm(places, centre).T], names="ra,dec,l,m"),
        StationNames=gains.stations.names,
        FreqDomains=gains.frequencies[:, None] + [-1e6, 1e6],
        SourceCatSub=None,
        **more,
    )
    return path


def setup_of(ionosphere="dawn", calibrators=16, slots=8, interval_s=30, noise_mtecu=1.0, **effects):
    return Setup(
        model_of(ionosphere, noise_mtecu),
        SMALL_ARRAY,
        calibrators,
        held_out=12,
        slots=slots,
        interval_s=interval_s,
        effects=Effects(**effects),
        frequencies_hz=BAND_HZ,
    )


@cache
def simulated_gains(**how):
    """A solver's gains, and the true ones towards held-out directions, but for the beam."""
    setup = setup_of(**how)
    with TemporaryDirectory() as folder:
        simulate_to_files(setup, path := Path(folder, "sim.h5"), {}, Runner())
        gains, true = read_gains(path), ionocal.read_solutions(path.with_suffix(".truth.h5"))
    phases = -8.44797245e6 * true.tec_mtecu[:, None, ..., None] / BAND_HZ[:, None, None, None]
    phases = phases + setup.solver().instrument_rad(BAND_HZ).swapaxes(1, 2)[:, :, None]
    return gains, replace(gains, values=np.exp(1j * phases), directions=true.directions)


def write_directions(path, directions):
    rows = zip(directions.names, *np.degrees(directions.radec_rad).T, strict=True)
    Path(path).write_text("name,ra,dec\n" + "".join(f"{n},{a:.10f},{b:.10f}\n" for n, a, b in rows))
    return path


def refined(gains, targets, model=MODEL, **options):
    """The output towards the calibrators and then the targets, and the summary."""
    write_directions("all.csv", gains.directions + targets)
    summary = ionocal.refine(
        write_gains("given.h5", gains),
        "out.h5",
        directions="all.csv",
        model=model,
        overwrite=True,
        **options,
    )
    return read_gains("out.h5"), summary


def phase_errors(gains, truth):
    """Of XX at the truth's directions, less what all stations share."""
    ratio = np.exp(1j * np.angle(gains.towards(truth.directions)[..., 0] / truth.values[..., 0]))
    return np.angle(ratio * np.nansum(ratio, axis=2, keepdims=True).conj())


def phase_error(gains, truth):
    return rms(phase_errors(gains, truth))


def visibilities(matrices):
    """Of an unpolarised source on the baselines to the first station, which no gauge changes."""
    return matrices @ matrices[:, :, :1].conj().swapaxes(-1, -2)
