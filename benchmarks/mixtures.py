"""Random mixtures of ordinary situations, refined and scored against the truth.

The tests draw ten of these. Usage: python -m benchmarks.mixtures [COUNT]
"""

import logging
import multiprocessing
import os
import sys
import tempfile

import numpy as np

from ionocal.threads import limit_threads, thread_count
from tests.mixtures import SITUATIONS, scored


def is_right(seed):
    logging.disable()
    rng = np.random.default_rng(seed)
    chosen = [each for each in SITUATIONS if rng.random() < 0.25]
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        score = scored(chosen, int(rng.choice([1, 2])), int(rng.choice([8, 16])), seed)
        os.chdir(os.pardir)
    print(seed, f"{score.error:.3f}", score.faults or "right", ", ".join(chosen), flush=True)
    return not score.faults


if __name__ == "__main__":
    count, processes = int(sys.argv[1]) if sys.argv[1:] else 100, thread_count()
    limit_threads(1)
    with multiprocessing.get_context("spawn").Pool(processes) as pool:
        print(f"{sum(pool.map(is_right, range(count), 1))} of {count} are right")
