"""Stations that the solver tied together, so that they hold one solution between them."""

import numpy as np
from scipy.cluster.hierarchy import linkage, to_tree
from scipy.spatial.distance import squareform

from ionocal.measurements import robust
from ionocal.physics.geometry import distances
from ionocal.solutions import Floats, Indices, Mask
from ionocal.timeline import evenly

# No ionosphere falls off faster than the baseline, so a group this much tighter than that is tied.
_TIGHTNESS = 0.04
# Stations that are tied in one of several summed solves change alike until the others step.
_LEAST_SHARE_ALIKE = 0.3
_MOST_VALUES = 480  # for each station


def find_ties(runs: list[Floats], held: list[Mask], stations_km: Floats) -> tuple[Indices, bool]:
    """Return the station that stands for each one, and whether a tie is only partial.

    A partial tie holds only for the changes from slot to slot. The input is runs of consecutive
    (slot, station, facet) values.

    `held` marks the values that repeat their previous slot. Those do not change alike because of
    a tie, but because their solve is slow.
    """
    owner = np.arange(len(stations_km))
    partial = False
    values = np.concatenate(runs)
    changes = np.concatenate([np.diff(run, axis=0) for run in runs])
    changes[np.concatenate([each[1:] for each in held])] = np.nan
    for index, slots in enumerate((values, changes)):
        # Facets that were reset, or that repeat, have nothing but equal values.
        varying = np.where(robust.extent(slots, axis=1) > 1e-3, slots, np.nan)
        # A station's clock would make any others look alike beside it.
        if varying.shape[2] > 2 or len(varying) > 2:
            varying = varying - robust.median(varying, axis=2 if varying.shape[2] > 2 else 0)
        groups = _tight_groups(varying, stations_km)
        # Two close stations may well have died together, so pairs count only where they are many.
        for group in (each for each in groups if len(each) > 2 or len(groups) > 2):
            if len(np.unique(owner[group])) > 1 and len(group) > 2 * index:
                separation_km = distances(stations_km[group], stations_km[group])
                owner[np.isin(owner, owner[group])] = group[np.argmin(separation_km.sum(axis=1))]
                partial |= bool(index)
    return owner, partial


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
    """Return the size of each pair of stations' differences, in the slots where it is least."""
    facets = np.flatnonzero(np.isfinite(slots).any(axis=(0, 1)))
    slots = slots[:, :, facets[evenly(len(facets), max(1, _MOST_VALUES // len(slots)))]]
    rows = []
    for station in range(slots.shape[1]):
        sizes = np.sort(
            robust.median(np.abs(slots - slots[:, station, None]), axis=2)[..., 0], axis=0
        )
        rank = (_LEAST_SHARE_ALIKE * np.isfinite(sizes).sum(axis=0)).astype(int)
        rows.append(sizes[rank, np.arange(len(rank))])
    return np.nan_to_num(np.array(rows), nan=1e9)


def _contiguous(alike: np.ndarray, stations_km: Floats) -> Indices:
    """Return those of a set that fill a patch of the array. Dead ones are alike, but scattered."""
    distance_km = np.linalg.norm(stations_km - np.median(stations_km[alike], axis=0), axis=1)
    outwards = np.argsort(distance_km, kind="stable")
    inside = outwards[: np.argmax(np.cumsum(np.where(alike[outwards], 1, -3.1))) + 1]
    return np.sort(inside[alike[inside]])
