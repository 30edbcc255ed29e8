"""Cubature rules for the double ray integral: rows (s, t, weight) on the square [-1/2, 1/2]².

Two rays are nearly parallel, so the integrand is sharp in the lag s - t and gentle in the mean
height (s + t) / 2. The default rule crowds its lags around zero and spends few nodes on height.
"""

import math
from bisect import bisect_left
from functools import cache

import numpy as np

from ionocal.physics.geometry import Rays, distances, spread_out
from ionocal.physics.integral import mean_correlation
from ionocal.solutions import Floats

TOLERANCE = 1e-3
# The probe is a sample, so it must do better than the promise. Faint modes count for little in
# a Frobenius norm but decide the posterior, so each has a looser limit of its own.
_PROBE_MARGIN = 0.35
_MODE_MARGINS = {"eq": 10.0, "m52": 6.0, "m32": 12.0, "m12": 120.0, "kolmogorov": 120.0}
_FAINTEST_SHARE = 0.03
_LAG_COUNTS = (3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 14, 16, 20, 25, 33, 48)
_MOST_HEIGHTS = 64


@cache
def _gauss_legendre(count: int) -> tuple[Floats, Floats]:
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return nodes / 2, weights / 2


def trapezoid_rule(partitions: int) -> Floats:
    """The paper's rule."""
    nodes = np.linspace(-0.5, 0.5, partitions + 1)
    weights = np.r_[0.5, np.ones(partitions - 1), 0.5] / partitions
    s, t = np.meshgrid(nodes, nodes)
    return np.column_stack([s.ravel(), t.ravel(), np.outer(weights, weights).ravel()])


def line_rule(length_hpd: float) -> Floats:
    """Along the first chord only, for a second chord that is a point."""
    nodes, weights = _gauss_legendre(int(np.clip(12 * length_hpd, 48, 256)))
    return np.column_stack([nodes, np.zeros_like(nodes), weights])


def lag_rule(lags: int, crowding: float, sweep: float = 0.0, smoothing: float = 0.0) -> Floats:
    """Gauss-Legendre in height, and in x for the lag sinh(crowding x) / sinh(crowding).

    `sweep` is how many of the integrand's finest features two rays cross on their way through the
    layer. At a lag of 1 those features are `smoothing` times wider.
    """
    x, x_weights = _gauss_legendre(lags)
    stretched = crowding * (x + 0.5)
    lag = np.sinh(stretched) / np.sinh(crowding)
    weights = x_weights * crowding * np.cosh(stretched) / np.sinh(crowding) * (1 - lag)
    rows = []
    for u, weight in zip(lag, weights, strict=True):
        count = math.ceil(1.3 + sweep * (1 - u) * _height_share(smoothing * u))
        height, height_weights = _gauss_legendre(min(count, _MOST_HEIGHTS))
        middle = height * (1 - u)
        rows.append(np.column_stack([middle + u / 2, middle - u / 2, weight * height_weights]))
    upper = np.vstack(rows)
    return np.vstack([upper, upper[:, [1, 0, 2]]])


def _height_share(widening: float) -> float:
    """Large lags are smooth in height, and the very smallest carry too little weight to matter."""
    return min(1.0, (widening / 0.1) ** 0.5) / math.hypot(1, widening) if widening else 1.0


def choose_rule(
    rays: Rays,
    kernel: str,
    layer: str,
    span_km: tuple[float, float],
    hpd_km: float,
    tolerance: float = TOLERANCE,
) -> Floats:
    """The cheapest rule that meets the tolerance on the ΔTEC covariance of a probe of the rays."""
    probe = _probe(rays)
    stations = len(probe.stations_km)
    chords = probe.chords_km(layer, *span_km) / hpd_km
    thickness_km = span_km[1] - span_km[0]

    def covariance(rule: Floats) -> Floats:
        full = mean_correlation(kernel, rule, chords)[0]
        full = full.reshape(stations, -1, stations, len(probe) // stations)
        full = full[1:] - full[:1]
        return (full[:, :, 1:] - full[:, :, :1]).reshape(len(probe) - full.shape[1], -1)

    length_hpd = float(np.linalg.norm(chords[3:], axis=0).max())
    widths_hpd = {"eq": (2, 1), "m52": (1.5, 0.7), "m32": (1, 0.4, 0.15)}.get(
        kernel, (0.5, 0.15, 0.04, 0.012)
    )
    crowdings = [math.asinh(max(length_hpd, 0.5) / width) for width in widths_hpd]
    exact = covariance(lag_rule(64, crowdings[-1] + 1))
    eigenvalues, vectors = np.linalg.eigh(exact)
    floor = _FAINTEST_SHARE * np.abs(np.diag(exact)).min() + 1e-12  # below that is rounding
    whitener = vectors / np.sqrt(np.abs(eigenvalues) + floor)

    def excess(lags: int, crowding: float) -> float:
        error = covariance(lag_rule(lags, crowding)) - exact
        overall = np.linalg.norm(error) / (np.linalg.norm(exact) + 1e-12)
        by_mode = np.abs(np.linalg.eigvalsh(whitener.T @ error @ whitener)).max()
        return float(max(overall / _PROBE_MARGIN, by_mode / _MODE_MARGINS[kernel]))

    @cache
    def best(rung: int) -> tuple[float, float]:
        return min((excess(_LAG_COUNTS[rung], crowding), crowding) for crowding in crowdings)

    rung = bisect_left(range(len(_LAG_COUNTS) - 1), True, key=lambda i: best(i)[0] <= tolerance)
    lags, crowding = _LAG_COUNTS[rung], best(rung)[1]
    feature_km = 0.55 * hpd_km if kernel == "eq" else min(0.9 * hpd_km, 4.5)
    feature_km *= (tolerance / TOLERANCE) ** 0.2
    sweep_km = distances(chords[3:].T, chords[3:].T).max() * hpd_km
    smoothing = 0.0 if kernel == "eq" else thickness_km / 3 / feature_km
    return lag_rule(lags, crowding, sweep_km / feature_km, smoothing)


def _probe(rays: Rays) -> Rays:
    """The central station, its neighbours and the outermost ones, in the outermost directions."""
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
