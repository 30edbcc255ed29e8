"""Arithmetic on Jones matrices, the same for scalar, diagonal and full ones.

Arrays are (..., polarisation, station, direction). One polarisation is a scalar, two are the
diagonal, and four are XX, XY, YX and YY. Only the last kind needs more than NumPy's own operations.
"""

import numpy as np

from ionocal.physics.phasors import exponential, phase_of, phasor
from ionocal.solutions import Complexes, Floats, Mask

POLARISATION = -3
_TINY = np.float32(1e-30)


def is_full(jones: Complexes | Floats) -> bool:
    return jones.shape[POLARISATION] == 4


def identity(polarisations: int) -> Floats:
    """Return the unit matrix, shaped to broadcast over stations and directions."""
    elements = [1, 0, 0, 1] if polarisations == 4 else [1] * polarisations
    return np.array(elements, np.float32)[:, None, None]


def diagonal(jones: Complexes) -> Complexes:
    return jones[..., ::3, :, :] if is_full(jones) else jones


def product(left: Complexes, right: Complexes) -> Complexes:
    """Return the matrix product. Either factor may be a scalar."""
    if not (is_full(left) and is_full(right)):
        return left * right
    (a, b, c, d), (e, f, g, h) = _elements(left), _elements(right)
    return _matrix(a * e + b * g, a * f + b * h, c * e + d * g, c * f + d * h)


def summed_product(left: Complexes, right: Complexes, axis: int) -> Complexes:
    """Return the sum of products over the stations (3) or the directions (4), which it keeps."""
    if is_full(left):
        return product(left, right).sum(axis=axis, keepdims=True)
    if axis == 4:
        return left @ right.swapaxes(3, 4)
    return left.swapaxes(3, 4) @ right


def adjoint(jones: Complexes) -> Complexes:
    return (jones[..., [0, 2, 1, 3], :, :] if is_full(jones) else jones).conj()


def inverse(jones: Complexes) -> Complexes:
    """Return the inverse, or zero for a matrix that has none."""
    if not is_full(jones):
        return _reciprocal(jones)
    a, b, c, d = _elements(jones)
    return _matrix(d, -b, -c, a) * _reciprocal(a * d - b * c)[..., None, :, :]


def size(jones: Complexes) -> Floats:
    """Return the rms amplitude of the gains, which is 1 for a unitary matrix."""
    return np.sqrt(power(jones))


def power(jones: Complexes) -> Floats:
    """Return the squared norm for each feed, with one entry along the polarisations."""
    feeds = np.float32(min(jones.shape[POLARISATION], 2))
    return (jones.real**2 + jones.imag**2).sum(axis=POLARISATION, keepdims=True) / feeds


def unitary_part(jones: Complexes) -> Complexes:
    """Return the closest unitary matrix, which for a scalar is its phasor. Zero stays zero."""
    if not is_full(jones):
        return jones * (1 / (np.abs(jones) + _TINY))
    a, b, c, d = _elements(jones)
    turn = phasor(phase_of(a * d - b * c))[..., None, :, :]
    total = jones + turn * _matrix(d, -c, -b, a).conj()
    return total * (1 / (size(total) + _TINY))


def log(jones: Complexes) -> Complexes:
    """Return the matrix logarithm. On its diagonal, the imaginary parts are phases."""
    if not is_full(jones):
        found = np.empty(jones.shape, np.complex64)
        found.real = np.log(np.abs(jones) + _TINY)
        found.imag = phase_of(jones)
        return found
    # With a determinant of 1, a matrix is cosh(x) + V sinh(x) / x for its traceless logarithm V.
    a, b, c, d = _elements(jones)
    scalar = np.sqrt(a * d - b * c)
    scalar = np.where(((a + d) * scalar.conj()).real < 0, -scalar, scalar)
    per_scalar = _reciprocal(scalar)
    half_gap = (a - d) / 2 * per_scalar
    sinh = np.sqrt(half_gap**2 + b * c * per_scalar**2)
    small = np.abs(sinh) < 1e-3
    ratio = np.where(small, 1, np.arcsinh(sinh) * _reciprocal(sinh))
    level = log(scalar[..., None, :, :])[..., 0, :, :]
    gap = ratio * half_gap
    cross = ratio * per_scalar
    return _matrix(level + gap, cross * b, cross * c, level - gap)


def exp(logarithm: Complexes) -> Complexes:
    """Return the matrix exponential."""
    if not is_full(logarithm):
        return exponential(logarithm)
    a, b, c, d = _elements(logarithm)
    gap = (a - d) / 2
    x = np.sqrt(gap**2 + b * c)
    cosh = np.cosh(x)
    ratio = np.where(np.abs(x) < 1e-3, 1, np.sinh(x) * _reciprocal(x))
    rest = _matrix(cosh + ratio * gap, ratio * b, ratio * c, cosh - ratio * gap)
    return rest * exp(((a + d) / 2)[..., None, :, :])


def log_ratio(base: Complexes, jones: Complexes) -> Complexes:
    """Return the x for which jones = base exp(x)."""
    return log(product(inverse(base), jones))


def by_part(logarithm: Complexes, real: Floats | Mask, imaginary: Floats | Mask | int) -> Complexes:
    """Return a logarithm with one factor on its amplitudes, and another on its phases."""
    found = np.empty(np.broadcast_shapes(logarithm.shape, np.shape(real)), np.complex64)
    np.multiply(logarithm.real, real, out=found.real)
    np.multiply(logarithm.imag, imaginary, out=found.imag)
    return found


def _reciprocal(values: Complexes) -> Complexes:
    return values.conj() * (1 / (values.real**2 + values.imag**2 + _TINY))


def _elements(jones: Complexes) -> Complexes:
    return np.moveaxis(jones, POLARISATION, 0)


def _matrix(*elements: Complexes) -> Complexes:
    return np.stack(elements, axis=POLARISATION).astype(np.complex64, copy=False)
