from pathlib import Path
from typing import Any

import click

from ionocal.cli import options
from ionocal.cli.step import Step, step
from ionocal.errors import InputError


@click.command("export")
@click.argument("prediction", type=options.FILE)
@click.option("--phase", type=options.FILE, help="The h5parm of phases to write.")
@click.option("--freqs", metavar="START:STOP:COUNT|FILE", help="In Hz, or those of an h5parm.")
@click.option(
    "--max-sigma", type=options.POSITIVE, metavar="MTECU", help="Flag less certain values."
)
@click.option("--regions", type=options.FILE, help="The DS9 file of facets to write.")
@click.option(
    "--width",
    type=options.Number(0, 140, min_open=True),
    help="Of the facets' square, deg.  [default: twice the targets' span]",
)
@options.image
@options.keep_flags
@click.option("--soltab", metavar="[SOLSET/]NAME", help="[default: the only TEC table]")
@options.overwrite
@step
def command(
    step: Step,
    prediction: Path,
    phase: Path | None,
    freqs: str | None,
    max_sigma: float | None,
    regions: Path | None,
    width: float | None,
    image: tuple[float, float, float] | None,
    keep_flags: bool,
    soltab: str | None,
    overwrite: bool,
) -> dict[str, Any]:
    """Turn a PREDICTION into the phases and facets that WSClean needs."""
    from ionocal.formats.output import check_outputs, write_text
    from ionocal.jobs import export

    if not (phase or regions) or bool(phase) != bool(freqs) or (max_sigma and not phase):
        raise InputError(
            "give --phase with --freqs (and perhaps --max-sigma), or --regions, or both"
        )
    check_outputs([phase, regions], overwrite, [prediction, freqs])
    source = export.PredictionFile.open(prediction, soltab)
    facets = (
        export.facet_regions(prediction, source.axes.directions, width, export.Image.of(image))
        if regions
        else ""
    )
    summary: dict[str, Any] = {
        "phase": phase,
        "regions": regions,
        "directions": source.axes.shape[2],
    }
    if phase and freqs:
        band_hz = export.frequency_grid_hz(freqs)
        flagged = export.write_phases(
            source, phase, band_hz, max_sigma, step.command_line, keep_flags
        )
        summary |= {"frequencies": len(band_hz), "flagged_share": flagged}
        step.show(
            f"Wrote {phase}: {len(band_hz)} frequencies, {flagged:.2%} flagged", essential=False
        )
    if regions:
        write_text(regions, facets)
        step.show(f"Wrote {regions}: {summary['directions']} facets", essential=False)
    if phase:
        summary["wsclean_options"] = export.imager_options(phase, regions, ["phase000"])
        step.show(f"WSClean: {summary['wsclean_options']}", essential=False)
    return summary
