"""The posterior under a low-rank prior: P = Λ - G Gᵀ, where Λ is the precision of the noise."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ionocal.gp import linear
from ionocal.gp.design import Design
from ionocal.gp.pivots import MOST_PIVOTS, LowRank
from ionocal.gp.posterior import Conditioned, Gaps, Mixer, Posterior, Uncertainty
from ionocal.physics.compiled import mirror
from ionocal.solutions import Floats, Indices

_MOST_WHOLE_ROWS = 3200
_PIVOTS_AT_ONCE = 64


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


def _times_sparse(matrix: Floats, factor: sparse.sparray) -> Floats:
    """Return matrix @ factor, in place."""
    if factor.nnz == len(diagonal := factor.diagonal()):
        return np.multiply(matrix, diagonal, out=matrix)
    for part in np.array_split(matrix, -(-len(matrix) // _PIVOTS_AT_ONCE)):
        part[...] = part @ factor
    return matrix


class LowRankPosterior(Posterior):
    def __init__(self, prior: LowRank, design: Design, use_up: bool = False) -> None:
        """To `use_up` the prior's features halves the memory, but rules out `with_noise_of`."""
        whitener = design.noise_whitener(np.maximum(prior.residual_mtecu2, 0))
        self._noise_precision = sparse.csr_array(whitener.T @ whitener)
        diagonal = self._noise_precision.diagonal()
        super().__init__(prior.covariance, design, diagonal)
        self._prior, self.pivots = prior, prior.pivots
        self.truncated = len(prior.pivots) >= MOST_PIVOTS
        self.indefinite = prior.overshoots(design.noise_mtecu)
        # The nuisances come first, so that targets, which have none, use only the trailing block.
        nuisances = design.nuisance_columns.T
        self._own = slice(len(nuisances), None)
        features = np.empty((len(nuisances) + len(prior.pivots), len(design)))
        features[: len(nuisances)] = nuisances
        blocks, end = prior.features if use_up else prior.features.copy(), len(features)
        while blocks:
            start = end - len(blocks[-1])
            features[start:end], end = blocks.pop(), start
        information = linear.gram(_times_sparse(features, whitener.T))
        information[np.diag_indices_from(information)] += 1
        factor = linear.cholesky(information)
        # The noise's part of this is right only where it is independent.
        self.log_determinant = 2 * np.log(np.diag(factor)).sum() - np.log(diagonal).sum()
        self._shrinker = linear.invert_lower(factor)
        self._gain = linear.lower_times(self._shrinker, _times_sparse(features, whitener))  # Gᵀ
        self._whole: Floats | None = None
        self.precision_diagonal = np.maximum(
            diagonal - linear.column_squares(self._gain), self.flag_precision
        )

    def with_noise_of(self, design: Design) -> "LowRankPosterior":
        return LowRankPosterior(self._prior, design)

    def condition(
        self,
        values_mtecu: Floats,
        noise_ratios: Floats | None = None,
        gaps: list[Gaps] | None = None,
    ) -> Conditioned:
        flags = np.isnan(values_mtecu).sum(axis=1)
        size = len(self.design)
        if self._whole is None and size <= _MOST_WHOLE_ROWS and 20 * np.sum(flags**2) > size**2:
            # Once, in place of a block for every window.
            self._whole = _less_gram(self._noise_precision, self._gain.T)
        return super().condition(values_mtecu, noise_ratios, gaps)

    def precision(self, rows: Indices, in_full: bool = False) -> Floats:
        if self._whole is not None:
            return self._whole[rows] if in_full else self._whole[np.ix_(rows, rows)]
        gain, noise = self._gain.take(rows, axis=1).T, self._noise_precision[rows]
        if in_full:
            return _plus_sparse(linear.product(np.negative(gain, out=gain), self._gain), noise)
        return _less_gram(noise[:, rows], gain)

    def alpha(self, values_mtecu: Floats) -> Floats:
        if self._whole is not None:
            return linear.product(values_mtecu, self._whole)
        explained = linear.product(linear.product(values_mtecu, self._gain.T), self._gain)
        return (self._noise_precision @ values_mtecu.T).T - explained

    def weights(self, windows: Conditioned) -> Floats:
        projections = linear.product(windows.filled_mtecu, self._gain.T)
        coefficients = linear.product(projections, self._shrinker)[:, self._own]
        return linear.divided_by_lower(coefficients, self._prior.pivot_factor)

    def uncertainty(self, rows: Indices) -> Uncertainty:
        gain = np.empty((len(self.pivots), len(rows)), np.float32)
        for place, line in zip(gain, self._gain[self._own], strict=True):  # with no larger copy
            place[:] = line[rows]
        return _Uncertainty(
            self._prior.pivot_factor.astype(self.variance_dtype, copy=False),
            self._shrinker[self._own, self._own].astype(np.float32),
            gain.T,
        )


def _less_gram(noise: sparse.sparray, gain: Floats) -> Floats:
    """Return noise - gain @ gain.T."""
    shared = linear.gram(gain, factor=-1.0)
    mirror(shared[None])
    return _plus_sparse(shared, noise)


def _plus_sparse(matrix: Floats, other: sparse.sparray) -> Floats:
    entries = other.tocoo()
    matrix[entries.row, entries.col] += entries.data
    return matrix
