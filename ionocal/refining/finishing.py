"""The last step before writing: facets beside the field, stations without solutions, and flags.

Arrays are (time, freq, pol, station, direction).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ionocal.physics import jones
from ionocal.refining.layout import Layout
from ionocal.refining.output_gains import across_gaps
from ionocal.refining.spans import Judged
from ionocal.solutions import Complexes, Indices, Mask


@dataclass(frozen=True)
class Keeping:
    """What the user wants of the input to stay."""

    calibrators: bool = False  # their own solutions, unchanged
    flags: bool = False
    reference: int | None = None  # a station to refer the phases to, in place of the input's own

    def copied(self, layout: Layout) -> Mask:
        """Return the facets that are copies of the input."""
        copied = layout.is_input & self.calibrators
        copied[layout.outside] = True
        return copied


class Finisher:
    """Gives the gains of one span towards every facet."""

    def __init__(
        self, judged: Judged, layout: Layout, calibrators: Indices, keeping: Keeping
    ) -> None:
        """`calibrators` are those of the input's directions that make up the field."""
        self.judged, self.layout, self.keeping = judged, layout, keeping
        raw, output = judged.raw, judged.output
        self.given = np.isfinite(raw).all(axis=2, keepdims=True)
        self.solved = self.given.copy()
        self.untouched = self.given.any(axis=(0, 1, 2, 4))
        if output and not judged.is_borrowed:
            # A station that is unflagged but was never solved for is meant to be as it is.
            known = output.correction.stations.known
            self.untouched &= ~known.any(axis=(0, 1, 2, 4))
            given = self.given[..., calibrators]
            self.solved[..., calibrators] = np.where(self.untouched[:, None], given, known)
        self.copied = keeping.copied(layout)
        outside = raw[..., layout.nearest_input[layout.outside]]
        self.outside = outside if keeping.flags else across_gaps(outside, over=(2,))

    @property
    def filled(self) -> float:
        """The sum over slots of the share of gains whose nearest direction had no solution."""
        lacking = ~self.solved
        if self.keeping.flags:
            lacking &= self.given.any(axis=4, keepdims=True)
        return float(lacking.mean(axis=(1, 2, 3)).sum(axis=0)[self.layout.nearest_input].mean())

    def gains(self, rows: Indices) -> Complexes:
        """Return the gains for some of the span's slots."""
        layout = self.layout
        raw = self.judged.raw[rows]
        output = self.judged.output
        gains = np.full((*raw.shape[:4], len(layout.facets)), np.nan, np.complex64)
        if output and len(layout.modelled):
            own_rows = 0 * rows if self.judged.is_borrowed else rows
            modelled = output.gauged(own_rows, own_gauges=self.keeping.calibrators)
            if len(layout.outside):
                gains[..., layout.modelled] = modelled
            else:
                gains = modelled
        gains[..., layout.outside] = self.outside[rows]
        if self.untouched.any():
            theirs = raw[:, :, :, self.untouched][..., layout.nearest_input]
            ours = gains[:, :, :, self.untouched]
            gains[:, :, :, self.untouched] = np.where(np.isnan(theirs), ours, theirs)
        if self.keeping.reference is not None:
            turn = jones.unitary_part(gains[:, :, :1, [self.keeping.reference]]).conj()
            turn[..., self.copied] = 1
            gains *= np.where(np.abs(turn) > 0, turn, 1)
        if self.keeping.calibrators:
            theirs = raw[..., layout.nearest_input[self.copied]]
            ours = gains[..., self.copied]
            filler = np.nan if self.keeping.flags else ours
            gains[..., self.copied] = np.where(np.isnan(theirs), filler, theirs)
        if self.keeping.flags:
            np.copyto(gains, np.nan, where=~self.given[rows].any(axis=4, keepdims=True))
        elif np.any(unknown := np.isnan(gains)):
            unit = jones.identity(gains.shape[2])
            np.copyto(gains, unit, where=unknown.any(axis=2, keepdims=True))
        return gains
