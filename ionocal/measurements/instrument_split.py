"""From a station's common phase to its own TEC, and the rest, which is the instrument's."""

import numpy as np

from ionocal.measurements.tec_search import SEARCH_RANGE_MTECU, search_tec, trial_values
from ionocal.physics.units import RAD_HZ_PER_MTECU, TURN_RAD, wrap
from ionocal.solutions import Floats

PHASE_MODELS = {"tec": None, "tec+phase": "phase_rad", "tec+clock": "clock_s"}
SEARCH_RANGE_CLOCK_S = 250e-9
# What TEC leaves of a station's common phase is the instrument's if it passes both of these.
_INSTRUMENT_OVER_NOISE = 2.0
_LEAST_INSTRUMENT_RAD = 0.005


def split_common(
    common_rad: Floats, frequencies_hz: Floats, noise_rad2: Floats, phase_model: str
) -> tuple[Floats, dict[str, Floats]]:
    """Return each station's own TEC, and the other terms of its phase by their field's name.

    The phases are (station, channel), with NaN for flags. `noise_rad2` is by station.
    """
    per_mtecu = RAD_HZ_PER_MTECU / frequencies_hz
    known = np.isfinite(common_rad)
    instrument = {}
    if name := PHASE_MODELS[phase_model]:
        per_other = TURN_RAD * frequencies_hz if name == "clock_s" else np.ones_like(per_mtecu)
        tec_mtecu, other = _fit_pair(common_rad, per_mtecu, per_other)
        instrument[name] = other
        common_rad = common_rad - np.outer(other, per_other)
    else:
        # Of wraps that fit alike, as they do beside a bandpass, the smallest is taken.
        wrap_mtecu = TURN_RAD / np.abs(per_mtecu).mean()
        tec_mtecu = search_tec(np.nan_to_num(common_rad), known, per_mtecu, width_mtecu=wrap_mtecu)
        left_rad = np.nan_to_num(wrap(common_rad - np.outer(tec_mtecu, per_mtecu)))
        tec_mtecu += left_rad @ per_mtecu / (known @ per_mtecu**2 + 1e-30)
    rest_rad = wrap(common_rad - np.outer(tec_mtecu, per_mtecu))
    power = np.nansum(rest_rad**2, axis=1) / np.maximum(known.sum(axis=1), 1)
    real = power > np.maximum(_INSTRUMENT_OVER_NOISE**2 * noise_rad2, _LEAST_INSTRUMENT_RAD**2)
    return tec_mtecu, instrument | {"spectrum_rad": np.where(real[:, None], rest_rad, 0)}


def _fit_pair(phases_rad: Floats, per_mtecu: Floats, per_other: Floats) -> Floats:
    """Fit TEC with a constant phase or a clock. They differ most in slope, so that is first."""
    known = np.isfinite(phases_rad)
    basis = np.array([per_mtecu, per_other])
    phases_rad = np.nan_to_num(phases_rad)
    is_clock = bool(np.ptp(per_other))
    if is_clock:
        lines = (
            np.linspace(-1, 1, 13) * SEARCH_RANGE_MTECU,
            trial_values(per_other, SEARCH_RANGE_CLOCK_S),
        )
    else:
        lines = trial_values(per_mtecu, SEARCH_RANGE_MTECU), np.zeros(1)
    grid = np.stack(np.meshgrid(*lines), axis=-1).reshape(-1, 2)
    sums = (known * np.exp(1j * phases_rad)) @ np.exp(-1j * grid @ basis).T
    best = np.argmax(np.abs(sums), axis=1)
    # This step turns the phase by a radian and keeps the slope.
    along = np.linalg.pinv((basis / basis[:, :1]).T).sum(axis=1) / basis[:, 0]
    angles = np.angle(sums[np.arange(len(best)), best])[:, None]
    angles = angles + TURN_RAD * (np.arange(-30, 31) if is_clock else 0)
    values = grid[best, None] + angles[..., None] * along
    scaled = known[..., None] * (basis / basis[:, :1]).T
    solver = np.linalg.pinv(scaled, 1e-9).swapaxes(1, 2) / basis[:, 0]
    for _ in range(2):
        values = values + wrap(phases_rad[:, None] - values @ basis) @ solver
    misfit = np.sum(known[:, None] * wrap(phases_rad[:, None] - values @ basis) ** 2, axis=2)
    return values[np.arange(len(best)), np.argmin(misfit + 1e-9 * np.abs(values[..., 0]), axis=1)].T
