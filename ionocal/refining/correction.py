"""The input's gains over some minutes, taken apart so that they can be given in any direction.

    J[facet] = S R[facet] exp(i rate TEC[facet]) gauge[facet] + noise

TEC is the Gaussian process's prediction, S is in `station_gains` and R in `facet_gains`. Arrays are
(time, freq, pol, station, direction). All gains here are without their gauge.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ionocal.judging.held_out_gains import HeldOutGains
from ionocal.measurements.footprint import Footprint
from ionocal.measurements.split import Split, reference_gains
from ionocal.physics import jones
from ionocal.physics.phasors import phasor
from ionocal.physics.scene import station_groups
from ionocal.refining.facet_gains import FacetGains
from ionocal.refining.modes import Modes
from ionocal.refining.station_gains import StationGains, fit_station_gains
from ionocal.refining.station_smoothing import SpanAxes, align_slots
from ionocal.solutions import Complexes, Floats, Indices, Mask
from ionocal.timeline import across_flags

_SLOW_PACE = 0.75  # of the number of solves in the fastest facet
# From slots and their (time, station, direction) TEC: the gains in those directions.
Predictor = Callable[[Indices, Floats], Complexes]


@dataclass(frozen=True)
class Span:
    """Some minutes of the input."""

    gains: Complexes  # NaN for all that is no solution
    has_amplitude: Mask  # false where only the phase is one
    axes: SpanAxes
    solved_mtecu: Floats  # (time, station, facet): the prediction, as the solver would write it
    is_predicted: Mask  # (time, station): false where that is only interpolated
    footprint: Footprint
    weights: Floats  # (station, facet): roughly the inverse variance
    calibrators_rad: Floats
    distance_km: Floats  # of each station from the centre

    @property
    def references(self) -> Indices:
        """The stations in order: complete and quiet ones first, and central among those."""
        counts = np.isfinite(self.gains[:, :, 0]).sum(axis=(0, 1, 3))
        quality = np.median(self.weights, axis=1)
        sound = (counts >= 0.95 * counts.max()) & (quality >= np.median(quality) / 4)
        return np.lexsort((self.distance_km, ~sound))


@dataclass(frozen=True)
class Correction:
    span: Span
    stations: StationGains
    facets: FacetGains

    @classmethod
    def fit(cls, span: Span, lent: Sequence[Complexes] = ()) -> Correction:
        """Take a span apart. `lent` are the stations' own gains at other times, for its gaps."""
        rates = span.axes.rad_per_mtecu
        span = replace(span, solved_mtecu=span.solved_mtecu + _stale_mtecu(span))
        modes = Modes.of(len(span.gains), rates if rates.any() else np.ones(len(rates)))
        stations = fit_station_gains(
            span.gains * phasor(-span.axes.turn(span.solved_mtecu)),
            span.has_amplitude,
            span.weights,
            span.references,
            span.axes,
            modes,
            lent,
        )
        groups = list(station_groups(span.distance_km).values())
        facets = FacetGains.fit(stations, span.footprint.solve, groups, span.calibrators_rad, modes)
        return cls(span, stations, facets)

    def given(self, slots: Indices) -> Complexes:
        """Return the input's gains."""
        return jones.product(self.span.gains[slots], jones.adjoint(self.stations.gauge[slots]))

    def towards(self, targets_rad: Floats, calibrator_index: Indices) -> Predictor:
        """Return a function that gives the model's gains towards these targets.

        `calibrator_index` is the calibrator whose errors each target keeps, or -1.
        """
        log_gains = self.facets.towards(targets_rad, calibrator_index)
        return lambda slots, tec_mtecu: self._gains(slots, tec_mtecu, log_gains(slots))

    def held_out(self, slots: Indices, shift_mtecu: Floats) -> HeldOutGains:
        """Return the whole chain's gains for each facet, as the others alone give them.

        `shift_mtecu` is how far the prediction of a facet's TEC moves when it is held out.
        """
        stations = self.stations
        weights = stations.weights * np.array(
            [stations.has_amplitude[slots], stations.known[slots]]
        )
        others = np.maximum(weights.sum(axis=5, keepdims=True) - weights, 1e-3 * weights) + 1e-30
        # S has followed each facet by its share of the mean, and that is taken back.
        facet_shares = stations.wiener_gain[:, None, None, None, :, None] * weights / others
        log_gains = -jones.by_part(stations.residuals[slots], *facet_shares)
        if (spread := self.facets.held_out(slots)) is not None:
            log_gains += spread
        return HeldOutGains(
            given=self.given(slots),
            model=self._gains(
                slots, self.span.solved_mtecu[slots] + np.nan_to_num(shift_mtecu), log_gains
            ),
            has_amplitude=self.span.has_amplitude[slots],
            noise_rad2=self.facets.noise_rad2,
            calibrators_rad=self.span.calibrators_rad,
            distance_km=self.span.distance_km,
            rad_per_mtecu=self.span.axes.rad_per_mtecu,
        )

    def _gains(self, slots: Indices, tec_mtecu: Floats, log_gains: Complexes | None) -> Complexes:
        turn_rad = self.span.axes.turn(tec_mtecu)
        if log_gains is None:
            return self.stations.matrices[slots] * phasor(turn_rad)
        jones.diagonal(log_gains).imag += turn_rad
        return jones.product(self.stations.matrices[slots], jones.exp(log_gains))


def _stale_mtecu(span: Span) -> Floats | float:
    """Return the (time, station, facet) TEC by which facets with long intervals are out of date.

    It is the part of a station's direction-independent TEC that the facets with short intervals
    follow, and that a mean over a long interval misses.
    """
    solves = np.ptp(span.footprint.solve, axis=0) + 1.0
    pace = solves / solves.max(axis=1, keepdims=True)
    if pace.min() > _SLOW_PACE or not np.ptp(span.axes.rad_per_mtecu):
        return 0.0
    units = jones.unitary_part(
        np.nan_to_num(span.gains * phasor(-span.axes.turn(span.solved_mtecu)))
    )
    weights = span.weights / span.weights.max() * np.where(pace > _SLOW_PACE, 1, 1e-4)
    station = Split.of(units, weights, reference_gains(units, span.references), rounds=2).station
    station_mtecu = align_slots(station, (), span.references, span.axes).tec_mtecu
    station_mtecu = across_flags(np.where(station.any(axis=(1, 2)), station_mtecu, np.nan))
    station_mtecu = np.nan_to_num(station_mtecu) + np.zeros(pace.shape)
    stale_mtecu = span.footprint.mean(station_mtecu) - station_mtecu
    # Half a wrap within one solve is an error of the search.
    return np.where(
        np.abs(stale_mtecu * span.axes.rad_per_mtecu.mean()) < np.pi / 2, stale_mtecu, 0
    )
