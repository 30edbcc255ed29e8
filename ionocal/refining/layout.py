"""How the written facets relate to the input's directions and to the prediction's targets."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ionocal.measurements.reading import SolutionSet
from ionocal.physics import sky
from ionocal.refining.facets import Facets
from ionocal.solutions import Directions, Indices, Mask


@dataclass(frozen=True)
class Layout:
    facets: Directions
    nearest_input: Indices  # by facet: among all the input's directions
    is_input: Mask  # by facet: whether it is that direction
    modelled: Indices  # the facets whose nearest direction is a calibrator of the field
    # What is predicted: the field's calibrators, then the new facets, then the other probes.
    targets: Directions
    calibrators: int
    facet_targets: Indices  # by modelled facet
    probe_targets: Indices
    stand_in_targets: Indices  # by probe: the facet whose gains an imager gives it

    @classmethod
    def of(cls, source: SolutionSet, facets: Facets) -> Layout:
        places_rad, probes = facets.directions.radec_rad, facets.probes
        nearest_input, distance_rad = sky.closest(places_rad, source.all_directions.radec_rad)
        modelled = np.flatnonzero(np.isin(nearest_input, source.facets))
        targets, facet_targets = _extended(source.directions, facets.directions.take(modelled))
        stand_ins = facet_targets if len(modelled) else np.arange(len(source.directions))
        stand_ins = stand_ins[sky.closest(probes.radec_rad, targets.radec_rad[stand_ins])[0]]
        targets, probe_targets = _extended(targets, probes)
        return cls(
            facets=facets.directions,
            nearest_input=nearest_input,
            is_input=distance_rad < sky.SAME_PLACE_RAD,
            modelled=modelled,
            targets=targets,
            calibrators=len(source.directions),
            facet_targets=facet_targets,
            probe_targets=probe_targets,
            stand_in_targets=stand_ins,
        )

    @property
    def outside(self) -> Indices:
        """The facets that copy a direction beside the field."""
        return np.setdiff1d(np.arange(len(self.facets)), self.modelled)

    def own(self, targets: Indices) -> Indices:
        """Return each target's calibrator, or -1."""
        return np.where(targets < self.calibrators, targets, -1)


def _extended(targets: Directions, more: Directions) -> tuple[Directions, Indices]:
    """Return the targets with the further directions that they lack, and where each one is."""
    if not len(more):
        return targets, np.empty(0, np.intp)
    index = sky.matches(more.radec_rad, targets.radec_rad)
    new = np.flatnonzero(index < 0)
    index[new] = len(targets) + np.arange(len(new))
    return targets + more.take(new), index
