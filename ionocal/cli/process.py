"""Settings of the whole process. They belong to the command line, never to the library."""

import ctypes
import gc
import logging
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

from ionocal import interruption
from ionocal.threads import limit_threads

log = logging.getLogger(__name__)
_SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGALRM)
_REMINDER_S = 0.5
# All threads and all sizes share one heap that stays, since the system clears every page that it
# hands out: M_ARENA_MAX, M_MMAP_MAX and M_TRIM_THRESHOLD.
_ALLOCATOR_OPTIONS = {-8: 1, -4: 0, -1: 2**30}


def configure(jobs: int | None) -> None:
    os.environ["CUDA_VISIBLE_DEVICES"] = "-1"  # TensorFlow would claim the GPUs for nothing
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    # GPflow needs only the older Keras. Without this TensorFlow loads both, in a third more time.
    os.environ.setdefault("TF_USE_LEGACY_KERAS", "1")
    limit_threads(jobs)
    if allocator := _gnu_allocator():
        for option, value in _ALLOCATOR_OPTIONS.items():
            allocator.mallopt(option, value)


def _gnu_allocator() -> ctypes.CDLL | None:
    library = ctypes.CDLL(None) if sys.platform == "linux" else None
    return library if hasattr(library, "malloc_trim") else None


def load_tensorflow() -> None:
    """Import TensorFlow, and hide what its C++ libraries write before any log level applies."""
    if "tensorflow" in sys.modules:
        return
    sys.stderr.flush()
    saved = os.dup(2)
    sink = os.open(os.devnull, os.O_WRONLY)
    os.dup2(sink, 2)
    gc.disable()  # its million objects stay for good, and every collection would go through them
    try:
        # GPflow would take a second to parse the shapes of functions that no command calls.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            shapes = import_module("check_shapes")
        with shapes.disable_check_shapes():
            import_module("ionocal.fitting.tensorflow").tf.constant(0.0)  # this looks for GPUs
    finally:
        gc.freeze()
        gc.enable()
        os.dup2(saved, 2)
        os.close(saved)
        os.close(sink)


@contextmanager
def announcing_compilation() -> Iterator[None]:
    """Say when Numba starts to compile, as the first run on a machine would seem to hang."""
    from numba.core import event

    class Announcer(event.Listener):
        def on_start(self, _event: Any) -> None:
            log.info("compiling for this machine, which takes half a minute, but only once")

        def on_end(self, _event: Any) -> None:
            pass

    with event.install_listener("numba:compile", Announcer()):
        yield


def release_memory() -> None:
    """Hand freed memory back to the system, which the allocator would keep for later arrays."""
    if allocator := _gnu_allocator():
        allocator.malloc_trim(0)


@contextmanager
def stoppable() -> Iterator[list[Path]]:
    """SIGTERM and SIGINT raise KeyboardInterrupt until one is heard. Yields what is replaced."""
    interruption.requested.clear()
    replaced: list[Path] = []
    interruption.replaced = replaced
    if threading.current_thread() is not threading.main_thread():
        yield replaced
        return

    def stop(_number: int, _frame: Any) -> None:
        interruption.requested.set()
        signal.setitimer(signal.ITIMER_REAL, _REMINDER_S)
        tidying_up = isinstance(sys.exc_info()[1], KeyboardInterrupt)
        if not (tidying_up or interruption.postponing.is_set()):
            raise KeyboardInterrupt

    def unraisable(lost: Any) -> None:
        if not isinstance(lost.exc_value, KeyboardInterrupt):
            hook(lost)

    previous = {number: signal.signal(number, stop) for number in _SIGNALS}
    hook, sys.unraisablehook = sys.unraisablehook, unraisable
    try:
        yield replaced
        interruption.stop_if_requested()
    except Exception as error:  # libraries turn an interruption into errors of their own
        if interruption.requested.is_set():
            raise KeyboardInterrupt from error
        raise
    finally:
        if interruption.requested.is_set():
            signal.setitimer(signal.ITIMER_REAL, 0)
        interruption.requested.clear()
        interruption.replaced, sys.unraisablehook = None, hook
        for number, handler in previous.items():
            signal.signal(number, handler)
