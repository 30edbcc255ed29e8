"""One pass over the solutions: what is in them, what is odd, and whether they can be used."""

import logging
import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ionocal.errors import InputError
from ionocal.formats.times import iso, split
from ionocal.gp.lowrank import MOST_PIVOTS
from ionocal.measurements.measured import REMOTE_LIMIT_KM, pool_sigma
from ionocal.measurements.screening import repeats, screen
from ionocal.physics.geometry import HORIZON_SINE
from ionocal.physics.scene import Scene
from ionocal.physics.sky import field_radius_rad
from ionocal.predicting.windows import cadence_s
from ionocal.solutions import Floats, Indices, Mask, SlotSource

log = logging.getLogger(__name__)
LEAST_FACETS, MOST_FACETS, LEAST_STATIONS = 3, 2000, 3
_SLOTS_PER_READ = 64
_LEAST_RADIUS_RAD = np.radians(1 / 60)


@dataclass(frozen=True)
class Survey:
    usable_slots: Mask
    flagged_share: float
    station_slots: Indices  # in how many slots each station is usable
    facet_slots: Indices
    dead_slots: Indices  # by station
    tied_slots: Indices
    reference_slots: Indices  # in how many slots the input is referenced to each station
    repeated_share: Floats  # by facet
    elevations_deg: tuple[float, float]  # the lowest and highest of the calibrators
    station_terms: tuple[str, ...]  # the fields of the solutions, other than TEC, to pass on
    notes: list[str]

    @property
    def best_reference(self) -> int:
        return int(np.argmax(self.station_slots))

    def usable_slot(self, slot: int | None) -> int:
        """The given slot, checked, or else the middle one."""
        usable = np.flatnonzero(self.usable_slots)
        if slot is not None and slot not in usable:
            raise InputError(
                f"--slot {slot}: is flagged or does not exist; choose a usable one from "
                f"{usable[0]} to {usable[-1]}"
            )
        return int(usable[len(usable) // 2] if slot is None else slot)


def listing(names: Iterable[str], most: int = 12) -> str:
    names = list(names)
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def usable_survey(source: SlotSource, where: str | Path = "the solutions") -> Survey:
    """Survey the solutions, log what is odd, and refuse them if they cannot be used."""
    check_layout(source, where)
    found = survey(source)
    if problem := unusable(found):
        raise InputError(f"{where}: {problem}")
    for note in found.notes:
        log.warning(note)
    return found


def check_layout(source: SlotSource, where: str | Path) -> None:
    stations, facets = len(source.stations), len(source.directions)
    if facets < LEAST_FACETS or stations < LEAST_STATIONS:
        raise InputError(
            f"{where}: has too few facets or stations ({facets} and {stations}); solve for at "
            f"least {LEAST_FACETS} directions and {LEAST_STATIONS} stations"
        )
    if facets > MOST_FACETS:
        raise InputError(
            f"{where}: has {facets} facets, past the limit of {MOST_FACETS}; drop some"
        )
    if field_radius_rad(source.directions.radec_rad) < _LEAST_RADIUS_RAD:
        raise InputError(
            f"{where}: all its directions are in one place; put the calibrators' own positions "
            "in the source table"
        )
    if np.ptp(source.stations.itrf_km, axis=0).max() < 1e-3:
        raise InputError(
            f"{where}: all its stations are in one place; supply them with --station-positions"
        )
    rows = stations * facets
    needed = 0.5e9 + 8 * min(rows, MOST_PIVOTS) * (6 * rows + 4 * min(rows, MOST_PIVOTS))
    if needed > (available := _memory_bytes()):
        raise InputError(
            f"{where}: {stations} stations and {facets} facets can need {needed / 1e9:.0f} GB of "
            f"memory, and {available / 1e9:.1f} GB is allowed here; reduce the stations or facets"
        )


def _memory_bytes() -> float:
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for file in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        if os.access(file, os.R_OK) and (text := Path(file).read_text().strip()).isdigit():
            limits.append(int(text))
    if (megabytes := os.environ.get("SLURM_MEM_PER_NODE", "")).isdigit() and int(megabytes):
        limits.append(int(megabytes) * 2**20)
    return min(limits)


def unusable(found: Survey) -> str | None:
    if found.elevations_deg[1] < np.degrees(np.arcsin(HORIZON_SINE)):
        return "the calibrators never rise above the horizon; check the times and coordinates"
    if not found.usable_slots.any():
        return "everything is flagged, or zero; check the solve that wrote it"
    facets, stations = np.count_nonzero(found.facet_slots), np.count_nonzero(found.station_slots)
    if facets < LEAST_FACETS or stations < LEAST_STATIONS:
        return (
            f"has too few unflagged facets or stations ({facets} and {stations}); at least "
            f"{LEAST_FACETS} and {LEAST_STATIONS} are needed, so check the solve that wrote it"
        )
    return None


def survey(source: SlotSource) -> Survey:
    scene = Scene.of(source.stations)
    times = source.times_mjd_s
    stations, facets = len(source.stations), len(source.directions)
    by_station = np.zeros((4, stations), np.intp)
    by_facet = np.zeros((2, facets), np.intp)
    usable = np.zeros(len(times), bool)
    flagged = 0
    for slots in np.array_split(np.arange(len(times)), -(-len(times) // _SLOTS_PER_READ)):
        part = source.read(slots)
        screened = screen(pool_sigma(part)[0], scene.stations_km)
        known = np.isfinite(screened.tec_mtecu)
        live = np.take_along_axis(known.any(axis=2), screened.owner, axis=1)
        tied = screened.owner != np.arange(stations)
        tied[np.nonzero(tied)[0], screened.owner[tied]] = True
        by_station += np.sum([live, screened.dead, tied, screened.zero], axis=1)
        repeated = repeats(screened.tec_mtecu[1:], screened.tec_mtecu[:-1])[:, 0]
        by_facet += [known.any(axis=1).sum(axis=0), repeated.sum(axis=0)]
        usable[slots] = known.any(axis=(1, 2))
        flagged += int(np.isnan(part.tec_mtecu).sum())
    probe = np.unique(np.linspace(0, len(times) - 1, 200).astype(int))
    elevations = np.degrees(np.arcsin(scene.sky(source.directions, times[probe])[..., 2]))
    found = Survey(
        usable,
        flagged / (len(times) * stations * facets),
        by_station[0],
        by_facet[0],
        by_station[1],
        by_station[2],
        by_station[3],
        by_facet[1] / np.maximum(by_facet[0], 1),
        (float(elevations.min()), float(elevations.max())),
        tuple(name for name in ("phase_rad", "clock_s") if getattr(part, name) is not None),
        [],
    )
    found.notes.extend(_notes(found, source, scene))
    return found


def _notes(found: Survey, source: SlotSource, scene: Scene) -> list[str]:
    stations, facets = np.array(source.stations.names), np.array(source.directions.names)
    times = source.times_mjd_s
    far = np.linalg.norm(scene.stations_km, axis=1) > REMOTE_LIMIT_KM
    dead = found.dead_slots > 0
    named = {
        "dead stations, unflagged but without a solution of their own, are flagged": stations[dead],
        "stations flagged throughout": stations[(found.station_slots == 0) & ~dead],
        "facets flagged throughout": facets[found.facet_slots == 0],
        "stations tied by the solver count as one measurement": stations[found.tied_slots > 0],
        "facets that repeat values over slots": facets[found.repeated_share > 0.05],
        "phased-up stations are taken as one station at their listed position": stations[
            np.char.startswith(stations, "ST0")
        ],
        "international stations are predicted, but do not shape the fitted layer": stations[far],
    }
    notes = [f"{text}: {listing(names, 64)}" for text, names in named.items() if len(names)]
    if np.count_nonzero(found.reference_slots) > 1:
        changing = listing(stations[found.reference_slots > 0])
        notes.append(f"the input's reference station changes, which does no harm: {changing}")
    if not found.usable_slots.all():
        empty = times[~found.usable_slots]
        notes.append(f"{len(empty)} slot(s) have nothing usable: {listing(map(iso, empty), 3)}")
    if (runs := len(split(times, np.inf))) > 1:
        notes.append(f"{runs - 1} gap(s) in time, at a usual cadence of {cadence_s(times):.4g} s")
    if found.elevations_deg[0] < 20:
        notes.append(
            f"calibrators go down to an elevation of {found.elevations_deg[0]:.0f} degrees"
        )
    return notes
