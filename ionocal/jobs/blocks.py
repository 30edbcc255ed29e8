"""One block of a prediction: some slots and some targets, with all the data that it needs."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ionocal.cleaning.slots import Prepared, offset_tec_mtecu, prepare
from ionocal.gp.windows import arrange, strides_of
from ionocal.judging.check import Check, Probes, check
from ionocal.measurements.measured import Measurements
from ionocal.measurements.screening import Screening
from ionocal.model import Segment
from ionocal.physics.geometry import HORIZON_SINE
from ionocal.physics.scene import Scene
from ionocal.predicting.fallback import fallback_shares
from ionocal.predicting.knots import Choice, Interpolant, interpolants
from ionocal.solutions import Directions, Floats, Indices, Mask, Solutions
from ionocal.timeline import evenly

# How many windows each knot checks: as many as cost these flops, within limits.
_CHECK_FLOPS, _LEAST_CHECKED, _MOST_CHECKED_VALUES = 1.5e10, 2, 12_000


@dataclass(frozen=True)
class Settings:
    """What all the blocks of a prediction share."""

    scene: Scene
    screening: Screening
    cadence_s: float
    reference: int
    probes: Probes
    instrument: tuple[str, ...] = ()
    fill_stations: bool = False
    bridge: bool = False  # whether to predict a time that has no solutions of its own
    weigh: bool = False  # whether to say how far to fall back on the input


@dataclass(frozen=True)
class Block:
    settings: Settings
    segment: Segment
    solutions: Solutions | None  # None if no usable slot is near these times
    input_slots: Indices  # where those are among all the solutions
    slots: Indices  # where the times are among all that are predicted
    times_mjd_s: Floats
    first_target: int
    targets: Directions
    own_facets: Indices  # for each target: the facet whose calibrator it is, or -1


@dataclass
class BlockResult:
    slots: Indices
    first_target: int
    mean_mtecu: Floats  # (time, station, target)
    sigma_mtecu: Floats
    input_slots: Indices  # each time's nearest slot among all the solutions, or -1
    outliers: Mask  # in that slot: (time, station, facet)
    fallback: Floats  # (2, time, station), as `fallback_shares` gives it
    instrument: dict[str, Floats] = field(default_factory=dict)
    check: Check | None = None
    examined: int = 0  # how many values the outliers are among
    mended: int = 0  # how many of the outliers were whole wraps off, and are used
    failure: str = ""
    truncated: bool = False

    def arrays(self) -> dict[str, Any]:
        plain = {
            name: value for name, value in vars(self).items() if name not in ("instrument", "check")
        }
        nested = {"instrument": self.instrument, "check": vars(self.check) if self.check else {}}
        return plain | {
            f"{part}.{name}": x for part, items in nested.items() for name, x in items.items()
        }

    @classmethod
    def from_arrays(cls, arrays: dict[str, Any]) -> BlockResult:
        def part(prefix: str) -> dict[str, Any]:
            return {
                key.removeprefix(prefix): x for key, x in arrays.items() if key.startswith(prefix)
            }

        plain = {key: x if x.ndim else x.item() for key, x in arrays.items() if "." not in key}
        return cls(
            **plain,
            instrument=part("instrument."),
            check=Check(**part("check.")) if part("check.") else None,
        )

    def outliers_by_input_slot(self) -> tuple[Indices, Mask]:
        slots, first = np.unique(self.input_slots, return_index=True)
        return slots[slots >= 0], self.outliers[first[slots >= 0]]


def predict_block(block: Block) -> BlockResult:
    """A numerical failure flags this block, and no other."""
    result = _empty(block)
    if block.solutions is not None:
        try:
            _predict(block, block.solutions, result)
        except (np.linalg.LinAlgError, FloatingPointError) as error:
            return replace(_empty(block), failure=str(error))
    return result


def _empty(block: Block) -> BlockResult:
    shape = (len(block.slots), len(block.settings.scene.stations_km), len(block.targets))
    cells = block.solutions.tec_mtecu.shape[1:] if block.solutions else (0, 0)
    return BlockResult(
        block.slots,
        block.first_target,
        np.full(shape, np.nan),
        np.full(shape, np.nan, np.float32),
        np.full(shape[0], -1),
        np.zeros((shape[0], *cells), bool),
        np.ones((2, *shape[:2])),
    )


def _predict(block: Block, solutions: Solutions, result: BlockResult) -> None:
    settings, segment, first = block.settings, block.segment, block.first_target == 0
    measured = Measurements.of(solutions, settings.scene, settings.screening)
    prepared = prepare(measured, segment, hold_facets_out=settings.weigh and first)
    nearest = np.full(len(block.slots), -1)
    for interpolant in _interpolants(
        block, prepared.kept, segment, _choice(block) if first else None
    ):
        members, slots = interpolant.windows.members, interpolant.windows.slots[:, 0]
        nearest[members] = slots
        _record(block, prepared, interpolant, result)
        if interpolant.checked:
            rows, held = interpolant.checked
            own = slots[rows]
            found = check(
                interpolant.cheaply(rows),
                held,
                prepared.given.take(own),
                solutions.read(own),
                segment.noise,
                settings.probes,
            )
            result.check = result.check + found if result.check else found
        del interpolant  # before the next is built
    _widen(block, prepared.kept, result)
    served, slots = nearest >= 0, nearest[nearest >= 0]
    result.input_slots[served] = block.input_slots[slots]
    if segment.noise.offsets_arcsec and np.any(own_facet := block.own_facets >= 0):
        offsets = offset_tec_mtecu(measured, segment.noise, block.times_mjd_s, pooled=False)
        offsets = offsets - offsets[:, settings.reference, None]
        result.mean_mtecu[..., own_facet] += offsets[..., block.own_facets[own_facet]]
    if not settings.bridge:  # flow could, but the visibilities of an empty slot are probably bad
        bridged = served & (solutions.times_mjd_s[nearest] != block.times_mjd_s)
        result.mean_mtecu[bridged] = result.sigma_mtecu[bridged] = np.nan
    if prepared.held_out_mtecu is not None:
        shares = fallback_shares(prepared.given, prepared.held_out_mtecu, segment.noise)
        result.fallback[:, served, : len(measured.stations)] = shares[:, slots]
    for name, values in solutions.arrays(settings.instrument).items():
        carried = np.zeros(
            (len(nearest), *values.shape[1:-1], len(settings.scene.owner)), values.dtype
        )
        carried[served, ..., : values.shape[-1]] = (
            values[slots] if name == "spectrum_rad" else np.nan_to_num(values[slots])
        )
        result.instrument[name] = carried - np.nan_to_num(carried[..., settings.reference, None])


def _interpolants(
    block: Block, kept: Measurements, segment: Segment, choose: Choice | None = None
) -> Iterator[Interpolant]:
    times, cadence = block.times_mjd_s, block.settings.cadence_s
    for windows in arrange(times, kept.times_mjd_s, kept.live_slots, cadence, strides_of(segment)):
        yield from interpolants(kept, segment, windows, times, choose)


def _choice(block: Block) -> Choice:
    """Well-spread slots, and if there are any such, ones that the fit has not seen."""
    spans = np.reshape(block.segment.fitted_mjd_s, (-1, 2))
    seen = ((block.times_mjd_s >= spans[:, :1]) & (block.times_mjd_s <= spans[:, 1:])).any(axis=0)
    cells = block.solutions.tec_mtecu[0].size if block.solutions else 1

    def choose(members: Indices, flops: float) -> Indices:
        fresh = np.flatnonzero(~seen[members])
        among = fresh if len(fresh) else np.arange(len(members))
        affordable = min(_CHECK_FLOPS / (flops + 1), _MOST_CHECKED_VALUES / cells, 16)
        return among[evenly(len(among), max(_LEAST_CHECKED, int(affordable)))]

    return choose


def _record(
    block: Block, prepared: Prepared, interpolant: Interpolant, result: BlockResult
) -> None:
    settings, members, kept = block.settings, interpolant.windows.members, interpolant.kept
    scene, slots = prepared.kept.scene, interpolant.windows.slots[:, 0]
    mean, sigma = interpolant.predict(block.targets, settings.reference)
    if not (np.isfinite(mean).all() and np.isfinite(sigma).all()):
        raise FloatingPointError("the posterior is not finite")
    solved = np.ones(mean.shape[:2], bool)
    if not settings.fill_stations:
        solved[:, : kept.shape[1]] = kept.any(axis=2)[:, settings.screening.owner]
    up = scene.stations_km + np.array([0, 0, scene.site.earth_radius_km])
    up /= np.linalg.norm(up, axis=1, keepdims=True)
    risen = up @ scene.sky(block.targets, interpolant.times_mjd_s).swapaxes(1, 2) > HORIZON_SINE
    unknown = ~(risen & risen[:, settings.reference, None] & solved[..., None])
    unknown[~kept.any(axis=(1, 2))] = True
    mean[unknown], sigma[unknown] = np.nan, np.nan
    result.mean_mtecu[members], result.sigma_mtecu[members] = mean, sigma
    given = np.isfinite(prepared.given.tec_mtecu[slots])
    result.outliers[members] = given & (~kept | prepared.mended[slots])
    result.examined += int(given.sum())
    result.mended += int(np.sum(kept & prepared.mended[slots]))
    result.truncated |= any(knot.conditional.truncated for knot in interpolant.knots)


def _widen(block: Block, kept: Measurements, result: BlockResult) -> None:
    """Add the doubt about the model: its offsets, and each alternative ionosphere."""
    settings, arcsec = block.settings, block.segment.noise.astrometry_arcsec
    if arcsec and block.segment.noise.offsets_arcsec:
        # What is left of the calibrators' offsets is smooth over the sky, so it passes for TEC.
        vectors = settings.scene.sky(block.targets, block.times_mjd_s.mean(keepdims=True))[0]
        shifts = settings.scene.shifts_mtecu(vectors, kept.frequency_hz, pooled=False)
        lengths = np.linalg.norm(shifts - shifts[settings.reference], axis=-1)
        result.sigma_mtecu[...] = np.hypot(
            result.sigma_mtecu, arcsec * lengths * (block.own_facets < 0)
        )
    variance = result.sigma_mtecu**2
    for group in block.segment.alternatives:
        theirs = np.zeros(variance.shape)
        for ionosphere in group:
            for interpolant in _interpolants(
                block, kept, replace(block.segment, ionosphere=ionosphere)
            ):
                members = interpolant.windows.members
                mean, sigma = interpolant.predict(block.targets, block.settings.reference)
                theirs[members] += ((mean - result.mean_mtecu[members]) ** 2 + sigma**2) / len(
                    group
                )
        result.sigma_mtecu[...] = np.sqrt(result.sigma_mtecu**2 + np.maximum(theirs - variance, 0))
