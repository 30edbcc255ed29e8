"""Families of covariances: their free parameters, the priors on those, and what they mean."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ionocal.inference.design import Design
from ionocal.model import Ionosphere, Noise
from ionocal.physics.covariance import Covariance, choose_rules, physical_covariance
from ionocal.physics.units import MTECU_PER_KM_PER_DENSITY
from ionocal.solutions import Floats

Values = dict[str, float]


@dataclass(frozen=True)
class Prior:
    """Log-normal about `centre`, with `width` in the logarithm; normal if it has a `unit`."""

    centre: float
    width: float
    least: float
    most: float
    unit: float | None = None

    def coordinate(self, value: float) -> float:
        value = min(max(value, self.least), self.most)
        return value / self.unit if self.unit else float(np.log(value))

    def value(self, coordinate: float) -> float:
        return float(coordinate * self.unit if self.unit else np.exp(coordinate))


STATION_PRIORS = {
    "station_mtecu": Prior(3, 4, 1e-4, 1e6),
    "station_10km_mtecu": Prior(3, 4, 1e-4, 1e5),
}
# Amplitudes that the data may have no use for.
OPTIONAL_TERMS = ("station_mtecu", "station_10km_mtecu", "bulk_mtecu")
NOISE_PRIOR = {"noise_scale": Prior(1, 1, 0.02, 50)}
# The bottom is free, not the middle, to keep the layer off the ground. Thickness and FED sigma are
# nearly degenerate, so their product, the column, is free instead of sigma.
_LAYER_PRIORS = {
    "bottom_km": Prior(220, 0.5, 20, 2000),
    "thickness_km": Prior(130, 1.0, 0.5, 1500),
    "hpd_km": Prior(25, 1.5, 0.5, 3000),
    "column_mtecu": Prior(60, 3, 1e-2, 1e5),
}
_BULK_PRIOR = {"bulk_mtecu": Prior(5e3, 2, 1, 3e5)}
_WAVE_PRIORS = {
    "wave_hpd_km": Prior(80, 0.8, 10, 1000),
    "wave_column_mtecu": Prior(100, 2.5, 1e-2, 1e5),
}
_TURBULENCE_PRIOR = {"turbulence_share": Prior(0.15, 0.8, 1e-4, 10)}
_FLOW_PRIORS = {
    "wind_east_m_per_s": Prior(0, 7, -2000, 2000, unit=30),
    "wind_north_m_per_s": Prior(0, 7, -2000, 2000, unit=30),
    "timescale_s": Prior(600, 2.5, 1, 1e6),
    "station_timescale_s": Prior(600, 3, 1, 1e7),
}
_WAVE_FLOW_PRIOR = {"wave_timescale_s": Prior(600, 2.5, 1, 1e6)}


@dataclass(frozen=True)
class State:
    """How far a fit has come."""

    values: Values
    noise: Noise
    fixed_noise: bool = False


class Family(Protocol):
    @property
    def priors(self) -> Mapping[str, Prior]: ...
    def fields(self, values: Values) -> Values:
        """The parameters that the covariance has gradients for, from the free ones."""

    def covariances(self, values: Values, design: Design) -> Callable[[Values], Covariance]:
        """A smooth function, accurate near these values and for this design."""


@dataclass(frozen=True)
class Physical:
    kernel: str
    layer: str
    wave: bool = False
    turbulence: bool = False
    flow: bool = False
    rule: Floats | None = None  # a fixed cubature rule, in place of the adaptive one

    @property
    def name(self) -> str:
        return self.kernel + "+turbulence" * self.turbulence + "+wave" * self.wave

    @property
    def priors(self) -> dict[str, Prior]:
        priors = _LAYER_PRIORS | STATION_PRIORS
        for wanted, more in (
            (self.layer == "shell", _BULK_PRIOR),
            (self.wave, _WAVE_PRIORS),
            (self.turbulence, _TURBULENCE_PRIOR),
            (self.flow, _FLOW_PRIORS),
            (self.flow and self.wave, _WAVE_FLOW_PRIOR),
        ):
            priors |= more if wanted else {}
        return priors

    def fields(self, values: Values) -> Values:
        fields = {name: values[name] for name in self.priors}
        fields["height_km"] = fields.pop("bottom_km") + fields["thickness_km"] / 2
        column_per_density = fields["thickness_km"] * MTECU_PER_KM_PER_DENSITY
        fields["fed_sigma_per_m3"] = fields.pop("column_mtecu") / column_per_density
        if self.wave:
            fields["wave_sigma_per_m3"] = fields.pop("wave_column_mtecu") / column_per_density
        if self.turbulence:
            share = fields.pop("turbulence_share")
            fields["turbulence_sigma_per_m3"] = share * fields["fed_sigma_per_m3"]
        return fields

    def ionosphere(self, values: Values) -> Ionosphere:
        return Ionosphere(self.kernel, self.layer, **self.fields(values))

    def covariances(self, values: Values, design: Design) -> Callable[[Values], Covariance]:
        if self.rule is None:
            rules = choose_rules(self.ionosphere(values), design.rays, design.cubature_tolerance)
        else:
            rules = [self.rule] * (1 + self.wave + self.turbulence)
        return lambda values: physical_covariance(self.ionosphere(values), rules)
