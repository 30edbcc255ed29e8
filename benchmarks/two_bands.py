"""Each band refined alone and with the other, in slots of 30 s and 8 s that start apart.

Usage: python -m benchmarks.two_bands
"""

import h5py

from benchmarks.common import WORK, phase_errors, run
from tests.helpers import edit

LBA, HBA, TRUTH = (WORK / f"bands{end}.h5" for end in ("", ".also", ".truth"))
SIMULATION = (
    "--preset turbulent --array lofar-lba --calibrators 8 --held-out 30 --wind 80 103 "
    "--remove-station-mean --freqs 43e6:66e6:24 --also lofar-hba 30 120e6:168e6:24 "
    "--interval 2 --slots 240"
)


def keep_slots(path, slots):
    with h5py.File(path) as file:
        tables = [item.name for item in file["sol000"].values() if isinstance(item, h5py.Group)]
    for table in tables:
        for name in ("time", "val", "weight"):
            edit(path, f"{table}/{name}", lambda values: values[slots])


if __name__ == "__main__":
    run("simulate", "-o", LBA, *SIMULATION.split())
    keep_slots(LBA, slice(7, None, 15))
    keep_slots(TRUTH, slice(7, None, 15))
    keep_slots(HBA, slice(1, None, 4))
    output = WORK / "bands.out.h5"
    refine = ("refine", "-o", output, "--directions", WORK / "bands.targets.csv")
    for label, inputs in {"LBA": [LBA], "HBA": [HBA], "Both": [LBA, "--also", HBA]}.items():
        seconds, _ = run(*refine, *inputs)
        errors = f", {phase_errors(output, TRUTH)} rad" if LBA in inputs else ""
        print(f"{label}: {seconds:.0f} s{errors}", flush=True)
