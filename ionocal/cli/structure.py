from pathlib import Path
from typing import Any

import click

from ionocal.cli import options, tables
from ionocal.cli.step import Step, step
from ionocal.errors import InputError


@click.command("structure")
@options.model
@click.option(
    "--preset", type=click.Choice(["dawn", "dusk", "turbulent"]), help="In place of --model."
)
@click.option("--frequency", type=options.Number(1e6, 1e12), default=150e6, help="Hz.")
@click.option(
    "--zenith-angle", type=options.Number(0, 80), default=0.0, help="Of the model's curve, deg."
)
@options.reading(required=False)
@options.fitting
@options.plot
@options.overwrite
@step
def command(
    step: Step,
    model_path: Path | None,
    preset: str | None,
    frequency: float,
    zenith_angle: float,
    reading: options.Reading,
    fitting: options.Fitting,
    plot_folder: Path | None,
    overwrite: bool,
) -> dict[str, Any]:
    """Give the phase structure function of a model and, if given, of SOLUTIONS."""
    from ionocal.analysis import structure
    from ionocal.formats.lists import read_stations
    from ionocal.jobs.stored_model import matched
    from ionocal.model import preset_model
    from ionocal.physics.geometry import Site

    if preset and model_path:
        raise InputError("--preset and --model both name the ionosphere; give one of them")
    figures = options.figure_paths(plot_folder, ["structure.png"], overwrite)
    model = preset_model(preset) if preset else fitting.stored(model_path)
    result: dict[str, Any] = {"frequency_hz": frequency}
    stations = read_stations("lofar-hba")  # only for a model that lacks the geomagnetic field
    if reading.solutions:
        source, found = reading.surveyed(fitting)
        stations = source.stations
        model = matched(model, source) if model else fitting.fit(source, found, step.runner())
        result["data"] = structure.of_data(source, found, model, frequency)
    if model is None:
        raise InputError("nothing to describe; give SOLUTIONS, --model or --preset")
    result["model"] = structure.of_model(
        structure.typical_ionosphere(model, Site.of(stations.itrf_km)), frequency, zenith_angle
    )
    keys = ("slope", "diffractive_scale_km", "plateau_rad2")
    rows: dict[str, Any] = {of: result[of] for of in ("model", "data") if of in result}
    for way in ("along", "across"):
        rows[f"model, {way} the structures ({result['model'][way]['azimuth_deg']:.0f}°)"] = result[
            "model"
        ][way]
    step.show(
        tables.table(
            f"Structure function at {frequency / 1e6:g} MHz",
            ["of", "slope", "diffractive scale (km)", "plateau (rad²)"],
            ([of, *(row.get(key, "-") for key in keys)] for of, row in rows.items()),
        )
    )
    by_angle = result["model"]["diffractive_scale_km_by_zenith_angle_deg"]
    step.show(tables.table("The model", ["zenith angle (deg)", "diffractive scale (km)"], by_angle))
    for path in figures:
        from ionocal.plots import analysis, canvas

        canvas.save(analysis.structure(result), path)
    return result
