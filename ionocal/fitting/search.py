"""From raw samples to a fitted family: first guess, outliers, noise and starts."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ionocal.errors import IonocalError
from ionocal.fitting import noise as noise_model
from ionocal.fitting.family import Family, Physical, State, Values
from ionocal.fitting.gpflow_model import IonosphereModel
from ionocal.fitting.likelihood import LogLikelihood
from ionocal.fitting.newton import Estimate, maximise
from ionocal.fitting.sampling import slot_designs
from ionocal.gp.design import Design
from ionocal.measurements import robust
from ionocal.measurements.measured import Measurements
from ionocal.model import Noise, rounded

# Matrix entries in one evaluation of the likelihood: for each sample, and over all of them.
START_ENTRIES = 90_000
FULL_ENTRIES = 1_500_000
# In the logarithm of a sigma. Such a change is worth its square in log likelihood for each value.
_SETTLED = 0.15
_SPLIT_FACETS = 10


def optimise(
    family: Family,
    designs: Sequence[Design],
    start: State,
    precision: float = 0.2,
    to_beat: float = -np.inf,
) -> Estimate:
    model = IonosphereModel(family, designs, start.values, not start.fixed_noise, held=start.held)
    return maximise(model, precision, to_beat)


def first_guess(family: Physical, samples: Sequence[Measurements], fixed: Noise | None) -> State:
    """Return a layer whose scatter over facets, or else stations, is that of the data."""
    values = IonosphereModel(family, [], {}).values
    del values["noise_scale"]
    noise = fixed or noise_model.first_guess(samples)
    tec_mtecu = np.concatenate([each.tec_mtecu for each in samples])[:, samples[0].near]
    by_station = noise_model.common_to_facets(tec_mtecu)
    observed = robust.scatter(tec_mtecu - by_station, axis=(0, 2))
    # With the priors' modes, remote stations scatter by about a quarter of the column.
    values["column_mtecu"] = 4 * float(np.nanpercentile(np.r_[observed.ravel(), 0], 90)) + 0.1
    values["station_mtecu"] = values["station_10km_mtecu"] = (
        float(np.nanmax(np.r_[robust.scatter(by_station, axis=0).ravel(), 0])) / 4 + 0.1
    )
    return State({name: rounded(value) for name, value in values.items()}, noise, fixed is not None)


def clean(
    family: Family, samples: Sequence[Measurements], state: State, rounds: int = 2
) -> tuple[State, list[Measurements]]:
    """Learn the noise, unwrap and reject outliers, with the covariance held where it is."""
    noise, cleaned = noise_model.learn(
        lambda design: family.covariance(state.values, design),
        samples,
        state.noise,
        rounds,
        state.fixed_noise,
    )
    cleaned = [sample for sample in cleaned if sample.usable.any()]
    if not cleaned:
        raise IonocalError("every solution was rejected as an outlier")
    return replace(state, noise=noise), cleaned


def absorb(state: State, estimate: Estimate) -> State:
    values = {name: rounded(value) for name, value in estimate.values.items() if "[" not in name}
    noise = replace(
        state.noise,
        level_mtecu=rounded(state.noise.level_mtecu * values.pop("noise_scale")),
        astrometry_arcsec=values.get("astrometry_arcsec", 0.0),
    )
    return replace(state, values=values, noise=noise)


def best_of_starts(
    family: Family,
    designs: Sequence[Design],
    state: State,
    starts: Sequence[Values],
    precision: float = 1.0,
) -> Estimate:
    best = optimise(family, designs, replace(state, values=state.values | starts[0]), precision)
    for start in starts[1:]:
        start_state = replace(state, values=state.values | start)
        estimate = optimise(family, designs, start_state, precision, best.log_posterior)
        best = max(best, estimate, key=lambda each: each.log_posterior)
    return best


def settle(
    family: Family, samples: Sequence[Measurements], state: State, entries: int = FULL_ENTRIES
) -> tuple[State, Estimate, list[Measurements], list[Design]]:
    """Alternate between the noise and the covariance until the two agree."""
    state, cleaned = clean(family, samples, state)
    for _ in range(3):
        before = state
        designs = slot_designs(cleaned, state.noise, entries)
        estimate = _optimise_station_split(family, cleaned, designs, state)
        state = absorb(state, estimate)
        # Noise and fine structure can stand in for each other, so a long step may gain little.
        gained = estimate.gain > _SETTLED**2 * estimate.value_count
        if not gained and _noise_change(before.noise, state.noise, cleaned[0]) < _SETTLED:
            # The noise that all stations gave is better than the subset's.
            noise = replace(state.noise, level_mtecu=before.noise.level_mtecu)
            return replace(state, noise=noise), estimate, cleaned, designs
        state, cleaned = clean(family, samples, state)
        if _noise_change(before.noise, state.noise, cleaned[0]) < _SETTLED:
            break
    return state, estimate, cleaned, designs


def _noise_change(before: Noise, after: Noise, sample: Measurements) -> float:
    """Return the rms change in the logarithm of each value's sigma."""
    old, new = (each.sigma_mtecu(sample.stations, sample.facets) for each in (before, after))
    return float(np.sqrt(np.mean(np.log(new / old) ** 2)))


def _optimise_station_split(
    family: Family, samples: Sequence[Measurements], designs: Sequence[Design], state: State
) -> Estimate:
    """Large offsets at remote stations pass for independent or for smooth, so both get a try."""
    first = optimise(family, designs, state)
    independent_mtecu = first.values["station_mtecu"]
    if "station_10km_mtecu" not in first.values or independent_mtecu < np.median(
        designs[0].noise_mtecu
    ):
        return first
    smooth = {
        "station_mtecu": independent_mtecu / 10,
        "station_10km_mtecu": max(first.values["station_10km_mtecu"], 3 * independent_mtecu),
    }
    second = optimise(family, designs, replace(state, values=first.values | smooth))
    second = replace(second, gain=first.gain + second.log_posterior - first.log_posterior)
    # The core tells them apart, and the designs hold few of its stations.
    judge = LogLikelihood(family, slot_designs(samples, state.noise, FULL_ENTRIES, _SPLIT_FACETS))
    return max(first, second, key=lambda estimate: judge.value(estimate.values))
