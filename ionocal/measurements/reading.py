"""From a solver's file to solutions in mTECU, whatever the solver wrote."""

from __future__ import annotations

import logging
import re
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ionocal.errors import InputError, listing
from ionocal.formats import h5parm, hdf5, lists, npz
from ionocal.formats.killms import Gains
from ionocal.formats.soltab import MTECU_PER_TECU, SolTab
from ionocal.formats.times import select_slots
from ionocal.formats.writer import check_names
from ionocal.measurements import phases, robust
from ionocal.measurements.cache import DiskCache
from ionocal.measurements.companions import Companion, find_companions, with_companions
from ionocal.physics import sky
from ionocal.physics.scene import Scene
from ionocal.solutions import Band, Directions, Floats, Indices, Solutions, Stations
from ionocal.threads import concurrently
from ionocal.timeline import evenly

log = logging.getLogger(__name__)
_VALUES_PER_READ = 1_200_000
_READS_AT_ONCE = 8
MOST_FACETS = 2000
_USUAL_FREQUENCY_HZ = 150e6
# Within 100 km, no ionosphere differs between directions by this many TECU at a typical station.
_IMPLAUSIBLE_TECU = 0.4
# A facet is astray if it is this many times further out than the median one, and this far.
_ASTRAY_RATIO, _ASTRAY_RAD = 6.0, np.radians(10)


@dataclass(frozen=True)
class ReadOptions:
    soltab: str | None = None
    unit: str | None = None
    time_range: str | None = None
    station_positions: str | Path | None = None
    noise_table: str | None = None
    phase_model: str = "tec"


@dataclass(frozen=True)
class SolutionFile:
    """A `SlotSource` on disk."""

    table: SolTab
    slots: Indices
    stations: Stations
    directions: Directions
    facets: Indices  # where those directions are in the table
    phase_model: str = "tec"
    mtecu_per_unit: float = MTECU_PER_TECU
    companions: tuple[Companion, ...] = ()
    noise: tuple[SolTab, str] | None = None  # a table, and its dataset that holds sigmas
    cache: DiskCache = field(default_factory=DiskCache)  # phases become TEC only once

    @property
    def times_mjd_s(self) -> Floats:
        return self.table.times_mjd_s[self.slots]

    @property
    def frequency_hz(self) -> float:
        frequencies_hz = self.table.frequencies_hz[self.table.frequencies_hz > 1e6]
        return float(frequencies_hz.mean()) if len(frequencies_hz) else _USUAL_FREQUENCY_HZ

    @property
    def band(self) -> Band | None:
        """Of the instrument's spectrum."""
        if self.table.kind == "phase":
            return self.table.band
        return next((each.table.band for each in self.companions if each.is_spectrum), None)

    def phases_rad(self, slots: Indices) -> Floats:
        """(time, freq, pol, station, facet): the whole solution of a table of phases."""
        values = self.table.read(self.slots[slots])
        for each in self.companions:
            values = values + each.phases_rad(self.table, self.times_mjd_s[slots])
        return values if len(self.facets) == values.shape[-1] else values[..., self.facets]

    def read(self, slots: Indices) -> Solutions:
        size = max(1, _VALUES_PER_READ // self.table.values_per_slot)

        def derived(part: int) -> dict[str, Any]:
            own = np.arange(part * size, min((part + 1) * size, len(self.slots)))
            central = np.argsort(Scene.of(self.stations).distance_km, kind="stable")
            frequencies_hz = self.table.frequencies_hz
            return phases.derive(self.phases_rad(own), frequencies_hz, self.phase_model, central)

        def arrays(part: int) -> dict[str, Any]:
            own = slots[slots // size == part]
            if self.table.kind != "phase":
                return self._read_tec(own).arrays()
            return {name: all_[own % size] for name, all_ in self.cache.get(part, derived).items()}

        parts = concurrently(arrays, np.unique(slots // size).tolist(), _READS_AT_ONCE)
        order = np.argsort(np.argsort(slots // size, kind="stable"))
        found = {name: np.concatenate([part[name] for part in parts])[order] for name in parts[0]}
        if self.noise:
            sigma = _merged(self.noise[0].read(self.slots[slots], self.noise[1]))[..., self.facets]
            found["sigma_mtecu"] = np.abs(sigma) * self.mtecu_per_unit
        axes = self.times_mjd_s[slots], self.stations, self.directions
        return Solutions(*axes, frequency_hz=self.frequency_hz, band=self.band, **found)

    def _read_tec(self, slots: Indices) -> Solutions:
        tec_mtecu = _merged(self.table.read(self.slots[slots])) * self.mtecu_per_unit
        everywhere = Directions(self.table.direction_names, np.zeros((tec_mtecu.shape[2], 2)))
        found = Solutions(
            self.times_mjd_s[slots], self.stations, everywhere, tec_mtecu, self.frequency_hz
        )
        if self.companions:
            found = with_companions(found, self.table, self.companions)
        return found.towards(self.facets)


def _merged(values: Floats) -> Floats:
    """One value from the copies along frequency and polarisation."""
    single = values.shape[1:3] == (1, 1)
    return (values if single else robust.median(values, (1, 2)))[:, 0, 0].astype(float)


def open_solutions(path: Path, options: ReadOptions) -> SolutionFile:
    if (
        options.unit not in (None, "tecu", "mtecu")
        or options.phase_model not in phases.PHASE_MODELS
    ):
        raise InputError(
            f"the unit is tecu or mtecu, the phase model one of {[*phases.PHASE_MODELS]}"
        )
    source = _open_killms(path, options) if npz.is_archive(path) else _open_h5parm(path, options)
    if source.table.kind == "phase":
        log.info("deriving TEC from the phases in %s", source.table.key)
        return source
    return replace(
        source, mtecu_per_unit=_mtecu_per_unit(replace(source, companions=()), options.unit)
    )


def _open_h5parm(path: Path, options: ReadOptions) -> SolutionFile:
    with hdf5.opened(path) as file:
        key = h5parm.find_soltab(path, file, options.soltab, ("tec", "phase"))
        table, solset = SolTab.describe(path, file, key), file[key].parent
        _check_table(table, options.phase_model)
        if options.station_positions is None:
            stations = h5parm.read_stations(path, solset, table.station_names)
        else:
            stations = _listed_stations(table, options.station_positions)
        source = _source(
            table, stations, h5parm.read_sources(path, solset, table.direction_names), options
        )
        noise = _noise_table(table, file, options.noise_table)
        companions = find_companions(table, file, [noise[0].key] if noise else [])
        return replace(source, noise=noise, companions=tuple(companions))


def _open_killms(path: Path, options: ReadOptions) -> SolutionFile:
    if options.noise_table or options.soltab:
        raise InputError(
            f"{path}: a killMS file has no tables to name; leave --soltab and --noise TABLE out"
        )
    gains = Gains.open(path)
    table = gains.table("tec" if gains.smoothed_tec else "phase")
    _check_table(table, options.phase_model)
    if options.station_positions:
        stations = _listed_stations(table, options.station_positions)
    else:
        stations = lists.lofar_stations(path, table.station_names)
    return _source(table, stations, gains.directions, options)


def _source(
    table: SolTab, stations: Stations, directions: Directions, options: ReadOptions
) -> SolutionFile:
    vectors = sky.unit_vectors(directions.radec_rad)
    middle = directions.radec_rad[np.argmax(np.median(vectors @ vectors.T, axis=1))]
    distance_rad = sky.separations_rad(middle, directions.radec_rad)
    astray = distance_rad > max(_ASTRAY_RATIO * np.median(distance_rad), _ASTRAY_RAD)
    if astray.any():
        log.warning(
            "facets far from all the others are left out; check their rows of the source table: %s",
            listing(np.array(directions.names)[astray]),
        )
    slots, facets = (
        select_slots(table.path, table.times_mjd_s, options.time_range),
        np.flatnonzero(~astray),
    )
    return SolutionFile(
        table, slots, stations, directions.take(facets), facets, options.phase_model
    )


def _check_table(table: SolTab, phase_model: str) -> None:
    where = f"{table.path}: {table.key}"
    if table.kind in ("amplitude", "clock", "delay", "error", "rotation", "rotationmeasure"):
        raise InputError(f"{where} holds {table.kind}, not TEC or phase; choose another --soltab")
    if "dir" not in table.axes:
        raise InputError(
            f"{where} has no dir axis, so it is a direction-independent solve; "
            "solve towards several calibrators, with DP3's ddecal for instance"
        )
    if len(table.direction_names) > MOST_FACETS:
        raise InputError(
            f"{where}: has {len(table.direction_names)} facets, past the limit of "
            f"{MOST_FACETS}; drop some"
        )
    check_names(table.path, "station", table.station_names)
    check_names(table.path, "direction", table.direction_names)
    if table.kind != "phase":
        return
    band_hz = np.unique(table.frequencies_hz)
    needed = 2 if phase_model == "tec" else 4
    if not np.all(band_hz > 1e6):
        raise InputError(f"{where}: its frequencies are not in Hz; convert them")
    if len(band_hz) < needed or phases.wrap_contrast_rad(band_hz) < phases.LEAST_WRAP_CONTRAST_RAD:
        raise InputError(
            f"{where} holds phases in {len(band_hz)} channel(s) over "
            f"{np.ptp(band_hz) / 1e6 if len(band_hz) else 0:.2f} MHz: the band is too narrow to "
            f"tell one wrap of TEC from the next; solve in at least {needed} channels across 5% of "
            "the frequency or more"
        )


def _listed_stations(table: SolTab, positions: str | Path) -> Stations:
    listed = lists.read_stations(positions)
    if missing := [name for name in table.station_names if name not in listed.names]:
        raise InputError(f"{positions}: has no position for station {missing[0]!r}; add it")
    return listed.take(np.array([listed.names.index(name) for name in table.station_names]))


def _noise_table(table: SolTab, file: h5py.File, name: str | None) -> tuple[SolTab, str] | None:
    if name is None:
        return None
    if name == "weight":
        if "weight" not in file[table.key]:
            raise InputError(f"{table.path}: {table.key} has no weights; leave --noise out")
        return table, "weight"
    sibling = f"{table.key.split('/')[0]}/{name}"
    key = h5parm.find_soltab(table.path, file, sibling if sibling in file else name, ())
    noise = SolTab.describe(table.path, file, key)
    if noise.kind == "error" and re.search("DP3|DPPP", noise.history):
        raise InputError(
            f"{table.path}: {key} is DP3's phase residual in radians, not a TEC uncertainty; "
            "leave --noise out, and the noise is learned"
        )
    if not noise.matches(table):
        raise InputError(f"{table.path}: {key} has other axes than {table.key}; make them equal")
    return noise, "val"


def _mtecu_per_unit(source: SolutionFile, unit: str | None) -> float:
    probe, near = evenly(len(source.slots), 16), Scene.of(source.stations).distance_km < 100
    values = robust.centred(source.read(probe).tec_mtecu[:, near] / MTECU_PER_TECU)
    # One direction has no spread, but its values change from slot to slot.
    spread = np.abs(values - robust.median(values, axis=2 if values.shape[2] > 1 else 0))
    size = robust.median(np.where(spread > 0, spread, np.nan)).item()
    if size > _IMPLAUSIBLE_TECU and unit != "mtecu":
        log.warning(
            "the values vary by %.3g, which looks like mTECU, not TECU; %s",
            size,
            "reading them as TECU, as asked" if unit else "reading them as mTECU (see --unit)",
        )
    return 1.0 if unit == "mtecu" or (unit is None and size > _IMPLAUSIBLE_TECU) else MTECU_PER_TECU
