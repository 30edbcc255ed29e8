"""Cubature rules for the double ray integral, in the form that `integral` describes.

Two rays are nearly parallel, so the integrand is sharp in the lag and gentle in the height. A rule
crowds its lags around the peak, and spends few nodes on height. For steep rays through round
structures the peak is near a lag of zero; where they cross the layer or the structures at a slant
it is not, and a rule that follows it is far cheaper.
"""

import math
from bisect import bisect_left
from collections.abc import Callable, Iterable
from functools import cache
from typing import NamedTuple

import numpy as np

from ionocal.physics.geometry import Rays, distances, spread_out
from ionocal.physics.integral import COLUMN, MIDPOINT, VECTOR, integrate
from ionocal.solutions import Floats

TOLERANCE = 1e-3
# The probe is a sample, so it must do better than the promise. Faint modes count for little in
# a Frobenius norm but decide the posterior, so each has a looser limit of its own.
_PROBE_MARGIN = 0.35
_MODE_MARGINS = {"eq": 10.0, "m52": 6.0, "m32": 12.0, "m12": 120.0, "kolmogorov": 120.0}
_FAINTEST_SHARE = 0.03
_LAG_COUNTS = (3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 14, 16, 20, 25, 33, 48)
_FEW_LAGS = 10
_CHEAP_COUNTS = 9  # the search starts among these, which cost less to try
# The widths of the integrand's peak that are tried, by kernel.
_PEAK_WIDTHS_HPD = {"eq": (2, 1), "m52": (1.5, 0.7), "m32": (1, 0.4, 0.15)}
_ROUGH_PEAK_WIDTHS_HPD = (0.5, 0.15, 0.04, 0.012)
# A rough kernel's peak is as wide as the rays are apart, so it stops growing with the outer scale.
_WIDEST_ROUGH_HPD_KM = 20.0
# Screens are a valid model of their own, so their error is never amplified.
_SCREEN_COUNTS = (3, 4, 5)
_SCREENS_MARGIN = 10.0
_MOST_HEIGHTS = 64
_ROUND_SLANT = 1.8


@cache
def _gauss_legendre(count: int) -> Floats:
    """Return the nodes and the weights, from -1/2 to 1/2."""
    return np.array(np.polynomial.legendre.leggauss(count)) / 2


def fixed_rule(s: Floats, t: Floats, weights: Floats) -> Floats:
    """Return the rule of nodes s and t on the chords, which must be symmetric in their sign."""
    zero = np.zeros(len(s))
    return np.column_stack([s - t, zero, (s + t) / 2, zero, weights, zero, zero])


def trapezoid_rule(partitions: int) -> Floats:
    """Return the paper's rule."""
    nodes = np.linspace(-0.5, 0.5, partitions + 1)
    weights = np.r_[0.5, np.ones(partitions - 1), 0.5] / partitions
    return _product_rule(nodes, weights)


def screens_rule(count: int) -> Floats:
    """Return Gauss-Legendre on both chords: the exact covariance of so many thin screens."""
    return _product_rule(*_gauss_legendre(count))


def _product_rule(nodes: Floats, weights: Floats) -> Floats:
    s, t = np.meshgrid(nodes, nodes)
    return fixed_rule(s.ravel(), t.ravel(), np.outer(weights, weights).ravel())


def line_rule(length_hpd: float) -> Floats:
    """Return a rule along the first chord only, for a second chord that is a point."""
    nodes, weights = _gauss_legendre(int(np.clip(12 * length_hpd, 48, 256)))
    return fixed_rule(nodes, np.zeros_like(nodes), weights)


def lag_rule(
    lags: int, crowding: float, sweep: float = 0.0, smoothing: float = 0.0, slant: float = 0.0
) -> Floats:
    """Return Gauss-Legendre in height, and in x for lags sinh(crowding x) / sinh(crowding).

    `sweep` is how many of the integrand's finest features two rays cross on their way through the
    layer. At a lag of 1 those features are `smoothing` times wider. With a `slant`, which is the
    peak's lag over its width, the rule follows the peak.
    """
    lag, weight = _crowded(lags, crowding)
    crossed = sweep * (1 - lag) * _height_share(smoothing * lag)
    # For each range of lags: its sign, then |lag| and weight as lines in the peak's lag.
    ranges = [(-1, lag, 0 * lag, weight, 0 * lag, crossed)]
    if slant:
        ranges.append((1, lag, 1 - lag, weight, -weight, crossed))
        lag, weight = _crowded(math.ceil(lags / 2), math.asinh(slant) + 0.5)
        ranges.append((1, 0 * lag, 1 - lag, 0 * lag, weight, crossed.max() + 0 * lag))
    else:
        ranges.append((1, *ranges[0][1:]))
    rules = []
    for sign, *columns, features in ranges:
        counts = np.minimum(np.ceil(1.3 + features).astype(int), _MOST_HEIGHTS)
        height, share = np.concatenate(list(map(_gauss_legendre, counts.tolist())), axis=1)
        u0, u1, w0, w1 = np.repeat(columns, counts, axis=1)
        weights = share * [w0 * (1 - u0), w1 * (1 - u0) - w0 * u1, -w1 * u1]
        rules.append([sign * u0, sign * u1, height * (1 - u0), -height * u1, *weights])
    return np.hstack(rules).T


def _crowded(count: int, crowding: float) -> tuple[Floats, Floats]:
    """Return nodes and weights from 0 to 1, crowded towards 0."""
    x, weights = _gauss_legendre(count)
    stretched = crowding * (x + 0.5)
    whole = np.sinh(crowding)
    return np.sinh(stretched) / whole, weights * crowding * np.cosh(stretched) / whole


def _height_share(widening: Floats) -> Floats:
    """Large lags are smooth in height, and the very smallest carry too little weight to matter."""
    share = np.minimum(1.0, (widening / 0.1) ** 0.5) / np.hypot(1, widening)
    return np.where(widening > 0, share, 1.0)


def choose_rule(
    rays: Rays,
    kernel: str,
    chords_of: Callable[[Rays], Floats],
    hpd_km: float,
    tolerance: float = TOLERANCE,
    masked: bool = False,
) -> Floats:
    """Return the cheapest rule that meets the tolerance on a probe's ΔTEC covariance.

    The faint modes of a `masked` scale lie under those of a finer one, so a few screens may do.
    """
    rough_hpd = np.multiply(_ROUGH_PEAK_WIDTHS_HPD, min(1, _WIDEST_ROUGH_HPD_KM / hpd_km))
    probe = _Probe(rays, kernel, chords_of, tolerance, _PEAK_WIDTHS_HPD.get(kernel, rough_hpd))
    for rule in map(screens_rule, _SCREEN_COUNTS if masked else ()):
        if probe.relative(probe.error(rule)) <= _SCREENS_MARGIN * tolerance:
            return rule
    lags, crowding, slant = probe.cheapest_lags()
    # The finest features of the integrand set how many heights each lag needs.
    feature_km = 0.55 * hpd_km if kernel == "eq" else min(0.9 * hpd_km, 4.5)
    feature_km *= (tolerance / TOLERANCE) ** 0.2
    smoothing = 0.0
    if kernel != "eq":
        # Stretched structures bring rays closer than a slant through round ones ever does.
        feature_km /= np.clip(probe.slant / _ROUND_SLANT, 1, 4)
        smoothing = probe.length_hpd * hpd_km / 3 / feature_km
    vectors_hpd = probe.chords[VECTOR].T
    sweep_km = distances(vectors_hpd, vectors_hpd).max() * hpd_km
    return lag_rule(lags, crowding, sweep_km / feature_km, smoothing, slant)


class _Lags(NamedTuple):
    """The arguments of `lag_rule` that a probe decides."""

    number: int
    crowding: float
    slant: float


class _Probe:
    """A few of the rays, on which rules are compared with a far finer one."""

    def __init__(
        self,
        rays: Rays,
        kernel: str,
        chords_of: Callable[[Rays], Floats],
        tolerance: float,
        widths_hpd: Iterable[float],
    ) -> None:
        self.kernel = kernel
        self.tolerance = tolerance
        chosen = _probe_rays(rays)
        self.stations = len(chosen.stations_km)
        self.chords = chords_of(chosen)
        self.chords[COLUMN] = 1
        self.length_hpd = float(np.linalg.norm(self.chords[VECTOR], axis=0).max())
        self.crowdings = [math.asinh(max(self.length_hpd, 0.5) / width) for width in widths_hpd]
        self.slant = _slant(self.chords, self.stations)
        self.exact = self._covariance(lag_rule(64, self.crowdings[-1] + 1, slant=self.slant))
        eigenvalues, vectors = np.linalg.eigh(self.exact)
        floor = _FAINTEST_SHARE * np.abs(np.diag(self.exact)).min() + 1e-12  # or it is rounding
        self.whitener = vectors / np.sqrt(np.abs(eigenvalues) + floor)

    def error(self, rule: Floats) -> Floats:
        return self._covariance(rule) - self.exact

    def relative(self, error: Floats) -> float:
        return float(np.linalg.norm(error) / (np.linalg.norm(self.exact) + 1e-12))

    def cheapest_lags(self) -> _Lags:
        """Return the fewest lags that meet the tolerance, whether they follow the peak or not."""
        # A rule that does not follow narrow peaks can pass the probe by luck, and miss others.
        may_stay = self.slant < _ROUND_SLANT or self.kernel == "eq"
        if may_stay and (few := self._fewest(0.0, _FEW_LAGS)):
            return few
        slanted = self._fewest(self.slant, np.inf)
        slanted = slanted or _Lags(_LAG_COUNTS[-1], self.crowdings[-1], self.slant)
        if not may_stay:
            return slanted
        # A slanted rule takes a quarter more nodes for the same number of lags.
        return self._fewest(0.0, max(1.3 * slanted.number, _FEW_LAGS)) or slanted

    def _fewest(self, slant: float, most_lags: float) -> _Lags | None:
        passing = cache(lambda number: self._best_crowding(number, slant))
        numbers = [number for number in _LAG_COUNTS if number <= most_lags]
        cheap = numbers[:_CHEAP_COUNTS]
        numbers = cheap if passing(cheap[-1]) else numbers
        if not passing(numbers[-1]):
            return None
        return passing(numbers[bisect_left(numbers, True, key=lambda n: bool(passing(n)))])

    def _best_crowding(self, number: int, slant: float) -> _Lags | None:
        """Return so many lags with their best crowding, or None if none meets the tolerance."""
        best = None
        least_excess = self.tolerance
        for crowding in self.crowdings:
            error = self.error(lag_rule(number, crowding, slant=slant))
            excess = self.relative(error) / _PROBE_MARGIN
            if excess <= least_excess:  # only then are the modes worth their cost
                by_mode = np.abs(np.linalg.eigvalsh(self.whitener.T @ error @ self.whitener)).max()
                excess = max(excess, by_mode / _MODE_MARGINS[self.kernel])
            if excess <= least_excess:
                best = _Lags(number, crowding, slant)
                least_excess = excess
        return best

    def _covariance(self, rule: Floats) -> Floats:
        """Return the covariance of the differences from the first station."""
        directions = self.chords.shape[1] // self.stations
        full = integrate(self.kernel, rule, self.chords)[0]
        full = full.reshape(self.stations, directions, self.stations, directions)
        full = full[1:] - full[:1]
        return (full[:, :, 1:] - full[:, :, :1]).reshape((self.stations - 1) * directions, -1)


def _slant(chords: Floats, stations: int) -> float:
    """Return the largest offset of parallel chords along their length, over that across it."""
    by_station = chords.reshape(len(chords), stations, -1)
    offsets = np.diff(by_station[MIDPOINT], axis=1)
    vectors = by_station[VECTOR, 1:]
    along = np.abs(np.sum(offsets * vectors, axis=0))
    across = np.linalg.norm(np.cross(offsets, vectors, axis=0), axis=0)
    return float(np.clip(along / (across + 1e-12), 0.1, 100).max())


def _probe_rays(rays: Rays) -> Rays:
    """Return rays of the central, nearby and outermost stations, in the outermost directions."""
    origins = np.unique(rays.origin_km, axis=0)
    if len(origins) == 1:
        origins = origins + np.array([[0, 0, 0], [1.0, 0, 0]])
    centre = origins[np.argmin(np.linalg.norm(origins - np.median(origins, axis=0), axis=1))]
    origins = origins[np.argsort(np.linalg.norm(origins - centre, axis=1))]
    ranks = np.geomspace(1, len(origins) - 1, 7).astype(int)
    chosen = np.unique(np.r_[ranks, spread_out(origins, 6)])
    lowest = int(np.argmin(rays.direction[:, 2]))
    directions = rays.direction[spread_out(rays.direction, 5, lowest)]
    return Rays.grid(origins[chosen], directions, rays.earth_radius_km)
