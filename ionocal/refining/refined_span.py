"""The gains that are written for some minutes: the model's, and what stays of the input.

Arrays are (time, freq, pol, station, direction).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ionocal.physics import jones
from ionocal.refining.layout import Layout
from ionocal.refining.output_gains import OutputGains, across_gaps
from ionocal.solutions import Complexes, Floats, Indices, Mask


@dataclass(frozen=True)
class OutputOptions:
    keep_calibrators: bool = False  # their own solutions, unchanged
    keep_flags: bool = False
    reference: int | None = None  # a station to refer the phases to, in place of the input's own

    def copied(self, layout: Layout) -> Mask:
        """Return the facets that are copies of the input."""
        return layout.outside | (layout.is_input & self.keep_calibrators)


@dataclass(frozen=True)
class RefinedSpan:
    raw: Complexes  # the input, towards all its directions
    layout: Layout
    options: OutputOptions
    output: OutputGains | None = None  # towards all targets; None if nothing near is solved
    is_borrowed: bool = False  # whether that is of one other slot, for want of any here
    unknowable: Mask | bool = False  # stations that are never solved, and cannot be predicted
    # By calibrator: what carried solutions would apply a second time.
    applied_twice: Complexes | None = None

    @cached_property
    def solved(self) -> Mask:
        """The input's values that a solver found."""
        solved = self._unflagged.copy()
        if self.output and not self.is_borrowed:
            solved[..., self.layout.calibrators] = self.output.correction.stations.known
        return solved

    @cached_property
    def filled(self) -> Floats:
        """The (time, freq, station) share of facets whose nearest direction had no solution."""
        lacking = ~np.where(self._untouched[:, None], self._unflagged, self.solved)
        if self.options.keep_flags:
            lacking &= self._unflagged.any(axis=4, keepdims=True)
        return lacking[:, :, 0][..., self.layout.nearest_input].mean(axis=3)

    def towards(self, places_rad: Floats) -> RefinedSpan:
        return replace(self, layout=self.layout.towards(places_rad))

    def gains(self, rows: Indices) -> Complexes:
        """Return the gains towards every facet, for some of the span's slots."""
        layout, options, raw = self.layout, self.options, self.raw[rows]
        shape = (*raw.shape[:4], len(layout.facets))
        gains = np.full((*shape[:4], 0), np.nan, np.complex64)
        if self._modelled:
            gains = self._modelled.gauged(rows * (not self.is_borrowed), options.keep_calibrators)
        if self.applied_twice is not None:
            carried = np.searchsorted(layout.calibrators, layout.nearest_input[~layout.outside])
            gains *= self.applied_twice[rows][..., carried].conj()
        if gains.shape != shape:
            modelled, gains = gains, np.full(shape, np.nan, np.complex64)
            gains[..., ~layout.outside] = modelled if modelled.size else np.nan
            gains[..., layout.outside] = self._outside[rows]
        gains[:, :, :, np.flatnonzero(self.unknowable)] = np.nan
        if self._untouched.any():
            theirs = raw[:, :, :, self._untouched][..., layout.nearest_input]
            ours = gains[:, :, :, self._untouched]
            gains[:, :, :, self._untouched] = np.where(np.isnan(theirs), ours, theirs)
        copied = options.copied(layout)
        if options.reference is not None:
            turn = jones.unitary_part(gains[:, :, :1, [options.reference]]).conj()
            turn[..., copied] = 1
            gains *= np.where(np.abs(turn) > 0, turn, 1)
        if options.keep_calibrators:
            theirs = raw[..., layout.nearest_input[copied]]
            filler = np.nan if options.keep_flags else gains[..., copied]
            gains[..., copied] = np.where(np.isnan(theirs), filler, theirs)
        if options.keep_flags:
            np.copyto(gains, np.nan, where=~self._unflagged[rows].any(axis=4, keepdims=True))
        elif np.any(unknown := np.isnan(gains)):
            np.copyto(gains, jones.identity(shape[2]), where=unknown.any(axis=2, keepdims=True))
        return gains

    @cached_property
    def _unflagged(self) -> Mask:
        return np.isfinite(self.raw).all(axis=2, keepdims=True)

    @cached_property
    def _untouched(self) -> Mask:
        """The stations that are unflagged but were never solved for. Their gains are copied."""
        untouched = self._unflagged.any(axis=(0, 1, 2, 4))
        if self.output and not self.is_borrowed:
            untouched &= ~self.output.correction.stations.has_bandpass
        return untouched

    @cached_property
    def _modelled(self) -> OutputGains | None:
        targets = self.layout.facet_targets[~self.layout.outside]
        return self.output.take(targets) if self.output and len(targets) else None

    @cached_property
    def _outside(self) -> Complexes:
        outside = self.raw[..., self.layout.nearest_input[self.layout.outside]]
        return outside if self.options.keep_flags else across_gaps(outside, over=(2,))
