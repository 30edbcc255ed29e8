"""Rejection of values that the rest of their slot contradicts."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from ionocal.gp import linear
from ionocal.gp.posterior import Conditioned, Posterior
from ionocal.measurements import robust
from ionocal.solutions import Floats, Indices, Mask

THRESHOLD_SIGMA = 4.5
LENIENCY = 2.5
_ROUNDS = 28
_LATEST_REVIEW = 24
_LEAST_COUPLING, _REVIEWED_NEIGHBOURS = 0.15, 12  # a partial correlation, and a count
# A station or facet that has lost this share of a slot is not trusted for the rest of it.
_HOPELESS_SHARE = 0.5


def reject(
    posterior: Posterior,
    values_mtecu: Floats,
    leniency: float = LENIENCY,
    noise_ratios: Floats | float = 1.0,
) -> tuple[Mask, Conditioned]:
    """Outliers among (window, row) values, at any lag, by their leave-one-out residuals, and
    the posterior without them.

    An outlier also spoils the residuals of its neighbours, so each round takes only each station's
    worst, and those that look innocent at the end come back. Where a whole station or facet
    scatters more than the model says, its threshold rises, by up to `leniency` times.
    """
    design = posterior.design
    rejected = np.zeros(values_mtecu.shape, bool)
    scores = np.full(values_mtecu.shape, np.nan)
    changed = np.arange(len(values_mtecu))
    reviewed = False
    whole: Conditioned | None = None
    for round_ in range(_ROUNDS):
        kept = np.where(rejected, np.nan, values_mtecu)[changed]
        latest = posterior.condition(kept)
        scores[changed] = _scores(posterior, latest, values_mtecu[changed])
        whole = whole.updated(changed, latest) if whole else latest
        grid = design.windows(scores / np.maximum(noise_ratios, 1))  # (window, lag, station, facet)
        excess = _excess_scatter(grid, leniency)
        size = np.abs(grid) / excess
        suspect = np.where(design.windows(rejected) == 0, np.nan_to_num(size), 0)
        worst = (
            (suspect > THRESHOLD_SIGMA)
            & (suspect == suspect.max(axis=(1, 3), keepdims=True))
            & (suspect > suspect.max(axis=(1, 2), keepdims=True) / 3)
        )
        verdict = rejected | (design.rows(worst) == 1)
        if not reviewed and (not worst.any() or round_ == _LATEST_REVIEW):
            scales = design.rows(np.broadcast_to(excess, grid.shape)) * np.maximum(noise_ratios, 1)
            verdict = _review(posterior, values_mtecu, verdict, scales)
            reviewed = True
        changed = np.flatnonzero((verdict != rejected).any(axis=1))
        rejected = verdict
        if not len(changed):
            break
    outlier = size > THRESHOLD_SIGMA
    known = np.isfinite(size)
    for axis in (2, 3):
        lost = outlier.sum(axis, keepdims=True)
        had = known.sum(axis, keepdims=True)
        outlier = outlier | (known & (lost >= _HOPELESS_SHARE * had) & (lost >= 3))
    final = design.rows(outlier) == 1
    assert whole
    if len(changed := np.union1d(changed, np.flatnonzero((final != rejected).any(axis=1)))):
        whole = whole.updated(
            changed, posterior.condition(np.where(final, np.nan, values_mtecu)[changed])
        )
    return final, whole


def _review(posterior: Posterior, values_mtecu: Floats, rejected: Mask, scales: Floats) -> Mask:
    """Outliers side by side support each other, and put the blame on the good values around them.

    So where a station has lost several, those and their neighbours are all taken out and admitted
    again, the most credible first. The verdict that explains the values better stands.
    """
    groups = {
        slot: found
        for slot, known in enumerate(np.isfinite(values_mtecu))
        if (found := list(_doubtful_groups(posterior, known, rejected[slot])))
    }
    if not groups:
        return rejected
    verdict = rejected.copy()
    kept = np.where(rejected, np.nan, values_mtecu)
    for slot, found in groups.items():
        kept[slot, np.concatenate(found)] = np.nan
    without = posterior.condition(kept[list(groups)])
    for slot, filled, gap in zip(groups, without.filled_mtecu, without.gaps, strict=True):
        for rows in groups[slot]:
            root = gap.whitener[:, np.searchsorted(gap.rows, rows)]
            covariance = linear.product(root.T, root)
            residual = (values_mtecu[slot, rows] - filled[rows]) / scales[slot, rows]
            rivals = (rejected[slot, rows], _left_out(residual, covariance))
            verdict[slot, rows] = min(rivals, key=partial(_cost, residual, covariance))
    return verdict


def _doubtful_groups(posterior: Posterior, known: Mask, rejected: Mask) -> Iterator[Indices]:
    """Yield each station's rejected rows with those that lean on them most, if any lean much."""
    station = posterior.design.station
    root = np.sqrt(posterior.precision_diagonal)
    for doubtful in np.flatnonzero(np.bincount(station[rejected]) > 1):
        rows = np.flatnonzero((station == doubtful) & known)
        lost = rows[rejected[rows]]
        others = rows[~rejected[rows]]
        coupling = np.abs(posterior.precision(lost, others)) / np.outer(root[lost], root[others])
        if coupling.max(initial=0) > _LEAST_COUPLING:
            yield np.r_[lost, others[np.argsort(-coupling.max(axis=0))[:_REVIEWED_NEIGHBOURS]]]


def _left_out(residual: Floats, covariance: Floats) -> Mask:
    """Admit the value that those admitted predict best, until only outliers are left."""
    out = np.ones(len(residual), bool)
    while out.any():
        squares = residual[out] ** 2 / np.diag(covariance)[out]
        if squares.min() > THRESHOLD_SIGMA**2:
            break
        best = np.flatnonzero(out)[squares.argmin()]
        gain, out[best] = covariance[best] / covariance[best, best], False
        residual = residual - gain * residual[best]
        covariance = covariance - np.outer(gain, covariance[best])
    return out


def _cost(residual: Floats, covariance: Floats, out: Mask) -> float:
    """Chi-squared, in which each outlier counts as a value at the threshold."""
    misfit = residual[~out] @ np.linalg.solve(covariance[np.ix_(~out, ~out)], residual[~out])
    return float(misfit + THRESHOLD_SIGMA**2 * out.sum())


def _scores(posterior: Posterior, slots: Conditioned, values_mtecu: Floats) -> Floats:
    """Return each value's residual from the prediction by the other kept values, in sigmas."""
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
