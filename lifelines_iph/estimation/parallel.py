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

_MOST_THREADS = 8

_lock = threading.Lock()
_limits: list[Any] = []


@cache
def _libraries() -> Any:
    """threadpoolctl's controller, imported on first use.

    The import sets an environment variable, which merely importing this package must not do.
    """
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Limit BLAS to one thread, and silence the floating-point warnings of trial points.

    Threaded sums round differently, and on matrices this small they only compete with the
    workers. The limit holds for the whole process, so the last thread to leave restores it.

    numba turns a Ctrl-C during a kernel into a ``SystemError``, and this turns it back.
    """
    with _lock:
        _limits.append(_limits[0] if _limits else _libraries().limit(limits=1, user_api="blas"))
    try:
        with np.errstate(all="ignore"):
            yield
    except SystemError as error:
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

    That is all the cores, or ``NUMBA_NUM_THREADS``, which joblib lowers in its workers. A thread
    holds the GIL for about an eighth of its time, so more than ``_MOST_THREADS`` would not help.
    """
    count = min(len(items), numba.config.NUMBA_NUM_THREADS, _MOST_THREADS)
    if count < 2:
        return [function(item) for item in items]
    pool = ThreadPoolExecutor(count)
    try:
        return list(pool.map(partial(_single_threaded, function), items))
    finally:
        pool.shutdown(cancel_futures=True)


def in_parallel(
    function: Callable[[Item], Result], items: Sequence[Item], n_jobs: int | None
) -> Iterator[Result]:
    """``function`` of each item, in order, on the active joblib backend.

    Not every backend can stream its results, so the items go in batches, to let progress show.
    """
    if len(items) < 2 or joblib.effective_n_jobs(n_jobs) == 1:
        yield from map(function, items)
        return
    batch_size = 8 * joblib.effective_n_jobs(n_jobs)
    with joblib.Parallel(n_jobs, max_nbytes=None) as parallel:
        for first in range(0, len(items), batch_size):
            batch = items[first : first + batch_size]
            yield from parallel(joblib.delayed(_single_threaded)(function, item) for item in batch)


def _single_threaded(function: Callable[[Item], Result], item: Item) -> Result:
    with single_threaded_blas():
        return function(item)
