"""Polygons on the sky. In the gnomonic projection their edges, great circles, are straight."""

import logging
from dataclasses import dataclass

import numpy as np

from ionocal.errors import InputError, listing
from ionocal.physics.sky import field_centre, tangent_axes, to_lm, to_radec, unit_vectors
from ionocal.solutions import Directions, Floats, Mask

log = logging.getLogger(__name__)

IMAGE_MARGIN = 1.01  # regions reach just past the image, and each well into it


@dataclass(frozen=True)
class Image:
    centre_rad: Floats
    half_width_rad: float

    @classmethod
    def of(cls, given_deg: tuple[float, float, float] | None) -> "Image | None":
        """Return the image with this RA, declination and width in degrees; None for None."""
        if given_deg is None:
            return None
        ra, dec, width = given_deg
        if not (abs(ra) <= 360 and abs(dec) <= 90 and 0 < width <= 100):
            raise InputError(
                "--image takes the RA and declination of the centre, and a width up to 100, "
                "in degrees"
            )
        return cls(np.radians([ra, dec]), float(np.arcsin(np.radians(width / 2))))

    def holds(self, radec_rad: Floats) -> Mask:
        return np.abs(to_lm(radec_rad, self.centre_rad)).max(axis=1) < np.sin(self.half_width_rad)

    def touched_by(self, radec_rad: Floats) -> Mask:
        """Return which of these facets have a cell that reaches well into the image."""
        cells = voronoi_facets(radec_rad, self.half_width_rad / IMAGE_MARGIN, self.centre_rad)
        return np.array([len(corners) > 2 for corners in cells])

    def cropped(self, facets: Directions, quietly: bool = False) -> Directions:
        """Return the facets that an imager can use. Any other would stop WSClean before 3.2."""
        inside = self.touched_by(facets.radec_rad)
        if not (inside.all() or quietly):
            outside = listing(np.array(facets.names)[~inside])
            log.warning("facets outside the image are left out: %s", outside)
        return facets.take(np.flatnonzero(inside))


def polygon_centroid(corners_rad: Floats) -> Floats:
    corners = unit_vectors(corners_rad)
    middle = corners.mean(axis=0)
    following = np.roll(corners, -1, axis=0)
    areas = np.cross(corners, following) @ middle
    if abs(areas.sum()) < 1e-18:
        return to_radec(middle)
    return to_radec(areas @ (corners + following + middle) / areas.sum())


def voronoi_facets(
    radec_rad: Floats, half_width_rad: float, centre_rad: Floats | None = None
) -> list[Floats]:
    """Return the corners of each direction's cell, within a square. A cell outside it has none."""
    points = unit_vectors(radec_rad)
    half = np.tan(half_width_rad)
    square = np.array([[-half, -half, 1], [half, -half, 1], [half, half, 1], [-half, half, 1]])
    square = square @ tangent_axes(field_centre(radec_rad) if centre_rad is None else centre_rad)
    cells = []
    for point in points:
        cell = square
        rivals = point - points
        # Cut along the bisector that bites deepest, until none does.
        while len(cell) and len(rivals) and (depth := (cell @ rivals.T).min(axis=0)).min() < -1e-14:
            cell = _clip(cell, rivals[np.argmin(depth)])
            rivals = rivals[depth < 0]
        cells.append(to_radec(cell))
    return cells


def _clip(corners: Floats, normal: Floats) -> Floats:
    """Return the part of a convex polygon on the positive side of a great circle."""
    heights = corners @ normal
    heights[np.abs(heights) < 1e-15] = 0
    kept = []
    for i, (corner, height) in enumerate(zip(corners, heights, strict=True)):
        if height * heights[i - 1] < 0:
            kept.append(corner + (corners[i - 1] - corner) * height / (height - heights[i - 1]))
        if height >= 0:
            kept.append(corner)
    return np.reshape(kept, (-1, 3))
