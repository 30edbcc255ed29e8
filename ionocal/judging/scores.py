"""What a judge finds: the losses on held-out data, and the errors to expect elsewhere.

Each record adds up over the slots of a night.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Any, TypeVar

import numpy as np

from ionocal.judging.error_histogram import Errors
from ionocal.measurements import robust
from ionocal.physics.units import wrap
from ionocal.solutions import Floats, Indices

MODEL, NEAREST, MEAN, NOISE = range(4)
# The input, the output, and for `refine` the output if every probe had a facet of its own.
BEFORE, AFTER, FINEST = range(3)
RANDOM_PHASE_RAD2 = np.pi**2 / 3
_MOST_PAIRED_FACETS = 200
_Record = TypeVar("_Record", "Losses", "Coverage")


def _sum(first: _Record, second: _Record) -> _Record:
    sums = (getattr(first, each.name) + getattr(second, each.name) for each in fields(first))
    return type(first)(*sums)


def added(total: Any, more: Any) -> Any:
    """Return the sum of two records, either of which may be None."""
    if total is None or more is None:
        return more if total is None else total
    return total + more


@dataclass(frozen=True)
class Losses:
    """Sums over slots of the squared errors on held-out values, with those values' own noise."""

    squares_rad2: Floats  # (MODEL, NEAREST, MEAN or NOISE, station, facet)
    counts: Floats  # (station, facet)
    between_facets_rad2: Floats  # (facet, facet): sums of squared differences
    stations_held_out: int = 0  # in how many checks stations were held out, for want of facets
    checks: int = 1

    def __add__(self, other: Losses) -> Losses:
        return _sum(self, other)

    @property
    def by_station(self) -> bool:
        return bool(self.stations_held_out > self.checks / 2)


@dataclass(frozen=True)
class Coverage:
    """Held-out ΔTEC: the model's errors, the nearest neighbour's, and the model's in sigmas."""

    squares_mtecu2: Floats
    histograms: Indices

    def __add__(self, other: Coverage) -> Coverage:
        return _sum(self, other)

    @property
    def errors(self) -> list[Errors]:
        return [Errors(*pair) for pair in zip(self.squares_mtecu2, self.histograms, strict=True)]


@dataclass(frozen=True)
class Expected:
    """The phase errors to expect at the probes, of the files BEFORE, AFTER and perhaps FINEST."""

    times_mjd_s: Floats
    squares_rad2: Floats  # (slot, file, station)
    coherence: Floats  # (slot, file, station)
    by_probe_rad2: Floats  # (file, probe): sums over slots

    @classmethod
    def of(
        cls,
        times_mjd_s: Floats,
        offsets_rad2: Floats,
        cosines: Floats,
        variance_rad2: Floats,
        apart: int = 0,
    ) -> Expected:
        """Combine (file, slot, station, probe) offsets from the best estimate with its variance.

        So many of the last probes are judged `apart`, and count in no mean over the field.
        """
        field = slice(variance_rad2.shape[-1] - apart)
        most = np.maximum(offsets_rad2, RANDOM_PHASE_RAD2)
        squares = np.minimum(offsets_rad2 + variance_rad2, most)
        coherence = cosines * np.exp(-variance_rad2 / 2)
        return cls(
            times_mjd_s,
            robust.mean(squares[..., field], axis=3)[..., 0].swapaxes(0, 1),
            robust.mean(coherence[..., field], axis=3)[..., 0].swapaxes(0, 1),
            np.nansum(robust.mean(squares, axis=2)[:, :, 0], axis=1),
        )

    def __add__(self, other: Expected) -> Expected:
        return Expected(
            np.concatenate([self.times_mjd_s, other.times_mjd_s]),
            np.concatenate([self.squares_rad2, other.squares_rad2]),
            np.concatenate([self.coherence, other.coherence]),
            self.by_probe_rad2 + other.by_probe_rad2,
        )

    def at_most(self, variance_rad2: Floats) -> Expected:
        """Return a copy in which each station's squared error is capped at its variance here."""
        squares = np.minimum(self.squares_rad2, variance_rad2)
        least = np.where(np.isinf(variance_rad2), -1, np.exp(-variance_rad2 / 2))
        return replace(self, squares_rad2=squares, coherence=np.maximum(self.coherence, least))

    def rms_rad(self, slots: Any = slice(None), stations: Any = slice(None)) -> Floats:
        """Return each file's rms phase error over some slots and stations."""
        return np.sqrt(robust.mean(self.squares_rad2[slots][..., stations], axis=(0, 2)).ravel())


def between_facets_rad2(phases_rad: Floats) -> Floats:
    """Return the summed squared differences between facets of (slot, station, facet) phases."""
    if phases_rad.shape[2] > _MOST_PAIRED_FACETS:
        return np.zeros((0, 0))
    facets = np.moveaxis(phases_rad, 2, 0)
    return np.array(
        [np.nansum(wrap(phases_rad - facet[..., None]) ** 2, axis=(0, 1)) for facet in facets]
    )
