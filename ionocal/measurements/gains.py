"""A solver's solutions as the gains that an imager would apply."""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace

import numpy as np

from ionocal.errors import InputError
from ionocal.formats import h5parm, hdf5
from ionocal.formats.killms import Gains, GainTable
from ionocal.formats.soltab import SolTab
from ionocal.measurements.instrument import instrument_rad, phases_rad
from ionocal.measurements.reading import SolutionFile
from ionocal.solutions import INSTRUMENT, Band, Floats, Indices
from ionocal.timeline import nearest

log = logging.getLogger(__name__)
_USUAL_ORDER, _HANDS = ("time", "freq", "ant", "dir", "pol"), ("XX", "XY", "YX", "YY")


@dataclass(frozen=True)
class GivenGains:
    source: SolutionFile
    phases: SolutionFile | None  # None for TEC, which is turned into phases
    band: Band
    order: tuple[str, ...]
    amplitudes: SolTab | None
    killms: Gains | None

    @classmethod
    def of(cls, source: SolutionFile, frequencies_hz: Floats | None) -> GivenGains:
        table = source.table
        killms = table.gains if isinstance(table, GainTable) else None
        if (table.kind == "phase" or killms is not None) != (frequencies_hz is None):
            raise InputError(
                f"{table.path}: holds TEC, so give --freqs for the phases to write"
                if frequencies_hz is None
                else f"{table.path}: holds phases, whose channels are kept; leave --freqs out"
            )
        if frequencies_hz is not None:
            hands = (
                source.band.polarisations
                if source.band and len(source.band.polarisations) == 2
                else ()
            )
            band = Band(frequencies_hz, hands or _HANDS[::3])
            return cls(source, None, band, _USUAL_ORDER, _amplitude_table(source), None)
        phases = replace(source, table=killms.table("phase")) if killms else source
        amplitudes = killms.table("amplitude") if killms else _amplitude_table(source)
        return cls(source, phases, band_of(phases.table), phases.table.axes, amplitudes, killms)

    def phases_rad(self, slots: Indices) -> Floats:
        """(time, freq, pol, station, facet), without cross-hands."""
        if self.phases:
            return self.phases.phases_rad(slots).astype(np.float32, copy=False)
        solutions, band_hz = self.source.read(slots), self.band.frequencies_hz
        found = phases_rad(
            solutions.tec_mtecu,
            instrument_rad(solutions.arrays(INSTRUMENT), solutions.band, band_hz),
            band_hz,
        )
        return np.repeat(found.astype(np.float32), 2 // found.shape[2], axis=2)

    def cross_hands_rad(self, slots: Indices) -> Floats | None:
        if not self.phases or len(self.band.polarisations) != 4:
            return None
        return self.phases.table.read_all_hands(self.source.slots[slots])[:, :, 1:3][
            ..., self.source.facets
        ]

    def amplitude_slots(self) -> Indices:
        """Those of its own table that cover the solutions."""
        assert self.amplitudes
        first, last = nearest(self.amplitudes.times_mjd_s, self.source.times_mjd_s[[0, -1]])
        whole = len(self.source.slots) == len(self.source.table.times_mjd_s)
        return np.arange(len(self.amplitudes.times_mjd_s)) if whole else np.arange(first, last + 1)

    def read_amplitudes(self, slots: Indices) -> Floats:
        table, source = self.amplitudes, self.source
        assert table
        values = table.read_all_hands(slots).astype(np.float32, copy=False)
        if table.station_names != source.stations.names:
            values = values[
                :, :, :, [table.station_names.index(name) for name in source.stations.names]
            ]
        if table.direction_names == source.directions.names:
            return values
        one = len(table.direction_names) < 2
        return values[
            ...,
            [0 if one else table.direction_names.index(name) for name in source.directions.names],
        ]


def band_of(table: SolTab) -> Band:
    """With the usual names for polarisations that a table has but does not list."""
    count = table.values_per_slot // (len(table.station_of_row) or len(table.station_names))
    count //= max(len(table.direction_names), 1) * max(len(table.frequencies_hz), 1)
    usual = _HANDS if count == 4 else _HANDS[::3][:count]
    return Band(table.frequencies_hz, table.polarisations or usual * ("pol" in table.axes))


def _amplitude_table(source: SolutionFile) -> SolTab | None:
    path, solset = source.table.path, source.table.key.split("/")[0]
    with hdf5.opened(path) as file:
        groups = h5parm.soltabs(file)
        keys = [
            key
            for key in groups
            if key.startswith(f"{solset}/") and h5parm.soltab_kind(groups[key]) == "amplitude"
        ]
        if not keys:
            return None
        twin = source.table.key.replace(source.table.kind, "amplitude")
        table = SolTab.describe(path, file, twin if twin in keys else keys[0])
    if others := [key for key in keys if key != table.key]:
        log.warning(
            "of the amplitudes only %s is carried, and not %s", table.key, ", ".join(others)
        )
    directions = set(source.directions.names)
    lacking = set(source.stations.names) - set(table.station_names)
    lacking |= directions - set(table.direction_names) if len(table.direction_names) > 1 else set()
    if lacking:
        raise InputError(
            f"{path}: {table.key} lacks {min(lacking)!r}; give it the stations and directions "
            f"of {source.table.key}"
        )
    return table
