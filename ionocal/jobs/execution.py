"""Where independent tasks run: in this process, or on the user's Dask cluster."""

import asyncio
import logging
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any, TypeVar

from ionocal import __version__
from ionocal.errors import InputError, IonocalError

log = logging.getLogger(__name__)
_Task = TypeVar("_Task")
_Result = TypeVar("_Result")
Progress = Callable[[str, int, int], None]  # what is being done, how many are done, and of how many
_CONNECT_TIMEOUT_S = 5
_PATIENCE_S = 5


@dataclass(frozen=True)
class Runner:
    client: Any = None
    progress: Progress = lambda label, done, total: None

    def map(self, work: Callable[[_Task], _Result], tasks: Iterable[_Task]) -> Iterator[_Result]:
        """Results in order. Tasks are drawn only as they are needed, so memory stays flat."""
        return map(work, tasks) if self.client is None else self._remotely(work, tasks)

    def tracked(self, label: str, items: Iterable[_Result], total: int) -> Iterator[_Result]:
        self.progress(label, 0, total)
        for done, item in enumerate(items, 1):
            yield item
            self.progress(label, done, total)

    def _remotely(
        self, work: Callable[[_Task], _Result], tasks: Iterable[_Task]
    ) -> Iterator[_Result]:
        from distributed import KilledWorker

        running: deque[Any] = deque()
        try:
            for task in tasks:
                # A task carries its data, so a lost worker costs nothing but its time.
                running.append(self.client.submit(_checked, __version__, work, task, pure=False))
                while len(running) > 2 * max(1, sum(self.client.nthreads().values())):
                    yield self._result(running.popleft())
            while running:
                yield self._result(running.popleft())
        except KilledWorker as error:
            raise IonocalError(
                "a task killed several Dask workers in turn; give each worker thread more memory"
            ) from error
        except Exception as error:
            if not isinstance(error, CancelledError | OSError) and self.client.status == "running":
                raise
            raise IonocalError(
                "the Dask scheduler was lost; start it again, and continue with --resume"
            ) from error

    def _result(self, future: Any) -> Any:
        """Waiting is no error, as workers may be in a queue; but it must not be silent."""
        while True:
            with suppress(TimeoutError, asyncio.TimeoutError):
                return future.result(timeout=_PATIENCE_S)
            states = self.client.run_on_scheduler(_worker_states)
            if not states:
                log.warning("the Dask scheduler has no workers; waiting for some")
            elif "running" not in states:
                log.warning(
                    "all Dask workers have paused at their memory limit, which Slurm may have set "
                    "too low; waiting, but start them with --memory-limit 0"
                )


def _worker_states(dask_scheduler: Any) -> list[str]:
    return [worker.status.name for worker in dask_scheduler.workers.values()]


def _checked(version: str, work: Callable[[_Task], _Result], task: _Task) -> _Result:
    if version != __version__:
        raise InputError(f"a Dask worker has ionocal {__version__}; install {version} there too")
    return work(task)


@contextmanager
def dask_client(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError("--scheduler needs Dask; install ionocal with its dask extra") from error
    # A lost scheduler gets one line, ours. Dask gives some of its loggers a level of their own.
    for name in ("distributed", "tornado", "asyncio", *logging.root.manager.loggerDict):
        if name.startswith(("distributed", "tornado", "asyncio")):
            logging.getLogger(name).setLevel(logging.CRITICAL + 1)
    try:
        client = Client(address, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"--scheduler {address}: no Dask scheduler answers there; start one with "
            "`dask scheduler`, and give its tcp://HOST:PORT"
        ) from error
    with client:
        yield client
