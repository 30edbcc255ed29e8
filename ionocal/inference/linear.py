"""Dense linear algebra on C-ordered arrays, without copies.

All of it goes through SciPy's BLAS: NumPy bundles a second one, whose threads would compete.
"""

import numpy as np
from scipy.linalg import blas, lapack

from ionocal.solutions import Floats


def product(a: Floats, b: Floats) -> Floats:
    """a @ b, where either may be a transposed view."""
    flip_a, flip_b = not a.flags.c_contiguous, not b.flags.c_contiguous
    gemm = blas.get_blas_funcs("gemm", (a, b))
    return gemm(1.0, b if flip_b else b.T, a if flip_a else a.T, trans_a=flip_b, trans_b=flip_a).T


def gram(a: Floats) -> Floats:
    """The lower triangle of a @ a.T."""
    if a.flags.c_contiguous:
        return blas.dsyrk(1.0, a.T, trans=1).T
    return blas.dsyrk(1.0, a).T


def cholesky(matrix: Floats) -> Floats:
    """The lower factor, from the lower triangle, which it overwrites."""
    factor, failed = lapack.dpotrf(matrix.T, overwrite_a=True)
    if failed or not np.isfinite(factor[-1, -1]):
        raise np.linalg.LinAlgError("a covariance matrix is not positive definite")
    return factor.T


def invert_lower(factor: Floats) -> Floats:
    """Overwrites its argument."""
    return lapack.dtrtri(factor.T, overwrite_c=True)[0].T


def inverse_from_cholesky(factor: Floats) -> Floats:
    """Overwrites its argument."""
    lower = lapack.dpotri(factor.T, overwrite_c=True)[0].T
    return lower + np.tril(lower, -1).T


def lower_times(lower: Floats, b: Floats) -> Floats:
    """lower @ b. Overwrites b."""
    trmm = blas.get_blas_funcs("trmm", (lower, b))
    return trmm(1.0, lower.T, b.T, side=1, overwrite_b=True).T


def times_lower_transposed(a: Floats, lower: Floats) -> Floats:
    """a @ lower.T. Overwrites a."""
    return blas.dtrmm(1.0, lower.T, a.T, trans_a=1, overwrite_b=True).T


def solve_lower(lower: Floats, b: Floats) -> Floats:
    """inverse(lower) @ b. Overwrites b."""
    return blas.dtrsm(1.0, lower.T, b.T, side=1, overwrite_b=True).T


def column_squares(a: Floats) -> Floats:
    return np.einsum("ij,ij->j", a, a)
