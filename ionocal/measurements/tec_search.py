"""The compiled search for the TEC of one spectrum of wrapped phases.

The best TEC is the mode of a von Mises likelihood of unknown width, times a heavy-tailed prior. A
clean spectrum therefore finds its wrap by itself, and a noisy one takes the wrap of its prior.
Compiled code has its phases in turns, and gives a flagged channel the weight 0.
"""

import numpy as np

from ionocal.physics.compiled import compiled, dot, inlined, sine_of_turns, total
from ionocal.physics.units import TURN_RAD
from ionocal.solutions import Floats

SEARCH_RANGE_MTECU = 3000.0
# The coherence below which the start may be several wraps off, so that the whole range is searched.
_LOST_COHERENCE = 0.8
# The prior falls as this power of the distance: Student's t with five degrees of freedom.
_PRIOR_POWER = 6.0
# One minus the squared coherence of a perfect fit, in single precision.
_ROUNDING = 1e-5


def trial_values(rad_per_unit: Floats, limit: float) -> Floats:
    """Return trials a radian apart across the band, up to a limit or to where channels alias."""
    limit = min(limit, np.pi / np.median(np.diff(np.unique(rad_per_unit))))
    step = 1 / np.ptp(rad_per_unit)
    return step * np.arange(-int(limit / step), int(limit / step) + 1)


def search_tec(
    phases_rad: Floats,
    known: np.ndarray,
    rad_per_mtecu: Floats,
    *,
    centre_mtecu: Floats | float = 0.0,
    width_mtecu: Floats | float = SEARCH_RANGE_MTECU,
    independent_share: Floats | float = 1.0,
) -> Floats:
    """Return the most probable TEC of each spectrum, under a prior of this centre and width.

    Phases and `known`, which is 1 or 0, are (..., channel). The last three broadcast to (...).
    `independent_share` is the number of channels with independent noise, over that of all.
    """
    shape, channels = phases_rad.shape[:-1], phases_rad.shape[-1]
    priors = np.empty((*shape, 3))
    priors[..., 0], priors[..., 1], priors[..., 2] = centre_mtecu, width_mtecu, independent_share
    trials = trial_values(rad_per_mtecu, SEARCH_RANGE_MTECU)
    angles = np.outer(trials, rad_per_mtecu)
    tec_mtecu = np.zeros(shape)
    _search_all(
        np.multiply(phases_rad, 1 / TURN_RAD, dtype=np.float32, order="C").reshape(-1, channels),
        np.ascontiguousarray(known, np.float32).reshape(-1, channels),
        (rad_per_mtecu / TURN_RAD).astype(np.float32),
        priors.reshape(-1, 3),
        trials,
        np.array([np.cos(angles), np.sin(angles)], np.float32),
        tec_mtecu.reshape(-1),
    )
    return tec_mtecu


@compiled
def _search_all(
    turns: Floats,
    weights: Floats,
    rates: Floats,
    priors: Floats,
    trials: Floats,
    phasors: Floats,
    tec: Floats,
) -> None:
    """Look near each prior's centre, and across the whole range only if that fits badly."""
    work = np.zeros((2, len(rates)), np.float32)
    for row in range(len(turns)):
        own, weight, prior = turns[row], weights[row], priors[row]
        count = total(weight)
        if count == 0:
            tec[row] = prior[0]
            continue
        tec[row], coherence = _climb(own, weight, rates, prior[0], prior, work)
        if coherence > _LOST_COHERENCE:
            continue
        _fill_phasors(own, weight, rates, 0.0, work)
        start, best = 0.0, -1e30
        for index, trial in enumerate(trials):
            real = dot(work[0], phasors[0, index]) + dot(work[1], phasors[1, index])
            imaginary = dot(work[1], phasors[0, index]) - dot(work[0], phasors[1, index])
            score = _log_posterior(trial, np.hypot(real, imaginary) / count, count, prior)
            if score > best:
                start, best = trial, score
        other, its_coherence = _climb(own, weight, rates, start, prior, work)
        near = _log_posterior(tec[row], coherence, count, prior)
        if _log_posterior(other, its_coherence, count, prior) > near:
            tec[row] = other


@inlined
def _log_posterior(tec: float, coherence: float, count: float, prior: Floats) -> float:
    """Return it up to a constant, with the likelihood's width at its own best value."""
    misfit = max(1 - max(coherence, 0.0) ** 2, 0.0) + _ROUNDING
    log_likelihood = -max(count * prior[2] - 1, 0.0) / 2 * np.log(misfit)
    distance = (tec - prior[0]) / prior[1]
    return log_likelihood - _PRIOR_POWER / 2 * np.log1p(distance**2 / (_PRIOR_POWER - 1))


@compiled
def _climb(
    turns: Floats, weights: Floats, rates: Floats, start: float, prior: Floats, work: Floats
) -> tuple[float, float]:
    """Return TEC and its coherence: first within the start's wrap, then from wrap to wrap."""
    count = total(weights)
    wrap = count / dot(weights, rates)
    tec, coherence = _nearest_peak(turns, weights, rates, start, work)
    for step in (wrap, -wrap):
        stepped = False
        while True:
            other, its_coherence = _nearest_peak(turns, weights, rates, tec + step, work)
            here = _log_posterior(tec, coherence, count, prior)
            if _log_posterior(other, its_coherence, count, prior) <= here + 1e-6:
                break
            tec, coherence, stepped = other, its_coherence, True
        if stepped:
            break
    return tec, coherence


@inlined
def _nearest_peak(
    turns: Floats, weights: Floats, rates: Floats, tec: float, work: Floats
) -> tuple[float, float]:
    """Return the TEC within half a wrap at which the phases add up best, and their mean cosine."""
    count, rate_sum = total(weights), dot(weights, rates)
    _fill_phasors(turns, weights, rates, tec, work)
    turn = np.arctan2(dot(work[1], rates) / rate_sum, dot(work[0], rates) / rate_sum) / TURN_RAD
    for channel in range(len(rates)):
        work[0, channel] = weights[channel] * rates[channel]
    tec += turn * rate_sum / dot(work[0], rates)
    _fill_phasors(turns, weights, rates, tec, work)
    return tec, total(work[0]) / count


@inlined
def _fill_phasors(turns: Floats, weights: Floats, rates: Floats, tec: float, work: Floats) -> None:
    """Fill `work` with the cosines and the sines of the phases that this TEC leaves."""
    level = np.float32(tec)
    for channel in range(len(turns)):
        left = turns[channel] - rates[channel] * level
        work[0, channel] = weights[channel] * sine_of_turns(left + np.float32(0.25))
        work[1, channel] = weights[channel] * sine_of_turns(left)
