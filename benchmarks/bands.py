"""What `refine` costs for 240 files of one channel, and for one file with the same values.

Usage: python -m benchmarks.bands [SLOTS]. It counts processor time, with one thread and a stored
model. A fit would add the same to both.
"""

import resource
import shutil
import sys
from dataclasses import replace

import numpy as np

import ionocal
from benchmarks.common import WORK, run
from tests.gains import MODEL, read_gains, read_table, write_table

BANDS, FACETS = 240, 60


def written(folder, slots):
    """Return the one file and the many, for 62 stations and 30 calibrators."""
    bands = [folder / f"band{n:03d}.h5" for n in range(BANDS)]
    whole, simulated = folder / "whole.h5", folder / "simulated.h5"
    if not whole.exists():
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
        ionocal.write_model(MODEL, folder / "model.json")
        run("simulate", "-o", simulated, "--slots", slots, "--freqs", f"120e6:168e6:{BANDS}")
        gains = read_gains(simulated)
        for name in ("phase000", "amplitude000"):
            table = replace(gains, values=read_table(simulated, name))
            for path, channels in zip([*bands, whole], [*np.c_[:BANDS], slice(None)], strict=True):
                part = table.take(1, channels)
                write_table(path, name, part, part.values)
    return [whole], bands


def cost(folder, paths):
    """Return the processor's seconds, and the peak memory in GB."""
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    options = "--model", folder / "model.json", "--facets", FACETS, "--jobs", 1
    _, memory_gb = run("refine", *paths, *options, "-o", f"{folder}/refined/")
    shutil.rmtree(folder / "refined")
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before, memory_gb


if __name__ == "__main__":
    slots = int(sys.argv[1]) if sys.argv[1:] else 24
    folder = WORK / f"bands-{slots}"
    one, many = (cost(folder, paths) for paths in written(folder, slots))
    for label, (seconds, memory_gb) in {"1 file": one, f"{BANDS} files": many}.items():
        print(f"{label}: {seconds:.1f} s, {memory_gb:.2f} GB")
    print(f"ratio: {many[0] / one[0]:.2f} in time, {many[1] / one[1]:.2f} in memory")
