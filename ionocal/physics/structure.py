"""The structure function of TEC that an ionosphere implies."""

from dataclasses import replace

import numpy as np

from ionocal.model import Ionosphere
from ionocal.physics.covariance import Covariance, choose_rules, physical_covariance
from ionocal.physics.geometry import Rays
from ionocal.solutions import Floats

AZIMUTHS_DEG = (np.arange(8) + 0.5) * 180 / 8
SLOPE_RANGE_KM = (0.5, 10.0)


def fed_covariance(ionosphere: Ionosphere, rays: Rays, tolerance: float = 1e-4) -> Covariance:
    """Return the covariance of the fluctuations alone, without bulk and station terms."""
    rules = choose_rules(ionosphere, rays, tolerance)
    return Covariance(physical_covariance(ionosphere, rules).fed_terms)


def structure_mtecu2(
    ionosphere: Ionosphere,
    baselines_km: Floats,
    zenith_angle_deg: float = 0.0,
    azimuths_deg: Floats = AZIMUTHS_DEG,
) -> tuple[Floats, float]:
    """Return the variance of ΔTEC on level baselines, averaged over azimuth, and its plateau."""
    azimuth = np.radians(azimuths_deg)
    level = np.column_stack([np.sin(azimuth), np.cos(azimuth), 0 * azimuth])
    ends_km = np.multiply.outer(baselines_km / 2, level).reshape(-1, 3)
    angle = np.radians(zenith_angle_deg)
    direction = np.array([[0, np.sin(angle), np.cos(angle)]])
    one = Rays.grid(ends_km, direction)
    other = replace(one, origin_km=-ends_km)
    middle = Rays.grid(np.zeros((1, 3)), direction)
    covariance = fed_covariance(ionosphere, middle + one[np.linalg.norm(ends_km, axis=1) < 200])
    variance = covariance.pairs(one, one) + covariance.pairs(other, other)
    variance -= 2 * covariance.pairs(one, other)
    return variance.reshape(-1, len(azimuth)).mean(axis=1), 2 * covariance.pairs(
        middle, middle
    ).item()


def long_axis_deg(ionosphere: Ionosphere, zenith_angle_deg: float = 0.0) -> float:
    """Return the azimuth in which a baseline of 10 km sees the least."""
    azimuths = np.arange(0.0, 180, 30)
    variances = [
        structure_mtecu2(ionosphere, np.array([10.0]), zenith_angle_deg, np.array([x]))[0][0]
        for x in azimuths
    ]
    return float(np.degrees(np.angle(-np.exp(2j * np.radians(azimuths)) @ variances)) / 2 % 180)


def slope(baselines_km: Floats, structure: Floats) -> float:
    """Return the slope of the power law on short baselines; NaN without enough of them."""
    used = (
        (baselines_km >= SLOPE_RANGE_KM[0]) & (baselines_km <= SLOPE_RANGE_KM[1]) & (structure > 0)
    )
    if used.sum() < 2:
        return np.nan
    return float(np.polyfit(np.log(baselines_km[used]), np.log(structure[used]), 1)[0])


def diffractive_scale_km(baselines_km: Floats, structure_rad2: Floats) -> float:
    """Return where the structure function first rises through 1 rad²; NaN if it is not seen to."""
    crossings = np.flatnonzero((structure_rad2[:-1] < 1) & (structure_rad2[1:] >= 1))
    if not len(crossings):
        return np.nan
    pair = slice(crossings[0], crossings[0] + 2)
    logs = np.log(np.maximum(structure_rad2[pair], 1e-12))
    return float(np.exp(np.interp(0, logs, np.log(baselines_km[pair]))))
