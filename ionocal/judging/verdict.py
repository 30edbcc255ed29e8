"""Did the prediction help, by how much, and if not, why not."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import stdtrit

from ionocal.judging.scores import AFTER, BEFORE, MEAN, MODEL, NEAREST, NOISE, Expected, Losses
from ionocal.measurements import robust
from ionocal.physics.scene import station_groups
from ionocal.physics.sky import separations_rad
from ionocal.solutions import LEAST_FACETS, Directions, Floats, Mask

_CONFIDENCE = 0.98
_LEAST_GAIN = 0.03  # in squared error; less is within what the rival's own sampling explains
_NOTABLE_RATIO = 0.8
_JUNK_RAD2 = 1.0  # noise that hides all else; phases that are wholly random give 3.3
_PERSISTENT = 0.5  # a correlation of the noise from slot to slot
_NOTABLE_MISFIT_RAD = 0.3
_REAL_SPREAD = 3.0  # times the noise's variance, that the most affected stations' facets differ by
_BETTER_MATCH = 0.45  # a facet's distance from its best match, over that from its neighbour
_ADVICE = {
    "unchecked": "nothing could be held out as a check; give more unflagged facets or stations",
    "not_tec": (
        "the phases do not follow a TEC law; check for clocks or beam errors that differ "
        "between facets"
    ),
    "not_ionospheric": (
        "each facet has lasting errors of its own at each station; improve the sky model or "
        "the beam"
    ),
    "too_noisy": (
        "the solutions are too noisy; solve over longer times, or towards brighter calibrators"
    ),
    "misplaced_facets": (
        "the facets do not fit their positions; check the source table against the sky model"
    ),
    "too_few_facets": "the facets are too few or too far apart; solve in more directions",
    "unchanged": "the output is hardly other than the input; ask for more facets or directions",
    "nearest_suffices": "the nearest facet is already as good; keep the solutions as they are",
}


@dataclass(frozen=True)
class Verdict:
    helped: bool
    cause: str | None  # a key of the advice
    held_out: str  # facets or stations
    held_out_rad: dict[str, float]  # rms phase errors, with the noise of what was held out

    @property
    def advice(self) -> str | None:
        return _ADVICE[self.cause] if self.cause else None


UNCHECKED = Verdict(False, "unchecked", "nothing", {})


@dataclass(frozen=True)
class Symptoms:
    """What else is known of the solutions, to tell one cause from another."""

    facets: Directions
    misfit_rad: float  # the typical phase that TEC and the instrument leave
    misfit_persists: bool  # whether that stays the same from slot to slot, as noise does not
    persistence: float  # the correlation of TEC's noise from slot to slot


def verdict_on(
    losses: Losses | None, expected: Expected | None, symptoms: Symptoms, near: Mask
) -> Verdict:
    """Return whether the model helped, and if not, the likeliest cause.

    It helped if it beats both rivals on held-out data, and the output is expected to beat the
    input. Only the `near` stations count in the first test, as international ones see an ionosphere
    of their own.
    """
    if losses is None or expected is None or not losses.counts.any():
        return UNCHECKED
    losses = _among(losses, near)
    sums = losses.squares_rad2.sum(axis=2 if losses.by_station else 1)
    counts = losses.counts.sum(axis=1 if losses.by_station else 0)
    sums = sums[:, counts > 0]
    counts = counts[counts > 0]
    # A noisy facet says little about who predicts it better.
    sums = sums / (sums[NOISE] / counts + np.median(sums[MODEL] / counts) + 1e-30)
    beats_nearest, beats_mean = (_beats(sums[MODEL], sums[rival]) for rival in (NEAREST, MEAN))
    if not (beats_nearest and beats_mean):
        return _verdict(losses, "nearest_suffices" if beats_mean else _cause(losses, symptoms))
    squares = [expected.rms_rad(stations=group) ** 2 for group in (near, ~near)]
    gains = any(each[AFTER] < (1 - _LEAST_GAIN) * each[BEFORE] for each in squares)
    return _verdict(losses, None if gains else "unchanged")


def _among(losses: Losses, stations: Mask) -> Losses:
    if not losses.counts[stations].any():
        return losses
    return replace(
        losses, squares_rad2=losses.squares_rad2[:, stations], counts=losses.counts[stations]
    )


def _verdict(losses: Losses, cause: str | None) -> Verdict:
    rms_rad = np.sqrt(losses.squares_rad2.sum(axis=(1, 2)) / losses.counts.sum())
    figures = {"model": rms_rad[MODEL], "nearest": rms_rad[NEAREST], "mean": rms_rad[MEAN]}
    return Verdict(
        cause is None,
        cause,
        "stations" if losses.by_station else "facets",
        {name: float(value) for name, value in figures.items()},
    )


def _beats(losses: Floats, rival: Floats) -> bool:
    if len(losses) < 2 or losses.sum() >= (1 - _LEAST_GAIN) * rival.sum():
        return False
    gains = np.log((rival + 1e-12) / (losses + 1e-12))
    scatter = np.std(gains, ddof=1) / np.sqrt(len(gains))
    return bool(gains.mean() > stdtrit(len(gains) - 1, _CONFIDENCE) * scatter)


def _cause(losses: Losses, symptoms: Symptoms) -> str:
    """Return why the model has no skill. The quietest stations show the noise alone."""
    counts = losses.counts.sum(axis=1)
    spread, noise = (
        losses.squares_rad2[[MEAN, NOISE]].sum(axis=2)[:, counts > 0] / counts[counts > 0]
    )
    floor = min(np.quantile(spread, 0.25), np.median(noise))
    widest = np.quantile(spread, 0.9)
    if symptoms.misfit_persists and symptoms.misfit_rad > _NOTABLE_MISFIT_RAD:
        return "not_tec"
    if widest < _REAL_SPREAD * floor or max(floor, symptoms.misfit_rad**2) > _JUNK_RAD2:
        persistent = symptoms.persistence > _PERSISTENT and floor < _JUNK_RAD2
        return "not_ionospheric" if persistent else "too_noisy"
    return "misplaced_facets" if _are_misplaced(losses, symptoms.facets) else "too_few_facets"


def _are_misplaced(losses: Losses, facets: Directions) -> bool:
    """Return whether each facet has a close match, but not where its position says."""
    between = np.where(losses.between_facets_rad2 > 0, losses.between_facets_rad2, np.inf)
    if len(between) <= LEAST_FACETS:
        return False
    separation = separations_rad(facets.radec_rad, facets.radec_rad)
    neighbours = np.where(np.isinf(between), np.inf, separation).argmin(axis=1)
    by_place = between[np.arange(len(between)), neighbours]
    usable = np.isfinite(by_place)
    ratios = between.min(axis=1)[usable] / by_place[usable]
    return bool(usable.any() and np.median(ratios) < _BETTER_MATCH)


def expected_errors(expected: Expected, distance_km: Floats) -> dict[str, Any]:
    """Return phase errors and lost flux, before and after, as the JSON summary has them.

    A source keeps the mean coherence of a station's baselines.
    """

    def figures(slots: Any, stations: Any = slice(None)) -> dict[str, Any]:
        coherence = expected.coherence[slots]
        kept = robust.mean(coherence[..., stations], axis=2) * robust.mean(coherence, axis=2)
        columns = {
            "expected_phase_rms_rad": expected.rms_rad(slots, stations),
            "expected_flux_lost": 1 - robust.mean(kept, axis=0).ravel(),
        }
        return {
            name: {"before": float(values[BEFORE]), "after": float(values[AFTER])}
            for name, values in columns.items()
        }

    order = np.argsort(expected.times_mjd_s)
    groups = station_groups(distance_km)
    if not groups["international"].any():
        del groups["international"]
    return figures(order) | {
        "expected_by_stations": {name: figures(order, group) for name, group in groups.items()},
        "expected_by_time": [
            {"time_mjd_s": float(expected.times_mjd_s[slot])} | figures([slot]) for slot in order
        ],
    }


def sentence(verdict: Verdict, expected: dict[str, Any]) -> str:
    rms = expected["expected_phase_rms_rad"]
    if not verdict.helped:
        said = f"The model did not help: {verdict.advice}."
        if rms["after"] < _NOTABLE_RATIO * rms["before"]:
            said += (
                " Averaging alone still takes the expected phase error from "
                f"{rms['before']:.2g} to {rms['after']:.2g} rad."
            )
        return said
    lost = expected["expected_flux_lost"]
    if verdict.held_out == "stations":
        figures = verdict.held_out_rad
        return (
            f"The model helped: it predicts a held-out station to {figures['model']:.2g} rad, "
            f"against {figures['nearest']:.2g} for the nearest station."
        )
    return (
        f"The model helped: the expected phase error goes from {rms['before']:.2g} to "
        f"{rms['after']:.2g} rad, and the flux lost from {lost['before']:.1%} to "
        f"{lost['after']:.1%}."
    )
