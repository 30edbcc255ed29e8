"""Did the prediction help, by how much, and if not, why not."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import stdtrit

from ionocal.judging.check import AFTER, BEFORE, MEAN, MODEL, NEAREST, NOISE, Check
from ionocal.measurements import robust
from ionocal.physics.sky import separations_rad
from ionocal.solutions import Directions, Floats, Mask

_CONFIDENCE = 0.98
_LEAST_GAIN = 0.03  # in squared error; less is within what the rival's own sampling explains
_RANDOM_RAD2 = 2.0  # phases that are wholly random give 3.3
_LASTING = 0.5  # a correlation of the noise from slot to slot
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


def judge(
    check: Check | None, facets: Directions, misfit_rad: float, persistence: float
) -> Verdict:
    """It helped if it beats both rivals by more than the scatter between held-out facets."""
    if check is None or not check.counts.any():
        return Verdict(False, "unchecked", "nothing", {})
    by_station = bool(check.by_station > len(check.times_mjd_s) / 2)
    losses = check.losses_rad2.sum(axis=1 + by_station)
    losses = losses[:, check.counts.sum(axis=int(by_station)) > 0]
    beats = [_beats(losses[MODEL], losses[rival]) for rival in (NEAREST, MEAN)]
    mean_rad2 = losses.sum(axis=1) / check.counts.sum()
    figures = dict(zip(("model", "nearest", "mean"), np.sqrt(mean_rad2).tolist(), strict=False))
    cause = None
    if not all(beats):
        cause = "nearest_suffices" if beats[1] else _cause(check, facets, misfit_rad, persistence)
    return Verdict(all(beats), cause, "stations" if by_station else "facets", figures)


def _beats(losses: Floats, rival: Floats) -> bool:
    if len(losses) < 2 or losses.sum() >= (1 - _LEAST_GAIN) * rival.sum():
        return False
    gains = np.log((rival + 1e-12) / (losses + 1e-12))
    scatter = np.std(gains, ddof=1) / np.sqrt(len(gains))
    return bool(gains.mean() > stdtrit(len(gains) - 1, _CONFIDENCE) * scatter)


def _cause(check: Check, facets: Directions, misfit_rad: float, persistence: float) -> str:
    """Close stations see one ionosphere, so the quietest ones show the noise alone."""
    live = check.counts.sum(axis=1) > 0
    spread, noise = (
        check.losses_rad2[[MEAN, NOISE]].sum(axis=2)[:, live] / check.counts.sum(axis=1)[live]
    )
    floor, widest = min(np.quantile(spread, 0.25), np.median(noise)), np.quantile(spread, 0.9)
    if misfit_rad > 0.3 and misfit_rad**2 > 2 * floor and persistence > _LASTING:
        return "not_tec"
    if misfit_rad > 1.0:
        return "too_noisy" if floor > _RANDOM_RAD2 and persistence <= _LASTING else "not_tec"
    if widest < 3 * floor or floor > _RANDOM_RAD2:
        return "not_ionospheric" if persistence > _LASTING and floor < _RANDOM_RAD2 else "too_noisy"
    between = check.between_facets_rad2 + np.diag(np.full(len(check.between_facets_rad2), np.inf))
    between = np.where(between > 0, between, np.inf)
    if len(between) > 3:
        separation = np.where(
            np.isinf(between), np.inf, separations_rad(facets.radec_rad, facets.radec_rad)
        )
        by_place = np.take_along_axis(between, separation.argmin(axis=1)[:, None], 1)[:, 0]
        usable = np.isfinite(by_place)
        # Each facet has a close match among the others, but not where its position says.
        if usable.any() and np.median(between.min(axis=1)[usable] / by_place[usable]) < 0.45:
            return "misplaced_facets"
    return "too_few_facets"


def expected_errors(check: Check, core: Mask, band_factor: float) -> dict[str, Any]:
    """Phase errors and lost flux with the input's facets and with the prediction, as in JSON.

    A source keeps the mean coherence of a station's baselines. `band_factor` is the band's mean
    squared phase over that at its centre.
    """

    def figures(slots: Any, stations: Mask) -> tuple[dict[str, float], dict[str, float]]:
        squares, coherence = check.expected_rad2[slots], check.coherence[slots]
        rms = np.sqrt(band_factor * robust.mean(squares[..., stations], axis=(0, 2)).ravel())
        kept = robust.mean(coherence[..., stations], axis=2) * robust.mean(coherence, axis=2)
        lost = 1 - robust.mean(kept, axis=0).ravel()
        return tuple({"before": float(x[BEFORE]), "after": float(x[AFTER])} for x in (rms, lost))  # type: ignore[return-value]

    def named(slots: Any, stations: Mask) -> dict[str, Any]:
        return dict(
            zip(
                ("expected_phase_rms_rad", "expected_flux_lost"),
                figures(slots, stations),
                strict=True,
            )
        )

    every, order = np.ones(len(core), bool), np.argsort(check.times_mjd_s)
    return named(order, every) | {
        "expected_by_stations": {"core": named(order, core), "remote": named(order, ~core)},
        "expected_by_time": [
            {"time_mjd_s": float(check.times_mjd_s[slot])} | named([slot], every) for slot in order
        ],
    }


def sentence(verdict: Verdict, expected: dict[str, Any]) -> str:
    if not verdict.helped:
        return f"The model did not help: {verdict.advice}."
    rms, lost = expected["expected_phase_rms_rad"], expected["expected_flux_lost"]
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
