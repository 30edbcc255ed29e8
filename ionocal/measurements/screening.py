"""Values that are no measurement of their own: dead stations, reset facets and ties."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from ionocal.measurements import robust
from ionocal.measurements.footprint import Smear
from ionocal.measurements.ties import find_ties, middle_station
from ionocal.physics.geometry import distances, spread_out
from ionocal.solutions import LEAST_FACETS, Floats, Indices, Mask, Solutions

SAME_MTECU = 1e-7
_DEAD_MISFIT = 4.0
_FEW_VALUES = 40.0
_MOST_PEERS = 64
_CLOSE_PEERS = 16
_LEAST_SHARED_NOISE = 0.5
# Beyond this error in the phase of TEC, a facet's values are in the wrong wrap too often to use.
_JUNK_ERROR_RAD = 0.45
_JUNK_RATIO = 5.0  # over the error of the better facets; with less, a facet is needed
_LEVELLED_RATIO = 0.5


@dataclass(frozen=True)
class Screening:
    """What many slots together say about the stations."""

    owner: Indices  # the station that stands for each one: itself, unless it is tied
    freed: Mask  # tied stations that a slower solve has moved apart
    # Of stations that are zero, or equal to others: how badly that fits. Above 1, they are dead.
    misfit: Floats
    # Stations that are zero throughout, where no solver would put its reference.
    suspect_reference: Mask
    # Whether the solutions fix each tied station's mean over the facets, or only the group's.
    levelled: bool
    hides_common_tec: bool = False  # whether the instrument does, so that it is not modelled
    smear: Smear | None = None

    @classmethod
    def of(cls, values: Floats, stations_km: Floats) -> Screening:
        """Screen (slot, station, facet) values, from slots that are spread over the night."""
        values = np.where(reset_facets(values), np.nan, values)
        owner = find_ties(values, stations_km)
        zero = is_zero(values)
        alone = np.bincount(owner, minlength=len(owner))[owner] == 1
        suspect = zero.copy()
        for slot, flags in zip(values, suspect, strict=True):
            for group in _identical_groups(slot, owner):
                flags[group] = True
        live = np.isfinite(values).any(axis=2)
        # Solvers take the first usable station for their reference.
        leading = np.sum(suspect & (np.cumsum(live, axis=1) == 1), axis=0) > 0
        misfit = np.zeros(len(owner))
        for station in np.flatnonzero(suspect.any(axis=0) & alone):
            slots = suspect[:, station]
            peers = ~suspect[slots].any(axis=0) & (owner == np.arange(len(owner)))
            misfit[station] = _misfit(values[slots], station, peers, stations_km, leading[station])
        suspect_reference = (zero | ~live).all(axis=0) & zero.any(axis=0) & alone & ~leading
        return cls(
            owner,
            np.zeros_like(alone),
            misfit,
            suspect_reference,
            _is_levelled(values[:, alone & ~suspect.any(0)]),
        )

    def with_partial_tie(self, members: Mask, stations_km: Floats) -> Screening:
        """Return a copy in which these stations, and any tied to them, form one partial tie."""
        freed = members[self.owner]
        owner = np.where(freed, middle_station(np.flatnonzero(freed), stations_km), self.owner)
        return replace(self, owner=owner, freed=freed, levelled=True)

    def dead(self, tec_mtecu: Floats) -> Mask:
        """Return (slot, station) where a station is dead.

        Of stations that are equal in every facet, one at most is alive.
        """
        dead = is_zero(tec_mtecu) & (self.misfit > 1)
        owner = np.where(self.freed, np.arange(len(self.owner)), self.owner)
        tied = np.bincount(owner, minlength=len(owner))[owner] > 1
        for slot, flags in zip(tec_mtecu, dead, strict=True):
            rank = np.cumsum(np.isfinite(slot).any(axis=1))
            for group in _identical_groups(slot, owner):
                spared = group[tied[group]]
                # Solvers take the first usable station, so another one must fit twice as well.
                misfits = self.misfit[group] * np.where(
                    rank[group] == np.arange(1, len(group) + 1), 1, 2
                )
                if not len(spared) and misfits.min() <= 1:
                    spared = group[[np.argmax(misfits <= 1.3 * misfits.min())]]
                flags[group] = ~np.isin(group, spared)
        return dead


def junk_facets(solutions: Solutions) -> Mask:
    """Return the facets whose phases are too noisy to give TEC, if enough others are not.

    Weights cannot make them harmless: what a solver finds in noise leans the same way at all
    stations.
    """
    junk = np.zeros(len(solutions.directions), bool)
    if solutions.phase_error_rad is not None:
        phase_error_rad = robust.median(solutions.phase_error_rad, axis=(0, 1)).ravel()
        sound_rad = np.sort(phase_error_rad)[min(max(LEAST_FACETS, len(junk) // 4), len(junk)) - 1]
        junk = phase_error_rad > max(_JUNK_RATIO * sound_rad, _JUNK_ERROR_RAD)
    return junk


def is_zero(tec_mtecu: Floats) -> Mask:
    """Stations that have values, all of them zero."""
    return np.fmax.reduce(np.abs(tec_mtecu), axis=-1) <= SAME_MTECU


def referenced(tec_mtecu: Floats) -> Floats:
    """Return the values with a reference in every slot: if none, the first station with any."""
    first = np.isfinite(tec_mtecu).any(axis=2).argmax(axis=1)
    levels = np.nan_to_num(tec_mtecu[np.arange(len(tec_mtecu)), first])
    levels[is_zero(tec_mtecu).any(axis=1)] = 0
    return tec_mtecu - levels[:, None]


def reset_facets(tec_mtecu: Floats) -> Mask:
    """Return (slot, 1, facet) where all stations are equal: a reset, or a single value."""
    return robust.extent(tec_mtecu, axis=1) <= SAME_MTECU


def _identical_groups(slot: Floats, owner: Indices) -> list[Indices]:
    """Stations with equal values in every facet, unless they are one tied group."""
    first = np.unique(owner, return_index=True)[1]
    counts = np.sum(np.diff(np.sort(slot[first], axis=0), axis=0) < SAME_MTECU)
    if counts < min(2, slot.shape[1]):
        return []
    known = np.isfinite(slot)
    same = np.array(
        [
            ~(np.abs(slot - row) > SAME_MTECU).any(axis=1)
            & (np.sum(known & row_known, axis=1) >= min(2, slot.shape[1]))
            for row, row_known in zip(slot, known, strict=True)
        ]
    )
    if slot.shape[1] < 3:  # rounded values can agree by chance
        same &= is_zero(slot)
    labels = connected_components(same, directed=False)[1]
    groups = (np.flatnonzero(labels == label) for label in np.flatnonzero(np.bincount(labels) > 1))
    return [group for group in groups if np.ptp(owner[group])]


def _misfit(values: Floats, station: int, peers: Mask, stations_km: Floats, leading: bool) -> float:
    """Return a station's differences from others, over those of others equally far apart.

    A dead station is unlike its neighbours, or else far too like distant stations. The second
    is not held against a leading station, as a stretched ionosphere can look like that.
    """
    others = np.flatnonzero(peers & np.isfinite(values).any(axis=(0, 2)))
    if len(others) < 4:
        return 0.0
    others = others[np.argsort(np.linalg.norm(stations_km[others] - stations_km[station], axis=1))]
    chosen = np.r_[
        station,
        others[
            np.union1d(
                np.arange(min(len(others), _CLOSE_PEERS)),
                spread_out(stations_km[others], _MOST_PEERS),
            )
        ],
    ]
    values = values[:: max(1, values[:, 0].size // 400), chosen]
    # A station's own clock is the same in all facets, and changes slowly.
    varying = values - robust.mean(values, axis=2 if values.shape[2] > 2 else 0)
    unlike, too_like = _ratios(varying, stations_km[chosen])
    if not leading:
        if _shared_noise(varying[:, 1:], stations_km[chosen[1:]]) < _LEAST_SHARED_NOISE:
            return np.inf
        unlike = np.nanmax([unlike, too_like, _ratios(values, stations_km[chosen])[1], 0])
    return (
        float(np.nan_to_num(unlike)) / _DEAD_MISFIT / (1 + _FEW_VALUES / values[:, 0].size) ** 0.5
    )


def _shared_noise(values: Floats, stations_km: Floats) -> float:
    """Return what the first of these stations share, over the noise.

    A true reference leaves its own noise in all of them.
    """
    separation_km = distances(stations_km, stations_km) + np.tril(np.full(len(stations_km), np.inf))
    first, second = np.unravel_index(np.argsort(separation_km, axis=None)[:3], separation_km.shape)
    noise = robust.scatter(values[:, first] - values[:, second]).item() / np.sqrt(2)
    return robust.scatter(robust.median(values[:, :_CLOSE_PEERS], axis=1)).item() / (
        noise + SAME_MTECU
    )


def _ratios(values: Floats, stations_km: Floats) -> tuple[float, float]:
    """Return how unlike its neighbours the first station is, and how much too like the rest."""
    sizes = np.array(
        [
            robust.scatter(values - station[:, None], (0, 2)).ravel()
            for station in values.swapaxes(0, 1)
        ]
    )
    lengths = np.log(distances(stations_km, stations_km) + 0.05)
    pairs = tuple(index + 1 for index in np.triu_indices(len(sizes) - 1, 1))
    alike = np.argsort(np.abs(lengths[0, 1:, None] - lengths[pairs]), axis=1)[:, :9]
    ratios = sizes[0, 1:] / (robust.median(sizes[pairs][alike], axis=1).ravel() + SAME_MTECU)
    # Beyond the others' longest baseline, their scatter may go on growing.
    reach = np.exp(np.maximum(lengths[0, 1:] - np.median(lengths[pairs][alike], axis=1), 0))
    return robust.median(ratios[:3] / reach[:3]).item(), 1 / (robust.median(ratios).item() + 1e-9)


def _is_levelled(values: Floats) -> bool:
    """Return whether an earlier solve took out each station's mean over the facets."""
    if values.shape[2] < 3 or values.shape[1] < 2:
        return False
    values = robust.centred(values)
    common = robust.median(values, axis=2)
    sizes = robust.scatter(common, axis=0) / (robust.scatter(values - common, (0, 2)) + 1e-9)
    return bool(robust.median(sizes).item() < _LEVELLED_RATIO)
