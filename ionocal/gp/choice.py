"""The cheapest posterior that is accurate enough for a purpose."""

from contextlib import suppress

import numpy as np

from ionocal.gp.dense import DensePosterior
from ionocal.gp.design import Design
from ionocal.gp.lowrank import LowRankPosterior
from ionocal.gp.pivots import LowRank, factorise, roughness_mtecu2
from ionocal.gp.posterior import Posterior
from ionocal.physics.covariance import Covariance
from ionocal.solutions import Floats

# The prior variance that the low-rank prior may treat as noise, as a fraction of the noise's.
RANK_TOLERANCE = 0.09
COARSE_RANK_TOLERANCE = 0.35  # enough for residuals, which it leaves unbiased
_ROUNDING_SHARE = 0.015  # which moves a mean by up to 0.04 sigma (rms)
# The dense posterior wins if this share of the rows would be pivots; small ones are cheap anyway.
_DENSE_SHARE = 0.72
_DENSE_ROWS = range(2500, 12_000)
_PROBE_ROWS = 600


def posterior_for_residuals(
    covariance: Covariance, design: Design, tolerance: float = COARSE_RANK_TOLERANCE
) -> LowRankPosterior:
    allowed = tolerance * design.noise_mtecu**2
    finest = max(roughness_mtecu2(covariance, design.rays), allowed.min())
    rounded = covariance.with_float32(design.rays, _ROUNDING_SHARE * finest)
    return LowRankPosterior(_low_rank(rounded, design, allowed), design)


def posterior_for_targets(
    covariance: Covariance, design: Design, tolerance: float | Floats = RANK_TOLERANCE
) -> Posterior:
    # Rounding does no harm while it is far below the field's own finest structure.
    roughness = roughness_mtecu2(covariance, design.rays)
    covariance = covariance.with_float32(design.rays, _ROUNDING_SHARE * roughness)
    # A smooth field is known far better than the noise, and needs few pivots.
    allowed = tolerance * design.noise_mtecu**2
    allowed = np.minimum(allowed, allowed / 60 + 4 * roughness)
    if len(design) in _DENSE_ROWS and _pivot_share(covariance, design, allowed) > _DENSE_SHARE:
        with suppress(np.linalg.LinAlgError):  # pivoting survives an error of the cubature
            return DensePosterior(covariance, design)
    return LowRankPosterior(_low_rank(covariance, design, allowed), design, use_up=True)


def _low_rank(covariance: Covariance, design: Design, allowed_mtecu2: Floats) -> LowRank:
    """Return the low-rank prior, in float64 after all if float32 proves too coarse."""
    prior = factorise(covariance, design.rays, allowed_mtecu2)
    if prior.overshoots(design.noise_mtecu) and any(term.single for term in covariance.fed_terms):
        exact = covariance.with_float32(design.rays, max_error_mtecu2=0)
        prior = factorise(exact, design.rays, allowed_mtecu2)
    return prior


def _pivot_share(covariance: Covariance, design: Design, allowed_mtecu2: Floats) -> float:
    """Return the share of pivots among the field's central rows, the likeliest to be redundant."""
    directions = design.rays.direction
    distance = np.linalg.norm(directions - directions.mean(axis=0), axis=1)
    rows = np.flatnonzero(distance <= np.sort(distance)[:_PROBE_ROWS][-1])
    return len(factorise(covariance, design.rays[rows], allowed_mtecu2[rows]).pivots) / len(rows)
