"""Solutions that are applied together with the refined ones, and were solved on top of the input.

Such a slow solve has made up for the input's errors. Where the refined gains no longer have one,
the product would be corrected twice. Arrays are (time, freq, 1, station, calibrator).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ionocal.formats.soltab import SolTab
from ionocal.measurements import robust
from ionocal.physics.phasors import phasor
from ionocal.solutions import Complexes, Floats, Indices
from ionocal.timeline import cadence_s, nearest

_LEAST_LOSS = 0.01  # of coherence; a smaller phase does no harm, however often it is applied


@dataclass(frozen=True)
class CarriedPhases:
    table: SolTab
    columns: Indices  # each calibrator's place among its directions

    def read(self, times_mjd_s: Floats, frequencies_hz: Floats, stations: Sequence[str]) -> Floats:
        """Return the phases of XX, which are 0 wherever the table does not reach."""
        table = self.table
        phases_rad = table.read(nearest(table.times_mjd_s, times_mjd_s))[:, :, :1][
            ..., self.columns
        ]
        if len(table.frequencies_hz) > 1:
            phases_rad = phases_rad[:, nearest(table.frequencies_hz, frequencies_hz)]
        rows = {name: row for row, name in enumerate(table.station_names)}
        reached = (
            _reaches(table.times_mjd_s, times_mjd_s)[:, None, None, None, None]
            & _reaches(table.frequencies_hz, frequencies_hz)[:, None, None, None]
            & np.isin(stations, table.station_names)[:, None]
        )
        return np.nan_to_num(phases_rad[:, :, :, [rows.get(n, 0) for n in stations]]) * reached


def applied_twice(carried_rad: Floats, change: Complexes, reference: int) -> Complexes | None:
    """Return the carried gains that make the same correction as `change`, and 1 elsewhere.

    `change` is the refined gains over the input. The result is None if no correction is made twice.
    """
    carried = phasor(carried_rad - carried_rad[:, :, :, [reference]])
    mean = carried.mean(axis=4, keepdims=True)
    # What a station has in all facets is none of the facets' errors.
    common_rad = np.angle(mean) + robust.median(np.angle(carried * mean.conj()), axis=4)
    carried = carried * phasor(-common_rad)
    undone = phasor(np.angle(change[:, :, :, [reference]]) - np.angle(change))
    together, of_change, of_carried = (
        robust.mean((each + 0 * undone).real, axis=(0, 1))
        for each in (carried * undone, undone, carried)
    )
    # Independent phases would lose as much of their coherence together as one after the other.
    excess, loss = together - of_change * of_carried, 1 - of_carried
    twice = (loss > _LEAST_LOSS) & (excess > together * loss / 2) & (together > of_change)
    return np.where(twice, carried, 1).astype(np.complex64) if twice.any() else None


def _reaches(known: Floats, wanted: Floats) -> np.ndarray:
    if len(known) < 2:
        return np.ones(len(wanted), bool)
    return np.abs(known[nearest(known, wanted)] - wanted) <= cadence_s(np.sort(known))
