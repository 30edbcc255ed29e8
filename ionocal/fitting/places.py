"""Where each solution belongs, if no sky model says so: two numbers a facet, for the whole night.

A solver lists a patch at the mean of its sources by flux, but its solution belongs to their mean by
flux squared, which can be many arcminutes away. The facet's rays then cross the layer elsewhere.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ionocal.fitting.astrometry import Evidence
from ionocal.fitting.family import Physical, State
from ionocal.fitting.likelihood import data_covariance, dense_factor, solve
from ionocal.fitting.sampling import slot_designs, subset, window_design
from ionocal.fitting.search import START_ENTRIES, absorb, clean, optimise
from ionocal.gp import linear
from ionocal.gp.rows import covariance_for
from ionocal.measurements.measured import Measurements
from ionocal.model import Ionosphere, Noise, patches_of
from ionocal.physics import sky
from ionocal.solutions import Directions, Floats
from ionocal.threads import concurrently

_ROWS = 700
_LEAST_STATIONS = 8
_ARCMIN_RAD = np.radians(1 / 60)
_STEP_ARCMIN = 0.01  # of the numerical derivative
_TRIAL_RMS_ARCMIN = np.geomspace(0.1, 10, 30)
# In log likelihood: what the places that one half of the samples gives must gain in the other.
_LEAST_GAIN = 15.0
_MOST_ROUNDS = 5
_SETTLED_ARCMIN = 0.2


def located(family: Physical, samples: Sequence[Measurements], state: State) -> State | None:
    """Return the fit with each facet at its likeliest place; None if the listed ones do as well."""
    facets = samples[0].facets
    offsets_arcmin = np.zeros(2 * len(facets))
    for round_ in range(_MOST_ROUNDS):
        ionosphere = family.ionosphere(state.values)
        halves = _evidence(ionosphere, state.noise, samples, offsets_arcmin)
        if not round_ and _gain_across(*halves) < _LEAST_GAIN:
            return None
        before, offsets_arcmin = (
            offsets_arcmin,
            (halves[0] + halves[1]).likeliest(_TRIAL_RMS_ARCMIN)[0],
        )
        patches_deg = patches_of(_moved(facets, offsets_arcmin.reshape(-1, 2)))
        state = replace(state, noise=replace(state.noise, patches_deg=patches_deg))
        if np.sqrt(np.mean((offsets_arcmin - before) ** 2)) < _SETTLED_ARCMIN:
            break
        state, samples = clean(family, samples, state, rounds=1)
        designs = slot_designs(samples, state.noise, START_ENTRIES * len(samples))
        state = absorb(state, optimise(family, designs, state))
    return state


def _moved(facets: Directions, offsets_arcmin: Floats) -> Directions:
    pairs = zip(offsets_arcmin * _ARCMIN_RAD, facets.radec_rad, strict=True)
    return Directions(facets.names, np.array([sky.from_lm(*pair) for pair in pairs]))


def _gain_across(first: Evidence, second: Evidence) -> float:
    """Return what each one's offsets gain in the other. A passing wave shows in only one."""
    gain = 0.0
    for teacher, judge in ((first, second), (second, first)):
        offsets = teacher.likeliest(_TRIAL_RMS_ARCMIN)[0]
        gain += offsets @ judge.gradient - offsets @ judge.information @ offsets / 2
    return gain


def _evidence(
    ionosphere: Ionosphere, noise: Noise, samples: Sequence[Measurements], offsets_arcmin: Floats
) -> list[Evidence]:
    """Return the normal equations of the earlier and the later samples, about the listed places."""
    nothing = Evidence(np.zeros((len(offsets_arcmin),) * 2), 0 * offsets_arcmin)

    # A shift of the whole field does not show, and a larger field is the same as a higher layer.
    places_rad = samples[0].facets.radec_rad
    outwards = sky.to_lm(places_rad, sky.field_centre(places_rad)).ravel()
    hidden = np.linalg.qr(np.c_[np.tile(np.eye(2), (len(places_rad), 1)), outwards])[0]
    seen = np.eye(len(outwards)) - hidden @ hidden.T

    def of_sample(sample: Measurements) -> Evidence:
        found = _equations(ionosphere, noise, sample) or nothing
        information = seen @ found.information @ seen
        return Evidence(information, seen @ found.gradient + information @ offsets_arcmin)

    parts, middle = concurrently(of_sample, samples, 2), len(samples) // 2
    return [sum(half, nothing) for half in (parts[:middle], parts[middle:])]


def _equations(ionosphere: Ionosphere, noise: Noise, sample: Measurements) -> Evidence | None:
    """Return the slope and the average information of the likelihood, for steps east and north.

    With D the derivative of the covariance for the direction of each row's own ray, that for one
    facet is D on its rows, and D transposed on its columns.
    """
    count = len(sample.facets)
    cells = subset(sample, max(_ROWS, _LEAST_STATIONS * count), count)
    if (design := window_design(sample, noise, (), cells)) is None:
        return None
    rays, covariance = design.rays, covariance_for(ionosphere, design)
    prior = covariance.matrix(rays, rays)
    _, precision, alpha, corrections = solve(
        dense_factor(data_covariance(prior, design), design), design
    )
    outer = np.vstack([alpha, *corrections])
    sensitivity = linear.product(outer.T, outer) - len(alpha) * precision
    member = np.equal.outer(np.arange(count), design.facet)
    gradient, moved = [], []
    for axis in sample.scene.sky_axes(rays.direction):
        turned = replace(rays, direction=rays.direction + _STEP_ARCMIN * _ARCMIN_RAD * axis)
        slope = (covariance.matrix(turned, rays) - prior) / _STEP_ARCMIN
        gradient.append(member @ np.sum(sensitivity * slope, axis=1))
        moved.append(member * (alpha @ slope.T)[:, None] + (member * alpha[:, None]) @ slope)
    changes = np.stack(moved, axis=2).reshape(len(alpha), 2 * count, -1)
    information = np.tensordot(changes @ precision, changes, ((0, 2), (0, 2))) / 2
    return Evidence(information, np.transpose(gradient).ravel())
