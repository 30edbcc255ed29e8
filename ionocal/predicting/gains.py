"""Refined phases and amplitudes: the predicted ionosphere, and all else that the input holds.

Arrays are (time, freq, pol, station, direction), in single precision.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ionocal.gp.held_out import nearest_value
from ionocal.measurements import robust
from ionocal.physics.sky import separations_rad
from ionocal.physics.units import wrap
from ionocal.predicting.spreading import spreading_weights
from ionocal.solutions import Floats, Indices, Mask

_SAME_MTECU, _OUTLIER_SIGMA = 0.02, 6.0
_SIGNIFICANT = 3.0  # standard errors of the slow residual's variance


@dataclass(frozen=True)
class Layout:
    calibrators_rad: Floats
    facets_rad: Floats
    own: Indices  # for each facet: its calibrator, or -1

    def nearest(self, values: Floats) -> Floats:
        """Each facet's value from the nearest calibrator that has one."""
        return nearest_value(values, separations_rad(self.facets_rad, self.calibrators_rad))


def gauge_rad(given_rad: Floats, model_rad: Floats) -> Floats:
    """What the input has at all stations alike, and the model has not."""
    residual = given_rad - model_rad
    sums = (np.nansum(part(residual), axis=3, keepdims=True) for part in (np.sin, np.cos))
    return np.arctan2(*sums)


def slow_residual_rad(residual_rad: Floats, groups: list[Mask], layout: Layout) -> Floats:
    """(freq, pol, station, facet): what lasts of the residuals, such as errors of the beam.

    It is what the earlier and the later half have in common. Each group of stations has its own.
    """
    slow = np.zeros((*residual_rad.shape[1:4], len(layout.own)), np.float32)
    if len(residual_rad) < 2:
        return slow
    halves = [
        np.nan_to_num(robust.mean(half, axis=0)[0]) for half in np.array_split(residual_rad, 2)
    ]
    for group in filter(np.any, groups):
        first, second = (
            half[:, :, group].reshape(-1, half.shape[-1]).astype(float) for half in halves
        )
        shared = np.mean(first * second, axis=0)
        # The median, so that one bad facet is not spread over the others.
        if (signal := np.median(shared)) > _SIGNIFICANT * np.std(shared) / len(shared) + 1e-8:
            noise = np.mean((first - second) ** 2, axis=0) / 4 + 1e-8
            mean = (first + second) / 2
            excess = np.maximum(shared - 4 * signal, 0)
            weights, _ = spreading_weights(
                mean, noise + excess, signal, layout.calibrators_rad, layout.facets_rad, layout.own
            )
            # A calibrator's excess is its own alone, and it keeps that.
            mine = (
                np.equal.outer(np.arange(len(noise)), layout.own)
                * (excess / (excess + noise))[layout.own]
            )
            weights = weights * (1 - mine.sum(axis=0)) + mine
            slow[:, :, group] = (mean @ weights).reshape(*slow.shape[:2], -1, len(layout.own))
    return slow


def freed_mtecu(
    solved_mtecu: Floats, ours_mtecu: Floats, sigma_mtecu: Floats, layout: Layout
) -> Floats:
    """(time, member, facet): what a slower solve that frees a tied group adds to our prediction.

    The model takes only the group's mean. But between the members that solve has measured each
    calibrator's average over a run of slots, and what the prediction misses of it is put back.
    """
    solved, ours = (each - robust.mean(each, axis=1) for each in (solved_mtecu, ours_mtecu))
    steps = robust.median(np.abs(np.diff(solved, axis=0)), axis=(1, 2)).ravel() > _SAME_MTECU
    runs = np.split(np.arange(len(solved)), np.flatnonzero(steps) + 1)
    missed = np.nan_to_num(
        np.concatenate([robust.mean((solved - ours)[run], axis=0) for run in runs])
    )
    missed[np.abs(missed) > _OUTLIER_SIGMA * robust.scatter(missed, axis=(0, 2))] = 0
    # Solvers smooth over channels, so their scatter understates the noise.
    noise = np.nan_to_num(2 * robust.median(sigma_mtecu, axis=(0, 1)).ravel(), nan=1e3) ** 2 + 1e-4
    values, places = missed.reshape(-1, missed.shape[2]), layout.calibrators_rad
    signal = max(float(np.median(np.mean(values**2, axis=0) - noise)), 1e-6)
    weights, _ = spreading_weights(values, noise, signal, places, layout.facets_rad, layout.own)
    return np.repeat(missed @ weights, [len(run) for run in runs], axis=0)


def blend(ours_rad: Floats, given_rad: Floats, shares: Floats, layout: Layout) -> None:
    """Move our phases towards the input's nearest facet, by (2, time, station) shares for new
    facets and for calibrators. The input also fills in where we have nothing.
    """
    lacking = np.isnan(ours_rad[:, 0, 0]).any(axis=-1)
    slots, stations = np.nonzero(shares.any(axis=0) | lacking)
    if len(slots):
        ours, theirs = (
            ours_rad[slots, :, :, stations],
            layout.nearest(given_rad[slots, :, :, stations]),
        )
        new, own = shares[:, slots, stations, None, None, None]
        share = np.where(layout.own >= 0, own, new)
        moved = ours + np.nan_to_num(share.astype(np.float32) * wrap(theirs - ours))
        ours_rad[slots, :, :, stations] = np.where(np.isnan(ours), theirs, moved)


@dataclass(frozen=True)
class Amplitudes:
    layout: Layout
    weights: Floats | None  # on the logarithms; None for the nearest facet

    @classmethod
    def of(cls, sample: Floats, layout: Layout) -> Amplitudes:
        """Smooth, if that predicts held-out calibrators better than their neighbours do."""
        logs = _logarithm(sample).reshape(-1, sample.shape[-1])
        logs = np.nan_to_num(logs - robust.mean(logs, axis=1))[
            :: max(1, len(logs) // 20_000)
        ].astype(float)
        if logs.shape[1] < 3 or not logs.any():
            return cls(layout, None)
        places, noise = layout.calibrators_rad, np.full(logs.shape[1], 1e-6 * np.mean(logs**2))
        weights, error = spreading_weights(
            logs, noise, float(np.mean(logs**2)), places, layout.facets_rad, layout.own
        )
        neighbour = np.argsort(separations_rad(places, places), axis=1)[:, 1]
        # The mean that was taken out has seen the held-out calibrator, which flatters the weights.
        smooth_wins = error * (len(places) / (len(places) - 1)) ** 2 < np.mean(
            (logs - logs[:, neighbour]) ** 2
        )
        return cls(layout, weights.astype(np.float32) if smooth_wins else None)

    def spread(self, given: Floats) -> Floats:
        """A calibrator keeps its own, and cross-hands are the nearest facet's."""
        if self.weights is None:
            return self.layout.nearest(given)
        logs = _logarithm(given)
        middle = robust.mean(logs, axis=4).astype(np.float32)
        found = np.nan_to_num(logs - middle).reshape(-1, logs.shape[-1]) @ self.weights
        found = np.exp(found.reshape(*logs.shape[:-1], -1) + middle)
        if given.shape[2] == 4:
            found, diagonal = self.layout.nearest(given), found
            found[:, :, ::3] = diagonal
        own = np.flatnonzero(self.layout.own >= 0)
        theirs = given[..., self.layout.own[own]]
        found[..., own] = np.where(np.isnan(theirs), found[..., own], theirs)
        return found


def _logarithm(amplitudes: Floats) -> Floats:
    """Of the parallel hands."""
    parallel = amplitudes[:, :, ::3] if amplitudes.shape[2] == 4 else amplitudes
    return np.log(np.where(parallel > 0, parallel, np.nan), dtype=np.float32)
