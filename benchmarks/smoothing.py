"""How well `refine` takes out the bend of DP3's smoothness constraint, in files that DP3 solved.

Usage: python -m benchmarks.smoothing. It needs the test extra.
"""

import shutil

from benchmarks.common import WORK
from tests.smoothing import BANDS_HZ, bends_before_and_after, observed

KINDS = {
    **{f"{width} MHz": [f"s.smoothnessconstraint={width}e6"] for width in (3, 6, 15, 30)},
    "15 MHz, growing with frequency": [
        "s.smoothnessconstraint=15e6",
        "s.smoothnessreffrequency={}",
    ],
    "24 MHz, less by facet": [
        "s.smoothnessconstraint=24e6",
        "s.smoothness_dd_factors=[0.33,0.33,0.33,0.6,0.6,1,1,1,1,1]",
    ],
    "12 MHz, less by distance": ["s.smoothnessconstraint=12e6", "s.smoothnessrefdistance=8000"],
}

if __name__ == "__main__":
    for band, band_hz in BANDS_HZ.items():
        folder = WORK / "smoothing"
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
        observation = observed(folder, band)
        for name, options in KINDS.items():
            words = [option.format(band_hz.mean()) for option in options]
            before, after, found = bends_before_and_after(observation, *words)
            print(f"{band}, {name}: {before:.4f} to {after:.4f} rad; found: {found}", flush=True)
