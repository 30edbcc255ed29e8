"""The pace of a night's slots, and how its time is cut.

Each cut is a whole number of the one before:

| Cut | What it is |
|---|---|
| Slot | One solution interval of the file |
| Bin | The slots whose mean the Gaussian process sees; one, if they are long or quiet enough |
| Span | Some minutes, whose gains are smoothed and judged together |
| Block | One task of a prediction |
| Segment | Up to an hour, with one ionosphere and one noise |
| Scan | All the time between two gaps |
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from datetime import datetime, timedelta, timezone
from functools import cached_property

import numpy as np
from scipy import sparse

from ionocal.solutions import Floats, Indices

LONGEST_GAP_S = 300.0
SAME_NIGHT_S = 12 * 3600.0
# Slots much closer together than this see the same ionosphere through the same noise.
STRIDE_S = 30.0
DEFAULT_MJD_S = 5.2e9  # for a model that names no time
# Errors of the beam and the sky model count as one process over a span, within these numbers of
# slots: fewer cannot tell them from noise, and more add nothing.
_SPAN_S = 600.0
_LEAST_SPAN_SLOTS = 8
_MOST_SPAN_SLOTS = 64
_SPAN_GAINS = 6_000_000
MJD_EPOCH = datetime(1858, 11, 17, tzinfo=timezone.utc)


def iso(time_mjd_s: float) -> str:
    return (MJD_EPOCH + timedelta(seconds=round(time_mjd_s))).strftime("%Y-%m-%dT%H:%M:%S")


def cadence_s(times_mjd_s: Floats) -> float:
    steps = np.diff(times_mjd_s)
    return float(np.quantile(steps[steps > 0], 0.5, method="lower")) if steps.any() else 0.0


def slots_per_stride(cadence: float) -> int:
    """Return how many slots lie between one and the neighbours that it is conditioned on."""
    return max(1, round(STRIDE_S / cadence)) if cadence else 1


def split(
    times_mjd_s: Floats, longest_s: float, most: float = np.inf, labels: Indices | None = None
) -> list[Indices]:
    """Return runs of times: a gap ends one, and long ones are cut into equal parts.

    Times with the same label stay together, unless that leaves too few parts.
    """
    gap_s = max(LONGEST_GAP_S, 3 * cadence_s(times_mjd_s))
    gaps = np.flatnonzero(np.diff(times_mjd_s) > gap_s) + 1
    parts: list[Indices] = []
    for run in np.split(np.arange(len(times_mjd_s)), gaps):
        elapsed_s = times_mjd_s[run] - times_mjd_s[run[0]]
        count = max(
            1, int(np.ceil(elapsed_s[-1] / longest_s - 0.05)), int(np.ceil(len(run) / most))
        )
        cuts = np.searchsorted(elapsed_s, np.linspace(0, elapsed_s[-1], count + 1)[1:-1])
        if labels is not None and len(edges := np.flatnonzero(np.diff(labels[run])) + 1) >= len(
            cuts
        ):
            cuts = edges[nearest(edges, cuts)] if len(cuts) else cuts
        parts += filter(len, np.split(run, cuts))
    return parts


@dataclass(frozen=True)
class Bins:
    size: int  # in slots; a bin beside a gap can have fewer
    cadence_s: float
    of_slot: Indices
    times_mjd_s: Floats  # where their middles would be if they were whole, so that steps are equal
    span_slots: int = _MOST_SPAN_SLOTS

    @classmethod
    def of(cls, times_mjd_s: Floats, size: int = 1) -> Bins:
        """Return bins of so many of these slots, counted from the start of each scan."""
        step_s = cadence_s(times_mjd_s)
        middles_mjd_s = times_mjd_s.copy()
        for scan in split(times_mjd_s, np.inf) if size > 1 else ():
            start_mjd_s = times_mjd_s[scan[0]]
            numbers = np.rint((times_mjd_s[scan] - start_mjd_s) / step_s) // size
            middles_mjd_s[scan] = start_mjd_s + (numbers * size + (size - 1) / 2) * step_s
        middles_mjd_s, of_slot = np.unique(middles_mjd_s, return_inverse=True)
        return cls(size, size * step_s, of_slot, middles_mjd_s)

    def with_small_spans(self, gains_per_slot: int) -> Bins:
        """Return the bins with spans whose gains take about a gigabyte to refine."""
        slots = max(_SPAN_GAINS // gains_per_slot, 2 * max(_LEAST_SPAN_SLOTS, self.size))
        return replace(self, span_slots=min(slots, _MOST_SPAN_SLOTS))

    def __len__(self) -> int:
        return len(self.times_mjd_s)

    def slots(self, bins: Indices) -> Indices:
        return np.flatnonzero(np.isin(self.of_slot, bins))

    def among(self, slots: Indices) -> Bins:
        """Return the bins of only these slots, numbered from 0."""
        bins, of_slot = np.unique(self.of_slot[slots], return_inverse=True)
        return replace(self, of_slot=of_slot, times_mjd_s=self.times_mjd_s[bins])

    @property
    def typical_slots(self) -> Indices:
        """A slot of each bin that is as far from its middle as slots usually are."""
        counts = np.bincount(self.of_slot)
        return np.cumsum(counts) - counts + counts // 4

    def sums(self, values: np.ndarray) -> Floats:
        """Return each bin's sum of (slot, ...) values, without their flags."""
        places = self.of_slot, np.arange(len(values))
        members = sparse.csr_array((np.ones(len(values)), places))
        sums = members @ np.nan_to_num(values).reshape(len(values), -1)
        return sums.reshape(len(self), *values.shape[1:])

    def means(self, values: Floats, weights: Floats | float = 1.0) -> Floats:
        """Return each bin's mean of (slot, ...) values; NaN without any."""
        totals = self.sums(np.isfinite(values) * weights)
        return self.sums(values * weights) / np.where(totals > 0, totals, np.nan)

    def interpolation(self, times_mjd_s: Floats) -> Floats:
        """Return the (slot, bin) weights that lead from the bins' means to their slots' times."""
        return interpolation(times_mjd_s, self.means(np.eye(len(times_mjd_s))), times_mjd_s)

    @cached_property
    def spans(self) -> list[Indices]:
        """The bins of each span."""
        longest_s = max(_SPAN_S, _LEAST_SPAN_SLOTS * self.cadence_s / self.size)
        return split(self.times_mjd_s, longest_s, max(1, self.span_slots // self.size))

    @property
    def span_of_bin(self) -> Indices:
        return np.repeat(np.arange(len(self.spans)), list(map(len, self.spans)))


def interpolation(known_mjd_s: Floats, means: Floats, wanted_mjd_s: Floats) -> Floats:
    """Return the (wanted, node) weights that give a series from some of its means.

    Each node is a (node, known time) row of `means`. This is kriging for a frozen Kolmogorov
    screen, whose changes grow as time^(5/3). Unlike straight lines, it keeps every mean.
    """

    def covariance(times_mjd_s: Floats) -> Floats:
        return -(np.abs(np.subtract.outer(times_mjd_s, known_mjd_s) / 60) ** (5 / 3)) @ means.T

    system = np.pad(means @ covariance(known_mjd_s), (0, 1), constant_values=1)
    system[-1, -1] = 0
    cross = np.pad(covariance(wanted_mjd_s), ((0, 0), (0, 1)), constant_values=1)
    return np.linalg.solve(system, cross.T).T[:, :-1]


def across_flags(values: np.ndarray) -> np.ndarray:
    """Return (time, ...) values with straight lines across their flags, and level at the ends."""
    steps = np.arange(len(values)).reshape(-1, *[1] * (values.ndim - 1))
    if (known := np.isfinite(values)).all():
        return values
    before = np.maximum.accumulate(np.where(known, steps, -1), axis=0)
    after = np.minimum.accumulate(np.where(known, steps, len(values))[::-1], axis=0)[::-1]
    before, after = (
        np.where(before < 0, after, before),
        np.where(after == len(values), before, after),
    )
    first, last = (np.take_along_axis(values, x % len(values), axis=0) for x in (before, after))
    shares = (steps - before) / np.maximum(after - before, 1)
    return first + (last - first) * shares.astype(first.real.dtype)


def evenly(count: int, most: int) -> Indices:
    """Up to `most` of so many items, each from the middle of an equal share."""
    chosen = min(count, most)
    return ((np.arange(chosen) + 0.5) * count / max(chosen, 1)).astype(np.intp)


def nearest(available: np.ndarray, wanted: np.ndarray) -> Indices:
    """Return, for each wanted value, the index of the closest available one."""
    order = np.argsort(available, kind="stable")
    return order[np.searchsorted((available[order][1:] + available[order][:-1]) / 2, wanted)]
