"""Whole-process times beside losoto's screen fit, for 62 stations, 45 facets and 250 targets.

Usage: python -m benchmarks.speed [hour] [night]. The first run installs losoto 2.5.0 for itself.
"""

import shutil
import subprocess
import sys

from benchmarks.common import WORK, measured, run, score

SLOTS = {"hour": 120, "night": 960}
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


def show(label, cost, base_s=None):
    ratio = f", {cost[0] / base_s:.2f} times" if base_s else ""
    print(f"{label}: {cost[0]:.1f} s, {cost[1]:.2f} GB{ratio}", flush=True)


def side_by_side(job):
    solutions, model, output = (WORK / f"{job}{end}" for end in (".h5", ".json", ".out.h5"))
    targets, truth = WORK / f"{job}.targets.csv", WORK / f"{job}.truth.h5"
    show(
        f"{job} simulate",
        run("simulate", "-o", solutions, "--slots", SLOTS[job], *SIMULATION.split()),
    )
    copy = shutil.copy(solutions, WORK / "losoto.h5")
    show(
        f"{job} losoto",
        peer := measured(losoto_python(), "benchmarks/losoto_screen.py", copy, targets),
    )
    show(f"{job} fit", run("fit", solutions, "-o", model), peer[0])
    predict = (
        "predict",
        solutions,
        "--directions",
        targets,
        "--ref-ant",
        "CS001HBA0",
        "-o",
        output,
    )
    show(f"{job} predict", plain := run(*predict, "--model", model), peer[0])
    print(f"  {score(output, truth)}")
    if job == "hour":
        model = WORK / "flow.json"
        show("hour fit --flow", run("fit", solutions, "-o", model, "--flow"), peer[0])
        show("hour predict with flow, over without", run(*predict, "--model", model), plain[0])
        print(f"  {score(output, truth)}")


if __name__ == "__main__":
    for name in sys.argv[1:] or SLOTS:
        side_by_side(name)
