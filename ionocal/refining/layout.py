"""How the written facets relate to the input's directions and to the prediction's targets."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ionocal.measurements.reading import SolutionSet
from ionocal.physics import sky
from ionocal.refining.facets import Facets
from ionocal.refining.patches import served_places_rad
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
    probe_targets: Indices
    own: Indices  # by target: the calibrator whose own errors it keeps, or -1

    @classmethod
    def of(
        cls, source: SolutionSet, facets: Facets, patches: Mapping[str, Floats] | None
    ) -> Layout:
        """With the solve's `patches`, each facet is predicted where its sources need it."""
        places_rad = facets.directions.radec_rad
        nearest_input, distance_rad = sky.closest(places_rad, source.all_directions.radec_rad)
        modelled = np.flatnonzero(np.isin(nearest_input, source.facets))
        served, stands_for = facets.directions, np.full(len(places_rad), -1)
        if patches:
            places_rad, stands_for = served_places_rad(served, source.directions, patches)
            served = replace(served, radec_rad=places_rad)
        facet_targets = np.full(len(places_rad), -1)
        targets, facet_targets[modelled] = _extended(source.directions, served.take(modelled))
        targets, probe_targets = _extended(targets, facets.probes)
        own = np.full(len(targets), -1)
        own[facet_targets[modelled]] = stands_for[modelled]
        own[: len(source.facets)] = np.arange(len(source.facets))
        is_input = distance_rad < sky.SAME_PLACE_RAD
        by_facet = facets.directions, nearest_input, is_input, facet_targets
        return cls(*by_facet, targets, source.facets, probe_targets, own)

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
    new = np.flatnonzero(index < 0)
    index[new] = len(targets) + np.arange(len(new))
    return targets + more.take(new), index
