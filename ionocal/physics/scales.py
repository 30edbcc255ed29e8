"""The scales of an ionosphere's FED: for each, its kernel, its shape in space and its motion.

A scale's correlation is

    k(sqrt(|S (dx - v dt)|² / hpd² + (dt / evolution)²)) exp(-|dt| / timescale),

where the squeeze S shortens one axis by the stretch, and so makes the structures round.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ionocal.errors import InputError
from ionocal.model import Ionosphere
from ionocal.solutions import Floats

_WIND = ("wind_east_m_per_s", "wind_north_m_per_s")
_WAVE_DRIFT = ("wave_drift_east_m_per_s", "wave_drift_north_m_per_s")


@dataclass(frozen=True)
class Scale:
    ionosphere: Ionosphere
    kernel: str
    # The ionosphere's field for each of hpd, sigma, timescale, evolution and stretch.
    names: Mapping[str, str]
    winds: tuple[tuple[str, str], ...]  # the fields, east and north, that add up to its velocity
    axis: Floats  # along which it is stretched

    def __getitem__(self, role: str) -> float:
        return getattr(self.ionosphere, self.names[role])

    @property
    def is_wave(self) -> bool:
        return self.names["hpd"] == "wave_hpd_km"

    @property
    def velocity_km_per_s(self) -> Floats:
        parts = [[getattr(self.ionosphere, name) for name in pair] for pair in self.winds]
        return np.r_[np.sum(parts, axis=0), 0] / 1e3

    @property
    def evolution_per_s(self) -> float:
        return 1 / self["evolution"] if self["evolution"] else 0.0

    @property
    def squeeze(self) -> Floats:
        return np.eye(3) - (1 - 1 / self["stretch"]) * np.outer(self.axis, self.axis)

    @property
    def squeeze_rates(self) -> dict[str, Floats]:
        """The derivatives of `squeeze`, by the name of the parameter."""
        rates = {self.names["stretch"]: -np.outer(self.axis, self.axis) / self["stretch"] ** 2}
        if self.is_wave:
            turn = np.outer(np.radians([self.axis[1], -self.axis[0], 0]), self.axis)
            rates["wave_azimuth_deg"] = (1 / self["stretch"] - 1) * (turn + turn.T)
        return rates


def fed_scales(ionosphere: Ionosphere) -> list[Scale]:
    """Return the small scales first, then the wave."""
    small = {
        "hpd": "hpd_km",
        "sigma": "fed_sigma_per_m3",
        "timescale": "timescale_s",
        "evolution": "evolution_s",
        "stretch": "elongation",
    }
    field = _field_axis(ionosphere)
    scales = [Scale(ionosphere, ionosphere.kernel, small, (_WIND,), field)]
    if ionosphere.turbulence_sigma_per_m3 > 0:
        names = small | {"sigma": "turbulence_sigma_per_m3"}
        scales.append(Scale(ionosphere, "kolmogorov", names, (_WIND,), field))
    if ionosphere.wave_sigma_per_m3 > 0:
        names = {role: f"wave_{name}" for role, name in small.items()}
        names |= {"sigma": "wave_sigma_per_m3", "stretch": "wave_stretch"}
        axis = _unit_vector(0, ionosphere.wave_azimuth_deg)
        scales.append(Scale(ionosphere, "eq", names, (_WIND, _WAVE_DRIFT), axis))
    return scales


def _field_axis(ionosphere: Ionosphere) -> Floats:
    inclination, declination = ionosphere.field_inclination_deg, ionosphere.field_declination_deg
    if inclination is not None and declination is not None:
        return _unit_vector(inclination, declination)
    if ionosphere.elongation != 1:
        raise InputError(
            "an elongation needs the direction of the field; give field_inclination_deg and "
            "field_declination_deg"
        )
    return np.zeros(3)


def _unit_vector(dip_deg: float, azimuth_deg: float) -> Floats:
    dip, azimuth = np.radians([dip_deg, azimuth_deg])
    return np.array([np.cos(dip) * np.sin(azimuth), np.cos(dip) * np.cos(azimuth), -np.sin(dip)])
