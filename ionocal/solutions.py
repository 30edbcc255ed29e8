"""Stations, directions and ΔTEC arrays. Arrays are (time, station, direction); a flag is NaN."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
EARLIEST_MJD_S, LATEST_MJD_S = 3.2e9, 7.7e9  # 1960 to 2102


@dataclass(frozen=True)
class Stations:
    names: tuple[str, ...]
    itrf_km: Floats  # (station, 3)

    def __len__(self) -> int:
        return len(self.names)

    def __add__(self, other: Stations) -> Stations:
        return Stations(self.names + other.names, np.vstack([self.itrf_km, other.itrf_km]))

    def take(self, indices: Indices) -> Stations:
        return Stations(tuple(self.names[i] for i in indices), self.itrf_km[indices])


@dataclass(frozen=True)
class Directions:
    names: tuple[str, ...]
    radec_rad: Floats  # (direction, 2), J2000

    def __len__(self) -> int:
        return len(self.names)

    def __add__(self, other: Directions) -> Directions:
        return Directions(self.names + other.names, np.vstack([self.radec_rad, other.radec_rad]))

    def take(self, indices: Indices) -> Directions:
        return Directions(tuple(self.names[i] for i in indices), self.radec_rad[indices])


@dataclass(frozen=True)
class Solutions:
    """Facet solutions in ascending time, with any reference or none."""

    times_mjd_s: Floats
    stations: Stations
    directions: Directions
    tec_mtecu: Floats
    frequency_hz: float = 150e6
    sigma_mtecu: Floats | None = None  # the noise of each value, where the input gives it
    # Terms of the solution that are not TEC and are the same in all directions: (time, station).
    phase_rad: Floats | None = None
    clock_s: Floats | None = None

    def read(self, slots: Indices) -> Solutions:
        def take(values: Floats | None) -> Floats | None:
            return None if values is None else values[slots]

        return replace(
            self,
            times_mjd_s=self.times_mjd_s[slots],
            tec_mtecu=self.tec_mtecu[slots],
            sigma_mtecu=take(self.sigma_mtecu),
            phase_rad=take(self.phase_rad),
            clock_s=take(self.clock_s),
        )

    def towards(self, facets: Indices) -> Solutions:
        return replace(
            self,
            directions=self.directions.take(facets),
            tec_mtecu=self.tec_mtecu[..., facets],
            sigma_mtecu=None if self.sigma_mtecu is None else self.sigma_mtecu[..., facets],
        )


class SlotSource(Protocol):
    """Solutions that are read a few slots at a time, from memory or from a file."""

    @property
    def times_mjd_s(self) -> Floats: ...
    @property
    def stations(self) -> Stations: ...
    @property
    def directions(self) -> Directions: ...
    @property
    def frequency_hz(self) -> float: ...
    def read(self, slots: Indices) -> Solutions: ...
