"""The jobs as Python functions on data in memory. Remarks go to the `ionocal` logger."""

from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ionocal.errors import InputError
from ionocal.fitting.sampling import plan_samples, pooled
from ionocal.formats import lists, model_file
from ionocal.formats.checkpoint import checkpointing
from ionocal.formats.output import check_outputs
from ionocal.formats.prediction_file import save_prediction
from ionocal.jobs.destination import Destination
from ionocal.jobs.execution import Runner
from ionocal.jobs.fit import FitOptions, fit_model
from ionocal.jobs.opening import usable_survey
from ionocal.jobs.other_inputs import Fit, choose_inputs, open_other_inputs
from ionocal.jobs.predict import collect, make_request
from ionocal.jobs.refine import Refinement, RefineOptions
from ionocal.jobs.runs import fitted_once, identity, numbered
from ionocal.jobs.simulate import Setup, Simulation, simulate_in_memory, start_of
from ionocal.jobs.stored_model import matched
from ionocal.jobs.summaries import collected_warnings, jsonable
from ionocal.measurements.piece import ReadOptions
from ionocal.measurements.reading import open_solutions
from ionocal.measurements.screening import referenced
from ionocal.model import Model, preset_model
from ionocal.physics.scene import Scene
from ionocal.prediction import Prediction
from ionocal.solutions import Directions, Floats, SlotSource, Solutions

if TYPE_CHECKING:
    from ionocal.fitting.reopening import SegmentModel

File = str | PathLike[str]
Files = File | Sequence[File]


def read_solutions(
    path: Files,
    *,
    soltab: str | None = None,
    unit: str | None = None,
    time_range: str | None = None,
    station_positions: File | None = None,
) -> Solutions:
    """Read an h5parm or a killMS file whole, or several as one. Options are as in the commands."""
    source = open_solutions(
        _paths(path), ReadOptions(soltab, unit, time_range, _path(station_positions))
    )
    solutions = source.read(np.arange(len(source.times_mjd_s)))
    if source.has_phases:
        return replace(solutions, tec_mtecu=referenced(solutions.tec_mtecu))
    return solutions


def read_directions(path: File) -> Directions:
    """Read directions from a CSV file, DS9 regions, a makesourcedb sky model or an h5parm."""
    return lists.read_directions(Path(path))


def read_model(path: File) -> Model:
    return model_file.read_model(Path(path))


def write_model(model: Model, path: File, *, overwrite: bool = False) -> None:
    check_outputs([Path(path)], overwrite)
    model_file.write_model(model, Path(path))


def write_prediction(prediction: Prediction, path: File, *, overwrite: bool = False) -> None:
    check_outputs([Path(path)], overwrite)
    save_prediction(prediction, Path(path))


def fit(
    solutions: Solutions,
    *,
    kernel: str = "auto",
    layer: str = "shell",
    flow: bool | None = None,
    noise_mtecu: float | None = None,
    also: Files = (),
) -> Model:
    """Fit the ionosphere and the noise, together with the files in `also` that help."""
    fitter = _fitter(solutions, FitOptions(kernel, layer, flow, noise_mtecu))
    found = usable_survey(solutions)
    offered = open_other_inputs(_paths(also), solutions, found.bins)
    return choose_inputs(
        make_request(solutions, found, quietly=True), offered, fitter, Runner()
    ).model


def predict(
    solutions: Solutions,
    model: Model | None = None,
    directions: Directions | None = None,
    *,
    reference: str | None = None,
    also: Files = (),
) -> Prediction:
    """Predict ΔTEC and its sigma towards some directions, by default the calibrators.

    Without a model, one is fitted first.
    """
    request = make_request(solutions, usable_survey(solutions), directions, reference=reference)
    fitter = (lambda found, others: model) if model else _fitter(solutions, FitOptions())
    offered = open_other_inputs(_paths(also), solutions, request.survey.bins)
    chosen = choose_inputs(request, offered, fitter, Runner())
    return collect(replace(request, other_inputs=chosen.used), chosen.model, Runner())[0]


def refine(
    solutions: Files,
    output: File,
    *,
    regions: File | None = None,
    facets: int | None = None,
    sky_model: File | None = None,
    directions: File | None = None,
    freqs: str | None = None,
    image: tuple[float, float, float] | None = None,
    carry: Files = (),
    also: Files = (),
    keep_calibrators: bool = False,
    keep_flags: bool = False,
    both_polarisations: bool = False,
    model: Model | None = None,
    station_positions: File | None = None,
    resume: bool = False,
    overwrite: bool = False,
) -> dict[str, Any]:
    """Refine from file to file, as the command does, and return what it prints as JSON."""
    paths = _paths(solutions)
    positions = _path(station_positions)
    options = RefineOptions(
        facets=facets,
        sky_model=_path(sky_model),
        directions=_path(directions),
        freqs=freqs,
        image=image,
        carry=_paths(carry),
        also=_paths(also),
        keep_calibrators=keep_calibrators,
        keep_flags=keep_flags,
        both_polarisations=both_polarisations,
    )
    files = options.files | numbered("the solutions", paths) | {"station_positions": positions}
    destination = Destination.of(
        output, paths, options.carry, _path(regions), None, [options.directions]
    )
    with collected_warnings() as warned, destination.prepared(overwrite, [*files.values()]):
        source = open_solutions(paths, ReadOptions(station_positions=positions))
        refinement = Refinement(source, options, destination)
        with checkpointing(
            destination.anchor, identity(files, options.settings, model), resume
        ) as saved:
            fitter = fitted_once(saved, _fitter(refinement.source, FitOptions()), model)
            summary, _ = refinement.run(fitter, Runner(), saved, "ionocal.refine")
    return jsonable(summary | {"warnings": warned})


def gpflow_model(
    solutions: Solutions, model: Model | None = None, segment: int = 0
) -> "SegmentModel":
    """Return the fit of one segment as a GPflow model, at its values. Without a model, fit one."""
    from ionocal.fitting.reopening import SegmentModel

    found = usable_survey(solutions)
    model = (
        matched(model, solutions) if model else fit_model(solutions, found, FitOptions(), Runner())
    )
    slots = np.flatnonzero(model.segment_indices(solutions.times_mjd_s) == segment)
    if not len(slots):
        raise InputError(f"segment {segment} of the model holds none of these solutions")
    part = solutions.read(slots)
    found = usable_survey(part)
    picks = pooled(plan_samples(part, found, np.inf))
    samples = [found.measure_bins(part, bins) for bins in picks]
    return SegmentModel(model, segment, samples, found.bins.size)


def _fitter(source: SlotSource, options: FitOptions) -> Fit:
    return lambda found, others: fit_model(source, found, options, Runner(), others)


def _paths(files: Files) -> list[Path]:
    return [Path(files)] if isinstance(files, str | PathLike) else [Path(each) for each in files]


def _path(path: File | None) -> Path | None:
    return None if path is None else Path(path)


def simulate(
    model: Model | str = "dawn",
    *,
    array: File = "lofar-hba",
    calibrators: int = 30,
    held_out: int = 30,
    slots: int = 8,
    interval_s: float = 30.0,
    noise_mtecu: float | None = None,
    seed: int = 0,
) -> Simulation:
    """Draw `.solutions` and their held-out `.truth` from a model, or from a preset's name."""
    model = preset_model(model) if isinstance(model, str) else model
    model = model if noise_mtecu is None else model.with_noise(noise_mtecu)
    stations = lists.read_stations(Path(array))
    setup = Setup(
        model=model,
        stations=stations,
        calibrators=calibrators,
        held_out=held_out,
        slots=slots,
        interval_s=interval_s,
        start_mjd_s=start_of(model),
        seed=seed,
    )
    return simulate_in_memory(setup)


def geodesics(solutions: Solutions, slot: int = 0, directions: Directions | None = None) -> Floats:
    """Inputs for `DTECKernel`, with rows in the order of `solutions.tec_mtecu[slot].ravel()`.

    Each row is a station's east, north and up in km from the first station, then a unit vector.
    """
    scene = Scene.of(solutions.stations)
    rays = scene.rays(directions or solutions.directions, solutions.times_mjd_s[slot])
    if not rays.visible.all():
        raise InputError("a direction is below the horizon in this slot; leave it out")
    return np.hstack([rays.origin_km - scene.stations_km[0], rays.direction])
