"""The fit of a night: the kernel is chosen once, then every time segment gets its own values."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ionocal.errors import InputError, IonocalError
from ionocal.fitting.family import Physical, State, Values
from ionocal.formats.times import iso, split
from ionocal.jobs.execution import Runner
from ionocal.measurements.measured import Sample
from ionocal.measurements.survey import Survey, listing
from ionocal.model import KERNELS, LAYERS, Model, Noise, Segment
from ionocal.physics.geometry import HORIZON_SINE
from ionocal.physics.quadrature import trapezoid_rule
from ionocal.physics.scene import Scene
from ionocal.predicting.windows import LONGEST_GAP_S, cadence_s, stride_s
from ionocal.solutions import Floats, Indices, SlotSource

log = logging.getLogger(__name__)
GIVEN_NOISE = "given"
_SAMPLE_HALF_SPAN_S = 125.0  # sharing a geometry for this long adds under 1% to the error
_SAMPLE_SLOTS = 8
_HIGHEST_PLAUSIBLE_KM = 1500.0
_DIVISIBLE_S = 1500.0  # a longer segment is halved if the ionosphere changes within it


@dataclass(frozen=True)
class FitOptions:
    kernel: str = "auto"
    layer: str = "shell"
    flow: bool = False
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


def fixed_noise(noise: float | str | None) -> Noise | None:
    if noise is None:
        return None
    if noise == GIVEN_NOISE:
        return Noise(0.0)
    if isinstance(noise, str) or not 0 < noise < 1e9:
        raise InputError(f"the noise is {noise!r}; give a positive number of mTECU")
    return Noise(float(noise))


def fit_model(source: SlotSource, found: Survey, options: FitOptions, runner: Runner) -> Model:
    fixed = fixed_noise(options.noise)
    scene, times = Scene.of(source.stations), source.times_mjd_s
    plans = plan_samples(source, found, options.segment_minutes)

    def load(picks: Sequence[Indices]) -> list[Sample]:
        return [Sample.of(source.read(slots), scene) for slots in picks]

    pilot = runner.map(_choose, [(load(pooled(plans)), options, fixed)])
    ((family, state, evidence),) = runner.tracked("Choosing the kernel", pilot, 1)
    tasks = ((family, load(picks), state, times[run], options) for run, picks in plans)
    segments = []
    for fitted, failure in runner.tracked("Fitting", runner.map(_fit, tasks), len(plans)):
        segments += fitted
        if failure:
            start = iso(fitted[0].start_mjd_s)
            log.warning("the fit from %s failed (%s), and the night's is used", start, failure)
    model = Model(tuple(segments), {name: round(value, 1) for name, value in evidence.items()})
    if high := [s for s in segments if s.ionosphere.height_km > _HIGHEST_PLAUSIBLE_KM]:
        log.warning(
            "the fitted layer lies above %.0f km from %s, so the differences between facets may "
            "not be the ionosphere's; check the leave-one-out figures",
            _HIGHEST_PLAUSIBLE_KM,
            listing((iso(segment.start_mjd_s) for segment in high), 3),
        )
    if options.flow and (still := [s for s in segments if not s.ionosphere.flows]):
        starts = listing((iso(segment.start_mjd_s) for segment in still), 3)
        log.warning("the data show no flow from %s; there the model is instantaneous", starts)
    return model


def plan_samples(
    source: SlotSource, found: Survey, segment_minutes: float
) -> list[tuple[Indices, list[Indices]]]:
    """For each segment, its slots, and a few well-spread groups of them to fit."""
    times, scene = source.times_mjd_s, Scene.of(source.stations)
    usable = np.flatnonzero(found.usable_slots)
    plans = []
    for run in (usable[part] for part in split(times[usable], 60 * segment_minutes)):
        span_s = np.ptp(times[run])
        count = 1 if len(run) < 4 and span_s <= LONGEST_GAP_S else 2
        if span_s > _DIVISIBLE_S or cadence_s(times[run]) > _SAMPLE_HALF_SPAN_S:
            count = 4
        picks = [_around_middle(times, part) for part in np.array_split(run, count) if len(part)]
        middles = np.array([times[slots].mean() for slots in picks])
        risen = (scene.sky(source.directions, middles)[..., 2] > 2 * HORIZON_SINE).any(axis=1)
        if risen.any():
            plans.append((run, [slots for slots, up in zip(picks, risen, strict=True) if up]))
    if not plans:
        raise InputError("no usable slot has a calibrator above the horizon; check the times")
    return plans


def pooled(plans: Sequence[tuple[Indices, list[Indices]]]) -> list[Indices]:
    """Groups of slots that stand for the whole night."""
    picks = [slots for _, each in plans for slots in each]
    count = min(len(picks), 2 if len(plans) == 1 and len(picks[0]) > 2 else 4)
    return [picks[int((i + 0.5) * len(picks) / count)] for i in range(count)]


def _around_middle(times_mjd_s: Floats, slots: Indices) -> Indices:
    cadence = cadence_s(times_mjd_s[slots])
    step = max(1, min(round(stride_s(cadence) / cadence), len(slots) // 4)) if cadence else 1
    slots = slots[::step]
    distance_s = np.abs(times_mjd_s[slots] - times_mjd_s[slots[len(slots) // 2]])
    nearest = np.argsort(distance_s, kind="stable")[:_SAMPLE_SLOTS]
    reach_s = np.where(np.arange(len(nearest)) < 2, LONGEST_GAP_S, _SAMPLE_HALF_SPAN_S)
    return np.sort(slots[nearest[distance_s[nearest] <= reach_s]])


def _choose(task: tuple[list[Sample], FitOptions, Noise | None]) -> tuple[Physical, State, Values]:
    from ionocal.fitting.selection import choose_physical

    samples, options, fixed = task
    try:
        return choose_physical(samples, options.kernel, options.layer, fixed, options.single_scale)
    except np.linalg.LinAlgError as error:
        raise IonocalError(f"the fit failed: {error}; try --noise, or another --kernel") from error


def _fit(
    task: tuple[Physical, list[Sample], State, Floats, FitOptions],
) -> tuple[list[Segment], str]:
    """The segments, and the cause if the fit failed."""
    from ionocal.fitting.noise import summarised
    from ionocal.fitting.segment import fit_segment

    family, samples, state, times_mjd_s, options = task
    if options.trapezoid:
        family = replace(family, rule=trapezoid_rule(options.trapezoid))
    span = float(times_mjd_s[0]), float(times_mjd_s[-1])
    try:
        segment, changing = fit_segment(family, samples, state, span, options.flow)
    except (np.linalg.LinAlgError, IonocalError) as error:
        segment, failure = Segment(*span, family.ionosphere(state.values), state.noise), str(error)
    else:
        failure = ""
        if changing and len(samples) == 4 and span[1] - span[0] > _DIVISIBLE_S:
            halves = zip((samples[:2], samples[2:]), np.array_split(times_mjd_s, 2), strict=True)
            first, second = (_fit((family, some, state, times, options)) for some, times in halves)
            return first[0] + second[0], first[1] or second[1]
    if options.noise == GIVEN_NOISE:
        segment = replace(segment, noise=summarised(segment.noise, samples[0]))
    return [segment], failure
