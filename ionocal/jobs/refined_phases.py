"""The phases that `refine` writes: the prediction, and what else the input has to say."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ionocal.jobs.blocks import BlockResult
from ionocal.jobs.predict import Request
from ionocal.measurements.gains import GivenGains
from ionocal.measurements.instrument import instrument_rad
from ionocal.measurements.screening import reset_facets
from ionocal.physics.scene import CORE_KM
from ionocal.physics.units import RAD_HZ_PER_MTECU, wrap
from ionocal.predicting.gains import Layout, blend, freed_mtecu, gauge_rad, slow_residual_rad
from ionocal.solutions import Floats, Indices


@dataclass(frozen=True)
class Keeping:
    calibrators: bool = False  # their own solutions, unchanged
    flags: bool = False

    def unflagged(self, values: Floats, neutral: Any) -> Floats:
        if not self.flags:
            np.copyto(values, neutral, where=np.isnan(values))
        return values


def refined_phases(
    gains: GivenGains,
    request: Request,
    layout: Layout,
    columns: Indices,
    keeping: Keeping,
    block: BlockResult,
    rows: Indices,
) -> Callable[[Indices], Floats]:
    """For some of the block's slots, a function from positions among those to their phases."""
    source, screening = gains.source, request.survey.screening
    slots, band_hz, count = (
        block.slots[rows],
        gains.band.frequencies_hz,
        len(source.directions),
    )
    rates = (RAD_HZ_PER_MTECU / band_hz).astype(np.float32)[:, None, None, None]
    terms = {name: values[rows] for name, values in block.instrument.items()}
    common = instrument_rad(terms, source.band, band_hz).astype(np.float32)[..., None]
    common = np.broadcast_to(common, (len(rows), *common.shape[1:]))

    solutions = source.read(slots)
    solved = np.where(reset_facets(solutions.tec_mtecu), np.nan, solutions.tec_mtecu)
    usable = np.isfinite(solved) & ~screening.dead(solved)[..., None]
    raw, outliers = gains.phases_rad(slots), np.zeros(usable.shape, bool)
    given = np.where(usable[:, None, None], raw, np.nan)
    if block.outliers.size:
        outliers = block.outliers[rows][:, screening.owner]
    tec, predicted = block.mean_mtecu[rows, :, :count].copy(), block.mean_mtecu[rows][..., columns]
    for owner in np.flatnonzero(np.bincount(screening.owner) > 1):
        group = screening.owner == owner
        if screening.partly_tied:
            sigma = (
                np.zeros(solved.shape) if solutions.sigma_mtecu is None else solutions.sigma_mtecu
            )
            # At the calibrators too, so that the slow residual does not count it again.
            both = Layout(
                layout.calibrators_rad,
                np.vstack([layout.calibrators_rad, layout.facets_rad]),
                np.r_[np.arange(count), layout.own],
            )
            freed = freed_mtecu(solved[:, group], tec[:, group], sigma[:, group], both)
            tec[:, group] += freed[..., :count]
            predicted[:, group] += freed[..., count:]
        else:
            tec[:, group] = tec[:, group].mean(axis=1, keepdims=True)
    residual = tec[:, None, None] * rates + common
    gauge = gauge_rad(given, residual)
    given -= gauge
    residual = np.where(outliers[:, None, None], np.nan, wrap(given - residual))
    core = request.settings.scene.distance_km < CORE_KM
    slow = slow_residual_rad(residual, [core, ~core], layout)
    # If all of a station's values were rejected, its prediction rests on nothing of its own.
    shares = np.where(np.all(outliers | ~usable, axis=2), 1, block.fallback[:, rows]) * usable.any(
        axis=2
    )
    own = np.flatnonzero(layout.own >= 0)

    def phases(some: Indices) -> Floats:
        ours = predicted[some, None, None] * rates + slow
        ours += common[some]
        blend(ours, given[some], shares[:, some], layout)
        if keeping.flags:
            ours[np.broadcast_to(np.isnan(given[some]).all(axis=4, keepdims=True), ours.shape)] = (
                np.nan
            )
        ours = wrap(ours)
        if keeping.calibrators:
            theirs = raw[some][..., layout.own[own]]
            filler = (
                np.nan
                if keeping.flags
                else wrap(ours[..., own] + gauge[some][..., layout.own[own]])
            )
            ours[..., own] = np.where(np.isnan(theirs), filler, theirs)
        if (cross := gains.cross_hands_rad(slots[some])) is not None:
            turn = gauge[some, :, :1] * (not keeping.calibrators)
            ours = np.concatenate(
                [ours[:, :, :1], wrap(layout.nearest(cross - turn)), ours[:, :, 1:]], axis=2
            )
        return keeping.unflagged(ours, 0)

    return phases
