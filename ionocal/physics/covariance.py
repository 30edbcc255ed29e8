"""The covariance of TEC between rays, in mTECU²: a sum of terms, each decaying in time."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import combinations_with_replacement, pairwise, product
from operator import iadd

import numpy as np
from scipy import sparse

from ionocal.model import Ionosphere
from ionocal.physics.compiled import contract, mirror
from ionocal.physics.geometry import Rays
from ionocal.physics.quadrature import TOLERANCE, choose_rule
from ionocal.physics.scales import Scale, fed_scales
from ionocal.physics.terms import Bulk, FedTerm, Gradients, StationTerm, Term, chords, decay
from ionocal.solutions import Floats, Indices
from ionocal.threads import concurrently

_TILE_ENTRIES = 480_000
_VALUE = ""  # in place of a field's name
_RULE_REACH = 0.5  # in the logarithm of any of a scale's sizes


@dataclass(frozen=True)
class Covariance:
    terms: Sequence[Term]

    @property
    def fed_terms(self) -> list[FedTerm]:
        return [term for term in self.terms if isinstance(term, FedTerm)]

    def matrix(self, a: Rays, b: Rays) -> Floats:
        """Return the matrix, made in tiles so that the terms add up while in the cache."""
        if len(a) * len(b) <= _TILE_ENTRIES:
            return self._tile(a, b)
        side = max(math.isqrt(_TILE_ENTRIES), _TILE_ENTRIES // min(len(a), len(b)))
        rows, columns = (_runs(len(rays), side) for rays in (a, b))
        matrix = np.empty((len(a), len(b)))

        def fill(tile: tuple[slice, slice]) -> None:
            first = a[tile[0]]
            second = first if a is b and tile[0] == tile[1] else b[tile[1]]
            matrix[tile] = self._tile(first, second)
            if a is b and first is not second:
                matrix[tile[::-1]] = matrix[tile].T

        concurrently(
            fill, combinations_with_replacement(rows, 2) if a is b else product(rows, columns)
        )
        return matrix

    def _tile(self, a: Rays, b: Rays) -> Floats:
        pooling = _Pooling(a, b)
        lags, total = _Lags(pooling.a, pooling.b), None
        for term in self.terms:
            matrix = term.matrix(pooling.a, pooling.b)
            if lags.table_s.any():
                matrix *= lags.spread(decay(lags.table_s, term.timescale[1]))
            total = matrix if total is None else np.add(total, matrix, out=total)
        return np.zeros((len(a), len(b))) if total is None else pooling.averaged(total)

    def pairs(self, a: Rays, b: Rays) -> Floats:
        """Return the diagonal of the matrix, for rays at equal times."""
        if not (a.is_mean.any() or b.is_mean.any()):
            return np.sum([term.pairs(a, b) for term in self.terms], axis=0)
        pooling = _Pooling(a, b)
        first, second, row, shares = pooling.pairs()
        found = sum(term.pairs(pooling.a[first], pooling.b[second]) for term in self.terms)
        return np.bincount(row, shares * found, len(a)).astype(float)

    def derivatives(self, a: Rays, b: Rays, wanted: Collection[str]) -> Derivatives:
        """Return the matrix with its derivatives, for the wanted fields that it depends on."""
        pooling = _Pooling(a, b)
        lags, parts = _Lags(pooling.a, pooling.b), defaultdict(list)
        for term in self.terms:
            matrix, gradients = term.gradients(pooling.a, pooling.b, wanted)
            name, timescale_s = term.timescale
            correlation = decay(lags.table_s, timescale_s)
            parts[_VALUE].append((matrix, correlation))
            for key, gradient in gradients.items():
                if key in wanted:
                    parts[key].append((gradient, correlation))
            if timescale_s > 0 and name in wanted and lags.table_s.any():
                parts[name].append((matrix, correlation * lags.table_s / timescale_s**2))
        return Derivatives(pooling, lags, dict(parts))

    def gradients(self, a: Rays, b: Rays, wanted: Collection[str]) -> tuple[Floats, Gradients]:
        """Return the matrix and those derivatives, written out."""
        found = self.derivatives(a, b, wanted)
        return found.matrix(), {name: found.matrix(name) for name in found.names}

    def with_float32(self, rays: Rays, max_error_mtecu2: float) -> Covariance:
        """Return a copy that uses float32 for each term whose rounding, on these rays, is small."""
        return Covariance(
            [
                replace(term, single=term.rounding_mtecu2(rays) < max_error_mtecu2)
                if isinstance(term, FedTerm)
                else term
                for term in self.terms
            ]
        )


@dataclass(frozen=True)
class Derivatives:
    """A covariance and its derivatives, as their terms give them for plain rays.

    A fit needs only products with the derivatives, which cost far less than writing them out.
    """

    pooling: _Pooling
    lags: _Lags
    parts: dict[str, list[tuple[Floats, Floats]]]  # by field: matrices, and their factors by lag

    @property
    def names(self) -> list[str]:
        return [name for name in self.parts if name != _VALUE]

    def matrix(self, name: str = _VALUE) -> Floats:
        """Return the covariance, or its derivative for a field."""
        for matrix, _ in self.parts[name] if name and self.pooling.a is self.pooling.b else ():
            mirror(matrix[None])
        terms = (matrix * self.lags.spread(factors) for matrix, factors in self.parts[name])
        return self.pooling.averaged(reduce(iadd, terms))

    def products(self, weights: Floats, vectors: Floats) -> tuple[Floats, Floats]:
        """Return sum(weights * D) and vectors @ D, for each derivative D of a symmetric matrix."""
        if (mean := self.pooling.rows) is not None:
            weights, vectors = mean.T @ (mean.T @ weights).T, np.ascontiguousarray(vectors @ mean)
        sums, images = np.zeros(len(self.names)), np.zeros((len(self.names), *vectors.shape))
        for number, name in enumerate(self.names):
            for part in self.parts[name]:
                sums[number] += contract(*part, self.lags.rows, weights, vectors, images[number])
        return sums, images if mean is None else np.array([image @ mean.T for image in images])


class _Lags:
    """The |lag| of each pair of rays, as a table with a row for each distinct time of the first."""

    def __init__(self, a: Rays, b: Rays) -> None:
        times_s, self.rows = np.unique(a.time_s, return_inverse=True)
        self.table_s = np.abs(np.subtract.outer(times_s, b.time_s))

    def spread(self, table: Floats) -> Floats:
        """Return such a table in a shape that broadcasts to the matrix."""
        return table[self.rows] if len(table) > 1 else table


class _Pooling:
    """A ray of tied stations, or of a patch, is the mean of the rays of its members."""

    def __init__(self, a: Rays, b: Rays) -> None:
        self.a, self.rows = a.members()
        self.b, self.columns = (self.a, self.rows) if a is b else b.members()

    def pairs(self) -> tuple[Indices, Indices, Indices, Floats]:
        """Return all pairs of members of a[i] and b[i], with that i and their share of its mean."""
        rows, columns = (
            sparse.eye_array(len(rays), format="csr") if mean is None else mean
            for rays, mean in ((self.a, self.rows), (self.b, self.columns))
        )
        both = (rows.T @ columns).tocoo()
        return both.row, both.col, rows.tocsc().indices[both.row], both.data

    def averaged(self, matrix: Floats) -> Floats:
        def apply(mean: sparse.csr_array | None, matrix: Floats) -> Floats:
            return matrix if mean is None else mean @ matrix

        return np.ascontiguousarray(apply(self.columns, apply(self.rows, matrix).T).T)


def _runs(count: int, longest: int) -> list[slice]:
    edges = np.linspace(0, count, -(-count // longest) + 1).astype(int)
    return [slice(*pair) for pair in pairwise(edges)]


class RuleBook:
    """Cubature rules that are good for some rays.

    A rule serves all scales of about the shape that it was chosen for. That saves most choices, and
    keeps a likelihood smooth over short steps.
    """

    def __init__(self, rays: Rays, tolerance: float) -> None:
        self._rays, self._tolerance = rays.members()[0], tolerance
        # For each kind of scale: the shapes and their rules, with the latest used first.
        self._chosen: dict[tuple[str, bool, bool], list[tuple[Floats, Floats]]] = defaultdict(list)

    def rules(self, ionosphere: Ionosphere) -> list[Floats]:
        """Return a rule for each scale of the FED."""
        return list(map(self._rule, fed_scales(ionosphere)))

    def _rule(self, scale: Scale) -> Floats:
        layer = scale.ionosphere
        finer = layer.hpd_km < layer.wave_hpd_km or layer.kernel in ("m12", "kolmogorov")
        masked = scale.is_wave and finer and layer.fed_sigma_per_m3 > 0
        shape = np.log([layer.bottom_km + 1, layer.thickness_km, scale["hpd"], scale["stretch"]])
        chosen = self._chosen[scale.kernel, scale.is_wave, masked]
        chosen.sort(key=lambda entry: np.abs(entry[0] - shape).max() > _RULE_REACH)
        if not chosen or np.abs(chosen[0][0] - shape).max() > _RULE_REACH:
            of_scale = scale.kernel, partial(chords, scale), scale["hpd"]
            chosen.insert(0, (shape, choose_rule(self._rays, *of_scale, self._tolerance, masked)))
        return chosen[0][1]


def choose_rules(ionosphere: Ionosphere, rays: Rays, tolerance: float = TOLERANCE) -> list[Floats]:
    """Return a cubature rule for each scale of the FED, good for rays like these."""
    return RuleBook(rays, tolerance).rules(ionosphere)


def physical_covariance(ionosphere: Ionosphere, rules: Sequence[Floats]) -> Covariance:
    terms: list[Term] = [FedTerm(*pair) for pair in zip(fed_scales(ionosphere), rules, strict=True)]
    if ionosphere.bulk_mtecu > 0 and ionosphere.layer == "shell":
        terms.append(Bulk(ionosphere))
    sizes_mtecu = (ionosphere.station_mtecu, ionosphere.station_10km_mtecu)
    if any(sizes_mtecu):
        terms.append(StationTerm(*sizes_mtecu, ionosphere.station_timescale_s))
    return Covariance(terms)
