from pathlib import Path
from typing import Any

import click

from ionocal.cli import options, process, tables
from ionocal.cli.step import Step, step
from ionocal.errors import InputError


@click.command("compare")
@click.option("--truth", type=options.FILE, help="An h5parm of other directions, to predict.")
@click.option(
    "--hold-out", type=click.IntRange(1), help="Facets to hold out.  [default: a quarter]"
)
@click.option("--seed", type=click.IntRange(0), default=0)
@options.reference
@options.reading()
@options.kernel_fitting
@options.plot
@options.overwrite
@step
def command(
    step: Step,
    truth: Path | None,
    hold_out: int | None,
    seed: int,
    ref_ant: str | None,
    reading: options.Reading,
    fitting: options.Fitting,
    plot_folder: Path | None,
    overwrite: bool,
) -> dict[str, Any]:
    """Compare the physical kernel with its isotropic form, product kernels and nearest facets."""
    from ionocal.jobs.compare import compare_models
    from ionocal.jobs.predict import choose_reference
    from ionocal.measurements.piece import ReadOptions
    from ionocal.measurements.reading import open_solutions

    if truth and hold_out:
        raise InputError("--truth and --hold-out both name the test; give one of them")
    figures = options.figure_paths(plot_folder, ["compare.png"], overwrite)
    source, found = reading.surveyed(fitting)
    truth_options = ReadOptions(unit=reading.unit, station_positions=reading.station_positions)
    process.load_tensorflow()
    result = compare_models(
        source,
        found,
        fitting.options,
        step.runner(),
        truth=open_solutions(truth, truth_options) if truth else None,
        hold_out=hold_out,
        reference=choose_reference(source.stations, found, ref_ant),
        seed=seed,
    )
    keys = ("name", "lpo", "lph", "lpo_per_datum", "lph_per_datum", "lpo_ratio", "lph_ratio")
    step.show(
        tables.table(
            f"Ratios are per datum, of the physical kernel ({result['physical_kernel']}) over each",
            ["model", "LPO", "LPH", "LPO per datum", "LPH per datum", "LPO ratio", "LPH ratio"],
            ([model[key] for key in keys] for model in result["models"]),
        )
    )
    keys_by_group = ("rms_mtecu", "within_1_sigma", "within_2_sigma", "source_shift_arcsec")
    step.show(
        tables.table(
            f"Errors in {len(result['held_out'])} held-out directions and {result['slots']} slots",
            ["stations", "model", "rms (mTECU)", "within 1 sigma", "within 2", "shift (arcsec)"],
            (
                [
                    group,
                    model["name"],
                    *(model.get(group, model).get(key, "-") for key in keys_by_group),
                ]
                for group in ("all", "core", "remote")
                for model in (*result["models"], result["nearest_facet"])
            ),
        )
    )
    for path in figures:
        from ionocal.plots import analysis, canvas

        canvas.save(analysis.comparison(result), path)
    return result
