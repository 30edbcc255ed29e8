"""The choices that no slope leads to: the smoothness of the FED, and whether it has a wave.

They are made once for a night. All other terms are parameters of one model in every segment.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ionocal.fitting.family import ChosenFamily, Menu, Physical, State, Values
from ionocal.fitting.gpflow_model import IonosphereModel
from ionocal.fitting.likelihood import LogLikelihood
from ionocal.fitting.newton import Estimate, maximise
from ionocal.fitting.sampling import slot_designs, varied_designs
from ionocal.fitting.search import START_ENTRIES, absorb, best_of_starts, clean, first_guess
from ionocal.gp.design import Design
from ionocal.measurements.measured import Measurements
from ionocal.model import Noise, Patches
from ionocal.physics.spectrum import SMOOTHNESS

_CHOICE_ENTRIES = 700_000  # of the matrices in one evaluation of the likelihood
_STARTS_BOTTOM_KM = (110.0, 400.0)
# Neighbouring slots are not independent, so a term must earn this much beyond its Occam factor.
# So must a kernel other than that of turbulence: one that is too smooth gives too small a sigma.
_TERM_EVIDENCE = 5.0
_PRECISION = 1.0  # in log posterior; enough to rank the fits
_WAVE_START_KM = 20.0
SLIGHT_STRETCH = 1.5  # a start from which a stretch can go either way
_AZIMUTHS_DEG = (0.0, 45.0, 90.0, 135.0)


class Candidates:
    """Families that are fitted to the same values.

    With `free_factors`, each has the noise of every station and facet free: noise that was learned
    under one kernel would hide the fine structure of a rougher one.
    """

    def __init__(self, designs: Sequence[Design], fixed_noise: bool, free_factors: bool) -> None:
        self.designs = designs
        self.fixed_noise = fixed_noise
        self.free_factors = free_factors
        self.estimates: dict[Physical, Estimate] = {}

    @property
    def leader(self) -> Physical:
        return max(self.estimates, key=self._score)

    @property
    def best(self) -> Estimate:
        return self.estimates[self.leader]

    def fit(self, family: Physical, start: Values) -> None:
        to_beat = self.best.log_posterior if self.estimates else -np.inf
        model = IonosphereModel(
            family, self.designs, start, not self.fixed_noise, self.free_factors
        )
        self.estimates[family] = maximise(model, _PRECISION, to_beat)

    def walk_kernels(self, first: Physical, kernels: Sequence[str]) -> None:
        """Try rougher kernels than a fitted family's, and smoother ones if it still leads."""
        middle = kernels.index(first.kernel)
        self._walk(first, kernels[middle + 1 :])
        if self.leader == first:
            self._walk(first, kernels[:middle][::-1])

    def _walk(self, family: Physical, kernels: Sequence[str]) -> None:
        """Take these kernels in turn, each from the last, for as long as that gains."""
        for kernel in kernels:
            last, family = family, replace(family, kernel=kernel)
            self.fit(family, self.estimates[last].values)
            if self._score(family) <= self._score(last):
                return

    def _score(self, family: Physical) -> float:
        terms = family.terms & {"elongation", "wave"}
        claims = len(terms) if family.kernel == "kolmogorov" else len(terms) + 1
        return self.estimates[family].log_evidence - _TERM_EVIDENCE * claims


def choose_family(
    samples: Sequence[Measurements],
    plain: Physical,
    menu: Menu,
    fixed: Noise | None,
    patches_deg: Patches | None = None,
) -> ChosenFamily:
    """Return the family that single slots favour, with its fit."""
    opener = replace(plain, kernel="m32" if "m32" in menu.kernels else menu.kernels[0])
    state, cleaned = _first_fit(samples, opener, fixed, patches_deg or {})
    # Stations whose noise is about the usual all start from the same.
    odd = {name: x for name, x in state.noise.station_factors.items() if not 0.5 < x < 2}
    designs = varied_designs(cleaned, replace(state.noise, station_factors=odd), _CHOICE_ENTRIES)
    fits = Candidates(designs, state.fixed_noise, free_factors=True)
    fits.fit(opener, state.values)
    if "elongation" in menu.terms:
        fits.fit(opener.having("elongation"), fits.best.values | {"elongation": SLIGHT_STRETCH})
    fits.walk_kernels(fits.leader, menu.kernels)
    if "wave" in menu.terms:
        # A large wave makes a rough medium look smoother, so the kernel is open again.
        waving = fits.leader.having("wave", "stretch")
        start = with_wave(fits.best.values, waving.kernel)
        fits.fit(waving, best_azimuth(waving, designs, start))
        fits.walk_kernels(waving, menu.kernels)
    reached = {f: e for f, e in fits.estimates.items() if e.reached or f == fits.leader}
    return ChosenFamily(
        fits.leader,
        absorb(state, fits.best),
        {f.name: e.log_evidence - fits.best.log_evidence for f, e in reached.items()},
        tuple(sorted(family.name for family in fits.estimates if family not in reached)),
        cleaned,
    )


def _first_fit(
    samples: Sequence[Measurements], opener: Physical, fixed: Noise | None, patches_deg: Patches
) -> tuple[State, list[Measurements]]:
    """Return a fit to a few rows, and the samples as cleaned under it."""
    rough = replace(opener, kernel="kolmogorov")
    state = first_guess(rough, samples, fixed)
    state = replace(state, noise=replace(state.noise, patches_deg=patches_deg))
    state, cleaned = clean(rough, samples, state)
    designs = slot_designs(cleaned, state.noise, START_ENTRIES * len(cleaned))
    starts = [{"bottom_km": km} for km in _STARTS_BOTTOM_KM]
    return clean(opener, samples, absorb(state, best_of_starts(opener, designs, state, starts)))


def with_wave(values: Values, kernel: str) -> Values:
    """Return a start with the same small scales, in which a round wave has the large ones."""
    hpd_km = min(values["hpd_km"], _WAVE_START_KM)
    exponent = min(SMOOTHNESS.get(kernel, 1), 1)
    return values | {
        "hpd_km": hpd_km,
        "column_mtecu": values["column_mtecu"] * (hpd_km / values["hpd_km"]) ** exponent,
        "wave_column_mtecu": values["column_mtecu"],
        "wave_hpd_km": 4 * _WAVE_START_KM,
        "wave_stretch": 1.0,
        "wave_azimuth_deg": 0.0,
    }


def best_azimuth(family: Physical, designs: Sequence[Design], values: Values) -> Values:
    """Return the likeliest of a few stretched waves: the azimuth has more than one optimum."""
    hpd_km = values["wave_hpd_km"] * np.sqrt(values["wave_stretch"] / SLIGHT_STRETCH)
    stretched = values | {"wave_stretch": SLIGHT_STRETCH, "wave_hpd_km": hpd_km}
    starts = [stretched | {"wave_azimuth_deg": azimuth} for azimuth in _AZIMUTHS_DEG]
    if values["wave_stretch"] > SLIGHT_STRETCH:
        starts.append(values)
    return max(starts, key=LogLikelihood(family, designs).value)
