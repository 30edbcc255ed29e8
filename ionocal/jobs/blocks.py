"""One block of a prediction: some slots and some targets, with all the data that it needs."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from ionocal.gp.lowrank import MOST_PIVOTS
from ionocal.measurements.measured import Sample
from ionocal.model import Segment
from ionocal.physics.geometry import HORIZON_SINE
from ionocal.physics.scene import Scene
from ionocal.predicting.knots import Stretch, find_outliers, stretches
from ionocal.predicting.validation import Errors
from ionocal.predicting.windows import patterns
from ionocal.solutions import Directions, Floats, Indices, Mask, Solutions


@dataclass(frozen=True)
class Block:
    solutions: Solutions | None  # None if no usable slot is near these times
    scene: Scene
    segment: Segment
    times_mjd_s: Floats
    cadence_s: float
    targets: Directions
    reference: int
    fill_stations: bool
    validate: bool


@dataclass
class BlockResult:
    mean_mtecu: Floats  # (time, station, target)
    sigma_mtecu: Floats
    nearest: Indices  # each time's nearest slot among the block's solutions, or -1
    outliers: Mask  # in that slot: (time, station, facet)
    examined: int  # how many values the outliers are among
    squares_mtecu2: Floats  # of the left-out facets, for the model, the nearest facet and sigma
    histograms: Indices
    failure: str = ""
    truncated: bool = False

    @property
    def errors(self) -> list[Errors]:
        return [Errors(*pair) for pair in zip(self.squares_mtecu2, self.histograms, strict=True)]

    def arrays(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Any]) -> BlockResult:
        return cls(**{name: each if each.ndim else each.item() for name, each in arrays.items()})


def predict_block(block: Block) -> BlockResult:
    """A numerical failure flags this block, and no other."""
    result = _empty(block)
    if block.solutions is None:
        return result
    try:
        sample = Sample.of(block.solutions, block.scene)
        _predict(block, sample, result)
    except (np.linalg.LinAlgError, FloatingPointError) as error:
        return replace(_empty(block), failure=str(error))
    return result


def _empty(block: Block) -> BlockResult:
    shape = (len(block.times_mjd_s), len(block.scene.stations_km), len(block.targets))
    cells = block.solutions.tec_mtecu.shape[1:] if block.solutions else (0, 0)
    return BlockResult(
        np.full(shape, np.nan),
        np.full(shape, np.nan, np.float32),
        np.full(shape[0], -1),
        np.zeros((shape[0], *cells), bool),
        0,
        np.zeros(3),
        np.array([Errors().histogram] * 3),
    )


def _predict(block: Block, whole: Sample, result: BlockResult) -> None:
    scene, segment = whole.scene, block.segment
    risen = scene.sky(whole.facets, whole.times_mjd_s)[:, None, :, 2] > HORIZON_SINE
    whole = whole.without(~risen)
    sample = whole.without(whole.known_bad(segment.noise))
    if segment.ionosphere.flows:
        sample = sample.without(find_outliers(sample, segment))
    live = np.flatnonzero(np.isfinite(sample.tec_mtecu).any(axis=(1, 2)))
    times, against = block.times_mjd_s, block.reference if block.validate else None
    for pattern in patterns(
        times, sample.times_mjd_s[live], block.cadence_s, segment.ionosphere.flows
    ):
        pattern = replace(pattern, slots=np.where(pattern.slots < 0, -1, live[pattern.slots]))
        result.nearest[pattern.members] = pattern.slots[:, 0]
        for stretch in stretches(sample, segment, pattern, times, against):
            _record(block, whole, stretch, result)
            del stretch  # before the next is built


def _record(block: Block, whole: Sample, stretch: Stretch, result: BlockResult) -> None:
    scene, members = whole.scene, stretch.members
    mean, sigma = stretch.predict(block.targets, block.reference)
    if not (np.isfinite(mean).all() and np.isfinite(sigma).all()):
        raise FloatingPointError("the posterior is not finite")
    kept = np.isfinite(stretch.windows_mtecu[:, 0])
    solved = np.ones(mean.shape[:2], bool)
    if not block.fill_stations:
        solved[:, : kept.shape[1]] = kept.any(axis=2)[:, scene.owner[: kept.shape[1]]]
    up = scene.stations_km + np.array([0, 0, scene.site.earth_radius_km])
    up /= np.linalg.norm(up, axis=1, keepdims=True)
    risen = (
        np.einsum("si,tdi->tsd", up, scene.sky(block.targets, stretch.times_mjd_s)) > HORIZON_SINE
    )
    unknown = ~(risen & risen[:, block.reference, None] & solved[..., None])
    unknown[~kept.any(axis=(1, 2))] = True
    mean[unknown], sigma[unknown] = np.nan, np.nan
    result.mean_mtecu[members], result.sigma_mtecu[members] = mean, sigma
    given = np.isfinite(whole.tec_mtecu[result.nearest[members]])
    result.outliers[members] = given & ~kept
    result.examined += int(given.sum())
    result.truncated |= any(len(knot.conditional.pivots) >= MOST_PIVOTS for knot in stretch.knots)
    for held_out in filter(None, (knot.held_out for knot in stretch.knots)):
        for i, errors in enumerate(held_out.summary()):
            result.squares_mtecu2[i] += errors.squares_mtecu2
            result.histograms[i] += errors.histogram
