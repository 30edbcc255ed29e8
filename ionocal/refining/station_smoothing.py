"""A station's own gains without their noise, and carried across its gaps.

    S[time, freq] = bandpass[freq] exp(change[time, freq])

Most of the change follows the law of TEC, and that part is unwrapped before it is smoothed. Arrays
are (time, freq, pol, station, 1), and a gain of zero is a gap.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.ndimage import median_filter

from ionocal.measurements import robust
from ionocal.measurements.split import Split, reference_gains
from ionocal.measurements.tec_search import search_tec
from ionocal.physics import jones
from ionocal.physics.phasors import phase_of, phasor
from ionocal.physics.units import TURN_RAD
from ionocal.refining.modes import Modes, real_share
from ionocal.solutions import Complexes, Floats, Indices, Mask
from ionocal.timeline import across_flags, nearest

_ROUNDS = 2
_NEIGHBOURS = 7
_STEADY_WRAPS = 0.15
_MOST_NOISE_EXCESS = 2.0


@dataclass(frozen=True)
class SpanAxes:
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


def align_slots(
    gains: Complexes, lent: Sequence[Complexes], preferred: Indices, axes: SpanAxes
) -> Alignment:
    """Find the gauge in which the stations' gains are steady in time and smooth in frequency.

    The `lent` slots of other times count only towards the bandpass.
    """
    slots = len(gains)
    # This is the split again, with slots in the place of facets.
    gains = np.concatenate([gains, *lent]).swapaxes(0, 4)
    sizes = jones.size(gains)
    known = sizes > 0
    units = gains * (1 / (sizes + 1e-30))

    def in_fullest_slot(values: Complexes, over: tuple[int, ...]) -> Complexes:
        return np.take_along_axis(
            values, known.sum(over, keepdims=True).argmax(4, keepdims=True), 4
        )

    change = jones.product(jones.inverse(in_fullest_slot(units, over=(3,))), units)
    gauge = reference_gains(change, preferred)
    gauge = np.where(gauge.any(axis=2, keepdims=True), gauge, reference_gains(units, preferred))
    split = Split(in_fullest_slot(jones.product(units, jones.adjoint(gauge)), over=(1,)), gauge)
    tec_mtecu = np.zeros((1, *gains.shape[3:]))
    for _ in range(_ROUNDS):
        if np.ptp(axes.rad_per_mtecu):
            spectra = np.moveaxis(jones.diagonal(split.residuals(units)).sum(axis=2), 1, -1)
            tec_mtecu = search_tec(
                phase_of(spectra),
                spectra != 0,
                axes.rad_per_mtecu,
                width_mtecu=TURN_RAD / np.abs(axes.rad_per_mtecu).mean(),
            )
            tec_mtecu[..., :slots] = _without_slips(tec_mtecu[..., :slots], axes.rad_per_mtecu)
        split = Split.of(units * phasor(-axes.turn(tec_mtecu)), np.ones(1), split.gauge)
    size = np.nan_to_num(robust.median(np.where(known, sizes, np.nan), axis=4))
    reference = reference_gains(split.station, preferred)
    return Alignment(
        jones.product(split.station * size, jones.adjoint(reference)),
        tec_mtecu.swapaxes(0, 2)[:slots],
        jones.product(reference, split.gauge).swapaxes(0, 4)[:slots],
    )


def _without_slips(tec_mtecu: Floats, rad_per_mtecu: Floats) -> Floats:
    """Return (1, station, slot) TEC in the wrap of the slots around, where those are steady."""
    wrap_mtecu = TURN_RAD * abs(rad_per_mtecu.sum()) / np.sum(rad_per_mtecu**2)
    wraps = (tec_mtecu - median_filter(tec_mtecu, (1, 1, _NEIGHBOURS), mode="mirror")) / wrap_mtecu
    steady = np.quantile(np.abs(wraps), 0.75, axis=2, keepdims=True) < _STEADY_WRAPS
    return tec_mtecu - wrap_mtecu * steady * np.rint(wraps)


def smooth(
    gains: Complexes, noise: Complexes, alignment: Alignment, axes: SpanAxes, modes: Modes
) -> tuple[Complexes, Floats, Floats]:
    """Return each station's smoothed gains, with their gaps filled, and two figures of the filter.

    These are its mean gain by (amplitude or phase, station), and by station the variance in phase
    of the noise that passes it. `noise` has the noise power of each mode: that of the amplitudes as
    its real part, and that of the phases as its imaginary part.
    """
    known = jones.size(gains) > 0
    expected = alignment.bandpass * phasor(axes.turn(alignment.tec_mtecu))
    change = jones.log_ratio(expected, gains) * known
    counts = np.maximum(known.sum(axis=0, keepdims=True), 1).astype(np.float32)
    mean_change = change.sum(axis=0, keepdims=True) / counts
    bandpass = jones.product(alignment.bandpass, jones.exp(mean_change))
    bandpass = _across_channels(bandpass, bandpass.any(axis=(0, 2, 4)), axes.frequencies_hz)

    solved = known.any(axis=(1, 2, 4))
    tec_mtecu = _tec_across_gaps(alignment.tec_mtecu[..., 0], solved, axes)[..., None]
    mean_mtecu = tec_mtecu.mean(axis=0, keepdims=True)
    change = np.where(solved[:, None, None, :, None], (change - mean_change) * known, np.nan)
    change = np.nan_to_num(across_flags(change))
    change += 1j * axes.turn(tec_mtecu - mean_mtecu) * jones.identity(gains.shape[2])
    noise = noise * _noise_excess(change, noise, modes)
    change, wiener_gain = _shrunk(change, noise, modes)

    # The reference station's noise is in every bandpass, beside the station's own.
    bandpass = bandpass * phasor(axes.turn(mean_mtecu))
    middle = bandpass[:, [bandpass.shape[1] // 2]]
    shape = jones.log_ratio(middle, bandpass)
    level = shape.mean(axis=1, keepdims=True)
    steady = Modes(np.ones((1, 1), np.float32), modes.in_frequency)
    shape, bandpass_gain = _shrunk(
        shape - level, 2 * noise.mean(axis=0, keepdims=True) / len(gains), steady
    )
    kept = np.maximum(wiener_gain[1] - 1 / gains.shape[1], 0) + bandpass_gain[1] / len(gains)
    variance_rad2 = kept * jones.diagonal(noise).imag.mean(axis=(0, 1, 2, 4))
    bandpass = jones.product(middle, jones.exp(level + shape))
    return jones.product(bandpass, jones.exp(change)), wiener_gain, variance_rad2


def _tec_across_gaps(tec_mtecu: Floats, solved: Mask, axes: SpanAxes) -> Floats:
    """Fill gaps in a station's whole TEC, since the model cannot know its own part in a gap."""
    whole = np.where(solved, tec_mtecu + axes.common_mtecu, np.nan)
    # What all stations do together, as when the reference is missing, is no motion of theirs.
    shared = np.nan_to_num(robust.median(whole - robust.median(whole, axis=0), axis=1))
    whole = across_flags(whole - shared) + shared
    return np.nan_to_num(whole - axes.common_mtecu)


def _across_channels(bandpass: Complexes, known: Mask, frequencies_hz: Floats) -> Complexes:
    """Fill each gap from the nearest channel, along the delay. `known` is (freq, station).

    A station without any channel gets the others' usual amplitude, and no phase.
    """
    bandpass = bandpass.copy()
    steps_hz = np.diff(frequencies_hz)
    for station in np.flatnonzero(known.any(axis=0) & ~known.all(axis=0)):
        spectrum = bandpass[0, :, :, station, 0]
        have = np.flatnonzero(known[:, station])
        pairs = known[1:, station] & known[:-1, station] & (steps_hz < 1.5 * steps_hz.min())
        rad_per_hz = np.angle(np.vdot(spectrum[:-1][pairs], spectrum[1:][pairs])) / max(
            steps_hz.min(), 1
        )
        donors = have[nearest(frequencies_hz[have], frequencies_hz)]
        turn_rad = rad_per_hz * (frequencies_hz - frequencies_hz[donors])
        spectrum[...] = spectrum[donors] * phasor(turn_rad)[:, None]
    absent = ~known.any(axis=0)
    usual = np.nan_to_num(robust.median(jones.size(bandpass[:, :, :, ~absent]), axis=3), nan=1)
    bandpass[:, :, :, absent] = usual * jones.identity(bandpass.shape[2])
    return bandpass


def _noise_excess(values: Complexes, noise: Complexes, modes: Modes) -> float:
    """Return by how much the roughest modes pass their noise, as those of faint facets do."""
    if not (modes.shows_noise_in_time and modes.shows_noise_in_frequency):
        return 1.0
    group = modes.time_groups[-1], modes.frequency_groups[-1]
    power, noise = (
        x[group].mean(axis=(0, 1, 2)) for x in (modes.analyse(values).imag ** 2, noise.imag)
    )
    return float(np.clip(np.median(power / (noise + 1e-30)), 1, _MOST_NOISE_EXCESS))


def _shrunk(values: Complexes, noise: Complexes, modes: Modes) -> tuple[Complexes, Floats]:
    """Return the values after a Wiener filter on each group of modes, and its mean gain.

    That gain is by (amplitude or phase, station).
    """
    coefficients = modes.analyse(values)
    kept = np.zeros((2, values.shape[3]))
    for group in product(modes.octaves, modes.frequency_groups):
        for part, total in zip((np.real, np.imag), kept, strict=True):
            of_group = part(coefficients)[group]
            power, noise_power = (
                each.mean(axis=(0, 1, 2)) for each in (of_group**2, part(noise)[group])
            )
            samples = of_group.shape[0] * of_group.shape[1]
            share = real_share(power, noise_power, samples)
            of_group *= share
            total += share[:, 0] * samples
    return modes.synthesise(coefficients), kept / (values.shape[0] * values.shape[1])
