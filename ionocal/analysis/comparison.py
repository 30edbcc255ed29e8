"""The physical kernel against its competitors, on facets that none of them has seen."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ionocal.analysis.competitors import COMPETITORS, STARTS, Competitor
from ionocal.cleaning.slots import slot_design
from ionocal.fitting import noise as noise_model
from ionocal.fitting import search
from ionocal.fitting.family import Family, Menu, Physical, State, Values
from ionocal.fitting.pruning import zero_amplitudes
from ionocal.fitting.sampling import slot_designs
from ionocal.fitting.selection import choose_family
from ionocal.gp.choice import posterior_for_targets
from ionocal.gp.conditional import Conditional
from ionocal.judging.rivals import nearest_value
from ionocal.measurements import robust
from ionocal.measurements.measured import Measurements
from ionocal.model import Noise
from ionocal.physics.sky import separations_rad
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
    joint: Sequence[Measurements],
    held: Mask,
    *,
    plain: Physical,
    menu: Menu,
    fixed: Noise | None,
    reference: int,
    may_be_truth: bool,
    rng: np.random.Generator,
    tracked: Callable[[Iterable[str], int], Iterable[str]] = lambda names, _: names,
) -> Comparison:
    """`joint` holds the observed facets, and those marked as `held`."""
    observed = [sample.without(held) for sample in joint]
    flags = [np.isnan(sample.tec_mtecu) for sample in joint]
    shared: list[Measurements] = []
    fitted: dict[str, tuple[Family, State]] = {}
    choice = choose_family(observed, plain, menu, fixed)
    physical = choice.family
    state = choice.state
    families: dict[str, Family] = {"physical": physical}
    families |= {name: Competitor(name) for name in COMPETITORS}
    families["isotropic"] = physical.lacking("elongation", "stretch")
    for name in tracked(families, len(families)):
        family = families[name]
        if name == "isotropic" and family == physical:
            fitted[name] = fitted["physical"]
            continue
        start = state if isinstance(family, Physical) else _competitor_start(family, shared, state)
        final, estimate, cleaned, designs = search.settle(family, observed, start)
        shared = shared or cleaned
        flags = _also_flagged(flags, joint, cleaned, ~held)
        zeros = zero_amplitudes(family, designs, estimate)
        fitted[name] = family, replace(final, values=final.values | zeros)

    # The paper's held-out probability is that of noisy values, so a clean truth is given noise.
    level_mtecu = fitted["physical"][1].noise.level_mtecu
    noise_free = may_be_truth and _is_noise_free(joint, held, fitted["physical"])
    noisy = list(joint)
    if noise_free:
        noisy = [_with_noise(sample, held, level_mtecu, reference, rng) for sample in joint]
    for name, (family, state) in () if noise_free else fitted.items():
        relearned, cleaned = search.clean(family, joint, state, rounds=3)
        flags = _also_flagged(flags, joint, cleaned, held)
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
    nearest = nearest_value((values - values[:, reference, None])[..., ~held], separation)
    contestants.append(Contestant("nearest", nearest - truth))
    counts = np.maximum(np.isfinite(values).sum(axis=1) - 1, 0).sum(axis=0)
    return Comparison(
        contestants=contestants,
        physical=physical,
        observed_count=int(counts[~held].sum()),
        held_count=int(counts[held].sum()),
        noise_free=noise_free,
        calibrator_distance_deg=np.degrees(separation.min(axis=1)),
    )


def _also_flagged(
    flags: Sequence[Mask],
    samples: Sequence[Measurements],
    cleaned: Sequence[Measurements],
    facets: Mask,
) -> list[Mask]:
    return [
        old | (_changed(given, new) & facets)
        for old, given, new in zip(flags, samples, cleaned, strict=True)
    ]


def _changed(given: Measurements, cleaned: Measurements) -> Mask:
    """Return the values that were rejected, or unwrapped, which would favour the model that did."""
    return ~(np.abs(robust.centred(given.tec_mtecu - cleaned.tec_mtecu)) < given.wrap_mtecu / 2)


def _competitor_start(family: Family, cleaned: Sequence[Measurements], physical: State) -> State:
    """Return a first fit, which starts from the physical one's noise and station terms."""
    values = {name: physical.values[name] for name in family.parameters if name in physical.values}
    values["sigma_mtecu"] = physical.values["column_mtecu"] / 2
    start = replace(physical, values=values)
    designs = slot_designs(cleaned, start.noise, search.START_ENTRIES * len(cleaned))
    return search.absorb(start, search.best_of_starts(family, designs, start, STARTS))


def _is_noise_free(joint: Sequence[Measurements], held: Mask, fitted: tuple[Family, State]) -> bool:
    family, state = fitted
    alone = [sample.without(~held) for sample in joint]
    start = State(state.values, noise_model.first_guess(alone))
    learned = search.clean(family, alone, start, rounds=3)[0].noise
    return learned.level_mtecu < _NOISE_FREE_RATIO * state.noise.level_mtecu


def _with_noise(
    sample: Measurements, held: Mask, level_mtecu: float, reference: int, rng: np.random.Generator
) -> Measurements:
    noise = rng.normal(0, level_mtecu, sample.tec_mtecu.shape) * held
    noise[:, reference] = 0
    return replace(sample, tec_mtecu=sample.tec_mtecu + noise)


def _with_held_noise(state: State, relearned: Noise, sample: Measurements, held: Mask) -> State:
    """Return the fitted noise, with a factor for each held-out facet."""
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
    samples: Sequence[Measurements],
    held: Mask,
    reference: int,
    truth_mtecu: Floats,
    noise_free: bool,
) -> Contestant:
    """log p(held-out | observed) = log p(both) - log p(observed)."""
    lpo = both = 0.0
    means, variances = [], []
    for sample in samples:
        whole, seen = (slot_design(each, state.noise) for each in (sample, sample.without(held)))
        covariance = family.covariance(state.values, whole)
        both += posterior_for_targets(covariance, whole, _RANK_TOLERANCE).log_evidence(
            whole.values_mtecu
        )
        posterior = posterior_for_targets(covariance, seen, _RANK_TOLERANCE)
        lpo += posterior.log_evidence(seen.values_mtecu)
        targets = sample.facets.take(np.flatnonzero(held))
        rays = sample.scene.rays(targets, sample.middle_mjd_s)
        found = Conditional.of(posterior, seen.values_mtecu).differences(
            rays, reference, len(targets)
        )
        mean, variance = found.mean, found.variances
        if not noise_free:
            noise = robust.median(sample.sigma_mtecu(state.noise), 0)[0][:, held] ** 2
            variance = variance + (noise + noise[reference]).ravel()
        means.append(mean)
        variances.append(variance)
    mean, variance = (np.vstack(each).reshape(truth_mtecu.shape) for each in (means, variances))
    parameters = family.fields(state.values) | {"noise_mtecu": state.noise.level_mtecu}
    return Contestant(
        name=name,
        error_mtecu=mean - truth_mtecu,
        sigma_mtecu=np.sqrt(variance),
        lpo=lpo,
        lph=both - lpo,
        parameters=parameters,
    )
