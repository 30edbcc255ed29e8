"""A value that stands for several slots is one measurement of their average.

Each slot is given the value, plus how far the posterior there lies from its own average over
those slots. Repeating that ends where the posterior's average meets the value as well as the
noise allows, and where the value says nothing about the differences between its slots.
"""

from collections.abc import Sequence

import numpy as np

from ionocal.gp.posterior import Gaps, Posterior
from ionocal.gp.windows import Windows
from ionocal.measurements import robust
from ionocal.measurements.measured import Measurements
from ionocal.solutions import Floats, Indices

_ROUNDS = 5


def unaveraged(
    measured: Measurements,
    windows: Windows,
    values_mtecu: Floats,
    posteriors: Sequence[Posterior],
    closest: Indices,
) -> Floats:
    """The (window, lag, station, facet) values. Each window is solved by its closest posterior."""
    slots, first = np.unique(windows.slots[:, 0], return_index=True)
    cells = np.arange(measured.solve[0].size).reshape(measured.solve.shape[1:])
    _, solve = np.unique(measured.solve[slots] * cells.size + cells, return_inverse=True)
    if solve.max() + 1 == solve.size:
        return values_mtecu
    shifts = np.zeros(measured.tec_mtecu.shape)
    owners = {index: first[closest[first] == index] for index in np.unique(closest[first])}
    gaps: dict[int, list[Gaps]] = {}
    means = np.full(shifts[slots].shape, np.nan)
    for _ in range(_ROUNDS):
        for index, own in owners.items():
            posterior, design = posteriors[index], posteriors[index].design
            values = design.rows(values_mtecu[own] + shifts[windows.slots[own]])
            found = posterior.condition(values, gaps=gaps.get(index))
            gaps[index] = found.gaps
            fitted = found.filled_mtecu - (design.noise_covariance() @ found.pulls.T).T
            fitted = np.where(np.isnan(values), np.nan, fitted)
            means[np.searchsorted(slots, windows.slots[own, 0])] = robust.centred(
                design.windows(fitted)[:, 0]
            )
        known = np.isfinite(means).ravel()
        counts = np.bincount(solve.ravel(), known)
        averages = np.bincount(solve.ravel(), np.nan_to_num(means).ravel()) / np.maximum(counts, 1)
        shifts[slots] = np.nan_to_num(means - averages[solve].reshape(means.shape))
    return values_mtecu + shifts[windows.slots]
