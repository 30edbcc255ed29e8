"""End to end: corrupt a Measurement Set, solve with DP3, and image with both sets of solutions.

The full Dutch HBA array looks through an active ionosphere that is stretched along the field and
drifts. The sky model errs in flux and position, and lacks the faint sources. Usage: python -m
benchmarks.imaging. It needs the test extra, and `wsclean` on the path.
"""

import shutil
from dataclasses import replace

import numpy as np

import ionocal
from benchmarks.common import WORK, run
from benchmarks.observation import Observation, peaks
from ionocal.formats.lists import read_stations
from ionocal.jobs.simulate import Setup
from ionocal.model import PRESETS
from ionocal.physics import sky
from ionocal.plots import canvas
from ionocal.simulation.solver_effects import Effects
from tests.helpers import model_of
from tests.measurement_set import dp3

FOLDER = WORK / "imaging"
BAND_HZ = np.linspace(121e6, 167e6, 12)
SLOTS, FAINT, FACETS = 8, 24, 100
CALIBRATORS_JY = np.random.default_rng(0).permutation(np.geomspace(0.5, 8, 18))
FAINT_JY, NOISE_JY = 0.15, 1.5
PIXELS, PIXEL_ARCSEC, RADIUS_DEG = 2000, 5.0, 1.25
SHORTEST_M = 1500  # shorter baselines hardly see the ionosphere, and would hide its effect
SKY = replace(PRESETS["turbulent"], elongation=4, fed_sigma_per_m3=6e9).drifting((80, 103), 3000)
CUT_OUTS, CUT_OUT_PIXELS = 6, 20
TITLES = {"solver": "The solver", "ionocal": "ionocal refine"}


def solve():
    parset = (
        "msin=sky.ms msout= steps=[s] s.type=ddecal s.mode=scalarphase s.sourcedb=model.skymodel "
        "s.propagatesolutions=true s.solveralgorithm=directioniterative s.maxiter=150 "
        "s.stepsize=0.2 s.h5parm=solver.h5 s.smoothnessconstraint=3e6"
    )
    dp3(FOLDER, *parset.split())


def image(observation, name):
    """Return the seconds that WSClean took."""
    command = (
        f"wsclean -name {name} -size {PIXELS} {PIXELS} -scale {PIXEL_ARCSEC}asec -pol i "
        f"-weight natural -use-wgridder -minuvw-m {SHORTEST_M} -maxuvw-m 35000 -beam-size 20 "
        "-niter 20000 -mgain 0.85 -threshold 0.012 -nmiter 5 -no-update-model-required "
        f"-data-column DATA -facet-regions {name}.reg "
        f"-apply-facet-solutions {name}.h5 phase000 sky.ms"
    )
    return observation.run(*command.split())


def figures(values, bright, faint):
    y, x = np.indices(values.shape)
    from_bright, from_faint = (
        np.min([np.hypot(x - a, y - b) for a, b in each], axis=0) for each in (bright, faint)
    )
    inside = np.hypot(x - PIXELS / 2, y - PIXELS / 2) < 3600 * RADIUS_DEG / PIXEL_ARCSEC
    around, between = (
        1e3 * values[inside & (from_faint > 10) & ring].std()
        for ring in ((from_bright > 10) & (from_bright < 60), from_bright > 120)
    )
    return (
        f"faint peaks {peaks(values, faint).mean() / FAINT_JY:.3f}; {around:.2f} mJy around the "
        f"calibrators; noise {between:.2f} mJy"
    )


def draw(observation):
    """Show faint sources at even steps of rank in their distance from the nearest calibrator."""
    places = (each.radec_rad for each in (observation.faint, observation.calibrators))
    distances_arcmin = 60 * np.degrees(sky.closest(*places)[1])
    ranks = ((np.arange(CUT_OUTS) + 0.5) * FAINT / CUT_OUTS).astype(int)
    shown = np.argsort(distances_arcmin)[ranks]
    figure, rows = canvas.panels(2, CUT_OUTS, (12, 4.8))
    for (name, title), panels in zip(TITLES.items(), rows, strict=True):
        values, _, faint = observation.read_image(f"{name}-image.fits")
        for panel, source in zip(panels, shown, strict=True):
            (x, y), half = faint[source], CUT_OUT_PIXELS
            cut = values[y - half : y + half + 1, x - half : x + half + 1]
            drawn = panel.imshow(
                1e3 * cut, origin="lower", cmap="inferno", vmin=-10, vmax=1e3 * FAINT_JY
            )
            kept = peaks(values, [(x, y)])[0] / FAINT_JY
            panel.set(xticks=[], yticks=[], xlabel=f"{kept:.0%} of its peak")
            if name == "solver":
                panel.set_title(f"{distances_arcmin[source]:.0f}' from a calibrator", fontsize=10)
        panels[0].set_ylabel(title, fontsize=13)
    figure.colorbar(drawn, ax=rows, label="mJy / beam")
    canvas.save(figure, FOLDER / "images.png")


def main():
    shutil.rmtree(FOLDER, ignore_errors=True)
    FOLDER.mkdir(parents=True)
    setup = Setup(
        model_of(SKY, 0),
        read_stations("lofar-hba"),
        calibrators=len(CALIBRATORS_JY),
        held_out=FAINT,
        slots=SLOTS,
        radius_deg=RADIUS_DEG,
        effects=Effects(remove_station_mean=True),
    )
    observation = Observation.draw(FOLDER, setup, CALIBRATORS_JY, FAINT_JY)
    observation.observe("sky.ms", BAND_HZ, NOISE_JY)
    solve()
    frame = ("--image", *np.degrees(observation.centre), PIXELS * PIXEL_ARCSEC / 3600)
    run("export", FOLDER / "solver.h5", "--regions", FOLDER / "solver.reg", *frame)
    outputs = ("-o", FOLDER / "ionocal.h5", "--regions", FOLDER / "ionocal.reg")
    run("refine", FOLDER / "solver.h5", *outputs, "--facets", FACETS, *frame)
    for name in TITLES:
        seconds, count = (
            image(observation, name),
            len(ionocal.read_directions(FOLDER / f"{name}.h5")),
        )
        text = figures(*observation.read_image(f"{name}-image.fits"))
        print(f"{name}: {count} facets; {text}; {seconds:.0f} s", flush=True)
    draw(observation)


if __name__ == "__main__":
    main()
