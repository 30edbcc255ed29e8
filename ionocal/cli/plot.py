from pathlib import Path
from typing import Any

import click

from ionocal.cli import options
from ionocal.cli.step import Step, step


@click.command("plot")
@options.output("The directory for the figures.")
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
    output: Path,
    model_path: Path | None,
    slot: int | None,
    stations: tuple[str, ...],
    ref_ant: str | None,
    reading: options.Reading,
    fitting: options.Fitting,
    overwrite: bool,
) -> dict[str, Any]:
    """Draw screens on the sky, time series and residuals of SOLUTIONS."""
    from ionocal.jobs import pictures
    from ionocal.jobs.predict import make_request

    paths = options.figure_paths(output, pictures.NIGHT_FIGURES, overwrite)
    model = fitting.stored(model_path)
    source, found = reading.surveyed(fitting)
    request = make_request(source, found, reference=ref_ant, noise=fitting.options.noise)
    shown = found.usable_slot(slot), pictures.choose_stations(request, stations)
    runner = step.runner()
    pictures.plot_night(
        request, model or fitting.fit(source, found, runner), runner, *shown, output
    )
    step.show(f"Wrote {', '.join(map(str, paths))}", essential=False)
    return {"outputs": paths}
