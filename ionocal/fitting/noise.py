"""Noise by facet and by station, from the scatter between stations.

Differences in time would not do: solvers repeat values, and stay wrong for minutes.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ionocal.cleaning.likelihood import LARGEST_NOISE_FACTOR
from ionocal.cleaning.slots import (
    LEAST_LOG_CHANGE,
    Cleaned,
    slot_design,
    slot_noise_ratios,
    without_outliers,
)
from ionocal.cleaning.wraps import unwrap
from ionocal.fitting.sampling import TYPICAL_LOG_NOISE
from ionocal.gp.choice import posterior_for_residuals
from ionocal.gp.design import Design
from ionocal.gp.lowrank import LowRankPosterior
from ionocal.measurements import robust
from ionocal.measurements.measured import Measurements
from ionocal.model import NOISE_FLOOR_MTECU, Noise, rounded
from ionocal.physics.covariance import Covariance
from ionocal.physics.geometry import distances
from ionocal.physics.units import wrap_mtecu
from ionocal.solutions import LEAST_FACETS, Floats, Mask
from ionocal.threads import concurrently

_ONE_GEOMETRY_S = 2100.0  # samples within this time share one factorisation
_PRIOR_COUNT = 5.0  # each factor is drawn towards 1 as if by this many values
_LEAST_COUNT = 8.0  # with fewer, a facet's values would only be excused by their own scatter
_BAD_RATIO = 12.0
_DEAD_RATIO = 4.0
_RANDOM_WRAPS = 0.2  # a scatter that is close to that of random phases
_QUIETEST_FIRST_FACTOR = 0.3  # a few close pairs can agree by luck
_LEAST_PERSISTENCE = 0.1
_MOST_PERSISTENCE = 0.95


def first_guess(samples: Sequence[Measurements]) -> Noise:
    """Return the noise between the closest stations, which see nearly the same ionosphere."""
    tec_mtecu = np.concatenate([sample.tec_mtecu for sample in samples])
    live = np.flatnonzero(np.isfinite(tec_mtecu).any(axis=(0, 2)))
    separation_km = distances(*[samples[0].stations_km[live]] * 2)
    np.fill_diagonal(separation_km, np.inf)
    separation_km[np.not_equal.outer(*[samples[0].scene.input_index[live]] * 2)] = np.inf
    closest = np.argsort(separation_km.min(axis=1), kind="stable")[: max(2, len(live) // 2)]
    difference = tec_mtecu[:, live[closest]] - tec_mtecu[:, live[separation_km.argmin(1)[closest]]]
    difference -= common_to_facets(difference)
    sigma = robust.scatter(difference, axis=(0, 1)).ravel() / np.sqrt(2)
    level = float(np.fmax(robust.median(sigma), NOISE_FLOOR_MTECU)[0])
    if len(difference) * len(closest) < _LEAST_COUNT:
        return Noise(rounded(level))
    factors = np.maximum(np.nan_to_num(sigma / level, nan=1.0), _QUIETEST_FIRST_FACTOR)
    return Noise(rounded(level), facet_factors=_named(samples[0].facets.names, factors))


def common_to_facets(tec_mtecu: Floats) -> Floats:
    """Return each (slot, station) median over the facets; zero if they are too few to tell it."""
    if tec_mtecu.shape[2] < LEAST_FACETS:
        return np.zeros((*tec_mtecu.shape[:2], 1))
    return robust.median(tec_mtecu, axis=2)


def learn(
    covariance_of: Callable[[Design], Covariance],
    samples: Sequence[Measurements],
    noise: Noise,
    rounds: int,
    fixed: bool = False,
) -> tuple[Noise, list[Measurements]]:
    """Return the noise that a prior implies, and the samples unwrapped and without outliers."""
    span_s = samples[-1].times_mjd_s[-1] - samples[0].times_mjd_s[0]
    count = int(np.clip(np.ceil(span_s / _ONE_GEOMETRY_S), 1, len(samples)))
    groups = np.array_split(np.arange(len(samples)), count)
    merged = [Measurements.in_turn([samples[i] for i in group]) for group in groups]
    noise, cleaned = _learn(covariance_of, merged, noise, rounds, fixed)
    return noise, [
        together.take(np.searchsorted(together.times_mjd_s, samples[i].times_mjd_s))
        for together, group in zip(cleaned, groups, strict=True)
        for i in group
    ]


def _learn(
    covariance_of: Callable[[Design], Covariance],
    samples: Sequence[Measurements],
    noise: Noise,
    rounds: int,
    fixed: bool,
) -> tuple[Noise, list[Measurements]]:
    def prepared(sample: Measurements) -> tuple[Measurements, LowRankPosterior]:
        design = slot_design(sample, noise)
        covariance = covariance_of(design)
        return unwrap(sample, covariance, design)[0], posterior_for_residuals(covariance, design)

    def examined(index: int) -> Cleaned:
        posterior = posteriors[index]
        if round_:
            posterior = posterior.with_noise_of(slot_design(unwrapped[index], noise))
        return without_outliers(
            unwrapped[index], noise, posterior, LARGEST_NOISE_FACTOR if fixed else np.inf
        )

    unwrapped, posteriors = (
        list(each) for each in zip(*concurrently(prepared, samples, 2), strict=True)
    )
    for round_ in range(1 if fixed else rounds):  # noqa: B007
        found = concurrently(examined, range(len(unwrapped)), 2)
        levels = [
            each.measured.slot_noise_factors * (1 if fixed else slot_noise_ratios(each))
            for each in found
        ]
        usual = np.array([np.median(each) for each in levels])
        # The model's level is that of the median sample, and each other one keeps its own.
        shares = usual / np.median(usual)
        shares[np.abs(np.log(shares)) < LEAST_LOG_CHANGE] = 1
        statistics = list(map(_statistics, found, levels, shares))
        residuals, freedom = (np.concatenate(part) for part in zip(*statistics, strict=True))
        if not fixed:
            noise = _updated(noise, unwrapped[0], np.nansum(residuals**2, 0), np.nansum(freedom, 0))
        unwrapped = [
            replace(each, slot_noise_factors=np.full_like(each.slot_noise_factors, share))
            for each, share in zip(unwrapped, shares, strict=True)
        ]
    cleaned = [
        replace(each.measured, slot_noise_factors=share * level / middle)
        for each, share, level, middle in zip(found, shares, levels, usual, strict=True)
    ]
    persistence = _named(samples[0].facets.names, _persistence(statistics), 0.0)
    noise = _with_bad_ones(replace(noise, facet_persistence=persistence), samples, cleaned)
    return noise, [sample.without(sample.known_bad(noise)) for sample in cleaned]


def summarised(noise: Noise, sample: Measurements) -> Noise:
    """Return the noise with the level and factors that best stand for the input's own sigmas."""
    sigma = np.exp(sample.noise_parts(noise)[0])
    level = robust.median(sigma).item()
    by_facet = np.nan_to_num(robust.median(sigma / level, axis=0), nan=1.0)
    by_station = np.nan_to_num(robust.median(sigma / level / by_facet, axis=1), nan=1.0)
    return replace(
        noise,
        level_mtecu=rounded(level),
        station_factors=_named(sample.stations.names, by_station.ravel()),
        facet_factors=_named(sample.facets.names, by_facet.ravel()),
    )


def _statistics(cleaned: Cleaned, levels: Floats, share: float) -> tuple[Floats, Floats]:
    """Return (slot, station, facet) residuals over the noise, and their expected squares.

    Only the slots of a sample's usual level count.
    """
    design = cleaned.posterior.design
    usual = np.abs(np.log(levels / np.median(levels))) <= TYPICAL_LOG_NOISE
    known = np.isfinite(design.rows(cleaned.measured.tec_mtecu))
    flags = np.where(known & (usual | ~usual.any())[:, None], 1, np.nan)
    residuals = (
        cleaned.conditioned.alpha
        * design.noise_mtecu
        * cleaned.measured.slot_noise_factors[0]
        / share
    )
    freedom = cleaned.posterior.precision_diagonal * design.noise_mtecu**2
    return design.windows(residuals * flags)[:, 0], design.windows(freedom * flags)[:, 0]


def _updated(noise: Noise, sample: Measurements, misfit: Floats, freedom: Floats) -> Noise:
    """Take one step of MacKay's fixed point: variance = squares / degrees of freedom."""
    stations, facets = sample.stations, sample.facets
    variances = np.nan_to_num(np.exp(2 * sample.noise_parts(noise)[0]), nan=1)
    variances /= sample.slot_noise_factors[0] ** 2
    # A value's smear is no noise, and hides what there is.
    smears = np.minimum(sample.footprint.smear.by_value_mtecu**2, variances)
    telling = (1 - smears / variances) ** 2
    squares, freedom = telling * (misfit * variances - freedom * smears), telling * freedom
    by_station = np.array([noise.station_factors.get(name, 1.0) for name in stations.names]) ** 2

    def estimate(axis: int, others: Floats) -> tuple[float, Floats]:
        total = np.sum(squares / np.expand_dims(others, 1 - axis), axis).clip(0)
        count = freedom.sum(axis)
        typical = robust.median(np.where(count > 0, total / (count + 1e-12), np.nan))[0]
        typical = float(np.fmax(typical, NOISE_FLOOR_MTECU**2))
        factors = (total / typical + _PRIOR_COUNT) / (count + _PRIOR_COUNT)
        if axis == 0 and robust.median(np.where(count > 0, count, np.nan))[0] < _LEAST_COUNT:
            return typical, np.ones(len(count))
        return typical, factors

    for _ in range(3):
        _, by_facet = estimate(0, by_station)
        variance, by_station = estimate(1, by_facet)
    return replace(
        noise,
        level_mtecu=rounded(variance**0.5),
        station_factors=_named(stations.names, by_station**0.5),
        facet_factors=_named(facets.names, by_facet**0.5),
        follows_slots=True,
    )


def _persistence(statistics: Sequence[tuple[Floats, Floats]]) -> Floats:
    """Return each facet's correlation between consecutive residuals, where noise dominates them."""
    together, apart = 0.0, 1e-12
    for residuals, freedom in statistics:
        weight = freedom[1:] ** 2 * np.isfinite(residuals[:-1])
        together += np.nansum(weight * residuals[1:] * residuals[:-1], axis=(0, 1))
        apart += np.nansum(weight * (residuals[1:] ** 2 + residuals[:-1] ** 2) / 2, axis=(0, 1))
    correlation = np.minimum(np.divide(together, apart), _MOST_PERSISTENCE)
    return np.where(correlation > _LEAST_PERSISTENCE, correlation, 0)


def _with_bad_ones(
    noise: Noise, samples: Sequence[Measurements], cleaned: Sequence[Measurements]
) -> Noise:
    """Name the stations and facets that are far noisier than the rest, and random in themselves.

    One that merely fits the model badly is kept, with the little weight that its noise gives it.
    """
    sample = samples[0]
    usable = np.any([each.usable for each in cleaned], axis=0)
    sigma = np.where(usable, noise.sigma_mtecu(sample.stations, sample.facets), np.nan)
    changes = np.concatenate([np.diff(each.tec_mtecu, axis=0) for each in samples])
    changes = changes - common_to_facets(changes)
    changes[np.abs(changes) < NOISE_FLOOR_MTECU] = np.nan  # repeats
    random_mtecu = _RANDOM_WRAPS * wrap_mtecu(sample.frequency_hz)

    def bad(axis: int, names: Sequence[str], among: Mask, zero: Mask | bool) -> tuple[str, ...]:
        level = robust.median(sigma, axis).ravel()
        step_scatter = np.fmin(robust.scatter(changes, (0, 1 + axis)).ravel() / np.sqrt(2), level)
        useless = (level > _BAD_RATIO * robust.median(level)) & (step_scatter > random_mtecu)
        # A station at zero that disagrees with the rest is dead, not the reference.
        dead = zero & (level > _DEAD_RATIO * robust.median(level))
        return tuple(names[i] for i in np.flatnonzero(among & (useless | dead)))

    return replace(
        noise,
        bad_stations=bad(1, sample.stations.names, sample.near, sample.suspect_reference),
        bad_facets=bad(0, sample.facets.names, usable.any(axis=0), False),
    )


def _named(names: Sequence[str], values: Floats, usual: float = 1.0) -> dict[str, float]:
    return {
        name: rounded(value, 3) for name, value in zip(names, values, strict=True) if value != usual
    }
