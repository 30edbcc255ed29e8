"""The region file that goes with a set of facets."""

from pathlib import Path

import numpy as np

from ionocal.errors import InputError
from ionocal.formats.regions import format_regions
from ionocal.physics import sky
from ionocal.physics.voronoi import IMAGE_MARGIN, Image, voronoi_facets
from ionocal.refining.field import field_calibrators
from ionocal.solutions import Directions, Floats

_WIDEST_HALF_RAD = np.radians(70)
_LEAST_HALF_RAD = np.radians(1)
_LONE_HALF_RAD = np.radians(0.05)  # of the cell of a direction that no square can reach


def facet_regions(
    where: Path, directions: Directions, width_deg: float | None, image: Image | None = None
) -> str:
    """Return a region for every direction: its Voronoi cell in a square.

    That is the image's square if there is one, widened as far as it takes to reach every cell.
    """
    places = directions.radec_rad
    if len(np.unique(sky.unit_vectors(places).round(9), axis=0)) < len(places):
        raise InputError(f"{where}: two directions coincide and cannot both have a facet; drop one")
    field = places[field_calibrators(directions)]
    centre = image.centre_rad if image else sky.field_centre(field)
    offsets_rad = _offsets_rad(places, centre)
    reachable = offsets_rad < _WIDEST_HALF_RAD / IMAGE_MARGIN
    needed_rad = offsets_rad[reachable].max(initial=0) * IMAGE_MARGIN
    if image:
        half_rad = image.half_width_rad * IMAGE_MARGIN
        half_rad = half_rad if image.touched_by(places).all() else max(half_rad, needed_rad)
    elif width_deg:
        half_rad = np.radians(width_deg / 2)
        if offsets_rad.max() >= half_rad:
            raise InputError(
                f"{where}: the directions span {2 * np.degrees(offsets_rad.max()):.3g} degrees, "
                "more than the facets' square; raise --width, up to 140"
            )
    else:
        half_rad = max(2 * _offsets_rad(field, centre).max(), needed_rad, _LEAST_HALF_RAD)
    cells = voronoi_facets(places, float(min(half_rad, _WIDEST_HALF_RAD)), centre)
    for index, corners in enumerate(cells):
        if len(corners) < 3:
            cells[index] = voronoi_facets(places[[index]], _LONE_HALF_RAD)[0]
    return format_regions(where, Directions(directions.bare_names, places), cells)


def _offsets_rad(places_rad: Floats, centre_rad: Floats) -> Floats:
    """Return half the width of the smallest square about the centre that holds each place."""
    vectors = sky.unit_vectors(places_rad) @ sky.tangent_axes(centre_rad).T
    return np.arctan2(np.abs(vectors[:, :2]).max(axis=1), vectors[:, 2])
