"""The field that is imaged: which calibrators belong to it, and points that cover it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ionocal.errors import InputError
from ionocal.physics import sky
from ionocal.physics.voronoi import Image
from ionocal.refining.patches import Sources
from ionocal.solutions import LEAST_FACETS, Directions, Floats, Indices, Mask

# The field ends where the next calibrator is this many times further out than the last, and at
# least this much further.
_GAP_RATIO = 1.6
_LEAST_GAP_RAD = np.radians(1.5)
_LEAST_RADIUS_RAD = np.radians(0.5)
_MOST_RADIUS_RAD = 1.4
_FIELD_RADII = 1.05  # how far the points reach, in radii of the calibrators
_SOURCE_RADII = 1.5  # and the sources of a sky model
_UNMODELLED_SHARE = 0.1  # of the weight, for the sky that a sky model lacks


def field_calibrators(directions: Directions) -> Indices:
    """Return those that make up the field, without bright sources that were solved beside it."""
    places = directions.radec_rad
    inside = np.arange(len(directions))
    distance_rad = sky.distances_from_middle_rad(places)
    for _ in range(2):  # the second time about the centre of the field itself
        ordered = np.sort(distance_rad)
        gaps = (ordered[1:] > _GAP_RATIO * ordered[:-1]) & (np.diff(ordered) > _LEAST_GAP_RAD)
        gaps[: max(len(ordered) // 2, LEAST_FACETS - 1)] = False
        edge_rad = ordered[np.argmax(gaps)] if gaps.any() else np.inf
        inside = np.flatnonzero(distance_rad <= edge_rad)
        distance_rad = sky.separations_rad(sky.field_centre(places[inside]), places)
    return inside


@dataclass(frozen=True)
class FieldPoints:
    places_rad: Floats
    weights: Floats  # by area, or by flux
    eligible: Mask  # those that may become facets
    is_source: Mask
    powers: Floats  # their shares of the flux squared, which is what makes artefacts

    @classmethod
    def of(
        cls, calibrators: Directions, count: int, sources: Sources | None, image: Image | None
    ) -> FieldPoints:
        """Return about so many points, and as many again on the strongest sources."""
        centre = sky.field_centre(calibrators.radec_rad)
        radius_rad = max(sky.field_radius_rad(calibrators.radec_rad), _LEAST_RADIUS_RAD)
        reach_rad = min(_FIELD_RADII * radius_rad, _MOST_RADIUS_RAD)
        places = sky.fibonacci_spiral(count, centre, reach_rad)
        if image and not image.holds(places).all():  # the same number again, where they are of use
            inner = sky.fibonacci_spiral(2 * count, image.centre_rad, image.half_width_rad * 2**0.5)
            inner = inner[image.holds(inner) & (sky.separations_rad(centre, inner) < reach_rad)]
            places = max(inner, places[image.holds(places)], key=len)
            if not len(places):
                raise InputError("--image: lies outside the calibrators' field; check its centre")
        weights = np.full(len(places), 1 / len(places))
        is_source, powers = weights < 0, 0 * weights
        if sources is not None:
            sources = sources.take(within_field(sources, calibrators, image))
            if not len(sources.names):
                raise InputError(
                    "the sky model has no source in the calibrators' field; give this field's"
                )
            places = np.vstack([places, sources.places_rad[:count]])
            is_source = np.arange(len(places)) >= len(weights)
            nearest = sky.closest(sources.places_rad, places)[0]
            flux, powers = (
                np.bincount(nearest, x / x.sum(), len(places))
                for x in (sources.flux, sources.weights)
            )
            weights = flux + _UNMODELLED_SHARE * np.pad(weights, (0, is_source.sum()))
        eligible = is_source | (sources is None)  # so that each facet holds a source
        if image is None and len(calibrators) >= LEAST_FACETS:
            eligible &= _within_bounds(places, calibrators.radec_rad, centre)
        apart = sky.closest(places, calibrators.radec_rad)[1] > 2 * sky.SAME_PLACE_RAD
        return cls(places, weights, eligible & apart, is_source, powers)

    def sparing(self, calibrators: Directions, kept_rad: Floats, margin_rad: float) -> FieldPoints:
        """Return it without the new facets that would come so near a place that each is to keep."""
        reach_rad = np.diag(sky.separations_rad(calibrators.radec_rad, kept_rad)) + 2 * margin_rad
        clear = np.all(sky.separations_rad(self.places_rad, kept_rad) > reach_rad, axis=1)
        return replace(self, eligible=self.eligible & clear)


def within_field(sources: Sources, calibrators: Directions, image: Image | None) -> Indices:
    """Return the sources that are in the image, and not far from the calibrators."""
    radius_rad = max(sky.field_radius_rad(calibrators.radec_rad), _LEAST_RADIUS_RAD)
    distance_rad = sky.separations_rad(sky.field_centre(calibrators.radec_rad), sources.places_rad)
    inside = distance_rad < _SOURCE_RADII * radius_rad
    if image and inside.any():
        inside[inside] = image.holds(sources.places_rad[inside])
    return np.flatnonzero(inside)


def _within_bounds(places_rad: Floats, calibrators_rad: Floats, centre_rad: Floats) -> Mask:
    """Return which places lie in every image that holds all the calibrators."""
    own = sky.to_lm(places_rad, centre_rad)
    bounds = sky.to_lm(calibrators_rad, centre_rad)
    return np.all((own >= bounds.min(axis=0)) & (own <= bounds.max(axis=0)), axis=1)
