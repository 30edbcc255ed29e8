"""The paper's competitors: a GPflow kernel of position times the same kernel of direction."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from ionocal.fitting.family import STATION_TERMS, Values
from ionocal.fitting.tensorflow import gpflow, tf
from ionocal.gp.design import Design
from ionocal.physics.covariance import Covariance
from ionocal.physics.geometry import Rays, distances
from ionocal.physics.terms import Gradients, StationTerm
from ionocal.solutions import Floats, Indices

COMPETITORS = {"eq": "SquaredExponential", "m12": "Matern12", "m32": "Matern32", "m52": "Matern52"}
STARTS = ({"length_km": 6.0, "angle_deg": 1.0}, {"length_km": 40.0, "angle_deg": 6.0})


@cache
def _kernel(name: str) -> Any:
    return getattr(gpflow.kernels, COMPETITORS[name])(gpflow.Parameter(1.0, dtype=tf.float64))


@dataclass(frozen=True)
class _Factor:
    """One factor, and its derivative for the length scale, between distinct coordinates."""

    value: Floats
    slope: Floats
    rows: Indices
    columns: Indices

    @classmethod
    def of(cls, kernel: str, a: Floats, b: Floats, scale: float) -> "_Factor":
        (a, rows), (b, columns) = (np.unique(x, axis=0, return_inverse=True) for x in (a, b))
        squared = tf.constant((distances(a, b) / scale) ** 2)
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(squared)
            value = _kernel(kernel).K_r2(squared)
        slope = tape.gradient(value, squared) * squared * (-2 / scale)
        return cls(value.numpy(), slope.numpy(), rows.ravel(), columns.ravel())

    def expand(self, small: Floats) -> Floats:
        return small.take(self.columns, axis=1).take(self.rows, axis=0)


@dataclass(frozen=True)
class _ProductTerm:
    kernel: str
    values: Values
    timescale: tuple[str, float] = ("timescale_s", 0.0)

    def _factors(self, a: Rays, b: Rays) -> tuple[_Factor, _Factor]:
        angles_deg = np.degrees(a.direction), np.degrees(b.direction)
        return (
            _Factor.of(self.kernel, a.origin_km, b.origin_km, self.values["length_km"]),
            _Factor.of(self.kernel, *angles_deg, self.values["angle_deg"]),
        )

    def matrix(self, a: Rays, b: Rays) -> Floats:
        place, angle = self._factors(a, b)
        return place.expand(place.value * self.values["sigma_mtecu"] ** 2) * angle.expand(
            angle.value
        )

    def pairs(self, a: Rays, b: Rays) -> Floats:
        place, angle = (each.value[each.rows, each.columns] for each in self._factors(a, b))
        return self.values["sigma_mtecu"] ** 2 * place * angle

    def gradients(self, a: Rays, b: Rays, wanted: Collection[str]) -> tuple[Floats, Gradients]:
        (place, angle), sigma = self._factors(a, b), self.values["sigma_mtecu"]
        by_place = place.expand(place.value * sigma**2)
        by_angle = angle.expand(angle.value)
        matrix = by_place * by_angle
        return matrix, {
            "sigma_mtecu": matrix * (2 / sigma),
            "length_km": place.expand(place.slope * sigma**2) * by_angle,
            "angle_deg": by_place * angle.expand(angle.slope),
        }


@dataclass(frozen=True)
class Competitor:
    """A family with the same station terms as the physical one."""

    name: str

    @property
    def parameters(self) -> list[str]:
        return ["sigma_mtecu", "length_km", "angle_deg", *STATION_TERMS]

    def fields(self, values: Values) -> Values:
        return {name: values[name] for name in self.parameters}

    def covariance(self, values: Values, design: Design) -> Covariance:
        return Covariance(
            [
                _ProductTerm(self.name, values),
                StationTerm(values["station_mtecu"], values["station_10km_mtecu"]),
            ]
        )
