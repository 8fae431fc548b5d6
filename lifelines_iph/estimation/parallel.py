"""Running work in parallel, with results that do not depend on how it is shared out."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache, partial
from typing import Any, TypeVar

import joblib
import numba
import numpy as np

Item = TypeVar("Item")
Result = TypeVar("Result")

#: Between kernels a thread holds the GIL, for about an eighth of its time.
_MOST_THREADS = 8

_lock = threading.Lock()
_limits: list[Any] = []


@cache
def _libraries() -> Any:
    # Importing it sets an environment variable, which merely importing this package must not do.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """One BLAS thread, and no floating-point warnings from trial points.

    Threaded sums round differently, and on matrices this small they only compete with the
    workers. The limit holds for the whole process, so the last thread out restores it.
    """
    with _lock:
        _limits.append(_limits[0] if _limits else _libraries().limit(limits=1, user_api="blas"))
    try:
        with np.errstate(all="ignore"):
            yield
    except SystemError as error:  # which is what numba makes of a Ctrl-C as a kernel returns
        cause: BaseException = error
        while cause.__cause__ is not None:
            cause = cause.__cause__
        if isinstance(cause, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        raise
    finally:
        with _lock:
            limit = _limits.pop()
            if not _limits:
                limit.restore_original_limits()


def in_threads(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """``function`` of each item, in order, on as many threads as numba would use.

    That is all the cores, or ``NUMBA_NUM_THREADS``, which joblib lowers in its workers.
    """
    count = min(len(items), numba.config.NUMBA_NUM_THREADS, _MOST_THREADS)
    if count < 2:
        return [function(item) for item in items]
    pool = ThreadPoolExecutor(count)
    try:
        return list(pool.map(partial(_inside, function), items))
    finally:
        pool.shutdown(cancel_futures=True)


def in_parallel(
    function: Callable[[Item], Result], items: Sequence[Item], n_jobs: int | None
) -> Iterator[Result]:
    """``function`` of each item, in order, on the active joblib backend."""
    if len(items) < 2 or joblib.effective_n_jobs(n_jobs) == 1:
        yield from map(function, items)
        return
    # Not every backend can stream its results, so progress is reported a wave at a time.
    wave = 8 * joblib.effective_n_jobs(n_jobs)
    with joblib.Parallel(n_jobs, max_nbytes=None) as parallel:
        for first in range(0, len(items), wave):
            own = items[first : first + wave]
            yield from parallel(joblib.delayed(_inside)(function, item) for item in own)


def _inside(function: Callable[[Item], Result], item: Item) -> Result:
    with single_threaded_blas():
        return function(item)
