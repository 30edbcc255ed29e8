"""Simulated solutions in the kinds of tables that solvers leave."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ionocal.formats.prediction_file import MEAN, tec_table
from ionocal.formats.soltab import DIAGONAL, FULL_JONES
from ionocal.formats.writer import Table, TableSpec, h5parm_writer
from ionocal.physics import sky
from ionocal.physics.units import RAD_HZ_PER_MTECU, wrap
from ionocal.prediction import Axes
from ionocal.simulation.solver_effects import Solver
from ionocal.solutions import Band, Complexes, Directions, Floats

SolverWriter = Callable[[int, Floats], None]  # from a slot and its (station, facet) TEC

_ORDER = ("time", "freq", "ant", "dir", "pol")
_EDGE_LOSS = 0.1  # of amplitude, which all stations have at the edge of the field
_TRADE_MTECU = 30.0  # how far a joint solve's TEC strays, with a phase that makes up for it


@contextmanager
def solver_writer(
    path: Path,
    axes: Axes,
    solver: Solver,
    frequencies_hz: Floats | None,
    attributes: Mapping[str, str],
) -> Iterator[SolverWriter]:
    """Yield a function that writes TEC, or with frequencies the gains that it gives."""
    if frequencies_hz is None:
        with h5parm_writer(path, {MEAN: tec_table(axes)}, attributes) as tables:
            yield lambda slot, tec_mtecu: tables[MEAN].write(np.array([slot]), tec_mtecu[None])
        return
    kind = _Blocks if solver.effects.tec_blocks else _Gains
    content = kind(axes, solver, frequencies_hz)
    with h5parm_writer(path, content.specs(), attributes) as tables:
        yield lambda slot, tec_mtecu: content.write(tables, slot, tec_mtecu)


def beam_gains(solver: Solver, calibrators: Directions, directions: Directions) -> Complexes:
    """Return (pol, station, direction) gains: a loss towards the edge, and each station's error."""
    centre = sky.field_centre(calibrators.radec_rad)
    radius_rad = sky.field_radius_rad(calibrators.radec_rad) + 1e-9
    loss = _EDGE_LOSS * (sky.separations_rad(centre, directions.radec_rad) / radius_rad) ** 2
    draws = np.random.default_rng([solver.seed, 6]).normal(size=(2, 2, len(solver.scene.owner), 2))
    slopes = solver.effects.beam_error * (draws[0] + 1j * draws[1]) / radius_rad
    return (1 - loss) * np.exp(slopes @ sky.to_lm(directions.radec_rad, centre).T)


def faraday_matrices(solver: Solver, frequencies_hz: Floats) -> Floats:
    """Return (freq, station, 2, 2) rotations that grow with distance, and as 1/frequency²."""
    distance_km = solver.scene.distance_km
    signs = np.random.default_rng([solver.seed, 7]).choice([-1, 1], len(distance_km))
    angles = solver.effects.faraday_rad * signs * distance_km / np.sqrt(np.mean(distance_km**2))
    angles = np.outer((frequencies_hz.mean() / frequencies_hz) ** 2, angles)
    rows = [[np.cos(angles), -np.sin(angles)], [np.sin(angles), np.cos(angles)]]
    return np.moveaxis(np.array(rows), (0, 1), (2, 3))


@dataclass(frozen=True)
class _Gains:
    """Phases and amplitudes."""

    axes: Axes
    solver: Solver
    frequencies_hz: Floats

    def specs(self) -> dict[str, TableSpec]:
        effects, times = self.solver.effects, self.axes.times_mjd_s
        band = Band(self.frequencies_hz, FULL_JONES if effects.faraday_rad else DIAGONAL)
        phases = TableSpec("phase", self.axes, band=band, order=_ORDER, compact=True)
        amplitudes = replace(phases, kind="amplitude")
        if step := effects.amplitude_slots:
            middles = [run.mean() for run in np.split(times, np.arange(step, len(times), step))]
            amplitudes = replace(
                amplitudes,
                axes=replace(self.axes, times_mjd_s=np.array(middles)),
                band=Band(self.frequencies_hz.mean(keepdims=True), DIAGONAL),
            )
        return {"phase000": phases, "amplitude000": amplitudes}

    def write(self, tables: dict[str, Table], slot: int, tec_mtecu: Floats) -> None:
        solver, effects, facets = self.solver, self.solver.effects, self.axes.directions
        beam = beam_gains(solver, facets, facets)
        beam[:, solver.dead] = beam[..., solver.reset] = 1
        phases_rad = wrap(solver.phases_rad(tec_mtecu, self.frequencies_hz) + np.angle(beam))
        amplitudes = np.abs(beam) + 0 * phases_rad
        if effects.faraday_rad:
            rotations = faraday_matrices(solver, self.frequencies_hz)
            gains = np.einsum("fsij,fjsd->fijsd", rotations, amplitudes * np.exp(1j * phases_rad))
            gains = gains.reshape(len(gains), len(FULL_JONES), *gains.shape[3:])
            phases_rad = np.angle(gains)
            amplitudes = np.abs(gains)
        tables["phase000"].write(np.array([slot]), phases_rad[None])
        if not effects.amplitude_slots:
            tables["amplitude000"].write(np.array([slot]), amplitudes[None])
        elif slot % effects.amplitude_slots == 0:
            row = np.array([slot // effects.amplitude_slots])
            tables["amplitude000"].write(row, np.abs(beam)[None, None])


@dataclass(frozen=True)
class _Blocks:
    """TEC and phase in blocks of channels. Only their sum is right."""

    axes: Axes
    solver: Solver
    frequencies_hz: Floats

    @property
    def centres_hz(self) -> Floats:
        blocks = np.array_split(self.frequencies_hz, self.solver.effects.tec_blocks)
        return np.array([block.mean() for block in blocks])

    def specs(self) -> dict[str, TableSpec]:
        tec = replace(tec_table(self.axes), band=Band(self.centres_hz))
        return {MEAN: tec, "phase000": replace(tec, kind="phase", scale=1.0)}

    def write(self, tables: dict[str, Table], slot: int, tec_mtecu: Floats) -> None:
        rates = (RAD_HZ_PER_MTECU / self.centres_hz)[:, None, None, None]
        trade_mtecu = _TRADE_MTECU * self.solver.extra.normal(
            size=(len(rates), 1, *tec_mtecu.shape)
        )
        trade_mtecu[..., tec_mtecu == 0] = 0
        tables[MEAN].write(np.array([slot]), (tec_mtecu + trade_mtecu)[None])
        tables["phase000"].write(np.array([slot]), wrap(-rates * trade_mtecu)[None])
