"""The covariance of TEC between rays, in mTECU², as a sum of terms with analytic derivatives."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from ionocal.model import Ionosphere
from ionocal.physics.geometry import Rays, distances
from ionocal.physics.integral import mean_correlation, paired_correlation
from ionocal.physics.quadrature import TOLERANCE, choose_rule, line_rule
from ionocal.physics.units import MTECU_PER_KM_PER_DENSITY
from ionocal.solutions import Floats, Indices

Gradients = dict[str, Floats]  # of a matrix, by the name of the parameter
_WINDS = ("wind_east_m_per_s", "wind_north_m_per_s")


class Term(Protocol):
    """A covariance at equal times, which decays as exp(-|lag| / timescale)."""

    @property
    def timescale(self) -> tuple[str, float]: ...
    def matrix(self, a: Rays, b: Rays) -> Floats: ...
    def pairs(self, a: Rays, b: Rays) -> Floats: ...
    def gradients(self, a: Rays, b: Rays) -> tuple[Floats, Gradients]: ...


@dataclass(frozen=True)
class Covariance:
    terms: Sequence[Term]

    def matrix(self, a: Rays, b: Rays) -> Floats:
        lags = _lags_s(a, b)

        def decayed(term: Term) -> Floats:
            matrix = term.matrix(a, b)
            if lags:
                for index, decay in enumerate(_decay(lags[0], term.timescale[1])):
                    np.multiply(matrix, decay, out=matrix, where=(lags[1] == index)[:, None])
            return matrix

        total = decayed(self.terms[0])
        for term in self.terms[1:]:
            total += decayed(term)
        return total

    @property
    def scales(self) -> list[FedScale]:
        return [term for term in self.terms if isinstance(term, FedScale)]

    def hurried(self, rays: Rays, slack_mtecu2: float) -> Covariance:
        """In single precision wherever its rounding stays below the slack, for rays like these."""
        return Covariance(
            [
                replace(term, single=term.rounding_mtecu2(rays) < slack_mtecu2)
                if isinstance(term, FedScale)
                else term
                for term in self.terms
            ]
        )

    def pairs(self, a: Rays, b: Rays) -> Floats:
        """The diagonal of the matrix, for rays at equal times."""
        return np.sum([term.pairs(a, b) for term in self.terms], axis=0)

    def gradients(self, a: Rays, b: Rays) -> tuple[Floats, Gradients]:
        lags = _lags_s(a, b)
        total = np.zeros((len(a), len(b)))
        gradients: Gradients = {}
        for term in self.terms:
            matrix, parts = term.gradients(a, b)
            if lags:
                (name, timescale_s), (lag_s, rows) = term.timescale, lags
                decay = _decay(lag_s, timescale_s)[rows]
                matrix, parts = matrix * decay, {key: part * decay for key, part in parts.items()}
                if timescale_s > 0:
                    parts[name] = matrix * lag_s[rows] / timescale_s**2
            total += matrix
            for key, part in parts.items():
                gradients[key] = gradients[key] + part if key in gradients else part
        return total, gradients


def _lags_s(a: Rays, b: Rays) -> tuple[Floats, Indices] | None:
    """From each of a's few distinct times, and which of those each ray has. None if all are 0."""
    if np.ptp(np.r_[a.time_s, b.time_s]) == 0:
        return None
    times_s, rows = np.unique(a.time_s, return_inverse=True)
    return np.abs(np.subtract.outer(times_s, b.time_s)), rows


def _decay(lag_s: Floats, timescale_s: float) -> Floats:
    return np.exp(-lag_s / timescale_s) if timescale_s > 0 else (lag_s == 0) * 1.0


@dataclass(frozen=True)
class FedScale:
    """One scale of FED fluctuations, integrated along both rays: the paper's double integral I."""

    ionosphere: Ionosphere
    kernel: str
    names: tuple[str, str, str]  # of its half-peak distance, sigma and time scale
    rule: Floats
    single: bool = False

    @property
    def hpd_km(self) -> float:
        return getattr(self.ionosphere, self.names[0])

    @property
    def sigma_per_m3(self) -> float:
        return getattr(self.ionosphere, self.names[1])

    @property
    def timescale(self) -> tuple[str, float]:
        return self.names[2], getattr(self.ionosphere, self.names[2])

    def matrix(self, a: Rays, b: Rays) -> Floats:
        (chords_a, column_a), (chords_b, column_b) = self._chords(a), self._chords(b)
        matrix = self._correlation(chords_a, None if a is b else chords_b)[0]
        matrix *= column_a[:, None]
        matrix *= column_b
        return matrix

    def pairs(self, a: Rays, b: Rays) -> Floats:
        (chords_a, column_a), (chords_b, column_b) = self._chords(a), self._chords(b)
        return paired_correlation(self.kernel, self.rule, chords_a, chords_b) * column_a * column_b

    def rounding_mtecu2(self, rays: Rays) -> float:
        return float(1e-7 * self._chords(rays)[1].max() ** 2)

    def with_density(self, rays: Rays, points_km: Floats) -> Floats:
        """The covariance, in mTECU per cubic metre, of each ray with the FED at time zero."""
        chords, column = self._chords(rays)
        points = np.vstack([points_km.T / self.hpd_km, np.zeros_like(points_km.T)])
        rule = line_rule(np.linalg.norm(chords[3:], axis=0).max())
        correlation = mean_correlation(self.kernel, rule, chords, points)[0]
        decay = _decay(np.abs(rays.time_s), self.timescale[1])
        return correlation * (column * decay * self.sigma_per_m3)[:, None]

    def gradients(self, a: Rays, b: Rays) -> tuple[Floats, Gradients]:
        (chords_a, column_a), (chords_b, column_b) = self._chords(a), self._chords(b)
        names = ["height_km", "thickness_km", self.names[0]]
        names += _WINDS if a.time_s.any() or b.time_s.any() else ()
        along_a, along_b = self._tangents(a)[: len(names)], self._tangents(b)[: len(names)]
        stack = self._correlation(chords_a, None if a is b else chords_b, (along_a, along_b))
        stack *= np.outer(column_a, column_b)
        matrix, gradients = stack[0], dict(zip(names, stack[1:], strict=True))
        for p in range(2):  # moving the layer's faces also changes the lengths of the paths
            growth = [
                np.sum(along[p, 3:] * chords[3:], axis=0) / np.sum(chords[3:] ** 2, axis=0)
                for along, chords in ((along_a, chords_a), (along_b, chords_b))
            ]
            gradients[names[p]] += matrix * np.add.outer(*growth)
        gradients[self.names[1]] = matrix * (2 / self.sigma_per_m3)
        return matrix, gradients

    def _correlation(
        self, a: Floats, b: Floats | None, tangents: tuple[Floats, Floats] | None = None
    ) -> Floats:
        return mean_correlation(self.kernel, self.rule, a, b, tangents=tangents, single=self.single)

    def _chords(self, rays: Rays) -> tuple[Floats, Floats]:
        """Chords in the drifting frame, in half-peak distances, and one sigma of column on each."""
        chords = drifting_chords_km(self.ionosphere, rays)
        length_km = np.linalg.norm(chords[3:], axis=0)
        return chords / self.hpd_km, length_km * self.sigma_per_m3 * MTECU_PER_KM_PER_DENSITY

    def _tangents(self, rays: Rays) -> Floats:
        """Derivatives of the chords for height, thickness, half-peak distance and the wind."""
        model = self.ionosphere
        near, far = (rays.reach(model.layer, km)[1] for km in (model.bottom_km, model.top_km))
        tangents = np.zeros((5, 6, len(rays)))
        tangents[0] = rays.chord_step(near, far)
        tangents[1] = rays.chord_step(-near / 2, far / 2)
        tangents[2] = -self._chords(rays)[0]
        tangents[3, 0] = tangents[4, 1] = -rays.time_s / 1e3
        return tangents / self.hpd_km


def drifting_chords_km(ionosphere: Ionosphere, rays: Rays) -> Floats:
    chords = rays.chords_km(ionosphere.layer, ionosphere.bottom_km, ionosphere.top_km)
    chords[0] -= ionosphere.wind_east_m_per_s * rays.time_s / 1e3
    chords[1] -= ionosphere.wind_north_m_per_s * rays.time_s / 1e3
    return chords


@dataclass(frozen=True)
class Bulk:
    """The mean FED, of unknown size. In a shell, parallel rays cross different lengths of it."""

    ionosphere: Ionosphere

    @property
    def timescale(self) -> tuple[str, float]:
        return "station_timescale_s", self.ionosphere.station_timescale_s

    def matrix(self, a: Rays, b: Rays) -> Floats:
        return np.outer(self.tec_mtecu(a)[0], self.tec_mtecu(b)[0])

    def pairs(self, a: Rays, b: Rays) -> Floats:
        return self.tec_mtecu(a)[0] * self.tec_mtecu(b)[0]

    def gradients(self, a: Rays, b: Rays) -> tuple[Floats, Gradients]:
        tec_a, tec_b = self.tec_mtecu(a), self.tec_mtecu(b)
        matrix = np.outer(tec_a[0], tec_b[0])
        gradients = {
            name: tec_a[[0, p]].T @ tec_b[[p, 0]]
            for p, name in ((1, "height_km"), (2, "thickness_km"))
        }
        return matrix, gradients | {"bulk_mtecu": matrix * (2 / self.ionosphere.bulk_mtecu)}

    def tec_mtecu(self, rays: Rays) -> Floats:
        """TEC beyond that from the array's centre, and its derivatives for height and thickness."""
        model = self.ionosphere

        def slant(rays: Rays) -> Floats:
            near, near_rate = rays.reach(model.layer, model.bottom_km)
            far, far_rate = rays.reach(model.layer, model.top_km)
            factor = (far - near) / model.thickness_km
            rates = np.array([far_rate - near_rate, (far_rate + near_rate) / 2 - factor])
            return np.vstack([factor, rates / model.thickness_km])

        central = Rays.grid(np.zeros((1, 3)), rays.direction, rays.earth_radius_km)
        return model.bulk_mtecu * (slant(rays) - slant(central))


@dataclass(frozen=True)
class StationTerm:
    """What is the same in all directions. A clock is independent between stations; what an earlier
    solve took out is ionosphere, so its structure function grows as baseline^(5/3).
    """

    independent_mtecu: float
    at_10km_mtecu: float
    timescale_s: float = 0.0

    @property
    def timescale(self) -> tuple[str, float]:
        return "station_timescale_s", self.timescale_s

    def between(self, stations_km: Floats) -> Floats:
        structure = (distances(stations_km, stations_km) / 10) ** (5 / 3)
        from_centre = (np.linalg.norm(stations_km, axis=1) / 10) ** (5 / 3)
        smooth = (np.add.outer(from_centre, from_centre) - structure) / 2
        return self.independent_mtecu**2 * np.eye(len(smooth)) + self.at_10km_mtecu**2 * smooth

    def matrix(self, a: Rays, b: Rays) -> Floats:
        return self.between(a.stations_km).take(b.station, axis=1).take(a.station, axis=0)

    def pairs(self, a: Rays, b: Rays) -> Floats:
        return self.between(a.stations_km)[a.station, b.station]

    def gradients(self, a: Rays, b: Rays) -> tuple[Floats, Gradients]:
        return self.matrix(a, b), {
            "station_mtecu": StationTerm((2 * self.independent_mtecu) ** 0.5, 0).matrix(a, b),
            "station_10km_mtecu": StationTerm(0, (2 * self.at_10km_mtecu) ** 0.5).matrix(a, b),
        }


def fed_scales(ionosphere: Ionosphere) -> list[tuple[str, tuple[str, str, str]]]:
    scales = [(ionosphere.kernel, ("hpd_km", "fed_sigma_per_m3", "timescale_s"))]
    if ionosphere.turbulence_sigma_per_m3 > 0:
        scales.append(("kolmogorov", ("hpd_km", "turbulence_sigma_per_m3", "timescale_s")))
    if ionosphere.wave_sigma_per_m3 > 0:
        scales.append(("eq", ("wave_hpd_km", "wave_sigma_per_m3", "wave_timescale_s")))
    return scales


def choose_rules(ionosphere: Ionosphere, rays: Rays, tolerance: float = TOLERANCE) -> list[Floats]:
    """A cubature rule for each scale of the FED, good for rays like these."""
    span_km = (ionosphere.bottom_km, ionosphere.top_km)
    return [
        choose_rule(rays, kernel, ionosphere.layer, span_km, getattr(ionosphere, hpd), tolerance)
        for kernel, (hpd, _, _) in fed_scales(ionosphere)
    ]


def physical_covariance(ionosphere: Ionosphere, rules: Sequence[Floats]) -> Covariance:
    terms: list[Term] = [
        FedScale(ionosphere, kernel, names, rule)
        for (kernel, names), rule in zip(fed_scales(ionosphere), rules, strict=True)
    ]
    if ionosphere.bulk_mtecu > 0 and ionosphere.layer == "shell":
        terms.append(Bulk(ionosphere))
    sizes_mtecu = (ionosphere.station_mtecu, ionosphere.station_10km_mtecu)
    if any(sizes_mtecu):
        terms.append(StationTerm(*sizes_mtecu, ionosphere.station_timescale_s))
    return Covariance(terms)
