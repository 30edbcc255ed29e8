"""Whole-process times beside losoto's screen fit, for 62 stations, 45 facets and 250 targets.

Usage: python -m benchmarks.speed [hour] [short] [night] [directions] [-- SOLUTIONS.h5 SKY_MODEL].
The first run installs losoto 2.5.0 for itself. `short` is the hour in slots of 8 s, and
`directions` the hour with 10 times the targets; they need 12 and 25 GB of disk. A further file,
with its sky model, is refined in the hour's rounds.
"""

import shutil
import subprocess
import sys

import h5py
import numpy as np

import ionocal
from benchmarks.common import WORK, measured, phase_errors, run, score
from ionocal.formats.lists import format_directions
from ionocal.formats.output import replacing
from ionocal.jobs.predict import grid_directions

SLOTS = {"hour": 120, "short": 450, "night": 960}
ROUNDS = {"hour": 3, "short": 1, "night": 1}  # a shared machine can change speed between short runs
OUTPUT = WORK / "refined.h5"
SOLVER_PRECISION = {"val": "f8", "weight": "f4"}
SIMULATION = (
    "--preset turbulent --calibrators 45 --held-out 250 --field 161 58 --start 2018-03-23T18:00 "
    "--wind 80 103 --noise 1.7 --noise-spread 5 --remove-station-mean --flags 0.03 --jumps 0.02"
)


def losoto_python():
    python = WORK / "losoto/bin/python"
    if not python.exists():
        subprocess.run([sys.executable, "-m", "venv", WORK / "losoto"], check=True)
        packages = ["losoto==2.5.0", "numpy<2", "astropy<8", "progressbar"]
        subprocess.run([python, "-m", "pip", "install", "-q", *packages], check=True)
    return python


def show(label, costs, peers=None):
    """Medians over the rounds, with the range of the ratios."""
    seconds, gigabytes = np.median(costs, axis=0)
    text = f"{label}: {seconds:.1f} s, {gigabytes:.2f} GB"
    if peers:
        ratios = np.divide(costs, peers)[:, 0]
        text += f", {np.median(ratios):.2f} times ({ratios.min():.2f} to {ratios.max():.2f})"
    print(text, flush=True)


def simulated(name, slots, *options):
    """Made once, as it is the same every time."""
    if not (path := WORK / f"{name}.h5").exists():
        run("simulate", "-o", path, "--slots", slots, *SIMULATION.split(), *options)
    return path


def simulated_phases(job, *options):
    """In the precision of a solver's file, which is twice that of the simulator's."""
    name = "".join([job, *options])
    if not (path := WORK / f"{name}-solved.h5").exists():
        compact = simulated(f"{name}-phases", SLOTS[job], "--freqs", "120.5e6:167.5e6:48", *options)
        with (
            replacing(path) as temporary,
            h5py.File(compact) as source,
            h5py.File(temporary, "w") as copy,
        ):
            copy_widened(source, copy)
        compact.unlink()
    return path


def copy_widened(source, copy):
    copy.attrs.update(source.attrs)
    for name, item in source.items():
        if isinstance(item, h5py.Group):
            copy_widened(item, copy.create_group(name))
        elif name in SOLVER_PRECISION:
            wide = copy.create_dataset(name, item.shape, SOLVER_PRECISION[name])
            wide.attrs.update(item.attrs)
            for slot, values in enumerate(item):
                wide[slot] = values
        else:
            source.copy(item, copy)


def many_directions():
    targets = WORK / "many.csv"
    calibrators = ionocal.read_directions(simulated("hour", SLOTS["hour"]))
    targets.write_text(format_directions(grid_directions(calibrators, 50)))
    cost = run("refine", simulated_phases("hour"), "--directions", targets, "-o", OUTPUT)
    OUTPUT.unlink()
    show("hour refine, 2500 targets", [cost])


def refinement(job, *options):
    """The words that refine some simulated phases towards their held-out directions."""
    phases, name = simulated_phases(job, *options), "".join([job, *options])
    return "refine", phases, "--directions", WORK / f"{name}-phases.targets.csv", "-o", OUTPUT


def jobs_of_the_hour(further):
    tec, model = simulated("hour", SLOTS["hour"]), WORK / "hour.json"
    targets = ("--directions", WORK / "hour.targets.csv", "--ref-ant", "CS001HBA0")
    jobs = {
        "fit": ("fit", tec, "-o", model),
        "predict --model": ("predict", tec, *targets, "--model", model, "-o", WORK / "flow.h5"),
        "refine --facets 250": ("refine", simulated_phases("hour"), "--facets", 250, "-o", OUTPUT),
        "refine, stretched": refinement("hour", "--elongation=3"),
    }
    if further:
        words = "refine", further[0], "--sky-model", further[1], "-o"
        run(*words, f"{WORK}/further/")
        jobs["refine, further"] = (*words, OUTPUT)
        jobs["refine --model, further"] = (*words, OUTPUT, "--model", WORK / "further/model.json")
    return jobs | {"refine": refinement("hour")}


def side_by_side(job, further):
    """Each round starts with losoto, on the same sky in slots of 30 s."""
    peer = "night" if job == "night" else "hour"
    tec, targets = simulated(peer, SLOTS[peer]), WORK / f"{peer}.targets.csv"
    options = ["--interval=8"] * (job == "short")
    jobs = jobs_of_the_hour(further) if job == "hour" else {"refine": refinement(job, *options)}
    peers, costs = [], {name: [] for name in jobs}
    for _ in range(ROUNDS[job]):
        copy = shutil.copy(tec, WORK / "losoto.h5")
        peers.append(measured(losoto_python(), "benchmarks/losoto_screen.py", copy, targets))
        for name, arguments in jobs.items():
            OUTPUT.unlink(missing_ok=True)
            costs[name].append(run(*arguments))
    show(f"{job} losoto", peers)
    for name, own in costs.items():
        show(f"{job} {name}", own, peers)
    phases, truth = jobs["refine"][1], WORK / f"{''.join([job, *options])}-phases.truth.h5"
    print(f"  phases: {phase_errors(phases, truth)} to {phase_errors(OUTPUT, truth)}", flush=True)
    OUTPUT.unlink()
    if job == "hour":
        print(f"  predict: {score(WORK / 'flow.h5', WORK / 'hour.truth.h5')}", flush=True)


if __name__ == "__main__":
    words = [*sys.argv[1:], "--"]
    split = words.index("--")
    for name in words[:split] or (*SLOTS, "directions"):
        many_directions() if name == "directions" else side_by_side(name, words[split + 1 : -1])
