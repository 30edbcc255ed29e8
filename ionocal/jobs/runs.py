"""What lets a run resume after a kill: its identity, and fits that are done only once."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from ionocal import __version__
from ionocal.formats.checkpoint import Checkpoint, digest
from ionocal.formats.model_file import read_model, write_model
from ionocal.jobs.other_inputs import Fit
from ionocal.measurements.other_inputs import OtherInput
from ionocal.measurements.survey import Survey
from ionocal.model import Model


def numbered(label: str, paths: Sequence[Path]) -> dict[str, Path | str | None]:
    """Return files by their place in a list, which stays when their paths are spelled otherwise."""
    return {label + f", file {n}" * (len(paths) > 1): path for n, path in enumerate(paths, 1)}


def identity(files: Mapping[str, Path | str | None], *options: object) -> dict[str, str]:
    """Return what must not change between a run and its resumption."""
    found = {name: digest(file) for name, file in files.items() if file is not None}
    return found | {"the options": repr(options), "the version of ionocal": __version__}


def fitted_once(checkpoint: Checkpoint, fit: Fit, stored: Model | None) -> Fit:
    """Return a fit that gives the stored model if there is one, and else keeps its results."""

    def once(found: Survey, others: Sequence[OtherInput]) -> Model:
        if stored:
            return stored
        suffix = "".join(f"+{other.number}" for other in others)
        if not (path := checkpoint.folder / f"model{suffix}.json").exists():
            write_model(fit(found, others), path)
        return read_model(path)

    return once
