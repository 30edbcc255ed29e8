"""The `ionocal` command. Its modules import the numerical ones late, so that --help is quick."""

import click

from ionocal import __version__
from ionocal.cli import (
    compare,
    export,
    fit,
    info,
    plot,
    predict,
    refine,
    screen,
    simulate,
    structure,
    tomography,
)


@click.group(context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.version_option(__version__, prog_name="ionocal")
def main() -> None:
    """Predict ionospheric ΔTEC, with uncertainties, from facet solutions in an h5parm."""


for module in (
    info,
    refine,
    fit,
    predict,
    export,
    screen,
    simulate,
    compare,
    structure,
    tomography,
    plot,
):
    main.add_command(module.command)
