"""Which solutions a covariance matrix describes, with their rays and their noise."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np
from scipy import sparse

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
    """Rows drawn from a window of slots shaped (frame, station, facet). Frame 0 is the main one."""

    shape: tuple[int, int, int]
    cells: Indices  # each row's flat index into the window
    rays: Rays
    noise_mtecu: Floats
    persistence: Floats  # the correlation of each row's noise with that in the other frames

    @classmethod
    def of(
        cls,
        frames: Sequence[Rays],
        usable: Mask,
        sigma_mtecu: Floats,
        facet_persistence: Floats | None = None,
    ) -> Design:
        """The usable cells above the horizon. Each frame's grid may end with extra stations."""
        frame_count, stations, facets = usable.shape
        rays = reduce(add, (frame[: stations * facets] for frame in frames))
        cells = np.flatnonzero(usable.ravel() & rays.visible)
        if facet_persistence is None or frame_count == 1:
            facet_persistence = np.zeros(facets)
        noise_mtecu = sigma_mtecu.ravel()[cells % (stations * facets)]
        shape = (frame_count, stations, facets)
        return cls(shape, cells, rays[cells], noise_mtecu, facet_persistence[cells % facets])

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, rows: Mask | Indices) -> Design:
        return Design(
            self.shape,
            self.cells[rows],
            self.rays[rows],
            self.noise_mtecu[rows],
            self.persistence[rows],
        )

    @property
    def frame(self) -> Indices:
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
        return np.unique(self.frame * self.shape[2] + self.facet, return_inverse=True)[1]

    @property
    def cubature_tolerance(self) -> float:
        """Very quiet solutions resolve faint modes, which need a finer rule."""
        quietness = np.median(self.noise_mtecu) / _QUIET_MTECU
        return TOLERANCE * float(np.clip(quietness**2, 0.05, 1))

    def with_noise(self, sigma_mtecu: Floats) -> Design:
        return replace(self, noise_mtecu=sigma_mtecu[self.station, self.facet])

    def rows(self, windows: Floats | Mask) -> Floats:
        """(slot, row) from an array of windows."""
        return windows.reshape(len(windows), -1)[:, self.cells].astype(float, copy=False)

    def windows(self, rows: Floats | Mask) -> Floats:
        """The reverse of `rows`, with NaN in the cells that are not rows."""
        windows = np.full((len(rows), int(np.prod(self.shape))), np.nan)
        windows[:, self.cells] = rows
        return windows.reshape(len(rows), *self.shape)

    def noise_covariance(self) -> sparse.csr_array:
        shared = self._shared_noise()
        return sparse.csr_array(sparse.diags_array(self._own_variance()) + shared @ shared.T)

    def noise_precision(self, extra_variance: Floats) -> sparse.csr_array:
        """The inverse of the noise covariance plus a diagonal, by Sherman-Morrison in each cell."""
        own = sparse.diags_array(1 / (self._own_variance() + extra_variance))
        shared = self._shared_noise()
        weighted = own @ shared
        damping = sparse.diags_array(1 / (1 + (shared.T @ weighted).diagonal()))
        return sparse.csr_array(own - weighted @ damping @ weighted.T)

    def _own_variance(self) -> Floats:
        return (1 - self.persistence) * np.square(self.noise_mtecu)

    def _shared_noise(self) -> sparse.csr_array:
        per_frame = self.shape[1] * self.shape[2]
        places = (np.arange(len(self)), self.cells % per_frame)
        sizes = np.sqrt(self.persistence) * self.noise_mtecu
        return sparse.csr_array((sizes, places), shape=(len(self), per_frame))
