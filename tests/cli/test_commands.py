from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from matplotlib.colors import to_rgb
from matplotlib.image import imread
from PIL import Image, ImageSequence
from scipy.interpolate import RegularGridInterpolator

import ionocal
from ionocal.physics.scene import Scene
from ionocal.solutions import Directions
from tests.helpers import (
    HBA,
    PREDICT,
    changed,
    invoke,
    model_of,
    rms,
    simulated,
    summary,
    table,
    write_h5parm,
)


def test_the_output_follows_the_contract_and_equals_the_librarys(job):
    result = invoke(*PREDICT, "--quiet")
    assert (result.exit_code, result.output) == (0, "")
    prediction = ionocal.predict(job.solutions, model_of("dawn"), job.truth.directions)
    ionocal.write_prediction(prediction, "library.h5")
    for name in ("tec000", "tecsigma000", "outliers000"):
        np.testing.assert_allclose(table("out.h5", name), table("library.h5", name), atol=1e-4)
    with h5py.File("out.h5") as file:
        assert list(file) == ["sol000"]
        assert file["sol000"].attrs["reference_station"] == b"CS001HBA0"
        assert [file[f"sol000/{n}"].attrs["TITLE"] for n in ("tec000", "tecsigma000")] == [
            b"tec",
            b"error",
        ]
        assert file["sol000/tec000/val"].attrs["AXES"] == b"time,ant,dir,freq"
        assert tuple(file["sol000/tec000/dir"].asstr()) == job.truth.directions.names


@pytest.mark.slow
def test_simulate_info_and_predict_with_a_fit(job):
    made = summary(
        "simulate",
        "-o",
        "sim.h5",
        "--preset",
        "dusk",
        "--array",
        "in.h5",
        "--calibrators",
        12,
        "--dead-stations",
        2,
    )
    assert made["outputs"] == ["sim.h5", "sim.truth.h5", "sim.targets.csv"]
    assert len(summary("info", "sim.h5")["dead_stations"]) == 2
    result = invoke(
        "predict",
        "sim.h5",
        "--directions",
        "sim.targets.csv",
        "-o",
        "out.h5",
        "--kernel",
        "eq",
        "--single-scale",
        "--plot",
        "figures",
        "--verbose",
    )
    assert "height (km)" in result.stdout
    assert "nearest facet" in result.stdout
    assert (
        0.7
        < rms(
            (table("out.h5") - table("sim.truth.h5"))[:, 1:] / table("out.h5", "tecsigma000")[:, 1:]
        )
        < 1.4
    )
    assert share_of_colour("figures/summary.png", "C0") > 0.005  # the bars and curves of "after"
    assert share_of_colour("figures/summary.png", "#b0b0b0") > 0.005  # and those of "before"


def test_extra_antennas_are_predicted_as_well_as_their_sigma_says(job):
    Path("in.h5").unlink()
    solutions = job.solutions
    write_h5parm(
        "in.h5",
        replace(
            solutions,
            stations=solutions.stations.take(np.arange(15)),
            tec_mtecu=solutions.tec_mtecu[:, :15],
        ),
    )
    Path("extra.csv").write_text(
        "name;x;y;z\nnew;{:f};{:f};{:f}".format(*solutions.stations.itrf_km[15] * 1e3)
    )
    assert summary(*PREDICT, "--antennas", "extra.csv")["stations"] == 16
    error = (table("out.h5") - job.truth.tec_mtecu)[:, 15]
    assert 0.4 < rms(error / table("out.h5", "tecsigma000")[:, 15]) < 2


def test_noise_from_a_table_equals_the_same_fixed_noise(job):
    write_h5parm("in.h5", changed(job.solutions, ..., 3.0), key="sol000/spread", title="error")
    for name, options in (("a.h5", ["--noise", "spread"]), ("b.h5", ["--noise", 3]), ("c.h5", [])):
        summary(*PREDICT[:-1], name, *options)
    np.testing.assert_allclose(table("a.h5"), table("b.h5"), atol=1e-5)
    assert table("a.h5", "tecsigma000").mean() > 1.1 * table("c.h5", "tecsigma000").mean()


def test_export_writes_phases_and_facets(job):
    summary(*PREDICT)
    summary(
        "export",
        "out.h5",
        "--phase",
        "phase.h5",
        "--freqs",
        "120e6:160e6:3",
        "--regions",
        "facets.reg",
        "--max-sigma",
        2,
    )
    tec = np.where(table("out.h5", "tecsigma000") <= 2, table("out.h5"), np.nan)
    assert 0 < np.isnan(tec).mean() < 1
    with h5py.File("phase.h5") as file:
        assert file["sol000/phase000/val"].attrs["AXES"] == b"time,freq,ant,dir"
        expected = -8.44797245e6 * tec[:, None] / np.array([120e6, 140e6, 160e6])[:, None, None]
        np.testing.assert_allclose(
            np.sin((file["sol000/phase000/val"] - expected) / 2), 0 * expected, atol=1e-9
        )
        np.testing.assert_array_equal(file["sol000/phase000/weight"], np.isfinite(expected))
    assert ionocal.read_directions("facets.reg").names == job.truth.directions.names


def test_screens_match_direct_predictions_at_their_wcs_and_split_at_gaps(job):
    Path("in.h5").unlink()
    write_h5parm("in.h5", changed(job.solutions, 2, np.nan))
    made = summary(
        "screen",
        "in.h5",
        "--model",
        "model.json",
        "--size",
        6,
        "-o",
        "tec.fits",
        "--station-order",
        "lofar-hba",
    )
    assert made["screens"] == ["tec-000.fits", "tec-001.fits"]
    cube, header = fits.getdata("tec-000.fits", header=True)
    assert cube.shape == (2, 1, 62, 6, 6)
    assert (header["CRVAL5"], header["CDELT5"], header["ANT0061"]) == (
        job.solutions.times_mjd_s[0],
        30,
        "RS509HBA",
    )
    assert fits.getval("tec-001.fits", "CRVAL5") == job.solutions.times_mjd_s[3]
    x, y = np.array([0, 5, 2]), np.array([1, 4, 5])
    places = np.radians(np.transpose(WCS(header, fix=False).celestial.wcs_pix2world(x, y, 0)))
    direct = ionocal.predict(
        ionocal.read_solutions("in.h5"), model_of("dawn"), Directions(tuple("abc"), places)
    )
    rows = [HBA.names.index(name) for name in job.solutions.stations.names]
    for path, values in (
        ("tec-000.fits", direct.mean_mtecu),
        ("tec-000.sigma.fits", direct.sigma_mtecu),
    ):
        np.testing.assert_allclose(
            1e3 * fits.getdata(path)[:, 0, rows][..., y, x], values[:2], atol=2e-3
        )


@pytest.mark.slow
def test_the_tomogram_integrates_to_the_prediction(job):
    """Appendix A."""
    summary(
        "tomography",
        "in.h5",
        "--model",
        "model.json",
        "--slot",
        1,
        "--size",
        36,
        "--heights",
        16,
        "-o",
        "fed.fits",
        "--plot",
        ".",
    )
    cube, header = fits.getdata("fed.fits", header=True)
    axes = [
        header[f"CRVAL{n}"] + header[f"CDELT{n}"] * np.arange(header[f"NAXIS{n}"])
        for n in (3, 2, 1)
    ]
    density = RegularGridInterpolator(
        axes, cube[0].astype(float), method="cubic", bounds_error=False, fill_value=None
    )
    rays = Scene.of(job.solutions.stations).rays(
        job.solutions.directions, job.solutions.times_mjd_s[1]
    )
    chords = rays.chords_km("flat", 200, 300)
    points = chords[:3].T + np.multiply.outer((np.arange(50) - 24.5) / 50, chords[3:].T)
    tec = (
        1e-10 * density(points[..., ::-1]).mean(axis=0) * np.linalg.norm(chords[3:], axis=0)
    ).reshape(16, 12)
    predicted = ionocal.predict(job.solutions, model_of("dawn")).mean_mtecu[1]
    assert rms(tec - tec[0] - predicted) < 0.01 * rms(predicted)
    sigma = fits.getdata("fed.fits", "SIGMA")
    assert 0 < sigma.min() < 0.95 * sigma.max() < 6e9


def test_the_structure_function_of_data_follows_its_model(job):
    write_h5parm("long.h5", simulated(slots=40).solutions)
    found = summary(
        "structure", "long.h5", "--model", "model.json", "--frequency", 100e6, "--plot", "."
    )
    data, model = found["data"], found["model"]
    long = np.array(data["baseline_km"]) > 2
    for part in ("", "_across_facets"):
        ratio = np.divide(data[f"data{part}_rad2"], data[f"expected{part}_rad2"])[long]
        assert np.median(ratio) == pytest.approx(1, abs=0.25)
    assert np.interp(
        model["diffractive_scale_km"], model["baseline_km"], model["structure_rad2"]
    ) == pytest.approx(1, 0.01)
    assert np.all(np.diff(np.array(model["diffractive_scale_km_by_zenith_angle_deg"])[:, 1]) < 0)


@pytest.mark.parametrize("test", [("--truth", "truth.h5"), ("--hold-out", 3)])
@pytest.mark.slow
def test_the_physical_kernel_wins_on_its_own_data(job, test):
    write_h5parm("truth.h5", job.truth)
    found = summary("compare", "in.h5", *test, "--kernel", "m32", "--single-scale", "--plot", ".")
    physical, *others, _ = found["models"]
    assert [model["name"] for model in found["models"]] == [
        "physical",
        "eq",
        "m12",
        "m32",
        "m52",
        "isotropic",
    ]
    assert found["held_out_noise_free"] == (test[0] == "--truth")
    for key in ("lpo_per_datum", "lph_per_datum"):
        assert physical[key] > max(model[key] for model in others)
    assert physical["rms_mtecu"] < found["nearest_facet"]["rms_mtecu"]


@pytest.mark.slow
def test_plots_take_any_name_as_text(job):
    odd = replace(job.solutions.directions, names=tuple(rf"[/b]$\frac{i}$" for i in range(12)))
    write_h5parm("odd.h5", changed(replace(job.solutions, directions=odd), (..., 0), np.nan))
    assert r"[/b]$\frac0$" in invoke("info", "odd.h5").stdout
    paths = summary("plot", "odd.h5", "--model", "model.json", "-o", "figures")["outputs"]
    # Frames and labels are grey, so only drawn data have colour.
    assert [np.mean(np.ptp(imread(path)[..., :3], axis=2) > 0.1) > 0.003 for path in paths] == [
        True
    ] * 3


def share_of_colour(path, colour):
    return np.mean(np.abs(imread(path)[..., :3] - to_rgb(colour)).max(axis=2) < 0.01)


def test_files_for_imagers_have_no_flags_and_no_facet_outside_the_image(job):
    Path("in.h5").unlink()
    write_h5parm("in.h5", changed(job.solutions, (1, 4), np.nan))
    summary(*PREDICT)
    export = ("export", "out.h5", "--overwrite", "--phase", "p.h5", "--freqs")
    assert summary(*export, "120e6:168e6:25", "--keep-flags")["flagged_share"] > 0
    found = summary(*export, "120e6:168e6:25")
    assert (found["flagged_share"], "too few" in str(found["warnings"])) == (0, False)
    assert "too few" in str(summary(*export, "40e6:80e6:2")["warnings"])
    ra, dec = np.degrees(job.truth.directions.radec_rad[0])
    cut = ("--regions", "cut.reg", "--image", ra, dec, 0.2)
    summary(*export, "120e6:168e6:25", *cut)
    for path in ("cut.reg", "p.h5"):
        assert ionocal.read_directions(path).bare_names == job.truth.directions.names[:1]
    found = summary("export", "out.h5", "--overwrite", *cut)
    assert ionocal.read_directions("cut.reg").names == job.truth.directions.names
    assert "outside the image" in str(found["warnings"])


def test_a_screen_is_even_covers_the_padded_image_and_comes_with_its_configuration(job):
    found = summary(
        "screen", "in.h5", "--model", "model.json", "--size", 5, "--width", 3, "-o", "t.fits"
    )
    header = fits.getheader("t.fits")
    assert (header["NAXIS1"], found["aterm_config"]) == (
        6,
        "aterms = [ tec ]\ntec.images = [ t.fits ]",
    )
    assert (header["NAXIS2"] - header["CRPIX2"]) * header["CDELT2"] >= 1.2 * 1.5 - 1e-9


def test_a_movie_has_a_frame_for_each_slot(job):
    summary(
        "plot", "in.h5", "--model", "model.json", "--movie", "night.gif", "--station", "RS106HBA"
    )
    with Image.open("night.gif") as movie:
        frames = [np.asarray(frame.convert("RGB")) for frame in ImageSequence.Iterator(movie)]
    assert len(frames) == 4
    assert np.mean(frames[0] != frames[1]) > 0.05
