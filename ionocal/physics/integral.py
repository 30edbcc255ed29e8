"""The compiled double ray integral: the mean FED correlation between two chords of the layer.

A chord is six numbers, its midpoint and its end-to-end vector, so arrays of them are (6, n).
"""

import numpy as np

from ionocal.physics.compiled import compiled, mirror
from ionocal.physics.fed import CODES, HALF_PEAK, deficits, deficits_and_slopes
from ionocal.solutions import Floats
from ionocal.threads import in_shares

_TILE, _LANES = 384, 128
_NODE_PAIRS_PER_THREAD = 1_000_000


def mean_correlation(
    kernel: str,
    nodes: Floats,
    a: Floats,
    b: Floats | None = None,
    *,
    tangents: tuple[Floats, Floats] | None = None,
    single: bool = False,
) -> Floats:
    """Sum over the nodes (s, t, w) of w k(|a(s) - b(t)|), with lengths in half-peak distances.

    Without `b` the matrix is the symmetric one of `a`. The result is (1 + p, len a, len b): the
    value, then its derivatives along p pairs of `tangents`, each shaped (p, 6, n).
    In `single` precision it is twice as fast, and good to 1e-7.
    """
    symmetric = b is None
    b = a if b is None else b
    along = tangents or (np.empty((0, *a.shape)), np.empty((0, *b.shape)))
    centre = np.r_[np.median(a[:3], axis=1), np.zeros(3)][:, None]
    kind = np.float32 if single else np.float64
    scaled = [(x * HALF_PEAK[kernel]).astype(kind, "C") for x in (a - centre, b - centre, *along)]
    rule = nodes.astype(kind, "C"), CODES[kernel]
    out = np.empty((1 + len(along[0]), a.shape[1], b.shape[1]))
    in_shares(
        lambda share, shares: _integrate(*scaled, *rule, symmetric, share, shares, out),
        most=out[0].size * len(nodes) // _NODE_PAIRS_PER_THREAD,
    )
    if symmetric:
        mirror(out)
    return out


def paired_correlation(kernel: str, nodes: Floats, a: Floats, b: Floats) -> Floats:
    """The diagonal of `mean_correlation`, without the rest."""
    out = np.empty(a.shape[1])
    scaled = [np.ascontiguousarray(x * HALF_PEAK[kernel]) for x in (a, b)]
    _integrate_pairs(*scaled, np.ascontiguousarray(nodes), CODES[kernel], out)
    return out


@compiled
def _integrate(
    a: Floats,
    b: Floats,
    along_a: Floats,
    along_b: Floats,
    nodes: Floats,
    code: int,
    symmetric: bool,
    share: int,
    shares: int,
    out: Floats,
) -> None:
    tile, work = np.zeros((6, _TILE), a.dtype), np.zeros((2, _TILE), a.dtype)
    deficit, slope = work[0], work[1]
    whole = nodes[:, 2].astype(np.float64).sum()
    value = np.zeros(_TILE)
    # The gradient with respect to a's midpoint, a's vector and minus b's vector.
    gradient = np.zeros((9, _TILE))
    for start in range(0, b.shape[1], _TILE):
        width = min(_TILE, b.shape[1] - start)
        for row in range(6):
            for j in range(width):
                tile[row, j] = b[row, start + j]
        for i in range((start if symmetric else 0) + share, a.shape[1], shares):
            needed = min(width, i + 1 - start) if symmetric else width
            count = (
                (needed + _LANES - 1) // _LANES * _LANES
            )  # whole vectors, with no slow remainder
            value[:] = whole
            if len(along_a):
                gradient[:] = 0.0
            for node in range(len(nodes)):
                s, t, w = nodes[node, 0], nodes[node, 1], nodes[node, 2]
                x, y, z = a[0, i] + s * a[3, i], a[1, i] + s * a[4, i], a[2, i] + s * a[5, i]
                for j in range(count):
                    dx = x - tile[0, j] - t * tile[3, j]
                    dy = y - tile[1, j] - t * tile[4, j]
                    dz = z - tile[2, j] - t * tile[5, j]
                    deficit[j] = dx * dx + dy * dy + dz * dz
                if len(along_a):
                    deficits_and_slopes(code, deficit, slope, count)
                    for axis in range(3):
                        point = a[axis, i] + s * a[3 + axis, i]
                        middle, vector = tile[axis], tile[3 + axis]
                        g0, g1, g2 = gradient[axis], gradient[3 + axis], gradient[6 + axis]
                        for j in range(count):
                            pull = -2 * w * slope[j] * (point - middle[j] - t * vector[j])
                            g0[j] += pull
                            g1[j] += s * pull
                            g2[j] += t * pull
                else:
                    deficits(code, deficit, slope, count)
                for j in range(count):
                    value[j] -= w * deficit[j]
            result = out[0, i, start : start + width]
            for j in range(width):
                result[j] = value[j]
            for p in range(len(along_a)):
                result = out[1 + p, i, start : start + width]
                result[:] = 0.0
                for axis in range(3):
                    shift_a, turn_a = along_a[p, axis, i], along_a[p, 3 + axis, i]
                    shift_b, turn_b = along_b[p, axis, start:], along_b[p, 3 + axis, start:]
                    g0, g1, g2 = gradient[axis], gradient[3 + axis], gradient[6 + axis]
                    for j in range(width):
                        result[j] += (
                            g0[j] * (shift_a - shift_b[j]) + g1[j] * turn_a - g2[j] * turn_b[j]
                        )


@compiled
def _integrate_pairs(a: Floats, b: Floats, nodes: Floats, code: int, out: Floats) -> None:
    deficit, spare = np.zeros(_TILE), np.zeros(_TILE)
    out[:] = nodes[:, 2].sum()
    for start in range(0, len(out), _TILE):
        value = out[start : start + _TILE]
        for node in range(len(nodes)):
            s, t, w = nodes[node, 0], nodes[node, 1], nodes[node, 2]
            deficit[:] = 0.0
            for axis in range(3):
                a0, a1 = a[axis, start:], a[3 + axis, start:]
                b0, b1 = b[axis, start:], b[3 + axis, start:]
                for j in range(len(value)):
                    deficit[j] += (a0[j] - b0[j] + s * a1[j] - t * b1[j]) ** 2
            deficits(code, deficit, spare, _TILE)
            for j in range(len(value)):
                value[j] -= w * deficit[j]
