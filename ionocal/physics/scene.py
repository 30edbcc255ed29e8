"""An array of stations under the turning sky."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ionocal.physics.geometry import Rays, Site
from ionocal.physics.sky import local_directions
from ionocal.physics.units import source_shift_arcsec
from ionocal.solutions import Directions, Floats, Indices, Mask, Stations

CORE_KM = 3.0
# Beyond this a station sees an ionosphere of its own, and says little about the layer.
REMOTE_LIMIT_KM = 200.0


@dataclass(frozen=True)
class Scene:
    site: Site
    stations_km: Floats
    owner: Indices  # the station that stands for each one: itself, unless the solver tied it
    input_index: Indices  # which input each station belongs to: 0 for the main one

    @classmethod
    def of(cls, stations: Stations, extra: Stations | None = None) -> Scene:
        """Extra stations leave the frame where it is."""
        site = Site.of(stations.itrf_km)
        stations = stations + extra if extra else stations
        alone = np.arange(len(stations))
        return cls(site, site.positions_km(stations.itrf_km), alone, np.zeros_like(alone))

    @property
    def distance_km(self) -> Floats:
        """The distance of each station from the array's centre."""
        return np.linalg.norm(self.stations_km, axis=1)

    def tied(self, owner: Indices) -> Scene:
        return replace(self, owner=np.r_[owner, self.owner[len(owner) :]])

    def sky(self, directions: Directions, times_mjd_s: Floats) -> Floats:
        return local_directions(self.site, directions.radec_rad, times_mjd_s)

    def patches(self, directions: Directions, times_mjd_s: Floats) -> Floats:
        """Return the unit vector and the share of each ray, as (time, direction, ray, 4)."""
        rays = directions.patch_rays
        vectors = self.sky(Directions.unnamed(rays[..., :2].reshape(-1, 2)), times_mjd_s)
        vectors = vectors.reshape(len(vectors), *rays.shape)
        return np.concatenate([vectors, 0 * vectors[..., :1] + rays[..., 2:]], axis=3)

    def grid(self, towards: Floats, offset_s: float = 0.0) -> Rays:
        """Return the rays from every station, along unit vectors or towards `patches`."""
        patches = towards.reshape(len(towards), -1, towards.shape[-1])
        rays = Rays.grid(self.stations_km, patches[:, 0, :3], self.site.earth_radius_km)
        patch = np.tile(patches, (len(self.stations_km), 1, 1)) if patches.shape[1] > 1 else None
        return replace(rays, owner=self.owner, input_index=self.input_index, patch=patch).at(
            offset_s
        )

    def sky_axes(self, unit_vectors: Floats) -> tuple[Floats, Floats]:
        """Return the unit vectors towards east and north on the sky, in these directions."""
        east = np.cross(self.site.axes[:, 2], unit_vectors)
        east /= np.maximum(np.linalg.norm(east, axis=-1, keepdims=True), 1e-12)
        return east, np.cross(unit_vectors, east)

    def shifts_mtecu(
        self, unit_vectors: Floats, frequency_hz: float | Floats, pooled: bool
    ) -> Floats:
        """Return the TEC that a source's offset of 1 arcsecond east, or north, passes for.

        The shape is (..., station, direction, 2). If `pooled`, a tied station is where its group is
        on average.
        """
        group = np.equal.outer(self.owner, self.owner) if pooled else np.eye(len(self.owner))
        places_km = group @ self.stations_km / group.sum(axis=1, keepdims=True)
        axes = np.stack(self.sky_axes(unit_vectors), axis=-2)
        across_km = np.einsum("si,...dai->...sda", places_km, axes)
        return across_km / source_shift_arcsec(np.ones(1), 1.0, np.reshape(frequency_hz, (-1, 1)))

    def rays(self, directions: Directions, time_mjd_s: float, offset_s: float = 0.0) -> Rays:
        """Return the rays from every station in every direction, `offset_s` after the time."""
        return self.grid(self.sky(directions, np.array([time_mjd_s + offset_s]))[0], offset_s)


def station_groups(distance_km: Floats) -> dict[str, Mask]:
    """Return the core, remote and international stations, by their distance from the centre."""
    core = distance_km < CORE_KM
    far = distance_km >= REMOTE_LIMIT_KM
    return {"core": core, "remote": ~core & ~far, "international": far}
