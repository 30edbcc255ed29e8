"""The slots, channels, stations and directions of several files as one grid.

Each of a file's rows has a place on that grid. Rows that only repeat each other can share one.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, pairwise
from pathlib import Path
from typing import Any

import numpy as np

from ionocal.errors import InputError
from ionocal.formats.soltab import AXIS_LIMITS, MOST_VALUES, MOST_VALUES_PER_SLOT
from ionocal.measurements.piece import Piece
from ionocal.physics import sky
from ionocal.solutions import Directions, Floats, Indices, Mask, Stations
from ionocal.timeline import cadence_s, evenly, iso, nearest

# From a piece's number and some of its rows: its (time, freq, pol, station, direction) values.
Reader = Callable[[int, Indices], Any]

_SAME_SLOT_CADENCES = 0.25  # the centres of one slot differ by less than this between bands
_SAME_CHANNEL_HZ = 1.0
_SAME_STATION_KM = 0.01
_PROBE_RUNS = 4
_PROBE_RUN_SLOTS = 3
VALUES_PER_READ = 1_200_000


@dataclass(frozen=True)
class Places:
    """Where one piece lies on the grid."""

    slot_of_row: Indices  # -1 for a row that is not selected
    channel_of_row: Indices
    station_of_row: Indices
    column_of_direction: Indices  # for each of the grid's directions: its place in this piece


@dataclass(frozen=True)
class JointGrid:
    times_mjd_s: Floats
    frequencies_hz: Floats
    stations: Stations
    places: tuple[Places, ...]

    @classmethod
    def of(cls, pieces: Sequence[Piece], channels_hz: Sequence[Floats]) -> JointGrid:
        """Join pieces with these channels, or refuse them and name how they differ."""
        times, slots = _united_times([piece.table.times_mjd_s for piece in pieces])
        frequencies_hz, channels = _united(channels_hz, _SAME_CHANNEL_HZ)
        stations = _united_stations(pieces)
        places = [
            Places(
                own_slots,
                own_channels,
                np.array([stations.names.index(name) for name in piece.stations.names]),
                matching_directions(pieces[0], piece.directions, piece.path),
            )
            for piece, own_slots, own_channels in zip(pieces, slots, channels, strict=True)
        ]
        sizes = {"time": len(times), "freq": len(frequencies_hz), "ant": len(stations)}
        _check_limits(pieces, sizes)
        for first, second in _pairs_to_check(pieces, places):
            _check_overlap(pieces[first], places[first], pieces[second], places[second])
        return cls(times, frequencies_hz, stations, tuple(places))

    def selected(self, slots: Indices) -> JointGrid:
        """Return the grid with only these slots."""
        numbers = np.full(len(self.times_mjd_s), -1)
        numbers[slots] = np.arange(len(slots))
        return self._renumbered(self.times_mjd_s[slots], numbers)

    def with_channels(self, channels_hz: Sequence[Floats]) -> JointGrid:
        """Return the same slots, with other channels for each piece."""
        frequencies_hz, channels = _united(channels_hz, _SAME_CHANNEL_HZ)
        pairs = zip(self.places, channels, strict=True)
        places = tuple(replace(each, channel_of_row=numbers) for each, numbers in pairs)
        return replace(self, frequencies_hz=frequencies_hz, places=places)

    def with_slots(self, times_mjd_s: Sequence[Floats], rows: Sequence[Indices]) -> JointGrid:
        """Return the same channels, with some rows of other times for each piece."""
        joint, slots = _united_times([x[kept] for x, kept in zip(times_mjd_s, rows, strict=True)])
        places = []
        for each, times, piece_rows, numbers in zip(
            self.places, times_mjd_s, rows, slots, strict=True
        ):
            places.append(replace(each, slot_of_row=np.full(len(times), -1)))
            places[-1].slot_of_row[piece_rows] = numbers
        return replace(self, times_mjd_s=joint, places=tuple(places))

    def covered(self, slots: Indices) -> Mask:
        """Return the (time, freq, station) cells that some piece has."""
        found = np.zeros((len(slots), len(self.frequencies_hz), len(self.stations)), bool)
        for number, _, positions in self.rows(slots):
            places = self.places[number]
            found[np.ix_(positions, places.channel_of_row, places.station_of_row)] = True
        return found

    def rows(self, slots: Indices) -> Iterator[tuple[int, Indices, Indices]]:
        """Yield the number, the rows and their places of each piece in these rising slots."""
        wanted = np.zeros(len(self.times_mjd_s) + 1, bool)  # the last is for unselected rows
        wanted[slots] = True
        for number, places in enumerate(self.places):
            if len(rows := wanted[places.slot_of_row].nonzero()[0]):
                yield number, rows, slots.searchsorted(places.slot_of_row[rows])

    def gather(self, slots: Indices, read: Reader) -> Any:
        """Return (time, freq, pol, station, direction) values in rising slots; NaN in no piece."""
        joint = None
        for number, rows, positions in self.rows(slots):
            places = self.places[number]
            positions, first_rows = np.unique(positions, return_index=True)
            channels, first_channels = np.unique(places.channel_of_row, return_index=True)
            values = read(number, rows[first_rows])
            values = _taken(_taken(values, first_channels, 1), places.column_of_direction, 4)
            shape = (len(slots), len(self.frequencies_hz), values.shape[2], len(self.stations))
            if values.shape[:4] == shape and _is_in_order(places.station_of_row):
                return values
            if joint is None:
                joint = np.full((*shape, values.shape[4]), np.nan, values.dtype)
            cells = np.ix_(positions, channels, np.arange(shape[2]), places.station_of_row)
            joint[cells] = values
        return joint

    def scatter(self, number: int, values: Any, positions: Indices) -> Any:
        """Return values of the grid on one piece's own rows, channels and stations."""
        places = self.places[number]
        values = _taken(_taken(values, positions, 0), places.channel_of_row, 1)
        return _taken(values, places.station_of_row, 3)

    def without_repeated_slots(self, read: Reader) -> JointGrid:
        """Return the grid on which slots that repeat a whole solution are one, at their middle."""
        probe = self._probe_slots()
        neighbours = np.diff(probe) == 1
        if not np.any(_repeats(self.gather(probe, read), axis=0) & neighbours):
            return self
        count = len(self.times_mjd_s)
        size = max(1, VALUES_PER_READ // self.gather(probe[:1], read).size)
        runs = (np.arange(first, min(first + size + 1, count)) for first in range(0, count, size))
        repeats = np.concatenate([_repeats(self.gather(run, read), axis=0) for run in runs])
        numbers = np.r_[0, np.cumsum(~repeats)]
        return self._renumbered(_means(self.times_mjd_s, numbers), numbers)

    def without_repeated_channels(self, read: Reader) -> JointGrid:
        """Return the grid on which channels that repeat each other are one, at their middle."""
        numbers = np.r_[0, np.cumsum(~_repeats(self.gather(self._probe_slots(), read), axis=1))]
        places = (replace(p, channel_of_row=numbers[p.channel_of_row]) for p in self.places)
        frequencies_hz = _means(self.frequencies_hz, numbers)
        return replace(self, frequencies_hz=frequencies_hz, places=tuple(places))

    def _probe_slots(self) -> Indices:
        count = len(self.times_mjd_s)
        starts = evenly(max(1, count - _PROBE_RUN_SLOTS + 1), _PROBE_RUNS)
        return np.unique(np.minimum(np.add.outer(starts, np.arange(_PROBE_RUN_SLOTS)), count - 1))

    def _renumbered(self, times_mjd_s: Floats, numbers: Indices) -> JointGrid:
        numbers = np.r_[numbers, -1]
        places = (replace(each, slot_of_row=numbers[each.slot_of_row]) for each in self.places)
        return replace(self, times_mjd_s=times_mjd_s, places=tuple(places))


def matching_directions(piece: Piece, directions: Directions, path: Path) -> Indices:
    """Return where each of a piece's directions is among those of another file, by position."""
    expected = piece.directions
    if np.array_equal(expected.radec_rad, directions.radec_rad):
        return np.arange(len(expected))
    remedy = "give solutions towards the same calibrators"
    if len(expected) != len(directions):
        raise InputError(
            f"{path}: has {len(directions)} directions, but {piece.path} has {len(expected)}; "
            f"{remedy}"
        )
    columns, distance_rad = sky.closest(expected.radec_rad, directions.radec_rad)
    if distance_rad.max() > sky.SAME_PLACE_RAD or len(np.unique(columns)) < len(columns):
        worst = int(np.argmax(distance_rad))
        raise InputError(
            f"{path}: has no direction at {expected.names[worst]} of {piece.path}, the nearest "
            f"being {60 * np.degrees(distance_rad[worst]):.3g} arcmin away; {remedy}"
        )
    return columns


def _is_in_order(indices: Indices) -> bool:
    return bool((indices == np.arange(len(indices))).all())


def _taken(values: Any, indices: Indices, axis: int) -> Any:
    whole = len(indices) == values.shape[axis] and _is_in_order(indices)
    return values if whole else values.take(indices, axis)


def _means(values: Floats, numbers: Indices) -> Floats:
    first = values[np.unique(numbers, return_index=True)[1]]
    return first + np.bincount(numbers, values - first[numbers]) / np.bincount(numbers)


def _repeats(values: Any, axis: int) -> Mask:
    """Return, from the second entry of an axis on, whether it copies the one before.

    Entries that are empty, or the same for all stations, hold no solution to repeat.
    """
    entries = np.moveaxis(values, axis, 0)
    found = np.zeros(len(entries) - 1, bool)
    for index, (before, entry) in enumerate(pairwise(entries)):
        if np.array_equal(before, entry, equal_nan=True):
            found[index] = np.any(np.abs(np.diff(entry, axis=-2)) > 0)
    return found


def _united(axes: Sequence[Floats], tolerance: float) -> tuple[Floats, list[Indices]]:
    """Return the rising union of some axes, and where each one's entries are on it."""
    if len(axes) == 1:
        order = np.argsort(axes[0], kind="stable")
        return axes[0][order], [np.argsort(order)]
    values = np.unique(np.concatenate(axes))
    union = values[np.r_[True, np.diff(values) > tolerance]]
    return union, [np.searchsorted(union, axis, side="right") - 1 for axis in axes]


def _united_times(axes: Sequence[Floats]) -> tuple[Floats, list[Indices]]:
    shortest_s = min(filter(None, map(cadence_s, axes)), default=1.0)
    return _united(axes, _SAME_SLOT_CADENCES * shortest_s)


def _united_stations(pieces: Sequence[Piece]) -> Stations:
    positions_km: dict[str, Floats] = {}
    for piece in pieces:
        if positions_km and not set(positions_km) & set(piece.stations.names):
            raise InputError(
                f"{piece.path}: has none of the stations of {pieces[0].path}; give another band "
                "or array with --also"
            )
        for name, position_km in zip(piece.stations.names, piece.stations.itrf_km, strict=True):
            distance_km = np.linalg.norm(positions_km.setdefault(name, position_km) - position_km)
            if distance_km > _SAME_STATION_KM:
                raise InputError(
                    f"{piece.path}: has station {name} {1e3 * distance_km:.0f} m from where the "
                    "files before it have it; give all positions with --station-positions"
                )
    return Stations(tuple(positions_km), np.array(list(positions_km.values())))


def _check_limits(pieces: Sequence[Piece], sizes: dict[str, int]) -> None:
    """Apply the limits of one table to all the files together."""
    where = f"{pieces[0].path} and the other files"
    for axis, size in sizes.items():
        if size > AXIS_LIMITS[axis]:
            raise InputError(
                f"{where} have {size} entries on the {axis} axis, past the limit of "
                f"{AXIS_LIMITS[axis]}; give fewer"
            )
    cells = len(pieces[0].directions) * max(len(pieces[0].polarisations), 1)
    total = sum(each.table.values_per_slot * len(each.table.times_mjd_s) for each in pieces)
    if total > MOST_VALUES or sizes["freq"] * sizes["ant"] * cells > MOST_VALUES_PER_SLOT:
        raise InputError(
            f"{where} are past the limit of {MOST_VALUES:.0e} values in all or "
            f"{MOST_VALUES_PER_SLOT:.0e} a slot; give fewer"
        )


def _pairs_to_check(pieces: Sequence[Piece], places: Sequence[Places]) -> list[tuple[int, int]]:
    """Return the pairs that overlap in time, but for other bands on the very same slots."""
    times = [piece.table.times_mjd_s for piece in pieces]
    channels = [set(each.channel_of_row.tolist()) for each in places]
    spans = [(int(each.slot_of_row[0]), int(each.slot_of_row[-1])) for each in places]
    keys = [hash(each.tobytes()) for each in times]
    return [
        (a, b)
        for a, b in combinations(range(len(pieces)), 2)
        if spans[a][0] <= spans[b][1] and spans[b][0] <= spans[a][1]
        if keys[a] != keys[b] or not channels[a].isdisjoint(channels[b])
    ]


def _check_overlap(first: Piece, its_places: Places, second: Piece, places: Places) -> None:
    """Pieces of one time must be other bands, on the same slots."""
    first_mjd_s, second_mjd_s = first.table.times_mjd_s, second.table.times_mjd_s
    shared = np.intersect1d(its_places.slot_of_row, places.slot_of_row)
    inside = (second_mjd_s > first_mjd_s[0]) & (second_mjd_s < first_mjd_s[-1])
    if not (len(shared) or inside.any()):
        return
    if len(shared) and len(np.intersect1d(its_places.channel_of_row, places.channel_of_row)):
        moment = iso(second_mjd_s[np.argmax(places.slot_of_row == shared[0])])
        raise InputError(
            f"{second.path}: holds the same channels at {moment} as {first.path}; give each "
            "time and channel once, from one calibration cycle"
        )
    gaps_s = np.abs(first_mjd_s[nearest(first_mjd_s, second_mjd_s)] - second_mjd_s)
    astride = inside & ~np.isin(places.slot_of_row, shared) & (gaps_s < cadence_s(first_mjd_s))
    paces_s = cadence_s(first_mjd_s), cadence_s(second_mjd_s)
    unlike = all(paces_s) and abs(np.log(paces_s[0] / paces_s[1])) > _SAME_SLOT_CADENCES
    if astride.any() or (unlike and len(shared)):
        raise InputError(
            f"{second.path}: its slots of {paces_s[1]:.4g} s do not line up with those of "
            f"{paces_s[0]:.4g} s in {first.path}; solve on one grid, or give it with --also"
        )
