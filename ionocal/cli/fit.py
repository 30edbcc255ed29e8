from pathlib import Path
from typing import Any

import click

from ionocal.cli import options, tables
from ionocal.cli.step import Step, step


@click.command("fit")
@options.output("The model file to write (JSON).")
@options.also
@options.reading(several=True)
@options.fitting
@options.scheduler
@options.overwrite
@step
def command(
    step: Step,
    output: Path,
    also: tuple[Path, ...],
    reading: options.Reading,
    fitting: options.Fitting,
    scheduler: str | None,
    overwrite: bool,
) -> dict[str, Any]:
    """Fit the ionosphere and the noise to SOLUTIONS."""
    from ionocal.formats.model_file import model_document, write_model
    from ionocal.formats.output import check_outputs
    from ionocal.jobs.opening import usable_survey
    from ionocal.jobs.other_inputs import choose_inputs, open_other_inputs
    from ionocal.jobs.predict import make_request

    check_outputs([output], overwrite, [*reading.inputs, *also])
    source = reading.open(fitting.noise_table).without_repeats()
    found = usable_survey(source, source.name)
    runner = step.runner(scheduler)
    offered = open_other_inputs(also, source, found.bins)
    chosen = choose_inputs(
        make_request(source, found, quietly=True), offered, fitting.fitter(source, runner), runner
    )
    write_model(chosen.model, output)
    step.show(tables.model_table(chosen.model), essential=False)
    summary = {"output": output, "model": model_document(chosen.model)}
    return summary | {"also": chosen.names} if also else summary
