"""Predicting each facet from the others.

With fewer than three facets, the stations take the facets' place.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ionocal.gp import linear
from ionocal.gp.posterior import Conditioned, Posterior
from ionocal.measurements.measured import Measurements
from ionocal.physics import sky
from ionocal.solutions import LEAST_FACETS, Floats, Indices

# Two solves list the patch of one calibrator up to so far apart.
_SAME_CALIBRATOR_RAD = np.radians(10 / 60)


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

    def cut(self, shape: tuple[int, ...]) -> HeldOut:
        """Return the part for the first so many stations and facets."""
        stations, facets = shape
        arrays = (self.prediction_mtecu, self.variance_mtecu2, self.noise_mtecu2)
        prediction, variance, noise = (each[:, :stations, :facets] for each in arrays)
        return HeldOut(self.by_station, prediction, variance, noise, self.base[:, :facets])


def holds_out_stations(measured: Measurements) -> bool:
    return bool(measured.usable.any(axis=0).sum() < LEAST_FACETS)


def _places(measured: Measurements) -> Indices:
    """Return each facet's index, or that of the main input's facet at the same calibrator."""
    places_rad, facets = measured.facets.radec_rad, np.arange(len(measured.facets))
    is_main = measured.usable[measured.input_stations[0]].any(axis=0)
    if len(measured.input_stations) == 1 or not is_main.any():
        return facets
    closest, distance_rad = sky.closest(places_rad, places_rad[is_main])
    return np.where(
        ~is_main & (distance_rad < _SAME_CALIBRATOR_RAD), facets[is_main][closest], facets
    )


def hold_out(
    posterior: Posterior, windows: Conditioned, measured: Measurements, ratios: Floats
) -> HeldOut:
    """Leaving out the rows G gives residuals inverse(P[G, G]) (P y)[G], with that covariance.

    A group is held out at all its lags, and in all inputs.
    Each window's flags are taken out of P first.
    """
    design = posterior.design
    by_station = holds_out_stations(measured)
    label = design.station if by_station else _places(measured)[design.facet]
    groups = [np.flatnonzero(label == each) for each in np.unique(label)]
    blocks = [posterior.precision(rows) for rows in groups]
    distance_km = np.linalg.norm(design.rays.origin_km, axis=1)
    prediction, variance, noise = np.full((3, *windows.alpha.shape), np.nan)
    base = np.full((len(prediction), design.shape[2]), -1)
    least_values = 1 if by_station else 2  # a facet's offset takes up one
    for window, gap in enumerate(windows.gaps if len(groups) > 1 else ()):
        couplings = linear.lower_times(gap.whitener, posterior.precision(gap.rows, in_full=True))
        flagged = np.isin(np.arange(len(design)), gap.rows)
        own_noise = design.noise_mtecu**2
        for rows, block in zip(groups, blocks, strict=True):
            known = ~flagged[rows]
            kept = rows[known]
            coupling = couplings.take(kept, axis=1)
            main = (design.lag[kept] == 0) & (by_station | (design.facet[kept] == label[kept]))
            if main.sum() < least_values:
                continue
            precision = linear.gram(coupling.T, onto=block[np.ix_(known, known)], factor=-1.0)
            precision[np.diag_indices_from(precision)] += posterior.flag_precision[kept]
            covariance = linear.inverse_from_cholesky(linear.cholesky(precision))
            residual = np.einsum("ij,j", covariance, windows.alpha[window, kept])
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
                base[window, label[rows[0]]] = design.station[kept[first]]
    prediction, variance, noise = (design.windows(x)[:, 0] for x in (prediction, variance, noise))
    return HeldOut(by_station, prediction, variance, noise, base)
