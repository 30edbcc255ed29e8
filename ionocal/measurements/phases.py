"""From wrapped phases to TEC by facet, and to the instrument's phase that all facets share."""

from typing import Any

import numpy as np

from ionocal.measurements.tec_search import search_stations
from ionocal.physics.units import RAD_HZ_PER_MTECU, wrap
from ionocal.solutions import Floats, Indices, Mask

PHASE_MODELS = {"tec": None, "tec+phase": "phase_rad", "tec+clock": "clock_s"}
SEARCH_RANGE_MTECU, SEARCH_RANGE_CLOCK_S = 3000.0, 250e-9
# The rms phase, across the band, that tells one wrap of TEC from the next.
LEAST_WRAP_CONTRAST_RAD = 0.08
_REFERENCE_CANDIDATES = 4
# What TEC leaves of a station's common phase is the instrument's if it passes both of these.
_INSTRUMENT_OVER_NOISE, _LEAST_INSTRUMENT_RAD = 2.0, 0.005
_TURN = 2 * np.pi


def wrap_contrast_rad(frequencies_hz: Floats) -> float:
    return float(_TURN * np.std(1 / frequencies_hz) / np.mean(1 / frequencies_hz))


def derive(
    phases_rad: Floats, frequencies_hz: Floats, model: str, central: Indices
) -> dict[str, Any]:
    """Fields of `Solutions` from (slot, freq, pol, station, facet) phases with any reference.

    `central` lists the stations from the array's centre outwards.
    """
    hands, stations, facets = phases_rad.shape[2:]
    rates = np.tile(RAD_HZ_PER_MTECU / _TURN / frequencies_hz, hands).astype(np.float32)
    trials = _trials(RAD_HZ_PER_MTECU / frequencies_hz, SEARCH_RANGE_MTECU)
    angles = _TURN * np.outer(trials, rates)
    phasors = np.array([np.cos(angles), np.sin(angles)], np.float32)
    tec, slots = np.zeros((stations, facets + 1)), []
    for raw in phases_rad:
        turns = np.multiply(raw.transpose(2, 3, 1, 0), 1 / _TURN, order="C", dtype=np.float32)
        turns = turns.reshape(stations, facets, -1)
        zero_stations, zero_facets = _left_at_zero(turns)
        turns[:, zero_facets] = np.nan
        turns -= _reference(turns, central[np.argsort(zero_stations[central], kind="stable")])
        flagged = np.isnan(turns)
        turns[flagged] = 0
        weights = (~flagged).astype(np.float32)
        misfit, common = np.zeros_like(tec), np.zeros((stations, len(rates)), np.float32)
        search_stations(turns, weights, rates, trials, phasors, tec, misfit, common)
        slot = _by_facet(turns - common[:, None], weights, rates, tec[:, :-1])
        seen = weights.any(axis=1)
        noise_rad2 = _TURN**2 / np.sum(
            weights.any(axis=2) / (misfit[:, :-1] + 1e-12) + 1e-9, axis=1
        )
        own_tec, instrument = _split_common(
            _TURN * np.where(seen, common, np.nan),
            np.tile(frequencies_hz, hands),
            tec[:, -1],
            noise_rad2,
            model,
        )
        slot["tec_mtecu"] += own_tec[:, None]
        spectrum = instrument["spectrum_rad"].reshape(stations, hands, -1).T
        slot |= instrument | {"spectrum_rad": spectrum.astype(np.float32)}
        slots.append(_as_in_file(slot, zero_stations, zero_facets))
    return {name: np.array([slot[name] for slot in slots]) for name in slots[0]}


def _trials(rad_per_unit: Floats, limit: float) -> Floats:
    """A radian apart across the band, and short of where the channel spacing aliases."""
    limit = min(limit, np.pi / np.median(np.diff(np.unique(rad_per_unit))))
    step = 1 / np.ptp(rad_per_unit)
    return step * np.arange(-int(limit / step), int(limit / step) + 1)


def _left_at_zero(turns: Floats) -> tuple[Mask, Mask]:
    """The stations and the facets that have phases, and none but zero."""
    largest = np.fmax.reduce(np.abs(turns), axis=2)
    return np.fmax.reduce(largest, axis=1) < 1e-8, np.fmax.reduce(largest, axis=0) < 1e-8


def _reference(turns: Floats, preferred: Indices) -> Floats:
    """(facet, channel): a sound, central station's phases, with its flags filled from others."""
    counts = np.isfinite(turns).sum(axis=(1, 2))[preferred]
    order = preferred[np.argsort(counts < 0.8 * counts.max(), kind="stable")]
    best = order[:_REFERENCE_CANDIDATES]
    # Between facets the instrument cancels, so sound neighbours agree.
    steps = np.diff(turns[best], axis=1) if turns.shape[1] > 1 else turns[best]
    agreement = np.nansum(np.cos(np.float32(_TURN) * (steps - steps[:, None])), axis=(1, 2, 3))
    reference = turns[best[np.argmax(agreement >= 0.9 * agreement.max())]].copy()
    wanting = np.isnan(reference) & np.isfinite(turns).any(axis=0)
    for station in order:
        if not wanting.any():
            break
        angles = np.float32(_TURN) * (reference - turns[station])
        offset = np.arctan2(np.nansum(np.sin(angles), 0), np.nansum(np.cos(angles), 0)) / _TURN
        reference = np.where(wanting, turns[station] + offset, reference)
        wanting &= np.isnan(reference)
    return reference


def _by_facet(turns: Floats, weights: Floats, rates: Floats, tec_mtecu: Floats) -> dict[str, Any]:
    """The scatter about the fit, less the reference's, which is an offset and no noise."""
    left = turns - tec_mtecu.astype(np.float32)[..., None] * rates
    left -= np.rint(left)
    left *= weights
    stations = weights.sum(axis=0)
    left -= left.sum(axis=0) / np.maximum(stations, 1)
    left *= weights
    count, first, second = (np.einsum("ijk,k", weights, rates**n).astype(float) for n in range(3))
    second[count == 0] = np.nan
    variance = np.einsum("ijk,ijk->ij", left, left) / np.maximum(count - 1, 1)
    return {
        "tec_mtecu": np.where(count > 0, tec_mtecu, np.nan),
        "sigma_mtecu": np.sqrt(variance / second).astype(np.float32),
        "misfit_rad": (_TURN * np.sqrt(variance)).astype(np.float32),
        "wrap_mtecu": np.abs(first / second).astype(np.float32),
    }


def _split_common(
    common_rad: Floats, frequencies_hz: Floats, tec_mtecu: Floats, noise_rad2: Floats, model: str
) -> tuple[Floats, dict[str, Floats]]:
    """Each station's own TEC, and the rest of its (station, channel) phase."""
    per_mtecu, instrument = RAD_HZ_PER_MTECU / frequencies_hz, {}
    if name := PHASE_MODELS[model]:
        per_other = _TURN * frequencies_hz if name == "clock_s" else np.ones_like(per_mtecu)
        tec_mtecu, other = _fit_pair(common_rad, per_mtecu, per_other)
        instrument[name] = other
        common_rad = common_rad - np.outer(other, per_other)
    rest = wrap(common_rad - np.outer(tec_mtecu, per_mtecu))
    power = np.nansum(rest**2, axis=1) / np.maximum(np.isfinite(rest).sum(axis=1), 1)
    real = power > np.maximum(_INSTRUMENT_OVER_NOISE**2 * noise_rad2, _LEAST_INSTRUMENT_RAD**2)
    return tec_mtecu, instrument | {"spectrum_rad": np.where(real[:, None], rest, 0)}


def _fit_pair(phases_rad: Floats, per_mtecu: Floats, per_other: Floats) -> Floats:
    """TEC with a constant phase or a clock. They differ mostly in slope, so that is found first."""
    known, basis = np.isfinite(phases_rad), np.array([per_mtecu, per_other])
    phases_rad, is_clock = np.nan_to_num(phases_rad), bool(np.ptp(per_other))
    if is_clock:
        lines = (
            np.linspace(-1, 1, 13) * SEARCH_RANGE_MTECU,
            _trials(per_other, SEARCH_RANGE_CLOCK_S),
        )
    else:
        lines = _trials(per_mtecu, SEARCH_RANGE_MTECU), np.zeros(1)
    grid = np.stack(np.meshgrid(*lines), axis=-1).reshape(-1, 2)
    sums = (known * np.exp(1j * phases_rad)) @ np.exp(-1j * grid @ basis).T
    best = np.argmax(np.abs(sums), axis=1)
    # This step turns the phase by a radian and keeps the slope.
    along = np.linalg.pinv((basis / basis[:, :1]).T).sum(axis=1) / basis[:, 0]
    angles = np.angle(sums[np.arange(len(best)), best])[:, None]
    angles = angles + _TURN * (np.arange(-30, 31) if is_clock else 0)
    values = grid[best, None] + angles[..., None] * along
    scaled = known[..., None] * (basis / basis[:, :1]).T
    solver = np.linalg.pinv(scaled, 1e-9).swapaxes(1, 2) / basis[:, 0]
    for _ in range(2):
        values = values + wrap(phases_rad[:, None] - values @ basis) @ solver
    misfit = np.sum(known[:, None] * wrap(phases_rad[:, None] - values @ basis) ** 2, axis=2)
    return values[np.arange(len(best)), np.argmin(misfit + 1e-9 * np.abs(values[..., 0]), axis=1)].T


def _as_in_file(slot: dict[str, Any], zero_stations: Mask, zero_facets: Mask) -> dict[str, Any]:
    """Zero where the file is zero, so that the screening of TEC judges phases in the same way."""
    tec_mtecu = slot["tec_mtecu"]
    counts = np.isfinite(tec_mtecu).sum(axis=1)
    first = np.argmax(zero_stations if zero_stations.any() else counts == counts.max())
    tec_mtecu -= np.nan_to_num(tec_mtecu[first])
    tec_mtecu[zero_stations[:, None] & np.isfinite(tec_mtecu)] = 0
    tec_mtecu[:, zero_facets] = 0
    if "phase_rad" in slot:
        slot["phase_rad"] = wrap(slot["phase_rad"] - slot["phase_rad"][first])
    if "clock_s" in slot:
        slot["clock_s"] -= slot["clock_s"][first]
    return slot
