from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ionocal.cli import options
from ionocal.cli.step import Step, step
from ionocal.errors import InputError

if TYPE_CHECKING:
    from ionocal.model import Model

_COUNT = click.IntRange(0)
_SHARE = options.Number(0, 1)


@click.command("simulate")
@options.output("The solutions to write; NAME.truth.h5 and NAME.targets.csv go beside them.")
@click.option("--preset", type=click.Choice(["dawn", "dusk", "turbulent"]), help="[default: dawn]")
@click.option("--model", "model_path", type=options.FILE, help="Draw from this model instead.")
@click.option(
    "--array", default="lofar-hba", metavar="NAME|FILE", help="Or lofar-lba, a CSV or an h5parm."
)
@click.option("--thin", type=options.POSITIVE, metavar="KM", help="Keep stations this far apart.")
@click.option("--calibrators", type=int, default=30)
@click.option(
    "--held-out", type=int, default=30, help="Directions that get a truth, but no solution."
)
@click.option("--slots", type=int, default=8)
@click.option("--interval", type=float, default=30.0, help="Seconds between slots.")
@click.option("--start", help="ISO time or MJD seconds.")
@click.option(
    "--field", type=(float, float), metavar="RA DEC", help="Degrees.  [default: overhead]"
)
@click.option("--radius", type=float, default=2.0, help="Of the field, in degrees.")
@click.option("--noise", type=options.NOT_NEGATIVE, help="mTECU.  [default: 1, or the model's]")
@click.option(
    "--wind", type=(options.NOT_NEGATIVE, float), metavar="M/S DEG", help="Speed and heading."
)
@click.option("--timescale", type=options.POSITIVE, help="Seconds.  [default: 1000 with a wind]")
@click.option("--noise-spread", type=float, default=1.0, help="Noisiest facet over the quietest.")
@click.option("--remove-station-mean", is_flag=True, help="As a direction-independent solve does.")
@click.option(
    "--clock", "clock_mtecu", type=options.NOT_NEGATIVE, default=0.0, help="Station offsets, mTECU."
)
@click.option("--unreferenced", is_flag=True, help="No station is zero.")
@click.option("--flags", type=_SHARE, default=0.0, help="Share of values that are flagged.")
@click.option("--jumps", type=_SHARE, default=0.0, help="Share of values that are one wrap off.")
@click.option("--long-jumps", type=_COUNT, default=0, help="Jumps that last an hour.")
@click.option("--bad-facets", type=_COUNT, default=0, help="Facets of junk.")
@click.option("--bad-stations", type=_COUNT, default=0, help="Stations of junk.")
@click.option("--dead-stations", type=_COUNT, default=0, help="Stations left at zero, unflagged.")
@click.option("--repeat", type=int, default=1, help="Every third facet is solved over N slots.")
@click.option(
    "--tie-core", "tie_core_km", type=options.NOT_NEGATIVE, default=0.0, help="Radius, km."
)
@click.option(
    "--tie-scatter",
    "tie_scatter_mtecu",
    type=options.NOT_NEGATIVE,
    default=0.0,
    help="Within the tie, mTECU.",
)
@click.option(
    "--tie-slots", type=_COUNT, default=0, help="A second solve over N slots frees the tie."
)
@click.option(
    "--astrometry",
    "astrometry_arcsec",
    type=options.NOT_NEGATIVE,
    default=0.0,
    help="Calibrators' offsets, arcsec.",
)
@click.option(
    "--bursts", type=_SHARE, default=0.0, help="Share of slots with five times the noise."
)
@click.option("--reset-facets", type=_COUNT, default=0, help="Facets left at zero, unflagged.")
@click.option(
    "--freqs", metavar="START:STOP:COUNT|FILE", help="Write phases and amplitudes, in Hz."
)
@click.option(
    "--bandpass",
    "bandpass_rad",
    type=options.NOT_NEGATIVE,
    default=0.0,
    help="Station phases, rad.",
)
@click.option(
    "--delay", "delay_ns", type=options.NOT_NEGATIVE, default=0.0, help="Station clocks, ns."
)
@click.option("--flagged-channels", type=_SHARE, default=0.0, help="Share, drawn for each slot.")
@click.option("--dropouts", type=_COUNT, default=0, help="Times that a station loses a slot.")
@click.option(
    "--channel-noise",
    "channel_noise_rad",
    type=options.NOT_NEGATIVE,
    default=0.0,
    help="In each channel, rad.",
)
@click.option(
    "--beam-error", type=options.NOT_NEGATIVE, default=0.0, help="Gain error at the field's edge."
)
@click.option(
    "--faraday",
    "faraday_rad",
    type=options.NOT_NEGATIVE,
    default=0.0,
    help="Rotation in full-Jones gains, rad.",
)
@click.option("--amplitude-slots", type=_COUNT, default=0, help="Amplitudes on a grid of N slots.")
@click.option("--tec-blocks", type=_COUNT, default=0, help="TEC and phase in N blocks of channels.")
@click.option(
    "--also",
    type=(str, click.IntRange(1, 2000), str),
    metavar="ARRAY CALIBRATORS FREQS",
    help="Write NAME.also.h5: another band's phases through the same sky.",
)
@click.option("--elongation", type=options.Number(1, 1000), help="Along the geomagnetic field.")
@click.option(
    "--wave-stretch",
    type=(options.Number(1, 1000), float),
    metavar="FACTOR DEG",
    help="And its azimuth.",
)
@click.option("--seed", type=_COUNT, default=0)
@options.overwrite
@step
def command(
    step: Step,
    output: Path,
    preset: str | None,
    model_path: Path | None,
    array: str,
    thin: float | None,
    calibrators: int,
    held_out: int,
    slots: int,
    interval: float,
    start: str | None,
    field: tuple[float, float] | None,
    radius: float,
    noise: float | None,
    wind: tuple[float, float] | None,
    timescale: float | None,
    freqs: str | None,
    also: tuple[str, int, str] | None,
    elongation: float | None,
    wave_stretch: tuple[float, float] | None,
    seed: int,
    overwrite: bool,
    **effects: Any,
) -> dict[str, Any]:
    """Simulate facet solutions, and the truth in directions that are held out."""
    from ionocal.formats.lists import read_stations
    from ionocal.formats.model_file import read_model
    from ionocal.formats.output import check_outputs
    from ionocal.formats.times import parse_time
    from ionocal.jobs import simulate
    from ionocal.jobs.export import frequency_grid_hz
    from ionocal.model import preset_model
    from ionocal.simulation.solver_effects import Effects

    if preset and model_path:
        raise InputError("--preset and --model both name the ionosphere; give one of them")
    paths = [output, *simulate.companion_paths(output)] if held_out else [output]
    if also:
        paths.append(simulate.second_band_path(output))
    check_outputs(paths, overwrite, [model_path, array])
    model = read_model(model_path) if model_path else preset_model(preset or "dawn")
    if noise is not None:
        model = model.with_noise(noise)
    if wind or timescale:
        model = model.changed("ionosphere", lambda each: each.ionosphere.drifting(wind, timescale))
    model = _stretched(model, elongation, wave_stretch)
    try:
        start_mjd_s = parse_time(start) if start else simulate.start_of(model)
    except ValueError as error:
        raise InputError(f"--start: {error}; give an ISO time, such as 2024-03-01T22:00") from error
    stations = read_stations(array)
    setup = simulate.Setup(
        model=model,
        stations=simulate.thinned(stations, thin) if thin else stations,
        calibrators=calibrators,
        held_out=held_out,
        slots=slots,
        interval_s=interval,
        start_mjd_s=start_mjd_s,
        field_deg=field,
        radius_deg=radius,
        effects=Effects(**effects),
        seed=seed,
        frequencies_hz=frequency_grid_hz(freqs) if freqs else None,
    )
    second = None
    if also:
        other_array, other_calibrators, other_freqs = also
        others = read_stations(other_array)
        others = simulate.thinned(others, thin) if thin else others
        second = setup.in_another_band(others, other_calibrators, frequency_grid_hz(other_freqs))
    attributes = {"ionocal_command": step.command_line}
    simulate.simulate_to_files(setup, output, attributes, step.runner(), second)
    step.show(f"Wrote {', '.join(map(str, paths))}", essential=False)
    return {
        "outputs": paths,
        "slots": slots,
        "stations": len(setup.stations),
        "calibrators": calibrators,
        "held_out": held_out,
        "ionosphere": asdict(model.at(start_mjd_s).ionosphere),
    }


def _stretched(
    model: "Model", elongation: float | None, wave_stretch: tuple[float, float] | None
) -> "Model":
    """Return the model with the shapes that the options ask for."""
    shape: dict[str, Any] = {"elongation": elongation} if elongation else {}
    if wave_stretch:
        if not all(each.ionosphere.wave_sigma_per_m3 for each in model.segments):
            raise InputError(
                "--wave-stretch needs a wave; use --preset turbulent, or a model with one"
            )
        shape |= {"wave_stretch": wave_stretch[0], "wave_azimuth_deg": wave_stretch[1]}
    return model.changed("ionosphere", lambda each: replace(each.ionosphere, **shape))
