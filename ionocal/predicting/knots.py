"""Predictions for a stretch of slots from the posteriors at a few times, its knots.

The geometry turns slowly. Each slot is solved with the geometry of two knots, and the answers are
interpolated in time, which cancels the first-order error of a stale geometry. If the error that is
left is estimated to pass the tolerance, a third knot is added, or the stretch is cut.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ionocal.gp.conditional import Conditional
from ionocal.gp.design import Design
from ionocal.gp.posterior import COARSE_RANK_TOLERANCE, RANK_TOLERANCE, Posterior
from ionocal.measurements.measured import Sample, thin_stations
from ionocal.measurements.screening import repeats
from ionocal.model import Segment
from ionocal.physics.covariance import Covariance, choose_rules, physical_covariance
from ionocal.physics.sky import fibonacci_spiral, field_centre, field_radius_rad
from ionocal.predicting.outliers import reject
from ionocal.predicting.validation import HeldOut, leave_one_facet_out
from ionocal.predicting.windows import Pattern
from ionocal.solutions import Directions, Floats, Indices, Mask
from ionocal.threads import concurrently

_MEAN_TOLERANCE_SIGMA, _SIGMA_TOLERANCE = 0.08, 0.027
# Second-order error over the difference between the knots, for each hour that a stretch lasts.
_CURVATURE_PER_HOUR = {"eq": 0.05, "m52": 0.1, "m32": 0.15, "m12": 0.21, "kolmogorov": 0.21}
# In standard deviations of the times. It makes the ends of a stretch no worse than its middle.
_KNOT_SPREAD = 1.5**0.5
_THIRD_KNOT_GAIN = 0.54  # the error with a third knot, over that with two
_NEIGHBOUR_STATIONS = 25
_NEIGHBOUR_RANK_TOLERANCE = 0.1
_PASSES_AT_ONCE = 6
_PASS_ENTRIES = 4_000_000  # of the matrices for one pass over some of the targets
_GAP_ENTRIES = 25_000_000
_VALIDATED_SLOTS = 2  # at each knot


@dataclass(frozen=True)
class Knot:
    time_mjd_s: float
    conditional: Conditional
    held_out: HeldOut | None  # in the slots closest to it


@dataclass(frozen=True)
class Stretch:
    """Members of a pattern, conditioned at their knots."""

    sample: Sample
    members: Indices
    times_mjd_s: Floats
    windows_mtecu: Floats  # (member, frame, station, facet), without outliers
    knots: list[Knot]  # in order of time

    def predict(self, targets: Directions, reference: int) -> tuple[Floats, Floats]:
        """Mean and sigma (member, station, target), relative to the reference station."""
        scene = self.sample.scene
        shape = (len(self.members), len(scene.stations_km), len(targets))
        mean, sigma = np.empty(shape), np.empty(shape, np.float32)
        rows = np.isfinite(self.windows_mtecu).any(axis=0).sum()
        passes = -(-rows * shape[1] * shape[2] // _PASS_ENTRIES)
        passes = min(len(targets), passes + passes % 2)  # so that two cores end together
        serving = [
            (
                replace(knot, conditional=knot.conditional.for_slots(slots)),
                slots,
                share[slots, None],
            )
            for knot, share in zip(self.knots, self._shares(), strict=True)
            if len(slots := np.flatnonzero(share))
        ]

        def fill(part: Indices) -> None:
            part_mean, log_variance = np.zeros((2, shape[0], shape[1] * len(part)))
            for knot, served, share in serving:
                knot_mean, variance = self._at(knot, targets.take(part), reference)
                part_mean[served] += share * knot_mean
                log_variance[served] += share * np.log(np.maximum(variance, 1e-12))
            mean[..., part] = part_mean.reshape(*shape[:2], -1)
            sigma[..., part] = np.exp(log_variance / 2).reshape(*shape[:2], -1)

        concurrently(fill, np.array_split(np.arange(len(targets)), passes), _PASSES_AT_ONCE)
        sigma[:, reference] = 0
        return mean, sigma

    def linear_excess(self) -> float:
        """The error of a line through two knots over the tolerance, from how far they disagree."""
        if len(np.unique(self.times_mjd_s)) <= 2 or len(self.knots) < 2:
            return 0.0
        radec_rad = self.sample.facets.radec_rad
        spiral = fibonacci_spiral(4, field_centre(radec_rad), field_radius_rad(radec_rad))
        probes = Directions(("",) * len(spiral), spiral)
        central = int(np.argmin(np.linalg.norm(self.sample.scene.stations_km, axis=1)))
        (first, variance), (second, other_variance) = concurrently(
            lambda knot: self._at(knot, probes, central),
            [replace(knot, conditional=knot.conditional.as_if_unflagged()) for knot in self.knots],
        )
        disagreement = np.sqrt(np.mean((first - second) ** 2 / (variance + 1e-6)))
        scales = self.knots[0].conditional.covariance.scales
        curvature = max(_CURVATURE_PER_HOUR[scale.kernel] for scale in scales)
        sigma_change = np.abs(np.log((variance + 1e-6) / (other_variance + 1e-6))).max() / 2
        excess = max(disagreement / _MEAN_TOLERANCE_SIGMA, sigma_change / _SIGMA_TOLERANCE)
        return float(excess * curvature * np.ptp(self.times_mjd_s) / 3600)

    def _at(self, knot: Knot, targets: Directions, reference: int) -> tuple[Floats, Floats]:
        rays = self.sample.scene.rays(targets, knot.time_mjd_s)
        return knot.conditional.differences(rays, reference, len(targets))

    def _shares(self) -> Floats:
        """(knot, member), for straight lines. A parabola would overshoot on a rough field."""
        if len(self.knots) == 1:
            return np.ones((1, len(self.members)))
        times = [knot.time_mjd_s for knot in self.knots]
        right = np.searchsorted(times, self.times_mjd_s).clip(1, len(times) - 1)
        share = (self.times_mjd_s - np.take(times, right - 1)) / np.diff(times)[right - 1]
        index = np.arange(len(times))[:, None]
        return (index == right) * share + (index == right - 1) * (1 - share)


def stretches(
    sample: Sample,
    segment: Segment,
    pattern: Pattern,
    times_mjd_s: Floats,
    validate_against: int | None = None,
) -> Iterator[Stretch]:
    """Condition the pattern's members, at these times, on as few knots as accuracy allows.

    Given a reference station, knots also leave each facet out in turn.
    """
    pending = [np.arange(len(pattern.members))]
    while pending:
        part = pending.pop(0)
        piece = Pattern(pattern.offsets_s, pattern.members[part], pattern.slots[part])
        outcome = _attempt(sample, segment, piece, times_mjd_s[piece.members], validate_against)
        if isinstance(outcome, int):
            pending[:0] = np.array_split(part, min(outcome, len(part)))
        else:
            yield outcome
        del outcome  # before the next is built


def _attempt(
    sample: Sample, segment: Segment, pattern: Pattern, times: Floats, reference: int | None
) -> Stretch | int:
    """The stretch, or else into how many pieces it must be cut."""
    windows = _windows(sample, pattern)
    usable = np.isfinite(windows).any(axis=0)
    if np.sum(np.sum(np.isnan(windows[:, usable]), axis=1) ** 2) > _GAP_ENTRIES:
        return 2
    centre, spread = float(times.mean()), _KNOT_SPREAD * float(np.std(times - times[0]))
    ends = [max(centre - spread, times.min()), min(centre + spread, times.max())]
    knot_times = ends if spread > 1e-3 else [centre]
    distance_s = np.abs(np.subtract.outer(knot_times, times))
    by_distance = np.argsort(distance_s, kind="stable")
    own = [near[distance_s.argmin(axis=0)[near] == i] for i, near in enumerate(by_distance)]

    def factorised(time_mjd_s: float) -> Posterior:
        covariance, design = _prior(sample, segment, usable, time_mjd_s, pattern.offsets_s)
        tolerance = np.where(design.frame == 0, RANK_TOLERANCE, _NEIGHBOUR_RANK_TOLERANCE)
        return Posterior.of(covariance, design, tolerance)

    def cleansing(index: int) -> Posterior:
        posterior, slots = factorised(knot_times[index]), own[index]
        rejected = reject(posterior, posterior.design.rows(windows[slots]))
        windows[slots] = np.where(posterior.design.windows(rejected) == 1, np.nan, windows[slots])
        return posterior

    def knot(time_mjd_s: float, posterior: Posterior, checked: Indices | None = None) -> Knot:
        values, held_out = posterior.design.rows(windows), None
        if reference is not None and checked is not None:
            held_out = leave_one_facet_out(posterior, values[checked], sample.facets, reference)
        return Knot(time_mjd_s, Conditional.of(posterior, values), held_out)

    posteriors = dict(enumerate(concurrently(cleansing, range(len(knot_times)))))
    knots = concurrently(
        lambda i: knot(knot_times[i], posteriors.pop(i), own[i][:_VALIDATED_SLOTS]),
        range(len(knot_times)),
    )
    stretch = Stretch(sample, pattern.members, times, windows, knots)
    excess = stretch.linear_excess()
    if excess * _THIRD_KNOT_GAIN > 1:
        return int(np.clip(np.ceil(np.sqrt(excess * _THIRD_KNOT_GAIN)), 2, 4))
    if excess > 1:
        return replace(stretch, knots=[knots[0], knot(centre, factorised(centre)), knots[1]])
    return stretch


def _prior(
    sample: Sample, segment: Segment, usable: Mask, time_mjd_s: float, offsets_s: Sequence[float]
) -> tuple[Covariance, Design]:
    frames = [sample.scene.rays(sample.facets, time_mjd_s, offset_s) for offset_s in offsets_s]
    noise = sample.sigma_mtecu(segment.noise), segment.noise.persistence(sample.facets)
    if not len(design := Design.of(frames, usable, *noise)):
        raise np.linalg.LinAlgError("no calibrator is above the horizon")
    rules = choose_rules(segment.ionosphere, design.rays, design.cubature_tolerance)
    return physical_covariance(segment.ionosphere, rules), design


def find_outliers(sample: Sample, segment: Segment) -> Mask:
    """In each slot alone, with a coarse prior. Among frames, a lasting jump backs itself up."""
    outliers = np.zeros(sample.tec_mtecu.shape, bool)

    def examine(slots: Indices) -> None:
        values, time_mjd_s = sample.tec_mtecu[slots], float(sample.times_mjd_s[slots].mean())
        covariance, design = _prior(
            sample, segment, np.isfinite(values).any(0)[None], time_mjd_s, [0]
        )
        posterior = Posterior.of(covariance, design, COARSE_RANK_TOLERANCE, for_targets=False)
        outliers[slots] = design.windows(reject(posterior, design.rows(values)))[:, 0] == 1

    live = np.flatnonzero(np.isfinite(sample.tec_mtecu).any(axis=(1, 2)))
    concurrently(examine, filter(len, np.array_split(live, 2)))
    return outliers


def _windows(sample: Sample, pattern: Pattern) -> Floats:
    """The main frame whole; the others thinned, and without solutions that they merely repeat."""
    windows = sample.tec_mtecu[pattern.slots]
    windows[pattern.slots < 0] = np.nan
    for frame in range(1, windows.shape[1]):
        for earlier in range(frame):
            repeated = repeats(windows[:, frame], windows[:, earlier])
            windows[:, frame] = np.where(repeated, np.nan, windows[:, frame])
    if windows.shape[1] > 1:
        live = sample.usable.any(axis=1)
        count = max(_NEIGHBOUR_STATIONS, int(live.sum()) // 4)
        windows[:, 1:, ~thin_stations(sample.scene.stations_km[: len(live)], live, count)] = np.nan
    return windows
