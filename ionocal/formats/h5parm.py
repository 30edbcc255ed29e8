"""An h5parm: its solution tables, and the coordinates of its stations and directions."""

import math
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import h5py
import numpy as np

from ionocal.errors import InputError
from ionocal.formats.hdf5 import opened, require_links, require_readable
from ionocal.solutions import Directions, Floats, Stations

_Listed = TypeVar("_Listed", Stations, Directions)
MOST_TABLE_ROWS = 1_000_000
_WIDEST_ROW_BYTES = 4096
_CUT_NAME = 15  # DP3 cuts a name in the antenna table to this, or to one more
_EARTH_RADII_KM = (6300, 6450)


def text_of(value: Any) -> str:
    """Return the text in any of the string types that HDF5 and its writers use."""
    if isinstance(value, np.ndarray) and value.size:
        return ",".join(text_of(item) for item in value.ravel())
    if isinstance(value, bytes):
        value = value.split(b"\0")[0].decode("utf-8", "replace")
    return value.strip() if isinstance(value, str) else ""


def soltab_kind(group: h5py.Group) -> str:
    """Return the table's type: its TITLE, or failing that its name without the number."""
    title = text_of(group.attrs.get("TITLE")).lower()
    if not re.fullmatch(r"[a-z_]+", title):
        title = title.removeprefix("soltab:").strip() or group.name.rsplit("/", 1)[-1].lower()
    return title.rstrip("0123456789_")


def soltabs(file: h5py.File) -> dict[str, h5py.Group]:
    """Find the file's solution tables, by the key `solset/soltab`."""
    return {
        f"{set_name}/{name}": group
        for set_name, solset in file.items()
        if isinstance(solset, h5py.Group)
        for name, group in solset.items()
        if isinstance(group, h5py.Group) and group.get("val", getlink=True) is not None
    }


def find_soltab(path: Path, file: h5py.File, wanted: str | None, kinds: Sequence[str]) -> str:
    """Return the named table, or else the only one of the first kind that the file has."""
    require_links(path, file)
    for solset in (each for each in file.values() if isinstance(each, h5py.Group)):
        require_links(path, solset)
    tables = soltabs(file)
    listing = ", ".join(tables) or "none"
    if wanted:
        found = [key for key in tables if wanted.strip("/") in (key, key.split("/")[1])]
        if not found:
            raise InputError(f"{path}: has no table {wanted!r}; choose from: {listing}")
    else:
        by_kind = ([key for key in tables if soltab_kind(tables[key]) == kind] for kind in kinds)
        found = next(filter(None, by_kind), [])
        if not found:
            raise InputError(
                f"{path}: has no TEC table (its tables: {listing}); solve for TEC or phase in "
                "several directions, or name a table with --soltab"
            )
    if len(found) > 1:
        raise InputError(
            f"{path}: has several tables that could be meant ({', '.join(found)}); "
            "choose one with --soltab SOLSET/NAME"
        )
    return found[0]


def small_array(path: Path, dataset: h5py.Dataset, most: int) -> Any:
    """Read a list whole, unless it declares more than the limit."""
    if dataset.size > most or dataset.dtype.itemsize > _WIDEST_ROW_BYTES:
        raise InputError(
            f"{path}: {dataset.name} declares {dataset.size} entries of {dataset.dtype.itemsize} "
            f"bytes, past the limit of {most} of {_WIDEST_ROW_BYTES}; split the file"
        )
    require_readable(path, dataset)
    return np.atleast_1d(dataset[()]).ravel()


def coordinates(
    path: Path, solset: h5py.Group, table: str, names: Sequence[str] | None
) -> tuple[tuple[str, ...], Floats]:
    """Rows of the `antenna` or `source` table, joined by name; without names, all of them."""
    column, width, noun = (
        ("position", 3, "station") if table == "antenna" else ("dir", 2, "direction")
    )
    remedy = "supply them with --station-positions" if width == 3 else "restore it from the solve"
    dataset = solset.get(table)
    if not isinstance(dataset, h5py.Dataset) or {"name", column} - set(dataset.dtype.names or ()):
        raise InputError(f"{path}: has no usable {table} table, so no {noun} coordinates; {remedy}")
    rows: dict[str, list[Floats]] = {}
    listed = small_array(path, dataset, MOST_TABLE_ROWS)
    numbers = listed[column].astype(float).reshape(len(listed), width)
    for name, place in zip(listed["name"], numbers, strict=True):
        rows.setdefault(text_of(name), []).append(place)
    bare = {name.strip("[]"): places for name, places in rows.items()}
    found = []
    for name in (names := tuple(names or filter(None, rows))):
        places = rows.get(name) or bare.get(name.strip("[]"))
        if width == 3 and len(name) >= _CUT_NAME:
            places = _under_cut_name(name, names, rows) or places
        if not places or not all(map(math.isfinite, places[0])):
            raise InputError(
                f"{path}: {noun} {name!r} has no coordinates in the {table} table; {remedy}"
            )
        if len(places) > 1 and _differ(np.array(places)):
            raise InputError(
                f"{path}: the {table} table lists {name!r} at different places; keep the right row"
            )
        found.append(places[0])
    return names, np.reshape(found, (-1, width))


def _differ(places: Floats) -> bool:
    """Return whether positions in metres, or directions in radians, are not all the same."""
    change = places - places[0]
    if places.shape[1] == 3:
        return bool(np.abs(change).max() > 1)
    return bool(np.abs(np.sin(change / 2)).max() > 1e-5)


def _under_cut_name(name: str, names: Sequence[str], rows: dict[str, list[Floats]]) -> list[Floats]:
    """Return a long name's row. Names that are equal once they are cut go by their order."""
    for length in (_CUT_NAME + 1, _CUT_NAME):
        twins = [each for each in names if each[:length] == name[:length]]
        if len(places := rows.get(name[:length].strip(), [])) == len(twins):
            return [places[twins.index(name)]]
    return []


def read_stations(path: Path, solset: h5py.Group, names: Sequence[str] | None = None) -> Stations:
    names, metres = coordinates(path, solset, "antenna", names)
    return on_earth(path, Stations(names, metres / 1e3), "supply them with --station-positions")


def on_earth(path: Path, stations: Stations, remedy: str) -> Stations:
    if len(stations) and not stations.itrf_km.any():
        raise InputError(f"{path}: the station positions are all zero; {remedy}")
    radii_km = np.linalg.norm(np.clip(stations.itrf_km, -1e9, 1e9), axis=1)
    for name, radius_km in zip(stations.names, radii_km, strict=True):
        if not _EARTH_RADII_KM[0] < radius_km < _EARTH_RADII_KM[1]:
            raise InputError(
                f"{path}: the position of station {name!r} is not on the Earth's surface in ITRF "
                f"metres; {remedy}"
            )
    return stations


def read_sources(path: Path, solset: h5py.Group, names: Sequence[str] | None = None) -> Directions:
    names, radec_rad = coordinates(path, solset, "source", names)
    if np.any(np.abs(radec_rad) > np.array([4 * np.pi, np.pi / 2 + 1e-6])):
        raise InputError(f"{path}: the source table is not in radians; convert it from degrees")
    wrapped = [radec_rad[:, 0] % (2 * np.pi), np.clip(radec_rad[:, 1], -np.pi / 2, np.pi / 2)]
    return Directions(names, np.column_stack(wrapped))


def _precedence(group: h5py.Group) -> tuple[bool, bool]:
    """Return a sort key that puts TEC first, and then phases."""
    return soltab_kind(group) != "tec", soltab_kind(group) != "phase"


def listed_in(
    path: Path,
    table: str,
    axis: str,
    read: Callable[[Path, h5py.Group, Sequence[str] | None], _Listed],
) -> _Listed:
    """Return a file's stations or directions: those of its first table with that axis."""
    with opened(path) as file:
        groups = sorted(soltabs(file).values(), key=_precedence)
        for group in groups:
            if axis in group and table in group.parent:
                names = [text_of(name) for name in small_array(path, group[axis], MOST_TABLE_ROWS)]
                return read(path, group.parent, names)
        for solset in file.values():
            if isinstance(solset, h5py.Group) and table in solset:
                return read(path, solset, None)
    raise InputError(f"{path}: has no {table} table; give an h5parm with one, or a CSV file")
