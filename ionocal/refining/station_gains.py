"""What each station has in all directions, from gains that the ionosphere is divided out of.

    gain[station, facet] = S[station] exp(residual[station, facet]) gauge[facet]

S is any matrix, of any shape in time and frequency. The gauge is the unitary matrix that all
stations share in a facet, and that the solver was free to choose. Arrays are (time, freq, pol,
station, facet), with one entry along an axis that they do not depend on.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ionocal.measurements import robust
from ionocal.measurements.split import Split, reference_gains
from ionocal.physics import jones
from ionocal.refining.modes import Modes
from ionocal.refining.station_smoothing import SpanAxes, align_slots, smooth
from ionocal.solutions import Complexes, Floats, Indices, Mask
from ionocal.timeline import across_flags, evenly

_ROUNDS = 2
# A value loses half its weight where its residual has this many times the usual power.
_OUTLIER_POWER = 16.0
_MOST_PERSISTENT_POWER = 0.1
_WORST_POWER = 30.0  # far beyond that of random phases


@dataclass(frozen=True)
class StationGains:
    matrices: Complexes  # S, in every slot and channel
    gauge: Complexes  # NaN where a facet has no value
    gauge_coherence: Floats  # by facet: how well its stations agree on the gauge, from 0 to 1
    residuals: Complexes  # without outliers; 0 for a cell that is never known
    known: Mask
    has_amplitude: Mask
    has_bandpass: Mask  # by station: whether it was solved, in this span or in another
    weights: Floats  # (station, facet): the inverse variance of the residuals
    # (amplitude or phase, station): how much of the facets' mean passes the smoothing into S.
    wiener_gain: Floats
    variance_rad2: Floats  # by station: of the phases of S, beyond their TEC


def fit_station_gains(
    gains: Complexes,
    has_amplitude: Mask,
    weights: Floats,
    preferred: Indices,
    axes: SpanAxes,
    modes: Modes,
    lent: Sequence[Complexes],
) -> StationGains:
    """Split gains, which have NaN for flags, starting from rough (station, facet) weights.

    `preferred` lists the stations from the best reference to the worst.
    """
    sizes = jones.size(gains)
    known = sizes > 0
    gains = np.where(known, gains, 0)
    units = gains * (1 / np.where(known, sizes, np.inf))
    size = robust.median(np.where(has_amplitude, sizes, np.nan), axis=4)
    size = np.nan_to_num(across_flags(size), nan=1) * known.any(axis=4, keepdims=True)
    split = Split.of(units, weights / weights.max(), reference_gains(units, preferred), _ROUNDS)
    residuals = jones.log(split.residuals(gains * (1 / (size + 1e-30))))
    residuals = jones.by_part(residuals, has_amplitude, known)
    weights, credence = _weigh(jones.power(residuals), known)
    shares = credence * weights
    split = Split.of(units, shares / weights.max(), split.gauge)
    del units
    alignment = align_slots(split.station * size, lent, preferred, axes)
    rough = jones.product(split.station * size, jones.adjoint(alignment.gauge))
    gauge = jones.product(alignment.gauge, split.gauge)

    residuals = jones.by_part(jones.log(Split(rough, gauge).residuals(gains)), has_amplitude, known)
    shares = np.array([shares * has_amplitude, shares])
    shares /= shares.sum(axis=5, keepdims=True) + 1e-30
    mean = jones.by_part(residuals, *shares).sum(axis=4, keepdims=True)
    jones.diagonal(mean).imag = 0  # the mean of noisy phases is worse than that of their phasors
    residuals = jones.by_part(residuals - mean, has_amplitude, known)
    cosines = np.cos(jones.diagonal(residuals).imag) * known
    coherence = cosines.sum(axis=(0, 1, 2, 3)) / (
        known.sum(axis=(0, 1, 2, 3)) * cosines.shape[2] + 1e-30
    )
    noise = _noise_of_mean(residuals, shares, cosines, modes)
    residuals *= credence
    # A flag or an outlier takes what its cell has in the other slots.
    usual = residuals.sum(axis=0) / (credence.sum(axis=0) + 1)
    residuals += (1 - credence) * usual

    measured = jones.product(rough, jones.exp(mean))
    matrices, wiener_gain, variance_rad2 = smooth(measured, noise, alignment, axes, modes)
    residuals += jones.by_part(jones.log_ratio(matrices, measured), has_amplitude, known)
    return StationGains(
        matrices=matrices,
        gauge=np.where(known.any(axis=3, keepdims=True), gauge, np.nan),
        gauge_coherence=coherence,
        residuals=residuals,
        known=known,
        has_amplitude=has_amplitude,
        has_bandpass=alignment.bandpass.any(axis=(0, 1, 2, 4)),
        weights=weights,
        wiener_gain=wiener_gain,
        variance_rad2=variance_rad2,
    )


def _noise_of_mean(
    residuals: Complexes, shares: Floats, cosines: Floats, modes: Modes
) -> Complexes:
    """Return the noise power in each mode of S, as the scatter between the facets implies it.

    The real part is that of the amplitudes, and the imaginary part that of the phases.
    """
    # A facet has drawn the mean towards itself, and a faint one pulls less than its phase is off.
    scatter = residuals.copy()
    slope = np.sum(shares[1] * cosines, axis=(0, 1, 2, 4)) / (
        shares[1].sum(axis=(0, 1, 2, 4)) + 1e-30
    )
    slope = np.maximum(slope / cosines.shape[2], 0.1)[:, None]
    jones.diagonal(scatter).imag = np.sin(jones.diagonal(scatter).imag) / slope
    scatter = modes.analyse(jones.by_part(scatter, *shares / np.sqrt(np.maximum(1 - shares, 0.1))))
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
    # What a value has all the time is no outlier, though it does lower its weight.
    some = np.where(known, power, np.nan)[evenly(len(power), 8)][:, evenly(power.shape[1], 3)]
    persistent = np.minimum(robust.median(some, axis=(0, 1, 2))[0, 0, 0], _MOST_PERSISTENT_POWER)
    excess = np.minimum(
        power * (1 / np.fmax(limit, _OUTLIER_POWER * persistent)).astype(np.float32), 1e3
    )
    credence = known / (1 + np.square(np.square(excess)))
    variance = np.minimum(usual + np.fmin(cells, limit), 2 * _WORST_POWER) / 2
    return (1 / np.expm1(variance)).astype(np.float32), credence
