"""A prediction as a stream of blocks, which any kind of output can consume."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ionocal.errors import InputError
from ionocal.formats.checkpoint import Checkpoint
from ionocal.formats.prediction_file import prediction_writer
from ionocal.formats.times import iso, split
from ionocal.jobs.blocks import Block, BlockResult, predict_block
from ionocal.jobs.execution import Runner
from ionocal.jobs.fit import fixed_noise
from ionocal.jobs.report import Report
from ionocal.measurements.survey import Survey, listing
from ionocal.model import Model, Segment
from ionocal.physics import sky
from ionocal.physics.geometry import HORIZON_SINE
from ionocal.physics.scene import Scene
from ionocal.predicting.windows import cadence_s, reach_s
from ionocal.prediction import Axes, Prediction
from ionocal.solutions import Directions, Floats, Indices, Mask, SlotSource, Stations

log = logging.getLogger(__name__)
_BLOCK_S, _BLOCK_SLOTS = 3600.0, 240
_BLOCK_VALUES = 3_000_000
_FAR_FIELD_RADII = 1.5


@dataclass(frozen=True)
class Request:
    """What to predict, checked against the solutions."""

    source: SlotSource
    survey: Survey
    axes: Axes
    scene: Scene
    reference: int
    fill_stations: bool = False
    noise: float | str | None = None
    other_times: bool = False

    @property
    def input_axes(self) -> Axes:
        source = self.source
        return Axes(source.times_mjd_s, source.stations, source.directions, source.frequency_hz)

    @property
    def reference_name(self) -> str:
        return self.axes.stations.names[self.reference]


@dataclass(frozen=True)
class Piece:
    slots: Indices  # of the predicted times
    first_target: int
    mean_mtecu: Floats
    sigma_mtecu: Floats
    station_terms: dict[str, Floats]
    input_slots: Indices
    outliers: Mask  # in those input slots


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
) -> Request:
    extra = _new_stations(source.stations, antennas) if antennas else None
    stations = source.stations + extra if extra else source.stations
    times = source.times_mjd_s if times_mjd_s is None else times_mjd_s
    axes = Axes(times, stations, targets or source.directions, source.frequency_hz)
    scene = Scene.of(source.stations, extra)
    margin_s = max(cadence_s(source.times_mjd_s), 1.0)
    if times[-1] < source.times_mjd_s[0] - margin_s or times[0] > source.times_mjd_s[-1] + margin_s:
        raise InputError("the requested times all lie outside the solutions; check --times")
    _warn_about_targets(source, axes, scene)
    chosen = choose_reference(stations, found, reference)
    return Request(
        source, found, axes, scene, chosen, fill_stations, noise, times_mjd_s is not None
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
    """A square of side by side directions that just covers the calibrators."""
    centre = sky.field_centre(calibrators.radec_rad)
    half_width = min(np.abs(sky.to_lm(calibrators.radec_rad, centre)).max(), 0.7)
    places = sky.square_grid(side, centre, 2 * half_width / max(side - 1, 1), (side - 1) / 2)
    return Directions(tuple(f"grid_{y:03d}_{x:03d}" for y, x in np.ndindex(side, side)), places)


def _new_stations(known: Stations, listed: Stations) -> Stations:
    places_km = dict(zip(known.names, known.itrf_km, strict=True))
    for name, position_km in zip(listed.names, listed.itrf_km, strict=True):
        if np.linalg.norm(position_km - places_km.get(name, position_km)) > 0.01:
            raise InputError(f"--antennas: {name!r} is in the solutions elsewhere; rename it")
    return listed.take(np.flatnonzero(~np.isin(listed.names, known.names)))


def _warn_about_targets(source: SlotSource, axes: Axes, scene: Scene) -> None:
    names, calibrators = np.array(axes.directions.names), source.directions.radec_rad
    probe = np.unique(np.linspace(0, len(axes.times_mjd_s) - 1, 12).astype(int))
    low = (scene.sky(axes.directions, axes.times_mjd_s[probe])[..., 2] <= HORIZON_SINE).any(axis=0)
    if low.any():
        log.warning("targets are flagged while below the horizon: %s", listing(names[low]))
    distance = sky.separations_rad(sky.field_centre(calibrators), axes.directions.radec_rad)
    far = ~low & (distance > _FAR_FIELD_RADII * sky.field_radius_rad(calibrators))
    if far.any():
        log.warning(
            "targets far outside the calibrators have large sigmas: %s", listing(names[far])
        )


def stream(
    request: Request,
    model: Model,
    runner: Runner,
    report: Report,
    checkpoint: Checkpoint | None = None,
) -> Iterator[Piece]:
    """Pieces in order of time; `report` is complete once they have all been taken."""
    _check_model(request, model)
    plans = _plan(request, model)
    done = [bool(checkpoint and checkpoint.has(number)) for number in range(len(plans))]
    if any(done):
        log.info("resuming after %d of %d blocks", sum(done), len(plans))
    pending = (plan for plan, finished in zip(plans, done, strict=True) if not finished)
    results = runner.map(predict_block, (_block(request, *plan) for plan in pending))
    for number, (segment, slots, targets) in runner.tracked(
        "Predicting", enumerate(plans), len(plans)
    ):
        if checkpoint and done[number]:
            result = BlockResult.from_arrays(checkpoint.load(number))
        else:
            result = next(results)
            if checkpoint:
                checkpoint.save(number, result.arrays())
        piece = _piece(request, _input_slots(request, segment, slots), slots, targets[0], result)
        report.add(piece.slots, piece.first_target, piece.outliers, result)
        yield piece
        del piece, result
    report.conclude(model)


def predict_to_file(
    request: Request, model: Model, runner: Runner, path: Path, command: str, checkpoint: Checkpoint
) -> Report:
    report = Report(request.axes, request.input_axes)
    with prediction_writer(
        path,
        request.axes,
        request.input_axes,
        model,
        reference=request.reference_name,
        command=command,
        station_terms=request.survey.station_terms,
        folder=checkpoint.folder,
    ) as writer:
        for piece in stream(request, model, runner, report, checkpoint):
            values = (piece.mean_mtecu, piece.sigma_mtecu, piece.station_terms)
            writer.write(piece.slots, piece.first_target, *values)
            writer.write_outliers(piece.input_slots, piece.outliers)
    return report


def collect(request: Request, model: Model, runner: Runner) -> tuple[Prediction, Report]:
    report = Report(request.axes, request.input_axes)
    mean, sigma = np.full(request.axes.shape, np.nan), np.full(request.axes.shape, np.nan)
    outliers = np.zeros(request.input_axes.shape, bool)
    terms = {name: np.zeros(mean.shape[:2]) for name in request.survey.station_terms}
    for piece in stream(request, model, runner, report):
        columns = slice(piece.first_target, piece.first_target + piece.mean_mtecu.shape[2])
        mean[piece.slots, :, columns] = piece.mean_mtecu
        sigma[piece.slots, :, columns] = piece.sigma_mtecu
        outliers[piece.input_slots] = piece.outliers
        for name, values in piece.station_terms.items():
            terms[name][piece.slots] = values
    axes, reference = request.axes, request.reference_name
    return Prediction(
        axes, mean, sigma, reference, model, request.input_axes, outliers, **terms
    ), report


def _check_model(request: Request, model: Model) -> None:
    times, first, last = request.source.times_mjd_s, model.segments[0], model.segments[-1]
    if last.end_mjd_s and not first.start_mjd_s - 3600 < times.mean() < last.end_mjd_s + 3600:
        log.warning(
            "the model was fitted to another time, from %s; check the leave-one-out figures",
            iso(first.start_mjd_s),
        )
    flowing = all(segment.ionosphere.flows for segment in model.segments)
    if not flowing and not np.isin(request.axes.times_mjd_s, times).all():
        log.warning(
            "where the model has no flow, other times take their own slot's prediction, and "
            "gaps stay flagged; see --flow"
        )


def _plan(request: Request, model: Model) -> list[tuple[Segment, Indices, Indices]]:
    times, stations, targets = request.axes.times_mjd_s, *request.axes.shape[1:]
    owners = model.segment_indices(times)
    if fixed := fixed_noise(request.noise):
        model = model.with_noise(fixed.level_mtecu)
    plans = []
    for index in np.unique(owners):
        segment, own = model.segments[index], np.flatnonzero(owners == index)
        for part in split(times[own], _BLOCK_S, _BLOCK_SLOTS):
            shares = min(targets, -(-len(part) * stations * targets // _BLOCK_VALUES))
            plans += [
                (segment, own[part], some) for some in np.array_split(np.arange(targets), shares)
            ]
    return plans


def _input_slots(request: Request, segment: Segment, slots: Indices) -> Indices:
    available, wanted = request.source.times_mjd_s, request.axes.times_mjd_s[slots]
    cadence = cadence_s(available)
    margin_s = reach_s(cadence) if segment.ionosphere.flows else cadence / 2 + 0.25
    near = (available >= wanted[0] - margin_s) & (available <= wanted[-1] + margin_s)
    return np.flatnonzero(near & request.survey.usable_slots)


def _block(request: Request, segment: Segment, slots: Indices, targets: Indices) -> Block:
    inputs = _input_slots(request, segment, slots)
    return Block(
        request.source.read(inputs) if len(inputs) else None,
        request.scene,
        segment,
        request.axes.times_mjd_s[slots],
        cadence_s(request.source.times_mjd_s),
        request.axes.directions.take(targets),
        request.reference,
        request.fill_stations,
        validate=targets[0] == 0,
    )


def _piece(
    request: Request, inputs: Indices, slots: Indices, first_target: int, result: BlockResult
) -> Piece:
    served = result.nearest >= 0
    nearest = inputs[result.nearest[served]]
    if not (request.other_times or request.fill_stations):
        # Flow could bridge a slot without solutions, but its visibilities are probably bad.
        bridged = served.copy()
        bridged[served] = (
            request.source.times_mjd_s[nearest] != request.axes.times_mjd_s[slots[served]]
        )
        result.mean_mtecu[bridged] = result.sigma_mtecu[bridged] = np.nan
    terms = {name: np.zeros(result.mean_mtecu.shape[:2]) for name in request.survey.station_terms}
    if terms and served.any():
        solutions = request.source.read(nearest)
        for name, values in terms.items():
            values[served, : len(solutions.stations)] = np.nan_to_num(getattr(solutions, name))
            values -= values[:, request.reference, None].copy()
    input_slots, first = np.unique(nearest, return_index=True)
    outliers = result.outliers[served][first].reshape(len(first), *request.input_axes.shape[1:])
    return Piece(
        slots,
        int(first_target),
        result.mean_mtecu,
        result.sigma_mtecu,
        terms,
        input_slots,
        outliers,
    )
