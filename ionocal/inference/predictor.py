"""Predictions for a stretch of slots from the posteriors at a few times, its knots.

The geometry turns slowly. Each slot is solved with the geometry of two knots and the answers are
interpolated in time, which cancels the first-order error of a stale geometry. If the error that is
left is estimated to pass the tolerance, a third knot is added, or the stretch is cut.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ionocal.inference.design import Design
from ionocal.inference.outliers import reject
from ionocal.inference.posterior import COARSE_RANK_TOLERANCE, RANK_TOLERANCE, Gaps, Posterior
from ionocal.inference.sample import Sample, thin_stations
from ionocal.inference.screening import repeats
from ionocal.inference.validation import HeldOut, leave_one_facet_out
from ionocal.inference.windows import Pattern
from ionocal.model import Segment
from ionocal.physics.covariance import Covariance, choose_rules, physical_covariance
from ionocal.physics.sky import fibonacci_spiral, field_centre, field_radius_rad
from ionocal.solutions import Directions, Floats, Indices, Mask
from ionocal.threads import concurrently

_MEAN_TOLERANCE_SIGMA, _SIGMA_TOLERANCE = 0.09, 0.03
# Second-order error over the difference between the knots, for each hour that a stretch lasts.
_CURVATURE_PER_HOUR = {"eq": 0.05, "m52": 0.1, "m32": 0.15, "m12": 0.21, "kolmogorov": 0.21}
_PARABOLA_GAIN = 0.6  # the error with a third knot, over that with two
_NEIGHBOUR_STATIONS = 25
_NEIGHBOUR_RANK_TOLERANCE = 0.1
_PASSES_AT_ONCE = 6
_PASS_ENTRIES = 4_000_000  # of the matrices for one pass over some of the targets
_GAP_ENTRIES = 25_000_000
_VALIDATED_SLOTS = 2  # at each knot


@dataclass(frozen=True)
class Knot:
    time_mjd_s: float
    posterior: Posterior
    share: Floats  # of this knot in each slot's answer
    own: Indices  # the slots that are nearest to it
    weights: Floats = field(default_factory=lambda: np.empty((0, 0)))
    gaps: list[Gaps] = field(default_factory=list)

    def conditioned(self, windows_mtecu: Floats) -> Knot:
        slots = self.posterior.condition(self.posterior.design.rows(windows_mtecu))
        self.posterior.shrink()
        return replace(self, weights=self.posterior.weights(slots), gaps=slots.gaps)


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

        def fill(part: Indices) -> None:
            part_mean, log_variance = np.zeros((2, shape[0], shape[1] * len(part)))
            for knot in self.knots:
                knot_mean, variance, added = self._at(knot, targets.take(part), reference)
                part_mean += knot.share[:, None] * knot_mean
                log_variance += knot.share[:, None] * np.log(np.maximum(variance + added, 1e-12))
            mean[..., part] = part_mean.reshape(*shape[:2], -1)
            sigma[..., part] = np.exp(log_variance / 2).reshape(*shape[:2], -1)

        concurrently(fill, np.array_split(np.arange(len(targets)), passes), _PASSES_AT_ONCE)
        sigma[:, reference] = 0
        return mean, sigma

    def validate(self, reference: int) -> list[HeldOut]:
        """For the members closest to each knot."""

        def near(knot: Knot) -> HeldOut:
            distance_s = np.abs(self.times_mjd_s[knot.own] - knot.time_mjd_s)
            closest = knot.own[np.argsort(distance_s, kind="stable")[:_VALIDATED_SLOTS]]
            values = knot.posterior.design.rows(self.windows_mtecu[closest])
            return leave_one_facet_out(knot.posterior, values, self.sample.facets, reference)

        return concurrently(near, [knot for knot in self.knots[:2] if len(knot.own)])

    def linear_excess(self) -> float:
        """The error of a line through two knots over the tolerance, from how far they disagree."""
        if len(np.unique(self.times_mjd_s)) <= 2 or len(self.knots) < 2:
            return 0.0
        radec_rad = self.sample.facets.radec_rad
        spiral = fibonacci_spiral(4, field_centre(radec_rad), field_radius_rad(radec_rad))
        probes = Directions(("",) * len(spiral), spiral)
        central = int(np.argmin(np.linalg.norm(self.sample.scene.stations_km, axis=1)))
        (first, variance, _), (second, other_variance, _) = concurrently(
            lambda knot: self._at(replace(knot, gaps=[]), probes, central), self.knots
        )
        disagreement = np.sqrt(np.mean((first - second) ** 2 / (variance + 1e-6)))
        scales = self.knots[0].posterior.prior.covariance.scales
        curvature = max(_CURVATURE_PER_HOUR[scale.kernel] for scale in scales)
        sigma_change = np.abs(np.log((variance + 1e-6) / (other_variance + 1e-6))).max() / 2
        excess = max(disagreement / _MEAN_TOLERANCE_SIGMA, sigma_change / _SIGMA_TOLERANCE)
        return float(excess * curvature * np.ptp(self.times_mjd_s) / 3600)

    def _at(self, knot: Knot, targets: Directions, reference: int) -> tuple[Floats, Floats, Floats]:
        rays = self.sample.scene.rays(targets, knot.time_mjd_s)
        cross, variance = knot.posterior.differences(rays, reference, len(targets))
        return knot.posterior.predict(knot.weights, knot.gaps, cross, variance)


def stretches(
    sample: Sample, segment: Segment, pattern: Pattern, times_mjd_s: Floats
) -> Iterator[Stretch]:
    """Condition the pattern's members, at these times, on as few knots as accuracy allows."""
    pending = [np.arange(len(pattern.members))]
    while pending:
        part = pending.pop(0)
        piece = Pattern(pattern.offsets_s, pattern.members[part], pattern.slots[part])
        outcome = _attempt(sample, segment, piece, times_mjd_s[piece.members])
        if isinstance(outcome, int):
            pending[:0] = np.array_split(part, min(outcome, len(part)))
        else:
            yield outcome
        del outcome  # before the next is built


def _attempt(sample: Sample, segment: Segment, pattern: Pattern, times: Floats) -> Stretch | int:
    """The stretch, or else into how many pieces it must be cut."""
    windows = _windows(sample, pattern)
    usable = np.isfinite(windows).any(axis=0)
    if np.sum(np.sum(np.isnan(windows[:, usable]), axis=1) ** 2) > _GAP_ENTRIES:
        return 2

    def factorised(time_mjd_s: float) -> Posterior:
        covariance, design = _prior(sample, segment, usable, time_mjd_s, pattern.offsets_s)
        tolerance = np.where(design.frame == 0, RANK_TOLERANCE, _NEIGHBOUR_RANK_TOLERANCE)
        return Posterior.of(covariance, design, tolerance)

    def cleanse(knot: Knot) -> None:
        design = knot.posterior.design
        rejected = design.windows(reject(knot.posterior, design.rows(windows[knot.own])))
        windows[knot.own] = np.where(rejected == 1, np.nan, windows[knot.own])

    # The mean plus and minus one standard deviation are the two Gauss points of these times.
    centre, spread = float(times.mean()), float(np.std(times - times[0]))
    knot_times = [centre - spread, centre + spread] if spread > 1e-3 else [centre]
    posteriors = dict(zip(knot_times, concurrently(factorised, knot_times), strict=True))
    concurrently(cleanse, knots := _knots(posteriors, times))
    knots = concurrently(lambda knot: knot.conditioned(windows), knots)
    stretch = Stretch(sample, pattern.members, times, windows, knots)
    excess = stretch.linear_excess()
    if excess * _PARABOLA_GAIN > 1:
        return int(np.clip(np.ceil(np.sqrt(excess * _PARABOLA_GAIN)), 2, 4))
    if excess > 1:
        posteriors[centre] = factorised(centre)
        *outer, middle = _knots(posteriors, times)
        knots = [replace(old, share=new.share) for old, new in zip(knots, outer, strict=True)]
        return replace(stretch, knots=[*knots, middle.conditioned(windows)])
    return stretch


def _knots(posteriors: dict[float, Posterior], times_mjd_s: Floats) -> list[Knot]:
    """With Lagrange's weights."""
    nearest = np.abs(np.subtract.outer(times_mjd_s, list(posteriors))).argmin(axis=1)
    knots = []
    for index, (time, posterior) in enumerate(posteriors.items()):
        others = np.array([other for other in posteriors if other != time])
        share = np.prod(np.subtract.outer(times_mjd_s, others) / (time - others), axis=1)
        knots.append(Knot(time, posterior, share, np.flatnonzero(nearest == index)))
    return knots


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
    """In every slot, judged by that slot alone and with a coarse prior."""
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
