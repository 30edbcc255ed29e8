"""A solver's solutions as the complex gains that an imager would apply."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ionocal.errors import InputError
from ionocal.formats import h5parm, hdf5
from ionocal.formats.killms import GainTable, KillMSFile
from ionocal.formats.soltab import DIAGONAL, FULL_JONES, SolTab
from ionocal.measurements import unsolved
from ionocal.measurements.joint_grid import JointGrid
from ionocal.measurements.piece import Piece, in_channels
from ionocal.measurements.reading import SolutionSet
from ionocal.physics import jones
from ionocal.physics.phasors import phase_of, phasor
from ionocal.solutions import Complexes, Floats, Indices, Mask
from ionocal.timeline import nearest


@dataclass(frozen=True)
class PieceGains:
    """One file's gains. Arrays are (time, freq, pol, station, direction), in its own order."""

    piece: Piece
    channels_hz: Floats
    amplitudes: SolTab | None
    other_tables: tuple[str, ...]  # the keys of those that are no part of the gains

    @classmethod
    def of(cls, piece: Piece, channels_hz: Floats) -> PieceGains:
        if isinstance(piece.table, GainTable):
            return cls(piece, channels_hz, piece.table.file.table("amplitude"), ())
        return cls(piece, channels_hz, *_other_tables(piece))

    @property
    def killms(self) -> KillMSFile | None:
        return self.piece.table.file if isinstance(self.piece.table, GainTable) else None

    @property
    def is_tec(self) -> bool:
        """Whether the phases are made from a table of TEC."""
        return self.piece.table.kind != "phase" and not self.killms

    @cached_property
    def polarisations(self) -> tuple[str, ...]:
        """The polarisations of the phases or of the amplitudes, whichever table has more."""
        of_phases = self.piece.table.polarisations if self.killms else self.piece.polarisations
        least = DIAGONAL if self.is_tec else ()
        return max(
            of_phases, self.amplitudes.polarisations if self.amplitudes else (), least, key=len
        )

    @cached_property
    def has_own_amplitude_grid(self) -> bool:
        """Whether the amplitudes have other slots or channels than the phases.

        They are then refined on their own. Those of a full Jones matrix never are.
        """
        table, main = self.amplitudes, self.piece.table
        if table is None or len(self.polarisations) == len(FULL_JONES):
            return False
        same_channels = np.array_equal(table.frequencies_hz, self.channels_hz)
        return not (same_channels and np.array_equal(table.times_mjd_s, main.times_mjd_s))

    @property
    def amplitude_hz(self) -> Floats:
        """The channels of the amplitudes' own table."""
        own_hz = self.amplitudes.frequencies_hz if self.amplitudes else ()
        return np.array(own_hz if len(own_hz) else [self.piece.frequency_hz])

    def read(self, rows: Indices) -> Complexes:
        """Return the product of its tables on the grid of the phases, with NaN for flags."""
        if self.killms:
            return self.killms.read_gains(rows)
        phases_rad = self.phases_rad(rows)
        if self.amplitudes is None or self.has_own_amplitude_grid:
            amplitudes = np.ones((1, 1, min(phases_rad.shape[2], 2), 1, 1), np.float32)
        else:
            amplitudes = self.amplitudes_beside(rows).astype(np.float32, copy=False)
        if len(self.polarisations) != len(FULL_JONES):
            return phasor(phases_rad) * amplitudes
        gains = phasor(as_full(phases_rad)) * as_full(amplitudes)
        # Solvers may flag cross terms that they did not solve for.
        gains[:, :, 1:3] = np.nan_to_num(gains[:, :, 1:3])
        return gains

    def phases_rad(self, rows: Indices) -> Floats:
        if self.killms:
            return np.angle(self.killms.read_gains(rows))
        return self.piece.phases_rad(rows, self.channels_hz)

    def amplitudes_beside(self, rows: Indices) -> Floats:
        """Return the amplitudes at these rows of the phases, and in their channels."""
        assert self.amplitudes
        own_rows = nearest(self.amplitudes.times_mjd_s, self.piece.table.times_mjd_s[rows])
        known_hz = self.amplitudes.frequencies_hz
        return in_channels(self.read_amplitudes(own_rows), known_hz, self.channels_hz)

    def read_amplitudes(self, own_rows: Indices) -> Floats:
        """Return rows of the amplitudes' own table, with the phases' stations and directions."""
        table, main = self.amplitudes, self.piece.table
        assert table
        values = table.read_all_polarisations(own_rows)
        if table.station_names != main.station_names:
            values = values[:, :, :, list(map(table.station_names.index, main.station_names))]
        if table.direction_names == main.direction_names:
            return values
        if len(table.direction_names) < 2:
            return np.repeat(values, len(main.direction_names), axis=4)
        return values[..., list(map(table.direction_names.index, main.direction_names))]


def as_full(values: Floats) -> Floats:
    """Return scalar or diagonal values with cross terms of zero."""
    if values.shape[2] == len(FULL_JONES):
        return values
    full = np.zeros((*values.shape[:2], len(FULL_JONES), *values.shape[3:]), values.dtype)
    full[:, :, ::3] = values
    return full


@dataclass(frozen=True)
class InputGains:
    """The gains of all the pieces of a set, on one grid."""

    pieces: tuple[PieceGains, ...]
    grid: JointGrid
    amplitudes_alone: bool = False  # on a grid of their own

    @classmethod
    def of(cls, source: SolutionSet, wanted_hz: Floats | None) -> tuple[InputGains, SolutionSet]:
        """Return the gains, in their own channels or for TEC at these, and the set in their slots.

        Slots and channels that only repeat another one are one.
        """
        channels_hz = [_channels_hz(piece, source, wanted_hz) for piece in source.pieces]
        pieces = tuple(map(PieceGains.of, source.pieces, channels_hz))
        for other in pieces[1:]:
            if _description(other) != _description(pieces[0]):
                raise InputError(
                    f"{other.piece.path}: has {_description(other)}, but {pieces[0].piece.path} "
                    f"has {_description(pieces[0])}; give files from one solve"
                )
        gains = cls(pieces, source.grid.with_channels(channels_hz))
        source = source.without_repeats(gains.grid.without_repeated_slots(gains._read_piece))
        grid = source.grid.with_channels(channels_hz)
        return cls(pieces, grid.without_repeated_channels(gains._read_piece)), source

    def of_amplitudes(self, rows: Sequence[Indices]) -> InputGains:
        """Return these rows of each piece's amplitudes, which have a grid of their own."""
        tables = [each.amplitudes for each in self.pieces if each.amplitudes]
        grid = self.grid.with_slots([table.times_mjd_s for table in tables], rows)
        return InputGains(
            self.pieces, grid.with_channels([x.amplitude_hz for x in self.pieces]), True
        )

    def read(self, slots: Indices) -> Complexes:
        """Return (time, freq, pol, station, direction) gains towards all the input's directions."""
        return self.grid.gather(slots, self._read_piece)

    def solved(self, raw: Complexes, source: SolutionSet) -> tuple[Complexes, Mask]:
        """Return the modelled facets' gains with NaN for all that no solver found.

        The mask says which of them also have an amplitude that one found.
        """
        gains = raw.take(source.facets, axis=4)
        diagonal = jones.diagonal(gains)
        amplitudes = np.abs(diagonal)
        missing = np.isnan(gains).any(axis=2, keepdims=True) | ~amplitudes.any(2, keepdims=True)
        has_amplitude = ~missing & ~unsolved.unmoved_amplitudes(amplitudes)
        if has_amplitude.any():
            has_amplitude &= ~unsolved.copies(amplitudes, source.originals_first)
        if self.amplitudes_alone:
            missing |= ~has_amplitude.any(axis=4, keepdims=True)
        else:
            phases_rad = np.where(missing, np.nan, phase_of(diagonal))
            moved = np.abs(phases_rad) > unsolved.ZERO_RAD
            missing |= source.unsolved(phases_rad) | ~moved.any(axis=(2, 3), keepdims=True)
        np.copyto(gains, np.nan, where=missing)
        return gains, has_amplitude & ~missing

    def _read_piece(self, number: int, rows: Indices) -> Complexes:
        if self.amplitudes_alone:
            return self.pieces[number].read_amplitudes(rows).astype(np.complex64)
        return self.pieces[number].read(rows)


def _description(gains: PieceGains) -> str:
    amplitudes = "amplitudes" if gains.amplitudes else "no amplitudes"
    grid = " on a grid of their own" if gains.has_own_amplitude_grid else ""
    return f"{max(len(gains.polarisations), 1)} polarisation(s) and {amplitudes}{grid}"


def _channels_hz(piece: Piece, source: SolutionSet, wanted_hz: Floats | None) -> Floats:
    table = piece.table
    if table.kind == "phase" or isinstance(table, GainTable):
        if wanted_hz is not None:
            raise InputError(
                f"{table.path}: holds phases, whose channels are kept; leave --freqs out"
            )
        return table.frequencies_hz
    if wanted_hz is None:
        if piece.channels_hz is None:
            raise InputError(f"{table.path}: holds TEC, so give --freqs for the phases to write")
        return piece.channels_hz
    # Of several bands at one time, each takes the frequencies that are nearest to it.
    first, last = table.times_mjd_s[[0, -1]]
    beside = [
        x
        for x in source.pieces
        if x.table.times_mjd_s[0] <= last and first <= x.table.times_mjd_s[-1]
    ]
    centres_hz = np.unique([each.frequency_hz for each in beside])
    own_hz = wanted_hz[centres_hz[nearest(centres_hz, wanted_hz)] == piece.frequency_hz]
    if not len(own_hz):
        raise InputError(f"{table.path}: none of --freqs lies in its band; cover all the bands")
    return own_hz


def _other_tables(piece: Piece) -> tuple[SolTab | None, tuple[str, ...]]:
    """Return the amplitudes that go with the main table, and the keys of the tables left over."""
    main = piece.table
    used = {main.key, *(each.table.key for each in piece.companions), *piece.redundant}
    used |= {piece.noise[0].key} if piece.noise else set()
    with hdf5.opened(piece.path) as file:
        kinds = {
            key: h5parm.soltab_kind(group)
            for key, group in h5parm.soltabs(file).items()
            if key.split("/")[0] == main.key.split("/")[0] and key not in used
        }
        candidates = [key for key, kind in kinds.items() if kind == "amplitude"]
        twin = main.key.replace(main.kind, "amplitude")
        key = twin if twin in candidates else next(iter(candidates), None)
        table = SolTab.describe(piece.path, file, key) if key else None
    if table:
        lacking = set(main.station_names) - set(table.station_names)
        if len(table.direction_names) > 1:
            lacking |= set(main.direction_names) - set(table.direction_names)
        if lacking:
            raise InputError(
                f"{piece.path}: {table.key} lacks {min(lacking)!r}; give it the stations and "
                f"directions of {main.key}"
            )
    # A solver's residuals describe the old solutions, and are no part of the new.
    return table, tuple(name for name, kind in kinds.items() if name != key and kind != "error")
