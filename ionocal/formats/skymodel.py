"""makesourcedb sky models: each patch is a direction, and so is each source without a patch."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ionocal.errors import InputError
from ionocal.formats.angles import format_position, parse_position
from ionocal.formats.text import parse_number, read_text
from ionocal.physics.sky import closest, to_radec, unit_vectors
from ionocal.solutions import Directions, Floats

_FORMAT = re.compile(
    r"^(?P<mark>[ \t#]*)(?:format[ \t]*=(?P<after>.*\bra\b.*)"
    r"|\((?P<before>.*)\)[ \t]*=[ \t]*format[ \t]*(?:#.*)?)$",
    re.IGNORECASE | re.MULTILINE,
)
_UNCOMMENTED = re.compile(r"""(?:'[^']*'|"[^"]*"|[^#])*""")
_FIELD = re.compile(r"""((?:\[[^\]]*\]|'[^']*'|"[^"]*"|[^,])*)(?:,|$)""")
_Placed = tuple[int, dict[str, str], tuple[float, float]]


def looks_like_skymodel(text: str) -> bool:
    return bool(_FORMAT.search(text[:100_000]))


def read_places_rad(path: Path) -> Floats:
    """Read each source's RA and declination."""
    return np.array([place_rad for _, _, place_rad in source_rows(path)])


def source_rows(path: Path) -> list[_Placed]:
    """Read each source's line number, its fields by their lower-case names, and its place."""
    if not looks_like_skymodel(text := read_text(path)):
        raise InputError(f"{path}: has no makesourcedb format line; give a sky model")
    if not (found := [each for each in _placed_rows(path, text) if each[1].get("name")]):
        raise InputError(f"{path}: lists no sources; give a sky model that does")
    return found


def _placed_rows(path: Path, text: str) -> Iterator[_Placed]:
    """Yield the rows of sources and patches. A patch that states no position is at 0, 0."""
    rows = _rows(path, text)
    units = _bare_units(path, rows)
    for number, row in rows:
        stated = {row.get(axis, "").lower().strip("+-") for axis in ("ra", "dec")}
        if not row.get("name") and (stated == {""} or any("nan" in x for x in stated)):
            yield number, row, (0.0, 0.0)
            continue
        try:
            yield number, row, parse_position(row.get("ra", ""), row.get("dec", ""), units)
        except ValueError as error:
            raise InputError(f"{path}: line {number}: {error}; correct it") from error


def _patches(
    path: Path, text: str
) -> tuple[dict[str, tuple[float, float]], dict[str, list[tuple[float, float, float]]]]:
    """Return the positions that patches state, and their sources."""
    stated: dict[str, tuple[float, float]] = {}
    sources: dict[str, list[tuple[float, float, float]]] = {}
    for number, row, place in _placed_rows(path, text):
        name = row.get("patch") or row.get("name", "")
        members = sources.setdefault(name, [])
        if row.get("name"):
            try:
                members.append((*place, abs(parse_number(row.get("i") or "1")) + 1e-30))
            except ValueError as error:
                raise InputError(f"{path}: line {number}: {error}; correct it") from error
        elif any(place):
            stated[name] = place
    return stated, sources


def parse_skymodel(path: Path, text: str) -> Directions:
    """Return a sky model's patches.

    A patch lies where its own row says, or else at its sources' flux-weighted mean.
    """
    stated, sources = _patches(path, text)
    places = []
    for name, members in sources.items():
        if name not in stated and not members:
            raise InputError(f"{path}: patch {name!r} has no position and no sources; remove it")
        table = np.reshape(members, (-1, 3))
        weights = np.minimum(table[:, 2], 1e30)
        places.append(stated.get(name) or to_radec(weights @ unit_vectors(table[:, :2])))
    return Directions(tuple(sources), np.array(places).reshape(-1, 2))


def regrouped(path: Path, facets: Directions) -> str:
    """Return the sky model with one patch for each facet. Each source goes to the nearest one.

    All else that a source's row holds stays as it was typed.
    """
    text = read_text(path)
    rows = _rows(path, text)
    columns = _columns(path, text)
    lines = text.split("\n")
    units = _bare_units(path, rows)
    names = [_name_of(column) for column in columns]
    had_patches = "patch" in names
    if not had_patches:
        # A patch's own row leaves the name and the type empty, and those come first.
        place = max(names.index(name) for name in ("name", "type") if name in names) + 1
        columns.insert(place, "Patch")
        names.insert(place, "patch")
    written = [f"FORMAT = {', '.join(columns)}", ""]
    written += [line for line in lines if line.lstrip().startswith("#") and not _FORMAT.match(line)]
    for patch, radec_rad in zip(facets.bare_names, facets.radec_rad, strict=True):
        cells = dict(
            zip(("patch", "ra", "dec"), (patch, *format_position(*radec_rad)), strict=True)
        )
        written.append(", ".join(cells.get(name, "") for name in names).rstrip(", "))
    sources = [(number, row) for number, row in rows if row.get("name")]
    places_rad = np.array([parse_position(row["ra"], row["dec"], units) for _, row in sources])
    column = names.index("patch")
    for (number, _), owner in zip(sources, closest(places_rad, facets.radec_rad)[0], strict=True):
        fields = _fields(lines[number - 1])
        if any(fields[len(names) - (not had_patches) :]):
            raise InputError(
                f"{path}: line {number}: has more fields than the format names; complete the format"
            )
        fields += [""] * (column + 1 - len(fields))
        fields[column : column + 1 if had_patches else column] = [facets.bare_names[owner]]
        written.append(", ".join(fields[: len(names)]))
    return "\n".join(written) + "\n"


def _columns(path: Path, text: str) -> list[str]:
    """Return the columns of the format line, each with any default that it has.

    `# format = ...` is a comment to DP3, so it only counts where there is no other.
    """
    lines = list(_FORMAT.finditer(text))
    found = []
    for line in [each for each in lines if each["before"] or "#" not in each["mark"]] or lines[:1]:
        listed = _UNCOMMENTED.findall(line["after"] or line["before"] or "")[0]
        fields = _fields(listed.strip(" \t()"))
        found.append(fields[: max((n + 1 for n, field in enumerate(fields) if field), default=0)])
        if (
            "".join(",".join(found[-1]).split()).lower()
            != "".join(",".join(found[0]).split()).lower()
        ):
            number = text.count("\n", 0, line.start()) + 1
            raise InputError(
                f"{path}: line {number}: states another format than the first, which DP3 would "
                "ignore; join sky models with LSMTool's concatenate"
            )
    return found[0] if found else []


def _name_of(column: str) -> str:
    return column.partition("=")[0].strip().lower()


def _fields(line: str) -> list[str]:
    fields = [field.strip() for field in _FIELD.findall(line)]
    # The pattern also matches the nothing after the last field.
    return fields if line.rstrip().endswith(",") else fields[:-1]


def _rows(path: Path, text: str) -> list[tuple[int, dict[str, str]]]:
    columns = _columns(path, text)
    defaults = {
        name.strip().lower(): default.strip(" '\"")
        for name, _, default in (column.partition("=") for column in columns)
    }
    if {"name", "ra", "dec"} - set(defaults):
        raise InputError(f"{path}: the format line lacks Name, Ra or Dec; add them, with commas")
    names = [_name_of(column) for column in columns]
    return [
        (
            number,
            defaults | {n: f.strip("'\"") for n, f in zip(names, _fields(line), strict=False) if f},
        )
        for number, line in enumerate(text.split("\n"), 1)
        if line.strip(" \t,") and not line.lstrip().startswith("#") and not _FORMAT.match(line)
    ]


def _bare_units(path: Path, rows: list[tuple[int, dict[str, str]]]) -> tuple[str, str]:
    """Tell the unit of bare numbers by their size: DP3 takes radians, but LSMTool degrees."""
    ambiguous = None
    for number, row in rows:
        for column, most_rad in (("ra", 2 * np.pi), ("dec", np.pi / 2)):
            try:
                size = abs(parse_number(row.get(column, "")))
            except ValueError:
                continue
            if size > most_rad:
                return "deg", "deg"
            ambiguous = ambiguous or (size and (number, row[column]))
    if ambiguous:
        raise InputError(
            f"{path}: line {ambiguous[0]}: {ambiguous[1]} is radians to DP3 but degrees to "
            "LSMTool; write deg or rad after each number"
        )
    return "deg", "deg"
