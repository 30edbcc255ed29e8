"""The posterior under a low-rank prior: P = Λ - G Gᵀ, where Λ is the precision of the noise."""

from dataclasses import dataclass, replace

import numpy as np

from ionocal.gp import linear
from ionocal.gp.design import Design
from ionocal.gp.pivots import MOST_PIVOTS, LowRank
from ionocal.gp.posterior import Conditioned, Gaps, Mixer, Posterior, Uncertainty
from ionocal.physics.compiled import mirror
from ionocal.solutions import Floats, Indices

_MOST_WHOLE_ROWS = 3200


@dataclass(frozen=True)
class _Uncertainty:
    pivot_factor: Floats
    shrinker: Floats
    gain: Floats

    def of(
        self, cross: Floats, prior_variance: Floats, even: bool, mixed: Mixer
    ) -> tuple[Floats, Floats | None]:
        cross = cross.astype(self.pivot_factor.dtype, copy=False)
        features = linear.solve_lower(self.pivot_factor, cross)
        unseen = prior_variance - linear.column_squares(mixed(features), float)
        shrunk = linear.lower_times(self.shrinker, features.astype(np.float32, copy=False))
        variance = np.maximum(unseen, 1e-12) + linear.column_squares(mixed(shrunk))
        return variance, None if even else mixed(linear.product(self.gain, shrunk))


def _in_float32(matrix: Floats, rows: Indices) -> Floats:
    """Return some rows, with no larger copy on the way."""
    taken = np.empty((len(rows), matrix.shape[1]), np.float32)
    for place, row in zip(taken, rows, strict=True):
        place[:] = matrix[row]
    return taken


class LowRankPosterior(Posterior):
    def __init__(self, prior: LowRank, design: Design) -> None:
        self._noise_precision = design.noise_precision(np.maximum(prior.residual_mtecu2, 0))
        diagonal = self._noise_precision.diagonal()
        super().__init__(prior.covariance, design, diagonal)
        self._prior, self.pivots = prior, prior.pivots
        self.truncated = len(prior.pivots) >= MOST_PIVOTS
        self.indefinite = prior.overshoots(design.noise_mtecu)
        # The nuisances come first, so that targets, which have none, use only the trailing block.
        nuisances = design.nuisance_columns
        self._own = slice(nuisances.shape[1], None)
        features = np.empty((len(design), nuisances.shape[1] + len(prior.pivots)))
        np.concatenate([nuisances, prior.features.T], axis=1, out=features)
        if design.persistence.any():
            weighted = self._noise_precision @ features
            information = linear.product(features.T, weighted)
        else:
            root = np.sqrt(diagonal)[:, None]
            information = linear.gram(np.multiply(features, root, out=features).T)
            weighted = np.multiply(features, root, out=features)
        information[np.diag_indices_from(information)] += 1
        factor = linear.cholesky(information)
        # The noise's part of this is right only where it is independent.
        self.log_determinant = 2 * np.log(np.diag(factor)).sum() - np.log(diagonal).sum()
        self._shrinker = linear.invert_lower(factor)
        self._gain = linear.times_lower_transposed(weighted, self._shrinker)  # G
        self._whole: Floats | None = None
        self.precision_diagonal = np.maximum(
            diagonal - linear.column_squares(self._gain.T), self.flag_precision
        )

    def with_noise_of(self, design: Design) -> "LowRankPosterior":
        return LowRankPosterior(self._prior, design)

    def lightened(self) -> "LowRankPosterior":
        """Give up `with_noise_of`, and the memory that it needs."""
        self._prior = replace(self._prior, features=np.empty((0, 0)))
        return self

    def condition(
        self,
        values_mtecu: Floats,
        noise_ratios: Floats | None = None,
        gaps: list[Gaps] | None = None,
    ) -> Conditioned:
        flags = np.isnan(values_mtecu).sum(axis=1)
        size = len(self.design)
        if self._whole is None and size <= _MOST_WHOLE_ROWS and 20 * np.sum(flags**2) > size**2:
            self._whole = self._whole_precision()  # once, in place of a block for every window
        return super().condition(values_mtecu, noise_ratios, gaps)

    def precision(self, a: Indices, b: Indices) -> Floats:
        if self._whole is not None:
            return self._whole[np.ix_(a, b)]
        own = self._noise_precision[a][:, b].toarray()
        if a is not b:  # b is all the rows in another order, which is not worth a copy of G
            return own - linear.product(self._gain[a], self._gain.T)[:, b]
        shared = linear.gram(self._gain[a])
        mirror(shared[None])
        return own - shared

    def alpha(self, values_mtecu: Floats) -> Floats:
        if self._whole is not None:
            return linear.product(values_mtecu, self._whole)
        explained = linear.product(linear.product(values_mtecu, self._gain), self._gain.T)
        return (self._noise_precision @ values_mtecu.T).T - explained

    def weights(self, windows: Conditioned) -> Floats:
        projections = linear.product(windows.filled_mtecu, self._gain)
        coefficients = linear.product(projections, self._shrinker)[:, self._own]
        return linear.divided_by_lower(coefficients, self._prior.pivot_factor)

    def uncertainty(self, rows: Indices) -> Uncertainty:
        return _Uncertainty(
            self._prior.pivot_factor.astype(self.variance_dtype, copy=False),
            self._shrinker[self._own, self._own].astype(np.float32),
            _in_float32(self._gain[:, self._own], rows),
        )

    def _whole_precision(self) -> Floats:
        precision = linear.gram(self._gain)
        noise = self._noise_precision.tocoo()
        mirror(np.negative(precision, out=precision)[None])
        precision[noise.row, noise.col] += noise.data
        return precision
