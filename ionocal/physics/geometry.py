"""Rays in the array's local frame (east, north, up; km), and their chords through the layer."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ionocal.solutions import Floats, Indices, Mask

# Lower than this the path through a flat layer diverges, and no array observes.
HORIZON_SINE = float(np.sin(np.radians(2.0)))
# In a larger tied group, each of so many well-spread stations speaks for those nearest to it.
_MOST_DELEGATES = 16


@dataclass(frozen=True)
class Site:
    """The frame at the array's centre. Up points away from the centre of the Earth."""

    centre_itrf_km: Floats

    @classmethod
    def of(cls, itrf_km: Floats) -> Site:
        """Centred on the most central station, which distant ones cannot pull underground."""
        return cls(itrf_km[np.argmin(distances(itrf_km, itrf_km).sum(axis=1))])

    @property
    def earth_radius_km(self) -> float:
        return float(np.linalg.norm(self.centre_itrf_km))

    @property
    def axes(self) -> Floats:
        up = self.centre_itrf_km / self.earth_radius_km
        longitude = np.arctan2(up[1], up[0])
        east = np.array([-np.sin(longitude), np.cos(longitude), 0.0])
        return np.array([east, np.cross(up, east), up])

    def positions_km(self, itrf_km: Floats) -> Floats:
        return (itrf_km - self.centre_itrf_km) @ self.axes.T


@dataclass(frozen=True)
class Rays:
    """Straight geodesics, each from a station, in a direction, at a time."""

    origin_km: Floats  # (n, 3)
    direction: Floats  # (n, 3), unit vectors
    time_s: Floats  # (n,), from any epoch
    station: Indices  # (n,), a row of `stations_km`
    stations_km: Floats
    earth_radius_km: float = 6365.0
    owner: Indices | None = None  # by station: the one that stands for its tied group, or itself
    pooled: bool = False  # whether an owner's rays stand for the mean over its group
    input_index: Indices | None = None  # by station: 0, or the number of its --also file
    # (n, member, 4): the unit vector and the share of each direction that a ray is the mean over.
    patch: Floats | None = None

    @classmethod
    def grid(cls, stations_km: Floats, directions: Floats, earth_radius_km: float = 6365.0) -> Rays:
        """Return the rays from every station in every direction, which varies fastest."""
        station = np.repeat(np.arange(len(stations_km)), len(directions))
        direction = np.tile(directions, (len(stations_km), 1))
        time_s = np.zeros(len(station))
        return cls(
            origin_km=stations_km[station],
            direction=direction,
            time_s=time_s,
            station=station,
            stations_km=stations_km,
            earth_radius_km=earth_radius_km,
        )

    def __len__(self) -> int:
        return len(self.station)

    def __getitem__(self, rows: Indices | Mask | slice) -> Rays:
        return replace(
            self,
            origin_km=self.origin_km[rows],
            direction=self.direction[rows],
            time_s=self.time_s[rows],
            station=self.station[rows],
            patch=None if self.patch is None else self.patch[rows],
        )

    def __add__(self, other: Rays) -> Rays:
        return replace(
            self,
            origin_km=np.vstack([self.origin_km, other.origin_km]),
            direction=np.vstack([self.direction, other.direction]),
            time_s=np.concatenate([self.time_s, other.time_s]),
            station=np.concatenate([self.station, other.station]),
            patch=None
            if self.patch is None and other.patch is None
            else np.vstack([self.patch, other.patch]),  # type: ignore[list-item]
        )

    def at(self, time_s: float) -> Rays:
        return replace(self, time_s=np.full(len(self), time_s))

    def fingerprints(self) -> list[bytes]:
        """Return a key for each ray, which rays of one station, direction and time share."""
        patch = self.patch
        mean = self.direction if patch is None else np.sum(patch[..., :3] * patch[..., 3:], axis=1)
        table = np.column_stack([self.station, mean.round(10), self.time_s])
        return [row.tobytes() for row in table]

    @property
    def is_mean(self) -> Mask:
        """Which rays stand for several: those of a tied group, or of a patch."""
        spread = self.patch is not None and np.count_nonzero(self.patch[..., 3], axis=1) > 1
        return self.is_tied | spread

    def members(self) -> tuple[Rays, sparse.csr_array | None]:
        """Plain rays, and the matrix that averages them into these; None if these are plain."""
        if not self.is_mean.any():
            return self, None
        plain, rows, shares = self._untied()
        if plain.patch is not None:
            ray, member = np.nonzero(plain.patch[..., 3])
            chosen = plain.patch[ray, member]
            plain = replace(plain[ray], direction=chosen[:, :3], patch=None)
            rows, shares = rows[ray], shares[ray] * chosen[:, 3]
        return plain, sparse.csr_array((shares, (rows, np.arange(len(rows)))))

    @property
    def is_tied(self) -> Mask:
        if not self.pooled or self.owner is None:
            return np.zeros(len(self), bool)
        return np.bincount(self.owner, minlength=len(self.owner))[self.station] > 1

    def _untied(self) -> tuple[Rays, Indices, Floats]:
        """Return the rays of single stations, the ray that each is part of, and its share."""
        if self.owner is None or not self.is_tied.any():
            return self, np.arange(len(self)), np.ones(len(self))
        shares = np.eye(len(self.owner))
        for owner in np.unique(self.station[self.is_tied]):
            group = np.flatnonzero(self.owner == owner)
            delegates = group[spread_out(self.stations_km[group], _MOST_DELEGATES)]
            nearest = distances(self.stations_km[group], self.stations_km[delegates]).argmin(1)
            shares[owner] = np.bincount(delegates[nearest], minlength=len(shares)) / len(group)
        rows, station = np.nonzero(shares[self.station])
        plain = replace(self[rows], origin_km=self.stations_km[station], station=station)
        return replace(plain, pooled=False), rows, shares[self.station[rows], station]

    @property
    def elevation_sine(self) -> Floats:
        """Above the horizon of each ray's own station."""
        up = self.origin_km + np.array([0, 0, self.earth_radius_km])
        return np.sum(up * self.direction, axis=1) / np.linalg.norm(up, axis=1)

    @property
    def visible(self) -> Mask:
        return self.elevation_sine > HORIZON_SINE

    def reach(self, layer: str, height_km: float) -> tuple[Floats, Floats]:
        """Return the distance along each ray to a height, and its derivative by that height."""
        if layer == "flat":
            secant = 1 / np.maximum(self.direction[:, 2], HORIZON_SINE)
            return (height_km - self.origin_km[:, 2]) * secant, secant
        origin = self.origin_km + np.array([0, 0, self.earth_radius_km])
        radius = self.earth_radius_km + height_km
        ahead = np.einsum("ij,ij->i", origin, self.direction)
        root = np.sqrt(
            np.maximum(ahead**2 + radius**2 - np.einsum("ij,ij->i", origin, origin), 1.0)
        )
        return root - ahead, radius / root

    def chord_step(self, near: Floats, far: Floats) -> Floats:
        """Midpoints, from the origins, and vectors of the stretches from `near` to `far`."""
        return np.vstack([self.direction.T * (near + far) / 2, self.direction.T * (far - near)])

    def chords_km(self, layer: str, bottom_km: float, top_km: float) -> Floats:
        """Return the midpoint and end-to-end vector of each path through the layer, as (6, n)."""
        chords = self.chord_step(self.reach(layer, bottom_km)[0], self.reach(layer, top_km)[0])
        chords[:3] += self.origin_km.T
        return chords


def distances(a: Floats, b: Floats) -> Floats:
    return np.sqrt(sum(np.subtract.outer(a[:, i], b[:, i]) ** 2 for i in range(a.shape[1])))


def spread_out(points: Floats, count: int, first: int = 0) -> Indices:
    """Up to `count` of the points, each as far as possible from those before it."""
    chosen = [first]
    gap = np.full(len(points), np.inf)
    while len(chosen) < count:
        gap = np.minimum(gap, np.linalg.norm(points - points[chosen[-1]], axis=1))
        if gap.max() == 0:
            break
        chosen.append(int(np.argmax(gap)))
    return np.array(chosen)
