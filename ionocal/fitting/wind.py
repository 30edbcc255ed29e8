"""Finding the wind without a guess: a global search on a small subset, then the likelihood."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ionocal.fitting.family import Menu, Physical, State, Values
from ionocal.fitting.likelihood import LogLikelihood, data_covariance, dense_factor
from ionocal.fitting.newton import Estimate
from ionocal.fitting.pruning import pruned
from ionocal.fitting.sampling import is_narrow, window_designs
from ionocal.fitting.search import best_of_starts, optimise
from ionocal.fitting.selection import Candidates
from ionocal.gp import linear
from ionocal.gp.choice import posterior_for_targets
from ionocal.gp.design import Design
from ionocal.measurements.measured import Measurements
from ionocal.model import Noise
from ionocal.physics.covariance import Covariance
from ionocal.physics.scales import fed_scales
from ionocal.solutions import Floats
from ionocal.threads import concurrently
from ionocal.timeline import evenly

_SEARCH_ROWS = 400
_FINAL_ENTRIES = 2_400_000
_FASTEST_M_PER_S = 450.0
_FINEST_M_PER_S = 15.0
_RELATIVE_STEP = 0.28
_TRIAL_CORRELATIONS = (0.4, 0.9)
# The rise in log likelihood, over slots that share only their station terms, that counts as flow.
_LEAST_GAIN = 15.0
_SURE_GAIN = 60.0  # a first fit that gains this much needs no second look
_HOPEFUL_SHARE = 0.4  # of the best wind's gain so far, for a wind to be tried on more samples
_HELD_SHARE = 0.6  # of the last segment's gain; with less, the wind may have turned
# In log posterior. The best values themselves lie half a unit above the true ones, for each one.
_PRECISION = 1.0
_PRECISION_PER_VALUE = 2.5e-4  # a prediction loses by the share that each value has of what is left
# With one or two facets, rows are few and long windows affordable.
_NARROW_SEARCH_STRIDE = 2
_NARROW_STRIDES = (1, 2, 4, 7, 11)
_NARROW_ROWS = 170


@dataclass(frozen=True)
class Flow:
    """A fit with every term of motion. The next segment's fit starts from it."""

    family: Physical
    estimate: Estimate
    gain: float  # in log likelihood, over slots that share only their station terms

    @property
    def gain_per_value(self) -> float:
        return self.gain / self.estimate.value_count


def find_flow(
    family: Physical, cleaned: Sequence[Measurements], state: State, menu: Menu, before: Flow | None
) -> tuple[Flow, Physical, Estimate, list[Design]] | None:
    """Return the flow, the family that it needs, and that family's fit and designs.

    The winds are searched only if the flow of the segment `before` no longer fits. The result is
    None if the data show no flow.
    """
    narrow = is_narrow(cleaned[0].usable.any(axis=0).sum())
    small, designs = _designs(cleaned, state.noise, narrow)
    if not small:
        return None
    # In one direction, only time tells noise from a station's own term.
    last = replace(state, fixed_noise=state.fixed_noise or not narrow)
    # Otherwise single slots tell the layer better than the few rows of the search do.
    start = last if narrow else replace(last, held=frozenset(family.parameters))
    flowing = family.having("flow", *({"evolution", "drift"} & set(menu.terms)))
    flowing = flowing if "wave" in family.terms else flowing.lacking("drift")
    still = {name: state.values[name] for name in family.parameters}

    def judged(family: Physical, estimate: Estimate) -> Flow:
        return Flow(family, estimate, _flow_gain(family, designs, estimate.values, still))

    found = []
    if before:
        # Single slots say little of the layer in one direction.
        values = state.values | before.estimate.values | ({} if narrow else still)
        followed = replace(flowing, kernel=before.family.kernel)
        start_there = replace(start, values=values | {"noise_scale": 1.0})
        found.append(judged(followed, optimise(followed, designs, start_there, _PRECISION)))
    dropped = not before or found[0].gain_per_value < _HELD_SHARE * before.gain_per_value
    if dropped and (peaks := _search(family, state.values, small, narrow)):
        estimate = best_of_starts(flowing, small, start, peaks)
        if narrow:
            fits = Candidates(designs, start.fixed_noise, free_factors=False)
            fits.fit(flowing, estimate.values)
            fits.walk_kernels(flowing, menu.kernels)
            flowing, estimate = fits.leader, fits.best
        found.append(judged(flowing, estimate))
    if not found:
        return None
    flow = max(found, key=lambda each: each.estimate.log_posterior)
    needed = pruned(
        flow.family, designs, flow.estimate.values, frozenset() if narrow else family.terms
    )
    rows = int(np.sqrt(_FINAL_ENTRIES / len(small)))
    final = designs if narrow else window_designs(cleaned, state.noise, (1,), rows)
    precision = max(_PRECISION, _PRECISION_PER_VALUE * LogLikelihood(needed, final).value_count)
    estimate = optimise(needed, final, replace(last, values=flow.estimate.values), precision)
    if flow.gain > _SURE_GAIN or _flow_gain(needed, final, estimate.values, still) > _LEAST_GAIN:
        return flow, needed, estimate, final
    return None


def _designs(
    cleaned: Sequence[Measurements], noise: Noise, narrow: bool
) -> tuple[list[Design], list[Design]]:
    """Return the designs for the search of winds, and those for the fit with every term."""
    longest = max(len(each.times_mjd_s) for each in cleaned)
    first = (_NARROW_SEARCH_STRIDE if narrow and longest > 8 else 1,)
    small = window_designs(cleaned, noise, first, _SEARCH_ROWS)
    if narrow:
        strides = [count for count in _NARROW_STRIDES if count <= max(1, longest // 2)]
        return small, window_designs(cleaned, noise, strides, _NARROW_ROWS) or small
    return small, small


def _flow_gain(family: Physical, designs: Sequence[Design], values: Values, still: Values) -> float:
    """Return the rise in log likelihood over slots that share only their station terms."""
    unshared = {"timescale_s": 0.0, "wave_timescale_s": 0.0}
    log_likelihood = LogLikelihood(family, designs).value
    rivals = (values | unshared, values | still | unshared)
    return log_likelihood(values) - max(map(log_likelihood, rivals))


def _search(
    family: Physical, values: Values, designs: Sequence[Design], narrow: bool
) -> list[Values]:
    """Return starts at the best of all plausible winds; none if no wind gains anything."""
    winds = _trial_winds()
    gains = np.zeros((len(winds), len(_TRIAL_CORRELATIONS)))
    for index in evenly(len(designs), 4 if narrow else 2):
        least_gain = _HOPEFUL_SHARE * gains.max() if gains.max() > _SURE_GAIN else -np.inf
        hopeful = gains.max(axis=1) >= least_gain
        winds = winds[hopeful]
        gains = gains[hopeful] + _gains(family, values, designs[index], winds)
    return _peaks(winds, gains, float(designs[0].rays.time_s.max())) if gains.max() > 0 else []


def _trial_winds() -> Floats:
    """Return winds on rings whose spacing grows with speed, as the peak's width does."""
    winds = [np.zeros((1, 2))]
    speed = _FINEST_M_PER_S
    while speed < _FASTEST_M_PER_S:
        step = max(_FINEST_M_PER_S, _RELATIVE_STEP * speed)
        heading = np.linspace(0, 2 * np.pi, round(2 * np.pi * speed / step), endpoint=False)
        winds.append(speed * np.column_stack([np.sin(heading), np.cos(heading)]))
        speed += step
    return np.vstack(winds)


def _gains(family: Physical, values: Values, design: Design, winds: Floats) -> Floats:
    """Return the gain in log likelihood of the second slots, by (wind, trial correlation)."""
    covariance = family.covariance(values, design)
    covariance = covariance.with_float32(design.rays, 0.01 * design.quiet_mtecu2)
    first, second = (design[design.lag == lag] for lag in (0, 1))
    (whiten_a, white_a), (whiten_b, white_b) = concurrently(
        lambda lag: _whitened(covariance, lag), (first, second)
    )
    still = family.ionosphere(values)

    def gains(wind_m_per_s: Floats) -> Floats:
        gain = np.full(len(_TRIAL_CORRELATIONS), -np.inf)
        blown = replace(
            still,
            wind_east_m_per_s=wind_m_per_s[0],
            wind_north_m_per_s=wind_m_per_s[1],
            timescale_s=1e9,
            wave_timescale_s=1e9,
        )
        terms = zip(covariance.fed_terms, fed_scales(blown), strict=True)
        frozen = Covariance([replace(term, scale=scale) for term, scale in terms])
        lagged = frozen.matrix(second.rays, first.rays)
        lagged = linear.times_lower_transposed(linear.lower_times(whiten_b, lagged), whiten_a)
        explained = linear.gram(lagged)
        predicted = linear.product(lagged, white_a)
        for i, correlation in enumerate(_TRIAL_CORRELATIONS):
            try:
                factor = linear.cholesky(np.eye(len(lagged)) - correlation**2 * explained)
            except np.linalg.LinAlgError:
                continue
            left = linear.solve_lower(factor, white_b - correlation * predicted)
            determinant = white_b.shape[1] * np.log(np.diag(factor)).sum()
            gain[i] = (np.sum(white_b**2) - np.sum(left**2)) / 2 - determinant
        return gain

    return np.array(concurrently(gains, winds))


def _whitened(covariance: Covariance, design: Design) -> tuple[Floats, Floats]:
    """Return one lag's whitening matrix, and its whitened (row, window) values."""
    matrix = data_covariance(covariance.matrix(design.rays, design.rays), design)
    whitener = linear.invert_lower(dense_factor(matrix, design))
    filled = posterior_for_targets(covariance, design).condition(design.values_mtecu).filled_mtecu
    return whitener, linear.lower_times(whitener, np.ascontiguousarray(filled.T))


def _peaks(winds: Floats, gains: Floats, lag_s: float) -> list[Values]:
    """Return starts at the best trial, and at a rival peak well away from it if there is one."""
    best = gains.max(axis=1)
    first = int(np.argmax(best))
    reach = 2 * _FINEST_M_PER_S + 0.6 * np.linalg.norm(winds[first])
    rivals = np.where(np.linalg.norm(winds - winds[first], axis=1) > reach, best, 0)
    second = int(np.argmax(rivals))
    return [
        {
            "wind_east_m_per_s": winds[i, 0],
            "wind_north_m_per_s": winds[i, 1],
            "timescale_s": -lag_s / np.log(_TRIAL_CORRELATIONS[np.argmax(gains[i])]),
        }
        for i in ([first, second] if rivals[second] > 0.7 * best[first] else [first])
    ]
