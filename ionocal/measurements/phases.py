"""From wrapped phases to TEC by facet, and to the instrument's phase that all facets share.

    phase[station, facet, channel] = common[station, channel] + gauge[facet, channel]
                                     + rate[channel] TEC[station, facet]

The split and the TEC are found by turns. Each value counts by its own information, so a facet of
junk moves neither the common phase nor the prior that settles the wraps of the others.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ionocal.measurements import robust
from ionocal.measurements.evidence import likeliest_tec, prior_from_other_facets, slot_shares
from ionocal.measurements.instrument_split import split_common
from ionocal.measurements.split import Split, reference_gains
from ionocal.measurements.unsolved import ZERO_RAD
from ionocal.physics.phasors import phase_of, phasor
from ionocal.physics.sky import separations_rad
from ionocal.physics.units import RAD_HZ_PER_MTECU, TURN_RAD, wrap
from ionocal.solutions import Complexes, Floats, Indices, Mask
from ionocal.timeline import evenly

# The rms phase, across the band, that tells one wrap of TEC from the next.
LEAST_WRAP_CONTRAST_RAD = 0.08
_ROUNDS = 4
# The rounds end once one has moved less than this share of the values so far.
_SETTLED_SHARE, _SETTLED_RAD = 1e-3, 0.02
# Solvers smooth a spectrum over a few MHz, which leaves at least so many independent channels.
_LEAST_INDEPENDENT = 8
# No value counts as better than this, so that one facet never is the common phase all alone.
_BEST_SCATTER_RAD = 0.01
# A station whose facets keep less than this of their coherence in their mean starts from one.
_ALIKE_COHERENCE = 0.6
# With a larger error than this, a slot's phase is no longer told by its own spectrum alone.
_LINEAR_RAD = 0.4


def wrap_contrast_rad(frequencies_hz: Floats) -> float:
    """Return the rms phase across the band by which neighbouring wraps of TEC differ."""
    return float(TURN_RAD * np.std(1 / frequencies_hz) / np.mean(1 / frequencies_hz))


@dataclass(frozen=True)
class _Fit:
    """TEC and how well it fits. Arrays are (station, facet, slot)."""

    tec_mtecu: Floats  # of the slots around each one
    coherence: Floats  # the mean cosine of the phases that it leaves
    slots: Floats  # how many of them count, in effect
    independent: Floats  # by facet: how many of a slot's values have independent noise

    @property
    def error_rad(self) -> Floats:
        """The error in the phase of one slot's TEC, by facet."""
        squared = np.nan_to_num(robust.median(self.coherence, axis=(0, 2)).ravel() ** 2, nan=1)
        return np.sqrt((1 - squared) / (2 * self.independent * squared))

    @property
    def weights(self) -> Floats:
        """The von Mises concentration of each value's phases."""
        return _concentration(np.nan_to_num(self.coherence))

    @property
    def echo(self) -> Floats:
        """The coherence that a value gets from its own noise in the common phase and the gauge.

        Left in, it would confirm whatever wrap the value had.
        """
        coherence = np.nan_to_num(self.coherence)
        noise = self.weights * (1 - coherence**2)
        pulls = ((self.weights * coherence).sum(axis, keepdims=True) for axis in (0, 1))
        return np.mean([noise / (pull + noise + 1e-30) for pull in pulls], axis=0)


def derive(
    phases_rad: Floats,
    frequencies_hz: Floats,
    phase_model: str,
    distance_km: Floats,
    calibrators_rad: Floats,
) -> dict[str, Any]:
    """Return fields of `Solutions` for consecutive (slot, freq, pol, station, facet) phases.

    They may have any reference. `distance_km` is each station's from the centre of the array.
    """
    phases_rad = phases_rad.astype(np.float32, copy=False)
    sizes_rad = np.abs(phases_rad)
    by_cell_rad = np.fmax.reduce(sizes_rad, axis=(1, 2))
    zero_stations, zero_facets = (np.fmax.reduce(by_cell_rad, axis) < ZERO_RAD for axis in (2, 1))
    known = np.isfinite(phases_rad) & (np.fmax.reduce(sizes_rad, 3, keepdims=True) >= ZERO_RAD)
    units = np.where(known, phasor(phases_rad), 0)
    rates = (RAD_HZ_PER_MTECU / frequencies_hz).astype(np.float32)

    # A station at zero may be dead, so it is the last choice for the reference.
    preferred = np.lexsort((distance_km, zero_stations.any(axis=0)))
    separation_rad = separations_rad(calibrators_rad, calibrators_rad)
    counts = known.sum(axis=(1, 2))
    split, fit, residuals = _separate(units, counts, rates, preferred, separation_rad)
    found = _by_slot(fit, residuals, known, rates)
    information = np.nansum((found["misfit_rad"] + ZERO_RAD) ** -2.0, axis=2)
    terms = [
        _common_terms(station, in_slot, frequencies_hz, phase_model, preferred)
        for station, in_slot in zip(split.station, information, strict=True)
    ]
    common = {name: np.array([each[name] for each in terms]) for name in terms[0]}
    found["tec_mtecu"] += common.pop("tec_mtecu")[..., None]
    return _as_in_file(found | common, zero_stations, zero_facets)


def _separate(
    units: Complexes, counts: Floats, rates: Floats, preferred: Indices, separation_rad: Floats
) -> tuple[Split, _Fit, Complexes]:
    """Return the split, the TEC, and the residuals of both. `counts` are of each one's values."""
    _, channels, polarisations, _, facets = units.shape
    counts = np.where(counts > 0, counts, np.nan).transpose(1, 2, 0)
    split, coherence = _first_split(units, counts, preferred)
    fit = _Fit(np.zeros(counts.shape), coherence, np.ones(1), np.full(facets, float(channels)))
    wrap_mtecu = float(TURN_RAD / np.abs(rates).mean())
    prior: Any = 0.0, wrap_mtecu
    echo = np.zeros(counts.shape, np.float32)
    for round_ in range(_ROUNDS):
        spectra = np.ascontiguousarray(split.residuals(units).sum(axis=2).transpose(2, 3, 0, 1))
        if round_ and np.any(fit.error_rad > _LINEAR_RAD / 4):
            echo = (fit.echo * np.nan_to_num(counts) / channels).astype(np.float32)
            spectra -= echo[..., None] * (spectra != 0) * phasor(fit.tec_mtecu[..., None] * rates)
        shares = slot_shares(spectra, fit.error_rad)
        tec_mtecu = likeliest_tec(spectra, shares, rates, fit.independent / channels, prior)
        moved = np.abs(tec_mtecu - fit.tec_mtecu) > _SETTLED_RAD / TURN_RAD * wrap_mtecu
        undone_mtecu = -tec_mtecu.astype(np.float32)
        left = units * phasor(
            undone_mtecu.transpose(2, 0, 1).copy()[:, None, None] * rates[:, None, None, None]
        )
        fit = replace(fit, tec_mtecu=tec_mtecu, slots=1 / np.sum(shares**2, axis=3))
        if round_:  # in the first, one facet may be the common phase, and fit it perfectly
            independent = np.maximum(_independent(split, left) * channels * polarisations, 2)
            cosines = np.sum(spectra * phasor(undone_mtecu[..., None] * rates), axis=3).real
            fit = replace(fit, independent=independent)
            fit = replace(fit, coherence=_coherence(fit, cosines, counts, shares))
        split = Split.of(left, fit.weights.transpose(2, 0, 1)[:, None, None], split.gauge)
        if (
            round_
            and moved[np.isfinite(counts)].sum() <= _SETTLED_SHARE * np.isfinite(counts).sum()
        ):
            break
        concentration = fit.weights * np.sqrt(fit.slots * fit.independent[:, None] / channels)
        prior = prior_from_other_facets(tec_mtecu, concentration, separation_rad, wrap_mtecu)
    return split, fit, split.residuals(left)


def _first_split(units: Complexes, counts: Floats, preferred: Indices) -> tuple[Split, Floats]:
    """Return a split that knows no TEC, and each value's coherence as its facet has it.

    Stations with little TEC agree, and so give the gauge.
    """
    weights = np.ones(counts.shape[:2])
    split = Split(units, reference_gains(units, preferred))
    for rounds in (3, 2):
        split = Split.of(units, weights, split.gauge, rounds)
        sums = split.residuals(units).real.sum(axis=(0, 1, 2))
        coherence = sums / np.maximum(np.nansum(counts, axis=2), 1)
        weights = _concentration(coherence)
    by_facet = np.quantile(coherence, 0.75, axis=0).clip(0.05, 1)
    alike = coherence @ by_facet > _ALIKE_COHERENCE * (by_facet @ by_facet)
    # Of facets that are wraps apart, the mean is no gain at all.
    best = (
        np.arange(len(by_facet)) == np.argmax(coherence * 1e-6 + by_facet * (sums != 0), 1)[:, None]
    )
    weights = _concentration(by_facet) * np.where(alike[:, None] | best, 1, 1e-3)
    station = Split.of(units, weights, split.gauge).station
    return Split(station, split.gauge), by_facet[:, None] + 0 * counts


def _coherence(fit: _Fit, cosines: Floats, counts: Floats, shares: Floats) -> Floats:
    """Return each value's coherence from sums of cosines, less what the fit has added to it."""
    sums, totals = (np.einsum("sktu,sku->skt", shares, np.nan_to_num(x)) for x in (cosines, counts))
    observed = np.maximum(sums, 0) / np.where(np.isnan(counts), np.nan, totals + 1e-30)
    samples = fit.slots * fit.independent[:, None]
    squared = np.clip((samples * observed**2 - 0.5) / (samples - 0.5), 1e-3, 1)
    # A value has drawn the common phase towards itself by its share of the weight.
    others_share = 1 - fit.weights / (fit.weights.sum(axis=1, keepdims=True) + 1e-30)
    variance = -np.log(squared) / np.maximum(others_share, 0.1) ** (2 * squared)
    # A few channels can agree by luck, so a value is trusted little more than its facet is.
    return np.exp(-np.maximum(variance, robust.median(variance, axis=(0, 2)) / 2) / 2)


def _concentration(coherence: Floats) -> Floats:
    coherence = np.clip(coherence, 0, np.exp(-(_BEST_SCATTER_RAD**2) / 2))
    return coherence / (1 - coherence**2)


def _independent(split: Split, units: Complexes) -> Floats:
    """Return, by facet, the share of independent channels. Solvers smooth them, and copy XX."""
    some = evenly(len(units), 4)
    noise = Split(split.station[some], split.gauge[some]).residuals(units[some]).imag
    power = np.einsum("tfpsk,tfpsk->k", noise, noise) + 1e-30
    by_channel = np.clip(np.einsum("tfpsk,tfpsk->k", noise[:, 1:], noise[:, :-1]) / power, 0, 1)
    summed = noise.sum(axis=2)
    copies = np.clip(np.einsum("tfsk,tfsk->k", summed, summed) / power, 1, noise.shape[2])
    fewest = min(1, _LEAST_INDEPENDENT / noise.shape[1])
    return np.maximum((1 - by_channel) / (1 + by_channel), fewest) / copies


def _by_slot(fit: _Fit, residuals: Complexes, known: Mask, rates: Floats) -> dict[str, Any]:
    """Return each slot's own TEC, with its sigma and the scatter about it.

    For a faint facet that is one linear step from the TEC of the slots around it. Its error is
    then Gaussian however large it is, and falls in any later mean.
    """

    def over_band(values: Floats, factors: Floats) -> Floats:
        return np.einsum("tfsk,f->tsk", values, factors).astype(float)

    counts = known.sum(axis=2, dtype=np.float32)
    count, first, second = (over_band(counts, rates**power) for power in range(3))
    count[count == 0] = second[second == 0] = np.nan
    summed = residuals.sum(axis=2)
    typical_rate = np.abs(rates).mean()
    mean = over_band(summed.real, rates**2) + 1j * typical_rate * over_band(summed.imag, rates)
    coherence = robust.median(fit.coherence, axis=(0, 2)).ravel()
    linearity = (fit.error_rad / _LINEAR_RAD) ** 2
    step_rad = (1 + linearity) * np.angle(mean * (1 / second) + linearity * coherence)
    left_rad = phase_of(residuals)
    squares = np.einsum("tfpsk,tfpsk->tsk", left_rad, left_rad) / np.maximum(count - 1, 1)
    sines = np.einsum("tfpsk,tfpsk->tsk", residuals.imag, residuals.imag) / count
    value_coherence = fit.coherence.transpose(2, 0, 1)
    slope = (value_coherence + linearity * coherence) / (1 + linearity)
    return {
        "tec_mtecu": fit.tec_mtecu.transpose(2, 0, 1) + step_rad / typical_rate,
        "sigma_mtecu": (np.sqrt(sines / second) / slope).astype(np.float32),
        "misfit_rad": np.sqrt(squares).astype(np.float32),
        "bend_rad": over_band(left_rad.mean(axis=2), np.sign(rates - rates.mean()) / len(rates)),
        "phase_error_rad": fit.error_rad + 0 * count,
        "wrap_mtecu": (TURN_RAD * np.abs(first / second)).astype(np.float32),
    }


def _common_terms(
    station: Complexes,
    information: Floats,
    frequencies_hz: Floats,
    phase_model: str,
    preferred: Indices,
) -> dict[str, Floats]:
    """Return the TEC and the instrument in one slot's (freq, pol, station, 1) station gains."""
    counts = np.count_nonzero(station, axis=(0, 1, 3))
    sound = (counts == counts.max()) & (information >= np.median(information) / 4)
    preferred = preferred[np.argsort(~sound[preferred], kind="stable")]
    relative = (station * reference_gains(station[None], preferred)[0].conj())[..., 0].T
    common_rad = np.where(relative != 0, np.angle(relative), np.nan).reshape(len(counts), -1)
    noise_rad2 = 1 / (information + 1e-9) + 1 / (information[preferred[0]] + 1e-9)
    channels_hz = np.tile(frequencies_hz, station.shape[1])
    tec_mtecu, terms = split_common(common_rad, channels_hz, noise_rad2, phase_model)
    spectrum_rad = terms["spectrum_rad"].reshape(relative.shape).T.astype(np.float32)
    return terms | {"tec_mtecu": tec_mtecu, "spectrum_rad": spectrum_rad}


def _as_in_file(found: dict[str, Any], zero_stations: Mask, zero_facets: Mask) -> dict[str, Any]:
    """Make TEC zero where the file is, so that the screening of TEC judges phases the same way."""
    tec_mtecu = found["tec_mtecu"]
    has_zero = zero_stations.any(axis=1, keepdims=True)
    first = np.argmax(np.where(has_zero, zero_stations, np.isfinite(tec_mtecu).sum(axis=2)), axis=1)
    at_first = np.arange(len(first)), first
    # A station that is zero only through a choice made here would be taken for a dead one.
    level_mtecu = np.where(has_zero, tec_mtecu[at_first], robust.mean(tec_mtecu, axis=1)[:, 0])
    tec_mtecu -= np.nan_to_num(level_mtecu)[:, None]
    tec_mtecu[zero_stations[..., None] & np.isfinite(tec_mtecu)] = 0
    np.copyto(tec_mtecu, 0, where=zero_facets[:, None])
    if "phase_rad" in found:
        found["phase_rad"] = wrap(found["phase_rad"] - found["phase_rad"][at_first][:, None])
    if "clock_s" in found:
        found["clock_s"] -= found["clock_s"][at_first][:, None]
    return found
