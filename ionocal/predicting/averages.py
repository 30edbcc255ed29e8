"""A value that stands for several slots is one measurement of their average.

Each slot is given the value, plus how far the posterior there lies from its own average over
those slots. A slot's noise holds the value's smear, which cancels in that average, so that share
of the average's misfit is added too. Repeating that ends where the posterior's average meets the
value as well as the noise allows, and where the value says nothing about the differences between
its slots.
"""

from collections.abc import Sequence

import numpy as np

from ionocal.gp.posterior import Gaps, Posterior
from ionocal.gp.windows import Windows
from ionocal.measurements import robust
from ionocal.measurements.measured import Measurements
from ionocal.model import Noise
from ionocal.solutions import Floats, Indices

_ROUNDS = 6
_MOST_SMEAR_SHARE = 0.9  # of a value's variance; no average is met exactly


def unaveraged(
    measured: Measurements,
    windows: Windows,
    values_mtecu: Floats,
    posteriors: Sequence[Posterior],
    closest: Indices,
    noise: Noise,
) -> Floats:
    """Return the (window, lag, station, facet) values.

    Each window is solved by its closest posterior.
    """
    slots, first = np.unique(windows.slots[:, 0], return_index=True)
    cells = np.arange(measured.solve[0].size).reshape(measured.solve.shape[1:])
    _, solve = np.unique(measured.solve[slots] * cells.size + cells, return_inverse=True)
    if solve.max() + 1 == solve.size:
        return values_mtecu
    shifts = np.zeros(measured.tec_mtecu.shape)
    owners = {index: first[closest[first] == index] for index in np.unique(closest[first])}
    gaps: dict[int, list[Gaps]] = {}
    smear_mtecu = measured.screening.smear_mtecu
    smear_share = (
        0.0 if smear_mtecu is None else (smear_mtecu / measured.sigma_mtecu(noise)[slots]) ** 2
    )
    smear_share = np.minimum(smear_share, _MOST_SMEAR_SHARE)
    means, misfits = np.full((2, *shifts[slots].shape), np.nan)

    def averaged(values: Floats) -> Floats:
        counts = np.bincount(solve.ravel(), np.isfinite(values).ravel())
        sums = np.bincount(solve.ravel(), np.nan_to_num(values).ravel())
        return (sums / np.maximum(counts, 1))[solve].reshape(values.shape)

    for _ in range(_ROUNDS):
        for index, own in owners.items():
            posterior = posteriors[index]
            design = posterior.design
            values = design.rows(values_mtecu[own] + shifts[windows.slots[own]])
            found = posterior.condition(values, gaps=gaps.get(index))
            gaps[index] = found.gaps
            misfit = posterior.noise(found)
            misfit[np.isnan(values)] = np.nan
            rows = np.searchsorted(slots, windows.slots[own, 0])
            means[rows] = robust.centred(design.windows(found.filled_mtecu - misfit)[:, 0])
            misfits[rows] = design.windows(misfit)[:, 0]
        shifts[slots] = np.nan_to_num(means - averaged(means) + smear_share * averaged(misfits))
    return values_mtecu + shifts[windows.slots]
