"""Predictions for a stretch of slots from the posteriors at two times, its knots.

The geometry turns slowly. Each slot is solved with the geometry of both knots and the two answers
are interpolated in time, which cancels the first-order error of a stale geometry. Stretches are
split until the second-order error is estimated to be within the tolerance.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ionocal.inference.design import Design
from ionocal.inference.outliers import reject
from ionocal.inference.posterior import RANK_TOLERANCE, Conditioned, Posterior
from ionocal.inference.sample import Sample, thin_stations
from ionocal.inference.screening import repeats
from ionocal.inference.validation import HeldOut, leave_one_facet_out
from ionocal.inference.windows import Pattern
from ionocal.model import Segment
from ionocal.physics.covariance import choose_rules, physical_covariance
from ionocal.physics.sky import fibonacci_spiral, field_centre, field_radius_rad
from ionocal.solutions import Directions, Floats, Indices, Mask

INTERPOLATION_TOLERANCE_SIGMA = 0.06
# Second-order error over the difference between the knots, for each hour that a stretch lasts.
_CURVATURE_PER_HOUR = {"eq": 0.05, "m52": 0.1, "m32": 0.16, "m12": 0.26, "kolmogorov": 0.26}
_NEIGHBOUR_STATIONS = 22
_NEIGHBOUR_RANK_TOLERANCE = 0.5
_PASS_ENTRIES = 8_000_000  # of the matrices for one pass over some of the targets
_GAP_ENTRIES = 25_000_000
_VALIDATED_SLOTS = 2  # at each knot


@dataclass(frozen=True)
class Knot:
    time_mjd_s: float
    posterior: Posterior
    slots: Conditioned
    share: Floats  # of this knot in each slot's answer
    own: Indices  # the slots that are nearer to it than to the other


@dataclass(frozen=True)
class Stretch:
    """Members of a pattern, conditioned at their knots."""

    sample: Sample
    members: Indices
    times_mjd_s: Floats
    windows_mtecu: Floats  # (member, frame, station, facet), without outliers
    knots: list[Knot]

    def predict(self, targets: Directions, reference: int) -> tuple[Floats, Floats]:
        """Mean and sigma (member, station, target), relative to the reference station."""
        scene = self.sample.scene
        shape = (len(self.members), len(scene.stations_km), len(targets))
        mean, sigma = np.empty(shape), np.empty(shape, np.float32)
        rows = max(len(knot.posterior.design) for knot in self.knots)
        passes = min(len(targets), -(-rows * shape[1] * shape[2] // _PASS_ENTRIES))
        for part in np.array_split(np.arange(len(targets)), passes):
            answers = [self._at(knot, targets.take(part), reference) for knot in self.knots]
            part_mean, log_variance, growth = 0.0, 0.0, np.ones(answers[0][0].shape)
            for knot, (knot_mean, variance, added) in zip(self.knots, answers, strict=True):
                variance = np.maximum(variance, 1e-12)
                part_mean += knot.share[:, None] * knot_mean
                log_variance += knot.share[:, None] * np.log(variance)
                growth[knot.own] += added / variance
            mean[..., part] = np.reshape(part_mean, (*shape[:2], -1))
            sigma[..., part] = np.sqrt(np.exp(log_variance) * growth).reshape(*shape[:2], -1)
        sigma[:, reference] = 0
        return mean, sigma

    def validate(self, reference: int) -> Iterator[tuple[Indices, HeldOut]]:
        """For the members closest to each knot."""
        for knot in self.knots:
            distance_s = np.abs(self.times_mjd_s[knot.own] - knot.time_mjd_s)
            closest = knot.own[np.argsort(distance_s, kind="stable")[:_VALIDATED_SLOTS]]
            values = knot.posterior.design.rows(self.windows_mtecu[closest])
            yield (
                closest,
                leave_one_facet_out(knot.posterior, values, self.sample.facets, reference),
            )

    def interpolation_error_sigma(self, kernel: str) -> float:
        """Estimated from how much the knots disagree on targets spread over the field."""
        if len(np.unique(self.times_mjd_s)) <= 2:
            return 0.0
        radec_rad = self.sample.facets.radec_rad
        spiral = fibonacci_spiral(4, field_centre(radec_rad), field_radius_rad(radec_rad))
        central = int(np.argmin(np.linalg.norm(self.sample.scene.stations_km, axis=1)))
        (first, variance, _), (second, _, _) = (
            self._at(replace(knot, own=knot.own[:0]), Directions(("",) * 4, spiral), central)
            for knot in self.knots
        )
        disagreement = np.sqrt(np.mean((first - second) ** 2 / (variance + 1e-6)))
        return float(disagreement * _CURVATURE_PER_HOUR[kernel] * np.ptp(self.times_mjd_s) / 3600)

    def _at(self, knot: Knot, targets: Directions, reference: int) -> tuple[Floats, Floats, Floats]:
        rays = self.sample.scene.rays(targets, knot.time_mjd_s)
        cross, variance = knot.posterior.differences(rays, reference, len(targets))
        gaps = [knot.slots.gaps[slot] for slot in knot.own]
        return knot.posterior.predict(knot.slots.weights, gaps, cross, variance)


def stretches(
    sample: Sample, segment: Segment, pattern: Pattern, times_mjd_s: Floats
) -> Iterator[Stretch]:
    """Condition the pattern's members, at these times, in as few stretches as accuracy allows."""
    pending = [np.arange(len(pattern.members))]
    while pending:
        part = pending.pop(0)
        piece = Pattern(pattern.offsets_s, pattern.members[part], pattern.slots[part])
        times = times_mjd_s[piece.members]
        windows = _windows(sample, piece)
        usable = np.isfinite(windows).any(axis=0)
        gap_entries = np.sum(np.sum(np.isnan(windows[:, usable]), axis=1) ** 2)
        pieces = 2 if gap_entries > _GAP_ENTRIES else 1
        if pieces == 1:
            stretch = _condition(sample, segment, piece, times, windows)
            error = stretch.interpolation_error_sigma(segment.ionosphere.kernel)
            pieces = min(4, int(np.ceil(np.sqrt(error / INTERPOLATION_TOLERANCE_SIGMA))))
            if pieces <= 1:
                yield stretch
            del stretch
        if pieces > 1:
            pending[:0] = np.array_split(part, min(pieces, len(part)))


def find_outliers(sample: Sample, segment: Segment) -> Mask:
    """In every slot, judged by that slot alone."""
    live = np.flatnonzero(np.isfinite(sample.tec_mtecu).any(axis=(1, 2)))
    outliers = np.zeros(sample.tec_mtecu.shape, bool)
    if len(live):
        alone = Pattern((0.0,), live, live[:, None])
        for stretch in stretches(sample, segment, alone, sample.times_mjd_s):
            outliers[stretch.members] = np.isnan(stretch.windows_mtecu[:, 0])
    return outliers & np.isfinite(sample.tec_mtecu)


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


def _condition(
    sample: Sample, segment: Segment, pattern: Pattern, times: Floats, windows: Floats
) -> Stretch:
    # The mean plus and minus one standard deviation are the two Gauss points of these times.
    centre, spread = float(times.mean()), float(np.std(times - times[0]))
    later = (times - centre + spread) / (2 * spread) if spread > 1e-3 else None
    shares = {centre: np.ones(len(times))}
    if later is not None:
        shares = {centre - spread: 1 - later, centre + spread: later}
    nearest = np.argmax(list(shares.values()), axis=0)
    usable = np.isfinite(windows).any(axis=0)
    frames = [
        [sample.scene.rays(sample.facets, time, offset_s) for offset_s in pattern.offsets_s]
        for time in shares
    ]
    sigma_mtecu = sample.sigma_mtecu(segment.noise)
    posteriors = []
    rejected = np.zeros(windows[:, 0].shape, bool)
    for knot, rays in enumerate(frames):
        design = Design.of(rays, usable, sigma_mtecu, segment.noise.persistence(sample.facets))
        if not len(design):
            raise np.linalg.LinAlgError("no calibrator is above the horizon")
        rules = choose_rules(segment.ionosphere, design.rays)
        tolerance = np.where(design.frame == 0, RANK_TOLERANCE, _NEIGHBOUR_RANK_TOLERANCE)
        posterior = Posterior.of(physical_covariance(segment.ionosphere, rules), design, tolerance)
        found = reject(posterior, design.rows(windows[nearest == knot]))
        rejected[nearest == knot] = design.windows(found)[:, 0] == 1
        posteriors.append(posterior)
    windows[:, 0][rejected] = np.nan
    knots = [
        Knot(time, p, p.condition(p.design.rows(windows)), share, np.flatnonzero(nearest == knot))
        for knot, ((time, share), p) in enumerate(zip(shares.items(), posteriors, strict=True))
    ]
    return Stretch(sample, pattern.members, times, windows, knots)
