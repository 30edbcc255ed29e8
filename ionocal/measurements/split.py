"""The split of gains into what each station has in all facets, and each facet at all stations.

    gain[station, facet] = S[station] residual[station, facet] gauge[facet]

S is any matrix. The gauge is the unitary matrix that the solver was free to choose. Both are free
in every slot and channel, so no result depends on how the input was referenced. Arrays are (time,
freq, pol, station, facet), with 0 for flags.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ionocal.physics import jones
from ionocal.solutions import Complexes, Floats, Indices


@dataclass(frozen=True)
class Split:
    station: Complexes  # S, with a size of 1
    gauge: Complexes

    @classmethod
    def of(cls, units: Complexes, weights: Floats, gauge: Complexes, rounds: int = 1) -> Split:
        """Find S and the gauge by turns, starting from a gauge. The gains have a size of 1."""
        weighted = units * weights.astype(np.float32, copy=False)
        for _ in range(rounds):
            station = jones.summed_product(weighted, jones.adjoint(gauge), axis=4)
            station *= 1 / (jones.size(station) + 1e-30)
            agreed = jones.summed_product(jones.adjoint(station), weighted, axis=3)
            gauge = jones.unitary_part(agreed)
        return cls(station, gauge)

    def residuals(self, units: Complexes) -> Complexes:
        """Return the gains with S and the gauge divided out."""
        ungauged = jones.product(units, jones.adjoint(self.gauge))
        return jones.product(jones.inverse(self.station), ungauged)


def reference_gains(gains: Complexes, preferred: Indices) -> Complexes:
    """Return the unitary part of the first of these stations that has a gain."""
    known = gains.any(axis=2, keepdims=True)
    first = preferred[np.argmax(known[:, :, :, preferred], axis=3, keepdims=True)]
    return jones.unitary_part(np.take_along_axis(gains, first, axis=3))
