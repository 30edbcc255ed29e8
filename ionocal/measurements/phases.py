"""TEC from wrapped phases, and from a solve for TEC and phase together."""

from dataclasses import dataclass

import numpy as np

from ionocal.physics.units import RAD_HZ_PER_MTECU, rad_per_mtecu
from ionocal.solutions import Floats

PHASE_MODELS = ("tec", "tec+phase", "tec+clock")
SEARCH_RANGE_MTECU, SEARCH_RANGE_CLOCK_S = 3000.0, 250e-9
# The rms phase, across the band, that tells one wrap of TEC from the next.
LEAST_WRAP_CONTRAST_RAD = 0.08
_GRID_STEP_RAD = 0.5
_RIVALS = 4
_SEARCH_ENTRIES = 4_000_000


@dataclass(frozen=True)
class Derived:
    tec_mtecu: Floats  # (station, direction)
    sigma_mtecu: Floats
    other: Floats  # (station,): phase in radians or clock in seconds, if the model has one


def wrap(phase_rad: Floats) -> Floats:
    return (phase_rad + np.pi) % (2 * np.pi) - np.pi


def wrap_contrast_rad(frequencies_hz: Floats) -> float:
    return float(2 * np.pi * np.std(1 / frequencies_hz) / np.mean(1 / frequencies_hz))


def derive_tec(phase_rad: Floats, frequencies_hz: Floats, model: str) -> Derived:
    """From one slot of phases, shaped (freq, pol, station, direction), with any reference.

    A constant phase or a clock is the same in all directions, so it cancels in the differences
    between directions. Those are fitted with TEC alone; then all directions together give each
    station's own TEC with its other term.
    """
    gains = np.nan_to_num(np.exp(1j * np.nan_to_num(phase_rad)) * np.isfinite(phase_rad))
    present = np.abs(gains).sum(axis=(0, 1))
    reference = np.argmax(present >= 0.9 * present.max(axis=0), axis=0)
    if (whole := (present >= 0.9 * present.max(axis=0)).all(axis=1)).any():
        reference[:] = np.argmax(whole)
    gains *= gains[:, :, reference, np.arange(len(reference))][:, :, None].conj()
    gains = np.moveaxis(gains.mean(axis=1), 0, -1)
    per_mtecu = RAD_HZ_PER_MTECU / frequencies_hz
    if model == "tec":
        tec, sigma, _ = _fit(gains, per_mtecu)
        return Derived(tec, sigma, np.zeros(len(tec)))

    # Smooth phases across the band mark the facet with the best signal.
    quality = np.abs(np.sum(gains[..., 1:] * gains[..., :-1].conj(), axis=-1))
    best = np.argmax(quality + 1e-3 * quality.sum(axis=0), axis=1)
    anchor = gains[np.arange(len(gains)), best][:, None]
    relative, _, _ = _fit(gains * anchor.conj(), per_mtecu)
    for _ in range(2):
        aligned = gains * np.exp(-1j * np.nan_to_num(relative)[..., None] * per_mtecu)
        anchor = _unit(np.sum(aligned * np.isfinite(relative)[..., None], axis=1, keepdims=True))
        relative, sigma, _ = _fit(gains * anchor.conj(), per_mtecu)
    per_other = np.ones_like(per_mtecu) if model == "tec+phase" else 2 * np.pi * frequencies_hz
    tec, _, other = _fit(anchor[:, 0], per_mtecu, per_other)
    return Derived(relative + tec[:, None], sigma, wrap(other) if model == "tec+phase" else other)


def _unit(gains: Floats) -> Floats:
    return gains / np.maximum(np.abs(gains), 1e-12)


def _fit(
    gains: Floats, per_mtecu: Floats, per_other: Floats | None = None
) -> tuple[Floats, Floats, Floats]:
    """TEC, its sigma and the other term, from a grid's peaks polished by least squares."""
    basis = np.array([per_mtecu] if per_other is None else [per_mtecu, per_other])
    scale = np.abs(basis).max(axis=1)
    basis = basis / scale[:, None]
    grid = _grid(per_mtecu, per_other) * scale
    trials = np.exp(-1j * grid @ basis).astype(np.complex64)
    spectra = gains.reshape(-1, len(per_mtecu))
    parts = np.array_split(spectra, -(-len(spectra) * len(grid) // _SEARCH_ENTRIES))
    fitted = np.vstack([_polish(part, basis, grid, trials) for part in parts if len(part)])
    values, sigma = fitted[:, :-1] / scale, fitted[:, -1] / scale[0]
    shape = gains.shape[:-1]
    return values[:, 0].reshape(shape), sigma.reshape(shape), values[:, -1].reshape(shape)


def _grid(per_mtecu: Floats, per_other: Floats | None) -> Floats:
    """TEC up to the search range, but short of where the channel spacing makes it alias."""

    def line(per_unit: Floats, limit: float) -> Floats:
        limit = min(limit, np.pi / np.median(np.abs(np.diff(np.sort(per_unit)))))
        step = _GRID_STEP_RAD / np.abs(per_unit).max()
        return step * np.arange(-int(limit / step), int(limit / step) + 1)

    tec = line(per_mtecu, SEARCH_RANGE_MTECU)
    if per_other is None:
        return tec[:, None]
    other = np.arange(-np.pi, np.pi, _GRID_STEP_RAD)
    if np.ptp(per_other):
        other = line(per_other, SEARCH_RANGE_CLOCK_S)
    return np.stack(np.meshgrid(tec, other), axis=-1).reshape(-1, 2)


def _polish(spectra: Floats, basis: Floats, grid: Floats, trials: Floats) -> Floats:
    weights = np.abs(spectra)
    channels = np.sum(weights > 0, axis=1)
    normal = np.einsum("nf,af,bf->nab", weights, basis, basis) + 1e-12 * np.eye(len(basis))
    inverse = np.linalg.inv(normal)
    scores = (spectra.astype(np.complex64) @ trials.T).real
    # Neighbouring wraps score within the grid's coarseness of each other, so polish several.
    rivals = min(len(grid), _RIVALS**2 * len(basis) ** 3)
    values = grid[np.argpartition(-scores, rivals - 1, axis=1)[:, :rivals]]
    phases = np.angle(spectra)[:, None]
    for _ in range(2):
        residual = wrap(phases - values @ basis)
        values = values + ((weights[:, None] * residual) @ basis.T) @ inverse
    misfit = np.sum(weights[:, None] * wrap(phases - values @ basis) ** 2, axis=2)
    best = (np.arange(len(spectra)), np.argmin(misfit + 1e-12 * np.abs(values[..., 0]), axis=1))
    sigma = np.sqrt(misfit[best] / np.maximum(channels - len(basis), 1) * inverse[:, 0, 0])
    enough = channels > max(len(basis), basis.shape[1] / 4)
    return np.where(enough[:, None], np.column_stack([values[best], sigma]), np.nan)


def absorb_phase(
    tec_mtecu: Floats, phase_rad: Floats, frequency_hz: float
) -> tuple[Floats, Floats]:
    """Merge a TEC-and-phase solve into TEC and a station phase.

    The two trade off in the solve, and only their sum at the band's centre is well measured. So
    the phase moves into the TEC, but for what clearly is common to a station's directions.
    """
    known = np.isfinite(tec_mtecu + phase_rad)
    count = np.maximum(known.sum(axis=2), 1)
    gains = np.exp(1j * np.nan_to_num(phase_rad)) * known
    complete = np.argmax(known.sum(axis=2), axis=1)
    reference = gains[np.arange(len(gains)), complete]
    gains = gains * np.where(reference == 0, 1, reference)[:, None].conj()
    common = np.angle(gains.sum(axis=2))
    spread = np.sqrt(
        np.sum((wrap(np.angle(gains) - common[..., None]) * known) ** 2, axis=2) / count
    )
    common[np.abs(common) * np.sqrt(count - 1) <= 4 * spread] = 0
    rest = wrap(np.angle(gains) - common[..., None])
    return np.where(known, tec_mtecu + rest / rad_per_mtecu(frequency_hz), np.nan), common
