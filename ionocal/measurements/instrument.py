"""From TEC and the instrument's terms back to phases, at any frequencies."""

import logging
from collections.abc import Mapping

import numpy as np

from ionocal.measurements import robust
from ionocal.physics.units import RAD_HZ_PER_MTECU, wrap
from ionocal.solutions import Band, Floats

log = logging.getLogger(__name__)
_NOTABLE_LOSS = 0.01


def instrument_rad(
    terms: Mapping[str, Floats], band: Band | None, frequencies_hz: Floats
) -> Floats:
    """Return the stations' own phases, in a shape that broadcasts to (time, freq, pol, station)."""
    total = np.zeros((1, len(frequencies_hz), 1, 1))
    if "phase_rad" in terms:
        total = total + np.nan_to_num(terms["phase_rad"])[:, None, None]
    if "clock_s" in terms:
        total = (
            total
            + 2
            * np.pi
            * frequencies_hz[:, None, None]
            * np.nan_to_num(terms["clock_s"])[:, None, None]
        )
    if band and "spectrum_rad" in terms:
        total = total + _resampled(terms["spectrum_rad"], band.frequencies_hz, frequencies_hz)
    return total


def _resampled(spectrum_rad: Floats, known_hz: Floats, wanted_hz: Floats) -> Floats:
    """Interpolate phases without their mean slope, as a clock turns faster than channels follow."""
    if len(known_hz) < 2:
        return np.nan_to_num(spectrum_rad)
    order = np.argsort(known_hz)
    known_hz = known_hz[order]
    lines = np.moveaxis(spectrum_rad[:, order], 1, -1)
    found = np.zeros((*lines.shape[:-1], len(wanted_hz)))
    for index in zip(*np.nonzero(np.any(np.abs(lines) > 0, axis=-1)), strict=True):
        usable = np.isfinite(lines[index])
        band_hz = known_hz[usable]
        line = lines[index][usable]
        steps_hz = np.diff(band_hz)
        closest = steps_hz <= 1.1 * steps_hz.min(initial=np.inf)
        slope = np.angle(np.sum(np.exp(1j * np.diff(line)[closest]))) / steps_hz.min(initial=np.inf)
        found[index] = (
            np.interp(wanted_hz, band_hz, np.unwrap(line - slope * band_hz)) + slope * wanted_hz
        )
    return np.moveaxis(found, -1, 1)


def phases_rad(tec_mtecu: Floats, common_rad: Floats, frequencies_hz: Floats) -> Floats:
    """Return the (time, freq, pol, station, direction) phases."""
    rates = (RAD_HZ_PER_MTECU / frequencies_hz)[:, None, None, None]
    return wrap(tec_mtecu[:, None, None] * rates + common_rad[..., None])


def warn_if_coarse(
    tec_mtecu: Floats, clock_s: Floats | None, frequencies_hz: Floats, centre_hz: float
) -> None:
    """Warn if the channels are too wide, as an imager takes the nearest frequency's phase."""
    # One frequency may have to serve a whole band, which is about a third of its centre wide.
    widths_hz = (
        np.gradient(frequencies_hz) if len(frequencies_hz) > 1 else np.array([centre_hz / 3])
    )
    slopes = -RAD_HZ_PER_MTECU * robust.centred(tec_mtecu)[..., None] / frequencies_hz**2
    if clock_s is not None:
        slopes = slopes + 2 * np.pi * robust.centred(clock_s[..., None])[..., None]
    kept = robust.mean(np.sinc(slopes * widths_hz / (2 * np.pi)), axis=(0, 2, 3)).ravel()
    # The longest baselines fare worst, and they make the image sharp.
    loss = 1 - float(np.quantile(np.nan_to_num(kept, nan=1), 0.1))
    if loss > _NOTABLE_LOSS:
        needed = int(np.ceil(len(frequencies_hz) * np.sqrt(loss / _NOTABLE_LOSS) * 1.5))
        log.warning(
            "%d frequencies are too few for this TEC: the imager takes the nearest one for every "
            "channel of the data, and long baselines would lose %.0f%% of their flux; give at "
            "least %d, across the whole band",
            len(frequencies_hz),
            100 * loss,
            needed,
        )
