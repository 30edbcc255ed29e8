"""What a prediction can tell of itself: its errors on held-out data, and those to expect.

Errors are judged as phases at the band's centre, because that is what spoils an image. No value
is left out for being an outlier, as the model that called it one would profit by that.
"""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np

from ionocal.gp.held_out import HeldOut, nearest_value, rivals
from ionocal.judging.error_histogram import Errors
from ionocal.measurements import robust
from ionocal.measurements.measured import Measurements
from ionocal.model import Noise
from ionocal.physics.sky import separations_rad
from ionocal.physics.units import rad_per_mtecu, wrap
from ionocal.predicting.knots import Interpolant
from ionocal.solutions import Directions, Floats, Indices, Solutions

MODEL, NEAREST, MEAN, NOISE = range(4)
BEFORE, AFTER = range(2)
_MOST_PAIRED_FACETS = 200
_PRIOR_INFORMATION = 20.0  # with less than this from the held-out values, sigma stands as it is
_BY_SLOT = ("times_mjd_s", "expected_rad2", "coherence", "median_errors_mtecu")


@dataclass(frozen=True)
class Probes:
    """Where the errors to expect are wanted."""

    directions: Directions
    stand_ins: Directions | None = None  # whose predictions they will get, if not their own
    weights: Floats | None = None

    @property
    def shares(self) -> Floats:
        weights = np.ones(len(self.directions)) if self.weights is None else self.weights
        return weights / weights.sum()


@dataclass(frozen=True)
class Check:
    """Of some slots. Checks add up, and only those arrays that are by slot grow."""

    times_mjd_s: Floats
    by_station: Indices  # how many of the slots held out stations, for want of facets
    # Sums over slots of squared phases, (MODEL, NEAREST, MEAN or NOISE, station, facet).
    losses_rad2: Floats
    counts: Indices
    between_facets_rad2: Floats  # (facet, facet): sums of squared differences
    # Of the kept values: the model's errors, the nearest facet's, and the model's in sigmas.
    squares_mtecu2: Floats
    histograms: Indices
    median_errors_mtecu: Floats  # (slot, MODEL or NEAREST)
    # At the probes, with the input's nearest facet and with the prediction: (slot, 2, station).
    expected_rad2: Floats
    coherence: Floats
    by_probe_rad2: Floats  # (2, probe): sums over slots

    def __add__(self, other: Check) -> Check:
        pairs = {
            each.name: (getattr(self, each.name), getattr(other, each.name))
            for each in fields(self)
        }
        return Check(
            **{
                name: np.concatenate(pair) if name in _BY_SLOT else pair[0] + pair[1]
                for name, pair in pairs.items()
            }
        )

    @property
    def errors(self) -> list[Errors]:
        return [Errors(*pair) for pair in zip(self.squares_mtecu2, self.histograms, strict=True)]


def check(
    interpolant: Interpolant,
    held: HeldOut,
    given: Measurements,
    solutions: Solutions,
    noise: Noise,
    probes: Probes,
) -> Check:
    """Of the interpolant's windows. `given` and `solutions` are of their slots at lag 0."""
    per_mtecu, sigma_mtecu = (
        rad_per_mtecu(given.frequency_hz),
        noise.sigma_mtecu(given.stations, given.facets),
    )
    nearest, mean, inflation = rivals(given, held.by_station, sigma_mtecu)
    errors = given.tec_mtecu - np.array([held.prediction_mtecu, nearest, mean])
    errors[:, np.isnan(errors).any(axis=0)] = np.nan
    phases = wrap(per_mtecu * (errors if held.by_station else robust.centred(errors)))
    known = np.isfinite(phases[MODEL])
    losses = [
        *phases[:MEAN] ** 2,
        phases[MEAN] ** 2 / inflation,
        known * (per_mtecu * sigma_mtecu) ** 2,
    ]

    kept = np.where(interpolant.kept, errors[:MEAN], np.nan)
    if not held.by_station:
        is_base = np.arange(kept.shape[2])[:, None] == held.base[:, None]
        kept = np.where(
            is_base, np.nan, kept - robust.mean(np.where(is_base, kept, np.nan), axis=2)
        )
    variance = np.maximum(held.variance_mtecu2, 1e-12)
    summaries = [Errors.of(each) for each in (*kept, kept[MODEL] / np.sqrt(variance))]
    scale = _variance_scale(kept[MODEL], variance, held.noise_mtecu2)
    return Check(
        interpolant.times_mjd_s,
        np.array(len(known) * held.by_station),
        np.nansum(losses, axis=1),
        known.sum(axis=0),
        _between_facets(per_mtecu * given.tec_mtecu),
        np.array([each.squares_mtecu2 for each in summaries]),
        np.array([each.histogram for each in summaries]),
        robust.median(np.abs(kept), axis=(2, 3))[..., 0, 0].T,
        *_expected(interpolant, solutions, noise, probes, scale),
    )


def _between_facets(phases_rad: Floats) -> Floats:
    if phases_rad.shape[2] > _MOST_PAIRED_FACETS:
        return np.zeros((0, 0))
    rows = (
        np.nansum(wrap(phases_rad - own[..., None]) ** 2, axis=(0, 1))
        for own in np.moveaxis(phases_rad, 2, 0)
    )
    return np.array(list(rows))


def _variance_scale(errors_mtecu: Floats, variance: Floats, noise: Floats) -> float:
    """The factor on the model's own variance that the held-out errors ask for, less their noise."""
    share = np.where(np.isfinite(errors_mtecu), np.clip(1 - noise / variance, 0, 1), np.nan)
    slope = np.nansum(share * (errors_mtecu**2 / variance - 1)) / 2
    return float(max(1 + slope / (np.nansum(share**2) / 2 + _PRIOR_INFORMATION), 0.3))


def _expected(
    interpolant: Interpolant, solutions: Solutions, noise: Noise, probes: Probes, scale: float
) -> tuple[Floats, Floats, Floats]:
    """The truth is the posterior's mean and an error of known variance, so the error of any other
    value is its distance from that mean together with this one.
    """
    measured, count = interpolant.measured, len(probes.directions)
    stations, per_mtecu = len(measured.stations), rad_per_mtecu(measured.frequency_hz)
    targets = probes.directions + probes.stand_ins if probes.stand_ins else probes.directions
    central = int(
        np.argmin(
            np.where(measured.usable.any(axis=1), measured.scene.distance_km[:stations], np.inf)
        )
    )
    mean, sigma = (each[:, :stations] for each in interpolant.predict(targets, central))
    variance = per_mtecu**2 * scale * sigma[..., :count] ** 2 + _unexplained_rad2(
        measured, solutions, noise
    )

    separation = separations_rad(probes.directions.radec_rad, measured.facets.radec_rad)
    solved = interpolant.kept.any(axis=2)[:, measured.screening.owner, None]
    given = np.where(solved, solutions.tec_mtecu, np.nan)
    offsets = per_mtecu * (
        np.array([nearest_value(given, separation), mean[..., -count:]]) - mean[..., :count]
    )
    offsets[:, np.isnan(offsets).any(axis=0)] = np.nan
    offsets = wrap(offsets - np.angle(np.nansum(np.exp(1j * offsets), axis=2, keepdims=True)))
    variances = np.array([variance, variance])
    if solutions.misfit_rad is not None:  # the input's facets bring their noise in every channel
        variances[BEFORE] += (
            nearest_value(np.where(np.isnan(given), np.nan, solutions.misfit_rad), separation) ** 2
        )
    # A phase that is wholly random has this variance.
    squares = np.minimum(offsets**2 + variances, np.maximum(offsets**2, np.pi**2 / 3))

    def over_probes(values: Floats) -> Floats:
        present = robust.mean(np.where(np.isnan(values), np.nan, probes.shares), axis=3)
        return (robust.mean(values * probes.shares, axis=3) / present)[..., 0].swapaxes(0, 1)

    by_probe = np.nansum(robust.mean(squares, axis=2)[:, :, 0], axis=1)
    return over_probes(squares), over_probes(np.cos(offsets) * np.exp(-variances / 2)), by_probe


def _unexplained_rad2(measured: Measurements, solutions: Solutions, noise: Noise) -> Floats:
    """(station, 1): errors that last, and that even good facets have, are no noise of the solve.
    They are the beam's or the sky's, and any other direction has them too.
    """
    lasting = noise.sigma_mtecu(measured.stations, measured.facets) ** 2 * noise.persistence(
        measured.facets
    )
    found = (
        np.quantile(lasting[measured.screening.owner], 0.25, axis=1)
        * rad_per_mtecu(measured.frequency_hz) ** 2
    )
    if solutions.misfit_rad is not None:
        misfit = np.where(np.isnan(solutions.tec_mtecu), np.nan, solutions.misfit_rad)
        quietest = np.nan_to_num(np.fmin.reduce(robust.median(misfit, axis=0)[0], axis=1))
        found = found + quietest**2 * np.median(noise.persistence(measured.facets))
    return found[:, None]
