"""The sources that a solution is a mean of, and those that a new facet serves.

A solver finds the mean of the gains over a patch, weighted by flux squared. That same mean over a
facet's sources is the gain that leaves the least artefacts. A few rays stand for either.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import cKDTree

from ionocal.formats.components import Components
from ionocal.physics import sky
from ionocal.physics.geometry import distances
from ionocal.solutions import Directions, Floats, Indices

# What lies within this of each other, in radians times Hz, adds up before it is squared.
_BEAM_RAD_HZ = np.radians(30 / 3600) * 150e6
_SOURCE_BEAMS = 2  # components within so many are one source
_OWN_SHARE = 0.5  # of the weight of a facet, and of a patch, for the one to stand for the other
# A facet also serves the sky that the model lacks, as if that were a source of this rank at its
# own place.
_UNMODELLED_QUANTILE = 0.1
_MOST_RAYS = 3
# A patch gets no further ray once its TEC is as well met as by a single ray that is this far off.
# A prediction has less detail than the truth, so it can do with fewer.
_SOLVED_RAD, _SERVED_RAD = np.radians([0.7, 2.0]) / 60
_MOST_POINTS = 100  # of a patch; fainter sources join the nearest of these
_TURBULENCE = 5 / 3  # the power of the angle by which the variance of a difference in TEC grows


@dataclass(frozen=True)
class Sources:
    """Sources, from the one of most weight on."""

    names: np.ndarray
    places_rad: Floats
    flux: Floats
    weights: Floats  # flux squared, as far as the array sees it
    patch: Indices  # the calibrator that each one belongs to
    are_solved: bool = False  # whether those are the very patches of the solve

    @classmethod
    def of(cls, model: Components, calibrators: Directions, frequency_hz: float) -> Sources:
        """Join a model's components. Patches of other names than the calibrators' do not count."""
        beam_rad = _BEAM_RAD_HZ / frequency_hz
        numbers = {name: number for number, name in enumerate(calibrators.bare_names)}
        patch = np.array([numbers.get(name, -1) for name in model.patches])
        resolved = np.prod(1 + (model.axes_rad / beam_rad) ** 2, axis=1) ** 0.25
        parts = cls(model.names, model.places_rad, model.flux_jy, model.flux_jy / resolved, patch)
        parts = parts._joined(beam_rad / 3)
        tree = cKDTree(sky.unit_vectors(parts.places_rad))
        pairs = tree.sparse_distance_matrix(tree, 2 * beam_rad, output_type="ndarray")
        beside = parts.weights[pairs["j"]] * 0.5 ** ((pairs["v"] / beam_rad) ** 2 * 2)
        parts = replace(parts, weights=parts.weights * np.bincount(pairs["i"], beside))
        found = parts._joined(_SOURCE_BEAMS * beam_rad)
        found = replace(found, flux=np.abs(found.flux) + 1e-30, weights=found.weights.clip(1e-60))
        if found._match(calibrators):
            return replace(found, are_solved=True)
        return replace(found, patch=sky.closest(found.places_rad, calibrators.radec_rad)[0])

    def take(self, rows: Indices) -> Sources:
        taken = {name: x[rows] for name, x in vars(self).items() if name != "are_solved"}
        return replace(self, **taken)

    def solved(self, calibrators: Directions) -> Directions:
        """Return the calibrators as the means over their patches."""
        members = (self.patch == number for number in range(len(calibrators)))
        patches = [
            few_rays(self.places_rad[own], self.weights[own], _SOLVED_RAD) for own in members
        ]
        return Directions.of_patches(calibrators.names, patches)

    def served(self, facets: Directions) -> Directions:
        """Return the facets as the means over the sources that an imager gives them."""
        owner = sky.closest(self.places_rad, facets.radec_rad)[0]
        unmodelled = np.quantile(self.weights, _UNMODELLED_QUANTILE)
        patches = [
            few_rays(
                np.vstack([self.places_rad[owner == number], place_rad]),
                np.r_[self.weights[owner == number], unmodelled],
                _SERVED_RAD,
            )
            for number, place_rad in enumerate(facets.radec_rad)
        ]
        return Directions.of_patches(facets.names, patches)

    def shared(self, facets: Directions, calibrators: int) -> Floats:
        """Return the (facet, patch) weight of the sources that belong to both."""
        shared = np.zeros((len(facets), calibrators + 1))
        owner = sky.closest(self.places_rad, facets.radec_rad)[0]
        np.add.at(shared, (owner, self.patch), self.weights)
        return shared[:, :-1]

    def stand_for(self, facets: Directions, calibrators: int) -> Indices:
        """Return the calibrator that has mostly the same sources as each facet, or else -1."""
        shared = self.shared(facets, calibrators)
        mostly = shared > _OWN_SHARE * np.maximum(shared.sum(0), shared.sum(1, keepdims=True))
        return np.where(mostly.any(axis=1), mostly.argmax(axis=1), -1)

    def dominated(self) -> Indices:
        """Return the calibrator whose solution is mostly that of each source, or else -1."""
        totals = np.bincount(self.patch + 1, self.weights)[self.patch + 1]
        return np.where(self.weights > _OWN_SHARE * totals, self.patch, -1)

    def _joined(self, cell_rad: float) -> Sources:
        """Return the sums over square cells, within each patch."""
        vectors = sky.unit_vectors(self.places_rad)
        cells = np.c_[np.rint(vectors / cell_rad), self.patch]
        order = np.argsort(-np.abs(self.weights), kind="stable")
        _, first, cell = np.unique(cells[order], axis=0, return_index=True, return_inverse=True)
        pulls = np.abs(self.weights) + 1e-60
        columns = (self.flux, self.weights, *(pulls * vectors.T))
        flux, weights, *sums = (
            np.bincount(cell.ravel(), each[order]).astype(float) for each in columns
        )
        places_rad = sky.to_radec(np.transpose(sums))
        found = replace(self.take(order[first]), places_rad=places_rad, flux=flux, weights=weights)
        return found.take(np.argsort(-weights, kind="stable"))

    def _match(self, calibrators: Directions) -> bool:
        """Return whether these are the solve's patches. Another cycle's can have the same names."""
        numbers, strongest = np.unique(self.patch, return_index=True)
        nearest = sky.closest(self.places_rad[strongest], calibrators.radec_rad)[0]
        complete = np.sum(numbers >= 0) == len(calibrators)
        return bool(complete and np.sum(nearest == numbers) > 0.75 * len(calibrators))


def few_rays(places_rad: Floats, weights: Floats, tolerance_rad: float) -> Floats:
    """Return rays whose mean TEC is close to the weighted mean over these places.

    Rows have an RA, a declination and a share, and start with the largest share. Each ray is the
    centre of a group of the places. The place that its group serves worst starts the next group.
    """
    order = np.argsort(-weights, kind="stable")
    vectors, shares = sky.unit_vectors(places_rad[order]), weights[order] / weights.sum()
    nearest = distances(vectors, vectors[:_MOST_POINTS]).argmin(axis=1)
    points, shares = _centres(vectors, shares, nearest)
    rays = points[:1]
    for _ in range(_MOST_RAYS):
        for _ in range(3):
            rays, ray_shares = _centres(points, shares, distances(points, rays).argmin(axis=1))
        both, signed = np.vstack([points, rays]), np.r_[shares, -ray_shares]
        variance = -signed @ distances(both, both) ** _TURBULENCE @ signed / 2
        found = np.c_[sky.to_radec(rays), ray_shares]
        if variance < tolerance_rad**_TURBULENCE:
            break
        worst = np.argmax(shares * distances(points, rays).min(axis=1) ** _TURBULENCE)
        rays = np.vstack([rays, points[worst]])
    return found[np.argsort(-found[:, 2], kind="stable")]


def _centres(vectors: Floats, shares: Floats, group: Indices) -> tuple[Floats, Floats]:
    """Return the mean and the share of each group that has members."""
    members = np.equal.outer(np.unique(group), group) * shares
    totals = members.sum(axis=1)
    return members @ vectors / totals[:, None], totals
