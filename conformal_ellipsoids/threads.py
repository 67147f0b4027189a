"""How the package uses cores: threads over independent tasks, each on single-threaded BLAS."""

from __future__ import annotations

import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

Task = TypeVar("Task")
Result = TypeVar("Result")

_lock = threading.Lock()
_limits: list[Any] = []  # an entry for each caller that is inside `serial_blas`


@functools.cache
def _controller() -> Any:
    import scipy.linalg  # noqa: F401  (SciPy ships a BLAS of its own, which must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread. On small matrices its threads cost more than they save, and they change rounding."""
    # The limit is process-wide, so only the first caller in sets it and only the last one out lifts it.
    with _lock:
        if _limits:
            _limits.append(_limits[0])
        else:
            _limits.append(_controller().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            limit = _limits.pop()
            if not _limits:
                limit.restore_original_limits()


def thread_count(n_jobs: int | None) -> int:
    """Return the number of threads that `n_jobs` stands for, by joblib's convention."""
    from joblib import cpu_count

    if n_jobs is None:
        return 1
    if isinstance(n_jobs, bool) or not hasattr(n_jobs, "__index__") or n_jobs == 0:
        raise ValueError(f"n_jobs must be a positive whole number, or -1 for all cores, got {n_jobs!r}.")
    if n_jobs > 0:
        return n_jobs
    return max(1, cpu_count() + 1 + n_jobs)


def in_threads(work: Callable[[Task], Result], tasks: Sequence[Task], n_jobs: int | None = -1) -> list[Result]:
    """Return `work` of each task, in order. It pays for work that releases the GIL."""
    threads = 1
    if len(tasks) > 1:
        threads = min(thread_count(n_jobs), len(tasks))
    if threads == 1:
        return [work(task) for task in tasks]
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(work, tasks))


def blocks(n_rows: int, size: int) -> list[slice]:
    """Cut rows into consecutive blocks of at most `size`."""
    size = max(1, size)
    return [slice(start, min(start + size, n_rows)) for start in range(0, n_rows, size)]
