"""Where new facets remove the most phase error."""

import numpy as np

from ionocal.gp import linear
from ionocal.model import Ionosphere
from ionocal.physics.covariance import choose_rules, physical_covariance
from ionocal.physics.geometry import Rays
from ionocal.physics.sky import closest, separations_rad
from ionocal.solutions import Floats, Indices, Mask

_CUBATURE_TOLERANCE = 0.01
_RECENTRING_ROUNDS = 6
# Twice as many facets take the imager twice the time, and must lower the rms error by this factor.
# Single baselines overrate the error that no facet removes, so the true gain is then about a tenth.
_WORTHWHILE_GAIN = 1.05


def screens_mtecu(ionosphere: Ionosphere, rays: Rays, noise_mtecu: Floats) -> tuple[Floats, Floats]:
    """Return what the calibrators can tell of one baseline's ΔTEC, and the variance that is left.

    The rays go from both stations towards the points, which start with the calibrators. The squared
    distance between two columns of the (screen, point) result is the variance by which the
    predictions differ there. It takes only the model, and no solutions.
    """
    count, known = len(rays) // 2, len(noise_mtecu)
    measured = rays[np.r_[:known, count : count + known]]
    rules = choose_rules(ionosphere, measured, _CUBATURE_TOLERANCE)
    covariance = physical_covariance(ionosphere, rules)
    cross = covariance.matrix(measured, rays).reshape(2, known, 2, count)
    cross = cross[0, :, 0] - cross[0, :, 1] - cross[1, :, 0] + cross[1, :, 1]
    # The coarse cubature must not pass for detail.
    noise_mtecu2 = noise_mtecu**2 + _CUBATURE_TOLERANCE**2 * np.diag(cross)
    factor = linear.cholesky(cross[:, :known] + np.diag(noise_mtecu2))
    screens = linear.solve_lower(factor, cross)
    first, second = rays[:count], rays[count:]
    prior = covariance.pairs(first, first) + covariance.pairs(second, second)
    prior -= 2 * covariance.pairs(first, second)
    return screens, (prior - linear.column_squares(screens)).clip(0)


def place(
    screens: Floats,
    places_rad: Floats,
    weights: Floats,
    fixed: int,
    allowed: Indices,
    most: int,
    is_source: Mask,
) -> tuple[Indices, Floats]:
    """Facets one by one, after the first `fixed` points, and the mean squared error before each.

    The imager gives a point the nearest facet on the sky, whether or not that is the most alike.
    No facet is left without a source.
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
        left = is_source & (apart[:, best] >= apart[rows, owner])
        if not np.isin(owner[is_source], owner[left]).all():
            free[best] = False
            continue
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
