"""Settings of the whole process. They belong to the command line, never to the library."""

import os
import sys
from importlib import import_module

from ionocal.threads import limit_threads


def configure(jobs: int | None) -> None:
    os.environ["CUDA_VISIBLE_DEVICES"] = "-1"  # TensorFlow would claim the GPUs for nothing
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    limit_threads(jobs)


def load_tensorflow() -> None:
    """Without the chatter that its C++ libraries write before any log level applies."""
    if "tensorflow" in sys.modules:
        return
    sys.stderr.flush()
    saved, sink = os.dup(2), os.open(os.devnull, os.O_WRONLY)
    os.dup2(sink, 2)
    try:
        import_module("ionocal.fitting.tensorflow").tf.constant(0.0)  # this looks for GPUs
    finally:
        os.dup2(saved, 2)
        os.close(saved)
        os.close(sink)
