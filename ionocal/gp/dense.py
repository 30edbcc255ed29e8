"""The posterior with every row as a pivot. It is the quicker one if few rows are redundant."""

from dataclasses import dataclass

import numpy as np

from ionocal.gp import linear
from ionocal.gp.design import Design
from ionocal.gp.posterior import Conditioned, Mixer, Posterior, Uncertainty
from ionocal.physics.covariance import Covariance
from ionocal.solutions import Floats, Indices


@dataclass(frozen=True)
class _Uncertainty:
    factor: Floats  # the lower Cholesky factor of the covariance of the data
    noise_mtecu2: Floats
    rows: Indices

    def of(
        self, cross: Floats, prior_variance: Floats, even: bool, mixed: Mixer
    ) -> tuple[Floats, Floats | None]:
        seen = linear.solve_lower(self.factor, cross.astype(self.factor.dtype, copy=False))
        variance = prior_variance - linear.column_squares(mixed(seen), float)
        influence = linear.solve_lower_transposed(self.factor, seen).astype(np.float32, copy=False)
        influence = mixed(influence)
        # Whatever rounding does to that difference, the noise that is passed on remains.
        passed_on = np.einsum("i,ij,ij->j", self.noise_mtecu2, influence, influence)
        return np.maximum(variance, passed_on + 1e-12), None if even else influence[self.rows]


class DensePosterior(Posterior):
    def __init__(self, covariance: Covariance, design: Design) -> None:
        super().__init__(covariance, design, design.noise_mtecu**-2.0)
        self.pivots = design.rays
        noise = design.noise_covariance().tocoo()
        matrix = linear.gram(design.nuisance_columns, covariance.matrix(design.rays, design.rays))
        matrix[noise.row, noise.col] += noise.data
        factor = linear.cholesky(matrix)
        self.log_determinant = 2 * np.log(np.diag(factor)).sum()
        self._factor: Floats = factor.astype(self.variance_dtype)
        self._precision = linear.inverse_from_cholesky(factor)
        self.precision_diagonal = np.maximum(np.diag(self._precision), self.flag_precision)

    def precision(self, rows: Indices, in_full: bool = False) -> Floats:
        return self._precision[rows] if in_full else self._precision[np.ix_(rows, rows)]

    def alpha(self, values_mtecu: Floats) -> Floats:
        return linear.product(values_mtecu, self._precision)

    def weights(self, windows: Conditioned) -> Floats:
        return windows.alpha

    def uncertainty(self, rows: Indices) -> Uncertainty:
        return _Uncertainty(self._factor, self.design.independent_variance.astype(np.float32), rows)
