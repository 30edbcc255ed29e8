"""The compiled double ray integral: the mean FED correlation between two chords of the layer.

A chord is six numbers, its midpoint and its end-to-end vector, so arrays of them are (6, n).
The loops work on each Gaussian's deficit, d = 1 - exp(-r²), because squaring the Gaussian is then
d (2 - d), which neither loses digits nor underflows.
"""

import numpy as np

from ionocal.physics.compiled import compiled, inlined, one_minus_exp
from ionocal.physics.fed import TERMS_PER_PASS, Mixture
from ionocal.solutions import Floats, Indices
from ionocal.threads import in_shares

_TILE, _LANES = 384, 128
_NEGLIGIBLE_EXPONENT = 20.0
_NODE_PAIRS_PER_THREAD = 1_000_000


def mean_correlation(
    fed: Mixture,
    nodes: Floats,
    a: Floats,
    b: Floats | None = None,
    *,
    thickness: float = 0.0,
    tangents: tuple[Floats, Floats] | None = None,
    single: bool = False,
) -> Floats:
    """Sum over the nodes (s, t, w) of w k(|a(s) - b(t)|), with lengths in half-peak distances.

    Without `b` the matrix is the symmetric one of `a`. The result is (1 + p, len a, len b): the
    value, then its derivatives along p pairs of `tangents`, each shaped (p, 6, n). The layer's
    `thickness` lets nodes that lie far apart in height skip the mixture's narrow terms.
    In `single` precision it is twice as fast, and good to 1e-7.
    """
    symmetric = b is None
    b = a if b is None else b
    along = tangents or (np.empty((0, *a.shape)), np.empty((0, *b.shape)))
    centre = np.r_[np.median(a[:3], axis=1), np.zeros(3)][:, None]
    kind = np.float32 if single else np.float64
    scaled = [(x * np.sqrt(fed.rate)).astype(kind, "C") for x in (a - centre, b - centre, *along)]
    rule = _rule(fed, nodes, thickness, kind)
    out = np.empty((1 + len(along[0]), a.shape[1], b.shape[1]))
    in_shares(
        lambda share, shares: _integrate(*scaled, *rule, symmetric, share, shares, out),
        most=out[0].size * len(nodes) // _NODE_PAIRS_PER_THREAD,
    )
    if symmetric:
        _mirror(out)
    return out


def paired_correlation(
    fed: Mixture, nodes: Floats, a: Floats, b: Floats, thickness: float = 0.0
) -> Floats:
    """The diagonal of `mean_correlation`, without the rest."""
    out = np.empty(a.shape[1])
    scaled = [np.ascontiguousarray(x * np.sqrt(fed.rate)) for x in (a, b)]
    _integrate_pairs(*scaled, *_rule(fed, nodes, thickness, np.float64), out)
    return out


def _rule(
    fed: Mixture, nodes: Floats, thickness: float, kind: type
) -> tuple[Floats, Indices, Floats, float]:
    """The nodes, how many terms each needs, the terms' weights, and the sum at no deficit."""
    least_exponent = np.outer(((nodes[:, 0] - nodes[:, 1]) * thickness) ** 2, fed.rates)
    terms = np.maximum(1, np.sum(least_exponent < _NEGLIGIBLE_EXPONENT, axis=1))
    if len(fed.weights) > 1:
        terms += -terms % TERMS_PER_PASS
    rounded: Floats = nodes.astype(kind, "C")
    weights: Floats = fed.weights.astype(kind)
    return (
        rounded,
        terms,
        weights,
        float(rounded[:, 2] @ np.cumsum(weights, dtype=float)[terms - 1]),
    )


@inlined
def _mix(deficit: Floats, weights: Floats, terms: int, mixed: Floats, count: int) -> None:
    """The weighted sum of the terms' deficits. Four terms a pass keep the chain in registers."""
    if terms == 1:
        for j in range(count):
            mixed[j] = weights[0] * deficit[j]
        return
    two = deficit.dtype.type(2)
    for j in range(count):
        mixed[j] = 0
    for m in range(0, terms, TERMS_PER_PASS):
        w0, w1, w2, w3 = weights[m], weights[m + 1], weights[m + 2], weights[m + 3]
        for j in range(count):
            d0 = deficit[j]
            d1 = d0 * (two - d0)
            d2 = d1 * (two - d1)
            d3 = d2 * (two - d2)
            mixed[j] = mixed[j] + w0 * d0 + w1 * d1 + w2 * d2 + w3 * d3
            deficit[j] = d3 * (two - d3)


@compiled
def _integrate(
    a: Floats,
    b: Floats,
    along_a: Floats,
    along_b: Floats,
    nodes: Floats,
    terms: Indices,
    weights: Floats,
    whole: float,
    symmetric: bool,
    share: int,
    shares: int,
    out: Floats,
) -> None:
    slopes = np.empty_like(weights)
    for m in range(len(weights)):
        slopes[m] = 2.0 ** (m + 1) * weights[m]
    slope_sums = np.cumsum(slopes)
    tile, work = np.zeros((6, _TILE), a.dtype), np.zeros((3, _TILE), a.dtype)
    deficit, spare, mixed = work[0], work[1], work[2]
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
                    deficit[j] = one_minus_exp(dx * dx + dy * dy + dz * dz)
                if len(along_a):
                    for j in range(count):
                        spare[j] = deficit[j]
                    _mix(spare, slopes, terms[node], mixed, count)
                    steepest = slope_sums[terms[node] - 1]
                    for axis in range(3):
                        point = a[axis, i] + s * a[3 + axis, i]
                        middle, vector = tile[axis], tile[3 + axis]
                        g0, g1, g2 = gradient[axis], gradient[3 + axis], gradient[6 + axis]
                        for j in range(count):
                            pull = w * (mixed[j] - steepest) * (point - middle[j] - t * vector[j])
                            g0[j] += pull
                            g1[j] += s * pull
                            g2[j] += t * pull
                _mix(deficit, weights, terms[node], mixed, count)
                for j in range(count):
                    value[j] -= w * mixed[j]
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
def _integrate_pairs(
    a: Floats, b: Floats, nodes: Floats, terms: Indices, weights: Floats, whole: float, out: Floats
) -> None:
    deficit, mixed = np.zeros(_TILE), np.zeros(_TILE)
    out[:] = whole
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
            for j in range(_TILE):
                deficit[j] = one_minus_exp(deficit[j])
            _mix(deficit, weights, terms[node], mixed, _TILE)
            for j in range(len(value)):
                value[j] -= w * mixed[j]


@compiled
def _mirror(matrices: Floats) -> None:
    size = matrices.shape[1]
    for matrix in matrices:
        for start in range(0, size, 16):
            for j in range(start, size):
                for i in range(start, min(start + 16, j)):
                    matrix[i, j] = matrix[j, i]
