"""The files of `--also`, from another band or beam, as further stations and facets.

They look through the same layer, so they are only more rays. Each input keeps its own stations,
calibrators, reference, wraps and station term; the cells between inputs are flags.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from ionocal.measurements.averaging import without_wraps
from ionocal.measurements.footprint import Footprint, Smear
from ionocal.measurements.measured import Measurements
from ionocal.measurements.reading import SolutionSet
from ionocal.measurements.survey import Survey
from ionocal.physics.scene import Scene
from ionocal.solutions import Directions, Floats, Mask, Stations
from ionocal.timeline import cadence_s, nearest

_LONE_SLOT_S = 30.0  # the length of a slot, where both inputs have only one


@dataclass(frozen=True)
class OtherInput:
    name: str
    number: int  # from 1; it tells this input's stations and facets from those of equal name
    source: SolutionSet
    survey: Survey
    main_cadence_s: float

    @property
    def directions(self) -> Directions:
        facets = self.source.directions
        return Directions(self._marked(facets.names), facets.radec_rad)

    def covers(self, times_mjd_s: Floats) -> Mask:
        """Return which of the main input's slots overlap a usable one of this input."""
        usable_mjd_s = self.source.times_mjd_s[self.survey.usable_slots]
        return (
            np.abs(usable_mjd_s[nearest(usable_mjd_s, times_mjd_s)] - times_mjd_s)
            <= self._slot_s / 2 + 1e-3
        )

    def measure(self, times_mjd_s: Floats) -> Measurements:
        """Return its measurements at the times of the main input's bins; flagged where it has none.

        Shorter slots are averaged, and longer ones interpolated.
        """
        usable = np.flatnonzero(self.survey.usable_slots)
        lags_s = np.abs(np.subtract.outer(times_mjd_s, self.source.times_mjd_s[usable]))
        own_s = cadence_s(self.source.times_mjd_s) or self._slot_s
        overlaps = np.clip((self._slot_s + own_s) / 2 - lags_s, 0, own_s)
        needed = overlaps.any(axis=0)
        needed[lags_s.argmin(axis=1)] = True
        measured = self.survey.measure(self.source, usable[needed])
        found = measured.take(lags_s[:, needed].argmin(axis=1))
        tec_mtecu = np.full(found.tec_mtecu.shape, np.nan)
        sigma_mtecu = found.given_sigma_mtecu.copy()
        for slot in np.flatnonzero(self.covers(times_mjd_s)):
            parts = np.flatnonzero(overlaps[slot, needed])
            shares = overlaps[slot, needed][parts] / overlaps[slot].sum()
            steps = without_wraps(
                measured.tec_mtecu[parts] - found.tec_mtecu[slot], measured.wrap_mtecu[parts]
            )
            tec_mtecu[slot] = found.tec_mtecu[slot] + np.tensordot(shares, np.nan_to_num(steps), 1)
            sigma_mtecu[slot] *= np.linalg.norm(shares)
        return replace(
            found,
            stations=Stations(self._marked(measured.stations.names), measured.stations.itrf_km),
            facets=self.directions,
            times_mjd_s=times_mjd_s,
            tec_mtecu=tec_mtecu,
            given_sigma_mtecu=sigma_mtecu,
        )

    @property
    def _slot_s(self) -> float:
        return max(self.main_cadence_s, cadence_s(self.source.times_mjd_s)) or _LONE_SLOT_S

    def _marked(self, names: Sequence[str]) -> tuple[str, ...]:
        return tuple(f"{name} of --also {self.number}" for name in names)


def joined(main: Measurements, others: Sequence[Measurements]) -> Measurements:
    """Return one set of measurements. The main scene's extra stations come after all others."""
    if not others:
        return main
    parts = [main, *others]
    count = len(main.stations)
    starts = np.cumsum([0, *(len(each.stations) for each in parts)])
    owner = np.concatenate(
        [each.footprint.owner + at for each, at in zip(parts, starts, strict=False)]
    )
    input_index = np.repeat(np.arange(len(parts)), np.diff(starts))
    stations = sum((each.stations for each in others), main.stations)
    site = main.scene.site
    extra_km = main.scene.stations_km[count:]
    scene = Scene(
        site,
        np.vstack([site.positions_km(stations.itrf_km), extra_km]),
        np.r_[owner, starts[-1] + np.arange(len(extra_km))],
        np.r_[input_index, np.zeros(len(extra_km), int)],
    )
    smears = [each.footprint.smear for each in parts]
    footprint = Footprint(
        owner,
        np.concatenate([each.footprint.freed for each in parts]),
        _block_diagonal([each.footprint.solve for each in parts], 0),
        main.footprint.levelled,
        Smear(*(block_diag(*each) for each in zip(*map(astuple, smears), strict=True))),
    )
    fillers = {"tec_mtecu": np.nan, "given_sigma_mtecu": 0.0, "wrap_mtecu": None, "coverage": 1.0}
    by_value: dict[str, Any] = {
        name: _block_diagonal([getattr(each, name) for each in parts], filler)
        for name, filler in fillers.items()
    }
    return replace(
        main,
        scene=scene,
        footprint=footprint,
        stations=stations,
        suspect_reference=np.concatenate([each.suspect_reference for each in parts]),
        facets=sum((each.facets for each in others), main.facets),
        frequencies_hz=np.concatenate([each.frequencies_hz for each in parts]),
        carried_mtecu=np.hstack([each.carried_mtecu for each in parts]),
        **by_value,
    )


def _block_diagonal(blocks: Sequence[np.ndarray], filler: float | None) -> np.ndarray:
    """Join (slot, station, facet) arrays. Without a filler, a station repeats its first value."""
    ends = np.cumsum([block.shape[2] for block in blocks])
    rows = []
    for block, end in zip(blocks, ends, strict=True):
        row = np.empty((*block.shape[:2], ends[-1]), block.dtype)
        row[...] = block[..., :1] if filler is None else filler
        row[..., end - block.shape[2] : end] = block
        rows.append(row)
    return np.concatenate(rows, axis=1)
