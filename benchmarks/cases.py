"""Accuracy on a folder of cases: NAME.h5, NAME.targets.csv and NAME.truth.h5.

Usage: python -m benchmarks.cases FOLDER [options for predict, such as --flow]
"""

import sys
from pathlib import Path

import ionocal
from benchmarks.common import WORK, run, score

if __name__ == "__main__":
    for truth in sorted(Path(sys.argv[1]).glob("*.truth.h5")):
        stem = str(truth).removesuffix(".truth.h5")
        reference = ionocal.read_solutions(truth).stations.names[0]
        options = ["--directions", f"{stem}.targets.csv", "--ref-ant", reference, *sys.argv[2:]]
        seconds, _ = run("predict", f"{stem}.h5", "-o", WORK / "case.h5", *options)
        print(f"{Path(stem).name}: {score(WORK / 'case.h5', truth)}; {seconds:.0f} s", flush=True)
