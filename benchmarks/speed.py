"""Whole-process times beside losoto's screen fit, for 62 stations, 45 facets and 250 targets.

Usage: python -m benchmarks.speed [hour] [night]. The first run installs losoto 2.5.0 for itself.
"""

import shutil
import subprocess
import sys

import numpy as np

from benchmarks.common import WORK, measured, run, score

SLOTS = {"hour": 120, "night": 960}
ROUNDS = {"hour": 3, "night": 1}  # a shared machine can change speed between short runs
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


def side_by_side(job):
    solutions, model, output = (WORK / f"{job}{end}" for end in (".h5", ".json", ".out.h5"))
    targets, truth = WORK / f"{job}.targets.csv", WORK / f"{job}.truth.h5"
    simulate = ("simulate", "-o", solutions, "--slots", SLOTS[job], *SIMULATION.split())
    show(f"{job} simulate", [run(*simulate)])
    predict = ("predict", solutions, "--directions", targets, "--ref-ant", "CS001HBA0")
    peers, fits, predictions = [], [], []
    for _ in range(ROUNDS[job]):
        fits.append(run("fit", solutions, "-o", model))
        copy = shutil.copy(solutions, WORK / "losoto.h5")
        peers.append(measured(losoto_python(), "benchmarks/losoto_screen.py", copy, targets))
        predictions.append(run(*predict, "--model", model, "-o", output))
    show(f"{job} losoto", peers)
    show(f"{job} fit", fits, peers)
    show(f"{job} predict", predictions, peers)
    print(f"  {score(output, truth)}")
    if job == "hour":
        model = WORK / "flow.json"
        show("hour fit --flow", [run("fit", solutions, "-o", model, "--flow")])
        show("hour predict with flow", [run(*predict, "--model", model, "-o", output)])
        print(f"  {score(output, truth)}")


if __name__ == "__main__":
    for name in sys.argv[1:] or SLOTS:
        side_by_side(name)
