"""GPflow and TensorFlow, imported without their chatter. This takes seconds, so import it late."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

__all__ = ["gpflow", "tf", "tfp"]


@contextmanager
def _silenced() -> Iterator[None]:
    # The C++ libraries write to the descriptor before any log level applies.
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    sys.stderr.flush()
    saved, sink = os.dup(2), os.open(os.devnull, os.O_WRONLY)
    os.dup2(sink, 2)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        os.dup2(saved, 2)
        os.close(saved)
        os.close(sink)


with _silenced():
    import gpflow
    import tensorflow as tf
    import tensorflow_probability as tfp

    tf.constant(0.0)  # looks for GPUs, and says so
