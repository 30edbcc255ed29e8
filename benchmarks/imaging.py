"""End to end: corrupt a Measurement Set, solve with DP3, run ionocal, correct and image.

Usage: python -m benchmarks.imaging. It needs the test extra, and `wsclean` on the path.
"""

import shutil
import subprocess
from dataclasses import replace

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS
from casacore import tables

import ionocal
from benchmarks.common import WORK, run
from ionocal.formats.lists import format_directions, read_stations
from ionocal.formats.prediction_file import MEAN, tec_table
from ionocal.formats.writer import h5parm_writer
from ionocal.jobs.simulate import Setup, simulate_in_memory, thinned
from ionocal.model import preset_model
from ionocal.physics import sky
from ionocal.physics.units import rad_per_mtecu
from ionocal.prediction import Axes
from tests.measurement_set import casacore_environment, column, dp3, make_measurement_set

FOLDER = WORK / "imaging"
BAND_HZ = np.linspace(120e6, 168e6, 16)
CALIBRATOR_JY, TARGET_JY, NOISE_JY = 10.0, 0.5, 1.0
SHORTEST_M = 2000  # shorter baselines hardly see the ionosphere, and would hide its effect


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


def observe(drawn, targets):
    """The calibrators and the targets through the ionosphere, with thermal noise."""
    clean, everything = drawn.solutions, drawn.solutions.directions + targets
    centre = sky.field_centre(everything.radec_rad)
    make_measurement_set(
        FOLDER / "sky.ms", clean.stations, clean.times_mjd_s, centre, BAND_HZ, 30.0
    )
    write_tec(
        "truth.h5", clean, everything, np.concatenate([clean.tec_mtecu, drawn.truth.tec_mtecu], 2)
    )
    write_sky(
        "all.skymodel",
        everything,
        [CALIBRATOR_JY] * len(clean.directions) + [TARGET_JY] * len(targets),
    )
    write_sky("calibrators.skymodel", clean.directions, [CALIBRATOR_JY] * len(clean.directions))
    parset = "msin=sky.ms msout=. steps=[p] p.type=h5parmpredict p.sourcedb=all.skymodel"
    dp3(FOLDER, *parset.split(), "p.applycal.parmdb=truth.h5", "p.applycal.correction=tec000")
    with tables.table(str(FOLDER / "sky.ms"), readonly=False, ack=False) as table:
        data = table.getcol("DATA")
        noise = np.random.default_rng(0).normal(0, NOISE_JY, (2, *data.shape))
        table.putcol("DATA", data + noise[0] + 1j * noise[1])
    return centre


def solve():
    parset = (
        "msin=sky.ms msout=residual.ms steps=[s] s.type=ddecal s.mode=tec s.h5parm=solutions.h5 "
        "s.sourcedb=calibrators.skymodel s.approximatetec=true s.propagatesolutions=true "
        "s.solveralgorithm=directioniterative s.maxiter=300 s.tolerance=1e-5 s.subtract=true"
    )
    dp3(FOLDER, *parset.split())


def flux_after_dp3(name, targets, centre):
    """Each target's flux at its true position, after DP3 corrects towards it."""
    uvw, fluxes = column(FOLDER / "residual.ms", "UVW"), []
    long = np.linalg.norm(uvw, axis=1) > SHORTEST_M
    for target, vector in zip(targets.names, sky.unit_vectors(targets.radec_rad), strict=True):
        parset = f"msin=residual.ms msout=. msout.datacolumn=FIXED steps=[a] a.parmdb={name}.h5"
        dp3(
            FOLDER,
            *parset.split(),
            "a.type=applycal",
            "a.correction=tec000",
            f"a.direction={target}",
        )
        delay_m = uvw @ (sky.tangent_axes(centre) @ vector - [0, 0, 1])
        turned = column(FOLDER / "residual.ms", "FIXED")[..., 0] * np.exp(
            -2j * np.pi * np.outer(delay_m, BAND_HZ) / 299792458
        )
        fluxes.append(np.nanmean(turned[long].real))
    return np.mean(fluxes)


def peak_after_wsclean(name, targets):
    stem, band = FOLDER / name, f"{BAND_HZ[0]}:{BAND_HZ[-1]}:{len(BAND_HZ)}"
    run(
        "export",
        f"{stem}.h5",
        "--phase",
        f"{stem}.phase.h5",
        "--freqs",
        band,
        "--regions",
        f"{stem}.reg",
    )
    command = (
        f"wsclean -name {name} -size 3000 3000 -scale 4asec -pol i -weight natural -use-wgridder "
        f"-minuvw-m {SHORTEST_M} -no-update-model-required -data-column DATA "
        f"-facet-regions {name}.reg -apply-facet-solutions {name}.phase.h5 phase000 residual.ms"
    )
    subprocess.run(
        command.split(),
        cwd=FOLDER,
        env=casacore_environment(FOLDER),
        check=True,
        stdout=subprocess.DEVNULL,
    )
    image, header = fits.getdata(f"{stem}-dirty.fits", header=True)
    pixels = (
        WCS(header, fix=False)
        .celestial.wcs_world2pix(np.degrees(targets.radec_rad), 0)
        .round()
        .astype(int)
    )
    return np.mean([image[0, 0, y - 1 : y + 2, x - 1 : x + 2].max() for x, y in pixels])


def main():
    shutil.rmtree(FOLDER, ignore_errors=True)
    FOLDER.mkdir(parents=True)
    stations = thinned(read_stations("lofar-hba"), 0.15)
    setup = Setup(preset_model("dawn").with_noise(0), stations, 16, 8, slots=10, radius_deg=1.5)
    drawn = simulate_in_memory(setup)
    truth = drawn.truth
    targets = replace(truth.directions, names=tuple(f"[{name}]" for name in truth.directions.names))
    centre = observe(drawn, targets)
    solve()
    (FOLDER / "targets.csv").write_text(format_directions(targets))
    run(
        "predict",
        FOLDER / "solutions.h5",
        "--directions",
        FOLDER / "targets.csv",
        "-o",
        FOLDER / "ionocal.h5",
    )
    solved = ionocal.read_solutions(FOLDER / "solutions.h5")
    nearest = sky.separations_rad(targets.radec_rad, solved.directions.radec_rad).argmin(axis=1)
    others = {
        "none": 0 * truth.tec_mtecu,
        "nearest": solved.tec_mtecu[..., nearest],
        "perfect": truth.tec_mtecu,
    }
    for name, tec_mtecu in others.items():
        write_tec(f"{name}.h5", truth, targets, tec_mtecu)
    print("correction: residual phase at 144 MHz; flux over the true one, by DP3 and by WSClean")
    for name in ("none", "nearest", "ionocal", "perfect"):
        error = (
            ionocal.read_solutions(FOLDER / f"{name}.h5", unit="tecu").tec_mtecu - truth.tec_mtecu
        )
        phase_rad = np.angle(np.exp(1j * rad_per_mtecu(144e6) * (error - error[:, :1])[:, 1:]))
        print(
            f"{name}: {np.sqrt(np.nanmean(phase_rad**2)):.3f} rad; "
            f"{flux_after_dp3(name, targets, centre) / TARGET_JY:.3f}; "
            f"{peak_after_wsclean(name, targets) / TARGET_JY:.3f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
