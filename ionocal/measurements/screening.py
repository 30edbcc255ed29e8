"""Stations whose values are no measurement of their own: dead ones, and those the solver tied."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from ionocal.measurements import robust
from ionocal.physics.geometry import distances
from ionocal.solutions import Floats, Indices, Mask

SAME_MTECU = 1e-7
_TIED_RADIUS_KM = 5.0
_TIED_COMPLETENESS = 0.75


@dataclass(frozen=True)
class Screened:
    tec_mtecu: Floats  # centred; dead stations, and all but one of a tied group, are flagged
    dead: Mask  # (time, station)
    owner: Indices  # (time, station): the station that stands for each one
    zero: Mask  # (time, station): a reference, if the input has one

    @property
    def doubtful_reference(self) -> Mask:
        """Stations at zero throughout, but for the first usable one and those of a tied group."""
        live = np.isfinite(self.tec_mtecu).any(axis=(0, 2))
        alone = np.bincount(self.typical_owner, minlength=len(live)) == 1
        return self.zero.all(axis=0) & alone & (np.cumsum(live) > 1)

    @property
    def typical_owner(self) -> Indices:
        live = np.isfinite(self.tec_mtecu).any(axis=(1, 2))
        owner = self.owner[live] if live.any() else self.owner
        return np.sort(owner, axis=0)[len(owner) // 2]


def screen(tec_mtecu: Floats, stations_km: Floats) -> Screened:
    """Stations that are equal in every facet are tied if they form a compact, complete cluster.

    If not, they are dead stations left at zero. Nothing tells the reference from those but that
    solvers take the first usable station, so only one that leads the axis is spared.
    """
    tec_mtecu = tec_mtecu.astype(float)
    separation_km = distances(stations_km, stations_km)
    dead = np.zeros(tec_mtecu.shape[:2], bool)
    owner = np.tile(np.arange(tec_mtecu.shape[1]), (len(tec_mtecu), 1))
    for slot, slot_dead, slot_owner in zip(tec_mtecu, dead, owner, strict=True):
        live = np.isfinite(slot).any(axis=1)
        groups = _identical_groups(slot)
        for group in groups:
            if len(group) == live.sum():
                slot[:] = np.nan
            elif (len(group) > 2 or len(groups) > 1) and _is_cluster(group, live, stations_km):
                slot_owner[group] = group[np.argmin(separation_km[np.ix_(group, group)].sum(1))]
                shared = robust.median(slot[group], axis=0)
                slot[group] = np.nan
                slot[slot_owner[group[0]]] = shared
            else:
                slot_dead[group] = True
                leading = group[np.cumsum(live)[group] == np.arange(1, len(group) + 1)]
                if len(leading):
                    misfits = np.array([_misfit(slot, i, group, separation_km) for i in leading])
                    slot_dead[leading[np.argmax(misfits <= 2 * misfits.min())]] = False
        slot[slot_dead] = np.nan
        for station in np.flatnonzero(_is_zero(slot)):
            if _misfit(slot, station, np.array([station]), separation_km) > 4:
                slot_dead[slot_owner == station] = True
        slot[slot_dead] = np.nan
    # One value alone in a facet is no difference.
    tec_mtecu = np.where(np.isfinite(tec_mtecu).sum(axis=1, keepdims=True) > 1, tec_mtecu, np.nan)
    return Screened(robust.centred(tec_mtecu), dead, owner, _is_zero(tec_mtecu))


def _is_zero(tec_mtecu: Floats) -> Mask:
    """Stations that have values, all of them zero."""
    return np.isfinite(tec_mtecu).any(axis=-1) & ~(np.abs(tec_mtecu) > SAME_MTECU).any(axis=-1)


def repeats(tec_mtecu: Floats, other_mtecu: Floats) -> Mask:
    """(..., 1, facet): where two slots hold one and the same solution, however referenced."""
    change = robust.centred(tec_mtecu - other_mtecu)
    same = np.sum(np.abs(change) < SAME_MTECU, axis=-2, keepdims=True)
    return (same > 2) & (same == np.isfinite(change).sum(axis=-2, keepdims=True))


def _identical_groups(slot: Floats) -> list[Indices]:
    ordered = np.sort(slot, axis=0)
    if np.sum(np.diff(ordered, axis=0) < SAME_MTECU) < 2:
        return []
    known = np.isfinite(slot)
    same = np.array(
        [
            ~(np.abs(slot - row) > SAME_MTECU).any(axis=1) & (np.sum(known & row_known, axis=1) > 1)
            for row, row_known in zip(slot, known, strict=True)
        ]
    )
    labels = connected_components(same, directed=False)[1]
    return [np.flatnonzero(labels == label) for label in np.flatnonzero(np.bincount(labels) > 1)]


def _is_cluster(group: Indices, live: Mask, stations_km: Floats) -> bool:
    from_centre_km = np.linalg.norm(stations_km - stations_km[group].mean(axis=0), axis=1)
    radius_km = from_centre_km[group].max()
    inside = np.sum(live & (from_centre_km <= radius_km))
    return bool(radius_km < _TIED_RADIUS_KM and len(group) >= _TIED_COMPLETENESS * inside)


def _misfit(slot: Floats, station: int, group: Indices, separation_km: Floats) -> float:
    """How much more a station differs from its nearest neighbour than that does from the next."""
    others = np.setdiff1d(np.flatnonzero(np.isfinite(slot).sum(axis=1) > 2), group)
    if len(others) < 2:
        return 1.0
    first, second = others[np.argsort(separation_km[station, others])[:2]]

    def spread(a: int, b: int) -> float:
        difference = slot[a] - slot[b]
        return float(np.nan_to_num(robust.scatter(difference - robust.median(difference)))[0])

    reach = max(1.0, separation_km[station, first] / max(separation_km[first, second], 1e-3))
    return spread(station, first) / (spread(first, second) * reach + SAME_MTECU)
