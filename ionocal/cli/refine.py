from pathlib import Path
from typing import Any

import click

from ionocal.cli import options, tables
from ionocal.cli.step import Step, step


@click.command("refine", cls=options.TakesImage)
@click.option(
    "-o",
    "--output",
    type=click.Path(readable=False),
    required=True,
    help="The h5parm to write, or for killMS input an .npz; or a folder, ending in /.",
)
@click.option("--regions", type=options.FILE, help="The DS9 file of the new facets to write.")
@click.option(
    "--facets", type=click.IntRange(1), help="With the calibrators.  [default: as many as pay]"
)
@click.option("--sky-model", type=options.FILE, help="Place the facets where its flux is.")
@click.option(
    "--directions",
    type=options.FILE,
    help="Exactly these facets: CSV, DS9 regions, sky model or h5parm.",
)
@click.option(
    "--carry",
    type=options.FILE,
    multiple=True,
    help="Other solutions, or a sky model, to put on the new facets.",
)
@options.also
@click.option(
    "--freqs", metavar="START:STOP:COUNT|FILE", help="For TEC input: in Hz, or those of an h5parm."
)
@click.option(
    "--keep-calibrators", is_flag=True, help="Copy the calibrators' own solutions unchanged."
)
@options.both_polarisations
@options.keep_flags
@options.image
@options.model
@click.option("--ref-ant", "reference", help="Reference station.  [default: as in the input]")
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
    output: str,
    regions: Path | None,
    model_path: Path | None,
    reading: options.Reading,
    fitting: options.Fitting,
    plot_folder: Path | None,
    verbose: bool,
    scheduler: str | None,
    resume: bool,
    overwrite: bool,
    **given: Any,
) -> dict[str, Any]:
    """Turn a pipeline's SOLUTIONS into better ones of the same kind, with more facets."""
    from ionocal.formats.checkpoint import checkpointing
    from ionocal.jobs.destination import Destination
    from ionocal.jobs.refine import Refinement, RefineOptions
    from ionocal.jobs.runs import fitted_once, identity

    wanted = RefineOptions(**given, noise=fitting.options.noise)
    files = reading.files | wanted.files | {"--model": model_path}
    destination = Destination.of(
        output, reading.paths, wanted.carry, regions, plot_folder, (model_path, wanted.directions)
    )
    with destination.prepared(overwrite, list(files.values())):
        stored = fitting.stored(model_path)
        refinement = Refinement(reading.open(fitting.noise_table), wanted, destination)
        runner = step.runner(scheduler)
        run_identity = identity(files, reading.settings, fitting, wanted.settings)
        with checkpointing(destination.anchor, run_identity, resume) as saved:
            fit = fitted_once(saved, fitting.fitter(refinement.source, runner), stored)
            summary, model = refinement.run(fit, runner, saved, step.command_line)
    if verbose:
        step.show(tables.model_table(model), essential=False)
        step.show(tables.calibrator_table(summary), essential=False)
        step.show(tables.refinement_details(summary), essential=False)
    step.show(tables.refinement_text(summary, wanted.both_polarisations, verbose), essential=False)
    return summary
