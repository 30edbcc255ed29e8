"""Conversions between electron content, phase and position on the sky."""

import math

import numpy as np

from ionocal.solutions import Floats

# DP3's constant: a gain's phase is this times TEC over frequency.
RAD_HZ_PER_MTECU = -8.44797245e6
# The column that one electron per cubic metre builds up along a kilometre.
MTECU_PER_KM_PER_DENSITY = 1e-10
TURN_RAD = 2 * math.pi
_LIGHT_KM_PER_S = 299792.458


def rad_per_mtecu(frequency_hz: float) -> float:
    return RAD_HZ_PER_MTECU / frequency_hz


def wrap_mtecu(frequency_hz: float) -> float:
    """Return the TEC that turns the phase once."""
    return -2 * math.pi / rad_per_mtecu(frequency_hz)


def wrap(phase_rad: Floats) -> Floats:
    turns = np.rint(phase_rad * (0.5 / math.pi))
    turns *= -2 * math.pi
    turns += phase_rad
    return turns


def source_shift_arcsec(
    error_mtecu: Floats, baseline_km: float = 10.0, frequency_hz: float | Floats = 150e6
) -> Floats:
    """Return the shift of a source that gives the same phase on a baseline as this ΔTEC error."""
    rad_per_shift = 2 * math.pi * baseline_km * frequency_hz / _LIGHT_KM_PER_S
    return error_mtecu * np.degrees(-RAD_HZ_PER_MTECU / frequency_hz / rad_per_shift) * 3600
