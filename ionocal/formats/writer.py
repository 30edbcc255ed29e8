"""Writing h5parm in the one way that DP3, WSClean and losoto all read correctly."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from ionocal import __version__
from ionocal.errors import InputError
from ionocal.formats.output import replacing, require_space
from ionocal.prediction import Axes
from ionocal.solutions import Floats, Indices

# Readers drop the last byte of a name that fills its field, so one is kept spare.
_NAME_BYTES = {"station": 16, "direction": 128}
_LONGEST_ATTRIBUTE = 60_000


def check_names(where: Path | str, noun: str, names: Sequence[str]) -> None:
    seen = set()
    for name in names:
        if not (name.isascii() and name.isprintable() and 0 < len(name) < _NAME_BYTES[noun]):
            raise InputError(
                f"{where}: an h5parm cannot hold the {noun} name {name[:200]!r}; rename it with "
                f"1 to {_NAME_BYTES[noun] - 1} printable ASCII characters"
            )
        if name in seen:
            raise InputError(f"{where}: the {noun} name {name!r} occurs twice; rename one")
        seen.add(name)


@dataclass(frozen=True)
class TableSpec:
    kind: str
    axes: Axes
    scale: float = 1.0  # from the units inside to those on file
    frequencies_hz: Floats | None = None  # with these the axes are time,freq,ant,dir

    @property
    def shape(self) -> tuple[int, ...]:
        times, stations, directions = self.axes.shape
        if self.frequencies_hz is None:
            return times, stations, directions, 1
        return times, len(self.frequencies_hz), stations, directions


@dataclass(frozen=True)
class Table:
    spec: TableSpec
    group: h5py.Group

    def write(self, slots: Indices, values: Floats, first_direction: int = 0) -> None:
        """Values are (slot, [freq,] station, direction), at ascending slots; NaN gets weight 0."""
        if not len(slots):
            return
        rows = slice(slots[0], slots[-1] + 1) if np.ptp(slots) == len(slots) - 1 else slots
        columns = slice(first_direction, first_direction + values.shape[-1])
        index = (
            (rows, ..., columns, 0) if self.spec.frequencies_hz is None else (rows, ..., columns)
        )
        self.group["val"][index] = np.multiply(values, self.spec.scale, dtype=float)
        self.group["weight"][index] = np.isfinite(values).astype(np.float32)


@contextmanager
def h5parm_writer(
    path: Path,
    tables: Mapping[str, TableSpec],
    attributes: Mapping[str, str],
    folder: Path | None = None,
) -> Iterator[dict[str, Table]]:
    """The `antenna` and `source` tables are those of the first soltab."""
    for spec in tables.values():
        check_names(path, "station", spec.axes.stations.names)
        check_names(path, "direction", spec.axes.directions.names)
    require_space(path, sum(12 * int(np.prod(spec.shape)) for spec in tables.values()))
    # Through a Python file, a failed write is an exception; in HDF5's own driver it can crash.
    with (
        replacing(path, folder) as temporary,
        temporary.open("w+b") as stream,
        h5py.File(stream, "w") as file,
    ):
        solset = file.create_group("sol000")
        _write_coordinates(solset, next(iter(tables.values())).axes)
        written = {name: _create(solset, name, spec) for name, spec in tables.items()}
        solset.attrs["h5parm_version"] = np.bytes_("1.0")
        first = next(iter(written.values())).group
        for key, text in {"ionocal_version": __version__, **attributes}.items():
            encoded = text.encode("ascii", "backslashreplace")
            if len(encoded) > _LONGEST_ATTRIBUTE:
                first[key] = np.frombuffer(encoded, np.uint8)
                encoded = f"in the dataset {first.name}/{key}".encode()
            solset.attrs[key] = first.attrs[key] = np.bytes_(encoded)
        yield written


def _write_coordinates(solset: h5py.Group, axes: Axes) -> None:
    for table, column, width, names, values in (
        ("antenna", "position", 16, axes.stations.names, axes.stations.itrf_km * 1e3),
        ("source", "dir", 128, axes.directions.names, axes.directions.radec_rad),
    ):
        rows = np.zeros(len(names), [("name", f"S{width}"), (column, "f8", values.shape[1])])
        rows["name"], rows[column] = names, values
        solset[table] = rows


def _create(solset: h5py.Group, name: str, spec: TableSpec) -> Table:
    group = solset.create_group(name)
    group.attrs["TITLE"] = np.bytes_(spec.kind)
    plain = spec.frequencies_hz is None
    group["time"] = np.asarray(spec.axes.times_mjd_s, float)
    group["freq"] = np.asarray([spec.axes.frequency_hz] if plain else spec.frequencies_hz, float)
    group["ant"] = np.array(spec.axes.stations.names, f"S{_NAME_BYTES['station']}")
    group["dir"] = np.array(spec.axes.directions.names, f"S{_NAME_BYTES['direction']}")
    for dataset, kind, fill in (("val", "f8", np.nan), ("weight", "f4", 0)):
        values = group.create_dataset(dataset, spec.shape, kind, fillvalue=fill)
        values.attrs["AXES"] = np.bytes_("time,ant,dir,freq" if plain else "time,freq,ant,dir")
    return Table(spec, group)
