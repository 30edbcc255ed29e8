from pathlib import Path
from typing import Any

import click

from ionocal.cli import options, tables
from ionocal.cli.step import Step, step


@click.command("screen")
@options.output("The FITS cube to write; NAME.sigma.fits goes beside it.")
@options.model
@click.option("--size", type=click.IntRange(2, 440), default=32, help="Pixels along a side.")
@click.option(
    "--width",
    type=options.Number(0, 80, min_open=True),
    help=(
        "Of the image, degrees; IDG's padding is added.  [default: the calibrators' span, "
        "and a fifth]"
    ),
)
@click.option(
    "--centre", type=(float, float), metavar="RA DEC", help="Degrees.  [default: the calibrators']"
)
@click.option(
    "--station-order",
    metavar="NAME|FILE|table",
    help="The Measurement Set's stations; `table` is the whole antenna table of SOLUTIONS.",
)
@options.reference
@options.times
@options.reading()
@options.fitting
@options.scheduler
@options.overwrite
@step
def command(
    step: Step,
    output: Path,
    model_path: Path | None,
    size: int,
    width: float | None,
    centre: tuple[float, float] | None,
    station_order: str | None,
    ref_ant: str | None,
    times: str | None,
    reading: options.Reading,
    fitting: options.Fitting,
    scheduler: str | None,
    overwrite: bool,
) -> dict[str, Any]:
    """Predict TEC screens on a pixel grid, for the a-terms of WSClean with IDG."""
    from ionocal.formats.output import check_outputs
    from ionocal.formats.times import wanted_times
    from ionocal.jobs import screens
    from ionocal.jobs.predict import make_request

    model = fitting.stored(model_path)
    source, found = reading.surveyed(fitting)
    grid = screens.screen_grid(source.directions, size, width, centre)
    order = screens.station_order(source, station_order)
    usable_mjd_s = source.times_mjd_s[found.usable_slots]
    request = make_request(
        source,
        found,
        screens.pixel_directions(grid),
        antennas=order,
        reference=ref_ant,
        times_mjd_s=wanted_times(times, source.times_mjd_s) if times else usable_mjd_s,
        fill_stations=True,
        pixels=True,
        noise=fitting.options.noise,
    )
    pairs = screens.screen_paths(output, len(screens.regular_runs(request.axes.times_mjd_s)))
    inputs = [*reading.inputs, model_path, station_order, times]
    check_outputs([path for pair in pairs for path in pair], overwrite, inputs)
    runner = step.runner(scheduler)
    model = model or fitting.fit(source, found, runner)
    summary = screens.write_screens(request, model, runner, grid, order, output).summary()
    means, sigmas = zip(*pairs, strict=True)
    step.show(tables.check_text(summary), essential=False)
    step.show(tables.prediction_text(summary, output), essential=False)
    configuration = f"aterms = [ tec ]\ntec.images = [ {' '.join(map(str, means))} ]"
    step.show(
        f"For WSClean's -use-idg -aterm-config FILE, put into FILE:\n{configuration}",
        essential=False,
    )
    step.show(f"Station order: {' '.join(order.names)}", essential=False)
    return {
        "screens": means,
        "sigmas": sigmas,
        "station_order": order.names,
        "aterm_config": configuration,
        **summary,
    }
