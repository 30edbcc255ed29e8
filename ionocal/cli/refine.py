from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from ionocal.cli import options, tables
from ionocal.cli.step import Step, step


@click.command("refine")
@options.output("The h5parm to write; for killMS input, an .npz if you name one.")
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
    "--freqs", metavar="START:STOP:COUNT|FILE", help="For TEC input: in Hz, or those of an h5parm."
)
@click.option(
    "--keep-calibrators", is_flag=True, help="Copy the calibrators' own solutions unchanged."
)
@options.keep_flags
@options.image
@options.model
@options.reference
@options.reading()
@options.fitting
@options.plot
@options.scheduler
@options.resume
@options.overwrite
@step
def command(
    step: Step,
    model_path: Path | None,
    ref_ant: str | None,
    reading: options.Reading,
    fitting: options.Fitting,
    plot_folder: Path | None,
    scheduler: str | None,
    overwrite: bool,
    **given: Any,
) -> dict[str, Any]:
    """Turn a pipeline's SOLUTIONS into better ones of the same kind, with more facets."""
    from ionocal.formats.output import check_outputs
    from ionocal.jobs import runs
    from ionocal.jobs.opening import usable_survey

    wanted = runs.RefineOptions(**given, reference=ref_ant, noise=fitting.options.noise)
    files = {
        "the solutions": reading.solutions,
        "--station-positions": reading.station_positions,
        "--model": model_path,
        "--directions": wanted.directions,
        "--sky-model": wanted.sky_model,
        "--freqs": wanted.freqs,
    }
    check_outputs([wanted.output, wanted.regions], overwrite, files.values())
    figures = options.figure_paths(plot_folder, ["summary.png"], overwrite)
    stored, source = fitting.stored(model_path), reading.open(fitting.noise_table)
    runner = step.runner(scheduler)
    refinement, model = runs.refine(
        source,
        wanted,
        lambda: usable_survey(source, reading.solutions),
        stored or (lambda found: fitting.fit(source, found, runner)),
        runner,
        runs.identity(
            files, reading.settings, fitting, replace(wanted, resume=False, regions=None)
        ),
        step.command_line,
    )
    summary = runs.refine_summary(refinement, wanted)
    for path in figures:
        from ionocal.jobs.pictures import plot_summary

        plot_summary(
            refinement.report,
            model,
            reading.solutions.name,
            path,
            summary,
            refinement.facets.directions,
        )
    if not stored:
        step.show(tables.model_table(model), essential=False)
    step.show(tables.refinement_text(summary), essential=False)
    return summary
