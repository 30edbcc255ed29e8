"""One file of solutions: its main table, the tables that go with it, and its coordinates."""

from __future__ import annotations

import logging
import re
from dataclasses import dataclass, replace
from pathlib import Path

import h5py
import numpy as np

from ionocal.errors import InputError
from ionocal.formats import h5parm, hdf5, killms, lists, npz
from ionocal.formats.soltab import MTECU_PER_TECU, SolTab
from ionocal.formats.writer import check_names
from ionocal.measurements import robust
from ionocal.measurements.companions import Companion, find_companions, with_companions
from ionocal.measurements.instrument_split import PHASE_MODELS
from ionocal.physics.scene import Scene
from ionocal.physics.units import RAD_HZ_PER_MTECU
from ionocal.solutions import LOWEST_FREQUENCY_HZ, Directions, Floats, Indices, Solutions, Stations
from ionocal.timeline import evenly, nearest

log = logging.getLogger(__name__)

MOST_FACETS = 2000
_USUAL_FREQUENCY_HZ = 150e6
# Within 100 km, no ionosphere differs between directions by this many TECU at a typical station.
_IMPLAUSIBLE_TECU = 0.4
# Blocks of TEC and phase are sampled in this many channels each, which keeps their slopes.
_CHANNELS_PER_BLOCK = 4


@dataclass(frozen=True)
class ReadOptions:
    soltab: str | None = None
    unit: str | None = None
    time_range: str | None = None
    station_positions: str | Path | None = None
    noise_table: str | None = None
    phase_model: str = "tec"

    def __post_init__(self) -> None:
        if self.unit not in (None, "tecu", "mtecu") or self.phase_model not in PHASE_MODELS:
            raise InputError(f"the unit is tecu or mtecu, the phase model one of {[*PHASE_MODELS]}")


@dataclass(frozen=True)
class Piece:
    """Its methods take rows of the main table, and keep that table's stations and directions."""

    table: SolTab
    stations: Stations
    directions: Directions
    mtecu_per_unit: float = MTECU_PER_TECU  # negative where the file has killMS's sign
    companions: tuple[Companion, ...] = ()
    redundant: tuple[str, ...] = ()  # the keys of tables that add nothing
    noise: tuple[SolTab, str] | None = None  # a table, and its dataset that holds sigmas

    @property
    def path(self) -> Path:
        return self.table.path

    @property
    def frequency_hz(self) -> float:
        frequencies_hz = self.table.frequencies_hz
        frequencies_hz = frequencies_hz[frequencies_hz > LOWEST_FREQUENCY_HZ]
        return float(frequencies_hz.mean()) if len(frequencies_hz) else _USUAL_FREQUENCY_HZ

    @property
    def channels_hz(self) -> Floats | None:
        """The channels in which the solution is read as phases; None if it is read as TEC.

        TEC is read as phases when it trades against phases that differ by facet and by channel.
        """
        if self.table.kind == "phase":
            return self.table.frequencies_hz
        if not any(each.is_spectrum and each.differs_by_facet for each in self.companions):
            return None
        tables = [self.table, *(each.table for each in self.companions)]
        finest_hz = max((each.frequencies_hz for each in tables), key=len)
        if len(finest_hz) < 2:
            return None
        if len(finest_hz) > len(self.table.frequencies_hz):
            return finest_hz
        offsets = (np.arange(_CHANNELS_PER_BLOCK) + 0.5) / _CHANNELS_PER_BLOCK - 0.5
        return (finest_hz[:, None] + np.outer(np.gradient(finest_hz), offsets)).ravel()

    @property
    def polarisations(self) -> tuple[str, ...]:
        """The polarisations that `phases_rad` returns; empty if no table tells XX from YY."""
        if self.table.kind == "phase":
            return self.table.polarisations
        spectra = (each.table.band for each in self.companions if each.is_spectrum)
        return max((band.polarisations for band in spectra), key=len, default=())

    def phases_rad(self, rows: Indices, frequencies_hz: Floats) -> Floats:
        """Return the sum of all its tables as (time, freq, pol, station, direction) phases.

        Each table gives its nearest slot and channel, as it does in DP3.
        """
        table = self.table
        if table.kind == "phase":
            phases_rad = table.read_all_polarisations(rows)
        else:
            tec_mtecu = robust.median(table.read(rows), axis=2).astype(float) * self.mtecu_per_unit
            tec_mtecu = in_channels(tec_mtecu, table.frequencies_hz, frequencies_hz)
            phases_rad = tec_mtecu * (RAD_HZ_PER_MTECU / frequencies_hz)[:, None, None, None]
        for each in self.companions:
            values = each.read(table, table.times_mjd_s[rows])
            values = in_channels(values, each.table.frequencies_hz, frequencies_hz)
            if each.table.kind != "phase":
                values = values[:, :, :1] * (2 * np.pi * frequencies_hz[:, None, None, None])
            phases_rad = phases_rad + values
        return phases_rad

    def read_tec(self, rows: Indices) -> Solutions:
        """Return the solutions of a table of TEC, with its companions' terms."""
        tec_mtecu = _merged(self.table.read(rows)) * self.mtecu_per_unit
        times_mjd_s = self.table.times_mjd_s[rows]
        found = Solutions(times_mjd_s, self.stations, self.directions, tec_mtecu, self.frequency_hz)
        return with_companions(found, self.table, self.companions) if self.companions else found

    def read_sigma_mtecu(self, rows: Indices) -> Floats:
        """Return the (time, station, direction) sigmas that the user's noise table gives."""
        assert self.noise
        table, dataset = self.noise
        return np.abs(_merged(table.read(rows, dataset)) * self.mtecu_per_unit)


def in_channels(values: Floats, known_hz: Floats, wanted_hz: Floats) -> Floats:
    """Return the nearest channels of (time, freq, ...) values. A single one broadcasts."""
    if len(known_hz) < 2 or np.array_equal(known_hz, wanted_hz):
        return values if len(known_hz) > 1 else values[:, :1]
    return values[:, nearest(known_hz, wanted_hz)]


def _merged(values: Floats) -> Floats:
    """Return one value from the copies along frequency and polarisation."""
    single = values.shape[1:3] == (1, 1)
    return (values if single else robust.median(values, (1, 2)))[:, 0, 0].astype(float)


def open_piece(path: Path, options: ReadOptions) -> Piece:
    """Open an h5parm or a killMS file, and find out its unit and its sign."""
    piece = _open_killms(path, options) if npz.is_archive(path) else _open_h5parm(path, options)
    if piece.table.kind == "phase":
        return piece
    size = _mtecu_per_unit(replace(piece, companions=()), options.unit)
    return replace(piece, mtecu_per_unit=float(np.copysign(size, piece.mtecu_per_unit)))


def _open_h5parm(path: Path, options: ReadOptions) -> Piece:
    with hdf5.opened(path) as file:
        key = h5parm.find_soltab(path, file, options.soltab, ("tec", "phase"))
        table = SolTab.describe(path, file, key)
        solset = file[key].parent
        _check_table(table)
        if options.station_positions is None:
            stations = h5parm.read_stations(path, solset, table.station_names)
        else:
            stations = _listed_stations(table, options.station_positions)
        noise = _noise_table(table, file, options.noise_table)
        companions, redundant = find_companions(table, file, [noise[0].key] if noise else [])
        piece = Piece(
            table,
            stations,
            h5parm.read_sources(path, solset, table.direction_names),
            companions=companions,
            redundant=redundant,
            noise=noise,
        )
        if not killms.is_converted_tec(table, solset):
            return piece
    log.warning(
        "%s was converted from killMS, whose TEC has the opposite sign; that is undone", key
    )
    return replace(piece, mtecu_per_unit=-MTECU_PER_TECU)


def _open_killms(path: Path, options: ReadOptions) -> Piece:
    if options.noise_table or options.soltab:
        raise InputError(
            f"{path}: a killMS file has no tables to name; leave --soltab and --noise TABLE out"
        )
    file = killms.KillMSFile.open(path)
    table = file.table("tec" if file.smoothed_tec else "phase")
    _check_table(table)
    if options.station_positions:
        stations = _listed_stations(table, options.station_positions)
    else:
        stations = lists.lofar_stations(path, table.station_names)
    return Piece(table, stations, file.directions)


def _check_table(table: SolTab) -> None:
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
    if table.kind == "phase" and not np.all(table.frequencies_hz > LOWEST_FREQUENCY_HZ):
        raise InputError(f"{where}: its frequencies are not in Hz; convert them")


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


def _mtecu_per_unit(piece: Piece, unit: str | None) -> float:
    """Return the size of the table's unit: TECU, unless the values are plainly in mTECU."""
    probe = piece.read_tec(evenly(len(piece.table.times_mjd_s), 16))
    near = Scene.of(piece.stations).distance_km < 100
    values = robust.centred(probe.tec_mtecu[:, near] / MTECU_PER_TECU)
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
