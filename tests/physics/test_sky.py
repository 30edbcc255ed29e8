import socket

import numpy as np
import pytest
from matplotlib.path import Path as Polygon

from ionocal.physics import sky
from ionocal.physics.geometry import Site
from ionocal.physics.units import source_shift_arcsec
from ionocal.physics.voronoi import voronoi_facets
from tests.helpers import HBA


@pytest.mark.parametrize("days", [0.3, 5000.7, 18000.2])
def test_directions_follow_sidereal_time_without_a_download(days, monkeypatch):
    """Against the textbook Earth rotation angle, and precession to first order."""
    monkeypatch.setattr(socket.socket, "connect", lambda *_: pytest.fail("it used the network"))
    site, ra, dec = Site.of(HBA.itrf_km), 2.8, 1.0
    found = sky.local_directions(site, np.array([[ra, dec]]), np.array([(51544.5 + days) * 86400]))
    tilt = np.radians(20.04 / 3600) * days / 365.25
    angle = 2 * np.pi * (0.779057273264 + 1.00273781191135448 * days)
    place = [ra + tilt * np.sin(ra) * np.tan(dec) - angle, dec + tilt * np.cos(ra)]
    np.testing.assert_allclose(
        found[0, 0], site.axes @ sky.unit_vectors(np.array(place)), atol=2.5e-4
    )


@pytest.mark.parametrize("centre_deg", [(0, 10), (200, 89.5), (30, -60)])
def test_each_facet_holds_the_points_nearest_to_its_direction(centre_deg):
    centre, rng = np.radians(centre_deg), np.random.default_rng(1)
    directions, probes = (sky.from_lm(rng.uniform(-0.04, 0.04, (n, 2)), centre) for n in (12, 2000))

    def gnomonic(radec):
        vectors = sky.unit_vectors(radec) @ sky.tangent_axes(centre).T
        return vectors[:, :2] / vectors[:, 2:]

    nearest = sky.separations_rad(probes, directions).argmin(axis=1)
    for facet, corners in enumerate(voronoi_facets(directions, 0.1)):
        np.testing.assert_array_equal(
            Polygon(gnomonic(corners)).contains_points(gnomonic(probes)), nearest == facet
        )


def test_source_shift():
    from astropy.constants import e, eps0, m_e

    exact = e.si.value**2 * 1e13 / (8 * np.pi**2 * eps0.value * m_e.value * 150e6**2 * 1e4)
    assert source_shift_arcsec(1.0) == pytest.approx(np.degrees(exact) * 3600, rel=1e-5)
