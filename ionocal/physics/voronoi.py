"""Polygons on the sky. In the gnomonic projection their edges, great circles, are straight."""

import numpy as np

from ionocal.physics.sky import field_centre, tangent_axes, to_radec, unit_vectors
from ionocal.solutions import Floats


def polygon_centroid(corners_rad: Floats) -> Floats:
    corners = unit_vectors(corners_rad)
    middle, following = corners.mean(axis=0), np.roll(corners, -1, axis=0)
    areas = np.cross(corners, following) @ middle
    if abs(areas.sum()) < 1e-18:
        return to_radec(middle)
    return to_radec(areas @ (corners + following + middle) / areas.sum())


def voronoi_facets(
    radec_rad: Floats, half_width_rad: float, centre_rad: Floats | None = None
) -> list[Floats]:
    """The corners of each direction's cell, within a square. A cell outside it has none."""
    points = unit_vectors(radec_rad)
    half = np.tan(half_width_rad)
    square = np.array([[-half, -half, 1], [half, -half, 1], [half, half, 1], [-half, half, 1]])
    square = square @ tangent_axes(field_centre(radec_rad) if centre_rad is None else centre_rad)
    cells = []
    for point in points:
        cell, rivals = square, point - points
        # Cut along the bisector that bites deepest, until none does.
        while len(cell) and len(rivals) and (depth := (cell @ rivals.T).min(axis=0)).min() < -1e-14:
            cell = _clip(cell, rivals[np.argmin(depth)])
            rivals = rivals[depth < 0]
        cells.append(to_radec(cell))
    return cells


def _clip(corners: Floats, normal: Floats) -> Floats:
    """The part of a convex polygon on the positive side of a great circle."""
    heights = corners @ normal
    heights[np.abs(heights) < 1e-15] = 0
    kept = []
    for i, (corner, height) in enumerate(zip(corners, heights, strict=True)):
        if height * heights[i - 1] < 0:
            kept.append(corner + (corners[i - 1] - corner) * height / (height - heights[i - 1]))
        if height >= 0:
            kept.append(corner)
    return np.reshape(kept, (-1, 3))
