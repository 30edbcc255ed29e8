"""Pivoted Cholesky: a few rays stand in for all, since neighbouring stations are redundant."""

from dataclasses import dataclass, replace

import numpy as np

from ionocal.gp.linear import column_squares, gram, pivoted_cholesky, product, solve_lower
from ionocal.physics.compiled import mirror
from ionocal.physics.covariance import Covariance
from ionocal.physics.geometry import Rays
from ionocal.solutions import Floats, Indices

MOST_PIVOTS = 6000
_CANDIDATES = 5600
_ROWS_AT_ONCE = 2800
_MOST_OVERSHOOT = 10.0  # in variances of the noise; with less, sigma is good to a few per cent


@dataclass(frozen=True)
class LowRank:
    """K ≈ F.T @ F + diag(residual), for the (pivot, row) features F."""

    covariance: Covariance
    pivots: Rays
    pivot_factor: Floats  # the lower Cholesky factor of the pivots' own covariance
    features: list[Floats]  # in blocks of pivots, so that no step needs a second copy of all
    residual_mtecu2: Floats

    def overshoots(self, noise_mtecu: Floats) -> bool:
        """Return whether the pivots explain far more than some row's whole variance.

        Errors of rounding or cubature have then made K indefinite. They pass for knowledge, which
        spoils the mean and makes sigma far too small.
        """
        return bool(np.any(-self.residual_mtecu2 > _MOST_OVERSHOOT * noise_mtecu**2))


def factorise(covariance: Covariance, rays: Rays, tolerance_mtecu2: Floats) -> LowRank:
    """Take pivots until no ray has more than its tolerance of variance left unexplained."""
    residual = covariance.pairs(rays, rays)
    tolerance = np.minimum(tolerance_mtecu2, residual.max() / 2) + 1e-12 * residual.max()
    features: list[Floats] = []
    pivots: Indices = np.empty(0, np.intp)
    while len(pivots) < MOST_PIVOTS and len(wanting := np.flatnonzero(residual > tolerance)):
        level = 1.0
        if len(wanting) > _CANDIDATES:
            # A sample of the rays offers poor pivots, so take only the pressing ones from it.
            level = max(1.0, float(np.median(residual[wanting] / tolerance[wanting])) * 1e-3)
            wanting = np.sort(np.random.default_rng(0).choice(wanting, _CANDIDATES, replace=False))
        new, added = _extend(covariance, rays, features, wanting, tolerance * level, pivots)
        if not len(new):
            break
        features.append(added)
        pivots = np.r_[pivots, new]
        residual = residual - column_squares(added)
        residual[new] = 0
    factor = np.ascontiguousarray(_columns(features, pivots).T)
    return LowRank(covariance, rays[pivots], factor, features, residual)


def _columns(features: list[Floats], rows: Indices) -> Floats:
    """Return the features of some rows."""
    return np.vstack([np.empty((0, len(rows))), *(block.take(rows, axis=1) for block in features)])


def _extend(
    covariance: Covariance,
    rays: Rays,
    features: list[Floats],
    candidates: Indices,
    tolerance: Floats,
    pivots: Indices,
) -> tuple[Indices, Floats]:
    """Return new pivots from among the candidates, and their rows of features."""
    among = rays[candidates]
    unexplained = covariance.matrix(among, among)
    if len(pivots):
        mirror(gram(_columns(features, candidates).T, onto=unexplained, factor=-1.0)[None])
    scale = np.sqrt(tolerance[candidates])
    unexplained /= scale
    unexplained /= scale[:, None]
    factor, order = pivoted_cholesky(unexplained, 1.0)
    rank = min(len(factor), MOST_PIVOTS - len(pivots))
    new = candidates[order[:rank]]
    added = np.zeros((rank, len(rays)))
    factor *= scale[order]
    places = candidates[order]
    for pivot in range(rank):  # far quicker than all at once
        added[pivot, places] = factor[pivot]
    del unexplained, factor
    others = np.setdiff1d(np.arange(len(rays)), np.r_[candidates, pivots])
    if rank and len(others):
        own_factor = np.ascontiguousarray(added.take(new, axis=1).T)
        explained = _columns(features, new).T
        for part in np.array_split(others, -(-len(others) // _ROWS_AT_ONCE)):
            cross = covariance.matrix(rays[new], rays[part])
            if len(pivots):
                cross -= product(explained, _columns(features, part))
            added[:, part] = solve_lower(own_factor, cross)
    return new, added


def roughness_mtecu2(covariance: Covariance, rays: Rays) -> float:
    """Return the variance of a well-surrounded ray that all parallel rays leave unexplained."""
    parallel = rays[
        np.all(rays.direction == rays.direction[0], axis=1) & (rays.time_s == rays.time_s[0])
    ]
    if not covariance.fed_terms:
        return 0.0
    parallel = replace(parallel, pooled=False, patch=None)
    matrix = Covariance(covariance.fed_terms).matrix(parallel, parallel)
    eigenvalues, vectors = np.linalg.eigh(matrix)
    unexplained = 1 / np.sum(vectors**2 / np.maximum(eigenvalues, 1e-12), axis=1)
    return float(np.percentile(unexplained, 25))
