"""The bend that a solver's smoothing over frequency gives to the law of TEC.

The kernel is cut off at the band's edges, so the phases there lean towards the middle. That is in
proportion to each value's own TEC, which tells it from a bandpass or a beam, and it flattens the
law, which tells it from the third-order term.
"""

import numpy as np

from ionocal.measurements import robust
from ionocal.measurements.reading import SolutionSet
from ionocal.measurements.split import Split, reference_gains
from ionocal.measurements.survey import Survey
from ionocal.physics.phasors import phasor
from ionocal.physics.units import RAD_HZ_PER_MTECU
from ionocal.solutions import LEAST_FACETS, Floats
from ionocal.timeline import evenly

_SLOTS = 8
_CHANNELS = (6, 512)  # with fewer no edge shows, and with more they are not smoothed one by one
_WIDTHS_BANDS = np.geomspace(0.03, 2, 30)
# DP3 smooths after each of its damped steps, so its result is smoother than one pass would be.
_STEP = 0.2
_LEAST_EXPLAINED = 0.7  # of the phases' dependence on TEC, for that to be the kernel's
_LEAST_SIGMA = 6.0


def bends_rad_per_mtecu(source: SolutionSet, found: Survey) -> Floats | None:
    """Return the (freq, station, facet) phase that any smoothing adds for each mTECU."""
    frequencies_hz = source.grid.frequencies_hz
    if not (source.has_phases and _CHANNELS[0] <= len(frequencies_hz) <= _CHANNELS[1]):
        return None
    if np.count_nonzero(found.facet_slots) < LEAST_FACETS:
        return None
    products, squares = _regression(source, found)
    widths_hz = _WIDTHS_BANDS * np.ptp(frequencies_hz)
    kinds = np.array(
        [[kernel_bend(frequencies_hz, x, grows) for x in widths_hz] for grows in (False, True)]
    )
    # How much of the phases' squares each trial removes, by (kind, width, station, facet).
    gains = np.tensordot(2 * kinds, products, 1) - np.tensordot(kinds**2, squares, 1)
    kind, usual = np.unravel_index(np.argmax(gains.sum(axis=(2, 3))), gains.shape[:2])
    trials, gains = kinds[kind], gains[kind]
    explains = gains[usual].sum() > _LEAST_EXPLAINED * _most_gain(products, squares, (1, 2))
    if not (explains and _is_clear(trials[usual], products, squares)):
        return None
    # A width is a factor of the facet's times one of the station's, as in DP3.
    widths = np.full(gains.shape[1:], usual)
    steps = np.arange(1 - len(trials), len(trials))
    for axis in (1, 2, 1, 2):
        moved = np.clip(widths + steps[:, None, None], 0, len(trials) - 1)
        sums = np.take_along_axis(gains, moved, axis=0).sum(axis=axis, keepdims=True)
        has_own = sums.max(axis=0) > _LEAST_EXPLAINED * _most_gain(products, squares, axis)
        widths = np.clip(widths + has_own * steps[sums.argmax(axis=0)], 0, len(trials) - 1)
    return np.moveaxis(trials[widths], 2, 0)


def kernel_bend(frequencies_hz: Floats, width_hz: float, grows: bool) -> Floats:
    """Return what DP3's kernel adds to the phase of one mTECU, beyond what passes for TEC.

    It is a Gaussian that ends one channel beyond half its width. With a reference frequency, that
    width `grows` in proportion to the frequency.
    """
    rates = RAD_HZ_PER_MTECU / frequencies_hz
    widths_hz = width_hz * (frequencies_hz[:, None] / frequencies_hz.mean()) ** grows
    gaps_hz = np.abs(np.subtract.outer(frequencies_hz, frequencies_hz))
    reach_hz = np.minimum(widths_hz, widths_hz / 2 + np.median(np.diff(frequencies_hz)))
    kernel = np.exp(-9 * (gaps_hz / widths_hz) ** 2) * (gaps_hz <= reach_hz)
    kernel /= kernel.sum(axis=1, keepdims=True)
    smoothed = np.linalg.solve(np.eye(len(rates)) - (1 - _STEP) * kernel, _STEP * kernel @ rates)
    return smoothed * (rates @ rates) / (smoothed @ rates) - rates


def _most_gain(products: Floats, squares: Floats, axes: int | tuple[int, ...]) -> Floats:
    """Return what a bend of any shape would remove, if it were the same along these axes."""
    products, squares = (each.sum(axis=axes, keepdims=True) for each in (products, squares))
    return np.sum(products**2 / (squares + 1e-30), axis=0)


def _regression(source: SolutionSet, found: Survey) -> tuple[Floats, Floats]:
    """Return (freq, station, facet) weighted sums of TEC times the phase it leaves, and squared."""
    slots = np.flatnonzero(found.usable_slots)
    slots = slots[evenly(len(slots), _SLOTS)]
    solutions = source.read(slots)
    assert solutions.misfit_rad is not None
    variance_rad2 = robust.median(solutions.misfit_rad, axis=(0, 1)).ravel() ** 2
    weights = np.nan_to_num(1 / (variance_rad2 + robust.median(variance_rad2) + 1e-12))
    weights *= ~found.noisy_facets / weights.sum()
    tec_mtecu = solutions.tec_mtecu[:, None, None]
    rates = (RAD_HZ_PER_MTECU / source.grid.frequencies_hz)[:, None, None, None]
    left_rad = source.phases_rad(slots) - rates * tec_mtecu
    units = np.where(np.isfinite(left_rad), phasor(left_rad), 0)
    gauge = reference_gains(units, np.argsort(-found.station_slots, kind="stable"))
    residuals = Split.of(units, weights, gauge, rounds=2).residuals(units)
    tec_mtecu = tec_mtecu - robust.mean(tec_mtecu, axis=3)
    tec_mtecu = np.nan_to_num(tec_mtecu - np.nansum(weights * tec_mtecu, axis=4, keepdims=True))
    weighted = weights * tec_mtecu * (units != 0)
    return (weighted * residuals.imag).sum(axis=(0, 2)), (weighted * tec_mtecu).sum(axis=(0, 2))


def _is_clear(bend: Floats, products: Floats, squares: Floats) -> bool:
    """Return whether the cells agree on a bend. Each has persistent errors of its own."""
    seen, expected = np.tensordot(bend, products, 1), np.tensordot(bend**2, squares, 1)
    return bool(seen.sum() > _LEAST_SIGMA * np.linalg.norm(seen - expected))
