"""Stations, directions and ΔTEC arrays. Arrays are (time, station, direction); a flag is NaN."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating]
Complexes = NDArray[np.complexfloating]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
LOWEST_FREQUENCY_HZ = 1e6  # below this, a table's frequency is a placeholder
LEAST_FACETS = 3  # to tell anything about other directions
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
    # Where each stands for a mean over a patch: (direction, ray, 3), with the RA, the declination
    # and the share of each ray. Shares of zero fill up the rows.
    patches: Floats | None = None

    @classmethod
    def unnamed(cls, radec_rad: Floats) -> Directions:
        return cls(("",) * len(radec_rad), radec_rad)

    @classmethod
    def of_patches(cls, names: tuple[str, ...], patches: Sequence[Floats]) -> Directions:
        """Return the means over these lists of rays. Each lies at its first ray."""
        whole = np.zeros((len(patches), max(map(len, patches)), 3))
        for row, rays in zip(whole, patches, strict=True):
            row[: len(rays)] = rays
        return cls(names, whole[:, 0, :2], whole if whole[:, 1:, 2].any() else None)

    def __len__(self) -> int:
        return len(self.names)

    def __add__(self, other: Directions) -> Directions:
        names = self.names + other.names
        if self.patches is None and other.patches is None:
            return Directions(names, np.vstack([self.radec_rad, other.radec_rad]))
        return Directions.of_patches(names, [*self.patch_rays, *other.patch_rays])

    @property
    def patch_rays(self) -> Floats:
        """The `patches`, or else each direction as a patch of one ray."""
        return (
            np.c_[self.radec_rad, np.ones(len(self))][:, None]
            if self.patches is None
            else self.patches
        )

    @property
    def rays(self) -> Directions:
        """The rays of all patches."""
        return Directions.unnamed(self.patch_rays[self.patch_rays[..., 2] > 0][:, :2])

    @property
    def bare_names(self) -> tuple[str, ...]:
        """The names as regions and sky models have them: without DP3's brackets."""
        return tuple(
            name[1:-1] if len(name) > 2 and name[0] + name[-1] == "[]" else name
            for name in self.names
        )

    def take(self, indices: Indices) -> Directions:
        patches = None if self.patches is None else self.patches[indices]
        return Directions(tuple(self.names[i] for i in indices), self.radec_rad[indices], patches)


@dataclass(frozen=True)
class Band:
    frequencies_hz: Floats
    polarisations: tuple[str, ...] = ()  # empty for a table without that axis


# The instrument: what is not TEC, and is the same in all directions. Stations are the last axis.
INSTRUMENT = ("phase_rad", "clock_s", "spectrum_rad")
BY_FACET = (
    "tec_mtecu",
    "sigma_mtecu",
    "misfit_rad",
    "bend_rad",
    "phase_error_rad",
    "wrap_mtecu",
    "alike",
)


@dataclass(frozen=True)
class Solutions:
    """Facet solutions in ascending time, with any reference or none."""

    times_mjd_s: Floats
    stations: Stations
    directions: Directions
    tec_mtecu: Floats
    frequency_hz: float = 150e6
    sigma_mtecu: Floats | None = None  # the noise of each value, where the input gives it
    phase_rad: Floats | None = None  # (time, station)
    clock_s: Floats | None = None  # (time, station)
    spectrum_rad: Floats | None = None  # (time, channel, polarisation, station), in the band
    band: Band | None = None
    # Of values that were derived from phases: the rms phase that TEC leaves, how that differs
    # between the halves of the band, the error of TEC's phase that the coherence implies,
    # and one wrap's TEC.
    misfit_rad: Floats | None = None
    bend_rad: Floats | None = None
    phase_error_rad: Floats | None = None
    wrap_mtecu: Floats | None = None
    alike: Mask | None = None  # where the phases changed as those of the central stations did

    def arrays(self, names: Sequence[str] = BY_FACET + INSTRUMENT) -> dict[str, Any]:
        """Return those of the named arrays that are present."""
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    def read(self, slots: Indices) -> Solutions:
        taken = {name: values[slots] for name, values in self.arrays().items()}
        return replace(self, times_mjd_s=self.times_mjd_s[slots], **taken)

    def towards(self, facets: Indices) -> Solutions:
        taken = {name: values[..., facets] for name, values in self.arrays(BY_FACET).items()}
        return replace(self, directions=self.directions.take(facets), **taken)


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
    @property
    def band(self) -> Band | None: ...
    def read(self, slots: Indices) -> Solutions: ...
