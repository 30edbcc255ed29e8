"""From one or more of a solver's files to solutions in mTECU, whatever the solver wrote."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ionocal.errors import InputError, listing
from ionocal.formats.soltab import FULL_JONES, SolTab
from ionocal.formats.times import select_slots
from ionocal.measurements import phases, robust, unsolved
from ionocal.measurements.cache import DiskCache
from ionocal.measurements.footprint import changed_alike
from ionocal.measurements.joint_grid import JointGrid
from ionocal.measurements.piece import Piece, ReadOptions, open_piece
from ionocal.physics import sky
from ionocal.physics.scene import Scene
from ionocal.physics.units import rad_per_mtecu
from ionocal.solutions import Band, Directions, Floats, Indices, Mask, Solutions, Stations
from ionocal.threads import concurrently
from ionocal.timeline import cadence_s, evenly, slots_per_stride, split

log = logging.getLogger(__name__)

_READS_AT_ONCE = 4
# Evidence adds up within a run of slots. Over a longer time, no ionosphere stays the same.
_RUN_S = 400.0
_SLOTS_PER_RUN = (4, 64)
_VALUES_PER_RUN = 4_000_000
_COMPARED_SLOTS = 8  # in which copied facets are told from their originals
_COMPARED_CHANNELS = 5  # in which repeated phases are looked for
# A facet is astray if it is this many times further out than the median one, and this far.
_ASTRAY_RATIO = 6.0
_ASTRAY_RAD = np.radians(10)


@dataclass(frozen=True)
class SolutionSet:
    """A `SlotSource` on disk: the pieces of one set, which share their calibrators."""

    pieces: tuple[Piece, ...]
    grid: JointGrid
    facets: Indices  # those of `all_directions` that are modelled
    phase_model: str = "tec"
    cache: DiskCache = field(default_factory=DiskCache)  # phases become TEC only once

    @property
    def table(self) -> SolTab:
        """The first piece's main table."""
        return self.pieces[0].table

    @property
    def name(self) -> str:
        """The paths of the files, as a message names them."""
        return listing((str(piece.path) for piece in self.pieces), 2)

    @property
    def has_phases(self) -> bool:
        return self.pieces[0].channels_hz is not None

    @property
    def times_mjd_s(self) -> Floats:
        return self.grid.times_mjd_s

    @property
    def stations(self) -> Stations:
        return self.grid.stations

    @property
    def all_directions(self) -> Directions:
        return self.pieces[0].directions

    @property
    def directions(self) -> Directions:
        return self.all_directions.take(self.facets)

    @property
    def frequency_hz(self) -> float:
        return float(self.grid.frequencies_hz.mean())

    @property
    def band(self) -> Band | None:
        """The channels and polarisations of the stations' phases that are not TEC, if any."""
        first = self.pieces[0]
        if not self.has_phases:
            return next((each.table.band for each in first.companions if each.is_spectrum), None)
        step = 3 if len(first.polarisations) == len(FULL_JONES) else 1
        return Band(self.grid.frequencies_hz, first.polarisations[::step])

    @property
    def values_per_slot(self) -> int:
        polarisations = max(len(self.pieces[0].polarisations), 1)
        cells = len(self.stations) * len(self.all_directions)
        return cells * polarisations * len(self.grid.frequencies_hz)

    def towards(self, facets: Indices) -> SolutionSet:
        """Return the set with only some of its facets modelled."""
        return replace(self, facets=self.facets[facets], cache=DiskCache())

    def without_repeats(self, gains: JointGrid | None = None) -> SolutionSet:
        """Return the set on the solver's own grid, if it was written out on a finer one.

        With the grid of its whole `gains`, it takes the slots of that.
        """
        if gains:
            own_hz = [self.grid.frequencies_hz[x.channel_of_row] for x in self.grid.places]
            grid = gains.with_channels(own_hz)
        else:
            grid = self.grid.without_repeated_slots(self._read_piece)
        if self.has_phases:
            fewer = grid.without_repeated_channels(self._read_piece)
            grid = fewer if _is_wide_enough(fewer.frequencies_hz, self.phase_model) else grid
        return replace(self, grid=grid, cache=DiskCache())

    def phases_rad(self, slots: Indices) -> Floats:
        """Return the whole solution as (time, freq, pol, station, facet), without cross terms."""
        values = self._values(slots)
        return np.where(self.unsolved(values), np.nan, values)

    def unsolved(self, phases_rad: Floats) -> Mask:
        """Return which of the modelled facets' phases no solver found."""
        copies = unsolved.copies(phases_rad, self.originals_first)
        # TEC may well be zero, where it was rounded or searched on a grid.
        return copies | unsolved.unmoved_phases(phases_rad) if self.has_phases else copies

    @cached_property
    def originals_first(self) -> Indices:
        values = self._values(evenly(len(self.times_mjd_s), _COMPARED_SLOTS))
        values = values if self.has_phases else values * rad_per_mtecu(self.frequency_hz)
        return unsolved.originals_first(values, self.directions.radec_rad)

    def _values(self, slots: Indices) -> Floats:
        values = self.grid.gather(slots, self._read_piece)
        values = values[:, :, ::3] if values.shape[2] == len(FULL_JONES) else values
        return values if len(self.facets) == values.shape[-1] else values[..., self.facets]

    @cached_property
    def _reads(self) -> list[Indices]:
        """The runs of slots that are read, and whose phases become TEC, together."""
        most = np.clip(_VALUES_PER_RUN // self.values_per_slot, *_SLOTS_PER_RUN)
        return split(self.times_mjd_s, _RUN_S, most)

    def read(self, slots: Indices) -> Solutions:
        def arrays(number: int) -> dict[str, Any]:
            run = self._reads[number]
            in_run = wanted[np.isin(wanted, run)]
            if not self.has_phases:
                return self._read_tec(in_run)
            whole = self.cache.get(number, lambda _: self._derive(run))
            return {name: values[in_run - run[0]] for name, values in whole.items()}

        wanted, order = np.unique(slots, return_inverse=True)
        numbers = np.searchsorted([run[-1] for run in self._reads], wanted)
        parts = concurrently(arrays, np.unique(numbers).tolist(), _READS_AT_ONCE)
        found = {name: np.concatenate([part[name] for part in parts])[order] for name in parts[0]}
        if self.pieces[0].noise:
            found["sigma_mtecu"] = self._read_sigma_mtecu(wanted)[order]
        axes = self.times_mjd_s[slots], self.stations, self.directions
        return Solutions(*axes, frequency_hz=self.frequency_hz, band=self.band, **found)

    def _read_piece(self, number: int, rows: Indices) -> Floats:
        """Return one piece's phases, or else its TEC, with all five axes."""
        piece = self.pieces[number]
        if (channels_hz := piece.channels_hz) is not None:
            return piece.phases_rad(rows, channels_hz)
        return piece.read_tec(rows).tec_mtecu[:, None, None]

    def _derive(self, slots: Indices) -> dict[str, Any]:
        earlier = max(slots[0] - 1, 0)
        phases_rad = self.phases_rad(np.arange(earlier, slots[-1] + 1))
        distance_km = Scene.of(self.stations).distance_km
        channels = evenly(phases_rad.shape[1], _COMPARED_CHANNELS)
        alike = changed_alike(phases_rad[:, channels, 0], distance_km)
        requested = slice(slots[0] - earlier, None)
        frequencies_hz = self.grid.frequencies_hz
        found = phases.derive(
            phases_rad[requested],
            frequencies_hz,
            self.phase_model,
            distance_km,
            self.directions.radec_rad,
        )
        # Short slots add up against noise, but not against what a solver finds in noise.
        found["phase_error_rad"] /= slots_per_stride(cadence_s(self.times_mjd_s)) ** 0.25
        return found | {"alike": alike[requested]}

    def _read_tec(self, slots: Indices) -> dict[str, Any]:
        """Return the fields of `Solutions`. Bands of one time are averaged, on one reference."""
        read: dict[int, dict[str, Any]] = {}

        def read_tec(number: int, rows: Indices) -> Floats:
            read[number] = self.pieces[number].read_tec(rows).arrays()
            return read[number].pop("tec_mtecu")[:, None, None]

        tec_mtecu = self.grid.gather(slots, read_tec)[..., self.facets]
        tec_mtecu = np.where(self.unsolved(tec_mtecu), np.nan, tec_mtecu)[:, :, 0]
        found = {"tec_mtecu": _mean_of_bands(tec_mtecu)}
        for number, _, positions in self.grid.rows(slots):
            stations = self.grid.places[number].station_of_row
            for name, values in read[number].items():
                shape = (len(slots), *values.shape[1:-1], len(self.stations))
                part = np.full((len(values), *shape[1:]), np.nan)
                part[..., stations] = values
                found.setdefault(name, np.full(shape, np.nan))[np.unique(positions)] = part
        return found

    def _read_sigma_mtecu(self, slots: Indices) -> Floats:
        def read(number: int, rows: Indices) -> Floats:
            return self.pieces[number].read_sigma_mtecu(rows)[:, None, None]

        grid = self.grid.with_channels([np.array([each.frequency_hz]) for each in self.pieces])
        return robust.mean(grid.gather(slots, read), axis=1)[:, 0, 0][..., self.facets]


def _mean_of_bands(tec_mtecu: Floats) -> Floats:
    """Return the mean of (time, band, station, facet) TEC, whose bands differ in reference."""
    first = np.isfinite(tec_mtecu).sum(axis=2, keepdims=True).argmax(axis=1, keepdims=True)
    offsets = robust.median(tec_mtecu - np.take_along_axis(tec_mtecu, first, axis=1), axis=2)
    return robust.mean(tec_mtecu - offsets, axis=1)[:, 0]


def open_solutions(paths: Path | Sequence[Path], options: ReadOptions) -> SolutionSet:
    """Open one file, or several as the pieces of one set."""
    pieces = [open_piece(path, options) for path in ([paths] if isinstance(paths, Path) else paths)]
    for piece in pieces[1:]:
        _check_same_kind(pieces[0], piece)
    channels_hz = [
        np.array([piece.frequency_hz]) if piece.channels_hz is None else piece.channels_hz
        for piece in pieces
    ]
    if not all(map(len, channels_hz)):
        raise InputError(f"{pieces[0].path}: its phases have no frequencies; add a freq axis")
    grid = JointGrid.of(pieces, channels_hz)
    grid = grid.selected(select_slots(pieces[0].path, grid.times_mjd_s, options.time_range))
    source = SolutionSet(
        tuple(pieces), grid, _not_astray(pieces[0].directions), options.phase_model
    )
    if source.has_phases:
        _check_band(source)
        log.info("deriving TEC from the phases in %s", source.table.key)
    elif len(grid.frequencies_hz) > 1 and any(piece.companions for piece in pieces):
        raise InputError(
            f"{source.name}: TEC in several bands cannot be joined while it has phases or delays "
            "beside it; turn each file into phases, or give one band at a time"
        )
    return source


def _check_same_kind(first: Piece, other: Piece) -> None:
    def description(piece: Piece) -> str:
        terms = "+".join([piece.table.kind, *sorted(each.table.kind for each in piece.companions)])
        return f"{terms} in {max(len(piece.polarisations), 1)} polarisation(s)"

    if type(first.table) is not type(other.table):
        raise InputError(
            f"{other.path}: only one of it and {first.path} is a killMS file; give one format"
        )
    if description(first) != description(other):
        raise InputError(
            f"{other.path}: holds {description(other)}, but {first.path} holds "
            f"{description(first)}; give files from one solve"
        )


def _not_astray(directions: Directions) -> Indices:
    distance_rad = sky.distances_from_middle_rad(directions.radec_rad)
    astray = distance_rad > max(_ASTRAY_RATIO * np.median(distance_rad), _ASTRAY_RAD)
    if astray.any():
        log.warning(
            "facets far from all the others are left out of the model; if they should be in the "
            "field, check their rows of the source table: %s",
            listing(np.array(directions.names)[astray]),
        )
    return np.flatnonzero(~astray)


def _channels_needed(phase_model: str) -> int:
    return 2 if phase_model == "tec" else 4


def _is_wide_enough(frequencies_hz: Floats, phase_model: str) -> bool:
    band_hz = np.unique(frequencies_hz)
    if len(band_hz) < _channels_needed(phase_model):
        return False
    return phases.wrap_contrast_rad(band_hz) >= phases.LEAST_WRAP_CONTRAST_RAD


def _check_band(source: SolutionSet) -> None:
    band_hz = np.unique(source.grid.frequencies_hz)
    if not _is_wide_enough(band_hz, source.phase_model):
        raise InputError(
            f"{source.name}: {source.table.key} holds phases in {len(band_hz)} channel(s) over "
            f"{np.ptp(band_hz) / 1e6:.2f} MHz: the band is too narrow to tell one wrap of TEC from "
            f"the next; solve in at least {_channels_needed(source.phase_model)} channels across "
            "5% of the frequency or more, or give the files of the other bands too"
        )
