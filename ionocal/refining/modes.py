"""Gains as modes in time and frequency, in groups from the smoothest to the roughest.

Noise fills all groups, and the signal lies mostly in the smooth ones. So each group is kept as far
as it stands above its noise, and no length of smoothing has to be chosen.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ionocal.solutions import Complexes, Floats

# A group counts as real as far as it passes its noise by this many standard errors.
_SIGNIFICANCE = 1.5
# The roughest group, which is taken for noise, holds all but this share of the modes.
_SMOOTH_SHARE = 0.3
_LEAST_SLOTS, _LEAST_CHANNELS = 4, 8


@dataclass(frozen=True)
class Modes:
    """Orthonormal bases, whose columns are the modes. Arrays start with (time, freq)."""

    in_time: Floats
    in_frequency: Floats

    @classmethod
    def of(cls, slots: int, first_mode: Floats) -> Modes:
        """Return cosines in time, and in frequency a given shape, such as TEC's, times cosines."""
        shaped = np.linalg.qr(first_mode[:, None] * _cosines(len(first_mode)))[0]
        return cls(_cosines(slots).astype(np.float32), shaped.astype(np.float32))

    @property
    def time_groups(self) -> list[slice]:
        return _groups(len(self.in_time), 1)

    @property
    def octaves(self) -> list[slice]:
        """Finer groups in time, for gains that are known well enough to tell them apart."""
        return _groups(len(self.in_time), 1, 3, 7)

    @property
    def shows_noise_in_time(self) -> bool:
        """Whether there are enough slots for the roughest group to be noise."""
        return len(self.in_time) >= _LEAST_SLOTS

    @property
    def shows_noise_in_frequency(self) -> bool:
        return len(self.in_frequency) >= _LEAST_CHANNELS

    @property
    def frequency_groups(self) -> list[slice]:
        return _groups(len(self.in_frequency), 1, 3)

    def analyse(self, values: Complexes) -> Complexes:
        """Return the coefficient of each mode."""
        return mix(self.in_frequency.T, mix(self.in_time.T, values, axis=0), axis=1)

    def synthesise(self, coefficients: Complexes) -> Complexes:
        return mix(self.in_frequency, mix(self.in_time, coefficients, axis=0), axis=1)


def mix(matrix: Floats, values: Complexes, axis: int) -> Complexes:
    """Return a real matrix times complex values, along their first or their second axis."""
    values = np.ascontiguousarray(values, np.complex64)
    rows = values.reshape(*values.shape[: axis + 1], -1).view(np.float32)
    shape = (*values.shape[:axis], len(matrix), *values.shape[axis + 1 :])
    return (np.ascontiguousarray(matrix) @ rows).view(np.complex64).reshape(shape)


def real_share(power: Floats, noise: Floats, samples: float) -> Floats:
    """Return the Wiener gain of a group whose power was measured from so many samples."""
    margin = 1 + _SIGNIFICANCE * np.sqrt(2 / samples)
    return np.clip(1 - margin * noise / (power + 1e-30), 0, 1)


def _cosines(count: int) -> Floats:
    modes = np.cos(np.pi * np.outer(np.arange(count) + 0.5, np.arange(count)) / count)
    return modes / np.linalg.norm(modes, axis=0)


def _groups(count: int, *first_edges: int) -> list[slice]:
    edges = {0, *first_edges, int(np.ceil(_SMOOTH_SHARE * count)), count}
    return [slice(*pair) for pair in pairwise(sorted(edge for edge in edges if edge <= count))]
