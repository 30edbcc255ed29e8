"""The Gaussian-process posterior for many windows that share a geometry but not their flags.

One precision P, the inverse of the covariance of the data, serves every window. A window's flagged
rows F are filled with what the other rows predict for them, which leaves the mean exact, and the
variance gains a term of rank |F|. The subclasses differ in how they hold P.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ionocal.gp import linear
from ionocal.gp.design import FLAG_VARIANCE_RATIO, OFFSET_VARIANCE_MTECU2, Design
from ionocal.physics.covariance import Covariance
from ionocal.physics.geometry import Rays
from ionocal.solutions import Floats, Indices

_MOST_ITERATIONS = 40
_WINDOWS_AT_ONCE = 60  # the iterations hold a dozen copies of their values
_SOLVED = 3e-4  # in chi-squared for each row
# With the prior's variance so many times the noise's, float32 makes sigma about 1% wrong.
_FLOAT32_RANGE = 1e5
Mixer = Callable[[Floats], Floats]  # from a column for each ray to one for each target


@dataclass(frozen=True)
class Gaps:
    """A window's flagged rows, and the inverse of the Cholesky factor of P on them."""

    rows: Indices
    whitener: Floats


@dataclass(frozen=True)
class Conditioned:
    """Windows with their flags filled in."""

    alpha: Floats  # (window, row): P y, as Rasmussen and Williams name it
    filled_mtecu: Floats  # (window, row)
    gaps: list[Gaps]

    def updated(self, windows: Indices, newer: "Conditioned") -> "Conditioned":
        alpha = self.alpha.copy()
        filled = self.filled_mtecu.copy()
        gaps = list(self.gaps)
        alpha[windows], filled[windows] = newer.alpha, newer.filled_mtecu
        for window, gap in zip(windows, newer.gaps, strict=True):
            gaps[window] = gap
        return Conditioned(alpha, filled, gaps)


class Uncertainty(Protocol):
    """What a posterior needs to keep for the variance of targets."""

    def of(
        self, cross: Floats, prior_variance: Floats, even: bool, mixed: Mixer
    ) -> tuple[Floats, Floats | None]:
        """Return the targets' variances, and each value's (row, target) weight in their means.

        `cross` is the covariance of the pivots with some rays, and may be overwritten. The weights
        are left out if the windows are `even`.
        """


class Posterior(ABC):
    pivots: Rays  # targets are predicted from their covariance with these
    precision_diagonal: Floats
    log_determinant: float  # of the covariance of the data
    truncated = False  # whether it had to make do with too few pivots
    indefinite = False  # whether the cubature was too coarse for its data

    def __init__(self, covariance: Covariance, design: Design, noise_precision: Floats) -> None:
        self.covariance, self.design = covariance, design
        self.flag_precision = noise_precision / FLAG_VARIANCE_RATIO

    @abstractmethod
    def precision(self, rows: Indices, in_full: bool = False) -> Floats:
        """Return the square block of P for some rows, or those rows in full."""

    @abstractmethod
    def alpha(self, values_mtecu: Floats) -> Floats:
        """Return P times each window's values."""

    @abstractmethod
    def weights(self, windows: Conditioned) -> Floats:
        """Return (window, pivot) weights, which turn a target's covariances into its mean."""

    @abstractmethod
    def uncertainty(self, rows: Indices) -> Uncertainty:
        """Return what the targets' variances need, with the weights of these rows."""

    @property
    def variance_dtype(self) -> type:
        """Return float32, which is twice as fast, if a target's variance survives its rounding.

        That variance is the small difference between the prior's and what the data explain.
        """
        if not any(term.single for term in self.covariance.fed_terms[:1]):
            return np.float64
        prior_mtecu2 = self.covariance.pairs(self.design.rays, self.design.rays).max()
        quiet = prior_mtecu2 > _FLOAT32_RANGE * np.median(self.design.noise_mtecu) ** 2
        return np.float64 if quiet else np.float32

    def condition(
        self,
        values_mtecu: Floats,
        noise_ratios: Floats | None = None,
        gaps: list[Gaps] | None = None,
    ) -> Conditioned:
        """Condition on (window, row) values, whose noise is the design's times a ratio.

        NaN is a flag. The gaps of an earlier call with the same flags save their factorisation.
        """
        gaps = gaps or [self._gaps(np.flatnonzero(np.isnan(window))) for window in values_mtecu]
        filled = self._filled(np.nan_to_num(values_mtecu), gaps)
        if noise_ratios is not None and len(uneven := np.flatnonzero(np.any(noise_ratios != 1, 1))):
            for some in np.array_split(uneven, -(-len(uneven) // _WINDOWS_AT_ONCE)):
                ratios = np.where(np.isnan(values_mtecu[some]), 1, noise_ratios[some])
                filled[some] = self._equivalent(filled[some], [gaps[n] for n in some], ratios)
        return Conditioned(self.alpha(filled), filled, gaps)

    def noise(self, windows: Conditioned) -> Floats:
        """Return the (window, row) part of the values that is likeliest to be noise."""
        return (self.design.noise_covariance() @ windows.alpha.T).T

    def denoised(self, windows: Conditioned) -> Floats:
        """Return the (window, row) mean along the design's own rays.

        It is the values less what noise and nuisances explain, so it takes no ray integral.
        """
        nuisances = self.design.nuisance_columns
        return windows.filled_mtecu - self.noise(windows) - windows.alpha @ nuisances @ nuisances.T

    def log_evidence(self, values_mtecu: Floats) -> float:
        """Return the log density of the differences between stations, for independent noise."""
        windows = self.condition(values_mtecu)
        known = np.isfinite(values_mtecu)
        offsets = sum(len(np.unique(self.design.offset[rows])) for rows in known)
        determinant = len(known) * self.log_determinant - 2 * sum(
            np.log(np.diag(gap.whitener)).sum() for gap in windows.gaps
        )
        misfit = np.sum(windows.filled_mtecu * windows.alpha)
        constant = (known.sum() - offsets) * np.log(2 * np.pi)
        return -(misfit + determinant + constant - offsets * np.log(OFFSET_VARIANCE_MTECU2)) / 2

    def _filled(self, values: Floats, gaps: list[Gaps]) -> Floats:
        """Fill the flagged values in place, with what the others predict."""
        if any(len(gap.rows) for gap in gaps):
            for window, alpha, gap in zip(values, self.alpha(values), gaps, strict=True):
                whitened = np.einsum("ij,j", gap.whitener, alpha[gap.rows])
                window[gap.rows] -= np.einsum("ji,j", gap.whitener, whitened)
        return values

    def _equivalent(self, filled: Floats, gaps: list[Gaps], ratios: Floats) -> Floats:
        """Return values that give, under the design's noise, the mean of these under their own.

        Their own noise adds D to the covariance. Conjugate gradients, preconditioned with P,
        solve for alpha, and the answer is the values less D alpha.
        """
        noise = self.design.noise_covariance()

        def excess(alpha: Floats) -> Floats:
            return ratios * (noise @ (ratios * alpha).T).T - (noise @ alpha.T).T

        def inner(a: Floats, b: Floats) -> Floats:
            return np.einsum("ij,ij->i", a, b)[:, None] + 1e-30

        alpha = self.alpha(filled)
        residual = -excess(alpha)
        size = np.ones((len(filled), 1))
        direction, unsolved = np.zeros((2, *alpha.shape))  # the latter is P⁻¹ times the former
        for _ in range(_MOST_ITERATIONS):
            solved = self.alpha(self._filled(residual.copy(), gaps))
            size, before = inner(residual, solved), size
            direction = solved + size / before * direction
            unsolved = residual + size / before * unsolved
            image = unsolved + excess(direction)
            step = size / inner(direction, image)
            alpha = alpha + step * direction
            residual = residual - step * image
            if size.max() < _SOLVED * len(self.design):
                break
        return self._filled(filled - excess(alpha), gaps)

    def _gaps(self, rows: Indices) -> Gaps:
        if not len(rows):
            return Gaps(rows, np.empty((0, 0)))
        block = self.precision(rows)
        block[np.diag_indices_from(block)] += self.flag_precision[rows]
        return Gaps(rows, linear.invert_lower(linear.cholesky(block)))
