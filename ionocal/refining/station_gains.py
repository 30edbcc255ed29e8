"""What each station has in all directions, from gains that the ionosphere is divided out of.

    gain[station, facet] = S[station] exp(residual[station, facet]) gauge[facet]

S is any matrix, of any shape in time and frequency. The gauge is the unitary matrix that all
stations share in a facet, and that the solver was free to choose. Arrays are (time, freq, pol,
station, facet), with one entry along an axis that they do not depend on.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ionocal.measurements import robust
from ionocal.measurements.split import Split, reference_gains
from ionocal.physics import jones
from ionocal.refining.modes import Modes
from ionocal.refining.station_smoothing import SpanAxes, align_slots, smooth
from ionocal.solutions import Complexes, Floats, Indices, Mask

_ROUNDS = 2
# A value loses half its weight where its residual has this many times the usual power.
_OUTLIER_POWER = 16.0
_WORST_POWER = 30.0  # far beyond that of random phases


@dataclass(frozen=True)
class StationGains:
    matrices: Complexes  # S, in every slot and channel
    gauge: Complexes  # NaN where a facet has no value
    gauge_coherence: Floats  # by facet: how well its stations agree on the gauge, from 0 to 1
    residuals: Complexes  # without outliers, and 0 where unknown
    known: Mask
    weights: Floats  # (station, facet): the inverse variance of the residuals
    following: Floats  # by station: the share of the facets' mean noise that is left in S


def fit_station_gains(
    gains: Complexes, weights: Floats, preferred: Indices, axes: SpanAxes, modes: Modes
) -> StationGains:
    """Split gains, which have NaN for flags, starting from rough (station, facet) weights.

    `preferred` lists the stations from the best reference to the worst.
    """
    sizes = jones.size(gains)
    known = sizes > 0
    gains = np.where(known, gains, 0)
    units = gains * (1 / np.where(known, sizes, np.inf))
    size = np.nan_to_num(robust.median(np.where(known, sizes, np.nan), axis=4))
    split = Split.of(units, weights / weights.max(), reference_gains(units, preferred), _ROUNDS)
    residuals = jones.log(split.residuals(gains * (1 / (size + 1e-30)))) * known
    weights, credence = _weigh(jones.power(residuals), known)
    shares = credence * weights
    split = Split.of(units, shares / weights.max(), split.gauge)
    del units
    alignment = align_slots(split.station * size, preferred, axes)
    rough = jones.product(split.station * size, jones.adjoint(alignment.gauge))
    gauge = jones.product(alignment.gauge, split.gauge)

    residuals = jones.log(Split(rough, gauge).residuals(gains)) * known
    shares /= shares.sum(axis=4, keepdims=True) + 1e-30
    mean = np.einsum("tfpsk,tfsk->tfps", residuals, shares[:, :, 0])[..., None]
    jones.diagonal(mean).imag = 0  # the mean of noisy phases is worse than that of their phasors
    residuals -= mean
    cosines = np.cos(jones.diagonal(residuals).imag) * known
    coherence = cosines.sum(axis=(0, 1, 2, 3)) / (
        known.sum(axis=(0, 1, 2, 3)) * cosines.shape[2] + 1e-30
    )
    noise = _noise_of_mean(residuals, shares, cosines, modes)
    residuals *= credence

    measured = jones.product(rough, jones.exp(mean))
    matrices, following = smooth(measured, noise, alignment, axes, modes)
    residuals += jones.log_ratio(matrices, measured) * known
    return StationGains(
        matrices=matrices,
        gauge=np.where(known.any(axis=3, keepdims=True), gauge, np.nan),
        gauge_coherence=coherence,
        residuals=residuals,
        known=known,
        weights=weights,
        following=following,
    )


def _noise_of_mean(
    residuals: Complexes, shares: Floats, cosines: Floats, modes: Modes
) -> Complexes:
    """Return the noise power in each mode of S, from the facets' scatter: each part's, in it."""
    # A facet has drawn the mean towards itself, and a faint one pulls less than its phase is off.
    scatter = residuals.copy()
    slope = np.sum(shares * cosines, axis=(0, 1, 2, 4)) / (shares.sum(axis=(0, 1, 2, 4)) + 1e-30)
    slope = np.maximum(slope / cosines.shape[2], 0.1)[:, None]
    jones.diagonal(scatter).imag = np.sin(jones.diagonal(scatter).imag) / slope
    scatter = modes.analyse(scatter * (shares / np.sqrt(np.maximum(1 - shares, 0.1))))
    real, imaginary = (np.einsum("...k,...k", part, part) for part in (scatter.real, scatter.imag))
    return (real + 1j * imaginary)[..., None]


def _weigh(power: Floats, known: Mask) -> tuple[Floats, Floats]:
    """Return each (station, facet)'s weight, and how far each single value is believed."""
    counts = known.sum(axis=(0, 1, 2))
    cells = np.minimum(power, _WORST_POWER).sum(axis=(0, 1, 2)) / np.maximum(counts, 1)
    cells = np.where(counts > 0, cells, np.nan) + 1e-12
    by_station = robust.median(cells, axis=1)
    by_facet = robust.median(cells / by_station, axis=0)
    # The best facet has drawn the mean towards itself, so it is held to the runner-up.
    if np.isfinite(by_facet).sum() > 1:
        by_facet = np.maximum(by_facet, np.sort(by_facet.ravel())[1] / 2)
    usual = np.nan_to_num(by_station * by_facet, nan=_WORST_POWER)
    limit = _OUTLIER_POWER * np.fmax(usual, by_station)
    excess = np.minimum(power * (1 / limit).astype(np.float32), 1e3)
    credence = known / (1 + np.square(np.square(excess)))
    variance = np.minimum(usual + np.fmin(cells, limit), 2 * _WORST_POWER) / 2
    return (1 / np.expm1(variance)).astype(np.float32), credence
