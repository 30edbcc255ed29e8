"""What a solution is a mean of. A solver does not write the gain along one ray at one time.

| Mean over | When | How it shows |
|---|---|---|
| Stations | They were tied | Their values are equal |
| Slots | A facet or a station had a long interval | Its values repeat |

Stations that are tied in a fast solve and freed by a slower one are both: their mean follows every
slot, and their differences repeat. Arrays are (slot, station, facet).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ionocal.measurements import robust
from ionocal.physics.units import wrap
from ionocal.solutions import Floats, Indices, Mask

REPEATED_RAD = 6e-5  # the rounding of single precision, with a wide margin
_CENTRAL_STATIONS = 5
_LEAST_ALIKE = 3  # fewer stations can change alike by chance
_SLOW_SHARE = 0.3  # of its slots that a value must repeat, to count as slow
_SLOW_STATION_SHARE = 0.8  # of its facets that must be slow
# A random walk strays from its mean over a run by half the step between the means of two runs.
_SMEAR_PER_STEP = 0.5


@dataclass(frozen=True)
class Smear:
    """How far the truth strays from values that stand for several slots."""

    by_value_mtecu: Floats  # (station, facet)
    # (station, station): of their difference, where no facet is fast and so nothing can tell it.
    by_baseline_mtecu: Floats

    @classmethod
    def none(cls, stations: int, facets: int) -> Smear:
        return cls(np.zeros((stations, facets)), np.zeros((stations, stations)))

    @classmethod
    def of(cls, tec_mtecu: Floats, carried_mtecu: Floats, footprint: Footprint) -> Smear:
        """Estimate the smear from the steps between solves. Flags must separate runs of slots."""
        slow, solve = footprint.slow(np.isfinite(tec_mtecu)), footprint.pooled_solve
        if not slow.any():
            return cls.none(*slow.shape)

        def steps_of(values: Floats) -> Floats:
            changes = np.diff(values, axis=0)
            changes -= np.nan_to_num(robust.mean(np.where(slow, changes, np.nan), axis=1))
            return ratio * np.where(slow & (np.diff(solve, axis=0) > 0), changes, np.nan)

        ratio = _smear_per_step(tec_mtecu, solve, slow)
        # One value has few steps, so its station and its facet speak for it.
        sizes = robust.scatter(steps_of(tec_mtecu), axis=0)[0]
        by_station = np.sqrt(robust.mean(sizes**2, axis=1)) + 1e-9
        by_facet = np.sqrt(robust.mean((sizes / by_station) ** 2, axis=0))
        by_value_mtecu = np.where(slow, np.nan_to_num(by_station * by_facet), 0)

        held = footprint.held(np.isfinite(tec_mtecu))
        steps = steps_of(tec_mtecu + carried_mtecu[..., None])
        steps = np.where(held[:, None], steps, 0).swapaxes(0, 1).reshape(len(held), -1)
        sizes = np.nan_to_num([robust.scatter(steps - station, axis=1)[:, 0] for station in steps])
        # The closest pair shows the noise, which is no smear.
        noise = sizes[np.ix_(held, held)][~np.eye(held.sum(), dtype=bool)].min(initial=np.inf)
        variance = np.maximum(sizes**2 - min(noise, 1e9) ** 2 * np.add.outer(held / 2, held / 2), 0)
        return cls(by_value_mtecu, np.sqrt(variance)[np.ix_(footprint.owner, footprint.owner)])


@dataclass(frozen=True)
class Footprint:
    owner: Indices  # the station that stands for each one: itself, unless it is tied
    freed: Mask  # tied stations that a slower solve has moved apart
    solve: Indices  # slots that hold one and the same value have the same number here
    levelled: bool  # whether the solutions fix each tied station's mean over the facets
    smear: Smear

    @classmethod
    def of(
        cls, owner: Indices, freed: Mask, alike: Mask, known: Mask, levelled: bool, smear: Smear
    ) -> Footprint:
        """Return the footprint of values of which these changed alike, as `changed_alike` says."""
        # Stations of a whole tie always change alike, and so count as one.
        same = _same_value(owner, freed)
        by_group = same @ alike.astype(np.float32) > 0
        groups = (1 / same.sum(axis=1)) @ by_group
        repeated = by_group & (groups[:, None] > _LEAST_ALIKE - 0.5)
        # Beside a flag, a value does as the rest of its facet does, or of its station.
        compared = known[:, owner] & np.roll(known[:, owner], 1, axis=0)
        for axis in (1, 2):
            votes, voters = ((x & compared).sum(axis, keepdims=True) for x in (repeated, True))
            repeated |= ~compared & (
                votes >= np.maximum(_SLOW_STATION_SHARE * voters, _LEAST_ALIKE)
            )
        return cls(owner, freed, np.cumsum(~repeated, axis=0), levelled, smear)

    @classmethod
    def untied(cls, solve: Indices) -> Footprint:
        stations = np.arange(solve.shape[1])
        return cls(stations, stations < 0, solve, False, Smear.none(*solve.shape[1:]))

    def take(self, slots: Indices) -> Footprint:
        return replace(self, solve=self.solve[slots])

    @classmethod
    def in_turn(cls, parts: Sequence[Footprint]) -> Footprint:
        """Return the slots of these parts one after another. No solve spans two of them."""
        firsts = np.cumsum([0, *(part.solve.max() + 1 for part in parts[:-1])])
        solves = [part.solve + first for part, first in zip(parts, firsts, strict=True)]
        return replace(parts[0], solve=np.concatenate(solves))

    @property
    def pooled_solve(self) -> Indices:
        """`solve` for measurements: the mean of a tie is new whenever any of its stations is."""
        return np.where(self.freed[:, None], self.solve.sum(axis=1, keepdims=True), self.solve)

    def slow(self, known: Mask) -> Mask:
        """Return the (station, facet) cells whose measurements mostly stand for several slots."""
        pairs = known[1:] & known[:-1]
        repeats = np.sum(pairs & (np.diff(self.pooled_solve, axis=0) == 0), axis=0)
        return repeats > _SLOW_SHARE * pairs.sum(axis=0)

    def held(self, known: Mask) -> Mask:
        """Return the stations that are slow in nearly all facets."""
        return self.slow(known).sum(axis=1) > _SLOW_STATION_SHARE * known.any(axis=0).sum(axis=1)

    def mean(self, tec_mtecu: Floats) -> Floats:
        """Return true TEC as the solver would have written it, without noise."""
        same = _same_value(self.owner, self.freed)
        tec_mtecu = same / same.sum(axis=1, keepdims=True) @ tec_mtecu
        level = self.level(tec_mtecu)
        return solve_means(tec_mtecu - level, self.solve) + level

    def level(self, tec_mtecu: Floats) -> Floats:
        """Return what slow stations do together, which the solver puts into the fast ones."""
        slow = np.any(np.diff(self.solve, axis=0) == 0, axis=0)
        return np.nan_to_num(robust.mean(np.where(slow, tec_mtecu, np.nan), axis=1))


def changed_alike(phases_rad: Floats, distance_km: Floats) -> Mask:
    """Return the values that moved exactly as most of the central stations did since the last slot.

    That holds for a repeated value, however the two slots are referenced. Phases are (slot,
    channel, station, facet).
    """
    change = np.diff(phases_rad, axis=0, prepend=np.nan)
    known = np.isfinite(change).any(axis=1)
    outwards = np.argsort(distance_km, kind="stable")
    central = outwards[
        np.argsort(~known[:, outwards], axis=1, kind="stable")[:, :_CENTRAL_STATIONS]
    ]
    theirs = np.take_along_axis(change, central[:, None], axis=2)
    first = theirs[:, :, :1]
    usual = first + robust.median(wrap(theirs - first), axis=2)
    alike = np.fmax.reduce(np.abs(wrap(change - usual)), axis=1) < REPEATED_RAD
    return alike & (np.take_along_axis(alike, central, 1).sum(1, keepdims=True) >= _LEAST_ALIKE)


def solve_means(values: Floats, solves: Indices) -> Floats:
    """Return each value's mean over the slots that have its number, without flags."""
    cells = np.arange(values[0].size).reshape(values.shape[1:])
    labels = np.unique((solves * cells.size + cells).ravel(), return_inverse=True)[1]
    sums, counts = (
        np.bincount(labels, x.ravel()) for x in (np.nan_to_num(values), ~np.isnan(values))
    )
    return (sums / np.where(counts > 0, counts, np.nan))[labels].reshape(values.shape)


def _same_value(owner: Indices, freed: Mask) -> Mask:
    """Return the pairs of stations for which the solver wrote one value."""
    return (np.equal.outer(owner, owner) & ~freed) | np.eye(len(owner), dtype=bool)


def _smear_per_step(tec_mtecu: Floats, solve: Indices, slow: Mask) -> float:
    """Return the ratio of the smear within a long interval to the step between two intervals.

    It is measured on the values that have short intervals, by averaging them over the long ones.
    """
    counts = np.count_nonzero(np.diff(solve, axis=0), axis=0)[slow]
    typical = solve[:, slow][:, np.argsort(counts)[len(counts) // 2]]
    fast_mtecu = tec_mtecu[:, ~slow]
    means = solve_means(fast_mtecu, typical[:, None]) if fast_mtecu.size else fast_mtecu
    smears, steps = (
        np.nansum(robust.scatter(each, axis=0) ** 2)
        for each in (fast_mtecu - means, np.diff(means, axis=0)[np.diff(typical) > 0])
    )
    return float(np.sqrt(smears / steps)) if steps > 0 else _SMEAR_PER_STEP
