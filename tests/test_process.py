"""The library in somebody else's process, and compiled code after a change."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

GUEST = """
import os, threading
import scipy.linalg, threadpoolctl
import ionocal

def state():
    pools = threadpoolctl.threadpool_info()
    return dict(os.environ), {p["num_threads"] for p in pools if p["user_api"] == "blas"}

threadpoolctl.threadpool_limits(2)
before = state()
drawn = ionocal.simulate(array="lofar-lba", calibrators=5, slots=2).solutions
model = ionocal.fit(drawn, kernel="m32", flow=False)
threads = [threading.Thread(target=ionocal.predict, args=(drawn, model)) for _ in range(4)]
[thread.start() for thread in threads], [thread.join() for thread in threads]
import tensorflow as tf
assert state() == before, state()
assert tf.config.threading.get_intra_op_parallelism_threads() == 0
"""
COMPILED = """
import numpy as np
from ionocal.physics.integral import integrate_pairs
a, b = np.eye(8)[:, 7:], np.eye(8)[:, 7:] + np.eye(8)[:, :1]
print(round(integrate_pairs("eq", np.eye(7)[4:5], a, b)[0], 3))
"""


def test_the_library_leaves_the_process_as_it_found_it():
    environment = {
        key: x for key, x in os.environ.items() if not key.startswith(("TF_", "OMP_", "OPENBLAS_"))
    }
    done = subprocess.run(
        [sys.executable, "-c", GUEST],
        env=environment | {"IONOCAL_NUM_THREADS": "2"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr


def test_a_change_to_an_inlined_function_reaches_the_compiled_code(tmp_path):
    shutil.copytree(Path(__file__).parents[1] / "ionocal", tmp_path / "ionocal")

    def result():
        return float(subprocess.check_output([sys.executable, "-c", COMPILED], cwd=tmp_path))

    assert result() == 0.5
    fed = tmp_path / "ionocal/physics/fed.py"
    fed.write_text(fed.read_text().replace("left, gone = decay(q)", "left, gone = decay(q + q)"))
    assert result() == 0.25
