"""Some slots of solutions as measurements: centred, screened, and with their ties merged."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ionocal.measurements import robust
from ionocal.measurements.screening import Screening, junk_facets, repeats, reset_facets
from ionocal.model import NOISE_FLOOR_MTECU, Noise
from ionocal.physics.geometry import Rays
from ionocal.physics.scene import REMOTE_LIMIT_KM, Scene
from ionocal.physics.units import wrap_mtecu
from ionocal.solutions import Directions, Floats, Indices, Mask, Solutions, Stations

_BY_SLOT = (
    "times_mjd_s",
    "tec_mtecu",
    "given_sigma_mtecu",
    "wrap_mtecu",
    "solve",
    "carried_mtecu",
    "slot_noise_factors",
)
_LEAST_FAST_FACETS = 6
LEAST_FACETS = 3  # to tell anything about other directions
_SMEARED_SHARE = 0.7  # of sigma, which is half the variance
_NOTABLE_RAD = 0.25
_USELESS_SIGMA_RATIO = 10.0  # a value this much noisier than is usual for it, in its slot


@dataclass(frozen=True)
class Measurements:
    """Arrays are (slot, station, facet). Of a tied group, only its owner has values."""

    scene: Scene
    screening: Screening
    stations: Stations
    facets: Directions
    frequencies_hz: Floats  # by facet: the centre of its band
    times_mjd_s: Floats
    tec_mtecu: Floats
    given_sigma_mtecu: Floats | None
    wrap_mtecu: Floats
    solve: Indices  # slots that hold one and the same value have the same number here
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
        sigma_mtecu = solutions.sigma_mtecu
        if sigma_mtecu is not None:
            sigma_mtecu = np.maximum(sigma_mtecu, NOISE_FLOOR_MTECU).astype(float)
            tec_mtecu[~_is_informative(np.where(np.isfinite(tec_mtecu), sigma_mtecu, np.nan))] = (
                np.nan
            )
        sizes = np.bincount(owner, minlength=len(owner))
        repeated = repeats(tec_mtecu, sizes[owner] > 1)
        carried_mtecu = np.zeros(tec_mtecu.shape[:2])
        for station in np.flatnonzero(sizes > 1):
            group = np.flatnonzero(owner == station)
            pooled, carried_mtecu[:, group] = _pool(tec_mtecu[:, group])
            tec_mtecu[:, group] = np.nan
            tec_mtecu[:, station] = pooled
            repeated[:, station] = repeated[:, group].any(axis=1)
            if sigma_mtecu is not None:
                sigma_mtecu[:, station] = robust.median(sigma_mtecu[:, group], axis=1)[:, 0]
        tec_mtecu = robust.centred(np.where(reset_facets(tec_mtecu), np.nan, tec_mtecu))
        if _instrument_hides_common_tec(solutions):
            tec_mtecu, common_mtecu = _without_common_tec(tec_mtecu)
            carried_mtecu += common_mtecu[:, owner]
        wraps = (
            wrap_mtecu(solutions.frequency_hz)
            if solutions.wrap_mtecu is None
            else solutions.wrap_mtecu
        )
        return cls(
            scene=scene.tied(owner),
            screening=screening,
            stations=solutions.stations,
            facets=solutions.directions,
            frequencies_hz=np.full(len(solutions.directions), solutions.frequency_hz),
            times_mjd_s=solutions.times_mjd_s,
            tec_mtecu=tec_mtecu,
            given_sigma_mtecu=sigma_mtecu,
            wrap_mtecu=np.broadcast_to(
                np.nan_to_num(wraps, nan=wrap_mtecu(solutions.frequency_hz)), tec_mtecu.shape
            ),
            solve=np.cumsum(~repeated, axis=0),
            carried_mtecu=carried_mtecu,
            slot_noise_factors=np.ones(len(tec_mtecu)),
            has_instrument=_has_instrument(solutions.spectrum_rad),
        )

    @property
    def frequency_hz(self) -> float:
        """That of the main input, whose facets come first."""
        return float(self.frequencies_hz[0])

    @property
    def bands(self) -> list[Mask]:
        """The stations of each band: the main input's, and then those of any others."""
        band = self.scene.band[: len(self.stations)]
        return [band == each for each in np.unique(band)]

    @property
    def usable(self) -> Mask:
        return np.isfinite(self.tec_mtecu).any(axis=0)

    @property
    def live_slots(self) -> Indices:
        return np.flatnonzero(np.isfinite(self.tec_mtecu).any(axis=(1, 2)))

    @property
    def stations_km(self) -> Floats:
        """Without the scene's extra stations."""
        return self.scene.stations_km[: len(self.stations)]

    @property
    def near(self) -> Mask:
        return self.scene.distance_km[: len(self.stations)] < REMOTE_LIMIT_KM

    @property
    def middle_mjd_s(self) -> float:
        return float(self.times_mjd_s.mean())

    def rays(self, time_mjd_s: float, offsets_s: Floats) -> list[Rays]:
        """Return the rays of all cells, at each offset from a time."""
        cells = len(self.stations) * len(self.facets)
        vectors = self.scene.sky(self.facets, time_mjd_s + offsets_s)
        grids = (self.scene.grid(*pair) for pair in zip(vectors, offsets_s, strict=True))
        return [replace(grid[:cells], pooled=True) for grid in grids]

    def take(self, slots: Indices) -> Measurements:
        return replace(self, **{name: values[slots] for name, values in self._by_slot().items()})

    @staticmethod
    def in_turn(parts: Sequence[Measurements]) -> Measurements:
        """Return the slots of these parts one after another. No solve spans two of them."""
        firsts = np.cumsum([0, *(part.solve.max() + 1 for part in parts[:-1])])
        arrays = [
            replace(part, solve=part.solve + first)._by_slot()
            for part, first in zip(parts, firsts, strict=True)
        ]
        whole = {name: np.concatenate([each[name] for each in arrays]) for name in arrays[0]}
        return replace(parts[0], has_instrument=any(p.has_instrument for p in parts), **whole)

    def _by_slot(self) -> dict[str, Any]:
        """Return the fields that have an entry for each slot."""
        return {name: values for name in _BY_SLOT if (values := getattr(self, name)) is not None}

    def cut(self, values: np.ndarray) -> np.ndarray:
        """Return this band's part of (slot, station, facet) values that hold other bands too."""
        return values[:, : len(self.stations), : len(self.facets)]

    def within(self, joint: Measurements) -> Measurements:
        """Return this band as it is after being cleaned together with other bands."""
        return replace(
            self,
            tec_mtecu=self.cut(joint.tec_mtecu),
            carried_mtecu=joint.carried_mtecu[:, : len(self.stations)],
            slot_noise_factors=joint.slot_noise_factors,
        )

    def smeared(self, sigma_mtecu: Floats) -> Mask:
        """Return the (station, facet) cells whose smear is a good part of this sigma."""
        smear_mtecu = self.screening.smear_mtecu
        return (0 if smear_mtecu is None else smear_mtecu) > _SMEARED_SHARE * sigma_mtecu

    def for_fitting(self) -> Measurements:
        """Return these without their smear if too few facets are fast to learn the noise from.

        The fit then takes each value for its own slot, and learns the smear as noise.
        """
        if (smear_mtecu := self.screening.smear_mtecu) is None:
            return self
        fast = np.sum(smear_mtecu > 0, axis=0) < self.usable.sum(axis=0) / 2
        if fast.sum() >= _LEAST_FAST_FACETS:
            return self
        return replace(self, screening=replace(self.screening, smear_mtecu=None))

    def without(self, flags: Mask) -> Measurements:
        return replace(self, tec_mtecu=np.where(flags, np.nan, self.tec_mtecu))

    def known_bad(self, noise: Noise) -> Mask:
        return np.logical_or.outer(
            np.isin(self.stations.names, noise.bad_stations),
            np.isin(self.facets.names, noise.bad_facets),
        )

    def sigma_mtecu(self, noise: Noise) -> Floats:
        """Return each value's noise: the largest of the model's, the input's own and its smear."""
        sigma_mtecu = (
            noise.sigma_mtecu(self.stations, self.facets) * self.slot_noise_factors[:, None, None]
        )
        if self.screening.smear_mtecu is not None:
            sigma_mtecu = np.fmax(sigma_mtecu, self.screening.smear_mtecu)
        if self.given_sigma_mtecu is None:
            return sigma_mtecu
        return np.fmax(sigma_mtecu, self.given_sigma_mtecu)

    def noise_parts(self, noise: Noise) -> tuple[Floats, Floats]:
        """Return the log of that noise, as a pattern (station, facet) and each slot's level."""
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


def _instrument_hides_common_tec(solutions: Solutions) -> bool:
    """Return whether only the differences between facets can be taken for the ionosphere.

    Beside a clock or a large bandpass many wraps fit alike, and the TEC that a station has in all
    directions jumps between them from slot to slot.
    """
    if solutions.spectrum_rad is None or len(solutions.directions) < LEAST_FACETS:
        return False
    lasting_rad = np.median(_instrument_rms_rad(solutions.spectrum_rad), axis=0)
    return bool(lasting_rad.max() > _NOTABLE_RAD)


def _without_common_tec(tec_mtecu: Floats) -> tuple[Floats, Floats]:
    """Return the values less each station's median over the facets, and that (slot, station)."""
    common_mtecu = np.zeros(tec_mtecu.shape[:2])
    for _ in range(2):  # the facets' offsets are only right once the stations are level
        median_mtecu = np.nan_to_num(robust.median(tec_mtecu, axis=2))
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
