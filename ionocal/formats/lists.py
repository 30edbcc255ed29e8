"""Lists of directions and of stations, from whichever kind of file holds them."""

import csv
import io
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ionocal.errors import InputError, listing
from ionocal.formats import h5parm, hdf5, npz
from ionocal.formats.angles import parse_position
from ionocal.formats.killms import KillMSFile
from ionocal.formats.regions import looks_like_regions, parse_regions
from ionocal.formats.skymodel import looks_like_skymodel, parse_skymodel
from ionocal.formats.text import parse_number, read_table, read_text
from ionocal.formats.writer import check_names
from ionocal.solutions import Directions, Floats, Stations

BUILT_IN_ARRAYS = ("lofar-hba", "lofar-lba")
MOST_DIRECTIONS = 200_000
MOST_STATIONS = 4096
_QUALIFIERS = r"(j?2000|icrs|fk5|deg|degs|degrees?|rad|radians?|h|hr|hours?|hms|dms|hhmmss|ddmmss)*"
_ROLES = {
    "name": r"(source|patch|target|direction|dir|facet|object|station|antenna|ant)?(name|id)?",
    "ra": rf"(ra|rightascension){_QUALIFIERS}",
    "dec": rf"(dec|de|decl|declination){_QUALIFIERS}",
    **{axis: rf"(itrf|etrs)?{axis}(itrf|etrs)?(m|metres|meters)?" for axis in "xyz"},
}


def _letters(heading: str) -> str:
    return re.sub(r"[^a-z0-9]", "", heading.lower())


def _role(heading: str, roles: tuple[str, ...]) -> str | None:
    letters = _letters(heading)
    return next((role for role in roles if letters and re.fullmatch(_ROLES[role], letters)), None)


def read_directions(path: Path) -> Directions:
    """Read directions from a CSV file, DS9 regions, a makesourcedb sky model or an h5parm."""
    if hdf5.is_hdf5(path):
        directions = h5parm.listed_in(path, "source", "dir", h5parm.read_sources)
    elif path.suffix.lower() == ".npz" and npz.is_archive(path):
        directions = KillMSFile.open(path).directions
    elif looks_like_skymodel(text := read_text(path)):
        directions = parse_skymodel(path, text)
    elif looks_like_regions(text):
        directions = parse_regions(path, text)
    else:
        directions = _parse_direction_table(path, text)
    _check(path, "direction", directions.names, MOST_DIRECTIONS)
    return directions


def read_stations(source: str | Path) -> Stations:
    """Read a built-in array, rows of name,x,y,z in ITRF metres, an h5parm or a Measurement Set."""
    path = Path(source)
    if str(source).lower() in BUILT_IN_ARRAYS:
        path = Path(__file__).with_name(f"{str(source).lower()}.csv")
    elif not path.exists():
        raise InputError(
            f"{path}: no such file; give a file or one of {', '.join(BUILT_IN_ARRAYS)}"
        )
    if path.is_dir():
        stations = _read_antenna_table(path)
    elif hdf5.is_hdf5(path):
        stations = h5parm.listed_in(path, "antenna", "ant", h5parm.read_stations)
    else:
        stations = _parse_station_table(path, read_text(path))
    _check(path, "station", stations.names, MOST_STATIONS)
    return stations


def _read_antenna_table(path: Path) -> Stations:
    if not (path / "ANTENNA" / "table.dat").is_file():
        raise InputError(f"{path}: is a directory, but no Measurement Set; give one, or a file")
    try:
        from casacore.tables import table
    except ImportError as error:
        raise InputError(
            f"{path}: a Measurement Set needs python-casacore; run `pip install 'ionocal[ms]'`"
        ) from error
    try:
        with table(str(path / "ANTENNA"), ack=False, lockoptions="usernoread") as antennas:
            stations = Stations(tuple(antennas.getcol("NAME")), antennas.getcol("POSITION") / 1e3)
    except RuntimeError as error:
        raise InputError(f"{path}: its ANTENNA table cannot be read ({error})") from error
    return h5parm.on_earth(path, stations, "mend its ANTENNA table")


def lofar_stations(path: Path, names: Sequence[str]) -> Stations:
    """Look LOFAR stations up by name. The joined ears of a core station are at their midpoint."""
    known: dict[str, Floats] = {}
    for array in map(read_stations, BUILT_IN_ARRAYS):
        known |= dict(zip(array.names, array.itrf_km, strict=True))
    for name in [name[:-1] for name in known if name.endswith("HBA0")]:
        known[name] = (known[f"{name}0"] + known[f"{name}1"]) / 2
    if missing := [name for name in names if name not in known]:
        raise InputError(
            f"{path}: has no station positions, and these are no Dutch LOFAR stations: "
            f"{listing(missing, 4)}; supply all positions with --station-positions"
        )
    return Stations(tuple(names), np.array([known[name] for name in names]))


def format_directions(directions: Directions) -> str:
    text = io.StringIO()
    table = csv.writer(text, lineterminator="\n")
    quoted = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_ALL)
    table.writerow(["name", "ra", "dec"])
    for name, (ra, dec) in zip(directions.names, np.degrees(directions.radec_rad), strict=True):
        # Unquoted, a leading # would make the row a comment.
        (quoted if name.startswith("#") else table).writerow([name, f"{ra:.9f}", f"{dec:.9f}"])
    return text.getvalue()


def _check(path: Path, noun: str, names: tuple[str, ...], most: int) -> None:
    if not 0 < len(names) <= most:
        raise InputError(f"{path}: lists {len(names)} {noun}s; give from 1 to {most}")
    check_names(path, noun, names)


def _parse_direction_table(path: Path, text: str) -> Directions:
    roles = ("name", "ra", "dec")
    headings, rows = read_table(path, text, roles, lambda heading: _role(heading, roles))
    ra_unit, dec_unit = (_unit(headings[role]) for role in roles[1:])
    places = []
    for row in rows:
        try:
            places.append(parse_position(row.cells["ra"], row.cells["dec"], (ra_unit, dec_unit)))
        except ValueError as error:
            raise InputError(
                f"{path}: line {row.line}: {error}; write degrees, or hh:mm:ss and dd:mm:ss"
            ) from error
    names = tuple(row.cells.get("name", f"Dir{i:02d}") for i, row in enumerate(rows))
    return Directions(names, np.reshape(places, (-1, 2)))


def _unit(heading: str) -> str:
    letters = _letters(heading).replace("radeg", "deg")
    if re.search(r".rad", letters):
        return "rad"
    return "hour" if re.search(r"(h|hr|hours?)(j?2000)?$", letters) else "deg"


def _parse_station_table(path: Path, text: str) -> Stations:
    roles = ("name", "x", "y", "z")
    headings, rows = read_table(path, text, roles, lambda heading: _role(heading, roles))
    if "name" not in headings:
        raise InputError(f"{path}: has no name column; give the columns name,x,y,z")
    metres = []
    for row in rows:
        try:
            metres.append([parse_number(row.cells[axis]) for axis in "xyz"])
        except ValueError as error:
            raise InputError(f"{path}: line {row.line}: {error}; write metres") from error
    stations = Stations(tuple(row.cells["name"] for row in rows), np.reshape(metres, (-1, 3)) / 1e3)
    return h5parm.on_earth(path, stations, "give geocentric x, y and z in metres")
