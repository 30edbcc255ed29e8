"""The judge of refined solutions: facets that are held out, and compared as complex gains.

One comparison gives how far to fall back on the input, and the errors to expect of what is then
written. Arrays of gains are (time, freq, pol, station, direction).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ionocal.judging.rivals import nearest_value
from ionocal.judging.scores import RANDOM_PHASE_RAD2, Expected
from ionocal.measurements import robust
from ionocal.physics import jones
from ionocal.physics.scene import REMOTE_LIMIT_KM
from ionocal.physics.sky import separations_rad
from ionocal.physics.units import wrap
from ionocal.solutions import LEAST_FACETS, Complexes, Floats, Mask

# The input's shares in a blend that are tried, and the part of the loss that one must remove.
_TRIAL_SHARES = (0.0, 0.25, 0.5, 0.75, 1.0)
_LEAST_BLEND_GAIN = 0.2
# The model knows nothing if it explains less than this of what the facets differ by beyond noise.
_LEAST_SKILL = 0.1
# A held-out facet is farther from its neighbour than a source is. A station on its own has few
# values to show skill by, so it must beat what that neighbour would give nearer by.
_NEAREST_HANDICAP = 0.4
# Facets truly differ if they scatter by this many times their noise's variance.
_REAL_SCATTER = 2.0


@dataclass(frozen=True)
class HeldOutGains:
    given: Complexes  # NaN for flags
    model: Complexes  # each facet as the others predict it
    has_amplitude: Mask
    noise_rad2: Floats  # (amplitude or phase, station, facet)
    calibrators_rad: Floats
    distance_km: Floats  # of each station from the centre
    rad_per_mtecu: Floats  # by channel


@dataclass(frozen=True)
class Judgement:
    """What the comparison of held-out gains found, for each station."""

    input_shares: Floats  # how far the amplitudes, and how far the phases, fall back on the input
    unexplained_rad2: Floats  # the model's error in phase that is neither TEC nor noise
    nearest_rad2: Floats  # the nearest facet's error in phase, at the calibrators' own distances


def judge_gains(held: HeldOutGains) -> Judgement:
    """Compare the model with an imager's nearest facet, and with the mean over the facets."""
    near = held.distance_km < REMOTE_LIMIT_KM
    separation_rad = separations_rad(held.calibrators_rad, held.calibrators_rad)
    np.fill_diagonal(separation_rad, np.inf)
    guesses = held.model, nearest_value(held.given, separation_rad), _mean_of_others(held)
    errors = np.array([errors_of(guess, held.given, near) for guess in guesses])
    known = np.isfinite(errors).all(axis=(0, 3))[:, :, None]
    errors = jones.by_part(np.where(known, _capped(errors), 0), held.has_amplitude, 1)
    counts = known.mean(axis=(1, 2)).sum(axis=0)
    shares = [_input_share(errors, counts, held.noise_rad2.sum(axis=0), near)] * 2
    if errors.real.any() and errors.imag.any():
        amplitudes = _input_share(errors.real + 0j, counts, held.noise_rad2[0], near)
        shares[0] = np.maximum(shares[0], amplitudes)
    squares = np.mean(jones.diagonal(errors[1]).imag ** 2, axis=(1, 2)).sum(axis=(0, 2))
    nearest_rad2 = squares / (counts.sum(axis=1) + 1e-9)
    return Judgement(np.array(shares), _unexplained_rad2(held, errors[0], counts), nearest_rad2)


def _input_share(errors: Complexes, counts: Floats, noise_rad2: Floats, near: Mask) -> Floats:
    """Return how far each station falls back on the input, from 0 to 1.

    `errors` are the held-out errors of the model, of the nearest facet and of the mean over facets.
    """
    by_model, by_nearest, by_mean = errors

    def loss(errors: Complexes) -> Floats:
        """Return the (station, facet) squared error, with each phase error taken as a chord.

        That amounts to the mean cosine, which noise leaves unbiased.
        """
        errors = errors.copy()
        jones.diagonal(errors).imag = 2 * np.sin(jones.diagonal(errors).imag / 2)
        return jones.power(errors).mean(axis=(1, 2)).sum(axis=0, dtype=float)

    # A noisy facet says little about who predicts it better.
    losses = loss(by_model)
    typical = robust.median(np.where(losses > 0, losses / (counts + 1e-9), np.nan), axis=1)
    weights = np.nan_to_num(typical / (typical + noise_rad2 + 1e-12))
    gap = by_nearest - by_model
    jones.diagonal(gap).imag = wrap(jones.diagonal(gap).imag)
    *blends, mean, noise = (
        np.sum(weights * each, axis=1)
        for each in (
            *(loss(by_model + x * gap) for x in _TRIAL_SHARES),
            loss(by_mean),
            counts * noise_rad2,
        )
    )
    model, nearest = blends[0], blends[-1]
    best = np.take(_TRIAL_SHARES, len(blends) - 1 - np.argmin(blends[::-1], axis=0))
    share = np.where(np.min(blends, axis=0) < (1 - _LEAST_BLEND_GAIN) * model, best, model == 0)
    # An international station has an ionosphere of its own, and so a verdict of its own.
    for group in (near, *np.flatnonzero(~near)):
        rival = nearest if group is near else _NEAREST_HANDICAP * nearest
        sums = (np.sum(each[group]) for each in (model, rival, mean, noise))
        if not _knows_something(*sums) or np.count_nonzero(losses.any(axis=0)) < LEAST_FACETS:
            share[group] = 1
    return share


def errors_of(guess: Complexes, truth: Complexes, among: Mask) -> Complexes:
    """Return the logarithm of truth over guess, less what these stations share, which cancels."""
    ratio = jones.product(jones.inverse(guess), truth)
    shared = np.nansum(jones.unitary_part(ratio[:, :, :, among]), axis=3, keepdims=True)
    return jones.log(jones.product(ratio, jones.adjoint(jones.unitary_part(shared))))


def expected_of(
    times_mjd_s: Floats, best: Complexes, variance_rad2: Floats, files: list[Complexes], apart: int
) -> Expected:
    """Return the errors to expect at some probes, of the gains that some files hold there.

    The truth is the model's `best` gains and an error of this (time, station, probe) variance. So
    a file's error is its distance from the best, together with that.
    """
    everywhere = np.ones(best.shape[3], bool)
    offsets = np.array([jones.diagonal(errors_of(best, each, everywhere)).imag for each in files])
    offsets[:, np.isnan(offsets).any(axis=0)] = np.nan
    squares, cosines = (
        robust.mean(each, axis=(2, 3))[:, :, 0, 0] for each in (offsets**2, np.cos(offsets))
    )
    return Expected.of(times_mjd_s, squares, cosines, variance_rad2, apart)


def _capped(errors: Complexes) -> Complexes:
    """Cap the errors of amplitudes and cross terms at that of the opposite phase."""
    return errors * (np.pi / np.fmax(np.abs(errors), np.pi)).astype(np.float32)


def _mean_of_others(held: HeldOutGains) -> Complexes:
    """Return each facet's gains as the weighted mean of the others, which no amplitude can sway."""
    sizes = jones.size(held.given)
    noise_rad2 = held.noise_rad2.sum(axis=0)
    weights = (1 / (noise_rad2 + np.median(noise_rad2) + 1e-9)).astype(np.float32)
    terms = np.nan_to_num(held.given * (weights / (sizes + 1e-30)))
    others = terms.sum(axis=4, keepdims=True) - terms
    return others * (robust.median(sizes, axis=4) / (jones.size(others) + 1e-30))


def _knows_something(model: float, nearest: float, mean: float, noise: float) -> bool:
    """Return whether the model beats the input, and explains real differences if there are any."""
    differ = mean > _REAL_SCATTER * noise
    return model < nearest and not (differ and mean - model < _LEAST_SKILL * (mean - noise))


def _unexplained_rad2(held: HeldOutGains, errors: Complexes, counts: Floats) -> Floats:
    """Return by station the phase error beyond TEC and noise that even the best facets have."""
    phases, noise_rad2 = jones.diagonal(errors).imag, held.noise_rad2[1]
    law = held.rad_per_mtecu
    law = (law / (np.linalg.norm(law) + 1e-30)).astype(np.float32)
    as_tec = np.tensordot(law, phases.mean(axis=2), (0, 1)) ** 2 / len(law)
    rest = (np.mean(phases**2, axis=(1, 2)) - as_tec).sum(axis=0) / (counts + 1e-9)
    excess = np.where(counts > 0, rest - noise_rad2, np.nan)
    quiet = noise_rad2 <= robust.median(np.where(counts > 0, noise_rad2, np.nan), axis=1)
    excess = robust.median(np.where(quiet, excess, np.nan), axis=1)[:, 0]
    return np.clip(np.nan_to_num(excess), 0, RANDOM_PHASE_RAD2)
