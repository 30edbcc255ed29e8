"""The brightest sources. Their errors make an image's artefacts, so they are judged apart."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ionocal.judging.scores import AFTER, BEFORE, Expected
from ionocal.refining.patches import Sources
from ionocal.solutions import Directions, Floats, Indices

_BRIGHTEST = 3
_CANDIDATES = 8  # of the sources without a solution of their own, of which a few are suggested
_SUGGESTED = 3


@dataclass(frozen=True)
class Bright:
    """The brightest sources, and then the brightest of those without a solution of their own."""

    directions: Directions
    weights: Floats  # flux squared
    calibrator_index: Indices  # the calibrator whose solution is mostly that of each one, or -1

    @classmethod
    def among(cls, sources: Sources, rows: Indices) -> Bright:
        calibrator_index = sources.dominated()
        rows = np.union1d(rows[:_BRIGHTEST], rows[calibrator_index[rows] < 0][:_CANDIDATES])
        directions = Directions(tuple(sources.names[rows].tolist()), sources.places_rad[rows])
        return cls(directions, sources.weights[rows], calibrator_index[rows])

    @classmethod
    def quietest(cls, calibrators: Directions, sigma_mtecu: Floats) -> Bright:
        """Without a sky model, take the calibrators that have the least noise."""
        rows = np.argsort(sigma_mtecu, kind="stable")[:_BRIGHTEST]
        names = tuple(calibrators.bare_names[row] for row in rows)
        return cls(Directions(names, calibrators.radec_rad[rows]), np.ones(len(rows)), rows)

    def summary(self, expected: Expected | None) -> dict[str, Any]:
        """Return `expected_at_brightest` and `further_directions` for the JSON.

        These sources must be the last probes of `expected`.
        """
        names, squares_rad2 = (
            self.directions.names,
            np.full((2, len(self.calibrator_index)), np.nan),
        )
        if expected:
            sums_rad2 = expected.by_probe_rad2[[BEFORE, AFTER], -len(names) :]
            squares_rad2 = sums_rad2 / len(expected.times_mjd_s)
        before, after = np.sqrt(squares_rad2[:, :_BRIGHTEST].mean(axis=1)).tolist()
        order = np.argsort(-self.weights * squares_rad2[1], kind="stable")
        places_deg = np.degrees(self.directions.radec_rad).tolist()
        return {
            "expected_at_brightest": {
                "names": names[:_BRIGHTEST],
                "before": before,
                "after": after,
            },
            "further_directions": [
                dict(zip(("name", "ra_deg", "dec_deg"), (names[n], *places_deg[n]), strict=True))
                for n in order[self.calibrator_index[order] < 0][:_SUGGESTED]
            ],
        }
