"""The compiled double ray integral: the covariance of the FED's columns along two chords.

A chord is eight numbers, so arrays of them are (8, n): its midpoint, its end-to-end vector and its
time, all in half-peak distances, and the column that one sigma of FED would give along it.

Points a(s) and b(t), for s and t from -1/2 to 1/2, lie m + u V + h D apart. Here u = s - t is the
lag and h = (s + t) / 2 the height; m and D are the differences of the midpoints and of the vectors,
and V is the mean vector. The chords are closest at the lag p, where the integrand peaks. A rule may
follow that peak: each of its nodes is (u0, u1, h0, h1, w0, w1, w2), for u = u0 + u1 p,
h = h0 + h1 p and the weight w0 + w1 p + w2 p².
"""

import numpy as np

from ionocal.physics.compiled import (
    aligned_zeros,
    compiled,
    inlined,
    mirror,
    polynomial,
    use_wide_vectors,
)
from ionocal.physics.fed import (
    CODES,
    HALF_PEAK,
    LEAST_SQUARE,
    add_deficits,
    deficits_and_slopes,
    takes_distance,
)
from ionocal.solutions import Floats
from ionocal.threads import in_shares

MIDPOINT, VECTOR, TIME, COLUMN = slice(0, 3), slice(3, 6), 6, 7
# The rows of a pair, after m, V and D.
_LAG, _PEAK, _SIGN = 9, 10, 11
# The same vectors in the pair's own frame, where V lies along x, and D in the plane of x and y.
_M_X, _V_X, _D_X, _M_Y, _D_Y = 12, 13, 14, 15, 16
_APART = 17  # the squared distance that no node changes: along z, and in time
_PAIR_ROWS = 18
_TILE = 384
_PAIRS_AT_ONCE = 2048
_LANES = 64
_NODE_PAIRS_PER_THREAD = 1_000_000
_Vector = tuple[float, float, float]


def integrate(
    kernel: str,
    nodes: Floats,
    a: Floats,
    b: Floats | None = None,
    *,
    tangents: tuple[Floats, Floats] | None = None,
    single: bool = False,
) -> Floats:
    """Return both columns times the sum over the nodes of w k(|a(s) - b(t)|).

    The result is (1 + p, len a, len b): the value, then its derivatives along p pairs of
    `tangents`, each shaped (p, 8, n). Without `b` the matrix is the symmetric one of `a`, and the
    derivatives have only their lower triangles.
    In `single` precision it is twice as fast, and good to `rounding`.
    """
    symmetric = b is None
    b = a if b is None else b
    along = tangents or (np.empty((0, *a.shape)), np.empty((0, *b.shape)))
    centre = np.zeros((len(a), 1))
    centre[MIDPOINT, 0] = np.sort(a[MIDPOINT], axis=1)[:, a.shape[1] // 2]
    scaled = [_in_kernel_units(kernel, x) for x in (a - centre, b - centre, *along)]
    kind = np.float32 if single else np.float64
    # Sums round less if their terms are small: deficits on short chords, correlations on long ones.
    level = kind(_own_correlation(a) < 1 / 2)
    whole = tuple((1 - level) * nodes.astype(kind)[:, 4:].sum(axis=0, dtype=float)[::-1])
    rule = nodes.astype(kind, "C"), CODES[kernel], level, whole
    out = np.empty((1 + len(along[0]), a.shape[1], b.shape[1]))
    in_shares(
        lambda share, shares: _integrate(*scaled, *rule, symmetric, share, shares, out),
        most=out[0].size * len(nodes) // _NODE_PAIRS_PER_THREAD,
    )
    if symmetric:
        mirror(out[:1])
    return out


def integrate_pairs(kernel: str, nodes: Floats, a: Floats, b: Floats) -> Floats:
    """Return the diagonal of `integrate`, without computing the rest."""
    first, second = (_in_kernel_units(kernel, x) for x in (a, b))
    pair = np.zeros((_PAIR_ROWS, a.shape[1]))
    pair[:3], pair[_LAG] = first[MIDPOINT] - second[MIDPOINT], first[TIME] - second[TIME]
    pair[3:6], pair[6:9] = (first[VECTOR] + second[VECTOR]) / 2, first[VECTOR] - second[VECTOR]
    deficits = np.empty(a.shape[1])
    for start in range(0, len(deficits), _PAIRS_AT_ONCE):
        own = np.ascontiguousarray(pair[:, start : start + _PAIRS_AT_ONCE])
        count = own.shape[1]
        work, sums = np.empty((2, count)), np.empty((7, count))
        _sum_nodes(own, np.ascontiguousarray(nodes), CODES[kernel], 0.0, count, False, work, sums)
        whole = np.polyval(nodes[:, 4:].sum(axis=0)[::-1], own[_PEAK])
        deficits[start : start + count] = sums[0] - whole
    return -deficits * a[COLUMN] * b[COLUMN]


def rounding(chords: Floats) -> float:
    """Return the error of `integrate` in single precision, for chords like these."""
    return float(1e-7 * chords[COLUMN].max() ** 2 * max(min(2 * _own_correlation(chords), 1), 0.25))


def _own_correlation(chords: Floats) -> float:
    """Return roughly the mean correlation between the points of the first chord."""
    return 1 / (1 + float(np.linalg.norm(chords[VECTOR, :1])) / 3)


def _in_kernel_units(kernel: str, chords: Floats) -> Floats:
    return np.multiply(chords, [[HALF_PEAK[kernel]]] * COLUMN + [[1]], order="C")


@compiled
def _integrate(
    a: Floats,
    b: Floats,
    along_a: Floats,
    along_b: Floats,
    nodes: Floats,
    code: int,
    level: float,
    whole: tuple[float, float, float],
    symmetric: bool,
    share: int,
    shares: int,
    out: Floats,
) -> None:
    use_wide_vectors()
    pair, work = aligned_zeros(_PAIR_ROWS, _TILE, nodes.dtype), aligned_zeros(2, _TILE, nodes.dtype)
    sums, gradients = aligned_zeros(7, _TILE, nodes.dtype), aligned_zeros(11, _TILE, np.float64)
    for start in range(0, b.shape[1], _TILE):
        for i in range((start if symmetric else 0) + share, a.shape[1], shares):
            width = min(_TILE, (i + 1 if symmetric else b.shape[1]) - start)
            _describe_pairs(a[:, i], b, start, width, pair)
            # Whole vectors, with no slow remainder.
            count = (width + _LANES - 1) // _LANES * _LANES
            _sum_nodes(pair, nodes, code, level, count, len(along_a) > 0, work, sums)
            value, column, deficit = out[0, i, start:], b[COLUMN, start:], sums[0]
            for j in range(width):
                value[j] = (
                    (polynomial(whole, pair[_PEAK, j]) - deficit[j]) * a[COLUMN, i] * column[j]
                )
            if len(along_a):
                _pair_gradients(pair, sums, a[COLUMN, i], column, value, width, gradients)
            for p in range(len(along_a)):
                _follow(
                    gradients, along_a[p, :, i], along_b[p], start, width, out[1 + p, i, start:]
                )


@inlined
def _describe_pairs(a: Floats, b: Floats, start: int, width: int, pair: Floats) -> None:
    for axis in range(3):
        middle, vector = b[axis, start:], b[3 + axis, start:]
        m, mean, difference = pair[axis], pair[3 + axis], pair[6 + axis]
        for j in range(width):
            m[j] = a[axis] - middle[j]
        for j in range(width):
            mean[j] = (a[3 + axis] + vector[j]) / 2
        for j in range(width):
            difference[j] = a[3 + axis] - vector[j]
    lag, time = pair[_LAG], b[TIME, start:]
    for j in range(width):
        lag[j] = a[TIME] - time[j]


@inlined
def _find_peaks(pair: Floats, width: int) -> None:
    """Turning m round changes no integral, so it is turned to make each peak's lag positive."""
    for j in range(width):
        along = pair[0, j] * pair[3, j] + pair[1, j] * pair[4, j] + pair[2, j] * pair[5, j]
        square = pair[3, j] * pair[3, j] + pair[4, j] * pair[4, j] + pair[5, j] * pair[5, j]
        pair[_PEAK, j] = min(abs(along) / (square + np.float32(1e-30)), np.float32(1))
        pair[_SIGN, j] = -1 if along > 0 else 1
    for axis in range(3):
        m, sign = pair[axis], pair[_SIGN]
        for j in range(width):
            m[j] *= sign[j]


@inlined
def _turn_frames(pair: Floats, count: int) -> None:
    """Fill in each pair's own frame, in which a node's distance takes half the arithmetic."""
    for j in range(count):
        x, pair[_V_X, j] = _unit((pair[3, j], pair[4, j], pair[5, j]))
        pair[_M_X, j], m_across = _split((pair[0, j], pair[1, j], pair[2, j]), x)
        pair[_D_X, j], d_across = _split((pair[6, j], pair[7, j], pair[8, j]), x)
        y, pair[_D_Y, j] = _unit(d_across)
        pair[_M_Y, j], m_rest = _split(m_across, y)
        pair[_APART, j] = _inner(m_rest, m_rest) + pair[_LAG, j] * pair[_LAG, j] + LEAST_SQUARE


@inlined
def _inner(a: _Vector, b: _Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inlined
def _unit(a: _Vector) -> tuple[_Vector, float]:
    """Return a vector's direction, which is zero if it has none, and its length."""
    square = _inner(a, a)
    length = np.sqrt(square)
    scale = np.float32(square > LEAST_SQUARE) / max(length, LEAST_SQUARE)
    return (a[0] * scale, a[1] * scale, a[2] * scale), length


@inlined
def _split(a: _Vector, axis: _Vector) -> tuple[float, _Vector]:
    """Return a vector's part along a unit vector, and the rest of it."""
    along = _inner(a, axis)
    return along, (a[0] - along * axis[0], a[1] - along * axis[1], a[2] - along * axis[2])


@inlined
def _squared_distance(pair: Floats, j: int, place: tuple[float, float, float, float]) -> float:
    u, h = place[0] + place[1] * pair[_PEAK, j], place[2] + place[3] * pair[_PEAK, j]
    dx = pair[_M_X, j] + u * pair[_V_X, j] + h * pair[_D_X, j]
    dy = pair[_M_Y, j] + h * pair[_D_Y, j]
    return dx * dx + (dy * dy + pair[_APART, j])


@compiled
def _sum_nodes(
    pair: Floats,
    nodes: Floats,
    code: int,
    level: float,
    count: int,
    slopes: bool,
    work: Floats,
    sums: Floats,
) -> None:
    """Sum the deficits less a level, and the moments 1, u, h, uu, uh, hh of their slopes."""
    use_wide_vectors()
    deficit, slope, peak, total = work[0], work[1], pair[_PEAK], sums[0]
    one, by_u, by_h, by_uu, by_uh, by_hh = sums[1], sums[2], sums[3], sums[4], sums[5], sums[6]
    for row in range(7 if slopes else 1):
        for j in range(count):
            sums[row, j] = 0
    _find_peaks(pair, count)
    _turn_frames(pair, count)
    for node in range(len(nodes)):
        place = u0, u1, h0, h1 = nodes[node, 0], nodes[node, 1], nodes[node, 2], nodes[node, 3]
        weight = nodes[node, 6], nodes[node, 5], nodes[node, 4]
        if takes_distance(code):
            for j in range(count):
                deficit[j] = np.sqrt(_squared_distance(pair, j, place))
        else:
            for j in range(count):
                deficit[j] = _squared_distance(pair, j, place)
        if not slopes:
            add_deficits(code, deficit, level, weight, peak, total, count)
            continue
        deficits_and_slopes(code, deficit, slope, count)
        for j in range(count):
            total[j] += polynomial(weight, peak[j]) * (deficit[j] - level)
            slope[j] *= polynomial(weight, peak[j])
            one[j] += slope[j]
        for j in range(count):
            u = u0 + u1 * peak[j]
            by_u[j] += slope[j] * u
            by_uu[j] += slope[j] * u * u
        for j in range(count):
            u, h = u0 + u1 * peak[j], h0 + h1 * peak[j]
            by_h[j] += slope[j] * h
            by_uh[j] += slope[j] * h * u
            by_hh[j] += slope[j] * h * h


@inlined
def _pair_gradients(
    pair: Floats,
    sums: Floats,
    own: float,
    column: Floats,
    value: Floats,
    width: int,
    gradients: Floats,
) -> None:
    """Fill in the gradients for m, V, D and the lag, and then the value itself."""
    for part, (by_m, by_mean, by_difference) in enumerate(((1, 2, 3), (2, 4, 5), (3, 5, 6))):
        for axis in range(3):
            gradient = gradients[3 * part + axis]
            for j in range(width):
                gradient[j] = (-2 * own * column[j]) * (
                    pair[axis, j] * sums[by_m, j]
                    + pair[3 + axis, j] * sums[by_mean, j]
                    + pair[6 + axis, j] * sums[by_difference, j]
                )
    for axis in range(3):
        gradient, sign = gradients[axis], pair[_SIGN]
        for j in range(width):
            gradient[j] *= sign[j]
    for j in range(width):
        gradients[9, j] = -2 * own * column[j] * pair[_LAG, j] * sums[1, j]
        gradients[10, j] = value[j]


@inlined
def _follow(
    gradients: Floats, a: Floats, b: Floats, start: int, width: int, result: Floats
) -> None:
    """Fill in the derivative along a pair of tangents, whose columns are relative changes."""
    time, growth = b[TIME, start:], b[COLUMN, start:]
    for j in range(width):
        result[j] = gradients[9, j] * (a[TIME] - time[j]) + gradients[10, j] * (
            a[COLUMN] + growth[j]
        )
    for axis in range(3):
        shift, turn, shifts, turns = a[axis], a[3 + axis], b[axis, start:], b[3 + axis, start:]
        by_m, by_mean, by_difference = gradients[axis], gradients[3 + axis], gradients[6 + axis]
        for j in range(width):
            result[j] += (
                by_m[j] * (shift - shifts[j])
                + by_mean[j] * (turn + turns[j]) / 2
                + by_difference[j] * (turn - turns[j])
            )
