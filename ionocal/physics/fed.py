"""Correlation functions of the free electron density (FED), for compiled loops.

Each is given by its deficit, one minus the correlation, which keeps its digits at short distances.
Below, x is the distance in the function's natural unit, and q = x².

    eq          exp(-x²)
    m52         (1 + x + x² / 3) exp(-x)
    m32         (1 + x) exp(-x)
    m12         exp(-x)
    kolmogorov  Ai(x^(2/3)) / Ai(0), which is the Matérn function of smoothness 1/3
"""

import numpy as np

from ionocal.physics.compiled import (
    decay,
    inlined,
    per_cube_root_squared,
    polynomial,
    use_wide_vectors,
)
from ionocal.solutions import Floats

# The x at which each is one half.
HALF_PEAK = {
    "eq": 0.83255461,
    "m52": 2.33025619,
    "m32": 1.67834699,
    "m12": 0.69314718,
    "kolmogorov": 0.66185251,
}
CODES = {kernel: code for code, kernel in enumerate(HALF_PEAK)}
_EQ, _M52, _M32, _M12, _KOLMOGOROV = CODES.values()

# In single precision, these take on the precision of whatever they meet.
_ONE, _TWO, _HALF, _THIRD, LEAST_SQUARE = np.array([1, 2, 1 / 2, 1 / 3, 1e-24], np.float32)
# 1 - (Ai(z) / Ai(0))^(1/16) is z times this polynomial, fitted from z = 0 to 9, where Ai is spent.
_AIRY = tuple(
    map(
        np.float32,
        (4.111453e-6, -6.0900296e-5, 4.4787388e-4, -2.9813026e-3, 0.015541142, 0.045565035),
    )
)
_AIRY_SLOPE = tuple(np.float32(len(_AIRY) - n) * term for n, term in enumerate(_AIRY))
_AIRY_LIMIT = np.float32(9**3)


@inlined
def _eq(q: float) -> tuple[float, float]:
    """Return the deficit and its derivative, as the kernels below do too."""
    left, gone = decay(q)
    return gone, left


@inlined
def _matern52(x: float) -> tuple[float, float]:
    left, gone = decay(x)
    return gone - x * (_ONE + x * _THIRD) * left, (_ONE + x) * left * _THIRD * _HALF


@inlined
def _matern32(x: float) -> tuple[float, float]:
    left, gone = decay(x)
    return gone - x * left, left * _HALF


@inlined
def _matern12(x: float) -> tuple[float, float]:
    left, gone = decay(x)
    return gone, left * _HALF / x


@inlined
def _kolmogorov(z: float) -> tuple[float, float]:
    deficit, slope = z * polynomial(_AIRY, z), polynomial(_AIRY_SLOPE, z) * _THIRD / (z * z)
    for _ in range(4):  # each squares the correlation
        deficit, slope = deficit * (_TWO - deficit), slope * (_TWO - _TWO * deficit)
    return deficit, slope


@inlined
def add_deficits(
    code: int,
    q: Floats,
    level: float,
    weight: tuple[float, float, float],
    p: Floats,
    total: Floats,
    count: int,
) -> None:
    """Add up deficits less a level, each with a weight that is a quadratic in p. It overwrites q.

    Short loops, with the choice outside them and one array to write, vectorise best.
    """
    use_wide_vectors()
    if code == _EQ:
        for j in range(count):
            total[j] += polynomial(weight, p[j]) * (_eq(q[j])[0] - level)
    elif code == _M52:
        for j in range(count):
            total[j] += polynomial(weight, p[j]) * (_matern52(q[j])[0] - level)
    elif code == _M32:
        for j in range(count):
            total[j] += polynomial(weight, p[j]) * (_matern32(q[j])[0] - level)
    elif code == _M12:
        for j in range(count):
            total[j] += polynomial(weight, p[j]) * (_matern12(q[j])[0] - level)
    else:
        _take_cube_roots(q, count)
        for j in range(count):
            total[j] += polynomial(weight, p[j]) * (_kolmogorov(q[j])[0] - level)


@inlined
def deficits_and_slopes(code: int, q: Floats, slopes: Floats, count: int) -> None:
    """Replace q by the deficits, and give their derivatives for q."""
    use_wide_vectors()
    if code == _EQ:
        for j in range(count):
            q[j], slopes[j] = _eq(q[j])
    elif code == _M52:
        for j in range(count):
            q[j], slopes[j] = _matern52(q[j])
    elif code == _M32:
        for j in range(count):
            q[j], slopes[j] = _matern32(q[j])
    elif code == _M12:
        for j in range(count):
            q[j], slopes[j] = _matern12(q[j])
    else:
        _take_cube_roots(q, count)
        for j in range(count):
            q[j], slopes[j] = _kolmogorov(q[j])


@inlined
def takes_distance(code: int) -> bool:
    """Return whether the two loops above take x in place of q. The caller's loop hides a root."""
    return code != _EQ and code != _KOLMOGOROV


@inlined
def _take_cube_roots(q: Floats, count: int) -> None:
    """Replace q, which is at least `LEAST_SQUARE`, by the argument of the Airy function."""
    use_wide_vectors()
    for j in range(count):
        capped = min(q[j], _AIRY_LIMIT)
        q[j] = capped * per_cube_root_squared(capped)
