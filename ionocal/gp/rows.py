"""From measurements and their windows to the rows of a Gaussian process."""

from functools import reduce
from operator import add

import numpy as np

from ionocal.gp.design import Design
from ionocal.gp.windows import Windows
from ionocal.measurements import robust
from ionocal.measurements.measured import Measurements
from ionocal.model import Ionosphere, Noise
from ionocal.physics.covariance import Covariance, choose_rules, physical_covariance
from ionocal.physics.geometry import spread_out
from ionocal.solutions import Floats, Mask

NEIGHBOUR_STATIONS = 25
LEAST_NEIGHBOUR_STATIONS = 16
_MOST_NEIGHBOUR_STATIONS = 64  # enough for one in each cluster of the largest arrays
NEIGHBOUR_ROWS = 2400  # for all lags together, where there is more than one on each side
_EVEN_NOISE = 0.02  # smaller relative differences in noise are not worth an iteration


def window_values(measured: Measurements, windows: Windows) -> Floats:
    """Return the (window, lag, station, facet) values. One that several slots hold counts once."""
    values = measured.tec_mtecu[windows.slots]
    solve = measured.footprint.pooled_solve[windows.slots]
    values[windows.slots < 0] = np.nan
    for lag in range(1, values.shape[1]):
        counted = (solve[:, :lag] == solve[:, lag, None]) & np.isfinite(values[:, :lag])
        values[:, lag][counted.any(axis=1)] = np.nan
    return values


def thinned_neighbours(measured: Measurements, values_mtecu: Floats) -> Floats:
    """Close stations say the same of another slot, so the neighbours keep only some stations."""
    lags = values_mtecu.shape[1] - 1
    for band in measured.input_stations:
        live = measured.usable.any(axis=1) & band
        count = int(np.clip(live.sum() // 4, NEIGHBOUR_STATIONS, _MOST_NEIGHBOUR_STATIONS))
        if lags > 2:
            affordable = NEIGHBOUR_ROWS // (lags * len(measured.facets))
            count = int(np.clip(affordable, LEAST_NEIGHBOUR_STATIONS, count))
        values_mtecu[:, 1:, band & ~thin_stations(measured.stations_km, live, count)] = np.nan
    return values_mtecu


def thin_stations(stations_km: Floats, among: Mask, count: int) -> Mask:
    """Choose mostly stations that are far apart, and a few of the rest for short baselines."""
    candidates = np.flatnonzero(among)
    if len(candidates) <= count:
        return among
    candidates = candidates[np.argsort(np.linalg.norm(stations_km[candidates], axis=1))]
    spread = candidates[spread_out(stations_km[candidates], count - count // 4)]
    rest = candidates[~np.isin(candidates, spread)]
    picks = np.linspace(0, len(rest), count - len(spread) + 2)[1:-1].astype(int)
    return np.isin(np.arange(len(among)), np.r_[spread, rest[picks]])


def make_design(
    measured: Measurements,
    noise: Noise,
    windows: Windows,
    values_mtecu: Floats | None = None,
    time_mjd_s: float | None = None,
) -> Design:
    """Return the design of the cells that have a value in some window, with their typical noise.

    By default the values are the windows' own, and the geometry is that of their mean time.
    """
    values = window_values(measured, windows) if values_mtecu is None else values_mtecu
    if time_mjd_s is None:
        time_mjd_s = float(measured.times_mjd_s[windows.slots[:, 0]].mean())
    rays = reduce(add, measured.rays(noise, time_mjd_s, windows.offsets_s))
    cells = np.flatnonzero(np.isfinite(values).any(axis=0).ravel() & rays.visible)
    if not len(cells):
        raise np.linalg.LinAlgError("no calibrator is above the horizon")
    lags, stations, facets = values.shape[1:]
    # One level for each lag, and one pattern for all, keep persistent noise a sum of two parts.
    pattern, levels = measured.noise_parts(noise)
    levels = np.r_[levels, np.nan][windows.slots]
    levels = robust.mean(levels, axis=0) if lags > 1 else robust.median(levels)
    typical = np.exp(pattern + np.nan_to_num(levels).reshape(-1, 1, 1))
    vectors = rays.direction.reshape(lags, stations, facets, 3)[:, 0]
    shifts_mtecu = measured.scene.shifts_mtecu(vectors, measured.frequencies_hz, pooled=True)
    persistence = noise.persistence(measured.facets) if lags > 1 else np.zeros(facets)
    return Design(
        shape=(lags, stations, facets),
        cells=cells,
        rays=rays[cells],
        values_mtecu=values.reshape(len(values), -1)[:, cells],
        noise_mtecu=typical.ravel()[cells],
        persistence=persistence[cells % facets],
        shifts_mtecu=shifts_mtecu[:, :stations].reshape(-1, 2)[cells],
        astrometry_arcsec=noise.astrometry_arcsec,
    )


def noise_ratios(measured: Measurements, noise: Noise, windows: Windows, design: Design) -> Floats:
    """Return each (window, row) value's own noise, over that of its row."""
    ratios = design.rows(measured.sigma_mtecu(noise)[windows.slots]) / design.noise_mtecu
    return np.where(np.isnan(design.values_mtecu) | (np.abs(ratios - 1) < _EVEN_NOISE), 1, ratios)


def covariance_for(ionosphere: Ionosphere, design: Design, fineness: float = 1.0) -> Covariance:
    """Return the covariance, with rules so many times finer than such rows usually need."""
    rules = choose_rules(ionosphere, design.rays, design.cubature_tolerance / fineness)
    return physical_covariance(ionosphere, rules)
