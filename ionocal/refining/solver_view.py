"""What a solver makes of the true TEC: means over its tied stations, and over its intervals."""

import numpy as np

from ionocal.measurements import robust
from ionocal.measurements.measured import Measurements
from ionocal.solutions import Floats, Indices

# Members of a tie that move apart by less than this have not been solved for again.
_UNCHANGED_MTECU = 0.02


def as_solved(
    tec_mtecu: Floats, measured: Measurements, solved_mtecu: Floats
) -> tuple[Floats, Indices]:
    """Return (time, station, facet) TEC as this solver would have written it, without noise.

    The second array numbers the values that come from one solve. `solved_mtecu` is the solver's own
    TEC, which shows when a second, slower solve has freed the members of a tie.
    """
    screening = measured.screening
    tec_mtecu = tec_mtecu.copy()
    solves = measured.solve[:, screening.owner]
    within_ties = np.zeros(tec_mtecu.shape)
    noise_solves = solves.copy()
    for owner in np.flatnonzero(np.bincount(screening.owner) > 1):
        group = screening.owner == owner
        mean = tec_mtecu[:, group].mean(axis=1, keepdims=True)
        if screening.partly_tied:
            apart = solved_mtecu[:, group] - robust.mean(solved_mtecu[:, group], axis=1)
            steps = robust.median(np.abs(np.diff(apart, axis=0)), axis=1) > _UNCHANGED_MTECU
            noise_solves[:, group] = np.concatenate([0 * solves[:1, :1], np.cumsum(steps, axis=0)])
            within_ties[:, group] = _solve_means(tec_mtecu[:, group] - mean, noise_solves[:, group])
        tec_mtecu[:, group] = mean
    # A value can be held relative to the others, whatever the reference does meanwhile.
    level = robust.median(tec_mtecu, axis=1)
    return _solve_means(tec_mtecu - level, solves) + level + within_ties, noise_solves


def _solve_means(values: Floats, solves: Indices) -> Floats:
    """Return each value's mean over the slots that have its number."""
    cells = np.arange(values[0].size).reshape(values.shape[1:])
    _, labels = np.unique((solves * cells.size + cells).ravel(), return_inverse=True)
    means = np.bincount(labels, values.ravel()) / np.bincount(labels)
    return means[labels].reshape(values.shape)
