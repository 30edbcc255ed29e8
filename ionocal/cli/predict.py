import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from ionocal.cli import options, tables
from ionocal.cli.step import Step, step
from ionocal.errors import InputError

log = logging.getLogger(__name__)


@click.command("predict")
@options.output("The h5parm to write.")
@options.model
@click.option(
    "--directions", type=options.FILE, help="Targets: CSV, DS9 regions, sky model or h5parm."
)
@click.option("--grid", type=click.IntRange(1, 440), help="Targets: N by N over the calibrators.")
@click.option("--antennas", metavar="NAME|FILE", help="Extra stations to predict for.")
@options.reference
@options.times
@click.option("--fill-stations", is_flag=True, help="Also predict stations that have no solution.")
@options.also
@options.reading(several=True)
@options.fitting
@options.plot
@options.verbose
@options.scheduler
@options.resume
@options.overwrite
@step
def command(
    step: Step,
    output: Path,
    model_path: Path | None,
    directions: Path | None,
    grid: int | None,
    antennas: str | None,
    ref_ant: str | None,
    times: str | None,
    fill_stations: bool,
    also: tuple[Path, ...],
    reading: options.Reading,
    fitting: options.Fitting,
    plot_folder: Path | None,
    verbose: bool,
    scheduler: str | None,
    resume: bool,
    overwrite: bool,
) -> dict[str, Any]:
    """Predict ΔTEC and its sigma from SOLUTIONS; without targets, towards their own facets."""
    from ionocal.formats import lists
    from ionocal.formats.checkpoint import checkpointing
    from ionocal.formats.output import check_outputs
    from ionocal.formats.times import wanted_times
    from ionocal.jobs import other_inputs, runs
    from ionocal.jobs.predict import grid_directions, make_request, predict_to_file

    if directions and grid:
        raise InputError("--directions and --grid both name the targets; give one of them")
    files = reading.files | runs.numbered("--also", also)
    files |= {
        "--model": model_path,
        "--directions": directions,
        "--antennas": antennas,
        "--times": times,
    }
    check_outputs([output], overwrite, files.values())
    figures = options.figure_paths(plot_folder, ["summary.png"], overwrite)
    stored = fitting.stored(model_path)
    targets = lists.read_directions(directions) if directions else None
    extra = lists.read_stations(antennas) if antennas else None
    source, found = reading.surveyed(fitting)
    offered = other_inputs.open_other_inputs(also, source, found.bins)
    request = make_request(
        source,
        found,
        grid_directions(source.directions, grid) if grid else targets,
        antennas=extra,
        reference=ref_ant,
        times_mjd_s=wanted_times(times, source.times_mjd_s) if times else None,
        fill_stations=fill_stations,
        noise=fitting.options.noise,
    )
    if ".h5" not in output.name:
        log.warning("DP3 takes a file for an h5parm only if its name has .h5 in it")
    identity = runs.identity(
        files, reading.settings, fitting, grid, request.settings.reference, fill_stations
    )
    runner = step.runner(scheduler)
    with checkpointing(output, identity, resume) as checkpoint:
        fit = runs.fitted_once(checkpoint, fitting.fitter(source, runner), stored)
        chosen = other_inputs.choose_inputs(request, offered, fit, runner)
        model = chosen.model
        request = replace(request, other_inputs=chosen.used)
        if verbose:
            step.show(tables.model_table(model), essential=False)
        report = predict_to_file(request, model, runner, output, step.command_line, checkpoint)
    summary = report.summary()
    if offered:
        summary["also"] = chosen.summary(summary)
    for path in figures:
        from ionocal.jobs.pictures import plot_summary

        plot_summary(report, model, source.table.path.name, path, summary)
    if verbose:
        step.show(tables.check_text(summary), essential=False)
    step.show(tables.prediction_text(summary, output), essential=False)
    return {"output": output, "reference": request.reference_name, **summary}
