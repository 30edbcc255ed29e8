"""Values that no solver found, though they are not flagged: unit gains, and copies of a facet.

They count as missing, cell by cell and table by table. Arrays are (time, freq, pol, station,
direction), and masks have one entry along the polarisations.
"""

import numpy as np

from ionocal.measurements import robust
from ionocal.physics.phasors import phasor
from ionocal.physics.sky import separations_rad
from ionocal.solutions import Floats, Indices, Mask

ZERO_RAD = 1e-7  # a phase that the solver never moved
_UNIT_AMPLITUDE = 1e-6  # the rounding of a phasor in single precision
_ROUNDING = 3e-7
_ALIKE = 0.6  # the coherence over the facets, at the station that has most
_SLOPE = 1.5  # of the structure function of TEC across the field
_NOISE = 0.1  # of a facet, over the structure function at the usual distance


def unmoved_phases(phases_rad: Floats) -> Mask:
    """Return the phases of zero that are no reference.

    A station that is zero throughout a slot may be the reference, or tied to it, or dead. Only
    its place in the array can tell, so that is left to the screening.
    """
    sizes_rad = np.fmax.reduce(np.abs(phases_rad), axis=2, keepdims=True)
    zero, moved = sizes_rad < ZERO_RAD, sizes_rad >= ZERO_RAD
    partly = zero & moved.any(axis=(1, 4), keepdims=True)
    if not partly.any():
        return partly
    # Bands and facets can differ in reference, but each has as many zeros as the others, or one.
    counts = zero.sum(axis=3, keepdims=True)
    usual = np.where(moved.any(axis=3, keepdims=True), counts, zero.shape[3])
    usual = usual.min(axis=(1, 4), keepdims=True)
    # A reference makes the phases of its neighbours alike in all facets.
    alike = np.abs(np.where(moved, phasor(phases_rad[:, :, :1]), 0).mean(axis=4, keepdims=True))
    alike = alike.max(axis=3, keepdims=True) > _ALIKE
    # That says nothing if they are just as alike in the channels that have no zeros.
    without = ~counts.any(axis=4, keepdims=True) & moved.any(axis=(3, 4), keepdims=True)
    anyway = 2 * np.sum(alike & without, axis=1, keepdims=True) > without.sum(axis=1, keepdims=True)
    referenced = counts.all(axis=4, keepdims=True) & alike & ~anyway
    referenced = referenced | (counts > 0).all(
        axis=1, keepdims=True, where=moved.any(3, keepdims=True)
    )
    vacant = np.maximum(usual, referenced) - (zero & ~partly).sum(axis=3, keepdims=True)
    return partly & (np.cumsum(partly, axis=3) > vacant)


def unmoved_amplitudes(amplitudes: Floats) -> Mask:
    """Return where the amplitudes of the diagonal are 1."""
    return np.all(np.abs(amplitudes - 1) < _UNIT_AMPLITUDE, axis=2, keepdims=True)


def copies(values: Floats, originals_first: Indices) -> Mask:
    """Return the facets that equal an earlier one of this order at all stations.

    Where all facets are equal, they are a solution for the whole field, and stand.
    """
    # Two sums over the stations stand for a facet's values.
    factors = np.exp(1j * np.arange(values.shape[3])) + 2
    values = np.nan_to_num(values[:, :, :1]).astype(float)
    sums = (factors.real @ values + 1j * (factors.imag @ values))[..., None, originals_first]
    rounding = _ROUNDING * np.abs(values).sum(axis=3, keepdims=True)[..., originals_first]
    order = np.argsort(sums.real, axis=4, kind="stable")
    steps = np.abs(np.diff(np.take_along_axis(sums, order, axis=4), axis=4, prepend=np.nan))
    repeats = steps < np.take_along_axis(rounding, order, axis=4)
    order = np.take_along_axis(order, np.lexsort((order, np.cumsum(~repeats, axis=4))), axis=4)
    repeats &= repeats.sum(axis=4, keepdims=True) < np.count_nonzero(sums, 4, keepdims=True) - 1
    found = np.zeros(sums.shape, bool)
    np.put_along_axis(found, originals_first[order], repeats, axis=4)
    return found


def originals_first(phases_rad: Floats, places_rad: Floats) -> Indices:
    """Return an order of the facets in which a solution's own facet comes before its copies.

    That is the one at whose place the other facets predict the solution best.
    """
    order = np.arange(len(places_rad))
    if not (copied := copies(phases_rad, order)).any():
        return order
    telling = copied.any(axis=(2, 3, 4))
    phases_rad = phases_rad[:, :, 0][telling][:: max(1, telling.sum() // 32)]
    gains = np.exp(1j * phases_rad)
    reference = np.isfinite(phases_rad).sum(axis=(0, 2)).argmax()
    gains *= gains[:, [reference]].conj()
    between, equal = np.empty((len(order), len(order))), np.empty((len(order), len(order)), bool)
    for facet in order:
        gaps = np.abs(gains - gains[..., [facet]])
        between[facet] = robust.mean(gaps**2, (0, 1)).ravel()
        # Flags say nothing, and the reference is equal in all facets.
        equal[facet] = np.any((np.sum(gaps < 1e-4, 1) > 2) & ~np.any(gaps >= 1e-4, 1), axis=0)
    first = np.where(equal.any(axis=1), equal.argmax(axis=1), -1)
    groups = [np.flatnonzero(first == each) for each in np.unique(first[first >= 0])]
    chosen = np.array([group[0] for group in groups])
    between = np.nan_to_num(between, nan=float(np.nanmedian(between)))
    separation_rad = separations_rad(places_rad, places_rad)
    structure = (separation_rad / (np.median(separation_rad) + 1e-12)) ** _SLOPE

    def misfit(facets: Indices) -> float:
        """Return the negative log of the restricted likelihood, at its best scale."""
        pairs = np.ix_(facets, facets)
        system = np.pad(_NOISE * np.eye(len(facets)) - structure[pairs], (0, 1), constant_values=1)
        system[-1, -1] = 0
        squares = -np.sum(np.linalg.inv(system)[:-1, :-1] * between[pairs])
        return (len(facets) - 1) * np.log(max(squares, 1e-30)) + np.linalg.slogdet(system)[1]

    for _ in range(3):
        for number, group in enumerate(groups):
            trials = [np.r_[chosen[:number], each, chosen[number + 1 :]] for each in group]
            chosen = min(trials, key=misfit) if len(group) > 1 else chosen
    return np.argsort(~np.isin(order, chosen), kind="stable")
