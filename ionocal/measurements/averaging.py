"""Short slots as bins: their means, and over how many slots those are best taken.

Arrays are (slot, station, facet), and centred over the stations.
"""

from collections.abc import Iterable

import numpy as np
from scipy.ndimage import median_filter

from ionocal.measurements import robust
from ionocal.physics.geometry import distances
from ionocal.solutions import LEAST_FACETS, Floats
from ionocal.threads import concurrently
from ionocal.timeline import Bins, across_flags, cadence_s

_LONGEST_BIN_S = 140.0  # over more, the sky turns too far for one geometry
_LEAST_BINS = 6  # in a run of slots, to tell a change from noise
_OUTLIER_SIGMA = 4.0  # a slot so far from the others of its bin has half their weight
_NEIGHBOURS = 7
_GROWTH = 2.5  # of the ionosphere's squared change, when the time doubles
_STEADY_WRAPS = 0.15  # where a station scatters by less, a jump of a whole wrap is an error


def bin_means(
    tec_mtecu: Floats, wrap_mtecu: Floats, bins: Bins, weights: Floats | float = 1.0
) -> tuple[Floats, Floats, Floats]:
    """Return the bins' means, each slot's distance from its bin's, and how far it is believed.

    Wraps within a bin are undone, and outliers count little.
    """
    middles = _middle_values(tec_mtecu, bins)
    steps = without_wraps(tec_mtecu - middles[bins.of_slot], wrap_mtecu)
    deviations = steps - robust.median(steps, axis=2) * (steps.shape[2] >= LEAST_FACETS)
    deviations = deviations - _middle_values(deviations, bins)[bins.of_slot]
    others = np.where(deviations != 0, deviations, np.nan)
    scale = np.fmax(robust.scatter(others, axis=0), robust.scatter(others, axis=(0, 1)))
    scale = _OUTLIER_SIGMA * np.nan_to_num(scale, nan=1)
    credence = np.nan_to_num(1 / (1 + (deviations / scale) ** 4))
    shifts = bins.means(steps, np.nan_to_num(weights * credence))
    return middles + shifts, steps - shifts[bins.of_slot], credence


def _middle_values(values: Floats, bins: Bins) -> Floats:
    parts = np.split(values, np.flatnonzero(np.diff(bins.of_slot)) + 1)
    return np.array([_middle_value(part) for part in parts])


def _middle_value(values: Floats) -> Floats:
    """Return the lower median, which unlike the median never lies between two wraps."""
    rank = np.maximum(np.isfinite(values).sum(axis=0, keepdims=True) - 1, 0) // 2
    return np.take_along_axis(np.sort(values, axis=0), rank, axis=0)[0]


def without_wraps(steps_mtecu: Floats, wrap_mtecu: Floats) -> Floats:
    """Return changes over a short time without the facets' offsets or whole wraps."""
    steps_mtecu = robust.centred(steps_mtecu)
    common = _middle_value(np.moveaxis(steps_mtecu, 2, 0))[..., None]
    steady = robust.scatter(common, axis=0) < _STEADY_WRAPS * wrap_mtecu
    return steps_mtecu - wrap_mtecu * np.rint((steps_mtecu - ~steady * common) / wrap_mtecu)


def best_slots_per_bin(runs: Iterable[tuple[Floats, Floats, Floats]], stations_km: Floats) -> int:
    """Return the power of two at which bins lose least, to their noise and to the changes in them.

    Each run is the times, the TEC and the wraps of consecutive slots. The loss is Mallows' Cp.
    """
    losses: dict[int, list[float]] = {}
    for by_size in concurrently(lambda run: _losses(*run, stations_km), runs):
        for size, loss in by_size.items():
            losses.setdefault(size, []).append(loss)
    most_runs = max(map(len, losses.values()), default=0)
    totals = {size: sum(each) for size, each in losses.items() if len(each) == most_runs}
    return min(totals, key=totals.__getitem__, default=1)


def _losses(
    times_mjd_s: Floats, tec_mtecu: Floats, wrap_mtecu: Floats, stations_km: Floats
) -> dict[int, float]:
    """Return one run's loss for each size of bins that it can judge."""
    longest = min(_LONGEST_BIN_S / (cadence_s(times_mjd_s) or np.inf), len(tec_mtecu) / _LEAST_BINS)
    if longest < 2:
        return {}
    noise = noise_between_closest(facet_steps(tec_mtecu, wrap_mtecu), stations_km)
    # A facet counts as far as it does in a prediction.
    weights = np.nan_to_num(1 / (noise + np.nan_to_num(robust.median(noise), nan=1) + 1e-6))
    series = _facet_series(tec_mtecu, wrap_mtecu, weights)
    filled, losses = across_flags(series), {}
    for size in (2**power for power in range(int(np.log2(longest)) + 1)):
        bins = Bins.of(times_mjd_s, size)
        smoother = bins.interpolation(times_mjd_s) @ bins.means(np.eye(len(series)))
        changes = series - np.tensordot(smoother, filled, 1)
        changes = robust.scatter(changes - robust.mean(changes, axis=1), axis=0)[0] ** 2
        changes -= noise * np.mean(np.sum((np.eye(len(series)) - smoother) ** 2, axis=1))
        losses[size] = float(np.nansum(weights * (changes + noise / size)))
    return losses


def _facet_series(tec_mtecu: Floats, wrap_mtecu: Floats, weights: Floats) -> Floats:
    """Return the values without short slips of a wrap, or what a station does in all facets."""
    for _ in range(2):
        if tec_mtecu.shape[2] >= LEAST_FACETS:
            filled = np.nan_to_num(across_flags(tec_mtecu - robust.median(tec_mtecu, axis=2)))
            common = robust.median(tec_mtecu, axis=2) + filled @ weights[:, None] / (
                weights.sum() + 1e-30
            )
            tec_mtecu = tec_mtecu - common
        usual = median_filter(
            np.nan_to_num(across_flags(tec_mtecu)), (_NEIGHBOURS, 1, 1), mode="mirror"
        )
        tec_mtecu = tec_mtecu - wrap_mtecu * np.rint((tec_mtecu - usual) / wrap_mtecu)
    return tec_mtecu


def facet_steps(tec_mtecu: Floats, wrap_mtecu: Floats) -> Floats:
    """Return the changes from slot to slot, without what a station does in all its facets."""
    latest = np.maximum.accumulate(
        np.isfinite(tec_mtecu) * np.arange(len(tec_mtecu))[:, None, None]
    )
    steps = tec_mtecu[1:] - np.take_along_axis(tec_mtecu, latest[:-1], axis=0)
    steps = without_wraps(steps, wrap_mtecu[1:])
    if steps.shape[2] < LEAST_FACETS:
        return steps
    weights = np.isfinite(steps) * np.nan_to_num(1 / (robust.scatter(steps, (0, 1)) ** 2 + 1e-9))
    weights = np.minimum(weights, 10 * robust.median(weights, axis=2))
    sums = np.nansum(weights * steps, axis=2, keepdims=True)
    return steps - sums / (weights.sum(axis=2, keepdims=True) + 1e-30)


def noise_between_closest(steps_mtecu: Floats, stations_km: Floats) -> Floats:
    """Return each facet's noise, from the closest stations, which see the same changes."""
    live = np.flatnonzero(np.isfinite(steps_mtecu).any(axis=(0, 2)))
    if len(live) < 2:
        return np.zeros(steps_mtecu.shape[2])
    separation_km = distances(stations_km[live], stations_km[live]) + np.diag(np.inf + live)
    closest = np.argsort(separation_km.min(axis=1), kind="stable")[: max(2, len(live) // 2)]
    partners = live[separation_km.argmin(axis=1)[closest]]
    closest_mtecu = steps_mtecu[:, live[closest]]
    return np.fmin(
        _white_variance(closest_mtecu - steps_mtecu[:, partners]) / 2,
        _white_variance(closest_mtecu),
    )


def _white_variance(steps_mtecu: Floats) -> Floats:
    """Return by facet the part of the steps that does not grow from one slot to two."""
    one, two = (
        robust.scatter(x, (0, 1)).ravel() ** 2
        for x in (steps_mtecu, steps_mtecu[1:] + steps_mtecu[:-1])
    )
    return np.clip((_GROWTH * one - two) / (_GROWTH - 1), 0, one) / 2
