"""The way back into ddf-pipeline's and Rapthor's own imaging, run with their own code.

Usage: python -m benchmarks.pipelines [ddf] [rapthor]. The first run installs each set of tools in
an environment of its own. DDFacet's gridder needs a compiler and Debian's casacore-dev and
libfftw3-dev, and the Rapthor part needs `wsclean` on the path.
"""

import json
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

import ionocal
from benchmarks.common import WORK, run
from benchmarks.observation import Observation, peaks
from ionocal.formats.angles import format_position
from ionocal.jobs.simulate import Setup
from ionocal.model import PRESETS
from ionocal.physics import sky
from ionocal.simulation.solver_effects import Effects
from tests.helpers import HBA, model_of
from tests.measurement_set import dp3

SKY = replace(PRESETS["turbulent"], elongation=2).drifting((80, 103), 3000)
STATIONS = HBA.take(np.r_[0:48:5, 48:58])
CALIBRATORS_JY, FAINT_JY, NOISE_JY = np.full(10, 5.0), 1.0, 0.5
BANDS_HZ = np.linspace(122e6, 164e6, 8).reshape(2, 4)
PIXELS, PIXEL_ARCSEC = 1000, 8
OUTLIERS, OUTLIER_DEG = 6, 1.8
WITHOUT_GRIDDER = "--no-deps --config-settings=wheel.cmake=false"
INSTALLS = {
    "ddf": [
        "numpy<=2.3.2 scipy<=1.17.0 astropy<=7.2.0 python-casacore<=3.7.1 tables<=3.10.2 "
        "pandas<=2.3.3 dask[array]<2024.11 numexpr matplotlib psutil py-cpuinfo six prettytable "
        "pyfftw sharedarray Polygon3 ephem pylru ruamel.yaml scikit-build-core tqdm regions pyproj "
        "deap pywavelets pybind11",
        "--no-deps killms==3.3.0",
        "--no-deps --no-build-isolation ddfacet==1.0.0.0",
        # SmoothSols.py imports only with this older DDFacet.
        f"--no-build-isolation {WITHOUT_GRIDDER} --target {{home}}/older ddfacet==0.9.1.0",
    ],
    "rapthor": [
        "astropy jinja2 matplotlib mocpy numpy python-casacore pyyaml requests Rtree scipy shapely "
        "tables h5py python-dateutil losoto pyvo psutil",
        f"{WITHOUT_GRIDDER} rapthor==2.1.post1 lsmtool==1.8.0 everybeam",
    ],
}


def installed(name):
    """Return the folder of an environment with these tools."""
    home = (WORK / f"{name}-tools").absolute()
    if not (home / "complete").exists():
        subprocess.run([sys.executable, "-m", "venv", home], check=True)
        for words in INSTALLS[name]:
            pip = [home / "bin/python", "-m", "pip", "install", "-q"]
            subprocess.run([*pip, *words.format(home=home).split()], check=True)
        for gridder in home.glob("lib/*/site-packages/DDFacet/cbuild"):
            (home / "older/DDFacet/cbuild").symlink_to(gridder)
        (home / "complete").touch()
    return home


def observed(name):
    folder = (WORK / name).absolute()
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    effects = Effects(remove_station_mean=True)
    setup = Setup(
        model_of(SKY, 0), STATIONS, len(CALIBRATORS_JY), 12, radius_deg=1.0, effects=effects
    )
    return Observation.draw(folder, setup, CALIBRATORS_JY, FAINT_JY)


def report(label, observation, image, facets):
    """Images are of a copy with all sources at 1 Jy, where no bright sidelobe passes for flux."""
    values, bright, faint = observation.read_image(image)
    kept = peaks(values, faint).mean(), peaks(values, bright).mean()
    print(f"{label}: {facets} facets; peaks of {kept[0]:.3f} (faint), {kept[1]:.3f} (calibrators)")


def ddf():
    """killMS solves, merges and smooths, and solves slowly; DDFacet images with both pairs."""
    home, observation = installed("ddf"), observed("ddf")
    folder, bands = observation.folder, [f"band{n}.ms" for n in range(len(BANDS_HZ))]

    def tool(name, words, **environment):
        observation.run(home / "bin/python", home / "bin" / name, *words.split(), **environment)

    def solve(name, options):
        for band in bands:
            tool(
                "kMS.py",
                f"--MSName {band} --SkyModel model.skymodel.npy --InCol DATA --OutSolsName {name} "
                "--SolverType CohJones --PolMode Scalar --Weighting Natural --UpdateWeights 0 "
                f"--NCPU 2 --DoBar 0 {options}",
            )
        merge(name, [f"{band}/killMS.{name}.sols.npz" for band in bands])

    def merge(name, files):
        (folder / "solutions.txt").write_text("\n".join(files) + "\n")
        tool("MergeSols.py", f"--SolsFilesIn=solutions.txt --SolFileOut={name}_merged.npz")

    def image(name, solutions):
        tool(
            "DDF.py",
            f"--Data-MS even.ms --Data-ColName DATA --Output-Mode Dirty --Output-Name {name} "
            f"--Image-NPix {PIXELS} --Image-Cell {PIXEL_ARCSEC} --Weight-ColName None "
            "--Weight-Mode Natural --Selection-UVRangeKm [1,15] --Facets-DiamMax 1.5 "
            "--Facets-DiamMin 0.01 --CF-Nw 20 --Parallel-NCPU 2 --Parallel-Affinity disable "
            f"--Cache-Reset 1 --Log-Boring 1 --Debug-Pdb never --DDESolutions-DDSols {solutions}",
        )
        first = folder / solutions.strip("[]").split(",")[0]
        report(
            f"DDFacet, {name}",
            observation,
            f"{name}.dirty.fits",
            len(ionocal.read_directions(first)),
        )

    for band, band_hz in zip(bands, BANDS_HZ, strict=True):
        observation.observe(band, band_hz, NOISE_JY)
    observation.observe("even.ms", BANDS_HZ.ravel(), 0, "even.skymodel")
    tool("MakeModel.py", "--SkyModel model.skymodel --NCluster 0 --DoPlot 0")
    solve("fast", "--dt 0.5 --NChanSols 4")
    smooth = "--SolsFileIn=fast_merged.npz --SolsFileOut=fast_smoothed.npz --InterpMode=TEC,PolyAmp"
    tool("SmoothSols.py", f"{smooth} --NCPU 2", PYTHONPATH=str(home / "older"))
    solve("slow", "--dt 2 --NChanSols 2 --PreApplySols [fast_smoothed.npz] --PreApplyMode [AP]")

    fast, model = (
        folder / "fast_smoothed.npz",
        ("--model", folder / "new/model.json", "--facets", 40),
    )
    run(
        "refine",
        fast,
        "--carry",
        folder / "slow_merged.npz",
        "--facets",
        40,
        "-o",
        f"{folder}/new/",
    )
    image("old", "[fast_smoothed.npz,slow_merged.npz]")
    image("refined", "[new/fast_smoothed.npz,new/slow_merged.npz]")
    run(
        "refine",
        *(folder / band / "killMS.fast.sols.npz" for band in bands),
        *model,
        "-o",
        f"{folder}/bands/",
    )
    merge("again", [f"bands/{band}/killMS.fast.sols.npz" for band in bands])
    image("remerged", "again_merged.npz")


def add_outliers(observation):
    """Put sources beyond the image into the true sky, each behind its nearest patch's TEC."""
    offsets = np.radians(OUTLIER_DEG) * np.exp(2j * np.pi * np.arange(OUTLIERS) / OUTLIERS)
    places = sky.from_lm(np.c_[offsets.real, offsets.imag], observation.centre)
    patches = observation.truth.directions
    with (observation.folder / "all.skymodel").open("a") as file:
        for number, owner in enumerate(sky.closest(places, patches.radec_rad)[0]):
            place = ", ".join(format_position(*places[number]))
            rest = f"{FAINT_JY}, 0, 0, 0, 144e6, [0.0], 0, 0, 0"
            print(f"out{number}, POINT, {patches.bare_names[owner]}, {place}, {rest}", file=file)


def rapthor():
    """Rapthor sets up a last cycle, and the recipe's run; DP3 and WSClean take their inputs."""
    home, observation = installed("rapthor"), observed("rapthor")
    folder = observation.folder

    def set_up(name):
        setup = Path(__file__).with_name("rapthor_setup.py").absolute()
        observation.run(home / "bin/python", setup, name)
        return json.loads((folder / f"{name}.json").read_text())

    add_outliers(observation)
    observation.observe("sky.ms", BANDS_HZ.ravel(), NOISE_JY)
    observation.observe("even.ms", BANDS_HZ.ravel(), 0, "even.skymodel")
    old = set_up("old")
    observation.solve("sky.ms", old["models"][1], "field-solutions.h5")
    carried = (word for model in old["models"] for word in ("--carry", model))
    run("refine", folder / "field-solutions.h5", *carried, "-o", f"{folder}/refined/")
    inputs = set_up("new")
    for name, found in (("old", old), ("new", inputs)):
        print(f"Rapthor, {name} run: {found['alike']}")
        words = (
            f"msin=sky.ms msout={name}.ms steps=[p] p.type=h5parmpredict "
            f"p.sourcedb={found['peeled']} p.directions=[{','.join(found['patches'])}] "
            f"p.applycal.parmdb={found['h5parm']} p.applycal.correction=phase000"
        )
        dp3(folder, *words.split())
    if old["alike"] != inputs["alike"] or len(old["alike"]["outliers"]) != OUTLIERS:
        sys.exit("The two runs differ in their outliers or in their flux scale.")
    run("export", folder / "field-solutions.h5", "--regions", folder / "old.reg")
    for name, regions, solutions in (
        ("old", "old.reg", "field-solutions.h5"),
        ("refined", inputs["regions"], inputs["h5parm"]),
    ):
        command = (
            f"wsclean -name {name} -size {PIXELS} {PIXELS} -scale {PIXEL_ARCSEC}asec -pol i "
            "-weight natural -use-wgridder -minuvw-m 1000 -maxuvw-m 15000 -data-column DATA "
            f"-facet-regions {regions} -apply-facet-solutions {solutions} phase000 even.ms"
        )
        observation.run(*command.split())
        facets = len(ionocal.read_directions(folder / solutions))
        report(f"WSClean, {name}", observation, f"{name}-image.fits", facets)


if __name__ == "__main__":
    for part in sys.argv[1:] or INSTALLS:
        {"ddf": ddf, "rapthor": rapthor}[part]()
