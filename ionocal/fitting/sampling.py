"""Which slots, stations and facets the fit looks at. A dense likelihood cannot take them all."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ionocal.errors import InputError
from ionocal.gp.design import Design
from ionocal.gp.rows import make_design, window_values
from ionocal.gp.windows import Windows
from ionocal.measurements.measured import Measurements
from ionocal.measurements.survey import Survey
from ionocal.model import Noise
from ionocal.physics.geometry import HORIZON_SINE, distances, spread_out
from ionocal.physics.scene import Scene
from ionocal.physics.sky import unit_vectors
from ionocal.solutions import Floats, Indices, Mask, SlotSource
from ionocal.timeline import LONGEST_GAP_S, cadence_s, evenly, nearest, slots_per_stride, split

DIVISIBLE_S = 1500.0  # a longer segment is halved if the ionosphere changes within it
_NARROW_FACETS = 2
# Slots that share one geometry: how many, and how far from their middle. That adds under 1% to
# the error. With so few facets that only time tells the layer, the rays cannot cross each other.
_USUAL_SHARING = (8, 125.0)
_NARROW_SHARING = (32, 480.0)
TYPICAL_LOG_NOISE = 0.3  # a slot whose noise is this close to the usual one may stand for it
_LEAST_FACETS_BESIDE_STATIONS = 10


def is_narrow(facets: int) -> bool:
    return facets <= _NARROW_FACETS


def plan_samples(
    source: SlotSource, found: Survey, segment_minutes: float
) -> list[tuple[Indices, list[Indices]]]:
    """Return each segment's bins, and a few well-spread samples of them to fit."""
    times = found.bins.times_mjd_s
    scene = Scene.of(source.stations)
    sharing = _NARROW_SHARING if is_narrow(np.count_nonzero(found.facet_slots)) else _USUAL_SHARING
    usable = found.usable_bins
    plans = []
    segments = split(times[usable], 60 * segment_minutes, labels=found.bins.span_of_bin[usable])
    for run in (usable[part] for part in segments):
        span_s = np.ptp(times[run])
        count = 1 if len(run) < 2 * sharing[0] - 4 and span_s <= 2 * sharing[1] else 2
        if span_s > DIVISIBLE_S or cadence_s(times[run]) > sharing[1]:
            count = 4
        picks = [
            _around_middle(times, part, *sharing)
            for part in np.array_split(run, count)
            if len(part)
        ]
        middles = np.array([times[slots].mean() for slots in picks])
        risen = (scene.sky(source.directions, middles)[..., 2] > 2 * HORIZON_SINE).any(axis=1)
        if risen.any():
            plans.append((run, [slots for slots, up in zip(picks, risen, strict=True) if up]))
    if not plans:
        raise InputError("no usable slot has a calibrator above the horizon; check the times")
    return plans


def pooled(plans: Sequence[tuple[Indices, list[Indices]]]) -> list[Indices]:
    """Return a few samples that stand for the whole night."""
    picks = [slots for _, each in plans for slots in each]
    return [picks[i] for i in evenly(len(picks), 2 if len(plans) == 1 and len(picks[0]) > 2 else 4)]


def _around_middle(times_mjd_s: Floats, slots: Indices, most: int, reach_s: float) -> Indices:
    step = max(1, min(slots_per_stride(cadence_s(times_mjd_s[slots])), len(slots) // 4))
    slots = slots[::step]
    distance_s = np.abs(times_mjd_s[slots] - times_mjd_s[slots[len(slots) // 2]])
    closest = np.argsort(distance_s, kind="stable")[:most]
    limits_s = np.where(np.arange(len(closest)) < 2, max(LONGEST_GAP_S, reach_s), reach_s)
    return np.sort(slots[closest[distance_s[closest] <= limits_s]])


def near_and_far(points: Floats, among: Mask, count: int) -> Mask:
    """Choose points that are far apart, and for a third of them their closest neighbours.

    Without close pairs, all fine structure would pass for noise.
    """
    candidates = np.flatnonzero(among)
    if len(candidates) <= count:
        return among
    places = points[candidates]
    middle = int(np.argmin(np.linalg.norm(places - np.median(places, axis=0), axis=1)))
    chosen = list(spread_out(places, count - count // 3, middle))
    separation = distances(places[chosen], places)
    separation[:, chosen] = np.inf
    for _ in range(count - len(chosen)):
        row, partner = np.unravel_index(np.argmin(separation), separation.shape)
        chosen.append(partner)
        separation[:, partner], separation[row] = np.inf, 1e6 * separation[row] + 1
    return np.isin(np.arange(len(among)), candidates[chosen])


def subset(sample: Measurements, most_rows: int, facets: int | None = None) -> Mask:
    """Return (station, facet) cells: for each input, all of some stations in all of some facets."""
    by_input = [sample.usable & stations[:, None] for stations in sample.input_stations]
    by_input = [usable for usable in by_input if usable.any()]
    cells = [
        _subset_of_input(sample, usable, most_rows // len(by_input), facets) for usable in by_input
    ]
    return np.any(cells, axis=0) & np.ones(sample.usable.shape, bool)


def _subset_of_input(
    sample: Measurements, usable: Mask, most_rows: int, facets: int | None
) -> Mask:
    live = usable.any(axis=1)
    live = live & sample.near if np.sum(live & sample.near) > 3 else live
    count = facets or max(int(np.sqrt(1.6 * most_rows)), most_rows // max(live.sum(), 1))
    chosen = near_and_far(unit_vectors(sample.facets.radec_rad), usable.any(axis=0), count)
    return np.outer(
        near_and_far(sample.stations_km, live, max(3, most_rows // chosen.sum())), chosen
    )


def _affordable(rows: float, noise: Noise) -> int:
    """Return how many rows to take in place of so many plain ones, as a patch has more rays."""
    return int(rows / np.mean([*map(len, noise.patches_deg.values())] or 1) ** 0.5)


def slot_designs(
    samples: Sequence[Measurements], noise: Noise, entries: int, facets: int | None = None
) -> list[Design]:
    """Return designs of single slots, with about so many entries in all their matrices."""
    rows = _affordable(np.sqrt(entries / len(samples)), noise)
    found = (window_design(each, noise, (), subset(each, rows, facets)) for each in samples)
    return [design for design in found if design]


def varied_designs(samples: Sequence[Measurements], noise: Noise, entries: int) -> list[Design]:
    """Return designs of single slots, every second one with many stations in place of facets.

    Only the short baselines of a compact core tell one rough kernel from another.
    """
    share = entries // len(samples)
    facets = max(_LEAST_FACETS_BESIDE_STATIONS, int(np.sqrt(share)) // len(samples[0].stations))
    designs = []
    for index, sample in enumerate(samples):
        designs += slot_designs([sample], noise, share, facets if index % 2 else None)
    return designs


def window_designs(
    samples: Sequence[Measurements], noise: Noise, strides: Sequence[int], rows: int
) -> list[Design]:
    """Return designs of each slot with those so many strides later, of about so many rows."""
    found = (
        window_design(
            each, noise, strides, subset(each, _affordable(rows / (1 + len(strides)), noise))
        )
        for each in samples
    )
    return [design for design in found if design and design.lag.any()]


def window_design(
    sample: Measurements, noise: Noise, strides: Sequence[int], cells: Mask
) -> Design | None:
    """Return the design of a sample's windows in these cells, or None if they are empty.

    One matrix has one level of noise, so it takes the windows whose slots have the usual one.
    """
    times = sample.times_mjd_s
    offsets_s = cadence_s(times) * np.r_[0, strides]
    slots = nearest(times, np.add.outer(times, offsets_s))
    whole = np.all(
        np.abs(times[slots] - np.add.outer(times, offsets_s)) <= 0.02 * cadence_s(times), axis=1
    )
    whole &= np.isin(slots, sample.live_slots).all(axis=1) & (len(times) > 1 or not len(strides))
    usual = np.all(np.abs(sample.noise_parts(noise)[1][slots]) < TYPICAL_LOG_NOISE, axis=1)
    members = np.flatnonzero(whole & usual if np.any(whole & usual) else whole)
    windows = Windows(offsets_s, members, slots[members])
    values = np.where(cells, window_values(sample, windows), np.nan)
    if not np.isfinite(values).any():
        return None
    design = make_design(sample, noise, windows, values)
    return replace(design, weight=len(np.unique(windows.slots)) / windows.slots.size)
