"""Each slot on its own, against a coarse prior: its outliers and its level of noise.

Neighbouring slots have no say here, because a jump that lasts would back itself up.
"""

from dataclasses import dataclass, replace

import numpy as np

from ionocal.cleaning.likelihood import LARGEST_NOISE_FACTOR, find_outliers
from ionocal.cleaning.wraps import unwrap
from ionocal.gp.choice import posterior_for_residuals
from ionocal.gp.design import Design
from ionocal.gp.posterior import Conditioned, Posterior
from ionocal.gp.rows import covariance_for, make_design, noise_ratios
from ionocal.gp.windows import Windows
from ionocal.measurements import robust
from ionocal.measurements.measured import Measurements
from ionocal.model import Noise, Segment
from ionocal.physics.geometry import HORIZON_SINE
from ionocal.solutions import Floats, Indices, Mask
from ionocal.threads import concurrently

_LEAST_NOISE_SHARE = 0.3  # of a residual's variance, for it to say anything about the noise
# A slot's noise clearly differs if its logarithm is off by this much, and by so many errors.
LEAST_LOG_CHANGE = 0.12
_CHANGE_SIGMA = 3.0
_QUIETEST = 0.2


@dataclass(frozen=True)
class Cleaned:
    measured: Measurements  # with its outliers flagged
    posterior: Posterior
    conditioned: Conditioned  # on the values that are kept


def slot_design(measured: Measurements, noise: Noise) -> Design:
    """Return the design with each slot as a window of its own."""
    return make_design(measured, noise, Windows.alone(np.arange(len(measured.times_mjd_s))))


def without_outliers(
    measured: Measurements,
    noise: Noise,
    posterior: Posterior,
    largest_factor: float = LARGEST_NOISE_FACTOR,
) -> Cleaned:
    design = replace(posterior.design, values_mtecu=posterior.design.rows(measured.tec_mtecu))
    ratios = noise_ratios(
        measured, noise, Windows.alone(np.arange(len(measured.times_mjd_s))), design
    )
    rejected, conditioned = find_outliers(posterior, design.values_mtecu, largest_factor, ratios)
    return Cleaned(measured.without(design.windows(rejected)[:, 0] == 1), posterior, conditioned)


def slot_noise_ratios(cleaned: Cleaned) -> Floats:
    """Return each slot's noise over that of the design: exactly 1 unless it clearly differs."""
    posterior, design = cleaned.posterior, cleaned.posterior.design
    share = posterior.precision_diagonal * design.noise_mtecu**2
    telling = share >= max(np.median(share), _LEAST_NOISE_SHARE)
    if not telling.any():
        return np.ones(len(cleaned.measured.times_mjd_s))
    scores = cleaned.conditioned.alpha / np.sqrt(posterior.precision_diagonal)
    scores = np.where(np.isnan(design.rows(cleaned.measured.tec_mtecu)), np.nan, scores)[:, telling]
    # The part of a residual that the ionosphere leaves does not grow with the noise.
    noise_part = np.sqrt(np.mean(share[telling]))
    variance = (robust.mean(scores**2, axis=1).ravel() - 1 + noise_part) / noise_part
    ratio = np.sqrt(np.maximum(np.nan_to_num(variance, nan=1), _QUIETEST**2))
    error = np.sqrt(0.5 / np.maximum(np.isfinite(scores).sum(axis=1), 1)) / noise_part
    return np.where(
        np.abs(np.log(ratio)) > np.maximum(LEAST_LOG_CHANGE, _CHANGE_SIGMA * error), ratio, 1
    )


def offset_tec_mtecu(
    measured: Measurements, noise: Noise, times_mjd_s: Floats, pooled: bool
) -> Floats:
    """Return the (time, station, facet) TEC that the calibrators' offsets pass for."""
    vectors = measured.scene.sky(measured.facets, times_mjd_s)
    shifts_mtecu = measured.scene.shifts_mtecu(vectors, measured.frequencies_hz, pooled)
    return np.sum(shifts_mtecu * noise.offsets(measured.facets), axis=-1)


def without_offsets(measured: Measurements, noise: Noise) -> Measurements:
    """Return the measurements without what misplaced calibrators put into their own facets."""
    if not noise.offsets_arcsec:
        return measured
    offset_mtecu = offset_tec_mtecu(measured, noise, measured.times_mjd_s, pooled=True)
    return replace(
        measured,
        tec_mtecu=robust.centred(measured.tec_mtecu - offset_mtecu[:, : len(measured.stations)]),
    )


@dataclass(frozen=True)
class Prepared:
    given: Measurements  # with wraps, steps and offsets taken out, but still with its outliers
    kept: Measurements
    unwrapped: Mask


def prepare(measured: Measurements, segment: Segment) -> Prepared:
    """Do all that is done to the slots of a block before they are conditioned on."""
    noise = segment.noise
    risen = measured.scene.sky(measured.facets, measured.times_mjd_s)[:, None, :, 2] > HORIZON_SINE
    measured = without_offsets(measured.without(~risen), noise)
    usable = measured.without(measured.known_bad(noise))
    given = measured.tec_mtecu.copy()
    kept = np.full(measured.tec_mtecu.shape, np.nan)
    carried = measured.carried_mtecu.copy()
    levels = measured.slot_noise_factors.copy()
    unwrapped = np.zeros(given.shape, bool)

    def examine(slots: Indices) -> None:
        part = usable.take(slots)
        design = slot_design(part, noise)
        covariance = covariance_for(segment.ionosphere, design)
        part, unwrapped[slots] = unwrap(part, covariance, design)
        cleaned = without_outliers(part, noise, posterior_for_residuals(covariance, design))
        given[slots] = np.where(np.isnan(part.tec_mtecu), given[slots], part.tec_mtecu)
        kept[slots], carried[slots] = cleaned.measured.tec_mtecu, part.carried_mtecu
        if noise.follows_slots:
            levels[slots] = slot_noise_ratios(cleaned)

    concurrently(examine, filter(len, np.array_split(usable.live_slots, 2)))
    measured = replace(measured, carried_mtecu=carried, slot_noise_factors=levels)
    return Prepared(
        replace(measured, tec_mtecu=given),
        replace(measured, tec_mtecu=kept),
        unwrapped,
    )
