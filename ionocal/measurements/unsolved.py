"""Values that no solver found, though they are not flagged: unit gains, and copies of a facet.

They count as missing, cell by cell and table by table. Arrays are (time, freq, pol, station,
direction), and masks have one entry along the polarisations.
"""

import numpy as np

from ionocal.measurements import robust
from ionocal.physics.sky import separations_rad
from ionocal.solutions import Floats, Indices, Mask

ZERO_RAD = 1e-7  # a phase that the solver never moved
_UNIT_AMPLITUDE = 1e-6  # the rounding of a phasor in single precision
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
    # Where the usual reference is flagged, the first station that is left takes its place.
    with_zero, solved = (
        x.any(axis=3).sum(axis=(1, 3), keepdims=True)[..., None] for x in (zero, moved)
    )
    vacant = (with_zero > 0.9 * solved) & ~(zero & ~partly).any(axis=3, keepdims=True)
    return partly & ~(vacant & (np.cumsum(zero, axis=3) == 1))


def unmoved_amplitudes(amplitudes: Floats) -> Mask:
    """Return where the amplitudes of the diagonal are 1."""
    return np.all(np.abs(amplitudes - 1) < _UNIT_AMPLITUDE, axis=2, keepdims=True)


def copies(values: Floats, originals_first: Indices) -> Mask:
    """Return the facets that equal an earlier one of this order at all stations.

    Where all facets are equal, they are a solution for the whole field, and stand.
    """
    factors = np.sqrt(np.arange(2.0, 2 + values.shape[3]))
    sums = (factors @ np.nan_to_num(values[:, :, :1]))[..., None, originals_first]
    order = np.argsort(sums, axis=4, kind="stable")
    rising = np.take_along_axis(sums, order, axis=4)
    repeats = np.abs(np.diff(rising, axis=4, prepend=np.nan)) < 1e-12 * np.abs(rising)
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
    between = np.array(
        [robust.mean(np.abs(gains - own[..., None]) ** 2, (0, 1)) for own in gains.T.swapaxes(1, 2)]
    )[:, 0, 0]
    equal = np.array(
        [
            np.any(
                np.nanmax(np.abs(np.nan_to_num(gains - own[..., None], nan=0)), axis=1) < 1e-5,
                axis=0,
            )
            for own in gains.T.swapaxes(1, 2)
        ]
    )
    equal &= np.isfinite(between)
    first = np.where(equal.any(axis=1), equal.argmax(axis=1), -1)
    groups = [np.flatnonzero(first == each) for each in np.unique(first[first >= 0])]
    chosen = np.array([group[0] for group in groups])
    between = np.nan_to_num(between, nan=np.nanmedian(between))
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
