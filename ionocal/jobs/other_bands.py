"""Which files of other bands take part: those that help to predict the main input's own facets."""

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
from ionocal.jobs.predict import Request, make_request, stream
from ionocal.jobs.report import Report
from ionocal.judging.scores import MODEL, NOISE
from ionocal.measurements.other_bands import OtherBand
from ionocal.measurements.piece import ReadOptions
from ionocal.measurements.reading import open_solutions
from ionocal.measurements.survey import Survey
from ionocal.model import Model
from ionocal.physics import sky
from ionocal.physics.geometry import distances
from ionocal.physics.scene import REMOTE_LIMIT_KM
from ionocal.solutions import Mask, SlotSource
from ionocal.timeline import Bins, evenly, iso

log = logging.getLogger(__name__)

# Beyond this gap between two fields, their rays hardly meet in the layer.
_WIDEST_GAP_RAD = np.radians(5)
_LEAST_GAIN = 0.02  # in the squared error of held-out facets
_TRIAL_RUNS = 4
_TRIAL_SLOTS = 12

# From a survey, whose usable slots are the ones to fit, and some other bands.
Fit = Callable[[Survey, Sequence[OtherBand]], Model]


def open_other_bands(paths: Sequence[Path], main: SlotSource, bins: Bins) -> list[OtherBand]:
    """Open the files, and refuse any that did not look through the main input's ionosphere."""
    bands = []
    for number, path in enumerate(paths, 1):
        source = open_solutions(path, ReadOptions()).without_repeats()
        survey = usable_survey(source, path)
        band = OtherBand(str(path), number, source, survey, bins.cadence_s)
        if not band.covers(main.times_mjd_s).any():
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
        bands.append(band)
    return bands


@dataclass(frozen=True)
class Choice:
    """The bands that helped, the model with them, and the model of the main input alone."""

    bands: tuple[OtherBand, ...]
    left_out: tuple[str, ...]
    model: Model
    model_alone: Model

    @property
    def names(self) -> dict[str, Any]:
        return {"used": [band.name for band in self.bands], "left_out": list(self.left_out)}

    def summary(self, alone: dict[str, Any], joint: dict[str, Any]) -> dict[str, Any]:
        """Return the JSON for these bands, from the summaries without them and with them."""
        key = "expected_phase_rms_rad"
        return self.names | {key: {"without": alone[key]["after"], "with": joint[key]["after"]}}


def choose_bands(
    source: SlotSource, found: Survey, bands: Sequence[OtherBand], fit: Fit, runner: Runner
) -> Choice:
    """Fit the main input alone, and then take in each band that lowers its held-out error."""
    model = model_alone = fit(found, ())
    chosen: list[OtherBand] = []
    left_out = []
    for band in bands:
        trial = [*chosen, band]
        covered = np.any([each.covers(source.times_mjd_s) for each in trial], axis=0)
        joint = fit(replace(found, usable_slots=found.usable_slots & covered), trial)
        joint = _spliced(joint, model_alone, source, covered)
        request = _trial_request(source, found, band.covers(source.times_mjd_s))
        before = _held_out(replace(request, other_bands=tuple(chosen)), model, runner)
        after = _held_out(replace(request, other_bands=tuple(trial)), joint, runner)
        if _helps(before, after):
            chosen, model = trial, joint
        else:
            log.warning("%s does not help to predict held-out facets, and is left out", band.name)
            left_out.append(band.name)
    return Choice(tuple(chosen), tuple(left_out), model, model_alone)


def _spliced(joint: Model, alone: Model, source: SlotSource, covered: Mask) -> Model:
    """Return the joint model where the other bands have data, and else that of the main input."""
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


def _trial_request(source: SlotSource, found: Survey, covered: Mask) -> Request:
    """Return a request for one calibrator in a few runs of slots, which is all a check needs."""
    slots = np.flatnonzero(covered & found.usable_slots)
    runs = np.array_split(slots, max(1, -(-len(slots) // _TRIAL_SLOTS)))
    slots = np.concatenate([runs[index] for index in evenly(len(runs), _TRIAL_RUNS)])
    target = source.directions.take(np.arange(1))
    request = make_request(
        source, found, target, times_mjd_s=source.times_mjd_s[slots], quietly=True
    )
    return replace(request, settings=replace(request.settings, with_sigma=False))


def _held_out(request: Request, model: Model, runner: Runner) -> Report:
    report = request.new_report()
    for _ in stream(request, model, runner, report):
        pass
    return report


def expected_alone(request: Request, choice: Choice, runner: Runner) -> dict[str, Any]:
    """Return the errors that a prediction would expect without the other bands."""
    axes = replace(request.axes, directions=request.settings.probes)
    own_facets = sky.matches(axes.directions.radec_rad, request.source.directions.radec_rad)
    settings = replace(request.settings, with_sigma=False)
    alone = replace(request, axes=axes, own_facets=own_facets, settings=settings, other_bands=())
    return _held_out(alone, choice.model_alone, runner).expected_summary()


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
