"""The Gaussian-process posterior for many windows that share a geometry but not their flags.

With the low-rank prior, the precision of the data is P = Λ - G Gᵀ, where Λ is that of the noise.
One factorisation serves every window. A window's flagged rows F are filled with what the other rows
predict for them, which leaves the mean exact, and the variance gains a term of rank |F|.
"""

from dataclasses import dataclass, replace

import numpy as np

from ionocal.gp import linear
from ionocal.gp.design import FLAG_VARIANCE_RATIO, OFFSET_VARIANCE_MTECU2, Design
from ionocal.gp.lowrank import LowRank, factorise, roughness_mtecu2
from ionocal.physics.compiled import mirror
from ionocal.physics.covariance import Covariance
from ionocal.solutions import Floats, Indices

# The prior variance that the low-rank prior may treat as noise, as a fraction of the noise's.
RANK_TOLERANCE = 0.09
COARSE_RANK_TOLERANCE = 0.35  # enough for residuals, which it leaves unbiased
_ROUNDING_SHARE = 0.01
_MOST_DENSE_ROWS = 3200
_MOST_ITERATIONS, _SOLVED = 40, 3e-4  # the latter in chi-squared for each row


@dataclass(frozen=True)
class Gaps:
    """A window's flagged rows, and the inverse of the Cholesky factor of P on them."""

    rows: Indices
    whitener: Floats


@dataclass(frozen=True)
class Conditioned:
    """Windows with their flags filled in."""

    pulls: Floats  # (window, row): P y
    filled_mtecu: Floats  # (window, row)
    gaps: list[Gaps]

    def updated(self, windows: Indices, newer: "Conditioned") -> "Conditioned":
        pulls, filled, gaps = self.pulls.copy(), self.filled_mtecu.copy(), list(self.gaps)
        pulls[windows], filled[windows] = newer.pulls, newer.filled_mtecu
        for window, gap in zip(windows, newer.gaps, strict=True):
            gaps[window] = gap
        return Conditioned(pulls, filled, gaps)


class Posterior:
    def __init__(self, prior: LowRank, design: Design) -> None:
        self.prior, self.design = prior, design
        self.noise_precision = design.noise_precision(prior.residual_mtecu2)
        # These come first, so that targets, which have none of them, use only the trailing block.
        features = np.hstack([design.nuisance_columns, prior.features.T])
        features = np.ascontiguousarray(features)
        if design.persistence.any():
            weighted = self.noise_precision @ features
            information = linear.product(features.T, weighted)
        else:
            root = np.sqrt(self.noise_precision.diagonal())[:, None]
            information = linear.gram(np.multiply(features, root, out=features).T)
            weighted = np.multiply(features, root, out=features)
        information[np.diag_indices_from(information)] += 1
        factor = linear.cholesky(information)
        self._log_determinant = 2 * np.log(np.diag(factor)).sum()
        self.shrinker = linear.invert_lower(factor)
        self.gain = linear.times_lower_transposed(weighted, self.shrinker)  # G
        self._dense: Floats | None = None
        self.flag_precision = self.noise_precision.diagonal() / FLAG_VARIANCE_RATIO
        self.precision_diagonal = np.maximum(
            self.noise_precision.diagonal() - linear.column_squares(self.gain.T),
            self.flag_precision,
        )

    @classmethod
    def of(
        cls,
        covariance: Covariance,
        design: Design,
        tolerance: float | Floats = RANK_TOLERANCE,
        for_targets: bool = True,
    ) -> "Posterior":
        # Rounding does no harm while it is far below the field's own finest structure.
        roughness = roughness_mtecu2(covariance, design.rays)
        covariance = covariance.hurried(design.rays, _ROUNDING_SHARE * roughness)
        allowed = tolerance * design.noise_mtecu**2
        if for_targets:  # a smooth field is known far better than the noise, and needs few pivots
            allowed = np.minimum(allowed, allowed / 60 + 4 * roughness)
        posterior = cls(factorise(covariance, design.rays, allowed), design)
        if for_targets:  # it will not be built again with other noise
            posterior.prior = replace(posterior.prior, features=np.empty((0, 0)))
        return posterior

    def precision(self, a: Indices, b: Indices) -> Floats:
        """The block P[a, b]."""
        if self._dense is not None:
            return self._dense[np.ix_(a, b)]
        own = self.noise_precision[a][:, b].toarray()
        if a is not b:
            return own - linear.product(self.gain[a], self.gain[b].T)
        shared = linear.gram(self.gain[a])
        mirror(shared[None])
        return own - shared

    def condition(
        self,
        values_mtecu: Floats,
        noise_ratios: Floats | None = None,
        gaps: list[Gaps] | None = None,
    ) -> Conditioned:
        """On (window, row) values with NaN for flags, whose noise is the design's times a ratio.

        The gaps of an earlier call with the same flags save their factorisation.
        """
        flags, size = np.isnan(values_mtecu).sum(axis=1), len(self.design)
        if self._dense is None and size <= _MOST_DENSE_ROWS and 20 * np.sum(flags**2) > size**2:
            self._dense = self._whole_precision()  # once, in place of a block for every window
        gaps = gaps or [self._gaps(np.flatnonzero(np.isnan(window))) for window in values_mtecu]
        filled = self._filled(np.nan_to_num(values_mtecu), gaps)
        if noise_ratios is not None and len(uneven := np.flatnonzero(np.any(noise_ratios != 1, 1))):
            own_gaps = [gaps[window] for window in uneven]
            ratios = np.where(np.isnan(values_mtecu), 1, noise_ratios)[uneven]
            filled[uneven] = self._equivalent(filled[uneven], own_gaps, ratios)
        return Conditioned(self._pulls(filled), filled, gaps)

    def log_evidence(self, values_mtecu: Floats) -> float:
        """The log density of the values' differences between stations, for independent noise."""
        windows = self.condition(values_mtecu)
        known = np.isfinite(values_mtecu)
        offsets = sum(len(np.unique(self.design.offset[rows])) for rows in known)
        determinant = len(known) * (
            self._log_determinant - np.log(self.noise_precision.diagonal()).sum()
        ) - 2 * sum(np.log(np.diag(gap.whitener)).sum() for gap in windows.gaps)
        misfit = np.sum(windows.filled_mtecu * windows.pulls)
        constant = (known.sum() - offsets) * np.log(2 * np.pi)
        return -(misfit + determinant + constant - offsets * np.log(OFFSET_VARIANCE_MTECU2)) / 2

    def _filled(self, values: Floats, gaps: list[Gaps]) -> Floats:
        """Overwrites the values."""
        if any(len(gap.rows) for gap in gaps):
            for window, pulls, gap in zip(values, self._pulls(values), gaps, strict=True):
                whitened = np.einsum("ij,j", gap.whitener, pulls[gap.rows])
                window[gap.rows] -= np.einsum("ji,j", gap.whitener, whitened)
        return values

    def _equivalent(self, filled: Floats, gaps: list[Gaps], ratios: Floats) -> Floats:
        """Values that give, under the design's noise, the mean that these give under their own.

        Their own noise adds D to the covariance. Conjugate gradients, preconditioned with P,
        solve for the pulls x, and the answer is the values less D x.
        """
        noise = self.design.noise_covariance()

        def excess(pulls: Floats) -> Floats:
            return ratios * (noise @ (ratios * pulls).T).T - (noise @ pulls.T).T

        def inner(a: Floats, b: Floats) -> Floats:
            return np.einsum("ij,ij->i", a, b)[:, None] + 1e-30

        pulls = self._pulls(filled)
        residual, size = -excess(pulls), np.ones((len(filled), 1))
        direction, unsolved = np.zeros((2, *pulls.shape))  # the latter is P⁻¹ times the former
        for _ in range(_MOST_ITERATIONS):
            solved = self._pulls(self._filled(residual.copy(), gaps))
            size, before = inner(residual, solved), size
            direction = solved + size / before * direction
            unsolved = residual + size / before * unsolved
            image = unsolved + excess(direction)
            step = size / inner(direction, image)
            pulls, residual = pulls + step * direction, residual - step * image
            if size.max() < _SOLVED * len(self.design):
                break
        return self._filled(filled - excess(pulls), gaps)

    def _whole_precision(self) -> Floats:
        precision, noise = linear.gram(self.gain), self.noise_precision.tocoo()
        mirror(np.negative(precision, out=precision)[None])
        precision[noise.row, noise.col] += noise.data
        return precision

    def _pulls(self, values: Floats) -> Floats:
        if self._dense is not None:
            return linear.product(values, self._dense)
        explained = linear.product(linear.product(values, self.gain), self.gain.T)
        return (self.noise_precision @ values.T).T - explained

    def _gaps(self, rows: Indices) -> Gaps:
        if not len(rows):
            return Gaps(rows, np.empty((0, 0)))
        block = self.precision(rows, rows)
        block[np.diag_indices_from(block)] += self.flag_precision[rows]
        return Gaps(rows, linear.invert_lower(linear.cholesky(block)))
