"""Simulated facet solutions, with the faults of real solvers on request, and their truth."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field, fields, replace
from itertools import islice
from pathlib import Path

import numpy as np

from ionocal.errors import InputError
from ionocal.formats.lists import format_directions
from ionocal.formats.output import together, write_text
from ionocal.formats.prediction_file import MEAN, tec_table
from ionocal.formats.soltab import AXIS_LIMITS
from ionocal.formats.writer import h5parm_writer
from ionocal.jobs.execution import Runner
from ionocal.model import Model
from ionocal.physics import sky
from ionocal.physics.geomagnetism import oriented
from ionocal.physics.geometry import distances
from ionocal.physics.scene import Scene
from ionocal.prediction import Axes
from ionocal.simulation.random_ionosphere import RandomIonosphere
from ionocal.simulation.solver_effects import Effects, Solver
from ionocal.simulation.solver_files import SolverWriter, solver_writer
from ionocal.solutions import Directions, Floats, Solutions, Stations
from ionocal.timeline import DEFAULT_MJD_S

_FREQUENCY_HZ = 144e6


@dataclass(frozen=True)
class Setup:
    model: Model
    stations: Stations
    calibrators: int = 30
    held_out: int = 30
    slots: int = 8
    interval_s: float = 30.0
    start_mjd_s: float = DEFAULT_MJD_S
    field_deg: tuple[float, float] | None = None  # by default near the zenith at mid-observation
    radius_deg: float = 2.0
    effects: Effects = field(default_factory=Effects)
    seed: int = 0
    frequencies_hz: Floats | None = None  # with these the solutions are phases

    def __post_init__(self) -> None:
        effects = self.effects
        for name, value, least, most in (
            ("calibrators", self.calibrators, 1, 2000),
            ("held-out directions", self.held_out, 0, 20_000),
            ("slots", self.slots, 1, AXIS_LIMITS["time"]),
            ("the interval", self.interval_s, 1e-2, 1e6),
            ("the field radius", self.radius_deg, 1e-3, 45),
            ("the declination", (self.field_deg or (0, 0))[1], -90, 90),
            ("the right ascension", (self.field_deg or (0, 0))[0], -360, 360),
            ("stations", len(self.stations), 2, AXIS_LIMITS["ant"]),
            (
                "dead and bad stations",
                effects.dead_stations + effects.bad_stations,
                0,
                len(self.stations) - 1,
            ),
            ("bad facets", effects.bad_facets, 0, self.calibrators),
            ("the noise spread", effects.noise_spread, 1, 1e6),
            ("repeat", effects.repeat, 1, 1000),
            ("the slots of a partial tie", effects.tie_slots, 0, 1000),
            ("the shares of flags and jumps", max(effects.flags, effects.jumps), 0, 1),
            *((each.name, getattr(effects, each.name), 0, 1e6) for each in fields(effects)),
        ):
            if not least <= value <= most:
                raise InputError(f"{name} must be from {least:g} to {most:g}, not {value:g}")
        if self.frequencies_hz is None and effects.needs_phases:
            raise InputError("a bandpass, delays and such effects are for phases; give --freqs")
        if sum(map(bool, (effects.faraday_rad, effects.amplitude_slots, effects.tec_blocks))) > 1:
            raise InputError("give only one of --faraday, --amplitude-slots and --tec-blocks")
        if self.frequencies_hz is not None and effects.tec_blocks > len(self.frequencies_hz):
            raise InputError("--tec-blocks: there are more blocks than channels; give fewer")

    @property
    def frequency_hz(self) -> float:
        return _FREQUENCY_HZ if self.frequencies_hz is None else float(self.frequencies_hz.mean())

    def in_another_band(
        self, stations: Stations, calibrators: int, frequencies_hz: Floats
    ) -> "Setup":
        """Return a second solve under the same sky, with its own noise and none of the faults."""
        return replace(
            self,
            stations=stations,
            calibrators=calibrators,
            held_out=0,
            effects=Effects(self.effects.noise_spread, self.effects.remove_station_mean),
            seed=self.seed + 1,
            frequencies_hz=frequencies_hz,
        )

    def solver(self) -> Solver:
        shape = self.slots, len(self.stations), self.calibrators
        return Solver(
            self.effects,
            Scene.of(self.stations),
            shape,
            self.interval_s,
            self.frequency_hz,
            self.seed,
        )


@dataclass(frozen=True)
class Simulation:
    solutions: Solutions
    truth: Solutions  # free of noise and faults, towards the held-out directions


def start_of(model: Model) -> float:
    return model.segments[0].start_mjd_s or DEFAULT_MJD_S


def thinned(stations: Stations, least_km: float) -> Stations:
    """Leave out the stations that lie within a distance of an earlier one that is kept."""
    separation_km = distances(stations.itrf_km, stations.itrf_km)
    kept = [0]
    for station in range(1, len(stations)):
        if separation_km[station, kept].min() >= least_km:
            kept.append(station)
    return stations.take(np.array(kept))


def layout(setup: Setup) -> tuple[Axes, Axes]:
    """Return the axes of the solutions, and of the truth."""
    times = setup.start_mjd_s + setup.interval_s * np.arange(setup.slots)
    if setup.field_deg:
        centre = np.radians(setup.field_deg)
    else:
        axes = Directions(("x", "y", "z"), sky.to_radec(np.eye(3)))
        centre = sky.to_radec(
            Scene.of(setup.stations).sky(axes, times.mean(keepdims=True))[0, :, 2]
        )
    count = setup.calibrators + setup.held_out
    spiral = sky.fibonacci_spiral(count, centre, np.radians(setup.radius_deg))
    order = np.random.default_rng([setup.seed, 0]).permutation(count)
    observed = np.sort(order[: setup.calibrators])
    held = np.sort(order[setup.calibrators :])
    calibrators = Directions(tuple(f"[Patch_{i}]" for i in range(len(observed))), spiral[observed])
    targets = Directions(tuple(f"target{i:03d}" for i in range(len(held))), spiral[held])
    return (
        Axes(times, setup.stations, calibrators, setup.frequency_hz),
        Axes(times, setup.stations, targets, setup.frequency_hz),
    )


def second_band_layout(setup: Setup, second: Setup) -> Axes:
    """Return the axes of another band's solutions, with calibrators scattered over the field."""
    observed, held = layout(setup)
    centre = sky.field_centre((observed.directions + held.directions).radec_rad)
    spiral = sky.fibonacci_spiral(2 * second.calibrators + 1, centre, np.radians(setup.radius_deg))
    chosen = np.random.default_rng([setup.seed, 5]).permutation(len(spiral))[: second.calibrators]
    names = tuple(f"[Patch_{i}]" for i in range(len(chosen)))
    calibrators = Directions(names, spiral[np.sort(chosen)])
    return Axes(observed.times_mjd_s, second.stations, calibrators, second.frequency_hz)


def simulate_slots(
    setup: Setup, observed: Axes, held: Axes, second: tuple[Setup, Axes] | None = None
) -> Iterator[tuple[Floats, ...]]:
    """Yield each slot's solutions, its truth, and any second band's solutions of the same sky.

    All are shaped (station, direction).
    """
    solver = setup.solver()
    truths = _true_slots(setup, observed, held, second and second[1])
    other_solver = second[0].solver() if second else None
    stations = len(setup.stations)
    directions = setup.calibrators + setup.held_out
    for first in range(0, setup.slots, solver.period):
        period = zip(*islice(truths, solver.period), strict=True)
        tec, sigma, vectors = (np.array(each) for each in period)
        found = solver.solve(first, tec[:, :stations, :directions], sigma[0], vectors)
        if other_solver:
            theirs = tec[:, stations:, directions:]
            noise_mtecu = np.full(theirs.shape[1:], np.median(sigma))
            other = other_solver.solve(first, theirs, noise_mtecu, vectors[:, directions:])[0]
            yield from zip(*found, other, strict=True)
        else:
            yield from zip(*found, strict=True)


def _true_slots(
    setup: Setup, observed: Axes, held: Axes, second: Axes | None
) -> Iterator[tuple[Floats, Floats, Floats]]:
    """Yield TEC in all directions, the noise of the solutions, and the local directions."""
    scene = Scene.of(setup.stations, second.stations if second else None)
    times = observed.times_mjd_s
    directions = observed.directions + held.directions
    centre = Directions.unnamed(sky.field_centre(directions.radec_rad)[None])
    directions = directions + second.directions if second else directions
    pointings = scene.sky(centre, times)[:, 0]
    if pointings[:, 2].min() < np.sin(np.radians(setup.radius_deg + 2)):
        raise InputError("the field goes below the horizon; shorten the run, or move --field")
    rng = np.random.default_rng([setup.seed, 1])
    current = None
    elapsed_s = times - times[0]
    for slot, time in enumerate(times):
        if slot % 64 == 0:
            vectors = scene.sky(directions, times[slot : slot + 64])
        if (segment := setup.model.at(time)) is not current:
            current = segment
            radius_rad = np.radians(setup.radius_deg)
            draw = RandomIonosphere(
                oriented(segment.ionosphere, scene.site, time),
                elapsed_s,
                pointings,
                radius_rad,
                rng,
            )
            noise = segment.noise
            sigma_mtecu = noise.sigma_mtecu(setup.stations, observed.directions)
            if noise.level_mtecu == 0:  # and so without the floor that a fit needs
                sigma_mtecu = np.zeros_like(sigma_mtecu)
        tec = draw.tec_mtecu(scene.grid(vectors[slot % 64], elapsed_s[slot]))
        yield tec.reshape(len(scene.stations_km), -1), sigma_mtecu, vectors[slot % 64]


def simulate_in_memory(setup: Setup) -> Simulation:
    axes = layout(setup)
    arrays = zip(*simulate_slots(setup, *axes), strict=True)
    return Simulation(
        *(
            Solutions(
                each.times_mjd_s, each.stations, each.directions, np.array(tec), _FREQUENCY_HZ
            )
            for each, tec in zip(axes, arrays, strict=True)
        )
    )


def companion_paths(path: Path) -> tuple[Path, Path]:
    """Return the paths of the truth, and of the list of held-out directions."""
    return path.with_name(f"{path.stem}.truth.h5"), path.with_name(f"{path.stem}.targets.csv")


def second_band_path(path: Path) -> Path:
    return path.with_name(f"{path.stem}.also.h5")


def simulate_to_files(
    setup: Setup,
    path: Path,
    attributes: dict[str, str],
    runner: Runner,
    second: Setup | None = None,
) -> None:
    """Write the solutions, their truth and its directions, and any second band's solutions."""
    observed, held = layout(setup)
    other = (second, second_band_layout(setup, second)) if second else None
    slots = runner.tracked("Simulating", simulate_slots(setup, observed, held, other), setup.slots)
    truth_path, targets_path = companion_paths(path)

    def writer(file_setup: Setup, axes: Axes, where: Path) -> SolverWriter:
        opened = solver_writer(
            where, axes, file_setup.solver(), file_setup.frequencies_hz, attributes
        )
        return stack.enter_context(opened)

    with together(), ExitStack() as stack:
        write = writer(setup, observed, path)
        write_other = writer(*other, second_band_path(path)) if other else None
        if setup.held_out:
            truths = stack.enter_context(
                h5parm_writer(truth_path, {MEAN: tec_table(held)}, attributes)
            )
            write_text(targets_path, format_directions(held.directions))
        for slot, (values, truth, *more) in enumerate(slots):
            write(slot, values)
            if write_other:
                write_other(slot, more[0])
            if setup.held_out:
                truths[MEAN].write(np.array([slot]), truth[None])
