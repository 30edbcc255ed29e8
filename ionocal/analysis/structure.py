"""Phase structure functions: of a model, and of the solutions beside what it expects of them."""

from functools import partial
from typing import Any

import numpy as np

from ionocal.fitting import noise as noise_model
from ionocal.fitting.sampling import plan_samples
from ionocal.gp.rows import covariance_for
from ionocal.measurements.measured import Measurements
from ionocal.measurements.survey import Survey
from ionocal.model import Ionosphere, Model
from ionocal.physics import structure
from ionocal.physics.geomagnetism import oriented
from ionocal.physics.geometry import Site, distances
from ionocal.physics.scene import Scene
from ionocal.physics.units import rad_per_mtecu
from ionocal.solutions import Floats, SlotSource
from ionocal.timeline import DEFAULT_MJD_S

_BASELINES_KM = np.geomspace(0.1, 1000, 81)
_ZENITH_ANGLES_DEG = np.arange(0.0, 61, 10)
_BIN_EDGES_KM = np.geomspace(0.01, 3162, 34)
_MOST_SAMPLES = 8
_CURVES = ("data_rad2", "expected_rad2", "data_across_facets_rad2", "expected_across_facets_rad2")


def typical_ionosphere(model: Model, site: Site) -> Ionosphere:
    """Return the ionosphere of the segment with the median variance on a 10 km baseline."""
    ranked = sorted(
        (
            oriented(each.ionosphere, site, each.start_mjd_s or DEFAULT_MJD_S)
            for each in model.segments
        ),
        key=lambda each: structure.structure_mtecu2(each, np.array([10.0]))[0][0],
    )
    return ranked[len(ranked) // 2]


def of_model(
    ionosphere: Ionosphere, frequency_hz: float, zenith_angle_deg: float
) -> dict[str, Any]:
    def curve(
        angle_deg: float, azimuths_deg: Floats = structure.AZIMUTHS_DEG
    ) -> tuple[Floats, float]:
        variance, plateau = structure.structure_mtecu2(
            ionosphere, _BASELINES_KM, angle_deg, azimuths_deg
        )
        per_mtecu2 = rad_per_mtecu(frequency_hz) ** 2
        return variance * per_mtecu2, plateau * per_mtecu2

    def towards(azimuth_deg: float) -> dict[str, Any]:
        found = curve(zenith_angle_deg, np.array([azimuth_deg]))[0]
        return {"azimuth_deg": azimuth_deg, **_shape(_BASELINES_KM, found), "structure_rad2": found}

    long_deg = structure.long_axis_deg(ionosphere, zenith_angle_deg)
    structure_rad2, plateau_rad2 = curve(zenith_angle_deg)
    return {
        "zenith_angle_deg": zenith_angle_deg,
        **_shape(_BASELINES_KM, structure_rad2),
        "plateau_rad2": plateau_rad2,
        "along": towards(long_deg),
        "across": towards((long_deg + 90) % 180),
        "baseline_km": _BASELINES_KM,
        "structure_rad2": structure_rad2,
        "diffractive_scale_km_by_zenith_angle_deg": [
            [angle, structure.diffractive_scale_km(_BASELINES_KM, curve(angle)[0])]
            for angle in _ZENITH_ANGLES_DEG
        ],
    }


def diffractive_scales_km(ionosphere: Ionosphere, frequency_hz: float) -> list[float]:
    """Return the diffractive scales at the zenith: across the structures, and along them."""
    long_deg = structure.long_axis_deg(ionosphere)
    baselines_km = _BASELINES_KM[::2]
    curves = (
        structure.structure_mtecu2(ionosphere, baselines_km, 0, np.array([x]))[0]
        for x in (long_deg + 90, long_deg)
    )
    return [
        structure.diffractive_scale_km(baselines_km, each * rad_per_mtecu(frequency_hz) ** 2)
        for each in curves
    ]


def of_data(source: SlotSource, found: Survey, model: Model, frequency_hz: float) -> dict[str, Any]:
    """Measure the structure function of the data, without outliers and noise.

    An earlier solve removes what is common to a station's facets, so the variance across facets is
    given too: it survives that.
    """
    scene = Scene.of(source.stations)
    picks = [
        found.bins.typical_slots[x] for _, each in plan_samples(source, found, 60) for x in each
    ]
    baselines_km = distances(scene.stations_km, scene.stations_km)
    upper = np.triu_indices(len(baselines_km), 1)
    bins = np.searchsorted(_BIN_EDGES_KM, baselines_km[upper])
    sums = np.zeros((2 + len(_CURVES), len(_BIN_EDGES_KM) + 1))
    for slots in picks[:: -(-len(picks) // _MOST_SAMPLES)]:
        weight, curves = _pair_statistics(found.measure(source, slots), model)
        for total, values in zip(sums, [np.ones(1), baselines_km, *curves], strict=True):
            total += np.bincount(bins, (weight * values)[upper], len(total))
    baseline_km, *curves = sums[1:, sums[0] > 0] / sums[0, sums[0] > 0]
    curves = [each * rad_per_mtecu(frequency_hz) ** 2 for each in curves]
    named = dict(zip(_CURVES, curves, strict=True))
    return {**_shape(baseline_km, curves[0]), "baseline_km": baseline_km, **named}


def _shape(baselines_km: Floats, structure_rad2: Floats) -> dict[str, float]:
    return {
        "slope": structure.slope(baselines_km, structure_rad2),
        "diffractive_scale_km": structure.diffractive_scale_km(baselines_km, structure_rad2),
    }


def _pair_statistics(sample: Measurements, model: Model) -> tuple[Floats, list[Floats]]:
    """Return, for each pair of stations, a weight and the four curves' values in mTECU²."""
    time_mjd_s = float(sample.times_mjd_s.mean())
    segment = model.at(time_mjd_s)
    rays = sample.scene.rays(sample.facets, time_mjd_s)
    ionosphere = oriented(segment.ionosphere, sample.scene.site, time_mjd_s)
    _, (sample,) = noise_model.learn(
        partial(covariance_for, ionosphere), [sample], segment.noise, rounds=1, fixed=True
    )
    stations, facets = sample.usable.shape
    noise = np.nan_to_num(np.exp(2 * sample.noise_parts(segment.noise)[0]))
    least = min(facets, 2)
    data = np.zeros((3, stations, stations))
    for station in range(stations):
        difference = sample.tec_mtecu - sample.tec_mtecu[:, station, None]
        known = np.isfinite(difference) & (
            np.isfinite(difference).sum(axis=2, keepdims=True) >= least
        )
        difference = np.where(known, difference, 0)
        count = np.maximum(known.sum(axis=2), 2)
        squares = np.sum(difference**2, axis=2)
        floor = np.sum(known * (noise + noise[station]), axis=2)
        across = (squares - difference.sum(axis=2) ** 2 / count) * count / (count - 1)
        data[:, station] = np.sum([known.sum(axis=2), squares - floor, across - floor], axis=1)

    def between_stations(block: Floats) -> Floats:
        return np.add.outer(np.diag(block), np.diag(block)) - block - block.T

    fed = structure.fed_covariance(ionosphere, rays, 1e-3)
    towards = [rays[facet::facets] for facet in range(facets)]
    parallel = np.mean([fed.matrix(each, each) for each in towards], axis=0)
    rows = (
        fed.matrix(each, rays).reshape(stations, stations, facets).mean(axis=2) for each in towards
    )
    total = between_stations(parallel)
    common = between_stations(sum(rows, np.zeros(1)) / facets)
    measured = data[1:] / np.maximum(data[0], 1)
    return data[0], [
        measured[0],
        total,
        measured[1],
        (total - common) * facets / max(facets - 1, 1),
    ]
