"""Families of covariances: their free parameters, and what those mean."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ionocal.gp.design import Design
from ionocal.model import Ionosphere, Noise
from ionocal.physics.covariance import Covariance, choose_rules, physical_covariance
from ionocal.physics.units import MTECU_PER_KM_PER_DENSITY
from ionocal.solutions import Floats

Values = dict[str, float]


# Amplitudes that the data may have no use for.
OPTIONAL_TERMS = ("station_mtecu", "station_10km_mtecu", "bulk_mtecu")
STATION_TERMS = ("station_mtecu", "station_10km_mtecu")


@dataclass(frozen=True)
class State:
    """How far a fit has come."""

    values: Values
    noise: Noise
    fixed_noise: bool = False


class Family(Protocol):
    @property
    def parameters(self) -> list[str]: ...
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
    def parameters(self) -> list[str]:
        wanted = {
            ("bottom_km", "thickness_km", "hpd_km", "column_mtecu", *STATION_TERMS): True,
            ("bulk_mtecu",): self.layer == "shell",
            ("wave_hpd_km", "wave_column_mtecu"): self.wave,
            ("turbulence_share",): self.turbulence,
            ("wind_east_m_per_s", "wind_north_m_per_s"): self.flow,
            ("timescale_s", "station_timescale_s"): self.flow,
            ("wave_timescale_s",): self.flow and self.wave,
        }
        return [name for names, present in wanted.items() if present for name in names]

    def fields(self, values: Values) -> Values:
        fields = {name: values[name] for name in self.parameters}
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


def field_jacobian(family: Family, values: Values, fields: Sequence[str]) -> Floats:
    """(field, value): how the named fields change with the free parameters."""

    def moved(name: str, step: float) -> Floats:
        shifted = values | {name: values[name] + step}
        found = shifted | family.fields(shifted)
        return np.array([found[field] for field in fields])

    steps = {name: 1e-5 * abs(value) or 1e-5 for name, value in values.items()}
    return np.transpose(
        [(moved(n, step) - moved(n, -step)) / (2 * step) for n, step in steps.items()]
    )
