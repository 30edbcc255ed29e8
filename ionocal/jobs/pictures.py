"""The data behind the figures of a night."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ionocal.errors import InputError
from ionocal.formats.times import iso
from ionocal.jobs.execution import Runner
from ionocal.jobs.predict import Request, collect, grid_directions
from ionocal.jobs.report import Report
from ionocal.measurements import robust
from ionocal.measurements.measured import Sample
from ionocal.measurements.survey import listing
from ionocal.model import Model
from ionocal.physics import sky
from ionocal.plots import night, summary
from ionocal.plots.canvas import save
from ionocal.solutions import Directions, Indices

NIGHT_FIGURES = ("screens.png", "series.png", "residuals.png")
_SCREEN_SIDE = 24


def choose_stations(request: Request, names: Sequence[str]) -> Indices:
    """The named ones, or else four from the core to the furthest."""
    known = request.source.stations.names
    if unknown := [name for name in names if name not in known]:
        raise InputError(f"--station {unknown[0]}: no such station; choose from {listing(known)}")
    if names:
        return np.array([known.index(name) for name in names])
    stations_km = request.scene.stations_km
    distance_km = np.linalg.norm(stations_km - stations_km[request.reference], axis=1)
    distance_km[(request.survey.station_slots == 0) | (distance_km == 0)] = np.inf
    wanted_km = distance_km[np.isfinite(distance_km)].max() * np.array([0.03, 0.15, 0.45, 1])
    return np.array(list(dict.fromkeys(np.abs(distance_km - wanted_km[:, None]).argmin(axis=1))))


def plot_night(
    request: Request, model: Model, runner: Runner, slot: int, stations: Indices, folder: Path
) -> None:
    source = request.source
    prediction, _ = collect(request, model, runner)
    solutions = source.read(np.arange(len(source.times_mjd_s)))
    observed = Sample.of(solutions, request.scene).tec_mtecu
    # Each facet's offset is matched to the prediction, so the reference's noise is not shown.
    observed = observed - robust.median(observed - prediction.mean_mtecu, axis=1)
    noise = np.array(
        [each.noise.sigma_mtecu(source.stations, source.directions) for each in model.segments]
    )
    shown = night.Night(prediction, observed, noise[model.segment_indices(source.times_mjd_s)])
    grid = grid_directions(source.directions, _SCREEN_SIDE)
    centre = sky.field_centre(source.directions.radec_rad)
    grid = Directions(grid.names, sky.from_lm(1.1 * sky.to_lm(grid.radec_rad, centre), centre))
    axes = replace(request.axes, times_mjd_s=source.times_mjd_s[[slot]], directions=grid)
    screens, _ = collect(replace(request, axes=axes), model, runner)
    start, moment = iso(source.times_mjd_s[0]), iso(source.times_mjd_s[slot])
    figures = (
        night.screens(shown, screens, slot, stations, moment),
        night.series(shown, stations, start),
        night.residuals(shown),
    )
    for figure, name in zip(figures, NIGHT_FIGURES, strict=True):
        save(figure, folder / name)


def plot_summary(report: Report, model: Model, title: str, path: Path) -> None:
    run = summary.Run(
        title,
        iso(report.input_axes.times_mjd_s[0]),
        report.axes,
        report.input_axes,
        model,
        report.summary(),
        report.doubts,
        report.scores,
        np.reshape(report.history, (-1, 3)),
        report.median_sigma_mtecu,
        report.outliers,
    )
    save(summary.page(run), path)
