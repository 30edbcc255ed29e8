"""Calibrators that the sky model has in the wrong place: two numbers each, for the whole night.

An offset adds a plane across the array to one facet alone, which follows the turning baselines.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ionocal.fitting.sampling import subset, window_design
from ionocal.gp.choice import RANK_TOLERANCE, posterior_for_residuals
from ionocal.gp.design import Design
from ionocal.gp.rows import covariance_for
from ionocal.measurements.measured import Measurements
from ionocal.model import Ionosphere, Noise, rounded
from ionocal.solutions import LEAST_FACETS, Directions, Floats
from ionocal.threads import concurrently

MOST_FACETS = 200
_LEAST_SLOTS = 4
_LEAST_STATIONS = 6
# A slow wave tilts each facet too. It takes many facets, or a long time, to tell the two apart.
_ENOUGH_FACETS = 10
_ENOUGH_S = 1500.0
_FLEETING_RATIO = 1.5
_STATIONS = 22
_MOST_ROWS = 1200
_TRIAL_RMS_ARCSEC = np.geomspace(0.01, 30, 60)


def can_be_found(stations: int, facets: int, slots: int, span_s: float) -> bool:
    """Return whether data of this size can tell offsets from noise and from the ionosphere."""
    if stations < _LEAST_STATIONS or slots < _LEAST_SLOTS:
        return False
    return LEAST_FACETS < facets <= MOST_FACETS and (facets >= _ENOUGH_FACETS or span_s > _ENOUGH_S)


@dataclass(frozen=True)
class Evidence:
    """The normal equations for all the offsets, east and north by facet."""

    information: Floats
    gradient: Floats

    def __add__(self, other: Evidence) -> Evidence:
        return Evidence(self.information + other.information, self.gradient + other.gradient)

    @classmethod
    def of(cls, ionosphere: Ionosphere, noise: Noise, samples: Sequence[Measurements]) -> Evidence:
        """Return what some samples say of the calibrators' offsets.

        With flow each slot counts given the one before, or a slow wave would count often.
        """
        noise = replace(noise, astrometry_arcsec=0.0)

        def of_sample(sample: Measurements) -> Evidence:
            facets = len(sample.facets)
            cells = subset(sample, min(_STATIONS * facets, _MOST_ROWS), facets)
            pairs = window_design(sample, noise, (1,), cells) if ionosphere.flows else None
            design = pairs or window_design(sample, noise, (), cells)
            if design is None:
                return cls(np.zeros((2 * facets,) * 2), np.zeros(2 * facets))
            counts = np.ones(len(design.values_mtecu))
            found = _equations(ionosphere, design, counts)
            if pairs is None:
                return found
            return found + _equations(ionosphere, pairs[pairs.lag == 0], np.r_[0, -counts[1:]])

        first, *others = concurrently(of_sample, samples, 2)
        return sum(others, first)

    def likeliest(self, trial_rms: Floats) -> tuple[Floats, float, float]:
        """Return the offsets under the best of these priors, their mean variance, and that rms."""
        eigenvalues, vectors = np.linalg.eigh(self.information)
        along = self.gradient @ vectors
        variances = 1 / (np.maximum(eigenvalues, 0) + trial_rms[:, None] ** -2)
        best = np.argmax(variances @ along**2 + np.log(variances / trial_rms[:, None] ** 2).sum(1))
        return vectors @ (variances[best] * along), variances[best].mean(), trial_rms[best]

    def applied_to(self, noise: Noise, facets: Directions) -> Noise:
        """Return the noise with the likeliest offsets, and their remaining uncertainty."""
        offsets_arcsec, variance, persistent_arcsec = self.likeliest(_TRIAL_RMS_ARCSEC)
        # Planes that single slots show, but that do not last, count as uncertainty.
        fleeting = max(noise.astrometry_arcsec**2 - (_FLEETING_RATIO * persistent_arcsec) ** 2, 0)
        offsets = offsets_arcsec.round(3).reshape(-1, 2).tolist()
        named = {
            name: (east, north) for name, (east, north) in zip(facets.names, offsets, strict=True)
        }
        return replace(
            noise,
            offsets_arcsec=named,
            astrometry_arcsec=rounded((variance + fleeting) ** 0.5, 2),
        )


def _equations(ionosphere: Ionosphere, design: Design, counts: Floats) -> Evidence:
    """Return the offsets' normal equations, with each window counted so many times."""
    posterior = posterior_for_residuals(covariance_for(ionosphere, design), design, RANK_TOLERANCE)
    windows = posterior.condition(design.values_mtecu)
    columns = design.shift_columns
    solved = posterior.condition(np.ascontiguousarray(columns.T)).alpha
    information = counts.sum() * solved @ columns
    for count, gap in zip(counts, windows.gaps, strict=True):
        lost = solved[:, gap.rows] @ gap.whitener.T
        information -= count * lost @ lost.T
    return Evidence(information, counts @ windows.alpha @ columns)
