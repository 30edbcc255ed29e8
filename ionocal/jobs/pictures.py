"""The data behind the figures of a night."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from ionocal.analysis.structure import diffractive_scales_km
from ionocal.errors import InputError, listing
from ionocal.formats.killms import GainTable
from ionocal.jobs.calibrators import CalibratorSample
from ionocal.jobs.execution import Runner
from ionocal.jobs.predict import Request, collect, grid_directions, stream
from ionocal.jobs.report import Report
from ionocal.jobs.stored_model import matched
from ionocal.measurements import robust
from ionocal.measurements.input_gains import InputGains
from ionocal.measurements.reading import SolutionSet
from ionocal.model import Model
from ionocal.physics import sky
from ionocal.physics.geomagnetism import oriented
from ionocal.physics.scene import Scene
from ionocal.plots import movie, night, summary
from ionocal.plots.canvas import save
from ionocal.plots.phases import comparison
from ionocal.prediction import Phases
from ionocal.solutions import Directions, Floats, Indices, Solutions
from ionocal.timeline import evenly, iso, nearest

NIGHT_FIGURES = ("screens.png", "series.png", "residuals.png")
_SCREEN_SIDE = 24
_MOST_SLOTS = 200


def choose_stations(request: Request, names: Sequence[str]) -> Indices:
    """Return the named ones, or else four from the core to the furthest."""
    known = request.source.stations.names
    if unknown := [name for name in names if name not in known]:
        raise InputError(f"--station {unknown[0]}: no such station; choose from {listing(known)}")
    if names:
        return np.array([known.index(name) for name in names])
    stations_km = request.settings.scene.stations_km
    distance_km = np.linalg.norm(stations_km - stations_km[request.settings.reference], axis=1)
    distance_km[(request.survey.station_slots == 0) | (distance_km == 0)] = np.inf
    wanted_km = distance_km[np.isfinite(distance_km)].max() * np.array([0.03, 0.15, 0.45, 1])
    return np.array(list(dict.fromkeys(np.abs(distance_km - wanted_km[:, None]).argmin(axis=1))))


def plot_night(
    request: Request, model: Model, runner: Runner, slot: int, stations: Indices, folder: Path
) -> None:
    source = request.source
    prediction, _ = collect(request, model, runner)
    measured = request.survey.measure(source, np.arange(len(source.times_mjd_s)))
    observed = measured.tec_mtecu[:, measured.footprint.owner] + measured.carried_mtecu[..., None]
    # Each facet's offset is matched to the prediction, so the reference's noise is not shown.
    observed = observed - robust.median(observed - prediction.mean_mtecu, axis=1)
    model = matched(model, source)
    noise = np.array(
        [each.noise.sigma_mtecu(source.stations, source.directions) for each in model.segments]
    )
    shown = night.Night(prediction, observed, noise[model.segment_indices(source.times_mjd_s)])
    screens, _ = collect(_on_grid(request, source.times_mjd_s[[slot]]), model, runner)
    start = iso(source.times_mjd_s[0])
    moment = iso(source.times_mjd_s[slot])
    figures = (
        night.screens(shown, screens, slot, stations, moment),
        night.series(shown, stations, start),
        night.residuals(shown),
    )
    for figure, name in zip(figures, NIGHT_FIGURES, strict=True):
        save(figure, folder / name)


def _on_grid(request: Request, times_mjd_s: Floats) -> Request:
    calibrators = request.source.directions
    grid = grid_directions(calibrators, _SCREEN_SIDE)
    centre = sky.field_centre(calibrators.radec_rad)
    grid = Directions(grid.names, sky.from_lm(1.1 * sky.to_lm(grid.radec_rad, centre), centre))
    axes = replace(request.axes, times_mjd_s=times_mjd_s, directions=grid)
    return replace(request, axes=axes, own_facets=np.full(len(grid), -1))


def plot_movie(
    request: Request, model: Model, runner: Runner, stations: Indices, path: Path
) -> None:
    """Draw each slot's screens about their own means, on a scale that a few slots set."""
    source, times = request.source, request.source.times_mjd_s
    request, usable = _on_grid(request, times), np.flatnonzero(request.survey.usable_slots)

    def screens(wanted: Request) -> Iterator[tuple[str, Floats]]:
        blocks = stream(wanted, model, runner, wanted.new_report())
        for _, parts in groupby(blocks, lambda block: block.slots[0]):
            slots, means = zip(
                *((part.slots, part.mean_mtecu[:, stations]) for part in parts), strict=True
            )
            for slot, screen in zip(slots[0], np.concatenate(means, axis=2), strict=True):
                caption = (
                    f"{iso(wanted.axes.times_mjd_s[slot])} UTC, relative to {wanted.reference_name}"
                )
                yield caption, screen - robust.mean(screen, axis=1)

    sample = [each for _, each in screens(_on_grid(request, times[usable[evenly(len(usable), 2)]]))]
    limits = 3 * np.nan_to_num(robust.scatter(np.array(sample), (0, 2)).ravel()) + 1e-3
    titles = [source.stations.names[station] for station in stations]
    grid_rad = request.axes.directions.radec_rad
    movie.save(
        movie.frames(screens(request), grid_rad, source.directions.radec_rad, titles, limits), path
    )


def plot_summary(
    report: Report,
    model: Model,
    title: str,
    path: Path,
    figures: dict[str, Any],
    new_facets: Directions | None = None,
) -> None:
    axes = report.input_axes
    scene = Scene.of(report.input_axes.stations)
    ionospheres = (
        oriented(each.ionosphere, scene.site, axes.times_mjd_s[0]) for each in model.segments
    )
    slots = np.array(list(report.shown_mtecu))
    count = min(each.shape[1] for each in report.shown_mtecu.values())  # blocks can differ in it
    tec_mtecu = np.array([x[: len(axes.stations), :count] for x in report.shown_mtecu.values()])
    targets = report.axes.directions.take(np.arange(count))
    data = summary.PageData(
        title=title,
        start=iso(axes.times_mjd_s[0]),
        input_axes=axes,
        model=model,
        figures=figures,
        caveats=report.caveats,
        coverage=report.coverage,
        expected=report.expected,
        probes=report.probes,
        distances_km=scene.distance_km,
        diffractive_km=np.array(
            [diffractive_scales_km(each, axes.frequency_hz) for each in ionospheres]
        ),
        new_facets=new_facets,
        predicted=Solutions(report.axes.times_mjd_s[slots], axes.stations, targets, tec_mtecu),
    )
    save(summary.page(data), path)


def plot_calibrators(
    sample: CalibratorSample, rows: Sequence[dict[str, Any]], paths: Sequence[Path]
) -> None:
    """Draw the phases of the quietest calibrator, and of the one that was changed most."""
    quietest = np.argmin(np.nan_to_num([row["noise_mtecu"] for row in rows], nan=np.inf))
    worst = np.argmax(np.nan_to_num([row["change_rad"] for row in rows]))
    for path, calibrator in zip(paths, (quietest, worst), strict=False):
        save(comparison(sample.phases(int(calibrator))), path)


def plot_phases(
    source: SolutionSet, refined: SolutionSet, name: str | None, reference: str | None, path: Path
) -> None:
    """Draw both files' phases towards a direction of either, as an imager would look them up."""
    known = source.all_directions + refined.all_directions
    if (name := (name or known.names[0]).strip("[]")) not in known.bare_names:
        raise InputError(
            f"--direction {name}: no such one; choose from {listing(known.bare_names)}"
        )
    stations = source.stations.names
    if reference and reference not in stations:
        raise InputError(f"--ref-ant {reference}: no such station; choose from {listing(stations)}")
    place_rad = known.radec_rad[[known.bare_names.index(name)]]
    grid = (gains := InputGains.of(refined, None)[0]).grid
    times_mjd_s = source.times_mjd_s[evenly(len(source.times_mjd_s), _MOST_SLOTS)]
    if not set(stations) <= set(grid.stations.names):
        raise InputError(f"{refined.name}: lacks stations of {source.name}; give its refined file")

    def phases_rad(of_file: InputGains, directions: Directions) -> Floats:
        column = sky.closest(place_rad, directions.radec_rad)[0][0]
        slots = nearest(of_file.grid.times_mjd_s, times_mjd_s)[:, None]
        values = np.array([of_file.read(slot)[0, :, 0, :, column] for slot in slots])
        values = values[:, nearest(of_file.grid.frequencies_hz, grid.frequencies_hz)]
        return np.angle(values[..., [*map(of_file.grid.stations.names.index, stations)]])

    has_channels = source.has_phases or isinstance(source.table, GainTable)
    given = InputGains.of(source, None if has_channels else grid.frequencies_hz)[0]
    pair = phases_rad(given, source.all_directions), phases_rad(gains, refined.all_directions)
    index = (
        stations.index(reference) if reference else int(np.isfinite(pair[0]).sum((0, 1)).argmax())
    )
    save(comparison(Phases(name, times_mjd_s, grid.frequencies_hz, stations, index, *pair)), path)
