"""One pass over the solutions: what is in them, what is odd, and whether they can be used."""

import logging
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from ionocal.errors import InputError, listing
from ionocal.measurements import robust
from ionocal.measurements.averaging import best_slots_per_bin
from ionocal.measurements.footprint import Smear
from ionocal.measurements.measured import Measurements, hides_common_tec, persistent_instrument_rad
from ionocal.measurements.screening import Screening, is_zero, junk_facets, reset_facets
from ionocal.model import Patches
from ionocal.physics.geometry import HORIZON_SINE
from ionocal.physics.scene import CORE_KM, REMOTE_LIMIT_KM, Scene
from ionocal.physics.sky import field_radius_rad
from ionocal.solutions import INSTRUMENT, Floats, Indices, Mask, SlotSource, Solutions
from ionocal.threads import concurrently
from ionocal.timeline import Bins, cadence_s, evenly, iso, slots_per_stride, split

log = logging.getLogger(__name__)

LEAST_STATIONS = 3
_SLOTS_PER_READ = 64
_SCREENING_RUNS = 8
_RUN_SLOTS = 4
# The bins and the smear are found from so many runs of slots, of at most this length.
_PACE_RUNS = 4
_PACE_SLOTS = 192
_NOISY_RAD = 0.8  # with this scatter of the phases, noise adds a tenth to the amplitudes
_QUIET_RAD = 0.3
_NOTABLE_INSTRUMENT_RAD = 0.05
_LEAST_RADIUS_RAD = np.radians(1 / 60)


@dataclass(frozen=True)
class Survey:
    """Counts are of the slots that were read."""

    screening: Screening
    bins: Bins
    usable_slots: Mask
    live: Mask  # (slot, station): where a station has a solution of its own, or of its tie
    flagged_share: float
    station_slots: Indices  # in how many slots each station is usable
    facet_slots: Indices
    dead_slots: Indices  # by station
    reference_slots: Indices  # in how many slots the input is referenced to each station
    reset_slots: Indices  # by facet
    junk_slots: Indices  # by facet
    repeated_share: Floats  # by facet
    elevations_deg: tuple[float, float]  # the lowest and highest of the calibrators
    instrument: tuple[str, ...]  # the fields of the solutions, other than TEC, to pass on
    instrument_rad: float  # the size of the stations' other phases, where they are largest
    misfit_rad: float  # the typical phase that TEC and the instrument leave; 0 without phases
    noisy_facets: Mask  # their amplitudes are mostly those of noise
    misfit_persists: bool  # whether that is the same from one solve to the next
    notes: list[str]
    patches_deg: Patches = field(default_factory=dict)  # where the solve's sky model gives them

    @property
    def tied(self) -> Mask:
        owner = self.screening.owner
        return (np.bincount(owner, minlength=len(owner))[owner] > 1) & ~self.screening.freed

    def measure(self, source: SlotSource, slots: Indices) -> Measurements:
        return Measurements.of(source.read(slots), Scene.of(source.stations), self.screening)

    def measure_bins(self, source: SlotSource, bins: Indices) -> Measurements:
        slots = self.bins.slots(bins)
        return self.measure(source, slots).binned(self.bins.among(slots))

    @property
    def usable_bins(self) -> Indices:
        return np.unique(self.bins.of_slot[self.usable_slots])

    @property
    def best_reference(self) -> int:
        return int(np.argmax(self.station_slots))

    def usable_slot(self, slot: int | None) -> int:
        """Return the given slot, checked, or else the middle one."""
        usable = np.flatnonzero(self.usable_slots)
        if slot is not None and slot not in usable:
            raise InputError(
                f"--slot {slot}: is flagged or does not exist; choose a usable one from "
                f"{usable[0]} to {usable[-1]}"
            )
        return int(usable[len(usable) // 2] if slot is None else slot)


def check_layout(source: SlotSource, where: str | Path) -> None:
    if len(source.stations) < LEAST_STATIONS:
        raise InputError(
            f"{where}: has too few stations ({len(source.stations)}); solve for at least "
            f"{LEAST_STATIONS}"
        )
    if (
        len(source.directions) > 1
        and field_radius_rad(source.directions.radec_rad) < _LEAST_RADIUS_RAD
    ):
        raise InputError(
            f"{where}: all its directions are in one place; put the calibrators' own positions "
            "in the source table"
        )
    if np.ptp(source.stations.itrf_km, axis=0).max() < 1e-3:
        raise InputError(
            f"{where}: all its stations are in one place; supply them with --station-positions"
        )


def unusable(found: Survey) -> str | None:
    if found.elevations_deg[1] < np.degrees(np.arcsin(HORIZON_SINE)):
        return "the calibrators never rise above the horizon; check the times and coordinates"
    if not found.usable_slots.any():
        return "everything is flagged, or zero; check the solve that wrote it"
    if (stations := np.count_nonzero(found.station_slots)) < LEAST_STATIONS:
        return (
            f"has too few unflagged stations ({stations}); at least {LEAST_STATIONS} are needed, "
            "so check the solve that wrote it"
        )
    return None


def survey(source: SlotSource, whole: bool = True) -> Survey:
    """Find what is usable in the solutions: in all slots if `whole`, and else in a few runs."""
    scene = Scene.of(source.stations)
    times = source.times_mjd_s
    runs = np.split(np.arange(len(times)), np.arange(_RUN_SLOTS, len(times), _RUN_SLOTS))
    sample = np.concatenate([runs[index] for index in evenly(len(runs), _SCREENING_RUNS)])
    sampled = source.read(sample)
    screening = Screening.of(sampled.tec_mtecu, scene.stations_km)
    screening = replace(screening, hides_common_tec=hides_common_tec(sampled))
    slots = np.arange(len(times)) if whole else sample
    by_station = np.zeros((3, len(source.stations)), np.intp)
    by_facet = np.zeros((4, len(source.directions)), np.intp)
    usable = np.ones(len(times), bool)
    instrument = set()
    flagged, largest_rad = 0, 0.0
    alive = np.ones((len(times), len(source.stations)), bool)
    for part in np.array_split(slots, -(-len(slots) // _SLOTS_PER_READ)):
        solutions = source.read(part)
        measured = Measurements.of(solutions, scene, screening)
        known = np.isfinite(measured.tec_mtecu)
        reset = reset_facets(solutions.tec_mtecu)
        values = np.where(reset, np.nan, solutions.tec_mtecu)
        dead = screening.dead(values)
        live = known.any(axis=2)[:, screening.owner] & np.isfinite(values).any(axis=2)
        by_station += np.sum([live & ~dead, dead, is_zero(values) & ~dead], axis=1)
        reset = reset[:, 0] & (np.isfinite(solutions.tec_mtecu).sum(axis=1) > 1)
        repeated = (np.diff(measured.footprint.pooled_solve, axis=0, prepend=0) == 0).any(axis=1)
        junk = np.broadcast_to(junk_facets(solutions), repeated.shape)
        by_facet += np.sum([known.any(axis=1), reset, repeated, junk], axis=1)
        alive[part] = live & ~dead
        usable[part] = known.any(axis=(1, 2))
        flagged += int(np.isnan(solutions.tec_mtecu).sum())
        largest_rad = max(largest_rad, persistent_instrument_rad(solutions))
        terms = solutions.arrays(INSTRUMENT)
        instrument |= {name for name in terms if name != "spectrum_rad" or measured.has_instrument}
    misfit_rad = 0.0 if sampled.misfit_rad is None else robust.median(sampled.misfit_rad).item()
    station_slots, dead_slots, reference_slots = by_station
    facet_slots, reset_slots, repeated_slots, junk_slots = by_facet
    found = Survey(
        screening=screening,
        bins=Bins.of(times),
        usable_slots=usable,
        live=alive,
        flagged_share=flagged / (len(slots) * len(source.stations) * len(source.directions)),
        station_slots=station_slots,
        facet_slots=facet_slots,
        dead_slots=dead_slots,
        reference_slots=reference_slots,
        reset_slots=reset_slots,
        junk_slots=junk_slots,
        repeated_share=repeated_slots / np.maximum(facet_slots, 1),
        elevations_deg=_elevation_range_deg(source, scene),
        instrument=tuple(name for name in INSTRUMENT if name in instrument),
        instrument_rad=largest_rad,
        misfit_rad=misfit_rad,
        noisy_facets=_noisy_facets(sampled) | (junk_slots > len(slots) / 2),
        misfit_persists=_misfit_persists(sampled),
        notes=[],
    )
    found = _with_pace(found, source) if whole else found
    found.notes.extend(_notes(found, source, scene))
    return found


def _elevation_range_deg(source: SlotSource, scene: Scene) -> tuple[float, float]:
    """Return the lowest and the highest elevation of any calibrator."""
    times_mjd_s = source.times_mjd_s
    slots = np.unique(np.linspace(0, len(times_mjd_s) - 1, 50).astype(int))
    elevations_deg = np.degrees(np.arcsin(scene.sky(source.directions, times_mjd_s[slots])[..., 2]))
    return float(elevations_deg.min()), float(elevations_deg.max())


def _with_pace(found: Survey, source: SlotSource) -> Survey:
    """Return the survey with the best length of bins, and the smear of long solution intervals."""
    times_mjd_s, scene = source.times_mjd_s, Scene.of(source.stations)
    runs = [run for run in split(times_mjd_s, np.inf, _PACE_SLOTS) if found.usable_slots[run].any()]
    runs = [runs[index] for index in evenly(len(runs), _PACE_RUNS)]
    if not runs:
        return found
    parts = concurrently(lambda run: found.measure(source, run), runs)
    near = scene.distance_km < REMOTE_LIMIT_KM
    series = ((x.times_mjd_s, x.tec_mtecu[:, near], x.wrap_mtecu[:, near]) for x in parts)
    bins = Bins.of(times_mjd_s, best_slots_per_bin(series, scene.stations_km[near]))
    # Noisy gains need long spans to be smoothed over, whatever those cost in memory.
    if (band := source.band) and found.misfit_rad < _QUIET_RAD:
        cells = len(source.stations) * len(source.directions) * max(len(band.polarisations), 1)
        bins = bins.with_small_spans(cells * max(len(band.frequencies_hz), 1))
    binned = [
        replace(part.binned(run_bins), carried_mtecu=part.carried_mtecu[run_bins.typical_slots])
        for part, run_bins in zip(parts, map(bins.among, runs), strict=True)
    ]
    # A flagged bin keeps the runs apart.
    whole = Measurements.in_turn(
        [x for each in binned for x in (each, each.take(np.arange(1)).without(np.array(True)))]
    )
    smear, screening = (
        Smear.of(whole.tec_mtecu, whole.carried_mtecu, whole.footprint),
        found.screening,
    )
    # Over a minute, the ionosphere above a core is replaced, so only its mean is a measurement.
    coarse = whole.take(np.arange(0, len(whole.times_mjd_s), slots_per_stride(bins.cadence_s)))
    held = coarse.footprint.held(np.isfinite(coarse.tec_mtecu))
    core = held & (scene.distance_km < CORE_KM)
    if core.sum() >= LEAST_STATIONS and np.any(whole.usable.any(axis=1) & ~held):
        screening = screening.with_partial_tie(core, scene.stations_km)
        fastest_mtecu = smear.by_value_mtecu[whole.usable.any(axis=1)].min(axis=0)
        smear.by_value_mtecu[core] = fastest_mtecu
    return replace(found, screening=replace(screening, smear=smear), bins=bins)


def _noisy_facets(sampled: Solutions) -> Mask:
    if sampled.misfit_rad is None:
        return np.zeros(len(sampled.directions), bool)
    misfit_rad = robust.median(sampled.misfit_rad, axis=(0, 1)).ravel()
    return misfit_rad > max(_NOISY_RAD, 1.25 * np.sort(misfit_rad)[len(misfit_rad) // 4])


def _misfit_persists(sampled: Solutions) -> bool:
    if sampled.bend_rad is None or sampled.alike is None:
        return False
    steps_rad = np.where(sampled.alike[1:], np.nan, np.diff(sampled.bend_rad, axis=0))
    # Noise would make a step 1.4 times the size of a value.
    return bool(robust.scatter(steps_rad).item() < robust.scatter(sampled.bend_rad).item())


def _notes(found: Survey, source: SlotSource, scene: Scene) -> list[str]:
    stations = np.array(source.stations.names)
    facets = np.array(source.directions.names)
    times = source.times_mjd_s
    far = scene.distance_km > REMOTE_LIMIT_KM
    dead = found.dead_slots > 0
    named = {
        "dead stations, unflagged but without a solution of their own, are flagged": stations[dead],
        "stations flagged throughout": stations[(found.station_slots == 0) & ~dead],
        "facets flagged throughout": facets[
            found.facet_slots + found.reset_slots + found.junk_slots == 0
        ],
        "facets that are too noisy to give TEC take it from the others": facets[
            found.junk_slots > 0
        ],
        "facets that were reset to zero are flagged in those slots": facets[found.reset_slots > 0],
        "stations tied by the solver count as one measurement of their mean": stations[found.tied],
        "stations that share a fast solve, and differ only in a slow one, count as one": stations[
            found.screening.freed
        ],
        "facets that repeat values over slots": facets[found.repeated_share > 0.05],
        "phased-up stations are taken as one station at their listed position": stations[
            np.char.startswith(stations, "ST0")
        ],
        "international stations are predicted, but do not shape the fitted layer": stations[far],
    }
    notes = [f"{text}: {listing(names, 64)}" for text, names in named.items() if len(names)]
    if len(np.unique(found.screening.owner[found.reference_slots > 0])) > 1:
        changing = listing(stations[found.reference_slots > 0])
        notes.append(f"the input's reference station changes, which does no harm: {changing}")
    if "spectrum_rad" in found.instrument and found.instrument_rad > _NOTABLE_INSTRUMENT_RAD:
        notes.append(
            "stations have phases that are not TEC and are the same in all directions; a "
            "prediction holds them in instrument000, and `export` and `refine` put them back"
        )
    if (size := found.bins.size) > 1:
        log.info(
            "the solutions are noisier than they change, and are taken %d slots at a time", size
        )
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
