"""One cap on every thread pool, and ways to share it among work that releases the GIL."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_POOL_VARIABLES = (
    "IONOCAL_NUM_THREADS",
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "NUMBA_NUM_THREADS",
    "TF_NUM_INTRAOP_THREADS",
    "TF_NUM_INTEROP_THREADS",
)
_MOST_AHEAD = 7
_budget = threading.local()


def _affinity() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def thread_count() -> int:
    """Return how many threads the caller may use."""
    if hasattr(_budget, "threads"):
        return _budget.threads
    caps = (os.environ.get(variable, "") for variable in _POOL_VARIABLES[:2])
    return next((int(cap) for cap in caps if cap.isdigit() and int(cap)), _affinity())


def limit_threads(jobs: int | None) -> None:
    """Cap the pools of all libraries, for the whole process: only the command line may do so."""
    from threadpoolctl import threadpool_limits

    jobs = jobs or _affinity()
    os.environ.update(dict.fromkeys(_POOL_VARIABLES, str(jobs)))
    # Idle OpenBLAS threads spin for 0.1 s by default, on the cores that the ray integral needs.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "16")
    threadpool_limits(jobs)


class _BlasCap:
    """BLAS has one limit for the whole process, so the last caller to leave restores it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._callers = 0
        self._libraries: Any = None
        self._limit: Any = None

    @contextmanager
    def at(self, threads: int) -> Iterator[None]:
        from threadpoolctl import ThreadpoolController

        with self._lock:
            if not self._callers:
                self._libraries = self._libraries or ThreadpoolController()
                self._limit = self._libraries.select(user_api="blas").limit(limits=threads)
            self._callers += 1
        try:
            yield
        finally:
            with self._lock:
                self._callers -= 1
                if not self._callers:
                    self._limit.restore_original_limits()


_blas_cap = _BlasCap()


def concurrently(
    work: Callable[[_Item], _Result], items: Iterable[_Item], most: int | None = None
) -> list[_Result]:
    """Map over the items on at most `most` threads, which divide the caller's budget.

    Whole tasks side by side beat threads inside BLAS, which wait for each other at every step.
    """
    items = list(items)
    budget = thread_count()
    workers = min(len(items), budget, most or budget)
    if workers <= 1:
        return [work(item) for item in items]
    each = budget // workers
    with _blas_cap.at(each):
        pool = ThreadPoolExecutor(workers, initializer=setattr, initargs=(_budget, "threads", each))
        try:
            return list(pool.map(work, items))
        finally:
            pool.shutdown(cancel_futures=True)


def ahead(
    work: Callable[[_Item], _Result], items: Iterable[_Item], most: int = _MOST_AHEAD
) -> Iterator[_Result]:
    """Map in order. The other threads work on the next few items while the caller uses one."""
    workers = min(thread_count() - 1, most)
    if workers < 1:
        yield from map(work, items)
        return

    pool = ThreadPoolExecutor(workers, initializer=setattr, initargs=(_budget, "threads", 1))
    started: deque[Future[_Result]] = deque()
    try:
        with _blas_cap.at(1):  # for the caller too, whose idle threads would spin on their cores
            for item in items:
                started.append(pool.submit(work, item))
                if len(started) > workers:
                    yield started.popleft().result()
            while started:
                yield started.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def in_shares(work: Callable[[int, int], object], most: int) -> None:
    """Call work(share, shares) once for each share, with at most `most` of them."""
    shares = max(1, min(thread_count(), most))
    concurrently(lambda share: work(share, shares), range(shares))
