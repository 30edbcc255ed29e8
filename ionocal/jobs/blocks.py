"""One block of a prediction: some slots and some targets, with all the data that it needs."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ionocal.cleaning.slots import Prepared, offset_tec_mtecu, prepare
from ionocal.gp.windows import arrange, strides_of
from ionocal.judging.held_out_tec import HeldOutTec, at_probes, expected_of_tec, judge_tec
from ionocal.judging.scores import Coverage, Expected, Losses, added
from ionocal.measurements import robust
from ionocal.measurements.measured import Measurements
from ionocal.measurements.other_bands import joined
from ionocal.measurements.screening import Screening
from ionocal.model import Ionosphere, Segment
from ionocal.physics.geometry import HORIZON_SINE
from ionocal.physics.scene import Scene
from ionocal.predicting.knots import Choice, Interpolant, interpolants
from ionocal.solutions import Directions, Floats, Indices, Mask, Solutions
from ionocal.timeline import evenly

NUMERICAL_FAILURES = (np.linalg.LinAlgError, FloatingPointError)
# How many windows each knot checks: as many as cost these flops, within limits.
_CHECK_FLOPS = 1.5e10
_LEAST_CHECKED = 2
_MOST_CHECKED = 16
_MOST_CHECKED_VALUES = 12_000
# Gains fall back on the input by the evidence of their own minutes, which need a check this often.
_GAINS_CHECK_S = 150.0
# Gains come without a sigma, so their interpolation in time may add 1% to their error, not 0.5%.
_GAINS_LENIENCY = 1.5


@dataclass(frozen=True)
class Settings:
    """What all the blocks of a prediction share."""

    scene: Scene
    screening: Screening
    cadence_s: float
    reference: int
    probes: Directions  # where the errors to expect are wanted
    instrument: tuple[str, ...] = ()
    fill_stations: bool = False
    bridge: bool = False  # whether to predict a time that has no solutions of its own
    for_gains: bool = False  # means alone, and what the judge of gains needs of held-out facets
    trial: bool = False  # only the held-out checks are wanted, and no verdict


@dataclass(frozen=True)
class Block:
    settings: Settings
    segment: Segment
    solutions: Solutions | None  # None if no usable slot is near these times
    other_bands: list[Measurements]  # at the solutions' times
    input_slots: Indices  # where those are among all the solutions
    slots: Indices  # where the times are among all that are predicted
    times_mjd_s: Floats
    first_target: int
    targets: Directions
    own_facets: Indices  # for each target: the facet whose calibrator it is, or -1


_RECORDS = {"losses": Losses, "coverage": Coverage, "expected": Expected, "held_out": HeldOutTec}


@dataclass
class BlockResult:
    slots: Indices
    first_target: int
    mean_mtecu: Floats  # (time, station, target)
    sigma_mtecu: Floats  # without targets if it is for gains
    input_slots: Indices  # each time's nearest slot among all the solutions, or -1
    outliers: Mask  # in that slot: (time, station, facet)
    instrument: dict[str, Floats] = field(default_factory=dict)
    losses: Losses | None = None
    coverage: Coverage | None = None
    expected: Expected | None = None
    held_out: HeldOutTec | None = None
    examined: int = 0  # how many values the outliers are among
    unwrapped: int = 0  # how many of the outliers were whole wraps off, and are used
    failure: str = ""
    truncated: bool = False
    indefinite: bool = False  # whether even the finest cubature was too coarse for the data
    narrow_sigma: bool = False  # whether an alternative ionosphere failed, and is not in sigma

    def arrays(self) -> dict[str, Any]:
        """Return it flat, for a checkpoint."""
        flat: dict[str, Any] = {}
        for name, value in vars(self).items():
            if name == "instrument" or (name in _RECORDS and value):
                items = value if name == "instrument" else vars(value)
                flat |= {f"{name}.{key}": each for key, each in items.items()}
            elif name not in _RECORDS:
                flat[name] = value
        return flat

    @classmethod
    def from_arrays(cls, arrays: dict[str, Any]) -> BlockResult:
        nested: dict[str, Any] = {}
        for key, values in arrays.items():
            name, _, inner = key.partition(".")
            value = values if values.ndim else values.item()
            nested[name] = nested.get(name, {}) | {inner: value} if inner else value
        records = {name: kind(**nested[name]) for name, kind in _RECORDS.items() if name in nested}
        return cls(**nested | records)

    def outliers_by_input_slot(self) -> tuple[Indices, Mask]:
        slots, first = np.unique(self.input_slots, return_index=True)
        return slots[slots >= 0], self.outliers[first[slots >= 0]]


def predict_block(block: Block) -> BlockResult:
    """Predict one block. A numerical failure flags this block, and no other."""
    if block.solutions is None:
        return _empty(block)
    try:
        return _BlockRun(block, block.solutions).run()
    except NUMERICAL_FAILURES as error:
        return replace(_empty(block), failure=str(error))


def _empty(block: Block) -> BlockResult:
    times = len(block.slots)
    stations = len(block.settings.scene.stations_km)
    cells = block.solutions.tec_mtecu.shape[1:] if block.solutions else (0, 0)
    for_gains = block.settings.for_gains
    shape = (times, stations, len(block.targets))
    return BlockResult(
        block.slots,
        block.first_target,
        mean_mtecu=np.full(shape, np.nan, np.float32 if for_gains else float),
        sigma_mtecu=np.full((times, stations, 0) if for_gains else shape, np.nan, np.float32),
        input_slots=np.full(times, -1),
        outliers=np.zeros((times, *cells), bool),
    )


class _BlockRun:
    """The steps of one block. Other bands take part in each, and are cut from every result."""

    def __init__(self, block: Block, solutions: Solutions) -> None:
        self.block, self.solutions, self.settings = block, solutions, block.settings
        self.main = Measurements.of(solutions, block.settings.scene, block.settings.screening)
        self.prepared: Prepared = prepare(joined(self.main, block.other_bands), block.segment)
        self.written = np.flatnonzero(self.prepared.kept.scene.band == 0)
        self.reference = int(self.written[block.settings.reference])
        self.result = _empty(block)

    def run(self) -> BlockResult:
        block, result = self.block, self.result
        nearest = np.full(len(block.slots), -1)
        for interpolant in self._interpolants(block.segment, checked=block.first_target == 0):
            nearest[interpolant.windows.members] = interpolant.windows.slots[:, 0]
            self._predict(interpolant)
            self._count_outliers(interpolant)
            self._check(interpolant)
            del interpolant  # before the next is built
        if not (self.settings.for_gains or self.settings.trial):
            self._widen()
        served = nearest >= 0
        result.input_slots[served] = block.input_slots[nearest[served]]
        self._add_offsets()
        if not self.settings.bridge:  # flow could, but an empty slot's data are probably bad
            bridged = served & (self.solutions.times_mjd_s[nearest] != block.times_mjd_s)
            result.mean_mtecu[bridged] = result.sigma_mtecu[bridged] = np.nan
        self._carry_instrument(nearest)
        return result

    def _interpolants(self, segment: Segment, checked: bool = False) -> Iterator[Interpolant]:
        kept, times = self.prepared.kept, self.block.times_mjd_s
        live = self.main.within(kept).live_slots
        strides = strides_of(segment)
        choose = self._choice() if checked else None
        leniency = _GAINS_LENIENCY if self.settings.for_gains else 1.0
        for windows in arrange(times, kept.times_mjd_s, live, self.settings.cadence_s, strides):
            yield from interpolants(kept, segment, windows, times, choose, leniency)

    def _choice(self) -> Choice:
        """Return a choice of well-spread slots; if there are any, of those the fit has not seen."""
        times = self.block.times_mjd_s
        spans = np.reshape(self.block.segment.fitted_mjd_s, (-1, 2))
        seen = ((times >= spans[:, :1]) & (times <= spans[:, 1:])).any(axis=0)
        most = min(_MOST_CHECKED, _MOST_CHECKED_VALUES / self.main.tec_mtecu[0].size)

        def choose(members: Indices, flops: float) -> Indices:
            fresh = np.flatnonzero(~seen[members])
            count = max(_LEAST_CHECKED, int(min(_CHECK_FLOPS / (flops + 1), most)))
            if self.settings.trial:  # the same slots, whichever model is on trial
                return evenly(len(members), _MOST_CHECKED)
            if self.settings.for_gains:
                return evenly(
                    len(members), max(count, int(np.ptp(times[members]) / _GAINS_CHECK_S) + 1)
                )
            among = fresh if len(fresh) else np.arange(len(members))
            return among[evenly(len(among), count)]

        return choose

    def _predict(self, interpolant: Interpolant) -> None:
        settings, targets, members = self.settings, self.block.targets, interpolant.windows.members
        if settings.for_gains:
            mean = interpolant.means(targets, self.reference)
            sigma = mean[..., :0]
        else:
            mean, sigma = interpolant.predict(targets, self.reference)
        if not (np.isfinite(mean).all() and np.isfinite(sigma).all()):
            raise FloatingPointError("the posterior is not finite")
        kept = self.main.cut(interpolant.kept)
        scene = settings.scene
        solved = np.ones((len(members), len(self.written)), bool)
        if not settings.fill_stations:
            solved[:, : kept.shape[1]] = kept.any(axis=2)[:, settings.screening.owner]
        solved[~kept.any(axis=(1, 2))] = False
        up = scene.stations_km + np.array([0, 0, scene.site.earth_radius_km])
        up /= np.linalg.norm(up, axis=1, keepdims=True)
        risen = up @ scene.sky(targets, interpolant.times_mjd_s).swapaxes(1, 2) > HORIZON_SINE
        known = risen & risen[:, settings.reference, None] & solved[..., None]
        self.result.mean_mtecu[members] = np.where(known, mean[:, self.written], np.nan)
        if not settings.for_gains:
            self.result.sigma_mtecu[members] = np.where(known, sigma[:, self.written], np.nan)
        self.result.truncated |= any(knot.conditional.truncated for knot in interpolant.knots)
        self.result.indefinite |= any(knot.conditional.indefinite for knot in interpolant.knots)

    def _count_outliers(self, interpolant: Interpolant) -> None:
        slots = interpolant.windows.slots[:, 0]
        cut = self.main.cut
        result = self.result
        given = cut(np.isfinite(self.prepared.given.tec_mtecu[slots]))
        kept = cut(interpolant.kept)
        unwrapped = cut(self.prepared.unwrapped[slots])
        result.outliers[interpolant.windows.members] = given & (~kept | unwrapped)
        result.examined += int(given.sum())
        result.unwrapped += int(np.sum(kept & unwrapped))

    def _check(self, interpolant: Interpolant) -> None:
        if not interpolant.checked:
            return
        rows, held = interpolant.checked
        main, noise, result = self.main, self.block.segment.noise, self.result
        interpolant = interpolant.at_first_knot(rows)
        held = held.cut(main.tec_mtecu.shape[1:])
        slots = interpolant.windows.slots[:, 0]
        given = main.within(self.prepared.given).take(slots)
        losses, coverage, scale = judge_tec(held, given, main.cut(interpolant.kept), noise)
        result.coverage = added(result.coverage, coverage)
        mean, sigma = at_probes(interpolant, given, self.settings.probes)
        if self.settings.for_gains:
            variance = scale * sigma**2 + self._offset_doubt_mtecu(self.settings.probes, -1) ** 2
            shift_mtecu = self._held_out_shift(interpolant, given, held.prediction_mtecu)
            found = HeldOutTec(self.block.slots[interpolant.windows.members], shift_mtecu, variance)
            result.held_out = added(result.held_out, found)
            return
        solutions = self.solutions.read(slots)
        probes = self.settings.probes
        kept = given.without(~main.cut(interpolant.kept))
        expected = expected_of_tec(kept, solutions, noise, probes, (mean, scale * sigma**2))
        result.losses = added(result.losses, losses)
        result.expected = added(result.expected, expected)

    def _held_out_shift(
        self, interpolant: Interpolant, given: Measurements, held: Floats
    ) -> Floats:
        """Return the held-out predictions less the block's own, whose targets start with them."""
        owner, members = given.screening.owner, interpolant.windows.members
        fitted = given.cut(self.result.mean_mtecu[members]) - given.carried_mtecu[..., None]
        same_tie = np.equal.outer(owner, owner)
        shift_mtecu = held[:, owner] - same_tie / same_tie.sum(
            axis=1, keepdims=True
        ) @ np.nan_to_num(fitted)
        return robust.centred(np.where(np.isnan(fitted), np.nan, shift_mtecu))

    def _offset_doubt_mtecu(self, targets: Directions, own_facets: Indices | int) -> Floats:
        """Return (station, target) sigmas for what is left of the calibrators' offsets.

        That is smooth over the sky, so it passes for TEC everywhere but at the calibrators.
        """
        noise, scene = self.block.segment.noise, self.settings.scene
        vectors = scene.sky(targets, self.block.times_mjd_s.mean(keepdims=True))[0]
        shifts = scene.shifts_mtecu(vectors, self.main.frequency_hz, pooled=False)
        lengths = np.linalg.norm(shifts - shifts[self.settings.reference], axis=-1)
        arcsec = noise.astrometry_arcsec if noise.offsets_arcsec else 0.0
        return np.where(np.less(own_facets, 0), arcsec * lengths, 0)

    def _widen(self) -> None:
        """Add the doubt about the model to sigma: its offsets, and each alternative ionosphere."""
        block, result = self.block, self.result
        variance = result.sigma_mtecu**2
        variance += self._offset_doubt_mtecu(block.targets, block.own_facets) ** 2
        total = variance.copy()
        for group in block.segment.alternatives:
            try:
                theirs = np.mean([self._mean_square_under(each) for each in group], axis=0)
            except NUMERICAL_FAILURES:
                result.narrow_sigma = True
            else:
                total += np.fmax(theirs - variance, 0)
        result.sigma_mtecu[...] = np.sqrt(total)

    def _mean_square_under(self, ionosphere: Ionosphere) -> Floats:
        """Return the prediction's mean squared error if this ionosphere were the true one."""
        squares = np.zeros(self.result.sigma_mtecu.shape, np.float32)
        for interpolant in self._interpolants(replace(self.block.segment, ionosphere=ionosphere)):
            members = interpolant.windows.members
            mean, sigma = interpolant.predict(self.block.targets, self.reference)
            offsets = mean[:, self.written] - self.result.mean_mtecu[members]
            squares[members] = offsets**2 + sigma[:, self.written] ** 2
        return squares

    def _add_offsets(self) -> None:
        """Give each calibrator back what its own misplacement passes for."""
        block, noise = self.block, self.block.segment.noise
        if noise.offsets_arcsec and np.any(own := block.own_facets >= 0):
            offsets = offset_tec_mtecu(self.main, noise, block.times_mjd_s, pooled=False)
            offsets = offsets - offsets[:, self.settings.reference, None]
            self.result.mean_mtecu[..., own] += offsets[..., block.own_facets[own]]

    def _carry_instrument(self, nearest: Indices) -> None:
        served = nearest >= 0
        for name, values in self.solutions.arrays(self.settings.instrument).items():
            own = values[nearest[served]]
            carried = np.zeros((len(nearest), *values.shape[1:-1], len(self.written)), values.dtype)
            carried[served, ..., : values.shape[-1]] = (
                own if name == "spectrum_rad" else np.nan_to_num(own)
            )
            reference = np.nan_to_num(carried[..., self.settings.reference, None])
            self.result.instrument[name] = carried - reference
