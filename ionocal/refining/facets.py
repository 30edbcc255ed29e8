"""The facets of refined solutions: the input's own, and new ones where they pay most."""

from __future__ import annotations

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import count, islice
from typing import Any

import numpy as np

from ionocal.errors import InputError, listing
from ionocal.measurements.reading import SolutionSet
from ionocal.measurements.survey import Survey
from ionocal.model import Model
from ionocal.physics import sky
from ionocal.physics.geomagnetism import oriented
from ionocal.physics.geometry import Rays
from ionocal.physics.scene import REMOTE_LIMIT_KM, Scene
from ionocal.physics.voronoi import Image
from ionocal.refining.field import FieldPoints
from ionocal.refining.patches import Sources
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
_PROBES = 32
# Without a sky model, a calibrator keeps the sky this far around its solution, in units of the rms
# distance between the solutions and their listed places.
_MARGIN = 2.0
_BASELINES = 8  # whose screens the facets are placed by, each at a time of its own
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
    source: SolutionSet, wanted: int | None, sources: Sources | None, image: Image | None
) -> FieldPoints:
    """Return the points to place so many facets on, or refuse an image or sky model elsewhere."""
    points = int(np.clip(_POINTS_PER_FACET * (wanted or 0), _LEAST_POINTS, _MOST_POINTS))
    return FieldPoints.of(source.directions, points, sources, image)


def placed_facets(
    source: SolutionSet,
    found: Survey,
    model: Model,
    field: FieldPoints,
    wanted: int | None,
    image: Image | None,
    occupants_rad: Sequence[Floats],
) -> Facets:
    """Return the input's directions and new ones, so many in all or else as many as pay.

    Each facet keeps a source of every sky model whose places are among the `occupants_rad`.
    """
    calibrators = source.directions
    fixed = len(calibrators)
    points = calibrators + Directions.unnamed(field.places_rad)
    needs = np.r_[np.zeros(fixed), field.weights / field.weights.sum() + field.powers]
    screens, floors = _screens(source, found, model, field.places_rad)
    floor = np.average(floors, weights=needs)
    sky_points = screens, points.radec_rad, needs
    if not occupants_rad:
        solved_rad = model.segments[0].noise.located(calibrators).radec_rad
        offsets_rad = np.diag(sky.separations_rad(calibrators.radec_rad, solved_rad))
        field = field.sparing(calibrators, solved_rad, _MARGIN * np.sqrt(np.mean(offsets_rad**2)))
    allowed = fixed + np.flatnonzero(field.eligible)
    most = max(wanted or 0, fixed + MOST_BY_DEFAULT)
    order, squares = place(*sky_points, fixed, allowed, most, np.pad(field.is_source, (fixed, 0)))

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
    directions = _holding_sources(directions, source.all_directions, occupants_rad)
    return Facets(directions, Directions.unnamed(probes), np.transpose(coarseness))


def _screens(
    source: SolutionSet, found: Survey, model: Model, places_rad: Floats
) -> tuple[Floats, Floats]:
    """Return the array's screens, and the variance that no facet removes, at all points.

    A few baselines from the centre stand for the stations around their ends.
    """
    scene = Scene.of(source.stations)
    stations = np.flatnonzero((found.station_slots > 0) & (scene.distance_km < REMOTE_LIMIT_KM))
    stations = stations if len(stations) > 1 else np.flatnonzero(found.station_slots)
    central, *others = stations[np.argsort(scene.distance_km[stations], kind="stable")]
    groups = np.array_split(others, min(_BASELINES, len(others)))
    times_mjd_s = found.bins.times_mjd_s[found.usable_bins]
    times_mjd_s = np.resize(times_mjd_s[evenly(len(times_mjd_s), 4)], len(groups))
    solved = model.segments[0].noise.located(source.directions).radec_rad
    vectors = scene.sky(Directions.unnamed(np.vstack([solved, places_rad])), times_mjd_s)

    def of_group(number: int) -> tuple[Floats, Floats]:
        group, time_mjd_s = groups[number], times_mjd_s[number]
        segment = model.averaged(found.bins.size).at(time_mjd_s)
        ends_km = scene.stations_km[[central, group[len(group) // 2]]]
        sigma_mtecu = segment.noise.sigma_mtecu(source.stations, source.directions)[group]
        noise_mtecu = np.where(found.facet_slots, np.sum(sigma_mtecu**-2.0, axis=0) ** -0.5, 1e6)
        return screens_mtecu(
            oriented(segment.ionosphere, scene.site, time_mjd_s),
            Rays.grid(ends_km, vectors[number], scene.site.earth_radius_km),
            noise_mtecu,
        )

    try:
        screens, floors = zip(*concurrently(of_group, range(len(groups))), strict=True)
    except np.linalg.LinAlgError:
        log.warning("the ionosphere could not be sampled, so the new facets are spread evenly")
        gradients = sky.to_lm(np.vstack([solved, places_rad]), sky.field_centre(solved)).T
        return gradients, np.full(gradients.shape[1], np.var(gradients) / len(solved))
    return np.vstack(screens), np.sum(floors, axis=0)


def _holding_sources(
    facets: Directions, inputs: Directions, occupants_rad: Sequence[Floats]
) -> Directions:
    """Return the facets less any new one that is empty in a sky model, or that empties another."""
    directions = facets
    while True:
        places = directions.radec_rad
        is_new = sky.matches(places, inputs.radec_rad) < 0
        spare = np.zeros(len(places), bool)
        for sources in occupants_rad:
            owners = sky.closest(sources, places)[0]
            empty = ~np.isin(np.arange(len(places)), owners)
            spare |= empty & is_new
            if (empty & ~is_new).any():
                former = np.flatnonzero(~is_new)[sky.closest(sources, places[~is_new])[0]]
                for calibrator in np.intersect1d(np.flatnonzero(empty), former):
                    its = np.flatnonzero(former == calibrator)
                    closest = its[sky.closest(places[[calibrator]], sources[its])[0]]
                    spare[owners[closest]] = True
        if not spare.any():
            if lost := len(facets) - len(directions):
                log.warning(
                    "%d new facet(s) are left out, and %d remain, so that each holds a source of "
                    "the sky model",
                    lost,
                    len(directions),
                )
            return directions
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
