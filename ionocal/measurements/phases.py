"""From wrapped phases to TEC by facet, and to the instrument's phase that all facets share.

One slot's phases are taken to be

    phase[station, facet, channel] = common[station, channel] + gauge[facet, channel]
                                     + rate[channel] TEC[station, facet].

The three terms are found in turn. Each value counts by its own information, so a facet of junk
moves neither the common phase nor the prior that settles the wraps of the others.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ionocal.measurements import robust
from ionocal.measurements.instrument_split import split_common
from ionocal.measurements.tec_search import search_tec
from ionocal.physics.phasors import phase_of, phasor
from ionocal.physics.scene import CORE_KM
from ionocal.physics.units import RAD_HZ_PER_MTECU, TURN_RAD, wrap
from ionocal.solutions import Complexes, Floats, Indices, Mask

# The rms phase, across the band, that tells one wrap of TEC from the next.
LEAST_WRAP_CONTRAST_RAD = 0.08
ZERO_RAD = 1e-7  # a phase that the solver never moved
_ROUNDS = 3
# Solvers smooth a spectrum over a few MHz, which leaves at least so many independent channels.
_LEAST_INDEPENDENT = 8
_REFERENCE_CANDIDATES = 4
# No value counts as better than this, so that one facet never is the common phase all alone.
_BEST_SCATTER_RAD = 0.01
# The prior of a value's TEC is at least this share of a wrap wide.
_NARROWEST_PRIOR_WRAPS = 0.2


@dataclass(frozen=True)
class _Slot:
    """Arrays are (station, facet, channel). Polarisations follow each other as more channels."""

    phases_rad: Floats  # 0 where flagged
    known: Floats  # 1 or 0
    rad_per_mtecu: Floats
    polarisations: int


def wrap_contrast_rad(frequencies_hz: Floats) -> float:
    """Return the rms phase across the band by which neighbouring wraps of TEC differ."""
    return float(TURN_RAD * np.std(1 / frequencies_hz) / np.mean(1 / frequencies_hz))


def derive(
    phases_rad: Floats, frequencies_hz: Floats, phase_model: str, distance_km: Floats
) -> dict[str, Any]:
    """Return fields of `Solutions` for (slot, freq, pol, station, facet) phases of any reference.

    `distance_km` is each station's from the centre of the array.
    """
    slots = [_derive_slot(each, frequencies_hz, phase_model, distance_km) for each in phases_rad]
    return {name: np.array([slot[name] for slot in slots]) for name in slots[0]}


def _derive_slot(
    raw_rad: Floats, frequencies_hz: Floats, phase_model: str, distance_km: Floats
) -> dict[str, Any]:
    _, polarisations, stations, facets = raw_rad.shape
    phases_rad = raw_rad.transpose(2, 3, 1, 0).astype(np.float32, order="C")
    phases_rad = phases_rad.reshape(stations, facets, -1)
    sizes_rad = np.abs(phases_rad)
    zero_stations = np.fmax.reduce(sizes_rad, axis=(1, 2)) < ZERO_RAD
    zero_facets = np.fmax.reduce(sizes_rad, axis=(0, 2)) < ZERO_RAD
    phases_rad[:, np.fmax.reduce(sizes_rad, axis=0) < ZERO_RAD] = np.nan  # never solved for

    # A station at zero may be dead, so it is the last choice for the reference.
    phases_rad -= _reference(phases_rad, np.lexsort((distance_km, zero_stations)))
    known = np.isfinite(phases_rad)
    channels_hz = np.tile(frequencies_hz, polarisations)
    rates = (RAD_HZ_PER_MTECU / channels_hz).astype(np.float32)
    slot = _Slot(np.where(known, phases_rad, 0), known.astype(np.float32), rates, polarisations)

    tec_mtecu, common_rad, residual_rad = _separate(slot, distance_km < CORE_KM)
    found = _polished(slot, tec_mtecu, residual_rad)
    information = np.nansum((found["misfit_rad"] + ZERO_RAD) ** -2.0, axis=1)
    own_mtecu, instrument = split_common(
        np.where(known.any(axis=1), common_rad, np.nan),
        channels_hz,
        1 / (information + 1e-9),
        phase_model,
    )
    found["tec_mtecu"] += own_mtecu[:, None]
    spectrum_rad = instrument["spectrum_rad"].reshape(stations, polarisations, -1).T
    found |= instrument | {"spectrum_rad": spectrum_rad.astype(np.float32)}
    return _as_in_file(found, zero_stations, zero_facets)


def _separate(slot: _Slot, core: Mask) -> tuple[Floats, Floats, Floats]:
    """Return TEC (station, facet), the common phase (station, channel), and the residuals."""
    phasors = phasor(slot.phases_rad) * slot.known
    weights = _facet_quality(phasors, slot.polarisations) * slot.known.mean(axis=2)
    common = phasors[np.arange(len(phasors)), np.argmax(weights, axis=1)]
    # The core sees one ionosphere, so its mean is a far quieter gauge than the reference alone.
    gauge = np.einsum("sfc,sc->fc", phasors[core], common[core].conj())
    gauge_rad = phase_of(gauge)
    common_rad = phase_of(common)
    searched = slot.known * (common != 0)[:, None]

    wrap_mtecu = TURN_RAD / np.abs(slot.rad_per_mtecu).mean()
    prior: dict[str, Any] = {"width_mtecu": wrap_mtecu, "independent_share": 1 / slot.polarisations}
    for round_ in range(_ROUNDS):
        rest_rad = slot.phases_rad - common_rad[:, None] - gauge_rad
        tec_mtecu = search_tec(rest_rad, searched, slot.rad_per_mtecu, **prior)
        residual_rad = rest_rad - tec_mtecu.astype(np.float32)[..., None] * slot.rad_per_mtecu
        if round_ == _ROUNDS - 1:
            break
        residuals = phasor(residual_rad) * slot.known
        if round_:  # in the first, one facet is the common phase, and fits it perfectly
            weights = _concentrations(residuals, slot.known, weights)
        weighted = residuals * weights.astype(np.float32)[..., None]
        step_rad = phase_of(weighted.sum(axis=1))
        common_rad = common_rad + step_rad
        gauge_rad = gauge_rad + phase_of(np.einsum("sfc,sc->fc", weighted, phasor(-step_rad)))
        prior = _prior(tec_mtecu, weights, wrap_mtecu)
        prior["independent_share"] = _independent_share(residuals.imag, slot.polarisations)
        searched = slot.known
    return tec_mtecu, common_rad, wrap(residual_rad) * slot.known


def _facet_quality(phasors: Complexes, polarisations: int) -> Floats:
    """Return a first weight for each facet, before TEC and the common phase are known.

    The phase step over a quarter of the band is nearly the same in all facets of a station, but
    for their noise.
    """
    spectra = phasors.reshape(*phasors.shape[:2], polarisations, -1)
    lag = max(1, spectra.shape[3] // 4)
    steps = (spectra[..., lag:] * spectra[..., :-lag].conj()).swapaxes(0, 1)
    steps = steps.reshape(len(steps), -1)
    agreement = (steps @ steps.sum(axis=0).conj()).real - np.count_nonzero(steps, axis=1)
    return np.maximum(agreement / (np.abs(agreement).max() + 1e-9), 0) + 1e-3


def _concentrations(residuals: Complexes, known: Floats, weights: Floats) -> Floats:
    """Return the von Mises concentration of each value's phases, as the other facets see them."""
    counts = known.sum(axis=2)
    coherence = np.clip(residuals.real.sum(axis=2) / np.maximum(counts, 1), 1e-3, 1)
    # A value has drawn the common phase towards itself by its share of the weight.
    others_share = 1 - weights / (weights.sum(axis=1, keepdims=True) + 1e-30)
    variance = -2 * np.log(coherence) / np.maximum(others_share, 0.1) ** 2
    # A few channels can agree by luck, so a value is trusted little more than its facet is.
    usual = np.nan_to_num(robust.median(np.where(counts > 1, variance, np.nan), axis=0))
    variance = np.maximum(variance, usual / 2) + _BEST_SCATTER_RAD**2
    squared = np.exp(-variance)
    return np.where(counts > 0, squared / -np.expm1(-variance) + 1e-6, 0)


def _prior(tec_mtecu: Floats, weights: Floats, wrap_mtecu: float) -> dict[str, Any]:
    """Return the centre and the width of each station's TEC, as its good facets have it."""
    shares = np.minimum(weights, 1)  # beyond this, the noise is nothing beside a wrap
    shares = shares / (shares.sum(axis=1, keepdims=True) + 1e-30)
    centre = np.sum(shares * tec_mtecu, axis=1, keepdims=True)
    spread = np.sum(shares * np.abs(tec_mtecu - centre), axis=1, keepdims=True)
    return {
        "centre_mtecu": centre,
        "width_mtecu": np.maximum(spread, _NARROWEST_PRIOR_WRAPS * wrap_mtecu),
    }


def _independent_share(residuals: Floats, polarisations: int) -> Floats:
    """Return, by facet, the share of independent channels. Solvers smooth them, and copy XX."""
    spectra = residuals.reshape(*residuals.shape[:2], polarisations, -1)
    power = np.einsum("sfpc,sfpc->f", spectra, spectra) + 1e-30
    by_channel = np.einsum("sfpc,sfpc->f", spectra[..., 1:], spectra[..., :-1]) / power
    by_channel = np.clip(by_channel, 0, 1)
    summed = spectra.sum(axis=2)
    copies = np.clip(np.einsum("sfc,sfc->f", summed, summed) / power, 1, polarisations)
    fewest = min(1, _LEAST_INDEPENDENT / spectra.shape[3])
    return np.maximum((1 - by_channel) / (1 + by_channel), fewest) / copies


def _polished(slot: _Slot, tec_mtecu: Floats, residual_rad: Floats) -> dict[str, Any]:
    """Return TEC after a step of least squares, with its sigma and the scatter about it.

    That step makes TEC linear in the phases, so values that were equal in the file stay equal.
    """
    rates = slot.rad_per_mtecu
    count, first, second = ((slot.known @ rates**power).astype(float) for power in range(3))
    second[count == 0] = np.nan
    slope = residual_rad @ rates
    squares = np.einsum("sfc,sfc->sf", residual_rad, residual_rad) - slope**2 / second
    variance = np.maximum(squares, 0) / np.maximum(count - 1, 1)
    return {
        "tec_mtecu": tec_mtecu + slope / second,
        "sigma_mtecu": np.sqrt(variance / second).astype(np.float32),
        "misfit_rad": np.sqrt(variance).astype(np.float32),
        "bend_rad": residual_rad @ np.sign(rates - rates.mean()) / np.float32(len(rates)),
        "doubt_rad": _doubt_rad(slot, residual_rad, count),
        "wrap_mtecu": (TURN_RAD * np.abs(first / second)).astype(np.float32),
    }


def _doubt_rad(slot: _Slot, residual_rad: Floats, counts: Floats) -> Floats:
    """Return the error of each value's mean phase, which has no limit as its coherence fades."""
    residuals = phasor(residual_rad) * slot.known
    independent = np.maximum(counts * _independent_share(residuals.imag, slot.polarisations), 2)
    observed = np.abs(residuals.sum(axis=2)) ** 2 / np.where(counts > 0, counts, np.nan) ** 2
    # Pure noise adds up to 1 / n by itself.
    coherence2 = np.clip((independent * observed - 1) / (independent - 1), 1e-3, 1)
    return np.sqrt((1 - coherence2) / (2 * independent * coherence2)).astype(np.float32)


def _reference(phases_rad: Floats, preferred: Indices) -> Floats:
    """Return a sound, central station's (facet, channel) phases, its flags filled from others."""
    counts = np.isfinite(phases_rad).sum(axis=(1, 2))[preferred]
    order = preferred[np.argsort(counts < 0.8 * counts.max(), kind="stable")]
    candidates = phases_rad[order[:_REFERENCE_CANDIDATES]]
    # Between facets the instrument cancels, so sound neighbours agree.
    steps = np.diff(candidates, axis=1) if phases_rad.shape[1] > 1 else candidates
    agreement = np.nansum(np.cos(steps - steps[:, None]), axis=(1, 2, 3))
    reference = candidates[np.argmax(agreement >= 0.9 * agreement.max())]
    wanting = np.isnan(reference) & np.isfinite(phases_rad).any(axis=0)
    for station in order:
        if not wanting.any():
            break
        angles = reference - phases_rad[station]
        offset = np.arctan2(np.nansum(np.sin(angles), 0), np.nansum(np.cos(angles), 0))
        reference = np.where(wanting, phases_rad[station] + offset, reference)
        wanting &= np.isnan(reference)
    return reference


def _as_in_file(slot: dict[str, Any], zero_stations: Mask, zero_facets: Mask) -> dict[str, Any]:
    """Make TEC zero where the file is, so that the screening of TEC judges phases the same way."""
    tec_mtecu = slot["tec_mtecu"]
    counts = np.isfinite(tec_mtecu).sum(axis=1)
    first = np.argmax(zero_stations if zero_stations.any() else counts == counts.max())
    # A station that is zero only through a choice made here would be taken for a dead one.
    level_mtecu = tec_mtecu[first] if zero_stations.any() else robust.mean(tec_mtecu, axis=0)
    tec_mtecu -= np.nan_to_num(level_mtecu)
    tec_mtecu[zero_stations[:, None] & np.isfinite(tec_mtecu)] = 0
    tec_mtecu[:, zero_facets] = 0
    if "phase_rad" in slot:
        slot["phase_rad"] = wrap(slot["phase_rad"] - slot["phase_rad"][first])
    if "clock_s" in slot:
        slot["clock_s"] -= slot["clock_s"][first]
    return slot
