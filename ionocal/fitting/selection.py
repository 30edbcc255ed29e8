"""Which FED kernel the data favour, and with which further terms."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ionocal.fitting.family import CONTESTED_TERMS, Menu, Physical, State, Values
from ionocal.fitting.gpflow_model import IonosphereModel
from ionocal.fitting.likelihood import LogLikelihood
from ionocal.fitting.newton import Estimate, maximise
from ionocal.fitting.sampling import slot_designs
from ionocal.fitting.search import START_ENTRIES, absorb, best_of_starts, clean, first_guess
from ionocal.gp.design import Design
from ionocal.measurements.measured import Measurements
from ionocal.model import Noise
from ionocal.physics.spectrum import SMOOTHNESS

_CONTEST_ENTRIES = 700_000  # of the matrices in one evaluation of the likelihood
_STARTS_BOTTOM_KM = (110.0, 400.0)
# Neighbouring slots are not independent, so a term must earn this much beyond its Occam factor.
_TERM_EVIDENCE = 5.0
_FAR_BEHIND = 40.0  # past a kernel that trails by so much, the next one is not tried
_WAVE_START_KM = 20.0
_STRETCH_START = 2.5
_AZIMUTHS_DEG = (0.0, 45.0, 90.0, 135.0)


class Contest:
    """Families that are fitted to the same values, each with the noise of every station free.

    Noise that was learned under one kernel would hide the fine structure of a rougher one.
    """

    def __init__(
        self, designs: Sequence[Design], first: Physical, start: State, by_station: bool = True
    ) -> None:
        self.designs, self.start, self.by_station = designs, start, by_station
        self.estimates: dict[Physical, Estimate] = {}
        self.abandoned: set[Physical] = set()
        self.enter(first, start.values)

    @property
    def leader(self) -> Physical:
        return max(self.estimates, key=self._score)

    @property
    def best(self) -> Estimate:
        return self.estimates[self.leader]

    @property
    def log_evidence(self) -> Values:
        """Against the leader, of the families that reached their optimum."""
        return {
            family.name: estimate.log_evidence - self.best.log_evidence
            for family, estimate in self.estimates.items()
            if family not in self.abandoned
        }

    def run(self, menu: Menu) -> None:
        """A term at a time, and the kernel again whenever a term has changed the picture."""
        self._try_elongation(menu)
        self._try_kernels(menu)
        before = self.leader.terms
        if "wave" in menu.terms and "wave" not in before:
            self._try_wave(menu)
        self.try_stretch(menu)
        self.try_motion(menu)
        self._try_elongation(menu)
        if self.leader.terms - {"wave"} != before:
            self._try_kernels(menu)

    def enter(self, family: Physical, values: Values) -> None:
        if family in self.estimates:
            return
        to_beat = self.best.log_posterior if self.estimates else -np.inf
        model = IonosphereModel(
            family, self.designs, values, not self.start.fixed_noise, self.by_station
        )
        estimate = self.estimates[family] = maximise(model, 0.5, to_beat)
        # A family cannot do worse than one that it contains, except by its Occam factor.
        nested = (
            e
            for f, e in self.estimates.items()
            if f.kernel == family.kernel and f.terms < family.terms
        )
        stuck = any(
            estimate.log_posterior < each.log_posterior - _FAR_BEHIND / 2 for each in nested
        )
        if (stuck or not estimate.reached) and family != self.leader:
            self.abandoned.add(family)

    def try_stretch(self, menu: Menu) -> None:
        """Its azimuth has more than one optimum, so the start is the best of four."""
        if "stretch" in menu.terms and "wave" in self.leader.terms:
            family = self.leader.having("stretch")
            values = self.best.values
            hpd_km = values["wave_hpd_km"] * (values.get("wave_stretch", 1) / _STRETCH_START) ** 0.3
            stretched = values | {"wave_stretch": _STRETCH_START, "wave_hpd_km": hpd_km}
            starts = [stretched | {"wave_azimuth_deg": azimuth} for azimuth in _AZIMUTHS_DEG]
            if family not in self.estimates:
                self.enter(family, max(starts, key=LogLikelihood(family, self.designs).value))

    def try_motion(self, menu: Menu) -> None:
        if "flow" not in self.leader.terms:
            return
        if "evolution" in menu.terms:
            values = self.best.values
            slower = {
                name: 3 * values[name]
                for name in ("timescale_s", "wave_timescale_s")
                if name in values
            }
            self.enter(self.leader.having("evolution"), values | slower)
        if "drift" in menu.terms and "wave" in self.leader.terms:
            self.enter(self.leader.having("drift"), self.best.values)

    def _try_elongation(self, menu: Menu) -> None:
        leader, values = self.leader, self.best.values
        if "elongation" in leader.terms:
            if self.best.sigmas["elongation"] > (values["elongation"] - 1) / 6:
                self.enter(leader.lacking("elongation"), values)
        elif "elongation" in menu.terms:
            self.enter(leader.having("elongation"), values | {"elongation": 1.5})

    def _try_kernels(self, menu: Menu) -> None:
        """Outwards in smoothness, each kernel starting from its neighbour."""
        leader = self.leader
        middle = menu.kernels.index(self.leader.kernel)
        for side in (menu.kernels[middle + 1 :], menu.kernels[:middle][::-1]):
            previous = leader
            for family in (replace(leader, kernel=kernel) for kernel in side):
                if self._score(previous) < self._score(self.leader) - _FAR_BEHIND:
                    break
                self.enter(family, self.estimates[previous].values)
                previous = family

    def _try_wave(self, menu: Menu) -> None:
        """A large wave makes a rough medium look smoother, so rougher kernels get a try too."""
        plain = self.leader
        for kernel in menu.kernels[menu.kernels.index(plain.kernel) :]:
            family = replace(plain, kernel=kernel).having("wave")
            values = self.estimates.get(family.lacking("wave"), self.estimates[plain]).values
            # The wave takes over the large scales, and the small ones stay the same.
            hpd_km = min(values["hpd_km"], _WAVE_START_KM)
            exponent = min(SMOOTHNESS.get(kernel, 1), 1)
            start = {
                "hpd_km": hpd_km,
                "column_mtecu": values["column_mtecu"] * (hpd_km / values["hpd_km"]) ** exponent,
                "wave_column_mtecu": values["column_mtecu"],
                "wave_timescale_s": values.get("timescale_s", 1.0),
            }
            self.enter(family, values | start)
            if kernel != plain.kernel and family != self.leader:
                break

    def _score(self, family: Physical) -> float:
        extra = len(family.terms & set(CONTESTED_TERMS))
        return self.estimates[family].log_evidence - _TERM_EVIDENCE * extra


def choose_family(
    samples: Sequence[Measurements], plain: Physical, menu: Menu, fixed: Noise | None
) -> tuple[Contest, State]:
    """Return the contest between families on single slots, and its leader's fit."""
    rough = replace(plain, kernel="kolmogorov")
    state, cleaned = clean(rough, samples, first_guess(rough, samples, fixed))
    opener = replace(plain, kernel="m32" if "m32" in menu.kernels else menu.kernels[0])
    designs = slot_designs(cleaned, state.noise, START_ENTRIES * len(cleaned))
    starts = [{"bottom_km": km} for km in _STARTS_BOTTOM_KM]
    state, cleaned = clean(
        opener, samples, absorb(state, best_of_starts(opener, designs, state, starts))
    )
    # Stations whose noise is about the usual all start from the same.
    odd = {name: x for name, x in state.noise.station_factors.items() if not 0.5 < x < 2}
    even = replace(state.noise, station_factors=odd)
    contest = Contest(slot_designs(cleaned, even, _CONTEST_ENTRIES), opener, state)
    contest.run(menu)
    return contest, absorb(state, contest.best)
