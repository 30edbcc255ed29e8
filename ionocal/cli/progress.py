"""Progress in a log file: with the time and an estimate, and never silent for long."""

import threading
import time
from collections.abc import Callable

_LONGEST_SILENCE_S = 25.0


class ProgressLog:
    """Writes a line for each tenth of a task, and repeats it while nothing moves."""

    def __init__(self, write: Callable[[str], None]) -> None:
        self._write = write
        self._task = ("Reading", 0, 0)
        self._started = self._written = time.monotonic()
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._repeat, daemon=True)
        self._thread.start()

    def update(self, label: str, done: int, total: int) -> None:
        before, self._task = self._task[1], (label, done, total)
        if done == 0:
            self._started = time.monotonic()
        if done == 0 or 10 * done // total > 10 * before // total:
            self._report()

    def close(self) -> None:
        self._closed.set()
        self._thread.join()

    def _repeat(self) -> None:
        while not self._closed.wait(_LONGEST_SILENCE_S / 5):
            if time.monotonic() - self._written >= _LONGEST_SILENCE_S:
                self._report()

    def _report(self) -> None:
        (label, done, total), self._written = self._task, time.monotonic()
        elapsed_s = self._written - self._started
        line = f"{time.strftime('%H:%M:%S')} {label}" + f": {done}/{total}" * bool(total)
        if elapsed_s >= 1:
            line += f" after {elapsed_s:.0f} s"
        if 0 < done < total:
            line += f", about {elapsed_s * (total - done) / done:.0f} s to go"
        self._write(line)
