"""Predictions for targets, from only what they need of a posterior and its slots."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ionocal.gp import linear
from ionocal.gp.posterior import Gaps, Posterior
from ionocal.physics.covariance import Covariance
from ionocal.physics.geometry import Rays
from ionocal.solutions import Floats, Indices


@dataclass(frozen=True)
class Conditional:
    covariance: Covariance
    pivots: Rays
    weights: Floats  # (slot, pivot): a target's mean is these times its covariance with the pivots
    pivot_factor: Floats
    shrinker: Floats
    flagged_gain: Floats  # G, for the rows that some slot lacks
    gaps: list[Gaps]  # by slot, with rows counted among those

    @classmethod
    def of(cls, posterior: Posterior, values_mtecu: Floats) -> Conditional:
        """Single precision is twice as fast. It serves the variances wherever no large numbers
        cancel, which for a rough field includes the first step.
        """
        prior, slots = posterior.prior, posterior.condition(values_mtecu)
        pivots = slice(-len(prior.pivots), None)  # the offsets come before them
        projections = linear.product(slots.filled_mtecu, posterior.gain)
        coefficients = linear.product(projections, posterior.shrinker)[:, pivots]
        flagged = np.flatnonzero(np.isnan(values_mtecu).any(axis=0))
        rough = any(scale.single for scale in prior.covariance.scales[:1])
        return cls(
            prior.covariance,
            prior.pivots,
            linear.divided_by_lower(coefficients, prior.pivot_factor),
            prior.pivot_factor.astype(np.float32 if rough else float, copy=False),
            posterior.shrinker[pivots, pivots].astype(np.float32),
            posterior.gain[:, pivots].astype(np.float32)[flagged],
            [
                Gaps(np.searchsorted(flagged, gap.rows), gap.whitener.astype(np.float32))
                for gap in slots.gaps
            ],
        )

    def for_slots(self, slots: Indices) -> Conditional:
        return replace(self, weights=self.weights[slots], gaps=[self.gaps[i] for i in slots])

    def as_if_unflagged(self) -> Conditional:
        """The same means, and one variance for all slots."""
        no_gap = Gaps(np.empty(0, np.intp), np.empty((0, 0)))
        return replace(self, flagged_gain=self.flagged_gain[:0], gaps=[no_gap])

    def differences(self, targets: Rays, reference: int, directions: int) -> tuple[Floats, Floats]:
        """Mean and variance (slot, target) for a grid of targets, less the reference station."""
        cross = self.covariance.matrix(self.pivots, targets)
        by_station = cross.reshape(len(cross), -1, directions)
        by_station -= by_station[:, reference, None].copy()
        partners = reference * directions + np.arange(len(targets)) % directions
        own = self.covariance.pairs(targets, targets)
        shared = self.covariance.pairs(targets, targets[partners])
        return self.predict(cross, own + own[partners] - 2 * shared)

    def predict(self, cross: Floats, prior_variance: Floats) -> tuple[Floats, Floats]:
        """Mean and variance of targets with this covariance with the pivots. Overwrites it."""
        mean = linear.product(self.weights, cross)
        cross = cross.astype(self.pivot_factor.dtype, copy=False)
        features = linear.solve_lower(self.pivot_factor, cross)
        unseen = prior_variance - np.einsum("ij,ij->j", features, features, dtype=float)
        shrunk = linear.lower_times(self.shrinker, features.astype(np.float32, copy=False))
        influence = linear.product(self.flagged_gain, shrunk)
        lost = [
            linear.column_squares(linear.lower_times(gap.whitener, influence[gap.rows]))
            for gap in self.gaps
        ]
        return mean, np.maximum(unseen, 0) + linear.column_squares(shrunk) + np.array(lost)
