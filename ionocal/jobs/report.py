"""What a prediction says about itself: flags, outliers, failures and the verdict."""

import logging
from typing import Any

import numpy as np

from ionocal.errors import IonocalError, listing
from ionocal.jobs.blocks import BlockResult
from ionocal.judging.scores import Coverage, Expected, Losses, added
from ionocal.judging.verdict import (
    UNCHECKED,
    Symptoms,
    expected_errors,
    sentence,
    verdict_on,
)
from ionocal.measurements import robust
from ionocal.measurements.survey import Survey
from ionocal.model import Model
from ionocal.physics.scene import REMOTE_LIMIT_KM, Scene
from ionocal.prediction import Axes
from ionocal.refining.refined_span import RefinedSpan
from ionocal.solutions import Directions, Floats, Indices, Mask
from ionocal.timeline import evenly, iso, nearest

log = logging.getLogger(__name__)
_HONEST_COVERAGE = (0.55, 0.85)  # of the share within one sigma, which should be 0.68
_NOTABLE_SHARE = 0.25
_SHOWN_SLOTS, _SHOWN_TARGETS = 48, 1024
_SIGMA_STRIDE = 8  # so many targets share one in the median sigma


class Report:
    def __init__(self, axes: Axes, input_axes: Axes, survey: Survey, probes: Directions) -> None:
        self.axes, self.input_axes, self.survey, self.probes = axes, input_axes, survey, probes
        self.distance_km = Scene.of(input_axes.stations).distance_km
        self.losses: Losses | None = None
        self.coverage: Coverage | None = None
        self.expected: Expected | None = None
        self.verdict = UNCHECKED
        self.persistence = 0.0
        self.bad: dict[str, set[str]] = {}  # the stations and the facets that the model leaves out
        self.outliers = np.zeros(input_axes.shape[1:], int)  # counts by station and facet
        self.examined = self.unwrapped = self.predicted = 0
        self.median_sigma_mtecu = np.full(len(axes.times_mjd_s), np.nan)
        self.failures: list[dict[str, str]] = []
        self.truncated = self.indefinite = self.narrow_sigma = False
        self.caveats: list[str] = []
        self.dropped: dict[str, str] = {}  # stations, and why
        self.offsets_arcsec: dict[str, tuple[float, float]] = {}
        # Of refined gains: how far each (slot, station) falls back on the input, NaN if it has
        # none; how many had no solution, and how many there are; and what could not be filled.
        self.input_share = np.full(input_axes.shape[:2], np.nan, np.float32)
        self.filled = np.zeros(2)
        self.unknowable = np.zeros(input_axes.shape[1], bool)
        self.unsolved_slots = 0
        # For the picture: the (station, target) prediction in a few of the slots.
        self.shown_slots = evenly(len(axes.times_mjd_s), _SHOWN_SLOTS)
        self.shown_mtecu: dict[int, Floats] = {}

    def add(self, block: BlockResult) -> None:
        self.predicted += int(np.isfinite(block.mean_mtecu).sum())
        self.truncated |= block.truncated
        self.indefinite |= block.indefinite
        self.narrow_sigma |= block.narrow_sigma
        times = self.axes.times_mjd_s[block.slots]
        if block.failure:
            failure = {"start": iso(times[0]), "end": iso(times[-1]), "cause": block.failure}
            self.failures += [] if failure in self.failures else [failure]
        if block.first_target:
            return
        if len(outliers := block.outliers_by_input_slot()[1]):
            self.outliers += outliers.sum(axis=0)
        for row in np.flatnonzero(np.isin(block.slots, self.shown_slots)):
            self.shown_mtecu[block.slots[row]] = block.mean_mtecu[row, :, :_SHOWN_TARGETS].astype(
                "f4"
            )
        self.examined += block.examined
        self.unwrapped += block.unwrapped
        self.losses = added(self.losses, block.losses)
        self.coverage = added(self.coverage, block.coverage)
        self.expected = added(self.expected, block.expected)
        if (held := block.held_out) and not block.sigma_mtecu.size:
            slots = nearest(self.axes.times_mjd_s, self.input_axes.times_mjd_s[held.slots])
            sigma_mtecu = np.sqrt(held.probe_variance_mtecu2)
        else:
            slots = block.slots
            sigma_mtecu = block.sigma_mtecu[..., ::_SIGMA_STRIDE]
        self.median_sigma_mtecu[slots] = robust.median(sigma_mtecu, (1, 2)).ravel()

    def add_span(
        self, slots: Indices, refined: RefinedSpan, expected: Expected | None, covered: Mask
    ) -> None:
        """Add gains that are written. `covered` marks the (time, freq, station) cells in files."""
        self.expected = added(self.expected, expected)
        self.filled += refined.filled[covered].sum(), covered.sum()
        self.unknowable |= refined.unknowable
        if refined.output is None:
            self.unsolved_slots += len(slots)
        elif not refined.is_borrowed:
            solved = refined.output.correction.stations.known.any(axis=(1, 2, 4))
            self.input_share[slots] = np.where(solved, refined.output.input_shares[1], np.nan)

    def close(self, model: Model) -> None:
        """Note what the model says, once all the blocks are in."""
        if self.failures and not self.predicted:
            raise IonocalError(f"every block failed ({self.failures[0]['cause']}); fit again")
        facets = self.input_axes.directions
        noises = [each.noise for each in model.segments]
        self.persistence = float(np.median([noise.persistence(facets) for noise in noises]))
        offsets = max((noise.offsets_arcsec for noise in noises), key=len)
        self.offsets_arcsec = {name: offsets[name] for name in facets.names if name in offsets}
        self.dropped = self._dropped(model)
        self.bad = {
            "stations": {name for noise in noises for name in noise.bad_stations},
            "facets": {name for noise in noises for name in noise.bad_facets},
        }

    def conclude(self, refined: bool = False) -> None:
        """Give the verdict, on a prediction or on `refined` gains, and warn of all that is odd."""
        survey, facets = self.survey, self.input_axes.directions
        symptoms = Symptoms(facets, survey.misfit_rad, survey.misfit_persists, self.persistence)
        near = self.distance_km < REMOTE_LIMIT_KM
        self.verdict = verdict_on(self.losses, self.expected, symptoms, near)
        self.caveats = self._caveats(refined)
        for caveat in self.caveats:
            log.warning(caveat)
        for name, reason in self.dropped.items():
            if survey.station_slots[self.input_axes.stations.names.index(name)]:
                log.warning("station %s is left out: %s", name, reason)
        self._warn_of_outliers("stations", self.input_axes.stations.names, self.outliers.mean(1))
        self._warn_of_outliers("facets", facets.names, self.outliers.mean(0))

    def _warn_of_outliers(self, noun: str, names: tuple[str, ...], counts: Floats) -> None:
        shares = counts / len(self.input_axes.times_mjd_s)
        notable = [
            f"{name} ({share:.0%})"
            for name, share in zip(names, shares, strict=True)
            if share > _NOTABLE_SHARE or (share and name in self.bad[noun])
        ]
        if notable:
            log.warning("bad %s, with the share rejected or mended: %s", noun, listing(notable))

    def _dropped(self, model: Model) -> dict[str, str]:
        found = {}
        for index, name in enumerate(self.input_axes.stations.names):
            starts = [
                iso(each.start_mjd_s) for each in model.segments if name in each.noise.bad_stations
            ]
            if not self.survey.station_slots[index]:
                dead = self.survey.dead_slots[index] > 0
                found[name] = (
                    "it is dead: unflagged, but never solved for"
                    if dead
                    else "it is flagged throughout"
                )
            elif starts:
                zero = self.survey.screening.suspect_reference[index]
                why = (
                    "it is zero, but does not fit as the reference"
                    if zero
                    else "its values are random from slot to slot"
                )
                found[name] = f"{why}, in the segments from {listing(starts, 3)}"
        return found

    def _caveats(self, refined: bool) -> list[str]:
        outcome = "keeps the input" if refined else "is flagged"
        caveats = [
            f"{each['start']} to {each['end']} failed and {outcome}: {each['cause']}"
            for each in self.failures
        ]
        if self.unsolved_slots:
            caveats.append(f"{self.unsolved_slots} slot(s) are far from any solution, and get none")
        if self.unknowable.any():
            names = listing(np.array(self.input_axes.stations.names)[self.unknowable])
            caveats.append(f"stations whose own bandpass was never solved get no solution: {names}")
        if self.narrow_sigma:
            caveats.append("an alternative ionosphere failed, so sigma lacks the doubt about it")
        if not self.predicted:
            caveats.append("nothing could be predicted: every value is flagged")
        if self.truncated:
            caveats.append("the rank limit was reached, so the finest structure counts as noise")
        if self.indefinite:
            caveats.append(
                "the solutions are too quiet for the cubature, so sigma may be too small"
            )
        if not self.verdict.helped:
            caveats.append(f"the model did not help: {self.verdict.advice}")
        if self.coverage and (scores := self.coverage.errors[2]).count:
            coverage = scores.share_within(1)
            if not _HONEST_COVERAGE[0] <= coverage <= _HONEST_COVERAGE[1]:
                caveats.append(
                    f"the sigmas are too {'small' if coverage < 0.68 else 'large'}: "
                    f"{coverage:.0%} of left-out errors are within one, where 68% should be"
                )
        return caveats

    def summary(self) -> dict[str, Any]:
        def counts(names: tuple[str, ...], axis: int) -> dict[str, int]:
            return {n: int(c) for n, c in zip(names, self.outliers.sum(axis), strict=True) if c}

        verdict = self.verdict
        expected = self.expected_summary()
        left_out = self._left_out()
        return {
            "helped": verdict.helped,
            "verdict": {
                "sentence": sentence(verdict, expected),
                "advice": verdict.advice,
                **vars(verdict),
            },
            **expected,
            "expected_at": "the listed directions",
            **dict(zip(("slots", "stations", "directions"), self.axes.shape, strict=True)),
            "predicted_share": self.predicted / float(np.prod(self.axes.shape)),
            "median_sigma_mtecu": robust.median(self.median_sigma_mtecu).item(),
            "outliers": {
                "count": int(self.outliers.sum()),
                "share": self.outliers.sum() / max(self.examined, 1),
                "mended_wraps": self.unwrapped,
                "by_station": counts(self.input_axes.stations.names, 1),
                "by_facet": counts(self.input_axes.directions.names, 0),
            },
            "dropped_stations": self.dropped,
            "calibrator_offsets_arcsec": self.offsets_arcsec,
            "leave_one_facet_out": left_out if verdict.held_out == "facets" else None,
            "leave_one_station_out": left_out if verdict.held_out == "stations" else None,
            "failed_blocks": self.failures,
        }

    def expected_summary(self) -> dict[str, Any]:
        if self.expected is None:
            return {
                key: {"before": np.nan, "after": np.nan}
                for key in ("expected_phase_rms_rad", "expected_flux_lost")
            }
        return expected_errors(self.expected, self.distance_km)

    def _left_out(self) -> dict[str, Any] | None:
        if self.coverage is None or not self.coverage.errors[2].count:
            return None
        model, nearest, scores = self.coverage.errors
        rival = f"nearest_{self.verdict.held_out[:-1]}"
        return {
            "values": scores.count,
            "rms_mtecu": model.rms,
            "median_abs_mtecu": model.median,
            f"{rival}_rms_mtecu": nearest.rms,
            f"{rival}_median_abs_mtecu": nearest.median,
            "within_1_sigma": scores.share_within(1),
            "within_2_sigma": scores.share_within(2),
            "helped": self.verdict.helped,
        }
