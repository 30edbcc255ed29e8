from dataclasses import replace

import h5py
import numpy as np
import pytest
import tables

import ionocal
from ionocal.formats.writer import TableSpec, h5parm_writer
from ionocal.measurements.piece import ReadOptions
from ionocal.measurements.reading import open_solutions
from ionocal.prediction import Axes
from ionocal.solutions import Band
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
    error = (found.tec_mtecu - found.tec_mtecu[:, :1] - truth)[:, 1:]
    assert np.abs(error).max() < 1.2
    assert not ionocal.read_solutions(path).tec_mtecu[:, 0].any()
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


def test_repeated_times_and_stations_that_complement_each_other_are_merged(tmp_path):
    twice = CLEAN.read(np.r_[0:4, 0:4])
    twice.tec_mtecu[:4, :, :5] = twice.tec_mtecu[4:, :, 7:] = np.nan
    rows = np.r_[0:16, 3]
    twice = replace(twice, stations=twice.stations.take(rows), tec_mtecu=twice.tec_mtecu[:, rows])
    twice.tec_mtecu[:, 3, ::2] = np.nan
    assert_clean(ionocal.read_solutions(write_h5parm(tmp_path / "in.h5", twice)))
    twice.tec_mtecu[:, 16] += 1
    with pytest.raises(ionocal.InputError, match=f"station '{CLEAN.stations.names[3]}' twice"):
        ionocal.read_solutions(write_h5parm(tmp_path / "other.h5", twice))


@pytest.mark.parametrize("library", ["blosc", "blosc2:zstd", "bzip2"])
def test_what_pytables_compressed_opens(tmp_path, library):
    with tables.open_file(path := write_h5parm(tmp_path / "in.h5", CLEAN), "a") as file:
        file.remove_node("/sol000/tec000/val")
        packed = file.create_carray(
            "/sol000/tec000", "val", obj=TECU[..., None], filters=tables.Filters(5, library)
        )
        packed.attrs["AXES"] = b"time,ant,dir,freq"
    assert_clean(ionocal.read_solutions(path))


@pytest.mark.parametrize("pointer", ["virtual", "link"])
def test_data_that_a_file_only_points_to_must_be_there(tmp_path, pointer):
    other = write_h5parm(tmp_path / "values.h5", CLEAN)
    with h5py.File(path := write_h5parm(tmp_path / "in.h5", CLEAN), "a") as file:
        group, shape = file["sol000/tec000"], (*TECU.shape, 1)
        del group["val"]
        if pointer == "link":
            group["val"] = h5py.ExternalLink("values.h5", "sol000/tec000/val")
        else:
            layout = h5py.VirtualLayout(shape, "f8")
            layout[:] = h5py.VirtualSource("values.h5", "sol000/tec000/val", shape)
            group.create_virtual_dataset("val", layout).attrs["AXES"] = "time,ant,dir,freq"
    assert_clean(ionocal.read_solutions(path))
    other.unlink()
    with pytest.raises(ionocal.InputError, match=r"points to values\.h5"):
        ionocal.read_solutions(path)


def test_a_facet_at_the_origin_is_named_and_left_out(tmp_path, caplog):
    places = CLEAN.directions.radec_rad * (np.arange(12) != 3)[:, None]
    path = write_h5parm(
        tmp_path / "in.h5", replace(CLEAN, directions=replace(CLEAN.directions, radec_rad=places))
    )
    np.testing.assert_allclose(
        ionocal.read_solutions(path).tec_mtecu, np.delete(CLEAN.tec_mtecu, 3, axis=2)
    )
    assert "[Patch_3]" in caplog.text


def test_tec_and_delay_that_trade_off_are_read_as_their_sum(tmp_path, caplog):
    truth, rng = simulated().solutions, np.random.default_rng(0)
    turns = rng.integers(-3, 4, truth.tec_mtecu.shape) * (np.arange(16) > 0)[:, None]
    # Each of these steps keeps the phase and its slope at the band's centre.
    tec_mtecu, delay_s = truth.tec_mtecu + turns * 107.1 / 2, -turns / 144e6 / 2
    path = write_h5parm(tmp_path / "in.h5", replace(truth, tec_mtecu=tec_mtecu))
    write_h5parm(path, truth, key="sol000/delay000", title="delay", values=delay_s)
    write_h5parm(path, truth, key="sol000/rotation000", title="rotation")
    found = ionocal.read_solutions(path)
    plain = found.clock_s == 0
    assert plain.mean() > 0.9
    np.testing.assert_allclose(found.tec_mtecu[plain], truth.tec_mtecu[plain], atol=0.01)
    assert "rotation000 is not modelled" in caplog.text


def test_slots_with_gaps_and_some_directions_are_written_in_their_places(tmp_path):
    given = simulated().solutions
    axes = Axes(given.times_mjd_s, given.stations, given.directions, given.frequency_hz)
    spec, slots = TableSpec("tec", axes, band=Band(np.array([1e8, 2e8]))), np.array([0, 2, 3])
    with h5parm_writer(tmp_path / "x.h5", {"tec000": spec}, {}) as tables:
        tables["tec000"].write(slots, given.tec_mtecu[slots, :, 5:9], first_direction=5)
    expected = np.full(spec.shape, np.nan)
    expected[slots, :, 5:9] = given.tec_mtecu[slots, :, 5:9, None]
    with h5py.File(tmp_path / "x.h5") as file:
        np.testing.assert_array_equal(file["sol000/tec000/val"], expected)
        np.testing.assert_array_equal(file["sol000/tec000/weight"], np.isfinite(expected))
