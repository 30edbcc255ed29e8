"""The fit of a night: the kernel is chosen once, then every time segment gets its own values."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ionocal.errors import InputError, IonocalError, listing
from ionocal.fitting import astrometry
from ionocal.fitting.family import FURTHER_TERMS, ChosenFamily, Menu, Physical
from ionocal.fitting.noise import summarised
from ionocal.fitting.sampling import DIVISIBLE_S, plan_samples, pooled
from ionocal.jobs.execution import Runner
from ionocal.jobs.stored_model import listed_facets, places_deg
from ionocal.measurements.measured import Measurements
from ionocal.measurements.other_inputs import OtherInput, joined
from ionocal.measurements.survey import Survey
from ionocal.model import KERNELS, LAYERS, Model, Noise, Patches, Segment
from ionocal.physics.geomagnetism import field_angles_deg
from ionocal.physics.quadrature import trapezoid_rule
from ionocal.solutions import Floats, Indices, SlotSource
from ionocal.timeline import iso

log = logging.getLogger(__name__)
GIVEN_NOISE = "given"
_HIGHEST_PLAUSIBLE_KM = 1500.0
_USUAL_HEIGHT_KM = 300.0
# So many segments are fitted in turn, each from the last. A cluster takes such chains side by side.
_CHAIN_SEGMENTS = 4
_Part = tuple[list[Measurements], Floats]  # a segment's samples, and all its times


@dataclass(frozen=True)
class _Outcome:
    segment: Segment
    offsets: astrometry.Evidence | None = None  # what it says of the calibrators' positions
    failure: str = ""


@dataclass(frozen=True)
class FitOptions:
    kernel: str = "auto"
    layer: str = "shell"
    flow: bool | None = None  # None looks for it too, but does not warn if there is none
    noise: float | str | None = None  # mTECU, or GIVEN_NOISE for the solutions' own sigmas
    segment_minutes: float = 60.0
    trapezoid: int | None = None
    single_scale: bool = False

    def __post_init__(self) -> None:
        if self.kernel not in ("auto", *KERNELS) or self.layer not in LAYERS:
            raise InputError(f"the kernel is auto or one of {KERNELS}, the layer one of {LAYERS}")
        fixed_noise(self.noise)
        if not self.segment_minutes > 0:
            raise InputError("a segment must last more than 0 minutes")

    @property
    def menu(self) -> Menu:
        kernels = KERNELS if self.kernel == "auto" else (self.kernel,)
        return Menu(kernels, () if self.single_scale else FURTHER_TERMS)


def fixed_noise(noise: float | str | None) -> Noise | None:
    if noise is None:
        return None
    if noise == GIVEN_NOISE:
        return Noise(0.0)
    if isinstance(noise, str) or not 0 < noise < 1e9:
        raise InputError(f"the noise is {noise!r}; give a positive number of mTECU")
    return Noise(float(noise))


def fit_model(
    source: SlotSource,
    found: Survey,
    options: FitOptions,
    runner: Runner,
    others: Sequence[OtherInput] = (),
) -> Model:
    """Fit the solutions' usable slots, together with any other inputs."""
    facets = listed_facets(source, others)
    plans = plan_samples(source, found, options.segment_minutes)
    times = found.bins.times_mjd_s
    size = found.bins.size
    if isinstance(options.noise, float | int):
        options = replace(options, noise=options.noise / size**0.5)

    def load(picks: Sequence[Indices]) -> list[Measurements]:
        return [
            joined(found.measure_bins(source, bins), [each.measure(times[bins]) for each in others])
            for bins in picks
        ]

    pilot = runner.map(_choose, [(load(pooled(plans)), options, found.patches_deg)])
    (chosen,) = runner.tracked("Choosing the kernel", pilot, 1)
    chains = np.array_split(np.arange(len(plans)), -(-len(plans) // _CHAIN_SEGMENTS))
    tasks = (
        (chosen, [(load(plans[i][1]), times[plans[i][0]]) for i in chain], options)
        for chain in chains
    )
    segments = []
    offsets = None
    for outcomes in runner.tracked("Fitting", runner.map(_fit_chain, tasks), len(chains)):
        for outcome in outcomes:
            segments.append(outcome.segment)
            if outcome.offsets:
                offsets = outcome.offsets + offsets if offsets else outcome.offsets
            if outcome.failure:
                log.warning(
                    "the fit from %s failed (%s), and the night's is used",
                    iso(outcome.segment.start_mjd_s),
                    outcome.failure,
                )
    model = Model(
        tuple(segments),
        {name: round(value, 1) for name, value in chosen.log_evidence.items()},
        chosen.abandoned,
        places_deg(facets),
    ).averaged(1 / size)
    if offsets:
        model = model.changed("noise", lambda each: offsets.applied_to(each.noise, facets))
    if high := [s for s in segments if s.ionosphere.height_km > _HIGHEST_PLAUSIBLE_KM]:
        log.warning(
            "the fitted layer lies above %.0f km from %s, so the differences between facets may "
            "not be the ionosphere's; check the verdict",
            _HIGHEST_PLAUSIBLE_KM,
            listing((iso(segment.start_mjd_s) for segment in high), 3),
        )
    if options.flow and (still := [s for s in segments if not s.ionosphere.flows]):
        starts = listing((iso(segment.start_mjd_s) for segment in still), 3)
        log.warning("the data show no flow from %s; there the model is instantaneous", starts)
    return model


def plain_family(samples: Sequence[Measurements], layer: str) -> Physical:
    """Return the family with the terms that the data's shape allows, and no further ones."""
    sample = samples[0]
    slots = sum(len(each.times_mjd_s) for each in samples)
    stations, facets = (
        np.any([each.usable for each in samples], axis=(0, 2 - axis)).sum() for axis in (0, 1)
    )
    terms = {"facets"} if facets > 1 else set()
    span_s = samples[-1].times_mjd_s[-1] - sample.times_mjd_s[0]
    if astrometry.can_be_found(int(stations), int(facets), slots, span_s):
        terms.add("astrometry")
    above_km = np.array([0, 0, _USUAL_HEIGHT_KM])
    return Physical(
        "m32",
        layer,
        frozenset(terms),
        field_angles_deg(sample.scene.site, above_km, sample.middle_mjd_s),
    )


def _choose(task: tuple[list[Measurements], FitOptions, Patches]) -> ChosenFamily:
    """Choose the family. Without patches, choose again if the solutions belong elsewhere."""
    from ionocal.fitting.places import located
    from ionocal.fitting.selection import choose_family

    samples, options, patches_deg = task
    plain = plain_family(samples, options.layer)
    given = samples, plain, options.menu, fixed_noise(options.noise)
    try:
        chosen = choose_family(*given, patches_deg)
        findable = len(chosen.cleaned) > 1 and "astrometry" in plain.terms
        findable = findable and not patches_deg and len(samples[0].input_stations) == 1
        if findable and (moved := located(chosen.family, chosen.cleaned, chosen.state)):
            chosen = choose_family(*given, moved.noise.patches_deg)
        return replace(chosen, cleaned=())
    except np.linalg.LinAlgError as error:
        raise IonocalError(f"the fit failed: {error}; try --noise, or another --kernel") from error


def _fit_chain(task: tuple[ChosenFamily, list[_Part], FitOptions]) -> list[_Outcome]:
    """Fit consecutive segments, and halve any in which the ionosphere changes."""
    from ionocal.fitting.segment import Start, fit_segment

    chosen, parts, options = task
    family = chosen.family
    if options.trapezoid:
        family = replace(family, rule=trapezoid_rule(options.trapezoid))
    start = Start(family, chosen.state)
    outcomes = []
    pending = list(parts)
    while pending:
        samples, times_mjd_s = pending.pop(0)
        span = float(times_mjd_s[0]), float(times_mjd_s[-1])
        try:
            fitted = fit_segment(samples, start, span, options.menu, options.flow is not False)
        except (np.linalg.LinAlgError, IonocalError) as error:
            nights = Segment(*span, family.ionosphere(chosen.state.values), chosen.state.noise)
            outcome = _Outcome(nights, failure=str(error))
        else:
            start = fitted.end
            if fitted.changing and len(samples) == 4 and span[1] - span[0] > DIVISIBLE_S:
                earlier, later = np.array_split(times_mjd_s, 2)
                pending[:0] = [(samples[:2], earlier), (samples[2:], later)]
                continue
            outcome = _Outcome(fitted.segment, fitted.astrometry)
        if options.noise == GIVEN_NOISE:
            noise = summarised(outcome.segment.noise, samples[0])
            outcome = replace(outcome, segment=replace(outcome.segment, noise=noise))
        outcomes.append(outcome)
    return outcomes
