"""Files of solutions on other facets, each of which takes its nearest direction's values."""

from __future__ import annotations

import zipfile
from collections.abc import Sequence
from itertools import count
from pathlib import Path

import h5py
import numpy as np

from ionocal.formats import h5parm, hdf5, killms, npz
from ionocal.formats.output import replacing
from ionocal.formats.soltab import checked_axes
from ionocal.formats.writer import source_rows, with_room
from ionocal.physics import sky
from ionocal.solutions import Directions, Indices

_BYTES_PER_COPY = 30_000_000
# The arrays of a killMS file that have directions, and along which axis; in records, that of `G`.
_DIRECTION_AXES = {"Sols": 3, "SolsOrig": 3, "MaskedSols": 3, "SolsTEC": 1, "SolsCPhase": 1}


def carried_size_bytes(path: Path, facets: int, keys: Sequence[str] | None = None) -> int:
    """Return about how large some tables of a file, or all, are on so many facets."""
    if keys is not None and not keys:
        return 0
    if npz.is_archive(path):
        with npz.opened(path) as archive:
            size = sum(entry.file_size for entry in archive.infolist())
        return size * facets // len(killms.KillMSFile.open(path).directions)
    with hdf5.opened(path) as file:
        groups = [file[key] for key in keys or h5parm.soltabs(file)]
        return sum(
            group[name].nbytes * facets // len(group["dir"])
            if "dir" in group
            else group[name].nbytes
            for group in groups
            for name in {"val", "weight"} & set(group)
        )


def carry_solutions(path: Path, output: Path, facets: Directions) -> None:
    """Write a whole h5parm or killMS file again, on these facets."""
    if npz.is_archive(path):
        _carry_killms(path, output, facets)
        return
    with hdf5.opened(path) as file:
        keys = list(h5parm.soltabs(file))
        solsets = {key.split("/")[0] for key in keys}
        antennas = {name: file[name]["antenna"][()] for name in solsets if "antenna" in file[name]}
    with (
        replacing(output) as temporary,
        temporary.open("w+b") as stream,
        h5py.File(stream, "w") as new,
    ):
        for name in solsets:
            solset = new.create_group(name)
            solset.attrs["h5parm_version"] = np.bytes_("1.0")
            solset["source"] = source_rows(facets)
            if name in antennas:
                solset["antenna"] = antennas[name]
            carry_tables(path, [key for key in keys if key.startswith(f"{name}/")], solset, facets)


def carry_tables(path: Path, keys: Sequence[str], solset: h5py.Group, facets: Directions) -> None:
    """Copy tables of an h5parm into a solset. One whose name is taken gets the next number."""
    for key in keys:
        with hdf5.opened(path) as file:
            old = file[key]
            axes, kind = checked_axes(path, old, needed=()), h5parm.soltab_kind(old)
            columns = np.zeros(len(facets), np.intp)
            if "dir" in axes and len(old["dir"]) > 1:
                directions = h5parm.read_sources(
                    path, old.parent, tuple(map(h5parm.text_of, old["dir"][()]))
                )
                columns = sky.closest(facets.radec_rad, directions.radec_rad)[0]
            labels = {axis: old[axis][()] for axis in axes if axis in old}
            parts = {
                name: (old[name].shape, old[name].dtype)
                for name in ("val", "weight")
                if name in old
            }
        name = key.split("/")[1]
        numbered = (f"{name.rstrip('0123456789')}{number:03d}" for number in count(1))
        group = solset.create_group(
            next(n for n in numbered if n not in solset) if name in solset else name
        )
        group.attrs["TITLE"] = np.bytes_(kind)
        for axis, values in (labels | ({"dir": facets.names} if "dir" in labels else {})).items():
            numeric = axis in ("time", "freq")
            group[axis] = (
                np.asarray(values, float) if numeric else with_room([*map(h5parm.text_of, values)])
            )
        for part, (shape, dtype) in parts.items():
            sizes = dict(zip(axes, shape, strict=True))
            sizes |= {"dir": len(facets)} if "dir" in sizes else {}
            new = group.create_dataset(part, tuple(sizes.values()), dtype)
            new.attrs["AXES"] = np.bytes_(",".join(axes))
            _copy_values(path, f"{key}/{part}", axes, new, columns)


def _copy_values(
    path: Path, key: str, axes: Sequence[str], new: h5py.Dataset, columns: Indices
) -> None:
    rows = new.shape[axes.index("time")] if "time" in axes else 1
    step = max(1, _BYTES_PER_COPY * rows // new.nbytes)
    for first in range(0, rows, step):
        index = tuple(slice(first, first + step) if a == "time" else slice(None) for a in axes)
        with hdf5.opened(path) as file:  # apart from the writing, whose faults are not its
            values = file[key][index]
        new[index] = values.take(columns, axes.index("dir")) if "dir" in axes else values


def _carry_killms(path: Path, output: Path, facets: Directions) -> None:
    like = killms.KillMSFile.open(path)
    columns = sky.closest(facets.radec_rad, like.directions.radec_rad)[0]
    with npz.opened(path) as old:
        keys = [name.removesuffix(".npy") for name in old.namelist()]
    with replacing(output) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        killms.write_small_arrays(
            archive, like, facets, columns, [k for k in keys if k not in _DIRECTION_AXES]
        )
        for key in (key for key in keys if key in _DIRECTION_AXES):
            array = npz.LargeArray(path, key)
            first = _towards(array.read(np.arange(1)), columns, _DIRECTION_AXES[key])
            batches = min(array.shape[0], array.shape[0] * first.nbytes // _BYTES_PER_COPY + 1)
            with npz.array_writer(
                archive, key, first.dtype, (array.shape[0], *first.shape[1:])
            ) as stream:
                for rows in np.array_split(np.arange(array.shape[0]), batches):
                    stream.write(
                        _towards(array.read(rows), columns, _DIRECTION_AXES[key]).tobytes()
                    )


def _towards(values: np.ndarray, columns: Indices, axis: int) -> np.ndarray:
    """Return an array, or records with gains `G`, with other directions."""
    if not values.dtype.names:
        return values.take(columns, axis)
    fields = {name: values[name] for name in values.dtype.names}
    fields["G"] = fields["G"].take(columns, axis)
    records = np.zeros(len(values), [(name, x.dtype, x.shape[1:]) for name, x in fields.items()])
    for name, column in fields.items():
        records[name] = column
    return records
