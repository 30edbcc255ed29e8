"""The posterior at one knot, for every station towards some directions.

Away from the calibrators, the data say much the same of close stations. The posterior is then of
low rank over the stations: a few of them, the skeleton, are computed and give all the others.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ionocal.gp import linear
from ionocal.gp.conditional import Conditional
from ionocal.physics.scene import Scene
from ionocal.physics.sky import (
    closest,
    fibonacci_spiral,
    field_centre,
    field_radius_rad,
    separations_rad,
)
from ionocal.solutions import Directions, Floats, Indices, Mask
from ionocal.timeline import evenly

# A station is in the skeleton unless that gives its mean to within this share of its sigma.
_TOLERANCE_SIGMA = 0.1
# The skeleton is learned from so many means of each station, towards at least so many probes.
_SAMPLES = 500
_LEAST_PROBES = 8
_SIGMA_PROBES = 3
# With fewer stations, or fewer targets for each probe, it costs more than it saves.
_LEAST_STATIONS = 24
_LEAST_TARGETS_PER_PROBE = 4
# Closer to a calibrator, a ray follows a measured one through the layer, and shares its detail.
_BESIDE_CALIBRATOR_RAD = np.radians(0.08)
_FURTHEST_RADII = 1.5  # of the field; the skeleton was not learned out there

# A mean and perhaps a variance, as (window, station, direction) and relative to the reference.
MeanAndVariance = tuple[Floats, Floats | None]


@dataclass(frozen=True)
class EveryStation:
    """The posterior, computed for each station."""

    conditional: Conditional
    scene: Scene
    reference: int
    with_variance: bool

    def towards(self, unit_vectors: Floats) -> MeanAndVariance:
        rays = self.scene.grid(unit_vectors)
        shape = (len(self.conditional.weights), -1, len(unit_vectors))
        if not self.with_variance:
            mean = self.conditional.means(rays).reshape(shape)
            return mean - mean[:, self.reference, None], None
        found = self.conditional.differences(rays, self.reference, len(unit_vectors))
        return found.mean.reshape(shape), found.variances.reshape(shape)


@dataclass(frozen=True)
class Skeleton:
    """The posterior, computed for some stations and interpolated to the rest."""

    exact: EveryStation
    stations: Indices  # the reference first
    mixing: Floats  # (station, skeleton station); each row adds up to zero
    # (window, station, 1): what the interpolation misses of each station, in all directions.
    residual_mean: Floats | float = 0.0
    residual_variance: Floats | float = 0.0
    least_variance: Floats | float = 0.0

    @classmethod
    def learn(cls, exact: EveryStation, probes: Floats) -> Skeleton:
        """Return the skeleton that reproduces the posterior towards these unit vectors."""
        mean, variance = exact.towards(probes)
        central = int(np.argmin(exact.scene.distance_km))
        rays = exact.scene.grid(probes[evenly(len(probes), _SIGMA_PROBES)])
        usual = exact.conditional.as_if_even().differences(rays, central, _SIGMA_PROBES)
        sigma = np.sqrt(usual.variance.reshape(-1, _SIGMA_PROBES).mean(axis=1))
        stations, mixing = _decompose(mean, sigma, central, exact.reference)
        skeleton = cls(exact, stations, mixing)
        residual_mean = np.mean(mean - mixing @ mean[:, stations], axis=2, keepdims=True)
        if variance is None:
            return replace(skeleton, residual_mean=residual_mean)
        interpolated = skeleton.towards(probes)[1]
        assert interpolated is not None
        least_variance = variance.min(axis=2, keepdims=True) / 2
        least_variance[:, stations] = 1e-12
        return replace(
            skeleton,
            residual_mean=residual_mean,
            residual_variance=np.mean(variance - interpolated, axis=2, keepdims=True),
            least_variance=least_variance,
        )

    def towards(self, unit_vectors: Floats) -> MeanAndVariance:
        conditional = self.exact.conditional
        count = len(unit_vectors)
        rows = np.add.outer(np.arange(count), self.stations * count)  # (direction, station)
        rays = self.exact.scene.grid(unit_vectors)[rows.ravel()]
        shape = (len(conditional.weights), count, -1)
        if not self.exact.with_variance:
            mean = conditional.means(rays).reshape(shape) @ self.mixing.T
            return mean.swapaxes(1, 2) + self.residual_mean, None
        found = conditional.mixtures(rays, self.mixing)
        mean = found.mean.reshape(shape).swapaxes(1, 2) + self.residual_mean
        variance = found.variances.reshape(shape).swapaxes(1, 2) + self.residual_variance
        return mean, np.maximum(variance, self.least_variance)


def _decompose(mean: Floats, sigma: Floats, central: int, reference: int) -> tuple[Indices, Floats]:
    """Return the skeleton and its mixing, by a pivoted Cholesky factorisation over the stations."""
    samples = mean - mean[:, central, None]
    samples = samples - samples.mean(axis=2, keepdims=True)
    tolerance = _TOLERANCE_SIGMA * sigma + 1e-6
    samples = samples.swapaxes(1, 2).reshape(-1, len(sigma))
    scaled = samples / tolerance
    factor, order = linear.pivoted_cholesky(scaled.T @ scaled / len(scaled), 1.0)
    stations = np.array(list(dict.fromkeys([reference, central, *order[: len(factor)]])))
    others = stations != central
    mixing = np.zeros((len(sigma), len(stations)))
    mixing[:, others] = np.linalg.lstsq(samples[:, stations[others]], samples, rcond=None)[0].T
    mixing[:, ~others] = 1 - mixing.sum(axis=1, keepdims=True)
    mixing[stations] = np.eye(len(stations))
    return stations, mixing - mixing[reference]


def skeleton_plan(
    targets: Directions, calibrators: Directions, stations: int, windows: int
) -> tuple[Mask, Directions]:
    """Return the targets that a skeleton serves, and the probes to learn it from."""
    count = max(_LEAST_PROBES, max(_SAMPLES, 4 * stations) // windows)
    centre = field_centre(calibrators.radec_rad)
    radius_rad = field_radius_rad(calibrators.radec_rad)
    nearest_rad = closest(targets.radec_rad, calibrators.radec_rad)[1]
    inside = separations_rad(centre, targets.radec_rad).ravel() < _FURTHEST_RADII * radius_rad
    served = inside & (nearest_rad > _BESIDE_CALIBRATOR_RAD)
    if stations < _LEAST_STATIONS or served.sum() < _LEAST_TARGETS_PER_PROBE * count:
        served[:] = False
    return served, Directions.unnamed(fibonacci_spiral(count, centre, radius_rad))
