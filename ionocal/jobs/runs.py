"""Whole runs that write a file, resume after a kill, and fit first if they must."""

import shlex
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from ionocal import __version__
from ionocal.errors import InputError
from ionocal.formats import lists, skymodel
from ionocal.formats.checkpoint import Checkpoint, checkpointing, digest
from ionocal.formats.model_file import read_model, write_model
from ionocal.formats.output import write_text
from ionocal.jobs import export, facets
from ionocal.jobs.execution import Runner
from ionocal.jobs.predict import choose_reference
from ionocal.jobs.refine import Refinement, check_output, writes_npz
from ionocal.jobs.refined_phases import Keeping
from ionocal.measurements.gains import GivenGains
from ionocal.measurements.reading import SolutionFile
from ionocal.measurements.survey import Survey
from ionocal.model import Model


def identity(files: Mapping[str, Path | str | None], *options: object) -> dict[str, str]:
    """What must not change between a run and its resumption."""
    found = {name: digest(file) for name, file in files.items()}
    return found | {"the options": repr(options), "the version of ionocal": __version__}


def fitted_once(checkpoint: Checkpoint, fit: Callable[[], Model]) -> Model:
    if not checkpoint.model_path.exists():
        write_model(fit(), checkpoint.model_path)
    return read_model(checkpoint.model_path)


@dataclass(frozen=True)
class RefineOptions:
    output: Path
    regions: Path | None = None
    facets: int | None = None
    sky_model: Path | None = None
    directions: Path | None = None
    freqs: str | None = None
    image: tuple[float, float, float] | None = None
    keep_calibrators: bool = False
    keep_flags: bool = False
    reference: str | None = None
    noise: float | str | None = None
    resume: bool = False


def refine(
    source: SolutionFile,
    options: RefineOptions,
    survey: Callable[[], Survey],
    model: Model | Callable[[Survey], Model],
    runner: Runner,
    run_identity: Mapping[str, str],
    command: str,
) -> tuple[Refinement, Model]:
    """All that can be refused is looked at before the work starts."""
    if options.directions and (options.facets or options.sky_model):
        raise InputError("--directions names the facets; leave --facets and --sky-model out")
    given = GivenGains.of(
        source, export.frequency_grid_hz(options.freqs) if options.freqs else None
    )
    check_output(given, options.output)
    facets.check_count(source, options.facets)
    image, where = export.Image.of(options.image), options.regions or options.output
    sources = skymodel.read_sources(options.sky_model) if options.sky_model else None
    chosen = (
        facets.listed_facets(source, lists.read_directions(options.directions))
        if options.directions
        else None
    )
    if options.regions:
        export.facet_regions(where, chosen.directions if chosen else source.directions, None, image)
    found = survey()
    choose_reference(source.stations, found, options.reference)
    with checkpointing(options.output, run_identity, options.resume) as checkpoint:
        fitted = (
            model if isinstance(model, Model) else fitted_once(checkpoint, partial(model, found))
        )
        chosen = chosen or facets.placed_facets(
            source, found, fitted, options.facets, sources, image
        )
        regions = (
            export.facet_regions(where, chosen.directions, None, image) if options.regions else ""
        )
        keeping = Keeping(options.keep_calibrators, options.keep_flags)
        refinement = Refinement.of(given, found, chosen, keeping, options.reference, options.noise)
        refinement.write(fitted, runner, options.output, command, checkpoint)
    if options.regions:
        write_text(options.regions, regions)
    return refinement, fitted


def refine_summary(refinement: Refinement, options: RefineOptions) -> dict[str, Any]:
    output, tables = options.output, refinement.tables
    npz = writes_npz(output)
    return refinement.summary() | {
        "output": output,
        "regions": options.regions,
        "wsclean_options": None if npz else export.imager_options(output, options.regions, tables),
        "ddfacet_options": shlex.join(
            ["--DDESolutions-DDSols", str(output) + ("" if npz else f":sol000/{'+'.join(tables)}")]
        ),
    }
