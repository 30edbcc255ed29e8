"""From one table's gains and a night's prediction to the gains that are written, span by span."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ionocal.judging.held_out_gains import Judgement, expected_of, judge_gains
from ionocal.judging.held_out_tec import HeldOutTec
from ionocal.judging.rivals import nearest_value
from ionocal.judging.scores import Expected
from ionocal.measurements import robust
from ionocal.measurements.footprint import Footprint
from ionocal.measurements.input_gains import InputGains
from ionocal.measurements.reading import SolutionSet
from ionocal.measurements.survey import Survey
from ionocal.model import Model
from ionocal.physics import jones
from ionocal.physics.phasors import phasor
from ionocal.physics.scene import REMOTE_LIMIT_KM, Scene
from ionocal.physics.sky import separations_rad
from ionocal.physics.units import RAD_HZ_PER_MTECU, rad_per_mtecu
from ionocal.refining.carried_phases import CarriedPhases, applied_twice
from ionocal.refining.correction import Correction, Span
from ionocal.refining.layout import Layout
from ionocal.refining.output_gains import OutputGains
from ionocal.refining.refined_span import OutputOptions, RefinedSpan
from ionocal.refining.station_smoothing import SpanAxes
from ionocal.solutions import LEAST_FACETS, Complexes, Floats, Indices, Mask
from ionocal.timeline import (
    LONGEST_GAP_S,
    SAME_NIGHT_S,
    Bins,
    across_flags,
    cadence_s,
    evenly,
    nearest,
)

_SAMPLED_SLOTS = 6  # of a span, to fill the gaps of others; and to judge amplitudes


@dataclass(frozen=True)
class PredictedTec:
    model: Model
    read: Callable[[Indices], Floats]  # the (time, station, target) prediction in some slots
    held_out: HeldOutTec | None


class FittedSpan(NamedTuple):
    given: RefinedSpan  # still without an output
    slots: Indices  # those that were taken apart
    tec_mtecu: Floats  # (time, station, target)
    correction: Correction | None  # None if nothing near is solved


@dataclass(frozen=True)
class Corrector:
    source: SolutionSet
    survey: Survey
    gains: InputGains
    layout: Layout
    options: OutputOptions
    tec: PredictedTec | None = None  # None for amplitudes that have a grid of their own
    carried: Sequence[CarriedPhases] = ()
    bends: Floats | None = (
        None  # (freq, station, facet): the phase that smoothing adds for each mTECU
    )
    _solved_by_span: dict[int, Mask] = field(default_factory=dict)

    @cached_property
    def spans(self) -> list[Indices]:
        """The slots of each span."""
        bins = self.survey.bins if self.tec else Bins.of(self.gains.grid.times_mjd_s)
        return [bins.slots(span) for span in bins.spans]

    def fitted(self, slots: Indices) -> FittedSpan:
        """Read one span and take it apart. An empty one borrows a solved slot just beside it."""
        raw = self.gains.read(slots)
        refined = RefinedSpan(raw, self.layout, self.options)
        span, tec_mtecu = self._span(slots, raw)
        if np.isnan(span.gains).all():
            if not len(slots := self._slot_beside(slots)):
                return FittedSpan(refined, slots, tec_mtecu, None)
            span, tec_mtecu = self._span(slots, self.gains.read(slots))
            refined = replace(refined, is_borrowed=True)
        return FittedSpan(refined, slots, tec_mtecu, Correction.fit(span, self._lent_gains(span)))

    def judged(self, fitted: FittedSpan) -> tuple[RefinedSpan, Expected | None]:
        """Return a span's output, as far as its held-out facets bear it out, and its errors."""
        refined, slots, tec_mtecu, correction = fitted
        if correction is None:
            return refined, None
        raw, span = refined.raw, correction.span
        held = None if refined.is_borrowed else self._held_out(slots, span)
        judgement = None
        if held and len(rows := np.searchsorted(slots, held.slots)):
            judgement = judge_gains(correction.held_out(rows, held.shift_mtecu))
        shares = judgement.input_shares[:, None] if judgement else np.ones((2, 1, 1))
        shares = np.where(span.is_predicted, shares, 1)
        output = OutputGains(
            correction,
            tuple(shares),
            self.layout.targets.radec_rad,
            self.layout.calibrator_index,
            tec_mtecu,
        )
        # Without the station's own bandpass or clock, the ionosphere alone is no solution.
        survey = self.survey
        matters = survey.screening.hides_common_tec or set(survey.instrument) - {"spectrum_rad"}
        absent = np.isnan(raw).all(axis=(0, 1, 2, 4)) & ~correction.stations.has_bandpass
        unknowable = absent & bool(self.tec and matters)
        refined = replace(refined, output=output, unknowable=unknowable)
        if not (self.tec and held and judgement):
            return refined, None
        variance_mtecu2 = held.probe_variance_mtecu2 + self._repeats_variance(slots, tec_mtecu)
        expected = _expected(refined, output, rows, variance_mtecu2, judgement)
        if self.carried:
            refined = replace(refined, applied_twice=self._applied_twice(output, raw))
        return refined, expected

    def _span(self, slots: Indices, raw: Complexes) -> tuple[Span, Floats]:
        """Return these slots ready to be corrected, and the TEC predicted towards all targets."""
        source, grid = self.source, self.gains.grid
        times_mjd_s, calibrators = grid.times_mjd_s[slots], len(source.directions)
        gains, has_amplitude = self._solved(slots, raw)
        tec_mtecu = np.zeros(
            (len(slots), len(source.stations), len(self.layout.targets)), np.float32
        )
        solved_mtecu, is_predicted = (
            tec_mtecu[..., :calibrators],
            np.ones(tec_mtecu.shape[:2], bool),
        )
        variance_rad2, rates = np.ones(solved_mtecu.shape[1:]), np.zeros(len(grid.frequencies_hz))
        if self.tec:
            tec_mtecu = self.tec.read(slots)
            is_predicted = np.isfinite(tec_mtecu[..., :calibrators]).any(axis=2)
            tec_mtecu = np.where(is_predicted[..., None], np.nan_to_num(tec_mtecu), np.nan)
            if not is_predicted.all():
                tec_mtecu = np.nan_to_num(across_flags(tec_mtecu))
            if self.survey.screening.hides_common_tec:
                tec_mtecu -= tec_mtecu[..., :calibrators].mean(axis=2, keepdims=True)
            solutions = source.read(slots)
            footprint = self.survey.measure(solutions, np.arange(len(slots))).footprint
            solved_mtecu = footprint.mean(tec_mtecu[..., :calibrators])
            if self.bends is not None:
                gains *= phasor(-self.bends[:, None] * solved_mtecu[:, None, None])
            noise = self.tec.model.at(times_mjd_s.mean()).noise
            sigma_mtecu = noise.sigma_mtecu(source.stations, source.directions)
            variance_rad2 = np.square(rad_per_mtecu(source.frequency_hz) * sigma_mtecu)
            if solutions.misfit_rad is not None:
                variance_rad2 += np.nan_to_num(robust.median(solutions.misfit_rad, axis=0)[0]) ** 2
            rates = RAD_HZ_PER_MTECU / grid.frequencies_hz
        else:
            changed = (np.diff(gains, axis=0, prepend=np.nan) != 0).any(axis=(1, 2))
            footprint = Footprint.untied(np.cumsum(changed, axis=0))
        span = Span(
            gains=gains,
            has_amplitude=has_amplitude,
            axes=SpanAxes(times_mjd_s, grid.frequencies_hz, rates, solved_mtecu.mean(axis=2)),
            solved_mtecu=solved_mtecu,
            is_predicted=is_predicted,
            footprint=footprint,
            weights=1 / np.expm1(np.minimum(variance_rad2, 10)),
            calibrators_rad=source.directions.radec_rad,
            distance_km=Scene.of(source.stations).distance_km,
        )
        return span, tec_mtecu

    def _solved(self, slots: Indices, raw: Complexes) -> tuple[Complexes, Mask]:
        gains, has_amplitude = self.gains.solved(raw, self.source)
        if self.tec:
            np.copyto(gains, np.nan, where=~self.survey.live[slots, None, None, :, None])
        return gains, has_amplitude & ~np.isnan(gains[:, :, :1]) & ~self.survey.noisy_facets

    def _held_out(self, slots: Indices, span: Span) -> HeldOutTec | None:
        if self.tec:
            return self.tec.held_out and self.tec.held_out.within(slots)
        rows = evenly(len(slots), _SAMPLED_SLOTS)
        return HeldOutTec(slots[rows], span.solved_mtecu[rows], np.zeros(len(rows)))

    def _repeats_variance(self, slots: Indices, tec_mtecu: Floats) -> Floats:
        """Return by (station, probe) how far TEC moves within a slot that stands for several."""
        _, rows, positions = next(self.gains.grid.rows(slots))
        steps_mtecu = np.diff(tec_mtecu[..., self.layout.probe_targets], axis=0)
        squares = np.sum(robust.centred(steps_mtecu) ** 2, axis=0) / max(len(steps_mtecu), 1)
        return squares * (1 - (len(np.unique(positions)) / len(rows)) ** 2) / 6

    def _samples_around(self, times_mjd_s: Floats) -> list[Indices]:
        """Return some slots of each other span of this night, from the nearest span on."""
        all_mjd_s = self.gains.grid.times_mjd_s
        places = np.linspace(0, 1, _SAMPLED_SLOTS)
        samples = [
            np.unique(span[np.rint(places * (len(span) - 1)).astype(int)]) for span in self.spans
        ]
        lags_s = np.array([np.abs(all_mjd_s[each, None] - times_mjd_s).min() for each in samples])
        return [
            samples[n] for n in np.argsort(lags_s, kind="stable") if 0 < lags_s[n] < SAME_NIGHT_S
        ]

    def _solved_in(self, sample: Indices) -> Mask:
        """Return where a sample has solutions, as (time, freq, station)."""
        if sample[0] not in self._solved_by_span:
            gains = self._solved(sample, self.gains.read(sample))[0]
            self._solved_by_span[sample[0]] = np.isfinite(gains).any(axis=(2, 4))
        return self._solved_by_span[sample[0]]

    def _slot_beside(self, slots: Indices) -> Indices:
        """Return the solved slot nearest to these empty ones, or no slot if it is too far away."""
        times_mjd_s = self.gains.grid.times_mjd_s
        reach_s = max(LONGEST_GAP_S, 1.5 * cadence_s(times_mjd_s)) if self.tec else np.inf
        for sample in self._samples_around(times_mjd_s[slots]):
            lags_s = np.abs(times_mjd_s[sample, None] - times_mjd_s[slots]).min(axis=1)
            if lags_s.min() > reach_s:
                break
            if np.any(usable := self._solved_in(sample).any(axis=(1, 2)) & (lags_s <= reach_s)):
                return sample[usable][[lags_s[usable].argmin()]]
        return slots[:0]

    def _lent_gains(self, span: Span) -> list[Complexes]:
        """Return stations' gains from the nearest other spans, for the channels unsolved here."""
        lacking = ~np.isfinite(span.gains).any(axis=(0, 2, 4))
        if self.tec:
            lacking &= self.survey.station_slots > 0
        lent = []
        for sample in self._samples_around(span.axes.times_mjd_s):
            if not lacking.any():
                break
            solved = self._solved_in(sample).any(axis=0)
            if np.any(lacking & solved):
                lender = Correction.fit(self._span(sample, self.gains.read(sample))[0])
                row = nearest(lender.span.axes.times_mjd_s, span.axes.times_mjd_s[:1])
                # With each station's whole TEC, since the model's part of it is arbitrary.
                step_mtecu = lender.span.axes.common_mtecu[row] - span.axes.common_mtecu.mean(0)
                turn = phasor(span.axes.turn(step_mtecu[..., None]))
                lent.append(lender.stations.matrices[row] * turn * solved[:, None, :, None])
                lacking &= ~solved
        return lent

    def _applied_twice(self, output: OutputGains, raw: Complexes) -> Complexes | None:
        span, calibrators = output.correction.span, self.layout.calibrators
        grid = span.axes.times_mjd_s, span.axes.frequencies_hz, self.source.stations.names
        carried_rad = np.sum([each.read(*grid) for each in self.carried], axis=0)
        written = output.take(np.arange(len(calibrators))).blended(np.arange(len(raw)))
        change = (written * raw[..., calibrators].conj())[:, :, :1]
        return applied_twice(carried_rad, change, span.references[0])


def _expected(
    refined: RefinedSpan,
    output: OutputGains,
    rows: Indices,
    variance_mtecu2: Floats,
    judgement: Judgement,
) -> Expected:
    """Return the errors to expect at the probes: of the input, the output and the model."""
    layout, span = refined.layout, output.correction.span
    probes = output.take(layout.probe_targets)
    written = refined.towards(probes.places_rad)
    separation_rad = separations_rad(probes.places_rad, span.calibrators_rad)
    variance_rad2 = np.mean(span.axes.rad_per_mtecu**2) * variance_mtecu2
    variance_rad2 += np.where(probes.calibrator_index < 0, judgement.unexplained_rad2[:, None], 0)
    variance_rad2 += output.correction.stations.variance_rad2[:, None]
    solved = np.isfinite(span.gains[rows]).any(axis=4, keepdims=True)
    given = np.where(solved, refined.raw[rows][..., layout.calibrators], np.nan)
    # Where a facet is flagged the next one stands in, and its gauge is no error.
    gauge = output.correction.stations.gauge[rows]
    gauge = np.where(np.isnan(gauge), jones.identity(gauge.shape[2]), gauge)
    given = jones.product(given, jones.adjoint(gauge))
    parts = []
    for number, row in enumerate(rows[:, None]):
        files = [
            nearest_value(given[[number]], separation_rad),
            written.gains(row),
            probes.blended(row),
        ]
        best, variance = probes.modelled(row), variance_rad2[[number]]
        time_mjd_s, apart = span.axes.times_mjd_s[row], len(layout.bright.calibrator_index)
        parts.append(expected_of(time_mjd_s, best, variance, files, apart))
    # Over an international station the layer is a guess, but the facets' differences are measured.
    spacing_rad = np.sort(separations_rad(*[span.calibrators_rad] * 2), axis=1)[:, :2].max(axis=1)
    nearness = np.mean(separation_rad.min(axis=1) ** 2) / (np.mean(spacing_rad**2) + 1e-18)
    most_rad2 = nearness * judgement.nearest_rad2 + np.median(
        output.correction.facets.noise_rad2[1]
    )
    is_far = (span.distance_km >= REMOTE_LIMIT_KM) & (len(spacing_rad) >= LEAST_FACETS)
    return sum(parts[1:], parts[0]).at_most(np.where(is_far, most_rad2, np.inf))
