"""Files that `refine` puts on its new facets without modelling them."""

from __future__ import annotations

import logging
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ionocal.errors import InputError, listing
from ionocal.formats import h5parm, hdf5, killms, lists, npz, skymodel
from ionocal.formats.carrying import carried_size_bytes, carry_solutions
from ionocal.formats.output import write_text
from ionocal.formats.soltab import AXIS_LIMITS, SolTab
from ionocal.measurements.joint_grid import matching_directions
from ionocal.measurements.reading import SolutionSet
from ionocal.physics import sky
from ionocal.refining.carried_phases import CarriedPhases
from ionocal.solutions import Directions, Floats
from ionocal.timeline import SAME_NIGHT_S, iso, nearest

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class CarriedFile:
    original: Path
    path: Path
    sources: Floats | None  # of a sky model: their places
    phases: CarriedPhases | None = None  # of solutions that have some for each calibrator

    @classmethod
    def open(cls, original: Path, path: Path, source: SolutionSet) -> CarriedFile:
        """Open a sky model, or solutions that are towards the same calibrators as the source."""
        if not (hdf5.is_hdf5(original) or npz.is_archive(original)):
            sources = skymodel.read_places_rad(original)
            skymodel.regrouped(original, source.directions)  # refuses what it could not keep
            return cls(original, path, sources)
        _check_times(original, source.times_mjd_s)
        if len(directions := lists.read_directions(original)) < 2:
            return cls(original, path, None)
        matching_directions(source.pieces[0], directions, original)
        return cls(original, path, None, _phases_in(original, source.directions))

    def size_bytes(self, facets: int) -> int:
        if self.sources is None:
            return carried_size_bytes(self.original, facets)
        return self.original.stat().st_size

    def write(self, facets: Directions) -> None:
        if self.sources is None:
            carry_solutions(self.original, self.path, facets)
            return
        write_text(self.path, skymodel.regrouped(self.original, facets))
        held = np.isin(np.arange(len(facets)), sky.closest(self.sources, facets.radec_rad)[0])
        if not held.all():
            log.warning(
                "%s has no source in these facets, which Rapthor and DP3 cannot take; add their "
                "sources, or leave them out with --directions: %s",
                self.original,
                listing(np.array(facets.bare_names)[~held]),
            )


def _check_times(path: Path, times_mjd_s: Floats) -> None:
    if npz.is_archive(path):
        time_axes = [killms.KillMSFile.open(path).table("phase").times_mjd_s]
    else:
        with hdf5.opened(path) as file:
            groups = [each for each in h5parm.soltabs(file).values() if "time" in each]
            time_axes = [
                h5parm.small_array(path, each["time"], AXIS_LIMITS["time"]) for each in groups
            ]
    if time_axes and all(
        np.abs(times_mjd_s[nearest(times_mjd_s, x)] - x).min() > SAME_NIGHT_S for x in time_axes
    ):
        raise InputError(
            f"--carry {path}: is from another night than the solutions, which start at "
            f"{iso(times_mjd_s[0])}; carry files of the same observation"
        )


def _phases_in(path: Path, calibrators: Directions) -> CarriedPhases | None:
    if npz.is_archive(path):
        archive = killms.KillMSFile.open(path)
        table: SolTab = archive.table("phase")
        directions = archive.directions
    else:
        with hdf5.opened(path) as file:
            groups = h5parm.soltabs(file).items()
            keys = [
                k
                for k, x in groups
                if h5parm.soltab_kind(x) == "phase" and {"dir", "time"} <= set(x)
            ]
            if not keys:
                return None
            table = SolTab.describe(path, file, keys[0])
            directions = h5parm.read_sources(path, file[keys[0]].parent, table.direction_names)
    return CarriedPhases(table, sky.closest(calibrators.radec_rad, directions.radec_rad)[0])
