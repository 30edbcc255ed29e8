"""The facets of refined solutions: the calibrators' own, and new ones where they pay most."""

import logging
from dataclasses import dataclass, replace
from itertools import count, islice

import numpy as np

from ionocal.errors import InputError, listing
from ionocal.jobs.export import Image
from ionocal.jobs.predict import MOST_PROBES, SAME_PLACE_RAD, calibrators_of
from ionocal.judging.check import Probes
from ionocal.measurements.survey import LEAST_FACETS, Survey
from ionocal.model import Model
from ionocal.physics import sky
from ionocal.physics.geomagnetism import oriented
from ionocal.physics.units import rad_per_mtecu
from ionocal.refining.placement import place, recentred, screens_mtecu, worthwhile
from ionocal.solutions import Directions, Floats, SlotSource
from ionocal.threads import concurrently
from ionocal.timeline import evenly

log = logging.getLogger(__name__)
MOST_NEW_FACETS = 2500
_LEAST_POINTS, _POINTS_PER_FACET, _MOST_POINTS, _BRIGHTEST = 600, 15, 3500, 300
_FIELD_RADII, _SOURCE_RADII = 1.05, 1.5
_UNMODELLED_SHARE = 0.1  # of the weight, for the sky that a sky model lacks
_SAMPLES, _SAMPLE_SLOTS, _SAMPLE_S = 2, 8, 250.0


@dataclass(frozen=True)
class Facets:
    directions: Directions
    probes: Probes
    curve: list[tuple[int, float]]  # the expected rms phase error against the number of facets


def listed_facets(source: SlotSource, directions: Directions) -> Facets:
    lacking = calibrators_of(source.directions, directions) < 0
    if lacking.any():
        log.warning(
            "the list has no facet at these calibrators, so their sources may get worse: %s",
            listing(np.array(source.directions.names)[lacking]),
        )
    return Facets(directions, Probes(directions.take(evenly(len(directions), 2 * MOST_PROBES))), [])


def check_count(source: SlotSource, wanted: int | None) -> None:
    if wanted is not None and not 0 <= wanted - len(source.directions) <= MOST_NEW_FACETS:
        raise InputError(
            f"--facets {wanted}: each of the {len(source.directions)} calibrators keeps a facet; "
            f"give that many, or up to {MOST_NEW_FACETS} more"
        )


def placed_facets(
    source: SlotSource,
    found: Survey,
    model: Model,
    wanted: int | None,
    sources: Floats | None,
    image: Image | None,
) -> Facets:
    """`sources` has rows of RA, declination and flux."""
    calibrators, fixed = source.directions, len(source.directions)
    places, weights = _field(
        calibrators,
        min(max(_LEAST_POINTS, _POINTS_PER_FACET * (wanted or 0)), _MOST_POINTS),
        sources,
        image,
    )
    points = calibrators + Directions(("",) * len(places), places)
    usable, times = np.flatnonzero(found.usable_slots), source.times_mjd_s

    def sampled(middle: int) -> tuple[Floats, float]:
        close = usable[np.abs(times[usable] - times[middle]) <= _SAMPLE_S]
        measured, segment = (
            found.measure(source, close[evenly(len(close), _SAMPLE_SLOTS)]),
            model.at(times[middle]),
        )
        ionosphere = oriented(segment.ionosphere, measured.scene.site, times[middle])
        return screens_mtecu(measured, replace(segment, ionosphere=ionosphere), points)

    samples = _SAMPLES * (1 + (np.ptp(times) > 7200))
    screens, floors = zip(
        *concurrently(sampled, usable[evenly(len(usable), samples)], 2), strict=True
    )
    allowed = fixed + np.flatnonzero(
        sky.closest(places, calibrators.radec_rad)[1] > 2 * SAME_PLACE_RAD
    )
    most = max(wanted or 0, fixed + _LEAST_POINTS // 2)
    field = np.vstack(screens), points.radec_rad, np.r_[np.zeros(fixed), weights]
    chosen, squares = place(*field, fixed, allowed, most)
    curve = np.sqrt(squares / len(screens) + np.mean(floors)) * -rad_per_mtecu(source.frequency_hz)
    if wanted is None:
        wanted = (
            worthwhile(curve, fixed)
            if np.count_nonzero(found.facet_slots) >= LEAST_FACETS
            else fixed
        )
    names = (name for n in count(1) if (name := f"[Facet_{n}]") not in calibrators.names)
    chosen = recentred(*field, np.r_[np.arange(fixed), chosen[: wanted - fixed]], allowed)[fixed:]
    facets = calibrators + Directions(tuple(islice(names, len(chosen))), points.radec_rad[chosen])
    # Probes are drawn by weight.
    drawn = np.searchsorted(
        np.cumsum(weights) / weights.sum(), (np.arange(MOST_PROBES) + 0.5) / MOST_PROBES
    )
    probes = points.take(fixed + drawn)
    stand_ins = facets.take(sky.closest(probes.radec_rad, facets.radec_rad)[0])
    shown = np.unique(
        np.r_[np.geomspace(fixed, fixed + len(curve) - 1, 12).round(), len(facets)]
    ).astype(int)
    return Facets(
        facets, Probes(probes, stand_ins), [(int(n), float(curve[n - fixed])) for n in shown]
    )


def _field(
    calibrators: Directions, size: int, sources: Floats | None, image: Image | None
) -> tuple[Floats, Floats]:
    """Points that cover the field, with their weights."""
    centre = sky.field_centre(calibrators.radec_rad)
    radius_rad = max(sky.field_radius_rad(calibrators.radec_rad), np.radians(0.5))
    places = sky.fibonacci_spiral(size, centre, min(_FIELD_RADII * radius_rad, 1.4))
    if image and not image.holds(places).all():  # the same number again, where they are of use
        inner = sky.fibonacci_spiral(2 * size, image.centre_rad, image.half_width_rad * 2**0.5)
        inner = inner[
            image.holds(inner) & (sky.separations_rad(centre, inner) < _FIELD_RADII * radius_rad)
        ]
        places = max(inner, places[image.holds(places)], key=len)
        if not len(places):
            raise InputError("--image: lies outside the calibrators' field; check its centre")
    weights = np.full(len(places), 1 / len(places))
    if sources is None:
        return places, weights
    sources = sources[sky.separations_rad(centre, sources[:, :2]) < _SOURCE_RADII * radius_rad]
    sources = sources[image.holds(sources[:, :2])] if image and len(sources) else sources
    if not len(sources):
        raise InputError("--sky-model: has no source in the calibrators' field; give this field's")
    places = np.vstack([places, sources[np.argsort(-sources[:, 2])[:_BRIGHTEST], :2]])
    flux = np.bincount(sky.closest(sources[:, :2], places)[0], sources[:, 2], len(places))
    return places, flux / flux.sum() + _UNMODELLED_SHARE * np.pad(
        weights, (0, len(places) - len(weights))
    )
