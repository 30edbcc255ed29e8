"""Solutions of another band or beam, as more stations and facets beside the main input's.

They look through the same layer, so they are only more rays. Each band keeps its own stations,
calibrators, reference, wraps and station term; the cells between bands are flags.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ionocal.measurements import robust
from ionocal.measurements.measured import Measurements
from ionocal.measurements.reading import SolutionSet
from ionocal.measurements.screening import Screening
from ionocal.measurements.survey import Survey
from ionocal.physics.scene import Scene
from ionocal.solutions import Directions, Floats, Mask, Stations
from ionocal.timeline import cadence_s, nearest

_LONE_SLOT_S = 30.0  # the length of a slot, where both inputs have only one


@dataclass(frozen=True)
class OtherBand:
    name: str
    number: int  # from 1; it tells this band's stations and facets from those of equal name
    source: SolutionSet
    survey: Survey
    main_cadence_s: float

    @property
    def directions(self) -> Directions:
        facets = self.source.directions
        return Directions(self._marked(facets.names), facets.radec_rad)

    def covers(self, times_mjd_s: Floats) -> Mask:
        """Return which of the main input's slots overlap a usable one of this band."""
        own = self.source.times_mjd_s[self.survey.usable_slots]
        return np.abs(own[nearest(own, times_mjd_s)] - times_mjd_s) <= self._slot_s / 2 + 1e-3

    def measure(self, times_mjd_s: Floats) -> Measurements:
        """Return its measurements at the main input's times; flagged where it has none.

        Shorter slots are averaged, and longer ones interpolated.
        """
        usable = np.flatnonzero(self.survey.usable_slots)
        lags_s = np.abs(np.subtract.outer(times_mjd_s, self.source.times_mjd_s[usable]))
        own_s = cadence_s(self.source.times_mjd_s) or self._slot_s
        overlaps = np.clip((self._slot_s + own_s) / 2 - lags_s, 0, own_s)
        needed = overlaps.any(axis=0)
        needed[lags_s.argmin(axis=1)] = True
        own = self.survey.measure(self.source, usable[needed])
        found = own.take(lags_s[:, needed].argmin(axis=1))
        tec_mtecu = np.full(found.tec_mtecu.shape, np.nan)
        for slot in np.flatnonzero(self.covers(times_mjd_s)):
            parts = np.flatnonzero(overlaps[slot, needed])
            steps = _without_wraps(
                own.tec_mtecu[parts] - found.tec_mtecu[slot], found.wrap_mtecu[slot]
            )
            step = np.average(steps, axis=0, weights=overlaps[slot, needed][parts])
            tec_mtecu[slot] = found.tec_mtecu[slot] + step
        return replace(
            found,
            stations=Stations(self._marked(own.stations.names), own.stations.itrf_km),
            facets=self.directions,
            times_mjd_s=times_mjd_s,
            tec_mtecu=tec_mtecu,
        )

    @property
    def _slot_s(self) -> float:
        return max(self.main_cadence_s, cadence_s(self.source.times_mjd_s)) or _LONE_SLOT_S

    def _marked(self, names: Sequence[str]) -> tuple[str, ...]:
        return tuple(f"{name} of --also {self.number}" for name in names)


def _without_wraps(steps_mtecu: Floats, wrap_mtecu: Floats) -> Floats:
    """Return changes from slot to slot without the facets' offsets or whole wraps; 0 for flags."""
    steps_mtecu = robust.centred(steps_mtecu)
    common = robust.median(steps_mtecu, axis=2)
    return np.nan_to_num(steps_mtecu - wrap_mtecu * np.rint((steps_mtecu - common) / wrap_mtecu))


def joined(main: Measurements, others: Sequence[Measurements]) -> Measurements:
    """Return one set of measurements. The main scene's extra stations come after all others."""
    if not others:
        return main
    parts = [main, *others]
    count = len(main.stations)
    starts = np.cumsum([0, *(len(each.stations) for each in parts)])
    owner = np.concatenate(
        [each.screening.owner + at for each, at in zip(parts, starts, strict=False)]
    )
    band = np.repeat(np.arange(len(parts)), np.diff(starts))
    stations = sum((each.stations for each in others), main.stations)
    site = main.scene.site
    extra_km = main.scene.stations_km[count:]
    scene = Scene(
        site,
        np.vstack([site.positions_km(stations.itrf_km), extra_km]),
        np.r_[owner, starts[-1] + np.arange(len(extra_km))],
        np.r_[band, np.zeros(len(extra_km), int)],
    )
    screening = Screening(
        owner=owner,
        misfit=np.concatenate([each.screening.misfit for each in parts]),
        doubtful=np.concatenate([each.screening.doubtful for each in parts]),
        levelled=main.screening.levelled,
        partly_tied=main.screening.partly_tied,
        smear_mtecu=_block_diagonal([_smear_mtecu(each)[None] for each in parts], 0.0)[0],
    )
    sigmas = [each.given_sigma_mtecu for each in parts]
    filled = [
        np.zeros(each.tec_mtecu.shape) if sigma is None else sigma
        for each, sigma in zip(parts, sigmas, strict=True)
    ]
    return replace(
        main,
        scene=scene,
        screening=screening,
        stations=stations,
        facets=sum((each.facets for each in others), main.facets),
        frequencies_hz=np.concatenate([each.frequencies_hz for each in parts]),
        tec_mtecu=_block_diagonal([each.tec_mtecu for each in parts], np.nan),
        given_sigma_mtecu=None if all(x is None for x in sigmas) else _block_diagonal(filled, 0.0),
        wrap_mtecu=_block_diagonal([each.wrap_mtecu for each in parts], None),
        solve=_block_diagonal([each.solve for each in parts], 0),
        carried_mtecu=np.hstack([each.carried_mtecu for each in parts]),
    )


def _smear_mtecu(measured: Measurements) -> Floats:
    smear_mtecu = measured.screening.smear_mtecu
    return np.zeros(measured.usable.shape) if smear_mtecu is None else smear_mtecu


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
