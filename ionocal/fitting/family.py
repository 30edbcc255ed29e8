"""Families of covariances: their free parameters, and what those mean."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from ionocal.gp.design import Design
from ionocal.measurements.measured import Measurements
from ionocal.model import KERNELS, Ionosphere, Noise
from ionocal.physics.covariance import Covariance, physical_covariance
from ionocal.physics.scales import fed_scales
from ionocal.physics.units import MTECU_PER_KM_PER_DENSITY
from ionocal.solutions import Floats

Values = dict[str, float]
STATION_TERMS = ("station_mtecu", "station_10km_mtecu")
# Amplitudes that the data may have no use for.
OPTIONAL_TERMS = (*STATION_TERMS, "bulk_mtecu", "astrometry_arcsec")
# The parameters that a family has if it has all of these terms.
_PARAMETERS_OF = {
    (): ("bottom_km", "thickness_km", "hpd_km", "column_mtecu", "station_mtecu"),
    ("shell",): ("bulk_mtecu",),
    ("facets",): ("station_10km_mtecu",),  # in one direction, that is the ionosphere itself
    ("astrometry",): ("astrometry_arcsec",),
    ("elongation",): ("elongation",),
    ("wave",): ("wave_hpd_km", "wave_column_mtecu"),
    ("wave", "stretch"): ("wave_stretch", "wave_azimuth_deg"),
    ("flow",): ("wind_east_m_per_s", "wind_north_m_per_s", "timescale_s", "station_timescale_s"),
    ("flow", "evolution"): ("evolution_s",),
    ("flow", "wave"): ("wave_timescale_s",),
    ("flow", "wave", "evolution"): ("wave_evolution_s",),
    ("flow", "wave", "drift"): ("wave_drift_east_m_per_s", "wave_drift_north_m_per_s"),
}
FURTHER_TERMS = ("elongation", "wave", "stretch", "evolution", "drift")


@dataclass(frozen=True)
class Menu:
    """The kernels and the further terms that a fit may use."""

    kernels: tuple[str, ...] = KERNELS
    terms: tuple[str, ...] = FURTHER_TERMS


@dataclass(frozen=True)
class State:
    """How far a fit has come."""

    values: Values
    noise: Noise
    fixed_noise: bool = False
    held: frozenset[str] = frozenset()  # the parameters that are to stay as they are


class Family(Protocol):
    @property
    def parameters(self) -> list[str]: ...
    def fields(self, values: Values) -> Values:
        """Return the fields that the covariance has gradients for, from the free parameters."""

    def covariance(self, values: Values, design: Design) -> Covariance:
        """Return a covariance that is accurate for this design."""


@dataclass(frozen=True)
class Physical:
    kernel: str
    layer: str
    terms: frozenset[str] = frozenset()
    field_deg: tuple[float, float] = (90.0, 0.0)  # the geomagnetic inclination and declination
    rule: Floats | None = field(default=None, compare=False)  # in place of the adaptive cubature

    def having(self, *terms: str) -> Physical:
        return replace(self, terms=self.terms | set(terms))

    def lacking(self, *terms: str) -> Physical:
        return replace(self, terms=self.terms - set(terms))

    @property
    def name(self) -> str:
        return "+".join([self.kernel, *(term for term in FURTHER_TERMS if term in self.terms)])

    @property
    def parameters(self) -> list[str]:
        present = self.terms | {self.layer}
        return [
            name
            for terms, names in _PARAMETERS_OF.items()
            if present >= set(terms)
            for name in names
        ]

    def fields(self, values: Values) -> Values:
        fields = {name: values[name] for name in self.parameters if name != "astrometry_arcsec"}
        fields["height_km"] = fields.pop("bottom_km") + fields["thickness_km"] / 2
        column_per_density = fields["thickness_km"] * MTECU_PER_KM_PER_DENSITY
        fields["fed_sigma_per_m3"] = fields.pop("column_mtecu") / column_per_density
        if "wave" in self.terms:
            fields["wave_sigma_per_m3"] = fields.pop("wave_column_mtecu") / column_per_density
        return fields

    def ionosphere(self, values: Values, tidy: Callable[[float], float] = float) -> Ionosphere:
        fields: dict[str, Any] = {name: tidy(value) for name, value in self.fields(values).items()}
        if "elongation" in self.terms:
            fields["field_inclination_deg"], fields["field_declination_deg"] = self.field_deg
        return Ionosphere(self.kernel, self.layer, **fields)

    def covariance(self, values: Values, design: Design) -> Covariance:
        ionosphere = self.ionosphere(values)
        if self.rule is None:
            return physical_covariance(ionosphere, design.rule_book.rules(ionosphere))
        return physical_covariance(ionosphere, [self.rule] * len(fed_scales(ionosphere)))


@dataclass(frozen=True)
class ChosenFamily:
    """A night's family and its fit. A cluster's client reads this without loading TensorFlow."""

    family: Physical
    state: State
    log_evidence: Values  # against the chosen one, of the families that reached their optimum
    abandoned: tuple[str, ...]  # the others
    cleaned: Sequence[Measurements] = ()  # the samples, as it was fitted to them


def field_jacobian(family: Family, values: Values, fields: Sequence[str]) -> Floats:
    """Return the (field, value) derivatives of the named fields.

    A name that is no field stands for itself.
    """
    jacobian = np.equal.outer(np.array(fields), np.array(list(values))).astype(float)
    for column, name in enumerate(values):
        if name in family.parameters:
            step = 1e-5 * abs(values[name]) or 1e-5
            up, down = (family.fields(values | {name: values[name] + x}) for x in (step, -step))
            for row, field_ in enumerate(fields):
                if field_ in up:
                    jacobian[row, column] = (up[field_] - down[field_]) / (2 * step)
    return jacobian
