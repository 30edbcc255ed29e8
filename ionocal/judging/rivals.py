"""What an imager would do without a model: take the nearest facet, or the mean of all."""

import numpy as np

from ionocal.measurements import robust
from ionocal.measurements.measured import Measurements
from ionocal.physics.geometry import distances
from ionocal.physics.sky import separations_rad
from ionocal.solutions import Floats


def nearest_value(values: np.ndarray, separation: Floats) -> np.ndarray:
    """Return, for each row of separations, the nearest unflagged value along the last axis."""
    order = np.argsort(separation, axis=1, kind="stable")
    found = values.take(order[:, 0], axis=-1)
    some = np.isfinite(values).any(axis=-1, keepdims=True)
    for rank in range(1, order.shape[1]):
        if not np.any(wanting := np.isnan(found) & some):
            break
        allowed = np.isfinite(np.take_along_axis(separation, order[:, rank, None], 1)[:, 0])
        found = np.where(wanting & allowed, values[..., order[:, rank]], found)
    return found


def rivals(
    measured: Measurements, by_station: bool, noise_mtecu: Floats
) -> tuple[Floats, Floats, Floats]:
    """Return each value as its nearest neighbour gives it, and as the mean of all the others.

    The third array is the factor by which sampling inflates the squared error of that mean.
    """
    values = measured.tec_mtecu
    weights = noise_mtecu**-2.0
    if by_station:
        values = values.swapaxes(1, 2)
        weights = np.ones(weights.T.shape)
        separation = distances(measured.stations_km, measured.stations_km)
    else:
        separation = separations_rad(measured.facets.radec_rad, measured.facets.radec_rad)
    np.fill_diagonal(separation, np.inf)
    # Jumps would spoil a plain mean, and make it too easy to beat.
    spread = np.abs(values - robust.median(values, axis=2))
    weights = np.where(spread <= 5 * robust.scatter(spread, axis=2) + 1e-9, weights, 0)
    terms = np.array([weights, weights * np.nan_to_num(values), weights**2])
    total, weighted, squared = terms.sum(axis=3, keepdims=True) - terms
    total[total < 1e-9 * terms[0].max(initial=1e-30)] = np.nan
    found = nearest_value(values, separation), weighted / total, 1 + squared / total**2
    nearest, mean, inflation = (each.swapaxes(1, 2) if by_station else each for each in found)
    # Where the mean over all facets was taken out, the others lean away from the held-out one.
    return nearest, mean, inflation ** (1 + measured.footprint.levelled)
