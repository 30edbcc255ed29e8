"""The input's gains over some minutes, taken apart so that they can be given in any direction.

    J[facet] = S R[facet] exp(i rate TEC[facet]) gauge[facet] + noise

TEC is the Gaussian process's prediction, S is in `station_gains` and R in `facet_gains`. Arrays are
(time, freq, pol, station, direction). All gains here are without their gauge.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ionocal.judging.held_out_gains import HeldOutGains
from ionocal.judging.rivals import nearest_value
from ionocal.physics import jones
from ionocal.physics.phasors import phasor
from ionocal.physics.scene import station_groups
from ionocal.physics.sky import separations_rad
from ionocal.refining.facet_gains import FacetGains
from ionocal.refining.modes import Modes
from ionocal.refining.station_gains import StationGains, fit_station_gains
from ionocal.refining.station_smoothing import SpanAxes
from ionocal.solutions import Complexes, Floats, Indices

# From slots and their (time, station, direction) TEC: the gains in those directions.
Predictor = Callable[[Indices, Floats], Complexes]


@dataclass(frozen=True)
class Span:
    """Some minutes of the input."""

    gains: Complexes  # NaN for all that is no solution
    axes: SpanAxes
    solved_mtecu: Floats  # (time, station, facet): the prediction, as the solver would write it
    solves: Indices  # (time, station, facet): slots that hold one value have one number
    weights: Floats  # (station, facet): roughly the inverse variance
    calibrators_rad: Floats
    distance_km: Floats  # of each station from the centre


@dataclass(frozen=True)
class Correction:
    span: Span
    stations: StationGains
    facets: FacetGains

    @classmethod
    def fit(cls, span: Span) -> Correction:
        rates = span.axes.rad_per_mtecu
        modes = Modes.of(len(span.gains), rates if rates.any() else np.ones(len(rates)))
        stations = fit_station_gains(
            span.gains * phasor(-span.axes.turn(span.solved_mtecu)),
            span.weights,
            _best_references(span),
            span.axes,
            modes,
        )
        groups = list(station_groups(span.distance_km).values())
        facets = FacetGains.fit(stations, span.solves, groups, span.calibrators_rad, modes)
        return cls(span, stations, facets)

    def given(self, slots: Indices) -> Complexes:
        """Return the input's gains."""
        return jones.product(self.span.gains[slots], jones.adjoint(self.stations.gauge[slots]))

    def nearest_given(self, slots: Indices, targets_rad: Floats) -> Complexes:
        """Return the input's gains, each target taking its nearest calibrator's."""
        separation_rad = separations_rad(targets_rad, self.span.calibrators_rad)
        return nearest_value(self.given(slots), separation_rad)

    def towards(self, targets_rad: Floats, own: Indices) -> Predictor:
        """Return the model's gains towards targets. `own` is each one's calibrator, or -1."""
        lasting = self.facets.towards(targets_rad, own)
        return lambda slots, tec_mtecu: self._gains(slots, tec_mtecu, lasting(slots))

    def held_out(self, slots: Indices, shift_mtecu: Floats) -> HeldOutGains:
        """Return the whole chain's gains for each facet, as the others alone give them.

        `shift_mtecu` is how far the prediction of a facet's TEC moves when it is held out.
        """
        stations = self.stations
        weights = stations.weights * stations.known[slots]
        others = np.maximum(weights.sum(axis=4, keepdims=True) - weights, 1e-3 * weights) + 1e-30
        # S has followed each facet by its share of the mean, and that is taken back.
        own_share = (stations.following[:, None] * weights / others).astype(np.float32)
        lasting = -own_share * stations.residuals[slots]
        if (spread := self.facets.held_out(slots)) is not None:
            lasting += spread
        return HeldOutGains(
            given=self.given(slots),
            model=self._gains(slots, self.span.solved_mtecu[slots] + shift_mtecu, lasting),
            noise_rad2=self.facets.noise_rad2,
            calibrators_rad=self.span.calibrators_rad,
            distance_km=self.span.distance_km,
            rad_per_mtecu=self.span.axes.rad_per_mtecu,
        )

    def _gains(self, slots: Indices, tec_mtecu: Floats, lasting: Complexes | None) -> Complexes:
        turn_rad = self.span.axes.turn(tec_mtecu)
        if lasting is None:
            return self.stations.matrices[slots] * phasor(turn_rad)
        lasting.imag += turn_rad * jones.identity(lasting.shape[2])
        return jones.product(self.stations.matrices[slots], jones.exp(lasting))


def _best_references(span: Span) -> Indices:
    """Return the stations in order: complete and quiet ones first, and central among those."""
    counts = np.isfinite(span.gains[:, :, 0]).sum(axis=(0, 1, 3))
    quality = np.median(span.weights, axis=1)
    sound = (counts >= 0.95 * counts.max()) & (quality >= np.median(quality) / 4)
    return np.lexsort((span.distance_km, ~sound))
