"""Dense linear algebra on C-ordered arrays, in place and without the GIL.

SciPy's Python wrappers hold the GIL, so its BLAS and LAPACK are called through their Cython
entry points. Fortran sees each array transposed: our lower triangles are its upper ones.
"""

import ctypes
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numba.extending import get_cython_function_address
from scipy.linalg import cython_blas, cython_lapack

from ionocal.physics.compiled import mirror
from ionocal.solutions import Floats, Indices


@cache
def _routine(name: str, arguments: int) -> Callable[..., None]:
    module = cython_blas if name in cython_blas.__pyx_capi__ else cython_lapack
    address = get_cython_function_address(module.__name__, name)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * arguments)(address)


def _call(name: str, like: Floats, *arguments: Any) -> None:
    """Call a routine in the precision of `like`, with everything by reference for Fortran."""
    kinds: dict[type, Any] = {str: "S1", int: np.intc, float: like.dtype}
    held = [np.array(x, kinds[type(x)]) if type(x) in kinds else x for x in arguments]
    if not all(x.flags.forc and x.dtype in (like.dtype, np.intc, "S1") for x in held):
        raise TypeError(f"{name} needs contiguous arrays of one precision")
    prefix = "s" if like.dtype == np.float32 else "d"
    _routine(prefix + name, len(held))(*(x.ctypes.data for x in held))


def _as_stored(a: Floats) -> tuple[Floats, bool]:
    """Return a C-ordered array, and whether it holds the transpose of `a`."""
    flipped = a.flags.f_contiguous and not a.flags.c_contiguous
    return np.ascontiguousarray(a.T if flipped else a), flipped


def product(a: Floats, b: Floats) -> Floats:
    (rows, inner), columns = a.shape, b.shape[1]
    if inner != len(b):
        raise ValueError(f"cannot multiply {a.shape} by {b.shape}")
    out = np.zeros((rows, columns), a.dtype)
    if out.size and inner:
        (a, flip_a), (b, flip_b) = _as_stored(a), _as_stored(b)
        shape = ("NT"[flip_b], "NT"[flip_a], columns, rows, inner)
        _call("gemm", a, *shape, 1.0, b, b.shape[1], a, a.shape[1], 0.0, out, columns)
    return out


def gram(a: Floats, onto: Floats | None = None, factor: float = 1.0) -> Floats:
    """Return the lower triangle of factor a @ a.T, added in place to that of any `onto`."""
    (size, inner), out = a.shape, np.zeros((len(a), len(a))) if onto is None else onto
    a, flipped = _as_stored(a)
    if not out.flags.c_contiguous:
        raise TypeError("the matrix to add onto must be C-ordered")
    if a.size:
        _call("syrk", a, "U", "TN"[flipped], size, inner, factor, a, a.shape[1], 1.0, out, size)
    return out


def _in_place(name: str, matrix: Floats, *flags: str) -> Floats:
    matrix, failed = np.ascontiguousarray(matrix), np.zeros((), np.intc)
    _call(name, matrix, "U", *flags, len(matrix), matrix, len(matrix), failed)
    if failed or not np.isfinite(matrix[-1, -1]):
        raise np.linalg.LinAlgError("a covariance matrix is not positive definite")
    return matrix


def cholesky(matrix: Floats) -> Floats:
    """Return the lower factor. Only the lower triangle is read, and it may be overwritten."""
    factor = _in_place("potrf", matrix)
    _call(
        "laset",
        factor,
        "L",
        len(factor) - 1,
        len(factor) - 1,
        0.0,
        0.0,
        factor.ravel()[1:],
        len(factor),
    )
    return factor


def pivoted_cholesky(matrix: Floats, tolerance: float) -> tuple[Floats, Indices]:
    """Return the reordered matrix's transposed (rank, size) factor, and the order.

    The matrix is overwritten.
    """
    size, order = len(matrix), np.zeros(len(matrix), np.intc)
    rank, status = np.zeros((), np.intc), np.zeros((), np.intc)
    _call(
        "pstrf",
        matrix,
        "L",
        size,
        matrix,
        size,
        order,
        rank,
        float(tolerance),
        np.empty(2 * size),
        status,
    )
    for row in range(rank):
        matrix[row, :row] = 0
    return matrix[:rank], order.astype(np.intp) - 1


def invert_lower(factor: Floats) -> Floats:
    """May overwrite its argument."""
    return _in_place("trtri", factor, "N")


def inverse_from_cholesky(factor: Floats) -> Floats:
    """May overwrite its argument."""
    inverse = _in_place("potri", factor)
    mirror(inverse[None])
    return inverse


def _triangular(name: str, side: str, transposed: str, lower: Floats, b: Floats) -> Floats:
    lower, b = np.ascontiguousarray(lower), np.ascontiguousarray(b)
    if lower.shape != (b.shape[side == "L"],) * 2:
        raise ValueError(f"cannot combine {lower.shape} with {b.shape}")
    if b.size:
        flags = (side, "U", transposed, "N")
        _call(name, b, *flags, b.shape[1], len(b), 1.0, lower, len(lower), b, b.shape[1])
    return b


def lower_times(lower: Floats, b: Floats) -> Floats:
    """lower @ b. May overwrite b."""
    return _triangular("trmm", "R", "N", lower, b)


def times_lower_transposed(a: Floats, lower: Floats) -> Floats:
    """a @ lower.T. May overwrite a."""
    return _triangular("trmm", "L", "T", lower, a)


def solve_lower(lower: Floats, b: Floats) -> Floats:
    """inverse(lower) @ b. May overwrite b."""
    return _triangular("trsm", "R", "N", lower, b)


def solve_lower_transposed(lower: Floats, b: Floats) -> Floats:
    """inverse(lower.T) @ b. May overwrite b."""
    return _triangular("trsm", "R", "T", lower, b)


def divided_by_lower(a: Floats, lower: Floats) -> Floats:
    """a @ inverse(lower). May overwrite a."""
    return _triangular("trsm", "L", "N", lower, a)


def column_squares(a: Floats, dtype: type | None = None) -> Floats:
    return np.einsum("ij,ij->j", a, a, dtype=dtype)
