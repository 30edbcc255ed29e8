from pathlib import Path
from typing import Any

import click

from ionocal.cli import options
from ionocal.cli.step import Step, step


@click.command("tomography")
@options.output("The FITS cube to write.")
@options.model
@click.option(
    "--slot", "slots", type=int, multiple=True, help="Repeatable.  [default: the middle one]"
)
@click.option(
    "--size", type=click.IntRange(2, 1024), default=40, help="Cells along east and north."
)
@click.option(
    "--heights", type=click.IntRange(2, 1024), default=17, help="Levels through the layer."
)
@options.reading()
@options.fitting
@options.plot
@options.overwrite
@step
def command(
    step: Step,
    output: Path,
    model_path: Path | None,
    slots: tuple[int, ...],
    size: int,
    heights: int,
    reading: options.Reading,
    fitting: options.Fitting,
    plot_folder: Path | None,
    overwrite: bool,
) -> dict[str, Any]:
    """Reconstruct the electron density's fluctuation, with its sigma, on a 3-D grid."""
    from ionocal.formats.fits import write_tomogram
    from ionocal.formats.output import check_outputs
    from ionocal.jobs.tomography import tomogram

    check_outputs([output], overwrite, [*reading.inputs, model_path])
    figures = options.figure_paths(plot_folder, ["tomography.png"], overwrite)
    model = fitting.stored(model_path)
    source, found = reading.surveyed(fitting)
    chosen = [found.usable_slot(slot) for slot in slots or [None]]
    runner = step.runner()
    cube = tomogram(
        source, found, model or fitting.fit(source, found, runner), chosen, (size, heights), runner
    )
    write_tomogram(cube, output)
    for path in figures:
        from ionocal.plots import analysis, canvas

        canvas.save(analysis.tomogram(cube), path)
    step.show(
        f"Wrote {output}: slot, height, north, east = {cube.mean_per_m3.shape}", essential=False
    )
    return {"output": output, "slots": chosen, "shape": cube.mean_per_m3.shape}
