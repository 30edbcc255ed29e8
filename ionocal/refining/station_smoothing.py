"""A station's own gains without their noise, and carried across its gaps.

    S[time, freq] = bandpass[freq] exp(change[time, freq])

Most of the change follows the law of TEC, and that part is unwrapped before it is smoothed. Arrays
are (time, freq, pol, station, 1), and a gain of zero is a gap.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product

import numpy as np

from ionocal.measurements import robust
from ionocal.measurements.tec_search import search_tec
from ionocal.physics import jones
from ionocal.physics.phasors import phase_of, phasor
from ionocal.physics.units import TURN_RAD
from ionocal.refining.modes import Modes, real_share
from ionocal.solutions import Complexes, Floats, Indices, Mask
from ionocal.timeline import nearest

_ROUNDS = 2


@dataclass(frozen=True)
class Course:
    """The times and channels of some gains, and the TEC that was divided out of each station."""

    times_mjd_s: Floats
    frequencies_hz: Floats
    rad_per_mtecu: Floats  # by channel; zero for amplitudes alone
    common_mtecu: Floats  # (time, station): the mean over the facets

    def turn(self, tec_mtecu: Floats) -> Floats:
        """Return the phases of (time, station, direction) TEC, on all five axes."""
        rates = self.rad_per_mtecu.astype(np.float32)[:, None, None, None]
        return tec_mtecu.astype(np.float32, copy=False)[:, None, None] * rates


@dataclass(frozen=True)
class Alignment:
    """gains = bandpass exp(i rate TEC) gauge, as nearly as that can be."""

    bandpass: Complexes
    tec_mtecu: Floats  # (time, station, 1)
    gauge: Complexes


def align_slots(gains: Complexes, preferred: Indices, course: Course) -> Alignment:
    """Find the gauge in which the stations' gains are steady in time and smooth in frequency."""
    known = jones.size(gains) > 0
    bandpass = np.take_along_axis(gains, np.argmax(known, axis=0, keepdims=True), axis=0)
    overlap = jones.product(jones.inverse(bandpass), gains)
    gauge = jones.unitary_part(_first_known(overlap, known, preferred))
    tec_mtecu = np.zeros((len(gains), gains.shape[3], 1))
    for _ in range(_ROUNDS):
        if np.ptp(course.rad_per_mtecu):
            change = jones.diagonal(jones.product(overlap, jones.adjoint(gauge))).sum(axis=2)
            tec_mtecu = search_tec(
                np.moveaxis(phase_of(change), 1, -1),
                np.moveaxis(known[:, :, 0], 1, -1),
                course.rad_per_mtecu,
                width_mtecu=TURN_RAD / np.abs(course.rad_per_mtecu).mean(),
            )
        unturn = phasor(-course.turn(tec_mtecu))
        gauge = jones.unitary_part(
            (jones.unitary_part(overlap) * unturn).sum(axis=3, keepdims=True)
        )
        steady = jones.product(gains, jones.adjoint(gauge)) * unturn
        counts = np.maximum(known.sum(axis=0, keepdims=True), 1).astype(np.float32)
        bandpass = steady.sum(axis=0, keepdims=True) / counts
        overlap = jones.product(jones.inverse(bandpass), gains)
    reference = _first_known(bandpass, known.any(axis=0, keepdims=True), preferred)
    reference = jones.unitary_part(reference)
    bandpass = jones.product(bandpass, jones.adjoint(reference))
    return Alignment(bandpass, tec_mtecu, jones.product(reference, gauge))


def smooth(
    gains: Complexes, noise: Complexes, alignment: Alignment, course: Course, modes: Modes
) -> tuple[Complexes, Floats]:
    """Return aligned gains in every slot and channel, and the share of their noise that is kept.

    `noise` has the noise power of each mode: that of the real part, and that of the imaginary one.
    """
    known = jones.size(gains) > 0
    expected = alignment.bandpass * phasor(course.turn(alignment.tec_mtecu))
    change = jones.log_ratio(expected, gains) * known
    counts = np.maximum(known.sum(axis=0, keepdims=True), 1).astype(np.float32)
    lasting = change.sum(axis=0, keepdims=True) / counts
    bandpass = jones.product(alignment.bandpass, jones.exp(lasting))
    bandpass = _across_channels(bandpass, known.any(axis=(0, 2, 4)), course.frequencies_hz)

    solved = known.any(axis=(1, 2, 4))
    tec_mtecu = _tec_across_gaps(alignment.tec_mtecu[..., 0], solved, course)[..., None]
    mean_mtecu = tec_mtecu.mean(axis=0, keepdims=True)
    change = across_slots((change - lasting) * known, solved, course.times_mjd_s)
    change += 1j * course.turn(tec_mtecu - mean_mtecu) * jones.identity(gains.shape[2])
    change, following = _shrunk(change, noise, modes)

    # The reference station's noise is in every bandpass, beside the station's own.
    bandpass = bandpass * phasor(course.turn(mean_mtecu))
    middle = bandpass[:, [bandpass.shape[1] // 2]]
    shape = jones.log_ratio(middle, bandpass)
    level = shape.mean(axis=1, keepdims=True)
    steady = Modes(np.ones((1, 1), np.float32), modes.in_frequency)
    shape, _ = _shrunk(shape - level, 2 * noise.mean(axis=0, keepdims=True) / len(gains), steady)
    bandpass = jones.product(middle, jones.exp(level + shape))
    return jones.product(bandpass, jones.exp(change)), following


def across_slots(values: np.ndarray, solved: Mask, times_mjd_s: Floats) -> np.ndarray:
    """Return (time, ..., station, direction) values, with straight lines across each gap.

    `solved` is (time, station). A station without any slot is left as it is.
    """
    values = values.copy()
    for station in np.flatnonzero(solved.any(axis=0) & ~solved.all(axis=0)):
        have = np.flatnonzero(solved[:, station])
        lack = np.flatnonzero(~solved[:, station])
        place = np.interp(times_mjd_s[lack], times_mjd_s[have], np.arange(len(have)))
        own = values[..., station, :]
        before = own[have[place.astype(int)]]
        after = own[have[np.ceil(place).astype(int)]]
        own[lack] = before + (after - before) * (place % 1).reshape(-1, *[1] * (own.ndim - 1))
    return values


def _first_known(values: Complexes, known: Mask, preferred: Indices) -> Complexes:
    first = preferred[np.argmax(known[:, :, :, preferred], axis=3, keepdims=True)]
    return np.take_along_axis(values, first, axis=3)


def _tec_across_gaps(tec_mtecu: Floats, solved: Mask, course: Course) -> Floats:
    """Fill gaps in a station's whole TEC, since the model cannot know its own part in a gap."""
    whole = np.where(solved, tec_mtecu + course.common_mtecu, np.nan)
    # What all stations do together, as when the reference is missing, is no motion of theirs.
    shared = np.nan_to_num(robust.median(whole - robust.median(whole, axis=0), axis=1))
    whole = across_slots((whole - shared)[..., None], solved, course.times_mjd_s)[..., 0] + shared
    return np.nan_to_num(whole - course.common_mtecu)


def _across_channels(bandpass: Complexes, known: Mask, frequencies_hz: Floats) -> Complexes:
    """Fill each gap from the nearest channel, along the delay. `known` is (freq, station).

    A station without any channel gets the others' usual amplitude, and no phase.
    """
    bandpass = bandpass.copy()
    steps_hz = np.diff(frequencies_hz)
    for station in np.flatnonzero(known.any(axis=0) & ~known.all(axis=0)):
        own = bandpass[0, :, :, station, 0]
        have = np.flatnonzero(known[:, station])
        pairs = known[1:, station] & known[:-1, station] & (steps_hz < 1.5 * steps_hz.min())
        rad_per_hz = np.angle(np.vdot(own[:-1][pairs], own[1:][pairs])) / max(steps_hz.min(), 1)
        donors = have[nearest(frequencies_hz[have], frequencies_hz)]
        turn_rad = rad_per_hz * (frequencies_hz - frequencies_hz[donors])
        own[...] = own[donors] * phasor(turn_rad)[:, None]
    absent = ~known.any(axis=0)
    usual = np.nan_to_num(robust.median(jones.size(bandpass[:, :, :, ~absent]), axis=3), nan=1)
    bandpass[:, :, :, absent] = usual * jones.identity(bandpass.shape[2])
    return bandpass


def _shrunk(values: Complexes, noise: Complexes, modes: Modes) -> tuple[Complexes, Floats]:
    """Return values with each station's bands scaled by their real share, and the mean of that."""
    coefficients = modes.analyse(values)
    kept = np.zeros(values.shape[3])
    for band in product(modes.time_bands, modes.frequency_bands):
        for part in (np.real, np.imag):
            own = part(coefficients)[band]
            power, noise_power = (each.mean(axis=(0, 1, 2)) for each in (own**2, part(noise)[band]))
            samples = own.shape[0] * own.shape[1]
            share = real_share(power, noise_power, samples)
            own *= share
        kept += share[:, 0] * samples  # of the phases
    return modes.synthesise(coefficients), kept / (values.shape[0] * values.shape[1])
