"""One block of a prediction: some slots and some targets, with all the data that it needs."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ionocal.cleaning.slots import Prepared, offset_tec_mtecu, prepare
from ionocal.gp.windows import arrange, strides_of
from ionocal.judging.held_out_tec import HeldOutTec, expected_of_tec, judge_tec
from ionocal.judging.scores import Coverage, Expected, Losses, added
from ionocal.measurements import robust
from ionocal.measurements.measured import Measurements
from ionocal.measurements.other_inputs import joined
from ionocal.measurements.screening import Screening
from ionocal.model import Ionosphere, Segment
from ionocal.physics.geometry import HORIZON_SINE
from ionocal.physics.scene import Scene
from ionocal.predicting.knots import Interpolant, interpolants
from ionocal.predicting.quick_changes import QuickChanges
from ionocal.solutions import Directions, Floats, Indices, Mask, Solutions
from ionocal.timeline import Bins, interpolation, nearest

NUMERICAL_FAILURES = (np.linalg.LinAlgError, FloatingPointError)
# Gains come without a sigma, so their interpolation in time may add 1% to their error, not 0.5%.
_GAINS_LENIENCY = 1.5


@dataclass(frozen=True)
class Settings:
    """What all the blocks of a prediction share."""

    scene: Scene
    screening: Screening
    reference: int
    probes: Directions  # where the errors to expect are wanted
    instrument: tuple[str, ...] = ()
    fill_stations: bool = False
    bridge: bool = False  # whether to predict a time that has no solutions of its own
    with_sigma: bool = True
    probe_facets: tuple[int, ...] = ()  # for the last probes: the calibrator that each is, or -1


@dataclass(frozen=True)
class Block:
    settings: Settings
    segment: Segment
    solutions: Solutions | None  # None if no usable slot is near these times
    input_slots: Indices  # where those are among all the solutions
    bins: Bins  # of those slots
    checked: Mask  # the bins in which facets are held out
    other_inputs: list[Measurements]  # in the same bins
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
    sigma_mtecu: Floats  # without targets if it is not wanted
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
        """Return the result as one flat dictionary of arrays, which a checkpoint can store."""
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
        return _BlockPredictor(block, block.solutions).run()
    except NUMERICAL_FAILURES as error:
        return replace(_empty(block), failure=str(error))


def _empty(block: Block) -> BlockResult:
    times = len(block.slots)
    stations = len(block.settings.scene.stations_km)
    cells = block.solutions.tec_mtecu.shape[1:] if block.solutions else (0, 0)
    with_sigma = block.settings.with_sigma
    shape = (times, stations, len(block.targets))
    return BlockResult(
        block.slots,
        block.first_target,
        mean_mtecu=np.broadcast_to(np.array(np.nan, float if with_sigma else np.float32), shape),
        sigma_mtecu=np.full(shape if with_sigma else (times, stations, 0), np.nan, np.float32),
        input_slots=np.full(times, -1),
        outliers=np.zeros((times, *cells), bool),
    )


class _BlockPredictor:
    """The steps of one block. Other inputs take part in each, and are cut from every result.

    The posterior is solved at nodes: the bins, and any wanted times that lie in none. A smooth
    curve and the slots' own quick changes lead from there to the wanted times.
    """

    def __init__(self, block: Block, solutions: Solutions) -> None:
        self.block, self.solutions, self.settings = block, solutions, block.settings
        self.segment = replace(block.segment, noise=block.segment.noise.averaged(block.bins.size))
        self.slots = Measurements.of(solutions, block.settings.scene, block.settings.screening)
        self.main = self.slots.binned(block.bins)
        self.prepared: Prepared = prepare(joined(self.main, block.other_inputs), self.segment)
        self.written = np.flatnonzero(self.prepared.kept.scene.input_index == 0)
        self.reference = int(self.written[block.settings.reference])
        self.result = _empty(block)
        self.nearest = nearest(solutions.times_mjd_s, block.times_mjd_s)  # each time's slot
        lags_s = np.abs(solutions.times_mjd_s[self.nearest] - block.times_mjd_s)
        self.in_slot = lags_s <= block.bins.cadence_s / block.bins.size / 2 + 1e-3
        self.nodes_mjd_s, self.own_nodes = self._nodes()
        kept = self.main.within(self.prepared.kept)
        self.quick = QuickChanges.of(self.slots, kept, block.bins, block.segment.noise)

    def _nodes(self) -> tuple[Floats, Indices]:
        """Return the times at which the posterior is solved, and which serves each wanted time."""
        bins, times_mjd_s = self.block.bins, self.block.times_mjd_s
        if bins.size == 1:
            return times_mjd_s, np.arange(len(times_mjd_s))
        own_bins = bins.of_slot[self.nearest]
        homes_mjd_s = np.where(self.in_slot, bins.times_mjd_s[own_bins], times_mjd_s)
        around = np.clip(np.add.outer(own_bins, np.arange(-2, 3)), 0, len(bins) - 1)
        nodes_mjd_s = np.union1d(homes_mjd_s, bins.times_mjd_s[around])
        return nodes_mjd_s, np.searchsorted(nodes_mjd_s, homes_mjd_s)

    def _at_wanted_times(self, mean: Floats) -> Floats:
        """Return a (node, station, target) mean at the wanted times."""
        bins, found = self.block.bins, mean[self.own_nodes]
        solved = np.isfinite(mean[:, 0, 0]) & np.isin(self.nodes_mjd_s, bins.times_mjd_s)
        if bins.size > 1 and solved.any():
            means = bins.means(np.eye(len(bins.of_slot)))
            means = means[np.searchsorted(bins.times_mjd_s, self.nodes_mjd_s[solved])]
            within = solved[self.own_nodes]
            weights = interpolation(
                self.solutions.times_mjd_s, means, self.block.times_mjd_s[within]
            )
            found[within] = np.tensordot(weights.astype(mean.dtype), mean[solved], 1)
        return found

    def run(self) -> BlockResult:
        block, result = self.block, self.result
        shape = (len(self.nodes_mjd_s), len(self.written), len(block.targets))
        mean = np.full(shape, np.nan, result.mean_mtecu.dtype)
        variance = np.full((*shape[:2], result.sigma_mtecu.shape[2]), np.nan, np.float32)
        kept = np.zeros((len(mean), *self.main.usable.shape), bool)
        bins = np.full(len(mean), -1)
        for interpolant in self._interpolants(self.segment, block.checked):
            members = interpolant.windows.members
            bins[members] = interpolant.windows.slots[:, 0]
            kept[members] = self.main.cut(interpolant.kept)
            mean[members], variance[members] = self._predict(interpolant)
            self._check(interpolant)
            del interpolant  # before the next is built
        if self.settings.with_sigma:
            variance = self._widened(mean, variance)
            variance = variance[self.own_nodes] + self._slots_variance(block.own_facets)
        bins, kept = bins[self.own_nodes], kept[self.own_nodes]
        result.mean_mtecu = self._at_wanted_times(mean)
        self._add_slots(self._known(kept), np.sqrt(variance))
        self._count_outliers(bins, kept)
        self._carry_instrument(bins >= 0)
        return result

    def _interpolants(self, segment: Segment, checked: Mask | None = None) -> Iterator[Interpolant]:
        kept, nodes_mjd_s = self.prepared.kept, self.nodes_mjd_s
        live = self.main.within(kept).live_slots
        if checked is not None:
            wanted = np.isin(np.arange(len(nodes_mjd_s)), self.own_nodes)
            checked = wanted & np.isin(nodes_mjd_s, kept.times_mjd_s[checked])
        leniency = 1.0 if self.settings.with_sigma else _GAINS_LENIENCY
        cadence_s, strides = self.block.bins.cadence_s, strides_of(segment)
        for windows in arrange(nodes_mjd_s, kept.times_mjd_s, live, cadence_s, strides):
            yield from interpolants(kept, segment, windows, nodes_mjd_s, checked, leniency)

    def _predict(self, interpolant: Interpolant) -> tuple[Floats, Floats]:
        """Return the (node, station, target) mean and variance for the main input's stations."""
        if self.settings.with_sigma:
            mean, sigma = interpolant.predict(self.block.targets, self.reference)
        else:
            mean = interpolant.means(self.block.targets, self.reference)
            sigma = mean[..., :0]
        if not (np.isfinite(mean).all() and np.isfinite(sigma).all()):
            raise FloatingPointError("the posterior is not finite")
        self.result.truncated |= any(knot.conditional.truncated for knot in interpolant.knots)
        self.result.indefinite |= any(knot.conditional.indefinite for knot in interpolant.knots)
        return mean[:, self.written], sigma[:, self.written] ** 2

    def _known(self, kept: Mask) -> Mask:
        """Return which (time, station, target) predictions are written, and not flagged.

        `kept` marks the (time, station, facet) solutions that were not rejected.
        """
        settings, scene = self.settings, self.settings.scene
        kept = kept & (
            np.isfinite(self.slots.tec_mtecu[self.nearest]) | ~self.in_slot[:, None, None]
        )
        solved = np.ones((len(kept), len(self.written)), bool)
        if not settings.fill_stations:
            solved[:, : kept.shape[1]] = kept.any(axis=2)[:, self.main.footprint.owner]
        solved[~kept.any(axis=(1, 2))] = False
        if not settings.bridge:  # flow could, but an empty slot's data are probably bad
            solved[~self.in_slot] = False
        up = scene.stations_km + np.array([0, 0, scene.site.earth_radius_km])
        up /= np.linalg.norm(up, axis=1, keepdims=True)
        vectors = scene.sky(self.block.targets, self.block.times_mjd_s)
        risen = up @ vectors.swapaxes(1, 2) > HORIZON_SINE
        return risen & risen[:, settings.reference, None] & solved[..., None]

    def _add_slots(self, known: Mask, sigma_mtecu: Floats) -> None:
        """Add what single slots know beyond their bins, and flag what is not known."""
        block, mean, noise = self.block, self.result.mean_mtecu, self.segment.noise
        stations, reference = len(self.main.stations), self.settings.reference
        in_slot = self.in_slot[:, None]
        common = np.zeros(mean.shape[:2])
        common[:, :stations] = self.slots.carried_mtecu[self.nearest]
        common[:, :stations] += in_slot * self.quick.common_mtecu[self.nearest]
        if self.settings.with_sigma:  # gains have this in the stations' own part
            mean += (common - common[:, reference, None])[..., None]
        if np.any(at_calibrator := block.own_facets >= 0):
            # A calibrator also gets back what its own misplacement passes for.
            calibrator_mtecu = offset_tec_mtecu(self.main, noise, block.times_mjd_s, pooled=False)
            calibrator_mtecu[:, :stations] += (
                in_slot[..., None] * self.quick.by_facet_mtecu[self.nearest]
            )
            calibrator_mtecu -= calibrator_mtecu[:, [reference]]
            mean[..., at_calibrator] += calibrator_mtecu[..., block.own_facets[at_calibrator]]
        mean[~known] = np.nan
        if self.settings.with_sigma:
            self.result.sigma_mtecu[...] = np.where(np.isnan(mean), np.nan, sigma_mtecu)

    def _slots_variance(self, own_facets: Indices, reference: int | None = None) -> Floats:
        """Return the (station, target) variance of the changes that bins or slow solves hide."""
        reference = self.settings.reference if reference is None else reference
        stations = len(self.main.stations)
        variance = np.zeros((len(self.written), len(own_facets)))
        variance[:stations] = self.quick.variance_mtecu2[:, own_facets]
        variance += variance[reference]
        variance[reference] = 0
        if reference < stations:
            smear_mtecu = self.main.footprint.smear.by_baseline_mtecu[reference]
            variance[:stations] += smear_mtecu[:, None] ** 2
        return variance

    def _count_outliers(self, bins: Indices, kept: Mask) -> None:
        """Note in the result which of the input's values were rejected or unwrapped.

        `bins` has the bin of each wanted time, or -1 if the time has none.
        """
        result, served = self.result, bins >= 0
        slots, bins, kept = self.nearest[served], bins[served], kept[served]
        given = np.isfinite(
            self.slots.tec_mtecu[slots] + self.main.cut(self.prepared.given.tec_mtecu)[bins]
        )
        unwrapped = given & self.main.cut(self.prepared.unwrapped)[bins]
        result.input_slots[served] = self.block.input_slots[slots]
        result.outliers[served] = given & (~kept | unwrapped | self.quick.outliers[slots])
        result.examined = int(given.sum())
        result.unwrapped = int(np.sum(kept & unwrapped))

    def _check(self, interpolant: Interpolant) -> None:
        if not interpolant.checked:
            return
        rows, held = interpolant.checked
        main, noise, result, probes = (
            self.main,
            self.segment.noise,
            self.result,
            self.settings.probes,
        )
        held = held.cut(main.tec_mtecu.shape[1:])
        bins = interpolant.windows.slots[rows, 0]
        slots = self.block.bins.typical_slots[bins]
        given = main.within(self.prepared.given).take(bins)
        kept = main.cut(interpolant.kept[rows])
        losses, coverage, scale = judge_tec(held, given, kept, noise)
        distance_km = np.where(
            given.usable.any(axis=1), main.scene.distance_km[: len(kept[0])], np.inf
        )
        central, last = int(np.argmin(distance_km)), self.settings.probe_facets
        facets = np.array([-1] * (len(probes) - len(last)) + list(last))
        mean, sigma = (
            x[:, : len(kept[0])] for x in interpolant.at_first_knot(rows).predict(probes, central)
        )
        variance = self._offset_sigma_mtecu(probes, facets) ** 2
        variance = (
            scale * sigma**2 + (variance + self._slots_variance(facets, central))[: len(kept[0])]
        )
        mean += (self.slots.carried_mtecu + self.quick.common_mtecu)[slots, :, None]
        solutions = self.solutions.read(slots)
        expected = expected_of_tec(given.without(~kept), solutions, noise, probes, (mean, variance))
        result.losses = added(result.losses, losses)
        result.coverage = added(result.coverage, coverage)
        result.expected = added(result.expected, expected)
        if not self.settings.with_sigma:
            shift_mtecu = self._held_out_shift(interpolant, rows, held.prediction_mtecu)
            shift_mtecu -= self.quick.by_facet_mtecu[slots]
            found = HeldOutTec(self.block.input_slots[slots], shift_mtecu, variance)
            result.held_out = added(result.held_out, found)

    def _held_out_shift(self, interpolant: Interpolant, rows: Indices, held: Floats) -> Floats:
        """Return how far each facet's predicted TEC moves when its own solutions are left out."""
        main, owner = self.main, self.main.footprint.owner
        facets = self.segment.noise.located(main.facets)
        fitted = main.cut(interpolant.means(facets, self.reference)[rows])
        fitted -= main.within(self.prepared.kept).carried_mtecu[
            interpolant.windows.slots[rows, 0], :, None
        ]
        if self.segment.noise.offsets_arcsec:
            fitted += offset_tec_mtecu(
                main, self.segment.noise, interpolant.times_mjd_s[rows], False
            )[:, : len(owner)]
        same_tie = np.equal.outer(owner, owner)
        return robust.centred(
            held[:, owner] - same_tie / same_tie.sum(axis=1, keepdims=True) @ fitted
        )

    def _offset_sigma_mtecu(self, targets: Directions, own_facets: Indices) -> Floats:
        """Return (station, target) sigmas for what is left of the calibrators' offsets.

        That is smooth over the sky, so it passes for TEC everywhere but at the calibrators.
        """
        noise, scene = self.block.segment.noise, self.settings.scene
        vectors = scene.sky(targets, self.block.times_mjd_s.mean(keepdims=True))[0]
        shifts = scene.shifts_mtecu(vectors, self.main.frequency_hz, pooled=False)
        lengths = np.linalg.norm(shifts - shifts[self.settings.reference], axis=-1)
        arcsec = noise.astrometry_arcsec if noise.offsets_arcsec else 0.0
        return np.where(np.less(own_facets, 0), arcsec * lengths, 0)

    def _widened(self, mean: Floats, variance: Floats) -> Floats:
        """Return the variance plus what the uncertain offsets and parameters add to it."""
        block = self.block
        variance = variance + self._offset_sigma_mtecu(block.targets, block.own_facets) ** 2
        total = variance.copy()
        for group in self.segment.alternatives:
            try:
                theirs = np.mean([self._mean_square_under(each, mean) for each in group], axis=0)
            except NUMERICAL_FAILURES:
                self.result.narrow_sigma = True
            else:
                total += np.fmax(theirs - variance, 0)
        return total

    def _mean_square_under(self, ionosphere: Ionosphere, mean: Floats) -> Floats:
        """Return the mean squared error of a prediction if this ionosphere were the true one."""
        squares = np.zeros(mean.shape, np.float32)
        for interpolant in self._interpolants(replace(self.segment, ionosphere=ionosphere)):
            members = interpolant.windows.members
            theirs, sigma = interpolant.predict(self.block.targets, self.reference)
            squares[members] = (theirs[:, self.written] - mean[members]) ** 2
            squares[members] += sigma[:, self.written] ** 2
        return squares

    def _carry_instrument(self, served: Mask) -> None:
        for name, values in self.solutions.arrays(self.settings.instrument).items():
            of_slots = values[self.nearest[served]]
            carried = np.zeros((len(served), *values.shape[1:-1], len(self.written)), values.dtype)
            carried[served, ..., : values.shape[-1]] = (
                of_slots if name == "spectrum_rad" else np.nan_to_num(of_slots)
            )
            reference = np.nan_to_num(carried[..., self.settings.reference, None])
            self.result.instrument[name] = carried - reference
