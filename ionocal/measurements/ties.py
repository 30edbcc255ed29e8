"""Stations that the solver tied together, so that they hold one solution between them."""

import numpy as np
from scipy.cluster.hierarchy import linkage, to_tree
from scipy.spatial.distance import squareform

from ionocal.measurements import robust
from ionocal.physics.geometry import distances
from ionocal.solutions import Floats, Indices
from ionocal.threads import concurrently
from ionocal.timeline import evenly

# No ionosphere falls off faster than the baseline, so a group this much tighter than that is tied.
_TIGHTNESS = 0.04
_MOST_VALUES = 480  # for each station


def find_ties(values: Floats, stations_km: Floats) -> Indices:
    """Return the station that stands for each one, from (slot, station, facet) values."""
    owner = np.arange(len(stations_km))
    # A station's clock would make any others look alike beside it.
    if values.shape[2] > 2 or len(values) > 2:
        values = values - robust.median(values, axis=2 if values.shape[2] > 2 else 0)
    groups = _tight_groups(values, stations_km)
    # Two close stations may well have died together, so pairs count only where they are many.
    for group in (each for each in groups if len(each) > 2 or len(groups) > 2):
        owner[group] = middle_station(group, stations_km)
    return owner


def middle_station(group: Indices, stations_km: Floats) -> int:
    return int(group[np.argmin(distances(stations_km[group], stations_km[group]).sum(axis=1))])


def _tight_groups(slots: Floats, stations_km: Floats) -> list[Indices]:
    live = np.flatnonzero(np.isfinite(slots).any(axis=(0, 2)))
    if len(live) < 3:
        return []
    apart = _apart(slots[:, live])
    places_km = stations_km[live]
    separation_km = distances(places_km, places_km) + 1e-3
    groups = []
    pending = [to_tree(linkage(squareform(apart, checks=False), "average"))]
    while pending:
        node = pending.pop()
        if node.is_leaf():
            continue
        alike = np.isin(np.arange(len(live)), node.pre_order())
        group = _contiguous(alike, places_km)
        # If the first of them is elsewhere, it is the reference, and the patch is dead.
        if len(group) > 1 and not alike.all() and np.argmax(alike) in group:
            across = np.ix_(group, np.flatnonzero(~alike))
            closest = np.unravel_index(np.argmin(separation_km[across]), apart[across].shape)
            width_km = np.median(
                separation_km[np.ix_(group, group)][np.triu_indices(len(group), 1)]
            )
            expected = apart[across][closest] * min(1, width_km / separation_km[across][closest])
            if node.dist < _TIGHTNESS * expected and node.dist < 0.25 * apart[across].min():
                groups.append(live[group])
                continue
        pending += [node.left, node.right]
    return groups


def _apart(slots: Floats) -> Floats:
    """Return the size of each pair of stations' differences."""
    facets = np.flatnonzero(np.isfinite(slots).any(axis=(0, 1)))
    slots = slots[:, :, facets[evenly(len(facets), max(1, _MOST_VALUES // len(slots)))]]
    series = slots.swapaxes(0, 1).reshape(slots.shape[1], -1)
    rows = concurrently(
        lambda n: robust.median(np.abs(series[n + 1 :] - series[n]), axis=1).ravel(),
        range(len(series) - 1),
    )
    return squareform(np.nan_to_num(np.concatenate(rows), nan=1e9))


def _contiguous(alike: np.ndarray, stations_km: Floats) -> Indices:
    """Return those of the `alike` stations that lie together. Dead ones are alike but scattered."""
    distance_km = np.linalg.norm(stations_km - np.median(stations_km[alike], axis=0), axis=1)
    outwards = np.argsort(distance_km, kind="stable")
    inside = outwards[: np.argmax(np.cumsum(np.where(alike[outwards], 1, -3.1))) + 1]
    return np.sort(inside[alike[inside]])
