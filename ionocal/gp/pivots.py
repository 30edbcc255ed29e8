"""Pivoted Cholesky: a few rays stand in for all, since neighbouring stations are redundant."""

from dataclasses import dataclass, replace

import numpy as np

from ionocal.gp.linear import column_squares, pivoted_cholesky, product, solve_lower
from ionocal.physics.covariance import Covariance
from ionocal.physics.geometry import Rays
from ionocal.solutions import Floats, Indices

MOST_PIVOTS = 6000
_CANDIDATES = 5600
_MOST_OVERSHOOT = 10.0  # in variances of the noise; with less, sigma is good to a few per cent


@dataclass(frozen=True)
class LowRank:
    """K ≈ features.T @ features + diag(residual)."""

    covariance: Covariance
    pivots: Rays
    pivot_factor: Floats  # the lower Cholesky factor of the pivots' own covariance
    features: Floats  # (pivot, row)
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
    features = np.empty((0, len(rays)))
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
        features = np.vstack([features, added]) if len(pivots) else added
        pivots = np.r_[pivots, new]
        residual = residual - column_squares(added)
        residual[new] = 0
    factor = np.ascontiguousarray(features.take(pivots, axis=1).T)
    return LowRank(covariance, rays[pivots], factor, features, residual)


def _extend(
    covariance: Covariance,
    rays: Rays,
    features: Floats,
    candidates: Indices,
    tolerance: Floats,
    pivots: Indices,
) -> tuple[Indices, Floats]:
    """Return new pivots from among the candidates, and their rows of features."""
    among = rays[candidates]
    unexplained = covariance.matrix(among, among)
    if len(pivots):
        known = features[:, candidates]
        unexplained -= product(known.T, known)
    scale = np.sqrt(tolerance[candidates])
    unexplained /= scale
    unexplained /= scale[:, None]
    factor, order = pivoted_cholesky(unexplained, 1.0)
    rank = min(len(factor), MOST_PIVOTS - len(pivots))
    new = candidates[order[:rank]]
    added = np.zeros((rank, len(rays)))
    factor *= scale[order]
    places = candidates[order]
    for row, found in zip(added, factor, strict=False):  # far quicker than all rows at once
        row[places] = found
    others = np.setdiff1d(np.arange(len(rays)), np.r_[candidates, pivots])
    if rank and len(others):
        own_factor = np.ascontiguousarray(added.take(new, axis=1).T)
        explained = features[:, new].T
        for part in np.array_split(others, -(-len(others) // _CANDIDATES)):
            cross = covariance.matrix(rays[new], rays[part])
            if len(pivots):
                cross -= product(explained, features[:, part])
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
