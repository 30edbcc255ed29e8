"""What single slots know beyond the smooth curve through their bins.

That is kept as far as it stands above the noise: what a station does in all facets goes to every
direction, and what it does in one facet stays with that calibrator.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.fft import dct, idct

from ionocal.measurements import robust
from ionocal.measurements.averaging import bin_means, facet_steps, noise_between_closest
from ionocal.measurements.measured import Measurements
from ionocal.model import Noise
from ionocal.solutions import Floats, Mask
from ionocal.timeline import Bins, across_flags

_SIGNIFICANCE = 3.0  # in standard errors, for one facet to change by more than the others


@dataclass(frozen=True)
class QuickChanges:
    common_mtecu: Floats  # (slot, station)
    by_facet_mtecu: Floats  # (slot, station, facet)
    # (station, facet): of the changes that are still unknown. One more facet stands for the rest.
    variance_mtecu2: Floats
    outliers: Mask  # (slot, station, facet): far from the other slots of their bin

    @classmethod
    def of(cls, slots: Measurements, kept: Measurements, bins: Bins, noise: Noise) -> QuickChanges:
        """Compare slots with the bins that were `kept` of them. The noise is that of one slot."""
        shape = slots.tec_mtecu.shape
        if bins.size == 1:
            variance = np.zeros((shape[1], shape[2] + 1))
            return cls(np.zeros(shape[:2]), np.zeros(shape), variance, np.zeros(shape, bool))
        _, steps, credence = bin_means(slots.tec_mtecu, slots.wrap_mtecu, bins)
        weights = bins.interpolation(slots.times_mjd_s) - np.eye(len(bins))[bins.of_slot]
        means = across_flags(kept.tec_mtecu + kept.carried_mtecu[..., None])
        changes = robust.centred(steps - np.tensordot(weights, means, 1))
        outliers = np.isfinite(changes) & (credence < 0.1)
        changes[np.isnan(kept.tec_mtecu[bins.of_slot])] = np.nan

        variance = _noise_variance(slots, noise)
        weights = np.isfinite(changes) * credence / variance
        totals = weights.sum(axis=2, keepdims=True) + 1e-30
        common = np.nansum(weights * changes, axis=2, keepdims=True) / totals
        common_noise = np.nan_to_num(
            robust.median(np.where(totals > 1e-20, 1 / totals, np.nan), 0)[0]
        )
        common, common_unknown = _filtered(common, common_noise, bins.size)
        by_facet, unknown = _filtered(
            np.where(outliers, np.nan, changes - common), variance, bins.size
        )
        owner = slots.footprint.owner
        return cls(
            common[:, owner, 0],
            by_facet[:, owner],
            (unknown + common_unknown[:, :1])[owner],
            outliers,
        )


def _noise_variance(slots: Measurements, noise: Noise) -> Floats:
    """Return the (station, facet) noise that changes from slot to slot.

    The model's holds its own misfit too, so it only serves where the input says nothing.
    """
    given = (
        robust.median(np.where(slots.given_sigma_mtecu > 0, slots.given_sigma_mtecu, np.nan), 0)[0]
        ** 2
    )
    fleeting = 1 - noise.persistence(slots.facets)
    modelled = noise.sigma_mtecu(slots.stations, slots.facets) ** 2 * fleeting
    measured = noise_between_closest(
        facet_steps(slots.tec_mtecu, slots.wrap_mtecu), slots.stations_km
    )
    given *= np.fmax(measured / robust.median(given, axis=0), 1)
    return np.where(np.isnan(given), modelled, given)


def _filtered(changes: Floats, noise: Floats, bin_size: int) -> tuple[Floats, Floats]:
    """Return a Wiener filter's result, and its variance by facet and in any other direction."""
    known = np.isfinite(changes).mean(axis=0)
    modes = dct(np.nan_to_num(changes), axis=0, norm="ortho")
    edges = np.unique(
        np.ceil(len(modes) / np.geomspace(bin_size, 1, 2 * bin_size.bit_length() - 1))
    )
    unknown = np.zeros((len(noise), noise.shape[1] + 1))
    noise = noise + 1e-12
    for group in filter(len, np.split(modes, edges[1:].astype(int))):
        power = np.mean(group**2, axis=0) / np.maximum(known, 1e-3)
        # The quietest facets tell best how much changes in any direction.
        sureness = known / np.maximum(noise, power.mean(axis=1, keepdims=True) / 4) ** 2
        usual = np.sum(sureness * (power - noise), axis=1) / (sureness.sum(axis=1) + 1e-30)
        usual = np.maximum(usual, 0)[:, None]
        real = np.maximum(usual, power - noise * (1 + _SIGNIFICANCE * np.sqrt(2 / len(group))))
        group *= real / (real + noise)
        unknown += np.hstack([real * noise / (real + noise), usual]) * len(group) / len(modes)
    return idct(modes, axis=0, norm="ortho") * (known > 0), unknown
