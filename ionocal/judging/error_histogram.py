"""A histogram of errors, for their rms, median and coverage over a night of any length."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ionocal.solutions import Floats, Indices

_BIN_EDGES_MTECU = np.geomspace(1e-4, 1e6, 2001)


@dataclass(frozen=True)
class Errors:
    """A summary of errors that adds up, and takes the same memory however many there are."""

    squares_mtecu2: float = 0.0
    histogram: Indices = field(default_factory=lambda: np.zeros(len(_BIN_EDGES_MTECU) + 1, int))

    @classmethod
    def of(cls, errors_mtecu: Floats) -> Errors:
        errors_mtecu = errors_mtecu[np.isfinite(errors_mtecu)]
        bins = np.searchsorted(_BIN_EDGES_MTECU, np.abs(errors_mtecu))
        return cls(
            float(np.sum(errors_mtecu**2)), np.bincount(bins, minlength=len(cls().histogram))
        )

    def __add__(self, other: Errors) -> Errors:
        return Errors(self.squares_mtecu2 + other.squares_mtecu2, self.histogram + other.histogram)

    @property
    def count(self) -> int:
        return int(self.histogram.sum())

    @property
    def rms(self) -> float:
        return float(np.sqrt(self.squares_mtecu2 / self.count))

    @property
    def median(self) -> float:
        middle = np.searchsorted(np.cumsum(self.histogram), self.count / 2)
        return float(_BIN_EDGES_MTECU[min(middle, len(_BIN_EDGES_MTECU) - 1)])

    def share_within(self, limit: float) -> float:
        return float(
            self.histogram[: np.searchsorted(_BIN_EDGES_MTECU, limit) + 1].sum() / self.count
        )
