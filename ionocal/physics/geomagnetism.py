"""The direction of the geomagnetic field, from the IGRF tables that ppigrf carries."""

from dataclasses import replace
from datetime import datetime, timedelta
from functools import cache

import numpy as np

from ionocal.model import Ionosphere, rounded
from ionocal.physics.geometry import Site
from ionocal.solutions import Floats
from ionocal.timeline import MJD_EPOCH


def field_angles_deg(site: Site, point_km: Floats, time_mjd_s: float) -> tuple[float, float]:
    """Inclination and declination, in the site's frame, of the field at a point of that frame.

    Past the tables their last field is used; it turns by about a tenth of a degree in a year.
    """
    import ppigrf

    itrf_km = site.centre_itrf_km + point_km @ site.axes
    radius_km = np.linalg.norm(itrf_km)
    colatitude_deg = np.clip(np.degrees(np.arccos(itrf_km[2] / radius_km)), 1e-3, 180 - 1e-3)
    longitude_deg = np.degrees(np.arctan2(itrf_km[1], itrf_km[0]))
    date = min(MJD_EPOCH.replace(tzinfo=None) + timedelta(days=time_mjd_s // 86400), _last_date())
    up, south, east = np.ravel(ppigrf.igrf_gc(radius_km, colatitude_deg, longitude_deg, date))
    east, north, up = site.axes @ (np.array([east, -south, up]) @ Site(itrf_km).axes)
    inclination, declination = np.arctan2([-up, east], [np.hypot(east, north), north])
    return rounded(np.degrees(inclination)), rounded(np.degrees(declination))


@cache
def _last_date() -> datetime:
    from ppigrf.ppigrf import read_shc

    return read_shc()[0].index[-1].to_pydatetime()


def oriented(ionosphere: Ionosphere, site: Site, time_mjd_s: float) -> Ionosphere:
    """Give an ionosphere the field above the array, if it needs a field and has none."""
    angles = ionosphere.field_inclination_deg, ionosphere.field_declination_deg
    if ionosphere.elongation == 1 or None not in angles:
        return ionosphere
    angles = field_angles_deg(site, np.array([0, 0, ionosphere.height_km]), time_mjd_s)
    return replace(ionosphere, field_inclination_deg=angles[0], field_declination_deg=angles[1])
