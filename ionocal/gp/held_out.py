"""Predicting each facet from the others, by the model and by what an imager would do.

With fewer than three facets, the stations take the facets' place.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ionocal.gp import linear
from ionocal.gp.posterior import Conditioned, Posterior
from ionocal.measurements import robust
from ionocal.measurements.measured import Measurements
from ionocal.measurements.survey import LEAST_FACETS
from ionocal.physics.geometry import distances
from ionocal.physics.sky import separations_rad
from ionocal.solutions import Floats, Indices


@dataclass(frozen=True)
class HeldOut:
    """(window, station, facet) at lag 0. Where facets are held out, each is only known up to an
    offset, and the variance is that of the difference from its most central station.
    """

    by_station: bool
    prediction_mtecu: Floats  # also for the values that were flagged or rejected
    variance_mtecu2: Floats  # with the noise of what is held out
    noise_mtecu2: Floats  # that noise alone
    base: Indices  # (window, facet): the station that variances are relative to; -1 for none

    @classmethod
    def joined(cls, parts: Sequence[HeldOut]) -> HeldOut:
        columns = zip(*(list(vars(part).values())[1:] for part in parts), strict=True)
        return cls(parts[0].by_station, *map(np.concatenate, columns))


def holds_out_stations(measured: Measurements) -> bool:
    return bool(measured.usable.any(axis=0).sum() < LEAST_FACETS)


def hold_out(
    posterior: Posterior, windows: Conditioned, by_station: bool, ratios: Floats
) -> HeldOut:
    """Leaving out the rows G gives residuals inverse(P[G, G]) (P y)[G], with that covariance.

    A group is held out at all its lags. Each window's flags are taken out of P first.
    """
    design = posterior.design
    label = design.station if by_station else design.facet
    groups = [np.flatnonzero(label == each) for each in np.unique(label)]
    order = np.concatenate(groups)
    blocks = [posterior.precision(rows, rows) for rows in groups]
    distance_km = np.linalg.norm(design.rays.origin_km, axis=1)
    prediction, variance, noise = np.full((3, *windows.pulls.shape), np.nan)
    base = np.full((len(prediction), design.shape[2]), -1)
    for window, gap in enumerate(windows.gaps if len(groups) > 1 else ()):
        coupling = linear.lower_times(gap.whitener, posterior.precision(gap.rows, order))
        couplings = np.split(coupling, np.cumsum([len(rows) for rows in groups])[:-1], axis=1)
        flagged, own_noise = np.isin(np.arange(len(design)), gap.rows), design.noise_mtecu**2
        for rows, block, coupling in zip(groups, blocks, couplings, strict=True):
            known = ~flagged[rows]
            kept, coupling, main = rows[known], coupling[:, known], design.lag[rows[known]] == 0
            if main.sum() < 2 - by_station:
                continue
            precision = block[known][:, known] - linear.product(coupling.T, coupling)
            precision[np.diag_indices_from(precision)] += posterior.flag_precision[kept]
            covariance = linear.inverse_from_cholesky(linear.cholesky(precision))
            residual = np.einsum("ij,j", covariance, windows.pulls[window, kept])
            prediction[window, rows] = windows.filled_mtecu[window, rows]
            prediction[window, kept] -= residual
            # The flagged rows were filled in with the help of those that are now held out.
            moved = gap.whitener[:, np.searchsorted(gap.rows, rows[~known])]
            prediction[window, rows[~known]] += np.einsum("ij,j", coupling, residual) @ moved
            noise[window, kept] = own_noise[kept] * ratios[window, kept] ** 2
            variance[window, kept] = np.diag(covariance) + noise[window, kept] - own_noise[kept]
            if not by_station:
                first = int(np.argmin(np.where(main, distance_km[kept], np.inf)))
                variance[window, kept] += variance[window, kept[first]] - 2 * covariance[first]
                noise[window, kept] += noise[window, kept[first]]
                base[window, design.facet[rows[0]]] = design.station[kept[first]]
    prediction, variance, noise = (design.windows(x)[:, 0] for x in (prediction, variance, noise))
    return HeldOut(by_station, prediction, variance, noise, base)


def nearest_value(values: Floats, separation: Floats) -> Floats:
    """For each row of separations, the nearest unflagged value along the last axis of both."""
    order = np.argsort(separation, axis=1, kind="stable")
    found = values[..., order[:, 0]]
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
    """Each value as its nearest neighbour gives it, and as the weighted mean of all the others.

    The third array is the factor by which sampling inflates the squared error of that mean.
    """
    values, weights = measured.tec_mtecu, noise_mtecu**-2.0
    if by_station:
        values, weights = values.swapaxes(1, 2), np.ones(weights.T.shape)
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
    return nearest, mean, inflation ** (1 + measured.screening.levelled)
