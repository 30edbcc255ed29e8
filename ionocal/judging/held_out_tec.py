"""The judge of a prediction: its errors on held-out ΔTEC, and those to expect elsewhere.

Errors are judged as phases at the band's centre, because that is what spoils an image. No value
is left out for being an outlier, as the model that called it one would profit by that.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ionocal.gp.held_out import HeldOut
from ionocal.judging.error_histogram import Errors
from ionocal.judging.rivals import nearest_value, rivals
from ionocal.judging.scores import (
    BEFORE,
    MEAN,
    MODEL,
    Coverage,
    Expected,
    Losses,
    between_facets_rad2,
)
from ionocal.measurements import robust
from ionocal.measurements.measured import Measurements
from ionocal.model import Noise
from ionocal.physics.sky import separations_rad
from ionocal.physics.units import rad_per_mtecu, wrap
from ionocal.solutions import Directions, Floats, Indices, Mask, Solutions

_PRIOR_INFORMATION = 20.0  # with less than this from the held-out values, sigma stands as it is
_LEAST_VARIANCE_SCALE = 0.3


@dataclass(frozen=True)
class HeldOutTec:
    """What the judge of gains needs of the checked slots. Arrays are (slot, station, direction)."""

    slots: Indices  # among all the solutions
    shift_mtecu: Floats  # how far each facet's prediction moves when it is held out
    probe_variance_mtecu2: Floats

    def __add__(self, other: HeldOutTec) -> HeldOutTec:
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return HeldOutTec(*map(np.concatenate, pairs))

    def within(self, slots: Indices) -> HeldOutTec:
        """Return the part for these slots."""
        return HeldOutTec(*(values[np.isin(self.slots, slots)] for values in vars(self).values()))


def judge_tec(
    held: HeldOut, given: Measurements, kept: Mask, noise: Noise
) -> tuple[Losses, Coverage, float]:
    """Return the losses, the errors of the kept values, and the factor on variance they ask for."""
    per_mtecu = rad_per_mtecu(given.frequency_hz)
    sigma_mtecu = noise.sigma_mtecu(given.stations, given.facets)
    nearest, mean, inflation = rivals(given, held.by_station, sigma_mtecu)
    errors = given.tec_mtecu - np.array([held.prediction_mtecu, nearest, mean])
    errors[:, np.isnan(errors).any(axis=0)] = np.nan
    phases = wrap(per_mtecu * (errors if held.by_station else robust.centred(errors)))
    known = np.isfinite(phases[MODEL])
    squares = [
        *phases[:MEAN] ** 2,
        phases[MEAN] ** 2 / inflation,
        known * (per_mtecu * sigma_mtecu) ** 2,
    ]
    losses = Losses(
        np.nansum(squares, axis=1),
        known.sum(axis=0).astype(float),
        between_facets_rad2(per_mtecu * given.tec_mtecu),
        stations_held_out=int(held.by_station),
    )
    errors = np.where(kept, errors[:MEAN], np.nan)
    if not held.by_station:
        is_base = np.arange(errors.shape[2])[:, None] == held.base[:, None]
        at_base = robust.mean(np.where(is_base, errors, np.nan), axis=2)
        errors = np.where(is_base, np.nan, errors - at_base)
    variance = np.maximum(held.variance_mtecu2, 1e-12)
    summaries = [Errors.of(each) for each in (*errors, errors[MODEL] / np.sqrt(variance))]
    coverage = Coverage(
        np.array([each.squares_mtecu2 for each in summaries]),
        np.array([each.histogram for each in summaries]),
    )
    return losses, coverage, _variance_scale(errors[MODEL], variance, held.noise_mtecu2)


def _variance_scale(errors_mtecu: Floats, variance: Floats, noise: Floats) -> float:
    """Return the factor on the model's variance that held-out errors ask for, less their noise."""
    share = np.where(np.isfinite(errors_mtecu), np.clip(1 - noise / variance, 0, 1), np.nan)
    slope = np.nansum(share * (errors_mtecu**2 / variance - 1)) / 2
    information = np.nansum(share**2) / 2 + _PRIOR_INFORMATION
    return float(max(1 + slope / information, _LEAST_VARIANCE_SCALE))


def expected_of_tec(
    measured: Measurements,
    solutions: Solutions,
    noise: Noise,
    probes: Directions,
    moments: tuple[Floats, Floats],
) -> Expected:
    """Return the errors to expect at the probes, of the nearest facet and of the prediction.

    The truth is the posterior's mean and an error of known variance, which are the `moments`. So
    the error of any other value is its distance from that mean together with this one.
    """
    per_mtecu = rad_per_mtecu(measured.frequency_hz)
    mean, variance_mtecu2 = moments
    variance = per_mtecu**2 * variance_mtecu2 + _unexplained_rad2(measured, solutions, noise)
    separation = separations_rad(probes.radec_rad, measured.facets.radec_rad)
    solved = np.isfinite(measured.tec_mtecu).any(axis=2)[:, measured.footprint.owner, None]
    given = np.where(solved, solutions.tec_mtecu, np.nan)
    offsets = per_mtecu * (np.array([nearest_value(given, separation), mean]) - mean)
    offsets[:, np.isnan(offsets).any(axis=0)] = np.nan
    offsets = wrap(offsets - np.angle(np.nansum(np.exp(1j * offsets), axis=2, keepdims=True)))
    # Over the band, the mean squared phase is this many times that at its centre.
    band_hz = solutions.band.frequencies_hz if solutions.band else np.empty(0)
    widening = np.mean((measured.frequency_hz / band_hz) ** 2) if len(band_hz) else 1.0
    variances = widening * np.array([variance, variance])
    if solutions.misfit_rad is not None:  # the input's facets bring their noise in every channel
        misfit_rad = np.where(np.isnan(given), np.nan, solutions.misfit_rad)
        variances[BEFORE] += nearest_value(misfit_rad, separation) ** 2
    return Expected.of(measured.times_mjd_s, widening * offsets**2, np.cos(offsets), variances)


def _unexplained_rad2(measured: Measurements, solutions: Solutions, noise: Noise) -> Floats:
    """Return, as (station, 1), the errors that last and that even good facets have.

    They are no noise of the solve, but the beam's or the sky's, and other directions have them too.
    """
    persistent = noise.sigma_mtecu(measured.stations, measured.facets) ** 2 * noise.persistence(
        measured.facets
    )
    found = (
        np.quantile(persistent[measured.footprint.owner], 0.25, axis=1)
        * rad_per_mtecu(measured.frequency_hz) ** 2
    )
    if solutions.misfit_rad is not None:
        misfit = np.where(np.isnan(solutions.tec_mtecu), np.nan, solutions.misfit_rad)
        quietest = np.nan_to_num(np.fmin.reduce(robust.median(misfit, axis=0)[0], axis=1))
        found = found + quietest**2 * np.median(noise.persistence(measured.facets))
    return found[:, None]
