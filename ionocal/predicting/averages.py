"""A value that stands for several slots is one measurement of their mean.

Each slot is given the value, plus how far the posterior there lies from its own mean over those
slots. A slot's noise holds the value's smear, which cancels in that mean, so that share of the
mean's misfit is added too. Repeating this ends where the posterior's mean meets the value as well
as the noise allows, and where the value says nothing about the differences between its slots.
"""

from collections.abc import Sequence

import numpy as np

from ionocal.gp.posterior import Gaps, Posterior
from ionocal.gp.windows import Windows
from ionocal.measurements.footprint import solve_means
from ionocal.measurements.measured import Measurements
from ionocal.model import Noise
from ionocal.solutions import Floats, Indices

_ROUNDS = 4
_MOST_SMEAR_SHARE = 0.9  # of a value's variance; no mean is met exactly


def shifts_within_solves(
    measured: Measurements,
    noise: Noise,
    windows: Windows,
    values_mtecu: Floats,
    posteriors: Sequence[Posterior],
    closest: Indices,
) -> Floats:
    """Return what to add to (window, lag, station, facet) values. Each has a closest posterior."""
    slots, first = np.unique(windows.slots[:, 0], return_index=True)
    at_slots = measured.take(slots)
    shifts, solves = np.zeros(measured.tec_mtecu.shape), at_slots.footprint.pooled_solve
    smear_share = (at_slots.footprint.smear.by_value_mtecu / at_slots.sigma_mtecu(noise)) ** 2
    smear_share = np.minimum(smear_share, _MOST_SMEAR_SHARE)
    means, misfits = np.full((2, *solves.shape), np.nan)
    gaps: dict[int, list[Gaps]] = {}
    for _ in range(_ROUNDS * at_slots.footprint.slow(np.isfinite(at_slots.tec_mtecu)).any()):
        for index in np.unique(closest[first]):
            posterior, rows = posteriors[index], closest[first] == index
            design = posterior.design
            values = design.rows(values_mtecu[first[rows]] + shifts[windows.slots[first[rows]]])
            found = posterior.condition(values, gaps=gaps.get(index))
            gaps[index] = found.gaps
            misfit = np.where(np.isnan(values), np.nan, posterior.noise(found))
            means[rows] = design.windows(found.filled_mtecu - misfit)[:, 0]
            misfits[rows] = design.windows(misfit)[:, 0]
        means -= at_slots.footprint.level(means[:, at_slots.footprint.owner])
        change = means - solve_means(means, solves) + smear_share * solve_means(misfits, solves)
        shifts[slots] = np.nan_to_num(change)
    return shifts[windows.slots]
