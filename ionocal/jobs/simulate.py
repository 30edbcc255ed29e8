"""Simulated facet solutions, with the faults of real solvers on request, and their truth."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np

from ionocal.errors import InputError
from ionocal.formats.lists import format_directions
from ionocal.formats.output import replacing
from ionocal.formats.prediction_file import MEAN, tec_table
from ionocal.formats.soltab import AXIS_LIMITS
from ionocal.formats.writer import h5parm_writer
from ionocal.jobs.execution import Runner
from ionocal.model import Model
from ionocal.physics import sky
from ionocal.physics.geometry import distances
from ionocal.physics.scene import Scene
from ionocal.physics.simulation import RandomIonosphere
from ionocal.physics.units import rad_per_mtecu
from ionocal.prediction import Axes
from ionocal.solutions import Directions, Floats, Solutions, Stations

DEFAULT_START_MJD_S = 5.2e9
_FREQUENCY_HZ = 144e6
_WRAP_MTECU = -2 * np.pi / rad_per_mtecu(_FREQUENCY_HZ)
_LONG_JUMP_S, _JUNK_MTECU = 3600.0, 200.0


@dataclass(frozen=True)
class Effects:
    """What real solvers do to their solutions."""

    noise_spread: float = 1.0  # the noisiest facet over the quietest; its root for stations
    remove_station_mean: bool = False  # as an earlier direction-independent solve does
    clock_mtecu: float = 0.0
    unreferenced: bool = False
    flags: float = 0.0  # shares of the values
    jumps: float = 0.0
    long_jumps: int = 0  # counts
    bad_facets: int = 0
    bad_stations: int = 0
    dead_stations: int = 0
    repeat: int = 1  # every third facet holds each solution for this many slots
    tie_core_km: float = 0.0


@dataclass(frozen=True)
class Setup:
    model: Model
    stations: Stations
    calibrators: int = 30
    held_out: int = 30
    slots: int = 8
    interval_s: float = 30.0
    start_mjd_s: float = DEFAULT_START_MJD_S
    field_deg: tuple[float, float] | None = None  # by default near the zenith at mid-observation
    radius_deg: float = 2.0
    effects: Effects = Effects()
    seed: int = 0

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
            ("repeat", effects.repeat, 1, 1e6),
            ("the shares of flags and jumps", max(effects.flags, effects.jumps), 0, 1),
            *((each.name, getattr(effects, each.name), 0, 1e6) for each in fields(effects)),
        ):
            if not least <= value <= most:
                raise InputError(f"{name} must be from {least:g} to {most:g}, not {value:g}")


@dataclass(frozen=True)
class Simulation:
    solutions: Solutions
    truth: Solutions  # free of noise and faults, towards the held-out directions


def start_of(model: Model) -> float:
    return model.segments[0].start_mjd_s or DEFAULT_START_MJD_S


def thinned(stations: Stations, least_km: float) -> Stations:
    """Without the stations that lie within a distance of an earlier one that is kept."""
    separation_km, kept = distances(stations.itrf_km, stations.itrf_km), [0]
    for station in range(1, len(stations)):
        if separation_km[station, kept].min() >= least_km:
            kept.append(station)
    return stations.take(np.array(kept))


def layout(setup: Setup) -> tuple[Axes, Axes]:
    """The axes of the solutions, and of the truth."""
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
    observed, held = np.sort(order[: setup.calibrators]), np.sort(order[setup.calibrators :])
    calibrators = Directions(tuple(f"[Patch_{i}]" for i in range(len(observed))), spiral[observed])
    targets = Directions(tuple(f"target{i:03d}" for i in range(len(held))), spiral[held])
    return (
        Axes(times, setup.stations, calibrators, _FREQUENCY_HZ),
        Axes(times, setup.stations, targets, _FREQUENCY_HZ),
    )


def simulate_slots(setup: Setup, observed: Axes, held: Axes) -> Iterator[tuple[Floats, Floats]]:
    """Each slot's solutions and truth, shaped (station, direction)."""
    scene, times = Scene.of(setup.stations), observed.times_mjd_s
    directions = observed.directions + held.directions
    centre = Directions(("",), sky.field_centre(directions.radec_rad)[None])
    pointings = scene.sky(centre, times)[:, 0]
    if pointings[:, 2].min() < np.sin(np.radians(setup.radius_deg + 2)):
        raise InputError("the field goes below the horizon; shorten the run, or move --field")
    rng, solver = np.random.default_rng([setup.seed, 1]), _Solver(setup, observed, scene)
    current, elapsed_s = None, times - times[0]
    for slot, time in enumerate(times):
        if slot % 64 == 0:
            vectors = scene.sky(directions, times[slot : slot + 64])
        if (segment := setup.model.at(time)) is not current:
            current, radius_rad = segment, np.radians(setup.radius_deg)
            draw = RandomIonosphere(segment.ionosphere, elapsed_s, pointings, radius_rad, rng)
            noise = segment.noise
            sigma_mtecu = noise.sigma_mtecu(setup.stations, observed.directions) * (
                noise.level_mtecu > 0
            )
        tec = draw.tec_mtecu(scene.grid(vectors[slot % 64], elapsed_s[slot]))
        yield solver.solve(slot, tec.reshape(len(setup.stations), -1), sigma_mtecu)


class _Solver:
    def __init__(self, setup: Setup, axes: Axes, scene: Scene) -> None:
        self.effects = effects = setup.effects
        self.rng = rng = np.random.default_rng([setup.seed, 2])
        slots, stations, self.facets = axes.shape
        self.noise_factors = effects.noise_spread ** np.add.outer(
            rng.uniform(-0.25, 0.25, stations), rng.uniform(-0.5, 0.5, self.facets)
        )
        self.clocks_mtecu = effects.clock_mtecu * rng.standard_normal((stations, 1))
        victims = 1 + rng.permutation(stations - 1)
        self.dead, self.bad_stations = np.split(victims, [effects.dead_stations])
        self.bad_stations = self.bad_stations[: effects.bad_stations]
        self.bad_facets = rng.permutation(self.facets)[: effects.bad_facets]
        self.jump_slots = min(slots, round(_LONG_JUMP_S / setup.interval_s))
        ends = [slots - self.jump_slots + 1, stations, self.facets]
        self.long_jumps = rng.integers([0, 1, 0], ends, (effects.long_jumps, 3))
        self.tied = np.linalg.norm(scene.stations_km, axis=1) < effects.tie_core_km
        self.previous = np.zeros((stations, self.facets))

    def solve(self, slot: int, tec_mtecu: Floats, sigma_mtecu: Floats) -> tuple[Floats, Floats]:
        effects, rng = self.effects, self.rng
        if effects.remove_station_mean:
            tec_mtecu = tec_mtecu - tec_mtecu[:, : self.facets].mean(axis=1, keepdims=True)
        tec_mtecu = tec_mtecu + self.clocks_mtecu
        truth = tec_mtecu - tec_mtecu[0]
        values: Floats = (tec_mtecu if effects.unreferenced else truth)[:, : self.facets].copy()
        errors = rng.standard_normal(values.shape) * sigma_mtecu * self.noise_factors
        errors += (
            _WRAP_MTECU
            * rng.choice([-1, 1], values.shape)
            * (rng.random(values.shape) < effects.jumps)
        )
        for start, station, facet in self.long_jumps:
            errors[station, facet] += _WRAP_MTECU * (start <= slot < start + self.jump_slots)
        junk = rng.uniform(-_JUNK_MTECU, _JUNK_MTECU, values.shape)
        errors[self.bad_stations] = junk[self.bad_stations]
        errors[:, self.bad_facets] = junk[:, self.bad_facets]
        errors[0] *= effects.unreferenced  # as in the paper, the noise is that of the difference
        values += errors
        if self.tied.any():
            values[self.tied] = values[self.tied].mean(axis=0)
            values -= 0 if effects.unreferenced else values[0].copy()
        if slot % effects.repeat:
            values[:, ::3] = self.previous[:, ::3]
        self.previous = values.copy()
        values[rng.random(values.shape) < effects.flags] = np.nan
        values[self.dead] = 0
        return values, truth[:, self.facets :]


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
    """Of the truth, and of the list of held-out directions."""
    return path.with_name(f"{path.stem}.truth.h5"), path.with_name(f"{path.stem}.targets.csv")


def simulate_to_files(setup: Setup, path: Path, attributes: dict[str, str], runner: Runner) -> None:
    observed, held = layout(setup)
    slots = runner.tracked("Simulating", simulate_slots(setup, observed, held), setup.slots)
    truth_path, targets_path = companion_paths(path)
    with ExitStack() as stack:
        tables = [
            stack.enter_context(h5parm_writer(where, {MEAN: tec_table(axes)}, attributes))[MEAN]
            for where, axes in ((path, observed), (truth_path, held))
            if len(axes.directions)
        ]
        if setup.held_out:
            stack.enter_context(replacing(targets_path)).write_text(
                format_directions(held.directions)
            )
        for slot, arrays in enumerate(slots):
            for index, table in enumerate(tables):
                table.write(np.array([slot]), arrays[index][None])
