"""Which files of `--also` take part: those that help to predict the main input's facets."""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ionocal.errors import InputError
from ionocal.jobs.execution import Runner
from ionocal.jobs.opening import usable_survey
from ionocal.jobs.predict import Request, stream
from ionocal.jobs.report import Report
from ionocal.judging.scores import AFTER, MODEL, NOISE
from ionocal.measurements.other_inputs import OtherInput
from ionocal.measurements.piece import ReadOptions
from ionocal.measurements.reading import open_solutions
from ionocal.measurements.survey import Survey
from ionocal.model import Model
from ionocal.physics import sky
from ionocal.physics.geometry import distances
from ionocal.physics.scene import REMOTE_LIMIT_KM
from ionocal.solutions import Indices, Mask, SlotSource
from ionocal.timeline import Bins, evenly, iso

log = logging.getLogger(__name__)

# Beyond this gap between two fields, their rays hardly meet in the layer.
_WIDEST_GAP_RAD = np.radians(5)
_LEAST_GAIN = 0.02  # in the squared error of held-out facets
_TRIAL_RUNS = 4
_TRIAL_SLOTS = 12

# From a survey, whose usable slots are the ones to fit, and some other inputs.
Fit = Callable[[Survey, Sequence[OtherInput]], Model]


def open_other_inputs(paths: Sequence[Path], main: SlotSource, bins: Bins) -> list[OtherInput]:
    """Open the files, and refuse any that did not look through the main input's ionosphere."""
    others = []
    for number, path in enumerate(paths, 1):
        source = open_solutions(path, ReadOptions()).without_repeats()
        survey = usable_survey(source, path)
        other = OtherInput(str(path), number, source, survey, bins.cadence_s)
        if not other.covers(main.times_mjd_s).any():
            raise InputError(
                f"--also {path}: is from another time, {iso(source.times_mjd_s[0])} to "
                f"{iso(source.times_mjd_s[-1])}, and the solutions start at "
                f"{iso(main.times_mjd_s[0])}; give a file of the same night"
            )
        gap_rad = sky.closest(source.directions.radec_rad, main.directions.radec_rad)[1].min()
        if gap_rad > _WIDEST_GAP_RAD:
            raise InputError(
                f"--also {path}: is from another part of the sky, {np.degrees(gap_rad):.0f} "
                "degrees from the nearest calibrator; give a file of this field or one beside it"
            )
        if (
            gap_km := distances(source.stations.itrf_km, main.stations.itrf_km).min()
        ) > REMOTE_LIMIT_KM:
            raise InputError(f"--also {path}: is from another array, {gap_km:.0f} km away")
        others.append(other)
    return others


@dataclass(frozen=True)
class ChosenInputs:
    """The other inputs that helped, the model with them, and the model of the main input alone."""

    used: tuple[OtherInput, ...]
    left_out: tuple[str, ...]
    model: Model
    model_alone: Model
    gain_rad2: float  # by how much they lower the expected squared error

    @property
    def names(self) -> dict[str, Any]:
        return {"used": [other.name for other in self.used], "left_out": list(self.left_out)}

    def summary(self, joint: dict[str, Any]) -> dict[str, Any]:
        """Return the JSON for these inputs, from the summary of the run with them."""
        after = joint[key := "expected_phase_rms_rad"]["after"]
        without = float(np.sqrt(max(after**2 + self.gain_rad2, 0)))
        return self.names | {key: {"without": without, "with": after}}


def choose_inputs(
    request: Request, others: Sequence[OtherInput], fit: Fit, runner: Runner
) -> ChosenInputs:
    """Fit the main input alone, and then add each other input that lowers its held-out error."""
    source, found = request.source, request.survey
    model = model_alone = fit(found, ())
    if others:  # the solutions must belong to the same places with them as without
        found = replace(found, patches_deg=request.matched(model).segments[0].noise.patches_deg)
    chosen: list[OtherInput] = []
    left_out, gain_rad2 = [], 0.0
    for other in others:
        covered = np.any([each.covers(source.times_mjd_s) for each in (*chosen, other)], axis=0)
        joint = fit(replace(found, usable_slots=found.usable_slots & covered), [*chosen, other])
        joint = _spliced(joint, model_alone, source, covered)
        overlapping = other.covers(source.times_mjd_s)[found.usable_slots]
        slots = np.flatnonzero(found.usable_slots)[overlapping]
        before = _trial(request, slots, chosen, model, runner)
        after = _trial(request, slots, [*chosen, other], joint, runner)
        if before.expected and after.expected and _helps(before, after):
            chosen, model = [*chosen, other], joint
            old, new = (each.rms_rad()[AFTER] ** 2 for each in (before.expected, after.expected))
            gain_rad2 += overlapping.mean() * (old - new)
        else:
            log.warning("%s does not help to predict held-out facets, and is left out", other.name)
            left_out.append(other.name)
    return ChosenInputs(tuple(chosen), tuple(left_out), model, model_alone, gain_rad2)


def _spliced(joint: Model, alone: Model, source: SlotSource, covered: Mask) -> Model:
    """Return the joint model where the other inputs have data, and else the main input's."""
    if covered.all() or joint is alone:
        return joint
    times = source.times_mjd_s
    owners = np.where(covered, joint.segment_indices(times), -1 - alone.segment_indices(times))
    segments = []
    for run in np.split(np.arange(len(times)), np.flatnonzero(np.diff(owners)) + 1):
        segment = (joint if covered[run[0]] else alone).at(times[run[0]])
        start_mjd_s, end_mjd_s = times[run[[0, -1]]].tolist()
        segments.append(replace(segment, start_mjd_s=start_mjd_s, end_mjd_s=end_mjd_s))
    return replace(joint, segments=tuple(segments))


def _trial(
    request: Request, slots: Indices, others: Sequence[OtherInput], model: Model, runner: Runner
) -> Report:
    """Return the held-out errors of a model, from predicting one target in a few of these slots."""
    runs = np.array_split(slots, max(1, -(-len(slots) // _TRIAL_SLOTS)))
    slots = np.concatenate([runs[index] for index in evenly(len(runs), _TRIAL_RUNS)])
    target = request.axes.directions.take(np.arange(1))
    request = replace(
        request,
        axes=replace(
            request.axes, times_mjd_s=request.source.times_mjd_s[slots], directions=target
        ),
        settings=replace(request.settings, with_sigma=False),
        own_facets=np.array([-1]),
        other_inputs=tuple(others),
    )
    report = request.new_report()
    for _ in stream(request, model, runner, report):
        pass
    return report


def _helps(before: Report, after: Report) -> bool:
    if before.losses is None or after.losses is None:
        return False
    near = before.distance_km < REMOTE_LIMIT_KM
    old, new = (
        each.squares_rad2[:, near].sum(axis=1) / (each.counts[near].sum(axis=0) + 1e-9)
        for each in (before.losses, after.losses)
    )
    # A noisy facet says little about who predicts it better.
    weights = 1 / (old[NOISE] + np.median(old[MODEL]) + 1e-12)
    return bool(weights @ new[MODEL] < (1 - _LEAST_GAIN) * (weights @ old[MODEL]))
