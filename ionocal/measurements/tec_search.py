"""The compiled search for TEC in wrapped phases.

A station's phases are turns[facet, channel] = rate[channel] TEC[facet] + common[channel]. The
common phase has any shape, so it is taken out before each facet's TEC is looked for. All phases
are in turns here, and a flagged one has weight 0.
"""

import numpy as np

from ionocal.physics.compiled import compiled, dot, inlined, sine_of_turns, total
from ionocal.solutions import Floats

_LOST_TURNS2 = 0.02  # a mean squared misfit that only a start several wraps away would leave
_COST_PER_WRAP = 0.04  # of the misfit: between wraps that fit alike, the smaller TEC wins
_ROUNDS = 3


@compiled
def search_stations(
    turns: Floats,
    weights: Floats,
    rates: Floats,
    trials: Floats,
    phasors: Floats,
    tec: Floats,
    misfit: Floats,
    common: Floats,
) -> None:
    """Fill in tec and misfit (station, facet + 1) and common (station, channel).

    The last column is the common phase's own TEC, and the others are relative to it. `tec` comes
    in as the start: the neighbouring slot's result. `phasors` (2, trial, channel) holds the cosine
    and sine at the trial TECs.
    """
    facets, channels = turns.shape[1:]
    rest, used, known = np.zeros((3, channels), np.float32)
    sums, work = np.zeros((2, channels), np.float32), np.zeros((2, channels), np.float32)
    for station in range(len(turns)):
        own, weight, shared, found = turns[station], weights[station], common[station], tec[station]
        anchor = _smoothest(own, weight)
        shared[:], known[:] = own[anchor], weight[anchor]
        found[-1] += found[anchor]
        found[:-1] -= found[anchor]
        for round_ in range(_ROUNDS):
            sums[:], moved = 0, 0.0
            for facet in range(facets):
                for c in range(channels):
                    rest[c], used[c] = own[facet, c] - shared[c], weight[facet, c] * known[c]
                before = found[facet]
                found[facet], misfit[station, facet] = _search(
                    rest, used, rates, before, trials, phasors, work
                )
                moved = max(moved, abs((found[facet] - before) * rates[0]))
                if total(used) > 0:
                    # The anchor's first misfit is zero, and says nothing of its worth.
                    trust = 1 / (1e-4 + misfit[station, facet] * (round_ > 0))
                    _add_phasors(own[facet], weight[facet], rates, found[facet], trust, sums)
            if round_ == _ROUNDS - 1 or (round_ and moved < 0.1):
                break
            for c in range(channels):
                shared[c] = np.arctan2(sums[1, c], sums[0, c]) / (2 * np.pi)
                known[c] = sums[0, c] != 0 or sums[1, c] != 0
        found[-1], misfit[station, -1] = _search(
            shared, known, rates, found[-1], trials, phasors, work
        )


@inlined
def _smoothest(turns: Floats, weights: Floats) -> int:
    """The facet with many channels and the least scatter between them."""
    best, most = 0, -1.0
    for facet in range(len(turns)):
        score = np.float32(0.1) * total(weights[facet])
        for c in range(turns.shape[1] - 2):
            bend = turns[facet, c] - 2 * turns[facet, c + 1] + turns[facet, c + 2]
            present = weights[facet, c] * weights[facet, c + 1] * weights[facet, c + 2]
            score += present * (np.float32(0.25) - abs(bend - np.rint(bend)))
        if score > most:
            best, most = facet, score
    return best


@inlined
def _add_phasors(
    turns: Floats, weights: Floats, rates: Floats, tec: float, trust: float, sums: Floats
) -> None:
    level, scale = np.float32(tec), np.float32(trust)
    for c in range(len(turns)):
        left = turns[c] - rates[c] * level
        sums[0, c] += scale * weights[c] * sine_of_turns(left + np.float32(0.25))
        sums[1, c] += scale * weights[c] * sine_of_turns(left)


@compiled
def _search(
    turns: Floats,
    weights: Floats,
    rates: Floats,
    start: float,
    trials: Floats,
    phasors: Floats,
    work: Floats,
) -> tuple[float, float]:
    """TEC, and the mean squared misfit. It looks near the start, and far only if that fails."""
    count = total(weights)
    if count == 0:
        return 0.0, 0.0
    tec, misfit = _climb(turns, weights, rates, start, work)
    if misfit > _LOST_TURNS2:
        work[:] = 0
        _add_phasors(turns, weights, rates, 0.0, 1.0, work)
        best, most = 0.0, -1.0
        for n, trial in enumerate(trials):
            real = dot(work[0], phasors[0, n]) + dot(work[1], phasors[1, n])
            imaginary = dot(work[1], phasors[0, n]) - dot(work[0], phasors[1, n])
            power = (real**2 + imaginary**2) / (1 + _COST_PER_WRAP / 4 * abs(trial * rates[0]))
            if power > most:
                best, most = trial, power
        other, its_misfit = _climb(turns, weights, rates, best, work)
        if _cost(other, its_misfit, rates) < _cost(tec, misfit, rates):
            return other, its_misfit
    return tec, misfit


@inlined
def _cost(tec: float, misfit: float, rates: Floats) -> float:
    return (misfit + 1e-9) * (1 + _COST_PER_WRAP * abs(tec * rates[0]))


@compiled
def _climb(
    turns: Floats, weights: Floats, rates: Floats, start: float, work: Floats
) -> tuple[float, float]:
    """To the best fit within the start's wrap, and then from wrap to wrap while that gains."""
    for c in range(len(turns)):
        work[0, c] = weights[c] * rates[c]
    count, first, second = total(weights), total(work[0]), dot(work[0], rates)
    work[:] = 0
    _add_phasors(turns, weights, rates, start, 1.0, work)
    turn = np.arctan2(total(work[1]), total(work[0])) / (2 * np.pi)
    tec, misfit = _polish(turns, weights, rates, start + turn * count / first, second, work)
    for wrap in (first / second, -first / second):
        stepped = False
        while True:
            other, its_misfit = _polish(turns, weights, rates, tec + wrap, second, work)
            if _cost(other, its_misfit / count, rates) >= 0.999 * _cost(tec, misfit / count, rates):
                break
            tec, misfit, stepped = other, its_misfit, True
        if stepped:
            break
    return tec, misfit / count


@inlined
def _polish(
    turns: Floats, weights: Floats, rates: Floats, tec: float, second: float, work: Floats
) -> tuple[float, float]:
    """Least squares on the wrapped residuals: TEC, and the sum of their squares."""
    level, left = np.float32(tec), work[0]
    for c in range(len(turns)):
        residual = turns[c] - rates[c] * level
        left[c] = weights[c] * (residual - np.rint(residual))
    pull = dot(left, rates)
    return np.float64(level) + pull / second, max(dot(left, left) - pull**2 / second, 0.0)
