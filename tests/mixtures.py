"""Mixtures of ordinary situations under one simulated sky, and their score against the truth.

The score reads the written files with plain h5py, and shares nothing with the product's judge.
"""

from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path

import numpy as np

import ionocal
from ionocal.jobs.simulate import simulate_in_memory
from ionocal.model import PRESETS
from tests.gains import BAND_HZ, Gains, read_gains, setup_of, write_directions, write_gains
from tests.helpers import model_of, rms

SKY = replace(PRESETS["dawn"].drifting((60, 30), 3000), station_mtecu=30.0)
SLOTS, CHANNELS, STATIONS, FACETS = 16, 12, 16, 16
SITUATIONS = (
    "bandpass",
    "clocks",
    "sensitivities",
    "junk facets",
    "long intervals",
    "slow core",
    "any gauge",
    "scattered flags",
    "facet drops out",
    "station lacks a band",
    "station unsolved in a band",
    "interference",
    "copied facet",
    "two scans",
    "two bands",
)


@dataclass(frozen=True)
class Score:
    """Errors are the rms logarithm of the gains over the truth."""

    error: float
    at_targets: float  # over the input's, and so are the next two
    at_calibrators: float
    worst_station: float
    expected_over_true: float
    helped: bool

    @property
    def faults(self):
        limits = {
            "error": self.error < 0.25,
            "at_targets": self.at_targets < 0.75,
            "at_calibrators": self.at_calibrators < 1,
            "worst_station": self.worst_station < 1.1,
            # So few minutes of one sky scatter about what is expected.
            "expected_over_true": 0.6 < self.expected_over_true < 1.6,
            "helped": self.helped,
        }
        return {name: getattr(self, name) for name, holds in limits.items() if not holds}


def drawn(chosen, polarisations, interval_s, seed):
    """Return what a solver wrote, and the true gains towards the calibrators and the targets."""
    rng = np.random.default_rng(seed)
    sky = simulate_in_memory(setup_of(SKY, FACETS, SLOTS, interval_s, noise_mtecu=0))
    solved, beyond = sky.solutions, sky.truth
    tec_mtecu = np.concatenate([solved.tec_mtecu, beyond.tec_mtecu], axis=2)[:, None, ..., None]
    values = np.exp(-8.44797245e6j * tec_mtecu / BAND_HZ[:, None, None, None])
    values = values.repeat(polarisations, axis=4)
    clean = Gains(values, solved.times_mjd_s, BAND_HZ, solved.stations, solved.directions)
    shape = (CHANNELS, STATIONS, 1, polarisations)
    if "bandpass" in chosen:
        values = values * np.exp(0.7j * rng.normal(size=shape))
    if "clocks" in chosen:
        turns = np.outer(clean.frequencies, 20e-9 * rng.normal(size=STATIONS))
        values = values * np.exp(2j * np.pi * turns)[..., None, None]
    if "sensitivities" in chosen:
        values = values * np.exp(0.3 * rng.normal(size=shape))
    truth = replace(clean, values=values, directions=clean.directions + beyond.directions)

    noise = rng.permutation(np.geomspace(0.07, 0.3, FACETS))
    if "junk facets" in chosen:
        noise[rng.choice(FACETS, 2, replace=False)] = 6
    real, imaginary = rng.normal(size=(2, SLOTS, CHANNELS, STATIONS, FACETS, polarisations))
    gains = values[:, :, :, :FACETS] * (1 + noise[:, None] * (real + 1j * imaginary))
    later, upper, station = np.s_[SLOTS // 2 :], np.s_[CHANNELS // 2 :], rng.integers(1, STATIONS)
    if "long intervals" in chosen:
        gains[:, :, :, ::3] = _held(gains[:, :, :, ::3], 2)
    if "slow core" in chosen:
        # A solver lets the fast stations take up what the slow ones do together.
        shared = values[:, :, :1, :FACETS] / np.abs(values[:, :, :1, :FACETS])
        gains[:, :, :10] = _held(gains[:, :, :10] / shared, 2) * shared
    if "any gauge" in chosen:
        gains *= np.exp(2j * np.pi * rng.random((SLOTS, CHANNELS, 1, FACETS, 1)))
    if "copied facet" in chosen:
        apart = np.linalg.norm(clean.directions.radec_rad - clean.directions.radec_rad[5], axis=1)
        gains[:, :, :, 5] = gains[:, :, :, np.argsort(apart + (noise > 1))[1]]
    if "station unsolved in a band" in chosen:
        gains[: SLOTS // 2, upper, station % 15 + 1] = 1
    if "scattered flags" in chosen:
        gains.swapaxes(0, 1)[:, rng.random((SLOTS, STATIONS, FACETS)) < 0.1] = np.nan
    if "facet drops out" in chosen:
        gains[later, :, :, rng.integers(FACETS)] = np.nan
    if "station lacks a band" in chosen:
        gains[later, upper, station] = np.nan
    if "interference" in chosen:
        gains[later, rng.choice(CHANNELS, 2, replace=False)] = np.nan
    return replace(clean, values=gains), truth


def scored(chosen, polarisations=1, interval_s=16, seed=0):
    """Refine a mixture in the current folder, and return the score of the written files."""
    given, truth = drawn(chosen, polarisations, interval_s, seed)
    scans = np.array_split(np.arange(SLOTS), 1 + ("two scans" in chosen))
    bands = np.array_split(np.arange(CHANNELS), 1 + ("two bands" in chosen))
    pieces = {f"piece{n}.h5": each for n, each in enumerate(product(scans, bands))}
    for name, (slots, channels) in pieces.items():
        write_gains(name, given.take(0, slots).take(1, channels))
    directions = write_directions("all.csv", truth.directions)
    options = {"directions": directions, "model": model_of(SKY), "overwrite": True}
    summary = ionocal.refine(list(pieces), "out/", **options)
    written = np.empty_like(truth.values)
    for name, (slots, channels) in pieces.items():
        written[np.ix_(slots, channels)] = read_gains(Path("out", name)).towards(truth.directions)

    old, new = (_errors(each, truth) for each in (given.towards(truth.directions), written))
    assert np.isfinite(new).all()
    solved = np.where(np.isnan(old), np.nan, new)

    def ratio(index):
        return rms(np.abs(solved[index])) / rms(np.abs(old[index]))

    return Score(
        rms(np.abs(new)),
        ratio(np.s_[:, :, :, FACETS:]),
        ratio(np.s_[:, :, :, :FACETS]),
        max(ratio(np.s_[:, :, station]) for station in range(STATIONS)),
        summary["expected_phase_rms_rad"]["after"] / rms(new.imag),
        summary["helped"],
    )


def _held(values, slots):
    return values.reshape(-1, slots, *values.shape[1:]).mean(axis=1).repeat(slots, axis=0)


def _errors(values, truth):
    """Less the phase that all stations share, which no image sees."""
    ratio = values / truth.values
    with np.errstate(invalid="ignore"):
        shared = np.nansum(ratio / np.abs(ratio), axis=2, keepdims=True)
        return np.log(ratio * np.exp(-1j * np.angle(shared)))
