"""Options that several commands share, and what they turn into."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

from ionocal.cli import process
from ionocal.errors import InputError

if TYPE_CHECKING:
    from ionocal.jobs.execution import Runner
    from ionocal.jobs.fit import FitOptions
    from ionocal.jobs.other_inputs import Fit
    from ionocal.measurements.other_inputs import OtherInput
    from ionocal.measurements.reading import SolutionSet
    from ionocal.measurements.survey import Survey
    from ionocal.model import Model

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]


class Number(click.FloatRange):
    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        number = super().convert(value, param, ctx)
        if not math.isfinite(number):
            self.fail(f"{value!r} is not a finite number.", param, ctx)
        return number


class TakesImage(click.Command):
    """A command whose --image takes a FITS file in the place of its three numbers."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        args = [x for word in args for x in word.split("=", word.startswith("--image="))]
        if "--image" in args[:-1] and Path(args[place := args.index("--image") + 1]).is_file():
            from ionocal.formats.fits import image_extent_deg

            try:
                args[place : place + 1] = map(str, image_extent_deg(Path(args[place])))
            except InputError as error:
                raise click.UsageError(str(error), ctx) from error
        return super().parse_args(ctx, args)


FILE = click.Path(path_type=Path, readable=False)
POSITIVE = Number(0, min_open=True)
NOT_NEGATIVE = Number(0)
overwrite = click.option("--overwrite", is_flag=True, help="Replace output that exists.")
model = click.option("--model", "model_path", type=FILE, help="From fit. Without it, fit first.")
reference = click.option("--ref-ant", help="Reference station.  [default: the first least flagged]")
scheduler = click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask scheduler.")
times = click.option(
    "--times",
    metavar="STEP|FILE",
    help="Other times: a step in seconds, an h5parm or a list of times. Needs flow to interpolate.",
)
resume = click.option(
    "--resume", is_flag=True, help="Continue an interrupted run from its finished blocks."
)
image = click.option(
    "--image",
    type=(float, float, float),
    metavar="RA DEC WIDTH|FITS",
    help="In degrees, or an image file. Keep only the facets in it.",
)
keep_flags = click.option(
    "--keep-flags",
    is_flag=True,
    help="Flag what has no solution; WSClean needs 3.2 or later for that.",
)
both_polarisations = click.option(
    "--both-polarisations", is_flag=True, help="Write scalar gains as XX and YY, as DDFacet needs."
)
also = click.option(
    "--also",
    type=FILE,
    multiple=True,
    help="Solutions of the same time in another band or beam, to inform the model.",
)
verbose = click.option("-v", "--verbose", is_flag=True, help="Also show the layer and the checks.")
plot = click.option("--plot", "plot_folder", type=FILE, metavar="DIR", help="Write a figure here.")


def output(what: str) -> Decorator:
    return click.option("-o", "--output", type=FILE, required=True, help=what)


def _bundle(kind: Any, name: str, *options: Decorator) -> Decorator:
    """Options that reach the command as one record."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(function)
        def bundled(*arguments: Any, **given: Any) -> Any:
            record = kind(**{f.name: given.pop(f.name) for f in fields(kind) if f.name in given})
            return function(*arguments, **given, **{name: record})

        decorated: Callable[..., Any] = bundled
        for option in reversed(options):
            decorated = option(decorated)
        return decorated

    return decorate


@dataclass(frozen=True)
class Reading:
    solutions: Path | tuple[Path, ...] | None
    soltab: str | None
    unit: str | None
    time_range: str | None
    station_positions: str | None
    phase_model: str

    @property
    def paths(self) -> list[Path]:
        return [self.solutions] if isinstance(self.solutions, Path) else list(self.solutions or ())

    @property
    def files(self) -> dict[str, Path | str | None]:
        """The inputs, by the names that messages give them."""
        from ionocal.jobs.runs import numbered

        positions = {"--station-positions": self.station_positions}
        return numbered("the solutions", self.paths) | positions

    @property
    def inputs(self) -> list[Path | str | None]:
        return list(self.files.values())

    @property
    def settings(self) -> tuple[str | None, ...]:
        return self.soltab, self.unit, self.time_range, self.phase_model

    def open(self, noise_table: str | None = None) -> SolutionSet:
        from ionocal.measurements.piece import ReadOptions
        from ionocal.measurements.reading import open_solutions

        positions = self.station_positions
        options = ReadOptions(
            soltab=self.soltab,
            unit=self.unit,
            time_range=self.time_range,
            station_positions=positions,
            noise_table=noise_table,
            phase_model=self.phase_model,
        )
        return open_solutions(self.paths, options)

    def surveyed(self, fitting: Fitting) -> tuple[SolutionSet, Survey]:
        from ionocal.jobs.opening import usable_survey

        source = self.open(fitting.noise_table)
        return source, usable_survey(source, source.name)


def reading(required: bool = True, several: bool = False) -> Decorator:
    return _bundle(
        Reading,
        "reading",
        click.argument("solutions", type=FILE, required=required, nargs=-1 if several else 1),
        click.option("--soltab", metavar="[SOLSET/]NAME", help="[default: the only TEC table]"),
        click.option(
            "--unit",
            type=click.Choice(["tecu", "mtecu"], case_sensitive=False),
            help="Of the values.  [default: tecu, unless they plainly are not]",
        ),
        click.option(
            "--time-range", help="Slots as FIRST:STOP, or ISO times or MJD seconds as START,END."
        ),
        click.option(
            "--station-positions",
            metavar="NAME|FILE",
            help="In place of the file's own: lofar-hba, lofar-lba, a CSV, an h5parm or an MS.",
        ),
        click.option(
            "--phase-model",
            type=click.Choice(["tec", "tec+phase", "tec+clock"]),
            default="tec",
            help="What to split a station's common phase into; the rest is carried as it is.",
        ),
    )


@dataclass(frozen=True)
class Fitting:
    kernel: str
    layer: str
    noise: str | None
    single_scale: bool
    flow: bool | None = None
    segment_minutes: float = 60.0
    trapezoid: int | None = None

    @property
    def noise_table(self) -> str | None:
        try:
            float(self.noise or 0)
        except ValueError:
            return self.noise
        return None

    @property
    def options(self) -> FitOptions:
        from ionocal.jobs.fit import GIVEN_NOISE, FitOptions

        noise = GIVEN_NOISE if self.noise_table else float(self.noise) if self.noise else None
        return FitOptions(
            kernel=self.kernel,
            layer=self.layer,
            flow=self.flow,
            noise=noise,
            segment_minutes=self.segment_minutes,
            trapezoid=self.trapezoid,
            single_scale=self.single_scale,
        )

    def stored(self, path: Path | None) -> Model | None:
        """Return the model in a file, if one is named.

        Options that only a fit would use are refused.
        """
        from ionocal.formats.model_file import read_model

        if path is None:
            return None
        found = read_model(path)
        context = click.get_current_context()
        for name in ("kernel", "layer", "single_scale", "segment_minutes", "trapezoid"):
            if context.get_parameter_source(name) is ParameterSource.COMMANDLINE:
                flag = name.replace("_", "-")
                raise InputError(f"--{flag} has no effect with --model; give it to ionocal fit")
        if self.flow and not any(segment.ionosphere.flows for segment in found.segments):
            raise InputError(f"{path}: has no flow; fit again, or leave --flow out")
        if self.flow is False:
            return found.without_flow()
        return found

    def fitter(self, source: SolutionSet, runner: Runner) -> Fit:
        """Return the fit of these solutions, as a function of their survey and other inputs."""
        return lambda found, others: self.fit(source, found, runner, others)

    def fit(
        self, source: SolutionSet, found: Survey, runner: Runner, others: Sequence[OtherInput] = ()
    ) -> Model:
        from ionocal.jobs.fit import fit_model

        if runner.client is None:
            process.load_tensorflow()
        model = fit_model(source, found, self.options, runner, others)
        process.release_memory()
        return model


_KERNEL_OPTIONS = (
    click.option(
        "--kernel",
        type=click.Choice(["auto", "eq", "m12", "m32", "m52", "kolmogorov"], case_sensitive=False),
        default="auto",
        help="Of the electron density; auto chooses by evidence.",
    ),
    click.option("--layer", type=click.Choice(["shell", "flat"]), default="shell"),
    click.option("--single-scale", is_flag=True, help="One round FED kernel, as in the paper."),
    click.option(
        "--noise", metavar="MTECU|TABLE", help="Fix the noise, or take it from a table or `weight`."
    ),
)
kernel_fitting = _bundle(Fitting, "fitting", *_KERNEL_OPTIONS)
fitting = _bundle(
    Fitting,
    "fitting",
    *_KERNEL_OPTIONS,
    click.option(
        "--flow/--no-flow",
        default=None,
        help="Find the wind, and use neighbouring slots.  [default: look for it]",
    ),
    click.option(
        "--segment-minutes", type=POSITIVE, default=60.0, help="Longest time with one model."
    ),
    click.option(
        "--trapezoid",
        type=click.IntRange(1, 100),
        help="Fit with the paper's rule, in N partitions.",
    ),
)


def figure_paths(folder: Path | None, names: Sequence[str], replace: bool) -> list[Path]:
    """Checked like any output, except that the folder is made when it is needed."""
    from ionocal.formats.output import check_outputs

    if folder is None:
        return []
    paths = [folder / name for name in names]
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: is a file; name a directory for the figures")
    missing = [each for each in (folder, *folder.parents) if not each.exists()]
    check_outputs(missing[-1:] or paths, replace)
    return paths
