"""The heavy-tailed likelihood of the noise, which gives each value a weight.

Noise follows Student's t. A value whose noise comes out as e sigmas then counts with the weight

    (v + 1) / (v + e²)

for v degrees of freedom. Nearly all weights are close to 1, so they are solved for only among the
values that the others do not predict. Those of little weight are the outliers, and are flagged.
"""

import numpy as np

from ionocal.gp import linear
from ionocal.gp.posterior import Conditioned, Gaps, Posterior
from ionocal.measurements import robust
from ionocal.solutions import Floats, Indices, Mask

_DEGREES_OF_FREEDOM = 5.0
_LEAST_WEIGHT = 0.25  # which a value has at about 4.5 sigma from what the others predict
_SUSPECT_SIGMA = 4.0
# An outlier also spoils the residuals around it, so each round takes only those near the worst.
_NEAR_WORST = 0.25
_MOST_ROUNDS = 12
_MOST_STEPS = 40
_SETTLED = 0.02  # the relative change of a weight in one step
# A station's or a facet's noise may be so many times that of the model, before it loses values.
LARGEST_NOISE_FACTOR = 2.5


def find_outliers(
    posterior: Posterior,
    values_mtecu: Floats,
    largest_factor: float = LARGEST_NOISE_FACTOR,
    noise_ratios: Floats | float = 1.0,
) -> tuple[Mask, Conditioned]:
    """Return the outliers among (window, row) values, and the posterior without them."""
    suspects, scales, without = _suspects(posterior, values_mtecu, largest_factor, noise_ratios)
    outliers = np.zeros(values_mtecu.shape, bool)
    for window in np.flatnonzero(suspects.any(axis=1)):
        rows = np.flatnonzero(suspects[window])
        residual_mtecu = values_mtecu[window, rows] - without.filled_mtecu[window, rows]
        found = weights(
            residual_mtecu / scales[window, rows],
            _covariance_in_gap(without.gaps[window], rows),
            posterior.design.noise_mtecu[rows] ** 2,
        )
        outliers[window, rows] = found < _LEAST_WEIGHT
    if len(cleared := np.flatnonzero(np.any(suspects != outliers, axis=1))):
        kept_mtecu = np.where(outliers, np.nan, values_mtecu)[cleared]
        without = without.updated(cleared, posterior.condition(kept_mtecu))
    return outliers, without


def weights(residual: Floats, covariance: Floats, noise_variance: Floats) -> Floats:
    """Return the weights of residuals whose covariance, with this noise in it, is known.

    These are steps of expectation-maximisation. They start with all of each residual taken for
    noise, because outliers side by side would otherwise back each other up.
    """

    def weights_at(noise_squares: Floats) -> Floats:
        freedom = _DEGREES_OF_FREEDOM
        return np.minimum((freedom + 1) / (freedom + noise_squares / noise_variance), 1)

    found = weights_at(np.square(residual) + np.diag(covariance))
    for _ in range(_MOST_STEPS):
        variance = noise_variance / found
        widened = covariance + np.diag(variance - noise_variance)
        precision = linear.inverse_from_cholesky(linear.cholesky(widened))
        noise = variance * np.einsum("ij,j", precision, residual)
        uncertainty = np.maximum(variance - variance**2 * np.diag(precision), 0)
        found, before = weights_at(noise**2 + uncertainty), found
        if np.abs(found / before - 1).max() < _SETTLED:
            break
    return found


def _suspects(
    posterior: Posterior, values_mtecu: Floats, largest_factor: float, noise_ratios: Floats | float
) -> tuple[Mask, Floats, Conditioned]:
    """Return the values without which all others fit, each value's scale, and that posterior."""
    design = posterior.design
    ratios = np.maximum(noise_ratios, 1)
    suspects = np.zeros(values_mtecu.shape, bool)
    without = posterior.condition(values_mtecu)
    scores = _scores(posterior, without, values_mtecu)
    for _ in range(_MOST_ROUNDS):
        grid = design.windows(scores / ratios)  # (window, lag, station, facet)
        factors = _noise_factors(grid, largest_factor)
        sizes = np.where(design.windows(suspects) == 0, np.nan_to_num(np.abs(grid) / factors), 0)
        by_station = sizes.max(axis=(1, 3), keepdims=True)
        limit = np.maximum(_NEAR_WORST * by_station.max(axis=2, keepdims=True), _SUSPECT_SIGMA)
        new = design.rows((by_station > limit) & (sizes > _NEAR_WORST * by_station)) == 1
        if not len(changed := np.flatnonzero(new.any(axis=1))):
            break
        suspects |= new
        latest = posterior.condition(np.where(suspects, np.nan, values_mtecu)[changed])
        scores[changed] = _scores(posterior, latest, values_mtecu[changed])
        without = without.updated(changed, latest)
    return suspects, ratios * design.rows(np.broadcast_to(factors, grid.shape)), without


def _covariance_in_gap(gap: Gaps, rows: Indices) -> Floats:
    """Return the covariance of some flagged rows, given all those that are not flagged."""
    root = gap.whitener[:, np.searchsorted(gap.rows, rows)]
    return linear.product(root.T, root)


def _scores(posterior: Posterior, slots: Conditioned, values_mtecu: Floats) -> Floats:
    """Return each value's residual from the prediction by the other kept values, in sigmas."""
    # Flags lower the true diagonal a little, so these scores err on the side of keeping a value.
    scores = slots.alpha / np.sqrt(posterior.precision_diagonal)
    for slot, gap in enumerate(slots.gaps):
        residual = values_mtecu[slot, gap.rows] - slots.filled_mtecu[slot, gap.rows]
        scores[slot, gap.rows] = residual / np.sqrt(linear.column_squares(gap.whitener))
    return scores


def _noise_factors(scores: Floats, largest: float) -> Floats:
    """Return how much more than the model says each window, facet and station scatters."""
    factors = np.fmax(robust.scatter(scores, axis=(1, 2, 3)), 1)
    for axes in ((0, 1, 2), (0, 1, 3)):
        factors = factors * np.fmin(np.fmax(robust.scatter(scores / factors, axes), 1), largest)
    return factors
