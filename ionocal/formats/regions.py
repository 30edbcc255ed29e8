"""DS9 region files: facets as WSClean and LSMTool write them, and plain points and circles."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ionocal.errors import InputError
from ionocal.formats.angles import parse_position
from ionocal.physics.voronoi import polygon_centroid
from ionocal.solutions import Directions, Floats

_SHAPE = re.compile(
    r"([+-]?)(?:\w+\s+(?=point))?(polygon|point|circle|ellipse|box|annulus)\b\s*(.*)"
)
_LABEL = re.compile(r"""\btext\s*=\s*(?:\{([^}]*)\}|"([^"]*)"|'([^']*)'|(\S+))""")
_J2000 = ("fk5", "j2000", "icrs")
_OTHER_FRAMES = ("fk4", "b1950", "galactic", "ecliptic", "image", "physical", "linear", "detector")


def looks_like_regions(text: str) -> bool:
    frames = "|".join(_J2000 + _OTHER_FRAMES)
    signs = rf"^\s*(# Region file format|({frames})\s*(;\s*\w+\s*\(|$)|(polygon|point|circle)\s*\()"
    return bool(re.search(signs, text[:100_000], re.MULTILINE | re.IGNORECASE))


def parse_regions(path: Path, text: str) -> Directions:
    """Return the directions. A polygon stands for the last point after it, or else its centroid."""
    names: list[str] = []
    places: list[Floats] = []
    in_facet = False
    for number, line in enumerate(text.split("\n"), 1):
        commands, _, comment = line.partition("#")
        labels = _LABEL.search(comment)
        label = "".join(filter(None, labels.groups())).strip() if labels else ""
        for command in filter(None, map(str.strip, commands.lower().split(";"))):
            try:
                shape = _parse_shape(command)
            except ValueError as error:
                raise InputError(f"{path}: line {number}: {error}; correct it") from error
            if shape is None:
                continue
            kind, place = shape
            if kind == "point" and in_facet:
                names[-1], places[-1] = label or names[-1], place
            else:
                names.append(label or f"Dir{len(names):02d}")
                places.append(place)
                in_facet = kind == "polygon"
    return Directions(tuple(names), np.reshape(places, (-1, 2)))


def _parse_shape(command: str) -> tuple[str, Floats] | None:
    if command in _J2000 or command.startswith("global"):
        return None
    if command in _OTHER_FRAMES:
        raise ValueError(f"the coordinates are {command}, and must be fk5")
    if not (match := _SHAPE.fullmatch(command)):
        raise ValueError(f"{command[:40]!r} is not a polygon, point, circle, ellipse or box")
    excluded, kind, arguments = match.groups()
    if arguments.startswith("(") != arguments.endswith(")"):
        raise ValueError(f"the {kind} lacks a bracket")
    numbers = re.findall(r"[^\s,]+", arguments.strip("()"))
    numbers = numbers if kind in ("polygon", "point") else numbers[:2]
    if len(numbers) % 2 or (len(numbers) < 6 if kind == "polygon" else len(numbers) != 2):
        raise ValueError(f"the {kind} has {len(numbers)} coordinates")
    corners = np.array(
        [parse_position(*pair) for pair in zip(numbers[::2], numbers[1::2], strict=True)]
    )
    if excluded == "-":
        return None
    return kind, polygon_centroid(corners) if kind == "polygon" else corners[0]


def format_regions(where: Path, directions: Directions, polygons_rad: Sequence[Floats]) -> str:
    lines = ["# Region file format: DS9 version 4.1", "global color=green", "fk5"]
    for name, point, corners in zip(
        directions.names, directions.radec_rad, polygons_rad, strict=True
    ):
        quotes = next((pair for pair in ("{}", '""', "''") if not set(pair) & set(name)), None)
        if quotes is None or not name.isprintable():
            raise InputError(f"{where}: a region file cannot hold the name {name!r}; rename it")
        lines.append(f"polygon({_degrees(corners)})")
        lines.append(f"point({_degrees(point)}) # text={quotes[0]}{name}{quotes[1]}")
    return "\n".join(lines) + "\n"


def _degrees(radec_rad: Floats) -> str:
    return ",".join(f"{value:.9f}" for value in np.degrees(radec_rad).ravel())
