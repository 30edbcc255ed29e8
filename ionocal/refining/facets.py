"""The facets of refined solutions: the input's own, and new ones where they pay most."""

from __future__ import annotations

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import count, islice
from typing import Any

import numpy as np

from ionocal.errors import InputError, listing
from ionocal.measurements.reading import SolutionSet
from ionocal.measurements.survey import Survey
from ionocal.model import Model
from ionocal.physics import sky
from ionocal.physics.geomagnetism import oriented
from ionocal.physics.voronoi import Image
from ionocal.refining.field import FieldPoints
from ionocal.refining.placement import place, recentred, screens_mtecu, worthwhile
from ionocal.solutions import LEAST_FACETS, Directions, Floats
from ionocal.threads import concurrently
from ionocal.timeline import evenly

log = logging.getLogger(__name__)

MOST_NEW_FACETS = 2500
MOST_BY_DEFAULT = 300  # new facets, where the user gives no number
_LEAST_POINTS = 600
_POINTS_PER_FACET = 15
_MOST_POINTS = 3500
_PROBES = 64
# The screens that facets are placed by: so many samples in two hours, of some slots close in time.
_SAMPLES = 2
_SAMPLE_SLOTS = 8
_SAMPLE_S = 250.0
_CURVE_POINTS = 12


@dataclass(frozen=True)
class Facets:
    directions: Directions
    probes: Directions  # where the errors to expect are judged
    # Rows of a number of facets, and the variance that so many leave over that which these leave.
    coarseness: Floats

    def arrays(self) -> dict[str, Any]:
        """Return it flat, for a checkpoint."""
        return {
            "names": np.array(self.directions.names),
            "places_rad": self.directions.radec_rad,
            "probes_rad": self.probes.radec_rad,
            "coarseness": self.coarseness,
        }

    @classmethod
    def from_arrays(cls, arrays: dict[str, Any]) -> Facets:
        directions = Directions(tuple(arrays["names"].tolist()), arrays["places_rad"])
        return cls(directions, Directions.unnamed(arrays["probes_rad"]), arrays["coarseness"])


def listed_facets(source: SolutionSet, directions: Directions, image: Image | None) -> Facets:
    """Return the user's own facets, but for those that lie outside the image."""
    if len(directions) > (most := len(source.all_directions) + MOST_NEW_FACETS):
        raise InputError(
            f"--directions: lists {len(directions)} facets, past the limit of {most}; list fewer"
        )
    lacking = sky.matches(source.all_directions.radec_rad, directions.radec_rad) < 0
    if lacking.any():
        log.warning(
            "the list has no facet at these calibrators, so their sources may get worse: %s",
            listing(np.array(source.all_directions.names)[lacking]),
        )
    directions = image.cropped(directions) if image else directions
    nearest = sky.closest(directions.radec_rad, source.all_directions.radec_rad)[0]
    modelled = np.flatnonzero(np.isin(nearest, source.facets))
    probes = directions.take(modelled[evenly(len(modelled), _PROBES)])
    return Facets(directions, probes or source.directions, np.empty((0, 2)))


def check_count(source: SolutionSet, wanted: int | None, image: Image | None) -> None:
    kept = len(
        image.cropped(source.all_directions, quietly=True) if image else source.all_directions
    )
    if wanted is not None and not 0 <= wanted - kept <= MOST_NEW_FACETS:
        raise InputError(
            f"--facets {wanted}: each of the {kept} calibrators keeps a facet; give that many, or "
            f"up to {MOST_NEW_FACETS} more"
        )


def field_points(
    source: SolutionSet, wanted: int | None, sources: Floats | None, image: Image | None
) -> FieldPoints:
    """Return the points to place so many facets on, or refuse an image or sky model elsewhere."""
    points = int(np.clip(_POINTS_PER_FACET * (wanted or 0), _LEAST_POINTS, _MOST_POINTS))
    return FieldPoints.of(source.listed, points, sources, image)


def placed_facets(
    source: SolutionSet,
    found: Survey,
    model: Model,
    field: FieldPoints,
    wanted: int | None,
    image: Image | None,
) -> Facets:
    """Return the input's directions and new ones, so many in all or else as many as pay."""
    calibrators = source.listed
    fixed = len(calibrators)
    points = calibrators + Directions.unnamed(field.places_rad)
    screens, floor = _screens(source, found, model, points)
    sky_points = screens, points.radec_rad, np.r_[np.zeros(fixed), field.weights]
    allowed = fixed + np.flatnonzero(field.eligible)
    order, squares = place(*sky_points, fixed, allowed, max(wanted or 0, fixed + MOST_BY_DEFAULT))

    def with_new(number: int) -> Directions:
        chosen = recentred(*sky_points, np.r_[np.arange(fixed), order[:number]], allowed)[fixed:]
        taken = source.all_directions.bare_names
        names = (name for n in count(1) if (name := f"Facet_{n}") not in taken)
        new = Directions(tuple(islice(names, len(chosen))), points.radec_rad[chosen])
        return source.all_directions + new

    if wanted is None:
        checkable = np.count_nonzero(found.facet_slots) >= LEAST_FACETS
        new = worthwhile(np.sqrt(squares + floor), fixed) - fixed if checkable else 0
    else:
        # New facets can push a calibrator's cell out of the image, and then more of them fit.
        new = max(wanted - len(source.all_directions), 0)
        while image and new < len(order):
            if (missing := wanted - len(image.cropped(with_new(new), quietly=True))) <= 0:
                break
            new += missing
    new = min(new, len(order))
    directions = image.cropped(with_new(new)) if image else with_new(new)
    if wanted is not None and len(directions) < wanted:
        log.warning("there are places for only %d facets, not %d", len(directions), wanted)

    shown = np.geomspace(fixed, fixed + len(order), _CURVE_POINTS).round().astype(int) - fixed
    shown = np.union1d(shown, new)
    coarseness = [shown + len(directions) - new, (squares[shown] + 1e-12) / (squares[new] + 1e-12)]
    shares = np.cumsum(field.weights) / field.weights.sum()
    probes = field.places_rad[np.searchsorted(shares, (np.arange(_PROBES) + 0.5) / _PROBES)]
    return Facets(directions, Directions.unnamed(probes), np.transpose(coarseness))


def _screens(
    source: SolutionSet, found: Survey, model: Model, points: Directions
) -> tuple[Floats, float]:
    """Return (screen, point) samples of the ionosphere, and the variance that no facet removes."""
    usable, times = found.usable_bins, found.bins.times_mjd_s

    def sampled(middle: int) -> tuple[Floats, float] | None:
        close = usable[np.abs(times[usable] - times[middle]) <= _SAMPLE_S]
        measured = found.measure_bins(source, close[evenly(len(close), _SAMPLE_SLOTS)])
        segment = model.averaged(found.bins.size).at(times[middle])
        ionosphere = oriented(segment.ionosphere, measured.scene.site, times[middle])
        try:
            screens, floor = screens_mtecu(
                measured, replace(segment, ionosphere=ionosphere), points
            )
        except (np.linalg.LinAlgError, FloatingPointError):
            return None
        return (screens, floor) if np.isfinite(screens).all() and np.isfinite(floor) else None

    wanted = 2 * _SAMPLES if np.ptp(times) > 7200 else _SAMPLES
    if samples := list(filter(None, concurrently(sampled, usable[evenly(len(usable), wanted)], 2))):
        screens, floors = zip(*samples, strict=True)
        return np.vstack(screens) / np.sqrt(len(screens)), float(np.mean(floors))
    log.warning("the ionosphere could not be sampled, so the new facets are spread evenly")
    gradients = sky.to_lm(points.radec_rad, sky.field_centre(points.radec_rad)).T
    return gradients, float(np.var(gradients) / len(source.directions))


def holding_sources(facets: Facets, inputs: Directions, sky_models: Sequence[Floats]) -> Facets:
    """Return the facets less any new one that is empty in a sky model, or that empties another."""
    directions = facets.directions
    while True:
        places = directions.radec_rad
        is_new = sky.matches(places, inputs.radec_rad) < 0
        spare = np.zeros(len(places), bool)
        for sources in sky_models:
            owners = sky.closest(sources[:, :2], places)[0]
            empty = ~np.isin(np.arange(len(places)), owners)
            spare |= empty & is_new
            if (empty & ~is_new).any():
                former = np.flatnonzero(~is_new)[sky.closest(sources[:, :2], places[~is_new])[0]]
                for calibrator in np.intersect1d(np.flatnonzero(empty), former):
                    its = np.flatnonzero(former == calibrator)
                    closest = its[sky.closest(places[[calibrator]], sources[its, :2])[0]]
                    spare[owners[closest]] = True
        if not spare.any():
            if lost := len(facets.directions) - len(directions):
                log.warning(
                    "%d new facet(s) are left out, and %d remain, so that each holds a source of "
                    "the sky model",
                    lost,
                    len(directions),
                )
            return replace(facets, directions=directions)
        directions = directions.take(np.flatnonzero(~spare))


def with_brackets(directions: Directions, as_patches: bool) -> Directions:
    """Return directions named as DP3 names a patch. A sky model's patch has no separator in it."""
    names = directions.bare_names
    if as_patches:
        names = tuple(re.sub(r"""[\s,'"#\[\]]+""", "_", name) for name in names)
        pairs = zip(directions.bare_names, names, strict=True)
        if renamed := [f"{old} to {new}" for old, new in pairs if old != new]:
            log.warning("a sky model cannot hold these names, so they change: %s", listing(renamed))
    return Directions(tuple(f"[{name}]" for name in names), directions.radec_rad)
