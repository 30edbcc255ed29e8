"""An array of stations under the turning sky."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ionocal.physics.geometry import Rays, Site
from ionocal.physics.sky import local_directions
from ionocal.solutions import Directions, Floats, Indices, Stations


@dataclass(frozen=True)
class Scene:
    site: Site
    stations_km: Floats
    owner: Indices  # whose station term each station has: its own, unless the solver tied it

    @classmethod
    def of(cls, stations: Stations, extra: Stations | None = None) -> Scene:
        """Extra stations leave the frame where it is."""
        site = Site.of(stations.itrf_km)
        stations = stations + extra if extra else stations
        return cls(site, site.positions_km(stations.itrf_km), np.arange(len(stations)))

    def tied(self, owner: Indices) -> Scene:
        return replace(self, owner=np.r_[owner, self.owner[len(owner) :]])

    def sky(self, directions: Directions, times_mjd_s: Floats) -> Floats:
        return local_directions(self.site, directions.radec_rad, times_mjd_s)

    def grid(self, unit_vectors: Floats, offset_s: float = 0.0) -> Rays:
        rays = Rays.grid(self.stations_km, unit_vectors, self.site.earth_radius_km)
        return replace(rays, station=self.owner[rays.station]).at(offset_s)

    def rays(self, directions: Directions, time_mjd_s: float, offset_s: float = 0.0) -> Rays:
        """From every station in every direction, `offset_s` after the time."""
        return self.grid(self.sky(directions, np.array([time_mjd_s + offset_s]))[0], offset_s)
