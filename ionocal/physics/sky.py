"""J2000 directions: where they stand over the array, and patterns of them on the sky."""

import threading
import warnings
from functools import cache
from typing import Any

import numpy as np

from ionocal.physics.geometry import Site
from ionocal.solutions import Floats, Indices

SAME_PLACE_RAD = np.radians(0.5 / 60)  # lists round a calibrator's position by less than this
_ASTROPY_SETTINGS = threading.Lock()  # they are global, and Dask workers have threads


def local_directions(site: Site, radec_rad: Floats, times_mjd_s: Floats) -> Floats:
    """Unit vectors (time, direction, 3) in the site's frame, without any download.

    Past the bundled tables the last Earth orientation is used, which is good to 30 arcseconds.
    """
    from astropy.coordinates import ICRS, ITRS
    from astropy.time import Time
    from astropy.units import rad
    from astropy.utils import iers

    with (
        _ASTROPY_SETTINGS,
        warnings.catch_warnings(),
        iers.conf.set_temp("auto_download", False),
        iers.conf.set_temp("iers_degraded_accuracy", "ignore"),
    ):
        warnings.simplefilter("ignore")
        with iers.earth_orientation_table.set(_earth_orientation()):
            times = Time(np.asarray(times_mjd_s)[:, None] / 86400, format="mjd", scale="utc")
            sky = ICRS(radec_rad[:, 0] * rad, radec_rad[:, 1] * rad)
            itrf = sky.transform_to(ITRS(obstime=times)).cartesian.xyz.value
    return np.moveaxis(itrf, 0, -1) @ site.axes.T


@cache
def _earth_orientation() -> Any:
    from astropy.utils import iers

    return iers.IERS_B.open()


def unit_vectors(radec_rad: Floats) -> Floats:
    ra, dec = np.moveaxis(radec_rad, -1, 0)
    return np.stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)], axis=-1)


def to_radec(vectors: Floats) -> Floats:
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.stack([np.arctan2(y, x) % (2 * np.pi), np.arctan2(z, np.hypot(x, y))], axis=-1)


def separations_rad(a_rad: Floats, b_rad: Floats) -> Floats:
    return np.arccos(np.clip(unit_vectors(a_rad) @ unit_vectors(b_rad).T, -1, 1))


def closest(radec_rad: Floats, among_rad: Floats) -> tuple[Indices, Floats]:
    """Return, for each direction, which of the others is nearest and how far away."""
    parts = np.array_split(radec_rad, len(radec_rad) * len(among_rad) // 4_000_000 + 1)
    index = np.concatenate([separations_rad(part, among_rad).argmin(axis=1) for part in parts])
    chord = np.linalg.norm(unit_vectors(radec_rad) - unit_vectors(among_rad[index]), axis=1)
    return index, 2 * np.arcsin(np.minimum(chord / 2, 1))


def matches(radec_rad: Floats, among_rad: Floats) -> Indices:
    """Return, for each direction, which of the others is at the same place, or else -1."""
    index, distance_rad = closest(radec_rad, among_rad)
    return np.where(distance_rad < SAME_PLACE_RAD, index, -1)


def distances_from_middle_rad(radec_rad: Floats) -> Floats:
    """Return each direction's distance from the most central one, which outliers cannot move."""
    vectors = unit_vectors(radec_rad)
    middle = radec_rad[np.argmax(np.median(vectors @ vectors.T, axis=1))]
    return separations_rad(middle, radec_rad)


def field_centre(radec_rad: Floats) -> Floats:
    return to_radec(unit_vectors(radec_rad).mean(axis=0))


def field_radius_rad(radec_rad: Floats) -> float:
    return float(separations_rad(field_centre(radec_rad), radec_rad).max())


def tangent_axes(centre_rad: Floats) -> Floats:
    """Rows: towards growing RA, towards growing declination, and the centre itself."""
    outward = unit_vectors(centre_rad)
    east = np.array([-np.sin(centre_rad[0]), np.cos(centre_rad[0]), 0.0])
    return np.array([east, np.cross(outward, east), outward])


def to_lm(radec_rad: Floats, centre_rad: Floats) -> Floats:
    """Direction cosines about a centre: the SIN projection."""
    return unit_vectors(radec_rad) @ tangent_axes(centre_rad)[:2].T


def from_lm(lm: Floats, centre_rad: Floats) -> Floats:
    n = np.sqrt(np.maximum(1 - np.sum(lm**2, axis=-1, keepdims=True), 0))
    return to_radec(np.concatenate([lm, n], axis=-1) @ tangent_axes(centre_rad))


def fibonacci_spiral(count: int, centre_rad: Floats, radius_rad: float) -> Floats:
    index = np.arange(count)
    radius = np.sin(radius_rad) * np.sqrt((index + 0.5) / count)
    angle = index * np.pi * (3 - np.sqrt(5))
    return from_lm(np.column_stack([radius * np.cos(angle), radius * np.sin(angle)]), centre_rad)


def square_grid(side: int, centre_rad: Floats, step_rad: float, origin: float) -> Floats:
    """Return (side * side, 2) positions in image order, in which RA falls along a row.

    Pixel `origin` is the centre.
    """
    offsets = (np.arange(side) - origin) * step_rad
    return from_lm(np.stack(np.meshgrid(-offsets, offsets), axis=-1).reshape(-1, 2), centre_rad)
