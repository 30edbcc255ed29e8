"""Predictions for many slots from the posteriors at a few times, the knots.

The geometry turns slowly. Each window is solved with the geometry of two knots, and the answers are
interpolated in time, which cancels the first-order error of a stale geometry. If the error that is
left is estimated to pass the tolerance, a third knot is added, or the windows are split.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ionocal.cleaning.likelihood import find_outliers
from ionocal.gp.choice import RANK_TOLERANCE, posterior_for_targets
from ionocal.gp.conditional import Conditional, Moments
from ionocal.gp.held_out import HeldOut, hold_out
from ionocal.gp.posterior import Posterior
from ionocal.gp.rows import (
    covariance_for,
    make_design,
    noise_ratios,
    thinned_neighbours,
    window_values,
)
from ionocal.gp.windows import Windows
from ionocal.measurements.measured import Measurements
from ionocal.model import Segment
from ionocal.physics.sky import fibonacci_spiral, field_centre, field_radius_rad
from ionocal.predicting.averages import shifts_within_solves
from ionocal.predicting.targets import EveryStation, Skeleton, skeleton_plan
from ionocal.solutions import Directions, Floats, Indices, Mask
from ionocal.threads import concurrently

_MEAN_TOLERANCE_SIGMA = 0.1
_SIGMA_TOLERANCE = 0.08
# Second-order error over the difference between the knots, for each hour that they span.
_CURVATURE_PER_HOUR = {"eq": 0.05, "m52": 0.1, "m32": 0.15, "m12": 0.21, "kolmogorov": 0.21}
# In standard deviations of the times. The rms error is least at 1, and more helps the ends.
_KNOT_SPREAD = 1.2**0.5
_THIRD_KNOT_GAIN = 0.54  # the error with a third knot, over that with two
_NEIGHBOUR_RANK_TOLERANCE = 0.3
_FINENESS = (1, 4, 16)  # of the cubature, tried in turn: quiet solutions can resolve its error
_COSTLY_ROWS = 2500
_PASSES_AT_ONCE = 6
_PASS_ENTRIES = 4_000_000  # of the matrices for one pass over some of the targets
# The updates for all windows' flags may have so many entries, or this share of the rows squared.
_GAP_ENTRIES = 25_000_000
_GAP_SHARE = 0.05
_SIDE_BY_SIDE_ROWS = 12_000  # of larger posteriors, only one is in memory at a time
_NOISE_CLASS_RATIO = 3.0  # slots whose noise differs by more than this get posteriors of their own
_Pass = tuple[Indices, Sequence[EveryStation | Skeleton]]


@dataclass(frozen=True)
class Knot:
    time_mjd_s: float
    conditional: Conditional
    levels_mtecu: Floats  # (window, station): to be added in all directions


@dataclass(frozen=True)
class Interpolant:
    """Windows that are conditioned at their knots."""

    measured: Measurements
    calibrators: Directions  # all the rays that are measured
    windows: Windows
    times_mjd_s: Floats
    kept: Mask  # (window, station, facet): the values at lag 0 that are no outliers
    knots: list[Knot]  # in order of time
    checked: tuple[Indices, HeldOut] | None  # some of the windows, and their held-out predictions

    def at_first_knot(self, rows: Indices) -> Interpolant:
        """Return these windows without interpolation in time.

        That is accurate enough for error estimates, but not for output.
        """
        knot = self.knots[0]
        knots = [Knot(knot.time_mjd_s, knot.conditional.for_windows(rows), knot.levels_mtecu[rows])]
        by_window = {name: getattr(self, name)[rows] for name in ("windows", "times_mjd_s", "kept")}
        return replace(self, knots=knots, checked=None, **by_window)

    def predict(self, targets: Directions, reference: int) -> tuple[Floats, Floats]:
        """Return mean and sigma (window, station, target), relative to the reference station."""
        # Sigma changes more gently than the mean, so it needs only the outer knots.
        mean, sigma = self._moments(targets, reference, sorted({0, len(self.knots) - 1}))
        sigma[:, reference] = 0
        return mean, sigma

    def means(self, targets: Directions, reference: int) -> Floats:
        """Return the mean alone, which costs far less. A target may be a mean over a patch."""
        return self._moments(targets, reference, [])[0]

    def _moments(
        self, targets: Directions, reference: int, sigma_knots: list[int]
    ) -> tuple[Floats, Floats]:
        scene = self.measured.scene
        shares = self._shares(self.knots)
        sigma_shares = np.zeros(shares.shape)
        if sigma_knots:
            sigma_shares[sigma_knots] = self._shares([self.knots[index] for index in sigma_knots])
        shape = (len(self.windows), len(scene.stations_km), len(targets))
        mean = np.empty(shape)
        sigma = np.empty(shape if sigma_knots else 0, np.float32)
        patches = scene.patches(targets, np.array([knot.time_mjd_s for knot in self.knots]))

        def fill(task: _Pass) -> None:
            part, posteriors = task
            part_mean, log_variance = np.zeros((2, *shape[:2], len(part)))
            for index, posterior in enumerate(posteriors):
                own_mean, variance = posterior.towards(patches[index, part])
                part_mean += shares[index, :, None, None] * own_mean
                if variance is not None:
                    log_variance += sigma_shares[index, :, None, None] * np.log(variance)
            mean[..., part] = part_mean
            if sigma_knots:
                sigma[..., part] = np.exp(log_variance / 2)

        concurrently(fill, self._passes(targets, reference, sigma_knots), _PASSES_AT_ONCE)
        levels = np.einsum("kw,kws->ws", shares, [knot.levels_mtecu for knot in self.knots])
        carried_mtecu = self.measured.carried_mtecu[self.windows.slots[:, 0]]
        levels[:, : len(self.measured.stations)] += carried_mtecu
        mean += (levels - levels[:, reference, None])[..., None]
        return mean, sigma

    def _passes(self, targets: Directions, reference: int, sigma_knots: list[int]) -> list[_Pass]:
        """Return parts of the targets that fit in memory, each with its posterior at each knot."""
        scene = self.measured.scene
        stations = len(scene.stations_km)
        exact = [
            EveryStation(knot.conditional, scene, reference, index in sigma_knots)
            for index, knot in enumerate(self.knots)
        ]
        served, probes = skeleton_plan(targets, self.calibrators, stations, len(self.windows))
        skeletons: list[Skeleton] = []
        if served.any():
            vectors = scene.sky(probes, np.array([knot.time_mjd_s for knot in self.knots]))
            skeletons = concurrently(
                lambda pair: Skeleton.learn(*pair), zip(exact, vectors, strict=True)
            )
        rows = max(len(knot.conditional.pivots) for knot in self.knots)
        passes: list[_Pass] = []
        for among, posteriors in ((~served, exact), (served, skeletons)):
            if among.any():
                count = -(-rows * stations * among.sum() // _PASS_ENTRIES)
                count = min(among.sum(), count + count % 2)  # so that two cores end together
                # Each takes some of every kind, as patches cost more and calibrators nothing.
                passes += [(among.nonzero()[0][n::count], posteriors) for n in range(count)]
        return passes

    def _shares(self, knots: list[Knot]) -> Floats:
        """Return (knot, window) shares for straight lines, as a parabola would overshoot."""
        if len(knots) == 1:
            return np.ones((1, len(self.windows)))
        times = [knot.time_mjd_s for knot in knots]
        right = np.searchsorted(times, self.times_mjd_s).clip(1, len(times) - 1)
        share = (self.times_mjd_s - np.take(times, right - 1)) / np.diff(times)[right - 1]
        index = np.arange(len(times))[:, None]
        return np.select([index == right, index == right - 1], [share, 1 - share])


def interpolants(
    measured: Measurements,
    segment: Segment,
    windows: Windows,
    times_mjd_s: Floats,
    checked: Mask | None = None,
    leniency: float = 1.0,
) -> Iterator[Interpolant]:
    """Condition the windows, whose members are at these times, on as few knots as will do.

    Facets are held out at the `checked` times. `leniency` is a factor on the error that the
    interpolation may make.
    """
    levels = measured.noise_parts(segment.noise)[1]
    classes = np.rint(levels[windows.slots[:, 0]] / np.log(_NOISE_CLASS_RATIO))
    pending = [windows[classes == each] for each in np.unique(classes)]
    while pending:
        part = pending.pop(0)
        outcome = _Attempt(measured, segment, part, times_mjd_s[part.members]).run(
            checked, leniency
        )
        if isinstance(outcome, int):
            pending[:0] = [
                part[rows] for rows in np.array_split(np.arange(len(part)), min(outcome, len(part)))
            ]
        else:
            yield outcome
        del outcome  # before the next is built


class _Attempt:
    """A try to serve some windows from two knots, or three."""

    def __init__(
        self, measured: Measurements, segment: Segment, windows: Windows, times_mjd_s: Floats
    ) -> None:
        self.measured = measured
        self.segment = segment
        self.windows = windows
        self.times_mjd_s = times_mjd_s
        self.given_mtecu = thinned_neighbours(measured, window_values(measured, windows))
        self.values_mtecu = self.given_mtecu.copy()  # these lose their outliers
        self.is_row = np.isfinite(self.given_mtecu).any(axis=0)
        self.knot_times_mjd_s = _knot_times(times_mjd_s)
        # The posteriors of these knots also find the outliers, each in its closest windows.
        self.examining_mjd_s = self.knot_times_mjd_s[
            : 1 + (self.is_row.sum() <= _SIDE_BY_SIDE_ROWS)
        ]
        self.closest = np.abs(np.subtract.outer(self.examining_mjd_s, times_mjd_s)).argmin(axis=0)

    def run(self, checked: Mask | None, leniency: float) -> Interpolant | int:
        """Return the interpolant, or else into how many parts the windows must be split."""
        if self._has_too_many_flags():
            return 2
        posteriors = concurrently(self._without_outliers, range(len(self.examining_mjd_s)))
        held = None
        if checked is not None and checked[self.windows.members].any():
            held = self._held_out(posteriors, checked[self.windows.members])
        self.values_mtecu += shifts_within_solves(
            self.measured,
            self.segment.noise,
            self.windows,
            self.values_mtecu,
            posteriors,
            self.closest,
        )
        knots = concurrently(
            lambda pair: self._knot(*pair), zip(self.examining_mjd_s, posteriors, strict=True)
        )
        posteriors.clear()
        knots += [self._knot(x, self._factorised(x)) for x in self.knot_times_mjd_s[len(knots) :]]
        excess = _linear_excess(self.measured, knots, self.times_mjd_s) / leniency
        if excess * _THIRD_KNOT_GAIN > 1:
            return int(np.clip(np.ceil(np.sqrt(excess * _THIRD_KNOT_GAIN)), 2, 4))
        if excess > 1:
            middle_mjd_s = float(self.times_mjd_s.mean())
            knots.insert(1, self._knot(middle_mjd_s, self._factorised(middle_mjd_s)))
        kept = np.isfinite(self.values_mtecu[:, 0])
        calibrators = self.segment.noise.located(self.measured.facets).rays
        times_mjd_s = self.times_mjd_s
        return Interpolant(self.measured, calibrators, self.windows, times_mjd_s, kept, knots, held)

    def _has_too_many_flags(self) -> bool:
        """Return whether the windows' updates for their flags would take too much memory."""
        flags = np.isnan(self.given_mtecu[:, self.is_row]).sum(axis=1)
        most = max(_GAP_ENTRIES, _GAP_SHARE * self.is_row.sum() ** 2)
        return len(flags) > 1 and np.sum(flags**2) > most

    def _noise_ratios(self, posterior: Posterior) -> Floats:
        return noise_ratios(self.measured, self.segment.noise, self.windows, posterior.design)

    def _factorised(self, time_mjd_s: float) -> Posterior:
        noise = self.segment.noise
        design = make_design(self.measured, noise, self.windows, self.given_mtecu, time_mjd_s)
        tolerance = np.where(design.lag == 0, RANK_TOLERANCE, _NEIGHBOUR_RANK_TOLERANCE)
        tolerance *= np.clip(np.sum(design.lag == 0) / _COSTLY_ROWS, 0.5, 1) ** 2  # small is cheap
        for fineness in _FINENESS:
            covariance = covariance_for(self.segment.ionosphere, design, fineness)
            posterior = posterior_for_targets(covariance, design, tolerance)
            if not posterior.indefinite:
                break
        return posterior

    def _without_outliers(self, knot: int) -> Posterior:
        """Return a knot's posterior, and flag the small jumps that neighbouring slots expose."""
        posterior = self._factorised(self.knot_times_mjd_s[knot])
        own = self.closest == knot
        if len(self.windows.offsets_s) > 1 and own.any():
            design = posterior.design
            ratios = self._noise_ratios(posterior)[own]
            rejected = find_outliers(posterior, design.values_mtecu[own], noise_ratios=ratios)[0]
            rejected = design.windows(rejected) == 1
            self.values_mtecu[own] = np.where(rejected, np.nan, self.values_mtecu[own])
        return posterior

    def _held_out(self, posteriors: list[Posterior], checked: Mask) -> tuple[Indices, HeldOut]:
        """Return the checked windows, and their held-out predictions."""

        def at(knot: int) -> tuple[Indices, HeldOut]:
            posterior = posteriors[knot]
            values_mtecu = posterior.design.rows(self.values_mtecu)
            own = np.flatnonzero(checked & (self.closest == knot))
            conditioned = posterior.condition(values_mtecu[own])
            ratios = self._noise_ratios(posterior)[own]
            return own, hold_out(posterior, conditioned, self.measured, ratios)

        found = concurrently(at, np.unique(self.closest[checked]))
        rows, parts = zip(*found, strict=True)
        return np.concatenate(rows), HeldOut.joined(parts)

    def _knot(self, time_mjd_s: float, posterior: Posterior) -> Knot:
        values_mtecu = posterior.design.rows(self.values_mtecu)
        conditional = Conditional.of(posterior, values_mtecu, self._noise_ratios(posterior))
        return Knot(time_mjd_s, conditional, _levels(self.measured, conditional, time_mjd_s))


def _knot_times(times_mjd_s: Floats) -> list[float]:
    """Return the times of two knots, or of one if all windows are at one time."""
    middle_mjd_s = float(times_mjd_s.mean())
    spread_s = _KNOT_SPREAD * float(np.std(times_mjd_s - times_mjd_s[0]))
    if spread_s <= 1e-3:
        return [middle_mjd_s]
    first, last = times_mjd_s.min(), times_mjd_s.max()
    return [max(middle_mjd_s - spread_s, first), min(middle_mjd_s + spread_s, last)]


def _levels(measured: Measurements, conditional: Conditional, time_mjd_s: float) -> Floats:
    """Return (window, station) levels that give tied stations the same mean over the facets.

    They are zero unless the solutions fix that mean.
    """
    scene = measured.scene
    facets = len(measured.facets)
    levels = np.zeros((len(conditional.weights), len(scene.owner)))
    for owner in (
        np.flatnonzero(np.bincount(scene.owner) > 1) if measured.footprint.levelled else ()
    ):
        group = scene.owner == owner
        grid = scene.rays(measured.facets, time_mjd_s)
        means = conditional.means(grid[np.repeat(group, facets)])
        solved = measured.usable[
            scene.input_index[: len(measured.stations)] == scene.input_index[owner]
        ].any(axis=0)
        means = np.average(means.reshape(len(levels), -1, facets), axis=2, weights=solved + 1e-9)
        levels[:, group] = means.mean(axis=1, keepdims=True) - means
    return levels


def _linear_excess(measured: Measurements, knots: list[Knot], times_mjd_s: Floats) -> float:
    """Return the error of a line through two knots over the tolerance, from their disagreement."""
    if len(np.unique(times_mjd_s)) <= 2 or len(knots) < 2:
        return 0.0
    radec_rad = measured.facets.radec_rad
    spiral = fibonacci_spiral(4, field_centre(radec_rad), field_radius_rad(radec_rad))
    probes = Directions(("",) * len(spiral), spiral)
    central = int(np.argmin(measured.scene.distance_km))

    def at(knot: Knot) -> Moments:
        rays = measured.scene.rays(probes, knot.time_mjd_s)
        return knot.conditional.as_if_even().differences(rays, central, len(probes))

    first, second = concurrently(at, knots)
    disagreement = np.sqrt(np.mean((first.mean - second.mean) ** 2 / (first.variance + 1e-6)))
    terms = knots[0].conditional.covariance.fed_terms
    curvature = max(_CURVATURE_PER_HOUR[term.scale.kernel] for term in terms)
    sigma_change = np.abs(np.log((first.variance + 1e-6) / (second.variance + 1e-6))).max() / 2
    excess = max(disagreement / _MEAN_TOLERANCE_SIGMA, sigma_change / _SIGMA_TOLERANCE)
    return float(excess * curvature * np.ptp(times_mjd_s) / 3600)
