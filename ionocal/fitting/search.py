"""From raw samples to a fitted family: first guess, outliers, noise and starts."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ionocal.errors import IonocalError
from ionocal.fitting import noise as noise_model
from ionocal.fitting.family import OPTIONAL_TERMS, Family, Physical, State, Values
from ionocal.fitting.likelihood import likelihood
from ionocal.fitting.model import IonosphereModel
from ionocal.fitting.newton import Estimate, maximise
from ionocal.measurements import robust
from ionocal.measurements.measured import Batch, Sample
from ionocal.model import Noise, rounded
from ionocal.physics.covariance import Covariance
from ionocal.threads import concurrently

# Matrix entries in one evaluation of the likelihood, over all samples.
_START_ENTRIES = 120_000  # for each sample
_REFINE_ENTRIES = 1_500_000
_NEEDED_GAIN, _SETTLED = 2.0, 0.15


def optimise(
    family: Family,
    batches: Sequence[Batch],
    start: Values,
    *,
    fit_noise: bool = True,
    precision: float = 0.2,
    to_beat: float = -np.inf,
) -> Estimate:
    return maximise(IonosphereModel(family, batches, start, fit_noise), precision, to_beat)


def first_guess(samples: Sequence[Sample], layer: str, fixed: Noise | None) -> State:
    """A Kolmogorov layer whose scatter across facets matches that of the data."""
    family = Physical("kolmogorov", layer)
    values = IonosphereModel(family, [], {}).values
    noise = fixed or noise_model.first_guess(samples)
    sample = samples[0]
    tec_mtecu = np.concatenate([each.tec_mtecu for each in samples])[:, sample.near]
    by_station = robust.median(tec_mtecu, axis=2)
    observed = robust.scatter(tec_mtecu - by_station, axis=(0, 2))
    # With the priors' centres, remote stations scatter by about a quarter of the column.
    values["column_mtecu"] = 4 * float(np.nanpercentile(np.r_[observed.ravel(), 0], 90)) + 0.1
    values["station_mtecu"] = values["station_10km_mtecu"] = (
        float(np.nanmax(np.r_[robust.scatter(by_station, axis=0).ravel(), 0])) / 4 + 0.1
    )
    return State({name: rounded(value) for name, value in values.items()}, noise, fixed is not None)


def clean(
    family: Family, samples: Sequence[Sample], state: State, rounds: int = 2
) -> tuple[State, list[Sample]]:
    """Learn the noise, and reject outliers, with the covariance held where it is."""
    noise, cleaned = noise_model.learn(
        [covariance_for(family, state, sample) for sample in samples],
        samples,
        state.noise,
        rounds,
        state.fixed_noise,
    )
    cleaned = [sample for sample in cleaned if sample.usable.any()]
    if not cleaned:
        raise IonocalError("every solution was rejected as an outlier")
    return replace(state, noise=noise), cleaned


def covariance_for(family: Family, state: State, sample: Sample) -> Covariance:
    return family.covariances(state.values, sample.batch(state.noise).design)(state.values)


def subsets(samples: Sequence[Sample], noise: Noise, entries: int) -> list[Batch]:
    return [sample.batch(noise, int(np.sqrt(entries / len(samples)))) for sample in samples]


def absorb(state: State, estimate: Estimate) -> State:
    values = {name: rounded(value) for name, value in estimate.values.items()}
    level_mtecu = rounded(state.noise.level_mtecu * values.pop("noise_scale"))
    return replace(state, values=values, noise=replace(state.noise, level_mtecu=level_mtecu))


def best_of_starts(
    family: Family, cleaned: Sequence[Sample], state: State, starts: Sequence[Values]
) -> State:
    batches = subsets(cleaned, state.noise, _START_ENTRIES * len(cleaned))
    best = None
    for start in starts:
        estimate = optimise(
            family,
            batches,
            state.values | start,
            fit_noise=not state.fixed_noise,
            precision=1.0,
            to_beat=best.log_posterior if best else -np.inf,
        )
        if best is None or estimate.log_posterior > best.log_posterior:
            best = estimate
    return absorb(state, best) if best else state


def needless_terms(
    family: Family, cleaned: Sequence[Sample], state: State, estimate: Estimate
) -> list[str]:
    """Optional terms that the data are as well off without; kept, they would only widen errors."""
    batches = subsets(cleaned, state.noise, _REFINE_ENTRIES)
    doubtful = [
        name
        for name in OPTIONAL_TERMS
        if name in state.values and estimate.sigmas[name] > 0.25 * state.values[name]
    ]
    needless: list[str] = []
    whole = log_likelihood(family, batches, state.values) if doubtful else 0.0
    for name in doubtful:
        without = state.values | dict.fromkeys([*needless, name], 0.0)
        if log_likelihood(family, batches, without) > whole - _NEEDED_GAIN:
            needless.append(name)
    return needless


def log_likelihood(family: Family, batches: Sequence[Batch], values: Values) -> float:
    def of(batch: Batch) -> float:
        covariance = family.covariances(values, batch.design)(values)
        return likelihood(covariance, batch, 1.0).log_value

    return sum(concurrently(of, batches))


def refine(
    family: Family, samples: Sequence[Sample], state: State
) -> tuple[State, Estimate, list[Sample]]:
    """Alternate between the noise and the covariance until the two agree."""
    state, cleaned = clean(family, samples, state)
    for _ in range(3):
        before = state
        batches = subsets(cleaned, state.noise, _REFINE_ENTRIES)
        estimate = _optimise_station_split(family, batches, state)
        state = absorb(state, estimate)
        if _change(before, state, ("column_mtecu", "sigma_mtecu", "hpd_km")) < _SETTLED:
            # The noise that all stations gave is better than the subset's.
            return replace(state, noise=before.noise), estimate, cleaned
        state, cleaned = clean(family, samples, state)
        if _change(before, state, ()) < _SETTLED:
            break
    return state, estimate, cleaned


def _optimise_station_split(family: Family, batches: Sequence[Batch], state: State) -> Estimate:
    """Large offsets at remote stations pass for independent or for smooth, so both get a try."""
    climb = partial(optimise, family, batches, fit_noise=not state.fixed_noise)
    first = climb(state.values)
    independent_mtecu = first.values["station_mtecu"]
    if independent_mtecu < np.median(batches[0].design.noise_mtecu):
        return first
    smooth = {
        "station_mtecu": independent_mtecu / 10,
        "station_10km_mtecu": max(first.values["station_10km_mtecu"], 3 * independent_mtecu),
    }
    second = climb(first.values | smooth, to_beat=first.log_posterior)
    return max(first, second, key=lambda estimate: estimate.log_posterior)


def _change(before: State, after: State, names: Sequence[str]) -> float:
    """The largest change in the logarithm of the noise level or of a named parameter."""
    pairs = [(before.values[name], after.values[name]) for name in names if name in after.values]
    pairs.append((before.noise.level_mtecu + 1e-9, after.noise.level_mtecu + 1e-9))
    return max(abs(np.log(new / old)) for old, new in pairs)
