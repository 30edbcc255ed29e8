"""The rows of a covariance matrix: their rays, their noise and their values."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ionocal.physics.covariance import RuleBook
from ionocal.physics.geometry import Rays
from ionocal.physics.quadrature import TOLERANCE
from ionocal.solutions import Floats, Indices, Mask

# Each facet has an arbitrary offset in each slot. Values are centred first, so this is ample.
OFFSET_VARIANCE_MTECU2 = 1e7
# A flagged value is one whose noise variance is this many times larger.
FLAG_VARIANCE_RATIO = 1e9
_QUIET_MTECU = 0.5


@dataclass(frozen=True)
class Design:
    """Windows that share one geometry. A window is shaped (lag, station, facet): the slot that it
    is for, at lag 0, and then its neighbours in time. The rows are those of its cells that count.
    """

    shape: tuple[int, int, int]
    cells: Indices  # each row's flat index into a window
    rays: Rays
    values_mtecu: Floats  # (window, row), with NaN for flags
    noise_mtecu: Floats
    persistence: Floats  # the correlation of each row's noise with that at the other lags
    shifts_mtecu: Floats  # (row, 2): from an offset of the facet's calibrator by 1 arcsecond
    astrometry_arcsec: float = 0.0  # the rms of such offsets
    weight: float = 1.0  # below 1 where the windows overlap, and count a slot more than once

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, rows: Mask | Indices) -> Design:
        by_row = ("cells", "rays", "noise_mtecu", "persistence", "shifts_mtecu")
        taken = {name: getattr(self, name)[rows] for name in by_row}
        return replace(self, values_mtecu=self.values_mtecu[:, rows], **taken)

    @property
    def lag(self) -> Indices:
        return self.cells // (self.shape[1] * self.shape[2])

    @property
    def station(self) -> Indices:
        return self.cells // self.shape[2] % self.shape[1]

    @property
    def facet(self) -> Indices:
        return self.cells % self.shape[2]

    @property
    def offset(self) -> Indices:
        """Which arbitrary offset each row carries."""
        return np.unique(self.lag * self.shape[2] + self.facet, return_inverse=True)[1]

    @property
    def cubature_tolerance(self) -> float:
        """Very quiet solutions resolve faint modes, which need a finer rule."""
        quietness = np.median(self.noise_mtecu) / _QUIET_MTECU
        return TOLERANCE * float(np.clip(quietness**2, 0.05, 1))

    @cached_property
    def rule_book(self) -> RuleBook:
        """The rules that all fits to this design share."""
        return RuleBook(self.rays, self.cubature_tolerance)

    @property
    def quiet_mtecu2(self) -> float:
        """The noise's harmonic mean variance, against which errors of rounding count."""
        return float(1 / np.mean(self.noise_mtecu**-2.0))

    @property
    def shift_columns(self) -> Floats:
        """(row, 2 facets): the values that each calibrator's offset east, and north, would give."""
        columns = np.zeros((len(self), self.shape[2], 2))
        columns[np.arange(len(self)), self.facet] = self.shifts_mtecu
        return columns.reshape(len(self), -1)

    @property
    def nuisance_columns(self) -> Floats:
        """One sigma of each thing that values hold and targets do not."""
        offset = self.offset
        offsets = np.sqrt(OFFSET_VARIANCE_MTECU2) * (offset[:, None] == np.arange(offset.max() + 1))
        if not self.astrometry_arcsec:
            return offsets
        return np.hstack([offsets, self.astrometry_arcsec * self.shift_columns])

    def rows(self, windows: Floats | Mask) -> Floats:
        """Pick the (window, row) values out of an array of whole windows."""
        return windows.reshape(len(windows), -1)[:, self.cells].astype(float, copy=False)

    def windows(self, rows: Floats | Mask) -> Floats:
        """Return the reverse of `rows`, with NaN in the cells that are not rows."""
        windows = np.full((len(rows), int(np.prod(self.shape))), np.nan)
        windows[:, self.cells] = rows
        return windows.reshape(len(rows), *self.shape)

    def noise_covariance(self) -> sparse.csr_array:
        shared = self._shared_noise()
        return sparse.csr_array(sparse.diags_array(self.independent_variance) + shared @ shared.T)

    def noise_whitener(self, extra_variance: Floats) -> sparse.csr_array:
        """Return the R for which RᵀR inverts the noise covariance plus a diagonal.

        In each cell that is a diagonal plus a term of rank one, whose root has the same form.
        """
        diagonal = sparse.diags_array((self.independent_variance + extra_variance) ** -0.5)
        shared = diagonal @ self._shared_noise()
        root = np.sqrt(1 + (shared.T @ shared).diagonal())
        damping = sparse.diags_array(1 / (root * (1 + root)))
        return sparse.csr_array(diagonal - shared @ damping @ shared.T @ diagonal)

    @property
    def independent_variance(self) -> Floats:
        """The part of each row's noise that no other row shares."""
        return (1 - self.persistence) * np.square(self.noise_mtecu)

    def _shared_noise(self) -> sparse.csr_array:
        per_lag = self.shape[1] * self.shape[2]
        places = (np.arange(len(self)), self.cells % per_lag)
        sizes = np.sqrt(self.persistence) * self.noise_mtecu
        return sparse.csr_array((sizes, places), shape=(len(self), per_lag))
