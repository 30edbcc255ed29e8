from pathlib import Path
from typing import Any

import click

from ionocal.cli import options, tables
from ionocal.cli.step import Step, step


@click.command("fit")
@options.output("The model file to write (JSON).")
@options.reading()
@options.fitting
@options.scheduler
@options.overwrite
@step
def command(
    step: Step,
    output: Path,
    reading: options.Reading,
    fitting: options.Fitting,
    scheduler: str | None,
    overwrite: bool,
) -> dict[str, Any]:
    """Fit the ionosphere and the noise to SOLUTIONS."""
    from ionocal.formats.model_file import model_document, write_model
    from ionocal.formats.output import check_outputs

    check_outputs([output], overwrite, reading.inputs)
    model = fitting.fit(*reading.surveyed(fitting), step.runner(scheduler))
    write_model(model, output)
    step.show(tables.model_table(model), essential=False)
    return {"output": output, "model": model_document(model)}
