"""One cap on every thread pool, and a parallel loop for compiled code that releases the GIL."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

_POOL_VARIABLES = (
    "IONOCAL_NUM_THREADS",
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "NUMBA_NUM_THREADS",
    "TF_NUM_INTRAOP_THREADS",
    "TF_NUM_INTEROP_THREADS",
)


def thread_count() -> int:
    """The cap in force; without one, the CPUs that this process may run on."""
    for variable in _POOL_VARIABLES[:2]:
        if os.environ.get(variable, "").isdigit():
            return max(1, int(os.environ[variable]))
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def limit_threads(jobs: int | None) -> None:
    """Cap the pools of libraries that are loaded already, and of those still to come."""
    from threadpoolctl import threadpool_limits

    jobs = jobs or thread_count()
    os.environ.update(dict.fromkeys(_POOL_VARIABLES, str(jobs)))
    # Idle OpenBLAS threads spin for 0.1 s by default, on the cores that the ray integral needs.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "16")
    threadpool_limits(jobs)


def in_parallel(work: Callable[[int, int], object], most: int) -> None:
    """Call work(share, shares) once for each share, on at most `most` threads."""
    shares = max(1, min(thread_count(), most))
    if shares == 1:
        work(0, 1)
        return
    with ThreadPoolExecutor(shares) as pool:
        list(pool.map(work, range(shares), [shares] * shares))
