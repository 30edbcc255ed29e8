import logging
from pathlib import Path
from typing import Any

import click

from ionocal.cli import options
from ionocal.cli.step import Step, step
from ionocal.errors import InputError

log = logging.getLogger(__name__)


@click.command("export", cls=options.TakesImage)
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
@options.both_polarisations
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
    both_polarisations: bool,
    soltab: str | None,
    overwrite: bool,
) -> dict[str, Any]:
    """Turn a PREDICTION into the phases that imagers need, or any h5parm into regions."""
    from ionocal.formats.output import check_outputs, together, write_text
    from ionocal.jobs import export
    from ionocal.jobs.regions import facet_regions
    from ionocal.physics.voronoi import Image

    if not (phase or regions) or bool(phase) != bool(freqs) or (max_sigma and not phase):
        raise InputError(
            "give --phase with --freqs (and perhaps --max-sigma), or --regions, or both"
        )
    check_outputs([phase, regions], overwrite, [prediction, freqs])
    source = export.PredictionFile.open(prediction, soltab) if phase else None
    frame = Image.of(image)
    facets = source.axes.directions if source else export.directions_of(prediction, soltab)
    if frame and phase:
        facets = frame.cropped(facets)
    elif frame and not frame.touched_by(facets.radec_rad).all():
        log.warning(
            "some facets lie outside the image, which stops WSClean before 3.2; they have regions "
            "all the same, as the solutions have them, so write those again with --image too"
        )
    summary: dict[str, Any] = {"phase": phase, "regions": regions, "directions": len(facets)}
    lines = []
    with together():
        if regions:
            write_text(regions, facet_regions(prediction, facets, width, frame))
            lines.append(f"Wrote {regions}: {len(facets)} facets")
        if source and phase and freqs:
            band_hz = export.frequency_grid_hz(freqs)
            flagged = export.write_phases(
                source,
                phase,
                band_hz,
                facets,
                command=step.command_line,
                max_sigma_mtecu=max_sigma,
                keep_flags=keep_flags,
                both_polarisations=both_polarisations,
            )
            words = export.wsclean_options([phase], regions, ["phase000"])
            summary |= {
                "frequencies": len(band_hz),
                "flagged_share": flagged,
                "wsclean_options": words,
            }
            lines.append(f"Wrote {phase}: {len(band_hz)} frequencies, {flagged:.2%} flagged")
            lines.append(f"WSClean: {words}")
    step.show("\n".join(lines), essential=False)
    return summary
