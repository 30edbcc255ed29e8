"""Accuracy on a folder of cases: NAME.h5 and NAME.truth.h5, with NAME.targets.csv or
NAME.stations.csv. Cases of phases are refined, and the others predicted.

Usage: python -m benchmarks.cases FOLDER [NAME ...] [-- options, such as --no-flow]
"""

import sys
from pathlib import Path

import h5py

import ionocal
from benchmarks.common import WORK, phase_errors, run, score


def measure(stem, options):
    truth, output = f"{stem}.truth.h5", WORK / f"{stem.name}.out.h5"
    with h5py.File(f"{stem}.h5") as file:
        phases = "tec000" not in file["sol000"]
    stations = Path(f"{stem}.stations.csv")
    wanted = (
        ("--antennas", stations) if stations.exists() else ("--directions", f"{stem}.targets.csv")
    )
    reference = ionocal.read_solutions(truth).stations.names[0]
    command = "refine" if phases else "predict"
    seconds, _ = run(command, f"{stem}.h5", "-o", output, *wanted, "--ref-ant", reference, *options)
    if not phases:
        return f"{score(output, truth)}; {seconds:.0f} s"
    return (
        f"{phase_errors(f'{stem}.h5', truth)} to {phase_errors(output, truth)} rad; {seconds:.0f} s"
    )


if __name__ == "__main__":
    folder, *words = sys.argv[1:]
    split = words.index("--") if "--" in words else len(words)
    every = sorted(path.name.removesuffix(".truth.h5") for path in Path(folder).glob("*.truth.h5"))
    for name in words[:split] or every:
        print(f"{name}: {measure(Path(folder, name), words[split + 1 :])}", flush=True)
