"""What `refine` did to each calibrator, from a sample of the slots and the channels."""

from typing import Any

import numpy as np

from ionocal.jobs.report import Report
from ionocal.measurements import robust
from ionocal.measurements.joint_grid import JointGrid
from ionocal.model import Model
from ionocal.physics.phasors import phase_of
from ionocal.physics.units import wrap
from ionocal.prediction import Phases
from ionocal.refining.refined_span import RefinedSpan
from ionocal.solutions import Directions, Indices
from ionocal.timeline import evenly

_SLOTS, _CHANNELS = 48, 24
_NOTABLE_SHARE = 0.05


class CalibratorSample:
    def __init__(self, grid: JointGrid, calibrators: Directions, reference: int) -> None:
        self.grid, self.calibrators, self.reference = grid, calibrators, reference
        self.slots = evenly(len(grid.times_mjd_s), _SLOTS)
        self.channels = evenly(len(grid.frequencies_hz), _CHANNELS)
        shape = len(self.slots), len(self.channels), len(grid.stations), len(calibrators)
        self.phases_rad = np.full((2, *shape), np.nan, np.float32)  # the input's, and the output's

    def add(self, slots: Indices, refined: RefinedSpan) -> None:
        written = refined.towards(self.calibrators.radec_rad)
        for row in np.flatnonzero(np.isin(slots, self.slots))[:, None]:
            gains = np.array(
                [refined.raw[row][..., refined.layout.calibrators], written.gains(row)]
            )
            place = np.searchsorted(self.slots, slots[row[0]])
            self.phases_rad[:, place] = phase_of(gains[:, 0, self.channels, 0])

    def phases(self, calibrator: int) -> Phases:
        axes = self.grid.times_mjd_s[self.slots], self.grid.frequencies_hz[self.channels]
        given, refined = self.phases_rad[..., calibrator]
        name = self.calibrators.names[calibrator]
        return Phases(name, *axes, self.grid.stations.names, self.reference, given, refined)

    def table(self, report: Report, model: Model) -> list[dict[str, Any]]:
        """Return a row for each calibrator, as the JSON has it."""
        change = np.exp(1j * (self.phases_rad[1] - self.phases_rad[0]))
        change_rad = wrap(np.angle(change) - np.angle(np.nansum(change, axis=2, keepdims=True)))
        changes_rad = np.sqrt(robust.mean(change_rad**2, axis=(0, 1, 2))).ravel()
        sigmas = [x.noise.sigma_mtecu(self.grid.stations, self.calibrators) for x in model.segments]
        survey, slots = report.survey, len(self.grid.times_mjd_s)
        shares = {
            "too noisy to give TEC": survey.junk_slots / slots,
            "flagged or unsolved at times": 1 - (survey.facet_slots + survey.junk_slots) / slots,
            "solved over long intervals": survey.repeated_share,
            "often rejected": report.outliers.mean(axis=0) / slots,
        }
        return [
            {
                "name": name,
                "noise_mtecu": float(np.median(np.array(sigmas)[..., number]))
                if survey.facet_slots[number]
                else np.nan,
                "change_rad": float(changes_rad[number]),
                "odd": [text for text, share in shares.items() if share[number] > _NOTABLE_SHARE],
            }
            for number, name in enumerate(self.calibrators.names)
        ]
