"""End to end: corrupt a Measurement Set, solve with DP3, and clean an image with each rival.

The Dutch HBA array looks through a drifting ionosphere that is stretched along the field. Sources
lie at random, and the sky model has the brighter ones in Voronoi patches, with errors in flux and
position. Usage: python -m benchmarks.imaging [SEED]. It needs the test extra, and `wsclean`.
"""

import shutil
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import h5py
import numpy as np

import ionocal
from benchmarks.common import WORK, run
from benchmarks.observation import Observation, centre_of
from ionocal.formats.lists import read_stations
from ionocal.formats.skymodel import regrouped
from ionocal.jobs.simulate import Setup
from ionocal.measurements import robust
from ionocal.model import PRESETS
from ionocal.physics import sky
from ionocal.physics.units import RAD_HZ_PER_MTECU
from ionocal.plots import canvas
from ionocal.simulation.solver_effects import Effects
from tests.helpers import model_of

FOLDER = WORK / "imaging"
BAND_HZ = np.linspace(121e6, 167e6, 12)
SLOTS, SLOT_S, NOISE_JY, SMOOTHING_HZ = 16, 60.0, 0.3, 12e6
PIXELS, PIXEL_ARCSEC, RADIUS_DEG = 1400, 8.0, 1.4
# Close to the counts at 150 MHz: 30 sources a square degree above 10 mJy, and a slope of -0.85.
SOURCES = round(30 * np.pi * RADIUS_DEG**2)
FLUXES_JY = 0.01 * (np.arange(1, SOURCES + 1) / SOURCES) ** (-1 / 0.85)
MODELLED, PATCHES, MORE_PATCHES, FACETS = 110, 14, 40, 50
RANKS = {"1-3": slice(3), "4-16": slice(3, 16), "17-40": slice(16, 40)}
RING_PIXELS = (5, 15)
ERROR_SCALE = 0.2  # a self-calibrated sky model errs by 1% and 0.06 arcseconds
# Shorter baselines hardly see the ionosphere, and would hide its effect.
BASELINES_M = (1500, 25000)
SKY = replace(PRESETS["turbulent"], elongation=4, fed_sigma_per_m3=4.5e9).drifting((80, 103), 3000)
TITLES = {"solver": "The solver", "refined": "ionocal refine"}
SHOWN_RANKS, CUT_OUT_PIXELS = (1, 2, 3, 20, 40), 24


def observed(seed):
    setup = Setup(
        model_of(SKY, 0),
        read_stations("lofar-hba"),
        calibrators=MODELLED,
        held_out=SOURCES - MODELLED,
        slots=SLOTS,
        interval_s=SLOT_S,
        effects=Effects(remove_station_mean=True),
        seed=seed,
    )
    area, turn = np.random.default_rng(seed).uniform(size=(2, SOURCES))
    offsets = np.radians(RADIUS_DEG) * np.sqrt(area) * np.exp(2j * np.pi * turn)
    # On whole pixels, as cleaning a source between them would leave artefacts of its own.
    pixel_rad = np.radians(PIXEL_ARCSEC / 3600)
    offsets = np.rint(np.c_[offsets.real, offsets.imag] / pixel_rad) * pixel_rad
    fluxes_jy, places_rad = np.split(FLUXES_JY, [MODELLED]), sky.from_lm(offsets, centre_of(setup))
    observation = Observation.draw(FOLDER, setup, *fluxes_jy, places_rad, ERROR_SCALE)
    observation.observe("solved.ms", BAND_HZ, NOISE_JY)
    observation.observe("new.ms", BAND_HZ, NOISE_JY, seed=1)
    return observation


def solve(observation, name, patches):
    """Solve in the Voronoi patches of so many of the brightest sources."""
    brightest = observation.calibrators.take(np.arange(patches))
    (FOLDER / f"{name}.skymodel").write_text(regrouped(FOLDER / "model.skymodel", brightest))
    options = f"s.smoothnessconstraint={SMOOTHING_HZ}", "s.propagatesolutions=true"
    observation.solve("solved.ms", f"{name}.skymodel", f"{name}.h5", "s.uvlambdamin=350", *options)


def force_law(name):
    """Copy the solver's file with each spectrum replaced by its best 1/frequency."""
    rates, trials = RAD_HZ_PER_MTECU / BAND_HZ, np.arange(-400.0, 400)
    with h5py.File(shutil.copy(FOLDER / "solver.h5", FOLDER / f"{name}.h5"), "r+") as file:
        table = file["sol000/phase000/val"]
        for slot, phases in enumerate(table):
            gains = np.moveaxis(np.exp(1j * (phases - phases[:, :1])), 0, -1)
            tec = trials[(gains @ np.exp(-1j * np.outer(rates, trials))).real.argmax(axis=-1)]
            tec += np.angle(gains * np.exp(-1j * tec[..., None] * rates)) @ rates / (rates @ rates)
            table[slot] = np.multiply.outer(rates, tec)


def image(observation, name, ms):
    """Return the image, its bright and its faint sources, and WSClean's time on one core."""
    command = (
        f"wsclean -name {name}-{ms} -size {PIXELS} {PIXELS} -scale {PIXEL_ARCSEC}asec -pol i "
        f"-weight natural -use-wgridder -minuvw-m {BASELINES_M[0]} -maxuvw-m {BASELINES_M[1]} "
        "-beam-size 25 -niter 100000 -mgain 0.9 -threshold 0.003 -nmiter 5 -data-column DATA "
        f"-j 1 -temp-dir {name}-{ms} -no-update-model-required -facet-regions {name}.reg "
        f"-apply-facet-solutions {name}.h5 phase000 {ms}.ms"
    )
    (FOLDER / f"{name}-{ms}").mkdir()
    seconds = observation.run(*command.split())
    return *observation.read_image(f"{name}-{ms}-image.fits"), seconds


def cut_out(values, pixel, half):
    return values[pixel[1] - half : pixel[1] + half + 1, pixel[0] - half : pixel[0] + half + 1]


def artefacts_mjy(values, source, sources):
    """The rms in a ring around a source, without any other source that lies in it."""
    inner, outer = RING_PIXELS
    steps = np.arange(-outer, outer + 1)
    pixels = source + np.stack(np.meshgrid(steps, steps), axis=-1)
    clear = np.linalg.norm(pixels[..., None, :] - sources, axis=-1).min(axis=-1) > inner
    ring = clear & (np.linalg.norm(pixels - source, axis=-1) <= outer)
    return 1e3 * np.sqrt(np.mean(cut_out(values, source, outer)[ring] ** 2))


def fitted_peaks(values, pixels):
    """The values at the sources' own pixels, as the largest nearby would favour the noise."""
    return values[pixels[:, 1], pixels[:, 0]]


def figures(values, bright, faint):
    rings = np.array([artefacts_mjy(values, x, np.vstack([bright, faint])) for x in bright[:40]])
    around = ", ".join(f"{rings[ranks].mean():.2f} ({name})" for name, ranks in RANKS.items())
    kept = fitted_peaks(values, faint).sum() / FLUXES_JY[MODELLED:].sum()
    noise_mjy = 1e3 * robust.scatter(cut_out(values, (PIXELS // 2,) * 2, PIXELS // 4)).item()
    return f"artefacts {around} mJy; unmodelled peaks {kept:.2f}; noise {noise_mjy:.2f} mJy"


def draw(observation):
    """Show bright sources on a scale for their artefacts, and the mean of the unmodelled ones."""
    figure, rows = canvas.panels(2, len(SHOWN_RANKS) + 1, (13, 4.9))
    for (name, title), panels in zip(TITLES.items(), rows, strict=True):
        values, bright, faint = observation.read_image(f"{name}-new-image.fits")
        cuts, texts = [], []
        for rank in SHOWN_RANKS:
            cuts.append(cut_out(values, bright[rank - 1], CUT_OUT_PIXELS))
            rms_mjy = artefacts_mjy(values, bright[rank - 1], np.vstack([bright, faint]))
            texts.append(
                (f"Rank {rank}: {FLUXES_JY[rank - 1]:.2g} Jy", f"{rms_mjy:.1f} mJy around")
            )
        cuts.append(np.mean([cut_out(values, x, CUT_OUT_PIXELS) for x in faint], axis=0))
        kept = fitted_peaks(values, faint).sum() / FLUXES_JY[MODELLED:].sum()
        texts.append((f"Mean of {len(faint)} faint ones", f"{kept:.0%} of their peak"))
        for panel, cut, (heading, caption) in zip(panels, cuts, texts, strict=True):
            drawn = panel.imshow(1e3 * cut, origin="lower", cmap="inferno", vmin=-3, vmax=14)
            panel.set(xticks=[], yticks=[], xlabel=caption)
            panel.set_title(heading * (name == "solver"), fontsize=10)
        panels[0].set_ylabel(title, fontsize=13)
    figure.colorbar(drawn, ax=rows, label="mJy / beam")
    canvas.save(figure, FOLDER / "images.png")


def main(seed):
    shutil.rmtree(FOLDER, ignore_errors=True)
    FOLDER.mkdir(parents=True)
    observation = observed(seed)
    solve(observation, "solver", PATCHES)
    solve(observation, "more-directions", MORE_PATCHES)
    force_law("one-over-frequency")
    frame = ("--image", *np.degrees(observation.centre), PIXELS * PIXEL_ARCSEC / 3600)
    rivals = ["solver", "one-over-frequency", "more-directions"]
    for name in rivals:
        run("export", FOLDER / f"{name}.h5", "--regions", FOLDER / f"{name}.reg", *frame)
    ours = {"refined": ("--sky-model", FOLDER / "solver.skymodel"), "refined-without-sky-model": ()}
    for name, options in ours.items():
        outputs = ("-o", FOLDER / f"{name}.h5", "--regions", FOLDER / f"{name}.reg")
        run("refine", FOLDER / "solver.h5", *outputs, "--facets", FACETS, *frame, *options)
    # A solver fits the noise of its own data, so the same sky is imaged with new noise too.
    images = [(name, "new") for name in (*ours, *rivals)]
    images += [(name, "solved") for name in ("refined", "more-directions", "solver")]
    with ThreadPoolExecutor(2) as pool:
        results = pool.map(lambda pair: image(observation, *pair), images)
        for (name, ms), (*imaged, seconds) in zip(images, results, strict=True):
            count = len(ionocal.read_directions(FOLDER / f"{name}.h5"))
            print(f"{name}, {ms} noise: {count} facets; {figures(*imaged)}; {seconds:.0f} s")
    draw(observation)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 0)
