"""The evidence for each value's TEC: its own slot, those around it, and the other facets.

A faint calibrator's single slot cannot tell one wrap from the next. Its neighbours in time count
as far as it needs them, and as far as that station's ionosphere stays the same. Spectra are
(station, facet, slot, channel) phasors, without the stations' own phases and the gauge.
"""

import numpy as np

from ionocal.measurements.tec_search import search_tec
from ionocal.physics.phasors import phase_of
from ionocal.solutions import LEAST_FACETS, Complexes, Floats

# With this error in the phase of TEC, neighbouring wraps lie six sigma apart in the usual bands.
_SURE_RAD = 0.1
_NARROWEST_PRIOR_WRAPS = 0.12
_SLOPE = 1.5  # of the structure function of TEC across the field
# Up to this concentration a facet counts more among the others; beyond, its wrap is sure.
_SURE_CONCENTRATION = 1.7
_LEAST_NOISE = 0.1  # of such a facet, over the structure function at the usual distance


def slot_shares(spectra: Complexes, error_rad: Floats) -> Floats:
    """Return (station, facet, slot, other slot) shares. `error_rad` is of one slot, by facet."""
    stations, _, slots, _ = spectra.shape
    needed = np.maximum((error_rad / _SURE_RAD) ** 2, 1)
    fading = ((needed - 1) / (needed + 1))[:, None] ** np.arange(slots)
    # Facets that are sure without help count alike.
    series = spectra * (needed**-0.5).astype(np.float32)[:, None, None]
    series = series.swapaxes(1, 2).reshape(stations, slots, -1).view(np.float32)
    products = series @ series.swapaxes(1, 2)
    by_lag = np.array([products.diagonal(lag, 1, 2).mean(axis=1) for lag in range(slots)]).T
    # The steadiest stations show what noise alone leaves of the correlation.
    steady = np.quantile(by_lag[:, min(1, slots - 1)], 0.75)
    correlation = np.clip(by_lag / max(steady, 1e-9), 0, 1)
    correlation[:, 0] = 1
    by_lag = np.minimum.accumulate(correlation, axis=1)[:, None] * fading
    lags = np.abs(np.subtract.outer(np.arange(slots), np.arange(slots)))
    shares = by_lag.astype(np.float32).take(lags, axis=2)
    return shares / shares.sum(axis=3, keepdims=True)


def likeliest_tec(
    spectra: Complexes,
    shares: Floats,
    rad_per_mtecu: Floats,
    independent_share: Floats,
    prior_mtecu: tuple[Floats | float, Floats | float],
) -> Floats:
    """Return the (station, facet, slot) TEC that best fits the spectra of the slots around it."""
    summed = (shares @ spectra.view(np.float32)).view(np.complex64)
    sizes = np.abs(summed)
    sizes *= np.count_nonzero(sizes, axis=3, keepdims=True) / (sizes.sum(3, keepdims=True) + 1e-30)
    return search_tec(
        phase_of(summed),
        sizes,
        rad_per_mtecu,
        centre_mtecu=prior_mtecu[0],
        width_mtecu=prior_mtecu[1],
        independent_share=independent_share[:, None],
    )


def prior_from_other_facets(
    tec_mtecu: Floats, concentration: Floats, separation_rad: Floats, wrap_mtecu: float
) -> tuple[Floats, Floats]:
    """Return the centre and the width of each value's TEC, by kriging from the facets around it.

    Arrays are (station, facet, slot). A `concentration` of 0 is a flag.
    """
    weights = np.minimum(concentration / _SURE_CONCENTRATION, 1) ** 2
    noise = _LEAST_NOISE / (np.median(weights, axis=(0, 2)) + 1e-4)
    weights = (weights + 1e-9) / (weights + 1e-9).sum(axis=1, keepdims=True)
    mean_mtecu = np.sum(weights * tec_mtecu, axis=1, keepdims=True)
    if len(noise) < LEAST_FACETS:
        return mean_mtecu, np.full(mean_mtecu.shape, wrap_mtecu)
    structure = (separation_rad / (np.median(separation_rad) + 1e-12)) ** _SLOPE
    system = np.pad(np.diag(noise) - structure, (0, 1), constant_values=1)
    system[-1, -1] = 0
    precision = np.linalg.inv(system)[:-1, :-1]
    variance = 1 / np.diag(precision)[:, None]
    misses = variance * (precision @ np.where(concentration > 0, tec_mtecu, mean_mtecu))
    scale = np.sum(weights * np.abs(misses) / np.sqrt(variance), axis=1, keepdims=True)
    width_mtecu = scale.mean(axis=2, keepdims=True) * np.sqrt(
        np.maximum(variance - noise[:, None], 0)
    )
    return tec_mtecu - misses, np.maximum(width_mtecu, _NARROWEST_PRIOR_WRAPS * wrap_mtecu)
