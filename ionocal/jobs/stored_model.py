"""A stored model beside solutions that it may not have been fitted to."""

import logging
from collections.abc import Sequence

import numpy as np

from ionocal.errors import listing
from ionocal.measurements.other_inputs import OtherInput
from ionocal.model import Model
from ionocal.physics import sky
from ionocal.solutions import Directions, SlotSource
from ionocal.timeline import iso

log = logging.getLogger(__name__)

# An offset is measured from a facet's listed position, so that must not have moved by more.
_SAME_POSITION_RAD = np.radians(2 / 3600)
_ITS_TIME_S = 3600.0


def listed_facets(source: SlotSource, others: Sequence[OtherInput]) -> Directions:
    """Return the facets of all inputs where their files have them."""
    return sum((each.directions for each in others), source.directions)


def places_deg(facets: Directions) -> dict[str, tuple[float, float]]:
    """Return the facets' positions as a model keeps them."""
    places = np.degrees(facets.radec_rad).round(7).tolist()
    return {name: (ra, dec) for name, (ra, dec) in zip(facets.names, places, strict=True)}


def matched(model: Model, source: SlotSource, others: Sequence[OtherInput] = ()) -> Model:
    """Return the model with terms for only those facets that are where it had them.

    A model that lists no positions goes by names, and only at the time that it was fitted to.
    """
    facets = listed_facets(source, others)
    first, last = model.segments[0], model.segments[-1]
    middle_mjd_s = source.times_mjd_s.mean()
    its_time = first.start_mjd_s - _ITS_TIME_S < middle_mjd_s < last.end_mjd_s + _ITS_TIME_S
    another_time = last.end_mjd_s > 0 and not its_time
    if another_time:
        log.warning(
            "the model was fitted to another time, from %s; check the verdict",
            iso(first.start_mjd_s),
        )
    if not model.facets_deg:
        return (
            model.changed("noise", lambda each: each.noise.renamed({})) if another_time else model
        )
    names = list(model.facets_deg)
    index, distance_rad = sky.closest(facets.radec_rad, np.radians([*model.facets_deg.values()]))
    old_names = {}
    for name, own_rad, closest, gap_rad in zip(
        facets.names, facets.radec_rad, index, distance_rad, strict=True
    ):
        # Two inputs can share a calibrator, so a facet's own name goes first.
        named_rad = np.radians([model.facets_deg.get(name, (0.0, 90.0))])
        if sky.closest(own_rad[None], named_rad)[1][0] < _SAME_POSITION_RAD:
            old_names[name] = name
        elif gap_rad < _SAME_POSITION_RAD:
            old_names[name] = names[closest]
    if strangers := [name for name in facets.names if name not in old_names]:
        log.warning(
            "the model had no facet at these places, so they get its usual noise: %s",
            listing(strangers),
        )
    return model.changed("noise", lambda each: each.noise.renamed(old_names))
