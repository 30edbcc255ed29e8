"""The jobs as Python functions on data in memory. Remarks go to the `ionocal` logger."""

from os import PathLike
from pathlib import Path

import numpy as np

from ionocal.errors import InputError
from ionocal.formats import lists, model_file
from ionocal.formats.output import check_outputs
from ionocal.formats.prediction_file import save_prediction
from ionocal.jobs.execution import Runner
from ionocal.jobs.fit import FitOptions, fit_model
from ionocal.jobs.predict import collect, make_request
from ionocal.jobs.simulate import Setup, Simulation, simulate_in_memory, start_of
from ionocal.measurements.reading import ReadOptions, open_solutions
from ionocal.measurements.survey import usable_survey
from ionocal.model import Model, preset_model
from ionocal.physics.scene import Scene
from ionocal.prediction import Prediction
from ionocal.solutions import Directions, Floats, Solutions

File = str | PathLike[str]


def read_solutions(
    path: File, *, soltab: str | None = None, unit: str | None = None, time_range: str | None = None
) -> Solutions:
    """Read an h5parm whole. The options are those of the command line."""
    source = open_solutions(Path(path), ReadOptions(soltab, unit, time_range))
    return source.read(np.arange(len(source.slots)))


def read_directions(path: File) -> Directions:
    """From a CSV file, DS9 regions, a makesourcedb sky model or an h5parm."""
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
    flow: bool = False,
    noise_mtecu: float | None = None,
) -> Model:
    options = FitOptions(kernel, layer, flow, noise_mtecu)
    return fit_model(solutions, usable_survey(solutions), options, Runner())


def predict(
    solutions: Solutions,
    model: Model | None = None,
    directions: Directions | None = None,
    *,
    reference: str | None = None,
) -> Prediction:
    """Without a model, fit one first. Without directions, predict the calibrators' own."""
    request = make_request(solutions, usable_survey(solutions), directions, reference=reference)
    model = model or fit_model(solutions, request.survey, FitOptions(), Runner())
    return collect(request, model, Runner())[0]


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
        model, stations, calibrators, held_out, slots, interval_s, start_of(model), seed=seed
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
