"""Predictions for targets, from only what they need of a posterior and its windows."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ionocal.gp import linear
from ionocal.gp.posterior import Gaps, Mixer, Posterior, Uncertainty
from ionocal.physics.covariance import Covariance
from ionocal.physics.geometry import Rays
from ionocal.solutions import Floats, Indices


@dataclass(frozen=True)
class Moments:
    mean: Floats  # (window, target)
    variance: Floats  # (target,): without flags, and with the design's own noise
    widening: Floats  # (window, target), or 1: the factor by which each window's variance differs

    @property
    def variances(self) -> Floats:
        return np.broadcast_to(self.variance * self.widening, self.mean.shape)


@dataclass(frozen=True)
class Unevenness:
    """How windows differ from their design: in their flags, and in their noise."""

    gaps: list[Gaps]  # by window, with rows counted among those where some window differs
    noise_change: Floats | None  # (window, row): the noise variance times the log of its ratio

    def widening(self, influence: Floats, variance: Floats) -> Floats:
        """Return the (window, target) factor on the variance.

        It is exact for flags. Noise counts as a power law, whose exponent is its share.
        """
        lost = [
            linear.column_squares(linear.lower_times(gap.whitener, influence[gap.rows]))
            for gap in self.gaps
        ]
        widening = 1 + np.array(lost) / variance
        if self.noise_change is None:
            return widening
        squares = np.square(influence, out=influence)
        return widening * np.exp(linear.product(self.noise_change, squares) / variance)


@dataclass(frozen=True)
class Conditional:
    covariance: Covariance
    pivots: Rays
    truncated: bool
    indefinite: bool
    weights: Floats  # (window, pivot): a target's mean is these times its covariance with pivots
    uncertainty: Uncertainty
    unevenness: Unevenness | None
    measured_rays: dict[bytes, int]  # by `Rays.fingerprints`: a column of `denoised_mtecu`
    denoised_mtecu: Floats  # (window, measured ray)

    @classmethod
    def of(
        cls, posterior: Posterior, values_mtecu: Floats, noise_ratios: Floats | None = None
    ) -> Conditional:
        ratios = np.ones(values_mtecu.shape) if noise_ratios is None else noise_ratios
        windows = posterior.condition(values_mtecu, ratios)
        rows = np.flatnonzero(np.any(np.isnan(values_mtecu) | (ratios != 1), axis=0))
        change = (2 * np.log(ratios) * posterior.design.noise_mtecu**2)[:, rows]
        unevenness = Unevenness(
            [
                Gaps(np.searchsorted(rows, gap.rows), gap.whitener.astype(np.float32))
                for gap in windows.gaps
            ],
            change.astype(np.float32) if change.any() else None,
        )
        rays = posterior.design.rays
        is_measured = (posterior.design.lag == 0) & ~rays.is_tied
        return cls(
            covariance=posterior.covariance,
            pivots=posterior.pivots,
            truncated=posterior.truncated,
            indefinite=posterior.indefinite,
            weights=posterior.weights(windows),
            uncertainty=posterior.uncertainty(rows),
            unevenness=unevenness if len(rows) else None,
            measured_rays={
                key: column for column, key in enumerate(rays[is_measured].fingerprints())
            },
            denoised_mtecu=posterior.denoised(windows)[:, is_measured],
        )

    def for_windows(self, windows: Indices) -> Conditional:
        uneven = self.unevenness
        if uneven:
            change = None if uneven.noise_change is None else uneven.noise_change[windows]
            uneven = Unevenness([uneven.gaps[i] for i in windows], change)
        return replace(
            self,
            weights=self.weights[windows],
            unevenness=uneven,
            denoised_mtecu=self.denoised_mtecu[windows],
        )

    def as_if_even(self) -> Conditional:
        """Return a copy with the same means, and one variance for all windows."""
        return replace(self, unevenness=None)

    def means(self, targets: Rays) -> Floats:
        """Return the (window, target) means. Those along measured rays are known already."""
        columns = np.array([self.measured_rays.get(key, -1) for key in targets.fingerprints()])
        new = columns < 0
        means = np.empty((len(self.weights), len(targets)))
        means[:, ~new] = self.denoised_mtecu[:, columns[~new]]
        if new.any():
            means[:, new] = linear.product(
                self.weights, self.covariance.matrix(self.pivots, targets[new])
            )
        return means

    def differences(self, targets: Rays, reference: int, directions: int) -> Moments:
        """Return the moments of a (station, direction) grid of targets, less the reference."""
        cross = self.covariance.matrix(self.pivots, targets)
        by_station = cross.reshape(len(cross), -1, directions)
        by_station -= by_station[:, reference, None].copy()
        partners = reference * directions + np.arange(len(targets)) % directions
        prior = self.covariance.pairs(targets, targets)
        shared = self.covariance.pairs(targets, targets[partners])
        return self.predict(cross, prior + prior[partners] - 2 * shared)

    def mixtures(self, targets: Rays, mixing: Floats) -> Moments:
        """Return the moments of sums over stations, which are the rows of `mixing`.

        Each row adds up to zero. Targets and results are (direction, station), flattened.
        """
        count = mixing.shape[1]
        cross = self.covariance.matrix(self.pivots, targets)
        by_station = cross.reshape(len(cross), -1, count)
        by_station -= by_station[..., :1].copy()
        rows = np.arange(len(targets)).reshape(-1, count, 1)
        first, second = np.broadcast_arrays(rows, rows.swapaxes(1, 2))
        prior = self.covariance.pairs(targets[first.ravel()], targets[second.ravel()])
        prior_variance = np.sum(mixing @ prior.reshape(first.shape) * mixing, axis=2)

        def mixed(columns: Floats) -> Floats:
            found = linear.product(columns.reshape(-1, count), mixing.T.astype(columns.dtype))
            return found.reshape(len(columns), -1)

        return self.predict(cross, prior_variance.ravel(), mixed)

    def predict(self, cross: Floats, prior_variance: Floats, mixed: Mixer = np.asarray) -> Moments:
        """Return the moments of sums of rays that have this covariance with the pivots."""
        mean = mixed(linear.product(self.weights, cross))
        uneven = self.unevenness
        variance, influence = self.uncertainty.of(cross, prior_variance, uneven is None, mixed)
        if uneven is None or influence is None:
            return Moments(mean, variance, np.ones(1))
        return Moments(mean, variance, uneven.widening(influence, variance))
