"""Writing h5parm in the one way that DP3, WSClean and losoto all read correctly."""

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import h5py
import numpy as np

from ionocal import __version__
from ionocal.errors import InputError
from ionocal.formats.output import replacing, require_space
from ionocal.formats.soltab import AXIS_LIMITS
from ionocal.prediction import Axes
from ionocal.solutions import Band, Directions, Floats, Indices

# Readers drop the last byte of a name that fills its field, so one is kept spare.
NAME_BYTES = {"station": 16, "direction": 128}  # in the tables of coordinates
_LONGEST_NAME = 127  # on an axis, where DP3 has a station's name whole
_LONGEST_ATTRIBUTE = 60_000
_LARGE_WRITE_BYTES = 1_000_000


def check_names(where: Path | str, noun: str, names: Sequence[str]) -> None:
    seen = set()
    for name in names:
        if not (name.isascii() and name.isprintable() and 0 < len(name) <= _LONGEST_NAME):
            raise InputError(
                f"{where}: an h5parm cannot hold the {noun} name {name[:200]!r}; rename it with "
                f"1 to {_LONGEST_NAME} printable ASCII characters"
            )
        if name in seen:
            raise InputError(f"{where}: the {noun} name {name!r} occurs twice; rename one")
        seen.add(name)


def with_room(names: Sequence[str]) -> np.ndarray:
    """Return an axis whose names do not fill their field, as DP3 would cut those short."""
    encoded = [name.encode() for name in names]
    return np.array(encoded, f"S{max(NAME_BYTES['station'], max(map(len, encoded)) + 1)}")


@dataclass(frozen=True)
class TableSpec:
    kind: str
    axes: Axes
    scale: float = 1.0  # from the units inside to those on file
    band: Band | None = None  # without one, there is a single frequency
    order: tuple[str, ...] = ("time", "ant", "dir", "freq")
    compact: bool = False  # single precision, for tables of many channels

    @cached_property
    def labels(self) -> dict[str, np.ndarray]:
        band = self.band or Band(np.array([self.axes.frequency_hz]))
        labels = {
            "time": np.asarray(self.axes.times_mjd_s, float),
            "freq": np.asarray(band.frequencies_hz, float),
            "pol": np.array(band.polarisations, "S8"),
            "ant": with_room(self.axes.stations.names),
            "dir": np.array(self.axes.directions.names, f"S{NAME_BYTES['direction']}"),
        }
        return {axis: labels[axis] for axis in self.order}

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(labels) for labels in self.labels.values())

    @property
    def size_bytes(self) -> int:
        return math.prod(self.shape) * sum(kind.itemsize for kind in self.kinds)

    @property
    def kinds(self) -> tuple[np.dtype, np.dtype]:
        """The data types of the values and of the weights."""
        return np.dtype("f4" if self.compact else "f8"), np.dtype("f2" if self.compact else "f4")


@dataclass(frozen=True)
class Table:
    spec: TableSpec
    group: h5py.Group
    datasets: tuple[h5py.Dataset, ...]  # the values and the weights
    descriptor: int  # of the file

    def write(self, slots: Indices, values: Floats, first_direction: int = 0) -> None:
        """Write (slot, [freq, pol,] station, direction) values at rising slots. NaN is a flag."""
        if not len(slots):
            return
        if slots[-1] - slots[0] >= len(slots):
            for run in np.split(np.arange(len(slots)), np.flatnonzero(np.diff(slots) > 1) + 1):
                self.write(slots[run], values[run], first_direction)
            return
        values = values[:, None, None] if values.ndim == 3 else values
        order = self.spec.order
        sizes = {"time": len(slots), "dir": values.shape[-1]}
        shape = tuple(map(sizes.get, order, self.spec.shape))
        absent = [n for n, axis in enumerate(AXIS_LIMITS) if axis not in order]
        values = values.transpose([*map(list(AXIS_LIMITS).index, order), *absent])
        values = np.broadcast_to(values.reshape(values.shape[: len(order)]), shape)
        kind, weight_kind = self.spec.kinds
        scaled = (
            values if self.spec.scale == 1 else np.multiply(values, self.spec.scale, dtype=kind)
        )
        stored = np.empty(shape, kind)
        for last in range(shape[-1]) if order[-1] == "pol" else (slice(None),):
            stored[..., last] = scaled[..., last]  # NumPy is slow along a short last axis
        # By their bits, as NumPy is slow with half precision.
        one = np.array([1], weight_kind).view(f"u{weight_kind.itemsize}")
        weights = (np.isfinite(stored) * one).view(weight_kind)
        # h5py's indexing takes longer than the writing of one band's slot.
        start = {"time": slots[0], "dir": first_direction}
        place = self.datasets[0].id.get_space()
        place.select_hyperslab(tuple(start.get(axis, 0) for axis in order), shape)
        for dataset, array in zip(self.datasets, (stored, weights), strict=True):
            dataset.id.write(h5py.h5s.create_simple(shape), place, array)
        if stored.nbytes > _LARGE_WRITE_BYTES and hasattr(os, "posix_fadvise"):
            # The disk can work from now on, and not only once the file is closed.
            os.posix_fadvise(self.descriptor, 0, 0, os.POSIX_FADV_DONTNEED)


@contextmanager
def h5parm_writer(
    path: Path,
    tables: Mapping[str, TableSpec],
    attributes: Mapping[str, str],
    folder: Path | None = None,
) -> Iterator[dict[str, Table]]:
    """Open a new h5parm. Its `antenna` and `source` tables are those of the first soltab."""
    for spec in tables.values():
        check_names(path, "station", spec.axes.stations.names)
        check_names(path, "direction", spec.axes.directions.names)
    require_space(path, sum(spec.size_bytes for spec in tables.values()))
    # Through a Python file, a failed write is an exception; in HDF5's own driver it can crash.
    with (
        replacing(path, folder) as temporary,
        temporary.open("w+b") as stream,
        h5py.File(stream, "w") as file,
    ):
        solset = file.create_group("sol000")
        _write_coordinates(solset, next(iter(tables.values())).axes)
        written = {
            name: _create(solset, name, spec, stream.fileno()) for name, spec in tables.items()
        }
        solset.attrs["h5parm_version"] = np.bytes_("1.0")
        first = next(iter(written.values())).group
        for key, text in {"ionocal_version": __version__, **attributes}.items():
            encoded = text.encode("ascii", "backslashreplace")
            if len(encoded) > _LONGEST_ATTRIBUTE:
                first[key] = np.frombuffer(encoded, np.uint8)
                encoded = f"in the dataset {first.name}/{key}".encode()
            solset.attrs[key] = first.attrs[key] = np.bytes_(encoded)
        yield written


def source_rows(directions: Directions) -> np.ndarray:
    """Return the content of a `source` table."""
    return _named_rows("direction", directions.names, "dir", directions.radec_rad)


def _named_rows(noun: str, names: Sequence[str], column: str, values: Floats) -> np.ndarray:
    rows = np.zeros(len(names), [("name", f"S{NAME_BYTES[noun]}"), (column, "f8", values.shape[1])])
    rows["name"], rows[column] = [name[: NAME_BYTES[noun] - 1] for name in names], values
    return rows


def _write_coordinates(solset: h5py.Group, axes: Axes) -> None:
    positions_m = axes.stations.itrf_km * 1e3
    solset["antenna"] = _named_rows("station", axes.stations.names, "position", positions_m)
    solset["source"] = source_rows(axes.directions)


def _create(solset: h5py.Group, name: str, spec: TableSpec, descriptor: int) -> Table:
    group = solset.create_group(name)
    group.attrs["TITLE"] = np.bytes_(spec.kind)
    for axis, labels in spec.labels.items():
        group[axis] = labels
    for dataset, kind, fill in zip(("val", "weight"), spec.kinds, (np.nan, 0), strict=True):
        # A compact table is large, and is written whole, so it is not filled first.
        filling = {} if spec.compact else {"fillvalue": fill}
        values = group.create_dataset(dataset, spec.shape, kind, **filling)
        values.attrs["AXES"] = np.bytes_(",".join(spec.order))
    return Table(spec, group, (group["val"], group["weight"]), descriptor)
