"""Leave-one-facet-out errors of the model and of the nearest facet, on the user's own data."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ionocal.gp import linear
from ionocal.gp.posterior import Posterior
from ionocal.physics.sky import separations_rad
from ionocal.solutions import Directions, Floats, Indices

_BIN_EDGES_MTECU = np.geomspace(1e-4, 1e6, 2001)


@dataclass(frozen=True)
class Errors:
    """A summary of errors that adds up, and takes the same memory however many there are."""

    squares_mtecu2: float = 0.0
    histogram: Indices = field(default_factory=lambda: np.zeros(len(_BIN_EDGES_MTECU) + 1, int))

    @classmethod
    def of(cls, errors_mtecu: Floats) -> Errors:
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


@dataclass(frozen=True)
class HeldOut:
    """(slot, station, facet) errors of differences between stations; NaN where there are none."""

    error_mtecu: Floats
    sigma_mtecu: Floats  # with the noise of the held-out facet
    nearest_error_mtecu: Floats

    def summary(self) -> tuple[Errors, Errors, Errors]:
        """Of the model, of the nearest facet, and of the model in units of its sigma."""
        both = np.isfinite(self.error_mtecu + self.nearest_error_mtecu)
        error = self.error_mtecu[both]
        scores = error / self.sigma_mtecu[both]
        return Errors.of(error), Errors.of(self.nearest_error_mtecu[both]), Errors.of(scores)


def nearest_facet(tec_mtecu: Floats, separation_rad: Floats) -> Floats:
    """The value of the nearest unflagged facet. The last axis of both arguments is the facets'."""
    by_distance = tec_mtecu[..., np.argsort(separation_rad)]
    first = np.isfinite(by_distance).argmax(axis=-1)
    return np.take_along_axis(by_distance, first[..., None], axis=-1)[..., 0]


def leave_one_facet_out(
    posterior: Posterior, values_mtecu: Floats, facets: Directions, reference: int
) -> HeldOut:
    """Leaving out the rows G gives residuals inverse(P[G, G]) (P y)[G], with that covariance."""
    design = posterior.design
    slots = posterior.condition(values_mtecu)
    observed = design.windows(values_mtecu)[:, 0]
    error, sigma, nearest = (np.full(observed.shape, np.nan) for _ in range(3))
    separation_rad = separations_rad(facets.radec_rad, facets.radec_rad)
    for facet in np.unique(design.facet):
        rows = np.flatnonzero(design.facet == facet)
        if np.ptp(design.facet) == 0:
            break
        # Other frames' copies of the facet are held out too, but only the main frame is scored.
        whole = posterior.precision(rows, rows)
        for slot, gap in enumerate(slots.gaps):
            known = np.isfinite(values_mtecu[slot, rows])
            main = design.frame[rows[known]] == 0
            if main.sum() < 2:
                continue
            precision = whole[np.ix_(known, known)]
            precision[np.diag_indices_from(precision)] += posterior.flag_precision[rows[known]]
            if len(gap.rows):
                coupling = posterior.precision(gap.rows, rows[known])
                coupling = linear.lower_times(gap.whitener, coupling)
                precision = precision - linear.product(coupling.T, coupling)
            factor = linear.cholesky(precision)
            covariance = linear.inverse_from_cholesky(factor)
            residual = np.einsum("ij,j", covariance, slots.pulls[slot, rows[known]])[main]
            covariance = covariance[np.ix_(main, main)]
            stations = design.station[rows[known]][main]
            base = int(np.argmax(stations == reference))
            variance = np.diag(covariance) + covariance[base, base] - 2 * covariance[base]
            error[slot, stations, facet] = residual - residual[base]
            sigma[slot, stations, facet] = np.sqrt(np.maximum(variance, 1e-12))
            error[slot, stations[base], facet] = np.nan
            relative = observed[slot] - observed[slot, stations[base]]
            others = np.where(np.arange(len(facets)) == facet, np.nan, relative)
            nearest[slot, :, facet] = relative[:, facet] - nearest_facet(
                others, separation_rad[facet]
            )
    return HeldOut(error, sigma, nearest)
