"""Rejection of values that the rest of their slot contradicts."""

import numpy as np

from ionocal.inference import linear, robust
from ionocal.inference.posterior import Conditioned, Posterior
from ionocal.solutions import Floats, Mask

THRESHOLD_SIGMA = 4.5
LENIENCY = 2.5
_ROUNDS = 25
# A station or facet that has lost this share of a slot is not trusted for the rest of it.
_HOPELESS_SHARE = 0.5


def reject(posterior: Posterior, values_mtecu: Floats, leniency: float = LENIENCY) -> Mask:
    """Outliers among (slot, row) values, in any frame, by their leave-one-out residuals.

    An outlier also spoils the residuals of its neighbours, so each round takes only each station's
    worst, and those that look innocent at the end come back. Where a whole station or facet
    scatters more than the model says, its threshold rises, by up to `leniency` times.
    """
    design = posterior.design
    rejected = np.zeros(values_mtecu.shape, bool)
    scores = np.full(values_mtecu.shape, np.nan)
    changed = np.arange(len(values_mtecu))
    for round_ in range(_ROUNDS + 1):
        kept = np.where(rejected, np.nan, values_mtecu)[changed]
        scores[changed] = _scores(posterior, posterior.condition(kept), values_mtecu[changed])
        grid = design.windows(scores)  # (slot, frame, station, facet)
        size = np.abs(grid) / _excess_scatter(grid, leniency)
        suspect = np.where(design.windows(rejected) == 0, np.nan_to_num(size), 0)
        worst = (
            (suspect > THRESHOLD_SIGMA)
            & (suspect == suspect.max(axis=(1, 3), keepdims=True))
            & (suspect > suspect.max(axis=(1, 2), keepdims=True) / 3)
        )
        changed = np.flatnonzero(worst.any(axis=(1, 2, 3)))
        if not len(changed) or round_ == _ROUNDS:
            break
        rejected |= design.rows(worst) == 1
    outlier = size > THRESHOLD_SIGMA
    known = np.isfinite(size)
    for axis in (2, 3):
        lost, had = outlier.sum(axis, keepdims=True), known.sum(axis, keepdims=True)
        outlier = outlier | (known & (lost >= _HOPELESS_SHARE * had) & (lost >= 3))
    return design.rows(outlier) == 1


def _scores(posterior: Posterior, slots: Conditioned, values_mtecu: Floats) -> Floats:
    """Each value's residual from the prediction by the other kept values, in sigmas."""
    # Flags lower the true diagonal a little, so these scores err on the side of keeping a value.
    scores = slots.pulls / np.sqrt(posterior.precision_diagonal)
    for slot, gap in enumerate(slots.gaps):
        residual = values_mtecu[slot, gap.rows] - slots.filled_mtecu[slot, gap.rows]
        scores[slot, gap.rows] = residual / np.sqrt(linear.column_squares(gap.whitener))
    return scores


def _excess_scatter(scores: Floats, leniency: float) -> Floats:
    excess = np.fmax(robust.scatter(scores, axis=(1, 2, 3)), 1)
    for axes in ((0, 1, 2), (0, 1, 3)):
        excess = excess * np.fmin(np.fmax(robust.scatter(scores / excess, axes), 1), leniency)
    return excess
