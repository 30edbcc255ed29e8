"""How the written facets relate to the input's directions and to the prediction's targets."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ionocal.measurements.reading import SolutionSet
from ionocal.physics import sky
from ionocal.refining.bright import Bright
from ionocal.refining.facets import Facets
from ionocal.refining.patches import Sources
from ionocal.solutions import Directions, Floats, Indices, Mask


@dataclass(frozen=True)
class Layout:
    facets: Directions
    nearest_input: Indices  # by facet: among all the input's directions
    is_input: Mask  # by facet: whether it is that direction
    facet_targets: Indices  # by facet; -1 if it copies a direction beside the field
    # What is predicted: the field's calibrators, then the new facets, then the other probes.
    targets: Directions
    calibrators: Indices  # among all the input's directions
    probe_targets: Indices  # those of the field, and then the bright sources
    bright: Bright
    calibrator_index: Indices  # by target: the calibrator whose own errors it keeps, or -1

    @classmethod
    def of(
        cls,
        source: SolutionSet,
        solved: Directions,
        facets: Facets,
        sources: Sources | None,
        imaged: Indices,
        bright: Bright,
    ) -> Layout:
        """Lay out the facets beside the `solved` calibrators, which have their patches.

        A facet's gain is the mean over those of its `sources` that are `imaged`. Without any, it
        is that of its own place, or of the patch of the calibrator that is listed there.
        """
        places_rad, count = facets.directions.radec_rad, len(solved)
        nearest_input, distance_rad = sky.closest(places_rad, source.all_directions.radec_rad)
        modelled = np.flatnonzero(np.isin(nearest_input, source.facets))
        facet_targets = np.full(len(places_rad), -1)
        if sources is None:
            listed = facets.directions.take(modelled)
            targets, facet_targets[modelled] = _extended(source.directions, listed)
            targets, probe_targets = _extended(targets, facets.probes)
            targets = solved + targets.take(np.arange(count, len(targets)))
            own = np.arange(count)
        else:
            targets = solved + sources.take(imaged).served(facets.directions).take(modelled)
            facet_targets[modelled] = count + np.arange(len(modelled))
            own = np.r_[
                np.arange(count), sources.stand_for(facets.directions, count, imaged)[modelled]
            ]
            targets, probe_targets = _extended(targets, facets.probes)
        own = np.r_[own, np.full(len(targets) - len(own), -1), bright.calibrator_index]
        probe_targets = np.r_[probe_targets, len(targets) + np.arange(len(bright.calibrator_index))]
        targets += bright.directions
        is_input = distance_rad < sky.SAME_PLACE_RAD
        by_facet = facets.directions, nearest_input, is_input, facet_targets
        return cls(*by_facet, targets, source.facets, probe_targets, bright, own)

    @property
    def outside(self) -> Mask:
        return self.facet_targets < 0

    def towards(self, places_rad: Floats) -> Layout:
        """Return it with only the facet that an imager takes for each of these places."""
        own = sky.closest(places_rad, self.facets.radec_rad)[0]
        names = "nearest_input", "is_input", "facet_targets"
        by_facet = {name: getattr(self, name)[own] for name in names}
        return replace(self, facets=self.facets.take(own), **by_facet)


def _extended(targets: Directions, more: Directions) -> tuple[Directions, Indices]:
    """Return the targets with the further directions that they lack, and where each one is."""
    if not len(more):
        return targets, np.empty(0, np.intp)
    index = sky.matches(more.radec_rad, targets.radec_rad)
    index[targets.patch_rays[index, 0, 2] < 1] = -1  # a mean over several rays is none of them
    new = np.flatnonzero(index < 0)
    index[new] = len(targets) + np.arange(len(new))
    return targets + more.take(new), index
