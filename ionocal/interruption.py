"""A request to stop that cannot get lost, and a record of the outputs that are already in place.

Python raises a signal's exception wherever it happens to be, and drops it if that is a finaliser.
So the command line also notes the request here, and it is looked at before anything is replaced.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

requested = threading.Event()
postponing = threading.Event()  # while this is set, a signal is only noted
replaced: list[Path] | None = None  # only the command line keeps this record


def stop_if_requested() -> None:
    if requested.is_set():
        raise KeyboardInterrupt


@contextmanager
def postponed() -> Iterator[None]:
    """Let the block run to its end, whatever signal comes. It must be brief."""
    postponing.set()
    try:
        yield
    finally:
        postponing.clear()
