"""Which FED kernel the data favour, and whether with a second scale."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from ionocal.fitting.family import Physical, State, Values
from ionocal.fitting.newton import Estimate
from ionocal.fitting.search import absorb, best_of_starts, clean, first_guess, optimise, subsets
from ionocal.gp.posterior import Posterior
from ionocal.measurements.measured import Batch, Sample
from ionocal.model import KERNELS, Noise
from ionocal.physics.spectrum import SMOOTHNESS
from ionocal.threads import concurrently

# Matrix entries in one evaluation of the likelihood, over all samples.
_CONTEST_ENTRIES, _TURBULENCE_ENTRIES = 700_000, 3_000_000
_REMATCH_ROWS = 3000
_STARTS_BOTTOM_KM = (110.0, 400.0)
_SMOOTH_KERNELS = ("eq", "m52", "m32")
_WAVE_EVIDENCE = 5.0
_CLOSE_PER_VALUE = 0.02  # a lead in log evidence that the noise could overturn


def choose_physical(
    samples: Sequence[Sample], kernel: str, layer: str, fixed: Noise | None, single_scale: bool
) -> tuple[Physical, State, Values]:
    """The family with the highest evidence, its fit, and each family's log evidence against it."""
    state, cleaned = clean(
        Physical("kolmogorov", layer), samples, first_guess(samples, layer, fixed)
    )
    opener = Physical("m32" if kernel == "auto" else kernel, layer)
    state = best_of_starts(opener, cleaned, state, [{"bottom_km": km} for km in _STARTS_BOTTOM_KM])
    state, cleaned = clean(opener, samples, state)
    contest = _Contest(cleaned)
    contest.enter(opener, state)
    kernels = KERNELS if kernel == "auto" else (kernel,)
    # Outwards in smoothness, each kernel starting from its neighbour.
    middle = kernels.index(opener.kernel)
    for previous, name in (*pairwise(kernels[middle:]), *pairwise(kernels[middle::-1])):
        start = contest.estimates[Physical(previous, layer)].values
        contest.enter(Physical(name, layer), replace(state, values=start))
    # A large wave makes a rough medium look smoother, so the next rougher kernel gets a try too.
    leading = kernels.index(contest.leader.kernel)
    for name in () if single_scale else kernels[leading:]:
        family = Physical(name, layer, wave=True)
        start = _with_wave(family, contest.estimates[Physical(name, layer)].values)
        contest.enter(family, replace(state, values=start))
        if name != kernels[leading] and family != contest.leader:
            break
    if not fixed:
        contest.rematch_with_own_noise()
    if contest.leader.kernel in _SMOOTH_KERNELS and not single_scale:
        contest.try_turbulence()
    best, evidence = contest.leader, contest.log_evidence
    relative = {family.name: log - evidence[best] for family, log in evidence.items()}
    return best, contest.states[best], relative


class _Contest:
    """Families that are fitted to the same values."""

    def __init__(self, cleaned: Sequence[Sample]) -> None:
        self.cleaned = cleaned
        self.estimates: dict[Physical, Estimate] = {}
        self.states: dict[Physical, State] = {}
        self.log_evidence: dict[Physical, float] = {}

    @property
    def leader(self) -> Physical:
        return max(self.log_evidence, key=self._score)

    def enter(self, family: Physical, start: State) -> None:
        to_beat = max((each.log_posterior for each in self.estimates.values()), default=-np.inf)
        self.log_evidence[family] = self._fit(family, start, _CONTEST_ENTRIES, 0.5, to_beat)

    def rematch_with_own_noise(self) -> None:
        """Noise that was learned under a smooth kernel hides the fine structure of a rough one."""
        rematched: dict[Physical, float] = {}
        while rival := self._close_rougher_rival():
            leader = self.leader
            for family in (each for each in (leader, rival) if each not in rematched):
                rematched[family] = self._evidence_with_own_noise(family)
            lead = rematched[rival] - rematched[leader]
            self.log_evidence[rival] = self.log_evidence[leader] + lead
            if self.leader != rival:
                break

    def try_turbulence(self) -> None:
        """Faint fine structure hardly moves the mean, but it sets the errors on short baselines."""
        smooth, start = self.leader, self.states[self.leader]
        rough = replace(smooth, turbulence=True)
        plain = self._fit(smooth, start, _TURBULENCE_ENTRIES, 0.2)
        start = replace(start, values=self.estimates[smooth].values)
        gain = self._fit(rough, start, _TURBULENCE_ENTRIES, 0.2) - plain
        self.log_evidence[rough] = self.log_evidence[smooth] + gain

    def _fit(
        self,
        family: Physical,
        start: State,
        entries: int,
        precision: float,
        to_beat: float = -np.inf,
    ) -> float:
        estimate = optimise(
            family,
            subsets(self.cleaned, start.noise, entries),
            start.values,
            fit_noise=not start.fixed_noise,
            precision=precision,
            to_beat=to_beat,
        )
        self.estimates[family], self.states[family] = estimate, absorb(start, estimate)
        return estimate.log_evidence

    def _evidence_with_own_noise(self, family: Physical) -> float:
        """On all stations, since the many short baselines tell rough kernels apart."""
        own, _ = clean(family, self.cleaned, self.states[family])
        self._fit(family, own, _CONTEST_ENTRIES, 0.5)
        values = self.states[family].values

        def of(batch: Batch) -> float:
            covariance = family.covariances(values, batch.design)(values)
            posterior = Posterior.of(covariance, batch.design, for_targets=False)
            return posterior.log_evidence(batch.values_mtecu)

        batches = [sample.batch(own.noise, _REMATCH_ROWS) for sample in self.cleaned]
        return sum(concurrently(of, batches, 2))

    def _score(self, family: Physical) -> float:
        return self.log_evidence[family] - _WAVE_EVIDENCE * family.wave

    def _close_rougher_rival(self) -> Physical | None:
        leader = self.leader
        least = self._score(leader) - _CLOSE_PER_VALUE * sum(
            np.isfinite(b.values_mtecu).sum()
            for b in subsets(self.cleaned, self.states[leader].noise, _CONTEST_ENTRIES)
        )
        rivals = [
            family
            for family in self.log_evidence
            if KERNELS.index(family.kernel) == KERNELS.index(leader.kernel) + 1
            and family.kernel not in _SMOOTH_KERNELS
            and self._score(family) > least
        ]
        return max(rivals, key=self._score, default=None)


def _with_wave(family: Physical, values: Values) -> Values:
    """A start in which the wave takes over the large scales, and the small ones stay the same."""
    hpd_km = min(values["hpd_km"], 20.0)
    exponent = min(SMOOTHNESS.get(family.kernel, 1), 1)
    return values | {
        "hpd_km": hpd_km,
        "column_mtecu": values["column_mtecu"] * (hpd_km / values["hpd_km"]) ** exponent,
        "wave_column_mtecu": values["column_mtecu"],
    }
