"""Where the files of `refine` go: to one name, or into a folder."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from ionocal.errors import InputError
from ionocal.formats.output import check_outputs

REGIONS = "facets.reg"
MODEL = "model.json"
SUMMARY = "summary.png"
PHASE_FIGURES = ("phases-brightest.png", "phases-worst.png")
_NO_FACETS = (".png", ".json", ".fits", ".log")


@dataclass(frozen=True)
class Destination:
    output: Path  # as the user named it
    is_folder: bool
    solutions: list[Path]
    carried: list[Path]
    regions: list[Path]
    model: Path | None
    figures: list[Path]
    reused: Sequence[Path | None] = ()  # the --model and the --directions

    @classmethod
    def of(
        cls,
        output: str | os.PathLike[str],
        solutions: Sequence[Path],
        carry: Sequence[Path],
        regions: Path | None,
        plot_folder: Path | None,
        reused: Sequence[Path | None] = (),
    ) -> Destination:
        path = Path(output)
        extra_regions = [regions] if regions else []
        figures = [plot_folder / SUMMARY] if plot_folder else []
        if not (os.fspath(output).endswith(("/", os.sep)) or path.is_dir()):
            if len(solutions) > 1 or carry:
                raise InputError(
                    f"{path}: several files are written, so name a folder, with a / at its end"
                )
            return cls(
                output=path,
                is_folder=False,
                solutions=[path],
                carried=[],
                regions=extra_regions,
                model=None,
                figures=figures,
            )
        names = [path / name for name in _distinct_names([*solutions, *carry])]
        return cls(
            output=path,
            is_folder=True,
            solutions=names[: len(solutions)],
            carried=names[len(solutions) :],
            regions=_without_twins([*extra_regions, path / REGIONS]),
            model=path / MODEL,
            figures=_without_twins([*figures, path / SUMMARY]),
            reused=reused,
        )

    @property
    def anchor(self) -> Path:
        """The name that the checkpoint lies beside."""
        return self.output / "refine" if self.is_folder else self.output

    @property
    def phase_figures(self) -> list[Path]:
        return [self.output / name for name in PHASE_FIGURES if self.is_folder]

    @contextmanager
    def prepared(self, overwrite: bool, inputs: Sequence[Path | str | None]) -> Iterator[None]:
        """Make the folders and check every name. Folders that stay empty are removed again."""
        in_folder = [*self.solutions, *self.carried] if self.is_folder else []
        made: list[Path] = []
        try:
            for folder in dict.fromkeys(path.parent for path in (*in_folder, *self.figures)):
                made += _make_folder(folder)
            paths = [x for x in (*self.regions, self.model) if x and not self.is_input(x)]
            paths = [*self.solutions, *self.carried, *paths, *self.figures, *self.phase_figures]
            check_outputs(paths, overwrite, inputs)
            yield
        finally:
            for folder in reversed(made):
                with suppress(OSError):
                    folder.rmdir()

    def is_input(self, path: Path) -> bool:
        """Return whether the folder's own model or regions are in use, and so stay as they are."""
        return any(each and each.resolve() == path.resolve() for each in self.reused)

    def other_files(self) -> list[Path]:
        """Return what else the folder holds, beside its outputs and one level below."""
        outputs = {x.resolve() for x in (*self.solutions, *self.carried, *self.regions)}
        found = (*self.output.glob("[!.]*"), *self.output.glob("[!.]*/[!.]*"))
        return sorted(
            x
            for x in found
            if x.is_file() and x.suffix not in _NO_FACETS and x.resolve() not in outputs
        )


def _make_folder(folder: Path) -> list[Path]:
    """Return the folders that had to be made, the outermost first."""
    missing = [each for each in (folder, *folder.parents) if not each.exists()]
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except (FileExistsError, NotADirectoryError) as error:
        raise InputError(f"{folder}: is a file; name a directory") from error
    except OSError as error:
        raise InputError(f"{folder}: cannot be made ({error.strerror}); write elsewhere") from error
    return missing[::-1]


def _distinct_names(paths: Sequence[Path]) -> list[Path]:
    """Return each file's name, with the folders that tell it from others of that name."""
    whole = [Path(os.path.abspath(path)) for path in paths]
    folders: dict[str, set[Path]] = {}
    for path in whole:
        if path.parent in folders.setdefault(path.name, set()):
            raise InputError(f"{path}: is given twice; give it once")
        folders[path.name].add(path.parent)
    shared = {name: os.path.commonpath(list(parents)) for name, parents in folders.items()}
    return [path.relative_to(shared[path.name]) for path in whole]


def _without_twins(paths: Sequence[Path]) -> list[Path]:
    return list({path.resolve(): path for path in paths}.values())
