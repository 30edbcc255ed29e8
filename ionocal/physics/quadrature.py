"""Cubature rules for the double ray integral, in the form that `integral` describes.

Two rays are nearly parallel, so the integrand is sharp in the lag and gentle in the height. A rule
crowds its lags around the peak, and spends few nodes on height. For steep rays through round
structures the peak is near a lag of zero; where they cross the layer or the structures at a slant
it is not, and a rule that follows it is far cheaper.
"""

import math
from bisect import bisect_left
from collections.abc import Callable
from functools import cache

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
# Screens are a valid model of their own, so their error is never amplified.
_SCREEN_COUNTS = (3, 4, 5)
_SCREENS_MARGIN = 10.0
_MOST_HEIGHTS = 64
_ROUND_SLANT = 1.8


@cache
def _gauss_legendre(count: int) -> tuple[Floats, Floats]:
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return nodes / 2, weights / 2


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
        height, share = np.hstack([_gauss_legendre(count) for count in counts])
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
    probe = _probe(rays)
    stations = len(probe.stations_km)
    chords = chords_of(probe)
    chords[COLUMN] = 1

    def covariance(rule: Floats) -> Floats:
        full = integrate(kernel, rule, chords)[0]
        full = full.reshape(stations, -1, stations, len(probe) // stations)
        full = full[1:] - full[:1]
        return (full[:, :, 1:] - full[:, :, :1]).reshape(len(probe) - full.shape[1], -1)

    length_hpd = float(np.linalg.norm(chords[VECTOR], axis=0).max())
    widths_hpd = {"eq": (2, 1), "m52": (1.5, 0.7), "m32": (1, 0.4, 0.15)}.get(
        kernel, (0.5, 0.15, 0.04, 0.012)
    )
    crowdings = [math.asinh(max(length_hpd, 0.5) / width) for width in widths_hpd]
    slant = steepest = _slant(chords, stations)
    exact = covariance(lag_rule(64, crowdings[-1] + 1, slant=slant))
    for rule in map(screens_rule, _SCREEN_COUNTS if masked else ()):
        error = np.linalg.norm(covariance(rule) - exact)
        if error <= _SCREENS_MARGIN * tolerance * np.linalg.norm(exact):
            return rule
    eigenvalues, vectors = np.linalg.eigh(exact)
    floor = _FAINTEST_SHARE * np.abs(np.diag(exact)).min() + 1e-12  # below that is rounding
    whitener = vectors / np.sqrt(np.abs(eigenvalues) + floor)

    def excess(lags: int, crowding: float, slant: float) -> float:
        error = covariance(lag_rule(lags, crowding, slant=slant)) - exact
        overall = np.linalg.norm(error) / (np.linalg.norm(exact) + 1e-12)
        by_mode = np.abs(np.linalg.eigvalsh(whitener.T @ error @ whitener)).max()
        return float(max(overall / _PROBE_MARGIN, by_mode / _MODE_MARGINS[kernel]))

    def cheapest(slant: float, most_lags: float) -> tuple[int, float, float] | None:
        @cache
        def best(lags: int) -> tuple[float, float]:
            return min((excess(lags, crowding, slant), crowding) for crowding in crowdings)

        counts = [lags for lags in _LAG_COUNTS if lags <= most_lags]
        counts = counts[:9] if best(counts[:9][-1])[0] <= tolerance else counts  # they cost less
        if best(counts[-1])[0] > tolerance:
            return None
        lags = counts[bisect_left(counts, True, key=lambda lags: best(lags)[0] <= tolerance)]
        return lags, best(lags)[1], slant

    # A rule that does not follow narrow peaks can pass the probe by luck, and miss them elsewhere.
    may_stay = slant < _ROUND_SLANT or kernel == "eq"
    if not (found := cheapest(0.0, _FEW_LAGS) if may_stay else None):
        found = cheapest(slant, np.inf) or (_LAG_COUNTS[-1], crowdings[-1], slant)
        if may_stay:  # following takes a quarter more nodes for the same count of lags
            found = cheapest(0.0, max(1.3 * found[0], _FEW_LAGS)) or found
    lags, crowding, slant = found
    feature_km = 0.55 * hpd_km if kernel == "eq" else min(0.9 * hpd_km, 4.5)
    feature_km *= (tolerance / TOLERANCE) ** 0.2
    # Stretched structures bring rays closer than a slant through round ones ever does.
    feature_km /= 1 if kernel == "eq" else np.clip(steepest / _ROUND_SLANT, 1, 4)
    sweep_km = distances(chords[VECTOR].T, chords[VECTOR].T).max() * hpd_km
    smoothing = 0.0 if kernel == "eq" else length_hpd * hpd_km / 3 / feature_km
    return lag_rule(lags, crowding, sweep_km / feature_km, smoothing, slant)


def _slant(chords: Floats, stations: int) -> float:
    """Return the largest offset of parallel chords along their length, over that across it."""
    by_station = chords.reshape(len(chords), stations, -1)
    offsets = np.diff(by_station[MIDPOINT], axis=1)
    vectors = by_station[VECTOR, 1:]
    along = np.abs(np.sum(offsets * vectors, axis=0))
    across = np.linalg.norm(np.cross(offsets, vectors, axis=0), axis=0)
    return float(np.clip(along / (across + 1e-12), 0.1, 100).max())


def _probe(rays: Rays) -> Rays:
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
