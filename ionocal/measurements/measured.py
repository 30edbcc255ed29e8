"""A few neighbouring slots that share one geometry: the unit of data for fitting."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ionocal.gp.design import Design
from ionocal.measurements import robust
from ionocal.measurements.screening import repeats, screen
from ionocal.model import NOISE_FLOOR_MTECU, Noise
from ionocal.physics.geometry import spread_out
from ionocal.physics.scene import Scene
from ionocal.predicting.windows import cadence_s
from ionocal.solutions import Directions, Floats, Mask, Solutions, Stations

# Beyond this a station sees an ionosphere of its own, and says little about the layer.
REMOTE_LIMIT_KM = 200.0
_SIGMA_OUTLIER_RATIO = 5.0


@dataclass(frozen=True)
class Batch:
    """Slots (slot, row) with NaN for flags, and the design that they share."""

    design: Design
    values_mtecu: Floats
    weight: float = 1.0  # below 1 where batches count a slot more than once


@dataclass(frozen=True)
class Sample:
    scene: Scene
    stations: Stations
    facets: Directions
    times_mjd_s: Floats
    tec_mtecu: Floats
    given_sigma_mtecu: Floats | None  # (station, facet)
    zero: Mask  # stations that are either an unusual reference or dead

    @classmethod
    def of(cls, solutions: Solutions, scene: Scene) -> Sample:
        tec_mtecu, sigma_mtecu = pool_sigma(solutions)
        screened = screen(tec_mtecu, scene.stations_km[: len(solutions.stations)])
        return cls(
            scene.tied(screened.typical_owner),
            solutions.stations,
            solutions.directions,
            solutions.times_mjd_s,
            screened.tec_mtecu,
            sigma_mtecu,
            screened.doubtful_reference,
        )

    @property
    def usable(self) -> Mask:
        return np.isfinite(self.tec_mtecu).any(axis=0)

    @property
    def near(self) -> Mask:
        stations_km = self.scene.stations_km[: len(self.stations)]
        return np.linalg.norm(stations_km, axis=1) < REMOTE_LIMIT_KM

    def without(self, flags: Mask) -> Sample:
        return replace(self, tec_mtecu=np.where(flags, np.nan, self.tec_mtecu))

    def known_bad(self, noise: Noise) -> Mask:
        return np.logical_or.outer(
            np.isin(self.stations.names, noise.bad_stations),
            np.isin(self.facets.names, noise.bad_facets),
        )

    def sigma_mtecu(self, noise: Noise) -> Floats:
        """The model's noise, or the input's own where that is larger."""
        sigma_mtecu = noise.sigma_mtecu(self.stations, self.facets)
        if self.given_sigma_mtecu is None:
            return sigma_mtecu
        return np.fmax(sigma_mtecu, self.given_sigma_mtecu)

    def batch(self, noise: Noise, most_rows: int | None = None) -> Batch:
        rays = self.scene.rays(self.facets, float(self.times_mjd_s.mean()))
        design = Design.of([rays], self._thinned(most_rows)[None], self.sigma_mtecu(noise))
        return Batch(design, design.rows(self.tec_mtecu))

    def pairs(self, noise: Noise, most_rows: int) -> Batch | None:
        """Each slot with the next, at the usual lag between them; None without such pairs."""
        lags_s = np.diff(self.times_mjd_s)
        if not lags_s.any():
            return None
        lag_s = cadence_s(self.times_mjd_s)
        first = np.flatnonzero(np.abs(lags_s - lag_s) < 0.02 * lag_s)
        windows = self.tec_mtecu[np.column_stack([first, first + 1])]
        windows[:, 1] = np.where(repeats(windows[:, 0], windows[:, 1]), np.nan, windows[:, 1])
        time_mjd_s = float(self.times_mjd_s[first].mean())
        design = Design.of(
            [self.scene.rays(self.facets, time_mjd_s, offset_s) for offset_s in (0.0, lag_s)],
            np.array([self._thinned(most_rows)] * 2),
            self.sigma_mtecu(noise),
            noise.persistence(self.facets),
        )
        slots = len(np.union1d(first, first + 1))
        return Batch(design, design.rows(windows), weight=slots / (2 * len(first)))

    def _thinned(self, most_rows: int | None) -> Mask:
        usable = self.usable
        if most_rows is None:
            return usable
        facets = np.flatnonzero(usable.any(axis=0))
        count = min(len(facets), int(np.sqrt(1.6 * most_rows)))
        facets = facets[np.linspace(0, len(facets) - 1, count).round().astype(int)]
        stations_km = self.scene.stations_km[: len(usable)]
        live = usable.any(axis=1)
        near = live & self.near
        stations = thin_stations(stations_km, near if near.sum() > 3 else live, most_rows // count)
        return usable & np.outer(stations, np.isin(np.arange(usable.shape[1]), facets))


def thin_stations(stations_km: Floats, among: Mask, count: int) -> Mask:
    """Mostly stations that are far apart, and a few of the rest for the short baselines."""
    candidates = np.flatnonzero(among)
    if len(candidates) <= count:
        return among
    candidates = candidates[np.argsort(np.linalg.norm(stations_km[candidates], axis=1))]
    spread = candidates[spread_out(stations_km[candidates], count - count // 4)]
    rest = candidates[~np.isin(candidates, spread)]
    picks = np.linspace(0, len(rest), count - len(spread) + 2)[1:-1].astype(int)
    return np.isin(np.arange(len(among)), np.r_[spread, rest[picks]])


def pool_sigma(solutions: Solutions) -> tuple[Floats, Floats | None]:
    """One noise level for slots that share a factorisation: the rms, without the worst values."""
    if solutions.sigma_mtecu is None:
        return solutions.tec_mtecu, None
    sigma = np.maximum(solutions.sigma_mtecu, NOISE_FLOOR_MTECU)
    sigma = np.where(np.isfinite(solutions.tec_mtecu), sigma, np.nan)
    kept = sigma <= _SIGMA_OUTLIER_RATIO * robust.median(sigma, axis=0)
    variance = np.sum(np.where(kept, sigma**2, 0), axis=0) / np.maximum(kept.sum(axis=0), 1)
    return np.where(kept, solutions.tec_mtecu, np.nan), np.sqrt(variance)
