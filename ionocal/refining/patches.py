"""Where on the sky a solution belongs, given the sources that it was solved on.

A solver finds the mean of the gains over a patch, weighted by flux squared. To first order that is
the gain at the sources' mean place under the same weights. Sources are rows of RA, declination
and flux.
"""

from collections.abc import Mapping

import numpy as np

from ionocal.physics import sky
from ionocal.solutions import Directions, Floats, Indices

_BEAM_RAD = np.radians(30 / 3600)  # components so close together add up before they are squared
_OWN_SHARE = 0.5  # of the weight of a facet, and of a patch, for the one to stand for the other
# A facet also serves the sky that the model lacks, as if that were a source of this rank at its
# own place.
_UNMODELLED_QUANTILE = 0.1


def solved_places_rad(calibrators: Directions, patches: Mapping[str, Floats]) -> Floats | None:
    """Return each solution's place; None unless the patches have the solutions' names."""
    members = [patches.get(name, np.empty((0, 3))) for name in calibrators.bare_names]
    if not all(map(len, members)):
        return None
    places_rad = np.array([_mean_place_rad(each[:, :2], _weights(each)) for each in members])
    # The patches of another cycle, or of other facets, can have the same names.
    listed_rad = calibrators.radec_rad
    in_own_cell = sky.closest(places_rad, listed_rad)[0] == np.arange(len(listed_rad))
    return places_rad if in_own_cell.mean() > 0.75 else None


def served_places_rad(
    facets: Directions, calibrators: Directions, patches: Mapping[str, Floats]
) -> tuple[Floats, Indices]:
    """Return where each facet's gain serves its sources best, and the calibrator it stands for."""
    sources = np.vstack(list(patches.values()))
    numbers = {name: number for number, name in enumerate(calibrators.bare_names)}
    patch = np.repeat([numbers.get(name, -1) for name in patches], [*map(len, patches.values())])
    weights = _weights(sources)
    facet = sky.closest(sources[:, :2], facets.radec_rad)[0]
    sums = np.quantile(weights, _UNMODELLED_QUANTILE) * sky.unit_vectors(facets.radec_rad)
    np.add.at(sums, facet, weights[:, None] * sky.unit_vectors(sources[:, :2]))
    shared = np.zeros((len(facets), len(calibrators) + 1))
    np.add.at(shared, (facet, patch), weights)
    totals = np.maximum(shared.sum(axis=0), shared.sum(axis=1, keepdims=True))
    stands_for = (shared > _OWN_SHARE * totals)[:, :-1]
    return sky.to_radec(sums), np.where(stands_for.any(axis=1), stands_for.argmax(axis=1), -1)


def _weights(sources: Floats) -> Floats:
    cells = np.rint(sky.to_lm(sources[:, :2], sky.field_centre(sources[:, :2])) / _BEAM_RAD)
    cell = np.unique(cells, axis=0, return_inverse=True)[1].ravel()
    return sources[:, 2] * np.bincount(cell, sources[:, 2])[cell]


def _mean_place_rad(places_rad: Floats, weights: Floats) -> Floats:
    return sky.to_radec(weights @ sky.unit_vectors(places_rad))
