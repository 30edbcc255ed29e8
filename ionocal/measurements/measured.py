"""Some slots of solutions as measurements: centred, screened, and with their ties merged."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ionocal.measurements import robust
from ionocal.measurements.averaging import bin_means
from ionocal.measurements.footprint import Footprint, Smear, changed_alike
from ionocal.measurements.screening import Screening, junk_facets, reset_facets
from ionocal.model import NOISE_FLOOR_MTECU, Noise
from ionocal.physics.geometry import Rays
from ionocal.physics.scene import REMOTE_LIMIT_KM, Scene
from ionocal.physics.units import rad_per_mtecu, wrap_mtecu
from ionocal.solutions import LEAST_FACETS, Directions, Floats, Indices, Mask, Solutions, Stations
from ionocal.timeline import Bins, across_flags

_BY_SLOT = (
    "tec_mtecu",
    "given_sigma_mtecu",
    "wrap_mtecu",
    "coverage",
    "times_mjd_s",
    "carried_mtecu",
    "slot_noise_factors",
)
_NOTABLE_RAD = 0.25
_USELESS_SIGMA_RATIO = 10.0  # a value this much noisier than is usual for it, in its slot
_NOMINAL_HZ = 150e6  # at which TEC is compared as a phase


@dataclass(frozen=True)
class Measurements:
    """Arrays are (slot or bin, station, facet). Of a tied group, only its owner has values."""

    scene: Scene
    footprint: Footprint
    stations: Stations
    suspect_reference: (
        Mask  # stations that are zero throughout, where no solver would put its reference
    )
    facets: Directions
    frequencies_hz: Floats  # by facet: the centre of its band
    times_mjd_s: Floats
    tec_mtecu: Floats
    given_sigma_mtecu: Floats  # the noise that the input itself shows, or 0
    wrap_mtecu: Floats
    coverage: Floats  # the share of a bin's slots that have a value
    # (slot, station): taken out of all of a station's values, and to be added to its predictions.
    carried_mtecu: Floats
    slot_noise_factors: Floats  # (slot,): the noise, over that of the model
    has_instrument: bool  # if so, a station's common TEC is only right together with that

    @classmethod
    def of(cls, solutions: Solutions, scene: Scene, screening: Screening) -> Measurements:
        owner = screening.owner
        tec_mtecu = np.where(reset_facets(solutions.tec_mtecu), np.nan, solutions.tec_mtecu)
        tec_mtecu[screening.dead(tec_mtecu)] = np.nan
        tec_mtecu[..., junk_facets(solutions)] = np.nan
        sigma_mtecu = np.zeros(tec_mtecu.shape)
        if solutions.sigma_mtecu is not None:
            sigma_mtecu = np.maximum(solutions.sigma_mtecu, NOISE_FLOOR_MTECU) + 0 * tec_mtecu
            tec_mtecu[~_is_informative(sigma_mtecu)] = np.nan
        phases_rad = rad_per_mtecu(_NOMINAL_HZ) * tec_mtecu[:, None]
        alike = changed_alike(phases_rad, scene.distance_km[: len(owner)])
        if solutions.alike is not None:
            alike |= solutions.alike & np.isfinite(tec_mtecu)
        carried_mtecu = np.zeros(tec_mtecu.shape[:2])
        for station in np.flatnonzero(np.bincount(owner) > 1):
            group = np.flatnonzero(owner == station)
            pooled, carried_mtecu[:, group] = _pool(tec_mtecu[:, group])
            tec_mtecu[:, group] = np.nan
            tec_mtecu[:, station] = pooled
            sigma_mtecu[:, station] = robust.median(sigma_mtecu[:, group], axis=1)[:, 0]
        tec_mtecu = robust.centred(np.where(reset_facets(tec_mtecu), np.nan, tec_mtecu))
        if screening.hides_common_tec:
            tec_mtecu, common_mtecu = _without_common_tec(tec_mtecu)
            carried_mtecu += common_mtecu[:, owner]
        wraps = np.full(tec_mtecu.shape, wrap_mtecu(solutions.frequency_hz))
        if solutions.wrap_mtecu is not None:
            np.copyto(wraps, solutions.wrap_mtecu, where=np.isfinite(solutions.wrap_mtecu))
        smear = screening.smear or Smear.none(*tec_mtecu.shape[1:])
        return cls(
            scene=scene.tied(owner),
            footprint=Footprint.of(
                owner, screening.freed, alike, np.isfinite(tec_mtecu), screening.levelled, smear
            ),
            stations=solutions.stations,
            suspect_reference=screening.suspect_reference,
            facets=solutions.directions,
            frequencies_hz=np.full(len(solutions.directions), solutions.frequency_hz),
            times_mjd_s=solutions.times_mjd_s,
            tec_mtecu=tec_mtecu,
            given_sigma_mtecu=np.nan_to_num(sigma_mtecu),
            wrap_mtecu=wraps,
            coverage=np.ones(tec_mtecu.shape),
            carried_mtecu=carried_mtecu,
            slot_noise_factors=np.ones(len(tec_mtecu)),
            has_instrument=_has_instrument(solutions.spectrum_rad),
        )

    def binned(self, bins: Bins) -> Measurements:
        """Return the means of these slots in their bins. What slots carry is left with them."""
        found = self.take(bins.typical_slots)
        found = replace(found, carried_mtecu=np.zeros(found.carried_mtecu.shape))
        if bins.size == 1:
            return found
        # A few channels tell a value's own noise only roughly.
        variance = self.given_sigma_mtecu**2
        variance = np.maximum(variance, robust.median(np.add(variance, 0 * self.tec_mtecu), axis=0))
        weights = 1 / (variance + NOISE_FLOOR_MTECU**2)
        tec_mtecu, _, credence = bin_means(self.tec_mtecu, self.wrap_mtecu, bins, weights)
        counts = np.maximum(bins.sums(credence).round(), 1)
        variance = bins.means(self.given_sigma_mtecu**2, np.nan_to_num(weights * credence)) / counts
        return replace(
            found,
            times_mjd_s=bins.times_mjd_s,
            tec_mtecu=tec_mtecu,
            given_sigma_mtecu=np.sqrt(np.nan_to_num(variance)),
            coverage=counts / bins.size,
        )

    @property
    def frequency_hz(self) -> float:
        """The centre of the main input's band."""
        return float(self.frequencies_hz[0])

    @property
    def input_stations(self) -> list[Mask]:
        """A mask of the stations for each input: the main one, and then any of `--also`."""
        index = self.scene.input_index[: len(self.stations)]
        return [index == each for each in np.unique(index)]

    @property
    def usable(self) -> Mask:
        return np.isfinite(self.tec_mtecu).any(axis=0)

    @property
    def live_slots(self) -> Indices:
        return np.flatnonzero(np.isfinite(self.tec_mtecu).any(axis=(1, 2)))

    @property
    def stations_km(self) -> Floats:
        """The positions of the measured stations, without those that are only predicted."""
        return self.scene.stations_km[: len(self.stations)]

    @property
    def near(self) -> Mask:
        return self.scene.distance_km[: len(self.stations)] < REMOTE_LIMIT_KM

    @property
    def middle_mjd_s(self) -> float:
        return float(self.times_mjd_s.mean())

    def rays(self, noise: Noise, time_mjd_s: float, offsets_s: Floats) -> list[Rays]:
        """Return the rays of all cells, at each offset from a time."""
        cells = len(self.stations) * len(self.facets)
        patches = self.scene.patches(noise.located(self.facets), time_mjd_s + offsets_s)
        grids = (self.scene.grid(*pair) for pair in zip(patches, offsets_s, strict=True))
        return [replace(grid[:cells], pooled=True) for grid in grids]

    def take(self, slots: Indices) -> Measurements:
        taken = {name: getattr(self, name)[slots] for name in _BY_SLOT}
        return replace(self, footprint=self.footprint.take(slots), **taken)

    @staticmethod
    def in_turn(parts: Sequence[Measurements]) -> Measurements:
        """Return the slots of these parts one after another."""
        whole: dict[str, Any] = {
            name: np.concatenate([getattr(part, name) for part in parts]) for name in _BY_SLOT
        }
        return replace(
            parts[0],
            footprint=Footprint.in_turn([part.footprint for part in parts]),
            has_instrument=any(part.has_instrument for part in parts),
            **whole,
        )

    def cut(self, values: np.ndarray) -> np.ndarray:
        """Return this input's part of (slot, station, facet) values that hold others too."""
        return values[:, : len(self.stations), : len(self.facets)]

    def within(self, joint: Measurements) -> Measurements:
        """Return this input with the values that it has in `joint`, where all were cleaned."""
        return replace(
            self,
            tec_mtecu=self.cut(joint.tec_mtecu),
            carried_mtecu=joint.carried_mtecu[:, : len(self.stations)],
            slot_noise_factors=joint.slot_noise_factors,
        )

    def without(self, flags: Mask) -> Measurements:
        return replace(self, tec_mtecu=np.where(flags, np.nan, self.tec_mtecu))

    def known_bad(self, noise: Noise) -> Mask:
        return np.logical_or.outer(
            np.isin(self.stations.names, noise.bad_stations),
            np.isin(self.facets.names, noise.bad_facets),
        )

    def sigma_mtecu(self, noise: Noise) -> Floats:
        """Return each value's noise: the model's or the input's own if larger, with its smear."""
        factors = self.slot_noise_factors[:, None, None] / np.sqrt(self.coverage)
        sigma_mtecu = noise.sigma_mtecu(self.stations, self.facets) * factors
        sigma_mtecu = np.maximum(sigma_mtecu, self.given_sigma_mtecu)
        return np.hypot(sigma_mtecu, self.footprint.smear.by_value_mtecu)

    def noise_parts(self, noise: Noise) -> tuple[Floats, Floats]:
        """Split the log of `sigma_mtecu` into a (station, facet) pattern and a level by slot."""
        logs = np.where(np.isnan(self.tec_mtecu), np.nan, np.log(self.sigma_mtecu(noise)))
        pattern = robust.median(logs, axis=0)
        return pattern[0], np.nan_to_num(robust.median(logs - pattern, axis=(1, 2)).ravel())


def _has_instrument(spectrum_rad: Floats | None) -> bool:
    """Noise passes for an instrument now and then, but neither for long nor by much."""
    if spectrum_rad is None:
        return False
    sizes = _instrument_rms_rad(spectrum_rad)
    return bool(np.any(np.mean(sizes > 0, axis=0) > 0.5) or sizes.max() > _NOTABLE_RAD)


def _instrument_rms_rad(spectrum_rad: Floats) -> Floats:
    """Return the (slot, station) size of the phases that are not TEC."""
    return np.nan_to_num(robust.mean(spectrum_rad**2, axis=(1, 2)))[:, 0, 0] ** 0.5


def hides_common_tec(solutions: Solutions) -> bool:
    """Return whether only the differences between facets can be taken for the ionosphere.

    Beside a clock or a large bandpass many wraps fit alike, and the TEC that a station has in all
    directions jumps between them from slot to slot.
    """
    enough = len(solutions.directions) >= LEAST_FACETS
    return enough and persistent_instrument_rad(solutions) > _NOTABLE_RAD


def persistent_instrument_rad(solutions: Solutions) -> float:
    """Return the size of the phases that are not TEC, at the station that has most for long."""
    if solutions.spectrum_rad is None:
        return 0.0
    return float(np.quantile(_instrument_rms_rad(solutions.spectrum_rad), 0.6, axis=0).max())


def _without_common_tec(tec_mtecu: Floats) -> tuple[Floats, Floats]:
    """Return the values less each station's median over the facets, and that (slot, station)."""
    common_mtecu = np.zeros(tec_mtecu.shape[:2])
    for _ in range(2):  # the facets' offsets are only right once the stations are level
        median_mtecu = np.nan_to_num(robust.median(tec_mtecu, axis=2))
        # A facet that is flagged now and then must not make the median jump.
        median_mtecu += np.nan_to_num(robust.median(across_flags(tec_mtecu - median_mtecu), axis=2))
        tec_mtecu = robust.centred(tec_mtecu - median_mtecu)
        common_mtecu += median_mtecu[..., 0]
    return tec_mtecu, common_mtecu


def _is_informative(sigma_mtecu: Floats) -> Mask:
    relative = sigma_mtecu / robust.median(sigma_mtecu, axis=0)
    return relative <= _USELESS_SIGMA_RATIO * robust.median(relative, axis=(1, 2))


def _pool(members_mtecu: Floats) -> tuple[Floats, Floats]:
    """Return a group's mean without outliers, and what each member has beyond it in all facets."""
    middle = robust.median(members_mtecu, axis=1)
    offsets = robust.median(members_mtecu - middle, axis=2)
    rest = members_mtecu - middle - offsets
    rest[np.abs(rest) > 5 * robust.scatter(rest, axis=1)] = 0
    common = robust.mean(offsets, axis=1)
    return (middle + common + robust.mean(rest, axis=1))[:, 0], np.nan_to_num(offsets - common)[
        ..., 0
    ]
