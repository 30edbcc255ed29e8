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
from ionocal.physics import jones
from ionocal.refining.modes import Modes
from ionocal.refining.station_smoothing import Course, align_slots, smooth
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
    gains: Complexes, weights: Floats, preferred: Indices, course: Course, modes: Modes
) -> StationGains:
    """Split gains, which have NaN for flags, starting from rough (station, facet) weights.

    `preferred` lists the stations from the best reference to the worst.
    """
    sizes = jones.size(gains)
    known = sizes > 0
    gains = np.where(known, gains, 0)
    rough, gauge, coherence = _first_split(
        gains, np.where(known, sizes, np.inf), weights, preferred
    )
    alignment = align_slots(rough, preferred, course)
    rough = jones.product(rough, jones.adjoint(alignment.gauge))
    gauge = jones.product(alignment.gauge, gauge)

    residuals = jones.log_ratio(rough, jones.product(gains, jones.adjoint(gauge)))
    residuals *= known
    weights, credence = _weigh(jones.power(residuals), known)
    shares = credence * weights
    shares /= shares.sum(axis=4, keepdims=True) + 1e-30
    mean = np.einsum("tfpsk,tfsk->tfps", residuals, shares[:, :, 0])[..., None]
    residuals -= mean
    residuals *= credence

    measured = jones.product(rough, jones.exp(mean))
    mean_shares = robust.mean(np.where(known.any(axis=4, keepdims=True), shares, np.nan), (0, 1, 2))
    scatter = modes.analyse(residuals) * np.nan_to_num(mean_shares).astype(np.float32)
    noise = np.empty(measured.shape, np.complex64)  # the power of each part, in that part
    noise.real[..., 0], noise.imag[..., 0] = (
        np.einsum("...k,...k", part, part) for part in (scatter.real, scatter.imag)
    )
    del scatter
    matrices, following = smooth(measured, noise, alignment, course, modes)
    residuals += jones.log_ratio(matrices, measured) * known
    gauge = np.where(known.any(axis=3, keepdims=True), gauge, np.nan)
    return StationGains(
        matrices=matrices,
        gauge=gauge,
        gauge_coherence=coherence,
        residuals=residuals,
        known=known,
        weights=weights,
        following=following,
    )


def _first_split(
    gains: Complexes, sizes: Floats, weights: Floats, preferred: Indices
) -> tuple[Complexes, Complexes, Floats]:
    """Return S, the gauge and its coherence, by turns, from gains whose size does not count."""
    units = gains * (1 / sizes)
    known = np.isfinite(sizes)
    first = preferred[np.argmax(known[:, :, :, preferred], axis=3, keepdims=True)]
    gauge = jones.unitary_part(np.take_along_axis(units, first, axis=3))
    units *= (weights / weights.max()).astype(np.float32)
    for _ in range(_ROUNDS):
        shape = jones.product(units, jones.adjoint(gauge)).sum(axis=4, keepdims=True)
        shape *= 1 / (jones.size(shape) + 1e-30)
        agreed = jones.product(jones.adjoint(shape), units).sum(axis=3, keepdims=True)
        gauge = jones.unitary_part(agreed)
    most = np.einsum("tfsk,sk->k", known[:, :, 0], weights / weights.max())
    coherence = jones.size(agreed).sum(axis=(0, 1, 2, 3)) / (most + 1e-30)
    size = np.nan_to_num(robust.median(np.where(known, sizes, np.nan), axis=4))
    return shape * size, gauge, coherence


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
