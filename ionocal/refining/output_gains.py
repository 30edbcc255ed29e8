"""The model's gains over some minutes, as far as the judge lets them stand.

Arrays are (time, freq, pol, station, direction).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ionocal.judging.rivals import nearest_value
from ionocal.physics import jones
from ionocal.physics.sky import separations_rad
from ionocal.refining.correction import Correction, Predictor
from ionocal.solutions import Complexes, Floats, Indices
from ionocal.timeline import nearest

# Below this coherence a facet is mostly noise, and so is the X-Y phase in its gauge.
_TRUSTED_COHERENCE = 0.5


@dataclass(frozen=True)
class OutputGains:
    correction: Correction
    # (time, station): how far amplitudes, and how far phases, fall back on the nearest calibrator.
    input_shares: tuple[Floats, Floats]
    places_rad: Floats
    calibrator_index: Indices  # by place: the calibrator whose errors it keeps, or -1
    tec_mtecu: Floats  # (time, station, place)

    def take(self, places: Indices) -> OutputGains:
        places_rad, tec_mtecu = self.places_rad[places], self.tec_mtecu[..., places]
        return replace(
            self,
            places_rad=places_rad,
            calibrator_index=self.calibrator_index[places],
            tec_mtecu=tec_mtecu,
        )

    def modelled(self, slots: Indices) -> Complexes:
        """Return the model's gains, without a gauge."""
        return self._predictor(slots, self.tec_mtecu[slots])

    def blended(self, slots: Indices) -> Complexes:
        """Return the model's gains, moved towards the input's by its shares."""
        gains, shares = self.modelled(slots), np.array(self.input_shares, np.float32)[:, slots]
        rows, stations = np.nonzero(shares.any(axis=0))
        if len(rows):
            given = self.correction.given(slots)[rows, :, :, stations]
            theirs = nearest_value(given, self._separation_rad)[..., None, :]
            ours = gains[rows, :, :, stations][..., None, :]
            shares = shares[:, rows, stations]
            if np.any(partly := shares.min(axis=0) < 1):
                step = jones.log_ratio(ours[partly], theirs[partly])
                step = jones.by_part(step, *shares[:, partly, None, None, None, None])
                theirs[partly] = jones.product(ours[partly], jones.exp(step))
            gains[rows, :, :, stations] = np.where(np.isnan(theirs), ours, theirs)[..., 0, :]
        return gains

    def gauged(self, slots: Indices, own_gauges: bool) -> Complexes:
        """Return the gains to write, each in the gauge of the nearest calibrator with a good one.

        With `own_gauges`, or where all is the input, a calibrator's is good however noisy it is.
        """
        coherence = self.correction.stations.gauge_coherence
        untrusted = np.broadcast_to(coherence < _TRUSTED_COHERENCE, self._separation_rad.shape)
        if np.median(self.input_shares[1]) == 1:
            untrusted = np.zeros_like(untrusted)
        elif own_gauges:
            untrusted = untrusted & np.not_equal.outer(
                self.calibrator_index, np.arange(len(coherence))
            )
        gauge = nearest_value(self._gauge[slots], self._separation_rad + np.pi * untrusted)
        return jones.product(self.blended(slots), gauge)

    @cached_property
    def _predictor(self) -> Predictor:
        return self.correction.towards(self.places_rad, self.calibrator_index)

    @cached_property
    def _separation_rad(self) -> Floats:
        return separations_rad(self.places_rad, self.correction.span.calibrators_rad)

    @cached_property
    def _gauge(self) -> Complexes:
        return across_gaps(self.correction.stations.gauge, over=(2, 3, 4))


def across_gaps(gains: Complexes, over: tuple[int, ...]) -> Complexes:
    """Fill what has no value along the axes `over` from the nearest channel, or else slot."""
    gains = gains.copy()
    for axis in (1, 0):
        lines = np.moveaxis(gains, axis, 0)
        known = np.isfinite(lines).any(axis=over, keepdims=True)
        partial = known.any(axis=0) & ~known.all(axis=0)
        for index in zip(*np.nonzero(partial), strict=True):
            line = tuple(slice(None) if n + 1 in over else at for n, at in enumerate(index))
            have = np.flatnonzero(known[(slice(None), *index)])
            values = lines[(slice(None), *line)]
            values[...] = values[have[nearest(have, np.arange(len(values)))]]
    return gains
