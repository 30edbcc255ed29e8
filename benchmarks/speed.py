"""Whole-process times beside losoto's screen fit, for 62 stations, 45 facets and 250 targets.

Usage: python -m benchmarks.speed [hour] [night] [directions] [-- PHASES.h5 TARGETS.csv]. The first
run installs losoto 2.5.0 for itself. `directions` refines the hour with 10 times the targets, and
needs 25 GB of disk. A further hour of phases of the same size is refined in the hour's rounds.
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

SLOTS = {"hour": 120, "night": 960}
ROUNDS = {"hour": 3, "night": 1}  # a shared machine can change speed between short runs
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
    targets, output = WORK / "many.csv", WORK / "refined.h5"
    calibrators = ionocal.read_directions(simulated("hour", SLOTS["hour"]))
    targets.write_text(format_directions(grid_directions(calibrators, 50)))
    cost = run("refine", simulated_phases("hour"), "--directions", targets, "-o", output)
    output.unlink()
    show("hour refine, 2500 targets", [cost])


def side_by_side(job, further):
    tec = simulated(job, SLOTS[job])
    phases = simulated_phases(job)
    model, targets, truth = (WORK / f"{job}{end}" for end in (".json", ".targets.csv", ".truth.h5"))
    predict = ("predict", tec, "--directions", targets, "--ref-ant", "CS001HBA0", "--model", model)
    jobs = {
        "fit": ("fit", tec, "-o", model),
        "predict": (*predict, "-o", WORK / "flow.h5"),
        "predict --no-flow": (*predict, "--no-flow", "-o", WORK / "still.h5"),
        "refine": ("refine", phases, "--directions", targets, "-o", WORK / "refined.h5"),
    }
    if job == "night":
        jobs = {"refine": jobs["refine"]}
    else:
        others = {"stretched": (simulated_phases(job, "--elongation=3"), targets)}
        others |= {further[0]: further} if further else {}
        for name, (path, listed) in others.items():
            jobs[f"refine {name}"] = (
                "refine",
                path,
                "--directions",
                listed,
                "-o",
                WORK / "more.h5",
            )
    peers, costs = [], {name: [] for name in (*jobs, "info")}
    for _ in range(ROUNDS[job]):
        copy = shutil.copy(tec, WORK / "losoto.h5")
        peers.append(measured(losoto_python(), "benchmarks/losoto_screen.py", copy, targets))
        costs["info"].append(measured(sys.executable, "-m", "ionocal", "info", phases))
        for name, arguments in jobs.items():
            costs[name].append(run(*arguments))
    show(f"{job} losoto", peers)
    for name, own in costs.items():
        show(f"{job} {name}", own, peers)
    print(f"  phases: {phase_errors(phases, truth)} to {phase_errors(WORK / 'refined.h5', truth)}")
    (WORK / "refined.h5").unlink()
    (WORK / "more.h5").unlink(missing_ok=True)
    for name in ("flow", "still") if job == "hour" else ():
        print(f"  {name}: {score(WORK / f'{name}.h5', truth)}")


if __name__ == "__main__":
    words = [*sys.argv[1:], "--"]
    split = words.index("--")
    for name in words[:split] or (*SLOTS, "directions"):
        many_directions() if name == "directions" else side_by_side(name, words[split + 1 : -1])
