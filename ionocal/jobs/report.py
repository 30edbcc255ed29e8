"""What a prediction says about itself: flags, outliers, failures and left-out facets."""

import logging
from typing import Any

import numpy as np

from ionocal.errors import IonocalError
from ionocal.formats.times import iso
from ionocal.jobs.blocks import BlockResult
from ionocal.measurements import robust
from ionocal.measurements.survey import listing
from ionocal.model import Model
from ionocal.predicting.validation import Errors
from ionocal.prediction import Axes
from ionocal.solutions import Indices, Mask

log = logging.getLogger(__name__)
_HONEST_COVERAGE = (0.55, 0.85)  # of the share within one sigma, which should be 0.68
_NOTABLE_SHARE = 0.25


class Report:
    def __init__(self, axes: Axes, input_axes: Axes) -> None:
        self.axes, self.input_axes = axes, input_axes
        self.model_errors, self.nearest_errors, self.scores = Errors(), Errors(), Errors()
        self.outliers = np.zeros(input_axes.shape[1:], int)  # counts by station and facet
        self.examined = self.predicted = 0
        self.median_sigma_mtecu = np.full(len(axes.times_mjd_s), np.nan)
        self.history: list[tuple[float, float, float]] = []  # time; model's and nearest's median
        self.failures: list[dict[str, str]] = []
        self.truncated = False
        self.doubts: list[str] = []

    def add(self, slots: Indices, first_target: int, outliers: Mask, result: BlockResult) -> None:
        self.predicted += int(np.isfinite(result.mean_mtecu).sum())
        self.truncated |= result.truncated
        times = self.axes.times_mjd_s[slots]
        if result.failure:
            failure = {"start": iso(times[0]), "end": iso(times[-1]), "cause": result.failure}
            self.failures += [] if failure in self.failures else [failure]
        if first_target:
            return
        self.outliers += outliers.sum(axis=0)
        self.examined += result.examined
        self.median_sigma_mtecu[slots] = robust.median(result.sigma_mtecu, (1, 2)).ravel()
        model, nearest, scores = result.errors
        self.model_errors += model
        self.nearest_errors += nearest
        self.scores += scores
        if model.count:
            self.history.append((float(times.mean()), model.median, nearest.median))

    @property
    def helped(self) -> bool:
        """By the median: on real data a few bad facets decide the rms of any method."""
        return self.model_errors.median < self.nearest_errors.median

    def conclude(self, model: Model) -> None:
        if self.failures and not self.predicted:
            raise IonocalError(f"every block failed ({self.failures[0]['cause']}); fit again")
        for failure in self.failures:
            self.doubts.append("{start} to {end} failed and is flagged: {cause}".format(**failure))
        if not self.predicted:
            self.doubts.append("nothing could be predicted: every value is flagged")
        if self.truncated:
            self.doubts.append(
                "the rank limit was reached, so the finest structure counts as noise"
            )
        if self.scores.count and not self.helped:
            self.doubts.append(
                "the model did not help: it predicts left-out facets no better than the nearest "
                f"facet does ({self.model_errors.median:.3g} against "
                f"{self.nearest_errors.median:.3g} mTECU)"
            )
        if self.scores.count:
            coverage = self.scores.share_within(1)
            if not _HONEST_COVERAGE[0] <= coverage <= _HONEST_COVERAGE[1]:
                self.doubts.append(
                    f"the sigmas are too {'small' if coverage < 0.68 else 'large'}: "
                    f"{coverage:.0%} of left-out errors are within one, where 68% should be"
                )
        for doubt in self.doubts:
            log.warning(doubt)
        for axis, noun, names in (
            (1, "stations", self.input_axes.stations.names),
            (0, "facets", self.input_axes.directions.names),
        ):
            share = self.outliers.mean(axis) / len(self.input_axes.times_mjd_s)
            bad = {name for each in model.segments for name in getattr(each.noise, f"bad_{noun}")}
            notable = [
                f"{name} ({part:.0%})"
                for name, part in zip(names, share, strict=True)
                if part > _NOTABLE_SHARE or (part and name in bad)
            ]
            if notable:
                log.warning("bad %s, with the share rejected: %s", noun, listing(notable))

    def summary(self) -> dict[str, Any]:
        def counts(names: tuple[str, ...], axis: int) -> dict[str, int]:
            return {n: int(c) for n, c in zip(names, self.outliers.sum(axis), strict=True) if c}

        left_out = None
        if self.scores.count:
            left_out = {
                "values": self.scores.count,
                "rms_mtecu": self.model_errors.rms,
                "median_abs_mtecu": self.model_errors.median,
                "nearest_facet_rms_mtecu": self.nearest_errors.rms,
                "nearest_facet_median_abs_mtecu": self.nearest_errors.median,
                "within_1_sigma": self.scores.share_within(1),
                "within_2_sigma": self.scores.share_within(2),
                "helped": self.helped,
            }
        return {
            **dict(zip(("slots", "stations", "directions"), self.axes.shape, strict=True)),
            "predicted_share": self.predicted / float(np.prod(self.axes.shape)),
            "median_sigma_mtecu": robust.median(self.median_sigma_mtecu).item(),
            "outliers": {
                "count": int(self.outliers.sum()),
                "share": self.outliers.sum() / max(self.examined, 1),
                "by_station": counts(self.input_axes.stations.names, 1),
                "by_facet": counts(self.input_axes.directions.names, 0),
            },
            "leave_one_facet_out": left_out,
            "failed_blocks": self.failures,
        }
