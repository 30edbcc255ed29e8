"""Where new facets remove the most phase error."""

from dataclasses import replace

import numpy as np

from ionocal.cleaning.slots import prepare
from ionocal.gp.windows import Windows
from ionocal.measurements.measured import Measurements
from ionocal.model import Segment
from ionocal.physics.geometry import distances, spread_out
from ionocal.physics.sky import closest, separations_rad
from ionocal.predicting.knots import interpolants
from ionocal.solutions import Directions, Floats, Indices
from ionocal.timeline import evenly

_STATIONS = 14
_SIGMA_POINTS = 12
_POINTS_PER_PASS = 200
_RECENTRING_ROUNDS = 6
_WORTHWHILE_GAIN = 1.05  # that twice as many facets must bring in the rms error


def screens_mtecu(
    measured: Measurements, segment: Segment, points: Directions
) -> tuple[Floats, float]:
    """Return (screen, point) predictions, and the variance that no facet can remove.

    The screens are of some slots and stations, each weighted so that its mean square is that of the
    array.
    """
    segment = replace(segment, ionosphere=replace(segment.ionosphere, timescale_s=0.0))
    kept = prepare(measured, segment).kept
    scene = measured.scene
    time_mjd_s = measured.middle_mjd_s
    places_km = measured.stations_km[measured.near]
    chosen = spread_out(places_km, _STATIONS, int(np.argmin(np.linalg.norm(places_km, axis=1))))
    shares = np.bincount(
        distances(places_km, places_km[chosen]).argmin(axis=1), minlength=len(chosen)
    ) / len(places_km)
    stations = np.flatnonzero(measured.near)[chosen]
    vectors = scene.sky(points, np.array([time_mjd_s]))[0]
    times = np.full(len(kept.times_mjd_s), time_mjd_s)
    interpolant = next(interpolants(kept, segment, Windows.alone(kept.live_slots), times))
    means = []
    for part in np.array_split(vectors, len(vectors) // _POINTS_PER_PASS + 1):
        rays = scene.grid(part)[np.add.outer(stations * len(part), np.arange(len(part))).ravel()]
        means.append(
            interpolant.knots[0].conditional.means(rays).reshape(-1, len(stations), len(part))
        )
    mean = np.concatenate(means, axis=2)
    mean = (mean - np.einsum("s,wsp->wp", shares, mean)[:, None]) * np.sqrt(shares / len(mean))[
        :, None
    ]
    sigma = interpolant.predict(points.take(evenly(len(points), _SIGMA_POINTS)), int(stations[0]))[
        1
    ]
    # The typical station's: one without data has a huge sigma, which says nothing about facets.
    variances = np.mean(sigma[:, : len(measured.near)][:, measured.near] ** 2, axis=(0, 2))
    return mean.reshape(-1, len(points)), float(np.median(variances))


def place(
    screens: Floats, places_rad: Floats, weights: Floats, fixed: int, allowed: Indices, most: int
) -> tuple[Indices, Floats]:
    """Facets one by one, after the first `fixed` points, and the mean squared error before each.

    The imager gives a point the nearest facet on the sky, whether or not that is the most alike.
    """
    screens = screens - screens.mean(axis=1, keepdims=True)
    squares = np.sum(screens**2, axis=0)
    unlike = (np.add.outer(squares, squares) - 2 * screens.T @ screens).clip(0).astype(np.float32)
    unlike *= (weights / weights.sum())[:, None]
    apart = separations_rad(places_rad, places_rad).astype(np.float32)
    rows = np.arange(len(apart))
    owner = apart[:, :fixed].argmin(axis=1)

    def gains_from(points: Indices) -> Floats:
        taken = apart[points] < apart[points, owner[points], None]
        return np.sum(
            taken * (unlike[points, owner[points], None] - unlike[points]), axis=0, dtype=float
        )

    gains = gains_from(rows)
    free = np.isin(rows, allowed)
    chosen: list[int] = []
    curve = [unlike[rows, owner].sum()]
    while free.any() and fixed + len(chosen) < most:
        best = int(np.argmax(np.where(free, gains, -np.inf)))
        moved = np.flatnonzero(apart[:, best] < apart[rows, owner])
        gains -= gains_from(moved)
        owner[moved] = best
        gains += gains_from(moved)
        free &= apart[best] > 1e-5
        chosen.append(best)
        curve.append(unlike[rows, owner].sum())
    return np.array(chosen, np.intp), np.array(curve, float)


def recentred(
    screens: Floats, places_rad: Floats, weights: Floats, facets: Indices, allowed: Indices
) -> Indices:
    """Move each movable facet to where it is most like its cell, which later ones have cut."""
    facets = facets.copy()
    for _ in range(_RECENTRING_ROUNDS):
        owner = closest(places_rad, places_rad[facets])[0]
        for index in np.flatnonzero(np.isin(facets, allowed)):
            cell = owner == index
            candidates = allowed[owner[allowed] == index]
            if weights[cell].any():
                mean = np.average(screens[:, cell], axis=1, weights=weights[cell], keepdims=True)
                unlike = np.sum((screens[:, candidates] - mean) ** 2, axis=0)
                facets[index] = candidates[np.argmin(unlike)]
    return facets


def worthwhile(rms_curve: Floats, fixed: int) -> int:
    """Return how many facets, of a curve that starts at the fixed ones: each costs imaging time."""
    counts = fixed + np.arange(len(rms_curve))
    doubled = rms_curve[np.minimum(2 * counts - fixed, len(rms_curve) - 1)]
    return int(counts[np.argmax(rms_curve <= _WORTHWHILE_GAIN * doubled)])
