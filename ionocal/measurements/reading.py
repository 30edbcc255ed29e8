"""From an h5parm to solutions in mTECU, whatever the solver wrote."""

from __future__ import annotations

import logging
import re
from dataclasses import dataclass, replace
from pathlib import Path

import h5py
import numpy as np

from ionocal.errors import InputError
from ionocal.formats import h5parm, lists
from ionocal.formats.soltab import MTECU_PER_TECU, SolTab
from ionocal.formats.times import select_slots
from ionocal.formats.writer import check_names
from ionocal.measurements import phases, robust
from ionocal.physics.geometry import Site
from ionocal.physics.units import RAD_HZ_PER_MTECU
from ionocal.solutions import Directions, Floats, Indices, Solutions, Stations

log = logging.getLogger(__name__)
_VALUES_PER_READ = 2_000_000
_USUAL_FREQUENCY_HZ = 150e6
# Within 100 km, no ionosphere differs between directions by this many TECU at a typical station.
_IMPLAUSIBLE_TECU = 0.4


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
    frequency_hz: float
    phase_model: str = "tec"
    mtecu_per_unit: float = MTECU_PER_TECU
    companion: SolTab | None = None  # the phases of a solve for TEC and phase
    noise: tuple[SolTab, str] | None = None  # a table, and its dataset that holds sigmas

    @property
    def times_mjd_s(self) -> Floats:
        return self.table.times_mjd_s[self.slots]

    def read(self, slots: Indices) -> Solutions:
        reads = -(-len(slots) * self.table.values_per_slot // _VALUES_PER_READ)
        parts = [
            self._arrays(part) for part in np.array_split(self.slots[slots], reads) if len(part)
        ]
        arrays = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        return Solutions(
            self.times_mjd_s[slots],
            self.stations,
            self.directions,
            frequency_hz=self.frequency_hz,
            **arrays,
        )

    def _arrays(self, rows: Indices) -> dict[str, Floats]:
        values = self.table.read(rows)
        if self.table.kind == "phase":
            frequencies_hz = self.table.frequencies_hz
            slots = [phases.derive_tec(slot, frequencies_hz, self.phase_model) for slot in values]
            arrays = {
                "tec_mtecu": np.array([slot.tec_mtecu for slot in slots]),
                "sigma_mtecu": np.array([slot.sigma_mtecu for slot in slots]),
            }
            if other := {"tec+phase": "phase_rad", "tec+clock": "clock_s"}.get(self.phase_model):
                arrays[other] = np.array([slot.other for slot in slots])
        else:
            arrays = {"tec_mtecu": _merged(values) * self.mtecu_per_unit}
        if self.companion:
            arrays["tec_mtecu"], arrays["phase_rad"] = phases.absorb_phase(
                arrays["tec_mtecu"], self.companion.read(rows)[:, 0, 0], self.frequency_hz
            )
        if self.noise:
            sigma = _merged(self.noise[0].read(rows, self.noise[1]))
            arrays["sigma_mtecu"] = np.abs(sigma) * self.mtecu_per_unit
        return arrays


def _merged(values: Floats) -> Floats:
    """One value from the copies along frequency and polarisation."""
    return (
        values[:, 0, 0] if values.shape[1:3] == (1, 1) else robust.median(values, (1, 2))[:, 0, 0]
    )


def open_solutions(path: Path, options: ReadOptions) -> SolutionFile:
    if (
        options.unit not in (None, "tecu", "mtecu")
        or options.phase_model not in phases.PHASE_MODELS
    ):
        raise InputError(f"the unit is tecu or mtecu, the phase model one of {phases.PHASE_MODELS}")
    with h5parm.opened(path) as file:
        key = h5parm.find_soltab(path, file, options.soltab, ("tec", "phase"))
        table = SolTab.describe(path, file, key)
        _check_table(table, options.phase_model)
        solset = file[key].parent
        frequencies_hz = table.frequencies_hz[table.frequencies_hz > 1e6]
        source = SolutionFile(
            table,
            select_slots(path, table.times_mjd_s, options.time_range),
            _stations(table, solset, options.station_positions),
            h5parm.read_sources(path, solset, table.direction_names),
            float(frequencies_hz.mean()) if len(frequencies_hz) else _USUAL_FREQUENCY_HZ,
            options.phase_model,
            noise=_noise_table(table, file, options.noise_table),
        )
        if table.kind == "phase":
            log.info("deriving TEC from the phases in %s, as %s", key, options.phase_model)
            return source
        source = replace(source, mtecu_per_unit=_mtecu_per_unit(source, options.unit))
        return replace(source, companion=_companion(table, file))


def _check_table(table: SolTab, phase_model: str) -> None:
    where = f"{table.path}: {table.key}"
    if table.kind in ("amplitude", "clock", "error", "rotation", "rotationmeasure"):
        raise InputError(f"{where} holds {table.kind}, not TEC or phase; choose another --soltab")
    if "dir" not in table.axes:
        raise InputError(
            f"{where} has no dir axis, so it is a direction-independent solve; "
            "solve towards several calibrators, with DP3's ddecal for instance"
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


def _stations(table: SolTab, solset: h5py.Group, positions: str | Path | None) -> Stations:
    if positions is None:
        return h5parm.read_stations(table.path, solset, table.station_names)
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


def _companion(table: SolTab, file: h5py.File) -> SolTab | None:
    """A phase table on the very same axes comes from the same solve."""
    solset = table.key.split("/")[0]
    twin = f"{solset}/{table.key.split('/')[1].replace('tec', 'phase')}"
    keys = [
        key
        for key, group in h5parm.soltabs(file).items()
        if key.startswith(f"{solset}/") and h5parm.soltab_kind(group) == "phase"
    ]
    for key in [twin] if twin in keys else keys:
        try:
            phase = SolTab.describe(table.path, file, key)
        except InputError:
            continue
        if not phase.matches(table) or len(phase.frequencies_hz) > 1:
            log.info("%s is not on the axes of %s, and is left alone", key, table.key)
            continue
        probe = np.linspace(0, len(table.times_mjd_s) - 1, 8).astype(int)
        tec, angle = (each.read(probe)[:, 0, 0] for each in (table, phase))
        copy = tec * RAD_HZ_PER_MTECU * MTECU_PER_TECU
        if not np.any(np.abs(angle - copy) > 1e-6 * np.abs(copy)):
            log.info("%s merely repeats %s, and is left alone", key, table.key)
        elif not np.any(table.frequencies_hz > 1e6):
            log.warning("%s is ignored: without a frequency it cannot be combined with TEC", key)
        else:
            log.warning(
                "%s was solved together with %s, and is combined with it: apply both the tec000 "
                "and the phase000 of a prediction",
                key,
                table.key,
            )
            return phase
    return None


def _mtecu_per_unit(source: SolutionFile, unit: str | None) -> float:
    probe = np.unique(np.linspace(0, len(source.slots) - 1, 16).astype(int))
    itrf_km = source.stations.itrf_km
    near = np.linalg.norm(Site.of(itrf_km).positions_km(itrf_km), axis=1) < 100
    values = robust.centred(source.read(probe).tec_mtecu[:, near] / MTECU_PER_TECU)
    spread = np.abs(values - robust.median(values, axis=2))
    size = robust.median(np.where(spread > 0, spread, np.nan)).item()
    if size > _IMPLAUSIBLE_TECU and unit != "mtecu":
        log.warning(
            "the values differ by %.3g between directions, which looks like mTECU, not TECU; %s",
            size,
            "reading them as TECU, as asked" if unit else "reading them as mTECU (see --unit)",
        )
    return 1.0 if unit == "mtecu" or (unit is None and size > _IMPLAUSIBLE_TECU) else MTECU_PER_TECU
