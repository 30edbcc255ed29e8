"""A prediction as a stream of blocks, which any kind of output can consume."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ionocal.errors import InputError, listing
from ionocal.formats.checkpoint import Checkpoint
from ionocal.formats.prediction_file import prediction_writer
from ionocal.gp.windows import reach_s, strides_of
from ionocal.jobs.blocks import Block, BlockResult, Settings, predict_block
from ionocal.jobs.execution import Runner
from ionocal.jobs.fit import fixed_noise
from ionocal.jobs.report import Report
from ionocal.jobs.stored_model import matched
from ionocal.measurements.other_inputs import OtherInput
from ionocal.measurements.survey import Survey
from ionocal.model import Model, Segment
from ionocal.physics import sky
from ionocal.physics.geomagnetism import oriented
from ionocal.physics.geometry import HORIZON_SINE
from ionocal.physics.scene import Scene
from ionocal.prediction import Axes, Prediction
from ionocal.solutions import LEAST_FACETS, Directions, Floats, Indices, Mask, SlotSource, Stations
from ionocal.timeline import cadence_s, evenly, nearest, split

log = logging.getLogger(__name__)
MOST_PROBES = 32
_BLOCK_S = 3600.0
_BLOCK_SLOTS = 240
# Each part of the targets repeats the factorisations, so the parts are as large as memory allows.
_BLOCK_VALUES = 10_000_000
_BLOCK_MEANS = 20_000_000
# Gains fall back on the input by the evidence of their own minutes, which need a check this often.
_CHECK_S = 150.0
# A small file gets as many checks as hold so many values, up to a limit.
_CHECKED_VALUES = 24_000
_MOST_CHECKED = 32
_FAR_FIELD_RADII = 1.5
_LONE_HALF_WIDTH_RAD = np.radians(1)  # of a grid about a single calibrator


@dataclass(frozen=True)
class Request:
    """What to predict, checked against the solutions."""

    source: SlotSource
    survey: Survey
    axes: Axes
    settings: Settings
    own_facets: Indices  # for each target: the facet whose calibrator it is, or -1
    noise: float | str | None = None
    other_inputs: tuple[OtherInput, ...] = ()
    denoises: bool = False  # whether the targets are the solutions themselves, with their patches

    @property
    def input_axes(self) -> Axes:
        source = self.source
        return Axes(source.times_mjd_s, source.stations, source.directions, source.frequency_hz)

    @property
    def reference_name(self) -> str:
        return self.axes.stations.names[self.settings.reference]

    def matched(self, model: Model) -> Model:
        """Return the model with terms for these solutions' facets, and any sky model's patches."""
        return matched(model, self.source, self.other_inputs).with_patches(self.survey.patches_deg)

    def new_report(self) -> Report:
        return Report(self.axes, self.input_axes, self.survey, self.settings.probes)


def make_request(
    source: SlotSource,
    found: Survey,
    targets: Directions | None = None,
    *,
    antennas: Stations | None = None,
    reference: str | None = None,
    times_mjd_s: Floats | None = None,
    fill_stations: bool = False,
    noise: float | str | None = None,
    pixels: bool = False,
    quietly: bool = False,
) -> Request:
    """Check the targets, times and stations against the solutions, and return the request.

    With `pixels`, the targets stand for areas of sky, and so never get a calibrator's own offset.
    """
    extra = _new_stations(source.stations, antennas) if antennas else None
    stations = source.stations + extra if extra else source.stations
    times = source.times_mjd_s if times_mjd_s is None else times_mjd_s
    axes = Axes(times, stations, targets or source.directions, source.frequency_hz)
    scene = Scene.of(source.stations, extra)
    cadence = cadence_s(source.times_mjd_s)
    margin_s = max(cadence, 1.0)
    if times[-1] < source.times_mjd_s[0] - margin_s or times[0] > source.times_mjd_s[-1] + margin_s:
        raise InputError("the requested times all lie outside the solutions; check --times")
    own_facets = sky.matches(axes.directions.radec_rad, source.directions.radec_rad)
    if not quietly:
        _warn_about_targets(source, found, axes, scene, own_facets >= 0)
    settings = Settings(
        scene=scene,
        screening=found.screening,
        reference=choose_reference(stations, found, reference),
        probes=axes.directions.take(evenly(len(axes.directions), MOST_PROBES)),
        instrument=found.instrument,
        fill_stations=fill_stations,
        bridge=fill_stations or times_mjd_s is not None,
    )
    return Request(
        source=source,
        survey=found,
        axes=axes,
        settings=settings,
        own_facets=np.where(pixels, -1, own_facets),
        noise=noise,
        denoises=targets is None,
    )


def choose_reference(stations: Stations, found: Survey, name: str | None) -> int:
    if name is None:
        return found.best_reference
    if name not in stations.names:
        raise InputError(
            f"--ref-ant {name}: no such station; choose from {listing(stations.names)}"
        )
    index = stations.names.index(name)
    if index < len(found.station_slots) and found.station_slots[index] < found.station_slots.max():
        log.warning(
            "the reference %s is usable in only %d of %d slots; elsewhere all sigmas share its "
            "uncertainty",
            name,
            found.station_slots[index],
            len(found.usable_slots),
        )
    return index


def grid_directions(calibrators: Directions, side: int) -> Directions:
    """Return a square of side by side directions that just covers the calibrators."""
    centre = sky.field_centre(calibrators.radec_rad)
    half_width = min(np.abs(sky.to_lm(calibrators.radec_rad, centre)).max(), 0.7)
    half_width = half_width if len(calibrators) > 1 else _LONE_HALF_WIDTH_RAD
    places = sky.square_grid(side, centre, 2 * half_width / max(side - 1, 1), (side - 1) / 2)
    return Directions(tuple(f"grid_{y:03d}_{x:03d}" for y, x in np.ndindex(side, side)), places)


def _new_stations(known: Stations, listed: Stations) -> Stations:
    places_km = dict(zip(known.names, known.itrf_km, strict=True))
    for name, position_km in zip(listed.names, listed.itrf_km, strict=True):
        if np.linalg.norm(position_km - places_km.get(name, position_km)) > 0.01:
            raise InputError(f"--antennas: {name!r} is in the solutions elsewhere; rename it")
    return listed.take(np.flatnonzero(~np.isin(listed.names, known.names)))


def _warn_about_targets(
    source: SlotSource, found: Survey, axes: Axes, scene: Scene, solved: Mask
) -> None:
    names = np.array(axes.directions.names)
    calibrators = source.directions.radec_rad
    probe = np.unique(np.linspace(0, len(axes.times_mjd_s) - 1, 12).astype(int))
    low = (scene.sky(axes.directions, axes.times_mjd_s[probe])[..., 2] <= HORIZON_SINE).any(axis=0)
    if low.any():
        log.warning("targets are flagged while below the horizon: %s", listing(names[low]))
    distance = sky.separations_rad(sky.field_centre(calibrators), axes.directions.radec_rad)
    far = ~low & (distance > _FAR_FIELD_RADII * sky.field_radius_rad(calibrators))
    if (facets := np.count_nonzero(found.facet_slots)) < LEAST_FACETS:
        if np.any(~solved & ~low):
            log.warning(
                "with solutions in only %d direction(s), the layer's height is a guess and nothing "
                "checks other directions, so these have large sigmas: %s",
                facets,
                listing(names[~solved & ~low]),
            )
    elif far.any():
        log.warning(
            "targets far outside the calibrators have large sigmas: %s", listing(names[far])
        )


def stream(
    request: Request,
    model: Model,
    runner: Runner,
    report: Report,
    checkpoint: Checkpoint | None = None,
) -> Iterator[BlockResult]:
    """Yield the blocks in order of time, and add each to the report."""
    model = request.matched(model)
    _warn_about_times(request, model)
    plans = _plan(request, model)
    names = [f"block{number:06d}" for number in range(len(plans))]
    done = [bool(checkpoint and checkpoint.has(name)) for name in names]
    if any(done):
        log.info("resuming after %d of %d blocks", sum(done), len(plans))
    pending = (plan for plan, finished in zip(plans, done, strict=True) if not finished)
    results = runner.map(predict_block, (_block(request, *plan) for plan in pending))
    for number in runner.tracked("Predicting", range(len(plans)), len(plans)):
        if checkpoint and done[number]:
            result = BlockResult.from_arrays(checkpoint.load(names[number]))
        else:
            result = next(results)
            if checkpoint:
                checkpoint.save(names[number], result.arrays())
        report.add(result)
        yield result
        del result
    report.close(model)
    if request.settings.with_sigma:
        report.conclude()


def predict_to_file(
    request: Request, model: Model, runner: Runner, path: Path, command: str, checkpoint: Checkpoint
) -> Report:
    report = request.new_report()
    with prediction_writer(
        path,
        request.axes,
        request.input_axes,
        model,
        reference=request.reference_name,
        command=command,
        instrument=request.survey.instrument,
        band=request.source.band,
        folder=checkpoint.folder,
    ) as writer:
        for block in stream(request, model, runner, report, checkpoint):
            writer.write(
                block.slots,
                block.first_target,
                block.mean_mtecu,
                block.sigma_mtecu,
                block.instrument,
            )
            writer.write_outliers(*block.outliers_by_input_slot())
    return report


def collect(request: Request, model: Model, runner: Runner) -> tuple[Prediction, Report]:
    axes = request.axes
    report = request.new_report()
    mean, sigma = np.full(axes.shape, np.nan), np.full(axes.shape, np.nan)
    outliers = np.zeros(request.input_axes.shape, bool)
    instrument: dict[str, Any] = {}
    for block in stream(request, model, runner, report):
        columns = slice(block.first_target, block.first_target + block.mean_mtecu.shape[2])
        mean[block.slots, :, columns] = block.mean_mtecu
        sigma[block.slots, :, columns] = block.sigma_mtecu
        input_slots, rejected = block.outliers_by_input_slot()
        if len(input_slots):
            outliers[input_slots] = rejected
        for name, values in block.instrument.items():
            instrument.setdefault(name, np.zeros((len(mean), *values.shape[1:])))[block.slots] = (
                values
            )
    prediction = Prediction(
        axes=axes,
        mean_mtecu=mean,
        sigma_mtecu=sigma,
        reference=request.reference_name,
        model=model,
        input_axes=request.input_axes,
        outliers=outliers,
        **instrument,
        band=request.source.band,
    )
    return prediction, report


def _warn_about_times(request: Request, model: Model) -> None:
    times = request.source.times_mjd_s
    flowing = all(segment.ionosphere.flows for segment in model.segments)
    if not flowing and not np.isin(request.axes.times_mjd_s, times).all():
        log.warning(
            "where the model has no flow, other times take their own slot's prediction, and "
            "gaps stay flagged"
        )


def _plan(request: Request, model: Model) -> list[tuple[Segment, Indices, Indices]]:
    """Return each block's segment, its times and its targets."""
    times, stations, targets = request.axes.times_mjd_s, *request.axes.shape[1:]
    bins = request.survey.bins
    own_bins = bins.of_slot[nearest(request.source.times_mjd_s, times)]
    owners = model.segment_indices(bins.times_mjd_s)[own_bins]
    if fixed := fixed_noise(request.noise):
        model = model.with_noise(fixed.level_mtecu)
    plans = []
    for index in np.unique(owners):
        segment = model.segments[index]
        in_segment = np.flatnonzero(owners == index)
        ionosphere = oriented(segment.ionosphere, request.settings.scene.site, times[in_segment[0]])
        segment = replace(segment, ionosphere=ionosphere)
        spans = bins.span_of_bin[own_bins[in_segment]]
        for part in split(times[in_segment], _BLOCK_S, _BLOCK_SLOTS * bins.size, spans):
            most = _BLOCK_VALUES if request.settings.with_sigma else _BLOCK_MEANS
            shares = min(targets, -(-len(part) * stations * targets // most))
            plans += [
                (segment, in_segment[part], some)
                for some in np.array_split(np.arange(targets), shares)
            ]
    return plans


def _checked_bins(found: Survey) -> Indices:
    """Return the bins in which facets are held out: some in every span, more in a small file."""
    bins, usable = found.bins, found.usable_bins
    affordable = min(_MOST_CHECKED, _CHECKED_VALUES / found.live[0].size / len(found.facet_slots))
    chosen = [np.empty(0, np.intp)]
    for span in bins.spans:
        in_span = np.intersect1d(span, usable)
        count = max(
            len(in_span) * bins.cadence_s / _CHECK_S, affordable * len(in_span) / len(usable), 1
        )
        chosen.append(in_span[evenly(len(in_span), int(np.ceil(count)))])
    return np.concatenate(chosen)


def _block(request: Request, segment: Segment, slots: Indices, targets: Indices) -> Block:
    bins = request.survey.bins
    wanted = request.axes.times_mjd_s[slots]
    margin_s = reach_s(bins.cadence_s, strides_of(segment)) + 3 * bins.cadence_s * (bins.size > 1)
    near = (bins.times_mjd_s >= wanted[0] - margin_s) & (bins.times_mjd_s <= wanted[-1] + margin_s)
    inputs = np.flatnonzero(near[bins.of_slot] & request.survey.usable_slots)
    own_bins = bins.among(inputs)
    others = [each for each in request.other_inputs if each.covers(wanted).any()]
    checked = bins.times_mjd_s[_checked_bins(request.survey)]
    directions = request.axes.directions.take(targets)
    return Block(
        settings=request.settings,
        segment=segment,
        solutions=request.source.read(inputs) if len(inputs) else None,
        bins=own_bins,
        checked=np.isin(own_bins.times_mjd_s, checked) & (targets[0] == 0),
        other_inputs=[each.measure(own_bins.times_mjd_s) for each in others if len(inputs)],
        input_slots=inputs,
        slots=slots,
        times_mjd_s=wanted,
        first_target=int(targets[0]),
        targets=segment.noise.located(directions) if request.denoises else directions,
        own_facets=request.own_facets[targets],
    )
