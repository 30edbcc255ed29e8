"""The physical kernel against its competitors, on facets that none of them has seen."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ionocal.analysis.competitors import COMPETITORS, STARTS, Competitor
from ionocal.fitting import noise as noise_model
from ionocal.fitting import search
from ionocal.fitting.family import Family, Physical, State, Values
from ionocal.fitting.selection import choose_physical
from ionocal.gp.conditional import Conditional
from ionocal.gp.posterior import Posterior
from ionocal.measurements import robust
from ionocal.measurements.measured import Sample
from ionocal.model import Noise
from ionocal.physics.sky import separations_rad
from ionocal.predicting.validation import nearest_facet
from ionocal.solutions import Floats, Mask

_RANK_TOLERANCE = 0.005
_NOISE_FREE_RATIO = 0.5


@dataclass(frozen=True)
class Contestant:
    """Errors and sigmas are (slot, station, held-out facet), relative to the reference."""

    name: str
    error_mtecu: Floats
    sigma_mtecu: Floats | None = None
    lpo: float = np.nan
    lph: float = np.nan
    parameters: Values | None = None


@dataclass(frozen=True)
class Comparison:
    contestants: list[Contestant]
    physical: Physical
    observed_count: int
    held_count: int
    noise_free: bool  # whether the held-out values are a truth without noise
    calibrator_distance_deg: Floats  # of each held-out facet


def compare(
    joint: Sequence[Sample],
    held: Mask,
    *,
    kernel: str,
    layer: str,
    fixed: Noise | None,
    single_scale: bool,
    reference: int,
    may_be_truth: bool,
    rng: np.random.Generator,
    tracked: Callable[[Iterable[str], int], Iterable[str]] = lambda names, _: names,
) -> Comparison:
    """`joint` holds the observed facets, and those marked as `held`."""
    observed = [sample.without(held) for sample in joint]
    flags = [np.isnan(sample.tec_mtecu) for sample in joint]
    shared: list[Sample] = []
    fitted: dict[str, tuple[Family, State]] = {}
    physical, state, _ = choose_physical(observed, kernel, layer, fixed, single_scale)
    for name in tracked(("physical", *COMPETITORS), 1 + len(COMPETITORS)):
        family: Family = physical if name == "physical" else Competitor(name)
        start = state if name == "physical" else _competitor_start(family, shared, state)
        final, estimate, cleaned = search.refine(family, observed, start)
        shared = shared or cleaned
        flags = _also_flagged(flags, cleaned, ~held)
        needless = search.needless_terms(family, cleaned, final, estimate)
        fitted[name] = family, replace(final, values=final.values | dict.fromkeys(needless, 0.0))

    # The paper's held-out probability is that of noisy values, so a clean truth is given noise.
    level_mtecu = fitted["physical"][1].noise.level_mtecu
    noise_free = may_be_truth and _is_noise_free(joint, held, fitted["physical"])
    noisy = list(joint)
    if noise_free:
        noisy = [_with_noise(sample, held, level_mtecu, reference, rng) for sample in joint]
    for name, (family, state) in () if noise_free else fitted.items():
        relearned, cleaned = search.clean(family, joint, state, rounds=3)
        flags = _also_flagged(flags, cleaned, held)
        fitted[name] = family, _with_held_noise(state, relearned.noise, joint[0], held)
    # All models are judged on the same values: those that none of them rejects.
    noisy = [sample.without(flag) for sample, flag in zip(noisy, flags, strict=True)]
    truths = joint if noise_free else noisy
    truth = np.concatenate([each.tec_mtecu for each in truths])[..., held]
    truth = truth - truth[:, reference, None]
    truth[:, reference] = np.nan
    values = np.concatenate([sample.tec_mtecu for sample in noisy])
    truth[~np.isfinite(values[..., ~held]).any(axis=2)] = np.nan
    contestants = [
        _score(name, *pair, noisy, held, reference, truth, noise_free)
        for name, pair in fitted.items()
    ]
    radec_rad = joint[0].facets.radec_rad
    separation = separations_rad(radec_rad[held], radec_rad[~held])
    nearest = nearest_facet((values - values[:, reference, None])[..., ~held], separation)
    contestants.append(Contestant("nearest", nearest - truth))
    counts = np.maximum(np.isfinite(values).sum(axis=1) - 1, 0).sum(axis=0)
    return Comparison(
        contestants,
        physical,
        int(counts[~held].sum()),
        int(counts[held].sum()),
        noise_free,
        np.degrees(separation.min(axis=1)),
    )


def _also_flagged(flags: Sequence[Mask], cleaned: Sequence[Sample], facets: Mask) -> list[Mask]:
    return [
        old | (np.isnan(new.tec_mtecu) & facets) for old, new in zip(flags, cleaned, strict=True)
    ]


def _competitor_start(family: Family, cleaned: Sequence[Sample], physical: State) -> State:
    """With the physical fit's noise, outliers and station terms as a head start."""
    values = {name: physical.values[name] for name in family.parameters if name in physical.values}
    values["sigma_mtecu"] = physical.values["column_mtecu"] / 2
    return search.best_of_starts(family, cleaned, replace(physical, values=values), STARTS)


def _is_noise_free(joint: Sequence[Sample], held: Mask, fitted: tuple[Family, State]) -> bool:
    family, state = fitted
    alone = [sample.without(~held) for sample in joint]
    start = State(state.values, noise_model.first_guess(alone))
    learned = search.clean(family, alone, start, rounds=3)[0].noise
    return learned.level_mtecu < _NOISE_FREE_RATIO * state.noise.level_mtecu


def _with_noise(
    sample: Sample, held: Mask, level_mtecu: float, reference: int, rng: np.random.Generator
) -> Sample:
    noise = rng.normal(0, level_mtecu, sample.tec_mtecu.shape) * held
    noise[:, reference] = 0
    return replace(sample, tec_mtecu=sample.tec_mtecu + noise)


def _with_held_noise(state: State, relearned: Noise, sample: Sample, held: Mask) -> State:
    """The fitted noise, with a factor for each held-out facet."""
    ratio = relearned.sigma_mtecu(sample.stations, sample.facets)
    ratio = robust.median(
        ratio / state.noise.sigma_mtecu(sample.stations, sample.facets), 0
    ).ravel()
    factors = {sample.facets.names[i]: float(ratio[i]) for i in np.flatnonzero(held)}
    factors = state.noise.facet_factors | {
        name: factor * state.noise.facet_factors.get(name, 1.0) for name, factor in factors.items()
    }
    return replace(state, noise=replace(state.noise, facet_factors=factors))


def _score(
    name: str,
    family: Family,
    state: State,
    samples: Sequence[Sample],
    held: Mask,
    reference: int,
    truth_mtecu: Floats,
    noise_free: bool,
) -> Contestant:
    """log p(held-out | observed) = log p(both) - log p(observed)."""
    lpo = both = 0.0
    means, variances = [], []
    for sample in samples:
        covariance = search.covariance_for(family, state, sample)
        whole, seen = sample.batch(state.noise), sample.without(held).batch(state.noise)
        both += Posterior.of(covariance, whole.design, _RANK_TOLERANCE).log_evidence(
            whole.values_mtecu
        )
        posterior = Posterior.of(covariance, seen.design, _RANK_TOLERANCE)
        lpo += posterior.log_evidence(seen.values_mtecu)
        targets = sample.facets.take(np.flatnonzero(held))
        rays = sample.scene.rays(targets, float(sample.times_mjd_s.mean()))
        conditional = Conditional.of(posterior, seen.values_mtecu)
        mean, variance = conditional.differences(rays, reference, len(targets))
        noise = (sample.sigma_mtecu(state.noise)[:, held] ** 2) * (not noise_free)
        means.append(mean)
        variances.append(variance + (noise + noise[reference]).ravel())
    mean, variance = (np.vstack(each).reshape(truth_mtecu.shape) for each in (means, variances))
    parameters = family.fields(state.values) | {"noise_mtecu": state.noise.level_mtecu}
    return Contestant(name, mean - truth_mtecu, np.sqrt(variance), lpo, both - lpo, parameters)
