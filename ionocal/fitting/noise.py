"""Noise by facet and by station, from the scatter between stations.

Differences in time would not do: solvers repeat values, and stay wrong for minutes.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ionocal.gp.lowrank import LowRank
from ionocal.gp.posterior import COARSE_RANK_TOLERANCE, Posterior
from ionocal.measurements import robust
from ionocal.measurements.measured import Sample
from ionocal.model import NOISE_FLOOR_MTECU, Noise, rounded
from ionocal.physics.covariance import Covariance
from ionocal.physics.geometry import distances
from ionocal.predicting.outliers import LENIENCY, reject
from ionocal.solutions import Floats, Mask
from ionocal.threads import concurrently

_PRIOR_COUNT = 5.0  # each factor is drawn towards 1 as if by this many values
_BAD_RATIO, _BAD_MTECU, _DEAD_RATIO = 12.0, 20.0, 4.0
_LEAST_PERSISTENCE, _MOST_PERSISTENCE = 0.1, 0.95


def first_guess(samples: Sequence[Sample]) -> Noise:
    """From the closest pairs of stations, which see nearly the same ionosphere."""
    tec_mtecu = np.concatenate([sample.tec_mtecu for sample in samples])
    live = np.flatnonzero(np.isfinite(tec_mtecu).any(axis=(0, 2)))
    separation_km = distances(*[samples[0].scene.stations_km[live]] * 2)
    np.fill_diagonal(separation_km, np.inf)
    closest = np.argsort(separation_km.min(axis=1), kind="stable")[: max(2, len(live) // 2)]
    difference = tec_mtecu[:, live[closest]] - tec_mtecu[:, live[separation_km.argmin(1)[closest]]]
    difference -= robust.median(difference, axis=2)
    sigma = robust.scatter(difference, axis=(0, 1)).ravel() / np.sqrt(2)
    level = float(np.fmax(robust.median(sigma), NOISE_FLOOR_MTECU)[0])
    factors = np.maximum(np.nan_to_num(sigma / level, nan=1.0), 0.3)
    return Noise(rounded(level), facet_factors=_named(samples[0].facets.names, factors))


def learn(
    covariances: Sequence[Covariance],
    samples: Sequence[Sample],
    noise: Noise,
    rounds: int,
    fixed: bool = False,
) -> tuple[Noise, list[Sample]]:
    """The noise that these priors imply, and the samples without their outliers."""
    batches = [sample.batch(noise) for sample in samples]
    priors: dict[int, LowRank] = {}

    def examine(index: int) -> tuple[Sample, tuple[Floats, Floats]]:
        sample, batch = samples[index], batches[index]
        design = batch.design.with_noise(sample.sigma_mtecu(noise))
        if index in priors:
            posterior = Posterior(priors[index], design)
        else:
            posterior = Posterior.of(
                covariances[index], design, COARSE_RANK_TOLERANCE, for_targets=False
            )
        priors[index] = posterior.prior
        rejected = reject(posterior, batch.values_mtecu, LENIENCY if fixed else np.inf)
        kept = np.where(rejected, np.nan, batch.values_mtecu)
        return replace(sample, tec_mtecu=design.windows(kept)[:, 0]), _statistics(posterior, kept)

    for _ in range(rounds):
        cleaned, statistics = zip(*concurrently(examine, range(len(samples)), 2), strict=True)
        pulls, freedom = (np.concatenate(part) for part in zip(*statistics, strict=True))
        if fixed:
            break
        noise = _updated(noise, samples[0], np.nansum(pulls**2, 0), np.nansum(freedom, 0))
    persistence = _persistence(statistics)
    noise = replace(noise, facet_persistence=_named(samples[0].facets.names, persistence, 0.0))
    noise = _with_bad_ones(noise, samples, cleaned)
    return noise, [sample.without(sample.known_bad(noise)) for sample in cleaned]


def summarised(noise: Noise, sample: Sample) -> Noise:
    """With the level and factors that best stand for the input's own sigmas."""
    sigma = np.where(sample.usable, sample.sigma_mtecu(noise), np.nan)
    level = robust.median(sigma).item()
    by_facet = np.nan_to_num(robust.median(sigma / level, axis=0), nan=1.0)
    by_station = np.nan_to_num(robust.median(sigma / level / by_facet, axis=1), nan=1.0)
    return replace(
        noise,
        level_mtecu=rounded(level),
        station_factors=_named(sample.stations.names, by_station.ravel()),
        facet_factors=_named(sample.facets.names, by_facet.ravel()),
    )


def _statistics(posterior: Posterior, values_mtecu: Floats) -> tuple[Floats, Floats]:
    """Residuals in units of the noise, and the squares expected of them: (slot, station, facet)."""
    design = posterior.design
    flags = np.where(np.isnan(values_mtecu), np.nan, 1)
    pulls = posterior.condition(values_mtecu).pulls * design.noise_mtecu * flags
    freedom = posterior.precision_diagonal * design.noise_mtecu**2 * flags
    return design.windows(pulls)[:, 0], design.windows(freedom)[:, 0]


def _updated(noise: Noise, sample: Sample, misfit: Floats, freedom: Floats) -> Noise:
    """One step of MacKay's fixed point: variance = squared residuals / degrees of freedom."""
    stations, facets = sample.stations, sample.facets
    squares = misfit * noise.sigma_mtecu(stations, facets) ** 2
    by_station = np.array([noise.station_factors.get(name, 1.0) for name in stations.names]) ** 2

    def estimate(axis: int, others: Floats) -> tuple[float, Floats]:
        total, count = np.sum(squares / np.expand_dims(others, 1 - axis), axis), freedom.sum(axis)
        typical = robust.median(np.where(count > 0, total / (count + 1e-12), np.nan))[0]
        typical = float(np.fmax(typical, NOISE_FLOOR_MTECU**2))
        return typical, (total / typical + _PRIOR_COUNT) / (count + _PRIOR_COUNT)

    for _ in range(3):
        _, by_facet = estimate(0, by_station)
        variance, by_station = estimate(1, by_facet)
    return Noise(
        rounded(variance**0.5),
        _named(stations.names, by_station**0.5),
        _named(facets.names, by_facet**0.5),
    )


def _persistence(statistics: Sequence[tuple[Floats, Floats]]) -> Floats:
    """Each facet's correlation between consecutive residuals, where noise dominates them."""
    together, apart = 0.0, 1e-12
    for pulls, freedom in statistics:
        weight = freedom[1:] ** 2 * np.isfinite(pulls[:-1])
        together += np.nansum(weight * pulls[1:] * pulls[:-1], axis=(0, 1))
        apart += np.nansum(weight * (pulls[1:] ** 2 + pulls[:-1] ** 2) / 2, axis=(0, 1))
    correlation = np.minimum(np.divide(together, apart), _MOST_PERSISTENCE)
    return np.where(correlation > _LEAST_PERSISTENCE, correlation, 0)


def _with_bad_ones(noise: Noise, samples: Sequence[Sample], cleaned: Sequence[Sample]) -> Noise:
    """Name the stations and facets that are far noisier than the rest."""
    sample = samples[0]
    usable = np.any([each.usable for each in cleaned], axis=0)
    sigma = np.where(usable, noise.sigma_mtecu(sample.stations, sample.facets), np.nan)

    def bad(axis: int, names: Sequence[str], among: Mask, zero: Mask | bool) -> tuple[str, ...]:
        level = robust.median(sigma, axis).ravel()
        limit = np.fmax(_BAD_RATIO * robust.median(level), _BAD_MTECU)
        # A station at zero that disagrees with the rest is dead, not the reference.
        limit = np.where(zero, _DEAD_RATIO * robust.median(level), limit)
        return tuple(names[i] for i in np.flatnonzero(among & (level > limit)))

    return replace(
        noise,
        bad_stations=bad(1, sample.stations.names, sample.near, sample.zero),
        bad_facets=bad(0, sample.facets.names, usable.any(axis=0), False),
    )


def _named(names: Sequence[str], values: Floats, usual: float = 1.0) -> dict[str, float]:
    return {
        name: rounded(value, 3) for name, value in zip(names, values, strict=True) if value != usual
    }
