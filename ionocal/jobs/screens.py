"""TEC screens on a pixel grid, streamed into FITS cubes."""

import logging
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from ionocal.errors import InputError
from ionocal.formats import h5parm, hdf5, lists
from ionocal.formats.fits import ScreenGrid, screen_writer
from ionocal.formats.output import require_space
from ionocal.jobs.execution import Runner
from ionocal.jobs.predict import Request, stream
from ionocal.jobs.report import Report
from ionocal.measurements.reading import SolutionSet
from ionocal.model import Model
from ionocal.physics import sky
from ionocal.solutions import Directions, Floats, Indices, Stations
from ionocal.timeline import cadence_s

log = logging.getLogger(__name__)
_MOST_FILES = 200
_IDG_PADDING = 1.2
_LEAST_EXTENT_RAD = np.radians(0.5)
_WIDEST_RAD = 1.4


def screen_grid(
    calibrators: Directions,
    side: int,
    width_deg: float | None,
    centre_deg: tuple[float, float] | None,
) -> ScreenGrid:
    if centre_deg and not (abs(centre_deg[0]) <= 360 and abs(centre_deg[1]) <= 90):
        raise InputError(f"--centre {centre_deg}: give RA and declination in degrees")
    centre = np.radians(centre_deg) if centre_deg else sky.field_centre(calibrators.radec_rad)
    extent = max(np.abs(sky.to_lm(calibrators.radec_rad, centre)).max(), _LEAST_EXTENT_RAD)
    width_rad = np.radians(width_deg) if width_deg else 2.4 * extent
    if side % 2:
        log.warning(
            "IDG samples a screen of odd size half a pixel off, so it gets %d pixels", side + 1
        )
    side += side % 2
    # The last pixel on one side is a step short of the edge, and IDG takes what lies beyond as 0.
    step_rad = min(_IDG_PADDING * width_rad / max(side - 2, 1), _WIDEST_RAD / side)
    return ScreenGrid(centre, side, float(step_rad))


def pixel_directions(grid: ScreenGrid) -> Directions:
    places = sky.square_grid(grid.side, grid.centre_rad, grid.step_rad, grid.origin)
    return Directions(tuple(f"pixel{i}" for i in range(len(places))), places)


def station_order(source: SolutionSet, request: str | None) -> Stations:
    """Imagers match screens to stations by position in the list, and need every one of them."""
    if request not in (None, "table"):
        return lists.read_stations(str(request))
    if not hdf5.is_hdf5(source.table.path):
        return source.stations
    with hdf5.opened(path := source.table.path) as file:
        solset = file[source.table.key].parent
        if request:
            return h5parm.read_stations(path, solset)
        if (listed := len(solset.get("antenna", ()))) > len(source.stations):
            log.warning(
                "the antenna table lists %d stations and the screens have %d; the imager needs all "
                "those of the Measurement Set, in its order, so see --station-order",
                listed,
                len(source.stations),
            )
    return source.stations


def regular_runs(times_mjd_s: Floats) -> list[Indices]:
    """Cut the times at every gap or change of pace, as a FITS time axis is linear."""
    cadence = cadence_s(times_mjd_s)
    starts = [0]
    for slot in range(1, len(times_mjd_s)):
        expected = times_mjd_s[starts[-1]] + cadence * (slot - starts[-1])
        if abs(times_mjd_s[slot] - expected) > cadence / 4:
            starts.append(slot)
    if len(starts) > _MOST_FILES:
        raise InputError(
            f"the times would need {len(starts)} files; give a regular step with --times"
        )
    return np.split(np.arange(len(times_mjd_s)), starts[1:])


def screen_paths(path: Path, runs: int) -> list[tuple[Path, Path]]:
    """Return the paths of each run's mean and sigma."""
    stems = [path.stem] if runs == 1 else [f"{path.stem}-{run:03d}" for run in range(runs)]
    return [(path.with_stem(stem), path.with_stem(f"{stem}.sigma")) for stem in stems]


def write_screens(
    request: Request, model: Model, runner: Runner, grid: ScreenGrid, order: Stations, path: Path
) -> Report:
    axes = request.axes
    report = request.new_report()
    runs = regular_runs(axes.times_mjd_s)
    step_s = cadence_s(axes.times_mjd_s) or 1.0
    stations = [axes.stations.names.index(name) for name in order.names]
    require_space(path, 8 * len(axes.times_mjd_s) * len(order) * grid.side**2)
    unknown = 0
    with ExitStack() as stack:
        writers = [
            [
                stack.enter_context(
                    screen_writer(
                        each,
                        grid,
                        order,
                        axes.frequency_hz,
                        axes.times_mjd_s[run],
                        step_s,
                        request.reference_name,
                    )
                )
                for each in pair
            ]
            for run, pair in zip(runs, screen_paths(path, len(runs)), strict=True)
        ]
        for block in stream(request, model, runner, report):
            for run, (mean_writer, sigma_writer) in zip(runs, writers, strict=True):
                inside = (block.slots >= run[0]) & (block.slots <= run[-1])
                planes = block.slots[inside] - run[0]
                mean = block.mean_mtecu[inside][:, stations]
                unknown += np.isnan(mean).sum()
                # One NaN in a screen would spread over the whole image.
                mean_writer.write(planes, block.first_target, np.nan_to_num(mean))
                sigma_writer.write(
                    planes, block.first_target, block.sigma_mtecu[inside][:, stations]
                )
    if unknown:
        log.warning(
            "%d pixels could not be predicted: they are 0, and NaN in the sigma cube", unknown
        )
    if request.survey.instrument:
        log.warning(
            "a TEC screen cannot hold the stations' own phases; apply a prediction's other "
            "tables first"
        )
    return report
