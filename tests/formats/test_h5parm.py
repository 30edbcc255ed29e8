from dataclasses import replace

import h5py
import numpy as np
import pytest

import ionocal
from ionocal.measurements.reading import ReadOptions, open_solutions
from tests.helpers import edit, simulated, write_h5parm

CLEAN = simulated(flags=0.05).solutions
TECU, KNOWN = CLEAN.tec_mtecu / 1e3, np.isfinite(CLEAN.tec_mtecu)
BAND_HZ = np.linspace(120e6, 168e6, 12)
PER_MTECU = -8.44797245e6 / BAND_HZ


def assert_clean(found):
    assert (found.stations.names, found.directions.names) == (
        CLEAN.stations.names,
        CLEAN.directions.names,
    )
    np.testing.assert_allclose(found.tec_mtecu, CLEAN.tec_mtecu, rtol=1e-6)
    np.testing.assert_array_equal(found.times_mjd_s, CLEAN.times_mjd_s)
    np.testing.assert_allclose(found.stations.itrf_km, CLEAN.stations.itrf_km)
    np.testing.assert_allclose(found.directions.radec_rad, CLEAN.directions.radec_rad)


@pytest.mark.parametrize(
    "how",
    [
        {"axes": "dir,ant,time"},
        {"axes": "pol,dir,ant,freq,time", "title": "Soltab: tec000"},
        {"axes": "time,freq,ant,dir", "key": "calibrator/screen"},
        {"title": h5py.Empty("S1")},
        {"text": h5py.string_dtype()},
        {"text": h5py.string_dtype("utf-8", 40)},
        {"dtype": "f4", "compression": "gzip"},
        {"weights": KNOWN * 2e9},
        {"weights": np.where(KNOWN, np.inf, 0).astype("f2")},
        {"weights": np.ones(KNOWN.shape)},
        {"values": np.where(KNOWN, TECU, 4.7349), "weights": KNOWN * 1.0},
        {"values": CLEAN.tec_mtecu},
    ],
)
def test_any_way_of_saving_gives_the_clean_solutions(tmp_path, how):
    assert_clean(ionocal.read_solutions(write_h5parm(tmp_path / "in.h5", CLEAN, **how)))


def test_unsorted_times_negative_ra_and_disordered_tables(tmp_path):
    west = replace(CLEAN.directions, radec_rad=CLEAN.directions.radec_rad - [2 * np.pi, 0])
    path = write_h5parm(
        tmp_path / "in.h5", replace(CLEAN.read(np.array([2, 0, 3, 1])), directions=west)
    )
    for name in ("antenna", "source"):
        edit(
            path,
            f"sol000/{name}",
            lambda rows: np.r_[np.zeros(1, rows.dtype), rows[::-1], rows[:2]],
        )
    assert_clean(ionocal.read_solutions(path))


@pytest.mark.parametrize(
    "text", ["1:3", "5200000030,5200000060", "2023-08-29T04:27:10,2023-08-29T04:27:40"]
)
def test_time_ranges(tmp_path, text):
    found = ionocal.read_solutions(write_h5parm(tmp_path / "in.h5", CLEAN), time_range=text)
    np.testing.assert_array_equal(found.times_mjd_s, CLEAN.times_mjd_s[1:3])


@pytest.mark.parametrize("phase_model", ["tec", "tec+phase", "tec+clock"])
def test_tec_and_its_sigma_from_wrapped_unreferenced_phases(tmp_path, phase_model):
    rng, truth = np.random.default_rng(0), 6 * simulated().solutions.tec_mtecu
    term = (
        np.r_[0, rng.uniform(-1, 1, 15)]
        * {"tec": 0, "tec+phase": 3, "tec+clock": 50e-9}[phase_model]
    )
    other = term[:, None, None] * (2 * np.pi * BAND_HZ if phase_model == "tec+clock" else 1)
    phases = truth[..., None] * PER_MTECU + other + rng.uniform(-3, 3, (4, 1, 12, 12))
    phases[:, 1:] += rng.normal(0, 0.02, (4, 15, 12, 12))
    path = write_h5parm(
        tmp_path / "in.h5",
        CLEAN,
        key="sol000/phase000",
        title="phase",
        values=np.angle(np.exp(1j * phases)),
        frequencies=BAND_HZ,
    )
    found = open_solutions(path, ReadOptions(phase_model=phase_model)).read(np.arange(4))
    error = (found.tec_mtecu - truth)[:, 1:]
    assert np.abs(error).max() < 1.2
    across = error - error.mean(axis=2, keepdims=True)
    assert np.std(across) == pytest.approx(np.median(found.sigma_mtecu[:, 1:]), rel=0.2)
    if phase_model != "tec":
        fitted = found.phase_rad if phase_model == "tec+phase" else found.clock_s
        np.testing.assert_allclose(fitted[0], term, atol=0.02 * np.abs(term).max())


def test_a_tec_and_phase_solve_is_combined(tmp_path):
    rng, truth, per_mtecu = np.random.default_rng(0), simulated().solutions, -8.44797245e6 / 144e6
    trade = rng.normal(0, 3, truth.tec_mtecu.shape) * (np.arange(16) > 0)[:, None]
    offset = np.r_[0, np.linspace(1, 3, 15)]
    path = write_h5parm(tmp_path / "in.h5", replace(truth, tec_mtecu=truth.tec_mtecu + trade))
    phases = np.angle(np.exp(1j * (offset[:, None] - trade * per_mtecu)))
    write_h5parm(path, truth, key="sol000/phase000", title="phase", values=phases)
    found = ionocal.read_solutions(path)
    total = (found.tec_mtecu - truth.tec_mtecu) * per_mtecu + (found.phase_rad - offset)[..., None]
    np.testing.assert_allclose(np.sin(total / 2), 0, atol=1e-9)
    assert np.std(found.tec_mtecu - truth.tec_mtecu) < 1.1
