from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from ionocal.cli import options
from ionocal.cli.step import Step, step
from ionocal.errors import InputError


@click.command("plot")
@click.option("-o", "--output", type=options.FILE, help="The directory for the figures.")
@click.option(
    "--movie", type=options.FILE, help="The screens through the night: a .gif or an .mp4."
)
@click.option(
    "--refined", type=options.FILE, help="Draw its phases beside those of SOLUTIONS instead."
)
@click.option("--direction", help="For --refined.  [default: the first]")
@options.model
@click.option("--slot", type=int, help="Of the screens.  [default: the middle one]")
@click.option(
    "--station", "stations", multiple=True, help="Repeatable.  [default: four, near to far]"
)
@options.reference
@options.reading()
@options.fitting
@options.overwrite
@step
def command(
    step: Step,
    output: Path | None,
    movie: Path | None,
    refined: Path | None,
    direction: str | None,
    model_path: Path | None,
    slot: int | None,
    stations: tuple[str, ...],
    ref_ant: str | None,
    reading: options.Reading,
    fitting: options.Fitting,
    overwrite: bool,
) -> dict[str, Any]:
    """Draw screens on the sky, time series and residuals of SOLUTIONS."""
    from ionocal.formats.output import check_outputs
    from ionocal.jobs import pictures
    from ionocal.jobs.predict import make_request
    from ionocal.plots.movie import check_format

    if not (output or movie):
        raise InputError("give -o DIR for the figures, or --movie FILE, or both")
    if refined:
        if movie or not output:
            raise InputError("--refined draws one figure; give -o DIR, and leave --movie out")
        (path,) = options.figure_paths(output, ["phases.png"], overwrite)
        theirs = replace(reading, solutions=refined, soltab=None, time_range=None).open()
        pictures.plot_phases(reading.open(), theirs, direction, ref_ant, path)
        step.show(f"Wrote {path}", essential=False)
        return {"outputs": [path]}
    if movie:
        check_format(movie)
        check_outputs([movie], overwrite, [*reading.inputs, model_path])
    paths = options.figure_paths(output, pictures.NIGHT_FIGURES, overwrite)
    model = fitting.stored(model_path)
    source, found = reading.surveyed(fitting)
    request = make_request(source, found, reference=ref_ant, noise=fitting.options.noise)
    shown = found.usable_slot(slot), pictures.choose_stations(request, stations)
    runner = step.runner()
    model = model or fitting.fit(source, found, runner)
    if output:
        pictures.plot_night(request, model, runner, *shown, output)
    if movie:
        pictures.plot_movie(request, model, runner, shown[1], movie)
        paths.append(movie)
    step.show(f"Wrote {', '.join(map(str, paths))}", essential=False)
    return {"outputs": paths}
