"""From the input's gains and a night's prediction to the gains that are written, span by span."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ionocal.judging.held_out_gains import Judgement, expected_of, judge_gains
from ionocal.judging.held_out_tec import HeldOutTec
from ionocal.judging.scores import Expected
from ionocal.measurements import robust
from ionocal.measurements.input_gains import InputGains
from ionocal.measurements.measured import Measurements
from ionocal.measurements.phases import ZERO_RAD
from ionocal.measurements.reading import SolutionSet
from ionocal.measurements.survey import Survey
from ionocal.model import Model
from ionocal.physics import jones
from ionocal.physics.phasors import phasor
from ionocal.physics.scene import Scene
from ionocal.physics.units import RAD_HZ_PER_MTECU, rad_per_mtecu
from ionocal.refining.correction import Correction, Span
from ionocal.refining.layout import Layout
from ionocal.refining.output_gains import OutputGains
from ionocal.refining.station_smoothing import SpanAxes, across_slots
from ionocal.solutions import Complexes, Floats, Indices, Mask
from ionocal.timeline import evenly, nearest

_SAME_NIGHT_S = 12 * 3600.0


@dataclass(frozen=True)
class Judged:
    """A span that is ready to be written."""

    raw: Complexes  # the input, towards all its directions
    output: OutputGains | None  # towards the modelled facets; None if nothing was solved
    judgement: Judgement | None = None
    expected: Expected | None = None
    is_borrowed: bool = False  # whether the output is of one other slot, for want of any here


@dataclass(frozen=True)
class Night:
    """All that the correction of any span needs."""

    source: SolutionSet
    survey: Survey
    gains: InputGains
    model: Model
    layout: Layout
    read_tec: Callable[[Indices], Floats]  # the (time, station, target) prediction
    held_out: HeldOutTec | None

    def judged(self, slots: Indices) -> Judged:
        """Correct and judge one span. An empty one borrows the nearest slot with solutions."""
        raw = self.gains.read(slots)
        usable = self.survey.usable_slots
        fitted = slots
        if not usable[slots].any():
            times_mjd_s = self.source.times_mjd_s
            fitted = np.flatnonzero(usable)[nearest(times_mjd_s[usable], times_mjd_s[slots[:1]])]
        predicted_mtecu = self.read_tec(fitted)
        unpredicted = np.isnan(predicted_mtecu[..., : self.layout.calibrators]).all(axis=2)
        tec_mtecu = _without_gaps(predicted_mtecu, self.source.times_mjd_s[fitted])
        span = self._span(fitted, raw if fitted is slots else self.gains.read(fitted), tec_mtecu)
        if np.isnan(span.gains).all():
            return Judged(raw, None)
        correction = Correction.fit(span)
        self._lend_station_gains(correction, fitted)

        held = self.held_out.within(fitted) if self.held_out and fitted is slots else None
        rows = np.searchsorted(fitted, held.slots) if held else np.empty(0, np.intp)
        judgement = None
        if held and len(rows):
            judgement = judge_gains(correction.held_out(rows, np.nan_to_num(held.shift_mtecu)))
        share = np.where(unpredicted, 1, judgement.input_share if judgement else 1.0)

        def towards(targets: Indices) -> OutputGains:
            places_rad = self.layout.targets.radec_rad[targets]
            own = self.layout.own(targets)
            return OutputGains(correction, share, places_rad, own, tec_mtecu[..., targets])

        expected = self._expected(towards, rows, held, judgement) if held and judgement else None
        return Judged(
            raw,
            towards(self.layout.facet_targets),
            judgement,
            expected,
            is_borrowed=fitted is not slots,
        )

    def _span(self, slots: Indices, raw: Complexes, tec_mtecu: Floats) -> Span:
        source = self.source
        solutions = self.source.read(slots)
        scene = Scene.of(source.stations)
        measured = Measurements.of(solutions, scene, self.survey.screening)
        gains = raw.take(source.facets, axis=4)
        diagonal = jones.diagonal(gains)
        unmoved = ~(np.abs(diagonal.imag) > ZERO_RAD * diagonal.real)
        reset = unmoved.all(axis=(2, 3), keepdims=True)
        flagged = np.isnan(gains).any(axis=2, keepdims=True) | (diagonal == 0).all(
            axis=2, keepdims=True
        )
        np.copyto(
            gains, np.nan, where=reset | flagged | ~self.survey.live[slots, None, None, :, None]
        )

        tec_mtecu = tec_mtecu[..., : len(source.directions)]
        solved_mtecu = measured.footprint.mean(tec_mtecu)
        noise = self.model.at(measured.middle_mjd_s).noise
        sigma_mtecu = noise.sigma_mtecu(source.stations, source.directions)
        variance_rad2 = (rad_per_mtecu(source.frequency_hz) * sigma_mtecu) ** 2
        if solutions.misfit_rad is not None:
            variance_rad2 += np.nan_to_num(robust.median(solutions.misfit_rad, axis=0)[0]) ** 2
        frequencies_hz = self.gains.grid.frequencies_hz
        rates = RAD_HZ_PER_MTECU / frequencies_hz
        return Span(
            gains=gains,
            axes=SpanAxes(solutions.times_mjd_s, frequencies_hz, rates, solved_mtecu.mean(axis=2)),
            solved_mtecu=solved_mtecu,
            solves=measured.footprint.solve,
            weights=1 / np.expm1(np.minimum(variance_rad2, 10)),
            calibrators_rad=source.directions.radec_rad,
            distance_km=scene.distance_km,
        )

    def _lend_station_gains(self, correction: Correction, slots: Indices) -> None:
        """Give each station that this span lacks the gains of its nearest slot in the night."""
        times_mjd_s, matrices = self.source.times_mjd_s, correction.stations.matrices
        present = correction.stations.known.any(axis=(0, 1, 2, 4))
        lags_s = np.abs(times_mjd_s - times_mjd_s[slots].mean())
        lags_s = np.where(self.survey.live, lags_s[:, None], np.inf)
        wanting = ~present & (lags_s.min(axis=0) < _SAME_NIGHT_S)
        donors = lags_s.argmin(axis=0)
        for donor in np.unique(donors[wanting])[:, None]:
            tec_mtecu = np.nan_to_num(self.read_tec(donor))
            span = self._span(donor, self.gains.read(donor), tec_mtecu)
            if np.isnan(span.gains).all():
                continue
            lender = Correction.fit(span).stations
            own = correction.span.axes
            # Both with each station's whole TEC, since the model's part of it is arbitrary.
            theirs = lender.matrices * phasor(own.turn(span.axes.common_mtecu[..., None]))
            common = phasor(own.turn(own.common_mtecu[..., None]))
            shared = present & lender.known.any(axis=(0, 1, 2, 4))
            overlap = jones.product(jones.adjoint(theirs), matrices * common)[:, :, :, shared]
            gauge = jones.unitary_part(overlap.sum(axis=3, keepdims=True))
            lent = jones.product(theirs, gauge) if shared.any() else theirs
            taking = wanting & (donors == donor)
            matrices[:, :, :, taking] = (lent * common.conj())[:, :, :, taking]

    def _expected(
        self,
        towards: Callable[[Indices], OutputGains],
        rows: Indices,
        held: HeldOutTec,
        judgement: Judgement,
    ) -> Expected:
        """Return the errors to expect at the probes: of the input, the output and the model."""
        probes = towards(self.layout.probe_targets)
        stand_ins = towards(self.layout.stand_in_targets)
        correction, axes = probes.correction, probes.correction.span.axes
        variance_rad2 = np.mean(axes.rad_per_mtecu**2) * held.probe_variance_mtecu2
        variance_rad2 += np.where(probes.own < 0, judgement.unexplained_rad2[:, None], 0)
        parts = []
        for row, variance in zip(rows[:, None], variance_rad2[:, None], strict=True):
            best = probes.modelled(row)
            files = [
                correction.nearest_given(row, probes.places_rad),
                stand_ins.blended(row, stand_ins.modelled(row)),
                probes.blended(row, best.copy()),
            ]
            parts.append(expected_of(axes.times_mjd_s[row], best, variance, files))
        return sum(parts[1:], parts[0])


def _without_gaps(tec_mtecu: Floats, times_mjd_s: Floats) -> Floats:
    """Return a prediction with its empty slots interpolated, and with zero for all else unknown."""
    predicted: Mask = np.isfinite(tec_mtecu).any(axis=2)
    return across_slots(np.nan_to_num(tec_mtecu), predicted, times_mjd_s)


def judged_amplitudes(
    raw: Floats, times_mjd_s: Floats, night: Night, distance_km: Floats
) -> Judged:
    """Correct and judge amplitudes that have a grid of their own, and so no ionosphere."""
    source = night.source
    layout = night.layout
    channels = raw.shape[1]
    raw_gains = raw.astype(np.complex64)
    gains = raw_gains.take(source.facets, axis=4)
    reset = ~(np.abs(gains - 1) > 0).any(axis=(2, 3), keepdims=True)
    np.copyto(gains, np.nan, where=reset | ~(gains.real > 0).all(axis=2, keepdims=True))
    if np.isnan(gains).all():
        return Judged(raw_gains, None)
    changed = (np.diff(gains, axis=0, prepend=np.nan) != 0).any(axis=(1, 2))
    zeros = np.zeros(changed.shape)
    span = Span(
        gains=gains,
        axes=SpanAxes(times_mjd_s, np.arange(float(channels)), np.zeros(channels), zeros[..., 0]),
        solved_mtecu=zeros,
        solves=np.cumsum(changed, axis=0),
        weights=np.ones(changed.shape[1:]),
        calibrators_rad=source.directions.radec_rad,
        distance_km=distance_km,
    )
    correction = Correction.fit(span)
    targets = layout.facet_targets
    rows = evenly(len(gains), 8)
    judgement = judge_gains(correction.held_out(rows, zeros[rows]))
    output = OutputGains(
        correction,
        np.broadcast_to(judgement.input_share, changed.shape[:2]),
        layout.targets.radec_rad[targets],
        layout.own(targets),
        np.zeros((*changed.shape[:2], len(targets))),
    )
    return Judged(raw_gains, output, judgement)
