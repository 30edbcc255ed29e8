"""Values that are whole wraps off, and stations that are off in all facets alike.

Each station is compared with its nearest neighbour on the way to the array's centre, which has
been unwrapped already. Their difference is free of the facets' offsets, and its covariance is small
enough to go through the facets one by one, always taking next the one that is best predicted.
"""

from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree

from ionocal.gp.design import Design
from ionocal.measurements import robust
from ionocal.measurements.measured import Measurements
from ionocal.physics.compiled import compiled, median
from ionocal.physics.covariance import Covariance
from ionocal.physics.geometry import distances
from ionocal.physics.scene import CORE_KM
from ionocal.solutions import Floats, Indices, Mask

# In chi-squared: what it costs to take a value for a wrap, and for junk.
_WRAP_COST = 6.0
_JUNK_COST = 20.0
_WIDEST_SIGMA_WRAPS = 0.2  # with a larger sigma, a wrap cannot be told from noise
_STEP_SIGMA = 5.0
_FACETS_AT_ONCE = 64  # the cost grows as the cube of this
_CENTRAL_STATIONS = 9  # whose median stands in for the first station's neighbour
_FIRST_CHOICES = 3  # of the facet to start from, which may itself be off


def unwrap(
    measured: Measurements, covariance: Covariance, design: Design
) -> tuple[Measurements, Mask]:
    """Return the measurements unwrapped, and which values moved. The design has a row for each."""
    moved = np.zeros(measured.tec_mtecu.shape, bool)
    for stations in measured.input_stations:
        if stations[design.station].any():
            measured, more = _unwrap_input(measured, covariance, design[stations[design.station]])
            moved |= more
    return measured, moved


def _unwrap_input(
    measured: Measurements, covariance: Covariance, design: Design
) -> tuple[Measurements, Mask]:
    """Unwrap the stations that this design has, which share their facets."""
    values, carried = measured.tec_mtecu.copy(), measured.carried_mtecu.copy()
    row_of = design.windows(np.arange(len(design), dtype=float)[None])[0, 0]
    order, parents = _tree(measured.stations_km, np.isfinite(row_of).any(axis=1))
    central = order[np.argsort(measured.scene.distance_km[order])[:_CENTRAL_STATIONS]]
    central = central[
        measured.scene.distance_km[central] <= max(CORE_KM, measured.scene.distance_km[central[0]])
    ]
    # Without flags and junk: what each station offers its children. The centre offers a median.
    offered = np.where(np.isnan(values), robust.median(values[:, central], axis=1), values)
    root = np.nan_to_num(robust.median(values[:, central], axis=1)[:, 0])
    wraps = np.zeros(values.shape)
    by_declination = np.argsort(measured.facets.radec_rad[:, 1])
    for station in order:
        parent = parents[station]
        base = root if parent < 0 else offered[:, parent]
        difference, sigma = values[:, station] - base, np.full(len(measured.facets), np.inf)
        clean = np.zeros(difference.shape)
        facets = by_declination[np.isfinite(row_of[station, by_declination])]
        for part in np.array_split(facets, -(-len(facets) // _FACETS_AT_ONCE)):
            matrix = _difference_covariance(
                covariance, design, row_of[station, part].astype(int), parent
            )
            sigma[part] = np.sqrt(np.diag(matrix))
            arrays = (
                np.ascontiguousarray(x[:, part])
                for x in (difference, measured.wrap_mtecu[:, station])
            )
            wraps[:, station, part], clean[:, part] = _count_wraps(matrix, *arrays)
        difference -= wraps[:, station] * measured.wrap_mtecu[:, station]
        whole, step = _common_step(measured, difference, float(np.median(sigma[facets])), station)
        wraps[:, station] += whole[:, None]
        carried[:, measured.footprint.owner == station] += step[:, None]
        values[:, station] -= wraps[:, station] * measured.wrap_mtecu[:, station] + step[:, None]
        offered[:, station] = (
            base + clean - (whole * measured.wrap_mtecu[:, station, 0] + step)[:, None]
        )
    moved = np.isfinite(values) & (
        wraps != robust.median(np.where(np.isnan(values), np.nan, wraps), 1).round()
    )
    return replace(measured, tec_mtecu=robust.centred(values), carried_mtecu=carried), moved


def _tree(stations_km: Floats, live: Mask) -> tuple[Indices, Indices]:
    """Return the live stations from the centre outwards, and their parents; the first has none."""
    index = np.flatnonzero(live)
    tree = minimum_spanning_tree(distances(stations_km[index], stations_km[index]) + 1e-6)
    centre = np.argmin(np.linalg.norm(stations_km[index], axis=1))
    order, before = breadth_first_order(tree, centre, directed=False)
    parents = np.full(len(live), -1)
    parents[index[order[1:]]] = index[before[order[1:]]]
    return index[order], parents


def _difference_covariance(
    covariance: Covariance, design: Design, rows: Indices, parent: int
) -> Floats:
    child, count = design[rows], len(rows)
    parent = parent if parent >= 0 else child.station[0]
    theirs = replace(
        child.rays,
        origin_km=child.rays.stations_km[[parent] * count],
        station=np.full(count, parent),
    )
    both = child.rays + theirs
    matrix = covariance.matrix(both, both)
    matrix = matrix[:count] - matrix[count:]
    # The parent's noise in each facet is taken as the station's, times their typical ratio.
    ratio = np.median(design.noise_mtecu[design.station == parent]) / np.median(child.noise_mtecu)
    baseline_km = np.linalg.norm(child.rays.origin_km[0] - theirs.origin_km[0])
    shifts = (
        np.sum(child.shifts_mtecu**2, axis=1)
        * baseline_km**2
        / (np.sum(child.rays.origin_km**2, axis=1) + 1e-9)
    )
    noise = child.noise_mtecu**2 * (1 + ratio**2) + design.astrometry_arcsec**2 * shifts
    return matrix[:, :count] - matrix[:, count:] + np.diag(noise)


def _common_step(
    measured: Measurements, difference: Floats, sigma: float, station: int
) -> tuple[Floats, Floats]:
    """Return by slot the whole wraps that all facets are off by, or else the step to carry."""
    middle = np.nan_to_num(robust.median(difference, axis=1))
    known = np.isfinite(difference).sum(axis=1)
    spread = np.nan_to_num(robust.scatter(difference - middle, axis=1))[:, 0]
    middle, wrap = middle[:, 0], measured.wrap_mtecu[:, station, 0]
    stands_out = np.abs(middle) > _STEP_SIGMA * np.maximum(sigma, spread / np.sqrt(known + 1e-9))
    whole = np.where(stands_out, np.rint(middle / wrap), 0)
    fits = (np.abs(middle - whole * wrap) < 3 * sigma) & (sigma < _WIDEST_SIGMA_WRAPS * wrap / 2)
    whole[~fits | measured.has_instrument] = 0
    # A step in one or two facets is no different from an outlier.
    return whole, np.where(stands_out & (whole == 0) & (known > 2), middle, 0)


def _count_wraps(matrix: Floats, difference: Floats, wrap: Floats) -> tuple[Floats, Floats]:
    """Return the wraps that each (slot, facet) difference is off by, and it without junk."""
    known = np.isfinite(difference)
    firsts = np.argsort(np.abs(difference - robust.median(difference, axis=1)), axis=1)
    best = np.zeros((len(difference), 3, difference.shape[1]))
    arrays = np.nan_to_num(difference), known, wrap, firsts[:, :_FIRST_CHOICES]
    _admit_slots(matrix, *map(np.ascontiguousarray, arrays), best)
    wraps, clean, folded = best.swapaxes(0, 1)
    # A first value that was itself off makes all the others look so.
    usual = np.trunc(np.nan_to_num(robust.median(np.where(known, wraps, np.nan), axis=1)))
    wraps, clean = wraps - usual, clean + usual * wrap
    # If even the folded values scatter widely, the model is too quiet and they are not wraps.
    if robust.scatter(np.where(known, folded, np.nan)).item() > _WIDEST_SIGMA_WRAPS:
        return np.zeros_like(wraps), np.where(known, difference, clean)
    return wraps, clean


@compiled
def _admit_slots(
    matrix: Floats, difference: Floats, known: Mask, wrap: Floats, firsts: Indices, best: Floats
) -> None:
    """Give each slot the first three rows that `_admit` finds from the best of its first facets."""
    found, work = np.empty((4, len(matrix))), np.empty((len(matrix), len(matrix)))
    for slot in range(len(difference)):
        least, scale, is_known = 1e300, 1.0, known[slot]
        for first in firsts[slot]:
            if not is_known[first]:
                break
            for _ in range(2):
                cost = _admit(
                    matrix, scale, difference[slot], is_known, wrap[slot], first, work, found
                )
                scatter = 1.48 * median(found[3], is_known)
                if scatter < 1.5 or first != firsts[slot, 0]:
                    break
                scale *= scatter**2  # a noisy slot, or a model that is too quiet
            moved, count, better = False, 0, cost < least
            least = min(least, cost)
            for facet in range(len(matrix)):
                moved, count = moved or found[0, facet] != 0, count + is_known[facet]
                for row in range(3 * better):
                    best[slot, row, facet] = found[row, facet]
            if not moved or cost < 2 * count:
                break


@compiled
def _admit(
    matrix: Floats,
    scale: float,
    difference: Floats,
    known: Mask,
    wrap: Floats,
    first: int,
    factor: Floats,
    found: Floats,
) -> float:
    """Take the values into a pivoted Cholesky factorisation, and decide on each in turn.

    Returns the cost. `found` gets the wraps, the clean values, and the residual to the nearest
    wrap, in wraps and as its size in sigmas.
    """
    expected, variance = found[1], np.empty(len(matrix))
    waiting, taken, cost, facet = known.copy(), 0, 0.0, first
    for other in range(len(matrix)):
        variance[other] = scale * matrix[other, other]
        for row in range(len(found)):
            found[row, other] = 0
    while facet >= 0:
        waiting[facet] = False
        sigma = np.sqrt(max(variance[facet], 1e-9))
        residual = difference[facet] - expected[facet]
        turns = np.rint(residual / wrap[facet]) if facet != first else 0.0
        nearest = residual - turns * wrap[facet]
        if facet != first:
            found[2, facet], found[3, facet] = nearest / wrap[facet], abs(nearest) / sigma
        plain, wrapped = (residual / sigma) ** 2, (nearest / sigma) ** 2 + _WRAP_COST
        if wrapped < min(plain, _JUNK_COST) and sigma < _WIDEST_SIGMA_WRAPS * wrap[facet]:
            found[0, facet], residual, plain = turns, nearest, wrapped
        cost += min(plain, _JUNK_COST)
        if plain < _JUNK_COST or facet == first:
            column = factor[taken]
            for other in range(len(matrix)):
                column[other] = scale * matrix[facet, other]
            for row in range(taken):
                earlier, share = factor[row], factor[row, facet]
                for other in range(len(matrix)):
                    column[other] -= share * earlier[other]
            for other in range(len(matrix)):
                column[other] /= sigma
                expected[other] += column[other] * residual / sigma
                variance[other] -= column[other] ** 2
            taken += 1
        facet = -1
        for other in range(len(matrix)):
            if waiting[other] and (facet < 0 or variance[other] < variance[facet]):
                facet = other
    return cost
