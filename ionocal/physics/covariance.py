"""The covariance of TEC between rays, in mTECU²: a sum of terms, each decaying in time."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations_with_replacement, pairwise, product

import numpy as np
from scipy import sparse

from ionocal.model import Ionosphere
from ionocal.physics.geometry import Rays
from ionocal.physics.quadrature import TOLERANCE, choose_rule
from ionocal.physics.scales import fed_scales
from ionocal.physics.terms import Bulk, FedTerm, Gradients, StationTerm, Term, chords, decay
from ionocal.solutions import Floats, Indices
from ionocal.threads import concurrently

_TILE_ENTRIES = 480_000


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
        a, b = pooling.a, pooling.b
        total = None
        for term in self.terms:
            matrix = term.matrix(a, b)
            correlation = _by_lag(a, b, partial(decay, timescale_s=term.timescale[1]))
            if correlation is not None:
                matrix *= correlation
            total = matrix if total is None else np.add(total, matrix, out=total)
        return pooling.averaged(np.zeros((len(a), len(b))) if total is None else total)

    def pairs(self, a: Rays, b: Rays) -> Floats:
        """Return the diagonal of the matrix, for rays at equal times."""
        if not (a.is_mean.any() or b.is_mean.any()):
            return np.sum([term.pairs(a, b) for term in self.terms], axis=0)
        pooling = _Pooling(a, b)
        first, second, row, shares = pooling.pairs()
        found = sum(term.pairs(pooling.a[first], pooling.b[second]) for term in self.terms)
        return np.bincount(row, shares * found, len(a)).astype(float)

    def gradients(self, a: Rays, b: Rays, wanted: Collection[str]) -> tuple[Floats, Gradients]:
        """Return the matrix, and its derivatives for the wanted fields that it depends on."""
        pooling = _Pooling(a, b)
        a, b = pooling.a, pooling.b
        lags_s = _by_lag(a, b, lambda lag_s: lag_s)
        sums: Gradients = {}
        for term in self.terms:
            (name, timescale_s), (matrix, parts) = term.timescale, term.gradients(a, b, wanted)
            parts = {"": matrix} | {key: part for key, part in parts.items() if key in wanted}
            if (correlation := _by_lag(a, b, partial(decay, timescale_s=timescale_s))) is not None:
                for part in parts.values():
                    part *= correlation
                if timescale_s > 0 and name in wanted and lags_s is not None:
                    parts[name] = matrix * (lags_s / timescale_s**2)
            for key, part in parts.items():
                sums[key] = np.add(sums[key], part, out=sums[key]) if key in sums else part
        sums = {key: pooling.averaged(part) for key, part in sums.items()}
        return sums.pop(""), sums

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


class _Pooling:
    """A ray of tied stations, or of a patch, is the mean of the rays of its members."""

    def __init__(self, a: Rays, b: Rays) -> None:
        self.a, self._rows = a.members()
        self.b, self._columns = (self.a, self._rows) if a is b else b.members()

    def pairs(self) -> tuple[Indices, Indices, Indices, Floats]:
        """Return all pairs of members of a[i] and b[i], with that i and their share of its mean."""
        rows, columns = (
            sparse.eye_array(len(rays), format="csr") if mean is None else mean
            for rays, mean in ((self.a, self._rows), (self.b, self._columns))
        )
        both = (rows.T @ columns).tocoo()
        return both.row, both.col, rows.tocsc().indices[both.row], both.data

    def averaged(self, matrix: Floats) -> Floats:
        def apply(mean: sparse.csr_array | None, matrix: Floats) -> Floats:
            return matrix if mean is None else mean @ matrix

        return np.ascontiguousarray(apply(self._columns, apply(self._rows, matrix).T).T)


def _runs(count: int, longest: int) -> list[slice]:
    edges = np.linspace(0, count, -(-count // longest) + 1).astype(int)
    return [slice(*pair) for pair in pairwise(edges)]


def _by_lag(a: Rays, b: Rays, function: Callable[[Floats], Floats]) -> Floats | None:
    """Return a function of |lag| that broadcasts to the matrix; None for simultaneous rays."""
    if np.ptp(np.r_[a.time_s, b.time_s]) == 0:
        return None
    times_s, rows = np.unique(a.time_s, return_inverse=True)
    others_s = b.time_s if np.ptp(b.time_s) else b.time_s[:1]
    table = function(np.abs(np.subtract.outer(times_s, others_s)))
    return table[rows] if len(table) > 1 else table


def choose_rules(ionosphere: Ionosphere, rays: Rays, tolerance: float = TOLERANCE) -> list[Floats]:
    """Return a cubature rule for each scale of the FED, good for rays like these."""
    plain = rays.members()[0]
    finer = ionosphere.hpd_km < ionosphere.wave_hpd_km
    return [
        choose_rule(
            plain,
            scale.kernel,
            partial(chords, scale),
            scale["hpd"],
            tolerance,
            masked=scale.is_wave and finer and ionosphere.fed_sigma_per_m3 > 0,
        )
        for scale in fed_scales(ionosphere)
    ]


def physical_covariance(ionosphere: Ionosphere, rules: Sequence[Floats]) -> Covariance:
    terms: list[Term] = [FedTerm(*pair) for pair in zip(fed_scales(ionosphere), rules, strict=True)]
    if ionosphere.bulk_mtecu > 0 and ionosphere.layer == "shell":
        terms.append(Bulk(ionosphere))
    sizes_mtecu = (ionosphere.station_mtecu, ionosphere.station_10km_mtecu)
    if any(sizes_mtecu):
        terms.append(StationTerm(*sizes_mtecu, ionosphere.station_timescale_s))
    return Covariance(terms)
