"""One refined file, with the tables and axes of the file that it comes from."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from ionocal.formats import killms
from ionocal.formats.carrying import carried_size_bytes, carry_tables
from ionocal.formats.soltab import DIAGONAL, FULL_JONES, SolTab
from ionocal.formats.writer import Table, TableSpec, h5parm_writer
from ionocal.measurements.input_gains import PieceGains, as_full
from ionocal.physics import sky
from ionocal.physics.phasors import phase_of
from ionocal.physics.units import wrap
from ionocal.prediction import Axes
from ionocal.solutions import Band, Complexes, Directions, Floats, Indices, Mask
from ionocal.timeline import nearest

_USUAL_ORDER = ("time", "freq", "ant", "dir", "pol")
# From rows of the input and their (time, freq, pol, station, facet) gains.
Write = Callable[[Indices, Complexes], None]


def is_npz(path: Path) -> bool:
    return path.suffix.lower() == ".npz"


def _name(kind: str, table: SolTab) -> str:
    name = table.key.split("/")[-1]
    return name if re.fullmatch(rf"{kind}\d+", name) else f"{kind}000"


@dataclass(frozen=True)
class RefinedPiece:
    path: Path
    gains: PieceGains
    rows: Indices  # those of the input's main table that are written
    both_polarisations: bool = False  # whether scalar gains are written as XX and YY
    exact: bool = False  # whether to keep double precision

    @cached_property
    def polarisations(self) -> tuple[str, ...]:
        """Those of every table, as newer WSClean wants them equal."""
        given = self.gains.polarisations
        return DIAGONAL if self.both_polarisations and len(given) < len(DIAGONAL) else given

    @cached_property
    def tables(self) -> list[str]:
        """The names of the amplitudes, if any, and of the phases. Each keeps the input's."""
        tables = {"amplitude": self.gains.amplitudes, "phase": self.gains.piece.table}
        return [_name(kind, table) for kind, table in tables.items() if table]

    @property
    def amplitude_rows(self) -> Indices:
        """The rows of the amplitudes' own grid that cover the written ones."""
        table, main_mjd_s = self.gains.amplitudes, self.gains.piece.table.times_mjd_s
        assert table
        if len(self.rows) == len(main_mjd_s):
            return np.arange(len(table.times_mjd_s))
        first, last = nearest(table.times_mjd_s, main_mjd_s[self.rows[[0, -1]]])
        return np.arange(first, last + 1)

    def size_bytes(self, facets: int) -> int:
        """Return the size of the file with so many facets."""
        if self.gains.killms and is_npz(self.path):
            return killms.gains_size_bytes(self.gains.killms, len(self.rows), facets)
        specs = self._specs(Directions.unnamed(np.zeros((facets, 2)))).values()
        others = carried_size_bytes(self.gains.piece.path, facets, self.gains.other_tables)
        return sum(spec.size_bytes for spec in specs) + others

    @property
    def ddfacet_word(self) -> str | None:
        """The file as --DDESolutions-DDSols takes it; None if DDFacet cannot read it."""
        if is_npz(self.path):
            return str(self.path)
        readable = len(self.polarisations) == len(DIAGONAL) and len(self.rows) > 1
        if not readable or ".h5" not in self.path.name or self.gains.has_own_amplitude_grid:
            return None
        return f"{self.path}:sol000/{'+'.join(self.tables)}"

    @contextmanager
    def opened(
        self, facets: Directions, copied: Mask, attributes: Mapping[str, str]
    ) -> Iterator[tuple[Write, Write]]:
        """Yield functions that write the gains, and any amplitudes that have their own grid.

        The `copied` facets take the input's values to the last digit.
        """
        piece = self.gains.piece
        columns = sky.closest(facets.radec_rad, piece.directions.radec_rad)[0]
        if self.gains.killms and is_npz(self.path):
            like = self.gains.killms
            with killms.gains_writer(self.path, like, len(self.rows), facets, columns) as write:
                yield write, write
            return
        with h5parm_writer(self.path, self._specs(facets), attributes) as tables:
            writer = _TableWriter(self, tables, np.flatnonzero(copied), columns[copied])
            yield writer.write_gains, writer.write_amplitudes
            carry_tables(
                piece.path, self.gains.other_tables, tables[self.tables[-1]].group.parent, facets
            )

    def _specs(self, facets: Directions) -> dict[str, TableSpec]:
        piece, amplitudes = self.gains.piece, self.gains.amplitudes

        def spec(kind: str, times_mjd_s: Floats, channels_hz: Floats, like: SolTab) -> TableSpec:
            return TableSpec(
                kind,
                Axes(times_mjd_s, piece.stations, facets, piece.frequency_hz),
                band=Band(channels_hz, self.polarisations),
                order=self._order(_USUAL_ORDER if like.kind == "tec" else like.axes),
                compact=not self.exact,
            )

        grid = piece.table.times_mjd_s[self.rows], self.gains.channels_hz
        specs = {self.tables[-1]: spec("phase", *grid, piece.table)}
        if amplitudes and self.gains.has_own_amplitude_grid:
            grid = amplitudes.times_mjd_s[self.amplitude_rows], self.gains.amplitude_hz
        if amplitudes:
            specs[self.tables[0]] = spec("amplitude", *grid, amplitudes)
        return specs

    def _order(self, axes: tuple[str, ...]) -> tuple[str, ...]:
        """Return the input's order with all that imagers need, and with time before frequency."""
        needed = _USUAL_ORDER if self.polarisations else _USUAL_ORDER[:-1]
        order = [*axes, *(axis for axis in needed if axis not in axes)]
        first, second = sorted(order.index(axis) for axis in ("time", "freq"))
        order[first], order[second] = "time", "freq"
        return tuple(order)


@dataclass(frozen=True)
class _TableWriter:
    piece: RefinedPiece
    tables: dict[str, Table]
    copied: Indices  # facets
    originals: Indices  # their directions in the input

    def write_gains(self, rows: Indices, gains: Complexes) -> None:
        given = self.piece.gains
        slots = np.searchsorted(self.piece.rows, rows)

        def given_phases_rad() -> Floats:
            return wrap(given.phases_rad(rows)) if given.is_tec else given.phases_rad(rows)

        self._write(self.piece.tables[-1], slots, phase_of(gains), given_phases_rad)
        if given.amplitudes and not given.has_own_amplitude_grid:
            self._write(
                self.piece.tables[0], slots, np.abs(gains), lambda: given.amplitudes_beside(rows)
            )

    def write_amplitudes(self, rows: Indices, gains: Complexes) -> None:
        slots = rows - self.piece.amplitude_rows[0]
        name, given = self.piece.tables[0], self.piece.gains
        self._write(name, slots, np.abs(gains), lambda: given.read_amplitudes(rows))

    def _write(
        self, name: str, slots: Indices, values: Floats, given: Callable[[], Floats]
    ) -> None:
        table = self.tables[name]
        if (count := max(len(self.piece.polarisations), 1)) > values.shape[2]:
            values = np.repeat(values, count, axis=2)
        if len(self.copied):
            theirs = given()[..., self.originals]
            theirs = as_full(theirs) if count == len(FULL_JONES) else theirs
            values = values.astype(table.spec.kinds[0], copy=False)
            ours = values[..., self.copied]
            values[..., self.copied] = np.where(np.isnan(theirs + ours), ours, theirs)
        table.write(slots, values)
