"""What a prediction says about itself: flags, outliers, failures and the verdict."""

import logging
from typing import Any

import numpy as np

from ionocal.errors import IonocalError, listing
from ionocal.jobs.blocks import BlockResult
from ionocal.judging.check import Check, Probes
from ionocal.judging.verdict import Verdict, expected_errors, judge, sentence
from ionocal.measurements import robust
from ionocal.measurements.survey import Survey
from ionocal.model import Model
from ionocal.physics.scene import CORE_KM, Scene
from ionocal.prediction import Axes
from ionocal.timeline import iso

log = logging.getLogger(__name__)
_HONEST_COVERAGE = (0.55, 0.85)  # of the share within one sigma, which should be 0.68
_NOTABLE_SHARE = 0.25


class Report:
    def __init__(
        self, axes: Axes, input_axes: Axes, survey: Survey, probes: Probes, band_factor: float = 1.0
    ) -> None:
        self.axes, self.input_axes, self.survey, self.probes = axes, input_axes, survey, probes
        self.band_factor = band_factor
        self.check: Check | None = None
        self.verdict = Verdict(False, "unchecked", "nothing", {})
        self.outliers = np.zeros(input_axes.shape[1:], int)  # counts by station and facet
        self.examined = self.mended = self.predicted = 0
        self.median_sigma_mtecu = np.full(len(axes.times_mjd_s), np.nan)
        self.failures: list[dict[str, str]] = []
        self.truncated = False
        self.doubts: list[str] = []
        self.dropped: dict[str, str] = {}  # stations, and why
        self.offsets_arcsec: dict[str, tuple[float, float]] = {}

    def add(self, block: BlockResult) -> None:
        self.predicted += int(np.isfinite(block.mean_mtecu).sum())
        self.truncated |= block.truncated
        times = self.axes.times_mjd_s[block.slots]
        if block.failure:
            failure = {"start": iso(times[0]), "end": iso(times[-1]), "cause": block.failure}
            self.failures += [] if failure in self.failures else [failure]
        if block.first_target:
            return
        if len(outliers := block.outliers_by_input_slot()[1]):
            self.outliers += outliers.sum(axis=0)
        self.examined += block.examined
        self.mended += block.mended
        self.median_sigma_mtecu[block.slots] = robust.median(
            block.sigma_mtecu[..., ::8], (1, 2)
        ).ravel()
        if block.check:
            self.check = self.check + block.check if self.check else block.check

    def conclude(self, model: Model) -> None:
        if self.failures and not self.predicted:
            raise IonocalError(f"every block failed ({self.failures[0]['cause']}); fit again")
        facets = self.input_axes.directions
        persistence = float(np.median([each.noise.persistence(facets) for each in model.segments]))
        self.verdict = judge(self.check, facets, self.survey.misfit_rad, persistence)
        self.offsets_arcsec = model.segments[0].noise.offsets_arcsec
        self.dropped = self._dropped(model)
        self.doubts = self._doubts()
        for doubt in self.doubts:
            log.warning(doubt)
        for name, reason in self.dropped.items():
            if self.survey.station_slots[self.input_axes.stations.names.index(name)]:
                log.warning("station %s is left out: %s", name, reason)
        for axis, noun, names in (
            (1, "stations", self.input_axes.stations.names),
            (0, "facets", facets.names),
        ):
            share = self.outliers.mean(axis) / len(self.input_axes.times_mjd_s)
            bad = {name for each in model.segments for name in getattr(each.noise, f"bad_{noun}")}
            notable = [
                f"{name} ({part:.0%})"
                for name, part in zip(names, share, strict=True)
                if part > _NOTABLE_SHARE or (part and name in bad)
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
                zero = self.survey.screening.doubtful[index]
                why = (
                    "it is zero, but does not fit as the reference"
                    if zero
                    else "its values are random from slot to slot"
                )
                found[name] = f"{why}, in the segments from {listing(starts, 3)}"
        return found

    def _doubts(self) -> list[str]:
        doubts = [
            "{start} to {end} failed and is flagged: {cause}".format(**each)
            for each in self.failures
        ]
        if not self.predicted:
            doubts.append("nothing could be predicted: every value is flagged")
        if self.truncated:
            doubts.append("the rank limit was reached, so the finest structure counts as noise")
        if not self.verdict.helped:
            doubts.append(f"the model did not help: {self.verdict.advice}")
        if self.check and (scores := self.check.errors[2]).count:
            coverage = scores.share_within(1)
            if not _HONEST_COVERAGE[0] <= coverage <= _HONEST_COVERAGE[1]:
                doubts.append(
                    f"the sigmas are too {'small' if coverage < 0.68 else 'large'}: "
                    f"{coverage:.0%} of left-out errors are within one, where 68% should be"
                )
        return doubts

    def summary(self) -> dict[str, Any]:
        def counts(names: tuple[str, ...], axis: int) -> dict[str, int]:
            return {n: int(c) for n, c in zip(names, self.outliers.sum(axis), strict=True) if c}

        verdict, expected, left_out = self.verdict, self._expected(), self._left_out()
        return {
            "helped": verdict.helped,
            "verdict": {
                "sentence": sentence(verdict, expected),
                "advice": verdict.advice,
                **vars(verdict),
            },
            **expected,
            **dict(zip(("slots", "stations", "directions"), self.axes.shape, strict=True)),
            "predicted_share": self.predicted / float(np.prod(self.axes.shape)),
            "median_sigma_mtecu": robust.median(self.median_sigma_mtecu).item(),
            "outliers": {
                "count": int(self.outliers.sum()),
                "share": self.outliers.sum() / max(self.examined, 1),
                "mended_wraps": self.mended,
                "by_station": counts(self.input_axes.stations.names, 1),
                "by_facet": counts(self.input_axes.directions.names, 0),
            },
            "dropped_stations": self.dropped,
            "calibrator_offsets_arcsec": self.offsets_arcsec,
            "leave_one_facet_out": left_out if verdict.held_out == "facets" else None,
            "leave_one_station_out": left_out if verdict.held_out == "stations" else None,
            "failed_blocks": self.failures,
        }

    def _expected(self) -> dict[str, Any]:
        if self.check is None:
            return {
                key: {"before": np.nan, "after": np.nan}
                for key in ("expected_phase_rms_rad", "expected_flux_lost")
            }
        core = Scene.of(self.input_axes.stations).distance_km < CORE_KM
        return expected_errors(self.check, core, self.band_factor)

    def _left_out(self) -> dict[str, Any] | None:
        if self.check is None or not self.check.errors[2].count:
            return None
        model, nearest, scores = self.check.errors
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
