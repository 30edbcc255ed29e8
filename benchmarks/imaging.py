"""End to end: corrupt a Measurement Set, solve with DP3, and image with both sets of solutions.

The ionosphere is stretched along the field and drifts. The sky model errs in flux and position,
and lacks the faint sources. DP3 solves as Rapthor does: fast with the core tied, then slower with
it free. Usage: python -m benchmarks.imaging. It needs the test extra, and `wsclean` on the path.
"""

import shutil
import subprocess
import time
from dataclasses import replace

import h5py
import numpy as np
from astropy.io import fits
from astropy.wcs import WCS
from casacore import tables

import ionocal
from benchmarks.common import WORK, run
from ionocal.formats.lists import read_stations
from ionocal.formats.prediction_file import MEAN, tec_table
from ionocal.formats.writer import h5parm_writer
from ionocal.jobs.export import Image, facet_regions
from ionocal.jobs.simulate import Setup, simulate_in_memory, thinned
from ionocal.model import PRESETS
from ionocal.physics import sky
from ionocal.plots import canvas
from ionocal.prediction import Axes
from ionocal.simulation.solver_effects import Effects
from tests.helpers import model_of
from tests.measurement_set import casacore_environment, dp3, make_measurement_set

FOLDER = WORK / "imaging"
BAND_HZ = np.linspace(121e6, 167e6, 16)
SLOTS, SLOW_SLOTS, CALIBRATORS, FAINT = 12, 4, 12, 24
CALIBRATOR_JY, FAINT_JY, NOISE_JY = 6.0, 0.25, 1.5
FLUX_ERROR, POSITION_ERROR_ARCSEC = 0.05, 0.3
PIXELS, PIXEL_ARCSEC, RADIUS_DEG = 2000, 5.0, 1.25
SHORTEST_M = 1000  # shorter baselines hardly see the ionosphere, and would hide its effect
SKY = replace(PRESETS["turbulent"], elongation=6, fed_sigma_per_m3=5e9).drifting((80, 103), 3000)


def write_tec(name, like, directions, tec_mtecu):
    axes = Axes(like.times_mjd_s, like.stations, directions, like.frequency_hz)
    with h5parm_writer(FOLDER / name, {MEAN: tec_table(axes)}, {}) as written:
        written[MEAN].write(np.arange(len(tec_mtecu)), tec_mtecu)


def write_sky(name, directions, fluxes_jy):
    lines = ["format = Name, Type, Patch, Ra, Dec, I"]
    for bracketed, (ra, dec), flux in zip(
        directions.names, directions.radec_rad, fluxes_jy, strict=True
    ):
        patch, place = bracketed.strip("[]"), f"{ra:.12f}rad, {dec:.12f}rad"
        lines += [f", , {patch}, {place}", f"s_{patch}, POINT, {patch}, {place}, {flux}"]
    (FOLDER / name).write_text("\n".join(lines) + "\n")


def observe(drawn, faint, centre, rng):
    clean, everything = drawn.solutions, drawn.solutions.directions + faint
    make_measurement_set(
        FOLDER / "sky.ms", clean.stations, clean.times_mjd_s, centre, BAND_HZ, 30.0
    )
    write_tec(
        "truth.h5", clean, everything, np.concatenate([clean.tec_mtecu, drawn.truth.tec_mtecu], 2)
    )
    write_sky("all.skymodel", everything, [CALIBRATOR_JY] * CALIBRATORS + [FAINT_JY] * FAINT)
    lm = sky.to_lm(clean.directions.radec_rad, centre)
    lm += np.radians(POSITION_ERROR_ARCSEC / 3600) * rng.standard_normal(lm.shape)
    believed = replace(clean.directions, radec_rad=sky.from_lm(lm, centre))
    write_sky("model.skymodel", believed, CALIBRATOR_JY * rng.normal(1, FLUX_ERROR, CALIBRATORS))
    parset = "msin=sky.ms msout=. steps=[p] p.type=h5parmpredict p.sourcedb=all.skymodel"
    dp3(FOLDER, *parset.split(), "p.applycal.parmdb=truth.h5", "p.applycal.correction=tec000")
    with tables.table(str(FOLDER / "sky.ms"), readonly=False, ack=False) as table:
        data = table.getcol("DATA")
        noise = rng.normal(0, NOISE_JY, (2, *data.shape))
        table.putcol("DATA", data + noise[0] + 1j * noise[1])


def solve(stations):
    """The two solves, summed on the fast one's grid."""
    common = [
        "msin=sky.ms",
        "msout=",
        "steps=[s]",
        "s.type=ddecal",
        "s.mode=scalarphase",
        "s.sourcedb=model.skymodel",
        "s.propagatesolutions=true",
        "s.solveralgorithm=directioniterative",
        "s.maxiter=150",
        "s.stepsize=0.2",
    ]
    core = ",".join(name for name in stations.names if name.startswith("CS"))
    dp3(
        FOLDER,
        *common,
        "s.h5parm=solver.h5",
        "s.smoothnessconstraint=3e6",
        f"s.antennaconstraint=[[{core}]]",
    )
    slow = (
        f"s.h5parm=medium.h5 s.smoothnessconstraint=6e6 s.solint={SLOW_SLOTS} "
        "s.applycal.parmdb=solver.h5"
    )
    dp3(FOLDER, *common, *slow.split(), "s.applycal.correction=phase000")
    with h5py.File(FOLDER / "solver.h5", "a") as fast, h5py.File(FOLDER / "medium.h5") as medium:
        fast["sol000/phase000/val"][...] += np.repeat(medium["sol000/phase000/val"], SLOW_SLOTS, 0)


def image(name):
    """The restored image, its coordinates, and the seconds that it took."""
    command = (
        f"wsclean -name {name} -size {PIXELS} {PIXELS} -scale {PIXEL_ARCSEC}asec -pol i "
        f"-weight natural -use-wgridder -minuvw-m {SHORTEST_M} -maxuvw-m 35000 -beam-size 20 "
        "-niter 20000 "
        f"-mgain 0.85 -threshold 0.012 -nmiter 7 -no-update-model-required -data-column DATA "
        f"-facet-regions {name}.reg -apply-facet-solutions {name}.h5 phase000 sky.ms"
    )
    start = time.perf_counter()
    subprocess.run(
        command.split(),
        cwd=FOLDER,
        env=casacore_environment(FOLDER),
        check=True,
        stdout=subprocess.DEVNULL,
    )
    values, header = fits.getdata(FOLDER / f"{name}-image.fits", header=True)
    return values[0, 0], WCS(header, fix=False).celestial, time.perf_counter() - start


def figures(values, wcs, bright, faint):
    pixels = [
        wcs.wcs_world2pix(np.degrees(each.radec_rad), 0).round().astype(int)
        for each in (bright, faint)
    ]
    y, x = np.indices(values.shape)
    from_bright, from_faint = (
        np.min([np.hypot(x - a, y - b) for a, b in each], axis=0) for each in pixels
    )
    peak = np.mean([values[b - 1 : b + 2, a - 1 : a + 2].max() for a, b in pixels[1]]) / FAINT_JY
    empty = (from_faint > 10) & (
        np.hypot(x - PIXELS / 2, y - PIXELS / 2) < 3600 * RADIUS_DEG / PIXEL_ARCSEC
    )
    around, between = (
        1e3 * values[empty & ring].std()
        for ring in ((from_bright > 10) & (from_bright < 60), from_bright > 120)
    )
    return (
        f"faint peaks {peak:.3f}; {around:.2f} mJy around the bright sources; noise "
        f"{between:.2f} mJy",
        pixels[0],
    )


def main():
    shutil.rmtree(FOLDER, ignore_errors=True)
    FOLDER.mkdir(parents=True)
    stations, effects = thinned(read_stations("lofar-hba"), 0.15), Effects(remove_station_mean=True)
    setup = Setup(
        model_of(SKY, 0),
        stations,
        CALIBRATORS,
        FAINT,
        SLOTS,
        radius_deg=RADIUS_DEG,
        effects=effects,
    )
    drawn = simulate_in_memory(setup)
    bright, faint = drawn.solutions.directions, drawn.truth.directions
    faint = replace(faint, names=tuple(f"[{name}]" for name in faint.names))
    centre = sky.field_centre((bright + faint).radec_rad)
    observe(drawn, faint, centre, np.random.default_rng(0))
    solve(stations)
    frame = (*np.degrees(centre), PIXELS * PIXEL_ARCSEC / 3600)
    solved = ionocal.read_directions(FOLDER / "solver.h5")
    (FOLDER / "solver.reg").write_text(facet_regions(FOLDER, solved, None, Image.of(frame)))
    run(
        "refine",
        FOLDER / "solver.h5",
        "-o",
        FOLDER / "ionocal.h5",
        "--regions",
        FOLDER / "ionocal.reg",
        "--image",
        *frame,
    )
    figure, (panels,) = canvas.panels(1, 2, (10, 5.3))
    for name, panel in zip(("solver", "ionocal"), panels, strict=True):
        values, wcs, seconds = image(name)
        text, places = figures(values, wcs, bright, faint)
        count = len(ionocal.read_directions(FOLDER / f"{name}.h5"))
        print(f"{name}: {count} facets; {text}; {seconds:.0f} s", flush=True)
        x, y = places[np.argmin(np.linalg.norm(places - PIXELS / 2, axis=1))]
        panel.imshow(
            values[y - 300 : y + 300, x - 300 : x + 300],
            origin="lower",
            cmap="gray_r",
            vmin=-0.02,
            vmax=0.12,
        )
        panel.set(
            title=f"{'The solver' if name == 'solver' else 'ionocal refine'}: {count} facets",
            xticks=[],
            yticks=[],
        )
    canvas.save(figure, FOLDER / "images.png")


if __name__ == "__main__":
    main()
