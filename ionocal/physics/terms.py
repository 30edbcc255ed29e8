"""The terms of the covariance of TEC between rays, in mTECU², with analytic derivatives."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ionocal.model import Ionosphere
from ionocal.physics.geometry import Rays
from ionocal.physics.integral import (
    COLUMN,
    MIDPOINT,
    TIME,
    VECTOR,
    integrate,
    integrate_pairs,
    rounding,
)
from ionocal.physics.quadrature import line_rule
from ionocal.physics.scales import Scale
from ionocal.physics.units import MTECU_PER_KM_PER_DENSITY
from ionocal.solutions import Floats, Indices

Gradients = dict[str, Floats]  # of a matrix, by the name of the field


class Term(Protocol):
    """A covariance, before its decay as exp(-|lag| / timescale). Its arrays are the caller's.

    The gradients of a symmetric matrix need only have their lower triangles.
    """

    @property
    def timescale(self) -> tuple[str, float]: ...
    def matrix(self, a: Rays, b: Rays) -> Floats: ...
    def pairs(self, a: Rays, b: Rays) -> Floats: ...
    def gradients(self, a: Rays, b: Rays, wanted: Collection[str]) -> tuple[Floats, Gradients]: ...


def chords(scale: Scale, rays: Rays) -> Floats:
    """Return the chords in the frame that drifts with a scale, where its structures are round."""
    layer = scale.ionosphere
    real_km = rays.chords_km(layer.layer, layer.bottom_km, layer.top_km)
    real_km[MIDPOINT] -= np.outer(scale.velocity_km_per_s, rays.time_s)
    found = _mapped(scale.squeeze / scale["hpd"], real_km)
    found[TIME] = rays.time_s * scale.evolution_per_s
    found[COLUMN] = np.linalg.norm(real_km[VECTOR], axis=0) * scale["sigma"]
    found[COLUMN] *= MTECU_PER_KM_PER_DENSITY
    return found


def _mapped(matrix: Floats, ends: Floats) -> Floats:
    return np.vstack([matrix @ ends[MIDPOINT], matrix @ ends[VECTOR], np.zeros((2, ends.shape[1]))])


@dataclass(frozen=True)
class FedTerm:
    """One scale of the FED, integrated along both rays: the paper's double integral I."""

    scale: Scale
    rule: Floats
    single: bool = False

    @property
    def timescale(self) -> tuple[str, float]:
        return self.scale.names["timescale"], self.scale["timescale"]

    def matrix(self, a: Rays, b: Rays) -> Floats:
        return self._integral(a, b)[0]

    def pairs(self, a: Rays, b: Rays) -> Floats:
        both = chords(self.scale, a), chords(self.scale, b)
        return integrate_pairs(self.scale.kernel, self.rule, *both)

    def gradients(self, a: Rays, b: Rays, wanted: Collection[str]) -> tuple[Floats, Gradients]:
        along_a = self._tangents(a)
        along_b = along_a if a is b else self._tangents(b)
        names = [name for name in along_a if name in wanted]
        first, second = (
            np.reshape([along[name] for name in names], (len(names), 8, len(rays)))
            for along, rays in ((along_a, a), (along_b, b))
        )
        stack = self._integral(a, b, (first, second))
        return stack[0], dict(zip(names, stack[1:], strict=True))

    def rounding_mtecu2(self, rays: Rays) -> float:
        return rounding(chords(self.scale, rays))

    def with_density(self, rays: Rays, points_km: Floats) -> Floats:
        """Return the covariance, in mTECU per cubic metre, of each ray with the FED at time 0."""
        scale = self.scale
        lines = chords(self.scale, rays)
        points = _mapped(scale.squeeze / scale["hpd"], np.vstack([points_km.T, 0 * points_km.T]))
        points[COLUMN] = scale["sigma"]
        rule = line_rule(np.linalg.norm(lines[VECTOR], axis=0).max())
        time_correlation = decay(np.abs(rays.time_s), scale["timescale"])
        return integrate(scale.kernel, rule, lines, points)[0] * time_correlation[:, None]

    def _integral(self, a: Rays, b: Rays, tangents: tuple[Floats, Floats] | None = None) -> Floats:
        both = chords(self.scale, a), None if a is b else chords(self.scale, b)
        return integrate(self.scale.kernel, self.rule, *both, tangents=tangents, single=self.single)

    def _tangents(self, rays: Rays) -> dict[str, Floats]:
        """Return the derivatives of the chords, by the name of the field."""
        scale = self.scale
        layer = self.scale.ionosphere
        lines = chords(self.scale, rays)
        to_round = scale.squeeze / scale["hpd"]
        row = np.arange(8)[:, None]
        (near, near_rate), (far, far_rate) = (
            rays.reach(layer.layer, km) for km in (layer.bottom_km, layer.top_km)
        )
        tangents = {}
        for name, down, up in (("height_km", 1, 1), ("thickness_km", -0.5, 0.5)):
            tangents[name] = _mapped(to_round, rays.chord_step(down * near_rate, up * far_rate))
            tangents[name][COLUMN] = (up * far_rate - down * near_rate) / (far - near)
        tangents[scale.names["hpd"]] = np.where(row < TIME, -lines / scale["hpd"], 0)
        tangents[scale.names["sigma"]] = np.where(
            row == COLUMN, np.ones(len(rays)) / (scale["sigma"] or 1), 0
        )
        tangents[scale.names["evolution"]] = np.where(
            row == TIME, -lines * scale.evolution_per_s, 0
        )
        for name, rate in scale.squeeze_rates.items():
            tangents[name] = _mapped(rate @ np.linalg.inv(scale.squeeze), lines)
        for pair in scale.winds:
            for axis, name in enumerate(pair):
                tangents[name] = _mapped(to_round, np.where(row == axis, rays.time_s / -1e3, 0))
        return tangents


def decay(lag_s: Floats, timescale_s: float) -> Floats:
    return np.exp(-lag_s / timescale_s) if timescale_s > 0 else np.where(lag_s == 0, 1.0, 0.0)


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

    def gradients(self, a: Rays, b: Rays, wanted: Collection[str]) -> tuple[Floats, Gradients]:
        tec_a = self.tec_mtecu(a)
        tec_b = self.tec_mtecu(b)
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

    def between(self, rays: Rays, first: Indices, second: Indices) -> Floats:
        """Return the covariance of these stations, which broadcast. Tied ones share one value."""

        def structure(baselines_km: Floats) -> Floats:
            return (np.linalg.norm(baselines_km, axis=-1) / 10) ** (5 / 3)

        one, other = (x if rays.owner is None else rays.owner[x] for x in (first, second))
        one_km, other_km = rays.stations_km[one], rays.stations_km[other]
        smooth = (structure(one_km) + structure(other_km) - structure(one_km - other_km)) / 2
        if rays.input_index is not None:  # each input has had an earlier solve of its own
            smooth *= rays.input_index[first] == rays.input_index[second]
        return self.independent_mtecu**2 * (one == other) + self.at_10km_mtecu**2 * smooth

    def matrix(self, a: Rays, b: Rays) -> Floats:
        (first, rows), (second, columns) = (
            np.unique(rays.station, return_inverse=True) for rays in (a, b)
        )
        return self.between(a, first[:, None], second).take(columns, axis=1).take(rows, axis=0)

    def pairs(self, a: Rays, b: Rays) -> Floats:
        return self.between(a, a.station, b.station)

    def gradients(self, a: Rays, b: Rays, wanted: Collection[str]) -> tuple[Floats, Gradients]:
        return self.matrix(a, b), {
            "station_mtecu": StationTerm((2 * self.independent_mtecu) ** 0.5, 0).matrix(a, b),
            "station_10km_mtecu": StationTerm(0, (2 * self.at_10km_mtecu) ** 0.5).matrix(a, b),
        }
